"""Rows in blocks of a fixed width, so that working memory and compiled code do not depend on their number."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import Array

Block: TypeAlias = Any
Sums = TypeVar("Sums")
_WIDTHS = (8, 32, 128, 512, 2048, 4096)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Blocks:
    """Each of `rows` is (blocks, ..., width), and `weights` is (blocks, width). Every block also sees `shared`."""

    rows: dict[str, Any]
    weights: Any
    shared: dict[str, Any]

    def block(self, index: Any) -> Block:
        return {name: column[index] for name, column in self.rows.items()} | self.shared

    def __iter__(self) -> Iterator[tuple[Block, Any]]:
        return ((self.block(index), self.weights[index]) for index in range(len(self.weights)))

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


def pack(rows: Mapping[str, Array], weights: Array, width: int, shared: Mapping[str, Any] | None = None) -> Blocks:
    """Cut columns (..., rows) into blocks. The padding repeats the last row, with no weight."""
    count = -(-len(weights) // width)

    def cut(column: Array, mode: Any) -> Array:
        padded = np.pad(column, [*[(0, 0)] * (column.ndim - 1), (0, count * width - len(weights))], mode)
        return np.ascontiguousarray(np.moveaxis(padded.reshape(*column.shape[:-1], count, width), -2, 0))

    return Blocks(
        {name: cut(column, "edge") for name, column in rows.items()}, cut(weights, "constant"), dict(shared or {})
    )


def total(function: Callable[[Block, jax.Array], Sums], blocks: Blocks) -> Sums:
    """Sum `function(block, weights)` over the blocks."""
    if len(blocks.weights) == 1:
        return function(blocks.block(0), blocks.weights[0])

    def add(index: jax.Array, sums: Sums) -> Sums:
        return jax.tree.map(jnp.add, sums, function(blocks.block(index), blocks.weights[index]))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, blocks.block(0), blocks.weights[0]))
    return jax.lax.fori_loop(0, len(blocks.weights), add, zeros)
