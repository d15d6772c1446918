"""The one way from a user's data to a `Study`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from emdx.core import peers
from emdx.core.arguments import whole_number
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import quoted
from emdx.data import remedies, value_labels
from emdx.data.coding.coder import Coder
from emdx.data.coding.continuous import ContinuousTest
from emdx.data.coding.cuts import Cut, no_signal
from emdx.data.coding.labels import Coding
from emdx.data.coding.suspicions import forgotten_counts, refuse_totals
from emdx.data.column import MAX_LEVELS
from emdx.data.exclusions import Remainder, without_incomplete
from emdx.data.field import controls
from emdx.data.field.pooling import Pooling
from emdx.data.groups import read_clusters, read_grouping
from emdx.data.long import long_results, looks_long
from emdx.data.long.wide_view import AVERAGE, ONLY_LATENT
from emdx.data.opening import as_table
from emdx.data.reading import Reading
from emdx.data.spelling import Label
from emdx.data.study import Study, collapse
from emdx.data.surveyed import Surveyed
from emdx.data.table import Table
from emdx.data.unique_rows import unique_rows
from emdx.errors import DataError, FitWarning


def opened(data: Any, reading: Reading, role: str = "tests") -> tuple[Table, Reading]:
    """The opened table, and the reading adapted to it.

    In long form, every test takes the `role`, "tests" or "scores", if none is named in it.
    """
    with peers.together():
        table = as_table(data, [*reading.coded, reading.count], reading.sheet, reading.missing)
    reading = replace(reading, sheet=None)
    if table.long is not None and not reading.spelt_out:
        reading = reading.in_long_form(table, role)
    if not (reading.tests or reading.scores):
        hint = looks_long.hint(table, [])
        raise DataError(f"No test was named. Pass the columns that hold test results, as in tests=['scan'].{hint}")
    return table, reading


def _check_columns(table: Table, reading: Reading) -> None:
    """Run `Reading.check_columns`, adding a hint to its error if a test is lacking and the table looks long."""
    try:
        reading.check_columns(table)
    except DataError as error:
        lacking = [name for name in (*reading.tests, *reading.scores) if not table.matches(name)]
        raise DataError(f"{error}{looks_long.hint(table, lacking) if lacking else ''}") from None


def read_study(
    data: Any, reading: Reading, states: int | None = None, sizes: Mapping[Any, int] | None = None
) -> tuple[Table, Study]:
    """Open, check and code the user's data. Return the table of the subjects who are kept, and its `Study`.

    `sizes` holds the number of levels of any test for which it is known beforehand.
    """
    table, reading = opened(data, reading)
    with peers.together():
        _check_columns(table, reading)
        control_rows = None
        if reading.controls is not None:
            table, control_rows = controls.split(table, reading, states or (2 if reading.truth is None else None))
        survey = Surveyed.of(table, reading.survey, reading.counts(table)) if reading.survey else None
        if reading.incomplete == "drop":
            table = without_incomplete(table, reading)
            survey = survey and survey.taking(table.exclusion.kept)
        study = code_study(table, reading, states, sizes, survey)
        if control_rows is not None:
            study = replace(study, controls=control_rows.coded_like(study))
        if reading.pool_size is not None:
            if study.states > 2:
                raise DataError("pool_size= is for two states, since a pool is diseased if any of its individuals is.")
            study = replace(study, pooling=Pooling.of(table, reading.pool_size, study.row_counts))
        return table, study


def code_study(
    table: Table,
    reading: Reading,
    states: int | None = None,
    sizes: Mapping[Any, int] | None = None,
    survey: Surveyed | None = None,
) -> Study:
    """Code a table that is already open as a `Study`, with its warnings and notes.

    A table may be coded a second time with other roles. By default `states` is the truth's number of determinate
    levels, or 2 if there is no truth.
    """
    tests = reading.tests
    truth = reading.truth
    groups = reading.groups
    cluster = reading.cluster
    if states is not None:
        whole_number("states", states, 2, MAX_LEVELS)
    counts = reading.counts(table) if survey is None else survey.counted(reading.counts(table))
    if table.long is None:
        refuse_totals(table, [*tests, *reading.scores], counts)
    truth_coding, status = (None, None) if truth is None else Coder(table, reading, counts, {}).code(truth, states)
    if truth_coding is not None:
        states = states or truth_coding.determinate
        _check_truth(truth_coding, states, reading.levels_of(table, truth) is not None)
    states, grouping = states or 2, read_grouping(table, groups, counts) if groups else None
    if crowd := long_results.is_crowd(table, reading, states, len(grouping.labels) if grouping else 1):
        read = long_results.of_all_results(table, reading, tests[0], states)
        shared, readings = long_results.of_crowd(table, tests, counts, read)
        coded, codings = [], tuple(replace(shared, name=name) for name in tests)
    else:
        coded = [_coded(table, reading, counts, sizes or {}, name, states) for name in tests]
        codings = tuple(coded_test[0] for coded_test in coded)
        readings = long_results.repeats_of(
            [coded_test[-1] for coded_test in coded], [coding.size for coding in codings], table.rows
        )
    continuous = {
        test: coded_test[:3] for test, coded_test in enumerate(coded) if isinstance(coded_test[0], ContinuousTest)
    }
    study = _pooled(
        collapse(
            table, codings, truth_coding, grouping, states, [*(coded_test[1] for coded_test in coded), status], counts
        )
    )
    if survey is not None:
        study = replace(study, survey=survey.scaled(counts))
        study = replace(study, counts=study.by_pattern(study.row_weights))
    cautions = [*table.cautions]
    cautions += [w for coding, codes, numbers in continuous.values() for w in coding.cautions(codes, numbers, counts)]
    for coding, _, _ in continuous.values():
        cautions += coding.doubtful_limits(*long_results.as_read(table, coding.name, counts))
    cautions += [
        warning
        for coding in (*codings[: 1 if crowd else None], truth_coding)
        if isinstance(coding, Cut)
        for warning in coding.cautions(*long_results.as_read(table, coding.name, counts))
    ]
    cautions += [
        FitWarning(
            "zeros_positive", f"{subjects} the most diseased. If it stands for no signal, write the highest value."
        )
        for name in reading.scores
        if not reading.censored_of(table, name) and reading.positive_of(table, name) == "low"
        for _, subjects in no_signal(table, name, counts, table.blanks(name))
    ]
    if counts is None and table.long is None:
        cells = study.groups * prod(study.sizes) * (study.states if truth else 1)
        # If every row is a different pattern, and they fill half the cells, this may be a table that lacks count=.
        tabulated = not continuous and max(4, cells // 2) <= table.rows == len(study.counts) == study.subjects
        cautions += forgotten_counts(table, [*reading.coded, *groups, *reading.of_design], tabulated)
    return replace(
        study,
        clusters=None if cluster is None else read_clusters(table, cluster, counts),
        cautions=tuple(cautions),
        missing=table.missing,
        exclusion=table.exclusion if isinstance(table, Remainder) else None,
        notes=(*table.notes, *_score_notes(table, reading)),
        numbers={test: numbers for test, (_, _, numbers) in continuous.items()},
        layout=table.long.layout if table.long else None,
        readings=readings,
        crowd=crowd,
    )


def _coded(
    table: Table, reading: Reading, counts: Array | None, sizes: Mapping[Any, int], name: Any, states: int
) -> tuple[Any, ...]:
    """One test as (coding, each row's code, repeat readings); a continuous test has each row's number third."""
    if reading.family_of(table, name):
        return long_results.of_test(
            table, name, counts, lambda results, n: ContinuousTest.of(results, name, reading, n), AVERAGE
        )

    def read(results: Table, n: Array | None) -> tuple[Coding, Array]:
        try:
            return Coder(results, reading, n, sizes).code(name, states)
        except DataError as error:
            if not table.is_long(name):
                raise
            raise long_results.for_every_test(error, table, reading, name, states) from None

    return long_results.of_test(table, name, counts, read, "" if reading.repeats else ONLY_LATENT)


def _score_notes(table: Table, reading: Reading) -> Iterator[str]:
    """Notes on the scores and continuous tests: what any labelled codes mean, and whether low means diseased."""
    for name in (*reading.scores, *reading.families):
        if reading.levels_of(table, name) is None:
            yield from value_labels.note(table, name)
        if reading.positive_of(table, name) == "low":
            yield f"Low values of {name} point to disease."


def _pooled(study: Study) -> Study:
    """The study with the patterns and counts of every process of a job. The rows stay this process's own."""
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


def _check_truth(truth: Coding, states: int, stated: bool) -> None:
    """Refuse a truth column with a level that is not one of the states. `stated` says that `levels=` named it."""
    if truth.size > min(truth.determinate, states):
        extra: list[Label] = list(truth.labels[truth.determinate :])
        unknown = "move it from levels= to missing=" if stated else f"pass {remedies.as_missing(truth.name, extra)}"
        raise DataError(
            f"The truth column {truth.name!r} holds {quoted(extra)}, which is none of the {states} states. If it "
            f"leaves the state unknown, {unknown}. If it is a state, list it in levels=, and count it in any states=."
        )
