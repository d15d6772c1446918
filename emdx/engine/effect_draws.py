"""Draws of each group's standard normal effects from their posterior, given the model's parameters.

One point of a randomly shifted lattice is chosen, in proportion to the posterior. The trapezoid rule gives almost the
same total at every shift. So the draw is exact but for that rule's error, which falls exponentially with the number of
points. Arrays are laid out as in `quadrature.py`.
"""

from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.quadrature import REACH, Integrand, QuadratureRule, adapted, grid_of

_LEAST_POINTS = 16
_SPACING = 0.7
"""That of the fewest points, in posterior standard deviations."""
_CORE = 2.5
"""Beyond so many standard deviations, a sinh spreads the points over the tails."""
_SHARED_SPACING = 2.5
"""That of a lattice for all the groups, times the root of the number of nodes. The nodes' own is pi."""


class _Lattice(NamedTuple):
    """The `points`, the volume of each one's cell up to a constant, and the `spacing` (..., effects, groups)."""

    points: Array
    volumes: Array | float
    spacing: Array


def _shifted(count: int, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """A unit grid around 0 with `count` points along each effect, at a random shift for each entry of the `shape`."""
    return grid_of(np.arange(count) - count / 2, shape[-2]) + rng.random(shape)[..., None, :]


def _lattice(integrand: Integrand, rule: QuadratureRule, rng: np.random.Generator) -> _Lattice:
    """A lattice that resolves whatever this `rule` does."""
    shape = integrand.origin.shape
    if not rule.adaptive:
        spacing = _SHARED_SPACING / np.sqrt(rule.nodes)
        points = spacing * _shifted(int(2 * REACH / spacing), (*shape[:-1], 1), rng)
        return _Lattice(points, 1.0, np.full(shape, spacing))
    placement, count = adapted(integrand), max(rule.nodes, _LEAST_POINTS)
    spacing = _SPACING * np.sqrt(_LEAST_POINTS / count)
    rising = np.exp(spacing / _CORE * _shifted(count, (*shape[:-1], 1), rng))
    widths = np.sqrt((placement.root**2).sum(axis=-2))
    points = placement.at(_CORE * (rising - 1 / rising) / 2)
    return _Lattice(points, (rising + 1 / rising).prod(axis=-3), spacing * widths)


def drawn(
    integrand: Integrand, rule: QuadratureRule, rng: np.random.Generator, every: tuple[Array, Integrand] | None = None
) -> tuple[Array, Array]:
    """A draw (..., effects, groups) from each group's posterior, and log f there. The `rule` can integrate it.

    If the `integrand` has only one of each set of groups that are alike, `every` is each group's place in it, and the
    integrand of them all.
    """
    alike, whole = every or (np.arange(integrand.origin.shape[-1]), integrand)
    points, volumes, spacing = _lattice(integrand, rule, rng)
    logs = integrand.logs(points)
    heights = logs - (points**2).sum(axis=-3) / 2
    totals = (np.exp(heights - heights.max(axis=-2, keepdims=True)) * volumes).cumsum(axis=-2)
    marks = rng.random((*totals.shape[:-2], 1, len(alike))) * np.take(totals[..., -1:, :], alike, axis=-1)
    chosen = (np.take(totals, alike, axis=-1) < marks).sum(axis=-2)

    def at_chosen(values: Array, nodes: Array) -> Array:
        by_group = np.broadcast_to(values, (*values.shape[:-1], logs.shape[-1]))
        return np.take_along_axis(by_group.reshape(*values.shape[:-2], -1), nodes * logs.shape[-1] + alike, axis=-1)

    effects, logs = at_chosen(points, chosen[..., None, :]), at_chosen(logs, chosen)
    # Groups share the shift, so a Metropolis step, which keeps each posterior, moves them off it one by one.
    moved = effects + np.take(spacing, alike, axis=-1) * rng.uniform(-0.5, 0.5, effects.shape)
    there = whole.logs(moved[..., None, :])[..., 0, :]
    accepted = there - logs - (moved**2 - effects**2).sum(axis=-2) / 2 > -rng.exponential(size=logs.shape)
    return np.where(accepted[..., None, :], moved, effects), np.where(accepted, there, logs)
