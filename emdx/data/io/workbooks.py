"""Excel workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from emdx.data.io import grid
from emdx.data.table import Table, check_columns
from emdx.errors import DataError
from emdx.phrases import quoted, suggestion
from emdx.source import File

MAX_UNPACKED = 2**30
MAX_CELLS = 10**8
_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def read(content: bytes, file: File, wanted: Sequence[Any]) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_size(content, file)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheet = book.get_sheet_by_name(_sheet_name(book, file, wanted))
    except (CalamineError, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        raise DataError(
            f"Cannot read {file.name} as a workbook ({error}). Save it again as .xlsx, with no password."
        ) from None
    return grid.table_of(_records(sheet), file, wanted)


def _check_size(content: bytes, file: File) -> None:
    """A small file can unpack to a huge one, and one far-off cell makes the reader lay out all before it."""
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
            columns = max(sum((letter - 64) * 26**power for power, letter in enumerate(own[::-1])) for own in letters)
            check_columns(columns, file.name)
            if rows * columns > MAX_CELLS:
                raise DataError(
                    f"A sheet of {file.name} spans {rows:,} rows and {columns:,} columns; the limit is "
                    f"{MAX_CELLS:,} cells. Delete any stray cell far from the table."
                )


def _sheet_name(book: Any, file: File, wanted: Sequence[Any]) -> str:
    names = book.sheet_names
    if file.sheet is not None:
        if str(file.sheet) in names and not (isinstance(file.sheet, int) and 0 <= file.sheet < len(names)):
            return str(file.sheet)
        if str(file.sheet).isdecimal() and int(file.sheet) < len(names):
            return names[int(file.sheet)]
        raise DataError(
            f"{file.name} has no sheet {file.sheet!r}.{suggestion(file.sheet, names)} Its sheets are {quoted(names)}."
        )
    if len(names) == 1:
        return names[0]
    found = {}
    for name in names:
        if rows := list(
            islice((row for _, row in _records(book.get_sheet_by_name(name)) if grid.filled(row)), grid.LOOKAHEAD)
        ):
            found[name] = max(grid.matches(row, wanted) for row in rows)
    best = [name for name in found if found[name] == max(found.values())]
    if len(best) > 1:
        raise DataError(
            f"{file.name} has several sheets that could be meant: {quoted(best)}. Choose one with sheet= (--sheet)."
        )
    return (best or names)[0]


def _records(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    if sheet.start is not None:
        yield from enumerate(([_text(cell) for cell in row] for row in sheet.iter_rows()), 1)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # A fourth decimal shows that 1.234 is no thousand.
        return str(int(cell)) if cell.is_integer() else repr(cell) + "0" * bool(re.search(r"\.\d{3}$", repr(cell)))
    return str(int(cell) if isinstance(cell, bool) else cell)
