"""Run one function for a batch of arguments, on either backend."""

import sys
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from emdx.core.arrays import chunks
from emdx.engine.compute.backends import JAX
from emdx.engine.compute.batching import Plan
from emdx.engine.compute.namespace import Tensor, is_numpy
from emdx.engine.compute.threads import in_threads
from emdx.engine.compute.trees import batch_size, map_leaves, taken

State = TypeVar("State")


def mapped(
    function: Callable[..., Any], static: Hashable, varying: tuple[Any, ...], fixed: tuple[Any, ...], how: Plan
) -> Any:
    """`function(static, *row, *fixed)` for each row of `varying`, stacked on a first axis.

    On NumPy, `function` must also take several rows at once.
    """
    if how.backend == JAX:
        from emdx.engine.compute import compiled

        return compiled.mapped(function, static, varying, fixed, how)

    def of_rows(part: slice) -> Any:
        # As on JAX, what is not finite is judged by the caller.
        with np.errstate(all="ignore"):
            if part.stop - part.start > 1:
                return function(static, *taken(varying, part), *fixed)
            alone = function(static, *taken(varying, part.start), *fixed)
        return map_leaves(lambda leaf: np.asarray(leaf)[None], alone)

    parts = (in_threads if how.threaded else map)(of_rows, chunks(batch_size(varying), 1, how.size))
    return map_leaves(lambda *leaves: np.concatenate(leaves), *parts)


def repeat_while(running: Callable[[State], Tensor], step: Callable[[State], State], state: State) -> State:
    """The state after applying `step` for as long as it is `running`.

    On NumPy a batch stops as soon as any of its members does, so that the caller can go on without that member.
    """
    if not is_numpy(running(state)):
        return sys.modules["jax"].lax.while_loop(running, step, state)
    while running(state).all():
        state = step(state)
    return state
