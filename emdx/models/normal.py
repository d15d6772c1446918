"""What a cell says of a standard normal value `z`, when it is exact, censored, or missing."""

from typing import NamedTuple

import numpy as np

from emdx.core.units import ABOVE
from emdx.engine.compute.namespace import Tensor, is_numpy, log_ndtr, namespace

_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


class Inferred(NamedTuple):
    """The moments of a standard normal Z given a cell: `mean` is E[Z | cell], and `settled` is 1 - Var[Z | cell]."""

    mean: Tensor
    settled: Tensor


def log_density(z: Tensor) -> Tensor:
    return -0.5 * (z * z) - _LOG_ROOT_TWO_PI


def sides(results: Tensor, censored: Tensor) -> Tensor:
    """1 where the value is above its number, -1 where it is below, and else 0."""
    return censored * (2.0 * (results == ABOVE) - 1)


def log_tail(z: Tensor, side: Tensor) -> Tensor:
    """log P(Z > z) where `side` is 1, log P(Z < z) where it is -1, and 0 where it is 0."""
    if not is_numpy(z) or 2 * np.count_nonzero(side) > side.size or side.shape[-1] != z.shape[-1]:
        return side**2 * log_ndtr(-side * z)
    # The tail is costly, so on NumPy it is left out for the rows that need none.
    rows = np.flatnonzero(side.reshape(-1, side.shape[-1]).any(axis=0))
    logs = np.zeros(np.broadcast_shapes(z.shape, side.shape), z.dtype)
    logs[..., rows] = side[..., rows] ** 2 * log_ndtr(-side[..., rows] * z[..., rows])
    return logs


def in_tail(z: Tensor, side: Tensor) -> Inferred:
    """The moments of a standard normal truncated to the `side` of z. Both are 0 where `side` is 0.

    With the inverse Mills ratio h = phi(z) / Phi(-side z), the mean is side h and the variance 1 - h (h - side z).
    """
    hazard = side**2 * namespace(z).exp(log_density(z) - log_tail(z, side))
    return Inferred(side * hazard, hazard * (hazard - side * z))
