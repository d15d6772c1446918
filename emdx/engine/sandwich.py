"""The meat of the sandwich: the products of estimating functions, summed over subjects or over clusters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.batching import plan
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.compute.namespace import Tensor, namespace
from emdx.engine.compute.runtime import mapped
from emdx.engine.model import Model
from emdx.engine.problem import Problem

Terms = Callable[..., Tensor]
"""`terms(model, block, *arguments)` gives each row's estimating functions, as (functions, rows)."""


def products(values: Tensor, weights: Tensor) -> Tensor:
    """The sum over rows of weight * u u', where u is a row's column of `values` (..., functions, rows)."""
    # A matrix times itself takes half the work.
    scaled = namespace(weights).sqrt(weights)[..., None, :] * values
    return scaled @ scaled.mT


def _products(model: Model, blocks: Blocks, arguments: tuple[Any, ...], terms: Terms) -> Tensor:
    return total(lambda block, weights: products(terms(model, block, *arguments), weights), blocks)


def by_subject(problem: Problem, terms: Terms, *arguments: Any) -> Array:
    """The meat for independent subjects, sum(weight * u u'), where u is a row's estimating functions.

    The `arguments` of `terms` are a batch, and the result is (batch, functions, functions).
    """
    return problem.summed(_products, np.arange(len(arguments[0])), arguments, static=(terms,))


def _call(call: tuple[Terms, Model], arguments: tuple[Any, ...], block: Block) -> Tensor:
    return call[0](call[1], block, *arguments)


def by_cluster(problem: Problem, rows: Array, weights: Array, clusters: Array, terms: Terms, *arguments: Any) -> Array:
    """The cluster-robust meat (1, functions, functions): the sum of U U' over the clusters' totals U of `terms`.

    Entry i says that `weights[i]` subjects like row `rows[i]` are in cluster `clusters[i]`. The entries are taken in
    order of cluster, a block at a time, so only one cluster's sum is ever carried.
    """
    model, blocks = problem.model, problem.host or problem.blocks
    width, order = blocks.weights.shape[1], np.argsort(clusters, kind="stable")
    how = plan(model.backend, 1, width * model.row_cost * model.space.size, len(order) // width + 1)
    meat, carried, current = 0.0, None, None
    for start in range(0, len(order), width):
        entries = order[start : start + width]
        block = blocks.gathered(np.resize(rows[entries], width))
        (values,) = mapped(_call, (terms, model), (arguments,), (block,), how.on(problem.devices, start // width))
        cluster = clusters[entries]
        sums = np.add.reduceat(
            values[:, : len(cluster)] * weights[entries], np.flatnonzero(np.diff(cluster, prepend=-1)), axis=1
        )
        if cluster[0] == current:
            sums[:, 0] += carried
        elif carried is not None:
            meat += np.outer(carried, carried)
        meat += sums[:, :-1] @ sums[:, :-1].T
        carried, current = sums[:, -1], cluster[-1]
    assert carried is not None
    return (meat + np.outer(carried, carried))[None]
