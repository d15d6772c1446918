"""`incomplete="drop"`: leave out the subjects with a blank covariate, group or score, and keep count of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.core import peers
from emdx.core.arguments import as_list
from emdx.core.arrays import Array
from emdx.core.phrases import counted, listing, quoted
from emdx.data import remedies
from emdx.data.coding.censoring import declared_limits
from emdx.data.coding.labels import level_codes
from emdx.data.coding.suspicions import refuse_totals
from emdx.data.column import distinct
from emdx.data.formulas.covariates import holds_numbers
from emdx.data.groups import BLANK_IDENTIFIERS
from emdx.data.reading import Reading
from emdx.data.spelling import EMPTY_WORDS, Label, key_of, label_of
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning


@dataclass(frozen=True)
class Needed:
    """A column in which every subject needs a value, and what counts as having none."""

    name: Any
    blanks: frozenset[Label]

    def lacking(self, table: Table) -> Array:
        """Whether each row of the table is blank in this column."""
        series, labels = table.column(self.name), table.labels(self.name)
        if series.dtype.kind in "biuf":
            codes: list[Label] = [key for key in self.blanks if not isinstance(key, str)]
            codes += [code for code, label in labels.items() if key_of(label) in self.blanks]
            return (series.isna() | series.isin(codes)).to_numpy(dtype=bool)
        index, values = distinct(series)
        return np.array([key_of(value) in self.blanks for value in values])[index]


@dataclass(frozen=True, eq=False)
class Exclusion:
    """A record of the subjects who were dropped for a blank in a `needed` column.

    `kept` marks the remaining rows of the user's table, and `index` is that whole table's index. `subjects` counts
    those dropped. `by_column` counts those with a blank in each column, so one subject may count in several.
    """

    needed: tuple[Needed, ...]
    kept: Array
    index: pd.Index | None
    subjects: int
    by_column: dict[Any, int]

    def keeps(self, table: Table) -> Array:
        """Which rows of new data have a value in each needed column that is there."""
        lacking = (column.lacking(table) for column in self.needed if table.matches(column.name))
        return ~np.logical_or.reduce([np.zeros(table.rows, dtype=bool), *lacking])

    def __str__(self) -> str:
        return self.in_words("subject")

    def in_words(self, noun: str) -> str:
        causes = listing((f"{name} ({subjects:,})" for name, subjects in self.by_column.items() if subjects), "or")
        return f"{counted(self.subjects, noun)} with a blank {causes}"


@dataclass(frozen=True, kw_only=True)
class Remainder(Table):
    """The rows that are left after dropping incomplete subjects, with the record of their `exclusion`."""

    exclusion: Exclusion


def without_incomplete(table: Table, reading: Reading) -> Remainder:
    """The table without the rows that are blank in a needed column. It is refused if no subject is left."""
    counts = reading.counts(table)
    if table.long is None:
        refuse_totals(table, [*reading.tests, *reading.scores], counts)
    needed = tuple(_needed(table, reading, counts))
    lacking = [column.lacking(table) for column in needed]
    dropped = np.logical_or.reduce([np.zeros(table.rows, dtype=bool), *lacking])
    weights = np.ones(table.rows) if counts is None else counts
    subjects, *by_column = peers.total(np.array([weights @ rows for rows in (dropped, *lacking)])).astype(int).tolist()
    exclusion = Exclusion(
        needed, ~dropped, table.index, subjects, dict(zip((n.name for n in needed), by_column, strict=True))
    )
    if not weights[~dropped].any():
        raise DataError(f"No subject is left after dropping {exclusion}. Leave out the column with the most blanks.")
    kept = table.taking(np.flatnonzero(~dropped)) if dropped.any() else table
    cautions = (*_kept_as_categories(table, needed, counts), *_selective(table, reading, dropped, weights))
    contents = {field.name: getattr(kept, field.name) for field in fields(kept)}
    return replace(Remainder(**contents, exclusion=exclusion), cautions=(*table.cautions, *cautions))


def _needed(table: Table, reading: Reading, counts: Array | None) -> Iterator[Needed]:
    """Each column in which every subject needs a value, with the keys that count as blank there.

    These are the scores, covariates, groups, random effects, operator and cluster. Tests and the truth may be blank.
    """
    by_position: dict[int, Needed] = {}

    def need(name: Any, blanks: frozenset[Label]) -> None:
        before = by_position.get(table.position(name), Needed(name, frozenset([""])))
        by_position[table.position(name)] = replace(before, blanks=before.blanks | blanks)

    def empty_words(name: Any) -> frozenset[str]:
        """The words, such as NA, that count as blank: none unless the column is numeric, as they may be categories."""
        return EMPTY_WORDS if all(peers.gather(holds_numbers(table, name, counts))) else frozenset()

    for name in reading.scores:
        meant = [
            *level_codes(name, reading.levels_of(table, name)),
            *declared_limits(name, reading.censored_of(table, name)),
        ]
        need(name, (EMPTY_WORDS | table.blanks(name)).difference(meant))
    results = {table.position(name) for name in reading.coded}
    for name in _variables(table, reading):
        if table.position(name) not in results:
            need(name, table.blanks(name) | empty_words(name))
    for name in (*reading.groups, *reading.effects, *as_list(reading.operator)):
        need(name, table.blanks(name, by_name=True) | empty_words(name))
    for name in as_list(reading.cluster):
        need(name, table.blanks(name, by_name=True) | BLANK_IDENTIFIERS)
    yield from by_position.values()


def _variables(table: Table, reading: Reading) -> Iterator[str]:
    """The column names that the formulas use."""
    for argument, text in reading.formulas.items():
        if text is not None:
            from emdx.data.formulas.design import Parsed

            yield from Parsed.of(argument, text, table.names).variables


def _kept_as_categories(table: Table, needed: Sequence[Needed], counts: Array | None) -> Iterator[FitWarning]:
    """A warning for each needed column in which a word such as NA was kept as a category, and not taken as blank."""
    for column in needed:
        if not column.blanks >= BLANK_IDENTIFIERS:
            series = table.column(column.name)
            values = (series if counts is None else series[counts > 0]).unique()
            words = {label_of(value) for value in values if key_of(value) in EMPTY_WORDS - column.blanks}
            if labels := sorted(set().union(*peers.gather(words))):
                yield FitWarning(
                    "kept_as_category",
                    f"In {column.name!r}, {quoted(labels)} was kept as a category. If it stands for a blank, pass "
                    f"{remedies.as_missing(column.name, labels)}.",
                )


def _selective(table: Table, reading: Reading, dropped: Array, weights: Array) -> Iterator[FitWarning]:
    """A warning if the proportion verified differs between the dropped subjects and the rest.

    The rule is a pooled two-proportion z-test: |p0 - p1| > 3 sqrt(p (1 - p) (1/n0 + 1/n1)). Without the warning, a
    covariate that was recorded only at the biopsy would silently take all the unverified with it.
    """
    if reading.truth is None:
        return
    verified = ~Needed(reading.truth, EMPTY_WORDS | table.blanks(reading.truth)).lacking(table)
    cells = peers.total(np.bincount(2 * dropped + verified, weights, 4)).reshape(2, 2)
    if cells.sum(axis=0).all() and cells.sum(axis=1).all():
        proportions = cells[:, 1] / cells.sum(axis=1)
        overall = cells[:, 1].sum() / cells.sum()
        if abs(proportions[0] - proportions[1]) > 3 * np.sqrt(overall * (1 - overall) * (1 / cells.sum(axis=1)).sum()):
            yield FitWarning(
                "selective_drop",
                f"{proportions[1]:.0%} of the dropped subjects were verified, against {proportions[0]:.0%} of the "
                "rest, so the blanks did not fall by chance and the estimates may be biased. Impute them and use "
                "emdx.pool.",
            )
