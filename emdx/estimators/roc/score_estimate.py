"""The corrected distributions of scores, from the weights of a covariate fit or from the closed form."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.weights import kish_size
from emdx.engine.compute.blocks import Block, fill
from emdx.engine.compute.namespace import Tensor
from emdx.estimators.verification.adjusted_estimate import AdjustedEstimate
from emdx.inference.closed_form import ClosedForm
from emdx.inference.estimate import Estimate, PseudoObservations, columns_of
from emdx.inference.sampling.survey import SurveySampling
from emdx.models import rank_statistics
from emdx.models.adjustment import Adjustment, summarise

_MOST_ADDED = 4096
"""The most units that give pseudo-observations. Above it, they are a random sample with a fixed seed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores(Estimate):
    """The corrected distribution of each score in each state, as weights on units.

    A unit is a row, or a cell of the closed form. `weights` (states, units) is how much each counts to each state.
    `values` holds each score's distinct values in order, and `ranks` each unit's place among them. A margin's
    `statistic` is an area or a volume, which is a table of one cell.
    """

    values: tuple[Array, ...]
    ranks: tuple[Array, ...]
    group: Array
    weights: Array
    _kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @abstractmethod
    def factor(self, places: Array) -> Array:
        """A covariance factor (places, states, k) of `places @ weights.T`, for fixed places (places, units)."""

    @abstractmethod
    def redrawn(self, replicates: int, rng: np.random.Generator) -> Iterator[Array]:
        """The weights of each bootstrap sample, fitted anew."""

    @abstractmethod
    def verified(self) -> Array:
        """The verified subjects, as (states, units)."""

    @abstractmethod
    def squares(self) -> Array:
        """Each unit's sum of the squared weights of its verified."""

    @property
    @abstractmethod
    def corrected(self) -> bool:
        """Whether the variances already have the factor for few clusters."""

    @abstractmethod
    def effective_clusters(self, group: int | None) -> Array:
        """The effective number of clusters among the verified of each state, in a group or, for None, in all."""

    @property
    def unevenness(self) -> float:
        """Kish's design factor, the root of the design effect, of any weights that the verified carry."""
        return 1.0

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """A subject of each state, with the scores of any who was verified, and a typical weight of the verified."""
        group = margins[0].group if len({margin.group for margin in margins}) == 1 else None
        inside = np.ones(len(self.group)) if group is None else self.group == group
        verified = self.verified().sum(axis=0) * inside
        weight = (
            (self.weights @ inside).sum()
            / max(float(kish_size(verified.sum(), self.squares() @ inside)), 1)
            * self.unevenness
        )
        units = np.flatnonzero(verified)
        if len(units) > _MOST_ADDED:
            units = np.random.default_rng(0).choice(units, _MOST_ADDED, replace=False)
        states = np.eye(len(self.weights))
        changes = [
            self._places(margin, units).reshape(-1, 1)
            if margin.shape == (1,)
            else np.kron(states, self._places(margin, units).T)
            for margin in margins
        ]
        clusters = self.effective_clusters(group).repeat(len(units))
        frequency = np.tile(verified[units], (1, len(states)))
        alone = [PseudoObservations(weight * change[None], frequency, clusters) for change in changes]
        together = PseudoObservations(weight * np.hstack(changes)[None], frequency, clusters)
        # Two scores that have always agreed may yet differ.
        return together.or_else(PseudoObservations.apart(alone, columns_of(margins))) if len(margins) > 1 else together

    def table(self, score: int, group: int | None = None) -> Array:
        """The corrected number of subjects with each value of a score, in a group or in all: (states, values)."""
        weights = self.weights if group is None else self.weights * (self.group == group)
        return np.array([np.bincount(self.ranks[score], of_state, len(self.values[score])) for of_state in weights])

    def _linearised(self, margin: Margin) -> tuple[float, Array]:
        """A margin's area or volume, and its gradient (states, values) in the score's table.

        It is cached for the pooled table, since an estimate, its standard error and its warnings all need it.
        """
        if margin in self._kept:
            return self._kept[margin]
        linear = rank_statistics.linearised(margin.statistic, self.table(margin.tests[0], margin.group))
        return self._kept.setdefault(margin, linear) if margin.group is None else linear

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        table = cache(self.table)

        def cells(margin: Margin) -> Array:
            if margin.statistic is None:
                return table(0, margin.group).sum(axis=1)
            return np.array(self._linearised(margin)[0])

        return [cells(margin).reshape(1, -1) for margin in margins]

    def _places(self, margin: Margin, units: Array | slice = slice(None)) -> Array:
        """The derivatives of a margin's cells by each unit's weights, which are 0 outside the margin's group.

        For an area or a volume they are (states, units). For the states' totals they are a single row of ones.
        """
        group = self.group[units]
        if margin.statistic is None:
            places = np.ones((1, len(group)), dtype=bool)
        else:
            value, gradient = self._linearised(margin)
            gradient = gradient if np.isfinite(value) else np.zeros_like(gradient)
            places = np.take(gradient, self.ranks[margin.tests[0]][units], axis=1)
        return places if margin.group is None else places * (group == margin.group)

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        places = [self._places(margin) for margin in margins]
        factors = np.split(
            self.factor(np.concatenate(places)), np.cumsum([len(of_margin) for of_margin in places])[:-1]
        )
        # A gradient has a row for each state, which counts only toward that state.
        return [
            (covariance_factor.trace() if margin.shape == (1,) else covariance_factor.swapaxes(0, 1)).reshape(
                1, -1, covariance_factor.shape[-1]
            )
            for margin, covariance_factor in zip(margins, factors, strict=True)
        ]

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        return (replace(self, weights=weights).tables(margins) for weights in self.redrawn(replicates, rng))


def _state_weights(model: Adjustment, theta: Tensor, block: Block) -> Tensor:
    return model.state_weights(model.fitted(theta, block), block)


def _inverse_weights(model: Adjustment, theta: Tensor, block: Block) -> Tensor:
    return model.inverse_weights(model.fitted(theta, block), block)


def state_weights(adjusted: AdjustedEstimate, theta: Array) -> Array:
    """How much one subject of each row counts toward each state, at the coefficients `theta`: (states, rows)."""
    return adjusted.rows.by_row(_state_weights, adjusted.model, theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedScores(Scores):
    """The scores' distributions from a covariate-adjusted fit, whose units are its rows.

    For `factor`, the sums by `places` stand in for the cells of the adjustment's table in the stacked estimating
    equations, so that the sandwich allows for the estimation of the weights.
    """

    adjusted: AdjustedEstimate

    def verified(self) -> Array:
        rows = self.adjusted.rows
        return (rows.column("status") == np.arange(len(self.weights))[:, None]) * rows.weights

    def squares(self) -> Array:
        return (self.adjusted.rows.column("status") != MISSING) * self.adjusted.rows.sampling.squares[0]

    @property
    def corrected(self) -> bool:
        return self.adjusted.rows.sampling_design.corrected

    def as_if_independent(self) -> Estimate:
        return replace(self, adjusted=self.adjusted.as_if_independent())

    @cached_property
    def unevenness(self) -> float:
        model, rows = self.adjusted.model, self.adjusted.rows
        if model.method not in ("ipw", "dr"):
            return 1.0
        (inverse,) = rows.by_row(_inverse_weights, model, self.adjusted.theta)
        verified, total, squares = (rows.weights @ term for term in (inverse > 0, inverse, inverse**2))
        return float(np.sqrt(verified * squares) / total)

    def effective_clusters(self, group: int | None) -> Array:
        return self.adjusted.rows.effective_clusters(len(self.weights), {group})

    def factor(self, places: Array) -> Array:
        rows = self.adjusted.rows
        model = replace(self.adjusted.model, groups=len(places))
        rows = rows.with_column("places", fill([places], *rows.blocks.weights.shape))
        problem, theta = rows.problem(model), self.adjusted.theta
        summary = problem.summed(summarise, np.zeros(1, int), theta, static=(True,))
        covariance_factor = replace(self.adjusted, model=model, rows=rows).solved(problem, summary).covariance_factor
        return covariance_factor[theta.size :].reshape(len(places), model.states, -1)

    def redrawn(self, replicates: int, rng: np.random.Generator) -> Iterator[Array]:
        for counts, theta, _, usable in self.adjusted.redrawn(replicates, rng):
            for redrawn, coefficients, good in zip(counts, theta, usable, strict=True):
                yield state_weights(self.adjusted, coefficients[None]) * redrawn * (1 if good else np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class TabledScores(Scores):
    """The scores' distributions from the closed form, whose units are the patterns of group and scores that occur."""

    closed: ClosedForm

    def verified(self) -> Array:
        return self.closed.observed[0, :, :-1].T

    def squares(self) -> Array:
        return self.closed.squares[0, :, :-1].sum(axis=1)

    @property
    def corrected(self) -> bool:
        return isinstance(self.closed.sampling, SurveySampling)

    def as_if_independent(self) -> Estimate:
        return replace(self, closed=self.closed.as_if_independent())

    def effective_clusters(self, group: int | None) -> Array:
        return self.closed.effective_clusters(np.ones(len(self.group)) if group is None else self.group == group)

    def factor(self, places: Array) -> Array:
        return self.closed.factor(places.T.astype(float))[0].reshape(len(self.weights), len(places), -1).swapaxes(0, 1)

    def redrawn(self, replicates: int, rng: np.random.Generator) -> Iterator[Array]:
        return (joint.T for batch in self.closed.redrawn(replicates, rng) for joint in batch.joint)
