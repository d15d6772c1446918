"""Where row blocks live: on one device, on several, or across the processes of a job."""

from collections.abc import MutableMapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emdx.core import peers
from emdx.core.arrays import Array
from emdx.engine.compute.backends import Chosen, name_of
from emdx.engine.compute.blocks import AXIS, Blocks, in_runs
from emdx.errors import DataError, FitWarning

Placed = MutableMapping[int, tuple[Array, jax.Array]]
"""Arrays that are on their devices already, by the identity of the original, which is kept so that it stays unique."""

_NARROWEST = 64
_DIGITS = 5
"""The significant binary digits that `_rounded_up` keeps."""


def _cpus() -> list[Any]:
    """This process's CPU devices, of which there are none under JAX_PLATFORMS=cuda."""
    with suppress(RuntimeError):
        return jax.local_devices(backend="cpu")
    return []


def _by_name() -> dict[str, Any]:
    return {name_of(device): device for device in [*jax.devices(), *_cpus()]}


def find(names: Sequence[str]) -> list[Any]:
    """JAX's devices with these names, or an empty list if any name is unknown."""
    known = _by_name()
    return [known[name] for name in names] if known.keys() >= set(names) else []


def local(names: Sequence[str]) -> tuple[str, ...]:
    """The names, among these, of the devices that belong to this process."""
    return tuple(name_of(device) for device in find(names) if device.process_index == jax.process_index())


def named_or_cpu(name: str | None) -> Any:
    """The device with this name; failing that, a CPU; and failing that, this process's first device."""
    return next(iter([*find([name] if name else []), *_cpus(), *jax.local_devices()]))


@cache
def has_double(device: Any) -> bool:
    """Whether the device computes in double precision.

    That is tried out, since a device without it may raise an error or round in silence.
    """
    with suppress(RuntimeError, TypeError, ValueError), jax.enable_x64(True):
        return bool(jax.device_put(np.float64(1), device) + 1e-12 > 1)
    return False


def _in_double(devices: list[Any]) -> Chosen:
    """These devices if they have double precision, and otherwise the CPU with a warning.

    It raises instead in a job of several processes, or if JAX has no CPU device.
    """
    local = [device for device in devices if device.process_index == jax.process_index()]
    if all(device.platform == "cpu" or has_double(device) for device in local):
        return Chosen(tuple(map(name_of, devices)))
    fault = f"The device {name_of(local[0])} has no double precision, which every fit needs."
    if peers.count() > 1 or not _cpus():
        raise DataError(f"{fault} Run again with JAX_PLATFORMS=cpu.")
    return Chosen((name_of(_cpus()[0]),), (FitWarning("no_float64", f"{fault} The CPU was used instead."),))


def _named(wanted: Any) -> list[Any]:
    """The devices that `Control(devices=wanted)` asks for, or an empty list if JAX lacks them."""
    every = jax.devices()
    if wanted is None or wanted == "all":
        return every[:1] if wanted is None and every[0].platform == "cpu" else every
    if isinstance(wanted, int):
        return every[:wanted] if wanted <= len(every) else []
    if isinstance(wanted, str):
        return [device for name, device in _by_name().items() if wanted in (name, device.platform)]
    return find(wanted)


def _lacking(wanted: Any) -> str:
    return f"Control(devices={wanted!r}) asks for what JAX does not have. It has {', '.join(_by_name())}."


def for_rows(wanted: Any) -> Chosen:
    """The devices for work that is split by rows.

    By default they are every GPU or TPU, or one CPU; in a job, every device of every process.
    """
    if peers.count() > 1:
        if wanted not in (None, "all"):
            raise DataError("In a job of several processes every device is used. Leave Control(devices=) out.")
        return _in_double(jax.devices())
    if not (chosen := _named(wanted)):
        raise DataError(_lacking(wanted))
    return _in_double(chosen)


def for_table(wanted: Any, large: bool = False) -> Chosen:
    """The devices for work that is not split by rows: the CPU, unless the work is `large` or devices are asked for."""
    if peers.count() > 1 or (wanted is None and not large):
        return _in_double([named_or_cpu(None)])
    if chosen := _named(wanted):
        return _in_double(chosen)
    names = _in_double([named_or_cpu(None)]).names
    return Chosen(names, (FitWarning("no_such_device", f"{_lacking(wanted)} The fit ran on {names[0]} instead."),))


def _one_cpu(devices: list[Any]) -> bool:
    return len(devices) == 1 and devices[0].platform == "cpu"


def _rounded_up(number: int) -> int:
    """`number` rounded up by at most a sixteenth, to one of few values, since each shape is compiled anew."""
    step = 2 ** max(0, number.bit_length() - _DIGITS)
    return -(-number // step) * step


def layout(rows: int, cost: int, devices: list[Any]) -> tuple[int, int]:
    """The number and the width of this process's blocks. Every device gets as many as any other.

    A CPU is fastest on blocks that stay in its cache, and an accelerator on blocks that fill its cores.
    """
    widest, budget = (2**12, 2**22) if devices[0].platform == "cpu" else (2**18, 2**27)
    widest = int(np.clip(2 ** ((budget // cost).bit_length() - 1), _NARROWEST, widest))
    local_devices = sum(device.process_index == jax.process_index() for device in devices)
    per_device = max(peers.gather(-(-rows // local_devices)))
    count = -(-per_device // widest)
    count = in_runs(count) if _one_cpu(devices) else _rounded_up(count)
    return count * local_devices, _rounded_up(max(_NARROWEST // 2, -(-per_device // count)))


def place(blocks: Blocks, devices: list[Any], placed: Placed) -> Blocks:
    """The blocks with their arrays on the `devices`. One CPU reads the blocks where they are.

    Only arrays that are not yet in `placed` are sent, and they are added to it.
    """
    if _one_cpu(devices):
        return blocks
    mesh = Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None

    def sent(array: Array) -> jax.Array:
        if id(array) not in placed:
            placed[id(array)] = array, _send(array, devices[0], mesh)
        return placed[id(array)][1]

    rows, weights = jax.tree.map(sent, (blocks.rows, blocks.weights))
    return replace(blocks, rows=rows, weights=weights, mesh=mesh)


def _send(array: Array, device: Any, mesh: Mesh | None) -> jax.Array:
    with jax.enable_x64(True):
        if mesh is None:
            return jax.device_put(array, device)
        return jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec(AXIS)), array)
