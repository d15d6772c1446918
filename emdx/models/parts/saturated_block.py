"""A block of dependent tests, with a free joint table in each state."""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from emdx.arrays import MISSING, Array
from emdx.engine.compute.blocks import Block
from emdx.engine.space import Space
from emdx.models.parts.base import Guess, Multinomial, Role


def compatible(block: Block, tests: tuple[int, ...], sizes: tuple[int, ...]) -> jax.Array:
    """(joint results, rows): 1 for each joint result that agrees with what a row has."""
    levels = np.indices(sizes, dtype=np.int8).reshape(len(sizes), -1, 1)
    results = block["results"][np.array(tests)][:, None]
    return ((results == levels) | (results == MISSING)).all(axis=0).astype(float)


def joint_guess(guess: Guess, tests: tuple[int, ...]) -> Array:
    table = guess.tables[tests[0]]
    for test in tests[1:]:
        table = (table[:, :, None] * guess.tables[test][:, None]).reshape(len(table), -1)
    return table


@dataclass(frozen=True)
class SaturatedBlock(Multinomial):
    states: int
    tests: tuple[int, ...]
    sizes: tuple[int, ...]

    def space(self) -> Space:
        return Space(np.repeat(np.arange(self.states), prod(self.sizes)))

    def roles(self) -> list[Role]:
        return [
            Role("results", self.tests, state, tuple(levels)) for state, *levels in np.ndindex(self.states, *self.sizes)
        ]

    def start(self, guess: Guess) -> Array:
        return joint_guess(guess, self.tests).ravel()

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        return jnp.log(theta.reshape(self.states, -1) @ compatible(block, self.tests, self.sizes))[:, None]

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        # A row that lacks some of the results is shared among those that it could have had.
        table, cells = theta.reshape(self.states, -1), compatible(block, self.tests, self.sizes)
        return (table * (expected.sum(axis=1) / (table @ cells) @ cells.T)).ravel()

    def curvature(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        cells = compatible(block, self.tests, self.sizes)
        weights = expected.sum(axis=1) / (theta.reshape(self.states, -1) @ cells) ** 2
        return block_diag(*((cells * weight) @ cells.T for weight in weights))
