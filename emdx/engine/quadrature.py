"""Integrals over one or two standard normal effects of each group, by adaptive Gauss-Hermite quadrature.

A group's integral is E f(z), where f is its likelihood given its effects z. The nodes are centred on the mode of
f(z) phi(z) and scaled by the curvature there (Liu and Pierce, 1994), so a few serve a group of any size.

A posterior can be far from normal, though. That of a herd with no case, among herds that differ greatly, is the prior
cut off at a cliff. So past `MOST_HERMITE` nodes the trapezoid rule takes over, across the range of each posterior. Its
error falls exponentially with the number of nodes too (Trefethen and Weideman, 2014).

Arrays end in the axes (effects, nodes, groups), without those that they do not need, after any batch axes.
"""

from bisect import bisect_left, bisect_right
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import roots_hermitenorm

from emdx.core.arrays import Array
from emdx.engine.compute.namespace import Tensor, constant, namespace, short_sum
from emdx.engine.compute.runtime import repeat_while
from emdx.engine.compute.trees import map_leaves
from emdx.engine.model import posterior

NODE_COUNTS = (7, 11, 17, 27, 43, 69, 111, 179, 289, 461)
"""The numbers of nodes for each effect, in the order in which they are tried."""
MOST_HERMITE = 69
_QUANTILE_POINTS = 289
_SCANNED_NODES = 43
_NEGLIGIBLE = 22
"""A posterior's range ends where its log density is this far below the peak."""
_SCAN = np.linspace(-9, 9, 37)
_AT_THE_MODE = 0.02
"""Newton's step is the last if it is shorter than this, in posterior standard deviations."""
_MOST_STEPS = 60
_FIRST_RADIUS = 2.0
REACH = 6.5
"""Nodes that all groups share are left out beyond this, where the normal has next to no mass."""


class Slopes(NamedTuple):
    """log f (..., groups), its `gradient` (..., effects, groups), and minus its Hessian, the `information`."""

    value: Any
    gradient: Any
    information: Any


class Integrand(Protocol):
    """Each group's likelihood given its effects. It is a named tuple of arrays, so that JAX can hold it constant."""

    @property
    def origin(self) -> Tensor:
        """Effects of 0, as (..., effects, groups)."""

    def logs(self, effects: Tensor) -> Tensor:
        """log f (..., nodes, groups) at the `effects` (..., effects, nodes, groups), whose last axis may have 1."""

    def slopes(self, effects: Tensor) -> Slopes:
        """log f and its derivatives at the `effects` (..., effects, groups)."""


class Placement(NamedTuple):
    """A normal approximation to each group's posterior: its `centre`, and a triangular `root` of its covariance."""

    centre: Any
    root: Any

    def at(self, deviates: Tensor) -> Tensor:
        """The effects (..., effects, nodes, groups) that lie so many standard deviations from the centre."""
        columns = (self.root[..., j, None, :] * deviates[..., None, j, :, :] for j in range(self.centre.shape[-2]))
        return sum(columns, self.centre[..., None, :])

    def log_determinant(self) -> Tensor:
        xp = namespace(self.root)
        return sum(xp.log(self.root[..., j, j, :]) for j in range(self.centre.shape[-2]))


class QuadratureRule(NamedTuple):
    """A fixed number of `nodes`, which are `adaptive` or else the same for every group."""

    nodes: int
    adaptive: bool = True

    @property
    def trapezoid(self) -> bool:
        return self.adaptive and self.nodes > MOST_HERMITE

    def log_values(self, integrand: Integrand) -> Tensor:
        """The logarithm of each group's integral, as (..., groups)."""
        if self.adaptive:
            return integrated(integrand, adapted(integrand), self.nodes).log_value
        deviates, log_weights = _product_rule(self.nodes, integrand.origin.shape[-2])
        near = (deviates**2).sum(axis=(0, 2)) < REACH**2
        terms = integrand.logs(deviates[:, near]) + (log_weights - (deviates**2).sum(axis=0) / 2)[near]
        # As in `posterior`, but with no probabilities.
        xp, peak = namespace(terms), constant(terms).max(axis=-2, keepdims=True) - 1
        return peak[..., 0, :] + xp.log(xp.exp(terms - peak).sum(axis=-2))


class Integral(NamedTuple):
    """Each group's `log_value` (..., groups), and its posterior as `probabilities` of the `effects` at the nodes."""

    log_value: Any
    effects: Any
    probabilities: Any


@cache
def gauss_hermite(nodes: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes for a standard normal, and the logarithms of their weights, which sum to 1."""
    points, weights = roots_hermitenorm(nodes)
    return points, np.log(np.maximum(weights / weights.sum(), 1e-300))


@cache
def _product_rule(nodes: int, effects: int) -> tuple[Array, Array]:
    """The grid (effects, points, 1), and the log of each point's weight over the normal density there."""
    points, log_weights = gauss_hermite(nodes)
    return grid_of(points, effects), grid_of(log_weights + points**2 / 2, effects).sum(axis=0)


def grid_of(line: Array, effects: int) -> Array:
    """Every combination of the values on a `line`, as (effects, points, 1)."""
    return np.reshape(np.meshgrid(*[line] * effects, indexing="ij"), (effects, -1, 1))


def _ranges(integrand: Integrand, near_mode: Placement) -> Placement:
    """A box around all of each group's posterior, as its centre and half its sides.

    It is scanned for on the adaptive nodes, which resolve the peak, and on the prior's range, for any shoulder or
    second mode. Each side is then moved out by the widest gap between the points that found it.
    """
    integrand, count = map_leaves(constant, integrand), near_mode.centre.shape[-2]
    xp, points = namespace(near_mode.centre), gauss_hermite(_SCANNED_NODES)[0]
    scales = xp.sqrt((near_mode.root**2).sum(axis=-2))
    scans = near_mode.at(grid_of(points, count)), grid_of(_SCAN, count) + 0 * near_mode.centre[..., None, :]
    heights = [integrand.logs(effects) - (effects**2).sum(axis=-3) / 2 for effects in scans]
    least = heights[0].max(axis=-2, keepdims=True) - _NEGLIGIBLE
    gaps = scales * np.diff(points).max(), _SCAN[1] - _SCAN[0]

    def furthest(side: int) -> Tensor:
        by_scan = zip(scans, heights, gaps, strict=True)
        ends = (xp.where((h > least)[..., None, :, :], side * z, -np.inf).max(axis=-2) + gap for z, h, gap in by_scan)
        return side * xp.maximum(*ends)

    low, high = furthest(-1), furthest(1)
    return Placement((low + high) / 2, np.eye(count)[..., None] * (high - low)[..., None, :, :] / 2)


def integrated(integrand: Integrand, placement: Placement, nodes: int) -> Integral:
    """Each group's integral, on so many `nodes` for each effect."""
    if nodes > MOST_HERMITE:
        placement, count = _ranges(integrand, placement), placement.centre.shape[-2]
        deviates = grid_of(np.linspace(-1, 1, nodes), count)
        log_weights = np.array(count * np.log(2 / (nodes - 1) / np.sqrt(2 * np.pi)))
    else:
        deviates, log_weights = _product_rule(nodes, placement.centre.shape[-2])
    effects = placement.at(deviates)
    log_value, probabilities = posterior(integrand.logs(effects) + (log_weights - (effects**2).sum(axis=-3) / 2))
    return Integral(log_value + placement.log_determinant(), effects, probabilities)


def quantiles(integrand: Integrand, tail: float) -> Array:
    """The point (..., 1, groups) below which this much of each group's posterior lies. It is for one effect."""
    _, effects, masses = integrated(integrand, adapted(integrand), _QUANTILE_POINTS)
    # Each point's mass is spread evenly over its cell.
    below_cell = np.clip((tail - (masses.cumsum(axis=-2) - masses)) / np.maximum(masses, 1e-300), 0, 1)
    first, spacing = effects[..., 0, :], effects[..., 1, :] - effects[..., 0, :]
    return first + spacing * (below_cell.sum(axis=-2, keepdims=True) - 0.5)


def settled(
    integrand: Integrand, copies: Array, tolerance: Array | float, least: int = 0, most: int = NODE_COUNTS[-1]
) -> tuple[Integral, Array]:
    """The integrals, with nodes added until the log-likelihood settles; and for each of the batch, whether it did.

    Each group counts so many `copies` (..., groups) times. It has settled when their changes add up to less than the
    `tolerance`, on at `least` and at `most` so many nodes. That depends on the numbers, so it is for NumPy alone.
    """
    placement, first = adapted(integrand), max(bisect_left(NODE_COUNTS, least), 1)
    found = integrated(integrand, placement, NODE_COUNTS[first - 1])
    done = np.zeros(found.log_value.shape[:-1], dtype=bool)
    for nodes in NODE_COUNTS[first : bisect_right(NODE_COUNTS, most)]:
        finer = integrated(integrand, placement, nodes)
        close = ~((copies * np.abs(finer.log_value - found.log_value)).sum(axis=-1) > tolerance)
        # Newton's method compares values from different calls, so none may depend on what else is in the batch.
        found, done = _keeping(found, finer, done), done | close
        if done.all():
            break
    return found, done


def _keeping(coarser: Integral, finer: Integral, kept: Array) -> Integral:
    """The `finer` integrals, but for the members of the batch that are `kept`, whose further nodes get no weight."""
    if kept.any():
        nodes = coarser.probabilities.shape[-2]
        finer.log_value[kept], finer.effects[kept, :, :nodes] = coarser.log_value[kept], coarser.effects[kept]
        finer.probabilities[kept, :nodes], finer.probabilities[kept, nodes:] = coarser.probabilities[kept], 0
    return finer


class _Climb(NamedTuple):
    """Each group's best `effects` so far with its `slopes`, and the `radius` of its trust region."""

    effects: Any
    slopes: Slopes
    radius: Any
    steps: Any


def adapted(integrand: Integrand) -> Placement:
    """Laplace's approximation to each group's posterior, by Newton's method in a trust region.

    It has no derivative, since an integral does not depend on where its nodes are.
    """
    integrand = map_leaves(constant, integrand)
    origin = integrand.origin
    xp = namespace(origin)

    def running(climb: _Climb) -> Tensor:
        return (_newton(climb)[2] > _AT_THE_MODE).any() & (climb.steps < _MOST_STEPS)

    def advance(climb: _Climb) -> _Climb:
        _, step, distance = _newton(climb)
        length = xp.sqrt(short_sum(step**2))
        taken = xp.minimum(length, climb.radius)
        trial = climb.effects + step * (taken / xp.maximum(length, 1e-300))[..., None, :]
        there = integrand.slopes(trial)
        gain = there.value - climb.slopes.value - short_sum(trial**2 - climb.effects**2) / 2
        # A group that has arrived stays, so that its result does not depend on what else is in the batch.
        better = (gain >= 0) & (distance > _AT_THE_MODE)
        masks = better, better[..., None, :], better[..., None, None, :]
        slopes = Slopes(*map(xp.where, masks, there, climb.slopes))
        radius = xp.where(better, 2 * taken, taken / 4)
        return _Climb(xp.where(masks[1], trial, climb.effects), slopes, radius, climb.steps + 1)

    first = _Climb(origin, integrand.slopes(origin), origin[..., 0, :] + _FIRST_RADIUS, xp.zeros((), dtype=int))
    climb = repeat_while(running, advance, first)
    root, step, distance = _newton(climb)
    return Placement(climb.effects + xp.where(distance[..., None, :] > _AT_THE_MODE, 0, step), root)


def _newton(climb: _Climb) -> tuple[Tensor, Tensor, Tensor]:
    """A root of the inverse curvature of log(f phi); Newton's step; and its length in standard deviations."""
    root = _inverse_root(climb.slopes.information)
    whitened = (root * (climb.slopes.gradient - climb.effects)[..., None, :]).sum(axis=-3)
    return root, short_sum(root * whitened[..., None, :, :]), namespace(root).sqrt(short_sum(whitened**2))


def _inverse_root(information: Tensor) -> Tensor:
    """The upper triangular R for which R R' is the inverse of I + `information`.

    A mixture's likelihood need not be concave, so the information is first made positive semidefinite.
    """
    xp = namespace(information)
    if information.shape[-2] == 1:
        return 1 / xp.sqrt(1 + xp.maximum(information, 0))
    first, second = (xp.maximum(information[..., j, j, :], 0) for j in (0, 1))
    across = xp.clip(information[..., 0, 1, :], -xp.sqrt(first * second), xp.sqrt(first * second))
    of_first, of_second = (1 + first) ** -0.5, (1 + second - across**2 / (1 + first)) ** -0.5
    rows = [of_first, -across * of_first**2 * of_second], [0 * first, of_second]
    return xp.stack([xp.stack(row, axis=-2) for row in rows], axis=-3)
