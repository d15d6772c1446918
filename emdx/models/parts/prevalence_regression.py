"""P(state | covariates), as a multinomial logit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block, remembered
from emdx.engine.compute.namespace import Tensor, flattened, namespace, short_sum, split_last
from emdx.engine.space import Coordinates
from emdx.models import logit
from emdx.models.guess import Guess
from emdx.models.parameterisation import Parameterisation, PriorSetting, Unknown
from emdx.models.parts.base import LinearPredictor
from emdx.models.parts.formula_priors import Formula, group_sd, logits_of
from emdx.models.parts.prevalence import Prevalences
from emdx.models.parts.regression import Regression, coefficient_index, starting_logits
from emdx.models.pools import Pools


@dataclass(frozen=True)
class PrevalenceRegression(Regression):
    """A multinomial logit of the state on `terms` covariates, with state 0 as the reference."""

    states: int
    terms: int
    key = "prevalence"
    of_sample = True

    @cached_property
    def index(self) -> Array:
        return coefficient_index(1, self.states - 1, self.terms, False)

    def start(self, guess: Guess) -> Array:
        return self.with_intercepts(starting_logits(guess.joint.sum(axis=0)))

    def permuted(self, theta: Array, order: Array) -> Array:
        """The coefficients with the states reordered, as contrasts with the new reference state."""
        moved = theta.copy()
        table = np.pad(theta[self.index[0]], [(1, 0), (0, 0)])[order]
        moved[self.index[0]] = table[1:] - table[0]
        return moved

    def equations(self) -> list[LinearPredictor]:
        return [LinearPredictor(self.key, index, state=state) for state, index in enumerate(self.index[0], 1)]

    def parameterisation(self, setting: PriorSetting) -> Parameterisation:
        at_mean = Prevalences(self.states, setting.populations)
        return PrevalenceFormula(self, at_mean, setting.states, setting.groups.get(self.key, ()), setting.by_population)

    def _logits(self, theta: Tensor, block: Block) -> Tensor:
        return self.predictors(theta, block)[..., 0, :, :]

    def probabilities(self, theta: Tensor, block: Block) -> Tensor:
        """P(state | covariates), as (..., states, rows)."""
        return remembered(block, self, theta, lambda: logit.from_logits(self._logits(theta, block)))

    def of_rows(self, theta: Tensor, block: Block) -> tuple[Tensor, Pools | None]:
        """The probabilities of the rows' own states; and the pools, if that is what the rows are."""
        return self.probabilities(theta, block), None

    def log_prob(self, theta: Tensor, block: Block) -> Tensor:
        logs = logit.log_probabilities(self._logits(theta, block), self.probabilities(theta, block))
        return logs[..., None, :]

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        """(indicator of the state - its probability) times the design, as (..., coefficients, states, 1, rows)."""
        residuals = np.eye(self.states)[1:, :, None] - self.probabilities(theta, block)[..., 1:, None, :]
        by_term = residuals[..., None, :, :] * self.design(block)[:, None]
        scores = by_term.reshape(*by_term.shape[:-4], -1, *by_term.shape[-2:])
        # With one logit, its terms are in the parameters' order already.
        return (scores if self.states == 2 else scores[..., np.argsort(self.index.ravel()), :, :])[..., None, :]

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> Any:
        """The gradient and the information of the expected complete-data log-likelihood, for a Newton step."""
        gradient, information = logit.newton_terms(
            self.probabilities(theta, block), self.design(block), short_sum(expected)
        )
        return self.gathered(gradient[..., None, :], information[..., None, :, :])


@dataclass(frozen=True)
class PrevalenceFormula(Formula):
    """Each population has a prevalence of its own, which settles the coefficients of the columns `by_population`.

    A block's "populations" is the matrix that takes their logits to the intercept and those coefficients. Its
    "population_means" are the values of the columns at which each population has that prevalence; by default 0.
    """

    at_mean: Prevalences
    by_population: tuple[int, ...] = ()

    @cached_property
    def _columns(self) -> Array:
        """The design columns whose slopes are unknowns: all but the intercept and those `by_population`."""
        return np.setdiff1d(np.arange(1, self.part.index.shape[-1]), self.by_population)

    @cached_property
    def _slopes(self) -> Array:
        return self.part.index[0][:, self._columns].ravel()

    def _shifted(self) -> tuple[list[Unknown], Array]:
        """A standard deviation for each state but the first, whose effect moves that state's logit."""
        return [group_sd(level=state) for state in self.states[1:]], np.eye(len(self.states) - 1)

    def _parameters(self, at_mean: Tensor, slopes: Tensor, block: Block) -> Tensor:
        """The coefficients that give each population its prevalence `at_mean`, with these slopes."""
        logits = logits_of(self.at_mean.table(at_mean)).mT
        if "population_means" in block and len(self._columns):
            by_state = split_last(slopes, len(self.states) - 1, len(self._columns))
            logits = logits - by_state @ block["population_means"][:, self._columns - 1].T
        settled = logits @ block["populations"]
        places = np.concatenate([self.part.index[0][:, [0, *self.by_population]].ravel(), self._slopes])
        return namespace(slopes).concatenate([flattened(settled, 2), slopes], axis=-1)[..., np.argsort(places)]
