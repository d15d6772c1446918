"""Parts whose parameters are tables of probabilities, each with a Dirichlet prior."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from math import prod

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, flattened, namespace, split_last
from emdx.models.parameterisations.base import (
    Parameterisation,
    Unknown,
    beta_shapes,
    flipped,
    inverse_stick_breaking,
    stick_breaking,
)
from emdx.models.parts.base import Guess
from emdx.models.parts.independent import IndependentTests
from emdx.models.parts.saturated_block import SaturatedBlock
from emdx.models.parts.tree import Tree


@dataclass(frozen=True)
class Prevalences(Parameterisation):
    """Each group's distribution over the states, as stick-breaking fractions."""

    states: int
    groups: int

    def listed(self) -> list[Unknown]:
        places = np.ndindex(self.groups, self.states - 1)
        return [Unknown("prevalence", group=group, place=place, cells=self.states) for group, place in places]

    def table(self, values: Tensor) -> Tensor:
        """P(state | group), as (..., groups, states)."""
        return stick_breaking(split_last(values, self.groups, -1))

    def theta(self, values: Tensor, block: Block) -> Tensor:
        return flattened(self.table(values).mT, 2)

    def start(self, guess: Guess) -> Array:
        return np.tile(inverse_stick_breaking(guess.joint.sum(axis=0)), self.groups)

    def counts(self, statistics: Array) -> Array:
        return beta_shapes(statistics.reshape(self.states, -1).T).reshape(2, -1)


class Tables(Parameterisation):
    """Several probability distributions in each of some `states`, each as stick-breaking fractions."""

    states: tuple[int, ...]

    @property
    @abstractmethod
    def widths(self) -> list[int]:
        """The number of cells in each of one state's distributions."""

    def theta(self, values: Tensor, block: Block) -> Tensor:
        by_state, start, runs = split_last(values, len(self.states), -1), 0, []
        # Tables of one width go together, so that a thousand binary tests take one step.
        for width, alike in groupby(self.widths):
            end = start + (width - 1) * len(list(alike))
            runs.append(flattened(stick_breaking(split_last(by_state[..., start:end], -1, width - 1)), 2))
            start = end
        return flattened(namespace(values).concatenate(runs, axis=-1), 2)

    def _each(self, theta: Array) -> list[Array]:
        """Split a value for each parameter into an array (states, cells) for each distribution."""
        return np.split(theta.reshape(len(self.states), -1), np.cumsum(self.widths)[:-1], axis=1)

    def values_of(self, theta: Array) -> Array:
        """The unknowns that give these parameters: the inverse of `theta`."""
        return np.hstack([inverse_stick_breaking(table) for table in self._each(theta)]).ravel()

    def counts(self, statistics: Array) -> Array | None:
        return np.concatenate([beta_shapes(table) for table in self._each(statistics)], axis=-1).reshape(2, -1)


def in_states(guess: Guess, states: tuple[int, ...]) -> Guess:
    """The guess, with its tests' tables cut down to these states."""
    return guess._replace(tables={test: table[list(states)] for test, table in guess.tables.items()})


@dataclass(frozen=True)
class Accuracies(Tables):
    """P(result | state) for each of some conditionally independent tests."""

    part: IndependentTests
    states: tuple[int, ...]

    @property
    def widths(self) -> list[int]:
        return list(self.part.sizes)

    def listed(self) -> list[Unknown]:
        return [
            Unknown("classification", tests=(test,), state=state, place=place, cells=size)
            for state in self.states
            for test, size in zip(self.part.tests, self.part.sizes, strict=True)
            for place in range(size - 1)
        ]

    def start(self, guess: Guess) -> Array:
        return self.values_of(self.part.start(in_states(guess, self.states)))

    def margins(self, values: Tensor) -> Tensor:
        return split_last(self.theta(values, {}), len(self.states), -1)

    def misrecorded(self, theta: Tensor, error: Tensor) -> Tensor:
        return flattened(flipped(split_last(theta, -1, 2), error, 1), 2)


@dataclass(frozen=True)
class Verifications(Tables):
    """Each state's probability of not being verified."""

    states: tuple[int, ...]

    @property
    def widths(self) -> list[int]:
        return [2]

    def listed(self) -> list[Unknown]:
        return [Unknown("verified", state=state) for state in self.states]

    def start(self, guess: Guess) -> Array:
        return np.full(len(self.states), 0.5)


class Joint(Parameterisation):
    """A parameterisation of the joint distribution of conditionally dependent tests."""

    part: SaturatedBlock | Tree
    states: tuple[int, ...]

    @cached_property
    def _membership(self) -> Array:
        """Indicators (joint results, the levels of all the tests), which sum a joint table to each test's margin."""
        levels = np.indices(self.part.sizes).reshape(len(self.part.sizes), -1)
        return np.hstack([np.eye(size)[test_levels] for size, test_levels in zip(self.part.sizes, levels, strict=True)])

    def margins(self, values: Tensor) -> Tensor:
        theta = self.theta(values, {})
        joint = self.part.joint(theta) if isinstance(self.part, Tree) else split_last(theta, len(self.states), -1)
        return joint @ self._membership

    def misrecorded(self, theta: Tensor, error: Tensor) -> Tensor:
        axes = len(self.part.sizes)
        return flattened(flipped(split_last(theta, len(self.states), *self.part.sizes), error, axes), axes + 1)


@dataclass(frozen=True)
class FlatTables(Tables, Joint):
    """Dependent tests whose unknowns are the stick-breaking fractions of their joint and conditional tables."""

    part: SaturatedBlock | Tree
    states: tuple[int, ...]

    @property
    def widths(self) -> list[int]:
        return self.part.widths if isinstance(self.part, Tree) else [prod(self.part.sizes)]

    def listed(self) -> list[Unknown]:
        return [
            Unknown("table", tests=self.part.tests, state=state, group=table, place=place, cells=width)
            for state in self.states
            for table, width in enumerate(self.widths)
            for place in range(width - 1)
        ]

    def start(self, guess: Guess) -> Array:
        return self.values_of(self.part.start(in_states(guess, self.states)))
