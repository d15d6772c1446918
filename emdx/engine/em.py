"""The EM loop, with Anderson's acceleration (Walker and Ni, 2011) guarded so that the likelihood never falls."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.batching import plan
from emdx.engine.compute.blocks import Blocks
from emdx.engine.compute.namespace import Tensor, is_numpy, namespace, sum_by
from emdx.engine.compute.runtime import repeat_while
from emdx.engine.compute.trees import map_leaves, taken
from emdx.engine.model import Model, em_map, floored
from emdx.engine.problem import Problem
from emdx.engine.space import Space

HISTORY = 512
"""The number of steps, from the first, whose log-likelihood is recorded."""
_MEMORY = 8
"""The most past steps that Anderson's acceleration combines."""
_VERY_MANY, _SHORT_MEMORY = 20_000, 3
"""With this many parameters, combining more past steps than this takes longer than the E-step."""
_LEAST_STRIDE = 2.0**-20
_ROUNDING = 1e-14
"""A relative fall in the log-likelihood as small as this is rounding error, and the step is accepted."""
_RIDGE = 1e-10
_MOST_SHRINKAGE = 20
"""An extrapolation may divide a probability, as plain EM would have it, by at most this."""
_WORK_PER_CALL = 2 * 10**8
"""Roughly how many numbers the inner loop works through before it returns to `run_em`."""


class Status(IntEnum):
    """Whether EM is still running from a start, or why it stopped."""

    RUNNING = 0
    CONVERGED = 1
    NOT_FINITE = 2
    FELL = 3

    def explain(self, steps: int) -> str:
        """A clause for a message, which says why a fit that ended with this status did not reach a maximum."""
        return {
            Status.RUNNING: f"it was stopped after {steps:,} steps. Raise Control(max_iterations=)",
            Status.CONVERGED: "EM came to rest, but not at a maximum",
            Status.NOT_FINITE: "the likelihood or the M-step was not finite. Try other starting values",
            Status.FELL: "the M-step lowered the likelihood, however short it was made",
        }[self]


class State(NamedTuple):
    """The state of the EM loop, with a row for each start.

    Attributes:
        theta: The best point so far.
        image: The result of one plain EM step from `theta`.
        loglik: The log-likelihood at `theta`.
        trial: The point to be tried next.
        stride: 2 if `trial` is an extrapolation, and otherwise the fraction of the EM step that it takes.
        image_changes: The last few changes in `image`, newest first, each scaled as its residual change is.
        residual_changes: The last few changes in the residual, `image - theta`, each scaled to unit length.
        steps: The number of evaluations of the EM map, rejected trials included.
        status: The value of a `Status`.
        history: `loglik` after each of the first `HISTORY` steps, NaN until taken; empty if there are replicates.
    """

    theta: Any
    image: Any
    loglik: Any
    trial: Any
    stride: Any
    image_changes: Any
    residual_changes: Any
    steps: Any
    status: Any
    history: Any


def run_em(
    problem: Problem,
    starts: Array,
    replicate: Array,
    tolerance: float,
    max_steps: int,
    accelerate: bool,
    report: Callable[[float], None] = lambda done: None,
) -> State:
    """Run EM from each of the `starts` (starts, parameters), and return the final state.

    Start i is fitted to the problem's replicate `replicate[i]`. It has converged when an accepted EM step moves no
    parameter by more than `tolerance` * max(1, |parameter|). The inner loop returns now and then, so that Ctrl-C works
    and finished starts drop out.
    """
    batch, size = starts.shape
    remembered = min(_MEMORY if size <= _VERY_MANY else _SHORT_MEMORY, problem.model.space.dimension)
    memory = np.zeros((batch, remembered if accelerate else 0, size))
    history = np.full((batch, HISTORY if problem.replicates is None else 0), np.nan)
    zeros = np.zeros(batch, dtype=int)
    state = State(
        starts, starts, np.full(batch, -np.inf), starts, np.ones(batch), memory, memory, zeros, zeros, history
    )
    state = map_leaves(np.array, state)
    how = plan(
        problem.model.backend, batch, problem.block_cost + memory[0].size, len(problem.blocks.weights), together=True
    )
    how = how._replace(threaded=problem.sparse and how.size == 1)
    burst = int(np.clip(_WORK_PER_CALL // (how.size * problem.block_cost * len(problem.blocks.weights)), 1, 2000))
    while len(rows := np.flatnonzero((state.status == Status.RUNNING) & (state.steps < max_steps))):
        # A batch waits for its slowest member, so a large one is thinned out more often.
        until = np.minimum(state.steps[rows] + (min(burst, 24) if len(rows) > how.size else burst), max_steps)
        arguments = taken(state, rows), until, np.full(len(rows), tolerance)
        for whole, part in zip(state, problem.run(advance, replicate[rows], *arguments, how=how), strict=True):
            whole[rows] = part
        report(float(np.where(state.status == Status.RUNNING, state.steps / max_steps, 1).mean()))
    return state


def advance(model: Model, blocks: Blocks, state: State, until: Tensor, tolerance: Tensor) -> State:
    """The state after more steps, until a start has stopped or its step count has reached `until`."""
    return repeat_while(
        lambda state: (state.status == Status.RUNNING.value) & (state.steps < until),
        lambda state: _step(model, blocks, state, tolerance),
        state,
    )


def _step(model: Model, blocks: Blocks, old: State, tolerance: Tensor) -> State:
    """The state after one evaluation of the EM map, at the trial point.

    The trial is accepted unless the log-likelihood falls or something is not finite. Otherwise the stride is halved, so
    a rejected extrapolation gives way to the plain EM step, and that to half of it.
    """
    xp, first = namespace(old.trial), old.steps == 0
    image, loglik = em_map(model, floored(model, old.trial), blocks)
    finite = xp.isfinite(loglik) & xp.isfinite(image).all(axis=-1)
    better = finite & (loglik >= old.loglik - _ROUNDING * xp.abs(loglik))
    accepted = old._replace(theta=old.trial, image=image, loglik=loglik, trial=image, stride=xp.ones_like(old.stride))
    if old.image_changes.shape[-2]:
        accepted = _extrapolated(model, old, accepted, first)
    # A one-step Newton M-step can overshoot, so even a plain step may need shortening.
    stride = old.stride / 2
    rejected = old._replace(trial=old.theta + stride[..., None] * (old.image - old.theta), stride=stride)
    new = _either(better, accepted, rejected)
    still = xp.abs(image - old.trial) <= tolerance[..., None] * xp.maximum(1, xp.abs(image))
    stuck = ~better & (first | (stride < _LEAST_STRIDE))
    failure = xp.where(finite, Status.FELL.value, Status.NOT_FINITE.value)
    status = xp.where(
        better & still.all(axis=-1), Status.CONVERGED.value, xp.where(stuck, failure, Status.RUNNING.value)
    )
    history = xp.where(np.arange(old.history.shape[-1]) == old.steps[..., None], new.loglik[..., None], old.history)
    return new._replace(steps=old.steps + 1, status=status.astype(old.status.dtype), history=history)


def _either(condition: Tensor, yes: State, no: State) -> State:
    """For each start, the first state if its `condition` holds and else the second."""
    if is_numpy(condition) and condition.all() == condition.any():
        return yes if condition.all() else no
    return map_leaves(partial(_chosen, condition), yes, no)


def _chosen(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """`where(condition, yes, no)` for a condition on the leading (batch) axes."""
    if yes is no:
        return yes
    return namespace(yes).where(condition.reshape(condition.shape + (1,) * (yes.ndim - condition.ndim)), yes, no)


def _extrapolated(model: Model, old: State, new: State, first: Tensor) -> State:
    """`new` with Anderson's extrapolation as its trial point, and with the latest changes remembered.

    trial = image - image_changes' g, where g minimises |residual - residual_changes' g|^2 + _RIDGE |g|^2.
    """
    xp, residual = namespace(new.image), new.image - new.theta
    change = residual - (old.image - old.theta)
    # Stored at unit length, or the small late steps would be lost beside the early ones.
    weight = xp.where(first, 0, 1 / (xp.linalg.norm(change, axis=-1) + 1e-100))[..., None]
    residuals = _remembered(weight * change, old.residual_changes)
    images = _remembered(weight * (new.image - old.image), old.image_changes)
    gram = residuals @ residuals.mT + _RIDGE * np.eye(residuals.shape[-2])
    mixture = xp.linalg.solve(gram, residuals @ residual[..., None])
    trial = _within_space(model.space, new.image - (mixture.mT @ images)[..., 0, :], new.image)
    return new._replace(trial=trial, stride=xp.where(first, 1.0, 2.0), image_changes=images, residual_changes=residuals)


def _remembered(newest: Tensor, earlier: Tensor) -> Tensor:
    """The `earlier` rows with the `newest` put first and the oldest dropped."""
    return namespace(newest).concatenate([newest[..., None, :], earlier[..., :-1, :]], axis=-2)


def _within_space(space: Space, trial: Tensor, image: Tensor) -> Tensor:
    """`trial` with each probability raised to at least image / _MOST_SHRINKAGE, and each simplex renormalised.

    EM can never leave zero, so a probability must approach it only by steps.
    """
    if not space.bounded.any():
        return trial
    xp, simplex = namespace(trial), space.simplex % (len(space.members) + 1)
    trial = xp.where(space.bounded, xp.maximum(trial, image / _MOST_SHRINKAGE), trial)
    return xp.where(space.bounded, trial / sum_by(trial, simplex, len(space.members) + 1)[..., simplex], trial)
