"""Likelihood-ratio tests of a meta-regression's terms, in both logits together and in each."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from emdx.core.phrases import listing
from emdx.errors import FitWarning
from emdx.estimators.meta import search
from emdx.estimators.meta.meta_design import EQUATIONS
from emdx.estimators.meta.meta_estimate import MetaEstimate
from emdx.inference.estimate import FewGroups
from emdx.results.tables import warned

_TESTED = {"both": (0, 1), EQUATIONS[0]: (0,), EQUATIONS[1]: (1,)}


def _p_value(statistic: float, columns: int, equations: int, few: FewGroups) -> float:
    """The p-value of Wilks's lambda, exp(-statistic / G), by its exact F distribution for G normal studies.

    With one equation and one column, that is the allowance that the default intervals make.
    """
    residual = max(few.df - equations + 1, 1)
    ratio = np.expm1(statistic / few.groups / equations) * residual / columns
    return float(fdtrc(equations * columns, equations * residual, ratio))


def likelihood_ratio_tests(estimate: MetaEstimate, terms: Mapping[str, list[int]]) -> pd.DataFrame:
    """The table of `MetaFit.likelihood_ratio_tests`, for the `terms` with these columns of the design."""
    model, few, rows = estimate.model, estimate.few_studies, []
    failed: list[str] = []
    for name, columns in terms.items():
        for equation, logits in _TESTED.items():
            places = [logit * len(model.design) + column for logit in logits for column in columns]
            smaller = search.maximum_of(search.without(model, places))
            statistic = max(2 * (estimate.maximum.loglik - smaller.loglik), 0.0)
            if not (smaller.converged and estimate.maximum.converged):
                statistic, failed = np.nan, [*failed, name]
            plain = chdtrc(len(places), statistic)
            p_value = _p_value(statistic, len(columns), len(logits), few) if few else plain
            rows.append((name, equation, statistic, len(places), p_value, plain))
    table = pd.DataFrame(rows, columns=["term", "equation", "statistic", "df", "p_value", "chi_squared_p_value"])
    message = f"A fit for the test of {listing(dict.fromkeys(failed))} did not converge, so that test is blank."
    return warned(table, [FitWarning("not_converged", message)] if failed else [])
