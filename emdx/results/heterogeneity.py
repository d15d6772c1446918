"""How much groups with a random effect differ in their prevalence."""

import numpy as np
import pandas as pd

from emdx.core.progress import silenced
from emdx.errors import DataError
from emdx.inference.quantity import Key
from emdx.inference.textbook.percentiles import summarised
from emdx.models.group_prevalence import LOGISTIC_VARIANCE, sd_at
from emdx.results import tables
from emdx.results.analysis import Analysis
from emdx.results.capabilities import SampledSpreads, WithCorrelation
from emdx.results.options import Options
from emdx.results.remembered import remembered

MEASURES = ("sd_logit_prevalence", "icc")
_FIGURES = ["estimate", "std_error", "lower", "upper"]


def applies(analysis: Analysis) -> bool:
    return "prevalence" in analysis.formulas_with_effects and analysis.study.states == 2


@remembered
def table(analysis: Analysis, level: float) -> pd.DataFrame:
    """The table of `Fit.heterogeneity`: both `MEASURES`, for each term such as (1 | herd) in the prevalence."""
    if not applies(analysis):
        raise DataError(
            "heterogeneity() needs a fit of two states with a term such as (1 | herd) in prevalence=. "
            + ("This fit's spreads are in coefficients()." if analysis.columns_with_effects else "Add one.")
        )
    request = Options(level).request(analysis)
    if isinstance(analysis, SampledSpreads):
        sds = analysis.spreads_of_prevalence()
        variance = sum(draws**2 for draws in sds.values()) + LOGISTIC_VARIANCE
        draws = np.array([row for sd in sds.values() for row in (sd, sd**2 / variance)])
        found = tables.keyed(Key(measure, group=name) for name in sds for measure in MEASURES)
        found[_FIGURES] = summarised(draws, level).T
        return found.assign(interval="posterior")
    assert isinstance(analysis, WithCorrelation)
    with silenced(not analysis.control.progress):
        inference = analysis.intraclass_correlation(request)
    icc, error, lower, upper = (getattr(inference, name)[0, 0] for name in _FIGURES)
    if analysis.estimate.may_be_chance(level):
        lower, upper, inference.method[0] = np.float64(0), np.float64(1), "range"
    name = ":".join(map(str, analysis.columns_with_effects))
    found = tables.keyed(Key(measure, group=name) for measure in MEASURES)
    with np.errstate(all="ignore"):
        of_sd = [sd_at(icc), error * sd_at(icc) / (2 * icc * (1 - icc)), sd_at(lower), sd_at(upper)]
    found[_FIGURES] = [of_sd, [icc, error, lower, upper]]
    found["interval"] = pd.Series(inference.method[0] if lower <= upper else None, found.index, dtype=object)
    tables.record_rules(found, inference, [f"the spread of {name}"])
    return tables.warned(found, [tables.unfinished(f"the spread of {name}")] if inference.unfinished else [])


def shown(analysis: Analysis, level: float) -> dict[str, pd.DataFrame]:
    """The table under the key "heterogeneity", or {} for a fit that has none."""
    return {"heterogeneity": table(analysis, level)} if applies(analysis) else {}


def coefficients(analysis: Analysis, level: float) -> pd.DataFrame:
    """The table of `Fit.coefficients`, which by maximum likelihood ends with the row of any term such as sd(herd)."""
    fixed = tables.coefficients(analysis, level)
    if not isinstance(analysis, WithCorrelation):
        return fixed
    spread = table(analysis, level)
    row = spread[:1][_FIGURES].assign(equation="prevalence", term=f"sd({spread.group[0]})")[fixed.columns]
    row.attrs = spread.attrs | {"intervals": [(f"the spread of {spread.group[0]}", spread.interval[0])]}
    return tables.stacked([({}, fixed), ({}, row)])
