"""The latent-state model: a product of parts, times what the truth and any known references say."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import Any, TypeVar

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, block_diagonal, merged, namespace
from emdx.engine.model import Model, total_score
from emdx.engine.quadrature import gauss_hermite
from emdx.engine.space import Coordinates, Space
from emdx.errors import FitWarning
from emdx.models import by_pattern
from emdx.models.guess import Guess
from emdx.models.parts.base import LEAST_SD, Parameter, Part, indicators

IMPOSSIBLE = -1e30
"""Stands for log 0: no number of tests outweighs it, and unlike -inf it can be multiplied by a weight of zero."""
SomePart = TypeVar("SomePart", bound=Part)


@dataclass(frozen=True)
class LatentModel(Model):
    """A latent class model whose likelihood is a product of `parts`. Its parameters are theirs, end to end.

    `sizes` has each test's number of levels. The hidden value of a row is its state and its quadrature node.

    `known` lists the references of known accuracy, whose log-probabilities (states, all their levels) come as
    `block["known"]`. Those are 0 in a state where a reference's accuracy is not known after all. A block of counts from
    another study has the key "outside".
    """

    states: int
    sizes: tuple[int, ...]
    parts: tuple[Part, ...]
    known: tuple[int, ...] = ()
    backend: str = NUMPY

    @cached_property
    def nodes(self) -> int:
        """The number of quadrature nodes of the subject's random effect; 1 if no part has one."""
        return max((part.quadrature_nodes() for part in self.parts), default=1)

    @property
    def nodes_in_all(self) -> int:
        """The number of points at which a row is evaluated, for all its random effects."""
        return self.nodes

    @cached_property
    def space(self) -> Space:
        return reduce(add, (part.space() for part in self.parts))

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [parameter for part in self.parts for parameter in part.parameters()]

    @cached_property
    def slices(self) -> list[slice]:
        """The place of each part's parameters in theta."""
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *(part.space().size for part in self.parts)]).tolist())]

    @property
    def row_cost(self) -> int:
        return 4 * self.states * self.nodes + self.space.size // self.states + sum(p.row_cost for p in self.parts)

    @cached_property
    def log_sds(self) -> Array:
        """The indices of the parameters that are log standard deviations of continuous tests."""
        return np.flatnonzero([parameter.log_sd for parameter in self.parameters])

    @cached_property
    def logit_slopes(self) -> Array:
        """The indices of the coefficients of covariates in any logit or probit, which may be infinite."""
        slopes = {
            place.start + int(index)
            for part, place in zip(self.parts, self.slices, strict=True)
            for equation in part.equations()
            for index in equation.places[1:]
        }
        return np.array([index for index in sorted(slopes) if self.parameters[index].coefficient], dtype=int)

    def degenerate(self, theta: Array) -> Array:
        """For each of a batch, whether a standard deviation has collapsed, where the likelihood has no bound."""
        return (theta[:, self.log_sds] < np.log(LEAST_SD)).any(axis=1)

    def split(self, theta: Any) -> Iterator[tuple[Part, Any]]:
        """Each part, with its own parameters."""
        return ((part, theta[..., place]) for part, place in zip(self.parts, self.slices, strict=True))

    def find(self, kind: type[SomePart]) -> tuple[SomePart, slice]:
        """The first part of this kind, and the place of its parameters."""
        return next(
            (part, place) for part, place in zip(self.parts, self.slices, strict=True) if isinstance(part, kind)
        )

    def effect_loadings(self, theta: Array) -> Array:
        return np.concatenate([part.effect_loadings(values) for part, values in self.split(theta)], axis=-1)

    def cautions(self, theta: Array) -> list[FitWarning]:
        """The parts' warnings about these parameters."""
        return cautions_of(self.split(theta))

    def start(self, guess: Guess) -> Array:
        return np.concatenate([part.start(guess) for part in self.parts])

    def permuted(self, theta: Array, order: Array) -> Array:
        return np.concatenate([part.permuted(values, order) for part, values in self.split(theta)])

    def coordinates(self, theta: Array) -> Coordinates:
        """Free coordinates that users know: prevalence, sensitivity and specificity rather than their complements."""
        complement = [parameter.complement for parameter in self.parameters]
        # The largest probability of each distribution is the one that is left out, so a complement is made so.
        return self.space.coordinates(theta + 2 * (np.array(complement) & (theta > 1e-4)))

    def off_the_boundary(self, theta: Array) -> Array:
        """Starting values near `theta` in which no probability is 0, since EM could never leave 0."""
        return self.space.normalised(theta + 0.002 * self.space.bounded)

    def settled(self, theta: Array) -> Array:
        return np.concatenate([part.settled(values) for part, values in self.split(theta)])

    def marginal(self, tests: tuple[int, ...]) -> tuple["LatentModel", Array] | None:
        """The model of these tests alone, and its parameters' indices in theta; None if a part has no marginal."""
        parts, places = [], []
        for part, parameters in zip(self.parts, self.slices, strict=True):
            if (left := part.marginal(tests)) is None:
                return None
            parts += [smaller for smaller, _ in left]
            places += [parameters.start + places for _, places in left]
        sizes = tuple(self.sizes[test] for test in tests)
        known = tuple(tests.index(test) for test in self.known if test in tests)
        return LatentModel(self.states, sizes, tuple(parts), known), np.concatenate(places)

    def involving(self, tests: tuple[int, ...]) -> tuple["LatentModel", Array]:
        """The model without the parts that are only about other tests, and its parameters' indices in theta.

        It gives the same probabilities to rows in which those other tests are missing. Unlike `marginal`, it keeps the
        tests' numbers, so it can read the study's own blocks.
        """
        kept = [
            (part, np.arange(place.start, place.stop))
            for part, place in zip(self.parts, self.slices, strict=True)
            if not part.tests or set(part.tests) & set(tests)
        ]
        parts, places = zip(*kept, strict=True)
        return replace(self, parts=parts), np.concatenate(places)

    def _given(self, block: Block) -> Tensor:
        """The terms of the log joint that have no parameter, as (states, nodes, rows).

        They are `IMPOSSIBLE` for a state that the verified status rules out, the known references' log-probabilities,
        and the log quadrature weights.
        """
        status = block["status"]
        ruled_out = (status != MISSING) & (status != np.arange(self.states, dtype=np.int8)[:, None])
        given = IMPOSSIBLE * ruled_out
        if self.known:
            sizes = tuple(self.sizes[test] for test in self.known)
            given = given + block["known"] @ indicators(block, self.known, sizes)
        return given[..., None, :] + gauss_hermite(self.nodes)[1][:, None] if self.nodes > 1 else given[..., None, :]

    def by_state(self, hidden: Tensor) -> Tensor:
        """Reshape (..., hidden values, rows) to (..., states, nodes, rows)."""
        return hidden.reshape(*hidden.shape[:-2], self.states, self.nodes, hidden.shape[-1])

    def log_joint(self, theta: Tensor, block: Block) -> Tensor:
        parts = [(part, values) for part, values in self.split(theta) if _informs(block, part)]
        if "patterns" in block:
            table = by_pattern.table_of(block)
            fixed = (part.log_prob(values, table) for part, values in parts if part.by_pattern)
            given = by_pattern.spread(sum(fixed, self._given(table)), block)
            parts = [(part, values) for part, values in parts if not part.by_pattern]
        else:
            given = self._given(block)
        return merged(sum((part.log_prob(values, block) for part, values in parts), given))

    def _seen_by_parts(self, block: Block, expected: Tensor) -> list[tuple[Block, Tensor]]:
        """The rows that each part works on, and their expected counts."""
        of_rows = of_patterns = block, self.by_state(expected)
        if "patterns" in block:
            of_patterns = by_pattern.table_of(block), by_pattern.summed(of_rows[1], block)
        seen = [of_patterns if part.by_pattern else of_rows for part in self.parts]
        return [
            (rows, counts if _informs(block, part) else 0 * counts)
            for part, (rows, counts) in zip(self.parts, seen, strict=True)
        ]

    @cached_property
    def _coordinates(self) -> list[slice]:
        """The place of each part's free coordinates among the model's."""
        ends = np.cumsum([0, *(part.space().dimension for part in self.parts)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def _each(self, theta: Tensor, free: Coordinates) -> Iterator[tuple[Part, Tensor, Coordinates]]:
        """Each part, with its own parameters and free coordinates.

        A part's parameters move no other part, so each is differentiated only by its own coordinates.
        """
        for part, parameters, coordinates in zip(self.parts, self.slices, self._coordinates, strict=True):
            yield part, theta[..., parameters], free.within(coordinates, parameters)

    def scores(self, theta: Tensor, block: Block, free: Coordinates) -> Tensor:
        return self._scores(block, self._each(theta, free))

    def scores_by_parameter(self, theta: Tensor, block: Block) -> Tensor:
        """The log joint's derivatives (..., parameters, hidden values, rows), ignoring the sum-to-one constraints."""
        by_part = ((part, values, Coordinates.by_parameter(values.shape[-1])) for part, values in self.split(theta))
        return self._scores(block, by_part)

    def _scores(self, block: Block, by_part: Iterable[tuple[Part, Tensor, Coordinates]]) -> Tensor:
        """The complete-data scores of these parts, stacked as (..., their coordinates, hidden values, rows)."""
        scores = []
        for part, values, free in by_part:
            xp = namespace(values)
            shape = (*values.shape[:-1], free.kept.shape[-1], self.states, self.nodes, len(block["status"]))
            scores.append(xp.broadcast_to(part.scores(values, block, free) if _informs(block, part) else 0.0, shape))
        return merged(xp.concatenate(scores, axis=-4) if len(scores) > 1 else scores[0])

    def gradient(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        by_part = zip(self._each(theta, free), self._seen_by_parts(block, expected), strict=True)
        totals = [total_score(self._scores(rows, [entry]), merged(counts)) for entry, (rows, counts) in by_part]
        return namespace(theta).concatenate(totals, axis=-1)

    def score_moments(
        self, theta: Tensor, block: Block, weights: Tensor, responsibilities: Tensor, free: Coordinates
    ) -> tuple[Tensor, Tensor]:
        if "patterns" not in block or self.states * self.nodes > by_pattern.MOST_HIDDEN:
            return super().score_moments(theta, block, weights, responsibilities, free)
        parts = list(self._each(theta, free))
        of_rows = self._scores(block, [entry for entry in parts if not entry[0].by_pattern])
        of_patterns = self._scores(by_pattern.table_of(block), [entry for entry in parts if entry[0].by_pattern])
        gradient, variance = by_pattern.score_moments(of_rows, of_patterns, block, weights, responsibilities)
        # The coordinates of the parts that go by pattern came last. Put them back in the model's order.
        last = np.concatenate([np.full(places.kept.shape[-1], part.by_pattern) for part, _, places in parts])
        places = np.argsort(np.argsort(last, kind="stable"))
        return gradient[..., places], variance[..., places[:, None], places]

    def statistics(self, theta: Tensor, block: Block, expected: Tensor) -> list[Any]:
        by_part = zip(self.split(theta), self._seen_by_parts(block, expected), strict=True)
        return [part.statistics(values, *seen) for (part, values), seen in by_part]

    def m_step(self, theta: Tensor, statistics: list[Any]) -> Tensor:
        steps = [part.m_step(values, sums) for (part, values), sums in zip(self.split(theta), statistics, strict=True)]
        return namespace(theta).concatenate(steps, axis=-1)

    def complete_information(self, theta: Tensor, statistics: list[Any]) -> Tensor:
        return block_diagonal(
            [part.information(values, sums) for (part, values), sums in zip(self.split(theta), statistics, strict=True)]
        )

    def free_information(self, theta: Tensor, statistics: list[Any], free: Coordinates) -> Tensor:
        by_part = zip(self._each(theta, free), statistics, strict=True)
        return block_diagonal(
            [part.free_information(values, sums, coordinates) for (part, values, coordinates), sums in by_part]
        )

    def curvature(self, theta: Tensor, block: Block, expected: Tensor, free: Coordinates) -> Tensor:
        by_part = zip(self._each(theta, free), self._seen_by_parts(block, expected), strict=True)
        return block_diagonal(
            [part.curvature(values, *seen, coordinates) for (part, values, coordinates), seen in by_part]
        )


def _informs(block: Block, part: Part) -> bool:
    """Whether the block's rows enter this part's likelihood. Another study's say nothing of this study's sample."""
    return not (part.of_sample and "outside" in block)


def cautions_of(parts: Iterable[tuple[Part, Array]]) -> list[FitWarning]:
    """The warnings of these parts, each at its own parameters. One that several parts give is listed once."""
    return list({warning.message: warning for part, theta in parts for warning in part.cautions(theta)}.values())
