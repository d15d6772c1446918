"""Maximise by L-BFGS-B when there are too many probabilities for a Hessian.

The model's statistics must be expected counts, one for each parameter.
"""

from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.compute.threads import serial_blas
from emdx.engine.model import Model, floored, posterior
from emdx.engine.problem import Problem

FLOOR = 1e-12
_ROUND = 60
"""The most iterations of L-BFGS-B before the coordinates and their scales are chosen again."""
_MEMORY = 5
_FIRMLY_HELD = 0.1
"""A probability of 0 sits out a round if the log-likelihood falls by this much for each scaled unit that it rises."""


def _sums(model: Model, blocks: Blocks, theta: Array, squares: bool) -> tuple[Array, ...]:
    """The log-likelihood and each parameter's expected count; with `squares`, those of squared responsibilities too."""

    def one(block: Block, weights: Array) -> tuple[Array, ...]:
        loglik, responsibilities = posterior(model.log_joint(theta, block))
        powers = [weights * responsibilities, *([weights * responsibilities**2] if squares else [])]
        return weights @ loglik, *(np.concatenate(model.statistics(theta, block, by_subject)) for by_subject in powers)

    return total(one, blocks)


def slopes(problem: Problem, theta: Array, replicate: int = 0, squares: bool = False) -> tuple[Any, ...]:
    """The log-likelihood and its gradient by the parameters, which is expected count / probability.

    With `squares` there is a third result: the same counts with the responsibilities squared, over probability squared.
    It is the sum of the rows' squared scores, and stands in for the diagonal of the information.
    """
    inside = floored(problem.model, theta, FLOOR)
    loglik, *sums = problem.run(_sums, np.array([replicate]), inside[None], static=(squares,))
    return float(loglik[0]), *(total[0] / inside**power for power, total in enumerate(sums, 1))


def ascend(
    problem: Problem, theta: Array, replicate: int, budget: int, to_beat: float = -np.inf
) -> tuple[Array, float, bool, int]:
    """Climb from `theta`. Return the point reached, its log-likelihood, whether it converged, and the steps taken.

    Each round of L-BFGS-B has new coordinates, scaled by the root of their approximate information. Convergence is
    judged by the gain, to first order, of a scaled gradient step that is kept within [0, 1]. The gains shrink quickly,
    so it gives up when it is further below the log-likelihood `to_beat` than twice the last round's gain.
    """
    steps, last = 0, -np.inf
    while True:
        free = problem.model.space.coordinates(theta[None])
        kept, dropped = free.kept[0], free.dropped[0]
        loglik, slope, squares = slopes(problem, theta, replicate, squares=True)
        unit = np.sqrt(np.clip(squares[kept] + squares[dropped], 1e-2, 1 / FLOOR))
        gradient = slope[kept] - slope[dropped]
        step = np.clip(theta[kept] + gradient / unit**2, 0, 1) - theta[kept]
        converged = bool(step @ gradient < 1e-8 + 1e-14 * abs(loglik))
        if converged or steps >= budget or not loglik > last:
            # What is left is on its way to a boundary, or is lost in the rounding of the likelihood.
            near = bool(step @ gradient < 1e-5 + 1e-12 * abs(loglik))
            landed = theta + free.expand((step * (theta[kept] + step == 0) * near)[None])[0]
            return np.maximum(landed, 0), loglik, converged or (near and steps < budget), steps
        if to_beat - loglik > 2 * (loglik - last):
            return theta, loglik, False, steps
        # In a thin crowd nearly half the probabilities are held at 0, and the optimiser need not carry those.
        moving = (theta[kept] > 0) | (gradient > -_FIRMLY_HELD * unit)
        scaled = _Scaled(theta, kept[moving], dropped[moving], unit[moving])
        theta, taken = _round(problem, scaled, replicate, loglik, min(_ROUND, budget - steps))
        steps, last = steps + taken, loglik


class _Scaled(NamedTuple):
    """The optimiser's coordinates around `theta`: each `kept` probability times its `unit`, against the `dropped`."""

    theta: Array
    kept: Array
    dropped: Array
    unit: Array

    def point(self, scaled: Array) -> Array:
        """The parameters at these coordinates."""
        values = scaled / self.unit
        moved = self.theta - np.bincount(self.dropped, values - self.theta[self.kept], len(self.theta))
        moved[self.kept] = values
        return np.maximum(moved, 0)

    def highest(self) -> Array:
        """The coordinates' upper bounds, which leave the largest probability of each simplex a tenth of its value."""
        rise = 0.9 * self.theta[self.dropped] / np.bincount(self.dropped)[self.dropped]
        return (self.theta[self.kept] + rise) * self.unit


def _round(problem: Problem, around: _Scaled, replicate: int, loglik: float, most: int) -> tuple[Array, int]:
    """The point after up to `most` iterations of L-BFGS-B, or the start if that is better; and the iterations taken."""
    from scipy.optimize import Bounds, minimize

    theta, kept, dropped, unit = around

    def fall(scaled: Array) -> tuple[float, Array]:
        value, slope = slopes(problem, around.point(scaled), replicate)
        return loglik - value, np.clip((slope[dropped] - slope[kept]) / unit, -1e3, 1e3)

    options = {"maxiter": most, "ftol": 0, "gtol": 1e-7, "maxcor": _MEMORY}
    bounds = Bounds(0, around.highest())
    with serial_blas():
        optimum = minimize(fall, theta[kept] * unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return around.point(optimum.x) if optimum.fun <= 0 else theta, max(optimum.nit, 1)
