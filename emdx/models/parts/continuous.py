"""Continuous tests that are normal in each state. A formula moves their means.

A block holds their `values` by test, and `results` says whether each is exact, an upper or lower limit, or missing.
Only a block that needs them marks the cells that are `censored`, the rows that are `censored twice`, and the cells of
a table that are `squared`, which ask for a mean squared distance from their value.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from emdx.core.arrays import MISSING, Array
from emdx.core.units import ABOVE, BELOW, EXACT
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import (
    Tensor,
    at_least,
    block_diagonal,
    flattened,
    jacobian_vector_products,
    merged,
    namespace,
    ndtr,
    short_sum,
    split_last,
)
from emdx.engine.space import FREE, Coordinates, Space
from emdx.engine.steps import newton_step
from emdx.models import normal
from emdx.models.guess import Guess
from emdx.models.parameterisation import NORMAL, Parameterisation, PriorSetting, ScalePrior, Unknown
from emdx.models.parts.base import LEAST_SD, LinearPredictor, Parameter, Part
from emdx.models.parts.formula_priors import Formula, group_sd
from emdx.models.parts.regression import Regression, coefficient_index

_NOBODY = 1e-100
"""An expected count at or below this is taken as zero."""
_FIRST_SD = 0.7
"""Every state's starting standard deviation, for standardised values."""
_PRIORS = {
    "mean": ScalePrior(2.5, "each mean of a standardised continuous test"),
    "log_sd": ScalePrior(1.5, "the logarithm of each of its standard deviations"),
    "coupling": ScalePrior(1.5, "the slope of one standardised continuous test on another"),
}


class Sums(NamedTuple):
    """Each state's expected sufficient statistics: its subjects, and the sums of x x', r x' and r r'.

    x is a row's design, and r its residuals about the current means.
    """

    subjects: Any
    xx: Any
    rx: Any
    rr: Any


class NormalByRow(NamedTuple):
    """A continuous test's distribution given each row's covariates, with what its derivatives need.

    Attributes:
        mean: Its means, as (..., states, rows).
        log_sd: Its log standard deviations, as (..., states).
        design: The columns (coefficients, rows) that the means are linear in.
        places: Indicators (states, coefficients, parameters) of those columns' coefficients in the part.
        log_sd_by_theta: The derivatives (..., states, parameters) of `log_sd`.
    """

    mean: Any
    log_sd: Any
    design: Any
    places: Any
    log_sd_by_theta: Any


@dataclass(frozen=True)
class Normals(Regression):
    """Continuous tests that are jointly normal in each state, with a linear regression for their means.

    The parameters are the means' coefficients, then each state's covariance in modified Cholesky form.
    That has, for each test in turn, its slopes on the earlier tests and its log residual standard deviation. Any
    values make a covariance matrix (Pourahmadi, 1999).
    """

    states: int
    tests: tuple[int, ...]
    terms: int = 0
    shared: bool = False

    key = "accuracy"
    assumption = "In each state{given}, {distributions}, with its own mean and standard deviation."

    @abstractmethod
    def _log_prob(self, theta: Tensor, block: Block, residuals: Tensor) -> Tensor:
        """The log-likelihood (..., states, 1, rows), of a density for exact values and a tail for censored ones."""

    @abstractmethod
    def _expected(self, theta: Tensor, block: Block, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's expected residuals (..., states, tests, rows) times its weight; and the weighted sum of r r'.

        The second is also an expectation given each row.
        """

    @cached_property
    def index(self) -> Array:
        return coefficient_index(self.states, len(self.tests), self.terms, self.shared)

    @cached_property
    def _triangle(self) -> tuple[Array, Array]:
        """The row and the column of each entry of a lower triangle, tests by tests."""
        rows, columns = np.tril_indices(len(self.tests))
        return rows, columns

    @cached_property
    def _cholesky_places(self) -> Array:
        """The indices of the covariance parameters, as (states, entries of the lower triangle)."""
        return self.index.max() + 1 + np.arange(self.states * len(self._triangle[0])).reshape(self.states, -1)

    @cached_property
    def _of_state(self) -> Array:
        """Indicators (states, one state's parameters, all parameters), which place each state's among the part's."""
        return np.eye(self.space().size)[np.hstack([flattened(self.index, 2), self._cholesky_places])]

    def space(self) -> Space:
        return Space(np.full(self._cholesky_places.max() + 1, FREE))

    def parameters(self) -> list[Parameter]:
        listed = [Parameter("standardised mean", (test,), state) for state in range(self.states) for test in self.tests]
        listed += [Parameter("standardised slope", self.tests)] * int(self.index.max() + 1 - len(listed))
        for state in range(self.states):
            for row, column in zip(*self._triangle, strict=True):
                test, earlier = self.tests[row], self.tests[column]
                noun = "standardised log sd" if row == 0 else "standardised log residual sd"
                parameter = Parameter(noun, (test,), state, log_sd=True)
                listed.append(parameter if test == earlier else Parameter("standardised slope", (earlier, test), state))
        return listed

    def start(self, guess: Guess) -> Array:
        """Starting parameters whose means invert `leaning` on the guess's tables, with uncorrelated tests."""
        tables = np.stack([guess.tables[test] for test in self.tests], axis=1)
        above = tables[..., ABOVE] / (tables[..., ABOVE] + tables[..., BELOW])
        theta = self.with_intercepts(ndtri(np.clip(above, 1e-300, 1 - 1e-15)))
        theta[self._cholesky_places] = np.log(_FIRST_SD) * np.equal(*self._triangle)
        return theta

    def permuted(self, theta: Array, order: Array) -> Array:
        moved = super().permuted(theta, order)
        moved[self._cholesky_places] = theta[self._cholesky_places[order]]
        return moved

    def equations(self) -> list[LinearPredictor]:
        return [
            LinearPredictor(self.key, self.index[state, place], (test,), None, state)
            for state in range(self.states)
            for place, test in enumerate(self.tests)
        ]

    def parameterisation(self, setting: PriorSetting) -> Parameterisation:
        at_mean = NormalParameters(replace(self, terms=0), setting.states)
        return MeanFormula(self, at_mean, setting.states, setting.groups.get(self.key, ()))

    def further_out(self, theta: Array, state: int, position: int) -> Array:
        """The parameters with one test's mean in one state moved 3 further from 0, and its variance and slopes changed.

        If the state's values are all censored, the data cannot tell this point from theta, so the parameters that moved
        are not identified.
        """
        moved, (intercept, *slopes) = theta.copy(), self.index[state, position]
        moved[intercept] += np.copysign(3, theta[intercept])
        moved[[] if self.shared else slopes] += 1e-3
        moved[self._cholesky_places[state, (np.array(self._triangle) == position).any(axis=0)]] -= 0.1
        return moved

    def marginal(self, tests: tuple[int, ...]) -> list[tuple[Part, Array]]:
        """As `Part.marginal`. A test that is not asked for gets the number len(tests), a test that nobody has."""
        places = tuple((*tests, test).index(test) for test in self.tests)
        return [(replace(self, tests=places), np.arange(self.space().size))] if min(places) < len(tests) else []

    def design(self, block: Block) -> Tensor:
        return super().design(block) if self.terms else np.ones((1, 1))

    def _of_tests(self, block: Block, column: str) -> Tensor:
        """The rows of a block's `column` (tests, rows) that belong to this part's tests."""
        return block[column][np.array(self.tests)]

    def _residuals(self, theta: Tensor, block: Block) -> Tensor:
        """Each value, or censoring limit, less its mean in each state: (..., states, tests, rows)."""
        return self._of_tests(block, "values") - self.predictors(theta, block)

    def _log_sds(self, theta: Tensor) -> Tensor:
        """Each test's log residual standard deviation given the earlier tests, as (..., states, tests)."""
        return theta[..., self._cholesky_places[:, np.equal(*self._triangle)]]

    def _unmixing(self, theta: Tensor) -> Tensor:
        """The unit lower triangular T (..., states, tests, tests) that makes the residuals T r independent."""
        size = len(self.tests)
        places = np.zeros((self.states, size, size), dtype=int)
        places[:, *self._triangle] = self._cholesky_places
        return np.eye(size) - np.tri(size, k=-1) * theta[..., places]

    def _whitening(self, theta: Tensor) -> Tensor:
        """W = D^-1 T, where D holds the residual standard deviations and T is `_unmixing`. W'W is the precision."""
        return self._unmixing(theta) * namespace(theta).exp(-self._log_sds(theta))[..., None]

    def _covariance(self, theta: Tensor) -> Tensor:
        """The covariance T^-1 D^2 T^-T, as (..., states, tests, tests), with T and D as in `_whitening`."""
        xp = namespace(theta)
        root = xp.exp(self._log_sds(theta))[..., None, :]
        root = root * xp.linalg.inv(self._unmixing(theta)) if len(self.tests) > 1 else root
        return root @ root.mT

    def normal_of(self, test: int, theta: Tensor, block: Block) -> "NormalByRow":
        """One test's own normal distribution in each state and row."""
        position = self.tests.index(test)

        def log_sd(at: Tensor) -> Tensor:
            return namespace(at).log(self._covariance(at)[..., position, position]) / 2

        identity = np.eye(theta.shape[-1])
        by_theta = jacobian_vector_products(log_sd, theta, identity).mT
        means = self.predictors(theta, block)[..., position, :]
        return NormalByRow(means, log_sd(theta), self.design(block), identity[self.index[:, position]], by_theta)

    def log_prob(self, theta: Tensor, block: Block) -> Tensor:
        xp = namespace(theta)
        if "values" not in block:
            return xp.zeros((*theta.shape[:-1], self.states, 1, 1))
        residuals = self._residuals(theta, block)
        logs = self._log_prob(theta, block, residuals)
        if "squared" not in block:
            return logs
        # A "squared" row asks for E[(value - number)^2] = residual^2 + variance; with several tests, of their sum.
        asked = self._of_tests(block, "squared") * 1.0
        squares = short_sum(asked * residuals) ** 2 + short_sum(asked * (self._covariance(theta) @ asked))
        return logs + xp.log(squares + (1 - asked.max(axis=0)))[..., None, :]

    def _summed(self, values: Tensor, block: Block) -> Tensor:
        """The sum over the rows of `values` (..., rows) times each column of the design."""
        return values @ self.design(block).T if self.terms else values.sum(axis=-1, keepdims=True)

    def _products(self, weights: Tensor, block: Block) -> Tensor:
        """The weighted sum of x x' over the rows of the design, for weights (..., 1, rows)."""
        return self._summed(weights * self.design(block) if self.terms else weights, block)

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Sums:
        tested = (self._of_tests(block, "results") != MISSING).any(axis=0)
        weights = (short_sum(expected) * tested)[..., None, :]
        residuals, rr = self._expected(theta, block, weights)
        xx = self._products(weights, block)
        return Sums(xx[..., 0, 0], xx, self._summed(residuals, block), rr)

    def _gradient(self, theta: Tensor, sums: Sums) -> Tensor:
        """The gradient of the expected complete-data log-likelihood by the parameters."""
        xp, whitening = namespace(theta), self._whitening(theta)
        whitened = whitening @ sums.rr
        by_slope = whitened * xp.exp(-self._log_sds(theta))[..., None]
        by_log_sd = whitened @ whitening.mT - sums.subjects[..., None, None]
        of_cholesky = xp.where(np.eye(len(self.tests), dtype=bool), by_log_sd, by_slope)[..., *self._triangle]
        by_state = xp.concatenate([flattened(whitening.mT @ whitening @ sums.rx, 2), of_cholesky], axis=-1)
        return flattened(by_state, 2) @ self._of_state.reshape(-1, theta.shape[-1])

    def _of_parameters(self, by_state: Tensor) -> Tensor:
        """A matrix by the part's parameters, summed from each state's matrix by that state's own."""
        return (self._of_state.mT @ by_state @ self._of_state).sum(axis=-3)

    def information(self, theta: Tensor, statistics: Sums) -> Tensor:
        """The expected (Fisher) information of complete data, in which no value is missing or censored."""
        xp, whitening = namespace(theta), self._whitening(theta)
        of_means = (whitening.mT @ whitening)[..., :, None, :, None] * statistics.xx[..., None, :, None, :]
        subjects, covariance = statistics.subjects[..., None, None], self._covariance(theta)
        precisions = xp.exp(-2 * self._log_sds(theta))
        blocks = [merged(flattened(of_means, 2))]
        for test in range(len(self.tests)):
            blocks += [subjects * covariance[..., :test, :test] * precisions[..., test, None, None], 2 * subjects]
        return self._of_parameters(block_diagonal(blocks))

    def free_information(self, theta: Tensor, statistics: Sums, free: Coordinates) -> Tensor:
        return self.information(theta, statistics)

    def m_step(self, theta: Tensor, statistics: Sums) -> Tensor:
        """The next parameters: generalised least squares for the means, and the residuals' covariance for the rest.

        The residuals are those about the old means, which comes to the same at convergence.
        """
        xp, means = namespace(theta), slice(int(self.index.max()) + 1)
        step = newton_step(
            self._gradient(theta, statistics)[..., means], self.information(theta, statistics)[..., means, means]
        )
        scatter = statistics.rr / at_least(statistics.subjects, _NOBODY)[..., None, None]
        unmixing, cholesky = self._unmixing(theta), []
        for test in range(len(self.tests)):
            leading, row = scatter[..., : test + 1, : test + 1], unmixing[..., test, : test + 1]
            if test:
                shift = newton_step((leading @ row[..., None])[..., :test, 0], leading[..., :test, :test])
                row = xp.concatenate([row[..., :test] - shift, row[..., test:]], axis=-1)
            variance = (row[..., None, :] @ leading @ row[..., None])[..., 0]
            cholesky += [-row[..., :test], xp.log(at_least(variance, (LEAST_SD / 2) ** 2)) / 2]
        # With nobody in a state, any value is as good as another.
        kept = xp.where(
            statistics.subjects.real[..., None] > _NOBODY,
            xp.concatenate(cholesky, axis=-1),
            theta[..., self._cholesky_places],
        )
        return xp.concatenate([theta[..., means] + step, flattened(kept, 2)], axis=-1)


@dataclass(frozen=True)
class Normal(Normals):
    """One continuous test, with every derivative in closed form. Its axis of tests stands for that of the nodes."""

    def _standard(self, theta: Tensor, block: Block) -> tuple[Tensor, Tensor, Any]:
        """1 / sd; each cell's z = (number - mean) / sd; and the moments of the standardised value given the cell."""
        inverse_sd = namespace(theta).exp(-self._log_sds(theta))[..., None]
        z, results = self._residuals(theta, block) * inverse_sd, self._of_tests(block, "results")
        exact = (results == EXACT) * 1.0
        if "censored" not in block:
            return inverse_sd, z, normal.Inferred(exact * z, exact)
        tail = normal.in_tail(z, normal.sides(results, self._of_tests(block, "censored")))
        return inverse_sd, z, normal.Inferred(exact * z + tail.mean, exact + tail.settled)

    def _log_prob(self, theta: Tensor, block: Block, residuals: Tensor) -> Tensor:
        log_sd, results = self._log_sds(theta)[..., None], self._of_tests(block, "results")
        z = residuals * namespace(theta).exp(-log_sd)
        logs = (results == EXACT) * (normal.log_density(z) - log_sd)
        if "censored" not in block:
            return logs
        return logs + normal.log_tail(z, normal.sides(results, self._of_tests(block, "censored")))

    def _expected(self, theta: Tensor, block: Block, weights: Tensor) -> tuple[Tensor, Tensor]:
        inverse_sd, _, value = self._standard(theta, block)
        weighted = weights * value.mean
        squares = weighted @ value.mean.mT + weights @ (1 - value.settled).mT
        return weighted / inverse_sd, squares / inverse_sd**2

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        if "squared" in block or "values" not in block:
            return super().scores(theta, block, free)
        inverse_sd, z, value = self._standard(theta, block)
        by_log_sd = self._by_log_sd(z, value, block)
        by_state = namespace(theta).concatenate([inverse_sd * value.mean * self.design(block), by_log_sd], axis=-2)
        return (self._of_state.mT @ by_state).swapaxes(-3, -2)[..., None, :]

    def curvature(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        xp, weights = namespace(theta), short_sum(expected)[..., None, :]
        inverse_sd, z, value = self._standard(theta, block)
        bend, of_log_sd = self._bends(z, value, weights)
        across = inverse_sd * self._summed(bend, block)
        of_means = inverse_sd**2 * self._products(weights * value.settled, block)
        return self._of_parameters(xp.block([[of_means, across.mT], [across, of_log_sd]]))

    def _by_log_sd(self, z: Tensor, value: Any, block: Block) -> Tensor:
        """Each row's derivative by the log standard deviation. `z` and `value` are from `_standard`."""
        return z * value.mean - (self._of_tests(block, "results") == EXACT)

    def _bends(self, z: Tensor, value: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the weighted second derivatives: each row's by z and the log sd, and the sum of those by it twice."""
        bend = weights * (value.mean + z * value.settled)
        return bend, bend @ z.mT


def leaning(means: Tensor) -> Tensor:
    """A stand-in for a continuous test's P(result | state), by which it can be ranked among other tests.

    It is (1 - Phi(mean), Phi(mean), 0) on a last axis, for the codes `BELOW`, `ABOVE` and `EXACT`.
    """
    above = ndtr(means)
    return namespace(means).stack([1 - above, above, 0 * above], axis=-1)


@dataclass(frozen=True)
class NormalParameters(Parameterisation):
    """The means and covariance of continuous tests that are jointly normal in each state, with normal priors.

    The covariance is in modified Cholesky form: each test has slopes on the earlier tests ("coupling") and a log
    residual standard deviation ("log_sd"). The values are standardised, so one weak prior suits any units.
    """

    part: Normals
    states: tuple[int, ...]

    @property
    def mean_count(self) -> int:
        """The number of means, one for each state and test. They come first among the parameters."""
        return len(self.states) * len(self.part.tests)

    def listed(self) -> list[Unknown]:
        unknowns = []
        for place, parameter in enumerate(self.part.parameters()):
            noun = "mean" if place < self.mean_count else "log_sd" if parameter.log_sd else "coupling"
            state = self.states[parameter.state or 0]
            unknowns.append(Unknown(noun, NORMAL, parameter.tests, state, scale=_PRIORS[noun]))
        return unknowns

    def theta(self, values: Tensor, block: Block) -> Tensor:
        return values

    def start(self, guess: Guess) -> Array:
        return self.part.start(guess.in_states(self.states))

    def classification(self, values: Tensor) -> Tensor:
        """Scores by which to order the states, from the means alone. They stand in for P(result | state)."""
        return flattened(leaning(split_last(values[..., : self.mean_count], len(self.states), -1)), 2)


@dataclass(frozen=True)
class MeanFormula(Formula):
    """A linear regression of the means of continuous tests."""

    at_mean: NormalParameters

    def _shifted(self) -> tuple[list[Unknown], Array]:
        """A standard deviation for each state and test, whose effect moves that mean."""
        group_sds = [group_sd((test,), state) for state in self.states for test in self.at_mean.part.tests]
        return group_sds, np.eye(len(group_sds))

    def _parameters(self, at_mean: Tensor, slopes: Tensor, block: Block) -> Tensor:
        """The means `at_mean` as the intercepts, then the slopes, then the covariance parameters."""
        means = self.at_mean.mean_count
        return namespace(slopes).concatenate([at_mean[..., :means], slopes, at_mean[..., means:]], axis=-1)
