"""Derivatives of the observed log-likelihood, by Louis's identity."""

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import Array
from emdx.engine.blocks import Block, Blocks, total
from emdx.engine.model import Model, floored, posterior
from emdx.engine.newton import Derivatives
from emdx.engine.problem import Problem
from emdx.engine.space import Chart

SECOND_ORDER_FLOOR = 1e-14
"""Second derivatives cancel terms of order 1 / probability, so they need a higher floor than first ones."""


def basis(model: Model, kept: jax.Array, dropped: jax.Array) -> jax.Array:
    """A row for each of a chart's coordinates: its direction among the parameters."""
    return jax.nn.one_hot(kept, model.space.size) - jax.nn.one_hot(dropped, model.space.size)


def reduced(matrix: jax.Array, kept: jax.Array, dropped: jax.Array) -> jax.Array:
    padded = jnp.pad(matrix, (0, 1))
    rows = padded[kept] - padded[dropped]
    return rows[:, kept] - rows[:, dropped]


def hidden_scores(model: Model, theta: jax.Array, block: Block, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log joint (hidden, rows) and its derivatives (directions, hidden, rows)."""
    along = jax.vmap(lambda step: jax.jvp(lambda at: model.log_joint(at, block), (theta,), (step,)), out_axes=(None, 0))
    return along(directions)


def louis(model: Model, blocks: Blocks, theta: jax.Array, kept: jax.Array, dropped: jax.Array) -> Derivatives:
    """The observed information is the complete information less the variance of the complete-data score."""
    theta, directions = floored(model, theta, SECOND_ORDER_FLOOR), basis(model, kept, dropped)

    def one(block: Block, weights: jax.Array) -> tuple[jax.Array, ...]:
        log_joint, scores = hidden_scores(model, theta, block, directions)
        loglik, responsibilities = posterior(log_joint)
        mean, expected = (responsibilities * scores).sum(axis=1), weights * responsibilities
        deviations = (jnp.sqrt(expected) * (scores - mean[:, None])).reshape(len(kept), -1)
        return (
            (weights * loglik).sum(),
            mean @ weights,
            model.curvature(theta, block, expected),
            deviations @ deviations.T,
        )

    loglik, gradient, complete, missing = total(one, blocks)
    return Derivatives(loglik, gradient, missing - reduced(complete, kept, dropped))  # type: ignore[arg-type]


def in_chart(problem: Problem, theta: Array, replicate: Array, chart: Chart) -> Derivatives:
    return problem.run(louis, replicate, theta, chart.kept, chart.dropped)


def derivatives(problem: Problem, theta: Array, replicate: Array) -> Derivatives:
    """By the parameters, as Newton's method and the profile likelihood take them."""
    chart = problem.model.space.chart(theta)
    value, gradient, hessian = in_chart(problem, theta, replicate, chart)
    # A slope of 1 / floor shows that the floor stands in for a likelihood of zero.
    pole = ((chart.room(theta) < SECOND_ORDER_FLOOR) & (gradient * SECOND_ORDER_FLOOR > 0.01)).any(axis=1)
    return Derivatives(np.where(pole, -np.inf, value), chart.embed(gradient), chart.embed(chart.embed(hessian).mT))


def row_scores(model: Model, block: Block, theta: jax.Array, kept: jax.Array, dropped: jax.Array) -> jax.Array:
    """Each row's observed-data score: (coordinates, rows)."""
    log_joint, scores = hidden_scores(model, floored(model, theta), block, basis(model, kept, dropped))
    return (posterior(log_joint)[1] * scores).sum(axis=1)
