"""The Gaussian random effect with covariates: P(+) = Phi(a + x slopes + b u)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from emdx.core.arrays import MISSING, Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, flattened, log_ndtr, namespace, split_last, sum_by
from emdx.engine.quadrature import gauss_hermite
from emdx.engine.space import FREE, Coordinates, Space
from emdx.errors import FitWarning
from emdx.models.guess import Guess
from emdx.models.parameterisation import Parameterisation, PriorSetting, Unknown
from emdx.models.parts.base import LinearPredictor, Parameter
from emdx.models.parts.formula_priors import Formula, group_sd
from emdx.models.parts.random_effect import Effect, Loadings, RandomEffect, moments, probit_terms, quadrature_cautions
from emdx.models.parts.regression import Regression, coefficient_index


@dataclass(frozen=True)
class ProbitRegression(Regression):
    """Probit regressions of binary tests that share a random effect. The parameters are coefficients, then loadings."""

    loadings: Loadings
    nodes: int
    terms: int
    shared: bool
    key = "accuracy"
    feature = RandomEffect.feature

    @property
    def tests(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.loadings.tests

    @cached_property
    def index(self) -> Array:
        return coefficient_index(self.loadings.states, len(self.loadings.tests), self.terms, self.shared)

    def quadrature_nodes(self) -> int:
        return self.nodes

    def space(self) -> Space:
        return super().space() + Space(np.full(self.loadings.count, FREE))

    def parameters(self) -> list[Parameter]:
        return super().parameters() + self.loadings.parameters()

    def cautions(self, theta: Array) -> list[FitWarning]:
        return quadrature_cautions(self.nodes, self.effect_loadings(theta))

    def effect_loadings(self, theta: Array) -> Array:
        return theta[..., -self.loadings.count :]

    def start(self, guess: Guess) -> Array:
        positive = np.column_stack([guess.tables[test][:, 1] for test in self.loadings.tests])
        theta = self.with_intercepts(ndtri(np.clip(positive, 1e-3, 1 - 1e-3)) * np.hypot(1, guess.loading))
        theta[-self.loadings.count :] = guess.loading
        return theta

    def equations(self) -> list[LinearPredictor]:
        return [
            LinearPredictor(self.key, self.index[state, place], (test,), (1,), state)
            for state in range(self.loadings.states)
            for place, test in enumerate(self.tests)
        ]

    def parameterisation(self, setting: PriorSetting) -> Parameterisation:
        at_mean = Effect(RandomEffect(self.loadings, self.nodes), setting.states)
        return ProbitFormula(self, at_mean, setting.states, setting.groups.get(self.key, ()))

    def permuted(self, theta: Array, order: Array) -> Array:
        moved = super().permuted(theta, order)
        moved[-self.loadings.count :] = self.loadings.permuted(theta[-self.loadings.count :], order)
        return moved

    @cached_property
    def _loading_index(self) -> Array:
        """Which parameter is the loading of each (state, test)."""
        return int(self.index.max()) + 1 + self.loadings.index

    def _signs(self, block: Block) -> Tensor:
        """(tests, 1, rows): 1 for a positive result, -1 for a negative, and 0 for none."""
        results = block["results"][np.array(self.loadings.tests)][:, None]
        return (results != MISSING) * (2.0 * results - 1)

    def _predictors(self, theta: Tensor, block: Block) -> Tensor:
        """Signed linear predictors (..., states, tests, nodes, rows), whose Phi is the row's result's probability."""
        effects = theta[..., self._loading_index][..., None, None] * gauss_hermite(self.nodes)[0][:, None]
        return self._signs(block) * (self.predictors(theta, block)[..., None, :] + effects)

    def log_prob(self, theta: Tensor, block: Block) -> Tensor:
        logs = self._signs(block) ** 2 * log_ndtr(self._predictors(theta, block))
        return logs.sum(axis=-3)

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        xp, directions = namespace(theta), free.basis()
        slopes = self._signs(block) * probit_terms(self._predictors(theta, block))[0]
        by_coefficient = xp.einsum("...stnr,...dstr->...dsnr", slopes, directions[..., self.index] @ self.design(block))
        by_loading = xp.einsum("...stnr,...dst->...dsnr", slopes, directions[..., self._loading_index])
        return by_coefficient + by_loading * gauss_hermite(self.nodes)[0][:, None]

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Any:
        """The gradient and the information of the expected complete-data log-likelihood, for a Newton step."""
        xp = namespace(theta)
        signs = self._signs(block)
        design = self.design(block)
        size = theta.shape[-1]
        score, weight = (expected[..., None, :, :] * term for term in probit_terms(self._predictors(theta, block)))
        by_coefficient, by_loading = moments(signs * score, self.nodes, 2)
        within, across, loadings = moments(signs**2 * weight, self.nodes, 3)
        # Each (state, test) is a probit in the design and the effect, whose terms go to these parameters.
        places = np.concatenate([self.index, self._loading_index[..., None]], axis=-1)
        gradients = xp.concatenate([by_coefficient @ design.T, by_loading.sum(axis=-1, keepdims=True)], axis=-1)
        across = (across @ design.T)[..., None]
        informations = xp.block(
            [[(within[..., None, :] * design) @ design.T, across], [across.mT, loadings.sum(axis=-1)[..., None, None]]]
        )
        pairs = places[..., None] * size + places[..., None, :]
        information = split_last(sum_by(flattened(informations, 4), pairs.ravel(), size**2), size, size)
        return sum_by(flattened(gradients, 3), places.ravel(), size), information


@dataclass(frozen=True)
class ProbitFormula(Formula):
    """A probit regression of tests that share a random effect of the subject."""

    at_mean: Effect

    def _shifted(self) -> tuple[list[Unknown], Array]:
        """A standard deviation for each state and test, whose effect moves that probit."""
        group_sds = [group_sd((test,), state) for state in self.states for test in self.at_mean.part.loadings.tests]
        return group_sds, np.eye(len(group_sds))

    def _parameters(self, at_mean: Tensor, slopes: Tensor, block: Block) -> Tensor:
        """The intercepts that the averaged probabilities `at_mean` imply, then the slopes, then the loadings."""
        intercepts, loadings = self.at_mean.part.probit(self.at_mean.theta(at_mean, block))
        return namespace(slopes).concatenate([intercepts, slopes, loadings], axis=-1)
