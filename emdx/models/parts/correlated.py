"""Continuous tests that are jointly normal in each state. Any may be missing, and in each row up to two censored."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from emdx.core.units import EXACT
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, at_least, jacobian_vector_products, namespace, ndtri, short_sum
from emdx.engine.model import posterior
from emdx.engine.quadrature import gauss_hermite
from emdx.engine.space import Coordinates
from emdx.models import normal
from emdx.models.parts.continuous import Normal, Normals
from emdx.models.parts.random_effect import NODES


class _ConditionalNormal(NamedTuple):
    """The log-probability (..., nodes, rows) of the cells so far; and given them, the residuals' moments."""

    logs: Tensor
    mean: Tensor
    covariance: Tensor

    def standard(self, test: int, residual: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        """The test's conditional standard deviation, and its cell's z-score; 1 and 0 where the cell is not `given`."""
        xp = namespace(self.covariance)
        sd = xp.sqrt(xp.where(given, self.covariance[..., test, test, :], 1))
        return sd, given * (residual - self.mean[..., test, :]) / sd

    def updated(self, test: int, sd: Tensor, logs: Tensor, value: normal.Inferred) -> "_ConditionalNormal":
        """The distribution after conditioning on one test's cell, whose log-probability is `logs`.

        With the gain g = covariance[:, test] / spread, the mean gains g value.mean and the covariance loses g g'
        value.settled, as in a Kalman update.
        """
        gain = self.covariance[..., test, :] / sd[..., None, :]
        explained = gain[..., None, :] * (gain * value.settled[..., None, :])[..., None, :, :]
        return _ConditionalNormal(
            self.logs + logs, self.mean + gain * value.mean[..., None, :], self.covariance - explained
        )


@dataclass(frozen=True)
class CorrelatedNormals(Normals):
    """Several jointly normal tests, whose likelihood is found by conditioning on one cell after another.

    So no pattern of missing values needs its own code.
    """

    @property
    def row_cost(self) -> int:
        return 8 * self.states * len(self.tests) ** 2

    def _conditional(self, theta: Tensor, block: Block, residuals: Tensor) -> _ConditionalNormal:
        """Each row's log-likelihood and its residuals' moments, given its exact cells and then its censored ones."""
        xp, results = namespace(theta), self._of_tests(block, "results")
        covariance = self._covariance(theta)[..., None, :, :, None]
        conditional = _ConditionalNormal(0.0, xp.zeros_like(covariance[..., 0, :]), covariance)
        for test in range(len(self.tests)):
            exact = results[test] == EXACT
            sd, z = conditional.standard(test, residuals[..., test, None, :], exact)
            logs = exact * normal.log_density(z) - xp.log(sd)
            conditional = conditional.updated(test, sd, logs, normal.Inferred(z, exact * 1.0))
        return self._with_limits(conditional, block, residuals) if "censored" in block else conditional

    def _with_limits(self, conditional: _ConditionalNormal, block: Block, residuals: Tensor) -> _ConditionalNormal:
        """The `conditional` distribution, conditioned also on the censored cells.

        One censored value has exact moments. Of two, the first is integrated out on nodes within its tail.
        """
        xp, censored = namespace(conditional.covariance), self._of_tests(block, "censored")
        sides = normal.sides(self._of_tests(block, "results"), censored)
        nodes, log_weights = gauss_hermite(NODES)
        twice = "censored twice" in block
        for test in range(len(self.tests)):
            sd, z = conditional.standard(test, residuals[..., test, None, :], censored[test])
            logs, value = normal.log_tail(z, sides[test]), normal.in_tail(z, sides[test])
            if twice and test + 1 < len(self.tests):
                first = censored[test] & censored[test + 1 :].any(axis=0)
                # Inverse-CDF transform of the nodes into the tail.
                quantiles = at_least(xp.exp(logs) * np.minimum(special.ndtr(nodes), 1 - 1e-15)[:, None], 1e-150)
                drawn = -sides[test] * ndtri(quantiles)
                value = normal.Inferred(xp.where(first, drawn, value.mean), xp.where(first, 1, value.settled))
            conditional = conditional.updated(test, sd, logs, value)
        return conditional._replace(logs=conditional.logs + log_weights[:, None]) if twice else conditional

    def _conditionals(self, theta: Tensor, block: Block, residuals: Tensor) -> list[tuple[Any, _ConditionalNormal]]:
        """Pairs of a selection of rows and their `_conditional`, which together cover the block.

        On NumPy the rows that are censored twice go apart from the rest, since they need nodes and cost far more.
        """
        twice = block.get("censored twice")
        if twice is None or namespace(theta) is not np or twice.all():
            return [(slice(None), self._conditional(theta, block, residuals))]
        plain = {name: block[name] for name in ("results", "censored")}
        if not twice.any():
            return [(slice(None), self._conditional(theta, plain, residuals))]
        return [
            (rows, self._conditional(theta, {name: block[name][..., rows] for name in names}, residuals[..., rows]))
            for rows, names in ((~twice, plain), (twice, [*plain, "censored twice"]))
        ]

    def _all_exact(self, theta: Tensor, block: Block) -> bool:
        """Whether every value is seen, so that nothing need be conditioned on. Compiled code cannot ask."""
        return namespace(theta) is np and bool((self._of_tests(block, "results") == EXACT).all())

    def _log_prob(self, theta: Tensor, block: Block, residuals: Tensor) -> Tensor:
        if self._all_exact(theta, block):
            logs = normal.log_density(self._whitening(theta) @ residuals) - self._log_sds(theta)[..., None]
            return short_sum(logs)[..., None, :]
        conditionals = self._conditionals(theta, block, residuals)
        return _joined([(rows, posterior(conditional.logs)[0][..., None, :]) for rows, conditional in conditionals])

    def _expected(self, theta: Tensor, block: Block, weights: Tensor) -> tuple[Tensor, Tensor]:
        residuals = self._residuals(theta, block)
        if self._all_exact(theta, block):
            return weights * residuals, (weights * residuals) @ residuals.mT
        means, products = [], 0
        for rows, conditional in self._conditionals(theta, block, residuals):
            node_weights = (weights[..., rows] * posterior(conditional.logs)[1])[..., None, :]
            weighted = node_weights * conditional.mean
            means.append((rows, weighted.sum(axis=-3)))
            products += (
                weighted @ conditional.mean.mT + (node_weights[..., None, :] * conditional.covariance).sum(axis=-1)
            ).sum(axis=-3)
        return _joined(means), products

    def curvature(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        hessian = jacobian_vector_products(
            lambda at: self._gradient(at, self.statistics(at, block, expected)), theta, free.basis()
        )
        return -(hessian + hessian.mT) / 2


def _joined(pieces: list[tuple[Any, Tensor]]) -> Tensor:
    """Join (row mask, values) pieces along the last axis, in the original order of the rows."""
    if len(pieces) == 1:
        return pieces[0][1]
    places = np.concatenate([np.flatnonzero(rows) for rows, _ in pieces])
    return np.concatenate([values for _, values in pieces], axis=-1)[..., np.argsort(places)]


def normals(states: int, tests: tuple[int, ...], terms: int = 0, shared: bool = False) -> Normals:
    """The part for these continuous tests: `Normal` for one, and `CorrelatedNormals` for several."""
    return (Normal if len(tests) == 1 else CorrelatedNormals)(states, tests, terms, shared)
