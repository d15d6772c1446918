"""Each row's risks, in the order and with the index of the user's table."""

from typing import Any

import numpy as np
import pandas as pd

from emdx.data.opening import as_table
from emdx.errors import FitWarning, issue
from emdx.phrases import counted
from emdx.results import rules
from emdx.results.analysis import Analysis


def predict(analysis: Analysis, data: Any, prevalence: float | None, prior: Any) -> pd.DataFrame:
    """A row that `incomplete="drop"` leaves out is blank."""
    study, exclusion = analysis.study, analysis.study.exclusion
    table = None if data is None else as_table(data, study.names, missing=study.missing)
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
