"""What the engine needs from a model with missing data, and the EM map that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp

from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.space import Space

_SHORT = 8


class Model(ABC):
    """Hashable, because compiled code is cached by model. Parameters are one flat vector."""

    @property
    @abstractmethod
    def space(self) -> Space: ...

    @property
    @abstractmethod
    def row_cost(self) -> int:
        """Roughly how many numbers one row takes in one EM step."""

    @abstractmethod
    def log_joint(self, theta: jax.Array, block: Block) -> jax.Array:
        """log P(observed row, hidden value), as (hidden values, rows)."""

    @abstractmethod
    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> Any:
        """What the M-step needs from a block, given its expected counts. Blocks' statistics are added up."""

    @abstractmethod
    def m_step(self, theta: jax.Array, statistics: Any) -> jax.Array: ...

    @abstractmethod
    def complete_information(self, theta: jax.Array, statistics: Any) -> jax.Array:
        """Minus the Hessian of what the M-step maximises."""

    def scores(self, theta: jax.Array, block: Block, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log joint, and its derivatives (directions, hidden values, rows) along a chart's coordinates."""
        return along(lambda at: self.log_joint(at, block), theta, directions)

    def curvature(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        """Minus the Hessian of sum(expected * log_joint). It differs from the above if the M-step imputes more."""
        return self.complete_information(theta, self.statistics(theta, block, expected))


def along(
    function: Callable[[jax.Array], jax.Array], theta: jax.Array, directions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A function's value, and its derivative in each direction."""
    return jax.vmap(lambda step: jax.jvp(function, (theta,), (step,)), out_axes=(None, 0))(directions)


def floored(model: Model, theta: jax.Array, floor: float = 1e-100) -> jax.Array:
    """Probabilities just inside their space, where logarithms and derivatives exist."""
    return jnp.where(model.space.bounded, jnp.maximum(theta, floor), theta)


def first_axis_sum(array: jax.Array) -> jax.Array:
    """Written out when short, which XLA fuses with its neighbours; a reduction it does not."""
    return reduce(add, list(array)) if len(array) <= _SHORT else array.sum(axis=0)


def posterior(log_joint: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each column's log-sum-exp and softmax: a row's log-likelihood and responsibilities, safe from underflow."""
    peak = reduce(jnp.maximum, list(log_joint)) if len(log_joint) <= _SHORT else log_joint.max(axis=0)
    peak = jax.lax.stop_gradient(peak)
    scaled = jnp.exp(log_joint - peak)
    mass = first_axis_sum(scaled)
    return peak + jnp.log(mass), scaled / mass


def e_step(model: Model, theta: jax.Array, blocks: Blocks) -> tuple[jax.Array, Any]:
    def one(block: Block, weights: jax.Array) -> tuple[jax.Array, Any]:
        loglik, responsibilities = posterior(model.log_joint(theta, block))
        return (weights * loglik).sum(), model.statistics(theta, block, weights * responsibilities)

    return total(one, blocks)


def em_map(model: Model, theta: jax.Array, blocks: Blocks) -> tuple[jax.Array, jax.Array]:
    """One plain EM step: the next parameters, and the log-likelihood of these."""
    loglik, statistics = e_step(model, theta, blocks)
    return model.m_step(theta, statistics), loglik
