"""What a cell says of a standard normal value `z`, when it is exact, censored, or missing."""

from typing import NamedTuple

import numpy as np

from emdx.core.units import ABOVE
from emdx.engine.compute.namespace import Tensor, log_ndtr, namespace

_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


class Inferred(NamedTuple):
    """The value's `mean` given the cell, and how much of its variance the cell has `settled`."""

    mean: Tensor
    settled: Tensor


def log_density(z: Tensor) -> Tensor:
    return -0.5 * (z * z) - _LOG_ROOT_TWO_PI


def sides(results: Tensor, censored: Tensor) -> Tensor:
    """1 where the value is above its number, -1 where it is below, and else 0."""
    return censored * (2.0 * (results == ABOVE) - 1)


def log_tail(z: Tensor, side: Tensor) -> Tensor:
    return side**2 * log_ndtr(-side * z)


def in_tail(z: Tensor, side: Tensor) -> Inferred:
    hazard = side**2 * namespace(z).exp(log_density(z) - log_tail(z, side))
    return Inferred(side * hazard, hazard * (hazard - side * z))
