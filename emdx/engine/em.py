"""The EM loop, with Anderson acceleration guarded so that the likelihood never falls."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import Array
from emdx.engine.compute.blocks import Blocks
from emdx.engine.compute.runtime import plan, taken
from emdx.engine.model import Model, em_map, floored
from emdx.engine.problem import Problem

HISTORY = 512
_MEMORY = 8
_LEAST_STRIDE = 2.0**-20
_WORK_PER_CALL = 2 * 10**8


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    NOT_FINITE = 2
    FELL = 3

    def explain(self, steps: int) -> str:
        return {
            Status.RUNNING: f"it was stopped after {steps:,} steps. Raise Control(max_iterations=)",
            Status.CONVERGED: "EM came to rest, but not at a maximum",
            Status.NOT_FINITE: "the likelihood or the M-step was not finite. Try other starting values",
            Status.FELL: "the M-step lowered the likelihood, however short it was made",
        }[self]


class State(NamedTuple):
    """`theta` is the best point so far and `image` its EM step. `trial` is tried next: an extrapolation if `stride`
    is 2, and otherwise that share of the EM step."""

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
    report: Callable[[float], None] = lambda share: None,
) -> State:
    """Run every start. Compiled code returns now and then, so that Ctrl-C works and finished starts drop out."""
    batch, size = starts.shape
    memory = np.zeros((batch, min(_MEMORY, problem.model.space.dimension) if accelerate else 0, size))
    history = np.full((batch, HISTORY if problem.replicates is None else 0), np.nan)
    zeros = np.zeros(batch, dtype=int)
    state = State(
        starts, starts, np.full(batch, -np.inf), starts, np.ones(batch), memory, memory, zeros, zeros, history
    )
    state = jax.tree.map(np.array, state)
    how = plan(batch, problem.block_cost + memory[0].size, len(problem.blocks.weights), together=True)
    burst = int(np.clip(_WORK_PER_CALL // (how.size * problem.block_cost * len(problem.blocks.weights)), 1, 2000))
    while len(rows := np.flatnonzero((state.status == Status.RUNNING) & (state.steps < max_steps))):
        # A batch waits for its slowest member, so a large one is thinned out more often.
        until = np.minimum(state.steps[rows] + (min(burst, 24) if len(rows) > how.size else burst), max_steps)
        arguments = taken(state, rows), until, np.full(len(rows), tolerance)
        for whole, part in zip(state, problem.run(advance, replicate[rows], *arguments, how=how), strict=True):
            whole[rows] = part
        report(float(np.where(state.status == Status.RUNNING, state.steps / max_steps, 1).mean()))
    return state


def advance(model: Model, blocks: Blocks, state: State, until: jax.Array, tolerance: jax.Array) -> State:
    return jax.lax.while_loop(
        lambda state: (state.status == Status.RUNNING.value) & (state.steps < until),
        lambda state: _step(model, blocks, state, tolerance),
        state,
    )


def _step(model: Model, blocks: Blocks, old: State, tolerance: jax.Array) -> State:
    image, loglik = em_map(model, floored(model, old.trial), blocks)
    residual = image - old.trial
    finite = jnp.isfinite(loglik) & jnp.isfinite(image).all()
    better = finite & (loglik >= old.loglik - 1e-14 * jnp.abs(loglik))
    first = old.steps == 0
    accepted = old._replace(theta=old.trial, image=image, loglik=loglik, trial=image, stride=1.0)
    if len(old.image_changes):
        accepted = _extrapolated(model, old, accepted, first)
    # A one-step Newton M-step can overshoot, so even a plain step may need shortening.
    stride = old.stride / 2
    rejected = old._replace(trial=old.theta + stride * (old.image - old.theta), stride=stride)
    new = jax.tree.map(lambda yes, no: jnp.where(better, yes, no), accepted, rejected)
    at_rest = better & (jnp.abs(residual) <= tolerance * jnp.maximum(1, jnp.abs(image))).all()
    stuck = ~better & (first | (stride < _LEAST_STRIDE))
    failure = jnp.where(finite, Status.FELL.value, Status.NOT_FINITE.value)
    status = jnp.where(at_rest, Status.CONVERGED.value, jnp.where(stuck, failure, Status.RUNNING.value))
    history = jnp.where(jnp.arange(len(old.history)) == old.steps, new.loglik, old.history)
    return new._replace(steps=old.steps + 1, status=status.astype(old.status.dtype), history=history)


def _extrapolated(model: Model, old: State, new: State, first: jax.Array) -> State:
    residual = new.image - new.theta
    change = residual - (old.image - old.theta)
    # Stored at unit length, or the small late steps would be lost beside the early ones.
    weight = jnp.where(first, 0, 1 / (jnp.linalg.norm(change) + 1e-100))
    residuals = jnp.concatenate([weight * change[None], old.residual_changes[:-1]])
    images = jnp.concatenate([weight * (new.image - old.image)[None], old.image_changes[:-1]])
    mix = jnp.linalg.solve(residuals @ residuals.T + 1e-10 * jnp.eye(len(residuals)), residuals @ residual)
    trial, space = new.image - mix @ images, model.space
    if space.bounded.any():
        # EM can never leave zero, so approach it by steps.
        trial = jnp.where(space.bounded, jnp.maximum(trial, new.image / 20), trial)
        totals = jnp.zeros(len(space.members) + 1).at[space.simplex].add(trial)
        trial = jnp.where(space.bounded, trial / totals[space.simplex], trial)
    return new._replace(
        trial=trial, stride=jnp.where(first, 1.0, 2.0), image_changes=images, residual_changes=residuals
    )
