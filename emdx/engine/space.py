"""Parameter vectors in which some runs of entries are probabilities that sum to one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.namespace import Tensor, diagonal_matrix, namespace, sum_by

FREE = -1
"""In place of a simplex's number, this marks an unconstrained parameter."""


@dataclass(frozen=True, eq=False)
class Space:
    """A parameter space, made of probability simplexes and unconstrained parameters.

    `simplex[i]` numbers the simplex that parameter i belongs to, from 0 with no gaps, or is FREE.
    """

    simplex: Array

    @property
    def size(self) -> int:
        return len(self.simplex)

    @cached_property
    def bounded(self) -> Array:
        """A mask of the parameters that are probabilities."""
        return self.simplex != FREE

    @cached_property
    def dimension(self) -> int:
        """The number of free coordinates: the parameters, less one for each simplex."""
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
        """`theta` with each simplex divided by its sum, and the unconstrained parameters as they were."""
        simplex = self.simplex % (len(self.members) + 1)
        totals = sum_by(theta, simplex, len(self.members) + 1)
        totals[..., FREE] = 1
        return theta / totals[..., simplex]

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
    """Free coordinates of a `Space`, in which one entry of each simplex is dropped, as 1 minus the sum of the rest.

    Raising coordinate j raises parameter `kept[j]` and lowers parameter `dropped[j]` by as much. For an unconstrained
    parameter `dropped[j]` is `size`, the number of parameters, and nothing is lowered. Both may have a batch axis
    first.
    """

    kept: Tensor
    dropped: Tensor
    size: int

    @classmethod
    def by_parameter(cls, size: int) -> "Coordinates":
        """Coordinates that are the parameters themselves, as if all were unconstrained."""
        return cls(np.arange(size), np.full(size, size), size)

    def within(self, coordinates: slice, parameters: slice) -> "Coordinates":
        """A slice of the `coordinates`, re-indexed to their slice of the `parameters`, which holds whole simplexes."""
        size = parameters.stop - parameters.start
        kept, dropped = (index[..., coordinates] - parameters.start for index in (self.kept, self.dropped))
        return Coordinates(kept, namespace(dropped).minimum(dropped, size), size)

    def basis(self) -> Tensor:
        """A row for each coordinate: its direction among the parameters."""
        places = np.arange(self.size)
        return (self.kept[..., None] == places).astype(float) - (self.dropped[..., None] == places)

    def reduce(self, derivative: Array) -> Array:
        """Derivatives by the parameters (the last axis) as derivatives by the coordinates."""
        padded = np.concatenate([derivative, np.zeros_like(derivative[..., :1])], axis=-1)
        shape = (len(derivative), *[1] * (derivative.ndim - 2), -1)
        kept, dropped = (np.take_along_axis(padded, i.reshape(shape), -1) for i in (self.kept, self.dropped))
        return kept - dropped

    def reduce_twice(self, matrix: Tensor) -> Tensor:
        """B M B', a symmetric matrix M by the parameters as one by the coordinates, where B is the `basis`."""
        xp = namespace(matrix)
        for _ in range(2):
            padded = xp.concatenate([matrix, xp.zeros_like(matrix[..., :1, :])], axis=-2)
            rising, falling = (xp.take_along_axis(padded, i[..., None], axis=-2) for i in (self.kept, self.dropped))
            matrix = (rising - falling).mT
        return matrix

    def ends(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`values[kept]` and `values[dropped]` along the last axis, with 0 where a coordinate has no dropped entry."""
        xp = namespace(values)
        padded = xp.concatenate([values, xp.zeros_like(values[..., :1])], axis=-1)
        if self.kept.ndim == 1:
            return padded[..., self.kept], padded[..., self.dropped]
        return xp.take_along_axis(padded, self.kept, axis=-1), xp.take_along_axis(padded, self.dropped, axis=-1)

    def reduce_diagonal(self, diagonal: Tensor) -> Tensor:
        """`reduce_twice` of a diagonal matrix, which is never laid out."""
        rising, falling = self.ends(diagonal)
        same_simplex = self.dropped[..., None] == self.dropped[..., None, :]
        return diagonal_matrix(rising) + same_simplex * falling[..., None]

    def embed(self, derivative: Array) -> Array:
        """`derivative` by the coordinates, laid out by parameter with 0 at each dropped entry.

        `reduce` takes the result to the derivative by these coordinates, or by any others of the same space.
        """
        full = np.zeros((*derivative.shape[:-1], self.size))
        shape = (len(derivative), *[1] * (derivative.ndim - 2), -1)
        np.put_along_axis(full, self.kept.reshape(shape), derivative, -1)
        return full

    def expand(self, step: Array) -> Array:
        """Steps in the coordinates (the last axis) as steps in the parameters."""
        shape = (len(step), *[1] * (step.ndim - 2), -1)
        return self.embed(step) - sum_by(step, self.dropped.reshape(shape), self.size + 1)[..., :-1]

    def room(self, theta: Array) -> Array:
        """How far each coordinate can fall: its probability, or infinity if it is unconstrained."""
        return np.where(self.dropped == self.size, np.inf, np.take_along_axis(theta, self.kept, -1))
