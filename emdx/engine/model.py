"""What the engine needs from a model with missing data, and the EM map that follows from it."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp

from emdx.engine.blocks import Block, Blocks, total
from emdx.engine.space import Space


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

    def curvature(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        """Minus the Hessian of sum(expected * log_joint). It differs from the above if the M-step imputes more."""
        return self.complete_information(theta, self.statistics(theta, block, expected))


def floored(model: Model, theta: jax.Array, floor: float = 1e-100) -> jax.Array:
    """Probabilities just inside their space, where logarithms and derivatives exist."""
    return jnp.where(model.space.bounded, jnp.maximum(theta, floor), theta)


def posterior(log_joint: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's log-likelihood and responsibilities, safe from underflow."""
    peak = jax.lax.stop_gradient(log_joint.max(axis=0))
    scaled = jnp.exp(log_joint - peak)
    mass = scaled.sum(axis=0)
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
