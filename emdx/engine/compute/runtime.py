"""The one door to compiled code: NumPy in, NumPy out, in double precision, with no global setting changed."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from emdx.arrays import Array, chunks

FEW = 32
_MOST = 512
_SMALL_WORK = 2**17
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


class Plan(NamedTuple):
    """How many rows of a batch go in one call, and whether the work is so small that compiling outweighs it."""

    size: int
    small: bool


def plan(rows: int, cost: int, passes: int = 1, together: bool = False) -> Plan:
    """One of a few sizes, since each is compiled anew. A few rows share a fixed size unless `together`."""
    size = min(_MOST, 2 ** max(0, 23 - cost.bit_length()))
    if rows <= 2 * FEW:
        size = min(rows, size) if together else 8 if 8 * cost * passes <= _SMALL_WORK else 1
    return Plan(size, size * cost * passes <= _SMALL_WORK)


def _over_rows(function: Callable[..., Any], static: Hashable, varying: Any, fixed: Any) -> Any:
    if len(jax.tree.leaves(varying)[0]) == 1:
        # Without vmap, a loop needs no masking.
        found = function(static, *jax.tree.map(lambda leaf: leaf[0], varying), *fixed)
        return jax.tree.map(lambda leaf: leaf[None], found)
    return jax.vmap(lambda row: function(static, *row, *fixed))(varying)


@cache
def compiled(small: bool) -> Any:
    """Unoptimised code compiles five times as fast. The options are XLA's own, so they may not always exist."""
    options = _QUICK_TO_COMPILE | ({"xla_backend_optimization_level": 0} if small else {})
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(_over_rows, static_argnums=(0, 1), compiler_options=options)


def mapped(
    function: Callable[..., Any], static: Hashable, varying: tuple[Any, ...], fixed: tuple[Any, ...], how: Plan
) -> Any:
    """`function(static, *row, *fixed)` for each row of `varying`."""
    rows, parts = len(jax.tree.leaves(varying)[0]), []
    with jax.enable_x64(True):
        for part in chunks(rows, 1, how.size):
            chosen = np.minimum(np.arange(part.start, part.start + how.size), rows - 1)
            parts.append(compiled(how.small)(function, static, taken(varying, chosen), fixed))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:rows], *parts)


def taken(tree: Any, rows: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)
