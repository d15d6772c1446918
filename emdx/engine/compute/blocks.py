"""Rows in blocks of a fixed width, so that working memory and compiled code do not depend on their number."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from emdx.arrays import Array

Block: TypeAlias = Any
Sums = TypeVar("Sums")
AXIS = "blocks"
RUN = 16
"""The blocks that a CPU thread takes at a time."""
_WIDTHS = (8, 32, 128, 512, 2048, 4096)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Blocks:
    """Each of `rows` is (blocks, ..., width), and `weights` is (blocks, width). Every block also sees `shared`."""

    rows: dict[str, Any]
    weights: Any
    shared: dict[str, Any]
    mesh: Any = field(default=None, metadata={"static": True})

    def block(self, index: Any) -> Block:
        return {name: column[index] for name, column in self.rows.items()} | self.shared

    def gathered(self, rows: Array) -> Block:
        """A block of these rows, from wherever they are."""
        block, place = np.divmod(rows, self.weights.shape[1])
        return {name: np.moveaxis(column[block, ..., place], 0, -1) for name, column in self.rows.items()} | self.shared

    def chosen(self, blocks: Any) -> "Blocks":
        return Blocks({name: column[blocks] for name, column in self.rows.items()}, self.weights[blocks], self.shared)

    def weighted(self, weights: Any) -> "Blocks":
        return replace(self, weights=weights)

    def shaped(self, weights: Array) -> Array:
        """Weights (batch, rows) as (batch, blocks, width)."""
        padding = [(0, 0), (0, self.weights.size - weights.shape[1])]
        return np.pad(weights, padding).reshape(len(weights), *self.weights.shape)


def width_for(rows: int, cost: int, least: int = 32) -> int:
    """One of a few widths, and a narrow one when each row takes `cost` numbers of working memory."""
    affordable = [width for width in _WIDTHS if width >= least and (width * cost <= 2**22 or width == least)]
    return next((width for width in affordable if width >= rows), affordable[-1])


def fill(pieces: Iterable[Array], count: int, width: int) -> Array:
    """Lay pieces (..., rows) of a column end to end in (count, ..., width), padded with zeros."""
    stored, start = None, 0
    for piece in pieces:
        if stored is None:
            stored = _aligned_zeros((count, *piece.shape[:-1], width), piece.dtype)
        (first, offset), rows = divmod(start, width), piece.shape[-1]
        assert offset == 0, "only the last piece may end inside a block"
        whole, rest = divmod(rows, width)
        cut = piece[..., : whole * width].reshape(*piece.shape[:-1], whole, width)
        stored[first : first + whole] = np.moveaxis(cut, -2, 0)
        if rest:
            stored[first + whole, ..., :rest] = piece[..., whole * width :]
        start += rows
    assert stored is not None
    return stored


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """On a 64-byte boundary, where a CPU device can use the memory without copying it."""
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


def total(function: Callable[[Block, jax.Array], Sums], blocks: Blocks) -> Sums:
    """Sum `function(block, weights)` over the blocks, and over the devices that hold them."""
    if blocks.mesh is not None:

        def on_device(rows: Any, weights: jax.Array) -> Sums:
            return jax.lax.psum(total(function, Blocks(rows, weights, blocks.shared)), AXIS)

        specs: Any = {"in_specs": PartitionSpec(AXIS), "out_specs": PartitionSpec(), "check_vma": False}
        return jax.shard_map(on_device, mesh=blocks.mesh, **specs)(blocks.rows, blocks.weights)
    if len(blocks.weights) == 1:
        return function(blocks.block(0), blocks.weights[0])

    def add(index: jax.Array, sums: Sums) -> Sums:
        return jax.tree.map(jnp.add, sums, function(blocks.block(index), blocks.weights[index]))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, blocks.block(0), blocks.weights[0]))
    return jax.lax.fori_loop(0, len(blocks.weights), add, zeros)
