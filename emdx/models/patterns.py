"""The probability that a latent-state model gives to any pattern of results, observed or hypothetical."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.units import ABOVE, BELOW, SQUARED
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.batching import plan
from emdx.engine.compute.blocks import Block, Blocks, pack, width_for
from emdx.engine.compute.namespace import Tensor, short_sum
from emdx.engine.compute.runtime import mapped
from emdx.engine.model import floored, posterior
from emdx.models.latent_model import LatentModel


class Patterns(NamedTuple):
    """Rows of test `results` (patterns, tests), each with its true `status` (or `MISSING`) and its `group`."""

    results: Array
    status: Array
    group: Array

    @classmethod
    def joined(cls, parts: Sequence["Patterns"]) -> "Patterns":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def where(self, chosen: Any) -> "Patterns":
        return Patterns(*(column[chosen] for column in self))

    def columns(self) -> dict[str, Array]:
        """The patterns as a block's columns, with the rows on the last axis."""
        return {
            "results": self.results.T.astype(np.int8),
            "status": self.status.astype(np.int8),
            "group": self.group.astype(np.int32),
        }

    def blocks(
        self, model: LatentModel, shared: Mapping[str, Any], weights: Array | None = None, least: int = 32
    ) -> Blocks:
        return blocks_of(model, self.columns(), shared, weights, least)


def margin_patterns(margin: Margin, tests: int, groups: int) -> Patterns:
    """Every joint result of the margin's tests, in each group that it covers."""
    covered = np.arange(groups) if margin.group is None else np.array([margin.group])
    group, *levels = np.indices((len(covered), *margin.shape[1:])).reshape(len(margin.shape), -1)
    results = np.full((len(group), tests), MISSING, dtype=np.int8)
    for test, level in zip(margin.tests, levels, strict=True):
        results[:, test] = level
    return Patterns(results, np.full(len(group), MISSING), covered[group])


def continuous_columns(
    results: Array, values: Array, tests: Collection[int], steps: Array | None = None
) -> dict[str, Array]:
    """The block columns that describe the continuous `tests`: their `values`, and each mark that some cell needs.

    `results` and `values` have the rows on their last axis. `emdx.models.parts.continuous` explains the marks, and
    `emdx.models.parts.titres` any `steps`.
    """
    censored = np.zeros(values.shape, dtype=bool)
    censored[list(tests)] = np.isin(results[list(tests)], (BELOW, ABOVE))
    marks = {"censored": censored, "censored twice": censored.sum(axis=0) > 1}
    marks["squared"] = np.isin(np.arange(len(values)), list(tests))[:, None] & (results[: len(values)] == SQUARED)
    marks |= {} if steps is None else {"steps": steps}
    return {"values": values} | {name: mark for name, mark in marks.items() if mark.any()}


def query_rows(margins: Sequence[Margin], tests: int, groups: int) -> dict[str, Array]:
    """The columns of the rows whose probabilities are these margins' cells, one margin after another."""
    by_margin = [margin_patterns(margin, tests, groups) for margin in margins]
    values, queried = [np.zeros(patterns.results.shape) for patterns in by_margin], set()
    for margin, patterns, numbers in zip(margins, by_margin, values, strict=True):
        for test, queries in zip(margin.tests, margin.statistic or (), strict=False):
            if queries is not None:
                levels = np.arange(len(numbers)) // prod(margin.shape[2 + margin.tests.index(test) :]) % len(queries)
                patterns.results[:, test], numbers[:, test] = np.array(queries)[levels].T
                queried.add(test)
    columns = Patterns.joined(by_margin).columns()
    return columns | (continuous_columns(columns["results"], np.concatenate(values).T, queried) if queried else {})


def blocks_of(
    model: LatentModel,
    columns: Mapping[str, Array],
    shared: Mapping[str, Any],
    weights: Array | None = None,
    least: int = 32,
) -> Blocks:
    """Pack the columns into blocks of a width that suits the model. Each row's weight is 1 by default."""
    rows = len(columns["status"])
    width = width_for(model.backend, rows, model.space.size * model.states * model.nodes, least)
    return pack(columns, np.ones(rows) if weights is None else weights, width, shared)


def log_by_state(model: LatentModel, theta: Tensor, block: Block) -> Tensor:
    """log P(state, row), as (..., states, rows)."""
    return posterior(model.by_state(model.log_joint(floored(model, theta), block)))[0]


def _log_states(model: LatentModel, theta: Tensor, block: Block) -> tuple[Tensor]:
    return (log_by_state(model, theta, block),)


def _state_scores(model: LatentModel, theta: Tensor, block: Block) -> tuple[Tensor, Tensor]:
    """log P(state, row), and its derivatives (..., parameters, states, rows) with any random effect integrated out."""
    theta = floored(model, theta)
    logs, nodes = posterior(model.by_state(model.log_joint(theta, block)))
    return logs, short_sum(nodes[..., None, :, :, :] * model.by_state(model.scores_by_parameter(theta, block)))


def by_block(model: LatentModel, theta: Array, blocks: Blocks, rows: int, scores: bool) -> Iterator[list[Array]]:
    """log P(state, row) as (batch, states, rows), and if asked its derivatives (batch, parameters, states, rows).

    It is on NumPy whatever the backend, since one pass over patterns never repays compiling it.
    """
    width = blocks.weights.shape[1]
    how = plan(NUMPY, len(theta), width * model.row_cost * (model.space.size if scores else 1))
    for start in range(0, rows, width):
        arrays = mapped(_state_scores if scores else _log_states, model, (theta,), (blocks.block(start // width),), how)
        yield [array[..., : rows - start] for array in arrays]


def log_states(model: LatentModel, theta: Array, patterns: Patterns, shared: Mapping[str, Any]) -> Array:
    """log P(state, pattern), as (batch, states, patterns)."""
    blocks = patterns.blocks(replace(model, backend=NUMPY), shared)
    return np.concatenate([logs for (logs,) in by_block(model, theta, blocks, len(patterns.status), False)], axis=-1)


def row_scores(
    model: LatentModel, theta: Array, columns: Mapping[str, Array], shared: Mapping[str, Any]
) -> Iterator[Array]:
    """The derivatives of log P(row) at one point, as (rows, parameters), a block at a time."""
    blocks = blocks_of(replace(model, backend=NUMPY), columns, shared)
    for logs, scores in by_block(model, theta, blocks, len(columns["status"]), True):
        weights = np.exp(logs[0] - logs[0].max(axis=0))
        yield np.einsum("psr,sr->rp", scores[0], weights / weights.sum(axis=0))


BESIDE_RESULTS = ("values", "censored", "censored twice", "squared", "steps", "repeats")
"""The columns that add detail to `results`: continuous values, their marks, and repeated readings."""


def without_values(block: Block) -> Block:
    """The block without the columns that depend on its `results`, for rows whose results are about to be replaced."""
    return {name: column for name, column in block.items() if name not in (*BESIDE_RESULTS, "patterns")}
