"""Numbers as laboratories write them, of which some are only limits: "<10", "≥ 800", or a word such as Undetermined."""

import operator
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emdx.core.arrays import Array
from emdx.data import remedies
from emdx.data.numbers import INFINITE, parsed
from emdx.data.spelling import EMPTY_WORDS, Label, fold, key_of, label_of
from emdx.data.table import Table
from emdx.data.value_labels import numeric_column
from emdx.errors import DataError

COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_RULE = re.compile(r"([<>]=?) ?(.+)")
_THOUSAND_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_FAR = 30
"""A limit this many times the largest exact value may have had its decimal mark read as a thousands separator."""
_SATURATED = re.compile(r"ove?r|above|high|sat|max|>")
_CYCLES = re.compile(r"(^|[^a-z])c[tqp]($|[^a-z])|undet(\.|$|erm)|no ?amp")
_EXAMPLE = "{'ct': {'Undetermined': '>40'}}"

Limit = tuple[str, float]
"""A comparison and its number."""


def _split(text: str) -> re.Match[str] | None:
    """The match of text such as "≤ 35", with the comparison in ASCII as group 1 and the rest as group 2; or None."""
    signs = {"≥": ">=", "≤": "<=", "⩾": ">=", "⩽": "<=", "≧": ">=", "≦": "<=", "=>": ">=", "=<": "<="}
    return _RULE.fullmatch(re.sub("|".join(signs), lambda sign: signs[sign[0]], fold(text)))


def limit_in(text: Any) -> Limit | None:
    """The comparison and the number in text such as "<=35", or None if it is not of that form.

    A number such as "1,000" gives None too, since its comma could mark either thousands or decimals.
    """
    rule = _split(text) if isinstance(text, str) else None
    if not rule or isinstance(number := key_of(rule[2]), str) or _THOUSAND_OR_DECIMAL.fullmatch(rule[2]):
        return None
    return rule[1], number


def is_cycle_threshold(text: Any) -> bool:
    """Whether a column's name, or a word in it, suggests a PCR's Ct, for which low means diseased."""
    return bool(_CYCLES.search(fold(str(text))))


def declared_limits(name: Any, given: Any) -> dict[Label, Limit]:
    """The limit that each cell value stands for, by the value's key, from one column's entry in `censored=`."""
    limits = {key_of(cell): limit_in(text) for cell, text in given.items()} if isinstance(given, Mapping) else {}
    if given is not None and (not limits or None in limits.values()):
        raise DataError(f"censored for {name!r} must give each word its limit, as in {_EXAMPLE}, not {given!r}.")
    return {key: limit for key, limit in limits.items() if limit}


class CensoredValues(NamedTuple):
    """A column of numbers of which some are censored, as three arrays with an entry for each row.

    `numbers` holds the value or its limit, or NaN. `side` is -1 if the value is below that number, 1 if it is above,
    and 0 if it is not censored. `strictly` is true for < and >, and false for <= and >=.
    """

    numbers: Array
    side: Array
    strictly: Array

    @property
    def nearest(self) -> Array:
        """Each row's number, with a strict limit moved to the next float on its censored side."""
        return np.where(
            self.strictly, np.nextafter(self.numbers, np.where(self.side > 0, np.inf, -np.inf)), self.numbers
        )

    def placed(self, rows: Array, limit: Limit) -> None:
        """Mark these rows, in place, as censored at `limit`."""
        self.numbers[rows] = limit[1]
        self.side[rows] = 1 if ">" in limit[0] else -1
        self.strictly[rows] = "=" not in limit[0]


def _as_written(table: Table, name: Any, series: pd.Series) -> CensoredValues:
    """The numbers, and the limits such as "<10", that the cells spell out. Any other cell has NaN."""
    cells = CensoredValues(np.empty(0), np.zeros(len(series), np.int8), np.zeros(len(series), bool))
    if series.dtype.kind not in "biuf":
        index, values = pd.factorize(series)
        values = np.array([*values, None], dtype=object)
        text = pd.Series([value if isinstance(value, str) else "" for value in values], dtype="string[pyarrow]")
        signs = np.zeros((2, len(values)), np.int8)
        for place in np.flatnonzero(text.str.contains("[<>≤≥⩽⩾≦≧\uff1c\uff1e]").to_numpy(dtype=bool)):
            if rule := _split(values[place]):
                values[place] = rule[2]
                signs[:, place] = 1 if ">" in rule[1] else -1, "=" not in rule[1]
        if signs.any():
            # The limits are read with the other numbers, so that all have one decimal mark.
            written = pd.Series(values[index])
            cells = CensoredValues(
                np.array(parsed(table, name, written, whole=False)), signs[0, index], signs[1, index] == 1
            )
            _refuse_thousands(table, name, written, cells)
            return cells
    return cells._replace(numbers=np.array(parsed(table, name, series, whole=False)))


def _refuse_thousands(table: Table, name: Any, written: pd.Series, cells: CensoredValues) -> None:
    """Refuse a limit such as ">3,500" that was read as thousands, if it is far above every exact value.

    In a workbook, the cells that are stored as numbers cannot show which decimal mark a limit has.
    """
    largest = np.abs(cells.numbers).max(where=(cells.side == 0) & np.isfinite(cells.numbers), initial=0)
    far = np.flatnonzero((cells.side != 0) & (np.abs(cells.numbers) >= max(1000, _FAR * largest)))
    if largest and len(far) and re.fullmatch(r"[+-]?\d{1,3}[.,]\d{3}", written.iloc[far[0]]):
        raise DataError(
            f"Column {name!r}, {table.locate(int(far[0]))}: the limit {written.iloc[far[0]]!r} would be read as "
            f"{cells.numbers[far[0]]:g}, but no value is above {largest:g}. Say which mark is decimal, with --decimal "
            "or emdx.File(path, decimal=','), or write digits only."
        )


def read_cells(
    table: Table,
    name: Any,
    blanks: frozenset[Label],
    declared: Mapping[Label, Limit],
    counts: Array | None,
    low: bool,
    otherwise: str = "",
) -> CensoredValues:
    """Each row's value or limit in a numeric column, with the `declared` limits applied and NaN for a blank.

    An unknown word is refused, unless its row has a count of 0. The error suggests a limit, on a side that depends on
    whether `low` means diseased, and ends with the further advice in `otherwise`.
    """
    series = numeric_column(table, name)
    cells = _as_written(table, name, series)
    as_written = np.where(cells.side == 0, cells.numbers, np.nan)
    blank = np.isin(as_written, [key for key in blanks if not isinstance(key, str)])
    for key, limit in declared.items():
        rule = limit_in(key) or (None if isinstance(key, str) else ("==", key))
        if rule is not None:
            cells.placed(COMPARISONS.get(rule[0], operator.eq)(as_written, rule[1]) & ~blank, limit)

    worded = np.flatnonzero(~np.isfinite(as_written))
    index, words = pd.factorize(series.iloc[worded], use_na_sentinel=False)
    unknown = []
    for place, key in enumerate(map(key_of, words)):
        if key in declared:
            cells.placed(worded[index == place], declared[key])
        elif key in EMPTY_WORDS or key in blanks:
            blank[worded[index == place]] = True
        else:
            unknown.append(place)
    bad = worded[np.isin(index, unknown) & ~np.isfinite(cells.numbers[worded])]
    blank[bad] = True
    cells.numbers[blank], cells.side[blank] = np.nan, 0
    if len(bad := bad if counts is None else bad[counts[bad] > 0]):
        raise _unreadable(table, name, series.iloc[bad[0]], int(bad[0]), cells, declared, low, otherwise)
    return cells


def _unreadable(
    table: Table,
    name: Any,
    value: Any,
    row: int,
    cells: CensoredValues,
    declared: Mapping[Label, Limit],
    low: bool,
    also: str,
) -> DataError:
    """The error for a cell that is not a finite number, a limit or a blank. `also` is added to its last sentence."""
    where = f"{value!r} in {table.locate(row)}" if isinstance(value, str) else f"{value} in {table.locate(row)}"
    if key_of(value) in INFINITE or (isinstance(value, float) and np.isinf(value)):
        return DataError(f"Column {name!r} is infinite: {where}. {_limit_for_infinity(value, cells.numbers)}")
    if np.isnan(cells.numbers).all():
        return DataError(f"Column {name!r} should hold numbers, but has {where}. Check its name{also}.")
    word, ends = label_of(value), (f">{np.nanmax(cells.numbers):g}", f"<{np.nanmin(cells.numbers):g}")
    saturated = bool(_SATURATED.search(fold(str(word))))
    # A PCR's cycles run the other way, and a first call seldom says so.
    cycles = not (low or saturated) and any(map(is_cycle_threshold, (name, word)))
    (side, limit), (other_side, other) = [*zip(("above", "below"), ends, strict=True)][
        :: 1 if low or saturated or cycles else -1
    ]
    direction = f"; and if low means diseased, as for a Ct, {remedies.as_positive(name, 'low')}" if cycles else ""
    return DataError(
        f"Column {name!r} holds numbers, but {where} is not one. If it is {side} what the test can measure, write the "
        f"test's own limit there, or fit with {remedies.as_censored(name, with_limit(declared, word, limit))}"
        f"{direction}. If it is {other_side}, the limit is the like of {other!r}. If it means 'not done', pass "
        f"{remedies.as_missing(name, [word])}. Otherwise correct it{also}."
    )


def _limit_for_infinity(value: Any, numbers: Array) -> str:
    """Advice to write a limit in place of an infinite value, with the most extreme finite number as the example."""
    finite, below = numbers[np.isfinite(numbers)], str(key_of(value)).startswith("-")
    example = (
        f", as in '{'<' if below else '>'}{(finite.min() if below else finite.max()):.15g}'" if len(finite) else ""
    )
    if below:
        return f"Write the limit that it fell below{example}. The logarithm of 0 is such a value."
    return f"Write the limit that it passed{example}."


def with_limit(declared: Mapping[Label, Limit], cell: Label, limit: str) -> dict[Label, str]:
    """A column's entry for `censored=`, as a user would write it: the `declared` limits, and `limit` for `cell`."""
    return {key: f"{comparison}{number}" for key, (comparison, number) in declared.items()} | {cell: limit}
