"""Each row's risks, in the order and with the index of the user's table."""

from typing import Any

import numpy as np
import pandas as pd

from emdx.core.phrases import counted, quoted
from emdx.data.opening import as_table
from emdx.data.spelling import key_of
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning, issue
from emdx.results import rules
from emdx.results.analysis import Analysis
from emdx.source import Long


def predict(analysis: Analysis, data: Any, prevalence: float | None, prior: Any) -> pd.DataFrame:
    """The table of `Fit.predict`: each row's probability of each state, for new `data` or for the data fitted.

    A row that `incomplete="drop"` leaves out is blank.
    """
    study, exclusion = analysis.study, analysis.study.exclusion
    table = None if data is None else _new_rows(analysis, data)
    index = (table or exclusion or study).index
    kept = None if exclusion is None else exclusion.kept if table is None else exclusion.keeps(table)
    if table is not None and kept is not None:
        table = table.taking(np.flatnonzero(kept))
    empty = table is not None and not table.rows
    risks = np.empty((0, study.states)) if empty else rules.risks(analysis, table, prevalence, prior)
    if blank := int(np.isnan(risks[:, 0]).sum()):
        message = f"The fit says nothing about the results in {counted(blank, 'row')}, whose risks are left blank."
        issue([FitWarning("undefined", message)])
    if kept is not None:
        risks, of_the_kept = np.full((len(kept), study.states), np.nan), risks
        risks[kept] = of_the_kept
    return pd.DataFrame(risks, index=index)


def _new_rows(analysis: Analysis, data: Any) -> Table:
    """New data as a `Table`. Data in long form are refused if they name a test that the fit has not seen.

    After a fit in long form, a table with the same three columns is taken as long too.
    """
    study, layout = analysis.study, analysis.study.layout
    table = as_table(data, study.names if layout is None else (), missing=study.missing)
    if layout is not None and table.long is None and all(map(table.matches, layout[:3])):
        table = as_table(Long(table, subject=layout.subject, test=layout.test, result=layout.result))
    if table.long is not None:
        truth = [study.truth.name] if study.truth else []
        tests = layout.tests if layout else [test.name for test in analysis.catalogue.tests]
        seen = set(map(key_of, [*tests, *truth]))
        if new := [name for name in table.long.layout.tests if key_of(name) not in seen]:
            raise DataError(
                f"The fit has not seen {quoted(new, most=5)}, in {table.long.layout.test!r}, and so cannot weigh those "
                "results. Leave their rows out, or fit again with them."
            )
    return table
