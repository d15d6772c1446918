"""What the overall prevalence allows for, when groups are held at 0 or 1 and the tests' accuracy is estimated.

Those groups bias it away from that bound. A fit without the groups has no such bias, but tells less of the accuracy.
So the estimate stays, and only the limit that is toward the bound moves, out to that fit's. It is ours.
"""

import numpy as np

from emdx.core.arrays import Array


def reaching_the_fit_without_groups(ends: Array, of_that_fit: Array, toward_zero: bool) -> Array:
    """The `ends`, with the lesser of the two fits' lower limits if `toward_zero`; or else the greater upper limit."""
    lower, upper = ends
    if toward_zero:
        return np.array([np.fmin(lower, of_that_fit[0]), upper])
    return np.array([lower, np.fmax(upper, of_that_fit[1])])
