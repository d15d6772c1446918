"""A continuous test's units, and the codes that say what a cell knows of its value.

Models see every continuous test standardised, and turned so that high values point to disease.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin

BELOW, ABOVE, EXACT = range(3)
"""The codes for a value that is below the number recorded, above it, or equal to it.

At a cut-off, BELOW and ABOVE are the negative and the positive result.
"""

SQUARED = 3
"""A code that no data have. As a level of a table, it asks for the mean squared distance from its number."""

MOST_CENSORED = 2
"""The most censored values that one row may have in a block of correlated continuous tests."""

_ON_A_STEP = 0.05
"""A number within this fraction of a step is taken to be on it, since a titre such as 12.5 may have been rounded."""

Queries: TypeAlias = tuple[tuple[int, float], ...]
"""The levels that a continuous test has in some table: a code and a standardised number for each."""

MOMENTS: Queries = ((MISSING, 0.0), (SQUARED, -1.0), (SQUARED, 1.0))
"""The levels from which `mean_and_variance` works: the total mass, and the second moments about -1 and about 1."""


def either_side(threshold: float) -> Queries:
    """The two levels, negative and positive, of a continuous test that is cut at this standardised threshold."""
    return (BELOW, threshold), (ABOVE, threshold)


def counts_subjects(levels: Iterable[Queries | None] | None) -> bool:
    """Whether a table whose tests have these levels holds proportions of subjects: every query is BELOW or ABOVE."""
    return all(code in (BELOW, ABOVE) for queries in levels or () for code, _ in queries or ())


def mean_and_variance(cells: Array) -> tuple[Array, Array]:
    """The mean and the variance of a standardised value X, from a table whose last axis has the levels `MOMENTS`.

    Divided by the mass, the other two cells are a = E[(X + 1)^2] and b = E[(X - 1)^2]. So the mean is (a - b) / 4, and
    the variance is (a + b) / 2 - 1 - mean^2.
    """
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
        """Whether each number lies in the tail, strictly beyond the limit."""
        return np.greater(numbers, self.limit) if self.upper else np.less(numbers, self.limit)

    def __str__(self) -> str:
        """As a censored cell is written."""
        return f"{'>' if self.upper else '<'}{self.limit:g}"


class Units(NamedTuple):
    """The map from a continuous test's values x to the standardised z = (x - centre) / scale.

    If `logged`, log(x) takes the place of x, and `centre` and `scale` are those of the logarithm. The scale is negative
    if low means diseased.

    With a `dilution` above 1, a number t stands for any value from t up to that many times t. The steps of that series
    pass through `a_step`.
    """

    centre: float = 0.0
    scale: float = 1.0
    logged: bool = False
    dilution: float = 1.0
    a_step: float = 1.0

    @property
    def diluted(self) -> bool:
        return self.dilution > 1

    def cells(self, numbers: Array, exact: Array) -> tuple[Array, Array | None]:
        """The standardised middle of each cell's range of values; and half its width, unless there is no dilution.

        Only the cells that are `exact`, and so not censored, have a width.
        """
        if not self.diluted:
            return self.standardised(numbers), None
        start, end = self.standardised(numbers), self.standardised(numbers * np.where(exact, self.dilution, 1))
        return (start + end) / 2, np.nan_to_num(np.abs(end - start)) / 2

    def steps_around(self, numbers: Any) -> tuple[Array, Array]:
        """The steps of the dilution series at or below each number, and at or above it."""
        places = np.log(numbers / self.a_step) / np.log(self.dilution)
        below, above = np.floor(places + _ON_A_STEP), np.ceil(places - _ON_A_STEP)
        return self.a_step * self.dilution**below, self.a_step * self.dilution**above

    def boundary(self, cutoff: float) -> float:
        """The value beyond which the test is positive at this cut-off. A titre turns positive only at a step."""
        if not self.diluted:
            return cutoff
        below, above = self.steps_around(cutoff)
        return float(below * self.dilution if self.scale < 0 else above)

    def standardised(self, numbers: Any) -> Array:
        return ((np.log(numbers) if self.logged else numbers) - self.centre) / self.scale

    def modelled(self, standardised: Array) -> Array:
        """Standardised values on the scale where they are normal: the user's units, or their logarithm if `logged`."""
        return self.centre + self.scale * standardised

    def original(self, standardised: Array) -> Array:
        """Standardised values back in the user's units."""
        return np.exp(self.modelled(standardised)) if self.logged else self.modelled(standardised)

    def log_jacobian(self, numbers: Array) -> Array:
        """The log-Jacobian log|dz/dx| at each number x, in the user's units: -log|scale|, less log(x) if `logged`.

        Adding it to the log-density of the standardised value z gives the log-density of x. A step of a dilution series
        has a probability and no density, so it gets 0.
        """
        if self.diluted:
            return np.zeros_like(numbers)
        return -np.log(abs(self.scale)) - (np.log(numbers) if self.logged else np.zeros_like(numbers))


def grid_queries(grid: Sequence[float]) -> tuple[tuple[int, float], ...]:
    """The queries of a table that holds a total, then the densities at the points of a `grid`, then the upper tails."""
    return (MISSING, 0.0), *((code, point) for code in (EXACT, ABOVE) for point in grid)


def grid_of(margin: Margin) -> tuple[float, ...] | None:
    """The grid of a margin whose statistic is one test's `grid_queries`; or else None."""
    if len(margin.tests) != 1 or not margin.statistic or not (queries := margin.statistic[0]):
        return None
    grid = tuple(point for code, point in queries if code == EXACT)
    return grid if grid and queries == grid_queries(grid) else None
