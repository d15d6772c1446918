"""The Begg-Greenes estimate for partial verification, with its delta-method covariance, likelihood and bootstrap."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.core.weights import kish_size
from emdx.engine.newton import Derivatives
from emdx.engine.space import Space
from emdx.inference.estimate import (
    MAX_AUTO_PROFILED,
    MAX_PROFILED,
    TOO_LARGE_TO_PROFILE,
    Estimate,
    Likelihood,
    PseudoObservations,
)
from emdx.inference.sampling.independent import Sampling
from emdx.models import begg_greenes as model


@dataclass(frozen=True, eq=False)
class ClosedForm(Estimate):
    """The Begg-Greenes estimate of the joint table of state and results.

    A pattern is a group together with a result of each test.

    Attributes:
        shape: The shape of the table of all possible patterns: (groups, *levels).
        patterns: The flat indices, in that table, of the patterns that occur.
        observed: Counts (batch, patterns, states + 1), with the unverified last.
        ratio: The probability of verification relative to state 0: (all possible patterns, states).
        open: Marks the patterns whose states are knowingly left undetermined. Any other pattern that occurs but is
            never verified fails the replicate.
        sampling: The sampling design; None for independent subjects.
        fill: The proportions in which a pattern that is never verified is split among the states.
    """

    shape: tuple[int, ...]
    patterns: Array
    observed: Array
    ratio: Array
    open: Array
    sampling: Sampling | None = None
    fill: Array | float = 1.0

    @classmethod
    def of(cls, counts: Array, ratio: Array | None = None) -> "ClosedForm":
        """The estimate from a full table of counts (batch, groups, *levels, states + 1), with the unverified last."""
        flat = counts.reshape(len(counts), -1, counts.shape[-1])
        patterns = np.flatnonzero(flat.any(axis=(0, 2)))
        ratio = np.broadcast_to(1.0 if ratio is None else ratio, (*counts.shape[1:-1], counts.shape[-1] - 1))
        closed = np.zeros(len(patterns), dtype=bool)
        return cls(counts.shape[1:-1], patterns, flat[:, patterns], ratio.reshape(flat.shape[1], -1), closed)

    @cached_property
    def joint(self) -> Array:
        """The estimated number of subjects in each pattern and state: (batch, patterns, states). NaN if failed."""
        joint = model.joint_counts(self.observed, self.ratio[self.patterns], self.fill)
        failed: Any = (model.undetermined(self.observed) & ~self.open).any(axis=1)
        return np.where(failed[:, None, None], np.nan, joint)

    def membership(self, margin: Margin, patterns: Array) -> Array:
        """An indicator matrix (patterns, the margin's results) of the result that each pattern counts toward."""
        return model.membership(margin, self.shape, patterns)

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        return [(self.joint.mT @ self.membership(m, self.patterns)).reshape(len(self.joint), -1) for m in margins]

    def factor(self, membership: Array) -> Array:
        """A covariance factor (batch, states x columns, k) of the joint table summed by (patterns, columns)."""
        rows = np.einsum("bpcs,pl->bslpc", self.influence, membership)
        return self._sampling.covariance_factor(rows.reshape(len(rows), -1, self.observed[0].size))

    @property
    def _sampling(self) -> Sampling:
        return self.sampling or Sampling(self.observed.reshape(len(self.observed), -1))

    @cached_property
    def influence(self) -> Array:
        """The derivative of `joint` by each count of the same pattern: (batch, patterns, states + 1, states)."""
        return model.joint_influence(self.observed, self.ratio[self.patterns])

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        return [self.factor(self.membership(margin, self.patterns)) for margin in margins]

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        memberships = [self.membership(margin, self.patterns) for margin in margins]
        clusters = self.effective_clusters(np.hstack(memberships).max(axis=1))
        verified = kish_size(self.observed[..., :-1].sum(axis=-1), self.squares[..., :-1].sum(axis=-1))
        return PseudoObservations.of_patterns(self.joint, verified, memberships, clusters)

    @property
    def squares(self) -> Array:
        """The sum of the squared sampling weights in each cell of `observed`."""
        return self.observed if self.sampling is None else self.sampling.squares.reshape(self.observed.shape)

    def as_if_independent(self) -> "ClosedForm":
        return replace(self, sampling=None)

    def effective_clusters(self, patterns: Array) -> Array:
        """For each state, the effective number of clusters of its verified subjects in the marked `patterns`."""
        states = self.joint.shape[-1]
        return self._sampling.effective_clusters(np.kron(patterns, np.eye(states, states + 1)))

    def redrawn(self, replicates: int, rng: np.random.Generator) -> Iterator["ClosedForm"]:
        """Yield the estimate on bootstrap samples, a batch of replicates at a time."""
        for counts in self._sampling.bootstrap(replicates, rng, self._sampling.cost):
            yield replace(self, observed=counts.reshape(-1, *self.observed.shape[1:]))

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        return (batch.tables(margins) for batch in self.redrawn(replicates, rng))

    def why_no_profile(self) -> str:
        return TOO_LARGE_TO_PROFILE

    def with_sampling(self, change: Callable[[Sampling], Sampling]) -> "ClosedForm":
        return self if self.sampling is None else replace(self, sampling=change(self.sampling))

    @property
    def n_params(self) -> int:
        """Each group's cells less one, but for P(state | results) of the patterns that are left undetermined."""
        states = self.ratio.shape[1]
        return self.shape[0] * (prod(self.shape[1:]) * states - 1) - int(self.open.sum()) * (states - 1)

    @property
    def profiled_by_default(self) -> bool:
        return self.n_params <= MAX_AUTO_PROFILED and self.ratio.size <= MAX_PROFILED

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        return self.pseudo_likelihood(group) if self._sampling.has_likelihood else None

    def pseudo_likelihood(self, group: int | None = None) -> Likelihood | None:
        cells_per_group = prod(self.shape[1:])
        patterns = (
            np.arange(cells_per_group * self.shape[0])
            if group is None
            else np.arange(cells_per_group * group, cells_per_group * (group + 1))
        )
        small = len(patterns) * self.ratio.shape[1] <= MAX_PROFILED
        return _Multinomial(self, patterns) if small else None

    def another_maximum(self) -> Estimate | None:
        if not self.open.any():
            return None
        fill = np.random.default_rng(0).uniform(0.01, 1, self.joint.shape[1:])
        return replace(self, fill=fill)

    def counts(self, margins: Sequence[Margin]) -> list[Array] | None:
        complete = self._sampling.has_likelihood and not self.observed[..., -1].any()
        return [np.round(cells) for cells in self.tables(margins)] if complete else None


class SurveyPosterior(ClosedForm):
    """An outside prevalence survey beside a Bayesian fit.

    In place of bootstrap samples it draws from Dirichlet(counts + 1), the posterior under a flat prior.
    """

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        prevalences = rng.dirichlet(self.observed[0, 0, :-1] + 1, replicates)
        yield [prevalences for _ in margins]


class _Multinomial(Likelihood):
    """The likelihood of a `ClosedForm`, whose parameters are the cell probabilities P(pattern, state).

    The cells include those of patterns that no subject showed.
    """

    def __init__(self, estimate: ClosedForm, patterns: Array) -> None:
        self.estimate, self.patterns = estimate, patterns
        batch, _, states = estimate.joint.shape
        self.cells = (len(patterns), states)
        self.counts, joint = np.zeros((batch, self.cells[0], states + 1)), np.zeros((batch, *self.cells))
        seen = np.isin(patterns, estimate.patterns)
        matching = np.isin(estimate.patterns, patterns)
        self.counts[:, seen] = estimate.observed[:, matching]
        joint[:, seen] = estimate.joint[:, matching]
        self.space = Space(np.zeros(prod(self.cells), dtype=int))
        self.maximum = self.space.normalised(joint.reshape(batch, -1))
        self.sums: dict[Margin, Array] = {}

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        arguments = theta.reshape(-1, *self.cells), self.counts[replicate], self.estimate.ratio[self.patterns]
        gradient, hessian = model.loglik_derivatives(*arguments)
        free = self.space.coordinates(theta)
        return Derivatives(model.loglik(*arguments), free.reduce(gradient), free.reduce_twice(hessian))

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        if margin not in self.sums:
            membership = self.estimate.membership(margin, self.patterns)
            self.sums[margin] = np.einsum("pl,sd->slpd", membership, np.eye(self.cells[1])).reshape(-1, theta.shape[1])
        sums = self.sums[margin]
        return theta @ sums.T, np.broadcast_to(sums, (len(theta), *sums.shape))
