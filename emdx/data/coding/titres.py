"""Titres in serial dilutions, as laboratories write them: 40, 1:40 or 1/40."""

import datetime
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arrays import Array
from emdx.core.phrases import listing
from emdx.data import remedies
from emdx.data.coding.censoring import CensoredValues
from emdx.data.spelling import fold, key_of
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning

_ONE_IN = re.compile(r"(?P<sign>[<>=≤≥⩽⩾≦≧ ]*)0?1 ?[:/] ?(?P<titre>\d[\d.,' ]*)")
_TIME_OR_DATE = re.compile(r"\d+:\d\d(:\d\d)?( ?[ap]m)?|\d+[-/. ]+[a-z]{3}|[a-z]{3}[-/. ]+\d+|\d+([-/.])\d+\3\d+.*")
_FACTORS = (2, 3, 4, 5, 10)
_FEWEST_STEPS = 4
_TOLERANCE = 0.1
"""A ratio is a whole number of steps if it is within this fraction of one."""
_MINUTES = 24 * 60


def as_numbers(table: Table, name: Any) -> Table:
    """The table with each titre such as 1:40 in this column as 40, and any sign before it kept."""
    labels = table.labels(name)
    index, cells = pd.factorize(table.column(name))
    plain = [_plain(labels.get(key_of(cell), cell)) for cell in cells]
    if spoilt := [place for place, cell in enumerate(plain) if _is_time_or_date(cell)]:
        raise DataError(
            f"Column {name!r}, {table.locate(int(np.argmax(index == spoilt[0])))}: {str(cells[spoilt[0]])!r} is a "
            "time or a date. A spreadsheet turns 1:40 into a time of day, and 1/40 into a date. Enter the titres again "
            "as plain numbers, such as 40; or format the column as text first."
        )
    return table.replacing({table.position(name): np.array([*plain, None], dtype=object)[index]})


def _plain(cell: Any) -> Any:
    parts = _ONE_IN.fullmatch(fold(cell)) if isinstance(cell, str) else None
    return parts["sign"].strip() + parts["titre"] if parts else cell


def _is_time_or_date(cell: Any) -> bool:
    """A spreadsheet stores a time as a fraction of a day, so that 1:80 is saved as 0.097222."""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return True
    if isinstance(key := key_of(cell), str):
        return bool(_TIME_OR_DATE.fullmatch(key))
    minutes = key * _MINUTES
    return minutes > 60 and round(key, 4) != key and abs(minutes - round(minutes)) < 0.01


def _steps(titres: Array, factor: float) -> Array | None:
    """How many steps of this factor lie between each two of the distinct `titres`; None if not whole numbers."""
    steps = np.diff(np.log(titres)) / np.log(factor)
    return steps.round() if (np.abs(steps - steps.round()) < _TOLERANCE).all() else None


def factor_of(numbers: Array) -> int | None:
    """The factor of the dilution series that these numbers seem to be, or None."""
    titres = np.unique(numbers[:10_000])
    if len(titres) < _FEWEST_STEPS or titres[0] <= 0:
        return None
    by_factor = {factor: _steps(titres, factor) for factor in _FACTORS}
    return next((factor for factor, steps in by_factor.items() if steps is not None and steps.min() == 1), None)


def remedy(name: Any, factor: int) -> str:
    return f"{remedies.as_continuous({name: 'lognormal'})} and {remedies.as_dilution(name, factor)}"


def refuse_undeclared(table: Table, name: Any) -> None:
    """Refuse a column that is written as titres are, with the arguments that would read it."""
    cells = pd.unique(table.column(name)[:10_000])
    titres = np.array(
        [key for cell in cells if _plain(cell) is not cell and not isinstance(key := key_of(_plain(cell)), str)]
    )
    if len(titres):
        raise DataError(
            f"Column {name!r} holds titres, such as 1:{titres[0]:g}. Each is a step of a dilution series, and no exact "
            f"value. Pass {remedy(name, factor_of(titres) or 2)}, where that number is the factor between two steps."
        )


def doubtful_limits(name: Any, dilution: float, cells: CensoredValues) -> Iterator[FitWarning]:
    """Warn of a limit that may have been meant to take in the step that it names. Limits are read as they stand."""
    exact = cells.numbers[cells.side == 0]
    at_most = (cells.side < 0) & ~cells.strictly
    above_a_step = (cells.side > 0) & cells.strictly & np.isin(cells.numbers, exact)
    for rows, written, side, meant in ((at_most, "<=", "below", "<"), (above_a_step, ">", "from", ">=")):
        if rows.any():
            titre = cells.numbers[rows][0]
            yield FitWarning(
                "dilution",
                f"In {name!r}, {written}{titre:g} was taken to mean any value {side} {titre:g}"
                f"{' up' * (side == 'from')}. But a titre of {titre:g} is any value up to {dilution * titre:g}. So if "
                f"those cells {'take in' if side == 'below' else 'leave out'} that titre, write them as "
                f"{meant}{dilution * titre:g}.",
            )


def cautions(name: Any, dilution: float, numbers: Array) -> Iterator[FitWarning]:
    """Warn if these exact values seem to be a dilution series that was not declared, or are not the one that was."""
    factor = factor_of(numbers)
    if dilution == 1 and factor:
        yield FitWarning(
            "dilution",
            f"The values of {name!r} look like a series of {factor}-fold dilutions, and were taken as exact, which "
            f"biases the estimates. If they are titres, pass {remedy(name, factor)}.",
        )
    elif dilution > 1 and ((steps := _steps(titres := np.unique(numbers), dilution)) is None or steps.min() > 1):
        advice = f"Pass {remedies.as_dilution(name, factor)}." if factor else "Check them, and that factor."
        yield FitWarning(
            "dilution",
            f"The titres of {name!r} are not a series of {dilution:g}-fold dilutions: they are "
            f"{listing((f'{titre:g}' for titre in titres), most=8)}. Each was taken to mean any value from itself up "
            f"to {dilution:g} times that. {advice}",
        )
