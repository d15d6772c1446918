"""Estimates from subject-level data, which covariates, continuous tests or repeats keep from being aggregated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from emdx.control import Control
from emdx.core.arrays import Array, Margin, chunks
from emdx.data.study import Study
from emdx.engine import information
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.blocks import Block, pack
from emdx.engine.compute.namespace import Tensor, short_sum
from emdx.engine.maximise import maximise
from emdx.engine.model import floored, posterior
from emdx.engine.problem import Problem
from emdx.engine.space import Coordinates
from emdx.estimators.latent.inspection import Inspection, some_rows
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.specification import Specification
from emdx.estimators.latent.table_estimate import ObservedLikelihood, WithoutCovariates
from emdx.estimators.rows import Pieces, Rows, by_pattern
from emdx.inference.estimate import MAX_PROFILED, Likelihood
from emdx.models.latent_model import LatentModel
from emdx.models.patterns import log_by_state, measured

_MOST_PATTERNS = 1024
_ROWS_A_PATTERN = 100
_SUBSAMPLE_ROWS = 4096


def outcomes(study: Study) -> dict[str, Pieces]:
    """Each row's results, truth and group, as the columns of a block."""
    codes = {"results": study.results.T, "status": study.status, "group": study.group.astype(np.int16)}
    columns: dict[str, Pieces] = {name: by_pattern(study, values) for name, values in codes.items()}
    if study.numbers:
        results = study.results.T[: max(study.numbers) + 1, study.rows]
        columns |= {name: [column] for name, column in measured(results, study.standardised(), study.numbers).items()}
    if study.readings is not None:
        columns["repeats"] = (_repeats(study, rows) for rows in chunks(len(study.rows), sum(study.sizes)))
    return columns


def _repeats(study: Study, rows: slice) -> Array:
    """As `indicators` takes them."""
    most, readings = max(study.sizes), study.readings[rows].toarray().T
    repeats = np.zeros((len(study.tests) * most, readings.shape[1]), np.int32)
    repeats[(np.arange(most) < np.array(study.sizes)[:, None]).ravel()] = readings
    return repeats


def laid_out(specification: Specification, model: LatentModel, columns: Mapping[str, Pieces], control: Control) -> Rows:
    study = specification.study
    shared: dict[str, Any] = specification.shared
    if _quicker_by_pattern(model, study):
        columns = {**columns, "pattern": by_pattern(study, np.arange(len(study.counts), dtype=np.int16))}
        shared = {**shared, "patterns": specification.patterns.columns()}
    cost = model.space.size * model.states * model.nodes + model.row_cost
    return Rows.of(study, columns, shared, model, cost, control)


def _quicker_by_pattern(model: LatentModel, study: Study) -> bool:
    """Not on JAX, whose devices are quicker at the arithmetic than at gathering and scattering."""
    few = len(study.counts) <= min(_MOST_PATTERNS, len(study.rows) // _ROWS_A_PATTERN)
    few = few and study.readings is None
    return model.backend == NUMPY and few and any(part.by_pattern for part in model.parts)


def row_risks(model: LatentModel, theta: Tensor, block: Block) -> Tensor:
    return short_sum(model.by_state(posterior(model.log_joint(floored(model, theta), block))[1]))


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectLevelEstimate(LatentEstimate):
    """`weights`, for a batch of replicates, replace the rows' own."""

    rows: Rows
    weights: Array | None = None

    def problem(self) -> Problem:
        return self.validated(replace(self.rows.problem(self.model), replicates=self.weights))

    def importance_subsample(self) -> Problem:
        """A few rows, weighted to stand for all. They favour far values and rare patterns, as a small state has."""
        study, blocks = self.specification.study, self.rows.blocks
        interest = (1 + (study.standardised() ** 2).sum(axis=0)) / np.sqrt(np.maximum(study.counts, 1))[study.rows]
        ends = np.cumsum(study.row_weights * interest)
        step = ends[-1] / _SUBSAMPLE_ROWS
        rows = np.searchsorted(
            ends, step * (np.arange(_SUBSAMPLE_ROWS) + np.random.default_rng(0).random(_SUBSAMPLE_ROWS))
        )
        block, weights = blocks.gathered(rows), step / interest[rows]
        few = pack({name: block[name] for name in blocks.rows}, weights, _SUBSAMPLE_ROWS, blocks.shared)
        return self.validated(Problem(self.model, few, weights.sum(), devices=self.problem().devices))

    def meat(self, problem: Problem, coordinates: Coordinates) -> Array:
        return self.rows.meat(problem, information.row_scores, self.theta, coordinates.kept, coordinates.dropped)

    def effective_clusters(self, group: int | None) -> float:
        if self.rows.sampling.has_likelihood:
            return np.inf
        chosen = np.ones(self.rows.size, dtype=bool) if group is None else self.rows.column("group") == group
        return float(self.rows.sampling.effective_clusters(chosen[None])[0])

    @property
    def can_be_profiled(self) -> bool:
        regular = self.covariance_factor is not None and self.separating is None
        return regular and self.rows.sampling.has_likelihood and self.model.space.dimension <= MAX_PROFILED

    def refits(self, replicates: int, rng: np.random.Generator) -> Iterator[Self]:
        """To bootstrap samples, in batches."""
        for problem in self.rows.resampled(self.model, replicates, rng):
            assert problem.replicates is not None
            every = np.arange(len(problem.replicates))
            problem = self.revalidated(len(every), rng).validated(problem)
            maxima = maximise(problem, self.nudged(len(every)), every, self.control, handover=24)
            yield replace(self, theta=maxima.theta, usable=maxima.converged, weights=problem.replicates).ordered()

    def risks(self, rows: Rows | None = None) -> Array:
        """(rows, states), for its own rows or for others."""
        return (rows or self.rows).each(row_risks, self.model, self.theta, self.rows).T

    @cached_property
    def _inspected(self) -> tuple[Array, Block]:
        chosen = some_rows(self.specification.study)
        block = self.rows.blocks.gathered(chosen)
        block.pop("patterns", None)
        return chosen, block

    def inspection(self, theta: Array | None = None) -> Inspection:
        theta = self.theta[0] if theta is None else theta
        free = self.model.space.coordinates(theta[None])
        directions = free.basis()[0][free.room(theta[None])[0] > 0]
        return Inspection(self.specification, *self._inspected, partial(log_by_state, self.model), theta, directions)

    def spurious(self, theta: Array) -> bool:
        return bool(self.specification.study.numbers) and self.inspection(theta).collapsed()


@dataclass(frozen=True, eq=False, kw_only=True)
class RowsEstimate(SubjectLevelEstimate, WithoutCovariates):
    """With no formula."""

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        return (batch.tables(margins) for batch in self.refits(replicates, rng))

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        return ObservedLikelihood(self) if self.can_be_profiled else None
