"""The prior of one number, and what its posterior draws say about it."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, ndtr, ndtri

from emdx.arrays import Array

_BINS = 50
_LEAST_LEARNT = 0.1


class Law(NamedTuple):
    """A Beta with shapes `a` and `b`, cut off at `top`; or with no `b`, a normal of scale `a`, perhaps `folded`."""

    a: float
    b: float = np.nan
    top: float = 1.0
    folded: bool = False

    @property
    def is_beta(self) -> bool:
        return not np.isnan(self.b)

    @property
    def flat(self) -> bool:
        return self.a == self.b == 1

    def __str__(self) -> str:
        if self.is_beta:
            return f"Beta({self.a:.4g}, {self.b:.4g})"
        return f"Half-normal({self.a:.4g})" if self.folded else f"Normal(0, sd {self.a:.4g})"

    def cdf(self, values: Array) -> Array:
        if self.is_beta:
            return betainc(self.a, self.b, values) / betainc(self.a, self.b, self.top)
        return (1 + self.folded) * ndtr(values / self.a) - self.folded

    def quantiles(self, shares: Array) -> Array:
        if self.is_beta:
            return betaincinv(self.a, self.b, shares * betainc(self.a, self.b, self.top))
        return self.a * ndtri((shares + self.folded) / (1 + self.folded))

    def against(self, draws: Array) -> tuple[float, float]:
        """The area that it shares with the posterior; and how far the data pull away from it, as a normal deviate.

        On the scale where the prior is a standard normal, the posterior mean has a variance of 1 less the posterior's
        own over the studies that the prior foresees.
        """
        levelled = self.cdf(draws)
        overlap = np.minimum(np.histogram(levelled, _BINS, (0, 1))[0] / len(draws), 1 / _BINS).sum()
        scores = ndtri(np.clip(levelled, 1e-15, 1 - 1e-15))
        return float(overlap), float(scores.mean() / np.sqrt(max(1 - scores.var(), _LEAST_LEARNT)))
