"""Recognise dates, which would otherwise pass for categories."""

import datetime
import re
from typing import Any

import pandas as pd

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|ene|abr|ago|dic)[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|"
    rf"\d\d?[- /]?{_MONTH}[- /]?\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
# A time alone needs its seconds, since 1:40 is a titre.
_WRITTEN = re.compile(rf"({_DAY})([ T:]\d\d?:\d\d.*)?|(\d+ days?, )?\d\d?:\d\d:\d\d(\.\d+)?", re.IGNORECASE)


def holds_dates(series: pd.Series) -> bool:
    """Whether at least half of the distinct values in a sample of the column are dates or times, as objects or text."""
    if series.dtype.kind in "biuf":
        return False
    sample = series.iloc[:: max(1, len(series) // 500)].dropna().astype(object)
    dated = {str(value): _is_date(value) for value in sample if str(value).strip()}
    return bool(dated) and 2 * sum(dated.values()) >= len(dated)


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_WRITTEN.fullmatch(value.strip()))
    return isinstance(value, datetime.date | datetime.time | datetime.timedelta | pd.Period)
