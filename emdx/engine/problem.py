"""A model with its data: one data set, or a batch that differs only in its weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdx.core import peers
from emdx.core.arrays import Array
from emdx.engine.compute.batching import Plan, plan
from emdx.engine.compute.blocks import RUN, Blocks, pack
from emdx.engine.compute.namespace import Tensor, is_numpy
from emdx.engine.compute.runtime import mapped
from emdx.engine.compute.threads import in_threads
from emdx.engine.compute.trees import map_leaves
from emdx.engine.model import Model

_SAMPLE_WIDTH = 4096
_SPARSE_ROW_COST = 16


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data, on which functions of a batch of parameters are run.

    `replicates`, if given, is (batch, blocks, width) and takes the place of the blocks' own weights. So do
    `outside_replicates` for the rows of `blocks.outside`.

    The work goes to this process's `devices`. A cohort's blocks may have been sent there already, so it also gives them
    in the `host`'s memory. A `sparse` problem has too many parameters for a Hessian.
    """

    model: Model
    blocks: Blocks
    subjects: float
    replicates: Array | None = None
    devices: tuple[str, ...] = ()
    host: Blocks | None = None
    outside_replicates: Array | None = None
    sparse: bool = False

    def with_outside(self, outside: Blocks | None, replicates: Array | None = None) -> "Problem":
        """A copy with these outside rows, which are in the likelihood but are not the study's subjects."""
        return replace(self, blocks=replace(self.blocks, outside=outside), outside_replicates=replicates)

    @property
    def block_cost(self) -> int:
        """Roughly how many numbers one block takes in one EM step."""
        if self.sparse:
            # A row holds only its own few results, and not a number for each parameter.
            return _SPARSE_ROW_COST * self.blocks.weights.shape[-1] + self.model.space.size
        return self.model.row_cost * self.blocks.weights.shape[-1]

    def plan(self, rows: int, times: int = 1) -> Plan:
        """How to cut a batch of `rows` into calls, for a pass that takes `times` derivatives by every parameter."""
        return plan(
            self.model.backend, rows, times * self.block_cost * max(1, self.model.space.size), len(self.blocks.weights)
        )

    def run(
        self, function: Callable[..., Any], replicate: Array, *varying: Any, static: Any = (), how: Plan | None = None
    ) -> Any:
        """`function(model, blocks, *row, *static)` for each row of the `varying` arguments, stacked on a first axis.

        For row i, the blocks have the weights of replicate `replicate[i]`, if the problem has replicates.
        """
        weights = tuple(None if of is None else of[replicate] for of in (self.replicates, self.outside_replicates))
        how = (how or self.plan(len(replicate))).on(self.devices)
        return mapped(_on_weights, (function, self.model, static), (replicate, weights, varying), (self.blocks,), how)

    @property
    def large(self) -> bool:
        """Whether a start is better found on a sample of the rows."""
        return self.host is not None and self.replicates is None and self.blocks.weights.size > RUN * self._sample_width

    @property
    def _sample_width(self) -> int:
        return min(self.blocks.weights.shape[1], _SAMPLE_WIDTH)

    def sample(self) -> "Problem":
        """The problem on a subsample of rows from throughout the data, which is the same in every process of a job.

        The rows keep their weights, so its log-likelihood is not on the scale of the whole data's.
        """
        host, width = self.host or self.blocks, self._sample_width
        weights = host.weights.ravel()
        filled = len(weights) - int(np.argmax(weights[::-1] > 0))
        size = min(filled, RUN * width // peers.count())
        # One from each stretch of the rows, at random so that no cycle in them can be mistaken for the whole.
        edges = np.arange(size + 1) * filled // size
        rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        block = host.gathered(rows)
        chosen_rows = {name: block[name] for name in host.rows}, weights[rows]
        columns, weights = map_leaves(lambda *parts: np.concatenate(parts, axis=-1), *peers.gather(chosen_rows))
        width *= 4 if 4 * width <= host.weights.shape[1] else 1
        sample = Problem(self.model, pack(columns, weights, width, host.shared), weights.sum(), devices=self.devices)
        return sample.with_outside(self.blocks.outside)

    def summed(self, function: Callable[..., Any], replicate: Array, *varying: Any, **options: Any) -> Any:
        """What `run` returns, for a function that is a sum over the data's rows. Threads share large data."""
        count = len(self.blocks.weights)
        if not is_numpy(self.blocks.weights) or self.replicates is not None or count <= RUN or count % RUN:
            return self.run(function, replicate, *varying, **options)

        def one(start: int) -> Any:
            part = replace(self, blocks=self.blocks.chosen(slice(start, start + RUN)))
            part = part.with_outside(self.blocks.outside if start == 0 else None)
            return part.run(function, replicate, *varying, **options)

        sums = in_threads(one, range(0, count, RUN))
        return map_leaves(lambda *parts: np.sum(parts, axis=0), *sums)


def _on_weights(
    call: tuple[Callable[..., Any], Model, Any],
    replicate: Tensor,
    replicated: tuple[Tensor, Tensor],
    row: Any,
    blocks: Blocks,
) -> Any:
    """Call the function of `Problem.run`, with the `replicated` weights, if any, in place of the blocks' own."""
    function, model, static = call
    weights, outside = replicated
    if outside is not None and blocks.outside is not None:
        blocks = replace(blocks, outside=blocks.outside.weighted(outside))
    if weights is None and is_numpy(blocks.weights):
        # So that every sum over the rows has the batch's axis, whatever else it depends on.
        weights = np.broadcast_to(blocks.weights, (*replicate.shape, *blocks.weights.shape))
    return function(model, blocks if weights is None else blocks.weighted(weights), *row, *static)
