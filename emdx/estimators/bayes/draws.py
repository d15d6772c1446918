"""Posterior draws as an estimate: the tables and the risks that each implies."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from emdx.core.arrays import Array, Margin, chunks
from emdx.engine.compute.threads import in_threads
from emdx.errors import DataError
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.latent.inspection import Inspection, some_rows
from emdx.estimators.latent.specification import Specification
from emdx.estimators.subjects import Subjects
from emdx.inference.estimate import Estimate
from emdx.models.parts.prevalence import Prevalence
from emdx.models.patterns import query_rows
from emdx.models.posterior import loglik
from emdx.models.tabulator import Tabulator

_IN_CACHE = 2**17
"""Roughly how many numbers a chunk of draws may work on at once."""
_THINNED = 1000


def by_draw(model: BayesModel, function: Callable[[Array], Array], values: Array, rows: int) -> Array:
    """Apply `function` to the draws `values` in chunks, on threads, and join its results along the first axis.

    `rows` is the number of rows of data that it evaluates for a draw. It sizes the chunks to fit the processor's cache.
    """
    latent = model.posterior.latent
    cost = rows * latent.states * (latent.nodes * len(latent.sizes) if "accuracy" in model.formulas else 1)

    def one(part: slice) -> Array:
        with np.errstate(all="ignore"):
            return function(values[part])

    return np.concatenate(in_threads(one, chunks(len(values), cost + latent.row_cost * latent.nodes, _IN_CACHE)))


@dataclass(frozen=True, eq=False)
class Draws(Estimate):
    """Posterior draws of the unknowns, from which each draw's tables P(state, results) are computed.

    Attributes:
        model: The model and its data.
        values: The draws, as (draws, unknowns).
        proportions: With no formula, draws of each population's proportion of the sample, as (draws, populations).
        at: The covariates and groups that the tables average over. With None, they are those of the study's subjects.
    """

    model: BayesModel
    values: Array
    proportions: Array | None
    at: Subjects | None = None

    @property
    def specification(self) -> Specification:
        return self.model.specification

    def validation_panels(self) -> list[tuple[Any, ...]]:
        return self.specification.panels()

    def thinned(self, most: int = _THINNED) -> Array:
        """Evenly spaced draws: all of them if there are under twice `most`, and otherwise from `most` to twice that."""
        return self.values[:: max(1, len(self.values) // most)]

    @cached_property
    def _settings(self) -> Subjects:
        """The distinct combinations of population, covariates, groups and operator that the tables average over."""
        return (self.at or self.model.subjects).seen().blank().as_individuals()

    def _membership(self, groups: Sequence[int | None]) -> csr_array:
        """A sparse matrix (groups, settings) of each setting's weight if it is in that group. None is everyone."""
        settings = self._settings
        weights, population = settings.counts, settings.columns["group"]
        if self.proportions is not None:
            # A population's proportion is drawn, and its settings, one for each operator, divide it.
            weights = weights / np.bincount(population, weights)[population]

        def members(group: int | None) -> Array:
            if group is None:
                return np.arange(len(settings))
            _, column, code = self.model.groups[group]
            return np.flatnonzero(settings.columns[column] == code)

        inside = list(map(members, groups))
        places = np.concatenate(inside)
        starts = np.cumsum([0, *map(len, inside)])
        return csr_array((weights[places], places, starts), shape=(len(groups), len(settings)))

    def _averaged(self, margin: Margin, groups: Sequence[int | None], chosen: Array) -> Array:
        """The margin's cells in each of these groups at the `chosen` draws, as (groups, draws, cells).

        A cell is the weighted sum, over the group's settings, of P(state | setting) P(results | state, setting). The
        tables are not normalised.
        """
        posterior, membership = self.model.posterior, self._membership(groups)
        inside = np.unique(membership.indices)
        settings, membership = self._settings.chosen(inside), membership[:, inside]
        asked = query_rows([margin], len(posterior.latent.sizes), 1)
        del asked["status"], asked["group"]
        of_states = settings.block(self.model.shared)
        of_results = settings.with_each(asked).block(self.model.shared)
        # The other tests are missing, and would only take time.
        narrowed = posterior.only(margin.tests)

        def summed(draws: Array) -> Array:
            values = self.values[draws]
            probabilities = np.exp(posterior.log_prevalences(values, dict(of_states)))[:, :, None]
            if self.proportions is not None:
                probabilities = probabilities * self.proportions[draws][:, None, None, settings.columns["group"]]
            if margin.tests:
                given = np.exp(narrowed.log_results(values[:, posterior.places(margin.tests)], dict(of_results)))
                probabilities = probabilities * given.reshape(*given.shape[:-1], len(settings), -1).mT
            probabilities = np.broadcast_to(
                probabilities, (len(draws), margin.shape[0], prod(margin.shape[1:]), len(settings))
            )
            return (membership @ probabilities.reshape(-1, len(settings)).T).T.reshape(len(draws), -1, len(groups))

        return np.moveaxis(by_draw(self.model, summed, chosen, len(of_results["status"])), -1, 0)

    def _given_the_state(self, margins: Sequence[Margin], chosen: Array) -> dict[Margin, Array]:
        """Each margin's P(results | state) at the `chosen` draws, as (draws, states, results).

        It is for a model with no formula for accuracy, in which that is the same for every subject.
        """
        posterior, states = self.model.posterior, self.model.study.states
        model = replace(posterior.of_tests, parts=(Prevalence(states, 1), *posterior.of_tests.parts))
        theta = posterior.theta_of_tests(self.values[chosen], {})
        tabulated = Tabulator(model, margins, 1, self.model.shared)(
            np.pad(theta, [(0, 0), (states, 0)], constant_values=1), False
        )
        return {m: table.cells.reshape(len(chosen), states, -1) for m, table in zip(margins, tabulated, strict=True)}

    def _tables(self, margins: Sequence[Margin], chosen: Array) -> list[Array]:
        """Each margin's cells at the draws with the indices `chosen`, as (draws, cells).

        An operator's margin has two cells: the probabilities of a right and of a wrong record.
        """
        plain = [margin for margin in margins if margin.operator is None]
        groups = list(dict.fromkeys(margin.group for margin in plain))
        pooled = list(dict.fromkeys(margin.pooled for margin in plain))
        cells: dict[Margin, Array] = {}
        if "accuracy" in self.model.formulas:
            for margin in pooled:
                wanted = [other for other in plain if other.pooled == margin]
                cells |= zip(wanted, self._averaged(margin, [other.group for other in wanted], chosen), strict=True)
        elif plain:
            in_state = dict(zip(groups, self._averaged(Margin((), plain[0].shape[:1]), groups, chosen), strict=True))
            given = self._given_the_state(pooled, chosen)
            for margin in plain:
                joint = in_state[margin.group][..., None] * given[margin.pooled]
                cells[margin] = joint.reshape(len(chosen), prod(margin.shape))
        errors = self.model.posterior.errors(self.values)[chosen]
        return [
            cells[m] if m.operator is None else np.column_stack([1 - errors[:, m.operator], errors[:, m.operator]])
            for m in margins
        ]

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        """The posterior mean of each margin's cells, as (1, cells)."""
        # Densities on a grid, for every subject and draw, would take minutes.
        slow = "accuracy" in self.model.formulas and any(margin.statistic for margin in margins)
        chosen = np.arange(0, len(self.values), max(1, len(self.values) // _THINNED) if slow else 1)
        return [cells.mean(axis=0, keepdims=True) for cells in self._tables(margins, chosen)]

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        raise DataError("A Bayesian fit has no Wald test. Use compare(), which gives a posterior probability.")

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """The margins' cells at up to `replicates` posterior draws, in batches, in place of bootstrap samples.

        The draws are shuffled, so that those of two fits pair off independently.
        """
        order = rng.permutation(len(self.values))[:replicates]
        return (self._tables(margins, order[part]) for part in chunks(len(order), 2 * len(margins)))

    def log_states(self, subjects: Subjects, values: Array) -> Array:
        """log P(state, observed outcomes | covariates) at each of the draws `values`, as (draws, states, kinds)."""
        block = subjects.block(self.model.shared)
        return by_draw(
            self.model, lambda some: self.model.posterior.log_states(some, dict(block)), values, len(subjects)
        )

    def risks(self, subjects: Subjects) -> Array:
        """The posterior mean of P(state | all that was observed) over the thinned draws, as (kinds, states)."""
        values = self.thinned()
        parts = (self.log_states(subjects.chosen(part), values) for part in chunks(len(subjects), len(values)))
        return np.concatenate([softmax(logs, axis=1).mean(axis=0).T for logs in parts])

    def inspection(self) -> Inspection:
        """The model at the posterior mean, on some of the study's rows, for the checks of continuous tests."""
        model, chosen = self.model, some_rows(self.model.study)
        block = model.subjects.chosen(model.subjects.rows[chosen]).block(model.shared)
        centred, mean = model.posterior.at_mean(self.values, model.shared)
        free = [place for place, unknown in enumerate(centred.unknowns) if unknown.noun != "effect"]
        directions = 1.0 * (np.array(free)[:, None] == np.arange(len(mean)))
        return Inspection(self.specification, chosen, block, centred.log_states, mean, directions)

    def loglik_at_mean(self) -> float:
        """The log-likelihood of the standardised data at the posterior mean of `Posterior.at_mean`: DIC's plug-in."""
        centred, mean = self.model.posterior.at_mean(self.values, self.model.shared)
        with np.errstate(all="ignore"):
            return float(loglik(centred, mean, self.model.observed))
