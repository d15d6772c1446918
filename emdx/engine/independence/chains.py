"""Independence Metropolis-Hastings chains (Tierney, 1994), and the checks that they must pass to be used.

No proposal depends on where a chain is, so they are all evaluated as one batch. The chains are shared between two
proposals that were adapted independently, so that each can show what the other missed.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array, chunks
from emdx.engine import mcmc_diagnostics
from emdx.engine.compute.threads import serial_blas
from emdx.engine.independence.adaptation import Adapted, adapted
from emdx.engine.independence.local_modes import LogDensity, Target
from emdx.engine.independence.t_mixture import TMixture
from emdx.engine.mcmc_diagnostics import CHAINS, MOST_R_HAT

ADAPTATIONS = 2
WARM_UP = 50
"""The draws that each chain discards, which need only carry it from a proposed point into the posterior."""
MOST_PARETO_SHAPE = 0.7
"""Beyond this, importance weights have too heavy a tail to be trusted (Vehtari et al., 2024)."""
_EVEN = 3
"""If no weight is over this many times the mean, the largest differ by so little that their shape means nothing."""
LEAST_EFFECTIVE = 0.25
"""The least bulk or tail effective sample size of any unknown, as a proportion of the draws."""
MOST_UNREACHED = 0.01
"""The most of one proposal's draws that may lie where the other has all but no mass."""
_LEAST_JUDGED = 1000
"""Each chain makes at least this many draws, however few are asked for, so that the checks have some power."""
_MOST_THINNING = 32
_AT_ONCE = 2**15
_MOST_WEIGHTS = 10**5


class Effort(NamedTuple):
    """How much work a run does.

    Attributes:
        points: Those in a round of adaptation.
        starts: Those of each adaptation's search for modes, from each of the target's densities.
        worth: How many independent draws the proposals for one draw should be worth.
    """

    points: int
    starts: int
    worth: float


class Checks(NamedTuple):
    """What a run's diagnostics show.

    Attributes:
        r_hat: The largest R-hat.
        bulk: The least bulk effective sample size, as a proportion of the draws.
        tail: The same of the tails.
        pareto_shape: The largest Pareto shape of a proposal's importance weights; -inf if they are even.
        unreached: The largest proportion of one proposal's draws that outweigh all of another's own points.
    """

    r_hat: float
    bulk: float
    tail: float
    pareto_shape: float
    unreached: float

    @property
    def clean(self) -> bool:
        mixed = self.r_hat <= MOST_R_HAT and self.bulk >= LEAST_EFFECTIVE and self.tail >= LEAST_EFFECTIVE
        return mixed and self.pareto_shape <= MOST_PARETO_SHAPE and self.unreached <= MOST_UNREACHED


class Run(NamedTuple):
    """The `points` (chains, draws, d) and their `log_density` (chains, draws). Each draw is the last of `thinning`."""

    points: Array
    log_density: Array
    thinning: int
    checks: Checks


class _Chains(NamedTuple):
    """The chains of one `proposal`, with the log importance weights of some of the points that it proposed."""

    proposal: TMixture
    points: Array
    log_density: Array
    log_weights: Array


def run(target: Target, draws: int, effort: Effort, rng: np.random.Generator) -> Run | None:
    """Chains of at least so many `draws`, whose `checks` the caller must heed; None if no proposal was found."""
    with serial_blas():
        adaptations: list[Adapted] = []
        for _ in range(ADAPTATIONS):
            if (found := adapted(target, effort.points, effort.starts, rng)) is None:
                return None
            adaptations.append(found)
        efficiency = min(found.efficiency for found in adaptations)
        thinning = int(min(np.ceil(effort.worth / efficiency), _MOST_THINNING))
        draws = max(draws, _LEAST_JUDGED)
        by_proposal = [_chains(target.log_density, found.proposal, draws, thinning, rng) for found in adaptations]
        points = np.concatenate([chains.points for chains in by_proposal])
        heights = np.concatenate([chains.log_density for chains in by_proposal])
        return Run(points, heights, thinning, _checks(points, by_proposal)) if np.isfinite(heights).all() else None


def _chains(
    log_density: LogDensity, proposal: TMixture, draws: int, thinning: int, rng: np.random.Generator
) -> _Chains:
    """This proposal's share of the chains. A point is accepted with probability min(1, its weight / the last's)."""
    points, heights, log_weights = [], [], np.zeros(0)
    for _ in range(CHAINS // ADAPTATIONS):
        # The chain's point so far comes first in each batch.
        point, height, kept = proposal.centres[:1], np.full(1, -np.inf), []
        for part in chunks(WARM_UP + draws, thinning, _AT_ONCE):
            proposed = proposal.draw((part.stop - part.start) * thinning, rng)
            point, height = np.vstack([point[-1:], proposed]), np.append(height[-1], log_density(proposed))
            weights = height - proposal.log_density(point)
            log_weights = np.append(log_weights, weights[1:])[:_MOST_WEIGHTS]
            visited = _visited(weights, rng)[thinning::thinning]
            point, height = point[visited], height[visited]
            kept.append((point, height))
        points.append(np.vstack([point for point, _ in kept])[WARM_UP:])
        heights.append(np.concatenate([height for _, height in kept])[WARM_UP:])
    return _Chains(proposal, np.array(points), np.array(heights), log_weights)


def _visited(log_weights: Array, rng: np.random.Generator) -> Array:
    """The index of the chain's point after each proposal, when it starts at the first."""
    with_luck = (log_weights + rng.exponential(size=len(log_weights))).tolist()
    weights, visited, current = log_weights.tolist(), [], 0
    for index, bid in enumerate(with_luck):
        current = index if bid > weights[current] else current
        visited.append(current)
    return np.array(visited)


def _checks(points: Array, by_proposal: list[_Chains]) -> Checks:
    r_hat, bulk = mcmc_diagnostics.r_hat_and_size(points)
    total = points[..., 0].size
    return Checks(
        r_hat=float(r_hat.max()),
        bulk=float(bulk.min() / total),
        tail=float(mcmc_diagnostics.tail_size(points).min() / total),
        pareto_shape=max(_pareto_shape(chains.log_weights) for chains in by_proposal),
        unreached=max(_unreached(*pair) for pair in permutations(by_proposal, 2)),
    )


def _pareto_shape(log_weights: Array) -> float:
    even = _EVEN * np.exp(log_weights - log_weights.max()).mean() > 1
    return -np.inf if even else mcmc_diagnostics.pareto_shape(log_weights)


def _unreached(chains: _Chains, other: _Chains) -> float:
    """The proportion of the `other` draws whose weight under this proposal is above any that it met itself.

    R-hat hardly notices a missed mode that holds a few percent of the posterior, and this does. It is ours.
    """
    points = other.points.reshape(-1, other.points.shape[-1])
    log_weights = other.log_density.ravel() - chains.proposal.log_density(points)
    return float((log_weights > chains.log_weights.max()).mean())
