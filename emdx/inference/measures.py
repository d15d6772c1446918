"""Every measure, written once as a function of the table P(state, result).

The functions use only arithmetic, so they take any batch of tables, and complex ones for exact derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt
from typing import Literal, NamedTuple

from emdx.core.arrays import Array
from emdx.inference.scales import POSITIVE, PROBABILITY, SIGNED, Scale

Losses = tuple[float, float]
"""The loss of a false negative, and that of a false positive."""
Fraction = tuple[Array, Array]
"""A numerator and a denominator."""


class Cells(NamedTuple):
    """The 2 x 2 table of one state against the rest.

    The totals `diseased` and `healthy` include subjects with an indeterminate result, whom the four cells leave out.
    """

    tp: Array
    fn: Array
    fp: Array
    tn: Array
    diseased: Array
    healthy: Array
    losses: Losses

    @classmethod
    def of(cls, table: Array, state: int, determinate: int, losses: Losses) -> "Cells":
        """Collapse a table (..., states, results) to `state` against the rest, with result number `state` as positive.

        The first `determinate` results are the determinate ones.
        """
        in_state = table[..., state, :]
        rest = table[..., :state, :].sum(axis=-2) + table[..., state + 1 :, :].sum(axis=-2)
        other = [level for level in range(determinate) if level != state]
        false_negative = in_state[..., other].sum(axis=-1)
        true_negative = rest[..., other].sum(axis=-1)
        return cls(
            in_state[..., state],
            false_negative,
            rest[..., state],
            true_negative,
            in_state.sum(-1),
            rest.sum(-1),
            losses,
        )

    @property
    def positive(self) -> Array:
        return self.tp + self.fp

    @property
    def negative(self) -> Array:
        return self.tn + self.fn

    @property
    def total(self) -> Array:
        return self.diseased + self.healthy

    @property
    def loss(self) -> Array:
        return self.losses[0] * self.fn + self.losses[1] * self.fp


@dataclass(frozen=True)
class Measure:
    """A measure of one test, as a numerator and a denominator.

    With more than two states, a measure of the `"healthy"` is given for state 0 alone, and any other for each
    diseased state. An `intrinsic` measure does not change with prevalence, and a `proportion` counts subjects.
    """

    fraction: Callable[[Cells], Fraction]
    scale: Scale | Callable[[Losses], Scale] = PROBABILITY
    concerns: Literal["diseased", "healthy"] = "diseased"
    intrinsic: bool = False
    proportion: bool = False
    needs_two_levels: bool = False


def _excess(c: Cells) -> Array:
    """total**2 * Cov(diseased, positive result)."""
    return c.tp * c.healthy - c.fp * c.diseased


def _deficit(c: Cells) -> Array:
    """total**2 * Cov(healthy, negative result)."""
    return c.tn * c.diseased - c.fn * c.healthy


def _kappa(c: Cells) -> Fraction:
    """Weighted kappa: 1 - (expected loss) / (expected loss if the result were independent of the state)."""
    by_chance = c.losses[0] * c.diseased * c.negative + c.losses[1] * c.healthy * c.positive
    return by_chance - c.loss * c.total, by_chance


def _kappa_scale(losses: Losses) -> Scale:
    # Unequal losses let kappa fall below -1.
    return Scale(-sum(losses) / (2 * sqrt(losses[0] * losses[1])) if all(losses) else -inf, 1.0)


# Specificity and NPV see the table from state 0, where a "positive" is the healthy result.
MEASURES = {
    "sensitivity": Measure(lambda c: (c.tp, c.diseased), intrinsic=True, proportion=True),
    "specificity": Measure(lambda c: (c.tp, c.diseased), concerns="healthy", intrinsic=True, proportion=True),
    "ppv": Measure(lambda c: (c.tp, c.positive), proportion=True),
    "npv": Measure(lambda c: (c.tp, c.positive), concerns="healthy", proportion=True),
    "false_positive_rate": Measure(lambda c: (c.fp, c.healthy), intrinsic=True, proportion=True),
    "lr_positive": Measure(lambda c: (c.tp * c.healthy, c.fp * c.diseased), POSITIVE, intrinsic=True),
    "lr_negative": Measure(lambda c: (c.fn * c.healthy, c.tn * c.diseased), POSITIVE, intrinsic=True),
    "dor": Measure(lambda c: (c.tp * c.tn, c.fp * c.fn), POSITIVE, intrinsic=True),
    "odds_positive": Measure(lambda c: (c.tp, c.fp), POSITIVE),
    "odds_negative": Measure(lambda c: (c.tn, c.fn), POSITIVE),
    "youden": Measure(lambda c: (_excess(c), c.diseased * c.healthy), SIGNED, intrinsic=True, needs_two_levels=True),
    "accuracy": Measure(lambda c: (c.tp + c.tn, c.total), proportion=True),
    "gain_positive": Measure(lambda c: (_excess(c), c.positive * c.total), SIGNED),
    "gain_negative": Measure(lambda c: (_deficit(c), c.negative * c.total), SIGNED),
    "relative_gain_positive": Measure(lambda c: (_excess(c), c.positive * c.healthy), Scale(-inf, 1.0)),
    "relative_gain_negative": Measure(lambda c: (_deficit(c), c.negative * c.diseased), Scale(-inf, 1.0)),
    "risk": Measure(lambda c: (c.loss, c.total), lambda losses: Scale(0.0, max(losses)), needs_two_levels=True),
    "kappa": Measure(_kappa, _kappa_scale, needs_two_levels=True),
}
NAMES = ("prevalence", *MEASURES, "classification", "covariance", "operator_error", "auc", "mean", "sd", "correlation")
OF_NO_TEST = ("prevalence", "covariance", "correlation", "operator_error")
DEFAULT = ("prevalence", "sensitivity", "specificity", "ppv", "npv")
COVARIANCE_SCALE = Scale(-0.25, 0.25)


def prevalence(table: Array, state: int) -> Fraction:
    """P(state), from a table (..., states)."""
    return table[..., state], table.sum(axis=-1)


def classification(table: Array, state: int, level: int) -> Fraction:
    """P(result = level | state), from a table (..., states, results)."""
    return table[..., state, level], table[..., state, :].sum(axis=-1)


def agreement(table: Array) -> Fraction:
    """P(result = state), which is the accuracy over all states at once."""
    return table.trace(axis1=-2, axis2=-1), table.sum(axis=(-2, -1))


def covariance(table: Array, state: int, levels: tuple[int, int]) -> Fraction:
    """The covariance, given the state, of the indicators that two tests give the results `levels`.

    It is P(a, b | state) - P(a | state) P(b | state), from a table (..., states, first's results, second's results).
    """
    within = table[..., state, :, :]
    total = within.sum(axis=(-2, -1))
    first = within[..., levels[0], :].sum(axis=-1)
    second = within[..., :, levels[1]].sum(axis=-1)
    return within[..., levels[0], levels[1]] * total - first * second, total * total
