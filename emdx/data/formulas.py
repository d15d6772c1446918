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

from emdx import peers
from emdx.arrays import Array
from emdx.errors import DataError

_QUOTED = re.compile(r"`([^`]*)`")
_CATEGORY = re.compile(r"C\((`[^`]*`|\w+)(,.*)?\)", re.S)
_MOST_EXPANDED = 2 * 10**7


@contextmanager
def _explained(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would code an unseen category as the reference.
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataError:
        raise
    except (FormulaicError, DataMismatchWarning, SyntaxError, ValueError, TypeError) as error:
        cause = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n\n")[0].split())
        hint = " Put a column name with spaces or signs in `backticks`." * isinstance(
            error, FormulaSyntaxError | SyntaxError
        )
        raise DataError(f"Cannot use {source}: {cause}{hint}") from None


@dataclass(frozen=True)
class Parsed:
    """A formula's terms, each with the columns that it uses. `source` names it in messages."""

    source: str
    terms: dict[Term, frozenset[str]]

    @classmethod
    def of(cls, argument: str, text: Any, columns: Collection[Any]) -> "Parsed":
        source = f"{argument}={text!r}"
        if not isinstance(text, str):
            raise DataError(f"{argument} must be a formula such as 'age + C(site)', not {text!r}.")
        with _explained(source):
            formula = Formula(text)
            if not isinstance(formula, SimpleFormula):
                raise DataError(f"{source} must be a right-hand side only, such as 'age + C(site)', with no ~ or |.")
            terms = {term: frozenset(name for f in term.factors for name in _variables(f, columns)) for term in formula}
        if not any(term.degree == 0 for term in terms):
            raise DataError(f"{source} removes the intercept, which every model here needs. Take out the 0 or -1.")
        return cls(source, terms)

    @property
    def variables(self) -> list[str]:
        return sorted(frozenset().union(*self.terms.values()))

    def _factors(self) -> Iterator[Factor]:
        return (factor for term in self.terms if term.degree for factor in term.factors)

    def categorical(self, name: str) -> bool:
        """Whether the column is only ever wrapped in C()."""
        uses = [_CATEGORY.fullmatch(f.expr) for f in self._factors() if name in _variables(f, [name])]
        return bool(uses) and all(use and use[1].strip("`") == name for use in uses)

    def computes(self) -> bool:
        """Whether any factor is more than a column, and so might learn from the data, as splines do."""
        plain = (f.eval_method != Factor.EvalMethod.PYTHON or _CATEGORY.fullmatch(f.expr) for f in self._factors())
        return not all(plain)

    def including(self, names: Sequence[str]) -> "Parsed":
        """With these columns as main effects. They are added as objects: a name is never pasted into code."""
        added = {Term([Factor(name, eval_method="lookup")]): frozenset([name]) for name in names}
        return replace(self, terms=self.terms | added)


def _variables(factor: Factor, columns: Collection[Any]) -> set[str]:
    if factor.eval_method != Factor.EvalMethod.PYTHON:
        return {factor.expr} if factor.eval_method == Factor.EvalMethod.LOOKUP else set()
    nodes = list(ast.walk(ast.parse(_QUOTED.sub("None", factor.expr).strip(), mode="eval")))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    own = {name for name in names if name in columns or not (name in TRANSFORMS or hasattr(builtins, name))}
    return own | set(_QUOTED.findall(factor.expr)) | set(re.findall(r"""\bQ\(['"](.*?)['"]\)""", factor.expr))


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's columns without the intercept, roughly standardised so that units cannot matter to the solver."""

    source: str
    spec: Any
    names: tuple[str, ...]
    centre: Array
    scale: Array
    variables: tuple[str, ...]

    @classmethod
    def learn(
        cls, parsed: Parsed, frame: pd.DataFrame, counts: Array | None, *choices: Collection[Term]
    ) -> list["Design"]:
        """A design for each choice of the formula's terms. Their state is that of all subjects in all processes."""
        own = frame[parsed.variables]
        known = _subjects(own, counts) if parsed.computes() else _sample(own)
        with _explained(parsed.source):
            spec = (
                SimpleFormula(list(parsed.terms))
                .get_model_matrix(known, context={}, na_action="ignore", output="numpy")
                .model_spec
            )
        sample, designs = _sample(own), []
        for chosen in choices:
            terms = [term for term in spec.formula if term.degree and term in chosen]
            part = spec.subset(terms) if terms else None
            names = tuple(part.column_names) if part else ()
            raw = cls(parsed.source, part, names, np.zeros(len(names)), np.ones(len(names)), tuple(parsed.variables))
            values = raw.values(sample)
            raw._require_row_by_row(sample, values)
            finite = np.where(np.isfinite(values), values, 0)
            spread = finite.std(axis=1)
            designs.append(
                replace(raw, centre=finite.mean(axis=1), scale=np.where(np.ptp(finite, axis=1) > 0, spread, 1))
            )
        return designs

    def values(self, frame: pd.DataFrame) -> Array:
        """(columns, rows)."""
        if not self.names:
            return np.empty((0, len(frame)))
        with _explained(self.source):
            matrix = np.asarray(self.spec.get_model_matrix(frame.reset_index(drop=True), context={}), dtype=float)
            values = np.subtract(matrix.T, self.centre[:, None], order="C")
            values *= 1 / self.scale[:, None]
            return values

    def _require_row_by_row(self, sample: pd.DataFrame, values: Array) -> None:
        for row in {0, len(sample) // 2, len(sample) - 1} if "(" in "".join(self.names) else ():
            if len(
                odd := np.flatnonzero(
                    ~np.isclose(self.values(sample.iloc[[row]])[:, 0], values[:, row], equal_nan=True)
                )
            ):
                raise DataError(
                    f"In {self.source}, {self.names[odd[0]]} depends on the other rows, so it would change with new "
                    "data. Use center(), scale(), bs() or poly(), or compute the column beforehand."
                )


def _sample(frame: pd.DataFrame) -> pd.DataFrame:
    parts = peers.gather(frame.iloc[:: max(1, len(frame) // 4096)])
    return pd.concat(parts, ignore_index=True)


def _subjects(frame: pd.DataFrame, counts: Array | None) -> pd.DataFrame:
    """A row for each subject, so that counts give the knots and centres that rows would."""
    if counts is not None:
        shrink = min(1.0, _MOST_EXPANDED / peers.total(counts.sum()))
        frame = frame.iloc[np.repeat(np.arange(len(frame)), np.ceil(counts * shrink).astype(int))]
    return pd.concat(peers.gather(frame), ignore_index=True)
