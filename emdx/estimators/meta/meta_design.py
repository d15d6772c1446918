"""The columns of a meta-analysis's two linear predictors: the intercept, the tests, and any covariates."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import listing
from emdx.data.meta_tables import MetaTables
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError, NotIdentifiedError
from emdx.models.meta.cells import right_and_tested

if TYPE_CHECKING:
    from emdx.data.cohort import Reader
    from emdx.data.formulas.design import DesignMatrix

EQUATIONS = ("sensitivity", "specificity")


@dataclass(frozen=True, eq=False)
class MetaDesign:
    """How the columns are made. The first test is the reference, and the covariates are centred on the tables' mean.

    Attributes:
        test_columns: The name of the indicator of each test but the first.
        terms: The columns of each term that can be tested, by its name. That is one which no other term contains.
        reader: It reads the covariates, if there are any.
        matrix: It makes their columns.
    """

    test_columns: tuple[str, ...]
    terms: dict[str, list[int]]
    reader: "Reader | None" = None
    matrix: "DesignMatrix | None" = None

    @classmethod
    def of(cls, table: Table, tables: MetaTables, study: Study, formula: Any) -> tuple["MetaDesign", Array]:
        """The design, and its columns (terms, rows) for the tables."""
        column = tables.tests.names[0] if tables.tests else None
        count = len(tables.test_labels)
        design = cls(
            tuple(f"{column}[T.{label}]" for label in tables.test_labels[1:]),
            {str(column): list(range(1, count))} if count > 1 else {},
        )
        if formula is not None:
            design = design._with_covariates(table, study, formula, column)
        columns = np.vstack([design.of_tests(tables.test), design.covariates_in(table)])
        design._require_determined(columns, tables)
        return design, columns

    def _with_covariates(self, table: Table, study: Study, formula: Any, test_column: Any) -> "MetaDesign":
        # Imported here, since it needs formulaic.
        from emdx.data.cohort import read_cohort

        cohort = read_cohort(table, study, {"covariates": formula})
        parsed, first = cohort.formulas["covariates"], 1 + len(self.test_columns)
        if test_column is not None and table.spellings(test_column, parsed.variables):
            raise DataError(
                f"covariates= names {test_column!r}, which is in test=, where each test has its own means already. "
                "Leave it out of one of them."
            )
        (matrix,) = cohort.designs(parsed, parsed.terms, grouped=False)
        matrix = replace(matrix, centre=matrix.centre + matrix.scale * matrix.values(cohort.frame).mean(axis=1))
        terms = [term for term in parsed.terms if term.degree]
        outermost = [term for term in terms if not any(set(term.factors) < set(other.factors) for other in terms)]
        places = {str(term): [first + place for place in matrix.columns_of([term])] for term in outermost}
        return replace(self, terms=self.terms | places, reader=cohort.reader, matrix=matrix)

    @property
    def names(self) -> list[str]:
        return ["Intercept", *self.test_columns, *(self.matrix.names if self.matrix else ())]

    def of_tests(self, tests: Array) -> Array:
        """The intercept and the indicators for rows of these tests, as (columns, rows)."""
        return np.vstack([np.ones(len(tests)), tests == np.arange(1, 1 + len(self.test_columns))[:, None]])

    def covariates_in(self, table: Table) -> Array:
        """The covariates' standardised columns for the table's rows."""
        if self.reader is None or self.matrix is None:
            return np.zeros((0, table.rows))
        from emdx.data.cohort import design_chunks

        return np.hstack(list(design_chunks(self.matrix, self.reader.frame(table, None), table)))

    def _require_determined(self, columns: Array, tables: MetaTables) -> None:
        """Refuse a design whose coefficients the tables with diseased subjects, or with healthy ones, leave open."""
        by_state = zip(EQUATIONS, ("diseased", "healthy"), right_and_tested(tables.counts), strict=True)
        for equation, state, (_, tested) in by_state:
            labels = [label for test, label in enumerate(tables.test_labels) if not tested[tables.test == test].any()]
            if labels:
                of_test = f" of {listing(labels, 'or')}" if tables.tests else ""
                raise NotIdentifiedError(
                    f"No table{of_test} has a {state} subject, so there is no {equation} to estimate. Add a study that "
                    "has some, or check which column is which count."
                )
            values, vectors = np.linalg.eigh(columns[:, tested > 0] @ columns[:, tested > 0].T)
            if (tied := np.linalg.norm(vectors[1:, values < 1e-9], axis=1) > 1e-4).any():
                raise NotIdentifiedError(
                    f"Among the tables with {state} subjects, {listing(np.array(self.names[1:])[tied])} cannot be told "
                    "from the other terms. Drop a term of covariates=, or merge categories."
                )
