"""A user's own model, in the form that the engine runs."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emdx.engine.compute.backends import JAX
from emdx.engine.compute.blocks import Block
from emdx.engine.model import Model
from emdx.engine.space import FREE, Space
from emdx.engine.steps import newton_step


@dataclass(frozen=True)
class CustomModel(Model):
    """A model made of a user's JAX functions, with `size` unconstrained parameters and `hidden` hidden values.

    `evaluate(theta, data)` is the log joint probability, as (rows, hidden values). `update(expected, data)` is the flat
    result of an M-step; if it is None, the M-step is one Newton step. Compiled code is reused between models with the
    same `fingerprint`.
    """

    size: int
    hidden: int
    fingerprint: Hashable
    evaluate: Callable[[jax.Array, Any], jax.Array] = field(compare=False)
    update: Callable[[jax.Array, Any], jax.Array] | None = field(compare=False)

    backend = JAX

    @cached_property
    def space(self) -> Space:
        return Space(np.full(self.size, FREE))

    @property
    def row_cost(self) -> int:
        return self.hidden * (self.size if self.update else self.size**2)

    def log_joint(self, theta: jax.Array, block: Block) -> jax.Array:
        log_joint = self.evaluate(theta, block["data"]).T
        # Replacing -inf by itself discards its derivative, which is often NaN.
        return jnp.where(block["counted"], jnp.where(log_joint == -jnp.inf, -jnp.inf, log_joint), 0)

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> Any:
        return block, expected

    def m_step(self, theta: jax.Array, statistics: Any) -> jax.Array:
        block, expected = statistics
        if self.update is not None:
            return self.update(expected.T, block["data"])
        gradient = jax.jacfwd(self._objective)(theta, block, expected)
        return theta + newton_step(gradient, self.complete_information(theta, statistics))

    def complete_information(self, theta: jax.Array, statistics: Any) -> jax.Array:
        return -jax.jacfwd(jax.jacfwd(self._objective))(theta, *statistics)

    def _objective(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        """EM's Q function, sum(expected * log_joint), with 0 for the term of an impossible hidden value."""
        log_joint = self.log_joint(theta, block)
        return (expected * jnp.where(log_joint == -jnp.inf, 0, log_joint)).sum()
