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


def spread(faults: Iterable[Fault], merges: Sequence[Merge], width: int) -> Iterator[Fault]:
    """A fault in the first cell of a range is one in each of its columns."""
    rights = {(merge.top, merge.left): min(merge.right, width) for merge in merges}
    for fault in faults:
        for column in range(fault.column, rights.get(fault[:2], fault.column) + 1):
            yield fault._replace(column=column)


def unmerged(records: Iterator[Record], merges: Sequence[Merge], wanted: Sequence[Any]) -> Iterator[Record]:
    """The header as one row, and then the rows below it with every range filled."""
    start = list(islice(records, _TITLE_ROWS))
    # Only downwards, or a title across the page would pass for a header.
    downwards = [merge._replace(right=merge.left) for merge in merges]
    candidates = [(line, row) for line, row, _ in _filled(start, downwards) if grid.filled(row)][: grid.LOOKAHEAD]
    if not candidates:
        yield from records
        return
    line, names = _header(candidates, merges, wanted)
    used = [column for column, name in enumerate(names) if grid.matches([name], wanted)] or range(len(names))
    # A range in some other column makes no subjects of the empty rows beside it.
    body = [
        (number, row, merged_cells)
        for number, row, merged_cells in islice(
            _filled(chain(start, records), [m for m in merges if m.top >= line]), line, None
        )
        if grid.filled(merged_cells) or any(row[column].strip() for column in used)
    ]
    for merge in (merge for merge in merges if merge.top < line <= merge.bottom + 1):
        # Values under the rest of a wide heading have that name too.
        for column in range(merge.left + 1, min(merge.right + 1, len(names))):
            if not names[column].strip() and any(merged_cells[column].strip() for _, _, merged_cells in body):
                names[column] = names[merge.left]
    yield line, names
    yield from ((number, row) for number, row, _ in body)


def _header(candidates: Sequence[Record], merges: Sequence[Merge], wanted: Sequence[Any]) -> Record:
    """The header's last line and its names. Cells merged downwards make it several rows tall."""
    first = candidates[grid.find_header([row for _, row in candidates], wanted)][0]
    header = next(row for line, row in candidates if line == first)
    # Only the wanted columns tell, since a note beside the table may be merged down any number of subjects.
    used = [column for column, name in enumerate(header) if grid.matches([name], wanted)]
    last = min((m.bottom + 1 for m in merges if m.top < first <= m.bottom and m.left in used), default=first)
    below = [row for line, row in candidates if first < line <= last]
    if any(row[column].strip() not in ("", header[column].strip()) for row in below for column in used):
        last = first
    tiers = [row for line, row in reversed(candidates) if first <= line <= last]
    tiers.sort(key=lambda row: -grid.matches(row, wanted))
    return last, [next(filter(str.strip, cells), "") for cells in zip(*tiers, strict=True)]


def _filled(records: Iterable[Record], merges: Sequence[Merge]) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each line's number, its cells once the ranges are filled, and its own."""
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
