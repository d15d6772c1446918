"""The unknowns of a part with a formula: probabilities at the mean of its columns, slopes, and groups' effects."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, at_least, flattened, merged, namespace, split_last
from emdx.models.guess import Guess
from emdx.models.parameterisation import HALF_NORMAL, NORMAL, Groups, Parameterisation, ScalePrior, Unknown
from emdx.models.parts.regression import Regression

_SLOPE_PRIOR = ScalePrior(1.5, "each slope, per standard deviation of its column")
_GROUP_SD_PRIOR = ScalePrior(1.0, "the standard deviation of group effects")


def logits_of(table: Tensor) -> Tensor:
    """The log-odds of each cell against the first, as (..., cells - 1)."""
    logs = namespace(table).log(at_least(table, 1e-100))
    return logs[..., 1:] - logs[..., :1]


@dataclass(frozen=True)
class Formula(Parameterisation):
    """The unknowns of a regression, with any random effects of groups in non-centred form.

    They are the unknowns `at_mean` of the covariates, then the slopes, then for each of the `groups` its standard
    deviations ("spread") and its standard normal effects ("effect"). Groups that are integrated out have a size of 0.
    """

    part: Regression
    at_mean: Parameterisation
    states: tuple[int, ...]
    groups: tuple[Groups, ...]

    @abstractmethod
    def _shifted(self) -> tuple[list[Unknown], Array]:
        """The unknown standard deviation of each kind of group effect, and a matrix of the predictors each moves.

        The matrix is (states x logits, kinds of effect).
        """

    @abstractmethod
    def _parameters(self, at_mean: Tensor, slopes: Tensor, block: Block) -> Tensor:
        """The part's parameters, from the unknowns at the mean and the slopes."""

    @cached_property
    def _slopes(self) -> Array:
        """The indices of the slopes among the part's parameters."""
        return np.unique(self.part.index[..., 1:])

    def listed(self) -> list[Unknown]:
        unknowns = self.at_mean.listed() + [
            Unknown("slopes", NORMAL, place=place, scale=_SLOPE_PRIOR) for place in self._slopes.tolist()
        ]
        for column, size in self.groups:
            group_sds = [spread._replace(column=column) for spread in self._shifted()[0]]
            unknowns += group_sds
            unknowns += [
                s._replace(noun="effect", distribution=NORMAL, group=group, scale=None)
                for s in group_sds
                for group in range(size)
            ]
        return unknowns

    def _at_mean(self, values: Tensor) -> Tensor:
        """Of the `values` of all the unknowns, those that describe the part at the mean of its covariates."""
        return values[..., : self.at_mean.size]

    def theta(self, values: Tensor, block: Block) -> Tensor:
        slopes = values[..., self.at_mean.size : self.at_mean.size + len(self._slopes)]
        return self._parameters(self._at_mean(values), slopes, block)

    def start(self, guess: Guess) -> Array:
        return np.pad(self.at_mean.start(guess), (0, self.size - self.at_mean.size))

    def classification(self, values: Tensor) -> Tensor:
        """P(result | state) at the mean of the covariates, in a group whose effects are 0."""
        return self.at_mean.classification(self._at_mean(values))

    def stretch(self, values: Tensor) -> Tensor | None:
        xp, stretch = namespace(values), self.at_mean.stretch(self._at_mean(values))
        return (
            None if stretch is None else xp.concatenate([stretch, xp.ones_like(values[..., self.at_mean.size :])], -1)
        )

    def effect_places(self, start: int = 0) -> Iterator[tuple[slice, slice]]:
        """Yield where each grouping's standard deviations are, and its effects, if the unknowns begin at `start`."""
        start, count = start + self.at_mean.size + len(self._slopes), len(self._shifted()[0])
        for _, size in self.groups:
            yield slice(start, start + count), slice(start + count, start := start + count * (1 + size))

    def _effects(self, values: Tensor) -> list[Tensor]:
        """For each grouping, its effects (..., kinds, groups): standard deviations times standard normal effects."""
        return [
            values[..., spreads, None] * split_last(values[..., effects], spreads.stop - spreads.start, size)
            for (_, size), (spreads, effects) in zip(self.groups, self.effect_places(), strict=True)
        ]

    def bases(self, values: Tensor, block: Block, design: Tensor) -> Tensor:
        """What each kind of effect is added to, as (..., kinds, columns of the `design`).

        If an effect moves several predictors, it is their least-squares combination.
        """
        return np.linalg.pinv(self._shifted()[1]) @ merged(self.theta(values, block)[..., self.part.index] @ design)

    def offsets_of(self, effects: list[Tensor], block: Block) -> Block:
        """What these effects of the groups add to each row's linear predictors."""
        shifts = sum(of_groups[..., block[column]] for of_groups, (column, _) in zip(effects, self.groups, strict=True))
        offsets = self._shifted()[1] @ shifts
        return {("offset", self.part): offsets.reshape(*offsets.shape[:-2], *self.part.index.shape[:2], -1)}

    def offsets(self, values: Tensor, block: Block) -> Block:
        """What the groups' effects add to each row's linear predictors, as an entry for the block."""
        return self.offsets_of(self._effects(values), block) if any(size for _, size in self.groups) else {}

    def centred(self, values: Array, block: Block) -> tuple[Parameterisation, Array]:
        if not self.groups:
            return self, values
        effects = [flattened(of_groups, 2) for of_groups in self._effects(values)]
        return Centred(self), np.concatenate([self.theta(values, block), *effects], axis=-1)


@dataclass(frozen=True)
class Centred(Parameterisation):
    """A formula with groups, as its coefficients and then each group's own effects. Its predictors are linear in those.

    The data fix a large group's predictor, but not the intercept, the spread and the standard effect that make it up.
    So the posterior means of those three can give a predictor that fits far worse than any draw does.
    """

    formula: Formula

    @cached_property
    def _coefficients(self) -> int:
        return self.formula.part.space().size

    def listed(self) -> list[Unknown]:
        coefficients = [Unknown("coefficient", NORMAL, place=place) for place in range(self._coefficients)]
        return coefficients + [unknown for unknown in self.formula.listed() if unknown.noun == "effect"]

    def theta(self, values: Tensor, block: Block) -> Tensor:
        return values[..., : self._coefficients]

    def start(self, guess: Guess) -> Array:
        return np.pad(self.formula.part.start(guess), (0, self.size - self._coefficients))

    def offsets(self, values: Tensor, block: Block) -> Block:
        sizes = np.array([size for _, size in self.formula.groups])
        group_sds = (self.size - self._coefficients) // sizes.sum()
        by_grouping = np.split(values[..., self._coefficients :], group_sds * np.cumsum(sizes)[:-1], axis=-1)
        return self.formula.offsets_of([split_last(effects, group_sds, -1) for effects in by_grouping], block)


def group_sd(tests: tuple[int, ...] = (), state: int | None = None, level: int = 1) -> Unknown:
    """The unknown standard deviation of the groups' effects on one result (`level`) of some tests in one state."""
    return Unknown("spread", HALF_NORMAL, tests, state, level=level, scale=_GROUP_SD_PRIOR)


@dataclass(frozen=True)
class LogitFormula(Formula):
    """A multinomial logit in each state, whose intercepts are the logits of the probabilities `at_mean`."""

    def _parameters(self, at_mean: Tensor, slopes: Tensor, block: Block) -> Tensor:
        """The logits of the probabilities `at_mean` as the intercepts, then the slopes."""
        intercepts = logits_of(split_last(self.at_mean.theta(at_mean, block), len(self.states), -1))
        return namespace(slopes).concatenate([flattened(intercepts, 2), slopes], axis=-1)
