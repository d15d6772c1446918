"""The posterior's local modes, by Newton's method from scattered starts, with Laplace's approximation to each.

Tempering can lose the smaller of two modes, since the first that a few points hit then takes them all. A climb ends in
whichever mode is nearest, whatever its mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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
        elsewhere: Densities of further starts for the climbs, since the data may put a mode far from the prior.
    """

    log_density: LogDensity
    smoothed: LogDensity
    vague: TMixture
    elsewhere: tuple[TMixture, ...] = ()


_STEP = 1e-4
_NEWTON_STEPS = 25
_GAIN = 0.1
"""A climb ends when it expects to gain less log density than this."""
_SPARE_STARTS = 30
"""This many times as many points are drawn as are needed, since most may be outside the support."""
_LEAST_MASS = 1e-4
_WEIGHING_POINTS = 200


def local_modes(target: Target, starts: int, rng: np.random.Generator) -> TMixture | None:
    """A component of equal weight for each distinct mode that holds some of the mass; None if no climb ended in one.

    It makes so many `starts` from each of the target's densities.
    """
    log_density, smoothed, vague, elsewhere = target
    drawn = [source.draw(_SPARE_STARTS * starts, rng) for source in (vague, *elsewhere)]
    if not len(points := np.vstack([some[np.isfinite(log_density(some))][:starts] for some in drawn])):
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
    kept: list[int] = []
    for index in np.argsort(-heights[peaked]):
        gaps = centres[kept] - centres[index]
        kept += [index] if (np.einsum("ki,kij,kj->k", gaps, precisions[kept], gaps) > vague.dimension).all() else []
    centres, scales = centres[kept], np.linalg.inv(precisions[kept])
    log_masses = np.array([_log_mass(log_density, *mode, rng) for mode in zip(centres, scales, strict=True)])
    if not (heavy := log_masses > log_masses.max() + np.log(_LEAST_MASS)).any():
        return None
    return TMixture(np.full(heavy.sum(), 1 / heavy.sum()), centres[heavy], scales[heavy])


def _log_mass(log_density: LogDensity, centre: Array, scale: Array, rng: np.random.Generator) -> float:
    """The log of a mode's mass up to a constant, by importance sampling. Its centre may be outside the support."""
    near = TMixture(np.ones(1), centre[None], scale[None])
    points = near.draw(_WEIGHING_POINTS, rng)
    return float(np.logaddexp.reduce(log_density(points) - near.log_density(points)))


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
