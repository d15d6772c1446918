"""What inference needs from a model: its tables, and how far they could be off.

Every array has a leading batch axis: of length one for a study, and longer for bootstrap or simulated replicates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from operator import add
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.engine.compute.namespace import block_diagonal
from emdx.engine.newton import Derivatives
from emdx.engine.space import Space

MAX_PROFILED = 400
"""The most parameters that a profile likelihood is attempted on."""
TOO_LARGE_TO_PROFILE = f"it has over {MAX_PROFILED} parameters"
_RARELY = 1e-9


class Likelihood(ABC):
    """A log-likelihood over parameters, and the tables that they imply. `maximum` is the parameters at its top."""

    space: Space
    maximum: Array

    @abstractmethod
    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        """Of the log-likelihood of each row's replicate."""

    def local_maxima(self) -> "Likelihood | None":
        """The same likelihood, whose batch of estimates are one study's other maxima that are nearly as high."""
        return None

    @abstractmethod
    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        """The margin's cells (batch, cells) and their Jacobian (batch, cells, parameters)."""


class PseudoObservations(NamedTuple):
    """The kinds of subject that a study might have had one more of, whether or not it had any.

    Attributes:
        changes: What each would add to some margins' cells, side by side: (batch, kinds, cells).
        frequency: In what proportion each counts: (batch, kinds).
        clusters: The effective number of clusters behind each kind, or infinity for independent subjects.
    """

    changes: Array
    frequency: Array
    clusters: Array

    @classmethod
    def of_patterns(
        cls, joint: Array, verified: Array, memberships: Sequence[Array], clusters: Array
    ) -> "PseudoObservations":
        """A verified subject in each state and pattern, who stands for the unverified too.

        `joint` is (batch, patterns, states), each of `memberships` (patterns, results), and `clusters` is by state.
        """
        subjects = np.abs(joint.sum(axis=-1))
        states = np.eye(joint.shape[-1])
        units = np.hstack([np.kron(states, membership) for membership in memberships])
        weights, frequency = (
            np.tile(by_pattern, len(states)) for by_pattern in (subjects / np.maximum(verified, 1), verified)
        )
        seen = cls(weights[..., None] * units, frequency, clusters.repeat(joint.shape[1]))
        # A pattern that nobody showed could still occur, and would add to any one cell.
        inside = np.hstack(memberships).any(axis=1)
        mean = subjects @ inside / np.maximum(verified @ inside, 1)
        of_cells = np.concatenate([clusters.repeat(membership.shape[1]) for membership in memberships])
        unseen = cls(mean[:, None, None] * np.eye(len(of_cells)), np.ones((1, len(of_cells))), of_cells)
        return seen.or_else(unseen)

    def joined(self, other: "PseudoObservations") -> "PseudoObservations":
        every = np.arange(self.changes.shape[-1])
        return self.apart([self, other], [every, every])

    def or_else(self, other: "PseudoObservations") -> "PseudoObservations":
        """With kinds that count only where none of these would move a quantity that way."""
        return self.joined(other._replace(frequency=_RARELY * other.frequency))

    @classmethod
    def apart(cls, parts: Sequence["PseudoObservations"], columns: Sequence[Array]) -> "PseudoObservations":
        """Of subjects who each add only to some `columns` of the cells."""
        batch, size = max(len(part.changes) for part in parts), max(its_columns.max() for its_columns in columns) + 1
        changes, frequency = [], []
        for part, its_columns in zip(parts, columns, strict=True):
            changes.append(np.zeros((batch, len(part.clusters), size)))
            changes[-1][..., its_columns] = part.changes
            frequency.append(np.broadcast_to(part.frequency, (batch, len(part.clusters))))
        return cls(np.hstack(changes), np.hstack(frequency), np.concatenate([part.clusters for part in parts]))


def columns_of(margins: Sequence[Margin]) -> list[Array]:
    """Each margin's place among their cells, side by side."""
    ends = np.cumsum([prod(margin.shape) for margin in margins])
    return np.split(np.arange(ends[-1]), ends[:-1])


class Estimate(ABC):
    """A fitted model, as the margins of its table P(state, results) and their uncertainty.

    Tables need not sum to one, because every measure normalises them. They are NaN for a failed replicate.
    """

    @abstractmethod
    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        """Each margin's cells: (batch, cells)."""

    @abstractmethod
    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        """For each margin a factor (batch, cells, k), such that the covariance of margins a and b is Fa Fb'."""

    @abstractmethod
    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """The margins' cells from the same estimator on bootstrap samples, in batches."""

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        """None if it cannot be profiled. Given a group, it need only serve that group's margins."""
        return None

    def why_no_profile(self) -> str:
        """The reason that `likelihood` gives None for independent subjects, as a clause about the fit."""
        return "it comes from estimating equations, as with covariates in fit_verification, or scores"

    def another_maximum(self) -> "Estimate | None":
        """Other tables that fit exactly as well, if the data leave some undetermined."""
        return None

    def counts(self, margins: Sequence[Margin]) -> list[Array] | None:
        """The tables as plain counts of independent subjects, if that is all they are."""
        return None

    def may_be_chance(self, level: float) -> bool:
        """Whether it rests on one test that, at this level, could be no better than chance."""
        return False

    def validation_panels(self) -> list[tuple[Any, ...]]:
        """The counts from other studies in its likelihood: each one's test by name, state, right and tested."""
        return []

    def subtracts_errors(self) -> bool:
        """Whether a prevalence is what is left after a test's given errors, and so is unlike a count near 0 or 1."""
        return False

    def as_if_independent(self) -> "Estimate":
        """With the variances that as many subjects would give, had they been drawn one by one and alike."""
        return self

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """Given the margins' own `tables`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Independent(Estimate):
    """Separate samples, of which each margin names one as its `source`."""

    sources: tuple[Estimate, ...]

    def _each(self, margins: Sequence[Margin]) -> Iterator[tuple[Estimate, list[Margin]]]:
        for index, source in enumerate(self.sources):
            if of_source := [margin for margin in margins if margin.source == index]:
                yield source, of_source

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        by_margin = {
            m: cells
            for source, of_source in self._each(margins)
            for m, cells in zip(of_source, source.tables(of_source), strict=True)
        }
        return _batched([by_margin[margin] for margin in margins])

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        by_margin = {
            m: part
            for source, of_source in self._each(margins)
            for m, part in zip(of_source, source.covariance_factors(of_source), strict=True)
        }
        known = {margin.source: factor.shape[-1] for margin, factor in by_margin.items()}
        widths = [known.get(index, 0) for index in range(len(self.sources))]
        return [_placed(by_margin[margin], widths, margin.source) for margin in margins]

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        by_margin: dict[Margin, Array] = {}
        for source, of_source in self._each(margins):
            batches = zip(*source.resampled(of_source, replicates, rng), strict=True)
            by_margin.update(zip(of_source, map(np.concatenate, batches), strict=True))
        yield [by_margin[margin] for margin in margins]

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        parts = [part for source in self.sources if (part := source.likelihood()) is not None]
        return _Product(parts) if len(parts) == len(self.sources) else None

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        places, parts, columns = columns_of(margins), [], []
        for index, source in enumerate(self.sources):
            if of_source := [place for place, margin in enumerate(margins) if margin.source == index]:
                parts.append(
                    source.pseudo_observations([margins[i] for i in of_source], [tables[i] for i in of_source])
                )
                columns.append(np.concatenate([places[i] for i in of_source]))
        return PseudoObservations.apart(parts, columns)

    def may_be_chance(self, level: float) -> bool:
        return any(source.may_be_chance(level) for source in self.sources)

    def subtracts_errors(self) -> bool:
        return any(source.subtracts_errors() for source in self.sources)

    def as_if_independent(self) -> Estimate:
        return Independent(tuple(source.as_if_independent() for source in self.sources))

    def another_maximum(self) -> Estimate | None:
        other_maxima = [source.another_maximum() for source in self.sources]
        if not any(other_maxima):
            return None
        return Independent(tuple(other or source for other, source in zip(other_maxima, self.sources, strict=True)))


def _batched(tables: Sequence[Array]) -> list[Array]:
    batch = max(len(cells) for cells in tables)
    return [np.broadcast_to(cells, (batch, cells.shape[1])) for cells in tables]


def _placed(block: Array, widths: Sequence[int], index: int) -> Array:
    return np.pad(block, [(0, 0), (0, 0), (sum(widths[:index]), sum(widths[index + 1 :]))])


class _Product(Likelihood):
    def __init__(self, parts: Sequence[Likelihood]) -> None:
        self.parts = parts
        self.space = reduce(add, (part.space for part in parts))
        self.maximum = np.concatenate([part.maximum for part in parts], axis=1)
        self.widths = [part.space.size for part in parts]
        self.slices = [slice(end - width, end) for end, width in zip(np.cumsum(self.widths), self.widths, strict=True)]

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        pairs = zip(self.parts, self.slices, strict=True)
        values, gradients, hessians = zip(
            *(part.derivatives(theta[:, place], replicate) for part, place in pairs), strict=True
        )
        return Derivatives(np.sum(values, axis=0), np.hstack(gradients), block_diagonal(hessians))

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        cells, jacobian = self.parts[margin.source].linearise(theta[:, self.slices[margin.source]], margin)
        return cells, _placed(jacobian, self.widths, margin.source)
