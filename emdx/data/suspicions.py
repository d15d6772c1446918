"""Tables that can be read, but probably not as their owner meant."""

import shlex
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from emdx.arrays import Array
from emdx.data import advice
from emdx.data.numbers import read_counts
from emdx.data.spelling import EMPTY_WORDS, fold, key_of, unaccented
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning
from emdx.phrases import quoted

if TYPE_CHECKING:
    from emdx.data.study import Study

_COUNT_NAMES = frozenset(
    "n count counts freq frequency frecuencia frec recuento conteo cantidad subjects total".split()
)


def refuse_totals(table: Table, tests: Sequence[Any], counts: Array | None) -> None:
    """A last row with no result, whose count is the sum of the rest."""
    if counts is not None and len(counts) > 2 and 2 * counts[-1] == counts.sum():
        last = [key_of(table.column(name).iloc[-1]) for name in tests]
        if all(key in EMPTY_WORDS or str(key).startswith(("total", "sum")) for key in last):
            raise DataError(
                f"The count in {table.locate(table.rows - 1)} is the sum of the others, so it looks like totals, not "
                "subjects. Delete it, or for a file add 1 to --footer, which is footer= in emdx.File."
            )


def forgotten_counts(table: Table, used: Sequence[Any], tabulated: bool) -> Iterator[FitWarning]:
    """An unused column of whole numbers that is named like counts; or any, if the rows are `tabulated` patterns."""
    taken = {table.position(name) for name in used}
    for position, name in enumerate(table.names):
        if position not in taken and (tabulated or unaccented(fold(str(name))) in _COUNT_NAMES):
            try:
                counts = read_counts(table, name)
            except (DataError, TypeError):
                continue
            # Consecutive numbers are an identifier.
            if counts.max() > 1 and not (np.diff(counts) == 1).all():
                yield FitWarning(
                    "unused_counts",
                    f"Column {name!r} looks like counts, but each of the {table.rows:,} rows was taken as one subject. "
                    f"If a row stands for that many, pass count={name!r} (--count {shlex.quote(str(name))}).",
                )
                return


def reversed_tests(study: "Study") -> Iterator[FitWarning]:
    """Binary tests that are positive far more often in the verified healthy than in the verified diseased."""
    named = []
    for test in range(len(study.tests)) if study.truth is not None and study.states == 2 else ():
        cells = study.tally([test])[:2, :2] + 0.5
        if np.log(cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0]) < -4 * np.sqrt((1 / cells).sum()):
            named.append(study.names[test])
    if named:
        yield FitWarning(
            "reversed",
            f"Among the verified, {quoted(named)} is positive far more often in the healthy than in the "
            "diseased. Check that its levels, and those of the truth, have the negative first, "
            "and that any positive= points the right way.",
        )


def graded_tests(study: "Study") -> Iterator[FitWarning]:
    """Tests whose "indeterminate" results point to disease more surely than their positive does."""
    for test, coding in enumerate(study.tests) if study.truth is not None and study.states == 2 else ():
        healthy, diseased = study.tally([test])[:2] + 0.5
        log_odds, variance = np.log(diseased / healthy), 1 / diseased + 1 / healthy
        surer = log_odds[2:] - log_odds[1] > 2 * np.sqrt(variance[2:] + variance[1])
        if surer.any():
            merged = advice.as_levels(coding.name, [coding.labels[0], list(coding.labels[1:])])
            simple = not any("|" in str(label) for label in coding.labels)
            yield FitWarning(
                "graded",
                f"Only {coding.labels[1]!r} counts as positive in {coding.name!r}, and {quoted(coding.labels[2:])} as "
                "indeterminate, though they point to disease more strongly. If these are grades, merge the positive "
                f"ones in a nested list{f', as in {merged}' * simple}.",
            )
