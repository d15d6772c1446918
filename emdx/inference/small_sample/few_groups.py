"""What a default interval allows for, where the spread of a random effect is estimated from few groups.

Maximum likelihood takes that variance as known, and too small. The first two allowances are exact for the normal
means of G equal groups, with df = G less the number of coefficients that vary only between groups.
"""

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from emdx.core.arrays import Array
from emdx.inference.estimate import FewGroups


def cut_off_ratio(few: FewGroups | None, level: float) -> float:
    """The likelihood-ratio cut-off G ln(1 + t^2 / df) that is equivalent to Student's test, over the usual one."""
    if few is None:
        return 1.0
    tail = (1 + level) / 2
    return float(few.groups * np.log1p(stdtrit(few.df, tail) ** 2 / few.df) / ndtri(tail) ** 2)


def error_ratio(few: FewGroups) -> float:
    """The factor sqrt(G / df), which makes the square of a standard error unbiased. Student's t goes with it."""
    return float(np.sqrt(few.groups / few.df))


def beta_limits(mean: Array, sd: Array, level: float) -> Array:
    """The equal-tailed limits (2, ...) of the Beta distribution with these moments; 0 and 1 if none has them.

    One group's prevalence can have so skewed a posterior that limits on the logit scale would lie far beyond it.
    """
    tails = np.reshape([(1 - level) / 2, (1 + level) / 2], (2, *[1] * mean.ndim))
    with np.errstate(all="ignore"):
        size = mean * (1 - mean) / sd**2 - 1
        return np.where(size <= 0, tails.round(), betaincinv(mean * size, (1 - mean) * size, tails))
