"""What the engine needs from a model with missing data, and the EM map that follows from it."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block, Blocks, total_with_outside
from emdx.engine.compute.namespace import (
    Tensor,
    at_least,
    constant,
    flattened,
    jacobian_vector_products,
    namespace,
    short_max,
    short_sum,
    weighted_sum,
)
from emdx.engine.space import Coordinates, Space


class Model(ABC):
    """A model with a discrete hidden variable: its complete-data likelihood, its M-step, and their derivatives.

    A model must be hashable, because compiled code is cached by model. Parameters are the last axis of `theta`, after
    any batch axes. `expected` is the E-step's expected counts, weight times responsibility, as (..., hidden values,
    rows).
    """

    backend: str
    most_em_steps: ClassVar[float] = np.inf
    """The most steps of accelerated EM that are worth taking, before Newton's method takes over."""

    @property
    @abstractmethod
    def space(self) -> Space:
        """The parameter space, which says which parameters are probabilities that sum to one."""

    @property
    @abstractmethod
    def row_cost(self) -> int:
        """Roughly how many numbers one row takes in one EM step."""

    @abstractmethod
    def log_joint(self, theta: Tensor, block: Block) -> Tensor:
        """log P(observed row, hidden value), as (..., hidden values, rows)."""

    @abstractmethod
    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Any:
        """What the M-step needs from a block, given its expected counts. Blocks' statistics are added up."""

    @abstractmethod
    def m_step(self, theta: Tensor, statistics: Any) -> Tensor:
        """The next parameters of EM, from the `statistics` of the E-step at `theta`."""

    @abstractmethod
    def complete_information(self, theta: Tensor, statistics: Any) -> Tensor:
        """The complete-data information by the parameters: minus the Hessian of what the M-step maximises."""

    def block_loglik(self, theta: Tensor, block: Block, weights: Tensor) -> Tensor:
        """One block's log-likelihood: the sum over its rows of weight * log(sum over hidden values of the joint).

        A model whose rows share some missing data overrides this, `block_e_step` and `block_louis`.
        """
        return (weights * posterior(self.log_joint(theta, block))[0]).sum(axis=-1)

    def block_e_step(self, theta: Tensor, block: Block, weights: Tensor) -> tuple[Tensor, Any]:
        """One block's log-likelihood, and its `statistics`."""
        loglik, responsibilities = posterior(self.log_joint(theta, block))
        expected = weights[..., None, :] * responsibilities
        return (weights * loglik).sum(axis=-1), self.statistics(theta, block, expected)

    def block_louis(self, theta: Tensor, block: Block, weights: Tensor, free: Coordinates) -> tuple[Tensor, ...]:
        """One block's log-likelihood, and by the `free` coordinates its gradient, complete and missing information."""
        loglik, responsibilities = posterior(self.log_joint(theta, block))
        gradient, missing = self.score_moments(theta, block, weights, responsibilities, free)
        complete = self.curvature(theta, block, weights[..., None, :] * responsibilities, free)
        return (weights * loglik).sum(axis=-1), gradient, complete, missing

    def degenerate(self, theta: Array) -> Array:
        """For each parameter vector of a batch, whether it is heading for a point where the likelihood is unbounded."""
        return np.zeros(len(theta), dtype=bool)

    def free_information(self, theta: Tensor, statistics: Any, free: Coordinates) -> Tensor:
        """`complete_information` with respect to the `free` coordinates: (..., coordinates, coordinates)."""
        return free.reduce_twice(self.complete_information(theta, statistics))

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        """The complete-data scores, which are `log_joint`'s derivatives: (..., coordinates, hidden values, rows)."""
        return jacobian_vector_products(lambda at: self.log_joint(at, block), theta, free.basis())

    def curvature(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        """Minus the Hessian of sum(expected * log_joint) over one block, by the `free` coordinates.

        It differs from `free_information` if the M-step imputes more than the hidden value.
        """
        return self.free_information(theta, self.statistics(theta, block, expected), free)

    def gradient(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        """The gradient of one block's log-likelihood by the `free` coordinates, given its expected counts."""
        return total_score(self.scores(theta, block, free), expected)

    def score_moments(
        self, theta: Tensor, block: Block, weights: Tensor, responsibilities: Tensor, free: Coordinates
    ) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the complete-data score given each row, summed over the rows."""
        scores = self.scores(theta, block, free)
        expected = weights[..., None, :] * responsibilities
        if expected.shape[-2] == 2:
            # Two hidden values have one contrast, which halves the largest product.
            deviations = scores[..., 1, :] - scores[..., 0, :]
            deviations *= namespace(theta).sqrt(expected[..., :1, :] * responsibilities[..., 1:, :])
        else:
            deviations = scores - mean_score(scores, responsibilities)[..., None, :]
            deviations *= namespace(theta).sqrt(expected)[..., None, :, :]
            deviations = flattened(deviations, 2)
        return total_score(scores, expected), deviations @ deviations.mT


def mean_score(scores: Tensor, responsibilities: Tensor) -> Tensor:
    """Each row's observed-data score, as (..., coordinates, rows).

    By Fisher's identity, it is the expectation of the complete-data score given the row.
    """
    return namespace(scores).einsum("...chr,...hr->...cr", scores, responsibilities)


def total_score(scores: Tensor, expected: Tensor) -> Tensor:
    """The observed-data score (..., coordinates): the sum of expected * scores over hidden values and rows."""
    return weighted_sum(flattened(scores, 2), flattened(expected, 2))


def floored(model: Model, theta: Tensor, floor: float = 1e-100) -> Tensor:
    """`theta` with every probability raised to at least `floor`, so that logarithms and derivatives exist."""
    return at_least(theta, np.where(model.space.bounded, floor, -np.inf))


def posterior(log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log-likelihood and responsibilities: a log-sum-exp and a softmax over the axis before the rows."""
    # Shifted by 1, since an exponential of exactly 0 takes a branch that doubles the cost of them all.
    xp, peak = namespace(log_joint), short_max(constant(log_joint)) - 1
    scaled = xp.exp(log_joint - peak[..., None, :])
    mass = short_sum(scaled)
    return peak + xp.log(mass), scaled / mass[..., None, :]


def log_likelihood(model: Model, theta: Tensor, blocks: Blocks) -> Tensor:
    """The observed-data log-likelihood."""
    return total_with_outside(partial(model.block_loglik, theta), blocks)


def e_step(model: Model, theta: Tensor, blocks: Blocks) -> tuple[Tensor, Any]:
    """The log-likelihood at `theta`, and the model's statistics for the M-step, both summed over the blocks."""
    return total_with_outside(partial(model.block_e_step, theta), blocks)


def em_map(model: Model, theta: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    """One plain EM step: the next parameters, and the log-likelihood at `theta`, before the step."""
    loglik, statistics = e_step(model, theta, blocks)
    return model.m_step(theta, statistics), loglik
