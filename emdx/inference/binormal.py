"""The binormal model: measures of a continuous test that is normal in each state, from its table of `MOMENTS`.

Values are in standardised units. The functions accept complex tables, for complex-step derivatives.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from emdx.core.arrays import Array
from emdx.core.units import mean_and_variance
from emdx.engine.compute.namespace import ndtr, ndtri
from emdx.inference.measures import Losses

_NODES = 150


class Binormal(NamedTuple):
    """Each state's prevalence, and the test's mean and standard deviation in it. Each is (..., states)."""

    prevalences: Array
    mean: Array
    sd: Array

    @classmethod
    def of(cls, table: Array) -> "Binormal":
        mean, variance = mean_and_variance(table)
        return cls(table[..., 0] / table[..., 0].sum(axis=-1, keepdims=True), mean, np.sqrt(variance))

    def area(self, state: int = 1) -> Array:
        """The AUC of `state` against state 0: Phi((mean_state - mean_0) / sqrt(sd_0**2 + sd_state**2))."""
        sd_of_difference = np.sqrt(self.sd[..., 0] ** 2 + self.sd[..., state] ** 2)
        return ndtr((self.mean[..., state] - self.mean[..., 0]) / sd_of_difference)

    def partial_area(self, most: float) -> Array:
        """The area under the ROC curve for false-positive rates from 0 to `most`, not rescaled.

        It uses Gauss-Hermite quadrature in z, where the rate is most * Phi(z). So the nodes crowd toward both ends,
        where the curve is steep.
        """
        nodes, weights = roots_hermitenorm(_NODES)
        thresholds = self.mean[..., :1] - self.sd[..., :1] * ndtri(most * ndtr(nodes))
        return most * ndtr((self.mean[..., 1:] - thresholds) / self.sd[..., 1:]) @ (weights / weights.sum())

    def rates(self, threshold: Array) -> Array:
        """P(value >= threshold | state): (..., states). With two states, the false- and true-positive rates."""
        return ndtr((self.mean - threshold[..., None]) / self.sd)

    def where_ratio(self, log_ratio: Array | float) -> Array:
        """The value x at which the log-likelihood ratio log(f_1(x) / f_0(x)) rises through `log_ratio`.

        It solves a x**2 + b x + c = 0, in a form that also holds for a = 0 (equal variances). The result is infinite if
        the ratio never rises through: -inf if it is always above, and inf if it is always below.
        """
        precision, sign = self.sd**-2, np.array([1, -1])
        a, b = precision @ sign / 2, -(precision * self.mean) @ sign
        c = (precision * self.mean**2 / 2 + np.log(self.sd)) @ sign - log_ratio
        discriminant = b**2 - 4 * a * c
        crossing = -2 * c / (b + np.sqrt(np.where(discriminant.real < 0, np.nan, discriminant)))
        return np.where(discriminant.real < 0, np.where(a.real > 0, -np.inf, np.inf), crossing)

    def at(self, prevalence: float | None) -> "Binormal":
        """The same two normal distributions at another prevalence; unchanged if that is None."""
        if prevalence is None:
            return self
        return self._replace(prevalences=np.broadcast_to([1 - prevalence, prevalence], self.prevalences.shape))

    def log_odds(self, value: float, prevalence: float | None) -> Array:
        """The log odds of disease given this value, at this prevalence or else the fitted one."""
        log_joint = np.log(self.at(prevalence).prevalences / self.sd) - ((value - self.mean) / self.sd) ** 2 / 2
        return log_joint[..., 1] - log_joint[..., 0]

    def where_risk(self, risk: float, prevalence: float | None) -> Array:
        """The value at which P(diseased | value) rises through `risk`, at this prevalence or else the fitted one."""
        prevalences = self.at(prevalence).prevalences
        return self.where_ratio(np.log(risk / (1 - risk) * prevalences[..., 0] / prevalences[..., 1]))

    def _costs(self, losses: Losses | None) -> Array:
        return np.ones_like(self.prevalences) if losses is None else self.prevalences * losses[::-1]

    def gain(self, threshold: Array, losses: Losses | None) -> Array:
        """The expected loss that this threshold saves, against calling nobody positive; or Youden's index."""
        return (self.rates(threshold) * self._costs(losses)) @ [-1, 1]

    def best(self, losses: Losses | None, sensitivity: float | None, specificity: float | None) -> Array:
        """The threshold that gives the `sensitivity`, or else the `specificity`, or else the least expected loss.

        If all three arguments are None, it maximises Youden's index. The threshold may be infinite.
        """
        if sensitivity is not None:
            return self.mean[..., 1] - self.sd[..., 1] * ndtri(np.array(sensitivity))
        if specificity is not None:
            return self.mean[..., 0] + self.sd[..., 0] * ndtri(np.array(specificity))
        costs = self._costs(losses)
        crossing = self.where_ratio(np.log(costs[..., 0] / costs[..., 1]))
        # Calling everyone positive, or nobody, may be better still.
        candidates = np.array([crossing, *(np.full_like(crossing, end) for end in (np.inf, -np.inf))])
        gains = np.nan_to_num(self.gain(candidates, losses), nan=-np.inf)
        return np.where(np.isnan(self.sd.sum(axis=-1)), np.nan, np.choose(gains.argmax(axis=0), candidates))


def pooled_area(table: Array, state: int) -> tuple[Array, Array]:
    """The AUC of `state` against state 0, pooled over covariates that move the means, as numerator and denominator.

    AUC = sum of f_0(x) P(value > x | state) / sum of f_0(x), over an even grid of x. For each state, the table's last
    axis holds its total, then its densities on the grid, then its upper tails there, neither divided by the total.
    """
    densities, tails = np.split(table[..., 1:], 2, axis=-1)
    healthy = densities[..., 0, :]
    return (healthy * tails[..., state, :]).sum(axis=-1), healthy.sum(axis=-1) * table[..., state, 0]


def covariance(table: Array) -> tuple[Array, Array, Array]:
    """The covariance of two continuous tests and the variance of each, from their table of moments in one state.

    Cov(X, Y) = (Var(X + Y) - Var(X) - Var(Y)) / 2.
    """
    (first, first_variance), (second, second_variance) = map(mean_and_variance, (table[..., 0], table[..., 0, :]))
    of_sum = table[..., 1, 2] / table[..., 0, 0] - (first + second) ** 2
    return (of_sum - first_variance - second_variance) / 2, first_variance, second_variance
