"""What a group's prevalence allows for, when validated tests' errors are shared with groups that are held at 0 or 1.

A group with fewer positives than the test's errors pulls the specificity up, and one with more does not pull it down.
So the other groups' prevalences are too high. Each one's interval therefore also covers that from its own table and the
validation counts alone, which has no such bias. It is ours.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from emdx.core.arrays import Array
from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Quantity


def covering_own_tables(
    ends: Array, estimate: Estimate, quantities: Sequence[Quantity], interval: Callable[[Estimate, Quantity], Array]
) -> Array:
    """The `ends` (2, quantities, 1), widened for each group's prevalence that they say is above 0.

    `interval` gives the two ends of a quantity of another estimate.
    """
    ends = ends.copy()
    for row, quantity in enumerate(quantities):
        margin, *others = quantity.margins
        if quantity.key.measure != "prevalence" or others or margin.group is None or not ends[0, row, 0] > 0:
            continue
        if (own := estimate.own_table(margin.group)) is not None:
            lower, upper = interval(own, replace(quantity, margins=(margin.pooled,)))
            ends[:, row] = np.fmin(ends[0, row], lower), np.fmax(ends[1, row], upper)
    return ends
