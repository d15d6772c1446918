"""A user's table as coded arrays: its distinct patterns, and how many subjects have each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import counted
from emdx.core.units import EXACT
from emdx.data.coding.continuous import ContinuousTest, continuous_among
from emdx.data.coding.labels import UNCODED, Coding, describe
from emdx.data.exclusions import Exclusion
from emdx.data.field.pooling import Pooling
from emdx.data.groups import Grouping
from emdx.data.long import long_results
from emdx.data.long.wide_view import AVERAGE
from emdx.data.sampling_design import SamplingDesign, sampling_design
from emdx.data.spelling import key_of
from emdx.data.surveyed import Surveyed
from emdx.data.table import Layout, Table
from emdx.data.unique_rows import unique_rows
from emdx.errors import DataError, FitWarning


@dataclass(frozen=True, eq=False)
class Study:
    """Coded data, collapsed to patterns: the distinct combinations of group, test results and true state.

    `results` (patterns, tests), `status`, `group` and `counts` have an entry for each pattern. `status` is the true
    state, or MISSING if unverified. `rows` gives each row's pattern, and `row_counts` its subjects, or is None for one
    each. A row with a count of zero and a label that no subject has belongs to no pattern, and has MISSING in `rows`.

    For a continuous test, a pattern says only whether the value is exact, censored below or above, or missing. Each
    row's value is in `numbers`, under the test's index. In a `survey`, `counts` and `row_weights` are weighted, while
    `row_counts` and the `unweighted` study count each subject once.

    From a `layout` in long form, `readings` is a sparse table (rows, levels of all the tests) that counts the results
    that the patterns lack: the repeats; or every one in a `crowd`, which has too many tests to store densely.

    Any `controls` are samples of known state that were tested too, as a study of their own. They are not subjects.

    With a `pooling`, each subject is a pool of individuals.
    """

    tests: tuple[Coding, ...]
    truth: Coding | None
    grouping: Grouping | None
    states: int
    results: Array
    status: Array
    group: Array
    counts: Array
    rows: Array
    row_counts: Array | None
    index: Any
    clusters: Array | None = None
    cautions: tuple[FitWarning, ...] = ()
    missing: Any = None
    exclusion: Exclusion | None = None
    notes: tuple[str, ...] = ()
    numbers: dict[int, Array] = field(default_factory=dict)
    survey: Surveyed | None = None
    layout: Layout | None = None
    readings: Any = None
    crowd: bool = False
    controls: "Study | None" = None
    pooling: Pooling | None = None

    @property
    def continuous_tests(self) -> Mapping[int, ContinuousTest]:
        """The codings of the continuous tests, by each test's index."""
        return continuous_among(self.tests)

    @property
    def row_weights(self) -> Array:
        """Each row's number of subjects, times its sampling weight if there is one."""
        subjects = np.ones(len(self.rows)) if self.row_counts is None else self.row_counts
        design = self.sampling_design
        return subjects * design.weights if design.weighted else subjects

    @property
    def by_row(self) -> bool:
        """Whether the rows hold more than their patterns do: continuous values, `readings` or pools' sizes."""
        return bool(self.numbers) or self.readings is not None or self.pooling is not None

    @cached_property
    def _starts(self) -> Array:
        """The column of `readings` at which each test's levels start, and lastly the number of columns."""
        return np.cumsum([0, *self.sizes])

    @cached_property
    def _readings_by_pattern(self) -> Array:
        """The weighted sums of `readings` over each pattern's rows, as (patterns, levels of all the tests)."""
        from scipy.sparse import csr_array

        rows = np.arange(len(self.rows))
        shape = len(self.counts), len(rows)
        return (csr_array((self.row_weights, (np.maximum(self.rows, 0), rows)), shape=shape) @ self.readings).toarray()

    def further(self, test: int) -> Array:
        """The weighted counts of one test's `readings`, as (patterns, levels); zeros if there are none."""
        if self.readings is None:
            return np.zeros((len(self.counts), self.tests[test].size))
        return self._readings_by_pattern[:, self._starts[test] : self._starts[test + 1]]

    @cached_property
    def tested(self) -> Array:
        """How many results each test gave."""
        return self._tested(np.ones(len(self.counts)))

    def tested_in(self, group: int | None) -> Array:
        """The weighted number of results of each test, repeats included, in one group or, with None, in all."""
        return self.tested if group is None else self._tested(self.group == group)

    def _tested(self, inside: Array) -> Array:
        firsts = (self.counts * inside) @ (self.results != MISSING)
        if self.readings is None:
            return firsts
        return firsts + np.add.reduceat((self.row_weights * inside[self.rows]) @ self.readings, self._starts[:-1])

    @cached_property
    def sampling_design(self) -> SamplingDesign:
        return sampling_design(self.clusters, self.survey)

    def by_pattern(self, values: Array | None) -> Array:
        """The sum of the rows' values in each pattern, or with None the number of rows.

        A row in no pattern is added to the first, so its value must be 0.
        """
        return np.bincount(np.maximum(self.rows, 0), values, len(self.counts)).astype(float)

    @cached_property
    def _unweighted_counts(self) -> Array:
        return self.by_pattern(self.row_counts)

    @property
    def unweighted(self) -> "Study":
        """This study without its survey design, so that each subject counts once."""
        return self if self.survey is None else replace(self, counts=self._unweighted_counts, survey=None)

    @cached_property
    def squares(self) -> Array:
        """Each pattern's sum of its subjects' squared sampling weights, as Kish's effective sample size needs."""
        design = self.sampling_design
        return self.by_pattern(self.row_weights * design.weights) if design.weighted else self.counts

    def having(self, test: int, code: int = EXACT) -> Array:
        """Which rows have subjects and this code for a test: for a continuous one, EXACT, BELOW or ABOVE."""
        return (self.results[:, test] == code)[self.rows] & (self.row_weights > 0)

    def distinct(self, test: int, code: int = EXACT) -> tuple[Array, Array]:
        """A continuous test's sorted distinct values in the cells with this code, and the weighted count of each."""
        rows = self.having(test, code)
        numbers, places = np.unique(self.numbers[test][rows], return_inverse=True)
        return numbers, np.bincount(places, self.row_weights[rows])

    def log_jacobians(self) -> Array:
        """Each row's log-Jacobian of standardisation, summed over its exact values of continuous tests.

        Adding it to the log-density of the standardised values gives the log-density in the user's units.
        """
        slopes = np.zeros(len(self.rows))
        for test, coding in self.continuous_tests.items():
            exact = self.having(test)
            slopes[exact] += coding.units.log_jacobian(self.numbers[test][exact])
        return slopes

    @cached_property
    def log_jacobian(self) -> float:
        """The weighted sum of `log_jacobians` over the subjects and any controls."""
        of_controls = self.controls.log_jacobian if self.controls else 0.0
        return float(self.row_weights @ self.log_jacobians()) + of_controls if self.numbers else 0.0

    def standardised(self, rows: Array | slice = slice(None)) -> Array:
        """These rows' standardised values, as (tests up to the last continuous one, rows), with 0 for no value."""
        return self.cells(rows)[0]

    def cells(self, rows: Array | slice = slice(None)) -> tuple[Array, Array | None]:
        """The `standardised` values; and if some test is a titre, half the width of each one's step, laid out alike."""
        values = np.zeros((max(self.numbers) + 1, len(self.rows[rows])))
        any_diluted = any(coding.units.diluted for coding in self.continuous_tests.values())
        steps = np.zeros_like(values) if any_diluted else None
        for test, coding in self.continuous_tests.items():
            exact = self.results[self.rows[rows], test] == EXACT
            values[test], half_widths = coding.units.cells(self.numbers[test][rows], exact)
            if steps is not None and half_widths is not None:
                steps[test] = half_widths
        values[np.isnan(values)] = 0
        return values, steps

    @property
    def names(self) -> list[Any]:
        return [test.name for test in self.tests]

    @property
    def sizes(self) -> tuple[int, ...]:
        """Each test's number of levels."""
        return tuple(test.size for test in self.tests)

    @property
    def groups(self) -> int:
        return 1 if self.grouping is None else len(self.grouping.labels)

    @property
    def populations(self) -> int:
        """The number of strata or populations that the user named, which is 0 where `groups` is the one whole study."""
        return 0 if self.grouping is None else self.groups

    @property
    def subjects(self) -> int:
        return int(self.unweighted.counts.sum())

    @property
    def group_sizes(self) -> Array:
        """The weighted number of subjects in each group; or for pools, the effective number of individuals."""
        if self.pooling is None:
            return np.bincount(self.group, self.counts)
        individuals = self.by_pattern(self.row_weights * self.pooling.sizes)
        return np.bincount(self.group, individuals) * self.pooling.kish_scale(self.row_weights)

    def in_states(self, prevalences: Array) -> Array:
        """About how many subjects are in each state, if the individuals have these `prevalences`."""
        return self.pooling.in_states(prevalences, self.row_weights) if self.pooling else prevalences * self.subjects

    @property
    def noun(self) -> str:
        """What one of its subjects is called."""
        return "pool" if self.pooling else "subject"

    def in_numbers(self) -> str:
        """How many it has, such as "650 subjects"."""
        return (
            self.pooling.in_numbers(self.unweighted.row_weights) if self.pooling else counted(self.subjects, self.noun)
        )

    @property
    def dropped(self) -> int:
        return 0 if self.exclusion is None else self.exclusion.subjects

    @property
    def verified(self) -> int:
        return int(self.unweighted.counts[self.status != MISSING].sum())

    @property
    def verified_by_state(self) -> Array:
        """The number of verified subjects in each state."""
        return self.unweighted.tally([])[:-1]

    @property
    def state_names(self) -> list[str]:
        return ["healthy", "diseased"] if self.states == 2 else [f"in state {state}" for state in range(self.states)]

    @property
    def state_labels(self) -> tuple[str, ...]:
        """Each state as it stands after "in": the user's own words for it, or else "the diseased" or "state 2".

        Those words are the truth's levels. With over two states and no truth, they are the levels that all tests share.
        """
        codings = [self.truth] if self.truth else self.tests if self.states > 2 else []
        stated = {coding.labels[: self.states] if coding.stated else () for coding in codings}
        labels = stated.pop() if len(stated) == 1 else ()
        if len(labels) == self.states and all(isinstance(label, str) for label in labels):
            return tuple(map(str, labels))
        return ("the healthy", "the diseased") if self.states == 2 else tuple(f"state {s}" for s in range(self.states))

    def describe(self, results: Sequence[int], group: int) -> str:
        """A pattern of result codes in words, as in "psa=0, dre=blank", with its group if there are groups."""
        labels = [test.labels[code] if code >= 0 else "blank" for test, code in zip(self.tests, results, strict=True)]
        words = describe(self.names, labels)
        return words if self.grouping is None else f"{words} in group {self.grouping.labels[group]!r}"

    def tally(self, tests: Sequence[int], status: Array | None = None, group: int | None = None) -> Array:
        """The weighted counts of subjects who have all these tests, as (states + 1, levels of each test, ...).

        The unverified come last. `status` replaces each pattern's state, and `group` limits the count to one group. If
        there is only one test, its repeat readings count too.
        """
        status = self.status if status is None else status
        results = self.results[:, list(tests)]
        chosen = (results != MISSING).all(axis=1) & (True if group is None else self.group == group)
        table = np.zeros((self.states + 1, *(self.tests[test].size for test in tests)))
        np.add.at(table, (status[chosen], *results[chosen].T), self.counts[chosen])
        if len(tests) == 1 and self.readings is not None:
            inside = np.ones(len(status), dtype=bool) if group is None else self.group == group
            np.add.at(table, status[inside], self.further(tests[0])[inside])
        return table

    def has_truth_in(self, table: Table) -> bool:
        return self.truth is not None and bool(table.matches(self.truth.name))

    def recode(self, table: Table) -> "Study":
        """A study of new rows, coded with this study's codings and groups. The table may lack the truth."""
        truth = self.truth if self.has_truth_in(table) else None
        status = None if truth is None else truth.read(table)
        if self.crowd:
            study = collapse(table, self.tests, self.truth, self.grouping, self.states, [status], None)
            return replace(study, readings=self._crowd_of(table), crowd=True)
        coded = [
            long_results.of_test(
                table, test.name, None, _as_coded(test), AVERAGE if isinstance(test, ContinuousTest) else ""
            )
            if table.long is None or table.matches(test.name)
            else (test, np.full(table.rows, MISSING, np.int8), np.full(table.rows, np.nan), long_results.NONE)
            for test in self.tests
        ]
        study = collapse(
            table,
            self.tests,
            self.truth,
            self.grouping,
            self.states,
            [*(coded_test[1] for coded_test in coded), status],
            None,
        )
        readings = long_results.repeats_of([coded_test[-1] for coded_test in coded], self.sizes, table.rows)
        numbers = {test: coded[test][2] for test in self.continuous_tests}
        pooling = self.pooling and Pooling.of(table, self.pooling.given, None)
        return replace(study, numbers=numbers, readings=readings, pooling=pooling)

    def recode_once(self, table: Table) -> "Study":
        """As `recode`, but refusing repeat readings, for a model that takes one result from each test."""
        for name in filter(table.matches, self.names) if table.long else ():
            table.column(name)
        return self.recode(table)

    def _crowd_of(self, table: Table) -> Any:
        """A new long table's results as sparse `readings`, in this study's columns. An absent test has none."""
        if table.long is None:
            raise DataError("A fit of so many tests predicts from a table in long form. Pass it as emdx.Long.")
        from scipy.sparse import csr_array

        there = set(map(key_of, table.long.layout.tests))
        present = np.flatnonzero([key_of(name) in there for name in self.names])
        coding = replace(self.tests[0], name=table.long.layout.result)
        of_present = long_results.of_crowd(table, [self.tests[test].name for test in present], None, _as_coded(coding))[
            1
        ]
        levels = (coding.size * present[:, None] + np.arange(coding.size)).ravel()
        return csr_array(
            (of_present.data, levels[of_present.indices], of_present.indptr), shape=(table.rows, self._starts[-1])
        )


def _as_coded(coding: Coding) -> long_results.Read:
    """A function that reads a table's column with this existing coding, in the form that `long_results` takes."""
    if isinstance(coding, ContinuousTest):
        return lambda table, counts: (coding, *coding.measure(table, counts))
    return lambda table, counts: (coding, coding.read(table, counts))


def collapse(
    table: Table,
    tests: tuple[Coding, ...],
    truth: Coding | None,
    grouping: Grouping | None,
    states: int,
    codes: Sequence[Array | None],
    counts: Array | None,
) -> Study:
    """Collapse coded rows to a `Study` of their distinct patterns and counts.

    `codes` has each row's codes for each test and lastly for the truth; or in a crowd, for the truth alone. None stands
    for a column that is all MISSING.
    """
    group = np.zeros(table.rows, np.int8) if grouping is None else grouping.encode(table, counts)
    filled = [np.full(table.rows, MISSING, np.int8) if column is None else column for column in codes]
    patterns, rows = unique_rows([group, *filled])
    totals = np.bincount(rows, counts).astype(float)
    coded = (patterns != UNCODED).all(axis=1)
    if not coded.all():
        patterns = patterns[coded]
        totals = totals[coded]
        rows = np.where(coded, np.cumsum(coded) - 1, MISSING)[rows]
    results = np.full((len(patterns), len(tests)), MISSING, np.int8)
    results[:, : len(codes) - 1] = patterns[:, 1:-1]
    status = patterns[:, -1].astype(np.int8)
    return Study(
        tests, truth, grouping, states, results, status, patterns[:, 0].astype(int), totals, rows, counts, table.index
    )
