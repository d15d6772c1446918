"""The posterior's local modes, by Newton's method from scattered starts, with Laplace's approximation to each.

Tempering can lose the smaller of two modes, since the first that a few points hit then takes them all. A climb ends in
whichever mode is nearest, whatever its mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from emdx.core.arrays import Array
from emdx.engine.independence.t_mixture import TMixture
from emdx.engine.newton import Derivatives, ascend
from emdx.engine.space import FREE, Space

LogDensity = Callable[[Array], Array]
"""A function of points (count, d)."""


class Target(NamedTuple):
    """What is to be sampled.

    Attributes:
        log_density: The unnormalised log posterior, which is -inf outside the support.
        smoothed: The same with a steep penalty in place of -inf, so that a climb can follow the edge of the support.
        vague: A density that covers the prior.
    """

    log_density: LogDensity
    smoothed: LogDensity
    vague: TMixture


_STEP = 1e-4
_NEWTON_STEPS = 25
_GAIN = 0.1
"""A climb ends when it expects to gain less log density than this."""
_SPARE_STARTS = 30
"""This many times as many points are drawn as are needed, since most may be outside the support."""
_LEAST_MASS = 1e-3


def local_modes(target: Target, starts: int, rng: np.random.Generator) -> TMixture | None:
    """A component of equal weight for each distinct mode that holds some of the mass; None if no climb ended in one."""
    log_density, smoothed, vague = target
    points = vague.draw(_SPARE_STARTS * starts, rng)
    if not len(points := points[np.isfinite(log_density(points))][:starts]):
        return None
    space = Space(np.full(vague.dimension, FREE))
    with np.errstate(all="ignore"):
        tops = ascend(lambda at, _: _by_differences(smoothed, at), points, space, _NEWTON_STEPS, _GAIN)
        heights, _, hessians = _by_differences(smoothed, tops.theta)
    curvatures = np.linalg.eigvalsh(-np.nan_to_num(hessians, posinf=0, neginf=0))
    if not (
        peaked := np.isfinite(hessians).all(axis=(1, 2)) & (curvatures[:, 0] > 1e-9 * curvatures[:, -1].clip(1))
    ).any():
        return None
    centres, precisions = tops.theta[peaked], -hessians[peaked]
    masses = softmax(heights[peaked] - np.log(curvatures[peaked]).sum(axis=1) / 2)
    kept: list[int] = []
    for index in np.argsort(-heights[peaked]):
        gaps = centres[kept] - centres[index]
        distinct = (np.einsum("ki,kij,kj->k", gaps, precisions[kept], gaps) > vague.dimension).all()
        kept += [index] if distinct and masses[index] > _LEAST_MASS * masses.max() else []
    return TMixture(np.full(len(kept), 1 / len(kept)), centres[kept], np.linalg.inv(precisions[kept]))


def _by_differences(log_density: LogDensity, points: Array) -> Derivatives:
    """The value, gradient and Hessian at each point by finite differences, from one batch of evaluations."""
    count, size = points.shape
    axes, (rows, columns) = np.eye(size), np.tril_indices(size, -1)
    moves = _STEP * np.vstack([np.zeros(size), axes, -axes, axes[rows] + axes[columns]])
    values = log_density((points[:, None] + moves).reshape(-1, size)).reshape(count, -1)
    value, up, down, both = np.split(values, [1, 1 + size, 1 + 2 * size], axis=1)
    hessian = (up + down - 2 * value)[:, :, None] * axes
    hessian[:, rows, columns] = hessian[:, columns, rows] = both - up[:, rows] - up[:, columns] + value
    return Derivatives(value[:, 0], (up - down) / (2 * _STEP), hessian / _STEP**2)
