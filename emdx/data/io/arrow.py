"""Columns of Arrow and polars, with the categories that they declare."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import pandas as pd

from emdx.data.spelling import key_of, sort_key
from emdx.errors import DataError

UNDECLARED = "undeclared"
"""Set in the `attrs` of a column that is stored as categories only to save memory."""


def columns_of(frame: Any) -> tuple[list[Any], int, Callable[[int], pd.Series]]:
    """A frame's names, its number of rows, and a way to fetch a column."""
    import pyarrow as pa

    # Column by column, since polars has types that Arrow cannot take.
    if _is_polars(frame) and hasattr(frame, "columns"):
        return frame.columns, len(frame), cache(lambda place: from_column(frame[:, place], frame.columns[place]))
    table = pa.table(frame)
    return table.column_names, table.num_rows, cache(lambda place: to_series(table.column(place), table.field(place)))


def _is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def is_column(values: Any) -> bool:
    """Whether the values are an object of polars or pyarrow, and so are for `from_column`."""
    return _is_polars(values) or type(values).__module__.partition(".")[0] == "pyarrow"


def from_column(values: Any, name: Any) -> pd.Series:
    """An Arrow array or a polars series as a pandas series, with any categories that it declares."""
    import pyarrow as pa

    if not _is_polars(values):
        column = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
        return to_series(column, pa.field(str(name), column.type))
    import polars as pl

    if values.dtype == pl.Enum:
        categories = values.dtype.categories.to_list()
        codes = values.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, categories), name=name)
    if values.dtype == pl.Object:
        return pd.Series(values.to_list(), name=name)
    if values.dtype == pl.Categorical:
        return _in_sorted_order(from_column(values.cast(pl.String), name))
    if str(values.dtype).endswith("Int128"):
        values = values.cast(pl.String)
    return from_column(values.to_arrow(), name)


def to_series(column: Any, field: Any) -> pd.Series:
    """An Arrow chunked array as a pandas series, with its declared categories in order, or else marked UNDECLARED.

    Text becomes categories inside Arrow, so that no Python object is made for each row.
    """
    import pyarrow as pa

    try:
        order = _declared_order(column, field.metadata or {})
        series = _plain(column).to_pandas(strings_to_categorical=True).rename(field.name)
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise DataError(
            f"Cannot read column {field.name!r}, of type {column.type}: {error}. Store it as numbers or text."
        ) from None
    if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {}):
        return _in_sorted_order(series)
    if order is None:
        series.attrs[UNDECLARED] = True
        return series
    series = series.astype("category")
    return series.cat.set_categories(list(dict.fromkeys([*order, *series.cat.categories])))


def _in_sorted_order(series: pd.Series) -> pd.Series:
    """The series as declared categories in sorted order.

    A polars Categorical declares categories, but their order is that of the rows, which says nothing.
    """
    series = series.astype("category")
    series = series.cat.reorder_categories(sorted(series.cat.categories, key=lambda level: sort_key(key_of(level))))
    series.attrs.pop(UNDECLARED, None)
    return series


def _plain(column: Any) -> Any:
    """The column with any dictionary decoded, string views as large strings, and booleans with nulls as int8."""
    import pyarrow as pa

    kind = column.type
    values = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_string_view(values):
        values = pa.large_string()
        column = column.cast(pa.dictionary(kind.index_type, values)) if pa.types.is_dictionary(kind) else column
    column = column.cast(values)
    return column.cast(pa.int8()) if pa.types.is_boolean(values) and column.null_count else column


def _declared_order(column: Any, metadata: Mapping[bytes, bytes]) -> list[Any] | None:
    """The categories in their order, or None if the column declares none."""
    import pyarrow as pa

    for key, value in metadata.items():
        if key.startswith(b"_PL_ENUM_VALUES"):
            return _enum_values(value)
    if not pa.types.is_dictionary(column.type):
        return None
    dictionaries = [[v for v in chunk.dictionary.to_pylist() if v is not None] for chunk in column.chunks]
    longest = max(dictionaries, key=len, default=[])
    agree = all(
        dictionary == longest or dictionary == list(filter(set(dictionary).__contains__, longest))
        for dictionary in dictionaries
    )
    return longest if agree else sorted({value for dictionary in dictionaries for value in dictionary})


def _enum_values(packed: bytes) -> list[str]:
    """The categories of a polars Enum, from metadata that has each after its length, as in b"3;low4;high"."""
    values = []
    while packed:
        length, _, rest = packed.partition(b";")
        values.append(rest[: int(length)].decode())
        packed = rest[int(length) :]
    return values
