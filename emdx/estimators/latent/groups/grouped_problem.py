"""A latent regression with one random effect of groups in its prevalence, and the checks that it can be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdx.control import Control
from emdx.core import peers
from emdx.core.arrays import Array
from emdx.data.formulas.group_effects import MAX_INTEGRATED_GROUPS
from emdx.data.table import Table
from emdx.engine import information
from emdx.engine.compute.backends import NUMPY, choose
from emdx.engine.newton import positive_definite
from emdx.engine.space import Coordinates
from emdx.errors import DataError, NotIdentifiedError
from emdx.estimators.effect_groups import read_effects, written
from emdx.estimators.latent import identifiability
from emdx.estimators.latent.groups.grouped_data import GroupedData
from emdx.estimators.latent.groups.grouped_tables import GroupedTables
from emdx.estimators.latent.inspection import Inspection
from emdx.estimators.latent.latent_data import RowData
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.specification import Specification
from emdx.estimators.rows import Rows
from emdx.models.grouped_model import GroupedModel
from emdx.models.latent_model import LatentModel
from emdx.models.parts.group_spread import GroupSpread

_ATTENUATION = (16 * np.sqrt(3) / (15 * np.pi)) ** 2
"""Averaging over an effect divides a logit by about sqrt(1 + this * its variance) (Zeger et al., 1988)."""


@dataclass(frozen=True, eq=False)
class GroupedProblem(LatentProblem):
    """A problem whose likelihood is a sum over groups. Its `design` has only the fixed terms."""

    model: GroupedModel
    data: GroupedData
    reports_sem = False

    @classmethod
    def beside(cls, fixed: LatentProblem, table: Table, term: tuple[str, ...]) -> "GroupedProblem":
        """The problem of the `fixed` terms, with an effect for each group of the table's columns in `term`."""
        study, specification = fixed.study, fixed.specification
        (grouping,) = read_effects(table, study, {"prevalence": [term]}, MAX_INTEGRATED_GROUPS)[0].values()
        if len(grouping.labels) >= study.subjects:
            raise NotIdentifiedError(
                f"{written(term)} has as many groups as subjects. Only subjects who share a group can show that groups "
                "differ, so the spread is not identified. Name a column of larger groups, or leave the term out."
            )
        if not identifiability.is_identified(specification, across_groups=True):
            identifiability.require_identified_regression(fixed)
        assert isinstance(fixed.data, RowData)
        data = GroupedData.beside(fixed.data, grouping, grouping.encode(table, study.row_counts), specification.shared)
        return cls(specification, _with_spread(fixed.model), data, fixed.control, fixed.design)

    def with_nodes(self, nodes: int) -> "GroupedProblem":
        return replace(self, model=_with_spread(super().with_nodes(nodes).model))

    def tabulation(self, at: Rows | None = None, separated: bool = False) -> GroupedTables:
        covariates = None if at is None else at.column("prevalence")
        return GroupedTables(self.specification, self.model, self.data, covariates, separated)

    def score_products(self, theta: Array, coordinates: Coordinates) -> Array:
        """The observed information stands in, since there may be fewer groups than parameters."""
        louis = information.in_coordinates(self.for_engine(), theta, np.zeros(1, dtype=int), coordinates)
        return positive_definite(-louis.hessian)[0]

    def inspection(self, point: Array) -> Inspection:
        """The values are set against the mixture over all groups, which no fitted effect can flatter."""
        plain, prevalence = super().inspection(point), self.model.prevalence
        logits = prevalence.predictors(point[self.model.slices[0]], dict(plain.block))
        offset = logits * ((1 + _ATTENUATION * self.model.sd(point) ** 2) ** -0.5 - 1)
        others = plain.directions[plain.directions[:, self.model.correlation_place] == 0]
        return replace(plain, block=plain.block | {("offset", prevalence): offset}, directions=others)


def _with_spread(model: LatentModel) -> GroupedModel:
    return GroupedModel(model.states, model.sizes, (*model.parts, GroupSpread()), model.known)


def require_supported(
    specification: Specification,
    formulas: Mapping[str, Any],
    terms: Sequence[tuple[str, ...]],
    variance: str,
    control: Control,
) -> None:
    """Refuse what maximum likelihood cannot do beside the random effects in the prevalence's `terms`."""
    study, source = specification.study, f"{written(terms[0])} in prevalence="
    peers.require_one(source)
    if not study.sampling_design.independent:
        raise DataError(
            f"{source} models how the groups differ, so it cannot go with cluster= or survey=, which allow for that by "
            "the sandwich. Leave out one or the other."
        )
    obstacles = {
        "a second such term, as for nested groups": len(terms) > 1,
        "accuracy=": "accuracy" in formulas,
        "selection=": "selection" in formulas,
        "more than two states": study.states > 2,
    }
    if present := [name for name, applies in obstacles.items() if applies]:
        raise DataError(
            f"By maximum likelihood, {source} cannot go with {present[0]}. Use fit_bayes (emdx bayes), which takes "
            "the same arguments."
        )
    if variance not in ("auto", "information"):
        raise DataError(f"With {source}, standard errors are from the observed information. Leave variance= out.")
    if choose(control) != NUMPY:
        raise DataError(
            f"With {source}, the number of quadrature nodes changes as the fit goes on, so it runs on NumPy. Leave "
            "backend= and devices= out of Control."
        )
