"""Tables that can be read, but probably not as their owner meant."""

import re
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.data.numbers import read_counts
from emdx.data.spelling import EMPTY_WORDS, fold, key_of, unaccented
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning

_COUNT_NAMES = frozenset(
    "n count counts freq frequency frecuencia frec recuento conteo cantidad subjects total".split()
)
_TOTAL_NAMES = _COUNT_NAMES.union("tested examined sampled size denominator examinados analizados muestras".split())
_POSITIVES_NAME = re.compile(r"(n|num|no|number)?[ _.]?(pos|positives?|positivos|cases|casos|reactors)")


def refuse_numbers_positive(table: Table, name: Any, count: Any) -> None:
    """Refuse a column that could not be coded, if it seems to hold how many subjects of each row were positive.

    Such numbers never exceed their row's total. Unlike the grades of a test they are not a run, such as 0 to 4, and
    unlike a score in a table of frequencies they seldom repeat: over half the rows have distinct values. If
    they do look like those, the column's name decides.
    """
    positives = _whole_numbers(table, name)
    if positives is None:
        return
    values = np.unique(positives)
    like_grades = len(values) <= table.rows / 2 or (np.diff(values) == 1).all()
    if like_grades and not _POSITIVES_NAME.fullmatch(unaccented(fold(str(name)))):
        return
    named_like_totals = [column for column in table.names if unaccented(fold(str(column))) in _TOTAL_NAMES]
    for column in named_like_totals if count is None else [count]:
        totals = _whole_numbers(table, column)
        if totals is not None and column != name and (positives <= totals).all():
            raise DataError(
                f"Column {name!r} looks like the number of subjects who were positive, of those in {column!r}. In "
                f"fit_prevalence, pass tested={column!r} (--tested {shlex.quote(str(column))}), with no count=. For "
                "any other fit, give each row as two, one with result 1 and the number positive, and one with result 0 "
                "and the number negative; then name the column of those numbers in count= (--count)."
            )


def _whole_numbers(table: Table, name: Any) -> Array | None:
    """The column's values if they could be counts of subjects, or else None."""
    try:
        return read_counts(table, name)
    except (DataError, TypeError):
        return None


def refuse_totals(table: Table, tests: Sequence[Any], counts: Array | None) -> None:
    """Refuse a table whose last row looks like totals: it has no result, and its count is the sum of the rest."""
    if counts is not None and len(counts) > 2 and 2 * counts[-1] == counts.sum():
        last = [key_of(table.column(name).iloc[-1]) for name in tests]
        if all(key in EMPTY_WORDS or str(key).startswith(("total", "sum")) for key in last):
            raise DataError(
                f"The count in {table.locate(table.rows - 1)} is the sum of the others, so it looks like totals, not "
                "subjects. Delete it, or for a file add 1 to --footer, which is footer= in emdx.File."
            )


def forgotten_counts(table: Table, used: Sequence[Any], tabulated: bool) -> Iterator[FitWarning]:
    """Warn of the first unused column that looks like counts of subjects which were not named in `count=`.

    The column must hold whole numbers, and be named like counts. Any name will do if the table is `tabulated`, with
    each row a different pattern of results.
    """
    taken = {table.position(name) for name in used}
    for position, name in enumerate(table.names):
        if position not in taken and (tabulated or unaccented(fold(str(name))) in _COUNT_NAMES):
            counts = _whole_numbers(table, name)
            # Consecutive numbers are an identifier.
            if counts is not None and counts.max() > 1 and not (np.diff(counts) == 1).all():
                yield FitWarning(
                    "unused_counts",
                    f"Column {name!r} looks like counts, but each of the {table.rows:,} rows was taken as one subject. "
                    f"If a row stands for that many, pass count={name!r} (--count {shlex.quote(str(name))}).",
                )
                return
