"""Any input as a table: a file, a frame or a dict."""

import os
from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from functools import cache
from typing import Any

import pandas as pd

from emdx.core.arguments import refuse_unused
from emdx.core.phrases import listing
from emdx.data.io import arrow
from emdx.data.io.faults import refuse_faults
from emdx.data.long.wide_view import widened
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.source import File, Long


def as_table(data: Any, wanted: Sequence[Any] = (), sheet: str | int | None = None, missing: Any = None) -> Table:
    """A path, `File`, frame or dict as a `Table`, with `Long` data seen as one row for each subject.

    `wanted` are column names that help to find a file's sheet and header. `missing` has the values that count as empty.
    A table with no rows is refused.
    """
    if isinstance(data, Long):
        return widened(as_table(data.data, [data.subject, data.test, data.result], sheet, missing), data)
    data = File(data) if isinstance(data, str | os.PathLike) else data
    if not isinstance(data, File):
        refuse_unused("unless data is the path of a workbook", sheet=sheet is not None)
    elif sheet is not None:
        data = replace(data, sheet=sheet)
    table = _open(data, [name for name in wanted if name is not None])
    if table.rows == 0:
        for position, faults in table.faults.items():
            refuse_faults(table.names[position], faults, frozenset())
        raise DataError("The table has no rows. Give one for each subject or result, or for each cell with count=.")
    return table if missing is None else replace(table, missing=missing)


def _open(data: Any, wanted: Sequence[Any]) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, File):
        from emdx.data.io.files import read_file

        return replace(read_file(data, wanted), source=data)
    if isinstance(data, Mapping):
        return _of_columns(data)
    if isinstance(data, pd.DataFrame):
        return Table(list(data.columns), len(data), lambda position: data.iloc[:, position], index=data.index)
    if hasattr(data, "__arrow_c_stream__"):
        return Table(*arrow.columns_of(data))
    raise DataError(
        f"data must be a path, a pandas, polars or Arrow frame, or a dict of columns, not a {type(data).__name__}."
    )


def _of_columns(columns: Mapping[Any, Any]) -> Table:
    """A dict of columns as a table. The columns must be of one length."""
    lengths = {name: len(values) if isinstance(values, Sized) and not isinstance(values, str) else None
               for name, values in columns.items()}  # fmt: skip
    if None in lengths.values() or len(set(lengths.values())) > 1:
        sizes = listing(f"{name!r} has {'a single value' if n is None else n}" for name, n in lengths.items())
        raise DataError(f"The columns must be lists of one length, but {sizes}. Use None for an empty cell.")
    names = list(columns)

    @cache
    def fetch(position: int) -> pd.Series:
        name, values = names[position], columns[names[position]]
        if arrow.is_column(values):
            return arrow.from_column(values, name)
        try:
            # By position: a Series' own index means nothing here.
            return pd.Series(values, name=name).reset_index(drop=True)
        except (ValueError, TypeError):
            raise DataError(f"Column {name!r} is not a plain list of values. Give one value a cell.") from None

    return Table(names, max(filter(None, lengths.values()), default=0), fetch)
