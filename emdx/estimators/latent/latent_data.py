"""The data of a latent class model, in the form in which the engine sums over them.

| Class | What it holds | When it is used |
| --- | --- | --- |
| `TableData` | The count of each pattern of results | With discrete tests, one reading each and no formula |
| `RowData` | A row for each subject | With covariates, continuous tests, repeated readings or pools |
| `SparseData` | A sparse table of subjects by results | With too many raters for a column each |
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from emdx.control import Control
from emdx.core.arrays import Array, chunks
from emdx.data.long.raters import every_result
from emdx.data.study import Study
from emdx.engine import information, sandwich
from emdx.engine.compute.backends import CPU, NUMPY
from emdx.engine.compute.batching import FEW
from emdx.engine.compute.blocks import Blocks
from emdx.engine.problem import Problem
from emdx.engine.space import Coordinates
from emdx.estimators.latent.specification import Specification
from emdx.estimators.rows import Pieces, Rows, by_pattern
from emdx.inference.sampling import choice
from emdx.inference.sampling.independent import Sampling
from emdx.models.latent_model import LatentModel
from emdx.models.patterns import Patterns, continuous_columns
from emdx.models.pools import SIZE

_MOST_PATTERNS = 1024
_ROWS_A_PATTERN = 100
"""Parts with no covariate are evaluated by pattern if there are at least this many rows for each."""


class LatentData(ABC):
    """One data set, or a batch of replicates that differ only in their weights.

    Its `sampling` gives the variance of a total over the subjects. In a refit from a nearby start, EM hands over to
    Newton's method after `refit_handover` steps.
    """

    sampling: Sampling
    refit_handover: ClassVar[int]

    @property
    @abstractmethod
    def batch(self) -> int:
        """The number of replicates, which is 1 for a study."""

    @abstractmethod
    def groups(self) -> Array:
        """The population of each pattern or row."""

    @abstractmethod
    def of_subjects(self, specification: Specification, model: LatentModel) -> Problem:
        """The engine's problem for the model on the study's own subjects."""

    @abstractmethod
    def bootstrap(self, model: LatentModel, replicates: int, rng: np.random.Generator) -> Iterator[Self]:
        """Bootstrap samples that follow the sampling design, in batches that fit in memory."""

    @abstractmethod
    def with_sampling(self, sampling: Sampling) -> Self:
        """The same subjects, as if they had been drawn by this `sampling`."""

    def for_engine(self, specification: Specification, model: LatentModel) -> Problem:
        """The engine's problem for the model on the study's subjects and any validation counts."""
        return with_validation(specification, self.of_subjects(specification, model))

    @property
    def pooled(self) -> Self:
        """The same subjects in as few rows as there can be, for sums that need no sampling design."""
        return self

    def effective_clusters(self, group: int | None) -> float:
        """The effective number of clusters in one population, or with None in all; infinite with no clusters."""
        if self.sampling.has_likelihood:
            return np.inf
        groups = self.groups()
        chosen = np.ones(len(groups), dtype=bool) if group is None else groups == group
        return float(self.sampling.effective_clusters(chosen[None])[0])


@dataclass(frozen=True, eq=False)
class TableData(LatentData):
    """The `patterns` of results, whose counts (batch, patterns) are `sampling.counts`."""

    refit_handover = 48

    patterns: Patterns
    sampling: Sampling

    @classmethod
    def of(cls, specification: Specification) -> "TableData":
        study = specification.study
        return cls(specification.patterns, choice.of_patterns(study, np.arange(len(study.counts)), len(study.counts)))

    @property
    def batch(self) -> int:
        return len(self.sampling.counts)

    def groups(self) -> Array:
        return self.patterns.group

    def of_subjects(self, specification: Specification, model: LatentModel) -> Problem:
        counts = self.sampling.counts
        blocks = self.patterns.blocks(model, specification.shared, counts[0], least=8 if self.batch > FEW else 32)
        replicates = blocks.shaped(counts) if self.batch > 1 else None
        return Problem(model, blocks, counts[0].sum(), replicates, specification.devices)

    def bootstrap(self, model: LatentModel, replicates: int, rng: np.random.Generator) -> Iterator[Self]:
        cost = max(self.sampling.cost + model.space.size**2, 2**12)
        return map(self.with_counts, self.sampling.bootstrap(replicates, rng, cost))

    def with_sampling(self, sampling: Sampling) -> Self:
        return replace(self, sampling=sampling)

    def with_counts(self, counts: Array) -> Self:
        """The same patterns with a batch of other counts, of independent subjects."""
        return replace(self, sampling=Sampling(counts))


@dataclass(frozen=True, eq=False)
class RowData(LatentData):
    """Subject-level `rows`. In a batch of replicates, `weights` (batch, blocks, width) replace the rows' own.

    An `assumed` sampling replaces the rows' own in the variances.
    """

    refit_handover = 24

    rows: Rows
    weights: Array | None = None
    assumed: Sampling | None = None

    @classmethod
    def of(
        cls, specification: Specification, model: LatentModel, columns: Mapping[str, Pieces], control: Control
    ) -> "RowData":
        """The study's rows with these `columns`, laid out for the model's backend and the devices in `control`."""
        study = specification.study
        shared: dict[str, Any] = specification.shared
        if _quicker_by_pattern(model, study):
            columns = {**columns, "pattern": by_pattern(study, np.arange(len(study.counts), dtype=np.int16))}
            shared = {**shared, "patterns": specification.patterns.columns()}
        cost = model.space.size * model.states * model.nodes + model.row_cost
        return cls(Rows.of(study, columns, shared, model, cost, control))

    @property
    def sampling(self) -> Sampling:  # type: ignore[override]
        return self.assumed or self.rows.sampling

    def with_sampling(self, sampling: Sampling) -> Self:
        return replace(self, assumed=sampling)

    @cached_property
    def _pooled_rows(self) -> Rows | None:
        return self.rows.pooled() if "values" in self.rows.blocks.rows and self.weights is None else None

    @property
    def pooled(self) -> Self:
        return self if self._pooled_rows is None else replace(self, rows=self._pooled_rows, assumed=None)

    @property
    def batch(self) -> int:
        return 1 if self.weights is None else len(self.weights)

    def groups(self) -> Array:
        return self.rows.column("group")

    def of_subjects(self, specification: Specification, model: LatentModel) -> Problem:
        return replace(self.rows.problem(model), replicates=self.weights)

    def bootstrap(self, model: LatentModel, replicates: int, rng: np.random.Generator) -> Iterator[Self]:
        return (replace(self, weights=weights) for weights in self.rows.resampled_weights(replicates, rng))


@dataclass(frozen=True, eq=False)
class SparseData(RowData):
    """Rows in one block, whose results are the sparse table "readings". Its problem has no room for a Hessian."""

    @classmethod
    def of_study(cls, study: Study) -> "SparseData":
        readings, status, group, weights = every_result(study)
        # A block's columns are indexed by block, and NumPy cannot stack sparse tables.
        by_block = np.empty(1, dtype=object)
        by_block[0] = readings
        blocks = Blocks({"status": status[None], "group": group[None], "readings": by_block}, weights[None], {})
        return cls(Rows(blocks, len(study.rows), study.subjects, (CPU,)))

    def of_subjects(self, specification: Specification, model: LatentModel) -> Problem:
        return replace(super().of_subjects(specification, model), host=None, sparse=True)


def with_validation(specification: Specification, problem: Problem) -> Problem:
    """The problem with any validation counts as its outside rows; in a batch, with each replicate's own counts."""
    if (validation := specification.validation) is None:
        return problem
    replicates = validation.counts[:, None] if len(validation.right) > 1 else None
    return problem.with_outside(specification.validation_blocks(problem.host or problem.blocks), replicates)


def validation_meat(problem: Problem, theta: Array, coordinates: Coordinates) -> Array | float:
    """The covariance of the score of the validation counts, whose subjects are independent; 0 if there are none."""
    if (outside := problem.blocks.outside) is None:
        return 0.0
    alone = Problem(replace(problem.model, backend=NUMPY), outside, outside.weights.sum())  # type: ignore[type-var]
    return sandwich.by_subject(alone, information.row_scores, theta, coordinates.kept, coordinates.dropped)


def outcomes(study: Study) -> dict[str, Pieces]:
    """Each row's results, truth and group, with any values, repeats and pool size, as the columns of a block."""
    codes = {"results": study.results.T, "status": study.status, "group": study.group.astype(np.int16)}
    columns: dict[str, Pieces] = {name: by_pattern(study, values) for name, values in codes.items()}
    if study.numbers:
        results = study.results.T[: max(study.numbers) + 1, study.rows]
        values, steps = study.cells()
        columns |= {
            name: [column] for name, column in continuous_columns(results, values, study.numbers, steps).items()
        }
    if study.pooling:
        columns[SIZE] = [study.pooling.sizes]
    if study.readings is not None:
        columns["repeats"] = (_repeats(study, rows) for rows in chunks(len(study.rows), sum(study.sizes)))
    return columns


def _repeats(study: Study, rows: slice) -> Array:
    """These rows' counts of further readings, as (tests times the most levels, rows), which `indicators` takes."""
    most, readings = max(study.sizes), study.readings[rows].toarray().T
    repeats = np.zeros((len(study.tests) * most, readings.shape[1]), np.int32)
    repeats[(np.arange(most) < np.array(study.sizes)[:, None]).ravel()] = readings
    return repeats


def _quicker_by_pattern(model: LatentModel, study: Study) -> bool:
    """Whether to evaluate the parts with no covariate once for each pattern of results, and not for each row.

    Never on JAX, whose devices are quicker at the arithmetic than at gathering and scattering.
    """
    few = len(study.counts) <= min(_MOST_PATTERNS, len(study.rows) // _ROWS_A_PATTERN)
    few = few and study.readings is None
    return model.backend == NUMPY and few and any(part.by_pattern for part in model.parts)
