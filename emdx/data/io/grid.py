"""Find the table in a grid of text: below any title, and without its empty rows and columns."""

import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from emdx.data.io.faults import Fault
from emdx.data.spelling import fold, tidy
from emdx.data.table import Table, check_columns
from emdx.errors import DataError
from emdx.source import File

LOOKAHEAD = 60
"""About how many of the first rows are searched for the header."""
Record = tuple[int, Sequence[str]]
_TOTAL = re.compile(r"(grand |gran )?(total(s|es)?|suma?)( general)?:?")


def filled(row: Sequence[str]) -> bool:
    return bool("".join(row).strip())


def matches(row: Sequence[str], wanted: Sequence[Any]) -> int:
    """How many of the wanted names are among the row's cells, compared after `fold`."""
    return len({fold(str(name)) for name in wanted}.intersection(map(fold, row)))


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[Any]) -> int:
    """The index of the header among these rows.

    Of the rows with the most wanted names, it is the first with at least 70% as many filled cells as the fullest, and
    at least two if the fullest has two.
    """
    matched_by_row = [matches(row, wanted) for row in rows]
    cells = [
        sum(bool(cell.strip()) for cell in row) if matched == max(matched_by_row) else -1
        for row, matched in zip(rows, matched_by_row, strict=True)
    ]
    return next(index for index, count in enumerate(cells) if count >= max(0.7 * max(cells), min(2, max(cells))))


def _header_unless_data(rows: Sequence[Sequence[str]], wanted: Sequence[Any]) -> int:
    """The index of the header: the row that the wanted names point to, unless that seems to be a row of data.

    In long form a test's name is in rows of data, each of which has that one name alone. The header is then the row
    that is found with no wanted names.
    """
    header, plain = find_header(rows, wanted), find_header(rows, [])
    if header <= plain or matches(rows[header], wanted) > 1 or not all(cell.strip() for cell in rows[plain]):
        return header
    recurs = any(matches(row, wanted) and row != rows[header] for row in rows[header + 1 :])
    return plain if len(rows[plain]) == len(rows[header]) and (len(set(wanted)) > 1 or recurs) else header


def table_of(records: Iterable[Record], file: File, wanted: Sequence[Any], faults: Iterable[Fault] = ()) -> Table:
    """The table of text below the header, without empty rows, unnamed columns or the footer.

    Each record is a row's number, from 1, and its cells. Only the `faults` within the table are kept.
    """
    records = (record for record in records if filled(record[1]))
    start = list(islice(records, 1))
    check_columns(len(start[0][1]) if start else 0, file.name)
    start += islice(records, LOOKAHEAD)
    if not start:
        raise DataError(f"{file.name} is empty. It needs a header and at least one row.")
    place = _header_unless_data([row for _, row in start], wanted)
    names = [tidy(name) for name in start[place][1]]
    check_columns(len(names), file.name)
    named = max(position for position, name in enumerate(names) if name) + 1
    footer: deque[Record] = deque()
    # A note to the right of the table, in a row of its own, is no subject.
    within = (
        record for record in chain(start[place + 1 :], records) if named == len(names) or filled(record[1][:named])
    )
    body, lines, batches = _without_footer(within, footer, file), [], []
    while batch := list(islice(body, max(1, 2**20 // len(names)))):
        lines.append(np.array([line for line, _ in batch]))
        rows = (row if len(row) == len(names) else _mended(line, row, len(names), named, file) for line, row in batch)
        batches.append([pa.array(column, pa.string()) for column in zip(*rows, strict=True)])
    kept = [position for position, name in enumerate(names) if name]

    def fetch(position: int) -> pd.Series:
        return pd.Series(
            pd.arrays.ArrowExtensionArray(pa.chunked_array([batch[kept[position]] for batch in batches], pa.string()))
        )

    numbers = np.concatenate(lines) if lines else np.zeros(0, dtype=int)
    places = {column: position for position, column in enumerate(kept)}
    by_position = defaultdict(list)
    for fault in faults:
        if fault.column in places and start[place][0] <= fault.row < (footer[0][0] - 1 if footer else np.inf):
            by_position[places[fault.column]].append(fault)
    names = [names[position] for position in kept]
    return Table(names, len(numbers), fetch, numbers, untyped=True, decimal=file.decimal, faults=dict(by_position))


def _without_footer(records: Iterable[Record], waiting: deque[Record], file: File) -> Iterator[Record]:
    """All but the last `file.footer` records, which are left in `waiting`. A last row of totals is refused."""
    before: deque[Sequence[str]] = deque(maxlen=500)
    for record in records:
        waiting.append(record)
        if len(waiting) > file.footer + 1:
            before.append(waiting[0][1])
            yield waiting.popleft()
    if len(waiting) > file.footer:
        line, row = waiting.popleft()
        for position, cell in enumerate(row):
            # A word that other rows have too is a category, as in a total hip replacement.
            if is_total(cell) and not any(is_total(other[position]) for other in before if position < len(other)):
                raise DataError(
                    f"Row {line} of {file.name} says {cell.strip()!r}, so it looks like totals of the other rows. "
                    f"Delete it, or {_as_footer(file.footer + 1)}."
                )
        yield line, row


def _as_footer(rows: int) -> str:
    """The advice, for a message, to leave out this many rows as a footer."""
    return f"leave it out with --footer {rows}, or emdx.File(path, footer={rows})"


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(fold(cell)))


def _mended(line: int, row: Sequence[str], width: int, named: int, file: File) -> Sequence[str]:
    """The row padded or cut to the header's `width`.

    A row may differ from the header only by empty cells beyond the first `named`, where the header's names end.
    """
    if len(row) < named or filled(row[named:]):
        raise DataError(
            f"Row {line} of {file.name} has {len(row)} cells, and the header {named}, so emdx cannot tell which column "
            f"each is in. Add the missing delimiters, or put quotes round a value that holds one. If it is a note "
            "under the table, give the number of such rows in --footer, which is footer= in emdx.File."
        )
    return [*row[:named], *[""] * (width - named)]
