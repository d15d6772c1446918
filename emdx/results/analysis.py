"""What each kind of model hands to `Fit`: its data, its estimate, the measures to report and its description."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from emdx.control import Control
from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.vocabulary import Labels
from emdx.data.empirical_tables import empirical_table
from emdx.data.long import raters
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.data.unique_rows import unique_rows
from emdx.errors import DataError, FitWarning
from emdx.inference.catalogue import Catalogue, Test
from emdx.inference.estimate import Estimate
from emdx.report.overview import Description
from emdx.survey import no_likelihood


class Trait(Enum):
    """Something about a fit that decides what it can do. Its value names such a fit in a refusal."""

    CLOSED_FORM = "a closed form"
    ADJUSTED = "a fit with covariates"
    SCORES = "a fit of scores"
    LATENT = "a latent model with no formula"
    REGRESSION = "a latent regression"
    CONTINUOUS = "a latent model of continuous tests"
    REPEATS = "a latent model with repeated readings"
    POOLS = "a fit of pools"
    CROWD = "a sparse model of many raters"
    SHRUNKEN = "a fit with shrink=True"
    META = "a meta-analysis"
    META_WITHOUT_COVARIATES = "a meta-analysis with no covariates"
    BAYESIAN = "a Bayesian fit"
    BAYESIAN_WITHOUT_FORMULA = "a Bayesian fit with no formula"
    BAYESIAN_WITH_REPEATS = "a Bayesian fit with repeated readings"


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis(ABC):
    """A fitted model, as the tables, plots and reports need it. What only some can do is in `capabilities`.

    Attributes:
        study: The coded data.
        catalogue: The tests, groups and measures that can be reported.
        estimate: The fitted tables P(state, results), and their uncertainty.
        standard: Each pattern's state as a naive analysis would take it, from the truth or a known reference.
        description: The model in words.
        control: The settings of the fit.
        draws: The number of posterior draws, or 0 if the fit is not Bayesian.
        apparent: For a true prevalence, the estimate of the apparent prevalence.
        distribution_checks: For a latent model with continuous tests, a row of checks on each one's distribution.
    """

    study: Study
    catalogue: Catalogue
    estimate: Estimate
    standard: Array
    description: Description
    control: Control
    draws: int = 0
    apparent: Estimate | None = None
    distribution_checks: pd.DataFrame | None = None

    @cached_property
    def kept_tables(self) -> dict[str, pd.DataFrame]:
        """The tables that are `remembered`, by the call that made each."""
        return {}

    @property
    @abstractmethod
    def traits(self) -> tuple[Trait, ...]:
        """What kind of fit this is. Where several traits rule out a capability, the first gives the reason."""

    @abstractmethod
    def risks(self, table: Table | None) -> Array:
        """P(state given all that is known) for each row of new data, or of the data that were fitted."""

    @property
    def lacks_the_unverified(self) -> bool:
        """Whether the data are the verified alone, weighted up to stand for subjects who have no row."""
        return False

    @property
    def columns_with_effects(self) -> list[Any]:
        """The columns in its terms such as (1 | herd). `at` may name their groups."""
        return []

    @property
    def formulas_with_effects(self) -> list[str]:
        """Which of "prevalence" and "accuracy" have such a term."""
        return []

    @property
    def populations(self) -> int:
        """How many of the catalogue's groups, the first, are strata or populations. The rest have a random effect."""
        return self.study.populations

    @property
    def labels(self) -> Labels:
        """How the rows of its tables are named for a reader."""
        columns = {*(self.study.grouping.names if self.study.grouping else ()), *self.columns_with_effects}
        return Labels(self.study.state_labels, columns.pop() if len(columns) == 1 else None)

    def by_population(self) -> Self:
        """The same analysis, with no rows for the groups that have only a random effect."""
        return replace(self, catalogue=replace(self.catalogue, groups=self.catalogue.groups[: self.populations]))

    def with_effects_described(self, description: Description) -> Description:
        """A description that was written anew, with the sentences on any random effect that was integrated out."""
        return description

    def few_readings(self) -> Iterable[FitWarning]:
        """Any warning of raters who gave too few results for their accuracy to be estimated."""
        return raters.few_readings(self.study)

    def typical(self) -> "Analysis":
        """The same analysis for a typical group, whose random effects are 0."""
        raise DataError("typical= needs a fit with a term such as (1 | herd), and this has none. Leave it out.")

    def require_likelihood(self, purpose: str, remedy: str) -> None:
        """Refuse a `purpose` that needs a true likelihood, if the fit has only a survey's weighted one."""
        if not self.study.sampling_design.has_likelihood:
            raise DataError(no_likelihood(purpose, remedy))

    def verified_tables(self, margins: Sequence[Margin]) -> list[Array]:
        """The margins' cells if the unverified are dropped, and the reference believed."""
        return [self.tally(margin, self.standard)[:-1].reshape(1, -1) for margin in margins]

    def tally(self, margin: Margin, status: Array | None = None) -> Array:
        """A margin's observed subjects, as (states and then the unverified, results). `status` overrides the truth."""
        if margin.statistic is not None:
            return empirical_table(
                self.study, margin, self.study.status if status is None else status, self.members(margin)
            )
        if margin.group is None or not self.columns_with_effects or margin.group < self.populations:
            return self.study.tally(margin.tests, status, margin.group)
        counts = np.bincount(np.maximum(self.study.rows, 0), self.members(margin), len(self.study.counts))
        return replace(self.study, counts=counts).tally(margin.tests, status)

    def members(self, margin: Margin) -> Array:
        """Each row's weighted number of subjects if it is in the margin's group, and otherwise 0."""
        study = self.study
        return study.row_weights * (True if margin.group is None else (study.group == margin.group)[study.rows])

    def outcome(self) -> tuple[Any, ...]:
        """What the likelihood is a likelihood of. Only fits that agree on it can be compared."""
        study = self.study
        order = np.argsort([str(name) for name in study.names])
        seen = study.counts > 0
        patterns, places = unique_rows([*study.results[seen][:, order].T, study.status[seen]])
        counts = np.bincount(places, study.counts[seen])
        values = {
            str(study.names[test]): [by_value.tobytes() for by_value in study.distinct(test)] for test in study.numbers
        }
        # Controls are in the likelihood too, whether or not they reduce to panels.
        panels = study.controls.counts.tobytes() if study.controls else self.estimate.validation_panels()
        if study.readings is not None:
            # Which of a test's readings came first is no part of it.
            totals = {str(name): study.tally([test]).tobytes() for test, name in enumerate(study.names)}
            return totals, study.tally([]).tobytes(), values, panels
        return sorted(map(str, study.names)), patterns.tobytes(), counts.tobytes(), values, panels


def catalogue_of(study: Study, **options: Any) -> Catalogue:
    """The `Catalogue` of a study's tests and groups. `options` are its further fields."""
    tests = [Test(test.name, (i,), (test.size,), test.labels, test.determinate) for i, test in enumerate(study.tests)]
    for index, coding in study.continuous_tests.items():
        tests[index] = Test(coding.name, (index,), (2,), ("negative", "positive"), 2, units=coding.units)
    return Catalogue(tuple(tests), study.states, study.grouping.labels if study.grouping else (), **options)


def by_row(study: Study, risks: Array) -> Array:
    """Each row's risks (rows, states), from each pattern's (patterns, states)."""
    return with_truth(study, risks[study.rows])


def with_truth(study: Study, risks: Array) -> Array:
    """Each row's risks: exactly 0 or 1 where the truth is known, and blank for a row in no pattern."""
    status = study.status[study.rows]
    risks = np.where((status != MISSING)[:, None], np.eye(study.states)[status], risks)
    return np.where((study.rows == MISSING)[:, None], np.nan, risks)
