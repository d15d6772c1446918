"""Profile likelihood: intervals and likelihood-ratio tests for any quantity of any model.

Maximising the log-likelihood minus a quadratic pull toward a target always lands on the profile curve, because the
pull depends on the quantity alone. So one bound-constrained solver does it all, and an outer loop moves the target
until the point is the one wanted. The intervals are those of Venzon and Moolgavkar (1988), and the
penalty follows Neale and Miller (1997). All quantities, sides and replicates run as one batch.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array, chunks
from emdx.engine.newton import ascend, rounding
from emdx.inference.estimate import Likelihood
from emdx.inference.likelihood_ratio.profile_walk import Walk
from emdx.inference.quantity import Quantity, margins_of, nulls_of

_ROUNDS = 60
_NEWTON_STEPS = 40
_STIFFNESS = 30.0
_SOFT_ROUNDS = 5
_CLOSE = 1e-4
_TOUCHING = 1e-9
_LEAST_ROOT = 1e-3
_MOST_STALLS = 4
_MOST_FAILURES = 12
"""A row is given up after more maximisations than this in a row that do not converge."""
_MOST_GROWTH = 3
_MOST_SHRINKAGE = 10
_MOST_PENALTY = 1e9
_NEAR_A_POLE = 1e-3
_ALL_BUT_THERE, _ALL_BUT_THERE_OF_ARM = 1e-4, 5e-3
"""An interval that comes this close to an end of the range, and this proportion of the way from it, reaches it."""


class Point(NamedTuple):
    """Points of a profile: the quantity's value, and sqrt(2 * fall in log-likelihood), negative below the estimate."""

    value: Array
    signed_root: Array


def profiled(
    likelihood: Likelihood,
    quantities: Sequence[Quantity],
    estimates: Array,
    z: Array | float,
    sought: Array | bool = True,
) -> Array:
    """The profile intervals' lower ends, their upper ends, and the `signed_root_test` roots: (3, quantities, batch).

    An end is where twice the fall in log-likelihood reaches z**2, and the roots are at the quantities' null values. A
    result is NaN where the estimate is NaN or the search failed. So is an end that is not `sought`, which is a mask
    (2, quantities, batch).
    """
    side = np.broadcast_to(np.array([-1.0, 1.0])[:, None, None] * sought, (2, *estimates.shape))
    lower, upper = _solve(likelihood, quantities, estimates, side, z, None).value
    nulls = nulls_of(quantities)
    signed_roots = signed_root_test(likelihood, quantities, np.where(np.isnan(nulls), np.nan, estimates), nulls)
    return np.array([np.minimum(lower, estimates), np.maximum(upper, estimates), signed_roots])


def signed_root_test(likelihood: Likelihood, quantities: Sequence[Quantity], estimates: Array, null: Array) -> Array:
    """The signed root of the likelihood-ratio statistic against the `null` values: (quantities, batch).

    It is sign(estimate - null) * sqrt(2 * (maximum log-likelihood - profile log-likelihood at the null)).
    """
    null = np.broadcast_to(null, estimates.shape)
    side = np.where(null < estimates, -1.0, 1.0)[None]
    return -_solve(likelihood, quantities, estimates, side, 2.0, null[None]).signed_root[0] + 0.0


def _solve(
    likelihood: Likelihood,
    quantities: Sequence[Quantity],
    estimates: Array,
    side: Array,
    z: Array | float,
    goal: Array | None,
) -> Point:
    """The profile's points where the root reaches `z` or, given a `goal`, where the quantity has that value.

    `side` is (ends, quantities, batch), as are the results, and is 1 to search above the estimate, -1 below it, and 0
    not at all. With a goal, `z` only sizes the first step.
    """
    points = Point(np.full(side.shape, np.nan), np.full(side.shape, np.nan))
    # Sorted by quantity, so that each chunk evaluates few of them.
    which, replicate, end = np.nonzero(np.moveaxis(~np.isnan(estimates) & (side != 0), 0, -1))
    with np.errstate(all="ignore"):
        for part in chunks(len(which), likelihood.space.size**2, 2**20):
            place = (end[part], which[part], replicate[part])
            walk = Walk(likelihood, quantities, which[part], replicate[part], side[place], estimates[place[1:]])
            search = _Search(walk, np.broadcast_to(z, side.shape)[place], None if goal is None else goal[place])
            points.value[place], points.signed_root[place] = search.run()
    return points


class _Landing(NamedTuple):
    """The maximum of one penalised log-likelihood, which is a point of the profile.

    `fall` is the drop in log-likelihood from its maximum, and `force` is the derivative of `fall` by `position`, which
    gives Newton's method along the profile.
    """

    theta: Array
    converged: Array
    position: Array
    force: Array
    fall: Array

    @property
    def signed_root(self) -> Array:
        """The likelihood-ratio root, sqrt(2 * fall). It has no sign yet: `_Search.run` gives it that of the side."""
        return np.sqrt(2 * self.fall)

    @property
    def width(self) -> Array:
        """d position / d root, which is root / force; NaN where the root is too small or the force is not positive."""
        return np.where((self.signed_root > _LEAST_ROOT) & (self.force > 0), self.signed_root / self.force, np.nan)


class _Verdict(NamedTuple):
    """How a landing compares with the point that is sought.

    It is `short` if that point lies further out, and `close` if it is within tolerance. `advance` is the increase in
    the root still needed. If it is close, `position` and `signed_root` are those of the point sought.
    """

    short: Array
    close: Array
    advance: Array
    position: Array
    signed_root: Array


class _Search:
    """Moves each row along its profile until the root is `z` or, given a `goal`, until its quantity has that value.

    Each round maximises a penalised likelihood (`_pull`), judges the result, records it, and sets the next `wanted`
    position (`_aim`). `width` and `force` are the current guesses at those of the next `_Landing`.
    """

    def __init__(self, walk: Walk, z: Array, goal: Array | None) -> None:
        self.walk, self.z, self.has_goal = walk, z, goal is not None
        self.theta = walk.likelihood.maximum[walk.replicate]
        at_top = walk.likelihood.derivatives(self.theta, walk.replicate)
        self.top = at_top.value
        # A shorter pull would gain less than the noise. The last stretch is then extrapolated.
        self.close = max(_CLOSE, np.sqrt(2 * walk.likelihood.noise / _STIFFNESS))
        self.position = walk.position(walk.estimate)
        self.end = walk.position(walk.limit if goal is None else goal)
        self.width = walk.first_width(self.theta, at_top, walk.locate(self.theta, np.arange(len(self.theta)))[1])
        self.wanted = np.minimum(self.position + z * self.width, self.end)
        self.force = (z if goal is None else (self.wanted - self.position) / self.width) / self.width
        # The point that is sought lies between these two.
        self.inside = self.position.copy()
        self.outside = np.full(len(self.end), np.inf)
        self.theta_inside, self.overshoots = self.theta.copy(), np.zeros(len(self.end), dtype=int)
        self.signed_root = np.zeros(len(self.end))
        self.start, self.landings = self.position.copy(), np.zeros(len(self.end), dtype=int)
        self.stalls, self.failures = np.zeros((2, len(self.end)), dtype=int)
        self.done = self.end - self.position <= 1e-13
        self.stalled = np.zeros(len(self.end), dtype=bool)

    def run(self) -> Point:
        """The point found for each row; NaN for a row that stalled, or is not done after `_ROUNDS` rounds."""
        for _ in range(_ROUNDS):
            if not len(rows := np.flatnonzero(~self.done)):
                break
            landing = self._pull(rows)
            verdict = self._against_goal(rows, landing) if self.has_goal else self._against_z(rows, landing)
            self._record(rows, landing, verdict)
            self._aim(rows, landing, verdict)
        walk = self.walk
        at_limit = walk.position(walk.limit) - self.position < _TOUCHING
        value = np.where(at_limit, walk.limit, walk.value(self.position))
        found = self.done & ~self.stalled
        return Point(np.where(found, value, np.nan), np.where(found, walk.side * self.signed_root, np.nan))

    def _pull(self, rows: Array) -> _Landing:
        """Maximise the penalised likelihood of these rows, and return the points of the profile that they reach.

        The penalty's target is set past the wanted position, by as much as the likelihood is expected to pull back.
        """
        likelihood, space = self.walk.likelihood, self.walk.likelihood.space
        # A soft pull can hop across a hollow in the profile for ever, so it stiffens with each landing.
        stiffness = _STIFFNESS * 1.5 ** np.clip(self.landings[rows] - _SOFT_ROUNDS, 0, 30) / self.width[rows] ** 2
        target = self.wanted[rows] + self.force[rows] / stiffness
        # A stall may be a saddle on the boundary.
        start = space.normalised(self.theta[rows] + 1e-4 * np.outer(self.stalls[rows] > 0, space.bounded))
        self.walk.start_again()
        pulled = partial(self.walk.pulled, rows, target, stiffness)
        gain = max(1e-10, likelihood.noise / 1e4)
        rest = ascend(pulled, likelihood.off_saddles(start), space, _NEWTON_STEPS, gain, noise=likelihood.noise)
        position = self.walk.locate(rest.theta, rows)[0]
        force = stiffness * (target - position)
        penalty = force * (target - position) / 2
        # Beside a larger penalty, the fall in log-likelihood would be lost to rounding.
        converged = rest.converged & (penalty < _MOST_PENALTY)
        return _Landing(rest.theta, converged, position, force, np.maximum(self.top[rows] - rest.value - penalty, 0))

    def _against_z(self, rows: Array, landing: _Landing) -> _Verdict:
        """The verdict when an end of an interval is sought, where the root is `z`."""
        advance = self.z[rows] - landing.signed_root
        close = np.abs(advance) < self.close + 10 * rounding(self.top[rows])
        position = np.minimum(landing.position + advance * np.nan_to_num(landing.width), self.end[rows])
        return _Verdict(advance > 0, close, advance, position, landing.signed_root)

    def _against_goal(self, rows: Array, landing: _Landing) -> _Verdict:
        """The verdict when the root at a given value of the quantity is sought, as for a test."""
        gap = self.end[rows] - landing.position
        close = np.abs(gap) < self.close * self.width[rows]
        width = np.fmin(landing.width, _MOST_GROWTH * self.width[rows])
        advance = np.minimum(gap / width, _MOST_GROWTH + landing.signed_root)
        root_at_goal = np.sqrt(2 * np.maximum(landing.fall + landing.force * gap, 0))
        return _Verdict(gap > 0, close, advance, self.end[rows], np.where(close, root_at_goal, landing.signed_root))

    def _record(self, rows: Array, landing: _Landing, verdict: _Verdict) -> None:
        """Store the landing, narrow the bracket, and mark as done the rows that have arrived or can go no further.

        A row that is stopped before its `end` gets an infinite root.
        """
        self.landings[rows] += landing.converged
        within = verdict.short & landing.converged
        beyond = ~verdict.short & landing.converged
        still = np.abs(landing.position - self.position[rows]) < _TOUCHING * self.width[rows]
        self.stalls[rows] = np.where(still & within, self.stalls[rows] + 1, 0)
        # The model's own limits may stop a quantity before the end of its range.
        at_end = self.end[rows] - landing.position < _TOUCHING
        walled = verdict.short & ~verdict.close & (at_end | (self.stalls[rows] > _MOST_STALLS))
        if (stopped := walled & ~at_end & landing.converged).any():
            self.stalled[rows[stopped]] = self.walk.can_pass(landing.position[stopped], rows[stopped])
        if self.has_goal:
            walled |= self._at_a_pole(rows, landing)
        self.done[rows] = landing.converged & (verdict.close | walled)
        self.theta[rows] = landing.theta
        self.position[rows] = np.where(verdict.close, verdict.position, landing.position)
        if not self.has_goal:
            there = rows[verdict.short & ~verdict.close & self._all_but_there(rows, landing)]
            self.position[there], self.done[there] = self.end[there], True
        self.failures[rows] = np.where(landing.converged, 0, self.failures[rows] + 1)
        given_up = rows[(self.failures[rows] > _MOST_FAILURES) & ~self.done[rows]]
        self.stalled[given_up] = self.done[given_up] = True
        self.signed_root[rows] = np.where(walled & ~at_end, np.inf, verdict.signed_root)
        further = within & (landing.position >= self.inside[rows])
        self.inside[rows[further]], self.theta_inside[rows[further]] = landing.position[further], landing.theta[further]
        self.outside[rows] = np.where(beyond, np.minimum(landing.position, self.outside[rows]), self.outside[rows])

    def _all_but_there(self, rows: Array, landing: _Landing) -> Array:
        """Whether each row is next to the end of its range, which many a quantity reaches only in the limit.

        Any point that is inside the interval shows this, even if the maximisation did not converge.
        """
        gap, arm = self.end[rows] - landing.position, self.end[rows] - self.start[rows]
        return gap < np.minimum(_ALL_BUT_THERE, _ALL_BUT_THERE_OF_ARM * arm)

    def _at_a_pole(self, rows: Array, landing: _Landing) -> Array:
        """Whether each row's goal is an end of the range at which the log-likelihood is minus infinity.

        If k subjects rule that end out, the log-likelihood near it goes as k log(gap), so force * gap tends to k.
        """
        gap = self.end[rows] - landing.position
        at_limit = self.end[rows] == self.walk.position(self.walk.limit[rows], rows)
        return at_limit & (gap < _NEAR_A_POLE / (1 + np.abs(self.top[rows]))) & (landing.force * gap > 0.5)

    def _aim(self, rows: Array, landing: _Landing, verdict: _Verdict) -> None:
        """Set the next wanted position by Newton's step on the root, or by bisection if that leaves the bracket."""
        last = self.width[rows]
        width = np.where(np.isnan(landing.width), last, landing.width)
        # A pull too stiff to converge says nothing of the slope, so the secant from the estimate stands in for it.
        secant = (landing.position - self.start[rows]) / np.maximum(landing.signed_root, _LEAST_ROOT)
        width = np.where(landing.converged | ~verdict.short, width, np.fmax(width, secant))
        width = np.clip(width, last / _MOST_SHRINKAGE, _MOST_GROWTH * last)
        self.width[rows] = width / np.where(self.stalls[rows] > 0, 8, 1)
        ahead = landing.position + verdict.advance * self.width[rows]
        self._change_branch(rows, landing, verdict, ahead)
        inside, outside = self.inside[rows], self.outside[rows]
        lost = landing.converged & ((ahead < inside) | (ahead > outside)) & np.isfinite(outside)
        self.wanted[rows] = np.minimum(np.where(lost, (inside + outside) / 2, ahead), self.end[rows])
        growth = 1 + verdict.advance / np.maximum(verdict.signed_root, _LEAST_ROOT)
        self.force[rows] = np.maximum(landing.force, 0) * np.clip(growth, 1 / _MOST_GROWTH, _MOST_GROWTH)

    def _change_branch(self, rows: Array, landing: _Landing, verdict: _Verdict, ahead: Array) -> None:
        """Keep to the higher of two branches of local maxima, where a landing disagrees with the bracket.

        The profile is the highest branch. So a point inside the interval is certain, and one outside it is not. A row
        that points back past the `inside` starts again from there. One that twice points past the `outside` forgets it.
        """
        receding = landing.converged & ~verdict.short & ((ahead < self.inside[rows]) | (landing.force <= 0))
        self.theta[rows[receding]] = self.theta_inside[rows[receding]]
        overshooting = landing.converged & verdict.short & (ahead > self.outside[rows])
        self.overshoots[rows] = np.where(overshooting, self.overshoots[rows] + 1, 0)
        self.outside[rows[self.overshoots[rows] > 1]] = np.inf


def values_at(likelihood: Likelihood, quantities: Sequence[Quantity]) -> Array:
    """The quantities at each of the likelihood's maxima: (quantities, maxima)."""
    cells = {margin: likelihood.linearise(likelihood.maximum, margin)[0] for margin in margins_of(quantities)}
    return np.array([np.clip(quantity.value(quantity.gather(cells)), *quantity.scale) for quantity in quantities])
