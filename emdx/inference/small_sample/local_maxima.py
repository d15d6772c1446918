"""What a profile interval gains from other local maxima of the likelihood, as a small study may have."""

from collections.abc import Sequence

import numpy as np

from emdx.core.arrays import Array
from emdx.inference.estimate import Likelihood
from emdx.inference.likelihood_ratio.profile import profiled, values_at
from emdx.inference.quantity import Quantity, nulls_of


def with_local_maxima(
    ends_and_roots: Array, likelihood: Likelihood, local_maxima: Likelihood, quantities: Sequence[Quantity], z: Array
) -> Array:
    """The `ends_and_roots`, with the intervals widened and the roots reduced to allow for other local maxima.

    A profile keeps to the maximum that it starts from. So it is followed both ways from any other whose deviance D from
    the highest is below z^2, with the cut-off z^2 - D that is left. Even one inside the interval may lie on a ridge
    that leads out of it. It is ours.
    """
    lower, upper, signed_roots = ends_and_roots
    top, heights = (
        around.derivatives(around.maximum, np.zeros(len(around.maximum), int)).value
        for around in (likelihood, local_maxima)
    )
    deviances = 2 * np.maximum(top - heights, 0)
    values = np.where(deviances < z**2, values_at(local_maxima, quantities), np.nan)
    low, high = np.transpose([quantity.reach for quantity in quantities])[..., None]
    has_room = np.array([lower > low, upper < high])
    *ends, further = profiled(local_maxima, quantities, values, np.sqrt(z**2 - deviances), has_room)
    # Where that fails, the other maximum itself still belongs in the interval.
    reached = np.hstack([values, *ends])
    # A null between two hills is within the interval.
    further = np.where(np.sign(values - nulls_of(quantities)) == -np.sign(signed_roots), 0, further)
    least = np.fmin.reduce(np.sqrt(deviances + further**2), axis=1, keepdims=True, initial=np.inf)
    return np.array([
        np.minimum(lower, np.fmin.reduce(reached, axis=1, keepdims=True, initial=np.inf)),
        np.maximum(upper, np.fmax.reduce(reached, axis=1, keepdims=True, initial=-np.inf)),
        np.sign(signed_roots) * np.minimum(np.abs(signed_roots), least),
    ])  # fmt: skip
