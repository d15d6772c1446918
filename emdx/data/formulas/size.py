"""Refuse a formula that is too large, before anything of its size is built."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import reduce
from math import comb, prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from emdx.errors import DataError

MAX_FORMULA_COLUMNS = 5_000
_MOST_PRODUCTS = 10**6
"""The most products, n^k, that the parser may have to list for the k-th power of a sum of n terms."""
_EXPANDING = re.compile(r"\b(C|bs|cr|cs|cc|poly|hashed)\(")


def _refuse(source: str, columns: float) -> None:
    """Raise a DataError if `columns` is over MAX_FORMULA_COLUMNS."""
    if columns > MAX_FORMULA_COLUMNS:
        raise DataError(
            f"{source} makes over {MAX_FORMULA_COLUMNS:,} columns, which is the limit. Use fewer interactions, "
            "categories or degrees of freedom."
        )


def check_terms(text: str, source: str) -> None:
    """Refuse a formula that would expand into too many terms, judging by its syntax tree alone.

    The check comes before the expansion, because each * doubles the terms that parsing has to list.
    """

    def most(node: Any) -> int:
        """The number of terms that this node expands into, without allowing for duplicates or removed terms."""
        if not getattr(node, "args", None):
            return 1
        symbol = node.operator.symbol
        sizes = [most(argument) for argument in node.args]
        if symbol in ("**", "^") and str(node.args[1]).isdecimal():
            power = min(int(str(node.args[1])), 99)
            listed = sizes[0] ** power <= _MOST_PRODUCTS
            size = sum(comb(sizes[0], order) for order in range(1, power + 1)) if listed else _MOST_PRODUCTS
        elif symbol == "*":
            size = reduce(lambda a, b: a + b + a * b, sizes)
        else:
            size = prod(sizes) if symbol == ":" else sum(sizes)
        _refuse(source, size - 1)
        return size

    most(DefaultFormulaParser().get_ast(text))


def check_columns(terms: Iterable[Term], sample: pd.DataFrame, source: str) -> None:
    """Refuse terms that would make too many columns. A term's number is the product of its factors' widths."""
    terms = [term for term in terms if term.degree]
    widths = {factor: _width(factor, sample) for factor in {factor for term in terms for factor in term.factors}}
    _refuse(source, sum(prod(widths[factor] for factor in term.factors) for term in terms))


def _width(factor: Factor, sample: pd.DataFrame) -> float:
    """About how many columns a factor makes, found without building them.

    The factor is evaluated with stand-ins for the transforms, which only note how many columns they were asked for.
    """
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        column = sample[factor.expr]
        return _categories(column) if isinstance(column.dtype, pd.CategoricalDtype) else 1
    sizes = [1.0]

    def noting(width: Callable[..., float]) -> Callable[..., Any]:
        def transform(*args: Any, **options: Any) -> Any:
            sizes.append(width(*args, **options))
            return np.zeros(len(sample))

        return transform

    if _EXPANDING.search(factor.expr):
        widths: dict[str, Callable[..., float]] = {"C": _categories, "poly": _polynomial, "hashed": _hashed}
        widths |= dict.fromkeys(("bs", "cr", "cs", "cc"), _spline)
        context = {name: noting(width) for name, width in widths.items()}
        # Building it in earnest will explain any mistake.
        with suppress(FormulaicError, ValueError, TypeError):
            SimpleFormula([Term([factor])]).get_model_matrix(
                sample, context=context, na_action="ignore", output="numpy"
            )
    return max(sizes)


def _categories(values: Any, *_: Any, levels: Any = None, **__: Any) -> float:
    """The number of columns that C() makes with these arguments: one fewer than the categories, and at least 1."""
    if levels is None:
        declared = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
        levels = values.dtype.categories if declared else pd.unique(np.asarray(values))
    return max(1, len(levels) - 1)


def _spline(_: Any, df: Any = None, knots: Any = None, degree: Any = 3, *__: Any, **___: Any) -> float:
    """About how many columns a spline makes with these arguments: `df`, or else the degree plus the number of knots."""
    return float(df or degree + (0 if knots is None else len(knots)))


def _polynomial(_: Any, degree: Any = 1, *__: Any, **___: Any) -> float:
    return float(degree)


def _hashed(_: Any, levels: Any, *__: Any, **___: Any) -> float:
    return float(levels)
