"""The one door to JAX's compiled code: NumPy in, NumPy out, in double precision, with no global setting changed."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import jax
import numpy as np

from emdx.core.arrays import chunks
from emdx.engine.compute import devices
from emdx.engine.compute.batching import Plan
from emdx.engine.compute.blocks import Blocks
from emdx.engine.compute.trees import batch_size, taken

_QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}

jax.tree_util.register_dataclass(Blocks, ["rows", "weights", "shared", "outside"], ["mesh"])


def _over_rows(function: Callable[..., Any], static: Hashable, varying: Any, fixed: Any) -> Any:
    """`function(static, *row, *fixed)` for each row of `varying`, stacked on a first axis."""
    if len(jax.tree.leaves(varying)[0]) == 1:
        # Without vmap, a loop needs no masking.
        result = function(static, *jax.tree.map(lambda leaf: leaf[0], varying), *fixed)
        return jax.tree.map(lambda leaf: leaf[None], result)
    return jax.vmap(lambda row: function(static, *row, *fixed))(varying)


@cache
def _known_option(name: str, value: Any) -> bool:
    """Whether XLA accepts this compiler option. The options are its own, so each may come or go with a release."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(small: bool, serial: bool = False) -> dict[str, Any]:
    """The XLA options for this kind of work, among those that the installed release accepts.

    `small` work is left unoptimised, which compiles five times as fast. `serial` work is many short steps, which keep
    to their thread.
    """
    wanted = _QUICK_TO_COMPILE | ({"xla_backend_optimization_level": 0} if small else {})
    wanted |= {"xla_cpu_multi_thread_eigen": False, "xla_cpu_experimental_ynn_fusion_type": ""} if serial else {}
    return {name: value for name, value in wanted.items() if _known_option(name, value)}


@cache
def jitted(small: bool, serial: bool = False) -> Any:
    return jax.jit(_over_rows, static_argnums=(0, 1), compiler_options=compiler_options(small, serial))


def mapped(
    function: Callable[..., Any],
    static: Hashable,
    varying: Any,
    fixed: tuple[Any, ...],
    how: Plan,
) -> Any:
    """`runtime.mapped` on JAX: `function(static, *row, *fixed)` for each row of `varying`, as NumPy arrays.

    The calls are of one size, the last of them padded, since each size is compiled anew. Arrays that are on some
    devices already keep the work there. Otherwise it goes to the plan's device, or the CPU.
    """
    rows, size, parts = batch_size(varying), how.size, []
    with jax.enable_x64(True), jax.default_device(devices.named_or_cpu(how.device)):
        for part in chunks(rows, 1, size):
            chosen = np.minimum(np.arange(part.start, part.start + size), rows - 1)
            parts.append(jitted(how.small, how.serial)(function, static, taken(varying, chosen), fixed))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:rows], *parts)
