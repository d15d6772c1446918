"""The tables of a latent regression, by marginal standardisation: each subject's own, averaged over the subjects.

One pass over the rows gives the sums of their "features", which `models/averaging.py` defines. If only the prevalence
has covariates, a row's features are its P(state); if accuracy has them too, they are its P(state, results).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from emdx.core.arrays import Array, Margin
from emdx.core.units import grid_of
from emdx.engine.matrices import square_root
from emdx.engine.problem import Problem
from emdx.estimators.latent.latent_data import RowData, validation_meat
from emdx.estimators.latent.tabulation import ParameterCovariance, Tabulation
from emdx.estimators.rows import Rows
from emdx.models import averaging
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.patterns import query_rows
from emdx.models.tabulator import Tabulator

_REALLY_EMPTY = 1e-9
"""Under separation, a cell with less than this proportion of its table is what is left of a 0."""


def without_traces(cells: Array, separated: bool) -> Array:
    """The cells (batch, cells), with 0 for any that only stands for it because coefficients are `separated`."""
    return np.where(cells < separated * _REALLY_EMPTY * cells.sum(axis=1, keepdims=True), 0, cells)


class _Linearised(NamedTuple):
    """A margin's cells, and their derivatives by the features' sums and, with those held fixed, by the parameters."""

    cells: Array
    by_sums: Array
    by_theta: Array


@dataclass(frozen=True, eq=False)
class AveragedTables(Tabulation):
    """Tables averaged over the subjects, whose covariates are a sample too; or those of one row of covariates.

    Attributes:
        data: The subjects.
        varying_accuracy: Whether accuracy has a formula.
        passes: A cache of what has been summed over the subjects.
        at: The one row of covariates to use in place of the subjects, if any.
        separated: Whether some coefficients are on their way to infinity.
    """

    data: RowData
    varying_accuracy: bool
    passes: dict[Any, Any]
    at: Rows | None = None
    separated: bool = False

    @property
    def _groups(self) -> int:
        return self.specification.study.groups

    def tables(self, theta: Array, margins: Sequence[Margin]) -> list[Array]:
        linearised = self._linearised(theta, margins, self._cached_averages(theta, self._asked(margins)))
        return [without_traces(cells, self.separated) for cells, _, _ in linearised]

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        if not self.varying_accuracy:
            averages = self._averages(theta, (), slopes=True)
            ((cells, by_sums, by_theta),) = self._linearised(theta, [margin], averages)
            return cells, by_sums @ averages.slopes + by_theta
        # A profile asks at every step, so the pass leaves out all that this one margin does not need.
        model, places = self.model.involving(margin.tests)
        cells, slopes = replace(self, model=model)._of_one_margin(theta[:, places], margin)
        jacobian = np.zeros((*cells.shape, theta.shape[1]))
        jacobian[..., places] = slopes
        return cells, jacobian

    def _of_one_margin(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        """`linearise` where accuracy varies, from a pass that sums no other margin."""
        grid = grid_of(margin) if margin.group is None else None
        if grid is None or averaging.normals_of(self.model, margin.tests[0]) is None:
            averages = self._averages(theta, [margin.pooled], slopes=True)
            selector = self._selector(margin, [margin.pooled], averages.sums.shape[1])
            return averages.sums @ selector.T, selector @ averages.slopes
        problem = self._pass_over([Margin((), (self.model.states,))], grid=np.array(grid))
        how = problem.plan(len(theta), len(grid) // 4)
        sums, slopes, _ = problem.summed(averaging.on_grid, np.arange(len(theta)), theta, static=margin.tests, how=how)
        return sums.reshape(len(theta), -1), slopes.reshape(len(theta), -1, theta.shape[1])

    def covariance_factors(
        self, theta: Array, covariance: ParameterCovariance | None, margins: Sequence[Margin]
    ) -> list[Array]:
        asked = self._asked(margins)
        averages = self._cached_averages(theta, asked)
        of_theta, of_sums = np.split(self._joint_factor(theta, covariance, asked, averages), [theta.shape[1]])
        of_sums = of_sums + averages.slopes[0] @ of_theta
        return [
            by_sums @ of_sums + by_theta @ of_theta
            for _, by_sums, by_theta in self._linearised(theta, margins, averages)
        ]

    def covariate_factors(self, theta: Array, margins: Sequence[Margin]) -> list[Array] | None:
        if self.at is not None:
            return None
        averages = self._cached_averages(theta, self._asked(margins))
        factor = square_root(averages.products[0])
        return [by_sums @ factor for _, by_sums, _ in self._linearised(theta, margins, averages)]

    def _asked(self, margins: Sequence[Margin]) -> tuple[Margin, ...]:
        """The margins, summed over the groups, whose cells a pass must have as its features.

        None are needed if only the prevalence varies. The margins of single tests go together, so one pass serves all.
        """
        if not self.varying_accuracy:
            return ()
        states, continuous = self.model.states, self.specification.study.numbers
        single = [Margin((), (states,))]
        single += [
            Margin((test,), (states, size)) for test, size in enumerate(self.model.sizes) if test not in continuous
        ]
        wanted = [margin.pooled for margin in margins]
        return tuple(single if set(single).issuperset(wanted) else dict.fromkeys(wanted))

    def _pass_over(self, asked: Sequence[Margin], **further: Array) -> Problem:
        """The engine's problem for a pass that sums these margins, over the subjects or the one row `at`."""
        shared: dict[str, Any] = {"groups": np.arange(self._groups), **further}
        if asked:
            shared["asked"] = query_rows(asked, len(self.model.sizes), 1)
        if self.at is not None:
            return self.at.sharing(shared).problem(self.model)
        return replace(self.data, rows=self.data.rows.sharing(shared)).for_engine(self.specification, self.model)

    def _averages(self, theta: Array, asked: Sequence[Margin], slopes: bool) -> averaging.Averages:
        """The features' sums from one pass. With `slopes`, also their derivatives and their cross-products' sums."""
        problem = self._pass_over(asked)
        how = problem.plan(len(theta), max(1, sum(prod(margin.shape[1:]) for margin in asked)))
        return problem.summed(averaging.averages, np.arange(len(theta)), theta, static=(slopes,), how=how)

    def _cached_averages(self, theta: Array, asked: tuple[Margin, ...]) -> averaging.Averages:
        """`_averages`, kept in `passes` if they are over the study's own subjects. Replicates need no slopes."""
        if self.at is not None or self.data.weights is not None:
            return self._averages(theta, asked, slopes=self.data.weights is None)
        relevant = slice(None) if asked else self.model.find(PrevalenceRegression)[1]
        key = asked, self.model, theta[:, relevant].tobytes()
        if key not in self.passes:
            self.passes[key] = self._averages(theta, asked, slopes=True)
        return self.passes[key]

    def _linearised(self, theta: Array, margins: Sequence[Margin], averages: averaging.Averages) -> list[_Linearised]:
        sums = averages.sums
        if not self.varying_accuracy:
            return self._at_summed_prevalences(theta, margins, sums)
        selectors = [self._selector(margin, self._asked(margins), sums.shape[1]) for margin in margins]
        return [
            _Linearised(sums @ selector.T, selector[None], np.zeros((1, len(selector), theta.shape[1])))
            for selector in selectors
        ]

    def _at_summed_prevalences(self, theta: Array, margins: Sequence[Margin], sums: Array) -> list[_Linearised]:
        """Where only the prevalence varies: the tables of the model without covariates, at the summed prevalences."""
        plain = self.specification.model(self.model.nodes)
        places = dict(zip(self.model.parts, self.model.slices, strict=True))
        in_both = [
            (place, places[part]) for part, place in zip(plain.parts, plain.slices, strict=True) if part in places
        ]
        prevalences = plain.find(Prevalence)[1]
        # The sums already hold the populations' sizes, so the populations' proportions stay at 1.
        point = np.ones((len(theta), plain.space.size))
        point[:, prevalences] = sums
        for in_plain, in_regression in in_both:
            point[:, in_plain] = theta[:, in_regression]
        linearised = []
        for table in Tabulator(plain, margins, self._groups, self.specification.shared)(point):
            jacobian = table.jacobian(plain.space.size)
            by_theta = np.zeros((*table.cells.shape, theta.shape[1]))
            for in_plain, in_regression in in_both:
                by_theta[..., in_regression] = jacobian[..., in_plain]
            linearised.append(_Linearised(table.cells, jacobian[..., prevalences], by_theta))
        return linearised

    def _selector(self, margin: Margin, asked: Sequence[Margin], features: int) -> Array:
        """The matrix of 0 and 1, (cells, features), that takes the features' sums to a margin's cells."""
        start = sum(prod(other.shape[1:]) for other in asked[: asked.index(margin.pooled)])
        by_pattern = np.arange(features).reshape(-1, self.model.states, self._groups)
        by_cell = by_pattern[start : start + prod(margin.shape[1:])].swapaxes(0, 1).reshape(-1, self._groups)
        chosen = by_cell if margin.group is None else by_cell[:, [margin.group]]
        selector = np.zeros((len(chosen), features))
        np.put_along_axis(selector, chosen, 1, axis=1)
        return selector

    def _joint_factor(
        self,
        theta: Array,
        covariance: ParameterCovariance | None,
        asked: tuple[Margin, ...],
        averages: averaging.Averages,
    ) -> Array:
        """A factor of the joint covariance of the parameters and, below them, the sums at fixed parameters."""
        features = averages.sums.shape[1]
        if covariance is None:
            return np.full((theta.shape[1] + features, 1), np.nan)
        if self.at is not None:
            return np.pad(covariance.factor[0], [(0, features), (0, 0)])
        if covariance.bread is None:
            # Under the model, the scores are uncorrelated with any function of the covariates.
            return block_diag(covariance.factor[0], square_root(averages.products[0]))
        if ("sandwich", asked) not in self.passes:
            self.passes["sandwich", asked] = self._sandwich_factor(theta, covariance.bread, asked, features)
        return self.passes["sandwich", asked]

    def _sandwich_factor(self, theta: Array, bread: Array, asked: tuple[Margin, ...], features: int) -> Array:
        """`_joint_factor` by the sandwich, with each row's features stacked under its scores."""
        coordinates, problem, free = self.model.coordinates(theta), self._pass_over(asked), self.model.space.dimension
        arguments = theta, coordinates.kept, coordinates.dropped
        meat = self.data.sampling.meat(problem, averaging.estimating_functions, *arguments)[0]
        of_validation = np.broadcast_to(validation_meat(problem, theta, coordinates), (1, free, free))[0]
        meat = meat + np.pad(of_validation, (0, features))
        return block_diag(coordinates.expand(bread).mT[0], np.eye(features)) @ square_root(meat)
