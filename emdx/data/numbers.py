"""Columns of numbers: counts and the like."""

import re
from typing import Any

import numpy as np

from emdx.arrays import Array
from emdx.data.column import distinct
from emdx.data.spelling import EMPTY_WORDS, fold, key_of
from emdx.data.table import Table
from emdx.errors import DataError

MAX_SUBJECTS = 10**12
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def read_counts(table: Table, name: Any) -> Array:
    series = table.column(name)
    if series.dtype.kind in "iuf":
        counts = series.to_numpy(dtype=float, na_value=np.nan)
    else:
        index, values = distinct(series)
        counts = np.array([_count(value) for value in values])[index]
    bad = ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))
    if bad.any():
        row = int(bad.argmax())
        raise DataError(f"Count column {name!r}, {table.locate(row)}: {_fault(series.iloc[row])}")
    if not 0 < counts.sum() <= MAX_SUBJECTS:
        raise DataError(
            f"Count column {name!r} adds up to {counts.sum():,.0f} subjects; between 1 and {MAX_SUBJECTS:,} are "
            "needed. Check that it is the column of counts."
        )
    return counts


def _has_separator(value: Any) -> bool:
    return isinstance(value, str) and bool(_THOUSANDS.fullmatch(fold(value)))


def _count(value: Any) -> float:
    key = key_of(value)
    return np.nan if isinstance(key, str) or _has_separator(value) else float(key)


def _fault(value: Any) -> str:
    key = key_of(value)
    if _has_separator(value):
        return f"{value!r} could be a decimal or have a thousands separator. Write the count with digits only."
    if key in EMPTY_WORDS:
        return "the count is blank. Write 0 if no subject falls there."
    if isinstance(key, str):
        return f"{value!r} is not a number. Write the number of subjects with digits only."
    return f"{key} is {'negative' if key < 0 else 'not a whole number'}. A count is a number of subjects."
