"""Derivatives of the observed log-likelihood, by Louis's identity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import Array
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.model import Model, floored, posterior
from emdx.engine.newton import Derivatives
from emdx.engine.problem import Problem
from emdx.engine.space import Chart

SECOND_ORDER_FLOOR = 1e-14
"""Second derivatives cancel terms of order 1 / probability, so they need a higher floor than first ones."""


class Louis(NamedTuple):
    """The derivatives in a chart's coordinates, and the `complete` information by the parameters."""

    value: Any
    gradient: Any
    hessian: Any
    complete: Any


def basis(model: Model, kept: jax.Array, dropped: jax.Array) -> jax.Array:
    """A row for each of a chart's coordinates: its direction among the parameters."""
    return jax.nn.one_hot(kept, model.space.size) - jax.nn.one_hot(dropped, model.space.size)


def reduced(matrix: jax.Array, kept: jax.Array, dropped: jax.Array) -> jax.Array:
    padded = jnp.pad(matrix, (0, 1))
    rows = padded[kept] - padded[dropped]
    return rows[:, kept] - rows[:, dropped]


def louis(model: Model, blocks: Blocks, theta: jax.Array, kept: jax.Array, dropped: jax.Array) -> Louis:
    """The observed information is the complete information less the variance of the complete-data score."""
    theta, directions = floored(model, theta, SECOND_ORDER_FLOOR), basis(model, kept, dropped)

    def one(block: Block, weights: jax.Array) -> tuple[jax.Array, ...]:
        log_joint, scores = model.scores(theta, block, directions)
        loglik, responsibilities = posterior(log_joint)
        expected = weights * responsibilities
        if len(log_joint) == 2:
            # Two hidden values have one contrast, which halves the largest product.
            contrast = scores[:, 1] - scores[:, 0]
            mean = responsibilities[0] * scores[:, 0] + responsibilities[1] * scores[:, 1]
            deviations = jnp.sqrt(expected[0] * responsibilities[1]) * contrast
        else:
            mean = (responsibilities * scores).sum(axis=1)
            deviations = (jnp.sqrt(expected) * (scores - mean[:, None])).reshape(len(kept), -1)
        return (
            (weights * loglik).sum(),
            mean @ weights,
            model.curvature(theta, block, expected),
            deviations @ deviations.T,
        )

    loglik, gradient, complete, missing = total(one, blocks)
    return Louis(loglik, gradient, missing - reduced(complete, kept, dropped), complete)


def in_chart(problem: Problem, theta: Array, replicate: Array, chart: Chart) -> Louis:
    return problem.summed(louis, replicate, theta, chart.kept, chart.dropped)


def derivatives(problem: Problem, theta: Array, replicate: Array) -> Derivatives:
    return Derivatives(*by_parameters(problem, theta, replicate)[:3])


def by_parameters(problem: Problem, theta: Array, replicate: Array) -> Louis:
    """As Newton's method and the profile likelihood take them."""
    chart = problem.model.space.chart(theta)
    value, gradient, hessian, complete = in_chart(problem, theta, replicate, chart)
    # A slope of 1 / floor shows that the floor stands in for a likelihood of zero.
    pole = ((chart.room(theta) < SECOND_ORDER_FLOOR) & (gradient * SECOND_ORDER_FLOOR > 0.01)).any(axis=1)
    return Louis(np.where(pole, -np.inf, value), chart.embed(gradient), chart.embed(chart.embed(hessian).mT), complete)


def row_scores(model: Model, block: Block, theta: jax.Array, kept: jax.Array, dropped: jax.Array) -> jax.Array:
    """Each row's observed-data score: (coordinates, rows)."""
    log_joint, scores = model.scores(floored(model, theta), block, basis(model, kept, dropped))
    return (posterior(log_joint)[1] * scores).sum(axis=1)
