"""The latent-state model: a product of parts, times what the truth and any known references say."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from emdx.arrays import MISSING, Array
from emdx.engine.compute.blocks import Block
from emdx.engine.model import Model, along
from emdx.engine.space import Space
from emdx.models.parts.base import Guess, Part, Role, indicators

IMPOSSIBLE = -1e30
"""Stands for log 0: no number of tests outweighs it, and unlike -inf it can be multiplied by a weight of zero."""


@dataclass(frozen=True)
class LatentModel(Model):
    """`known` lists the references, whose log-probabilities (states, all their levels) come as `block["known"]`."""

    states: int
    sizes: tuple[int, ...]
    parts: tuple[Part, ...]
    known: tuple[int, ...] = ()
    nodes: int = 1

    @cached_property
    def space(self) -> Space:
        return reduce(add, (part.space() for part in self.parts))

    @cached_property
    def roles(self) -> list[Role]:
        return [role for part in self.parts for role in part.roles()]

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *(part.space().size for part in self.parts)]).tolist())]

    @property
    def row_cost(self) -> int:
        return 4 * self.states * self.nodes + self.space.size // self.states

    def split(self, theta: Any) -> Iterator[tuple[Part, Any]]:
        return ((part, theta[own]) for part, own in zip(self.parts, self.slices, strict=True))

    def start(self, guess: Guess) -> Array:
        return np.concatenate([part.start(guess) for part in self.parts])

    def permuted(self, theta: Array, order: Array) -> Array:
        return np.concatenate([part.permuted(own, order) for part, own in self.split(theta)])

    def log_joint(self, theta: jax.Array, block: Block) -> jax.Array:
        status = block["status"]
        given = jnp.where(
            (status == MISSING) | (status == np.arange(self.states, dtype=np.int8)[:, None]), 0.0, IMPOSSIBLE
        )
        if self.known:
            given += block["known"] @ indicators(block, self.known, tuple(self.sizes[test] for test in self.known))
        return sum((part.log_prob(own, block) for part, own in self.split(theta)), given[:, None]).reshape(
            -1, len(status)
        )

    def scores(self, theta: jax.Array, block: Block, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
        ends = pairwise(np.cumsum([0, *(part.space().dimension for part in self.parts)]).tolist())
        return self.scores_by_part(
            theta, block, [directions[a:b, own] for (a, b), own in zip(ends, self.slices, strict=True)]
        )

    def scores_by_part(
        self, theta: jax.Array, block: Block, directions: list[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """A part's parameters move no other part, so each is differentiated only along its own directions."""
        shape, scores = (self.states, self.nodes, len(block["status"])), []
        for (part, own), steps in zip(self.split(theta), directions, strict=True):
            scores.append(along(lambda at, part=part: jnp.broadcast_to(part.log_prob(at, block), shape), own, steps)[1])  # type: ignore[misc]
        return self.log_joint(theta, block), jnp.concatenate(scores).reshape(-1, self.states * self.nodes, shape[2])

    def by_state(self, hidden: jax.Array) -> jax.Array:
        return hidden.reshape(*hidden.shape[:-2], self.states, self.nodes, -1)

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> list[Any]:
        return [part.statistics(own, block, self.by_state(expected)) for part, own in self.split(theta)]

    def m_step(self, theta: jax.Array, statistics: list[Any]) -> jax.Array:
        return jnp.concatenate(
            [part.m_step(own, s) for (part, own), s in zip(self.split(theta), statistics, strict=True)]
        )

    def complete_information(self, theta: jax.Array, statistics: list[Any]) -> jax.Array:
        return block_diag(
            *(part.information(own, s) for (part, own), s in zip(self.split(theta), statistics, strict=True))
        )

    def curvature(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        return block_diag(*(part.curvature(own, block, self.by_state(expected)) for part, own in self.split(theta)))
