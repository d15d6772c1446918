"""Formulas, through formulaic: which columns they use, and the numbers that they make of them."""

import ast
import builtins
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError, FormulaSyntaxError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from emdx.core import peers
from emdx.core.arrays import Array
from emdx.core.phrases import in_formula
from emdx.data.formulas import misleading_terms, size
from emdx.data.formulas.columns import FormulaColumns
from emdx.data.formulas.group_effects import without_effects
from emdx.data.formulas.row_wise import column_that_reads_other_rows, plainly_row_wise
from emdx.errors import DataError

_QUOTED = re.compile(r"`([^`]*)`")
_CATEGORY = re.compile(r"C\((`[^`]*`|\w+)(,.*)?\)", re.S)
_MOST_EXPANDED = 2 * 10**7
"""About the most subjects into which counts are expanded. Beyond it, the counts are scaled down."""

GROUP = "\0group"
"""The column of a frame that holds each row's group. No formula can name it."""


@contextmanager
def _explained(source: str) -> Iterator[None]:
    """Turn the errors of parsing or evaluating a formula into a DataError that names it by `source`."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would code an unseen category as the reference.
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataError:
        raise
    except (FormulaicError, DataMismatchWarning, SyntaxError, ValueError, TypeError) as error:
        cause = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n\n")[0].split())
        hint = (
            " Put a column name with spaces or signs in `backticks`."
            if isinstance(error, FormulaSyntaxError | SyntaxError)
            else ""
        )
        raise DataError(f"Cannot use {source}: {cause}{hint}") from None


@dataclass(frozen=True)
class Parsed:
    """A formula's terms, each with the columns that it uses. `source` names it in messages."""

    source: str
    terms: dict[Term, frozenset[str]]

    @classmethod
    def of(cls, argument: str, text: Any, columns: Collection[Any]) -> "Parsed":
        """Parse the formula `text`, which was passed as `argument`, for a table with these column names.

        It must be a right-hand side with an intercept, and with no random effect or misleading term.
        """
        source = f"{argument}={text!r}"
        if not isinstance(text, str):
            raise DataError(f"{argument} must be a formula such as 'age + C(site)', not {text!r}.")
        if effects := without_effects(argument, text)[1]:
            raise DataError(
                f"{source} gives groups a random effect, which only fit_bayes (emdx bayes) can fit, or in "
                "prevalence= also fit_latent and fit_prevalence. Use one of those; or take the term out "
                f"and pass cluster={effects[0][0]!r}."
            )
        with _explained(source):
            size.check_terms(text, source)
            misleading_terms.refuse_bare_arithmetic(text, source)
            misleading_terms.refuse_column_named_one(text, source)
            formula = Formula(text)
            if not isinstance(formula, SimpleFormula):
                raise DataError(f"{source} must be a right-hand side only, such as 'age + C(site)', with no ~ or |.")
            terms = {term: frozenset(name for f in term.factors for name in _variables(f, columns)) for term in formula}
        if not any(term.degree == 0 for term in terms):
            raise DataError(f"{source} removes the intercept, which every model here needs. Take out the 0 or -1.")
        parsed = cls(source, terms)
        parsed._refuse_misleading_terms(columns)
        return parsed

    def _refuse_misleading_terms(self, columns: Collection[Any]) -> None:
        for factor in self._computed():
            misleading_terms.refuse_misleading_python(_syntax(factor), factor.expr, self.source)
            if misleading_terms.stateful_calls(_syntax(factor)):
                misleading_terms.refuse_confusable_names(_variables(factor, columns), self.variables, self.source)

    @property
    def variables(self) -> list[str]:
        return sorted(frozenset().union(*self.terms.values()))

    def _factors(self) -> Iterator[Factor]:
        return (factor for term in self.terms if term.degree for factor in term.factors)

    def categorical(self, name: str) -> bool:
        """Whether the column is only ever wrapped in C()."""
        uses = [_CATEGORY.fullmatch(f.expr) for f in self._factors() if name in _variables(f, [name])]
        return bool(uses) and all(use and use[1].strip("`") == name for use in uses)

    def _computed(self) -> list[Factor]:
        """The factors that are more than a column, and so might learn from the data, as splines do."""
        python = (factor for factor in self._factors() if factor.eval_method == Factor.EvalMethod.PYTHON)
        return [factor for factor in python if not _CATEGORY.fullmatch(factor.expr)]

    @property
    def computed_variables(self) -> set[str]:
        """The columns used in a computed factor, such as bs(age) or log(dose). C(site) does not count as one."""
        return {name for factor in self._computed() for name in _variables(factor, self.variables)}

    @property
    def plainly_row_wise(self) -> bool:
        """Whether the syntax alone shows that no row's values depend on the other rows."""
        return all(plainly_row_wise(_syntax(factor)) for factor in self._computed())

    def terms_within(self, names: Collection[str]) -> list[Term]:
        """The terms that use some of these columns, and no other."""
        return [term for term, used in self.terms.items() if used and used <= set(names)]

    def written(self, without: Collection[Term] = ()) -> list[str]:
        """Each term as a user would type it, apart from the intercept and the terms in `without`."""
        return [":".join(map(_written, term.factors)) for term in self.terms if term.degree and term not in without]

    def with_margins(self, names: Collection[str], categories: Collection[str]) -> "Parsed":
        """A copy with each term's categorical factors among `names` as a term too: age:C(site) adds C(site).

        A factor is categorical if it is wrapped in C(), or is a bare column that is among `categories`.
        """

        def wanted(factor: Factor) -> bool:
            wrapped = _CATEGORY.fullmatch(factor.expr)
            return wrapped[1].strip("`") in names if wrapped else factor.expr in names and factor.expr in categories

        margins = (Term(factors) for term in self.terms if (factors := list(filter(wanted, term.factors))))
        added = {term: frozenset(name for f in term.factors for name in _variables(f, names)) for term in margins}
        return replace(self, terms=self.terms | added)

    def including(self, names: Sequence[str]) -> "Parsed":
        """A copy with these columns as main effects. They are added as objects: a name is never pasted into code."""
        added = {Term([Factor(name, eval_method="lookup")]): frozenset([name]) for name in names}
        return replace(self, terms=self.terms | added)


def _written(factor: Factor) -> str:
    """A factor as a formula spells it, with braces round any Python expression that is not a call."""
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        return in_formula(factor.expr)
    return factor.expr if isinstance(_syntax(factor).body, ast.Call) else f"{{{factor.expr}}}"


def _syntax(factor: Factor) -> ast.Expression:
    """The Python syntax tree of a factor, with None in place of each name in backticks."""
    return ast.parse(_QUOTED.sub("None", factor.expr).strip(), mode="eval")


def _variables(factor: Factor, columns: Collection[Any]) -> set[str]:
    """The names of the columns that a factor uses.

    A name that is also a transform or a Python builtin counts only if it is among `columns`, and is not being called.
    """
    if factor.eval_method != Factor.EvalMethod.PYTHON:
        return {factor.expr} if factor.eval_method == Factor.EvalMethod.LOOKUP else set()
    nodes = list(ast.walk(_syntax(factor)))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    variables = {name for name in names if name in columns or not (name in TRANSFORMS or hasattr(builtins, name))}
    return variables | set(_QUOTED.findall(factor.expr)) | set(re.findall(r"""\bQ\(['"](.*?)['"]\)""", factor.expr))


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A formula's columns without the intercept, roughly standardised so that units cannot matter to the solver.

    The last columns may be indicators of groups, whose values are `by_group` (columns, groups).

    A design that emdx 0.1.0 stored is not `corrected`: its coefficients are those of formulaic's own `exp10`.
    """

    source: str
    spec: FormulaColumns | None
    names: tuple[str, ...]
    centre: Array
    scale: Array
    variables: tuple[str, ...]
    by_group: Array | None = None
    corrected: bool = False

    @classmethod
    def learn(
        cls, parsed: Parsed, frame: pd.DataFrame, counts: Array | None, *choices: Collection[Term]
    ) -> list["DesignMatrix"]:
        """A design matrix for each of the `choices`, which are sets of the formula's terms.

        Transforms such as splines learn their knots and means from the subjects of all processes. `centre` and `scale`
        are each column's mean and standard deviation in a sample of the rows, with a scale of 1 for a constant column.
        """
        used = frame[parsed.variables]
        sample = _sample(used if counts is None else used[counts > 0])
        with _explained(parsed.source):
            size.check_columns(parsed.terms, sample, parsed.source)
        known = _subjects(used, counts) if parsed.computed_variables else sample
        with _explained(parsed.source):
            spec = (
                SimpleFormula(list(parsed.terms))
                .get_model_matrix(
                    known, context=misleading_terms.CORRECTED_TRANSFORMS, na_action="ignore", output="numpy"
                )
                .model_spec
            )
        designs = []
        for chosen in choices:
            terms = [term for term in spec.formula if term.degree and term in chosen]
            part = FormulaColumns.of(spec.subset(terms)) if terms else None
            names = tuple(part.names_of(terms)) if part else ()
            centre, scale = np.zeros(len(names)), np.ones(len(names))
            raw = cls(parsed.source, part, names, centre, scale, tuple(parsed.variables), corrected=True)
            if names and not parsed.plainly_row_wise:
                raw._require_row_wise(known)
            values = raw.values(sample)
            finite = np.where(np.isfinite(values), values, 0)
            deviations = finite.std(axis=1)
            designs.append(
                replace(raw, centre=finite.mean(axis=1), scale=np.where(np.ptp(finite, axis=1) > 0, deviations, 1))
            )
        return designs

    def values(self, frame: pd.DataFrame) -> Array:
        """The standardised design of these rows, (value - centre) / scale, with shape (columns, rows)."""
        columns = self._columns(frame)
        if self.by_group is not None:
            columns += list(self.by_group[:, frame[GROUP]])
        values = np.empty((len(columns), len(frame)))
        with np.errstate(all="ignore"):
            for standardised, column, centre, scale in zip(values, columns, self.centre, self.scale, strict=True):
                np.subtract(column, centre, out=standardised)
                standardised *= 1 / scale
        return values

    def _columns(self, frame: pd.DataFrame) -> list[Array]:
        """The formula's columns for these rows, unstandardised and without the indicators of groups."""
        if self.spec is None:
            return []
        with _explained(self.source):
            return self.spec.values(frame, misleading_terms.CORRECTED_TRANSFORMS if self.corrected else {})

    def columns_of(self, terms: Collection[Term]) -> list[int]:
        """The positions of the columns that code these terms."""
        return [] if self.spec is None else [self.names.index(name) for name in self.spec.names_of(list(terms))]

    def _require_row_wise(self, frame: pd.DataFrame) -> None:
        if (column := column_that_reads_other_rows(self.values, frame)) is not None:
            raise DataError(
                f"In {self.source}, {self.names[column]} depends on the other rows, so it would change with new data. "
                "Write the number itself in its place, compute the column beforehand, or use center(), scale(), bs() "
                "or poly(), which remember what they learnt if the same call is not made twice in one term."
            )


def _sample(frame: pd.DataFrame) -> pd.DataFrame:
    """A systematic sample of the rows, pooled over the processes. Each gives 4,096 to 8,191 rows, or all it has."""
    parts = peers.gather(frame.iloc[:: max(1, len(frame) // 4096)])
    return pd.concat(parts, ignore_index=True)


def _subjects(frame: pd.DataFrame, counts: Array | None) -> pd.DataFrame:
    """A row for each subject of every process, so that counts give the knots and centres that rows would."""
    if counts is not None:
        shrink = min(1.0, _MOST_EXPANDED / peers.total(counts.sum()))
        frame = frame.iloc[np.repeat(np.arange(len(frame)), np.ceil(counts * shrink).astype(int))]
    return pd.concat(peers.gather(frame), ignore_index=True)
