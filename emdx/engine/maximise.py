"""Find the maximum: EM from every start, then Newton's method to land on it and to prove it by the gradient."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from emdx.control import Control
from emdx.core import peers
from emdx.core.arrays import Array
from emdx.engine import quasi_newton
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.blocks import Blocks
from emdx.engine.compute.namespace import Tensor
from emdx.engine.compute.threads import serial_blas
from emdx.engine.compute.trees import taken
from emdx.engine.convergence import close_enough
from emdx.engine.em import Status, run_em
from emdx.engine.information import for_newton, value_and_gradient
from emdx.engine.model import Model, floored, log_likelihood
from emdx.engine.newton import Derivatives, ascend
from emdx.engine.problem import Problem

_NEWTON_STEPS = 300
_CHEAP = 10**7
"""A Newton step is cheap if it takes fewer operations than about this."""
HANDOVER = 400
"""By default, the most steps of accelerated EM."""
LEADERS = 16
"""By default, the most starts that Newton's method finishes."""
_WITHIN_REACH = 5
"""A sparse problem finishes a start that is no further below the best than this, plus twice what the best gained."""
_SPARSE_LEADERS = 3
_CHORD_STEPS = 4
_CHORD_RATE = 0.03
"""About the factor by which a step with a sample's Hessian shrinks the distance to the maximum."""


class Maxima(NamedTuple):
    """Where the search from each start ended, with a row for each. A start that failed has a `loglik` of -inf.

    `status` and `history` are those of the EM stage, and `steps` counts both stages. `last_pass` holds the derivatives
    at the maximum where they would be costly to compute again, and else None.
    """

    theta: Array
    loglik: Array
    converged: Array
    steps: Array
    status: Array
    history: Array
    last_pass: Array


def maximise(
    problem: Problem,
    starts: Array,
    replicate: Array,
    control: Control,
    handover: int = HANDOVER,
    report: Callable[[float], None] = lambda done: None,
    leaders: int = LEADERS,
) -> Maxima:
    """Climb the log-likelihood from each of the `starts` (starts, parameters), and return where each ended.

    Start i is fitted to the problem's replicate `replicate[i]`. Accelerated EM hands over after `handover` steps, for
    on a flat likelihood Newton's method is far quicker. Newton's method finishes only the starts that are
    `_worth_finishing`, and a sparse problem is finished by L-BFGS-B instead. `report` is given EM's progress, from 0 to
    1.
    """
    handover = int(min(handover, problem.model.most_em_steps))
    limit = min(handover, control.max_iterations) if control.accelerate else control.max_iterations
    # On large data EM needs only a sample to come close, and a few passes over all the rows then finish.
    sampled = problem.large and control.accelerate
    tolerance = max(control.tolerance, 1e-4) if sampled else control.tolerance
    scouted = problem.sample() if sampled else problem
    with serial_blas() if sampled else nullcontext():
        state = run_em(scouted, starts, replicate, tolerance, limit, control.accelerate, report)
    state = peers.first(state) if sampled else state
    theta = state.theta
    loglik = np.where(problem.model.degenerate(theta), -np.inf, state.loglik)
    steps = state.steps
    space = problem.model.space
    if sampled:
        theta = space.normalised(np.where(space.bounded, np.maximum(theta, 1e-5), theta))
    converged = np.zeros(len(theta), dtype=bool)
    last_pass = np.full(len(theta), None)

    if problem.sparse:
        ended = Maxima(theta, loglik, state.status == Status.CONVERGED, steps, state.status, state.history, last_pass)
        return _by_quasi_newton(problem, ended, replicate, control) if control.accelerate else ended

    def objective(at: Array, running: Array) -> Derivatives:
        louis = for_newton(problem, at, replicate[rows[running]])
        for place, row in enumerate(rows[running] if sampled else ()):
            last_pass[row] = taken(louis, [place]).by_parameters(space.coordinates(at[[place]]))
        return Derivatives(*louis[:3])

    if len(rows := np.flatnonzero(_worth_finishing(problem, loglik, state.status, sampled, leaders))):
        budget = np.minimum(control.max_iterations - steps[rows], _NEWTON_STEPS)
        # A step in a probability near 0.9 is ten times as long on the logit scale.
        last_step = close_enough(problem.subjects) / 10 if sampled else 0
        if sampled and problem.model.backend == NUMPY:
            theta[rows] = _by_chords(problem, scouted, theta[rows], last_step)
        top = ascend(objective, theta[rows], space, budget, close_enough=last_step)
        # Less than a millionth of a subject is the boundary, reached with a slope of zero.
        theta[rows] = space.normalised(np.where(space.bounded & (top.theta * problem.subjects < 1e-6), 0, top.theta))
        usable = np.isfinite(top.value) & ~problem.model.degenerate(top.theta)
        loglik[rows] = np.where(usable, top.value, -np.inf)
        converged[rows] = top.converged & usable
        steps[rows] += top.steps
    return Maxima(theta, loglik, converged, steps, state.status, state.history[:, : 0 if sampled else None], last_pass)


def _by_chords(problem: Problem, sample: Problem, theta: Array, tolerance: float) -> Array:
    """Points nearer to the maximum, by Newton steps that take all the rows' gradient and only a sample's Hessian.

    Each gains about two digits, in a third of the time of a whole Newton step. Compiled code would lose more by
    compiling another pass.
    """
    space, first = problem.model.space, np.zeros(len(theta), dtype=int)
    with serial_blas():
        hessian = for_newton(sample, theta, first).by_parameters(space.coordinates(theta)).hessian
    hessian = peers.first(hessian * problem.subjects / sample.subjects)

    def objective(at: Array, running: Array) -> Derivatives:
        free = space.coordinates(at)
        value, gradient = problem.summed(value_and_gradient, first[running], at, free.kept, free.dropped)
        return Derivatives(value, gradient, free.reduce_twice(hessian[running]))

    return ascend(objective, theta, space, _CHORD_STEPS, close_enough=tolerance / _CHORD_RATE).theta


def _by_quasi_newton(problem: Problem, after_em: Maxima, replicate: Array, control: Control) -> Maxima:
    """The maxima of a sparse problem, once L-BFGS-B has finished the starts that could be the best."""
    theta, loglik, steps = after_em.theta, after_em.loglik, after_em.steps
    converged, to_beat, reach = np.zeros(len(theta), dtype=bool), -np.inf, np.inf
    for row in _could_be_best(problem, loglik):
        if (before := loglik[row]) < to_beat - reach:
            break
        theta[row], loglik[row], converged[row], more = quasi_newton.ascend(
            problem, theta[row], replicate[row], control.max_iterations - steps[row], to_beat
        )
        steps[row] += more
        if problem.replicates is None and loglik[row] > to_beat:
            to_beat, reach = loglik[row], _WITHIN_REACH + 2 * (loglik[row] - before)
    return after_em._replace(converged=converged)


def _loglik(model: Model, blocks: Blocks, theta: Tensor) -> Tensor:
    return log_likelihood(model, floored(model, theta), blocks)


def logliks(problem: Problem, theta: Array) -> Array:
    """The log-likelihood at each of a batch of parameters; of the first replicate, if the problem has replicates."""
    return problem.summed(_loglik, np.zeros(len(theta), dtype=int), theta)


def newton_is_cheap(problem: Problem) -> bool:
    """Whether a Newton step, which is a pass for the Hessian and then a linear solve, takes few operations."""
    size = problem.model.space.size
    return problem.block_cost * len(problem.blocks.weights) * size + size**3 < _CHEAP


def _could_be_best(problem: Problem, loglik: Array) -> Array:
    """The indices of the starts that a sparse problem finishes: the few leading ones, or those of every replicate."""
    rows = np.flatnonzero(np.isfinite(loglik))
    if problem.replicates is not None:
        return rows
    return rows[np.argsort(-loglik[rows])[:_SPARSE_LEADERS]]


def _worth_finishing(problem: Problem, loglik: Array, status: Array, sampled: bool, leaders: int) -> Array:
    """A mask of the starts that Newton's method should finish, among those with a finite log-likelihood.

    With replicates, that is all of them. If Newton's method is cheap, or EM saw only a sample, it is the best
    `leaders`. Otherwise it is the best, and any of the next three that had not converged and is within 2 of its
    log-likelihood.
    """
    if problem.replicates is not None:
        return np.isfinite(loglik)
    rank = np.argsort(np.argsort(-loglik))
    if sampled or newton_is_cheap(problem):
        return np.isfinite(loglik) & (rank < leaders)
    climbing = (rank < 4) & (status != Status.CONVERGED) & (loglik > loglik.max() - 2)
    return np.isfinite(loglik) & ((rank == 0) | climbing)
