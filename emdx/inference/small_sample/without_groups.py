"""What the overall prevalence allows for, when groups are held at 0 or 1 and the tests' accuracy is estimated.

Those groups bias it away from that bound. A fit without the groups has no such bias, but tells less of the accuracy.
So the estimate stays, and only the limit that is toward the bound moves, out to that fit's. It is ours.
"""

from collections.abc import Callable, Sequence

import numpy as np

from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Quantity
from emdx.inference.request import Inference


def reach_the_fit_without_groups(
    inference: Inference,
    estimate: Estimate,
    quantities: Sequence[Quantity],
    infer: Callable[[Estimate, Sequence[Quantity]], Inference],
) -> None:
    """Move each overall prevalence's limit that is toward the nearer of 0 and 1, as far as the fit without groups.

    `infer` gives the intervals of another estimate.
    """
    for row, quantity in enumerate(quantities):
        if not quantity.is_overall_prevalence or quantity.is_contrast:
            continue
        if (ungrouped := estimate.without_groups()) is None:
            return
        found = infer(ungrouped, [quantity])
        if inference.estimate[row, 0] <= 0.5:
            inference.lower[row] = np.fmin(inference.lower[row], found.lower[0])
            at_the_bound = found.lower[0, 0] == 0
        else:
            inference.upper[row] = np.fmax(inference.upper[row], found.upper[0])
            at_the_bound = found.upper[0, 0] == 1
        # A search that stalled at the other limit does not matter.
        if found.unfinished and at_the_bound:
            inference.unfinished.append(row)
        inference.rules.add("without_groups")
