"""A study whose rows have covariates, and so do not collapse to a table."""

from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from emdx.core import peers
from emdx.core.arrays import CHUNK, MISSING, Array, chunks
from emdx.core.phrases import counted, listing, quoted
from emdx.data.coding.scores import Graded, Score, Tied
from emdx.data.formulas.covariates import Covariate, survey
from emdx.data.formulas.design import GROUP, DesignMatrix, Parsed
from emdx.data.formulas.group_terms import with_groups
from emdx.data.groups import Grouping
from emdx.data.spelling import label_of
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning

_FEWEST_CLUSTERS = 5
"""A category that occurs in fewer clusters than this draws a warning."""


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads from a table the columns that some formulas use.

    `tests` maps each name in a formula that means a test to that test's index in the study.
    """

    covariates: tuple[Covariate, ...]
    tests: Mapping[str, int]
    grouping: Grouping | None = None

    def frame(self, table: Table, study: Study | None, counts: Array | None = None) -> pd.DataFrame:
        """A frame with each row's covariates, group code, and results of the tests that a formula names.

        Without a study, the tests are left for `with_results`. A named test that some subject lacks is refused.
        """
        columns = {covariate.name: covariate.read(table, counts) for covariate in self.covariates}
        if self.grouping is not None:
            groups = self.grouping.encode(table) if study is None else study.group.astype(np.int16)[study.rows]
            columns[GROUP] = groups
        frame = pd.DataFrame(columns, index=pd.RangeIndex(table.rows), copy=False)
        if study is None or not self.tests:
            return frame
        for name, test in self.tests.items():
            if (lacking := study.unweighted.counts[study.results[:, test] == MISSING].sum()) > 0:
                raise DataError(f"A formula names {name!r}, which {counted(lacking, 'subject')} lack. Leave it out.")
        return self.with_results(frame, study, study.results[study.rows])

    def only(self, names: Collection[str]) -> "Reader":
        """A reader of just the covariates and tests with these names, and of the groups."""
        tests = {name: test for name, test in self.tests.items() if name in names}
        return replace(self, covariates=tuple(c for c in self.covariates if c.name in names), tests=tests)

    def notes(self) -> tuple[str, ...]:
        """A note that says whether each covariate was read as a number or as categories; none if there are none."""
        kinds = [
            f"{c.name} as {'a number' if c.levels is None else f'categories {quoted(c.levels.values())}'}"
            for c in self.covariates
        ]
        further = (note for covariate in self.covariates for note in covariate.notes)
        return (" ".join([f"The formulas take {'; '.join(kinds)}.", *further]),) if kinds else ()

    def summarised(self, frame: pd.DataFrame, counts: Array | None) -> "Reader":
        """A reader whose covariates record their span of values, and their median or mode, in this frame."""
        return replace(self, covariates=tuple(c.summarised(frame[c.name], counts) for c in self.covariates))

    def with_results(self, frame: pd.DataFrame, study: Study, results: Array) -> pd.DataFrame:
        """A copy of the frame with a column for each test that a formula names.

        `results` holds level codes, as (rows, tests) or one pattern for all the rows. A binary test becomes 0 or 1, and
        any other a category. A missing result is given the first level.
        """
        frame, results = frame.copy(deep=False), np.broadcast_to(results, (len(frame), len(study.tests)))
        for name, test in self.tests.items():
            codes, labels = np.maximum(results[:, test], 0), study.tests[test].labels
            frame[name] = codes.astype(float) if len(labels) == 2 else pd.Categorical.from_codes(codes, labels)
        return frame


@dataclass(frozen=True, eq=False)
class Cohort:
    """A study with its parsed `formulas`, and a `frame` of the columns that they use.

    `group_columns` maps each grouping column's name, as the formulas spell it, to its index in `study.grouping.names`.
    """

    study: Study
    reader: Reader
    formulas: Mapping[str, Parsed]
    frame: pd.DataFrame
    group_columns: Mapping[str, int]

    def designs(self, formula: Parsed, *choices: Collection[Term], grouped: bool) -> list[DesignMatrix]:
        """A design matrix for each choice of terms. If `grouped`, the first gives each group an intercept."""
        first, *others = DesignMatrix.learn(formula, self.frame, self.study.row_counts, *choices)
        if grouped and self.study.grouping is not None:
            first = with_groups(first, formula, self.group_columns, self.reader.covariates, self.frame, self.study)
        return [first, *others]


def read_cohort(
    table: Table,
    study: Study,
    formulas: Mapping[str, Any],
    grouped: Sequence[str] = (),
    scores: Sequence[Score] = (),
) -> Cohort:
    """Parse each formula and read its columns, to make a `Cohort`.

    `formulas` maps an argument's name to its formula. Those whose arguments are in `grouped` are made ready for an
    intercept in each group. Each score is added as a main effect to every formula that has no term in that score alone.
    """
    parsed = {argument: Parsed.of(argument, text, table.names) for argument, text in formulas.items()}
    for score in scores:
        parsed = {argument: _with_score(formula, table, score) for argument, formula in parsed.items()}
    named = {name for formula in parsed.values() for name in formula.variables}
    groups: dict[str, int] = {}
    for place, column in enumerate(study.grouping.names if study.grouping else ()):
        groups |= dict.fromkeys(table.spellings(column, named) or [str(column)], place)
    # A column of groups holds categories, unless the formulas that it belongs in take it as a number themselves.
    added = {name for name in groups for argument in grouped if name not in parsed[argument].variables}
    added -= {name for formula in parsed.values() for name in formula.computed_variables}
    reader = _reader(table, study, list(parsed.values()), added, scores)
    categories = [covariate.name for covariate in reader.covariates if covariate.levels is not None]
    parsed |= {argument: parsed[argument].with_margins(groups, categories) for argument in grouped}
    frame = reader.frame(table, study, study.row_counts)
    if study.row_counts is not None and not study.row_counts.all():
        study, frame = _with_stand_ins(study, frame, list(parsed.values()))
    study = replace(
        study, cautions=(*study.cautions, *_in_few_clusters(study, reader.only(named - set(groups)), frame))
    )
    return Cohort(study, reader.summarised(frame, study.row_counts), parsed, frame, groups)


def _in_few_clusters(study: Study, reader: Reader, frame: pd.DataFrame) -> Iterator[FitWarning]:
    """A warning if some level of a categorical or two-valued covariate occurs in too few clusters.

    A category's own coefficient absorbs the residuals of its clusters, from which its variance would be estimated.
    """
    if (clusters := study.sampling_design.clusters) is None:
        return
    rare, held = [], study.row_weights > 0
    for covariate in reader.covariates:
        if covariate.levels is not None or frame[covariate.name][held].nunique() == 2:
            clusters_in_level = pd.Series(clusters)[held].groupby(frame[covariate.name][held], observed=True).nunique()
            rare += [
                f"{covariate.name} = {label_of(level)} is in {counted(count, 'cluster')}"
                for level, count in clusters_in_level[clusters_in_level < _FEWEST_CLUSTERS].items()
            ]
    if rare:
        yield FitWarning(
            "rare_category",
            f"Some categories rest on too few clusters: {listing(rare, most=4)}. Their coefficients, and estimates at "
            "those values, have far too small a standard error and too short an interval. Merge such a category with "
            "another, or make it a group (population= or strata=).",
        )


def _with_score(formula: Parsed, table: Table, score: Score) -> Parsed:
    """The formula with the score as a main effect, unless it already has a term in that score alone."""
    spellings = table.spellings(score.name, formula.variables)
    return formula if formula.terms_within(spellings) else formula.including(spellings[:1] or [str(score.name)])


def _reader(
    table: Table, study: Study, formulas: Sequence[Parsed], categories: Set[str], scores: Sequence[Score]
) -> Reader:
    """A reader of the formulas' variables, and of the columns in `categories`, which are read as categorical.

    A categorical test is taken from the study's results, and any other column is a covariate. The truth is refused.
    """
    names = sorted({*categories, *(name for formula in formulas for name in formula.variables)})
    tests = {table.position(name): test for test, name in enumerate(study.names) if test not in study.numbers}
    computed = {table.position(name) for formula in formulas for name in formula.computed_variables}
    graded = {
        table.position(score.name): score
        for score in scores
        if score.grades is not None and not (score.numbered and table.position(score.name) in computed)
    }
    covariates: list[Covariate] = []
    for name in names:
        position = table.position(name)
        if study.truth is not None and position == table.position(study.truth.name):
            raise DataError(f"A formula names the truth, {name!r}, which the unverified lack. Leave it out.")
        wrapped = name in categories or all(f.categorical(name) for f in formulas if name in f.variables)
        if position in graded:
            covariates.append(Graded.of(table, name, graded[position], wrapped, study.row_counts))
        elif position not in tests:
            blanks = table.blanks(name)
            score = next((score for score in scores if table.position(score.name) == position), None)
            if wrapped or score is None:
                covariates.append(survey(table, name, wrapped, study.row_counts, blanks))
            elif score.is_censored:
                covariates.append(Tied(name, None, blanks, score=score))
            else:
                covariates.append(Covariate(name, None, blanks))
    named_tests = {name: tests[table.position(name)] for name in names if table.position(name) in tests}
    return Reader(tuple(covariates), named_tests, study.grouping)


def _with_stand_ins(study: Study, frame: pd.DataFrame, formulas: Sequence[Parsed]) -> tuple[Study, pd.DataFrame]:
    """The study and the frame, with the first subject's values in each zero-count row that the formulas cannot take.

    Such a row has a blank, or a number outside the subjects' range in a column that a formula transforms. It is put in
    no pattern, so its prediction is blank.
    """
    assert study.row_counts is not None
    counted_rows = study.row_counts > 0
    unusable = frame.isna().any(axis=1).to_numpy()
    for name in {name for formula in formulas for name in formula.computed_variables}:
        if frame[name].dtype.kind == "f":
            seen = frame[name][counted_rows]
            unusable = unusable | ~frame[name].between(seen.min(), seen.max()).to_numpy()
    sources = np.where(unusable, counted_rows.argmax(), np.arange(len(frame)))
    return replace(study, rows=np.where(unusable, MISSING, study.rows)), frame.iloc[sources].reset_index(drop=True)


def design_chunks(design: DesignMatrix, frame: pd.DataFrame, table: Table) -> Iterator[Array]:
    """The design matrix as (columns, rows), a chunk of rows at a time. A value that is not finite is refused."""
    for part in chunks(len(frame), 1, CHUNK):
        values = design.values(frame.iloc[part])
        if not np.isfinite(values.sum()):
            column, row = np.argwhere(~np.isfinite(values))[0]
            raise DataError(
                f"In {design.source}, {design.names[column]} is not a finite number, first in "
                f"{table.locate(part.start + row)}. A logarithm or a root needs positive values."
            )
        yield values


def require_verified_categories(study: Study, frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a group, or a level of one of the named categorical columns, that has no verified subject.

    The disease cannot be modelled, or weighted up, in a category where its status was never seen.
    """
    for name in names:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            verified = (study.status != MISSING)[study.rows] * (1 if study.row_counts is None else study.row_counts)
            levels = frame[name].cat.categories
            if len(none := levels[peers.total(np.bincount(frame[name].cat.codes, verified, len(levels))) == 0]):
                raise DataError(
                    f"No verified subject has {name} = {quoted(none.tolist(), 'or')}, so the data cannot say how many "
                    "of those are diseased. Merge that category with a similar one."
                )
    if study.grouping is not None:
        verified = np.bincount(study.group, study.counts * (study.status != MISSING))
        if never := [label for label, anyone in zip(study.grouping.labels, verified, strict=True) if not anyone]:
            raise DataError(
                f"Nobody was verified in the group {quoted(never, 'or')}, so the data cannot say how many of those are "
                "diseased. Merge it with a similar one."
            )
