"""How a latent model's parameters give the margins of its joint table P(state, results), and their covariance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.core.units import MOMENTS, mean_and_variance
from emdx.estimators.latent.specification import Specification
from emdx.models.latent_model import LatentModel
from emdx.models.parts.continuous import leaning
from emdx.models.parts.independent import IndependentTests
from emdx.models.starts import state_order
from emdx.models.tabulator import Tabulated, Tabulator


class ParameterCovariance(NamedTuple):
    """The covariance of a batch of estimates.

    Attributes:
        factor: A matrix F (batch, parameters, k) such that F F' is the covariance.
        bread: If the covariance is a sandwich, the inverse information in the free coordinates; or else None.
        fraction_missing: The largest fraction of missing information.
        singular: Whether the information is singular, in which case the factor is NaN.
    """

    factor: Array
    bread: Array | None = None
    fraction_missing: float = 0.0
    singular: bool = False


@dataclass(frozen=True, eq=False)
class Tabulation(ABC):
    """The tables of one model, as functions of a batch of its parameters `theta` (batch, parameters)."""

    specification: Specification
    model: LatentModel

    @abstractmethod
    def tables(self, theta: Array, margins: Sequence[Margin]) -> list[Array]:
        """Each margin's cells, as (batch, cells)."""

    @abstractmethod
    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        """The margin's cells (batch, cells) and their Jacobian (batch, cells, parameters)."""

    @abstractmethod
    def covariance_factors(
        self, theta: Array, covariance: ParameterCovariance | None, margins: Sequence[Margin]
    ) -> list[Array]:
        """As `Estimate.covariance_factors`, by the delta method. They are NaN if the `covariance` is None."""

    def covariate_factors(self, theta: Array, margins: Sequence[Margin]) -> list[Array] | None:
        """As `Estimate.covariate_factors`."""
        return None

    def in_states(self, theta: Array) -> Array:
        """The expected number of subjects in each state, for the first of the batch."""
        cells = self.tables(theta, [Margin((), (self.model.states,))])[0][0]
        return self.specification.study.in_states(cells / cells.sum())

    def classification(self, theta: Array) -> list[Array]:
        """Each test's P(result | state), as (batch, states, results); for a continuous test, its `leaning`."""
        states, continuous = self.model.states, self.specification.study.numbers
        margins = [
            Margin((test,), (states, size), statistic=(MOMENTS,) if test in continuous else None)
            for test, size in enumerate(self.model.sizes)
        ]
        # Off the boundary, so that an empty state has a table too.
        inside = theta + 1e-12 * self.model.space.bounded
        tables = [cells.reshape(len(cells), states, -1) for cells in self.tables(inside, margins)]
        with np.errstate(all="ignore"):
            return [
                leaning(mean_and_variance(table)[0]) if test in continuous else table / table.sum(-1, keepdims=True)
                for test, table in enumerate(tables)
            ]

    def ordered(self, theta: Array) -> Array:
        """The parameters with label switching resolved: exchangeable states in the order that the tests agree with."""
        if not (exchangeable := self.specification.exchangeable()):
            return theta
        orders = self._best_orders(theta, exchangeable)
        return np.array([self.model.permuted(point, order) for point, order in zip(theta, orders, strict=True)])

    def in_order(self, theta: Array) -> Array:
        """For each of the batch, whether the tests agree best with the states as they are numbered."""
        orders = self._best_orders(theta, self.specification.unlabelled())
        return np.array([(np.diff(order) > 0).all() for order in orders])

    def _best_orders(self, theta: Array, movable: Sequence[Array]) -> list[Array]:
        """For each of the batch, the `state_order` in which states move only within each of the `movable` sets."""
        votes = self.specification.votes
        tables = [vote * table for vote, table in zip(votes, self.classification(theta), strict=True)]
        determinate = [test.determinate for test in self.specification.study.tests]
        return [
            state_order([np.nan_to_num(table[row]) for table in tables], determinate, movable)
            for row in range(len(theta))
        ]


@dataclass(frozen=True, eq=False)
class DirectTables(Tabulation):
    """With no covariates, the tables follow from the parameters alone."""

    _tabulators: dict[Margin, Tabulator] = field(default_factory=dict, init=False)

    def _tabulator(self, margins: Sequence[Margin]) -> Tabulator:
        return Tabulator(self.model, margins, self.specification.study.groups, self.specification.shared)

    def with_slopes(self, theta: Array, margins: Sequence[Margin]) -> list[Tabulated]:
        """Each margin's cells, with their derivatives by just those parameters that they depend on."""
        return self._tabulator(margins)(theta)

    def tables(self, theta: Array, margins: Sequence[Margin]) -> list[Array]:
        return [table.cells for table in self._tabulator(margins)(theta, jacobians=False)]

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        # A profile asks for one margin at every step.
        if margin not in self._tabulators:
            self._tabulators[margin] = self._tabulator([margin])
        (table,) = self._tabulators[margin](theta)
        return table.cells, table.jacobian(theta.shape[1])

    def covariance_factors(
        self, theta: Array, covariance: ParameterCovariance | None, margins: Sequence[Margin]
    ) -> list[Array]:
        factor = np.full((*theta.shape, 1), np.nan) if covariance is None else covariance.factor
        return [table.slopes @ factor[:, table.places] for table in self.with_slopes(theta, margins)]


@dataclass(frozen=True, eq=False)
class RaterTables(DirectTables):
    """Of thousands of independent raters, whose accuracies are read straight from the parameters."""

    def by_rater(self, values: Array) -> Array:
        """Of a value for each parameter, those of the raters' probabilities, as (..., raters, states, levels)."""
        raters, place = self.model.find(IndependentTests)
        return raters.by_test(values[..., place])

    def classification(self, theta: Array) -> list[Array]:
        return list(self.by_rater(theta).swapaxes(0, 1))

    def _best_orders(self, theta: Array, movable: Sequence[Array]) -> list[Array]:
        """The orders by one pooled table, in which each rater is weighted by their number of readings."""
        study = self.specification.study
        pooled = np.einsum("t,btsl->bsl", study.tested, self.by_rater(theta))
        return [state_order([table], [study.tests[0].determinate], movable) for table in pooled]
