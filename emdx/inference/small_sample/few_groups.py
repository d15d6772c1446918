"""What a default interval allows for, where the spread of a random effect is estimated from few groups.

Maximum likelihood takes that variance as known, and too small. The first two allowances are exact for the normal
means of G equal groups, with df = G less the number of coefficients that vary only between groups.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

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


def predictive_limits(centre: Array, ends: Array, errors: Array, level: float) -> Array:
    """The limits (2, ...) of one group's measure, from its values at both `ends` of its effect's posterior interval.

    That posterior can be very skewed, so its own quantiles are taken. The standard `errors` that the parameters leave
    at each end are then added, by the method of variance estimates recovery (Zou and Donner, 2008).
    """
    order = np.argsort(ends, axis=0)
    (low, high), added = np.take_along_axis(ends, order, 0), np.take_along_axis(errors, order, 0)
    below, above = np.hypot(np.maximum([centre - low, high - centre], 0), ndtri((1 + level) / 2) * added)
    return np.array([centre - below, centre + above])
