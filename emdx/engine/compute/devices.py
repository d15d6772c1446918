"""Where row blocks live: on one device, on several, or across the processes of a job."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emdx import peers
from emdx.engine.compute import compiled  # noqa: F401  (it tells JAX of Blocks)
from emdx.engine.compute.backends import name_of
from emdx.engine.compute.blocks import AXIS, RUN, Blocks
from emdx.errors import DataError


def _by_name() -> dict[str, Any]:
    return {name_of(device): device for device in [*jax.devices(), *jax.devices("cpu")]}


def find(names: tuple[str, ...]) -> list[Any]:
    """These devices, or none if any is not here."""
    known = _by_name()
    return [known[name] for name in names] if known.keys() >= set(names) else []


def choose(wanted: Any) -> list[Any]:
    """By default every GPU or TPU, or one CPU; in a job, every device of every process."""
    every = jax.devices()
    if peers.count() > 1:
        if wanted not in (None, "all"):
            raise DataError("In a job of several processes every device is used. Leave Control(devices=) out.")
        return every
    if wanted is None or wanted == "all":
        return every[:1] if wanted is None and every[0].platform == "cpu" else every
    known = _by_name()
    if isinstance(wanted, int):
        chosen = every[:wanted] if wanted <= len(every) else []
    elif isinstance(wanted, str):
        chosen = [device for name, device in known.items() if wanted in (name, device.platform)]
    else:
        chosen = find(wanted)
    if not chosen:
        raise DataError(f"Control(devices={wanted!r}) asks for what JAX does not have. It has {', '.join(known)}.")
    return chosen


def _one_cpu(devices: list[Any]) -> bool:
    return len(devices) == 1 and devices[0].platform == "cpu"


def block_width(rows: int, cost: int, devices: list[Any]) -> int:
    """A CPU is fastest on blocks that stay in its cache, and an accelerator on blocks that fill its cores."""
    widest, budget = (2**12, 2**22) if devices[0].platform == "cpu" else (2**18, 2**27)
    needed = -(-max(peers.gather(rows)) * peers.count() // len(devices))
    affordable = [
        2**power for power in range(6, 19, 2) if 2**power <= widest and (2**power * cost <= budget or power == 6)
    ]
    return next((width for width in affordable if width >= needed), affordable[-1])


def block_count(rows: int, width: int, devices: list[Any]) -> int:
    """This process's blocks: as many on each device as on any other, and one of few counts, since each compiles."""
    local = sum(device.process_index == jax.process_index() for device in devices)
    each = max(peers.gather(-(-rows // (width * local))))
    step = RUN if each > RUN and _one_cpu(devices) else 2 ** max(0, each.bit_length() - 4)
    return -(-each // step) * step * local


def place(blocks: Blocks, devices: list[Any]) -> Blocks:
    """Send the blocks to the devices, once. A CPU reads them where they are."""
    if _one_cpu(devices) and devices[0] == jax.local_devices()[0]:
        return blocks
    with jax.enable_x64(True):
        if len(devices) == 1:
            return jax.device_put(blocks, devices[0])
        mesh = Mesh(np.array(devices), (AXIS,))
        sharding = NamedSharding(mesh, PartitionSpec(AXIS))
        rows, weights = jax.tree.map(
            lambda local: jax.make_array_from_process_local_data(sharding, local), (blocks.rows, blocks.weights)
        )
        return replace(blocks, rows=rows, weights=weights, mesh=mesh)
