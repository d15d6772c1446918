"""Run one function for a batch of arguments, on either backend."""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from emdx.core.arrays import chunks
from emdx.engine.compute.backends import JAX
from emdx.engine.compute.namespace import Tensor, is_numpy
from emdx.engine.compute.threads import in_threads
from emdx.engine.compute.trees import batch_size, map_leaves, taken

FEW = 32
_MOST = 512
_SMALL_WORK = 2**17
_IN_CACHE = 2**20
State = TypeVar("State")


class Plan(NamedTuple):
    """How many rows of a batch go in one call. For JAX, `small` work is outweighed by compiling it.

    On NumPy the calls may be `threaded`, which pays only if each is long.
    """

    backend: str
    size: int
    small: bool = False
    device: str | None = None
    serial: bool = False
    threaded: bool = False

    def on(self, devices: Sequence[str], turn: int = 0) -> "Plan":
        """On each of these devices in its turn."""
        return self._replace(device=devices[turn % len(devices)]) if devices else self


def plan(backend: str, rows: int, cost: int, passes: int = 1, together: bool = False) -> Plan:
    """`cost` is the numbers that one row takes. On JAX a few rows share a fixed size, unless they go `together`."""
    if backend != JAX:
        return Plan(backend, int(np.clip(_IN_CACHE // max(1, cost), 1, rows)))
    size = min(_MOST, 2 ** max(0, 23 - cost.bit_length()))
    if rows <= 2 * FEW:
        size = min(rows, size) if together else 8 if 8 * cost * passes <= _SMALL_WORK else 1
    return Plan(backend, size, size * cost * passes <= _SMALL_WORK)


def mapped(
    function: Callable[..., Any], static: Hashable, varying: tuple[Any, ...], fixed: tuple[Any, ...], how: Plan
) -> Any:
    """`function(static, *row, *fixed)` for each row of `varying`. It must also take several rows at once."""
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
    """On NumPy a batch stops with its first member, so that the caller can go on without it."""
    if not is_numpy(running(state)):
        return sys.modules["jax"].lax.while_loop(running, step, state)
    while running(state).all():
        state = step(state)
    return state
