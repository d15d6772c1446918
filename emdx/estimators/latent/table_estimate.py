"""The estimate of a latent class model with no covariates, whose tables follow from its parameters alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.engine import information
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.batching import FEW
from emdx.engine.maximise import maximise
from emdx.engine.newton import Derivatives
from emdx.engine.problem import Problem
from emdx.engine.space import Coordinates
from emdx.estimators.latent import pseudo_observations, smoothing, thinly_read
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.inference.estimate import MAX_PROFILED, Likelihood, PseudoObservations
from emdx.inference.sampling.independent import Sampling
from emdx.models.patterns import Patterns
from emdx.models.tabulator import Tabulator


@dataclass(frozen=True, eq=False, kw_only=True)
class WithoutCovariates(LatentEstimate):
    """With no covariates, so that its tables follow from the parameters alone.

    `local_maxima` are maxima nearly as high.
    """

    local_maxima: Array | None = None

    @cached_property
    def bias_correction(self) -> Array | None:
        return thinly_read.correction(self)

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        return self.allowing_for_bias(margins, pseudo_observations.of_estimate(self, margins, tables))

    def allowing_for_bias(self, margins: Sequence[Margin], known: PseudoObservations) -> PseudoObservations:
        """For a prevalence, add one pseudo-observation that would move it by its bias."""
        if any(margin.tests for margin in margins) or (move := self.bias_correction) is None:
            return known
        tables = self.tabulator(margins)(self.theta)
        changes = np.hstack([table.slopes @ move[0, table.places] for table in tables])[:, None]
        return known.joined(PseudoObservations(changes, known.frequency.max(keepdims=True), np.full(1, np.inf)))

    def smoothed(self, prior: Array) -> Self:
        """The same model with the pseudo-counts of a Beta prior added to every count that it expects."""
        smoothing.require_smoothable(self.specification)
        problem = replace(self, model=replace(self.model, backend=NUMPY)).problem()
        return replace(self, theta=smoothing.smoothed_parameters(self.model, problem, self.theta, prior))

    def tabulator(self, margins: Sequence[Margin]) -> Tabulator:
        return Tabulator(self.model, margins, self.specification.study.groups, self.specification.shared)

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        tabulated = self.tabulator(margins)(self.theta, jacobians=False)
        return [np.where(np.reshape(self.usable, (-1, 1)), table.cells, np.nan) for table in tabulated]

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        covariance_factor = (
            np.full((*self.theta.shape, 1), np.nan) if self.covariance_factor is None else self.covariance_factor
        )
        return [table.slopes @ covariance_factor[:, table.places] for table in self.tabulator(margins)(self.theta)]


@dataclass(frozen=True, eq=False, kw_only=True)
class TableEstimate(WithoutCovariates):
    """Of a table. `sampling.counts` is (batch, patterns)."""

    patterns: Patterns
    sampling: Sampling

    def meat(self, problem: Problem, coordinates: Coordinates) -> Array:
        return self.sampling.meat(problem, information.row_scores, self.theta, coordinates.kept, coordinates.dropped)

    def effective_clusters(self, group: int | None) -> float:
        chosen = np.ones(len(self.patterns.group), dtype=bool) if group is None else self.patterns.group == group
        return float(self.sampling.effective_clusters(chosen[None])[0])

    def problem(self) -> Problem:
        counts, shared = self.sampling.counts, self.specification.shared
        blocks = self.patterns.blocks(self.model, shared, counts[0], least=8 if len(counts) > FEW else 32)
        replicates = blocks.shaped(counts) if len(counts) > 1 else None
        return self.validated(Problem(self.model, blocks, counts[0].sum(), replicates, self.specification.devices))

    def score_products(self, coordinates: Coordinates) -> Array:
        # On NumPy, so that on JAX a boundary compiles nothing more.
        return LatentEstimate.score_products(replace(self, model=replace(self.model, backend=NUMPY)), coordinates)

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        cost = max(self.sampling.cost + self.model.space.size**2, 2**12)
        for counts in self.sampling.bootstrap(replicates, rng, cost):
            yield self.revalidated(len(counts), rng).refitted(counts).tables(margins)

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        possible = (
            self.covariance_factor is not None
            and self.sampling.has_likelihood
            and self.model.space.dimension <= MAX_PROFILED
        )
        return ObservedLikelihood(self) if possible else None

    def refitted(self, counts: Array, patterns: Patterns | None = None) -> "TableEstimate":
        """The same model on a batch of other counts, each started near this estimate."""
        batch = replace(
            self,
            patterns=self.patterns if patterns is None else patterns,
            sampling=Sampling(counts),
            covariance_factor=None,
        )
        maxima = maximise(batch.problem(), self.nudged(len(counts)), np.arange(len(counts)), self.control, handover=48)
        return replace(batch, theta=maxima.theta, usable=maxima.converged).ordered()


class ObservedLikelihood(Likelihood):
    def __init__(self, estimate: WithoutCovariates) -> None:
        self.estimate, self.problem = estimate, estimate.problem()
        self.space, self.maximum = estimate.model.space, estimate.theta
        self.tabulators: dict[Margin, Tabulator] = {}

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return information.derivatives(self.problem, theta, replicate)

    def local_maxima(self) -> Likelihood | None:
        local_maxima = self.estimate.local_maxima
        if local_maxima is None or not len(local_maxima) or len(self.maximum) > 1:
            return None
        return ObservedLikelihood(replace(self.estimate, theta=local_maxima, local_maxima=None))

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        if margin not in self.tabulators:
            self.tabulators[margin] = self.estimate.tabulator([margin])
        (table,) = self.tabulators[margin](theta)
        return table.cells, table.jacobian(theta.shape[1])
