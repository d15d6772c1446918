"""The maximum-likelihood estimate of a latent class model with formulas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from emdx.core.arrays import Array, Margin
from emdx.engine import information
from emdx.engine.matrices import square_root
from emdx.engine.newton import Derivatives
from emdx.estimators.latent import pseudo_observations
from emdx.estimators.latent.rows_estimate import SubjectLevelEstimate
from emdx.estimators.rows import Rows
from emdx.inference.estimate import Likelihood, PseudoObservations
from emdx.models import averaging
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.patterns import query_rows
from emdx.models.tabulator import Tabulator


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionEstimate(SubjectLevelEstimate):
    """Tables average over the `rows`, whose covariates are a sample too; or else they are those of the row `at`.

    `passes` keeps what has been summed over the rows.
    """

    varying_accuracy: bool
    at: Rows | None = None
    passes: dict[Any, Any] = field(default_factory=dict, repr=False)

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        return pseudo_observations.of_estimate(self, margins, tables)

    @property
    def groups(self) -> int:
        return self.specification.study.groups

    def asked(self, margins: Sequence[Margin]) -> tuple[Margin, ...]:
        """The margins that a pass must cover. Those of single tests go together, so that one pass serves them all."""
        if not self.varying_accuracy:
            return ()
        states, sizes = self.model.states, self.model.sizes
        single = [Margin((), (states,))]
        single += [Margin((t,), (states, n)) for t, n in enumerate(sizes) if t not in self.specification.study.numbers]
        wanted = [margin.pooled for margin in margins]
        return tuple(single if set(single).issuperset(wanted) else dict.fromkeys(wanted))

    def _asking(self, asked: Sequence[Margin]) -> "RegressionEstimate":
        """With what a pass for these margins needs in every block."""
        shared: dict[str, Any] = {"groups": np.arange(self.groups)}
        if asked:
            shared["asked"] = query_rows(asked, len(self.model.sizes), 1)
        return replace(self, rows=self.rows.sharing(shared), at=self.at and self.at.sharing(shared))

    def averages(self, theta: Array, asked: Sequence[Margin], slopes: bool) -> averaging.Averages:
        asking = self._asking(asked)
        problem = asking.problem() if asking.at is None else asking.at.problem(self.model)
        how = problem.plan(len(theta), max(1, sum(prod(margin.shape[1:]) for margin in asked)))
        return problem.summed(averaging.averages, np.arange(len(theta)), theta, static=(slopes,), how=how)

    def _at_estimate(self, asked: tuple[Margin, ...]) -> averaging.Averages:
        if self.at is not None or self.weights is not None:
            return self.averages(self.theta, asked, slopes=self.weights is None)
        moving = slice(None) if asked else self.model.find(PrevalenceRegression)[1]
        key = asked, self.model, self.theta[:, moving].tobytes()
        if key not in self.passes:
            self.passes[key] = self.averages(self.theta, asked, slopes=True)
        return self.passes[key]

    def linear(
        self, theta: Array, margins: Sequence[Margin], averages: averaging.Averages
    ) -> list[tuple[Array, Array, Array]]:
        """Each margin's cells, and their derivatives by the features' sums and, with those held, by the parameters."""
        sums = averages.sums
        if self.varying_accuracy:
            picks = [self._picks(margin, self.asked(margins), sums.shape[1]) for margin in margins]
            return [(sums @ pick.T, pick[None], np.zeros((1, len(pick), theta.shape[1]))) for pick in picks]
        return self._at_summed_prevalences(theta, margins, sums)

    def _at_summed_prevalences(
        self, theta: Array, margins: Sequence[Margin], sums: Array
    ) -> list[tuple[Array, Array, Array]]:
        """When only prevalence varies, the tables are those of the model without covariates."""
        plain = self.specification.model(self.model.nodes)
        here = dict(zip(self.model.parts, self.model.slices, strict=True))
        shared = [(place, here[part]) for part, place in zip(plain.parts, plain.slices, strict=True) if part in here]
        prevalences = plain.find(Prevalence)[1]
        # The sums already hold the populations' sizes, so their shares stay at 1.
        point = np.ones((len(theta), plain.space.size))
        point[:, prevalences] = sums
        for in_plain, in_ours in shared:
            point[:, in_plain] = theta[:, in_ours]
        tables = []
        for table in Tabulator(plain, margins, self.groups, self.specification.shared)(point):
            cells, jacobian = table.cells, table.jacobian(plain.space.size)
            direct = np.zeros((*cells.shape, theta.shape[1]))
            for in_plain, in_ours in shared:
                direct[..., in_ours] = jacobian[..., in_plain]
            tables.append((cells, jacobian[..., prevalences], direct))
        return tables

    def _picks(self, margin: Margin, asked: Sequence[Margin], size: int) -> Array:
        """The matrix that takes the features' sums to a margin's cells."""
        place = asked.index(margin.pooled)
        start = sum(prod(other.shape[1:]) for other in asked[:place])
        places = np.arange(size).reshape(-1, self.model.states, self.groups)[start : start + prod(margin.shape[1:])]
        chosen = places.swapaxes(0, 1).reshape(-1, self.groups)[
            :, slice(None) if margin.group is None else [margin.group]
        ]
        pick = np.zeros((len(chosen), size))
        np.put_along_axis(pick, chosen, 1, axis=1)
        return pick

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        tables = [cells for cells, _, _ in self.linear(self.theta, margins, self._at_estimate(self.asked(margins)))]
        # What a coefficient on its way to infinity leaves of a cell that is really empty.
        least = 0 if self.separating is None else 1e-9
        tables = [np.where(cells < least * cells.sum(axis=1, keepdims=True), 0, cells) for cells in tables]
        return [np.where(np.reshape(self.usable, (-1, 1)), cells, np.nan) for cells in tables]

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        asked = self.asked(margins)
        averages = self._at_estimate(asked)
        of_theta, of_sums = np.split(self._joint_factor(asked, averages), [self.theta.shape[1]])
        of_sums = of_sums + averages.slopes[0] @ of_theta
        return [
            by_sums @ of_sums + by_theta @ of_theta
            for _, by_sums, by_theta in self.linear(self.theta, margins, averages)
        ]

    def _joint_factor(self, asked: tuple[Margin, ...], averages: averaging.Averages) -> Array:
        """A factor of the covariance of the parameters, stacked on that of the sums at fixed parameters."""
        size, features = self.theta.shape[1], averages.sums.shape[1]
        if self.covariance_factor is None:
            return np.full((size + features, 1), np.nan)
        if self.at is not None:
            return np.pad(self.covariance_factor[0], [(0, features), (0, 0)])
        if self.bread is None:
            # Under the model, the scores are uncorrelated with any function of the covariates.
            return block_diag(self.covariance_factor[0], square_root(averages.products[0]))
        if ("sandwich", asked) not in self.passes:
            coordinates, asking = self.coordinates(), self._asking(asked)
            arguments = self.theta, coordinates.kept, coordinates.dropped
            meat = asking.rows.meat(asking.problem(), averaging.estimating_functions, *arguments)[0]
            free = self.model.space.dimension
            meat = meat + np.pad(np.broadcast_to(self.outside_meat(coordinates), (1, free, free))[0], (0, features))
            self.passes["sandwich", asked] = block_diag(
                coordinates.expand(self.bread).mT[0], np.eye(features)
            ) @ square_root(meat)
        return self.passes["sandwich", asked]

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        return (replace(batch, at=self.at).tables(margins) for batch in replace(self, at=None).refits(replicates, rng))

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        return _Conditional(self) if self.can_be_profiled else None


class _Conditional(Likelihood):
    """Given the covariates as they are."""

    def __init__(self, estimate: RegressionEstimate) -> None:
        self.estimate, self.space, self.maximum = estimate, estimate.model.space, estimate.theta

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return information.derivatives(self.estimate.problem(), theta, replicate)

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        averages = self.estimate.averages(theta, self.estimate.asked([margin]), slopes=True)
        cells, by_sums, by_theta = self.estimate.linear(theta, [margin], averages)[0]
        return cells, by_sums @ averages.slopes + by_theta
