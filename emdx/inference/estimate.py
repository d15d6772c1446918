"""What inference needs from a fitted model: its tables, their covariance, their bootstrap, and its likelihood.

Every array has a leading batch axis: of length one for a study, and longer for bootstrap or simulated replicates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from operator import add
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.engine.compute.namespace import block_diagonal
from emdx.engine.newton import Derivatives
from emdx.engine.space import Space
from emdx.inference.quantity import Quantity
from emdx.inference.sampling.independent import Sampling

MAX_PROFILED = 400
"""The most parameters that a profile likelihood is attempted on."""
TOO_LARGE_TO_PROFILE = f"it has over {MAX_PROFILED} parameters"
MAX_AUTO_PROFILED = 60
"""The most free parameters for which the profile is the default."""
_RARELY = 1e-9


class Likelihood(ABC):
    """A log-likelihood, and the tables that its parameters imply. `maximum` is the estimate: (batch, parameters)."""

    space: Space
    maximum: Array
    at_infinity: bool = False
    """Whether `maximum` only stands for a limit, in which some parameters are infinite."""
    slopes: Array | None = None
    """The indices of a latent regression's standardised slopes, if it has any."""
    noise: float = 0.0
    """The largest rise that the error of a quadrature could hide, far out on a profile."""

    @abstractmethod
    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        """The log-likelihood at each row of `theta`, with its gradient and Hessian in the free coordinates.

        Row i is evaluated on the data of replicate number `replicate[i]`.
        """

    def off_saddles(self, theta: Array) -> Array:
        """A start near `theta`, away from any point where a symmetry makes the gradient 0 whatever the data."""
        return theta

    def branches(self) -> "list[Likelihood]":
        """The same likelihood, with starts that lead a profile along each of its other ridges."""
        return []

    def local_maxima(self) -> "Likelihood | None":
        """The same likelihood, whose `maximum` holds one study's other local maxima of nearly equal height; or None."""
        return None

    @abstractmethod
    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        """The margin's cells (batch, cells) and their Jacobian (batch, cells, parameters)."""


class Restarted(Likelihood):
    """The `inner` likelihood, with other points in place of its maximum.

    With `one_study`, every one of those points is for the same data, and not for a replicate of its own.
    """

    def __init__(self, inner: Likelihood, maximum: Array, one_study: bool = False) -> None:
        self.inner, self.space, self.maximum, self.one_study = inner, inner.space, maximum, one_study
        self.noise = inner.noise

    def off_saddles(self, theta: Array) -> Array:
        return self.inner.off_saddles(theta)

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return self.inner.derivatives(theta, np.zeros_like(replicate) if self.one_study else replicate)

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        return self.inner.linearise(theta, margin)


class PseudoObservations(NamedTuple):
    """The kinds of subject that could be added to a study, whether or not it had any of that kind.

    The default intervals use their influence on an estimate to allow for errors that the sample happened not to show.

    Attributes:
        changes: What one subject of each kind would add to some margins' concatenated cells: (batch, kinds, cells).
        frequency: The relative weight of each kind, when their influences are averaged: (batch, kinds).
        clusters: The effective number of clusters behind each kind, or infinity for independent subjects.
    """

    changes: Array
    frequency: Array
    clusters: Array

    @classmethod
    def of_patterns(
        cls, joint: Array, verified: Array, memberships: Sequence[Array], clusters: Array
    ) -> "PseudoObservations":
        """One kind for each state and pattern: a verified subject, who adds to the cells the subjects / verified there.

        As a fallback, each cell also gets a kind of its own, for the patterns that nobody showed. `joint` (batch,
        patterns, states) holds estimated counts, which some methods can make negative. `verified` is (batch, patterns).
        Each of `memberships` (patterns, results) says which of a margin's results a pattern has. `clusters` is by
        state.
        """
        subjects = np.abs(joint.sum(axis=-1))
        states = np.eye(joint.shape[-1])
        units = np.hstack([np.kron(states, membership) for membership in memberships])
        weights, frequency = (
            np.tile(by_pattern, len(states)) for by_pattern in (subjects / np.maximum(verified, 1), verified)
        )
        seen = cls(weights[..., None] * units, frequency, clusters.repeat(joint.shape[1]))
        # A pattern that nobody showed could still occur, and would add to any one cell.
        inside = np.hstack(memberships).any(axis=1)
        mean = subjects @ inside / np.maximum(verified @ inside, 1)
        of_cells = np.concatenate([clusters.repeat(membership.shape[1]) for membership in memberships])
        unseen = cls(mean[:, None, None] * np.eye(len(of_cells)), np.ones((1, len(of_cells))), of_cells)
        return seen.or_else(unseen)

    def joined(self, other: "PseudoObservations") -> "PseudoObservations":
        """The kinds of both sets, which must be over the same cells."""
        every = np.arange(self.changes.shape[-1])
        return self.apart([self, other], [every, every])

    def or_else(self, other: "PseudoObservations") -> "PseudoObservations":
        """The kinds of both sets, with those of `other` as a fallback.

        Their frequency is made so small that they count only where no kind of this set moves a quantity in that
        direction.
        """
        return self.joined(other._replace(frequency=_RARELY * other.frequency))

    @classmethod
    def apart(cls, parts: Sequence["PseudoObservations"], columns: Sequence[Array]) -> "PseudoObservations":
        """The kinds of all the `parts` in one set, where each part adds only to its own `columns` of the cells."""
        batch, size = max(len(part.changes) for part in parts), max(its_columns.max() for its_columns in columns) + 1
        changes, frequency = [], []
        for part, its_columns in zip(parts, columns, strict=True):
            changes.append(np.zeros((batch, len(part.clusters), size)))
            changes[-1][..., its_columns] = part.changes
            frequency.append(np.broadcast_to(part.frequency, (batch, len(part.clusters))))
        return cls(np.hstack(changes), np.hstack(frequency), np.concatenate([part.clusters for part in parts]))


def columns_of(margins: Sequence[Margin]) -> list[Array]:
    """For each margin, the indices of its cells when the cells of all the margins are concatenated."""
    ends = np.cumsum([prod(margin.shape) for margin in margins])
    return np.split(np.arange(ends[-1]), ends[:-1])


class FewGroups(NamedTuple):
    """The number of `groups` that have a random effect, and the degrees of freedom, `df`, left for its variance.

    The `spread_is_unknown` if the data say nothing at all of that variance. `rule` is the name under which the
    allowance for them is described.
    """

    groups: int
    df: int
    spread_is_unknown: bool = False
    rule: str = "few_groups"


class FittedParameters(NamedTuple):
    """A regression's parameters `theta` (1, parameters), and a factor (1, parameters, k) of their covariance.

    They rest on so many effective `clusters`, and are `profiled` if the estimate's `pseudo_likelihood` is theirs.
    With a random effect of groups, those in the mask `of_groups` are told apart only by `few_groups`.
    """

    theta: Array
    covariance_factor: Array
    clusters: float
    profiled: bool
    of_groups: Array | None = None
    few_groups: FewGroups | None = None


class PooledTable(NamedTuple):
    """The `estimate` of the same model from the table pooled over groups and covariates, for the overall prevalence.

    It always gives that prevalence's default interval. It `replaces` the point estimate and its standard error too, if
    some group's prevalence is held at 0 or 1, which biases their average.
    """

    estimate: "Estimate"
    replaces: bool


class Estimate(ABC):
    """A fitted model, as the margins of its table P(state, results) and their uncertainty.

    Tables need not sum to one, because every measure normalises them. They are NaN for a failed replicate.
    """

    @abstractmethod
    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        """Each margin's cells: (batch, cells)."""

    @abstractmethod
    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        """For each margin a factor (batch, cells, k), such that the covariance of margins a and b is Fa Fb'."""

    @abstractmethod
    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """The margins' cells from the same estimator on bootstrap samples, in batches."""

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        """The likelihood to profile, or None if there is none. Given a group, it need only serve that one's margins."""
        return None

    def pseudo_likelihood(self, group: int | None = None) -> Likelihood | None:
        """What the estimate maximised, for a default interval to profile; None if it maximised nothing.

        Unlike `likelihood`, it may be the weighted sum of a survey, ignore clusters, or have its maximum at infinity.
        """
        return self.likelihood(group)

    @property
    def profiled_by_default(self) -> bool:
        """Whether its default intervals come from `pseudo_likelihood`, and not from the Beta distribution."""
        return False

    @property
    def rows_per_pass(self) -> int:
        """How many subject-level rows one evaluation of its likelihood takes; 0 for a table of counts."""
        return 0

    @property
    def skewed(self) -> bool:
        """Whether its profiles may be far from quadratic, however many errors its standard errors speak of."""
        return False

    def with_sampling(self, change: Callable[[Sampling], Sampling]) -> "Estimate":
        """The same estimate, with the sandwich variances that it would have under the `change` of its sampling."""
        return self

    def apparent_design_effect(self) -> float:
        """The design effect to assume for a prevalence on a boundary, which has no variance to give one."""
        return 1.0

    def covariate_factors(self, margins: Sequence[Margin]) -> list[Array] | None:
        """As `covariance_factors`, for just what is added by averaging over a sample of covariates; None if nothing."""
        return None

    def pooled_table(self) -> PooledTable | None:
        """The estimate from the pooled table, if that determines the overall prevalence by itself."""
        return None

    def without_groups(self, standard: Array | None = None) -> "Estimate | None":
        """The estimate from the pooled table, if groups on a boundary bias the overall prevalence.

        It is for tests whose accuracy is estimated, with the groups' help. Otherwise `pooled_table` has that estimate.
        Given the groups' proportions of a `standard` population, the table is weighted to those.
        """
        return None

    def own_table(self, group: int) -> "Estimate | None":
        """The estimate from one group's table alone, if others on a boundary bias the accuracy that they share."""
        return None

    def has_outside_rows(self) -> bool:
        """Whether the likelihood has validation counts or controls, which no sampling design of the study touches."""
        return bool(self.validation_panels())

    def standardised_table(self, proportions: Array) -> "Estimate | None":
        """The estimate from the table weighted to these proportions of the groups, if their own mean is biased."""
        return None

    def errors_seen(self, quantity: Quantity) -> float:
        """The errors that a quantity surely rests on, where its standard error has other causes than their number."""
        return 0.0

    def between_groups(self, quantity: Quantity) -> FewGroups | None:
        """The groups with a random effect, if the quantity is about the population that they were drawn from."""
        return None

    def predicts_one_group(self, margin: Margin) -> bool:
        """Whether the margin's subjects are those of one group with a random effect."""
        return False

    def for_predictions(self) -> "Estimate | None":
        """The estimate whose standard errors give the default intervals of single groups with a random effect.

        It is None if the data set no limit to the groups' spread.
        """
        return self

    def effects_at(self, tail: float) -> "Estimate":
        """The same estimate, if each group's random effect were known to be at this quantile of its posterior."""
        return self

    def parameters(self) -> FittedParameters:
        """Its parameters, for the intervals of coefficients. Only a regression need have them."""
        raise NotImplementedError

    def why_no_profile(self) -> str:
        """The reason that `likelihood` gives None for independent subjects, as a clause about the fit."""
        return "it comes from estimating equations, as scores do, or from covariates in fit_verification"

    def another_maximum(self) -> "Estimate | None":
        """An estimate with other tables that fit exactly as well, if the data leave some undetermined; or else None."""
        return None

    def each_test(self) -> "Estimate | None":
        """For very many raters, the estimate of a model of one test, with a batch that has each rater in turn.

        All their measures can then be computed at once. It is None for any other fit.
        """
        return None

    def counts(self, margins: Sequence[Margin]) -> list[Array] | None:
        """The tables as plain counts of independent subjects, if that is all they are."""
        return None

    def validated_apart(self) -> bool:
        """Whether it has one test and no truth, so that the test's accuracy rests on validation counts."""
        return False

    def may_be_chance(self, level: float) -> bool:
        """Whether the fit rests on one test whose Youden index, at this confidence level, could be 0 or less."""
        return False

    def validation_panels(self) -> list[tuple[Any, ...]]:
        """The validation counts from other studies in the likelihood, each as (test name, state, correct, tested)."""
        return []

    def subtracts_errors(self) -> bool:
        """Whether the prevalence is corrected for a test's known or externally validated error rates.

        Near 0 or 1, such an estimate does not behave like a binomial proportion.
        """
        return False

    def allows_for_bias(self, quantity: Quantity) -> bool:
        """Whether the quantity's `pseudo_observations` include one for an estimate of its bias."""
        return False

    def as_if_independent(self) -> "Estimate":
        """The same estimate, with the variances that a simple random sample of as many subjects would give."""
        return self

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """The kinds of subject that could be added to these margins, whose estimated cells are `tables`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Independent(Estimate):
    """The estimates from independent samples, as one. A margin's `source` is the index of its sample in `sources`."""

    sources: tuple[Estimate, ...]

    def _each(self, margins: Sequence[Margin]) -> Iterator[tuple[Estimate, list[Margin]]]:
        """Yield each source that some of the margins belong to, with those margins."""
        for index, source in enumerate(self.sources):
            if of_source := [margin for margin in margins if margin.source == index]:
                yield source, of_source

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        by_margin = {
            m: cells
            for source, of_source in self._each(margins)
            for m, cells in zip(of_source, source.tables(of_source), strict=True)
        }
        return _batched([by_margin[margin] for margin in margins])

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        by_margin = {
            m: part
            for source, of_source in self._each(margins)
            for m, part in zip(of_source, source.covariance_factors(of_source), strict=True)
        }
        return self._side_by_side(by_margin, margins)

    def _side_by_side(self, by_margin: dict[Margin, Array], margins: Sequence[Margin]) -> list[Array]:
        """The margins' factors, with each source's in columns of its own, since the sources are independent."""
        known = {margin.source: factor.shape[-1] for margin, factor in by_margin.items()}
        widths = [known.get(index, 0) for index in range(len(self.sources))]
        return [_placed(by_margin[margin], widths, margin.source) for margin in margins]

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        by_margin: dict[Margin, Array] = {}
        for source, of_source in self._each(margins):
            batches = zip(*source.resampled(of_source, replicates, rng), strict=True)
            by_margin.update(zip(of_source, map(np.concatenate, batches), strict=True))
        yield [by_margin[margin] for margin in margins]

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        parts = [part for source in self.sources if (part := source.likelihood()) is not None]
        return _Product(parts) if len(parts) == len(self.sources) else None

    def pseudo_likelihood(self, group: int | None = None) -> Likelihood | None:
        parts = [part for source in self.sources if (part := source.pseudo_likelihood()) is not None]
        return _Product(parts) if len(parts) == len(self.sources) else None

    @property
    def profiled_by_default(self) -> bool:
        return all(source.profiled_by_default for source in self.sources)

    @property
    def rows_per_pass(self) -> int:
        return max(source.rows_per_pass for source in self.sources)

    @property
    def skewed(self) -> bool:
        return any(source.skewed for source in self.sources)

    def with_sampling(self, change: Callable[[Sampling], Sampling]) -> Estimate:
        return Independent(tuple(source.with_sampling(change) for source in self.sources))

    def apparent_design_effect(self) -> float:
        return max(source.apparent_design_effect() for source in self.sources)

    def covariate_factors(self, margins: Sequence[Margin]) -> list[Array] | None:
        by_margin: dict[Margin, Array] = {}
        for source, of_source in self._each(margins):
            factors = source.covariate_factors(of_source)
            by_margin |= zip(of_source, factors or [np.zeros((1, prod(m.shape), 0)) for m in of_source], strict=True)
        return self._side_by_side(by_margin, margins)

    def pooled_table(self) -> PooledTable | None:
        tables = [source.pooled_table() for source in self.sources]
        if not any(tables):
            return None
        sources = (table.estimate if table else source for table, source in zip(tables, self.sources, strict=True))
        return PooledTable(Independent(tuple(sources)), any(table.replaces for table in tables if table))

    def between_groups(self, quantity: Quantity) -> FewGroups | None:
        found = (source.between_groups(quantity) for source, _ in self._each(quantity.margins))
        return min(filter(None, found), default=None)

    def predicts_one_group(self, margin: Margin) -> bool:
        return self.sources[margin.source].predicts_one_group(margin)

    def for_predictions(self) -> Estimate | None:
        sources = [found for source in self.sources if (found := source.for_predictions()) is not None]
        return Independent(tuple(sources)) if len(sources) == len(self.sources) else None

    def validation_panels(self) -> list[tuple[Any, ...]]:
        return [panel for source in self.sources for panel in source.validation_panels()]

    def has_outside_rows(self) -> bool:
        return any(source.has_outside_rows() for source in self.sources)

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        places, parts, columns = columns_of(margins), [], []
        for index, source in enumerate(self.sources):
            if of_source := [place for place, margin in enumerate(margins) if margin.source == index]:
                parts.append(
                    source.pseudo_observations([margins[i] for i in of_source], [tables[i] for i in of_source])
                )
                columns.append(np.concatenate([places[i] for i in of_source]))
        return PseudoObservations.apart(parts, columns)

    def validated_apart(self) -> bool:
        return all(source.validated_apart() for source in self.sources)

    def may_be_chance(self, level: float) -> bool:
        return any(source.may_be_chance(level) for source in self.sources)

    def subtracts_errors(self) -> bool:
        return any(source.subtracts_errors() for source in self.sources)

    def allows_for_bias(self, quantity: Quantity) -> bool:
        return any(self.sources[margin.source].allows_for_bias(quantity) for margin in quantity.margins)

    def as_if_independent(self) -> Estimate:
        return Independent(tuple(source.as_if_independent() for source in self.sources))

    def another_maximum(self) -> Estimate | None:
        other_maxima = [source.another_maximum() for source in self.sources]
        if not any(other_maxima):
            return None
        return Independent(tuple(other or source for other, source in zip(other_maxima, self.sources, strict=True)))


def _batched(tables: Sequence[Array]) -> list[Array]:
    """The tables broadcast to the longest batch among them."""
    batch = max(len(cells) for cells in tables)
    return [np.broadcast_to(cells, (batch, cells.shape[1])) for cells in tables]


def _placed(block: Array, widths: Sequence[int], index: int) -> Array:
    """`block` padded with zeros on its last axis, to be number `index` in a row of blocks of these `widths`."""
    return np.pad(block, [(0, 0), (0, 0), (sum(widths[:index]), sum(widths[index + 1 :]))])


class _Product(Likelihood):
    """The product of the likelihoods of independent samples, over their concatenated parameters."""

    def __init__(self, parts: Sequence[Likelihood]) -> None:
        self.parts = parts
        self.space = reduce(add, (part.space for part in parts))
        self.maximum = np.concatenate([part.maximum for part in parts], axis=1)
        self.widths = [part.space.size for part in parts]
        self.slices = [slice(end - width, end) for end, width in zip(np.cumsum(self.widths), self.widths, strict=True)]
        self.at_infinity = any(part.at_infinity for part in parts)
        slopes = [place.start + part.slopes for part, place in self._placed_parts() if part.slopes is not None]
        self.slopes = np.concatenate(slopes) if slopes else None
        self.noise = max(part.noise for part in parts)

    def off_saddles(self, theta: Array) -> Array:
        return np.hstack([part.off_saddles(theta[:, place]) for part, place in self._placed_parts()])

    def _placed_parts(self) -> Iterator[tuple[Likelihood, slice]]:
        return zip(self.parts, self.slices, strict=True)

    def branches(self) -> list[Likelihood]:
        by_part = ((place, branch) for place, part in enumerate(self.parts) for branch in part.branches())
        return [_Product([*self.parts[:place], branch, *self.parts[place + 1 :]]) for place, branch in by_part]

    def local_maxima(self) -> Likelihood | None:
        """Each sample's other maxima in turn, with the other samples at their highest."""
        points = []
        for part, place in self._placed_parts():
            if (others := part.local_maxima()) is not None:
                points.append(self.maximum.repeat(len(others.maximum), axis=0))
                points[-1][:, place] = others.maximum
        return Restarted(self, np.vstack(points), one_study=True) if points else None

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        values, gradients, hessians = zip(
            *(part.derivatives(theta[:, place], replicate) for part, place in self._placed_parts()), strict=True
        )
        return Derivatives(np.sum(values, axis=0), np.hstack(gradients), block_diagonal(hessians))

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        cells, jacobian = self.parts[margin.source].linearise(theta[:, self.slices[margin.source]], margin)
        return cells, _placed(jacobian, self.widths, margin.source)
