"""Open a file as a table. Its kind is told by its content, since names lie and standard input has none."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emdx.core.arguments import refuse_unused
from emdx.data.io import delimited, labelled, workbooks
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.source import File

MAX_BYTES = 2**30
_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"$FL2": "spss",
    b"$FL3": "spss",
}


def read_file(file: File, wanted: Sequence[Any]) -> Table:
    """A file, a folder of Parquet files or standard input ("-") as a table.

    `wanted` are columns that the table should have. They help to find its sheet, header and delimiter.
    """
    try:
        if file.content is not None:
            content = _within_limit(io.BytesIO(file.content), file)
        elif file.path == "-":
            content = _within_limit(sys.stdin.buffer, file)
        elif (path := Path(file.path).expanduser()).is_dir() or (path.is_file() and _starts_as_parquet(path)):
            _refuse_options(file, "parquet")
            return _read_parquet(path, file)
        elif path.stat().st_size > MAX_BYTES:
            raise _too_large(file)
        else:
            with path.open("rb") as stream:
                content = _within_limit(stream, file)
    except OSError as error:
        raise DataError(f"Cannot read {file.name}: {error.strerror or error}. Check the path.") from None
    kind = _kind(content)
    _refuse_options(file, kind)
    if kind in ("text", "workbook"):
        return (delimited if kind == "text" else workbooks).read(content, file, wanted)
    return {"parquet": _read_parquet, "stata": labelled.read_stata, "spss": labelled.read_spss}[kind](content, file)


def _read_parquet(source: Path | bytes, file: File) -> Table:
    # Importing it takes longer than reading most CSV files.
    from emdx.data.io import parquet

    return parquet.read(source, file)


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as stream:
        return _kind(stream.read(16)) == "parquet"


def _kind(content: bytes) -> str:
    """The file's format by its magic bytes, or "text" if it has none."""
    # Before version 13, a Stata file began with its format's number, its byte order and a 1.
    old_stata = len(content) > 3 and 102 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1
    if old_stata or content.startswith(b"<stata_dta>"):
        return "stata"
    kind = _SIGNATURES.get(content[:4], "text")
    # A CSV's header may start with PAR1 too. Parquet follows it with the byte 0x15, or also ends with it.
    return "text" if kind == "parquet" and content[4:5] != b"\x15" and not content.endswith(b"PAR1") else kind


def _within_limit(stream: Any, file: File) -> bytes:
    """All the stream's bytes. More than MAX_BYTES are refused."""
    pieces, size = [], 0
    while piece := stream.read(2**24):
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_BYTES:
            raise _too_large(file)
    return b"".join(pieces)


def _too_large(file: File) -> DataError:
    return DataError(
        f"{file.name} is over {MAX_BYTES // 2**20:,} MiB, which is the limit. Save it as Parquet, which has none."
    )


def _refuse_options(file: File, kind: str) -> None:
    """Refuse a sheet, encoding or footer that was given for a kind of file that has no use for it."""
    refuse_unused(
        f"on {file.name}, which is a {kind} file",
        sheet=kind != "workbook" and file.sheet is not None,
        encoding=file.encoding if kind not in ("text", "spss") else None,
        footer=kind not in ("text", "workbook") and file.footer > 0,
    )
