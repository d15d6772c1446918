"""Numbers as text, with as many decimals as their precision warrants."""

from collections.abc import Mapping
from math import ceil, isfinite, log10
from typing import Any

import pandas as pd

IN_UNITS = ("mean", "sd")
"""The measures that are in a continuous test's own units."""
_MOST_DECIMALS = 6


def number(value: Any, decimals: int = 3) -> str:
    """A number as text with this many `decimals`, or "-" if it is blank.

    Up to `_MOST_DECIMALS` decimals, a number of 1e5 or more in size gets three significant digits instead. With more
    decimals, one below 10**(3 - decimals) does.
    """
    if pd.isna(value):
        return "-"
    if not isfinite(value):
        return "inf" if value > 0 else "-inf"
    if decimals > _MOST_DECIMALS:
        return f"{value:.3g}" if abs(value) < 10.0 ** (3 - decimals) else f"{value:.{min(decimals, 15)}f}"
    return f"{value:.3g}" if abs(value) >= 1e5 else f"{round(value, decimals) + 0.0:.{decimals}f}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value)


def probability(value: float) -> str:
    """A posterior probability, which no finite number of draws shows to be 0 or 1."""
    return ">0.999" if value > 0.999 else p_value(value)


def threshold(value: Any) -> str:
    """A value in a test's own units, which may be small, or may be the label of a grade."""
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    return f"{value:.4g}" if 0 < abs(value) < 0.1 else number(value)


def decimals_of(row: Mapping[str, Any]) -> int:
    """The decimals for a row's numbers: three, or enough to show the first digit of its standard error.

    Without a standard error, a quarter of the interval's width stands in for it.
    """
    reach = row.get("std_error")
    if pd.isna(reach) and "upper" in row:
        reach = (row["upper"] - row["lower"]) / 4
    decimals = max(3, ceil(-log10(reach))) if reach is not None and 0 < reach < 1 else 3
    # A proportion is never so small as to matter, but a concentration may be.
    return decimals if row.get("measure") in IN_UNITS else min(decimals, _MOST_DECIMALS)
