"""A user's table as coded arrays: its distinct patterns, and how many subjects have each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from emdx import peers
from emdx.arguments import whole_number
from emdx.arrays import MISSING, Array
from emdx.data import remedies, value_labels
from emdx.data.coder import Coder
from emdx.data.column import MAX_LEVELS
from emdx.data.cuts import Cut, no_signal
from emdx.data.exclusions import Exclusion, Remainder, without_incomplete
from emdx.data.groups import Grouping, read_clusters, read_grouping
from emdx.data.labels import UNCODED, Coding, describe
from emdx.data.measurements import Measurement, measurements_among
from emdx.data.opening import as_table
from emdx.data.reading import Reading
from emdx.data.spelling import Label
from emdx.data.surveyed import Surveyed
from emdx.data.suspicions import forgotten_counts, refuse_totals
from emdx.data.table import Table
from emdx.data.unique_rows import unique_rows
from emdx.errors import DataError, FitWarning
from emdx.phrases import quoted
from emdx.units import EXACT


@dataclass(frozen=True, eq=False)
class Study:
    """`results`, `status`, `group` and `counts` have an entry for each pattern; `rows` gives each row's pattern.

    A row with a count of zero and a label that no subject has belongs to no pattern, and has MISSING in `rows`.
    Of a test that is a measurement, a pattern says only what kind of cell it was. Each row's own are in `numbers`.
    In a `survey`, `counts` and `row_weights` are weighted, while `row_counts` and the `unweighted` study count heads.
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

    @property
    def measurements(self) -> Mapping[int, Measurement]:
        return measurements_among(self.tests)

    @property
    def row_weights(self) -> Array:
        subjects = np.ones(len(self.rows)) if self.row_counts is None else self.row_counts
        return subjects if self.survey is None else subjects * self.survey.weights

    @property
    def independent(self) -> bool:
        """Whether the subjects were drawn one by one and alike, as a likelihood assumes."""
        return self.clusters is None and self.survey is None

    def by_pattern(self, values: Array | None) -> Array:
        """The sums of the rows' values, which are 0 for a row in no pattern."""
        return np.bincount(np.maximum(self.rows, 0), values, len(self.counts)).astype(float)

    @cached_property
    def _heads(self) -> Array:
        return self.by_pattern(self.row_counts)

    @property
    def unweighted(self) -> "Study":
        return self if self.survey is None else replace(self, counts=self._heads, survey=None)

    @cached_property
    def squares(self) -> Array:
        """Each pattern's sum of squared weights."""
        return self.counts if self.survey is None else self.by_pattern(self.row_weights * self.survey.weights)

    def having(self, test: int, code: int = EXACT) -> Array:
        """Which rows have subjects with this kind of cell."""
        return (self.results[:, test] == code)[self.rows] & (self.row_weights > 0)

    def distinct(self, test: int, code: int = EXACT) -> tuple[Array, Array]:
        """A measurement's different numbers in such cells, and the subjects with each."""
        rows = self.having(test, code)
        numbers, places = np.unique(self.numbers[test][rows], return_inverse=True)
        return numbers, np.bincount(places, self.row_weights[rows])

    def log_slopes(self) -> Array:
        """For each row, what turns the log-density of the standardised measurements into that of the user's."""
        slopes = np.zeros(len(self.rows))
        for test, coding in self.measurements.items():
            exact = self.having(test)
            slopes[exact] += coding.units.log_slope(self.numbers[test][exact])
        return slopes

    @cached_property
    def log_slope(self) -> float:
        """Their sum over the subjects."""
        return float(self.row_weights @ self.log_slopes()) if self.numbers else 0.0

    def standardised(self, rows: Array | slice = slice(None)) -> Array:
        """These rows' numbers, as (tests up to the last measurement, rows), with 0 where there is none."""
        values = np.zeros((max(self.numbers) + 1, len(self.rows[rows])))
        for test, coding in self.measurements.items():
            values[test] = coding.units.standardised(self.numbers[test][rows])
        values[np.isnan(values)] = 0
        return values

    @property
    def names(self) -> list[Any]:
        return [test.name for test in self.tests]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(test.size for test in self.tests)

    @property
    def groups(self) -> int:
        return 1 if self.grouping is None else len(self.grouping.labels)

    @property
    def subjects(self) -> int:
        return int(self.unweighted.counts.sum())

    @property
    def dropped(self) -> int:
        return 0 if self.exclusion is None else self.exclusion.subjects

    @property
    def verified(self) -> int:
        return int(self.unweighted.counts[self.status != MISSING].sum())

    @property
    def state_names(self) -> list[str]:
        return ["healthy", "diseased"] if self.states == 2 else [f"in state {state}" for state in range(self.states)]

    def describe(self, results: Sequence[int], group: int) -> str:
        labels = [test.labels[code] if code >= 0 else "blank" for test, code in zip(self.tests, results, strict=True)]
        words = describe(self.names, labels)
        return words if self.grouping is None else f"{words} in group {self.grouping.labels[group]!r}"

    def tally(self, tests: Sequence[int], status: Array | None = None, group: int | None = None) -> Array:
        """Subjects who have all these tests, by state (the unverified last) and results."""
        status = self.status if status is None else status
        results = self.results[:, list(tests)]
        chosen = (results != MISSING).all(axis=1) & (True if group is None else self.group == group)
        table = np.zeros((self.states + 1, *(self.tests[test].size for test in tests)))
        np.add.at(table, (status[chosen], *results[chosen].T), self.counts[chosen])
        return table

    def has_truth_in(self, table: Table) -> bool:
        return self.truth is not None and bool(table.matches(self.truth.name))

    def recode(self, table: Table) -> "Study":
        """New rows under this study's codings. The truth may be left out."""
        codings = [*self.tests, self.truth if self.has_truth_in(table) else None]
        measured = {test: coding.measure(table) for test, coding in self.measurements.items()}
        codes = [
            measured[place][0] if place in measured else coding.read(table) if coding else None
            for place, coding in enumerate(codings)
        ]
        study = _collapse(table, self.tests, self.truth, self.grouping, self.states, codes, None)
        return replace(study, numbers={test: numbers for test, (_, numbers) in measured.items()})


def read_study(
    data: Any, reading: Reading, states: int | None = None, sizes: Mapping[Any, int] | None = None
) -> tuple[Table, Study]:
    """The one way from a user's data to a study. The table lacks any subjects who are dropped.

    `sizes` holds the number of levels of any test for which it is known beforehand.
    """
    with peers.together():
        table = as_table(data, [*reading.coded, reading.count], reading.sheet, reading.missing)
        reading.check_columns(table)
        survey = Surveyed.of(table, reading.survey, reading.counts(table)) if reading.survey else None
        if reading.incomplete == "drop":
            table = without_incomplete(table, reading)
            survey = survey and survey.taking(table.exclusion.kept)
        return table, code_study(table, reading, states, sizes, survey)


def code_study(
    table: Table,
    reading: Reading,
    states: int | None = None,
    sizes: Mapping[Any, int] | None = None,
    survey: Surveyed | None = None,
) -> Study:
    """A table that is already open, as when it is coded a second time with other roles."""
    tests = reading.tests
    truth = reading.truth
    groups = reading.groups
    cluster = reading.cluster
    if states is not None:
        whole_number("states", states, 2, MAX_LEVELS)
    counts = reading.counts(table) if survey is None else survey.counted(reading.counts(table))
    refuse_totals(table, [*tests, *reading.scores], counts)

    code = Coder(table, reading, counts, sizes or {}).code
    truth_coding, status = (None, None) if truth is None else code(truth, states)
    if truth_coding is not None:
        states = states or truth_coding.determinate
        _check_truth(truth_coding, states, reading.levels_of(table, truth) is not None)
    measured = {
        test: Measurement.of(table, name, reading, counts)
        for test, name in enumerate(tests)
        if reading.family_of(table, name)
    }
    coded = [measured[test][:2] if test in measured else code(name, states or 2) for test, name in enumerate(tests)]
    codings = tuple(coding for coding, _ in coded)
    results = [codes for _, codes in coded]
    grouping = read_grouping(table, groups, counts) if groups else None
    study = _pooled(_collapse(table, codings, truth_coding, grouping, states or 2, [*results, status], counts))
    if survey is not None:
        study = replace(study, survey=survey.scaled(counts))
        study = replace(study, counts=study.by_pattern(study.row_weights))
    cautions = [*table.cautions]
    cautions += [w for coding, codes, numbers in measured.values() for w in coding.heaps(codes, numbers, counts)]
    cautions += [
        w for coding in (*codings, truth_coding) if isinstance(coding, Cut) for w in coding.cautions(table, counts)
    ]
    cautions += [
        FitWarning(
            "zeros_positive", f"{subjects} the most diseased. If it stands for no signal, write the highest value."
        )
        for name in reading.scores
        if not reading.censored_of(table, name) and reading.positive_of(table, name) == "low"
        for _, subjects in no_signal(table, name, counts, table.blanks(name))
    ]
    if counts is None:
        cells = study.groups * prod(study.sizes) * (study.states if truth else 1)
        tabulated = not measured and max(4, cells // 2) <= table.rows == len(study.counts) == study.subjects
        cautions += forgotten_counts(table, [*reading.coded, *groups, *reading.of_design], tabulated)
    return replace(
        study,
        clusters=None if cluster is None else read_clusters(table, cluster, counts),
        cautions=tuple(cautions),
        missing=table.missing,
        exclusion=table.exclusion if isinstance(table, Remainder) else None,
        notes=(*table.notes, *_score_notes(table, reading)),
        numbers={test: numbers for test, (_, _, numbers) in measured.items()},
    )


def _score_notes(table: Table, reading: Reading) -> Iterator[str]:
    for name in (*reading.scores, *reading.families):
        if reading.levels_of(table, name) is None:
            yield from value_labels.note(table, name)
        if reading.positive_of(table, name) == "low":
            yield f"Low values of {name} point to disease."


def _pooled(study: Study) -> Study:
    """With the patterns and counts of every process of a job. The rows stay this process's own."""
    keys = np.column_stack([study.group, study.results, study.status])
    others = peers.gather((keys, study.counts))
    if len(others) == 1:
        return study
    patterns, places = unique_rows(list(np.concatenate([keys, *(rows for rows, _ in others)]).T))
    counts = np.bincount(places[len(keys) :], np.concatenate([counts for _, counts in others]))
    rows = np.append(places[: len(keys)], MISSING).astype(places.dtype)[study.rows]
    results = patterns[:, 1:-1].astype(np.int8)
    status = patterns[:, -1].astype(np.int8)
    return replace(study, results=results, status=status, group=patterns[:, 0], counts=counts, rows=rows)


def _collapse(
    table: Table,
    tests: tuple[Coding, ...],
    truth: Coding | None,
    grouping: Grouping | None,
    states: int,
    codes: Sequence[Array | None],
    counts: Array | None,
) -> Study:
    group = np.zeros(table.rows, np.int8) if grouping is None else grouping.encode(table, counts)
    filled = [np.full(table.rows, MISSING, np.int8) if column is None else column for column in codes]
    patterns, rows = unique_rows([group, *filled])
    totals = np.bincount(rows, counts).astype(float)
    coded = (patterns != UNCODED).all(axis=1)
    if not coded.all():
        patterns = patterns[coded]
        totals = totals[coded]
        rows = np.where(coded, np.cumsum(coded) - 1, MISSING)[rows]
    results = patterns[:, 1:-1].astype(np.int8)
    status = patterns[:, -1].astype(np.int8)
    return Study(
        tests, truth, grouping, states, results, status, patterns[:, 0].astype(int), totals, rows, counts, table.index
    )


def _check_truth(truth: Coding, states: int, stated: bool) -> None:
    if truth.size > min(truth.determinate, states):
        extra: list[Label] = list(truth.labels[truth.determinate :])
        unknown = "move it from levels= to missing=" if stated else f"pass {remedies.as_missing(truth.name, extra)}"
        raise DataError(
            f"The truth column {truth.name!r} holds {quoted(extra)}, which is none of the {states} states. If it "
            f"leaves the state unknown, {unknown}. If it is a state, list it in levels=, and count it in any states=."
        )
