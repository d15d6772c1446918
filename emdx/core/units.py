"""A measurement's units, and the codes that say what a cell knows of its value.

Models see every measurement standardised, and turned so that high values point to disease.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from emdx.core.arrays import MISSING, Array

BELOW, ABOVE, EXACT = range(3)
"""A value is below its number, above it, or is that number. At a cut-off, the first two are negative and positive."""

SQUARED = 3
"""Only in a table, which so asks for the mean squared distance from the number."""

MOST_CENSORED = 2
"""In one row of a block of correlated measurements."""

Queries: TypeAlias = tuple[tuple[int, float], ...]
"""The levels that a measurement has in some table: a code and a standardised number for each."""

MOMENTS: Queries = ((MISSING, 0.0), (SQUARED, -1.0), (SQUARED, 1.0))


def either_side(threshold: float) -> Queries:
    return (BELOW, threshold), (ABOVE, threshold)


def counts_subjects(levels: Iterable[Queries | None] | None) -> bool:
    """Whether a table whose tests have these levels holds shares of subjects."""
    return all(code in (BELOW, ABOVE) for queries in levels or () for code, _ in queries or ())


def mean_and_variance(cells: Array) -> tuple[Array, Array]:
    """From a table whose last axis is that of `MOMENTS`."""
    mass, from_below, from_above = np.moveaxis(cells, -1, 0)
    mean = (from_below - from_above) / mass / 4
    return mean, (from_below + from_above) / mass / 2 - 1 - mean**2


class CensoredTail(NamedTuple):
    """The values of a test that are beyond a study's `limit`, in the user's units.

    The `states` lie wholly in this tail, so the data say nothing of where in it they lie.
    """

    test: int
    limit: float
    upper: bool
    states: tuple[int, ...]

    def holds(self, numbers: Any) -> Array:
        return np.greater(numbers, self.limit) if self.upper else np.less(numbers, self.limit)

    def __str__(self) -> str:
        """As a censored cell is written."""
        return f"{'>' if self.upper else '<'}{self.limit:g}"


class Units(NamedTuple):
    """`centre` and `scale` are of the logarithm, if it is `logged`. The scale is negative if low means diseased."""

    centre: float = 0.0
    scale: float = 1.0
    logged: bool = False

    def standardised(self, numbers: Any) -> Array:
        return ((np.log(numbers) if self.logged else numbers) - self.centre) / self.scale

    def modelled(self, standardised: Array) -> Array:
        """In the user's units, or their logarithm."""
        return self.centre + self.scale * standardised

    def original(self, standardised: Array) -> Array:
        return np.exp(self.modelled(standardised)) if self.logged else self.modelled(standardised)

    def log_jacobian(self, numbers: Array) -> Array:
        """What turns the log-density of the standardised values into that of these."""
        return -np.log(abs(self.scale)) - (np.log(numbers) if self.logged else np.zeros_like(numbers))
