"""Bayesian fits from before format 3, which held a model of their own for binary tests."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from emdx.data.groups import Grouping
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.draws import Draws
from emdx.estimators.bayes.monitors import Names, from_stated
from emdx.estimators.bayes.priors import Priors
from emdx.estimators.subjects import Subjects
from emdx.models.patterns import Patterns


class Role(NamedTuple):
    """The former description of an unknown. It exists only so that old pickles load, and its values are not used."""

    kind: str
    tests: tuple[int, ...] = ()
    state: int | None = None
    level: Any = None
    group: int | None = None


def _operators(former: Any, labels: tuple[Any, ...]) -> Grouping:
    """Recover the grouping of the operators, who have these `labels`, from a former fit's estimate.

    That fit's groups were the populations crossed with the operators. The operators' column is taken to be the last
    whose values match them one to one.
    """
    crossed = former.study.grouping
    for place in reversed(range(len(crossed.names))):
        pairs = sorted({(code, key[place]) for code, key in zip(former.operators.tolist(), crossed.keys, strict=True)})
        if len(pairs) == len(labels) == len({key for _, key in pairs}):
            break
    return Grouping((crossed.names[place],), tuple((key,) for _, key in pairs), labels)


def migrated(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of today's `Bayesian`, from those of one stored before format 3.

    The model is built afresh. The stored draws, and the priors in the table of diagnostics, are matched to its unknowns
    by name.
    """
    former, table, operators = fields["estimate"], fields["unknowns"], fields["catalogue"].operators
    study, specification = former.study, former.latent.specification
    columns = Patterns(study.results, study.status, former.populations[study.group]).columns()
    columns |= {"operator": former.operators[study.group]} if operators else {}
    groupings = {"operator": _operators(former, operators)} if operators else {}
    model = BayesModel(
        specification, Subjects(columns, study.counts, study.rows), former.model.family, groupings, {}, {}
    )
    places = [table.parameter.tolist().index(name) for name in Names(model).of_unknowns]
    chains = from_stated(model, fields["stated"][..., places])
    shapes, flat = table[["prior_a", "prior_b"]].to_numpy(float)[places], Priors(model, {})
    given = {
        key: shape_pair for key, shape_pair in zip(map(flat.key, model.posterior.unknowns), shapes, strict=True) if key
    }
    groups = specification.study.groups
    proportions = former.latent.theta[:, -groups:] if groups > 1 else np.ones((len(former.values), 1))
    kept = {name: value for name, value in fields.items() if name != "stated"}
    estimate = Draws(model, chains.reshape(-1, chains.shape[-1]), proportions)
    return kept | {"estimate": estimate, "priors": Priors(model, given), "chains": chains}
