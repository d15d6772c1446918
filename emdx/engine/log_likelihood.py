"""A fitted model's log-likelihood, for users' own JAX code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from emdx.arrays import Array
from emdx.engine.compute.blocks import Blocks
from emdx.engine.compute.trees import map_leaves
from emdx.engine.model import Model, floored, log_likelihood


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """What `Fit.likelihood` returns.

    Attributes:
        function: The observed log-likelihood of a vector of the free parameters. JAX can differentiate and compile it.
        params: Their estimates.
        names: Their names.
    """

    function: Callable[[jax.Array], jax.Array]
    params: Array
    names: tuple[str, ...]


def on_jax(blocks: Blocks) -> Blocks:
    """Made at each call, so that they take the caller's precision."""
    return Blocks(*map_leaves(jnp.asarray, (blocks.rows, blocks.weights, blocks.shared)))


def about(
    model: Model, blocks: Blocks, theta: Array, free: Array, directions: Array, names: Sequence[str], offset: float = 0
) -> LogLikelihood:
    """As a function of the `free` entries of `theta`, each of which moves all the parameters in its direction."""

    def function(params: jax.Array) -> jax.Array:
        moved = theta + (jnp.asarray(params) - theta[free]) @ directions
        return log_likelihood(model, floored(model, moved), on_jax(blocks)) + offset

    return LogLikelihood(function, theta[free], tuple(names))
