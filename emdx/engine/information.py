"""Derivatives of the observed log-likelihood, by Louis's identity."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block, Blocks, total_with_outside
from emdx.engine.compute.namespace import Tensor
from emdx.engine.model import Model, floored, mean_score, posterior
from emdx.engine.newton import Derivatives
from emdx.engine.problem import Problem
from emdx.engine.space import Coordinates

SECOND_ORDER_FLOOR = 1e-14
"""Second derivatives cancel terms of order 1 / probability, so they need a higher floor than first ones."""


class Louis(NamedTuple):
    """The log-likelihood's `value`, `gradient` and `hessian`, and the `complete` information, in free coordinates."""

    value: Any
    gradient: Any
    hessian: Any
    complete: Any

    def by_parameters(self, free: Coordinates) -> "Louis":
        """These derivatives laid out by parameter, so that any other coordinates can `reduce` them."""
        hessian, complete = (free.embed(free.embed(matrix).mT) for matrix in (self.hessian, self.complete))
        return Louis(self.value, free.embed(self.gradient), hessian, complete)


def louis(model: Model, blocks: Blocks, theta: Tensor, kept: Tensor, dropped: Tensor) -> Louis:
    """The observed log-likelihood and its derivatives, in the coordinates that `kept` and `dropped` define.

    By Louis's identity, the observed information (minus the Hessian) is the complete information less the variance of
    the complete-data score given the data.
    """
    theta = floored(model, theta, SECOND_ORDER_FLOOR)
    free = Coordinates(kept, dropped, model.space.size)
    loglik, gradient, complete, missing = total_with_outside(partial(model.block_louis, theta, free=free), blocks)
    return Louis(loglik, gradient, missing - complete, complete)


def value_and_gradient(model: Model, blocks: Blocks, theta: Tensor, kept: Tensor, dropped: Tensor) -> tuple[Any, Any]:
    """The first two results of `louis`, at about half its cost."""
    theta = floored(model, theta, SECOND_ORDER_FLOOR)
    free = Coordinates(kept, dropped, model.space.size)

    def one(block: Block, weights: Tensor) -> tuple[Tensor, Tensor]:
        loglik, responsibilities = posterior(model.log_joint(theta, block))
        expected = weights[..., None, :] * responsibilities
        return (weights * loglik).sum(axis=-1), model.gradient(theta, block, expected, free)

    return total_with_outside(one, blocks)


def in_coordinates(problem: Problem, theta: Array, replicate: Array, coordinates: Coordinates) -> Louis:
    """`louis` over all the problem's data, for a batch of parameters, each with its replicate and its coordinates."""
    return problem.summed(louis, replicate, theta, coordinates.kept, coordinates.dropped)


def for_newton(problem: Problem, theta: Array, replicate: Array) -> Louis:
    """`louis` in the coordinates that Newton's method and the profile likelihood take, `space.coordinates(theta)`.

    The value is -inf where only the floor under the probabilities keeps the likelihood above zero.
    """
    coordinates = problem.model.space.coordinates(theta)
    free_derivatives = in_coordinates(problem, theta, replicate, coordinates)
    # A slope of 1 / floor shows that the floor stands in for a likelihood of zero.
    pole = (
        (coordinates.room(theta) < SECOND_ORDER_FLOOR) & (free_derivatives.gradient * SECOND_ORDER_FLOOR > 0.01)
    ).any(axis=1)
    return free_derivatives._replace(value=np.where(pole, -np.inf, free_derivatives.value))


def derivatives(problem: Problem, theta: Array, replicate: Array) -> Derivatives:
    """The value, gradient and Hessian of `for_newton`, without the complete information."""
    return Derivatives(*for_newton(problem, theta, replicate)[:3])


def row_scores(model: Model, block: Block, theta: Tensor, kept: Tensor, dropped: Tensor) -> Tensor:
    """Each row's observed-data score: (..., coordinates, rows)."""
    theta = floored(model, theta)
    responsibilities = posterior(model.log_joint(theta, block))[1]
    return mean_score(model.scores(theta, block, Coordinates(kept, dropped, model.space.size)), responsibilities)
