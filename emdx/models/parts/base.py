"""A factor of the likelihood, with its own parameters, statistics and M-step."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.space import Space


class Role(NamedTuple):
    """What one parameter is. `level` is a result, the results of a block, or a formula's term."""

    kind: str
    tests: tuple[int, ...] = ()
    state: int | None = None
    level: Any = None
    group: int | None = None


class Guess(NamedTuple):
    """A start in terms that every part understands: (groups, states) shares, and each test's (states, levels)."""

    joint: Array
    tables: Mapping[int, Array]
    loading: float


class Part(ABC):
    """Subclasses are frozen dataclasses.

    A block has `results` (tests, rows), `status` and `group`. Log-probabilities broadcast to (states, nodes, rows),
    where the nodes are those of a random effect, and expected counts have that shape.
    """

    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def roles(self) -> list[Role]: ...

    @abstractmethod
    def start(self, guess: Guess) -> Array: ...

    @abstractmethod
    def permuted(self, theta: Array, order: Array) -> Array:
        """The same distribution, in which state i is the old state `order[i]`."""

    @abstractmethod
    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array: ...

    @abstractmethod
    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> Any: ...

    @abstractmethod
    def m_step(self, theta: jax.Array, statistics: Any) -> jax.Array: ...

    @abstractmethod
    def information(self, theta: jax.Array, statistics: Any) -> jax.Array: ...

    def curvature(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        return self.information(theta, self.statistics(theta, block, expected))


class Multinomial(Part):
    """Probabilities laid out state by state, whose statistics are their expected counts."""

    states: int

    def permuted(self, theta: Array, order: Array) -> Array:
        return theta.reshape(self.states, -1)[order].ravel()

    def m_step(self, theta: jax.Array, statistics: jax.Array) -> jax.Array:
        simplex = self.space().simplex
        totals = jax.ops.segment_sum(statistics, simplex, int(simplex.max()) + 1)[simplex]
        # With nobody in a state, any value is as good as another.
        return jnp.where(totals > 1e-100, statistics / jnp.maximum(totals, 1e-100), theta)

    def information(self, theta: jax.Array, statistics: jax.Array) -> jax.Array:
        return jnp.diag(statistics / theta**2)


def indicators(block: Block, tests: tuple[int, ...], sizes: tuple[int, ...]) -> jax.Array:
    """(levels of all these tests, rows): 1 where a row has that result. A missing result has none."""
    levels = np.concatenate([np.arange(size, dtype=np.int8) for size in sizes])
    return (block["results"][np.repeat(tests, sizes)] == levels[:, None]).astype(float)
