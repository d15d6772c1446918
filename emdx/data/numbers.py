"""Columns of numbers: counts, covariates and probabilities, however their digits were written."""

import re
import shlex
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arrays import Array
from emdx.core.phrases import counted, in_formula
from emdx.data import remedies
from emdx.data.spelling import EMPTY_WORDS, Label, fold, key_of
from emdx.data.table import Table
from emdx.data.value_labels import numeric_column
from emdx.errors import DataError

MAX_SUBJECTS = 10**12
INFINITE = frozenset({"inf", "-inf", "infinity", "-infinity"})
_PLAIN = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
"""A number with at most one mark, a point or a comma, and perhaps an exponent."""
_EITHER = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
"""A number such as 1,234 or 1.234, whose mark could be decimal or a thousands separator."""
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<group>[.,' ])[0-9]{3}(?:(?P=group)[0-9]{3})*(?:(?!(?P=group))[.,][0-9]+)?"
)
"""A number with thousands separators, such as 1,234,567 or 1 234,5."""


def looks_numeric(value: Any) -> bool:
    return not isinstance(key_of(value), str) or (isinstance(value, str) and bool(_GROUPED.fullmatch(fold(value))))


def parsed(table: Table, name: Any, series: pd.Series, whole: bool) -> Array:
    """Each cell of the series as a float, or NaN if it is not a number.

    In text such as 1,234 the decimal mark is the table's, or else the only one that the column's other cells imply.
    Failing both, the cell is refused, unless its mark is the usual decimal one (a comma in a file with semicolons, or
    else a point), the other cells do not imply both marks, and the numbers need not be `whole`.
    """
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    index, values = pd.factorize(series)
    values = np.asarray(values, dtype=object)
    is_text = np.array([isinstance(value, str) for value in values], dtype=bool)
    text = pd.Series(np.where(is_text, values, ""), dtype="string[pyarrow]").str.strip()
    plain, either = (text.str.fullmatch(pattern).to_numpy(dtype=bool) for pattern in (_PLAIN, _EITHER))
    numbers, marks = np.full(len(values) + 1, np.nan), set[str]()
    numbers[:-1][plain] = (
        text[plain].str.replace(",", ".", regex=False).astype("float64[pyarrow]").to_numpy(dtype=float)
    )
    for place in np.flatnonzero(~plain):
        if grouped := is_text[place] and _GROUPED.fullmatch(fold(values[place])):
            numbers[place] = float(grouped[0].replace(grouped["group"], "").replace(",", "."))
            marks.update({",": ".", ".": ","}.get(grouped["group"], ""))
        elif not isinstance(key := key_of(values[place]), str):
            numbers[place] = key
    if either.any():
        marks |= {mark for mark in ".," if text[plain & ~either].str.contains(mark, regex=False).any()}
        decimal = table.decimal or (marks.pop() if len(marks) == 1 else None)
        commas = text.str.contains(",", regex=False).to_numpy(dtype=bool)
        # With nothing to go by, a mark that is usual for the file is decimal, except in a count.
        doubtful = either & (whole | (commas != table.semicolons) | (len(marks) > 1))
        if decimal is None and doubtful.any():
            row = int(np.append(doubtful, False)[index].argmax())
            raise DataError(
                f"Column {name!r}, {table.locate(row)}: {series.iloc[row]!r} could be a decimal or have a thousands "
                "separator. Say which mark is decimal, with --decimal or emdx.File(path, decimal='.'), or write "
                "digits only."
            )
        thousands = either & (commas != (decimal == ",")) & (decimal is not None)
        numbers[:-1][thousands] = np.round(numbers[:-1][thousands] * 1000)
    return numbers[index]


def parse_numbers(table: Table, name: Any) -> Array:
    """Each row's number, or NaN where it has none."""
    return parsed(table, name, numeric_column(table, name), whole=False)


def whole_numbers(table: Table, name: Any, role: str, if_fractional: str) -> Array:
    """Each row's count, as a float. Anything but a non-negative whole number is refused.

    The error calls the column by its `role`, and gives the advice `if_fractional` for such a number.
    """
    series = numeric_column(table, name)
    counts = parsed(table, name, series, whole=True)
    bad = ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))
    if bad.any():
        row = int(bad.argmax())
        raise DataError(f"{role} {name!r}, {table.locate(row)}: {_fault(series.iloc[row], if_fractional)}")
    return counts


def read_counts(table: Table, name: Any) -> Array:
    """Each row's number of subjects, as a float."""
    as_weights = (
        f"If these are sampling weights, pass survey=emdx.Survey(weights={name!r}) "
        f"(--weights {shlex.quote(str(name))}) in place of count=."
    )
    counts = whole_numbers(table, name, "Count column", as_weights)
    if not 0 < counts.sum() <= MAX_SUBJECTS:
        raise DataError(
            f"Count column {name!r} adds up to {counts.sum():,.0f} subjects; between 1 and {MAX_SUBJECTS:,} are "
            "needed. Check that it is the column of counts."
        )
    return counts


def _fault(value: Any, if_fractional: str) -> str:
    """The part of a message that says why this value is not a count, and what to do."""
    key = key_of(value)
    if key in EMPTY_WORDS:
        return "the count is blank. Write 0 if no subject falls there."
    if isinstance(key, str):
        return f"{value!r} is not a number. Write the number of subjects with digits only."
    if key < 0:
        return f"{key} is negative. A count is a number of subjects."
    return f"{key} is not a whole number. A count is a number of subjects. {if_fractional}"


def read_numbers(
    table: Table,
    name: Any,
    blanks: frozenset[Label] = frozenset(),
    counts: Array | None = None,
    remedy: str = "",
    droppable: bool = True,
) -> Array:
    """Each row's number, from a column in which every subject needs a finite one.

    A number among the `blanks` counts as none. A row with a count of 0 and no number gets NaN. `remedy` is the advice
    for a cell of text, and `droppable` says whether to suggest incomplete="drop" for a blank.
    """
    series = numeric_column(table, name)
    numbers = parsed(table, name, series, whole=False)
    codes = [key for key in blanks if not isinstance(key, str)]
    if not codes and np.isfinite(numbers).all():
        return numbers
    lacking = ~np.isfinite(numbers) | np.isin(numbers, codes)
    bad = np.flatnonzero(lacking if counts is None else lacking & (counts > 0))
    for row in bad[:1000].tolist():
        if isinstance(key := key_of(series.iloc[row]), str) and key not in EMPTY_WORDS | blanks | INFINITE:
            raise DataError(
                f"Column {name!r} holds numbers, but {series.iloc[row]!r} in {table.locate(row)} is not one. Correct "
                f"it, {remedy or f'or if these are categories write C({in_formula(name)}) in the formula'}."
            )
    if len(bad):
        infinite = np.isinf(numbers[bad[0]]) or key_of(series.iloc[bad[0]]) in INFINITE
        raise no_number(table, name, bad, droppable and not infinite, bool(codes))
    return np.where(lacking, np.nan, numbers)


def no_number(table: Table, name: Any, rows: Array, droppable: bool, coded: bool) -> DataError:
    """The error for these blank or infinite rows. `coded` says that `missing=` gave numeric codes for the column."""
    return DataError(
        f"Column {name!r} is blank or infinite in {counted(len(rows), 'row')} (first in {table.locate(rows[0])}). "
        f"Fill these in{f'; or {remedies.DROP}' if droppable else ''}."
        + (" A code in missing= counts as blank in every column, unless given as {'column': [codes]}." if coded else "")
    )


def read_probabilities(table: Table, name: Any, counts: Array | None) -> Array:
    """Each row's known probability of verification, which must be in (0, 1]. A row with a count of 0 gets 1."""
    probabilities = read_numbers(table, name, counts=counts, remedy="or leave probability= out", droppable=False)
    probabilities = probabilities if counts is None else np.where(counts > 0, probabilities, 1)
    if (bad := (probabilities <= 0) | (probabilities > 1)).any():
        raise DataError(
            f"Column {name!r} has {probabilities[bad][0]:g} in {table.locate(int(bad.argmax()))}. Each subject's "
            "probability of being verified must be above 0 and at most 1; give the proportion, not its inverse."
        )
    return probabilities
