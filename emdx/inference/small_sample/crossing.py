"""A likelihood-ratio interval for the score at which the risk of disease crosses a given level.

The best cut-off by Youden's index, or by losses, is such a crossing. The risk is fitted by isotonic regression, and the
interval inverts Banerjee and Wellner's (2001) test of its value at a point.
"""

from bisect import bisect_left

import numpy as np
from scipy.special import chdtri, rel_entr

from emdx.core.arrays import Array

_OF_CHI_SQUARED = 0.6
"""The statistic's limiting quantiles are about this multiple of those of chi-squared(1): 2.3 at 95%."""


def statistic(table: Array, rank: int, risk: float) -> float:
    """The likelihood-ratio statistic for "the risk crosses `risk` just below this rank".

    `table` has the healthy and the diseased at each value of the score, in rising order.
    """
    below, above = _isotonic(table[:, :rank]), _isotonic(table[:, rank:])
    constrained = _gain(np.minimum(below, risk), table[:, :rank], risk) + _gain(
        np.maximum(above, risk), table[:, rank:], risk
    )
    return 2 * (_gain(_isotonic(table), table, risk) - constrained)


def _isotonic(table: Array) -> Array:
    """The rising risk that fits best. Doubly robust weights can put it outside 0 to 1, so it is clipped."""
    from scipy.optimize import isotonic_regression

    subjects = table.sum(axis=0)
    return np.clip(isotonic_regression(table[1] / subjects, weights=subjects).x, 0, 1) if subjects.size else subjects


def _gain(fitted: Array, table: Array, risk: float) -> float:
    """How far the log-likelihood of isotonic risks exceeds that of one constant `risk`.

    Each fitted value is the mean of its block, or `risk` itself, so the gain is a sum of relative entropies.
    """
    return float(table.sum(axis=0) @ (rel_entr(fitted, risk) + rel_entr(1 - fitted, 1 - risk)))


def not_rejected(table: Array, best: int, risk: float, level: float) -> tuple[int, int]:
    """The ranks of the two scores that enclose every crossing that the test accepts, around the `best` one."""
    seen = np.flatnonzero(table.sum(axis=0) > 0)
    kept, start = table[:, seen], int(np.searchsorted(seen, best))
    most = _OF_CHI_SQUARED * chdtri(1, 1 - level)
    # The statistic rises on each side of the best rank.
    lowest = bisect_left(range(start), True, key=lambda rank: statistic(kept, rank, risk) <= most)
    highest = start + bisect_left(
        range(start + 1, len(seen) + 1), True, key=lambda rank: statistic(kept, rank, risk) > most
    )
    ranks = np.append(seen, table.shape[1])
    return int(ranks[lowest]), int(ranks[highest])
