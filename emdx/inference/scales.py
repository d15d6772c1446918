"""The range of a measure, which also decides the scale on which it is nearest to normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from emdx.core.arrays import Array


class Scale(NamedTuple):
    """The range of a measure, and the link function that maps it to the real line.

    link(x) = log(x - low) - log(high - x), without the term of an infinite bound; or x itself if both are infinite.
    That is the logit on (0, 1), the log on (0, inf), and 2 atanh(x) on (-1, 1).
    """

    low: float = 0.0
    high: float = 1.0

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.high - self.low))

    def link(self, value: Array) -> Array:
        terms = [sign * np.log(gap) for sign, gap in self._gaps(value)]
        return sum(terms[1:], terms[0]) if terms else value

    def link_derivative(self, value: Array) -> Array:
        """The link's derivative, which takes a standard error to the link scale by the delta method."""
        terms = [1 / gap for _, gap in self._gaps(value)]
        return sum(terms[1:], terms[0]) if terms else np.ones_like(value)

    def inverse(self, linked: Array) -> Array:
        if self.finite:
            return self.low + (self.high - self.low) * expit(linked)
        if np.isfinite(self.low):
            return self.low + np.exp(linked)
        return self.high - np.exp(-linked) if np.isfinite(self.high) else linked

    def at_edge(self, value: Array) -> Array:
        return (value <= self.low + 1e-14) | (value >= self.high - 1e-14)

    def _gaps(self, value: Array) -> list[tuple[int, Array]]:
        """For each finite bound, the sign of its term in the link, and the distance from `value` to it."""
        return [(sign, sign * (value - end)) for sign, end in ((1, self.low), (-1, self.high)) if np.isfinite(end)]


PROBABILITY = Scale(0.0, 1.0)
POSITIVE = Scale(0.0, np.inf)
SIGNED = Scale(-1.0, 1.0)
REAL = Scale(-np.inf, np.inf)
