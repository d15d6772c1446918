"""Rows in blocks of a fixed width, so that working memory and compiled code do not depend on their number."""

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from math import prod
from operator import add
from typing import Any, TypeAlias, TypeVar

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.backends import JAX, NUMPY
from emdx.engine.compute.namespace import Tensor, is_numpy
from emdx.engine.compute.trees import map_leaves

Block: TypeAlias = Any
Sums = TypeVar("Sums")
AXIS = "blocks"
"""The name of the device mesh's axis, along which the blocks are shared out."""
RUN = 16
"""The blocks that a CPU thread takes at a time."""
_WIDTHS = (8, 32, 128, 512, 2048, 4096)
_BUDGET = 2**22
"""The most numbers that the work on one block should take."""
# Threads take turns at the interpreter between NumPy's calls, so each call must be long.
_WIDEST = 32_768


@dataclass(frozen=True, eq=False)
class Blocks:
    """The rows of a data set, cut into blocks of equal width and padded with rows of no weight.

    Each column in `rows` is (blocks, ..., width), and `weights` is (..., blocks, width). Every block sees `shared`.
    `mesh` is JAX's device mesh, if the blocks are on several devices. Rows `outside` are in the likelihood too, but are
    not the study's subjects.
    """

    rows: dict[str, Any]
    weights: Any
    shared: dict[str, Any]
    mesh: Any = None
    outside: "Blocks | None" = None

    def block(self, index: Any) -> Block:
        """One block, as a dict of its columns (..., width) and the shared values."""
        return {name: column[index] for name, column in self.rows.items()} | self.shared

    def gathered(self, rows: Array) -> Block:
        """One block made of these `rows`, which are numbered through all the blocks."""
        block, place = np.divmod(rows, self.weights.shape[1])
        return {name: np.moveaxis(column[block, ..., place], 0, -1) for name, column in self.rows.items()} | self.shared

    def chosen(self, blocks: Any) -> "Blocks":
        """The blocks at these indices, without the mesh or the outside rows."""
        return Blocks({name: column[blocks] for name, column in self.rows.items()}, self.weights[blocks], self.shared)

    def sharing(self, shared: Mapping[str, Any]) -> "Blocks":
        return replace(self, shared=self.shared | dict(shared))

    def weighted(self, weights: Any) -> "Blocks":
        return replace(self, weights=weights)

    def shaped(self, weights: Array) -> Array:
        """Weights (batch, rows) as (batch, blocks, width)."""
        padding = [(0, 0), (0, self.weights.size - weights.shape[1])]
        return np.pad(weights, padding).reshape(len(weights), *self.weights.shape)


def remembered(block: Block, key: Hashable, theta: Tensor, compute: Callable[[], Tensor]) -> Tensor:
    """`compute()`, cached in the block under `key` for as long as `theta` is the same.

    Only NumPy needs the cache, since XLA finds such repeats by itself.
    """
    if not is_numpy(theta):
        return compute()
    if key not in block or not np.array_equal(block[key][0], theta):
        block[key] = theta.copy(), compute()
    return block[key][1]


def width_for(backend: str, rows: int, cost: int, least: int = 32) -> int:
    """The width of a block, for so many `rows` that each take `cost` numbers of working memory.

    Costly rows get narrow blocks. JAX compiles each width anew, so it takes one of a few, and at least `least`.
    """
    affordable = [width for width in _WIDTHS if width >= least and (width * cost <= _BUDGET or width == least)]
    if backend != JAX:
        return max(1, min(rows, affordable[-1]))
    return next((width for width in affordable if width >= rows), affordable[-1])


def host_layout(rows: int, cost: int) -> tuple[int, int]:
    """For NumPy, the number and the width of a cohort's blocks. Many blocks come in whole runs, for the threads."""
    widest = width_for(NUMPY, rows, cost)
    widest = next((wide for wide in (_WIDEST, _WIDEST // 2) if rows > RUN * wide and wide * cost <= _BUDGET), widest)
    count = in_runs(-(-rows // widest))
    return count, -(-rows // count)


def in_runs(count: int) -> int:
    """`count` rounded up to a multiple of `RUN`, unless it is under one run."""
    return count if count <= RUN else -(-count // RUN) * RUN


def fill(pieces: Iterable[Array], count: int, width: int) -> Array:
    """Lay pieces (..., rows) of a column end to end in (count, ..., width), padded with zeros."""
    stored, start = None, 0
    for piece in pieces:
        if stored is None:
            stored = _aligned_zeros((count, *piece.shape[:-1], width), piece.dtype)
        end = start + piece.shape[-1]
        for index in range(start // width, -(-end // width)):
            first, last = max(start, index * width), min(end, (index + 1) * width)
            stored[index, ..., first - index * width : last - index * width] = piece[..., first - start : last - start]
        start = end
    assert stored is not None
    return stored


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array of zeros that starts on a 64-byte boundary, where a CPU device can use it without a copy."""
    size = prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, dtype=np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)


def pack(rows: Mapping[str, Array], weights: Array, width: int, shared: Mapping[str, Any]) -> Blocks:
    """Cut whole columns (..., rows) into blocks. The padding has no weight."""
    shape = -(-len(weights) // width), width
    return Blocks(
        {name: fill([column], *shape) for name, column in rows.items()}, fill([weights], *shape), dict(shared)
    )


def total(function: Callable[[Block, Tensor], Sums], blocks: Blocks) -> Sums:
    """Sum `function(block, weights)` over the blocks, and over the devices that hold them."""
    count = blocks.weights.shape[-2]

    def of_block(index: Any) -> Sums:
        return function(blocks.block(index), blocks.weights[..., index, :])

    def added(index: Any, sums: Sums) -> Sums:
        return map_leaves(add, sums, of_block(index))

    if blocks.mesh is not None:
        return _over_devices(function, blocks)
    if count == 1 or is_numpy(blocks.weights):
        return reduce(lambda sums, index: added(index, sums), range(1, count), of_block(0))
    jax = sys.modules["jax"]
    return jax.lax.fori_loop(0, count, added, map_leaves(jax.numpy.zeros_like, jax.eval_shape(lambda: of_block(0))))


def total_with_outside(function: Callable[[Block, Tensor], Sums], blocks: Blocks) -> Sums:
    """`total` over the study's rows and the outside rows, as the sums that make up a likelihood need."""
    sums = total(function, blocks)
    return sums if blocks.outside is None else map_leaves(add, sums, total(function, blocks.outside))


def _over_devices(function: Callable[[Block, Tensor], Sums], blocks: Blocks) -> Sums:
    """`total` for blocks on a mesh: each device sums its own blocks, and the devices' sums are added."""
    jax = sys.modules["jax"]

    def on_device(rows: Any, weights: Tensor) -> Sums:
        return jax.lax.psum(total(function, Blocks(rows, weights, blocks.shared)), AXIS)

    spec = jax.sharding.PartitionSpec
    sharded = jax.shard_map(on_device, mesh=blocks.mesh, in_specs=spec(AXIS), out_specs=spec(), check_vma=False)
    return sharded(blocks.rows, blocks.weights)
