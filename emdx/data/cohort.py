"""A study whose rows have covariates, and so do not collapse to a table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emdx import peers
from emdx.arrays import MISSING, Array, chunks
from emdx.data.covariates import Covariate, survey
from emdx.data.formulas import Design, Parsed
from emdx.data.labels import spellings_for
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.phrases import counted, quoted

CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class Reader:
    """Gives the columns that some formulas use. `tests` maps those that name a test to its index."""

    covariates: tuple[Covariate, ...]
    tests: Mapping[str, int]

    def frame(self, table: Table, study: Study | None, counts: Array | None = None) -> pd.DataFrame:
        """Without a study, the tests are left for `with_results`."""
        columns = {covariate.name: covariate.read(table, counts) for covariate in self.covariates}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(table.rows), copy=False)
        if study is None or not self.tests:
            return frame
        for name, test in self.tests.items():
            if (lacking := study.counts[study.results[:, test] == MISSING].sum()) > 0:
                raise DataError(f"A formula names {name!r}, which {counted(lacking, 'subject')} lack. Leave it out.")
        return self.with_results(frame, study, study.results[study.rows])

    def only(self, names: Collection[str]) -> "Reader":
        tests = {name: test for name, test in self.tests.items() if name in names}
        return Reader(tuple(covariate for covariate in self.covariates if covariate.name in names), tests)

    def notes(self) -> tuple[str, ...]:
        """How the covariates were read."""
        kinds = [
            f"{c.name} as {'a number' if c.levels is None else f'categories {quoted(c.levels.values())}'}"
            for c in self.covariates
        ]
        return (f"Read {'; '.join(kinds)}.",) if kinds else ()

    def summarised(self, frame: pd.DataFrame, counts: Array | None) -> "Reader":
        return Reader(
            tuple(covariate.summarised(frame[covariate.name], counts) for covariate in self.covariates), self.tests
        )

    def with_results(self, frame: pd.DataFrame, study: Study, results: Array) -> pd.DataFrame:
        """In a formula a binary test is 0 or 1, and any other a category."""
        frame, results = frame.copy(deep=False), np.broadcast_to(results, (len(frame), len(study.tests)))
        for name, test in self.tests.items():
            codes, labels = np.maximum(results[:, test], 0), study.tests[test].labels
            frame[name] = codes.astype(float) if len(labels) == 2 else pd.Categorical.from_codes(codes, labels)
        return frame


def read_formulas(
    table: Table,
    study: Study,
    formulas: Mapping[str, Any],
    missing: Any,
    grouped: Sequence[str] = (),
    scores: Sequence[Any] = (),
) -> tuple[dict[str, Parsed], Reader]:
    """Parse each formula. Those in `grouped` get the study's group columns as terms, unless they use them already.

    All get the `scores` as terms.
    """
    parsed = {argument: Parsed.of(argument, text, table.names) for argument, text in formulas.items()}
    parsed = {argument: own.including([str(name) for name in scores]) for argument, own in parsed.items()}
    groups = {table.position(name): str(name) for name in (study.grouping.names if study.grouping else ())}
    added: set[str] = set()
    for argument in grouped:
        used = {table.position(name) for name in parsed[argument].variables}
        lacking = [name for position, name in groups.items() if position not in used]
        parsed[argument], added = parsed[argument].including(lacking), added | set(lacking)
    tests, covariates = {table.position(name): test for test, name in enumerate(study.names)}, []
    names = sorted({name for formula in parsed.values() for name in formula.variables})
    for name in names:
        if study.truth is not None and table.position(name) == table.position(study.truth.name):
            raise DataError(f"A formula names the truth, {name!r}, which the unverified lack. Leave it out.")
        if table.position(name) not in tests:
            wrapped = all(formula.categorical(name) for formula in parsed.values() if name in formula.variables)
            covariates.append(
                survey(table, name, wrapped or name in added, study.row_counts, spellings_for(missing, table, name))
            )
    return parsed, Reader(
        tuple(covariates), {name: tests[table.position(name)] for name in names if table.position(name) in tests}
    )


def design_chunks(design: Design, frame: pd.DataFrame, table: Table) -> Iterator[Array]:
    """The design's values (columns, rows), some rows at a time."""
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
    """The disease cannot be modelled, or weighted up, in a category where it was never seen."""
    for name in names:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            verified = (study.status != MISSING)[study.rows] * (1 if study.row_counts is None else study.row_counts)
            levels = frame[name].cat.categories
            if len(none := levels[peers.total(np.bincount(frame[name].cat.codes, verified, len(levels))) == 0]):
                raise DataError(
                    f"No verified subject has {name} = {quoted(none.tolist(), 'or')}, so the data cannot say how many "
                    "of those are diseased. Merge that category with a similar one."
                )
