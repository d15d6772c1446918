"""The data of a meta-analysis: a row for each published table, with its counts, its study and its test."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import listing, quoted
from emdx.data.field.totals import refuse_a_grand_total
from emdx.data.groups import Grouping, read_grouping
from emdx.data.numbers import whole_numbers
from emdx.data.opening import as_table
from emdx.data.spelling import fold, label_of
from emdx.data.table import Table
from emdx.data.unique_rows import unique_rows
from emdx.errors import DataError, FitWarning
from emdx.source import Long

CELLS = ("tp", "fn", "fp", "tn", "unverified_positive", "unverified_negative")
MAX_ROWS = 10_000
MAX_TESTS = 20
_LONE_TEST = "test"
_AS_COUNTS = "If these were corrected for continuity, or worked out from percentages, give the whole numbers."


@dataclass(frozen=True, eq=False)
class MetaTables:
    """The tables, in the user's order.

    Attributes:
        counts: Those of the `CELLS`, as (cells, rows). The last two are left out if nobody was unverified.
        study: Each row's study, as an index into `study_labels`.
        study_labels: The studies' names, in order of first appearance.
        test: Each row's test, as an index into `test_labels`.
        tests: The grouping of the column of tests, if there is one.
    """

    counts: Array
    study: Array
    study_labels: tuple[Any, ...]
    test: Array
    tests: Grouping | None

    @property
    def test_labels(self) -> tuple[Any, ...]:
        return self.tests.labels if self.tests else (_LONE_TEST,)

    @property
    def studies_by_test(self) -> Array:
        """The number of studies of each test."""
        return np.bincount(np.unique([self.test, self.study], axis=1)[0])

    @property
    def partly_verified(self) -> Array:
        """A mask of the rows with some unverified subjects."""
        return self.counts[4:].sum(axis=0) > 0


def read_tables(
    data: Any, study: Any, test: Any, columns: Mapping[Any, Any] | None
) -> tuple[Table, MetaTables, list[FitWarning]]:
    """The opened table, its checked contents, and any warnings about them."""
    if isinstance(data, Long):
        raise DataError("A meta-analysis takes a row for each table, with its four counts, and not long form.")
    for argument, name in (("study", study), ("test", test)):
        if isinstance(name, list | tuple):
            raise DataError(f"{argument}= takes one column name, not {name!r}.")
    names = _names(columns)
    table = as_table(data, [*list(names.values())[:4], study, test])
    if table.rows > MAX_ROWS:
        raise DataError(f"The table has {table.rows:,} rows, and a meta-analysis takes up to {MAX_ROWS:,}.")
    counts = _counts(table, names, [name for name in (study, test) if name is not None])
    tests = None if test is None else read_grouping(table, [test], None, MAX_TESTS)
    of_tests = np.zeros(table.rows, dtype=int) if tests is None else tests.encode(table).astype(int)
    tables = MetaTables(counts, *_studies(table, study), of_tests, tests)
    repeats = () if study is not None else _repeated_labels(table)
    return table, tables, [*table.cautions, *_identical_rows(table, tables), *repeats]


def _names(columns: Mapping[Any, Any] | None) -> dict[str, Any]:
    """The column for each of the `CELLS`. `columns` may map either way between those and the user's names."""
    names: dict[str, Any] = dict(zip(CELLS, CELLS, strict=True))
    example = "{'tp': 'true_pos', 'fn': 'false_neg'}"
    if not isinstance(columns, Mapping | None):
        raise DataError(f"columns must give the name of each count's column, as in {example}. Got {columns!r}.")
    for cell, name in (columns or {}).items():
        cell, name = (cell, name) if fold(str(cell)) in CELLS else (name, cell)
        if fold(str(cell)) not in CELLS:
            raise DataError(
                f"In columns, neither {name!r} nor {cell!r} is {quoted(CELLS, 'or')}. Write it as {example}."
            )
        names[fold(str(cell))] = name
    return names


def _counts(table: Table, names: Mapping[str, Any], others: list[Any]) -> Array:
    """The checked counts (cells, rows). The columns in `others` have another role."""
    if lacking := [cell for cell in CELLS[:4] if names[cell] == cell and not table.matches(cell)]:
        raise DataError(
            f"There is no column {quoted(lacking, 'or')}. Counts are found by name, since tools differ in their order. "
            f"Say which column is which, as in columns={{{lacking[0]!r}: NAME}} (--column {lacking[0]}=NAME). The "
            f"columns are {quoted(table.names, most=20)}."
        )
    present = {cell: name for cell, name in names.items() if name != cell or table.matches(name)}
    taken = set(map(table.position, [*present.values(), *others]))
    for position, name in enumerate(table.names):
        if position not in taken and fold(str(name)).startswith("unverif"):
            cell = CELLS[4] if "pos" in fold(str(name)) else CELLS[5]
            raise DataError(
                f"Column {name!r} looks like unverified subjects, who are found only under {quoted(CELLS[4:])}. Pass "
                f"the like of columns={{{cell!r}: {name!r}}} (--column {shlex.quote(f'{cell}={name}')}), or delete it."
            )
    used = [*present.values(), *others]
    positions = list(map(table.position, used))
    if twice := [name for name, position in zip(used, positions, strict=True) if positions.count(position) > 1]:
        raise DataError(f"Column {twice[0]!r} is named twice. Each count, the study and the test need their own.")
    by_cell = {cell: whole_numbers(table, name, "Column", _AS_COUNTS) for cell, name in present.items()}
    counts = np.array([by_cell.get(cell, np.zeros(table.rows)) for cell in CELLS], dtype=float)
    if not (verified := counts[:4].any(axis=0)).all():
        raise DataError(f"In {table.locate(int(verified.argmin()))}, all four counts are 0. Delete that row.")
    refuse_a_grand_total(table, list(present.values()), counts)
    return counts if counts[4:].any() else counts[:4]


def _studies(table: Table, study: Any) -> tuple[Array, tuple[Any, ...]]:
    """Each row's study, and their labels. With no column, each row is one, which a column "study" may still name."""
    if study is None:
        if len(table.matches("study")) == 1 and table.column("study").notna().all():
            return np.arange(table.rows), tuple(map(label_of, table.column("study")))
        return np.arange(table.rows), tuple(range(1, table.rows + 1))
    grouping = read_grouping(table, [study], None, MAX_ROWS)
    codes = grouping.encode(table)
    order = codes[np.sort(np.unique(codes, return_index=True)[1])]
    return np.argsort(order)[codes], tuple(grouping.labels[code] for code in order)


def _identical_rows(table: Table, tables: MetaTables) -> Iterator[FitWarning]:
    """Yield a warning if two rows of one test have the same counts."""
    kinds = unique_rows([np.unique(line, return_inverse=True)[1] for line in (*tables.counts, tables.test)])[1]
    first = np.unique(kinds, return_index=True)[1][kinds]
    if len(copies := np.flatnonzero(first != np.arange(len(kinds))).tolist()):
        pairs = (f"{table.locate(row)} repeats {table.locate(int(first[row]))}" for row in copies)
        yield FitWarning(
            "identical_rows",
            f"Some tables have the same counts: {listing(pairs, most=3)}. Each was counted. If one study was entered "
            "or published twice, delete the copy.",
        )


def _repeated_labels(table: Table) -> Iterator[FitWarning]:
    """Yield a warning if a column "study" has repeats, though it was not named in `study=`."""
    if len(positions := table.matches("study")) == 1 and table.column("study").dropna().duplicated().any():
        name = table.names[positions[0]]
        yield FitWarning(
            "repeated_studies",
            f"Column {name!r} has the same label in several rows, but each row was taken as a study of its own. If "
            f"those rows are of one study, pass study={name!r} (--study {shlex.quote(str(name))}).",
        )
