"""A fitted model's log-likelihood, for users' own JAX code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from emdx.core.arrays import Array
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


def in_double(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """`function` wrapped to compute in double precision, and to return the caller's precision.

    JAX remembers how it converted each array, so emdx's own arrays must never be made single.
    """

    def either(params: jax.Array) -> jax.Array:
        chosen = function if jnp.result_type(float) == jnp.float64 else _rounded(function)
        return chosen(jnp.asarray(params, dtype=float))

    return either


def _rounded(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """`function` with single precision in and out, and double within; and likewise each of its derivatives."""

    @jax.custom_jvp
    def rounded(params: jax.Array) -> jax.Array:
        with jax.enable_x64(True):
            return function(params.astype(float)).astype("float32")

    @rounded.defjvp
    def derivative(points: tuple[jax.Array], steps: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return rounded(*points), _rounded(jax.jacfwd(function))(*points) @ steps[0]

    return rounded


def on_jax(blocks: Blocks) -> Blocks:
    rows, weights, shared = map_leaves(jnp.asarray, (blocks.rows, blocks.weights, blocks.shared))
    return Blocks(rows, weights, shared, outside=blocks.outside and on_jax(blocks.outside))


def about(
    model: Model, blocks: Blocks, theta: Array, free: Array, directions: Array, names: Sequence[str], offset: float = 0
) -> LogLikelihood:
    """The log-likelihood plus `offset`, as a function of the entries of `theta` whose indices are `free`.

    At `params` it is evaluated at theta + (params - theta[free]) @ directions, so each free entry moves all the
    parameters along its row of `directions`.
    """

    def function(params: jax.Array) -> jax.Array:
        moved = theta + (params - theta[free]) @ directions
        return log_likelihood(model, floored(model, moved), on_jax(blocks)) + offset

    return LogLikelihood(in_double(function), theta[free], tuple(names))
