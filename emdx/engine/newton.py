"""Damped Newton ascent over probabilities, for a batch of problems at once.

It lands exactly on a boundary that EM only crawls toward, and leaves it again if the gradient points inward.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.namespace import diagonal_matrix
from emdx.engine.matrices import eigh
from emdx.engine.space import Space

_HUNDREDTH_OF_AN_ERROR = 0.01**2 / 2
"""The log-likelihood gained by a step of 0.01 standard errors to the maximum: z^2 / 2 at z = 0.01."""
_LIGHT_DAMPING = 0.01


class Derivatives(NamedTuple):
    """An objective's value, gradient and Hessian for a batch, by the coordinates of `space.coordinates(theta)`."""

    value: Array
    gradient: Array
    hessian: Array


Objective = Callable[[Array, Array], Derivatives]
"""Takes parameters, and the index of the problem that each row of them belongs to."""


class Ascent(NamedTuple):
    """Where `ascend` ended, with a row for each start."""

    theta: Array
    value: Array
    converged: Array
    steps: Array


def rounding(value: Array) -> Array:
    """The least change in a log-likelihood of this size that is not noise."""
    return 1e-12 + 1e-14 * np.abs(value)


def ascend(
    objective: Objective,
    start: Array,
    space: Space,
    budget: int | Array = 200,
    gain: float = 1e-12,
    close_enough: float = 0.0,
    noise: float = 0.0,
) -> Ascent:
    """Maximise `objective` from each row of `start` by damped Newton steps, at most `budget` of them.

    A row has converged when an undamped step predicts a rise of less than `gain`, which means that the gradient has
    vanished. Where passes over the data are costly, a step that is shorter than `close_enough`, and under a hundredth
    of a standard error, is the last. So is one that fails, if it promised less than the objective's own `noise`.

    The damping is Levenberg-Marquardt's. A step is accepted if it achieves 5% of its predicted rise, and the damping
    then falls; otherwise the damping grows.
    """
    theta = start.copy()
    value, gradient, hessian = (np.array(part) for part in objective(theta, np.arange(len(theta))))
    damping, steps = np.zeros(len(theta)), np.zeros(len(theta), dtype=int)
    converged = np.zeros(len(theta), dtype=bool)
    usable = _finite(Derivatives(value, gradient, hessian))
    while len(rows := np.flatnonzero(usable & ~converged & (steps < budget) & (damping < 1e12))):
        trial, promised = _propose(theta[rows], gradient[rows], hessian[rows], damping[rows], space)
        length = np.abs(trial - theta[rows]).max(axis=1)
        last = (length < close_enough) & (promised < _HUNDREDTH_OF_AN_ERROR)
        converged[rows] = (last | (promised <= gain + rounding(value[rows]))) & (damping[rows] == 0)
        steps[rows] += 1
        # A last step this short needs no pass over the data to confirm it.
        sure = converged[rows] & (last | (length < 1e-7))
        theta[rows[sure]] = trial[sure]
        value[rows[sure]] = value[rows[sure]] + promised[sure]
        if sure.all():
            continue
        rows, trial, promised = rows[~sure], trial[~sure], promised[~sure]
        at_trial, rounded = objective(trial, rows), rounding(value[rows])
        better = _finite(at_trial) & (at_trial.value - value[rows] >= 0.05 * promised - rounded)
        converged[rows] |= ~better & (promised < noise) & (damping[rows] < _LIGHT_DAMPING)
        moved = rows[better]
        theta[moved] = trial[better]
        value[moved], gradient[moved], hessian[moved] = (part[better] for part in at_trial)
        eased = np.where(damping[rows] < 1e-7, 0, damping[rows] / np.where(promised <= gain + rounded, 1e3, 10))
        damping[rows] = np.where(better, eased, np.where(damping[rows] == 0, 1e-3, 8 * damping[rows]))
    return Ascent(theta, value, converged, steps)


def _finite(derivatives: Derivatives) -> Array:
    return (
        np.isfinite(derivatives.value)
        & np.isfinite(derivatives.gradient).all(1)
        & np.isfinite(derivatives.hessian).all((1, 2))
    )


def _propose(theta: Array, slope: Array, hessian: Array, damping: Array, space: Space) -> tuple[Array, Array]:
    """The point after one damped Newton step within the space, and the rise that the quadratic model predicts.

    For a step s, that rise is g' s - s' A s / 2, where g is the `slope` and A is minus the Hessian, made positive
    definite.
    """
    coordinates = space.coordinates(theta)
    room = coordinates.room(theta)
    diagonal = np.abs(np.diagonal(hessian, axis1=1, axis2=2))
    # A probability is sent to 0 if its own Newton step, slope / diagonal, would go a thousand times as far.
    held = np.isfinite(room) & (np.where(np.isfinite(room), room, 0) * diagonal <= -1e-3 * slope)
    # Scaled to a unit diagonal, so that neither the damping nor the accuracy depends on units.
    unit = np.sqrt(diagonal + np.abs(slope) + 1e-9)
    model = positive_definite(masked(hessian / (-unit[:, :, None] * unit[:, None, :]), held))
    damped = model + diagonal_matrix(np.broadcast_to(damping[:, None] + 1e-13, slope.shape))
    scaled = _bounded_step(slope / unit, damped, room * unit, held)
    step = coordinates.expand(np.where(scaled <= -room * unit, -room, scaled / unit))
    # The largest entry of a simplex is no coordinate. Keep it positive; another takes over when it gets small.
    balancing = space.bounded & (coordinates.embed(np.ones_like(slope)) == 0)
    step_length = 1 / np.maximum(1, np.where(balancing, -step / (0.9 * np.where(balancing, theta, 1)), 0).max(axis=1))
    scaled, trial = step_length[:, None] * scaled, theta + step_length[:, None] * step
    promised = np.einsum("bi,bi->b", scaled, slope / unit - 0.5 * (model @ scaled[..., None])[..., 0])
    return space.normalised(np.where(space.bounded, np.maximum(trial, 0), trial)), promised


def masked(matrix: Array, held: Array) -> Array:
    """A batch of matrices with the rows and columns that are `held` replaced by those of the identity."""
    if not held.any():
        return matrix
    matrix = np.where(held[:, :, None] | held[:, None, :], 0, matrix)
    problems, places = np.nonzero(held)
    matrix[problems, places, places] = 1
    return matrix


def positive_definite(matrix: Array) -> Array:
    """A batch of matrices with their eigenvalues in absolute value, so that a Newton step climbs away from a saddle."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = eigh(matrix)
        return (vectors * np.maximum(np.abs(values), 1e-13)[:, None, :]) @ vectors.mT
    return matrix


def _solved(matrix: Array, vector: Array) -> Array:
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        # Far out on a profile, rounding can leave a direction with no curvature at all. It gets no step.
        return np.linalg.pinv(matrix, hermitian=True) @ vector


def _bounded_step(slope: Array, curvature: Array, room: Array, held: Array) -> Array:
    """A step s >= -room that climbs the quadratic model slope @ s - s @ curvature @ s / 2, by an active-set method.

    The coordinates that are `held` go straight to their bound, and each other is held from the moment that it reaches
    its own.
    """
    held = held.copy()
    step = np.where(held, -room, 0.0)
    rows = np.arange(len(step))
    while len(rows):
        residual = np.where(held[rows], 0, slope[rows] - (curvature[rows] @ step[rows, :, None])[..., 0])
        direction = _solved(masked(curvature[rows], held[rows]), residual[..., None])[..., 0]
        falling = direction < -1e-200
        reach = np.where(falling, (room[rows] + step[rows]) / np.where(falling, -direction, 1), np.inf)
        step_length = np.clip(reach.min(axis=1, keepdims=True), 0, 1)
        blocked = reach <= step_length
        step[rows] = np.where(blocked, -room[rows], step[rows] + step_length * direction)
        held[rows] |= blocked
        rows = rows[blocked.any(axis=1)]
    return step
