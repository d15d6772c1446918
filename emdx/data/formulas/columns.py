"""What formulaic learnt about a formula, as plain data, and the columns that it makes of any rows.

A stored fit holds only this. So opening one needs nothing of formulaic but its public interface, which evaluates one
factor at a time here; the products that make up an interaction are taken by emdx.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from emdx.core.arrays import Array

Written = tuple[str, str]
"""A factor's expression, and how it is evaluated: "lookup", "python" or "literal"."""
Product = tuple[list[tuple[str, bool]], float]
"""Some factors' expressions, each with whether its first category is left out; and a number that multiplies them."""


@dataclass(frozen=True, eq=False)
class FormulaColumns:
    """All that is needed to compute a formula's design columns for new rows.

    Each of `terms` has its factors, the products that code it, and the names of its columns. `transforms` has the means
    and knots that each transform learnt, and `encoders` each factor's kind and categories.
    """

    terms: list[tuple[list[Written], list[Product], list[str]]]
    transforms: dict[str, Any]
    encoders: dict[str, tuple[str, dict[str, Any]]]

    @classmethod
    def of(cls, spec: ModelSpec) -> "FormulaColumns":
        terms = [
            (
                [(factor.expr, factor.eval_method.value) for factor in coded.term.factors],
                [
                    ([(factor.factor.expr, factor.reduced) for factor in part.factors], part.scale)
                    for part in coded.scoped_terms
                ],
                list(coded.columns),
            )
            for coded in spec.structure or ()
        ]
        # Contrasts are made again from the formula and the categories.
        encoders = {
            expression: (kind.value, {name: value for name, value in state.items() if name != "contrasts"})
            for expression, (kind, state) in spec.encoder_state.items()
        }
        return cls(terms, spec.transform_state, encoders)

    def names_of(self, terms: list[Term]) -> list[str]:
        """The names of these terms' columns."""
        wanted = [{factor.expr for factor in term.factors} for term in terms]
        return [name for factors, _, names in self.terms if set(dict(factors)) in wanted for name in names]

    def values(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> list[Array]:
        """The design's columns for these rows, in order. `context` has any functions that replace formulaic's own."""
        methods = {expression: method for factors, _, _ in self.terms for expression, method in factors}

        @cache
        def of_factor(expression: str, reduced: bool) -> dict[str, Array]:
            return self._of_factor(frame, Factor(expression, eval_method=methods[expression]), reduced, context)

        columns: list[Any] = []
        for _, products, names in self.terms:
            by_name = {}
            for factors, scale in products:
                for chosen in product(*(of_factor(*factor).items() for factor in factors)):
                    labels, values = zip(*chosen, strict=True)
                    by_name[":".join(labels)] = reduce(np.multiply, values if scale == 1 else (*values, scale))
            columns += [by_name[name] for name in names]
        return columns

    def _of_factor(
        self, frame: pd.DataFrame, factor: Factor, reduced: bool, context: Mapping[str, Any]
    ) -> dict[str, Array]:
        """One factor's columns, by name. If `reduced`, categories are coded by contrasts, as beside an intercept."""
        kind, state = self.encoders[factor.expr]
        if factor.eval_method == Factor.EvalMethod.LOOKUP and kind == Factor.Kind.NUMERICAL.value:
            return {factor.expr: frame[factor.expr].to_numpy(float)}

        # Beside an intercept, formulaic leaves out the first category.
        intercept = [Term([Factor("1", eval_method="literal")])] if reduced else []
        spec = ModelSpec(
            formula=SimpleFormula([*intercept, Term([factor])]),
            materializer="pandas",
            na_action="ignore",
            output="numpy",
            transform_state=deepcopy(self.transforms),
            encoder_state={factor.expr: (Factor.Kind(kind), deepcopy(state))},
        )
        matrix = spec.get_model_matrix(frame.reset_index(drop=True), context=context)
        columns = list(zip(matrix.model_spec.column_names, np.asarray(matrix, dtype=float).T, strict=True))
        return dict(columns[len(intercept) :])
