"""Corrected distributions of scores as evidence, from the weights of a covariate fit or from the closed form."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from emdx.arrays import Array, Margin
from emdx.engine.compute.blocks import Block, fill
from emdx.engine.compute.namespace import Tensor
from emdx.estimators.verification.adjusted_evidence import AdjustedEvidence
from emdx.inference.closed_form import ClosedForm
from emdx.inference.evidence import Evidence
from emdx.models import rank_statistics
from emdx.models.adjustment import Adjustment, summarise


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores(Evidence):
    """A unit is a row, or a cell of the closed form. `weights` (states, units) is how much each counts to each state.

    `values` holds each score's distinct values in order, and `ranks` each unit's place among them. A margin's
    `statistic` is an area or a volume, which is a table of one cell; or ("cut", rank), the table at that threshold.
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

    def fewest_verified(self, margin: Margin) -> float:
        if margin.statistic is None or margin.statistic[0] == "cut":
            return np.inf
        return float(
            (self.verified() @ (np.ones(len(self.group)) if margin.group is None else self.group == margin.group)).min()
        )

    def table(self, score: int, group: int | None = None) -> Array:
        weights = self.weights if group is None else self.weights * (self.group == group)
        return np.array([np.bincount(self.ranks[score], of_state, len(self.values[score])) for of_state in weights])

    def _linearised(self, margin: Margin) -> tuple[float, Array]:
        """Kept for the pooled table, since an estimate, its standard error and its warnings all need it."""
        if margin in self._kept:
            return self._kept[margin]
        linear = rank_statistics.linearised(margin.statistic, self.table(margin.tests[0], margin.group))
        return self._kept.setdefault(margin, linear) if margin.group is None else linear

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        table = cache(self.table)

        def cells(margin: Margin) -> Array:
            if margin.statistic is None:
                return table(0, margin.group).sum(axis=1)
            if margin.statistic[0] == "cut":
                parts = np.split(table(margin.tests[0], margin.group), [margin.statistic[1]], axis=1)
                return np.column_stack([part.sum(axis=1) for part in parts])
            return np.array(self._linearised(margin)[0])

        return [cells(margin).reshape(1, -1) for margin in margins]

    def _places(self, margin: Margin) -> Array:
        if margin.statistic is None:
            places = np.ones((1, len(self.group)), dtype=bool)
        elif margin.statistic[0] == "cut":
            positive = self.ranks[margin.tests[0]] >= margin.statistic[1]
            places = np.array([~positive, positive])
        else:
            value, gradient = self._linearised(margin)
            places = np.take(
                gradient if np.isfinite(value) else np.zeros_like(gradient), self.ranks[margin.tests[0]], axis=1
            )
        return places if margin.group is None else places * (self.group == margin.group)

    def covariance_roots(self, margins: Sequence[Margin]) -> list[Array]:
        places = [self._places(margin) for margin in margins]
        factors = np.split(
            self.factor(np.concatenate(places)), np.cumsum([len(of_margin) for of_margin in places])[:-1]
        )
        # A gradient has a row for each state, which counts only toward that state.
        return [
            (root.trace() if margin.shape == (1,) else root.swapaxes(0, 1)).reshape(1, -1, root.shape[-1])
            for margin, root in zip(margins, factors, strict=True)
        ]

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        return (replace(self, weights=weights).tables(margins) for weights in self.redrawn(replicates, rng))


def _state_weights(model: Adjustment, theta: Tensor, block: Block) -> Tensor:
    return model.state_weights(model.fitted(theta, block), block)


def state_weights(adjusted: AdjustedEvidence, theta: Array) -> Array:
    return adjusted.rows.each(_state_weights, adjusted.model, theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedScores(Scores):
    """The rows' places join the stacked estimating equations as the cells of the adjustment's table."""

    adjusted: AdjustedEvidence

    def verified(self) -> Array:
        rows = self.adjusted.rows
        return (rows.column("status") == np.arange(len(self.weights))[:, None]) * rows.weights

    def factor(self, places: Array) -> Array:
        rows = self.adjusted.rows
        model = replace(self.adjusted.model, groups=len(places))
        rows = rows.with_column("places", fill([places], *rows.blocks.weights.shape))
        problem, theta = rows.problem(model), self.adjusted.theta
        summary = problem.summed(summarise, np.zeros(1, int), theta, static=(True,))
        root = replace(self.adjusted, model=model, rows=rows).solved(problem, summary).root
        return root[theta.size :].reshape(len(places), model.states, -1)

    def redrawn(self, replicates: int, rng: np.random.Generator) -> Iterator[Array]:
        for counts, theta, _, usable in self.adjusted.redrawn(replicates, rng):
            for redrawn, coefficients, good in zip(counts, theta, usable, strict=True):
                yield state_weights(self.adjusted, coefficients[None]) * redrawn * (1 if good else np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class TabledScores(Scores):
    closed: ClosedForm

    def verified(self) -> Array:
        return self.closed.observed[0, :, :-1].T

    def factor(self, places: Array) -> Array:
        return self.closed.factor(places.T.astype(float))[0].reshape(len(self.weights), len(places), -1).swapaxes(0, 1)

    def redrawn(self, replicates: int, rng: np.random.Generator) -> Iterator[Array]:
        return (joint.T for batch in self.closed.redrawn(replicates, rng) for joint in batch.joint)
