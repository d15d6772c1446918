"""The parts that describe the sample, where each row is a pool. Their parameters are still those of individuals.

`emdx.models.pools` has the notation. The engine's hidden value is the pool's state. EM also takes the individuals'
states as missing data, so each M-step is the usual one for individuals.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, at_least, clipped, flattened, namespace, short_sum, split_last, sum_by
from emdx.engine.space import Coordinates
from emdx.models.guess import Guess
from emdx.models.parameterisation import Parameterisation, PriorSetting
from emdx.models.parts.base import Part
from emdx.models.parts.population_sizes import PopulationSizes
from emdx.models.parts.prevalence import Prevalence, Prevalences
from emdx.models.parts.prevalence_regression import PrevalenceFormula, PrevalenceRegression
from emdx.models.pools import SIZE, Pools, hazard, sizes_in

ALL_BUT_NEVER = 1e-7
"""If a group's pools are each less likely than this to be healthy, its prevalence is taken to be 1."""
_LARGEST_LOGIT = 230


def _for_individuals(guess: Guess, size: float) -> Guess:
    """A guess at the states of pools of this `size`, as one at those of their individuals.

    At a start of 0.3, say, every large pool would be diseased, and the likelihood would have no slope to follow.
    """
    totals = guess.joint.sum(axis=1, keepdims=True)
    healthy = (guess.joint[:, :1] / totals) ** (1 / size)
    return guess._replace(joint=totals * np.hstack([healthy, 1 - healthy]))


def _by_hazard(pools: Pools) -> Tensor:
    """The derivatives of the two states' log-probabilities by h, as (..., 2, pools): -k, and k P0 / P1."""
    xp, exponent = namespace(pools.odds), pools.sizes * hazard(pools.odds)
    healthy_odds = xp.exp(-exponent) / -xp.expm1(-exponent)
    return pools.sizes * xp.concatenate([0 * healthy_odds - 1, healthy_odds], axis=-2)


def _individuals_by_state(pools: Pools, expected: Tensor) -> Tensor:
    """The expected individuals in each state (..., 2, pools), from the pools'. A diseased pool has k p / P1 cases."""
    xp, by_state = namespace(expected), short_sum(expected)
    healthy, diseased = by_state[..., :1, :], by_state[..., 1:, :]
    of_a_pool = -xp.expm1(-pools.sizes * hazard(pools.odds))
    # An individual is healthy in a diseased pool if one of the k - 1 others is diseased.
    of_the_others = -xp.expm1((1 - pools.sizes) * hazard(pools.odds)) / (1 + pools.odds)
    in_states = [healthy + diseased * of_the_others / of_a_pool, diseased * pools.risk / of_a_pool]
    return pools.sizes * xp.concatenate(in_states, axis=-2)


@dataclass(frozen=True)
class PoolPrevalence(Prevalence):
    """P(a pool's state | group). `mean_size` is that of all the pools, and `smallest` has each group's least."""

    by_pattern = False
    feature = "a prevalence among individuals who were tested in pools (Tu et al., 1995)"
    assumption = (
        "A pool is diseased if any of its individuals is, and they are independent. The prevalence is that of "
        "individuals. The accuracy is that of a pool, and {of_a_pool}."
    )
    mean_size: float
    smallest: tuple[float, ...]

    def start(self, guess: Guess) -> Array:
        return super().start(_for_individuals(guess, self.mean_size))

    def parameterisation(self, setting: PriorSetting) -> Parameterisation:
        return PoolPrevalences(self.states, self.groups, self.mean_size)

    def settled(self, theta: Array) -> Array:
        """Where every pool is diseased, the likelihood is flat well before its maximum at a prevalence of 1."""
        by_state = theta.reshape(2, -1)
        return np.where(by_state[0] ** np.array(self.smallest) < ALL_BUT_NEVER, [[0], [1]], by_state).ravel()

    def _pools(self, theta: Tensor, block: Block) -> Pools:
        by_state = split_last(at_least(theta, 1e-100), 2, self.groups)
        return Pools((by_state[..., 1:, :] / by_state[..., :1, :])[..., block["group"]], sizes_in(block))

    def log_prob(self, theta: Tensor, block: Block) -> Tensor:
        if SIZE not in block:
            return super().log_prob(theta, block)
        return self._pools(theta, block).log_probabilities()[..., None, :]

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        if SIZE not in block:
            return super().scores(theta, block, free)
        of_hazard = -(free.basis() / theta[..., None, :])[..., block["group"]]
        return (of_hazard[..., None, :] * _by_hazard(self._pools(theta, block))[..., None, :, :])[..., None, :]

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Tensor:
        """The expected number of individuals in each state and group."""
        if SIZE not in block:
            return super().statistics(theta, block, expected)
        counts = _individuals_by_state(self._pools(theta, block), expected)
        return flattened(sum_by(counts, block["group"], self.groups), 2)

    def curvature(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        """By q, it is k / q^2 for a healthy pool, and d (k - 1 + d) / q^2 for a diseased one, with d = k P0 / P1."""
        if SIZE not in block:
            return super().curvature(theta, block, expected, free)
        pools, by_state = self._pools(theta, block), short_sum(expected)
        slope = _by_hazard(pools)[..., 1, :]
        of_rows = by_state[..., 0, :] * pools.sizes + by_state[..., 1, :] * slope * (pools.sizes - 1 + slope)
        of_groups = sum_by(of_rows, block["group"], self.groups) / theta[..., : self.groups] ** 2
        return free.reduce_diagonal(namespace(theta).concatenate([of_groups, 0 * of_groups], axis=-1))


@dataclass(frozen=True)
class PoolPrevalences(Prevalences):
    """The individuals' prevalences in a Bayesian fit, which start where pools of the `mean_size` are often healthy."""

    mean_size: float

    def start(self, guess: Guess) -> Array:
        return super().start(_for_individuals(guess, self.mean_size))


@dataclass(frozen=True)
class PoolRegression(PrevalenceRegression):
    """A logit of an individual's state on covariates that all of its pool share (Vansteelandt et al., 2000)."""

    mean_size: float

    def start(self, guess: Guess) -> Array:
        return super().start(_for_individuals(guess, self.mean_size))

    def parameterisation(self, setting: PriorSetting) -> Parameterisation:
        formula = super().parameterisation(setting)
        assert isinstance(formula, PrevalenceFormula)
        return replace(formula, at_mean=PoolPrevalences(self.states, setting.populations, self.mean_size))

    def _pools(self, theta: Tensor, block: Block) -> Pools:
        odds = namespace(theta).exp(clipped(self._logits(theta, block), _LARGEST_LOGIT))
        return Pools(odds, sizes_in(block) if SIZE in block else np.ones(odds.shape[-1]))

    def of_rows(self, theta: Tensor, block: Block) -> tuple[Tensor, Pools | None]:
        pools = self._pools(theta, block)
        return pools.probabilities(), pools

    def log_prob(self, theta: Tensor, block: Block) -> Tensor:
        return self._pools(theta, block).log_probabilities()[..., None, :]

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        """The derivative of h by the logit is p."""
        pools = self._pools(theta, block)
        return ((pools.risk * _by_hazard(pools))[..., None, :, :] * self.design(block)[:, None])[..., None, :]

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Any:
        counts = _individuals_by_state(self._pools(theta, block), expected)
        return super().statistics(theta, block, counts[..., None, :])

    def curvature(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        """By the logit, it is k p q for a healthy pool, and d p ((k + d) p - q) for a diseased one."""
        pools, by_state, design = self._pools(theta, block), short_sum(expected), self.design(block)
        slope, p, q = _by_hazard(pools)[..., 1:, :], pools.risk, 1 / (1 + pools.odds)
        of_healthy, of_diseased = pools.sizes * p * q, slope * p * ((pools.sizes + slope) * p - q)
        return ((by_state[..., :1, :] * of_healthy + by_state[..., 1:, :] * of_diseased) * design) @ design.T


@dataclass(frozen=True)
class PooledPopulations(PopulationSizes):
    """The proportion of the individuals that is in each population.

    They come in whole pools, so each counts for only this `scale`, as in Kish's effective sample size.
    """

    by_pattern = False
    scale: float

    def summed(self, terms: Tensor, block: Block) -> Tensor:
        return self._scaled(block, super().summed(terms, block))

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Tensor:
        return super().statistics(theta, block, self._scaled(block, expected))

    def _scaled(self, block: Block, values: Tensor) -> Tensor:
        return values * self.scale * block[SIZE] if SIZE in block else values


def for_pools(parts: list[Part], sizes: Array, groups: Array, weights: Array, scale: float) -> list[Part]:
    """The `parts` of a model of individuals, for rows that are pools of these `sizes`, `groups` and `weights`.

    `scale` is that of `PooledPopulations`.
    """
    mean_size = float(np.average(sizes, weights=weights))

    def of_pools(part: Part) -> Part:
        if isinstance(part, Prevalence):
            smallest = np.full(part.groups, sizes.max())
            np.minimum.at(smallest, groups[weights > 0], sizes[weights > 0])
            return PoolPrevalence(part.states, part.groups, mean_size, tuple(smallest.tolist()))
        if isinstance(part, PrevalenceRegression):
            return PoolRegression(part.states, part.terms, mean_size)
        return PooledPopulations(part.groups, scale) if isinstance(part, PopulationSizes) else part

    return list(map(of_pools, parts))
