"""A table with a row for each group, which gives how many were positive of how many tested."""

from dataclasses import replace
from typing import Any

import numpy as np

from emdx.core.arguments import as_list, refuse_unused
from emdx.core.arrays import Array
from emdx.data.numbers import whole_numbers
from emdx.data.reading import Reading
from emdx.data.spelling import key_of
from emdx.data.table import Table
from emdx.errors import DataError

_AS_COUNTS = "If these are percentages, work out the numbers of subjects."


def by_result(table: Table, reading: Reading, tested: Any) -> tuple[Table, Reading]:
    """The table with each row as two, its positives and then its negatives; and how to read that.

    The test's column then holds the result, and the column `tested` the number of subjects. A row with a count stands
    for that many like it.
    """
    (test,) = reading.tests
    refuse_unused(
        "with tested=",
        levels=reading.levels_of(table, test) is not None,
        positive=reading.positive_of(table, test) is not None,
    )
    if table.long is not None:
        raise DataError("tested= is for a table with a row for each group, and not for one in long form.")
    if table.position(tested) in map(table.position, [*reading.coded, *as_list(reading.count)]):
        raise DataError(
            f"Column {tested!r} is named twice. Name the numbers positive as the test, and the totals in tested= alone."
        )
    positives, totals = (whole_numbers(table, name, "Column", _AS_COUNTS) for name in (test, tested))
    for name, counts in ((test, positives), (tested, totals)):
        if (coded := np.isin(counts, [key for key in table.blanks(name) if not isinstance(key, str)])).any():
            raise DataError(
                f"Column {name!r}, {table.locate(int(coded.argmax()))}: missing= makes this count blank, and every row "
                "needs both counts. Delete the row, or give missing= for other columns only."
            )
    if table.blanks(test) & {0, 1}:
        raise DataError(f"With tested=, missing= cannot make 0 or 1 blank in {test!r}. Give it for other columns only.")
    if len(excess := np.flatnonzero(positives > totals)):
        row = int(excess[0])
        raise DataError(
            f"In {table.locate(row)}, {test!r} has {positives[row]:,.0f} positive, but {tested!r} has only "
            f"{totals[row]:,.0f} tested. Check that the two columns are not swapped."
        )
    refuse_a_grand_total(table, [test, tested], np.array([positives, totals]))
    subjects = np.column_stack([positives, totals - positives])
    note = f"Each row gave how many were positive, in {test}, of those in {tested}."
    if (copies := reading.counts(table)) is not None:
        reading.check_columns(table)
        subjects = subjects * copies[:, None]
        note += f" It stood for as many such rows as {reading.count} says."
    doubled = table.taking(np.arange(table.rows).repeat(2)).replacing(
        {
            table.position(test): np.tile([1, 0], table.rows),
            table.position(tested): subjects.ravel(),
        }
    )
    return replace(doubled, notes=(*table.notes, note)), replace(reading, count=tested)


def refuse_a_grand_total(table: Table, names: list[Any], counts: Array) -> None:
    """Refuse a first or last row that is the sum of the others, in the `counts` (names, rows).

    Two equal rows are each other's sum, and so may three be by chance. With so few, the row must say it is a total.
    """
    others = [place for place in range(len(table.names)) if place not in map(table.position, names)]
    for row in (table.rows - 1, 0):
        if table.rows < 2 or (2 * counts[:, row] != counts.sum(axis=1)).any():
            continue
        labels = (str(key_of(table.fetch(place).iloc[row])) for place in others)
        if table.rows > 3 or any(label.startswith(("total", "sum", "all", "overall")) for label in labels):
            raise DataError(
                f"The counts in {table.locate(row)} are the sums of the others, so they look like a grand total. "
                "Delete that row; or if it ends a file, add 1 to --footer, which is footer= in emdx.File. If it is a "
                "row like the others, move it among them."
            )
