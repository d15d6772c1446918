"""Columns of numbers: counts and the like."""

import re
from typing import Any

import numpy as np

from emdx.arrays import Array
from emdx.data.column import distinct
from emdx.data.spelling import EMPTY_WORDS, Label, fold, key_of
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.phrases import counted

MAX_SUBJECTS = 10**12
_INFINITE = frozenset({"inf", "-inf", "infinity", "-infinity"})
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


def read_numbers(table: Table, name: Any, blanks: frozenset[Label] = frozenset()) -> Array:
    """A column in which every row needs a finite number."""
    series = table.column(name)
    if series.dtype.kind in "biuf":
        numbers = series.to_numpy(dtype=float, na_value=np.nan)
    else:
        index, values = distinct(series)
        keys = [key_of(value) for value in values]
        words = np.array([isinstance(key, str) and key not in EMPTY_WORDS | blanks | _INFINITE for key in keys])
        if (stray := words[index]).any():
            raise DataError(
                f"Column {name!r} holds numbers, but {series.iloc[int(stray.argmax())]!r} in "
                f"{table.locate(int(stray.argmax()))} is not one ({counted(stray.sum(), 'row')} like that). "
                "Correct it, "
                f"or if these are categories write C({name}) in the formula."
            )
        numbers = np.array([np.nan if isinstance(key, str) else key for key in keys], dtype=float)[index]
    codes = [key for key in blanks if not isinstance(key, str)]
    if codes or not np.isfinite(numbers).all():
        bad = ~np.isfinite(numbers) | np.isin(numbers, codes)
        if bad.any():
            raise DataError(
                f"Column {name!r} is blank or infinite in {counted(bad.sum(), 'row')} (first in "
                f"{table.locate(int(bad.argmax()))}). emdx drops no row: fill these in, or remove them yourself."
            )
    return numbers


def read_probabilities(table: Table, name: Any) -> Array:
    chances = read_numbers(table, name)
    if (bad := (chances <= 0) | (chances > 1)).any():
        raise DataError(
            f"Column {name!r} has {chances[bad][0]:g} in {table.locate(int(bad.argmax()))}. Each subject's chance of "
            "being verified must be above 0 and at most 1; give the share, not its inverse."
        )
    return chances
