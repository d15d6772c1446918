"""Land on a maximum when the chances are too many for a Hessian. The model's statistics must be expected counts."""

from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.model import Model, floored, posterior
from emdx.engine.problem import Problem

FLOOR = 1e-12
_ROUND = 60


def _sums(model: Model, blocks: Blocks, theta: Array, squares: bool) -> tuple[Array, ...]:
    def one(block: Block, weights: Array) -> tuple[Array, ...]:
        loglik, shares = posterior(model.log_joint(theta, block))
        powers = [weights * shares, *([weights * shares**2] if squares else [])]
        return weights @ loglik, *(np.concatenate(model.statistics(theta, block, by_subject)) for by_subject in powers)

    return total(one, blocks)


def slopes(problem: Problem, theta: Array, replicate: int = 0, squares: bool = False) -> tuple[Any, ...]:
    """The log-likelihood, and its derivative by each parameter; and perhaps the sum of the rows' own, squared."""
    inside = floored(problem.model, theta, FLOOR)
    loglik, *sums = problem.run(_sums, np.array([replicate]), inside[None], static=(squares,))
    return float(loglik[0]), *(total[0] / inside**power for power, total in enumerate(sums, 1))


def ascend(problem: Problem, theta: Array, replicate: int, budget: int) -> tuple[Array, float, bool, int]:
    """The point, its height, whether it converged, and the steps. Each round of L-BFGS-B has new coordinates."""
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
        theta, taken = _round(problem, theta, replicate, unit, loglik, min(_ROUND, budget - steps))
        steps, last = steps + taken, loglik


def _round(problem: Problem, theta: Array, replicate: int, unit: Array, loglik: float, most: int) -> tuple[Array, int]:
    from scipy.optimize import Bounds, minimize

    space = problem.model.space
    free = space.coordinates(theta[None])
    kept, dropped = free.kept[0], free.dropped[0]

    def point(scaled: Array) -> Array:
        moved = theta + free.expand((scaled / unit - theta[kept])[None])[0]
        moved[kept] = scaled / unit
        return np.maximum(moved, 0)

    def fall(scaled: Array) -> tuple[float, Array]:
        value, slope = slopes(problem, point(scaled), replicate)
        return loglik - value, np.clip((slope[dropped] - slope[kept]) / unit, -1e3, 1e3)

    # The largest chance of each set pays for the others, and keeps some of its own.
    highest = theta[kept] + 0.9 * theta[dropped] / np.bincount(dropped)[dropped]
    options = {"maxiter": most, "ftol": 0, "gtol": 1e-7}
    optimum = minimize(
        fall, theta[kept] * unit, jac=True, method="L-BFGS-B", bounds=Bounds(0, highest * unit), options=options
    )
    return point(optimum.x) if optimum.fun <= 0 else theta, max(optimum.nit, 1)
