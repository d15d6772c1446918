"""Strata, populations and clusters: columns whose values only tell rows apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdx.arrays import Array
from emdx.data.column import Column, read_column
from emdx.data.labels import UNCODED
from emdx.data.patterns import unique_rows
from emdx.data.spelling import Label, sort_key
from emdx.data.table import Table
from emdx.errors import DataError

MAX_GROUPS = 1_000


@dataclass(frozen=True)
class Grouping:
    """The groups that have subjects, in sorted order."""

    names: tuple[Any, ...]
    keys: tuple[tuple[Label, ...], ...]
    labels: tuple[Label, ...]

    def encode(self, table: Table, counts: Array | None = None) -> Array:
        columns = [_complete_column(table, name, counts) for name in self.names]
        combinations, rows = _combinations(columns)
        positions = {key: position for position, key in enumerate(self.keys)}
        codes = np.array([positions.get(key, UNCODED) for key in combinations], dtype=np.int16)[rows]
        new = (codes == UNCODED) & (True if counts is None else counts > 0)
        if new.any():
            row = int(new.argmax())
            raise DataError(
                f"{_label(columns, combinations[rows[row]])!r} in {table.locate(row)} is not a group of "
                f"{', '.join(map(repr, self.names))} that the fit has seen. Use one of its groups, or fit again."
            )
        return codes


def read_grouping(table: Table, names: Sequence[Any], counts: Array | None) -> Grouping:
    columns = [_complete_column(table, name, counts) for name in names]
    combinations, rows = _combinations(columns)
    occupied = np.flatnonzero(np.bincount(rows, counts))
    keys = sorted({combinations[i] for i in occupied}, key=lambda key: [sort_key(part) for part in key])
    if len(keys) > MAX_GROUPS:
        raise DataError(f"{list(names)!r} make {len(keys):,} groups; the limit is {MAX_GROUPS:,}. Merge some of them.")
    return Grouping(tuple(names), tuple(keys), tuple(_label(columns, key) for key in keys))


def _complete_column(table: Table, name: Any, counts: Array | None) -> Column:
    column = read_column(table, name, counts)
    if "" in column.seen():
        raise DataError(
            f"Column {name!r} is blank in {column.first([''])}, and every subject needs a group. "
            "Fill it in, with a value such as 'unknown' if need be."
        )
    return column


def _combinations(columns: Sequence[Column]) -> tuple[list[tuple[Label, ...]], Array]:
    distinct, rows = unique_rows([column.index for column in columns])
    return [tuple(column.keys[i] for column, i in zip(columns, row, strict=True)) for row in distinct], rows


def _label(columns: Sequence[Column], key: tuple[Label, ...]) -> Label:
    labels = [column.seen()[part] for column, part in zip(columns, key, strict=True)]
    if len(labels) == 1:
        return labels[0]
    return ", ".join(f"{column.name}={label}" for column, label in zip(columns, labels, strict=True))
