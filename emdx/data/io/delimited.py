"""CSV and its relatives, in whatever encoding and with whatever delimiter they were saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

from emdx.core.arguments import refuse_unused
from emdx.data.io import grid, json_lines
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.source import File

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""Byte order marks. UTF-32 comes first, since its little-endian mark starts with that of UTF-16."""
_DELIMITERS = ",;\t|"
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")


def read(content: bytes, file: File, wanted: Sequence[Any]) -> Table:
    """Delimited text, or JSON Lines, as a table. The `wanted` column names help to find a delimiter and header."""
    text, guessed = _decode(content, file)
    # A byte order mark, and the end-of-file character of DOS.
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    if "\x00" in text and len(_CONTROLS.findall(text[:4096].rstrip("\x00"))) > 2:
        raise DataError(
            f"{file.name} is not a CSV, TSV, Excel, Parquet, JSON, Stata or SPSS file. Unpack it, or save it as one."
        )
    text = text.replace("\x00", "")
    note = f"The file's encoding was guessed to be {guessed}; if letters look wrong, name it with --encoding."
    notes = (note,) if guessed else ()
    if json_lines.is_json(text):
        refuse_unused(f"on {file.name}, which is a JSON file", footer=file.footer > 0)
        return replace(json_lines.read(text, file), notes=notes)
    start = text[: 2**20]
    with _long_cells():
        delimiter = max(_DELIMITERS, key=lambda candidate: _suitability(start, candidate, wanted))
        table = grid.table_of(_records(text, delimiter, file), file, wanted)
    return replace(table, semicolons=delimiter == ";", notes=notes)


@contextmanager
def _long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell's length, and then restore it, since it belongs to the whole process."""
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _decode(content: bytes, file: File) -> tuple[str, str | None]:
    """The text, and its encoding if that was a guess."""
    stated = file.encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    guessed, start = None, content[:4096].rstrip(b"\x00")
    if stated is None and start.count(0) > len(start) / 4:
        guessed = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    encoding = stated or guessed
    try:
        return content.decode(encoding or "utf-8"), guessed
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(
                f"Cannot read {file.name} as {encoding}: {error}. Name its encoding with --encoding (emdx.File)."
            ) from None
    guessed = _guess(content)
    return content.decode(guessed, errors="backslashreplace"), guessed


def _guess(content: bytes) -> str:
    """The likeliest encoding of content that is not valid UTF-8. That is still UTF-8 if few bytes are astray."""
    from charset_normalizer import from_bytes

    # A stray byte in one note must not garble the accents of every other column.
    text = content.decode("utf-8", errors="replace")
    strays = text.count("\ufffd")
    if content.startswith(codecs.BOM_UTF8) or len(text) - len(text.encode("ascii", errors="ignore")) > 4 * strays:
        return "utf-8"
    # A few accents cannot tell the Latin code pages apart, so the commonest goes first if it makes sense.
    encoding = from_bytes(content, cp_isolation=["cp1252"]).best() or from_bytes(content).best()
    return "cp1252" if encoding is None else encoding.encoding


def _suitability(text: str, delimiter: str, wanted: Sequence[Any]) -> tuple[int, int, int]:
    """A key by which to rank delimiters, of which the greatest is best.

    It holds the number of wanted names in the header, the number of early rows with as many cells as the header (if
    that is over 1), and the header's number of cells.
    """
    try:
        rows = [
            row for row in islice(_reader(io.StringIO(text, newline=""), delimiter), grid.LOOKAHEAD) if grid.filled(row)
        ]
    except csv.Error:
        return -1, 0, 0
    header = rows[grid.find_header(rows, wanted)] if rows else []
    return grid.matches(header, wanted), sum(len(row) == len(header) > 1 for row in rows), len(header)


def _reader(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(text: str, delimiter: str, file: File) -> Iterator[tuple[int, list[str]]]:
    """Each row's number, from 1, and its cells. A quote that is left open is refused."""
    ended, line, quoted = False, 0, '"' in text

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(text, newline="")
        ended = True

    try:
        for line, row in enumerate(_reader(lines(), delimiter), 1):
            # Only an open quote makes the reader run out of lines before it has a row.
            if ended or (quoted and _swallows_rows(row, delimiter)):
                raise _open_quote(line, file)
            yield line, row
    except csv.Error:
        raise _open_quote(line + 1, file) from None


def _swallows_rows(row: Sequence[str], delimiter: str) -> bool:
    """Whether a cell's later lines are each a whole row, as happens between two stray quotes."""
    later = ([line for line in cell.splitlines()[1:] if line] for cell in row if len(cell) > len(row))
    return any(
        len(lines) > 1 and all(line.count(delimiter) == len(row) - 1 > 0 for line in lines[:-1]) for lines in later
    )


def _open_quote(line: int, file: File) -> DataError:
    return DataError(
        f'Row {line} of {file.name} opens a quote (") that takes in the rows after it. Close or remove it.'
    )
