"""A model with its data: one data set, or a batch that differs only in its weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdx.arrays import Array
from emdx.engine.compute.blocks import RUN, Blocks
from emdx.engine.compute.namespace import Tensor, is_numpy
from emdx.engine.compute.runtime import Plan, mapped, plan
from emdx.engine.compute.threads import in_threads
from emdx.engine.compute.trees import map_leaves
from emdx.engine.model import Model

_SAMPLE_WIDTH = 4096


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
        return plan(
            self.model.backend, rows, times * self.block_cost * max(1, self.model.space.size), len(self.blocks.weights)
        )

    def run(
        self, function: Callable[..., Any], replicate: Array, *varying: Any, static: Any = (), how: Plan | None = None
    ) -> Any:
        """`function(model, blocks, *row, *static)` for each row and the replicate that it belongs to."""
        weights = None if self.replicates is None else self.replicates[replicate]
        how = how or self.plan(len(replicate))
        return mapped(_on_weights, (function, self.model, static), (replicate, weights, varying), (self.blocks,), how)

    @property
    def large(self) -> bool:
        """Many blocks in the host's memory, which threads can share and a sample of which is quick to take."""
        count = len(self.blocks.weights)
        return (
            isinstance(self.blocks.weights, np.ndarray) and self.replicates is None and count > RUN and not count % RUN
        )

    def sample(self) -> "Problem":
        """Blocks from throughout the data, on which a start can be found at a fraction of the cost."""
        last = np.count_nonzero(self.blocks.weights.any(axis=1)) - 1
        blocks = self.blocks.chosen(np.arange(RUN) * last // (RUN - 1)).narrowed(_SAMPLE_WIDTH)
        return Problem(self.model, blocks, blocks.weights.sum())

    def summed(self, function: Callable[..., Any], replicate: Array, *varying: Any, **options: Any) -> Any:
        """`run`, for a function that is a sum over the rows. Threads share large data."""
        if not self.large:
            return self.run(function, replicate, *varying, **options)

        def one(start: int) -> Any:
            part = replace(self, blocks=self.blocks.chosen(slice(start, start + RUN)))
            return part.run(function, replicate, *varying, **options)

        sums = in_threads(one, range(0, len(self.blocks.weights), RUN))
        return map_leaves(lambda *parts: np.sum(parts, axis=0), *sums)


def _on_weights(
    call: tuple[Callable[..., Any], Model, Any], replicate: Tensor, weights: Tensor | None, row: Any, blocks: Blocks
) -> Any:
    function, model, static = call
    if weights is None and is_numpy(blocks.weights):
        # So that every sum over the rows has the batch's axis, whatever else it depends on.
        weights = np.broadcast_to(blocks.weights, (*replicate.shape, *blocks.weights.shape))
    return function(model, blocks if weights is None else blocks.weighted(weights), *row, *static)
