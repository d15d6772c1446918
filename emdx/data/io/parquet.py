"""Parquet files, and folders of them. A column is read only when it is asked for."""

import io
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from emdx.core.phrases import counted
from emdx.data.io import arrow, folders
from emdx.data.io.failures import reading
from emdx.data.table import Table, check_columns
from emdx.errors import DataError
from emdx.source import File

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
"""An integer with no leading zero, and short enough for int64."""


@dataclass(frozen=True)
class _Part:
    """One file. `keys` are the columns that its folders give it."""

    source: Path | bytes
    name: str
    keys: dict[str, str | None]
    schema: Any
    rows: int

    @classmethod
    def of(cls, source: Path | bytes, name: str, keys: dict[str, str | None]) -> "_Part":
        with _opened(source) as stored:
            return cls(source, name, keys, stored.schema_arrow, stored.metadata.num_rows)

    def column(self, name: str) -> Any:
        with _opened(self.source) as stored:
            return stored.read(columns=[name]).column(name)


def _opened(source: Path | bytes) -> Any:
    return parquet.ParquetFile(source if isinstance(source, Path) else pa.BufferReader(source))


def read(source: Path | bytes, file: File) -> Table:
    """A Parquet file, its bytes, or a folder of such files as one table. Hive partition keys become columns."""
    with reading(file, "Parquet", pa.ArrowException):
        if isinstance(source, Path) and source.is_dir():
            parts = [_in_folder(path, source, file) for path in folders.data_files(source, file)]
        else:
            try:
                parts = [_Part.of(source, file.name, {})]
            except pa.ArrowNotImplementedError as error:
                return _by_polars(source, file, error)
    names = list(dict.fromkeys(name for part in parts for name in (*part.schema.names, *part.keys)))
    check_columns(len(names), file.name)
    filled = [part for part in parts if part.rows]

    def fetch(position: int) -> pd.Series:
        with reading(file, "Parquet", pa.ArrowException):
            return _column(filled, names[position], file)

    rows = sum(part.rows for part in parts)
    notes = (f"Read {counted(len(parts), 'Parquet file')}.",) if len(parts) > 1 else ()
    return Table(names, rows, fetch, range(1, rows + 1), decimal=file.decimal, notes=notes)


def _in_folder(path: Path, folder: Path, file: File) -> _Part:
    """One file of a folder as a part, with its partition keys. A file that is not Parquet is refused."""
    name = repr(path.relative_to(folder).as_posix())
    try:
        if not path.is_file():
            raise OSError("it is not an ordinary file")
        return _Part.of(path, name, folders.partition_keys(path, folder))
    except (pa.ArrowException, OSError) as error:
        raise DataError(
            f"{file.name} holds {name}, which cannot be read as Parquet ({error}). Export it again, or if it holds "
            "no subjects move it out of the folder."
        ) from None


def _by_polars(source: Path | bytes, file: File, error: Exception) -> Table:
    """The file as a table, read whole by polars after Arrow failed with this `error`.

    Arrow opens no file that has a 128-bit column, even for the sake of its other columns.
    """
    try:
        import polars as pl
    except ImportError:
        raise DataError(f"{file.name} has a type that Arrow cannot read ({error}). Run: pip install polars") from None
    with reading(file, "Parquet", pl.exceptions.PolarsError):
        frame = pl.read_parquet(source if isinstance(source, Path) else io.BytesIO(source), glob=False)
    return Table(*arrow.columns_of(frame), range(1, len(frame) + 1), decimal=file.decimal)


def _column(parts: Sequence[_Part], name: str, file: File) -> pd.Series:
    """One column of all the parts, end to end, from the files themselves or else from their partition keys."""
    stored = [part for part in parts if name in part.schema.names]
    if lacking := [part.name for part in parts if name not in part.schema.names and name not in part.keys]:
        raise DataError(f"In {file.name}, {lacking[0]} has no column {name!r}. Give every file the columns you use.")
    if any(part.schema.names.count(name) > 1 for part in stored):
        raise DataError(f"{file.name} has two columns named {name!r}. Rename the one that you do not mean.")
    if len(stored) < len(parts) and all(name in part.keys for part in parts):
        return _from_keys(parts, name)
    if len(stored) < len(parts):
        raise DataError(f"In {file.name}, {name!r} is a column of some files and a folder of others. Store it one way.")
    field = stored[0].schema.field(name)
    pieces = [part.column(name) for part in parts]
    series = arrow.to_series(_joined(pieces, name, file), field)
    if series.attrs.get(arrow.UNDECLARED) and _was_categorical(stored[0].schema, name):
        series = series.astype("category")
        series.attrs.clear()
    return series


def _joined(pieces: list[Any], name: str, file: File) -> Any:
    """The files' pieces of a column as one chunked array, promoted to a common type.

    A piece that is all null has no say in the type, unless every piece is.
    """
    typed = [piece for piece in pieces if piece.null_count < len(piece)] or pieces[:1]
    kinds = {piece.type for piece in typed}
    if len(kinds) > 1 and all(pa.types.is_dictionary(kind) for kind in kinds):
        kinds = {pa.dictionary(pa.int32(), kind.value_type) for kind in kinds}
    if len(kinds) > 1:
        kinds = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds}
    try:
        kind = pa.unify_schemas(
            [pa.schema({name: piece_type}) for piece_type in kinds], promote_options="permissive"
        ).types[0]
    except pa.ArrowException:
        raise DataError(
            f"The files of {file.name} store {name!r} as {' and as '.join(sorted(map(str, kinds)))}. Use one type."
        ) from None
    alike = (
        piece.cast(kind).chunks if piece.null_count < len(piece) else [pa.nulls(len(piece), kind)] for piece in pieces
    )
    return pa.chunked_array([chunk for chunks in alike for chunk in chunks], kind)


def _from_keys(parts: Sequence[_Part], name: str) -> pd.Series:
    """A column in which each row has its file's partition key: as integers if every key is one, or else as text."""
    keys: list[Any] = [part.keys[name] for part in parts]
    if all(key is None or _WHOLE.fullmatch(key) for key in keys):
        keys = [key and int(key) for key in keys]
    column = pa.array(keys).take(np.repeat(np.arange(len(parts)), [part.rows for part in parts]))
    return arrow.from_column(column, name)


def _was_categorical(schema: Any, name: str) -> bool:
    """Whether the metadata that pandas wrote says that this column was categorical.

    Parquet itself keeps the dictionary of text alone, and not that of numbers.
    """
    columns = json.loads((schema.metadata or {}).get(b"pandas", b"{}")).get("columns", [])
    return any(column.get("name") == name and column.get("pandas_type") == "categorical" for column in columns)
