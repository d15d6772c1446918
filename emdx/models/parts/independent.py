"""Tests that are independent given the state. They are one part, so that a thousand compile as fast as two."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.space import Space
from emdx.models.parts.base import Guess, Multinomial, Role, indicators


@dataclass(frozen=True)
class IndependentTests(Multinomial):
    states: int
    tests: tuple[int, ...]
    sizes: tuple[int, ...]

    def space(self) -> Space:
        return Space(np.repeat(np.arange(self.states * len(self.tests)), np.tile(self.sizes, self.states)))

    def roles(self) -> list[Role]:
        return [
            Role("result", (test,), state, level)
            for state in range(self.states)
            for test, size in zip(self.tests, self.sizes, strict=True)
            for level in range(size)
        ]

    def start(self, guess: Guess) -> Array:
        return np.hstack([guess.tables[test] for test in self.tests]).ravel()

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        return (jnp.log(theta).reshape(self.states, -1) @ indicators(block, self.tests, self.sizes))[:, None]

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        return (expected.sum(axis=1) @ indicators(block, self.tests, self.sizes).T).ravel()
