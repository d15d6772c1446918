"""Which Beta prior each unknown has, and what it is called."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emdx.arguments import pair
from emdx.arrays import MISSING, Array
from emdx.data.study import Study
from emdx.errors import DataError
from emdx.models.posterior import Posterior, Role
from emdx.phrases import quoted, suggestion


def key_of(role: Role, study: Study) -> str | None:
    if role.kind == "result":
        return f"{'sensitivity' if role.state else 'specificity'}:{study.names[role.tests[0]]}"
    return None if role.kind == "stick" else role.kind


def name_of(role: Role, study: Study, operators: tuple[Any, ...]) -> str:
    tests = ":".join(str(study.names[test]) for test in role.tests)
    if role.kind == "dependence":
        return f"dependence:{tests}, {study.state_names[role.state or 0]}"
    if role.kind == "stick":
        return f"table:{tests}, {study.state_names[role.state or 0]}, share {role.level}"
    labels = operators if role.kind == "operator" else study.grouping.labels if study.grouping else ()
    return f"{key_of(role, study)}{f':{labels[role.group]}' if labels and role.group is not None else ''}"


def reversed_in(model: Posterior) -> Array:
    """A specificity is drawn as its complement, the chance of a positive in the healthy."""
    return np.array([role.kind == "result" and not role.state for role in model.roles])


def shapes(priors: Any, model: Posterior, study: Study) -> Array:
    """(2, unknowns). Shares of a stick with these shapes make a flat Dirichlet table."""
    if priors is not None and not isinstance(priors, Mapping):
        raise DataError(f"priors must map names to Beta shapes, as in {{'sensitivity:scan': (8, 2)}}, not {priors!r}.")
    keys = [key_of(role, study) for role in model.roles]
    allowed, given = [key for key in dict.fromkeys(keys) if key], {}
    for key, value in (priors or {}).items():
        if key not in allowed:
            raise DataError(
                f"There is a prior for {key!r}, but {_why_not(key, study)}.{suggestion(key, allowed)} This model "
                f"takes {quoted(allowed, most=20)}."
            )
        given[key] = pair(f"The prior for {key!r}", value, "the shapes of a Beta, which emdx.priors can find")
        if min(given[key]) == 0:
            raise DataError(f"The prior for {key!r} has a shape of 0, and both must be positive. (1, 1) is flat.")
    flat = [(1, 2 ** len(role.tests) - 1 - role.level if role.kind == "stick" else 1) for role in model.roles]
    shapes = np.array([given.get(key, default) for key, default in zip(keys, flat, strict=True)], dtype=float).T
    return np.where(reversed_in(model), shapes[::-1], shapes)


def _why_not(key: Any, study: Study) -> str:
    kind, _, test = str(key).partition(":")
    if kind not in ("sensitivity", "specificity"):
        return "the model has no such unknown"
    if test not in map(str, study.names):
        return f"there is no test {test!r}"
    return "that test is known, or in a block of three or more, which has a flat Dirichlet table"


def conjugate(model: Posterior, study: Study, prior: Array) -> Array | None:
    """The posterior's shapes, if every state is known and every unknown is a plain share of subjects."""
    in_blocks = study.results[study.counts > 0][:, [test for block in model.blocks for test in block]]
    if (
        study.verified < study.subjects
        or (in_blocks == MISSING).any()
        or {"dependence", "operator"} & {r.kind for r in model.roles}
    ):
        return None
    counts = []
    for role in model.roles:
        tally = study.tally(role.tests, group=role.group)[:2]
        seen = tally if role.kind == "prevalence" else tally[role.state].ravel()
        counts.append((seen[role.level], seen[role.level + 1 :].sum()) if role.kind == "stick" else seen[::-1])
    return prior + np.transpose(counts)
