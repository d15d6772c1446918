"""Derivatives of the observed log-likelihood, by Louis's identity."""

from typing import Any, NamedTuple

import numpy as np

from emdx.arrays import Array
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.compute.namespace import Tensor, flattened, namespace, short_sum, weighted_sum
from emdx.engine.model import Model, floored, posterior
from emdx.engine.newton import Derivatives
from emdx.engine.problem import Problem
from emdx.engine.space import Coordinates

SECOND_ORDER_FLOOR = 1e-14
"""Second derivatives cancel terms of order 1 / probability, so they need a higher floor than first ones."""


class Louis(NamedTuple):
    """The derivatives in free coordinates, and the `complete` information by the parameters."""

    value: Any
    gradient: Any
    hessian: Any
    complete: Any


def basis(model: Model, kept: Tensor, dropped: Tensor) -> Tensor:
    """A row for each of free coordinates: its direction among the parameters."""
    places = np.arange(model.space.size)
    return (kept[..., None] == places).astype(float) - (dropped[..., None] == places)


def reduced(matrix: Tensor, kept: Tensor, dropped: Tensor) -> Tensor:
    """A symmetric matrix by the parameters, as one by free coordinates."""
    xp = namespace(matrix)
    for _ in range(2):
        padded = xp.concatenate([matrix, xp.zeros_like(matrix[..., :1, :])], axis=-2)
        rising, falling = (xp.take_along_axis(padded, index[..., None], axis=-2) for index in (kept, dropped))
        matrix = (rising - falling).mT
    return matrix


def _mean_score(scores: Tensor, responsibilities: Tensor) -> Tensor:
    """Fisher's identity: the observed-data score is the expectation of the complete-data one."""
    return short_sum(responsibilities[..., None, :, :] * scores)


def louis(model: Model, blocks: Blocks, theta: Tensor, kept: Tensor, dropped: Tensor) -> Louis:
    """The observed information is the complete information less the variance of the complete-data score."""
    xp = namespace(theta)
    theta = floored(model, theta, SECOND_ORDER_FLOOR)
    directions = basis(model, kept, dropped)

    def one(block: Block, weights: Tensor) -> tuple[Tensor, ...]:
        loglik, responsibilities = posterior(model.log_joint(theta, block))
        scores = model.scores(theta, block, directions)
        expected = weights[..., None, :] * responsibilities
        gradient = weighted_sum(flattened(scores, 2), flattened(expected, 2))
        if expected.shape[-2] == 2:
            # Two hidden values have one contrast, which halves the largest product.
            deviations = scores[..., 1, :] - scores[..., 0, :]
            deviations *= xp.sqrt(expected[..., :1, :] * responsibilities[..., 1:, :])
        else:
            deviations = scores - _mean_score(scores, responsibilities)[..., None, :]
            deviations = flattened(xp.sqrt(expected)[..., None, :, :] * deviations, 2)
        curvature = model.curvature(theta, block, expected)
        return (weights * loglik).sum(axis=-1), gradient, curvature, deviations @ deviations.mT

    loglik, gradient, complete, missing = total(one, blocks)
    return Louis(loglik, gradient, missing - reduced(complete, kept, dropped), complete)


def in_coordinates(problem: Problem, theta: Array, replicate: Array, coordinates: Coordinates) -> Louis:
    return problem.summed(louis, replicate, theta, coordinates.kept, coordinates.dropped)


def derivatives(problem: Problem, theta: Array, replicate: Array) -> Derivatives:
    return Derivatives(*by_parameters(problem, theta, replicate)[:3])


def by_parameters(problem: Problem, theta: Array, replicate: Array) -> Louis:
    """As Newton's method and the profile likelihood take them."""
    coordinates = problem.model.space.coordinates(theta)
    value, gradient, hessian, complete = in_coordinates(problem, theta, replicate, coordinates)
    # A slope of 1 / floor shows that the floor stands in for a likelihood of zero.
    pole = ((coordinates.room(theta) < SECOND_ORDER_FLOOR) & (gradient * SECOND_ORDER_FLOOR > 0.01)).any(axis=1)
    return Louis(
        np.where(pole, -np.inf, value),
        coordinates.embed(gradient),
        coordinates.embed(coordinates.embed(hessian).mT),
        complete,
    )


def row_scores(model: Model, block: Block, theta: Tensor, kept: Tensor, dropped: Tensor) -> Tensor:
    """Each row's observed-data score: (..., coordinates, rows)."""
    theta = floored(model, theta)
    responsibilities = posterior(model.log_joint(theta, block))[1]
    return _mean_score(model.scores(theta, block, basis(model, kept, dropped)), responsibilities)
