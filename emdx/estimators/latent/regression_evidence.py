"""A fitted latent regression as evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from emdx.arrays import Array, Margin
from emdx.engine import information
from emdx.engine.matrices import square_root
from emdx.engine.maximise import maximise
from emdx.engine.newton import Derivatives
from emdx.engine.problem import Problem
from emdx.engine.space import Coordinates
from emdx.estimators.latent.latent_evidence import Fitted
from emdx.estimators.rows import Rows
from emdx.inference.evidence import MAX_PROFILED, Likelihood
from emdx.models import averaging
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.patterns import Patterns, margin_patterns
from emdx.models.tabulator import Tabulator


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionEvidence(Fitted):
    """Tables average over the `rows`, whose covariates are a sample too; or else they are those of the row `at`.

    `weights`, for a batch of replicates, replace the rows' own. `passes` keeps what has been summed over the rows.
    """

    rows: Rows
    varying_accuracy: bool
    at: Rows | None = None
    weights: Array | None = None
    passes: dict[Any, Any] = field(default_factory=dict, repr=False)

    def problem(self) -> Problem:
        return self.validated(replace(self.rows.problem(self.model), replicates=self.weights))

    def meat(self, problem: Problem, coordinates: Coordinates) -> Array:
        return self.rows.meat(problem, information.row_scores, self.theta, coordinates.kept, coordinates.dropped)

    def effective_clusters(self, group: int | None) -> float:
        if self.rows.clusters is None:
            return np.inf
        chosen = np.ones(self.rows.size, dtype=bool) if group is None else self.rows.column("group") == group
        return float(self.rows.sampling.effective_clusters(chosen[None])[0])

    @property
    def groups(self) -> int:
        return self.specification.study.groups

    def asked(self, margins: Sequence[Margin]) -> tuple[Margin, ...]:
        """The margins that a pass must cover. Those of single tests go together, so that one pass serves them all."""
        if not self.varying_accuracy:
            return ()
        states, sizes = self.model.states, self.model.sizes
        single = [Margin((), (states,)), *(Margin((test,), (states, size)) for test, size in enumerate(sizes))]
        wanted = [Margin(margin.tests, margin.shape) for margin in margins]
        return tuple(single if set(single).issuperset(wanted) else dict.fromkeys(wanted))

    def _asking(self, asked: Sequence[Margin]) -> "RegressionEvidence":
        """With what a pass for these margins needs in every block."""
        shared = {"groups": np.arange(self.groups)}
        if asked:
            patterns = [margin_patterns(margin, len(self.model.sizes), 1) for margin in asked]
            shared["asked"] = Patterns.joined(patterns).results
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
        place = asked.index(Margin(margin.tests, margin.shape))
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

    def covariance_roots(self, margins: Sequence[Margin]) -> list[Array]:
        asked = self.asked(margins)
        averages = self._at_estimate(asked)
        of_theta, of_sums = np.split(self._joint_root(asked, averages), [self.theta.shape[1]])
        of_sums = of_sums + averages.slopes[0] @ of_theta
        return [
            by_sums @ of_sums + by_theta @ of_theta
            for _, by_sums, by_theta in self.linear(self.theta, margins, averages)
        ]

    def _joint_root(self, asked: tuple[Margin, ...], averages: averaging.Averages) -> Array:
        """A factor of the covariance of the parameters, stacked on that of the sums at fixed parameters."""
        size, features = self.theta.shape[1], averages.sums.shape[1]
        if self.root is None:
            return np.full((size + features, 1), np.nan)
        if self.at is not None:
            return np.pad(self.root[0], [(0, features), (0, 0)])
        if self.bread is None:
            # Under the model, the scores are uncorrelated with any function of the covariates.
            return block_diag(self.root[0], square_root(averages.products[0]))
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
        for problem in self.rows.resampled(self.model, replicates, rng):
            assert problem.replicates is not None
            every = np.arange(len(problem.replicates))
            problem = self.revalidated(len(every), rng).validated(problem)
            maxima = maximise(problem, self.nudged(len(every)), every, self.control, handover=24)
            batch = replace(self, theta=maxima.theta, usable=maxima.converged, weights=problem.replicates, at=None)
            yield replace(batch.ordered(), at=self.at).tables(margins)

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        possible = self.root is not None and self.rows.sampling.has_likelihood and self.separating is None
        return _Conditional(self) if possible and self.model.space.dimension <= MAX_PROFILED else None


class _Conditional(Likelihood):
    """Given the covariates as they are."""

    def __init__(self, evidence: RegressionEvidence) -> None:
        self.evidence, self.space, self.estimate = evidence, evidence.model.space, evidence.theta

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return information.derivatives(self.evidence.problem(), theta, replicate)

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        averages = self.evidence.averages(theta, self.evidence.asked([margin]), slopes=True)
        cells, by_sums, by_theta = self.evidence.linear(theta, [margin], averages)[0]
        return cells, by_sums @ averages.slopes + by_theta
