"""The maximum of a bivariate model, by Newton's method, and its covariance."""

from dataclasses import replace
from math import isqrt
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine import quadrature
from emdx.engine.matrices import inverse_root
from emdx.engine.newton import Ascent, Objective, ascend, masked
from emdx.engine.space import FREE, Space
from emdx.models.meta.bivariate import ANGLE, SD_A, SD_B, BivariateModel
from emdx.models.meta.cells import right_and_tested

NOISE = 0.01
"""Far from the maximum, the quadrature's error can hide a smaller rise than this."""
MANY_STUDIES = 100
"""With more, the likelihood is all but quadratic, and one start is enough."""
_SETTLED = 1e-4
"""The most that the last nodes may change the log-likelihood, over the square root of the number of studies."""
_STARTING_ANGLES = (-0.5, 0.7, -1.2)
_ON_THE_BOUNDARY = 2e-3
"""A standard deviation or the cosine of the angle is 0 if the search ends below this."""
_NO_INFORMATION = 1e-5
_INFINITE_LOGIT = 12


class Maximum(NamedTuple):
    """The `model` on as many nodes as it needs, its maximum `theta` (1, free parameters), and how the search went.

    Attributes:
        settled: Whether the last nodes that were added hardly changed the log-likelihood.
        factor: A matrix F (1, free parameters, k) such that F F' is the covariance, with any boundary held fixed.
        separating: The directions (free parameters, directions) in which the coefficients are infinite.
    """

    model: BivariateModel
    theta: Array
    loglik: float
    converged: bool
    steps: int
    settled: bool
    factor: Array
    separating: Array


def space_of(model: BivariateModel) -> Space:
    return Space(np.full(len(model.free), FREE))


def climbed(model: BivariateModel, starts: Array, objective: Objective | None = None) -> Ascent:
    """The maximum from each start, of the log-likelihood or of another `objective`."""
    objective = objective or (lambda theta, _: model.derivatives(theta))
    return ascend(objective, starts, space_of(model), gain=1e-8, noise=NOISE / 100)


def without(model: BivariateModel, places: list[int]) -> BivariateModel:
    """The model with the full parameters at these places held at 0."""
    return replace(model, free=np.setdiff1d(model.free, np.mod(places, model.size)))


def maximum_of(model: BivariateModel) -> Maximum:
    """The highest maximum. If a logit is infinite in every study, its standard deviation is then held at 0."""
    found = _from_several_starts(model)
    logits = found.model.coefficients(found.theta)[0] @ model.design
    infinite = zip((SD_A, SD_B), (np.abs(logits) > _INFINITE_LOGIT).all(axis=1), strict=True)
    if found.separating.size and (held := [sd for sd, is_so in infinite if is_so and model.is_free(sd)]):
        return _from_several_starts(without(model, [*held, ANGLE]))
    return found


def _starts(model: BivariateModel) -> Array:
    """Least squares on the empirical logits, with several correlations."""
    coefficients, sds = [], []
    for right, tested in right_and_tested(model.counts):
        logits, design = np.log((right + 0.5) / (tested - right + 0.5))[tested > 0], model.design[:, tested > 0]
        coefficients.append(np.linalg.lstsq(design.T, logits, rcond=None)[0])
        sds.append(np.clip(np.std(logits - coefficients[-1] @ design), 0.3, 2))
    several = model.is_free(ANGLE) and model.studies <= MANY_STUDIES
    angles = _STARTING_ANGLES[: None if several else 1]
    return np.array([[*np.concatenate(coefficients), *sds, angle] for angle in angles])[:, model.free]


def _from_several_starts(model: BivariateModel) -> Maximum:
    """A rough maximum on few nodes, and then the maximum on as many as settle the log-likelihood there."""
    spread = model.is_free(SD_A) or model.is_free(SD_B)
    model = replace(model, nodes=quadrature.NODE_COUNTS[0] if spread else 1)
    rough = ascend(lambda theta, _: model.derivatives(theta), _starts(model), space_of(model), 30, gain=1e-3)
    theta, steps, settled = rough.theta[[np.nanargmax(rough.value)]], int(rough.steps[np.nanargmax(rough.value)]), True
    while True:
        if spread:
            model, settled = _with_enough_nodes(model, theta)
        top = climbed(model, theta)
        theta, steps = _canonical(model, top.theta), steps + int(top.steps[0])
        if not spread or model.nodes == _with_enough_nodes(model, theta)[0].nodes:
            break
    value, _, hessian = model.derivatives(theta)
    factor, separating = _covariance(model, theta, hessian)
    converged = bool(top.converged[0])
    return Maximum(
        model, theta, float(value[0]), converged, steps, settled, factor if converged else np.nan * factor, separating
    )


def _with_enough_nodes(model: BivariateModel, theta: Array) -> tuple[BivariateModel, bool]:
    """The model with no fewer nodes, and enough for `theta`; and whether there were that many."""
    tolerance = _SETTLED * np.sqrt(model.studies)
    with np.errstate(all="ignore"):
        given = model.given_effects(theta)
        integral, settled = quadrature.settled(
            given, np.ones(model.studies), tolerance, model.nodes, quadrature.MOST_HERMITE
        )
    return replace(model, nodes=isqrt(integral.probabilities.shape[-2])), bool(settled[0])


def _canonical(model: BivariateModel, theta: Array) -> Array:
    """The same distribution with no negative standard deviation, an acute angle, and exact boundaries."""
    full = model.full(theta)[0]
    first, second, angle = full[SD_A:]
    sds = np.where(np.abs([first, second]) < _ON_THE_BOUNDARY, 0, np.abs([first, second]))
    correlation = np.sign(first * second) * np.sin(angle) * sds.all()
    on_the_line = abs(np.cos(angle)) < _ON_THE_BOUNDARY
    full[SD_A:] = *sds, np.arcsin(np.sign(correlation) if on_the_line else correlation)
    return full[None, model.free]


def on_a_boundary(model: BivariateModel, theta: Array) -> Array:
    """A mask of the full parameters that are on a boundary, or have lost their meaning because another is."""
    full, mask = model.full(theta)[0], np.zeros(model.size, dtype=bool)
    mask[SD_A:ANGLE] = full[SD_A:ANGLE] == 0
    mask[ANGLE] = mask.any() or abs(np.sin(full[ANGLE])) == 1
    return mask


def _covariance(model: BivariateModel, theta: Array, hessian: Array) -> tuple[Array, Array]:
    """A factor of the inverse information, and the directions in which the coefficients have none at all."""
    count = int((model.free < model.size + SD_A).sum())
    values, vectors = np.linalg.eigh(np.nan_to_num(-hessian[0, :count, :count]))
    separating = np.pad(vectors[:, np.abs(values) < _NO_INFORMATION], [(0, len(model.free) - count), (0, 0)])
    held = on_a_boundary(model, theta)[None, model.free]
    return inverse_root(masked(separating @ separating.T - hessian, held)) * ~held[..., None], separating
