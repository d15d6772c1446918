"""Parts whose probabilities are logits in covariates. Each M-step is one Newton step."""

from abc import abstractmethod
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emdx.arrays import MISSING, Array
from emdx.engine.compute.blocks import Block
from emdx.engine.space import FREE, Space
from emdx.engine.steps import newton_step
from emdx.models import logit
from emdx.models.parts.base import Guess, Part, Role
from emdx.models.parts.saturated_block import compatible, joint_guess


def coefficient_index(states: int, logits: int, terms: int, shared: bool) -> Array:
    """Which parameter each (state, logit, intercept and term) is. The intercepts come first."""
    intercepts = np.arange(states * logits).reshape(states, logits, 1)
    slopes = np.arange((1 if shared else states) * logits * terms).reshape(1 if shared else states, logits, terms)
    return np.concatenate([intercepts, np.broadcast_to(intercepts.size + slopes, (states, logits, terms))], axis=2)


class Regression(Part):
    """Free parameters laid out by `index`, for the design that a block holds under `key`."""

    key: str
    tests: tuple[int, ...] = ()

    @property
    @abstractmethod
    def index(self) -> Array: ...

    def space(self) -> Space:
        return Space(np.full(self.index.max() + 1, FREE))

    def roles(self) -> list[Role]:
        return [Role("coefficient", self.tests, level=f"{self.key} {i}") for i in range(self.space().size)]

    def with_intercepts(self, intercepts: Array) -> Array:
        return np.pad(intercepts.ravel(), (0, self.space().size - intercepts.size))

    def permuted(self, theta: Array, order: Array) -> Array:
        moved = theta.copy()
        moved[self.index] = theta[self.index[order]]
        return moved

    def m_step(self, theta: jax.Array, statistics: Any) -> jax.Array:
        return theta + newton_step(*statistics)

    def information(self, theta: jax.Array, statistics: Any) -> jax.Array:
        return statistics[1]


def _logits(table: Array) -> Array:
    logs = np.log(np.maximum(table, 1e-3))
    return logs[..., 1:] - logs[..., :1]


@dataclass(frozen=True)
class PrevalenceRegression(Regression):
    states: int
    terms: int
    key = "prevalence"

    @property
    def index(self) -> Array:
        return coefficient_index(1, self.states - 1, self.terms, False)

    def start(self, guess: Guess) -> Array:
        return self.with_intercepts(_logits(guess.joint.sum(axis=0)))

    def permuted(self, theta: Array, order: Array) -> Array:
        moved, table = theta.copy(), np.pad(theta[self.index[0]], [(1, 0), (0, 0)])[order]
        moved[self.index[0]] = table[1:] - table[0]
        return moved

    def chances(self, theta: jax.Array, block: Block) -> jax.Array:
        return logit.chances(theta[self.index[0]], logit.with_intercept(block[self.key]))

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        return logit.log_chances(theta[self.index[0]], logit.with_intercept(block[self.key]))[:, None]

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> Any:
        terms = logit.newton_terms(
            self.chances(theta, block), logit.with_intercept(block[self.key]), expected.sum(axis=1)
        )
        return _gathered(self.index, *(term[None] for term in terms))


def _gathered(index: Array, gradients: jax.Array, informations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Add each state's Newton terms into those of the parameters."""
    places, size = index.reshape(len(index), -1), index.max() + 1
    return jnp.zeros(size).at[places].add(gradients), jnp.zeros((size, size)).at[
        places[:, :, None], places[:, None]
    ].add(informations)


class OutcomeRegression(Regression):
    """A multinomial logit of something observed, in each state."""

    @abstractmethod
    def possible(self, block: Block) -> jax.Array:
        """(outcomes, rows): 1 for each outcome that a row could have. A row that could have any is left out."""

    def _chances(self, theta: jax.Array, block: Block) -> jax.Array:
        return jax.vmap(logit.chances, (0, None))(theta[self.index], logit.with_intercept(block[self.key]))

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        return jnp.log((self._chances(theta, block) * self.possible(block)).sum(axis=1, keepdims=True) + 1e-150)

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> Any:
        fitted, possible = self._chances(theta, block), self.possible(block)
        shares = fitted * possible + 1e-150 * possible
        counts = (
            expected.sum(axis=1, keepdims=True)
            * (1 - possible.min(axis=0))
            * shares
            / shares.sum(axis=1, keepdims=True)
        )
        terms = jax.vmap(logit.newton_terms, (0, None, 0))(fitted, logit.with_intercept(block[self.key]), counts)
        return _gathered(self.index, *terms)


@dataclass(frozen=True)
class AccuracyRegression(OutcomeRegression):
    """One test, or the joint results of a block of dependent ones."""

    states: int
    sizes: tuple[int, ...]
    terms: int
    shared: bool
    tests: tuple[int, ...] = ()
    key = "accuracy"

    @property
    def index(self) -> Array:
        return coefficient_index(self.states, prod(self.sizes) - 1, self.terms, self.shared)

    def start(self, guess: Guess) -> Array:
        return self.with_intercepts(_logits(joint_guess(guess, self.tests)))

    def possible(self, block: Block) -> jax.Array:
        return compatible(block, self.tests, self.sizes)

    def curvature(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        if len(self.tests) == 1:
            return super().curvature(theta, block, expected)
        return -jax.hessian(lambda at: (expected * self.log_prob(at, block)).sum())(theta)


@dataclass(frozen=True)
class Selection(OutcomeRegression):
    """Being verified, with an intercept for each true state (Kosinski and Barnhart)."""

    states: int
    terms: int
    key = "selection"

    @property
    def index(self) -> Array:
        return coefficient_index(self.states, 1, self.terms, True)

    def start(self, guess: Guess) -> Array:
        return np.zeros(self.space().size)

    def possible(self, block: Block) -> jax.Array:
        return logit.one_hot(block["verified"], 2) + (block["verified"] == MISSING)
