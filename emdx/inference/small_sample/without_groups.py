"""What the overall prevalence allows for, when groups are held at 0 or 1 and the tests' accuracy is estimated.

Those groups bias it away from that bound. A fit without the groups has no such bias, but tells less of the accuracy.
So the estimate stays, and only the limit that is toward the bound moves, out to that fit's. It is ours.
"""

from collections.abc import Callable, Sequence

import numpy as np

from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Quantity
from emdx.inference.request import Inference
from emdx.inference.standardisation import of_the_weighted_table


def reach_the_fit_without_groups(
    inference: Inference,
    estimate: Estimate,
    quantities: Sequence[Quantity],
    infer: Callable[[Estimate, Sequence[Quantity]], Inference],
) -> None:
    """Move each overall or standardised prevalence's limit that is toward the nearer of 0 and 1.

    `infer` gives the intervals of another estimate.
    """
    for row, quantity in enumerate(quantities):
        if quantity.is_contrast:
            continue
        if quantity.standard:
            ungrouped, same = estimate.without_groups(np.array(quantity.standard)), of_the_weighted_table(quantity)
        else:
            ungrouped, same = estimate.without_groups() if quantity.is_overall_prevalence else None, quantity
        if ungrouped is None:
            continue
        found = infer(ungrouped, [same])
        if inference.estimate[row, 0] <= 0.5:
            inference.lower[row] = np.fmin(inference.lower[row], found.lower[0])
            rule, at_the_bound = "lower_without_groups", found.lower[0, 0] == 0
        else:
            inference.upper[row] = np.fmax(inference.upper[row], found.upper[0])
            rule, at_the_bound = "upper_without_groups", found.upper[0, 0] == 1
        inference.rules.add(rule)
        # A search that stalled at the other limit does not matter.
        if found.unfinished and at_the_bound:
            inference.unfinished.append(row)
