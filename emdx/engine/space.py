"""Parameter vectors in which some runs of entries are probabilities that sum to one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdx.arrays import Array

FREE = -1


@dataclass(frozen=True, eq=False)
class Space:
    """`simplex[i]` numbers the simplex that parameter i belongs to, from 0 with no gaps, or is FREE."""

    simplex: Array

    @property
    def size(self) -> int:
        return len(self.simplex)

    @cached_property
    def bounded(self) -> Array:
        return self.simplex != FREE

    @cached_property
    def dimension(self) -> int:
        return self.size - len(self.members)

    @cached_property
    def members(self) -> Array:
        """A row of indices for each simplex, padded by repeating its first."""
        order = np.argsort(self.simplex, kind="stable")[np.count_nonzero(~self.bounded) :]
        lengths = np.bincount(self.simplex[self.bounded])
        offsets = np.arange(lengths.max(initial=1))
        return order[(np.cumsum(lengths) - lengths)[:, None] + np.where(offsets < lengths[:, None], offsets, 0)]

    def __add__(self, other: "Space") -> "Space":
        return Space(np.concatenate([self.simplex, np.where(other.bounded, other.simplex + len(self.members), FREE)]))

    def normalised(self, theta: Array) -> Array:
        totals = np.zeros((len(self.members) + 1, len(theta)))
        np.add.at(totals, self.simplex, theta.T)
        totals[FREE] = 1
        return theta / totals[self.simplex].T

    def coordinates(self, preference: Array) -> "Coordinates":
        """Free coordinates for each row: all but the entry of each simplex where `preference` is largest."""
        rows = np.arange(len(preference))[:, None]
        dropped = self.members[np.arange(len(self.members)), preference[:, self.members].argmax(axis=-1)]
        keep = np.ones(preference.shape, dtype=bool)
        keep[rows, dropped] = False
        kept = np.nonzero(keep)[1].reshape(len(preference), self.dimension)
        padded = np.column_stack([dropped, np.full(len(preference), self.size)])
        return Coordinates(kept, padded[rows, self.simplex[kept]], self.size)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Raising coordinate j raises parameter `kept[j]` and lowers `dropped[j]`, which is `size` for a free one."""

    kept: Array
    dropped: Array
    size: int

    def reduce(self, derivative: Array) -> Array:
        """Derivatives by the parameters (the last axis) as derivatives by the coordinates."""
        padded = np.concatenate([derivative, np.zeros_like(derivative[..., :1])], axis=-1)
        shape = (len(derivative), *[1] * (derivative.ndim - 2), -1)
        kept, dropped = (np.take_along_axis(padded, i.reshape(shape), -1) for i in (self.kept, self.dropped))
        return kept - dropped

    def reduce_twice(self, hessian: Array) -> Array:
        return self.reduce(self.reduce(hessian).mT)

    def embed(self, derivative: Array) -> Array:
        """A derivative by the parameters that `reduce` maps back to this one, in any coordinates."""
        full = np.zeros((*derivative.shape[:-1], self.size))
        shape = (len(derivative), *[1] * (derivative.ndim - 2), -1)
        np.put_along_axis(full, self.kept.reshape(shape), derivative, -1)
        return full

    def expand(self, step: Array) -> Array:
        """Steps in the coordinates (the last axis) as steps in the parameters."""
        steps = np.moveaxis(step, -1, 1)
        rows = np.arange(len(step))[:, None]
        full = np.zeros((len(step), self.size + 1, *steps.shape[2:]))
        full[rows, self.kept] = steps
        np.subtract.at(full, (rows, self.dropped), steps)
        return np.moveaxis(full[:, :-1], 1, -1)

    def room(self, theta: Array) -> Array:
        """How far each coordinate can fall."""
        return np.where(self.dropped == self.size, np.inf, np.take_along_axis(theta, self.kept, -1))
