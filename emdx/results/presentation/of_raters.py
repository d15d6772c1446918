"""Many tests in brief: how they spread, and which are the best and the worst."""

import numpy as np
import pandas as pd

from emdx.core.vocabulary import Labels
from emdx.data.long.long_results import MANY_TESTS
from emdx.data.long.raters import FEW_READINGS
from emdx.errors import DataError, withheld
from emdx.results import tables
from emdx.results.analysis import Analysis
from emdx.results.options import Options

_SHOWN = 3
"""How many of the best tests are listed, and how many of the worst."""
_ACCURACY = ["sensitivity", "specificity"]
_QUARTILES = {"Least": 0, "Quartile 1": 0.25, "Median": 0.5, "Quartile 3": 0.75, "Most": 1}


def readings_of(analysis: Analysis) -> pd.Series:
    """The unweighted number of results that each test gave, indexed by its name."""
    study = analysis.study.unweighted
    return pd.Series(study.tested, pd.Index(study.names, dtype=object))


def accuracy(analysis: Analysis, options: Options, table: pd.DataFrame | None = None) -> pd.DataFrame:
    """The pooled rows of each test's sensitivity and specificity, from a `table` if it has them."""
    if table is None or not set(_ACCURACY) <= set(table.measure):
        with withheld():
            table = tables.estimates(analysis, _ACCURACY, options)
    return table[table.measure.isin(_ACCURACY) & table.group.isna()]


def condensed(
    analysis: Analysis, table: pd.DataFrame, options: Options, pooled: bool = False
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """A table of estimates without its tests' rows, and by name the short tables that replace those rows.

    The short tables give the quartiles over the tests, and the best and worst tests. The table comes back whole if
    there are at most `MANY_TESTS` tests, or with `at`. If it is `pooled` over imputations, a sensitivity and
    specificity that it lacks are not computed from `analysis`, and the tests are then not ranked.
    """
    if len(analysis.catalogue.reported) <= MANY_TESTS or not analysis.study.tests or options.at is not None:
        return table, {}
    readings = readings_of(analysis)
    of_tests = table.test.isin(readings.index)
    of_raters = table[of_tests & table.group.isna()]
    if of_raters.empty:
        return table, {}
    further = {"spread_of_the_tests": _spread(of_raters, readings, analysis.labels)}
    if pooled and not set(_ACCURACY) <= set(table.measure):
        return table[~of_tests], further
    try:
        limits = accuracy(analysis, options, table).groupby("test", sort=False)[["lower", "upper"]].mean()
    except DataError:
        return table[~of_tests], further
    # The allowance for bias is the prevalence's alone.
    rules = [rule for rule in table.attrs.get("rules", []) if rule != "bias"]
    # By the limits, or the tests with the fewest readings would be at both ends.
    for name, chosen in (
        ("surely_the_best", limits.lower.nlargest(_SHOWN)),
        ("surely_the_worst", limits.upper.nsmallest(_SHOWN)),
    ):
        if len(chosen):
            rows = (
                of_raters[of_raters.test == test].assign(test=f"{test}, {readings[test]:,.0f} results")
                for test in chosen.index
            )
            further[name] = pd.concat(rows)
            further[name].attrs = {"rules": rules}
    return table[~of_tests], further


def _spread(of_raters: pd.DataFrame, readings: pd.Series, labels: Labels) -> pd.DataFrame:
    """The range and quartiles, over the tests, of their numbers of results and of each measure's estimates.

    It covers the tests with at least `FEW_READINGS` results; or if there are none, those with the most.
    """
    enough = readings.index[readings >= min(FEW_READINGS, readings.max())]
    of_raters = of_raters[of_raters.test.isin(enough)]
    names = [labels.row(row) for row in of_raters[["measure", "state", "result", "group"]].to_dict("records")]
    columns = {"Results": readings[enough]} | dict(list(of_raters.estimate.groupby(np.array(names), sort=False)))
    rows = [values.quantile(list(_QUARTILES.values()), interpolation="nearest").tolist() for values in columns.values()]
    spread = pd.DataFrame(rows, columns=list(_QUARTILES), dtype=object)
    spread.iloc[0] = [f"{value:,.0f}" for value in rows[0]]
    spread.insert(0, f"{len(enough):,} of {len(readings):,} tests", list(columns))
    return spread
