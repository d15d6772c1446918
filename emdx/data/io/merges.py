"""Merged cells. A workbook keeps the value in the first, and its owner means it for them all."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from emdx.data.io import grid
from emdx.data.io.faults import Fault

Record = tuple[int, list[str]]
_TITLE_ROWS = 1_000


class Merge(NamedTuple):
    """Rows and columns count from 0, and both ends belong to the range."""

    top: int
    left: int
    bottom: int
    right: int


def faults_across_merges(faults: Iterable[Fault], merges: Sequence[Merge], width: int) -> Iterator[Fault]:
    """Each fault, such as an error cell, repeated in every column of any merged range that it starts."""
    rights = {(merge.top, merge.left): min(merge.right, width) for merge in merges}
    for fault in faults:
        for column in range(fault.column, rights.get(fault[:2], fault.column) + 1):
            yield fault._replace(column=column)


def unmerged(records: Iterator[Record], merges: Sequence[Merge], wanted: Sequence[Any]) -> Iterator[Record]:
    """The header, collapsed to one row, and then the rows below it, each with its line number from 1.

    A merged range that starts below the header has its value copied to all its cells. The header is found by the
    `wanted` column names.
    """
    start = list(islice(records, _TITLE_ROWS))
    # Only downwards, or a title across the page would pass for a header.
    downwards = [merge._replace(right=merge.left) for merge in merges]
    candidates = [(line, row) for line, row, _ in _with_merges_copied(start, downwards) if grid.filled(row)][
        : grid.LOOKAHEAD
    ]
    if not candidates:
        yield from records
        return
    line, names = _header(candidates, merges, wanted)
    used = [column for column, name in enumerate(names) if grid.matches([name], wanted)] or range(len(names))
    # A range in some other column makes no subjects of the empty rows beside it.
    body = [
        (number, row, stored_cells)
        for number, row, stored_cells in islice(
            _with_merges_copied(chain(start, records), [m for m in merges if m.top >= line]), line, None
        )
        if grid.filled(stored_cells) or any(row[column].strip() for column in used)
    ]
    for merge in (merge for merge in merges if merge.top < line <= merge.bottom + 1):
        # Values under the rest of a wide heading have that name too.
        for column in range(merge.left + 1, min(merge.right + 1, len(names))):
            if not names[column].strip() and any(stored_cells[column].strip() for _, _, stored_cells in body):
                names[column] = names[merge.left]
    yield line, names
    yield from ((number, row) for number, row, _ in body)


def _header(candidates: Sequence[Record], merges: Sequence[Merge], wanted: Sequence[Any]) -> Record:
    """The line number of the header's last row, and one name for each column.

    A wanted column that is merged downwards makes the header several rows tall. Each name is then the column's first
    cell that is not blank, taking first the rows with the most wanted names, and of those the lowest.
    """
    first = candidates[grid.find_header([row for _, row in candidates], wanted)][0]
    header = next(row for line, row in candidates if line == first)
    # Only the wanted columns tell, since a note beside the table may be merged down any number of subjects.
    used = [column for column, name in enumerate(header) if grid.matches([name], wanted)]
    last = min((m.bottom + 1 for m in merges if m.top < first <= m.bottom and m.left in used), default=first)
    below = [row for line, row in candidates if first < line <= last]
    if any(row[column].strip() not in ("", header[column].strip()) for row in below for column in used):
        last = first
    header_rows = [row for line, row in reversed(candidates) if first <= line <= last]
    header_rows.sort(key=lambda row: -grid.matches(row, wanted))
    return last, [next(filter(str.strip, cells), "") for cells in zip(*header_rows, strict=True)]


def _with_merges_copied(
    records: Iterable[Record], merges: Sequence[Merge]
) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each row's line number, its cells with each merged range's value copied throughout, and its cells as stored."""
    beginning, active = defaultdict(list), list[tuple[Merge, str]]()
    for merge in merges:
        beginning[merge.top].append(merge)
    for line, record in records:
        active = [(merge, value) for merge, value in active if merge.bottom >= line - 1]
        active += [(merge, record[merge.left]) for merge in beginning.get(line - 1, ()) if merge.left < len(record)]
        row = list(record)
        for merge, value in active:
            columns = range(merge.left, min(merge.right + 1, len(row)))
            row[columns.start : columns.stop] = [value] * len(columns)
        yield line, row, record
