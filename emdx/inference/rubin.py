"""Rubin's (1987) rules for estimates from several imputations."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from emdx.core.arrays import Array
from emdx.inference.scales import Scale


class Pooled(NamedTuple):
    """An estimate pooled over imputations. `fraction_missing` is the proportion of its variance due to imputing."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    df: float
    fraction_missing: float


def rubin(
    estimates: Array, errors: Array, scale: Scale, level: float, clusters: float = np.inf, corrected: bool = False
) -> Pooled:
    """Pool the estimates and standard errors of m imputations on the link scale, and transform the result back.

    The total variance is T = W + (1 + 1/m) B, where W is the mean variance within imputations and B the variance
    between them. With f = (1 + 1/m) B / T, the t interval has (m - 1) / f**2 degrees of freedom. Finitely many
    `clusters` reduce those; and unless the variances are `corrected` already, the interval's W is multiplied by
    clusters / (clusters - 1).

    If some imputation has no standard error, only the plain mean can be given.
    """
    if not np.isfinite(errors).all():
        return Pooled(float(estimates.mean()), *[np.nan] * 5)
    linked, imputations = scale.link(estimates), len(estimates)
    between = (1 + 1 / imputations) * np.var(linked - linked[0], ddof=1)
    total = np.mean((errors * scale.link_derivative(estimates)) ** 2) + between
    fraction = between / total
    df = (imputations - 1) / fraction**2 if fraction > 1e-12 else np.inf
    inflation = 1.0
    if np.isfinite(clusters):
        # The complete data's own degrees of freedom (Barnard and Rubin, 1999).
        complete = max(clusters - 1, 1)
        df = 1 / (1 / df + (complete + 3) / ((complete + 1) * complete * (1 - fraction)))
        inflation += 0 if corrected else (1 - fraction) / complete
    reach = stdtrit(df, (1 + level) / 2) * np.sqrt(inflation * total)
    estimate, lower, upper = scale.inverse(linked.mean() + np.array([0, -reach, reach]))
    return Pooled(estimate, float(np.sqrt(total) / scale.link_derivative(estimate)), lower, upper, df, fraction)
