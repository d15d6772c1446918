"""The tables of a model with a random effect of groups: each subject's own given their group, averaged.

A group's effect is not known, so its prevalence is predicted by its posterior mean (empirical Bayes). The variance of
that prediction is the posterior variance, plus what the parameters' uncertainty adds by the delta method. That is the
conditional mean squared error of prediction (Booth and Hobert, 1998).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from emdx.core.arrays import Array, Margin
from emdx.engine import effect_draws, quadrature
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.compute.namespace import Tensor, sum_by
from emdx.engine.information import SECOND_ORDER_FLOOR
from emdx.engine.matrices import square_root
from emdx.engine.model import floored
from emdx.engine.problem import Problem
from emdx.engine.quadrature import QuadratureRule
from emdx.engine.space import Coordinates
from emdx.estimators.latent.groups.grouped_data import GroupedData
from emdx.estimators.latent.regression.averaged_tables import without_traces
from emdx.estimators.latent.tabulation import ParameterCovariance, Tabulation
from emdx.models.group_prevalence import GroupLikelihood, tilted
from emdx.models.grouped_model import AtNodes, GroupedModel, group_scores
from emdx.models.parts.prevalence import Prevalence
from emdx.models.pools import individuals
from emdx.models.tabulator import Tabulator


class Predicted(NamedTuple):
    """For each stratum, on the last axis: its subjects `in_states` (..., 2, strata), as predicted.

    `sd` is the posterior standard deviation of the number who are diseased, and `slopes` (..., coordinates, strata)
    are the derivatives of its prediction.
    """

    in_states: Any
    sd: Any
    slopes: Any


class Shares(NamedTuple):
    """For some sets of subjects: those `in_states` (sets, batch, 2), and their `slopes` (sets, batch, parameters).

    The slopes are of the number who are diseased, as `Coordinates.embed` lays them out.
    """

    in_states: Array
    slopes: Array


def _asked(block: Block) -> Block:
    """The block with the covariates whose prevalence is wanted: those in "at" if it has any, or else the rows' own."""
    return {"prevalence": block["at"] + 0 * block["prevalence"] if "at" in block else block["prevalence"]}


def _by_stratum(values: Tensor, block: Block) -> Tensor:
    return sum_by(individuals(block, block["count"]) * values, block["stratum"], len(block["strata"]))


def _predicted(model: GroupedModel, blocks: Blocks, theta: Tensor, kept: Tensor, dropped: Tensor) -> Predicted:
    """The posterior means. The derivative of one is the mean derivative, plus its covariance with the group's score."""
    theta, free = model.off_zero(floored(model, theta, SECOND_ORDER_FLOOR)), Coordinates(kept, dropped, theta.shape[-1])
    by_correlation = model.sd_derivatives(theta, free)[0][..., None]

    def one(block: Block, weights: Tensor) -> Predicted:
        imputed, asked = model.imputed(theta, block, weights), _asked(block)
        nodes, design = AtNodes.of(imputed), model.prevalence.design(asked)
        odds = imputed.of_rows(imputed.groups.odds_ratios(imputed.integral.effects))
        p0, p1 = tilted(model.prevalence.probabilities(theta[..., model.slices[0]], asked), odds)
        deviations = nodes.deviations(p0, p1)
        by_state = model.test_scores(theta, block, free, imputed)[1]
        contrasts = by_state[..., 1, :] - by_state[..., 0, :]
        scores = imputed.of_rows(group_scores(imputed, nodes, model.prevalence.design(block), contrasts))
        slopes = np.einsum("...ckr,...kr->...cr", scores, nodes.probabilities * deviations)
        slopes[..., : len(design), :] += nodes.mean(p0 * p1) * design
        slopes[..., -1:, :] += nodes.mean(p0 * p1 * nodes.effects)
        slopes[..., -1, :] *= by_correlation
        in_states = np.concatenate([nodes.mean(p0), nodes.mean(p1)], axis=-2)
        sd = np.sqrt(nodes.mean(deviations**2))[..., 0, :]
        return Predicted(*(_by_stratum(values, block) for values in (in_states, sd, slopes)))

    return total(one, blocks)


def _typical(model: GroupedModel, blocks: Blocks, theta: Tensor, kept: Tensor, dropped: Tensor) -> Predicted:
    """The same if every group's effect were 0."""

    def one(block: Block, weights: Tensor) -> Predicted:
        asked = _asked(block)
        in_states = model.prevalence.probabilities(theta[..., model.slices[0]], asked)
        slopes = _by_stratum(in_states.prod(axis=-2, keepdims=True) * model.prevalence.design(asked), block)
        of_others = np.zeros((*slopes.shape[:-2], kept.shape[-1] - slopes.shape[-2], slopes.shape[-1]))
        return Predicted(_by_stratum(in_states, block), 0 * slopes[..., 0, :], np.concatenate([slopes, of_others], -2))

    return total(one, blocks)


def _at_effects(
    model: GroupedModel, blocks: Blocks, theta: Tensor, choose: Callable[[GroupLikelihood], Tensor]
) -> Tensor:
    """The subjects in each state and stratum, at the effects that `choose` takes from the groups' likelihoods."""
    theta = floored(model, theta)

    def one(block: Block, weights: Tensor) -> Tensor:
        groups = model.group_likelihood(theta, block, weights)[0]
        odds = groups.members.of_entries(groups.odds_ratios(choose(groups)[..., None, :]))
        at_zero = model.prevalence.probabilities(theta[..., model.slices[0]], _asked(block))
        return _by_stratum(np.concatenate(tilted(at_zero, odds), axis=-2), block)

    return total(one, blocks)


@dataclass(frozen=True, eq=False)
class GroupedTables(Tabulation):
    """The tables of all the subjects, a population or a group. `Margin.group` counts any populations, then the groups.

    Attributes:
        data: The subjects.
        at: A column (terms, 1) of standardised covariates to use in place of the subjects' own, if any.
        separated: Whether some coefficients are on their way to infinity.
        within: A mask of the groups whose subjects count, or None for all.
        typical: Whether every group's effect is set to 0.
        tail: If given, every group's effect is taken as known to be at this quantile of its posterior.
    """

    model: GroupedModel
    data: GroupedData
    at: Array | None = None
    separated: bool = False
    within: Array | None = None
    typical: bool = False
    tail: float | None = None
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def populations(self) -> int:
        """How many of the groups that a margin can name are populations."""
        return self.specification.study.populations

    def _problem(self) -> Problem:
        shared = {"strata": self.data.strata[0], **({} if self.at is None else {"at": self.at})}
        return Problem(self.model, self.data.whole.sharing(shared), self.data.rows.subjects)

    def _predicted(self, theta: Array) -> tuple[Predicted, Coordinates]:
        """The predictions at a batch of parameters. The last are kept, since tables and their errors both need them."""
        if self._kept.get("theta") != theta.tobytes():
            free, function = self.model.space.coordinates(theta), _typical if self.typical else _predicted
            found = self._problem().summed(function, np.zeros(len(theta), dtype=int), theta, free.kept, free.dropped)
            if self.tail is not None:
                in_states = self._at_effects(theta, partial(quadrature.quantiles, tail=self.tail))
                found = found._replace(in_states=in_states, sd=0 * found.sd)
            self._kept.update(theta=theta.tobytes(), found=(found, free))
        return self._kept["found"]

    def _at_effects(self, theta: Array, choose: Callable[[GroupLikelihood], Tensor]) -> Array:
        return self._problem().run(_at_effects, np.zeros(len(theta), dtype=int), theta, static=(choose,))

    def _membership(self, scopes: Sequence[int | None]) -> csr_array:
        """A matrix (scopes, strata) of 0 and 1. A scope is a `Margin.group`."""
        if "membership" not in self._kept:
            population, group = self.data.strata
            inside = np.ones(len(group)) if self.within is None else 1.0 * self.within[group]
            rows = [0 * group, 1 + self.populations + group, *([1 + population] if self.populations else [])]
            places = np.concatenate(rows), np.tile(np.arange(len(group)), len(rows))
            self._kept["membership"] = csr_array((np.tile(inside, len(rows)), places))
        return self._kept["membership"][[0 if scope is None else 1 + scope for scope in scopes]]

    def _summed(self, values: Array, scopes: Sequence[int | None]) -> Array:
        """Values (batch, k, strata) summed in each scope, as (scopes, batch, k)."""
        return (self._membership(scopes) @ values.reshape(-1, values.shape[-1]).T).reshape(-1, *values.shape[:-1])

    def shares(self, theta: Array, scopes: Sequence[int | None]) -> Shares:
        found, free = self._predicted(theta)
        slopes = free.embed(self._summed(found.slopes, scopes).swapaxes(0, 1)).swapaxes(0, 1)
        return Shares(self._summed(found.in_states, scopes), slopes)

    def prediction_factor(self, theta: Array, scopes: Sequence[int | None]) -> Array:
        """A factor (scopes, scopes) of the posterior covariance of the numbers who are diseased, for one `theta`.

        Groups are independent. The subjects of one share its effect, and are taken to move wholly together.
        """
        group, sd = self.data.strata[1], self._predicted(theta)[0].sd[0]
        by_group = self._membership(scopes) @ csr_array((np.nan_to_num(sd), (np.arange(len(group)), group)))
        return square_root((by_group @ by_group.T).toarray())

    def given_the_state(self, theta: Array, margins: Sequence[Margin]) -> dict[Margin, tuple[Array, Array]]:
        """By each pooled margin, P(results | state) as (batch, 2, results), and its derivatives by the parameters."""
        pooled, places = tuple(dict.fromkeys(margin.pooled for margin in margins)), self.model.test_places
        # A profile asks for one margin at every step.
        if pooled not in self._kept:
            model = replace(self.model.of_tests, parts=(Prevalence(2, 1), *self.model.of_tests.parts))
            self._kept[pooled] = Tabulator(model, pooled, 1, self.specification.shared)
        point, given = np.pad(theta[:, places], [(0, 0), (2, 0)], constant_values=1), {}
        for margin, table in zip(pooled, self._kept[pooled](point), strict=True):
            jacobian = np.zeros((*table.cells.shape, theta.shape[1]))
            jacobian[..., places] = table.jacobian(point.shape[1])[..., 2:]
            given[margin] = table.cells.reshape(len(theta), 2, -1), jacobian.reshape(len(theta), 2, -1, theta.shape[1])
        return given

    def _cells(self, theta: Array, margins: Sequence[Margin], in_states: Array) -> list[Array]:
        """Each margin's cells, from its subjects `in_states` (margins, batch, 2)."""
        given = self.given_the_state(theta, margins)
        tables = (subjects[..., None] * given[m.pooled][0] for m, subjects in zip(margins, in_states, strict=True))
        return [without_traces(cells.reshape(len(theta), -1), self.separated) for cells in tables]

    def tables(self, theta: Array, margins: Sequence[Margin]) -> list[Array]:
        return self._cells(theta, margins, self.shares(theta, [margin.group for margin in margins]).in_states)

    def drawn_tables(self, theta: Array, margins: Sequence[Margin], rng: np.random.Generator) -> list[Array]:
        """The tables at effects that are drawn from their posteriors, afresh for each of the batch."""
        if self.typical:
            return self.tables(theta, margins)
        rule = QuadratureRule(self.model.group_nodes)
        by_stratum = self._at_effects(theta, lambda groups: effect_draws.drawn(groups, rule, rng)[0])
        return self._cells(theta, margins, self._summed(by_stratum, [margin.group for margin in margins]))

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        (in_states,), (slopes,) = self.shares(theta, [margin.group])
        return product_of(in_states, slopes, *self.given_the_state(theta, [margin])[margin.pooled])

    def covariance_factors(
        self, theta: Array, covariance: ParameterCovariance | None, margins: Sequence[Margin]
    ) -> list[Array]:
        """The columns of the parameters come first, and then those of the effects given the parameters."""
        scopes = {scope: place for place, scope in enumerate(dict.fromkeys(margin.group for margin in margins))}
        (in_states, slopes), given = self.shares(theta, list(scopes)), self.given_the_state(theta, margins)
        of_theta = np.full((*theta.shape, 1), np.nan) if covariance is None else covariance.factor
        of_effects, factors = self.prediction_factor(theta, list(scopes)), []
        for margin in margins:
            place, (table, by_theta) = scopes[margin.group], given[margin.pooled]
            jacobian = product_of(in_states[place], slopes[place], table, by_theta)[1]
            by_effects = _by_diseased(table)[..., None] * of_effects[place]
            factors.append(np.concatenate([jacobian @ of_theta, by_effects], axis=-1))
        return factors


def _by_diseased(given: Array) -> Array:
    """How the cells (batch, cells) move if one more subject is diseased, and one fewer healthy."""
    return (given * np.array([[-1], [1]])).reshape(len(given), -1)


def product_of(in_states: Array, slopes: Array, given: Array, by_theta: Array) -> tuple[Array, Array]:
    """A margin's cells and their Jacobian, from one set's `Shares` and the results of `given_the_state`."""
    jacobian = (in_states[..., None, None] * by_theta).reshape(len(given), -1, by_theta.shape[-1])
    cells = (in_states[..., None] * given).reshape(len(given), -1)
    return cells, jacobian + _by_diseased(given)[..., None] * slopes[:, None]
