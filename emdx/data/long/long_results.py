"""Code the results of a table in long form: a few tests one by one, as if wide; or many at once, and sparsely."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import listing
from emdx.data.coding.coder import Coder
from emdx.data.coding.labels import Coding
from emdx.data.column import distinct
from emdx.data.long.wide_view import by_result, refuse_repeats
from emdx.data.reading import Reading
from emdx.data.table import Table
from emdx.errors import DataError

MANY_TESTS = 20
"""With more tests than this, they are taken for raters, who are summarised rather than listed."""
MAX_CELLS = 2 * 10**8
"""The most subjects times tests that are stored densely, when something rules out sparse storage."""
_DENSE_CELLS = 10**6
_DENSE_CHANCES = 600
"""The most free classification probabilities, tests * states * (states - 1), for which dense storage is preferred."""
_MOST_SPARSE_GROUPS = 50

Read = Callable[[Table, Array | None], tuple[Any, ...]]
"""From a table and its counts: a coding, each row's code, and perhaps its number."""


class Readings(NamedTuple):
    """Some results of one test, as the subject and the level of each."""

    subjects: Array
    levels: Array


NONE = Readings(np.zeros(0, dtype=int), np.zeros(0, dtype=int))


def as_read(table: Table, name: Any, counts: Array | None) -> tuple[Table, Array | None]:
    """The table and the counts from which to code a test. In long form, that table has a row for each result."""
    if table.long is None or not table.is_long(name):
        return table, counts
    rows = table.long.rows_of(table.position(name))
    return by_result(table, name, rows), None if counts is None else counts[table.long.subjects[rows]]


def of_test(table: Table, name: Any, counts: Array | None, read: Read, no_repeats: str = "") -> tuple[Any, ...]:
    """A test's coding, each subject's first level (and number, if `read` gives numbers), and the repeats.

    The repeats are the `Readings` after each subject's first. If `no_repeats` is not empty, a repeat is refused, with
    that text as the remedy.
    """
    if not table.is_long(name):
        return *read(table, counts), NONE
    assert table.long is not None
    rows = table.long.rows_of(table.position(name))
    subjects = table.long.subjects[rows]
    coding, codes, *numbers = read(*as_read(table, name, counts))
    given = np.flatnonzero(codes != MISSING)
    if no_repeats:
        refuse_repeats(table.long, table.index, rows[given], no_repeats)
    firsts = given[np.unique(subjects[given], return_index=True)[1]]
    columns = [np.full(table.rows, MISSING, np.int8), *(np.full(table.rows, np.nan) for _ in numbers)]
    for column, values in zip(columns, (codes, *numbers), strict=True):
        column[subjects[firsts]] = values[firsts]
    further = np.setdiff1d(given[codes[given] >= 0], firsts)
    return coding, *columns, Readings(subjects[further], codes[further].astype(int))


def repeats_of(further: Sequence[Readings], sizes: Sequence[int], subjects: int) -> Any:
    """The counts of repeat results as a sparse table (subjects, levels of all the tests); None if there are none.

    `further` has each test's repeats, and `sizes` its number of levels.
    """
    if not any(len(readings.subjects) for readings in further):
        return None
    levels = [readings.levels + start for readings, start in zip(further, np.cumsum([0, *sizes]), strict=False)]
    return _counted(
        np.concatenate([readings.subjects for readings in further]), np.concatenate(levels), subjects, sum(sizes)
    )


def _counted(subjects: Array, levels: Array, *shape: int) -> Any:
    """A sparse table of this shape that counts how often each pair of a subject and a level occurs."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(subjects)), (subjects.astype(np.int32), levels.astype(np.int32))), shape=shape)


def _alike(table: Table, reading: Reading) -> bool:
    """Whether all the tests are in the result column, and have the same `levels=`, `positive=` and `missing=`."""
    said: list[Any] = [
        reading.levels_of,
        reading.positive_of,
        *([Table.blanks] if isinstance(table.missing, Mapping) else []),
    ]
    return all(map(table.is_long, reading.tests)) and all(
        len({repr(of(table, name)) for name in reading.tests}) == 1 for of in said
    )


def is_crowd(table: Table, reading: Reading, states: int, groups: int) -> bool:
    """Whether the study is a crowd: one in long form with so many tests that its results are kept sparse.

    If an option rules out sparse storage and the study is too large for dense storage, it raises a DataError.
    """
    tests = len(reading.tests)
    if table.long is None or tests <= MANY_TESTS:
        return False
    if table.rows * tests <= _DENSE_CELLS and tests * states * (states - 1) <= _DENSE_CHANCES:
        return False
    obstacles = [*reading.dense, *([f"over {_MOST_SPARSE_GROUPS} groups"] if groups > _MOST_SPARSE_GROUPS else [])]
    if not _alike(table, reading):
        obstacles.append("levels=, positive= or missing= for single tests")
    if not obstacles:
        return True
    if table.rows * tests > MAX_CELLS or tests * states * (states - 1) >= 5000:
        raise DataError(
            f"With {tests:,} tests and {table.rows:,} subjects, the results must be kept sparse, which rules out "
            f"{listing(obstacles)}. Do without, or name fewer tests."
        )
    return False


def of_crowd(table: Table, names: Sequence[Any], counts: Array | None, read: Read) -> tuple[Coding, Any]:
    """The coding that these tests share, and a sparse table that counts their results (subjects, tests * levels).

    `read` is called once, on the rows of the long table that belong to any of the tests.
    """
    assert table.long is not None
    long, places = table.long, np.full(len(table.long.layout.tests), MISSING)
    places[[table.position(name) for name in names]] = np.arange(len(names))
    tests, subjects = places[long.tests], long.subjects
    wanted = (tests != MISSING) & (subjects != MISSING)
    chosen = long.table if wanted.all() else long.table.taking(np.flatnonzero(wanted))
    tests, subjects = (tests, subjects) if wanted.all() else (tests[wanted], subjects[wanted])
    coding, codes = read(chosen, None if counts is None else counts[subjects])
    levels = tests * coding.size + codes
    if not (given := codes >= 0).all():
        subjects, levels = subjects[given], levels[given]
    return coding, _counted(subjects, levels, table.rows, len(names) * coding.size)


def of_all_results(table: Table, reading: Reading, name: Any, states: int) -> Read:
    """A `Read` that codes the whole result column with the `levels=`, `positive=` and `missing=` of test `name`."""
    assert table.long is not None
    result = table.long.layout.result
    said = {"levels": {result: reading.levels_of(table, name)}, "positive": {result: reading.positive_of(table, name)}}
    shared = Reading(tests=[result], **said)  # type: ignore[arg-type]
    blanks = {result: list(table.blanks(name))}

    def read(results: Table, counts: Array | None) -> tuple[Coding, Array]:
        return Coder(replace(results, missing=blanks), shared, counts, {}, stands_for=reading).code(result, states)

    return read


def for_every_test(error: DataError, table: Table, reading: Reading, name: Any, states: int) -> DataError:
    """The error to raise for a test that could not be coded: that of the whole result column, or else `error`.

    If the test has over half of that column's distinct values, and all the tests are read alike, the fault is likely to
    be shared, and one remedy for the result column serves them all.
    """
    assert table.long is not None
    index = distinct(table.long.table.column(table.long.layout.result))[0]
    if 2 * len(np.unique(index[table.long.rows_of(table.position(name))])) > len(np.unique(index)) and _alike(
        table, reading
    ):
        try:
            of_crowd(table, reading.tests, None, of_all_results(table, reading, name, states))
        except DataError as shared:
            return shared
    return error
