"""What stands beside a true prevalence."""

from dataclasses import replace

import numpy as np
import pandas as pd

from emdx.results import tables
from emdx.results.analysis import Analysis
from emdx.results.capabilities import Regressed, has
from emdx.results.options import Options


def shown(analysis: Analysis, level: float) -> dict[str, pd.DataFrame]:
    """The tables shown beside a true prevalence, by name: the apparent prevalence, and any formula's odds ratios.

    The dict is empty for another kind of fit.
    """
    if analysis.apparent is None:
        return {}
    apparent = replace(analysis.by_population(), estimate=analysis.apparent)
    further = {"apparent_prevalence": tables.estimates(apparent, "prevalence", Options(level))}
    further["apparent_prevalence"]["measure"] = "positive_pools" if analysis.study.pooling else "apparent_prevalence"
    if has(analysis, Regressed):
        slopes = tables.coefficients(analysis, level).query("term != 'Intercept'").reset_index(drop=True)
        with np.errstate(over="ignore"):
            ratios = np.exp(slopes[["estimate", "lower", "upper"]]).rename(columns={"estimate": "odds_ratio"})
        further |= {"odds_ratios": slopes[["term"]].join(ratios)} if len(slopes) else {}
    return further
