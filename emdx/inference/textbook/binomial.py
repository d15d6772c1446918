"""Wilson's interval and Clopper and Pearson's, for proportions on complete data."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from emdx.core.arrays import Array, Margin
from emdx.core.phrases import listing
from emdx.errors import DataError
from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Quantity, margins_of
from emdx.inference.request import Inference, Request


def wilson(hits: Array, trials: Array | float, z: float) -> Array:
    """The lower and upper ends of Wilson's score interval for x `hits` in n `trials`.

    They are (x + z**2 / 2 -/+ z sqrt(x (n - x) / n + z**2 / 4)) / (n + z**2).
    """
    reach = z * np.sqrt(hits * (trials - hits) / trials + z**2 / 4)
    return np.clip([(hits + z**2 / 2 + sign * reach) / (trials + z**2) for sign in (-1, 1)], 0, 1)


def clopper_pearson(hits: Array, trials: Array, level: float) -> Array:
    """The lower and upper ends of the exact interval, which are NaN with no trials."""
    tail = (1 - level) / 2
    lower = np.where(hits == 0, 0, betaincinv(hits, trials - hits + 1, tail))
    upper = np.where(hits == trials, 1, betaincinv(hits + 1, trials - hits, 1 - tail))
    return np.where(trials == 0, np.nan, [lower, upper])


def plain_counts(estimate: Estimate, margins: Sequence[Margin], method: str) -> dict[Margin, Array]:
    """Each margin's cells as counts of independent, verified subjects. Other data are refused, naming `method`."""
    counts = estimate.counts(margins)
    if counts is None:
        raise DataError(
            f"interval={method!r} needs complete data: fit_verification with every subject verified, and no "
            "covariates, clusters, survey or outside prevalence. Use interval='auto'."
        )
    return dict(zip(margins, counts, strict=True))


def fill_binomial(inference: Inference, estimate: Estimate, quantities: Sequence[Quantity], request: Request) -> None:
    """Fill in Wilson's intervals, or for method "exact" Clopper and Pearson's. Every quantity must be a proportion."""
    counts = plain_counts(estimate, margins_of(quantities), request.method)
    if others := dict.fromkeys(quantity.key.measure for quantity in quantities if not quantity.proportion):
        raise DataError(
            f"interval={request.method!r} is for a single proportion of subjects, such as sensitivity, and so not for "
            f"{listing(others)} here. Use interval='auto'."
        )
    hits, trials = np.array([quantity.terms(quantity.gather(counts)) for quantity in quantities]).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        if request.method == "exact":
            lower, upper = clopper_pearson(hits, trials, request.level)
        else:
            lower, upper = wilson(hits, trials, request.z)
    inference.lower[:] = np.where(trials == 0, np.nan, np.where(hits == 0, 0, lower))
    inference.upper[:] = np.where(trials == 0, np.nan, np.where(hits == trials, 1, upper))
