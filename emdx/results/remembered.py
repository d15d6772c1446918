"""A fit's last few costly tables, which its summary, its report and its plots would each compute again."""

import json
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict
from functools import wraps
from typing import Concatenate, ParamSpec

import pandas as pd

from emdx.errors import FitWarning, issue
from emdx.report import records
from emdx.results.analysis import Analysis

_MOST_KEPT = 4
Arguments = ParamSpec("Arguments")
Tabulating = Callable[Concatenate[Analysis, Arguments], pd.DataFrame]


def remembered(tabulate: Tabulating[Arguments]) -> Tabulating[Arguments]:
    """The function, with its tables kept by the analysis. Each call gets a copy, and issues the table's warnings."""

    @wraps(tabulate)
    def recalling(analysis: Analysis, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> pd.DataFrame:
        if not _is_plain((arguments, named)):
            return tabulate(analysis, *arguments, **named)
        kept, key = analysis.kept_tables, f"{tabulate.__name__}{arguments!r}{named!r}"
        if (table := kept.get(key)) is None:
            table = kept[key] = tabulate(analysis, *arguments, **named)
            for old in list(kept)[:-_MOST_KEPT]:
                kept.pop(old, None)
        else:
            issue(FitWarning(**warning) for warning in records.warnings_kept_with([table]))
        copied = table.copy()
        copied.attrs = deepcopy(table.attrs)
        return copied

    return recalling


def _is_plain(arguments: object) -> bool:
    """Whether they are only numbers, text, and containers or dataclasses of those, so that `repr` tells them apart."""
    try:
        json.dumps(arguments, default=asdict)
    except (TypeError, ValueError):
        return False
    return True
