"""A column as its distinct values and an index into them, so that labels are handled once and not for each row."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from emdx.core import peers
from emdx.core.arrays import Array
from emdx.data import value_labels
from emdx.data.spelling import Label, key_of, label_of, tidy
from emdx.data.table import Table
from emdx.errors import DataError

MAX_LEVELS = 100
_SMALL = 127
"""The largest int8."""


@dataclass(frozen=True)
class Column:
    """A column in which row i holds `values[index[i]]`.

    `keys` has the `key_of` each value, and `used` marks the values that at least one subject has. After `pooled`,
    `elsewhere` maps the keys seen in any process of a job to their labels.
    """

    table: Table
    name: Any
    index: Array
    values: Sequence[Any]
    keys: Sequence[Label]
    used: Array
    elsewhere: Mapping[Label, Label] = field(default_factory=dict)

    def seen(self) -> dict[Label, Label]:
        """Each key that a subject has, with its first spelling."""
        labels = dict(self.elsewhere)
        for position in np.flatnonzero(self.used).tolist():
            labels.setdefault(self.keys[position], label_of(self.values[position]))
        return labels

    def pooled(self) -> "Column":
        """This column, with the values that every process of a job has seen recorded in `elsewhere`."""
        return replace(
            self, elsewhere={k: label for labels in reversed(peers.gather(self.seen())) for k, label in labels.items()}
        )

    def holding(self, keys: Iterable[Label]) -> Array:
        """Which rows have one of these keys."""
        wanted = set(keys)
        return np.array([key in wanted for key in self.keys])[self.index]

    def first(self, keys: Iterable[Label]) -> str:
        """Words for a message that locate the first row with one of these keys."""
        rows = self.holding(keys)
        return self.table.locate(int(rows.argmax())) if rows.any() else "another process"

    def translate(self, codes: Sequence[int]) -> Array:
        """Each row's code, given the code of each distinct value."""
        return np.array(codes, dtype=np.int8 if max(codes) < _SMALL else np.int32).take(self.index)


def read_column(
    table: Table, name: Any, counts: Array | None, most: int | None = MAX_LEVELS, named: Iterable[Label] = ()
) -> Column:
    """Read a categorical column, by its value labels if it has any. More than `most` levels are refused.

    `named` are the keys that the user wrote in `levels`, which may be the codes under some value labels.
    """
    index, values = distinct(table.column(name))
    if labels := table.labels(name):
        values = value_labels.shown(values, labels, table.blanks(name).union(named))
    used = _occurring(index if counts is None else index[counts > 0], len(values))
    # Spellings can outnumber levels, so only a gross excess is refused before they are merged.
    if most is not None and used.sum() > 10 * most:
        raise _continuous(name, int(used.sum()), most)
    column = Column(table, name, index, values, [key_of(value) for value in values], used)
    levels = len(column.seen().keys() - {""})
    if most is not None and levels > most:
        raise _continuous(name, levels, most)
    refuse_lookalikes(column, float)
    return column


def refuse_lookalikes(column: Column, kind: type[int] | type[float]) -> None:
    """Refuse two texts of different lengths for one number of this `kind`.

    "1.1" and "1.10" may be two codes, and so may "7" and "007".
    """
    spelled: dict[Label, str] = {}
    for key, value in compress(zip(column.keys, column.values, strict=True), column.used):
        if not (isinstance(key, kind) and isinstance(value, str)):
            continue
        if kind is int and not tidy(value).isdecimal():
            # "7.0" is only how a spreadsheet saves 7.
            continue
        if len(spelled.setdefault(key, tidy(value))) != len(tidy(value)):
            raise DataError(
                f"Column {column.name!r} holds both {spelled[key]!r} and {value!r}, which may be one number or two "
                "codes. Write them alike, or put a letter before each code."
            )


def _occurring(index: Array, size: int) -> Array:
    """Whether each code from 0 to `size` - 1 occurs in `index`."""
    if size <= 8:
        return np.array([(index == code).any() for code in range(size)])
    used = np.zeros(size, dtype=bool)
    used[index] = True
    return used


class Continuous(DataError):
    """A column has too many values to be categories. Whoever knows its role may have a better `remedy`."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy or 'Cut it into categories first, or take it as a number in a formula.'}")
        self.cause = cause


def _continuous(name: Any, levels: int, most: int) -> Continuous:
    return Continuous(
        f"Column {name!r} has {levels:,} different values, so it looks continuous; the limit is {most} levels."
    )


def distinct(series: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's index into a list of values, and that list, which ends with None for an empty cell.

    The list may include values that no row has.
    """
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        numbers = series.to_numpy()
        low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
        # Small whole numbers are their own index, which is several times as fast as hashing them.
        if low >= 0 and high < _SMALL:
            empty = int(high) + 1
            filled = np.fmin(numbers, empty) if numbers.dtype.kind == "f" else numbers
            index = filled.astype(np.int8)
            if numbers.dtype.kind != "f" or np.array_equal(index, filled):
                return index, [*range(empty), None]
    try:
        index, values = pd.factorize(series)
    except TypeError:
        raise DataError(
            f"Column {series.name!r} holds lists or other compound values. Give one value a cell."
        ) from None
    return np.where(index < 0, len(values), index), [*values, None]
