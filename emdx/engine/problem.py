"""A model with its data: one data set, or a batch that differs only in its weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from emdx.arrays import Array
from emdx.engine.blocks import Blocks
from emdx.engine.model import Model
from emdx.engine.runtime import Plan, mapped, plan


@dataclass(frozen=True, eq=False)
class Problem:
    """`replicates`, if given, is (batch, blocks, width) and takes the place of the blocks' own weights."""

    model: Model
    blocks: Blocks
    subjects: float
    replicates: Array | None = None

    @property
    def block_cost(self) -> int:
        return self.model.row_cost * self.blocks.weights.shape[-1]

    def plan(self, rows: int, times: int = 1) -> Plan:
        """For a pass that differentiates by every parameter, so many times."""
        return plan(rows, times * self.block_cost * max(1, self.model.space.size), len(self.blocks.weights))

    def run(
        self, function: Callable[..., Any], replicate: Array, *varying: Any, static: Any = (), how: Plan | None = None
    ) -> Any:
        """`function(model, blocks, *row, *static)`, compiled, for each row and the replicate that it belongs to."""
        weights = None if self.replicates is None else self.replicates[replicate]
        how = how or self.plan(len(replicate))
        return mapped(_on_weights, (function, self.model, static), (weights, varying), (self.blocks,), how)


def _on_weights(
    call: tuple[Callable[..., Any], Model, Any], weights: jax.Array | None, row: Any, blocks: Blocks
) -> Any:
    function, model, static = call
    return function(model, blocks if weights is None else blocks.weighted(weights), *row, *static)
