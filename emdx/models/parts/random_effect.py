"""Binary tests that share a Gaussian effect of the subject (Qu, Tan and Kutner): P(+) = Phi(a + b u).

The parameters are each test's probabilities averaged over u, then the loadings b. So a sensitivity of exactly 1 is an
ordinary boundary, where the intercept a would be infinite.
"""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr, ndtri
from scipy.special import roots_hermitenorm

from emdx.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.space import FREE, Space
from emdx.engine.steps import newton_step
from emdx.models.parts.base import Guess, Part, Role, indicators
from emdx.models.parts.independent import IndependentTests

FORMS = ("random", "random_by_test", "random_by_state")
NODES = 41
_SIGNS = np.array([-1.0, 1.0])


@cache
def quadrature(nodes: int) -> tuple[Array, Array]:
    """Gauss-Hermite points, and the logarithms of their weights."""
    points, weights = roots_hermitenorm(nodes)
    return points, np.log(np.maximum(weights / weights.sum(), 1e-300))


def probit_terms(eta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first derivative of log Phi, and minus the second."""
    mills = jnp.exp(-(eta**2) / 2 - log_ndtr(eta)) / np.sqrt(2 * np.pi)
    return mills, mills * (mills + eta)


@dataclass(frozen=True)
class Loadings:
    """Which loading each (state, test) has."""

    form: str
    states: int
    tests: tuple[int, ...]

    @property
    def index(self) -> Array:
        state, test = np.indices((self.states, len(self.tests)))
        return {"random": 0 * test, "random_by_test": test, "random_by_state": state}[self.form]

    @property
    def count(self) -> int:
        return int(self.index.max()) + 1

    def roles(self) -> list[Role]:
        by_test, by_state = self.form == "random_by_test", self.form == "random_by_state"
        return [
            Role("loading", (self.tests[i],) if by_test else (), i if by_state else None) for i in range(self.count)
        ]

    def permuted(self, loadings: Array, order: Array) -> Array:
        return loadings[order] if self.form == "random_by_state" else loadings


@dataclass(frozen=True)
class RandomEffect(Part):
    loadings: Loadings
    nodes: int

    @property
    def margins(self) -> IndependentTests:
        return IndependentTests(self.loadings.states, self.loadings.tests, (2,) * len(self.loadings.tests))

    def space(self) -> Space:
        return self.margins.space() + Space(np.full(self.loadings.count, FREE))

    def roles(self) -> list[Role]:
        return self.margins.roles() + self.loadings.roles()

    def start(self, guess: Guess) -> Array:
        return np.concatenate([self.margins.start(guess), np.full(self.loadings.count, guess.loading)])

    def permuted(self, theta: Array, order: Array) -> Array:
        margins, loadings = np.split(theta, [-self.loadings.count])
        return np.concatenate([self.margins.permuted(margins, order), self.loadings.permuted(loadings, order)])

    def _probit(self, theta: jax.Array) -> jax.Array:
        """Intercepts, then loadings."""
        negative, positive = theta[: -self.loadings.count].reshape(-1, 2).T
        loadings = theta[-self.loadings.count :]
        # From the smaller of the two, which has all its digits.
        marginal = jnp.where(positive < negative, 1, -1) * ndtri(jnp.where(positive < negative, positive, negative))
        return jnp.concatenate([marginal * self._stretch(loadings), loadings])

    def _stretch(self, loadings: jax.Array) -> jax.Array:
        return jnp.sqrt(1 + loadings[self.loadings.index.ravel()] ** 2)

    def _predictors(self, probit: jax.Array) -> jax.Array:
        """(states, nodes, tests, 2), signed so that Phi of it is the chance of that result."""
        intercepts = probit[: -self.loadings.count].reshape(self.loadings.states, 1, -1)
        loadings = probit[-self.loadings.count :][self.loadings.index][:, None]
        return (intercepts + loadings * quadrature(self.nodes)[0][:, None])[..., None] * _SIGNS

    def _logs(self, theta: jax.Array) -> jax.Array:
        return log_ndtr(self._predictors(self._probit(theta))).reshape(self.loadings.states, self.nodes, -1)

    def log_prob(self, theta: jax.Array, block: Block) -> jax.Array:
        return (
            self._logs(theta) @ indicators(block, self.margins.tests, self.margins.sizes)
            + quadrature(self.nodes)[1][:, None]
        )

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> jax.Array:
        return expected @ indicators(block, self.margins.tests, self.margins.sizes).T

    def m_step(self, theta: jax.Array, statistics: jax.Array) -> jax.Array:
        # The step is taken on the probit scale, where the objective is concave.
        probit = self._probit(theta)
        eta = self._predictors(probit)
        score, weight = (statistics.reshape(eta.shape) * term for term in probit_terms(eta))
        score, weight = score @ _SIGNS, weight.sum(axis=-1)
        powers = quadrature(self.nodes)[0] ** np.arange(3)[:, None]
        (g0, g1, _), (h0, h1, h2) = (jnp.einsum("pn,snt->pst", powers, term).reshape(3, -1) for term in (score, weight))
        shared = np.eye(self.loadings.count)[self.loadings.index.ravel()]
        information = jnp.block([[jnp.diag(h0), h1[:, None] * shared], [shared.T * h1, jnp.diag(h2 @ shared)]])
        step = newton_step(jnp.concatenate([g0, g1 @ shared]), information)
        intercepts, loadings = jnp.split(probit + jnp.clip(step, -2, 2), [len(g0)])
        return jnp.concatenate([ndtr((intercepts / self._stretch(loadings))[:, None] * _SIGNS).ravel(), loadings])

    def information(self, theta: jax.Array, statistics: jax.Array) -> jax.Array:
        return -jax.hessian(lambda at: (statistics * self._logs(at)).sum())(theta)
