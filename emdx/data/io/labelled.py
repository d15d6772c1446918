"""Stata and SPSS files, whose codes may have labels. A column is decoded only when it is asked for."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import pandas as pd

from emdx.data.io.failures import reading
from emdx.data.spelling import key_of
from emdx.data.table import Table, check_columns
from emdx.errors import DataError
from emdx.source import File


def read_stata(content: bytes, file: File) -> Table:
    def attempt(read: Callable[[Any], Any]) -> Any:
        with reading(file, "Stata", KeyError, IndexError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
                return read(reader)

    def column(name: str, dates: bool = True) -> pd.Series:
        options = {"columns": [name], "convert_categoricals": False, "convert_dates": dates}
        return attempt(lambda reader: reader.read(**options))[name]

    # pandas has no public way to tell which set of labels a column uses.
    names, sets, used = attempt(lambda reader: (list(reader.variable_labels()), reader.value_labels(), reader._lbllist))
    rows = len(column(names[0], dates=False)) if names else 0
    return _table(names, rows, column, [sets.get(set_name, {}) for set_name in used], file)


def read_spss(content: bytes, file: File) -> Table:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(f"{file.name} is an SPSS file, which needs pyreadstat. Run: pip install pyreadstat") from None

    def read(**options: Any) -> Any:
        with reading(file, "SPSS", pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError):
            # Declared missing values come back empty.
            return pyreadstat.read_sav(io.BytesIO(content), encoding=file.encoding, **options)

    about = read(metadataonly=True)[1]
    names = about.column_names
    rows = about.number_rows or len(read(usecols=names[:1], disable_datetime_conversion=True)[0])
    labels = [about.variable_value_labels.get(name, {}) for name in names]
    return _table(names, rows, lambda name: read(usecols=[name])[0][name], labels, file)


def _table(
    names: list[str], rows: int, column: Callable[[str], pd.Series], labels: Sequence[Mapping[Any, str]], file: File
) -> Table:
    """A table that fetches each column once, by `column`. `labels` has each column's value labels, by code."""
    check_columns(len(names), file.name)
    by_position = {
        position: {key_of(code): label for code, label in of_column.items() if label.strip()}
        for position, of_column in enumerate(labels)
        if of_column
    }
    fetch = cache(lambda position: column(names[position]))
    return Table(names, rows, fetch, range(1, rows + 1), decimal=file.decimal, value_labels=by_position)
