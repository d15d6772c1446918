"""The arrays that the layers pass to each other."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

MISSING = -1
"""The code of a result or a truth that was not observed."""

CHUNK = 2**18
"""The number of rows to process at a time, which bounds the size of temporary arrays."""


class Margin(NamedTuple):
    """A request for the table of the true state against some tests, in one group or in all.

    `shape` is the table's, and starts with the states. `source` tells independent samples apart. With an `operator`,
    the table has that operator's right and wrong records instead. `statistic` says how to summarise a score. Or, if
    some of the tests are continuous, it has an entry for each test: the `Queries` that are its levels, or None.
    """

    tests: tuple[int, ...]
    shape: tuple[int, ...]
    group: int | None = None
    source: int = 0
    operator: int | None = None
    statistic: Any = None

    @property
    def pooled(self) -> "Margin":
        """The same margin, with no group or sample singled out."""
        return self._replace(group=None, source=0)


def chunks(total: int, cost: int, budget: int = 2**22) -> Iterator[slice]:
    """Slices that cover `total` items of `cost` array elements each, with about `budget` elements to a slice."""
    size = max(1, budget // max(1, cost))
    return (slice(start, min(start + size, total)) for start in range(0, total, size))
