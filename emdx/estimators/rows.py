"""A cohort's rows as blocks, and the sums over them that need to know how subjects were sampled."""

from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import gcd
from typing import Any

import numpy as np
import pandas as pd

from emdx.control import Control
from emdx.core import peers
from emdx.core.arrays import CHUNK, Array, chunks
from emdx.data.sampling_design import SamplingDesign, sampling_design
from emdx.data.study import Study
from emdx.data.surveyed import Surveyed
from emdx.data.unique_rows import unique_rows
from emdx.engine import sandwich
from emdx.engine.compute.backends import CPU, JAX, Chosen
from emdx.engine.compute.batching import plan
from emdx.engine.compute.blocks import RUN, Blocks, fill, host_layout, pack
from emdx.engine.compute.namespace import Tensor, flattened, namespace, stacked
from emdx.engine.compute.runtime import mapped
from emdx.engine.compute.threads import in_threads
from emdx.engine.model import Model
from emdx.engine.problem import Problem
from emdx.errors import DataError, FitWarning
from emdx.inference.sampling import choice
from emdx.inference.sampling.independent import Sampling

_MOST_AT_ONCE = 2**18
_WORTH_POOLING = 256
_MOST_POOLED = 60_000
"""With more rows the search would start on a sample, which might leave out one that stands for most of the subjects."""
Pieces = Iterable[Array]
"""A column (..., rows), some rows at a time."""


def by_pattern(study: Study, values: Array) -> Iterator[Array]:
    """Each row's value (..., rows) in chunks of rows, given each pattern's (..., patterns)."""
    if not values.any():
        return iter([np.broadcast_to(values[..., :1], (*values.shape[:-1], len(study.rows)))])
    return (np.take(values, study.rows[part], axis=-1) for part in chunks(len(study.rows), 1, CHUNK))


@dataclass(frozen=True, eq=False)
class Rows:
    """Subject-level data, laid out in blocks of equal width for the engine, with their sampling design.

    `blocks` holds this process's `size` rows, in NumPy. `subjects` counts those of all `processes`.
    """

    blocks: Blocks
    size: int
    subjects: float
    devices: tuple[str, ...]
    clusters: Array | None = None
    processes: int = 1
    cautions: tuple[FitWarning, ...] = ()
    survey: Surveyed | None = None

    @cached_property
    def sampling_design(self) -> SamplingDesign:
        return sampling_design(self.clusters, self.survey)

    @classmethod
    def of(
        cls,
        study: Study,
        columns: Mapping[str, Pieces],
        shared: Mapping[str, Any],
        model: Model,
        cost: int,
        control: Control,
    ) -> "Rows":
        """A study's rows with these `columns`, laid out for the model's backend and devices.

        `shared` holds what is the same for every row. `cost` is how many numbers one row takes in the most demanding
        pass.
        """
        size = len(study.rows)
        if model.backend == JAX:
            from emdx.engine.compute import devices

            chosen = devices.for_rows(control.devices)
            shape = devices.layout(size, cost, devices.find(chosen.names))
        else:
            shape, chosen = host_layout(size, cost), Chosen((CPU,))
        weights = [
            study.row_weights
            if study.row_counts is not None or study.sampling_design.weighted
            else np.broadcast_to(1.0, size)
        ]
        blocks = Blocks(
            {name: fill(pieces, *shape) for name, pieces in columns.items()}, fill(weights, *shape), dict(shared)
        )
        return cls(
            blocks, size, study.subjects, chosen.names, study.clusters, peers.count(), chosen.cautions, study.survey
        )

    @classmethod
    def loose(
        cls, columns: Mapping[str, Pieces], size: int, shared: Mapping[str, Any], weights: Array | None = None
    ) -> "Rows":
        """Rows to predict for, which belong to no study and stay with this process."""
        width = 64 if size <= 64 else 1024
        shape = -(-size // width), width
        blocks = Blocks(
            {name: fill(pieces, *shape) for name, pieces in columns.items()},
            fill([np.ones(size) if weights is None else weights], *shape),
            dict(shared),
        )
        return cls(blocks, size, size, ())

    @cached_property
    def _placed(self) -> MutableMapping[int, Any]:
        """What is on the devices already."""
        return {}

    def sharing(self, shared: Mapping[str, Any]) -> "Rows":
        """The same rows with these `shared` values, reusing the columns that are on the devices already."""
        return self._with_blocks(self.blocks.sharing(shared), self._placed)

    def with_column(self, name: str, column: Array) -> "Rows":
        """The same rows with a column added or replaced, which is already laid out in blocks.

        The new rows reuse what is on the devices. What they place there themselves is freed along with them.
        """
        blocks = replace(self.blocks, rows=self.blocks.rows | {name: column})
        return self._with_blocks(blocks, ChainMap({}, self._placed))

    def _with_blocks(self, blocks: Blocks, placed: MutableMapping[int, Any]) -> "Rows":
        rows = replace(self, blocks=blocks)
        object.__setattr__(rows, "_placed", placed)
        return rows

    @property
    def weights(self) -> Array:
        return self.blocks.weights.ravel()[: self.size]

    def column(self, name: str) -> Array:
        """A column (..., rows), joined across the blocks and without their padding."""
        stored = self.blocks.rows[name]
        return np.moveaxis(stored, 0, -2).reshape(*stored.shape[1:-1], self.blocks.weights.size)[..., : self.size]

    def pooled(self) -> "Rows | None":
        """The distinct rows, each with the weight of all its copies; None unless they are under half, and are few.

        Values that are censored or rounded repeat often. Sums over the subjects are the same, but the sampling design
        is lost.
        """
        if not self.size >= _WORTH_POOLING or self.processes > 1:
            return None
        columns = [values for name in self.blocks.rows for values in self.column(name).reshape(-1, self.size)]
        # The first rows show whether it is hopeless, before all are hashed.
        for size in sorted({min(self.size, 2 * _MOST_POOLED), self.size}):
            distinct, places = unique_rows([pd.factorize(values[:size])[0] for values in columns])
            if len(distinct) > min(size / 2, _MOST_POOLED):
                return None
        witness = np.empty(len(distinct), dtype=int)
        witness[places] = np.arange(self.size)
        block, weights = self.blocks.gathered(witness), np.bincount(places, self.weights)
        width = min(len(witness), self.blocks.weights.shape[1])
        blocks = pack({name: block[name] for name in self.blocks.rows}, weights, width, self.blocks.shared)
        return Rows(blocks, len(witness), self.subjects, self.devices)

    @property
    def at_hand(self) -> bool:
        """Whether a pass over all the rows is possible. It is not outside a job whose processes each held some."""
        return not self.devices or self.processes == peers.count()

    @property
    def in_all_processes(self) -> int:
        """The number of rows; or in a job of several processes, that of the subjects, on which they all agree."""
        return self.size if self.processes == 1 else round(self.subjects)

    def problem(self, model: Model) -> Problem:
        """The engine's `Problem` for a model on these rows.

        The rows are put on their devices; or on the CPU, if the fit has since moved to another machine.
        """
        if not self.at_hand:
            raise DataError(
                f"This needs all the rows again, and they are spread over {self.processes} processes. Ask for it "
                "inside that job."
            )
        if model.backend != JAX:
            return Problem(model, self.blocks, self.subjects, host=self.blocks)
        from emdx.engine.compute import devices

        chosen = devices.find(self.devices)
        blocks = devices.place(self.blocks, chosen, self._placed) if chosen else self.blocks
        return Problem(model, blocks, self.subjects, devices=devices.local(self.devices), host=self.blocks)

    def all_blocks(self) -> Blocks:
        if self.processes > 1:
            raise DataError("This needs all the rows in one process. Fit again outside the job.")
        return self.blocks

    def resampled(self, model: Model, replicates: int, rng: np.random.Generator) -> Iterator[Problem]:
        """Batches of bootstrap samples, each a `Problem` whose `replicates` are the rows' resampled weights."""
        for weights in self.resampled_weights(replicates, rng):
            yield replace(self.problem(model), replicates=weights)

    def resampled_weights(self, replicates: int, rng: np.random.Generator) -> Iterator[Array]:
        """The rows' weights in bootstrap samples, in batches of (samples, blocks, width)."""
        if self.processes > 1:
            raise DataError("The bootstrap needs all the rows in one process. Use interval='logit'.")
        return map(self.blocks.shaped, self.sampling.bootstrap(replicates, rng, max(self.sampling.cost, 2**15)))

    @cached_property
    def sampling(self) -> Sampling:
        return choice.of_rows(self.weights, self.clusters, self.survey)

    def effective_clusters(self, states: int, groups: Collection[int | None]) -> Array:
        """The effective number of clusters among the verified of each state, in these groups; None stands for all.

        It is infinite for independent subjects.
        """
        if self.sampling.has_likelihood:
            return np.full(states, np.inf)
        chosen = self.column("status") == np.arange(states)[:, None]
        if None not in groups:
            chosen &= np.isin(self.column("group"), np.array([*groups]))
        return self.sampling.effective_clusters(chosen)

    def meat(self, problem: Problem, terms: sandwich.Terms, *arguments: Any) -> Array:
        """The meat of the sandwich: the covariance of the estimating functions' totals under the sampling design."""
        return self.sampling.meat(problem, terms, *arguments)

    def by_row(self, function: Callable[..., Any], model: Model, theta: Array, fitted: "Rows | None" = None) -> Array:
        """The values (..., rows) of `function(model, theta, block)` over all the rows, for a batch of one `theta`.

        Runs of blocks take turns on this process's devices, or on those of the `fitted` rows.
        """
        count, width = self.blocks.weights.shape
        run = gcd(count, RUN) if width * RUN <= _MOST_AT_ONCE else 1
        how = plan(model.backend, 1, width * model.row_cost, count, together=True)
        names = (fitted or self).devices
        if model.backend == JAX:
            from emdx.engine.compute import devices

            names = devices.local(names)

        def one(start: int) -> Array:
            blocks = self.blocks.chosen(slice(start, start + run))
            return mapped(_side_by_side, (function, model), (theta,), (blocks,), how.on(names, start // run))[0]

        parts = in_threads(one, range(0, count, run)) if count > run else [one(0)]
        return np.concatenate(parts, axis=-1)[..., : self.size]


def _side_by_side(call: tuple[Callable[..., Any], Model], theta: Tensor, blocks: Blocks) -> Tensor:
    """A function's values on each block, joined along the last axis, which is the rows'."""
    (function, model), xp = call, namespace(theta)
    (values,) = stacked(lambda index: (function(model, theta, blocks.block(index)),), xp.arange(len(blocks.weights)))
    return flattened(xp.moveaxis(values, 0, -2), 2)
