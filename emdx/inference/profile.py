"""Profile likelihood: intervals and likelihood-ratio tests for any quantity of any model.

Maximising the log-likelihood minus a quadratic pull toward a target always lands on the profile curve, because the
pull depends on the quantity alone. So one bound-constrained solver does it all, and an outer loop moves the target
until the point is the one wanted. All quantities, sides and replicates run as one batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emdx.arrays import Array, chunks
from emdx.engine.newton import Derivatives, ascend, positive_definite, rounding
from emdx.inference.evidence import Likelihood
from emdx.inference.quantity import Quantity, margins_of

_FLOOR = 1e-15
_STIFFNESS = 30.0
_ROUNDS = 60
_PATIENCE = 6


class Point(NamedTuple):
    """Points of the profile: the quantity there, and the signed root of twice the fall in log-likelihood."""

    value: Array
    root: Array


def profile_bounds(likelihood: Likelihood, quantities: Sequence[Quantity], estimates: Array, z: float) -> Array:
    """Lower and upper ends, (2, quantities, batch), NaN where the search failed."""
    side = np.broadcast_to(np.array([-1.0, 1.0])[:, None, None], (2, *estimates.shape))
    return _solve(likelihood, quantities, estimates, side, z, None).value


def likelihood_ratio(likelihood: Likelihood, quantities: Sequence[Quantity], estimates: Array, null: Array) -> Array:
    """The signed root of the likelihood ratio against these values, (quantities, batch)."""
    null = np.broadcast_to(null, estimates.shape)
    side = np.where(null < estimates, -1.0, 1.0)[None]
    return -_solve(likelihood, quantities, estimates, side, 2.0, null[None]).root[0] + 0.0


def _solve(
    likelihood: Likelihood, quantities: Sequence[Quantity], estimates: Array, side: Array, z: float, goal: Array | None
) -> Point:
    found = Point(np.full(side.shape, np.nan), np.full(side.shape, np.nan))
    # Sorted by quantity, so that each chunk evaluates few of them.
    which, replicate, end = np.nonzero(np.moveaxis(np.broadcast_to(~np.isnan(estimates), side.shape), 0, -1))
    with np.errstate(all="ignore"):
        for part in chunks(len(which), likelihood.space.size**2, 2**20):
            place = (end[part], which[part], replicate[part])
            walk = _Walk(likelihood, quantities, which[part], replicate[part], side[place], estimates[place[1:]])
            found.value[place], found.root[place] = walk.run(z, None if goal is None else goal[place])
    return found


@dataclass(eq=False)
class _Walk:
    """Each row walks one quantity away from its estimate. Its `position` rises as it goes, and is always finite."""

    likelihood: Likelihood
    quantities: Sequence[Quantity]
    which: Array
    replicate: Array
    side: Array
    estimate: Array

    def __post_init__(self) -> None:
        low, high = np.array([quantity.scale for quantity in self.quantities])[self.which].T
        self.bounded = np.isfinite(high - low)
        self.unit = np.where(np.isfinite(self.estimate), np.maximum(np.abs(self.estimate), 1.0), 1.0)
        self.limit = np.where(self.side > 0, high, low)
        kinds = {quantity.margins: index for index, quantity in enumerate(self.quantities)}
        self.kind = np.array([kinds[quantity.margins] for quantity in self.quantities])[self.which]
        self.visits = np.zeros(len(low), dtype=int)
        self.bends = np.zeros((len(low), self.likelihood.space.size, self.likelihood.space.size))

    def position(self, value: Any, rows: Array | slice = slice(None)) -> Array:
        return self.side[rows] * np.where(self.bounded[rows], value, np.arctan(value / self.unit[rows]))

    def value(self, position: Array) -> Array:
        return np.where(self.bounded, self.side * position, self.unit * np.tan(self.side * position))

    def locate(self, theta: Array, rows: Array) -> tuple[Array, Array]:
        """The position at these parameters, and its gradient."""
        value, gradient = np.empty(len(rows)), np.empty_like(theta)
        # Just inside the space, where a ratio of zeros still has a value and a slope.
        theta = np.where(self.likelihood.space.bounded, np.maximum(theta, _FLOOR), theta)
        for kind in np.unique(self.kind[rows]):
            # Quantities of the same tables share one evaluation of them.
            alike = np.flatnonzero(self.kind[rows] == kind)
            which = self.which[rows[alike]]
            first = self.quantities[which[0]]
            linear = {margin: self.likelihood.linearise(theta[alike], margin) for margin in margins_of([first])}
            cells, jacobian = (first.gather({m: pair[i] for m, pair in linear.items()}) for i in (0, 1))
            for index in np.unique(which):
                quantity, own = self.quantities[index], which == index
                value[alike[own]] = quantity.value(cells[own])
                gradient[alike[own]] = (quantity.gradient(cells[own])[:, None] @ jacobian[own])[:, 0]
        unit = self.unit[rows]
        slope = self.side[rows] * np.where(self.bounded[rows], 1, unit / (unit**2 + value**2))
        return self.position(value, rows), gradient * slope[:, None]

    def pulled(self, active: Array, target: Array, weight: Array, theta: Array, subset: Array) -> Derivatives:
        rows = active[subset]
        value, gradient, hessian = self.likelihood.derivatives(theta, self.replicate[rows])
        position, slope = self.locate(theta, rows)
        gap, stiffness = target[subset] - position, weight[subset]
        force = stiffness * gap
        bend = force[:, None, None] * self.bend(theta, rows, slope)
        return Derivatives(
            value - force * gap / 2,
            gradient + force[:, None] * slope,
            hessian + bend - stiffness[:, None, None] * slope[:, :, None] * slope[:, None, :],
        )

    def bend(self, theta: Array, rows: Array, slope: Array) -> Array:
        """The position's Hessian by forward differences, for the few rows that are slow without it."""
        self.visits[rows] += 1
        slow = (self.visits[rows] > _PATIENCE) & (self.visits[rows] % 3 == 1)
        if slow.any():
            size = theta.shape[1]
            step = 1e-6 * (np.abs(theta[slow]) + 1e-4)
            moved = theta[slow, None] + step[:, None] * np.eye(size)
            slopes = self.locate(moved.reshape(-1, size), np.repeat(rows[slow], size))[1].reshape(-1, size, size)
            change = (slopes - slope[slow, None]) / step[..., None]
            self.bends[rows[slow]] = np.nan_to_num(change + change.mT, posinf=0, neginf=0) / 2
        return self.bends[rows]

    def first_width(self, theta: Array, at_top: Derivatives, slope: Array) -> Array:
        """Roughly how far the position moves for each unit of root."""
        chart = self.likelihood.space.chart(theta)
        # A parameter on the boundary is held by the likelihood's slope, not by its curvature.
        held = (chart.reduce(at_top.gradient) ** 2 + 1)[:, :, None] * np.eye(self.likelihood.space.dimension)
        curvature = positive_definite(held - chart.reduce_twice(at_top.hessian))
        slope = np.nan_to_num(chart.reduce(slope))
        variance = np.einsum("bi,bi->b", slope, np.linalg.solve(curvature, slope[..., None])[..., 0])
        return np.where(variance > 1e-24, np.minimum(np.sqrt(variance), 0.15), 0.1)

    def run(self, z: float, goal: Array | None) -> Point:
        """Walk to where the root is z or, given a `goal`, to where the quantity has that value."""
        everyone, space = np.arange(len(self.which)), self.likelihood.space
        theta = self.likelihood.estimate[self.replicate]
        at_top = self.likelihood.derivatives(theta, self.replicate)
        position, end = self.position(self.estimate), self.position(self.limit if goal is None else goal)
        width = self.first_width(theta, at_top, self.locate(theta, everyone)[1])
        wanted = np.minimum(position + z * width, end)
        pull = (z if goal is None else (wanted - position) / width) / width
        inside, outside = position.copy(), np.full(len(end), np.inf)
        root, stalls, done = np.zeros(len(end)), np.zeros(len(end), dtype=int), end - position <= 1e-13
        for turn in range(_ROUNDS):
            if not len(rows := np.flatnonzero(~done)):
                break
            # A soft pull can hop across a hollow in the profile for ever, so it stiffens with time.
            weight = _STIFFNESS * 1.5 ** np.clip(turn - 5, 0, 30) / width[rows] ** 2
            # A stall may be a saddle on the boundary.
            theta[rows] = space.normalised(theta[rows] + 1e-4 * np.outer(stalls[rows] > 0, space.bounded))
            target = wanted[rows] + pull[rows] / weight
            self.visits[:], self.bends[:] = np.where(self.visits > _PATIENCE, _PATIENCE, 0), 0
            top = ascend(partial(self.pulled, rows, target, weight), theta[rows], space, 40, 1e-10)
            here = self.locate(top.theta, rows)[0]
            # The force of the pull is the profile's slope here, which gives Newton's method along it.
            force = weight * (target - here)
            fall = np.maximum(at_top.value[rows] - top.value - force * (target - here) / 2, 0)
            reached = np.sqrt(2 * fall)
            local = np.where((reached > 1e-3) & (force > 0), reached / force, np.nan)
            gap = end[rows] - here
            if goal is None:
                short, close = reached < z, np.abs(reached - z) < 1e-4 + 10 * rounding(at_top.value[rows])
                advance, exact = z - reached, np.minimum(here + (z - reached) * np.nan_to_num(local), end[rows])
            else:
                short, close = gap > 0, np.abs(gap) < 1e-4 * width[rows]
                advance, exact = np.minimum(gap / np.fmin(local, 3 * width[rows]), 3 + reached), end[rows]
                reached = np.where(close, np.sqrt(2 * np.maximum(fall + force * gap, 0)), reached)
            still = np.abs(here - position[rows]) < 1e-9 * width[rows]
            stalls[rows] = np.where(still & short & top.converged, stalls[rows] + 1, 0)
            # The model's own limits may stop a quantity before the end of its range.
            walled = short & ~close & ((gap < 1e-9) | (stalls[rows] > 4))
            done[rows] = top.converged & (close | walled)
            theta[rows], position[rows] = top.theta, np.where(close, exact, here)
            root[rows] = np.where(walled & (gap >= 1e-9), np.inf, reached)
            inside[rows] = np.where(short & top.converged, np.maximum(here, inside[rows]), inside[rows])
            outside[rows] = np.where(~short & top.converged, np.minimum(here, outside[rows]), outside[rows])
            width[rows] = np.clip(np.where(np.isnan(local), width[rows], local), width[rows] / 10, 3 * width[rows])
            width[rows] /= np.where(stalls[rows] > 0, 8, 1)
            ahead = here + advance * width[rows]
            lost = top.converged & ((ahead < inside[rows]) | (ahead > outside[rows])) & np.isfinite(outside[rows])
            wanted[rows] = np.minimum(np.where(lost, (inside + outside)[rows] / 2, ahead), end[rows])
            pull[rows] = np.maximum(force, 0) * np.clip(1 + advance / np.maximum(reached, 1e-3), 1 / 3, 3)
        limit = self.position(self.limit)
        value = np.where(limit - position < 1e-9, self.limit, self.value(position))
        return Point(np.where(done, value, np.nan), np.where(done, self.side * root, np.nan))
