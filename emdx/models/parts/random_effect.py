"""Binary tests that share a Gaussian effect of the subject (Qu, Tan and Kutner): P(+) = Phi(a + b u).

The parameters are each test's probabilities averaged over u, then the loadings b. So a sensitivity of exactly 1 is an
ordinary boundary, where the intercept a would be infinite.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import (
    Tensor,
    clipped,
    diagonal_matrix,
    flattened,
    log_ndtr,
    merged,
    namespace,
    ndtr,
    ndtri,
    short_sum,
    split_last,
    times,
)
from emdx.engine.quadrature import gauss_hermite
from emdx.engine.space import FREE, Coordinates, Space
from emdx.engine.steps import newton_step
from emdx.errors import FitWarning
from emdx.models.guess import Guess
from emdx.models.parameterisation import HALF_NORMAL, Parameterisation, PriorSetting, ScalePrior, Unknown
from emdx.models.parts.base import Parameter, Part, indicators
from emdx.models.parts.independent import Accuracies, IndependentTests

FORMS = ("random", "random_by_test", "random_by_state")
"""The loadings may be one for all, one for each test, or one for each state."""
NODES = 41
"""The default number of Gauss-Hermite nodes."""
_MOST_NODES = 8 * NODES
_STEEPEST = 8.0
"""A loading above this makes the probit a step, which no number of nodes integrates well."""
_LOADING_PRIOR = ScalePrior(1.0, "each loading")
_LONGEST_STEP = 2
"""The most that one M-step moves an intercept or a loading."""
_SIGNS = np.array([-1.0, 1.0])
"""The sign of the linear predictor for a negative result and for a positive one."""


def beyond_quadrature(nodes: int, loadings: Array) -> bool:
    """Whether doubling the nodes has reached its limit, or is hopeless because a loading is too steep."""
    return nodes >= _MOST_NODES or (nodes > NODES and bool(np.abs(loadings).max() > _STEEPEST))


def quadrature_cautions(nodes: int, loadings: Array) -> list[FitWarning]:
    """The warning for a random effect that is `beyond_quadrature`, or none."""
    if not beyond_quadrature(nodes, loadings):
        return []
    message = (
        f"The random effect is too strong for {nodes} quadrature nodes to be confirmed. Try a block in "
        "dependence= instead."
    )
    return [FitWarning("quadrature", message)]


def probit_terms(eta: Tensor) -> tuple[Tensor, Tensor]:
    """The derivative of log Phi(eta), the inverse Mills ratio m = phi / Phi; and minus the second, m (m + eta)."""
    mills = namespace(eta).exp(-(eta**2) / 2 - log_ndtr(eta)) / np.sqrt(2 * np.pi)
    return mills, mills * (mills + eta)


def moments(terms: Tensor, nodes: int, orders: int) -> list[Tensor]:
    """For each k below `orders`, the sum over the nodes u of u^k times the `terms` (..., nodes, n)."""
    sums = gauss_hermite(nodes)[0] ** np.arange(orders)[:, None] @ terms
    return [sums[..., order, :] for order in range(orders)]


def _bordered(first: Tensor, across: Tensor, second: Tensor) -> Tensor:
    """The symmetric matrix [[diag(first), across], [across', diag(second)]]."""
    xp = namespace(across)
    upper = xp.concatenate([diagonal_matrix(first), across], axis=-1)
    lower = xp.concatenate([across.mT, diagonal_matrix(second)], axis=-1)
    return xp.concatenate([upper, lower], axis=-2)


@dataclass(frozen=True)
class Loadings:
    """Which loading each (state, test) has."""

    form: str
    states: int
    tests: tuple[int, ...]

    @cached_property
    def index(self) -> Array:
        """The number of each loading, as (states, tests)."""
        state, test = np.indices((self.states, len(self.tests)))
        return {"random": 0 * test, "random_by_test": test, "random_by_state": state}[self.form]

    @cached_property
    def count(self) -> int:
        return int(self.index.max()) + 1

    def parameters(self) -> list[Parameter]:
        by_test = self.form == "random_by_test"
        by_state = self.form == "random_by_state"
        return [
            Parameter("loading", (self.tests[i],) if by_test else (), i if by_state else None)
            for i in range(self.count)
        ]

    def permuted(self, loadings: Array, order: Array) -> Array:
        return loadings[order] if self.form == "random_by_state" else loadings


@dataclass(frozen=True)
class RandomEffect(Part):
    """P(results | state, u) for binary tests that are independent given the state and the subject's effect u."""

    by_pattern = True
    feature = "a Gaussian random effect (Qu et al., 1996)"
    loadings: Loadings
    nodes: int

    @property
    def tests(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.loadings.tests

    @cached_property
    def margins(self) -> IndependentTests:
        """The part that lays out the first parameters: each test's P(result | state), averaged over u."""
        return IndependentTests(self.loadings.states, self.loadings.tests, (2,) * len(self.loadings.tests))

    def quadrature_nodes(self) -> int:
        return self.nodes

    def space(self) -> Space:
        return self.margins.space() + Space(np.full(self.loadings.count, FREE))

    def parameters(self) -> list[Parameter]:
        return self.margins.parameters() + self.loadings.parameters()

    def start(self, guess: Guess) -> Array:
        return np.concatenate([self.margins.start(guess), np.full(self.loadings.count, guess.loading)])

    def permuted(self, theta: Array, order: Array) -> Array:
        margins, loadings = np.split(theta, [-self.loadings.count])
        return np.concatenate([self.margins.permuted(margins, order), self.loadings.permuted(loadings, order)])

    def parameterisation(self, setting: PriorSetting) -> Parameterisation:
        return Effect(self, setting.states)

    def cautions(self, theta: Array) -> list[FitWarning]:
        return quadrature_cautions(self.nodes, self.effect_loadings(theta))

    def effect_loadings(self, theta: Array) -> Array:
        return self._split(theta)[1]

    def marginal(self, tests: tuple[int, ...]) -> list[tuple[Part, Array]]:
        """As `Part.marginal`. One test alone needs no quadrature, since its averaged probabilities are parameters."""
        kept = {
            place: self.loadings.tests.index(test) for place, test in enumerate(tests) if test in self.loadings.tests
        }
        if len(kept) < 2:
            return self.margins.marginal(tests)
        ((_, margins),) = self.margins.marginal(tests)
        loadings = list(dict.fromkeys(self.loadings.index[:, list(kept.values())].ravel()))
        part = replace(self, loadings=replace(self.loadings, tests=tuple(kept)))
        return [(part, np.concatenate([margins, self.margins.space().size + np.array(loadings)]))]

    def _split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The averaged probabilities (or the intercepts, on the probit scale), and the loadings."""
        return theta[..., : -self.loadings.count], theta[..., -self.loadings.count :]

    def _marginal_probits(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The probit of each averaged P(+), and a mask of where it was computed from P(+) and not from P(-).

        It is computed from the smaller of the two probabilities, which has all its digits.
        """
        xp = namespace(margins)
        negative = margins[..., ::2]
        positive = margins[..., 1::2]
        from_positive = positive.real < negative.real
        return xp.where(from_positive, 1, -1) * ndtri(xp.where(from_positive, positive, negative)), from_positive

    def _stretch(self, loadings: Tensor) -> Tensor:
        """sqrt(1 + b^2) for each (state, test): the intercept a over the probit of the averaged P(+)."""
        return namespace(loadings).sqrt(1 + loadings[..., self.loadings.index.ravel()] ** 2)

    def probit(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The intercepts a = probit(averaged P(+)) sqrt(1 + b^2), and the loadings b."""
        margins, loadings = self._split(theta)
        return self._marginal_probits(margins)[0] * self._stretch(loadings), loadings

    def _effects(self, intercepts: Tensor, loadings: Tensor) -> Tensor:
        """a + b u, as (..., states, tests, 1, nodes). The nodes come last because NumPy is slow along a short axis."""
        effects = loadings[..., self.loadings.index][..., None] * gauss_hermite(self.nodes)[0]
        return (split_last(intercepts, self.loadings.states, -1, 1) + effects)[..., None, :]

    def _predictors(self, theta: Tensor) -> Tensor:
        """-(a + b u) and a + b u, as (..., states, tests, 2, nodes). Phi of each is that result's probability."""
        return self._effects(*self.probit(theta)) * _SIGNS[:, None]

    def _of_rows(self, terms: Tensor, block: Block) -> Tensor:
        """From terms shaped like the predictors, the sum of those of each row's results: (..., states, nodes, rows)."""
        return times(merged(terms).mT, self._indicators(block))

    def _indicators(self, block: Block) -> Tensor:
        return indicators(block, self.margins.tests, self.margins.sizes)

    def log_prob(self, theta: Tensor, block: Block) -> Tensor:
        return self._of_rows(log_ndtr(self._predictors(theta)), block)

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        slopes = probit_terms(self._predictors(theta))[0] * _SIGNS[:, None]
        moves = self._effects(*self._split(free.basis() @ self._jacobian(theta)))
        return self._of_rows(slopes[..., None, :, :, :, :] * moves, block)

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Tensor:
        """The expected count of each result of each test, as (..., states, nodes, levels of all the tests)."""
        return times(expected, self._indicators(block).T)

    @cached_property
    def _sharing(self) -> Array:
        """(intercepts, loadings): 1 for the loading that goes with each intercept."""
        return np.eye(self.loadings.count)[self.loadings.index.ravel()]

    def _newton_terms(self, theta: Tensor, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the information on the probit scale, where the objective is concave."""
        sharing = self._sharing
        predictors = self._predictors(theta)
        counts = statistics.mT.reshape(*statistics.shape[:-2], *predictors.shape[-3:])
        score, weight = (counts * term for term in probit_terms(predictors))
        score = merged(score[..., 1, :] - score[..., 0, :])
        by_intercept, by_loading = moments(score.mT, self.nodes, 2)
        intercepts, across, loadings = moments(merged(short_sum(weight)).mT, self.nodes, 3)
        gradient = namespace(theta).concatenate([by_intercept, by_loading @ sharing], axis=-1)
        return gradient, _bordered(intercepts, across[..., None] * sharing, loadings @ sharing)

    def _probit_slopes(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The marginal probit of each (state, test), and its derivative by each of the two averaged probabilities.

        The derivative is 0 by the probability from which the probit was not computed.
        """
        xp = namespace(margins)
        probits, from_positive = self._marginal_probits(margins)
        slope = xp.exp(probits**2 / 2) * np.sqrt(2 * np.pi)
        return probits, flattened(xp.stack([-slope * ~from_positive, slope * from_positive], axis=-1), 2)

    def _jacobian(self, theta: Tensor) -> Tensor:
        """The Jacobian of the intercepts and loadings by the parameters: (..., parameters, intercepts + loadings)."""
        xp, (margins, loadings) = namespace(theta), self._split(theta)
        probits, slopes = self._probit_slopes(margins)
        stretch = self._stretch(loadings)
        intercepts = probits.shape[-1]
        pairing = np.eye(intercepts, intercepts + self.loadings.count).repeat(2, axis=0)
        by_margin = (slopes * stretch.repeat(2, axis=-1))[..., None] * pairing
        by_loading = loadings[..., None] * self._sharing.T * (probits / stretch)[..., None, :]
        by_loading = xp.concatenate([by_loading, diagonal_matrix(xp.ones_like(loadings))], axis=-1)
        return xp.concatenate([by_margin, by_loading], axis=-2)

    def _bending(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """The intercepts' second derivatives by the parameters, weighted by the `gradient` and summed."""
        margins, loadings = self._split(theta)
        probits, slopes = self._probit_slopes(margins)
        stretch = self._stretch(loadings)
        gradient = self._split(gradient)[0]
        by_margins = (gradient * stretch * probits).repeat(2, axis=-1) * slopes**2
        across = ((gradient / stretch).repeat(2, axis=-1) * slopes)[..., None] * self._sharing.repeat(2, axis=0)
        return _bordered(by_margins, across * loadings[..., None, :], (gradient * probits / stretch**3) @ self._sharing)

    def m_step(self, theta: Tensor, statistics: Tensor) -> Tensor:
        """The parameters after one Newton step, of limited length, in the intercepts and loadings."""
        xp = namespace(theta)
        step = clipped(newton_step(*self._newton_terms(theta, statistics)), _LONGEST_STEP)
        intercepts, loadings = self._split(xp.concatenate(self.probit(theta), axis=-1) + step)
        margins = ndtr((intercepts / self._stretch(loadings))[..., None] * _SIGNS)
        return xp.concatenate([flattened(margins, 2), loadings], axis=-1)

    def information(self, theta: Tensor, statistics: Tensor) -> Tensor:
        """The complete-data information by the parameters, by the chain rule from the probit scale.

        It is J I J' less `_bending`, where I is the information on the probit scale and J is `_jacobian`.
        """
        gradient, information = self._newton_terms(theta, statistics)
        jacobian = self._jacobian(theta)
        return jacobian @ information @ jacobian.mT - self._bending(theta, gradient)


@dataclass(frozen=True)
class Effect(Parameterisation):
    """The unknowns of a `RandomEffect`: each test's P(result | state) averaged over the effect, then the loadings."""

    part: RandomEffect
    states: tuple[int, ...]

    @cached_property
    def _averaged(self) -> Accuracies:
        """The unknowns of the tests' probabilities, averaged over the effect."""
        return Accuracies(self.part.margins, self.states)

    def listed(self) -> list[Unknown]:
        only = self.states[0] if len(self.states) == 1 else None
        loadings = [
            Unknown(
                "loading",
                HALF_NORMAL,
                loading.tests,
                only if loading.state is None else self.states[loading.state],
                scale=_LOADING_PRIOR,
            )
            for loading in self.part.loadings.parameters()
        ]
        return self._averaged.listed() + loadings

    def theta(self, values: Tensor, block: Block) -> Tensor:
        size = self._averaged.size
        return namespace(values).concatenate([self._averaged.theta(values[..., :size], block), values[..., size:]], -1)

    def start(self, guess: Guess) -> Array:
        return np.pad(self._averaged.start(guess), (0, self.part.loadings.count))

    def classification(self, values: Tensor) -> Tensor:
        """Each test's P(result | state), averaged over the effect."""
        return self._averaged.classification(values[..., : self._averaged.size])
