"""Tests that are independent given the state. They are one part, so that a thousand take one matrix product.

A crowd's block has its `readings` as a sparse table (rows, levels), and gives no scores.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, flattened, namespace, short_sum, split_last, times
from emdx.engine.space import Coordinates, Space
from emdx.models.guess import Guess
from emdx.models.parameterisation import Parameterisation, PriorSetting, Tables, Unknown, flipped
from emdx.models.parts.base import LogLinear, Parameter, Part, dirichlet_shapes, indicators

_FEW_VECTORS = 4


@dataclass(frozen=True)
class IndependentTests(LogLinear):
    """P(result | state) for conditionally independent `tests`, laid out by state, then test, then level."""

    states: int
    tests: tuple[int, ...]
    sizes: tuple[int, ...]

    def space(self) -> Space:
        """One probability distribution, over a test's results, for each state and test."""
        return Space(np.repeat(np.arange(self.states * len(self.tests)), np.tile(self.sizes, self.states)))

    def parameters(self) -> list[Parameter]:
        """Each P(result | state). A false positive or false negative is marked as the complement of a familiar one."""
        return [
            Parameter("probability", (test,), state, results=(level,), complement=level == (1 if state == 0 else 0))
            for state in range(self.states)
            for test, size in zip(self.tests, self.sizes, strict=True)
            for level in range(size)
        ]

    def start(self, guess: Guess) -> Array:
        return np.hstack([guess.tables[test] for test in self.tests]).ravel()

    @cached_property
    def _places(self) -> dict[int, Array]:
        """The indices of each test's parameters, as (states, levels)."""
        places = np.arange(self.states * sum(self.sizes)).reshape(self.states, -1)
        return dict(zip(self.tests, np.split(places, np.cumsum(self.sizes)[:-1], axis=1), strict=True))

    def by_test(self, values: Array) -> Array:
        """Arrange a value for each parameter as (..., tests, states, levels). All tests must have one size.

        A value for each free coordinate is arranged alike, with one level fewer.
        """
        return values.reshape(*values.shape[:-1], self.states, len(self.tests), -1).swapaxes(-3, -2)

    def marginal(self, tests: tuple[int, ...]) -> list[tuple[Part, Array]]:
        """The part for those of its tests that are among `tests`, with the indices of their parameters; or none."""
        kept = {place: self._places[test] for place, test in enumerate(tests) if test in self._places}
        part = IndependentTests(self.states, tuple(kept), tuple(places.shape[1] for places in kept.values()))
        return [(part, np.hstack(list(kept.values())).ravel())] if kept else []

    def parameterisation(self, setting: PriorSetting) -> Parameterisation:
        return Accuracies(self, setting.states)

    def pseudo_counts(self, prior: Array) -> Array:
        """The Beta shapes in `prior`, added in full to each test's count of negative and of positive results."""
        return np.tile(np.concatenate([dirichlet_shapes(prior, size) for size in self.sizes]), self.states)

    def summed(self, terms: Tensor, block: Block) -> Tensor:
        """Each row's sum of the `terms` (..., parameters) of its own results, as (..., states, 1 node, rows)."""
        if "readings" in block:
            return _each(block["readings"], split_last(terms, self.states, -1))[..., None, :]
        return times(split_last(terms, self.states, -1), indicators(block, self.tests, self.sizes))[..., None, :]

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        """The derivatives of `log_prob`, as (..., free coordinates, states, 1, rows).

        A coordinate moves two results of one test in one state, so the other tests need not be looked at.
        """
        xp, levels = namespace(theta), sum(self.sizes)
        has = xp.asarray(indicators(block, self.tests, self.sizes))
        rising, falling = (slope[..., None] for slope in free.ends(1 / theta))
        scores = rising * has[free.kept % levels] - falling * has[free.dropped % levels]
        in_state = free.kept[..., None] // levels == np.arange(self.states)
        return (in_state[..., None] * scores[..., None, :])[..., None, :]

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Tensor:
        """The expected count of each result of each test in each state, laid out as the parameters are."""
        if "readings" in block:
            return flattened(_each(block["readings"].T, short_sum(expected)), 2)
        return flattened(times(short_sum(expected), indicators(block, self.tests, self.sizes).T), 2)


def _each(sparse: Any, vectors: Array) -> Array:
    """The sparse matrix times each vector of a stack. A few are quickest one at a time, as nothing is transposed."""
    stack = vectors.reshape(-1, vectors.shape[-1])
    products = [sparse @ vector for vector in stack] if len(stack) <= _FEW_VECTORS else (sparse @ stack.T).T.copy()
    return np.reshape(products, (*vectors.shape[:-1], sparse.shape[0]))


@dataclass(frozen=True)
class Accuracies(Tables):
    """P(result | state) for each of some conditionally independent tests."""

    part: IndependentTests
    states: tuple[int, ...]

    @property
    def widths(self) -> list[int]:
        return list(self.part.sizes)

    def listed(self) -> list[Unknown]:
        """For each state and test, the stick-breaking fraction of each result but the last."""
        return [
            Unknown("classification", tests=(test,), state=state, place=place, cells=size)
            for state in self.states
            for test, size in zip(self.part.tests, self.part.sizes, strict=True)
            for place in range(size - 1)
        ]

    def start(self, guess: Guess) -> Array:
        return self.values_of(self.part.start(guess.in_states(self.states)))

    def classification(self, values: Tensor) -> Tensor:
        """P(result | state) as (..., states, the levels of all the tests), at these `values` of the unknowns."""
        return split_last(self.theta(values, {}), len(self.states), -1)

    def misrecorded(self, theta: Tensor, error: Tensor) -> Tensor:
        """The parameters as each operator records them, flipping a binary result with probability `error`."""
        return flattened(flipped(split_last(theta, -1, 2), error, 1), 2)
