"""Results as strict JSON values."""

from collections.abc import Iterable
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd

from emdx.errors import FitWarning


def plain(value: Any) -> Any:
    """A value as a JSON scalar: None for NaN or an infinity, and a string for a type that JSON lacks."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def of(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table as a list of dicts of JSON scalars, one for each row."""
    return [{str(name): plain(value) for name, value in row.items()} for row in table.to_dict("records")]


def warnings(raised: Iterable[FitWarning]) -> list[dict[str, str]]:
    return [{"code": warning.code, "message": warning.message} for warning in raised]


def warnings_kept_with(tables: Iterable[pd.DataFrame]) -> list[dict[str, str]]:
    """The warnings in the `attrs` of these tables, in order."""
    return [warning for table in tables for warning in table.attrs.get("warnings", [])]
