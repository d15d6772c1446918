"""P(population) and P(state | population)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.space import Space
from emdx.models.parts.base import Guess, Multinomial, Role


@dataclass(frozen=True)
class Prevalence(Multinomial):
    states: int
    groups: int

    def space(self) -> Space:
        return Space(np.tile(np.arange(self.groups), self.states))

    def roles(self) -> list[Role]:
        return [Role("prevalence", state=state, group=group) for state, group in np.ndindex(self.states, self.groups)]

    def start(self, guess: Guess) -> Array:
        return (guess.joint.T / guess.joint.sum(axis=1)).ravel()

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        logs = jnp.log(theta).reshape(self.states, 1, self.groups)
        return logs if self.groups == 1 else logs[..., block["group"]]

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        if self.groups == 1:
            return expected.sum(axis=(1, 2))
        return jax.ops.segment_sum(expected.sum(axis=1).T, block["group"], self.groups).T.ravel()


@dataclass(frozen=True)
class Shares(Multinomial):
    """The populations' shares of the sample. Only pooled measures depend on them."""

    groups: int

    def space(self) -> Space:
        return Space(np.zeros(self.groups, dtype=int))

    def roles(self) -> list[Role]:
        return [Role("share", group=group) for group in range(self.groups)]

    def start(self, guess: Guess) -> Array:
        return guess.joint.sum(axis=1)

    def permuted(self, theta: Array, order: Array) -> Array:
        return theta

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        return jnp.log(theta)[block["group"]]

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(expected.sum(axis=(0, 1)), block["group"], self.groups)
