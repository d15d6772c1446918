"""A proposal that is close to the posterior, found by adaptive importance sampling along a tempered path.

The path is vague^(1 - power) * posterior^power, as in sequential Monte Carlo (Del Moral et al., 2006). Each round draws
from the proposal, raises the power as far as the importance weights allow, and refits the proposal to them. At the
end of the path, the `local_modes` join the proposal, so that any that it has lost are weighed too.
"""

from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.core.weights import kish_size
from emdx.engine.independence.local_modes import Target, local_modes
from emdx.engine.independence.t_mixture import TMixture

_MOST_ROUNDS = 60
_KEPT_SIZE = 0.4
"""Raising the power may leave this proportion of the effective sample size."""
_LEAST_EFFICIENCY = 0.08
"""With an effective sample size under this proportion of the points, the power waits for the proposal to improve."""
_MOST_WAITS = 8
_FINAL_ROUNDS = 4
_FINAL_GROWTH = 2
"""The rounds at the posterior itself draw this many times as many points."""
_FOR_ANCHORS = 0.15
"""The proportion of every later proposal that stays at the end of the tempered path and at the local modes."""
_MOST_COMPONENTS = 16
_EM_STEPS = 3
_BISECTIONS = 14


class Adapted(NamedTuple):
    """A `proposal`, and its effective sample size over its number of points, as last seen."""

    proposal: TMixture
    efficiency: float


class _Round(NamedTuple):
    """Points from a proposal, with log(vague / proposal) as `base` and log(posterior / vague) as `gain`."""

    points: Array
    base: Array
    gain: Array

    def weights(self, power: float) -> Array:
        """The importance weights for this power of the path, with a greatest of 1."""
        logs = self.base + power * self.gain
        return np.exp(logs - logs.max())


def effective_size(weights: Array) -> float:
    """Kish's effective sample size of importance weights."""
    return float(kish_size(weights.sum(), weights @ weights))


def adapted(target: Target, count: int, starts: int, rng: np.random.Generator) -> Adapted | None:
    """A proposal for the posterior; None if none can be found.

    It comes from rounds of `count` points, and from so many `starts` of a search for modes.
    """
    try:
        tempered, modes = _tempered(target, count, rng), local_modes(target, starts, rng)
        # The path is hardest to follow where priors and data conflict, which is also where there are several modes.
        if (either := tempered or modes) is None:
            return None
        return _refined(target, either, modes or either, count, rng)
    except np.linalg.LinAlgError:
        # So few points had any weight that a component's scale is singular.
        return None


def _refined(
    target: Target, tempered: TMixture, modes: TMixture, count: int, rng: np.random.Generator
) -> Adapted | None:
    """The proposal after the rounds at the posterior itself, from the end of the path and the local `modes`."""
    fitted = proposal = anchors = tempered.joined(modes, 0.5)
    rounds: list[_Round] = []
    for _ in range(_FINAL_ROUNDS):
        rounds.append(_drawn(target, proposal, _FINAL_GROWTH * count, rng))
        if not len(rounds[-1].points):
            return None
        # A lesser mode has few points, so a refit may drop it. It is offered again, and always gets some proposals.
        fitted = _refitted(fitted.joined(modes, _FOR_ANCHORS), rounds, 1)
        proposal = fitted.joined(anchors, _FOR_ANCHORS)
    return Adapted(proposal, effective_size(rounds[-1].weights(1)) / (_FINAL_GROWTH * count))


def _tempered(target: Target, count: int, rng: np.random.Generator) -> TMixture | None:
    """The proposal at the end of the path, where the power is 1; None if it cannot follow the path."""
    proposal, power, waits = target.vague, 0.0, 0
    for _ in range(_MOST_ROUNDS):
        if not len((drawn := _drawn(target, proposal, count, rng)).points):
            return None
        if effective_size(drawn.weights(power)) >= _LEAST_EFFICIENCY * count:
            power = _next_power(drawn, power)
        elif (waits := waits + 1) > _MOST_WAITS:
            return None
        proposal = _refitted(proposal, [drawn], power)
        if power == 1:
            return proposal
    return None


def _drawn(target: Target, proposal: TMixture, size: int, rng: np.random.Generator) -> _Round:
    """A round of `size` points, without those that are outside the support."""
    points = proposal.draw(size, rng)
    of_posterior = target.log_density(points)
    points, of_posterior = points[np.isfinite(of_posterior)], of_posterior[np.isfinite(of_posterior)]
    of_vague = target.vague.log_density(points)
    return _Round(points, of_vague - proposal.log_density(points), of_posterior - of_vague)


def _next_power(drawn: _Round, power: float) -> float:
    """The highest power, up to 1, that keeps `_KEPT_SIZE` of the effective sample size; by bisection on its log."""
    least = _KEPT_SIZE * effective_size(drawn.weights(power))
    if effective_size(drawn.weights(1)) >= least:
        return 1.0
    low, high = max(power, 1e-15), 1.0
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if effective_size(drawn.weights(middle)) >= least else (low, middle)
    return low


def _refitted(proposal: TMixture, rounds: list[_Round], power: float) -> TMixture:
    """The proposal fitted to these rounds, with as many components as their effective sample size can support."""
    counts = np.concatenate([_as_counts(drawn.weights(power)) for drawn in rounds])
    parameters = proposal.dimension * (proposal.dimension + 3) / 2
    components = int(np.clip(counts.sum() / (2 * parameters), 1, _MOST_COMPONENTS))
    return proposal.refitted(np.vstack([drawn.points for drawn in rounds]), counts, components, _EM_STEPS)


def _as_counts(weights: Array) -> Array:
    """The weights, truncated at sqrt(n) times their mean (Ionides, 2008) and scaled to their effective sample size."""
    weights = np.minimum(weights, np.sqrt(len(weights)) * weights.mean())
    return weights * effective_size(weights) / weights.sum()
