"""The unknowns behind one part: chances, slopes and scales, each with a prior of its own."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, namespace
from emdx.models.parts.base import Guess

BETA, NORMAL, HALF_NORMAL = "Beta", "Normal", "Half-normal"


class Unknown(NamedTuple):
    """One number that is sampled.

    A distribution over some `cells` has an unknown for each `place` but the last: that cell's share of what the
    earlier ones left. Independent Beta priors on those make a Dirichlet.

    Attributes:
        noun: What it is, which decides the key of its prior.
        law: The family of that prior.
        place: Its cell; or a slope's place among its part's parameters; or a group effect's among its equations.
        level: The result of its test that a group effect moves, or the state.
        column: The block's column of the groups that it belongs to.
    """

    noun: str
    distribution: str = BETA
    tests: tuple[int, ...] = ()
    state: int | None = None
    group: int | None = None
    place: int = 0
    cells: int = 2
    level: int = 1
    column: str = ""


class Parameterisation(ABC):
    """Subclasses are frozen dataclasses. `values` are this part's own, as (..., unknowns), in NumPy or JAX."""

    @abstractmethod
    def listed(self) -> list[Unknown]: ...

    @cached_property
    def size(self) -> int:
        return len(self.listed())

    @abstractmethod
    def theta(self, values: Tensor, block: Block) -> Tensor:
        """The part's parameters."""

    @abstractmethod
    def start(self, guess: Guess) -> Array:
        """Values near the guess. Those of scales are not used."""

    def margins(self, values: Tensor) -> Tensor | None:
        """P(result | state) as (..., its states, the levels of all its tests), for a typical subject."""
        return None

    def stretch(self, values: Tensor) -> Tensor | None:
        """The factors that take the values to their priors' scales. They depend only on values whose factor is 1."""
        return None

    def offsets(self, values: Tensor, block: Block) -> Block:
        """What the part needs in the block, besides its parameters."""
        return {}

    def centred(self, values: Array, block: Block) -> tuple["Parameterisation", Array]:
        """The same part in unknowns whose posterior mean fits the data about as well as any draw, and these values."""
        return self, values

    def counts(self, statistics: Array) -> Array | None:
        """From the statistics of complete data, what each Beta shape gains; None if the posterior is not conjugate."""
        return None

    def misrecorded(self, theta: Tensor, error: Tensor) -> Tensor:
        """The parameters (..., operators, n) of binary results as recorded, given the `error` (..., operators)."""
        raise NotImplementedError


def stick_breaking(shares: Tensor) -> Tensor:
    """(..., cells) from (..., cells - 1)."""
    xp = namespace(shares)
    if shares.shape[-1] == 1:
        return xp.concatenate([shares, 1 - shares], axis=-1)
    one = xp.ones_like(shares[..., :1])
    return xp.cumprod(xp.concatenate([one, 1 - shares], axis=-1), axis=-1) * xp.concatenate([shares, one], axis=-1)


def beta_shapes(cells: Array) -> Array:
    """Each cell but the last, and the sum of those after it: (2, ..., cells - 1)."""
    return np.array([cells[..., :-1], np.cumsum(cells[..., ::-1], axis=-1)[..., -2::-1]])


def inverse_stick_breaking(cells: Array) -> Array:
    first, later = beta_shapes(cells)
    return first / (first + later)


def flipped(table: Tensor, error: Tensor, axes: int) -> Tensor:
    """A table (..., states, 2, 2, ...) of so many results, each misrecorded with chance `error` (..., operators)."""
    xp = namespace(error)
    table = xp.expand_dims(table, -axes - 2)
    error = error.reshape(*error.shape, *[1] * (axes + 1))
    for axis in range(-axes, 0):
        table = (1 - error) * table + error * xp.flip(table, axis)
    return table
