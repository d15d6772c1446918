"""What inference needs from a model: its tables, and how far they could be off.

Every array has a leading batch axis: of length one for a study, and longer for bootstrap or simulated replicates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from emdx.arrays import Array, Margin
from emdx.engine.compute.namespace import block_diagonal
from emdx.engine.newton import Derivatives
from emdx.engine.space import Space

MAX_PROFILED = 400
"""The most parameters that a profile likelihood is attempted on."""


class Likelihood(ABC):
    """A log-likelihood over parameters, and the tables that they imply."""

    space: Space
    estimate: Array

    @abstractmethod
    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        """Of the log-likelihood of each row's replicate."""

    @abstractmethod
    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        """The margin's cells (batch, cells) and their Jacobian (batch, cells, parameters)."""


class Evidence(ABC):
    """Tables need not sum to one, because every measure normalises them. They are NaN for a failed replicate."""

    @abstractmethod
    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        """Each margin's cells: (batch, cells)."""

    @abstractmethod
    def covariance_roots(self, margins: Sequence[Margin]) -> list[Array]:
        """For each margin a factor (batch, cells, k), such that the covariance of margins a and b is Fa Fb'."""

    @abstractmethod
    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """The margins' cells from the same estimator on bootstrap samples, in batches."""

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        """None if it cannot be profiled. Given a group, it need only serve that group's margins."""
        return None

    def another_maximum(self) -> "Evidence | None":
        """Other tables that fit exactly as well, if the data leave some undetermined."""
        return None

    def counts(self, margins: Sequence[Margin]) -> list[Array] | None:
        """The tables as plain counts of independent subjects, if that is all they are."""
        return None

    def fewest_verified(self, margin: Margin) -> float:
        """If the margin is a mean over pairs or triples of subjects, one from each state: those in the rarest."""
        return np.inf


@dataclass(frozen=True, eq=False)
class Independent(Evidence):
    """Separate samples, of which each margin names one as its `source`."""

    sources: tuple[Evidence, ...]

    def _each(self, margins: Sequence[Margin]) -> Iterator[tuple[Evidence, list[Margin]]]:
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

    def covariance_roots(self, margins: Sequence[Margin]) -> list[Array]:
        by_margin = {
            m: part
            for source, of_source in self._each(margins)
            for m, part in zip(of_source, source.covariance_roots(of_source), strict=True)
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

    def fewest_verified(self, margin: Margin) -> float:
        return self.sources[margin.source].fewest_verified(margin)

    def another_maximum(self) -> Evidence | None:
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
        self.estimate = np.concatenate([part.estimate for part in parts], axis=1)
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
