"""The spread of a random effect of groups on the logit of prevalence."""

from dataclasses import dataclass

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, namespace
from emdx.engine.space import Coordinates, Space
from emdx.models.group_prevalence import LOGISTIC_VARIANCE
from emdx.models.guess import Guess
from emdx.models.parts.base import Parameter, Part

_START = 0.2


@dataclass(frozen=True)
class GroupSpread(Part):
    """Its parameters are rho, the intraclass correlation on the logit scale, and 1 - rho.

    So a standard deviation of 0 is a probability of 0, which is a boundary like any other. The likelihood has a slope
    in rho there, and none in the standard deviation.

    It is no factor of any one row's likelihood. `GroupedModel` integrates the effects out, and gives it its statistics:
    the number of groups, and the expected sum of their squared effects.
    """

    of_sample = True
    tests = ()

    def space(self) -> Space:
        return Space(np.zeros(2, dtype=int))

    def parameters(self) -> list[Parameter]:
        return [Parameter("intraclass correlation"), Parameter("1 - intraclass correlation", complement=True)]

    def start(self, guess: Guess) -> Array:
        return np.array([_START, 1 - _START])

    def permuted(self, theta: Array, order: Array) -> Array:
        return theta

    def marginal(self, tests: tuple[int, ...]) -> list[tuple[Part, Array]]:
        return []

    def log_prob(self, theta: Tensor, block: Block) -> Tensor:
        return 0 * theta[..., :1, None, None]

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        return namespace(theta).zeros(())

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Tensor:
        return 0 * theta

    def m_step(self, theta: Tensor, statistics: Tensor) -> Tensor:
        """The variance is the mean of the squared effects."""
        variances = statistics[..., ::-1] * np.array([1, LOGISTIC_VARIANCE])
        return variances / variances.sum(axis=-1, keepdims=True)

    def information(self, theta: Tensor, statistics: Tensor) -> Tensor:
        """One unit for each group. It only sets a scale, since the true one is infinite on the boundary."""
        return statistics[..., :1, None] * np.eye(2) / 2
