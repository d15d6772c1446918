"""Counts from another study, in which a test was tried on subjects of known state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import kl_div

from emdx.core.arguments import one_of, pair
from emdx.core.arrays import MISSING, Array
from emdx.data.study import Study
from emdx.engine.compute.blocks import Blocks, pack
from emdx.errors import DataError
from emdx.estimators.latent.arguments.references import index_of
from emdx.inference.textbook.binomial import wilson
from emdx.models.patterns import Patterns

MEASURES = ("specificity", "sensitivity")
"""The name of the probability of a correct result, in state 0 and in state 1."""
_AS_ROWS = (
    "Add the other study's samples as rows, with their true state in a column that is empty for your own subjects, and "
    "name that column in validation=."
)
_EXAMPLE = "{'elisa': {'sensitivity': (103, 122), 'specificity': (399, 401)}}"


@dataclass(frozen=True, eq=False)
class Validation:
    """Validation panels, each a binomial count of one binary test's correct results among subjects in one state.

    Attributes:
        tests: The index of each panel's test.
        states: The true state of each panel's subjects: 0 for a specificity, and 1 for a sensitivity.
        right: The numbers of correct results, as (batch, panels). The batch is 1 unless they were `redrawn`.
        tested: The number of subjects in each panel.
    """

    tests: Array
    states: Array
    right: Array
    tested: Array

    @classmethod
    def of(cls, given: Any, study: Study, known: Mapping[int, Array]) -> "Validation | None":
        """The checked panels of the user's `validation=`, sorted by test and state; None if there are none."""
        if not isinstance(given, Mapping | None) or not all(isinstance(of, Mapping) for of in (given or {}).values()):
            raise DataError(
                f"validation must name a column of controls, or give counts (right, tested) by test, as in "
                f"{_EXAMPLE}. Got {given!r}."
            )
        panels = [
            _panel(name, measure, counts, study, known)
            for name, by_measure in (given or {}).items()
            for measure, counts in by_measure.items()
        ]
        return cls.of_panels(panels) if panels else None

    @classmethod
    def of_panels(cls, panels: Sequence[tuple[Any, ...]]) -> "Validation":
        """From panels that are each (test index, state, number correct, number tested)."""
        tests, states, right, tested = map(np.array, zip(*sorted(panels), strict=True))
        return cls(tests, states, right[None], tested)

    def panels(self) -> tuple[tuple[int, int, int, int], ...]:
        """Each panel as (test, state, number correct, number tested)."""
        return tuple(
            map(tuple, np.column_stack([self.tests, self.states, self.right[0], self.tested]).astype(int).tolist())
        )

    def patterns(self, tests: int) -> Patterns:
        """The panels as patterns of verified subjects: every panel's correct result, then every panel's wrong one.

        `tests` is the number of tests in the study. All but the panel's own test are missing.
        """
        results = np.full((2 * len(self.tests), tests), MISSING, dtype=np.int8)
        results[np.arange(len(results)), np.tile(self.tests, 2)] = np.concatenate([self.states, 1 - self.states])
        return Patterns(results, np.tile(self.states, 2), np.zeros(len(results), dtype=int))

    def columns(self, tests: int) -> dict[str, Array]:
        """The `patterns` as a block's columns."""
        return self.patterns(tests).columns()

    @property
    def counts(self) -> Array:
        """The number of subjects with each of the `patterns`, as (batch, patterns)."""
        return np.hstack([self.right, self.tested - self.right])

    def blocks(self, beside: Blocks, shared: Mapping[str, Any]) -> Blocks:
        """The panels' `patterns` as blocks for the engine, weighted by their counts and marked as "outside" the study.

        They have the same columns as the study's own rows, `beside`, with zeros where only those rows have values. Only
        the result and the state matter.
        """
        counts = self.counts[0]
        blank = {name: np.zeros((*rows.shape[1:-1], len(counts)), rows.dtype) for name, rows in beside.rows.items()}
        columns = blank | self.columns(beside.rows["results"].shape[1])
        return pack(columns, counts, len(counts), {**shared, "outside": np.ones(())})

    def redrawn(self, replicates: int, rng: np.random.Generator, probabilities: Array | None = None) -> "Validation":
        """The panels with a batch of binomial draws for `right`, at these `probabilities` or the observed ones."""
        probabilities = self.right[0] / self.tested if probabilities is None else probabilities
        return replace(
            self, right=rng.binomial(self.tested.astype(int), probabilities, (replicates, len(probabilities))) * 1.0
        )

    def probabilities(self, classification: list[Array]) -> Array:
        """Each panel's probability of a correct result (batch, panels), from the tests' (batch, states, results)."""
        panels = zip(self.tests, self.states, strict=True)
        return np.column_stack([classification[test][:, state, state] for test, state in panels])

    def youden_lower_limit(self, matrix: Array | None, z: float) -> float:
        """The lower confidence limit of Youden's index, Se + Sp - 1, where all the panels are of one test.

        By Newcombe's rule it is the estimate less sqrt(sum (p - l)^2), where p is a panel's proportion correct and l
        its lower Wilson limit at the normal quantile `z`. The known `matrix` supplies a measure that has no panel.
        """
        accuracy = np.full(2, np.nan) if matrix is None else matrix.diagonal().copy()
        accuracy[self.states] = observed = self.right[0] / self.tested
        return float(accuracy.sum() - 1 - np.linalg.norm(observed - wilson(self.right[0], self.tested, z)[0]))

    def misfit(self, probabilities: Array) -> tuple[Array, Array]:
        """The panels' G2 and Pearson's statistic, each (batch,), at these `probabilities` of a correct result."""
        expected = np.maximum(np.hstack([probabilities, 1 - probabilities]) * np.tile(self.tested, 2), 1e-300)
        return 2 * kl_div(self.counts, expected).sum(axis=1), ((self.counts - expected) ** 2 / expected).sum(axis=1)


def _panel(name: Any, measure: Any, counts: Any, study: Study, known: Mapping[int, Array]) -> tuple[Any, ...]:
    """One entry of `validation=`, checked, as (test index, state, number correct, number tested)."""
    test = index_of(name, study.names, "validation")
    one_of(f"What validation gives for {name!r}", measure, MEASURES[::-1])
    state = MEASURES.index(measure)
    if test in study.numbers:
        raise DataError(
            f"Validation counts are for a test with two results, and {name!r} is in continuous=. {_AS_ROWS}"
        )
    if study.states != 2 or study.sizes[test] != 2:
        raise DataError(f"Validation counts for {name!r} need two states and a test with two results. {_AS_ROWS}")
    right, tested = pair(f"The validation of the {measure} of {name!r}", counts, "(right, tested), as in (103, 122)")
    if not (right <= tested and tested >= 1 and right.is_integer() and tested.is_integer()):
        raise DataError(
            f"The validation of the {measure} of {name!r} must be two whole numbers, those right and then all those "
            f"tested, as in (103, 122). Got {counts!r}."
        )
    if test in known and not np.isnan(known[test][state, 0]):
        raise DataError(f"The {measure} of {name!r} is in both known and validation. Take it out of one.")
    return test, state, right, tested
