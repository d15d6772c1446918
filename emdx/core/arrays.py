"""The arrays that the layers pass to each other."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

MISSING = -1
"""The code of a result or a truth that was not observed."""

CHUNK = 2**18
"""The rows that are laid out at a time."""


class Margin(NamedTuple):
    """The table of the true state against some tests, in one group or in all. `shape` starts with the states.

    `source` tells independent samples apart. With an `operator`, the table is of their right and wrong records
    instead. A `statistic` says how to summarise a score; or for each of the tests, if some are measurements, it has
    the `Queries` that are its levels, or None.
    """

    tests: tuple[int, ...]
    shape: tuple[int, ...]
    group: int | None = None
    source: int = 0
    operator: int | None = None
    statistic: Any = None

    @property
    def pooled(self) -> "Margin":
        """The same table, of all the subjects of whichever sample."""
        return self._replace(group=None, source=0)


def chunks(total: int, cost: int, budget: int = 2**22) -> Iterator[slice]:
    """Split items that take `cost` numbers each into runs that take about `budget`."""
    size = max(1, budget // max(1, cost))
    return (slice(start, min(start + size, total)) for start in range(0, total, size))
