"""The uncertainty of the tables of a crowd: thousands of raters, whose results are kept sparse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.data.study import Study
from emdx.engine import quasi_newton
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.raters.crowd_covariance import CrowdCovariance
from emdx.estimators.latent.raters.shrinkage import Shrinkage
from emdx.estimators.latent.tabulation import RaterTables
from emdx.inference.estimate import Estimate, PseudoObservations, columns_of
from emdx.models.latent_model import LatentModel
from emdx.models.parts.independent import IndependentTests
from emdx.models.tabulator import Tabulated, Tabulator


@dataclass(frozen=True, eq=False)
class CrowdInference:
    """At the estimate `theta` (1, parameters). Its covariance is found when first needed, if the fit `converged`."""

    problem: LatentProblem
    theta: Array
    converged: bool
    shrinkage: Shrinkage | None = None

    @property
    def _prior_readings(self) -> Array:
        """For each state, how many readings the raters' prior is worth."""
        return self.shrinkage.shapes.sum(axis=1) if self.shrinkage else np.zeros(self.problem.model.states)

    @cached_property
    def _tables(self) -> RaterTables:
        return RaterTables(self.problem.specification, self.problem.model)

    @cached_property
    def _covariance(self) -> CrowdCovariance:
        problem, blocks = self.problem, self.problem.rows.blocks
        rows = blocks.block(0), blocks.weights[0]
        return CrowdCovariance(problem.study, problem.model, self.theta[0], *rows, self.shrinkage)

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        """As `Estimate.covariance_factors`, from the covariance of just the parameters that the margins depend on."""
        tables = self._tables.with_slopes(self.theta, margins)
        places = np.unique(np.concatenate([table.places for table in tables]))
        factor = self._covariance.factor_of(places) if self.converged else np.full((len(places), 1), np.nan)
        return [table.slopes @ factor[np.searchsorted(places, table.places)] for table in tables]

    @cached_property
    def _boundary_steps(self) -> Array:
        """How far one subject would move each rater's probabilities that are 0, as (raters, states, levels).

        Each is taken on its own, against the largest probability of its distribution. The step is 1 / sqrt(I + g^2),
        and at most 1, where I is the sum of the squared scores and g the slope of the log-likelihood.
        """
        theta, by_rater = self.theta[0], self._tables.by_rater
        if theta.all():
            return by_rater(0 * theta)
        slope, squares = map(by_rater, quasi_newton.slopes(self.problem.for_engine(), theta, squares=True)[1:])
        largest = by_rater(theta).argmax(axis=-1)[..., None]
        its_slope, its_squares = (np.take_along_axis(values, largest, -1) for values in (slope, squares))
        return (by_rater(theta) == 0) / np.sqrt(np.maximum(squares + its_squares + (slope - its_slope) ** 2, 1))

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """As `Estimate.pseudo_observations`. A margin of several raters goes by the one with the fewest readings."""
        parts = []
        for margin, cells in zip(margins, tables, strict=True):
            steps = np.zeros(margin.shape)
            for axis, test in enumerate(margin.tests, 1):
                other_axes = [other for other in range(1, steps.ndim) if other != axis]
                steps = np.maximum(steps, np.expand_dims(self._boundary_steps[test], other_axes))
            readings = _readings_behind(self.problem.study, margin)[list(margin.tests) or [0]].min()
            parts.append(_in_each_cell(cells, margin, np.array([readings]), steps.ravel(), self._prior_readings))
        return PseudoObservations.apart(parts, columns_of(margins))

    def each_test(self) -> Estimate:
        """The estimate of a model of one test, whose batch has each rater in turn."""
        model, covariance = self.problem.model, self._covariance
        marginal = model.marginal((0,))
        assert marginal is not None
        of_one_rater, places_of_first = marginal
        raters = len(model.sizes)
        places = np.tile(places_of_first, (raters, 1))
        of_raters = self._tables.by_rater(np.arange(model.space.size))
        places[:, of_one_rater.find(IndependentTests)[1]] = of_raters.reshape(raters, -1)
        theta = self.theta[0][places]
        order = np.argsort(np.concatenate([covariance.shared, covariance.of_raters[0]]))
        free = covariance.factors_by_rater[:, order] if self.converged else np.full((raters, len(order), 1), np.nan)
        factor = of_one_rater.space.coordinates(theta).expand(free.mT).mT
        steps = self._boundary_steps.reshape(raters, -1)
        return _EachRater(self.problem.study, of_one_rater, theta, factor, steps, self._prior_readings)


@dataclass(frozen=True, eq=False)
class _EachRater(Estimate):
    """The `model` of one test, whose batch is the raters. So there is no batch left for a bootstrap."""

    study: Study
    model: LatentModel
    theta: Array
    covariance_factor: Array
    boundary_steps: Array
    prior_readings: Array

    def _tabulated(self, margins: Sequence[Margin], jacobians: bool) -> list[Tabulated]:
        return Tabulator(self.model, margins, self.study.groups, {})(self.theta, jacobians)

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        return [table.cells for table in self._tabulated(margins, False)]

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        return [table.slopes @ self.covariance_factor[:, table.places] for table in self._tabulated(margins, True)]

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Any:
        raise NotImplementedError("The bootstrap refits the whole crowd, not each rater.")

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        parts = [
            _in_each_cell(
                cells,
                margin,
                _readings_behind(self.study, margin),
                self.boundary_steps if margin.tests else np.zeros(1),
                self.prior_readings,
            )
            for margin, cells in zip(margins, tables, strict=True)
        ]
        return PseudoObservations.apart(parts, columns_of(margins))


def _readings_behind(study: Study, margin: Margin) -> Array:
    """For each rater, their readings in the margin's group; or the subjects there, if the margin has no test."""
    if margin.tests:
        return study.tested_in(margin.group)
    return np.full(len(study.tests), study.counts @ ((study.group == margin.group) | (margin.group is None)))


def _in_each_cell(
    cells: Array, margin: Margin, readings: Array, steps: Array, prior_readings: Array
) -> PseudoObservations:
    """One more reading in each cell; or as many as move a probability of 0 by its `steps`, if that is more.

    It counts for less beside a rater's `prior_readings` in its state.
    """
    states, total = margin.shape[0], cells.sum(axis=1, keepdims=True)
    per_state = cells.shape[1] // states
    in_state = cells.reshape(len(cells), states, -1).sum(axis=-1).repeat(per_state, axis=1)
    readings = np.maximum(readings, 1)[:, None]
    from_the_prior = prior_readings.repeat(per_state) * total / np.maximum(in_state, 1e-300) if margin.tests else 0
    weights = np.maximum(total / (readings + from_the_prior), in_state * steps)
    frequency = np.broadcast_to(readings / np.prod(margin.shape[1:]), cells.shape)
    return PseudoObservations(weights[..., None] * np.eye(cells.shape[1]), frequency, np.full(cells.shape[1], np.inf))
