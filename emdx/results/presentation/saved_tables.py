"""The tables of a fit that go into a workbook or a CSV file."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from emdx.report import records, spreadsheets
from emdx.results.options import Options
from emdx.results.presentation import typical_group
from emdx.results.presentation.reporting import methods_text
from emdx.results.record import Record

Tables = Mapping[str, pd.DataFrame]


def gathered(
    fit: Record, estimates: pd.DataFrame, measures: Any, options: Options, further: Tables
) -> tuple[Tables, list[dict[str, str]]]:
    """The estimates, the tables that belong beside them, and the `further` ones; and all their warnings."""
    beside = fit._saved(options)
    if (typical := typical_group.estimates(fit._analysis, measures, options, estimates)) is not None:
        beside["typical"] = typical
    raised = records.warnings(fit.warnings) + records.warnings_kept_with([estimates, *further.values()])
    return {"estimates": estimates, **beside, **further}, raised


def workbook(
    fit: Record, tables: Tables, raised: Sequence[Mapping[str, str]], options: Options, pooling: str = ""
) -> bytes:
    """A workbook of these tables, the warnings that were `raised`, and the methods after any sentence on `pooling`."""
    further = {name: table for name, table in tables.items() if name != "estimates"}
    methods = methods_text(fit._analysis, tables["estimates"], options, further)[0]
    return spreadsheets.workbook(tables, raised, f"{pooling} {methods}".strip(), options.level, fit._analysis.labels)
