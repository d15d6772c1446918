"""The Gaussian random effect with covariates: P(+) = Phi(a + x slopes + b u)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy.special import ndtri

from emdx.arrays import MISSING, Array
from emdx.engine.compute.blocks import Block
from emdx.engine.space import FREE, Space
from emdx.models import logit
from emdx.models.parts.base import Guess, Role
from emdx.models.parts.random_effect import Loadings, probit_terms, quadrature
from emdx.models.parts.regression import Regression, coefficient_index


@dataclass(frozen=True)
class ProbitRegression(Regression):
    """The loadings follow the coefficients."""

    loadings: Loadings
    nodes: int
    terms: int
    shared: bool
    key = "accuracy"

    @property
    def index(self) -> Array:
        return coefficient_index(self.loadings.states, len(self.loadings.tests), self.terms, self.shared)

    def space(self) -> Space:
        return super().space() + Space(np.full(self.loadings.count, FREE))

    def roles(self) -> list[Role]:
        return super().roles()[: -self.loadings.count] + self.loadings.roles()

    def start(self, guess: Guess) -> Array:
        positive = np.column_stack([guess.tables[test][:, 1] for test in self.loadings.tests])
        theta = self.with_intercepts(ndtri(np.clip(positive, 1e-3, 1 - 1e-3)) * np.hypot(1, guess.loading))
        theta[-self.loadings.count :] = guess.loading
        return theta

    def permuted(self, theta: Array, order: Array) -> Array:
        moved = super().permuted(theta, order)
        moved[-self.loadings.count :] = self.loadings.permuted(theta[-self.loadings.count :], order)
        return moved

    def _signed(self, theta: jax.Array, block: Block) -> tuple[jax.Array, jax.Array]:
        """Each result's sign, 0 if missing; and (states, tests, nodes, rows) whose Phi is that result's chance."""
        results = block["results"][np.array(self.loadings.tests)][:, None]
        signs = jnp.where(results == MISSING, 0.0, 2.0 * results - 1)
        effect = (
            theta[-self.loadings.count :][self.loadings.index][..., None, None] * quadrature(self.nodes)[0][:, None]
        )
        return signs, signs * ((theta[self.index] @ logit.with_intercept(block[self.key]))[:, :, None] + effect)

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        signs, eta = self._signed(theta, block)
        return (jnp.abs(signs) * log_ndtr(eta)).sum(axis=1) + quadrature(self.nodes)[1][:, None]

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> Any:
        signs, eta = self._signed(theta, block)
        score, weight = (expected[:, None] * term for term in probit_terms(eta))
        powers = quadrature(self.nodes)[0] ** np.arange(3)[:, None]
        (g0, g1, _), (h0, h1, h2) = (jnp.einsum("pn,stnr->pstr", powers, t) for t in (signs * score, signs**2 * weight))
        design, size = logit.with_intercept(block[self.key]), len(theta)
        own, shared = self.index, size - self.loadings.count + self.loadings.index
        gradient = jnp.zeros(size).at[own].add(g0 @ design.T).at[shared].add(g1.sum(axis=-1))
        across = jnp.zeros((size, size)).at[own, shared[..., None]].add(h1 @ design.T)
        within = jnp.einsum("str,ir,jr->stij", h0, design, design)
        information = (across + across.T).at[own[..., None], own[..., None, :]].add(within)
        return gradient, information.at[shared, shared].add(h2.sum(axis=-1))
