"""Excel workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any
from xml.parsers.expat import ExpatError

from emdx.core.phrases import counted, quoted, suggestion
from emdx.data.io import grid, merges, sheet_faults
from emdx.data.io.merges import Merge
from emdx.data.table import MAX_COLUMNS, Table, check_columns
from emdx.errors import DataError, FitWarning
from emdx.source import File

MAX_UNPACKED = 2**30
MAX_CELLS = 10**8
_BROKEN = (
    zipfile.BadZipFile,
    zlib.error,
    RuntimeError,
    ValueError,
    LookupError,
    StopIteration,
    SyntaxError,
    ExpatError,
)
_UNSEEN = FitWarning(
    "unchecked_cells",
    "In an .xlsb workbook, an error cell, and all but the first of some merged cells, cannot be told from an empty "
    "one. Save it as .xlsx to have them checked.",
)
_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
"""Matches the opening tag of a cell that is not self-closing, and captures its column letters and row number."""


def read(content: bytes, file: File, wanted: Sequence[Any]) -> Table:
    """One sheet of a workbook as a table, with its merged ranges filled and its faulty cells recorded."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_size(content, file)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _sheet_name(book, file, wanted)
        sheet = book.get_sheet_by_name(name)
        faults = sheet_faults.find(content, name)
    except DataError:
        raise
    except (CalamineError, *_BROKEN) as error:
        raise DataError(
            f"Cannot read {file.name} as a workbook ({error}). Save it again as .xlsx, with no password."
        ) from None
    ranges = [Merge(*first, *last) for first, last in sheet.merged_cell_ranges or ()]
    records = merges.unmerged(_records(sheet, ranges), ranges, wanted) if ranges else _records(sheet)
    table = grid.table_of(records, file, wanted, merges.faults_across_merges(faults or (), ranges, MAX_COLUMNS))
    note = f"Read from sheet {name!r}" + (f", with {counted(len(ranges), 'merged range')} filled" if ranges else "")
    return replace(table, notes=(f"{note}.",), cautions=(_UNSEEN,) if faults is None else ())


def _check_size(content: bytes, file: File) -> None:
    """Refuse an archive that is not a workbook, unpacks to too much, or has a sheet that spans too many cells.

    A small file can unpack to a huge one, and one far-off cell makes the reader lay out all before it.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise DataError(
                f"{file.name} unpacks to over {MAX_UNPACKED // 2**20:,} MiB, which is the limit. Save it as Parquet."
            )
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise DataError(
                f"{file.name} is an archive, but not an Excel workbook. Unpack it, or save it as .xlsx or CSV."
            )
        for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
            rows, letters = 0, {b"A"}
            for cell in _CELL.finditer(archive.read(name)):
                rows = max(rows, int(cell[2]))
                letters.add(cell[1])
            columns = max(sheet_faults.column_number(letter.decode()) for letter in letters)
            check_columns(columns, file.name)
            if rows * columns > MAX_CELLS:
                raise DataError(
                    f"A sheet of {file.name} spans {rows:,} rows and {columns:,} columns; the limit is "
                    f"{MAX_CELLS:,} cells. Delete any stray cell far from the table."
                )


def _sheet_name(book: Any, file: File, wanted: Sequence[Any]) -> str:
    """The sheet to read: `file.sheet`, or else the visible sheet with the most `wanted` names in one row.

    An integer is first tried as a position from 0, and a string as a name. A tie between sheets is refused.
    """
    from python_calamine import SheetVisibleEnum

    names = book.sheet_names
    if file.sheet is not None:
        if str(file.sheet) in names and not (isinstance(file.sheet, int) and 0 <= file.sheet < len(names)):
            return str(file.sheet)
        if str(file.sheet).isdecimal() and int(file.sheet) < len(names):
            return names[int(file.sheet)]
        raise DataError(
            f"{file.name} has no sheet {file.sheet!r}.{suggestion(file.sheet, names)} Its sheets are {quoted(names)}."
        )
    visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
    if len(visible) == len(names) == 1:
        return names[0]
    matches = {}
    for name in visible:
        filled = (row for _, row in _records(book.get_sheet_by_name(name)) if grid.filled(row))
        if rows := list(islice(filled, grid.LOOKAHEAD)):
            matches[name] = max(grid.matches(row, wanted) for row in rows)
    best = [name for name in matches if matches[name] == max(matches.values())]
    if len(best) > 1:
        raise DataError(
            f"{file.name} has several sheets that could be meant: {quoted(best)}. Choose one with sheet= (--sheet)."
        )
    hidden = [name for name in names if name not in visible]
    if hidden and not any(matches.values()):
        raise DataError(
            f"No visible sheet of {file.name} has the columns {quoted(wanted)}. Correct their names, or to read the "
            f"hidden sheet {quoted(hidden, 'or')}, name it in sheet= (--sheet)."
        )
    return (best or visible)[0]


def _records(sheet: Any, ranges: Sequence[Merge] = ()) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number from 1, and its cells as text from column A."""
    if sheet.start is not None:
        margin, line = [""] * sheet.start[1], 0
        for line, row in enumerate(sheet.iter_rows(), 1):
            yield line, margin + [_cell_text(cell) for cell in row]
        # Add blank rows for ranges that end below the data, but not far below, as a whole column's does.
        last = max((merge.bottom + 1 for merge in ranges if merge.bottom < 2 * line + 1000), default=0)
        yield from ((further, [""] * (sheet.end[1] + 1)) for further in range(line + 1, last + 1))


def _cell_text(cell: Any) -> str:
    """A cell's value as text, with whole numbers and booleans written as integers."""
    if isinstance(cell, float):
        # Write 1.234 as 1.2340, so that its point cannot be taken for a thousands separator.
        return str(int(cell)) if cell.is_integer() else repr(cell) + ("0" if re.search(r"\.\d{3}$", repr(cell)) else "")
    return str(int(cell) if isinstance(cell, bool) else cell)
