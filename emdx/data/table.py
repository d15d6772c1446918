"""One view of a user's table, whether it came as a file, a frame or a dict."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emdx.core.arguments import as_list
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import listing, quoted, suggestion
from emdx.data.io.faults import Fault, refuse_faults
from emdx.data.spelling import Label, fold, key_of
from emdx.errors import DataError, FitWarning
from emdx.source import File

MAX_COLUMNS = 10_000


class Layout(NamedTuple):
    """The names of a long table's subject, test and result columns, and of the `tests` that it held."""

    subject: Any
    test: Any
    result: Any
    tests: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Results:
    """A `table` in long form, with each row's subject and test.

    `subjects` holds row positions in the wide table, or MISSING for a subject who was left out. `tests` holds indices
    into `layout.tests`.
    """

    table: "Table"
    layout: Layout
    subjects: Array
    tests: Array

    @cached_property
    def _by_test(self) -> list[Array]:
        ends = np.cumsum(np.bincount(self.tests, minlength=len(self.layout.tests)))
        return np.split(np.argsort(self.tests, kind="stable"), ends[:-1])

    def rows_of(self, test: int) -> Array:
        """The positions of the long table's rows for this test, without those of subjects who were left out."""
        rows = self._by_test[test]
        return rows[self.subjects[rows] != MISSING]

    def taking(self, subjects: Array, total: int) -> "Results":
        """These results with only these `subjects` of the `total`, renumbered from 0. The rest become MISSING."""
        places = np.full(total + 1, MISSING)
        places[subjects] = np.arange(len(subjects))
        return replace(self, subjects=places[self.subjects])


@dataclass(frozen=True)
class Table:
    """Columns by name, fetched only when asked for. `lines` holds each row's number in its file.

    In an `untyped` table, such as a CSV file, numbers come as text. Their `decimal` mark may be known; in a file
    with `semicolons` it is usually a comma. `missing` is the user's argument, and `notes` say how the file was read.
    `value_labels` and `faults` are by a column's position.

    One that was made from `long` form has a row for each subject, and its first columns are the tests.
    """

    names: Sequence[Any]
    rows: int
    fetch: Callable[[int], pd.Series]
    lines: Any = None
    index: pd.Index | None = None
    untyped: bool = False
    decimal: str | None = None
    semicolons: bool = False
    source: File | None = None
    missing: Any = None
    notes: tuple[str, ...] = ()
    cautions: tuple[FitWarning, ...] = ()
    value_labels: Mapping[int, Mapping[Label, str]] = field(default_factory=dict)
    faults: Mapping[int, Sequence[Fault]] = field(default_factory=dict)
    long: Results | None = None

    @cached_property
    def _positions(self) -> dict[Any, list[int]]:
        positions: dict[Any, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(name, []).append(position)
        return positions

    def matches(self, name: Any) -> list[int]:
        """The positions of the columns with this name.

        A single exact match wins. Otherwise they include names that differ only in case, spaces or Unicode form.
        """
        exact = self._positions.get(name, []) if isinstance(name, Hashable) else []
        if len(exact) == 1:
            return list(exact)
        return [
            position for position, column_name in enumerate(self.names) if fold(str(column_name)) == fold(str(name))
        ]

    def position(self, name: Any) -> int:
        """The position of the one column with this name. It is an error if there is none, or more than one."""
        positions = self.matches(name)
        if not positions and self.long:
            raise DataError(
                f"There is no column {name!r}, and no such test in {self.long.layout.test!r}."
                f"{suggestion(name, self.names)} The tests are {quoted(self.long.layout.tests, most=20)}."
            )
        if not positions:
            raise DataError(
                f"There is no column {name!r}.{suggestion(name, self.names)} "
                f"The columns are {quoted(self.names, most=20)}."
            )
        if len(positions) > 1 and self.long and positions[0] < len(self.long.layout.tests) <= positions[-1]:
            raise DataError(f"{name!r} is both a column and a test in {self.long.layout.test!r}. Rename the column.")
        if len(positions) > 1:
            places = listing(position + 1 for position in positions)
            raise DataError(f"Columns {places} are each named {name!r}. Rename all but the one you mean.")
        return positions[0]

    def spellings(self, column: Any, names: Iterable[str]) -> list[str]:
        """Those of a formula's names that mean this column."""
        return sorted(name for name in names if self.position(name) == self.position(column))

    def column(self, name: Any) -> pd.Series:
        """The values as they are stored: codes, where there are value labels."""
        if faults := self.faults.get(self.position(name)):
            refuse_faults(name, faults, self.blanks(name))
        return self.fetch(self.position(name))

    def labels(self, name: Any) -> Mapping[Label, str]:
        """A Stata or SPSS column's label for each code that has one."""
        return self.value_labels.get(self.position(name), {})

    def blanks(self, name: Any, by_name: bool = False) -> frozenset[Label]:
        """The keys that the user's `missing` declares to be empty in this column, and any codes with such labels.

        `missing` is for all columns, or maps some to their own values. With `by_name` only the mapping counts. Groups
        are read so, or else a 9 that means "not done" would drop herd 9.
        """
        spellings = None if by_name and not isinstance(self.missing, Mapping) else self.missing
        if isinstance(spellings, Mapping):
            matching = (values for column, values in spellings.items() if self.position(name) in self.matches(column))
            spellings = [value for values in matching for value in as_list(values)]
        keys = frozenset(map(key_of, as_list(spellings)))
        if self.is_long(name):
            assert self.long is not None
            keys |= self.long.table.blanks(self.long.layout.result, by_name)
        return keys | {code for code, label in self.labels(name).items() if key_of(label) in keys}

    def is_long(self, name: Any) -> bool:
        """Whether the named column is one of the tests of a table in long form."""
        return self.long is not None and self.position(name) < len(self.long.layout.tests)

    def taking(self, rows: Array) -> "Table":
        """A table of the rows at these positions. Messages still locate each row where it was in the original."""
        return replace(
            self,
            rows=len(rows),
            fetch=lambda position: self.fetch(position).iloc[rows],
            lines=None if self.lines is None else np.asarray(self.lines)[rows],
            index=pd.Index(rows) if self.index is None else self.index[rows],
            long=self.long and self.long.taking(rows, self.rows),
        )

    def replacing(self, columns: Mapping[int, Any]) -> "Table":
        """A table with new values, and no value labels, in the columns at these positions. It has no `long` form."""
        return replace(
            self,
            fetch=lambda place: pd.Series(columns[place]) if place in columns else self.fetch(place),
            value_labels={place: labels for place, labels in self.value_labels.items() if place not in columns},
            long=None,
        )

    def locate(self, row: int) -> str:
        """Words that tell a user where to find the row at this position, such as "row 12 of the file"."""
        if self.long and self.index is not None:
            return f"the rows of {self.long.layout.subject} {self.index[row]}"
        if self.lines is not None:
            return f"row {self.lines[row]} of the file"
        return f"the row with index {row if self.index is None else self.index[row]}"


def check_columns(columns: int, source: str) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(
            f"{source} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Save those that you need."
        )
