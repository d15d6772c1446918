"""Deeks's test of funnel-plot asymmetry (Deeks et al., 2005), which needs only the tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from emdx.core.phrases import listing
from emdx.data.meta_tables import MetaTables
from emdx.errors import FitWarning
from emdx.results.tables import warned

_ENOUGH = 10
_CELLS = ["tp", "fn", "fp", "tn"]


def points(tables: MetaTables) -> pd.DataFrame:
    """A row for each test in each study that verified both states: its `log_dor` and its `effective_size`.

    The effective size is 4 n1 n2 / (n1 + n2). A table with an empty cell has 0.5 added to each, for the odds ratio.
    """
    counts = pd.DataFrame(tables.counts[:4].T, columns=_CELLS).groupby([tables.test, tables.study]).sum()
    diseased, healthy = counts.tp + counts.fn, counts.fp + counts.tn
    corrected = counts.add(0.5 * (counts == 0).any(axis=1), axis=0)
    table = pd.DataFrame(
        {
            "test": counts.index.get_level_values(0),
            "log_dor": np.log(corrected.tp * corrected.tn / (corrected.fp * corrected.fn)),
            "effective_size": 4 * diseased * healthy / (diseased + healthy),
        }
    )
    return table[table.effective_size > 0].reset_index(drop=True)


def _regression(of_test: pd.DataFrame) -> dict[str, Any]:
    """The weighted regression of the log odds ratio on 1 / sqrt(effective size); blank if there is no slope to test."""
    sizes, logs, df = of_test.effective_size.to_numpy(), of_test.log_dor.to_numpy(), len(of_test) - 2
    if df < 1 or np.ptp(sizes) == 0 or np.ptp(logs) == 0:
        return {"studies": len(of_test)}
    (slope, intercept), covariance = np.polyfit(sizes**-0.5, logs, 1, w=np.sqrt(sizes), cov="unscaled")
    error = np.sqrt(covariance[0, 0] * (sizes * (logs - intercept - slope * sizes**-0.5) ** 2).sum() / df)
    figures = {"intercept": intercept, "slope": slope, "std_error": error, "statistic": slope / error}
    return {"studies": len(of_test), **figures, "p_value": 2 * stdtr(df, -abs(slope / error))}


def asymmetry(tables: MetaTables) -> pd.DataFrame:
    """The table of `MetaFit.funnel_asymmetry`."""
    found = points(tables)
    rows = [{"test": label, **_regression(found[found.test == test])} for test, label in enumerate(tables.test_labels)]
    table = pd.DataFrame(rows, columns=["test", "studies", "intercept", "slope", "std_error", "statistic", "p_value"])
    if not len(few := table.test[table.studies < _ENOUGH]):
        return warned(table, [])
    of_tests = f", as for {listing(few)}" if tables.tests else ""
    message = (
        f"Deeks's test has next to no power with under {_ENOUGH} studies{of_tests}. A large p-value then says nothing "
        "of publication bias."
    )
    return warned(table, [FitWarning("few_studies", message)])
