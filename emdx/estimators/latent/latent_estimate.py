"""The maximum-likelihood estimate of a latent class model, for one study or a batch of replicates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from emdx.core.arrays import MISSING, Array, Margin
from emdx.engine import information
from emdx.engine.matrices import square_root
from emdx.engine.newton import Derivatives
from emdx.engine.problem import Problem
from emdx.estimators.latent import search
from emdx.estimators.latent.continuous import examination
from emdx.estimators.latent.latent_data import RowData, SparseData, TableData
from emdx.estimators.latent.pooled_table import accuracy_is_given, can_be_pooled, pooled_problem
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.pseudo_observations import Influence
from emdx.estimators.latent.raters import thinly_read
from emdx.estimators.latent.raters.crowd_inference import CrowdInference
from emdx.estimators.latent.raters.shrinkage import Shrinkage
from emdx.estimators.latent.specification import Specification
from emdx.estimators.latent.tabulation import ParameterCovariance, Tabulation
from emdx.estimators.rows import Rows
from emdx.inference.estimate import (
    MAX_AUTO_PROFILED,
    MAX_PROFILED,
    TOO_LARGE_TO_PROFILE,
    Estimate,
    FittedParameters,
    Likelihood,
    PooledTable,
    PseudoObservations,
)
from emdx.inference.quantity import Quantity
from emdx.inference.sampling.independent import Sampling
from emdx.inference.small_sample.beta import allowing_for_bias

_MOSTLY_MISSING = 0.9
_PLENTY_OF_ERRORS = 200
"""With so much information missing, the profiles are skewed unless each probability rests on this many errors."""


@dataclass(frozen=True, eq=False)
class LatentEstimate(Estimate):
    """A latent problem's maximum, as the tables that it implies and their uncertainty.

    Attributes:
        problem: What was maximised.
        theta: The maximum, as (batch, parameters).
        covariance: That of `theta`. It is None if the fit did not converge, and for a crowd, whose own is sparse.
        converged: Whether the gradient vanishes there.
        usable: For a batch, which replicates have an estimate. The tables of the others are NaN.
        separating: The directions (parameters, directions) in which the likelihood has no finite maximum, if any.
        equally_likely: Another point that fits as well, if the data leave some parameters undetermined.
        local_maxima: Other maxima that are nearly as high, as (maxima, parameters), if any.
        reversed_gain: As in `search.Optimum`.
        steps: How many the best start took.
        starts: The number of starts.
        starts_at_best: How many of them reached this maximum.
        at: With formulas, one row of covariates whose tables to give, in place of the average over the subjects.
        shrinkage: With `shrink=True`, the raters' distribution. `theta` then holds their posterior means.
    """

    problem: LatentProblem
    theta: Array
    covariance: ParameterCovariance | None = None
    converged: bool = True
    usable: Array | bool = True
    separating: Array | None = None
    equally_likely: Array | None = None
    local_maxima: Array | None = None
    reversed_gain: float = 0.0
    steps: int = 0
    starts: int = 0
    starts_at_best: int = 0
    at: Rows | None = None
    shrinkage: Shrinkage | None = None

    @property
    def specification(self) -> Specification:
        return self.problem.specification

    @cached_property
    def tabulation(self) -> Tabulation:
        return self.problem.tabulation(self.at, separated=self.separating is not None)

    @cached_property
    def influence(self) -> Influence:
        return Influence(self.problem, self.tabulation, self.theta, self.covariance, self.separating is not None)

    @cached_property
    def _crowd(self) -> CrowdInference | None:
        if not isinstance(self.problem.data, SparseData):
            return None
        return CrowdInference(self.problem, self.theta, self.converged, self.shrinkage)

    @cached_property
    def in_states(self) -> Array:
        """The expected number of subjects in each state."""
        return self.tabulation.in_states(self.theta)

    def classification(self) -> list[Array]:
        """Each test's P(result | state), as (states, results)."""
        return [table[0] for table in self.tabulation.classification(self.theta)]

    @cached_property
    def examined(self) -> examination.Examined:
        """What the checks on the continuous tests' distributions found; nothing, if no test is continuous."""
        if not self.problem.study.numbers:
            return examination.Examined()
        inspection = self.problem.inspection(self.theta[0])
        return examination.examined(inspection, self.problem.has_formula("accuracy"), self.converged)

    @cached_property
    def bias_correction(self) -> Array | None:
        """With many tests that each read few subjects, the move that would correct the prevalences; or else None."""
        return None if self.shrinkage else thinly_read.correction(self.problem, self.theta)

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        usable = np.reshape(self.usable, (-1, 1))
        return [np.where(usable, cells, np.nan) for cells in self.tabulation.tables(self.theta, margins)]

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        if self._crowd:
            return self._crowd.covariance_factors(margins)
        return self.tabulation.covariance_factors(self.theta, self.covariance, margins)

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        known = (self._crowd or self.influence).pseudo_observations(margins, tables)
        if any(margin.tests for margin in margins) or self.bias_correction is None:
            return known
        return allowing_for_bias(known, thinly_read.changes_by(self.problem, self.theta, self.bias_correction, margins))

    def allows_for_bias(self, quantity: Quantity) -> bool:
        return not any(margin.tests for margin in quantity.margins) and self.bias_correction is not None

    def each_test(self) -> Estimate | None:
        return self._crowd.each_test() if self._crowd else None

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        for problem, theta, converged in self.problem.bootstrap(self.theta, replicates, rng):
            batch = LatentEstimate(problem, theta, usable=converged, separating=self.separating, at=self.at)
            yield batch.tables(margins)

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        regular = self.separating is None and self.problem.data.sampling.has_likelihood
        return self.pseudo_likelihood() if regular else None

    def pseudo_likelihood(self, group: int | None = None) -> Likelihood | None:
        model = self.problem.model
        if self.covariance is None or model.space.dimension > MAX_PROFILED:
            return None
        likelihood = ObservedLikelihood(self.problem.for_engine(), self.tabulation, self.theta, self.local_maxima)
        likelihood.at_infinity = self.separating is not None
        likelihood.slopes = model.logit_slopes if model.logit_slopes.size else None
        return likelihood

    @property
    def profiled_by_default(self) -> bool:
        problem = self.problem
        at_hand = not isinstance(problem.data, RowData) or problem.rows.at_hand
        return self.covariance is not None and problem.n_params <= MAX_AUTO_PROFILED and at_hand

    @property
    def rows_per_pass(self) -> int:
        return self.problem.rows.in_all_processes if isinstance(self.problem.data, RowData) else 0

    @property
    def skewed(self) -> bool:
        """So it is with a probability on a boundary; or near one, if nearly all of the information is missing."""
        if self.covariance is None:
            return False
        model = self.problem.model
        if (model.coordinates(self.theta).room(self.theta) == 0).any():
            return True
        probabilities = self.theta[0, model.space.bounded]
        variances = (self.covariance.factor[0, model.space.bounded] ** 2).sum(axis=-1)
        few_errors = ((probabilities * (1 - probabilities)) ** 2 < _PLENTY_OF_ERRORS * variances).any()
        return bool(few_errors) and self.problem.reports_sem and self.covariance.fraction_missing > _MOSTLY_MISSING

    def with_sampling(self, change: Callable[[Sampling], Sampling]) -> Self:
        covariance, data = self.covariance, self.problem.data
        if covariance is None or covariance.bread is None or data.sampling.has_likelihood:
            return self
        problem = replace(self.problem, data=data.with_sampling(change(data.sampling)), passes={})
        coordinates = problem.model.coordinates(self.theta)
        factor = coordinates.expand((covariance.bread @ square_root(problem.meat(self.theta))).mT).mT
        return replace(self, problem=problem, covariance=covariance._replace(factor=factor))

    def apparent_design_effect(self) -> float:
        """That of the first test's proportion of negative results, if some prevalence is 0 or 1 in a table."""
        if not isinstance(data := self.problem.data, TableData) or not self.has_an_empty_state:
            return 1.0
        counts, results = data.sampling.counts[0], data.patterns.results[:, 0]
        tested, negative = results != MISSING, results == 0
        residuals = tested * (negative - counts @ negative / (counts @ tested))
        of_design, simple = (data.sampling.covariance_factor(residuals[None, None]) ** 2).sum(), counts @ residuals**2
        return float(of_design / simple) if simple > 1e-9 else 1.0

    def covariate_factors(self, margins: Sequence[Margin]) -> list[Array] | None:
        return self.tabulation.covariate_factors(self.theta, margins)

    def parameters(self) -> FittedParameters:
        factor = np.full((*self.theta.shape, 1), np.nan) if self.covariance is None else self.covariance.factor
        return FittedParameters(
            self.theta, factor, self.problem.data.effective_clusters(None), self.profiled_by_default
        )

    def pooled_table(self) -> PooledTable | None:
        return self._pooled_table if self.at is None else None

    @cached_property
    def _pooled_table(self) -> PooledTable | None:
        if not self._can_be_pooled or not accuracy_is_given(self.specification):
            return None
        # With several tests, pooling loses information, so it is only worth it to be rid of a bias.
        if len(self.problem.study.tests) > 1 and not self._is_held:
            return None
        estimate = _estimate_of(pooled_problem(self.problem))
        return None if estimate is None else PooledTable(estimate, replaces=self.has_held_groups)

    def without_groups(self, standard: Array | None = None) -> Estimate | None:
        if self.at is not None or self._without_groups is None:
            return None
        if standard is None:
            return self._without_groups
        return _estimate_of(pooled_problem(self.problem, standard=standard)) if self.problem.study.states == 2 else None

    @cached_property
    def _without_groups(self) -> Estimate | None:
        if not self._can_be_pooled or accuracy_is_given(self.specification):
            return None
        return _estimate_of(pooled_problem(self.problem)) if self.has_held_groups else None

    @property
    def _can_be_pooled(self) -> bool:
        return self.converged and len(self.theta) == 1 and can_be_pooled(self.problem)

    @property
    def _is_held(self) -> bool:
        """Whether the prevalence is held at 0 or 1, in a group or by a formula's separation."""
        return self.separating is not None or self.has_an_empty_state

    @property
    def has_held_groups(self) -> bool:
        """Whether some prevalence is held at 0 or 1, in the groups of `population=` or the categories of a formula."""
        design = self.problem.design
        in_groups = design is None or all(covariate.is_categorical for covariate in design.outcome_reader.covariates)
        return in_groups and self._is_held

    @property
    def has_an_empty_state(self) -> bool:
        """Whether some group's prevalence is 0 or 1."""
        study = self.problem.study
        return not np.all(self.tables([Margin((), (study.states,), group) for group in range(study.groups)]))

    def own_table(self, group: int) -> Estimate | None:
        pooled = self.pooled_table()
        biased = pooled is not None and pooled.replaces and self.specification.validation is not None
        return _estimate_of(pooled_problem(self.problem, group)) if biased and self.problem.design is None else None

    def standardised_table(self, proportions: Array) -> Estimate | None:
        pooled = self.pooled_table()
        biased = pooled is not None and pooled.replaces and self.problem.study.states == 2
        return _estimate_of(pooled_problem(self.problem, standard=proportions)) if biased else None

    def why_no_profile(self) -> str:
        if self._crowd:
            return "the results of so many raters are kept sparse"
        if self.covariance is None:
            return "it did not converge"
        if self.equally_likely is not None:
            return "one state's values are all beyond a limit, so its mean has no maximum"
        if self.separating is not None:
            return "some of its coefficients are infinite (separation)"
        return TOO_LARGE_TO_PROFILE

    def another_maximum(self) -> Self | None:
        return None if self.equally_likely is None else replace(self, theta=self.equally_likely, equally_likely=None)

    def as_if_independent(self) -> Self:
        if self.covariance is None or self.covariance.bread is None:
            return self
        factor = self.problem.model.coordinates(self.theta).expand(square_root(self.covariance.bread).mT).mT
        return replace(self, covariance=self.covariance._replace(factor=factor, bread=None))

    def validated_apart(self) -> bool:
        study = self.problem.study
        return self.specification.validation is not None and len(study.tests) == 1 and not study.verified

    def may_be_chance(self, level: float) -> bool:
        validation, known = self.specification.validation, self.specification.matrices.get(0)
        if validation is None or not self.validated_apart():
            return False
        return validation.youden_lower_limit(known, ndtri((1 + level) / 2)) <= 0

    def validation_panels(self) -> list[tuple[Any, ...]]:
        return self.specification.panels()

    def has_outside_rows(self) -> bool:
        return self.specification.validation is not None

    def subtracts_errors(self) -> bool:
        return bool(self.specification.matrices) or self.specification.validation is not None


class ObservedLikelihood(Likelihood):
    """The observed-data likelihood of a latent model, given any covariates. `others` are its other local maxima."""

    def __init__(self, problem: Problem, tabulation: Tabulation, maximum: Array, others: Array | None = None) -> None:
        self.problem = problem
        self.tabulation = tabulation
        self.space = tabulation.model.space
        self.maximum = maximum
        self.others = others

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return information.derivatives(self.problem, theta, replicate)

    def local_maxima(self) -> Likelihood | None:
        if self.others is None or not len(self.others):
            return None
        return ObservedLikelihood(self.problem, self.tabulation, self.others)

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        return self.tabulation.linearise(theta, margin)


def _estimate_of(pooled: LatentProblem | None) -> LatentEstimate | None:
    """The estimate of a `pooled_problem`; None if there is no such problem, or it does not converge."""
    if pooled is None or not (optimum := search.without_covariates(pooled)).maxima.converged[0]:
        return None
    method = "sem" if pooled.data.sampling.has_likelihood else "sandwich"
    return LatentEstimate(pooled, optimum.theta, pooled.covariance(optimum.theta, method)[0])
