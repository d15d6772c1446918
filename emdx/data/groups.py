"""Strata, populations and clusters: columns whose values only tell rows apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdx.core import peers
from emdx.core.arrays import Array
from emdx.data import remedies
from emdx.data.coding.labels import UNCODED
from emdx.data.column import MAX_LEVELS, Column, distinct, read_column, refuse_lookalikes
from emdx.data.spelling import Label, key_of, sort_key, tidy
from emdx.data.table import Table
from emdx.data.unique_rows import unique_rows
from emdx.errors import DataError

MAX_GROUPS = 1_000
BLANK_IDENTIFIERS = frozenset(["", "nan", "na", "n/a", "#n/a"])


@dataclass(frozen=True)
class Grouping:
    """The groups that have subjects, in sorted order.

    `names` are the grouping columns. Each group has a tuple of `keys`, one for each column, and one of the `labels`.
    """

    names: tuple[Any, ...]
    keys: tuple[tuple[Label, ...], ...]
    labels: tuple[Label, ...]

    def encode(self, table: Table, counts: Array | None = None) -> Array:
        """Each row's index among the groups. An unknown group is refused, or is UNCODED in a row whose count is 0."""
        columns = [_complete_column(table, name, counts, max(MAX_LEVELS, len(self.keys))) for name in self.names]
        combinations, rows = _combinations(columns)
        positions = {key: position for position, key in enumerate(self.keys)}
        dtype = np.int16 if len(self.keys) < 2**15 else np.int32
        codes = np.array([positions.get(key, UNCODED) for key in combinations], dtype=dtype)[rows]
        new = (codes == UNCODED) & (True if counts is None else counts > 0)
        if new.any():
            row = int(new.argmax())
            label = _label(columns, [column.seen() for column in columns], combinations[rows[row]])
            raise DataError(
                f"{label!r} in {table.locate(row)} is not a group of "
                f"{', '.join(map(repr, self.names))} that the fit has seen. Use one of its groups, or fit again."
            )
        return codes


def read_grouping(table: Table, names: Sequence[Any], counts: Array | None, most: int | None = None) -> Grouping:
    """The groups formed by the combinations of these columns' values that some subject has.

    `most` limits the number of groups, in place of MAX_GROUPS and of MAX_LEVELS for each column.
    """
    columns = [_complete_column(table, name, counts, None if most else MAX_LEVELS) for name in names]
    if most:
        # So many groups are not all listed in the summary, where two that were taken for one would show.
        for column in columns:
            refuse_lookalikes(column, int)
    most = most or MAX_GROUPS
    combinations, rows = _combinations(columns)
    occupied = np.flatnonzero(np.bincount(rows, counts))
    seen = [column.seen() for column in columns]
    here = {combinations[i]: _label(columns, seen, combinations[i]) for i in occupied[: most + 1]}
    labels = {key: label for of_process in reversed(peers.gather(here)) for key, label in of_process.items()}
    keys = sorted(labels, key=lambda key: [sort_key(part) for part in key])
    if len(keys) > most:
        raise DataError(f"{list(names)!r} make over {most:,} groups, which is the limit. Merge some of them.")
    return Grouping(tuple(names), tuple(keys), tuple(labels[key] for key in keys))


def _complete_column(table: Table, name: Any, counts: Array | None, most: int | None) -> Column:
    """Read a grouping column, and refuse it if it is blank for any subject."""
    column = read_column(table, name, counts, most)
    if blanks := (table.blanks(name, by_name=True) | {""}).intersection(column.seen()):
        raise DataError(
            f"Column {name!r} is blank in {column.first(blanks)}, and every subject needs a group. "
            f"Fill it in, with a value such as 'unknown' if need be; or {remedies.DROP}."
        )
    return column


def _combinations(columns: Sequence[Column]) -> tuple[list[tuple[Label, ...]], Array]:
    """The keys of each combination of the columns' values that occurs, and each row's index among them."""
    combinations_seen, rows = unique_rows([column.index for column in columns])
    return [tuple(column.keys[i] for column, i in zip(columns, row, strict=True)) for row in combinations_seen], rows


def _label(columns: Sequence[Column], seen: Sequence[Mapping[Label, Label]], key: tuple[Label, ...]) -> Label:
    """A group's label: the value itself for one column, and the like of "site=north, sex=f" for several."""
    labels = [of_column[part] for of_column, part in zip(seen, key, strict=True)]
    if len(labels) == 1:
        return labels[0]
    return ", ".join(f"{column.name}={label}" for column, label in zip(columns, labels, strict=True))


def identifiers(table: Table, name: Any, counts: Array | None, noun: str, if_blank: str) -> Array:
    """Each row's identifier in this column, numbered from 0 in their sorted order as text.

    A value that only rows with a count of zero have is given 0. A subject's blank is refused, in a message that starts
    with `noun` and ends with `if_blank`.
    """
    index, values = distinct(table.column(name))
    # Identifiers are compared as written, since "1.1" and "1.10" may be two patients.
    names = np.array([tidy(v).casefold() if isinstance(v, str) else str(key_of(v)) for v in values])
    occupied = np.bincount(index, counts, len(names)) > 0
    blanks = [str(key) for key in BLANK_IDENTIFIERS | table.blanks(name, by_name=True)]
    if (blank := occupied & np.isin(names, blanks)).any():
        raise DataError(f"{noun} column {name!r} is blank in {table.locate(int(blank[index].argmax()))}. {if_blank}")
    return np.where(occupied, np.searchsorted(np.unique(names[occupied]), names), 0)[index]


def read_clusters(table: Table, name: Any, counts: Array | None) -> Array:
    """Each row's cluster, numbered from 0. A column with a single cluster is refused."""
    peers.require_one("cluster=")
    clusters = identifiers(table, name, counts, "Cluster", f"Fill it in; or {remedies.DROP}.")
    if not clusters.any():
        raise DataError(f"Cluster column {name!r} has one value, and a variance needs many clusters. Check its name.")
    return clusters
