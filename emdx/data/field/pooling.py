"""Pooled samples: each row is a pool of several individuals' samples, which were tested as one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emdx.core import peers
from emdx.core.arguments import is_number, whole_number
from emdx.core.arrays import Array
from emdx.core.phrases import counted
from emdx.data.numbers import read_numbers
from emdx.data.table import Table
from emdx.errors import DataError

MAX_POOL_SIZE = 100_000


def columns_in(pool_size: Any) -> list[Any]:
    """The column that `pool_size=` names, as a list. It is empty if that is a number, or None."""
    return [] if pool_size is None or is_number(pool_size) else [pool_size]


@dataclass(frozen=True, eq=False)
class Pooling:
    """The number of individuals in each row's pool, as `sizes`. They were `given` as one number, or as a column."""

    given: Any
    sizes: Array

    @classmethod
    def of(cls, table: Table, given: Any, counts: Array | None) -> "Pooling":
        """The checked sizes of the table's rows, each of which stands for so many pools."""
        peers.require_one("pool_size=")
        if not columns_in(given):
            return cls(given, np.full(table.rows, float(whole_number("pool_size", given, 1, MAX_POOL_SIZE))))
        sizes = read_numbers(table, given, table.blanks(given), counts, "with digits only", droppable=False)
        sizes = sizes if counts is None else np.where(counts > 0, sizes, 1)
        if len(bad := np.flatnonzero((sizes < 1) | (sizes > MAX_POOL_SIZE) | (sizes != np.round(sizes)))):
            raise DataError(
                f"Column {given!r}, {table.locate(int(bad[0]))}: a pool's size must be a whole number from 1 to "
                f"{MAX_POOL_SIZE:,}, and this is {sizes[bad[0]]:g}. Write the number of individuals in it."
            )
        return cls(given, sizes.astype(float))

    @property
    def in_brief(self) -> str:
        """Its part of a model's name."""
        return f"pools sized by {self.given}" if columns_in(self.given) else f"pools of {self.given}"

    def kish_scale(self, counts: Array) -> float:
        """What each individual is worth, in a proportion of whole pools: sum(k) / sum(k^2)."""
        return float(counts @ self.sizes / (counts @ self.sizes**2))

    def in_states(self, prevalences: Array, counts: Array) -> Array:
        """How many of the pools are expected to be healthy and diseased, if the individuals have these prevalences."""
        healthy = counts @ prevalences[0] ** self.sizes
        return np.array([healthy, counts.sum() - healthy])

    def in_numbers(self, counts: Array) -> str:
        """Such as "40 pools of 5 to 10 (320 individuals)"."""
        sizes = self.sizes[counts > 0]
        of_each = " to ".join(dict.fromkeys(f"{size:,.0f}" for size in (sizes.min(), sizes.max())))
        return f"{counted(int(counts.sum()), 'pool')} of {of_each} ({counted(int(counts @ self.sizes), 'individual')})"
