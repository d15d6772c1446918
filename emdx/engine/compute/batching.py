"""How a batch is cut into calls, so that each fits in the cache and JAX compiles few shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emdx.engine.compute.backends import JAX

FEW = 32
_MOST = 512
_SMALL_WORK = 2**17
_IN_CACHE = 2**20


class Plan(NamedTuple):
    """How to run a batch: on which `backend` and `device`, and how many of its rows (`size`) go in one call.

    For JAX, `small` work is outweighed by compiling it, and `serial` work keeps to one thread. On NumPy the calls may
    be `threaded`, which pays only if each is long.
    """

    backend: str
    size: int
    small: bool = False
    device: str | None = None
    serial: bool = False
    threaded: bool = False

    def on(self, devices: Sequence[str], turn: int = 0) -> "Plan":
        """This plan on device number `turn`, counting round the `devices`; unchanged if there are none."""
        return self._replace(device=devices[turn % len(devices)]) if devices else self


def plan(backend: str, rows: int, cost: int, passes: int = 1, together: bool = False) -> Plan:
    """The plan for a batch of `rows`, each of which takes `cost` numbers in each of `passes` passes.

    On NumPy a call takes as many rows as fit in the cache. JAX compiles each size anew, so a large batch goes in calls
    whose size is a power of 2, and a few rows in calls of 8 or 1, unless they are to go `together`.
    """
    if backend != JAX:
        return Plan(backend, int(np.clip(_IN_CACHE // max(1, cost), 1, rows)))
    size = min(_MOST, 2 ** max(0, 23 - cost.bit_length()))
    if rows <= 2 * FEW:
        size = min(rows, size) if together else 8 if 8 * cost * passes <= _SMALL_WORK else 1
    return Plan(backend, size, size * cost * passes <= _SMALL_WORK)
