"""What formulaic learnt about a formula, as plain data. Its own pickles name a dozen of its private classes."""

from typing import Any

from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term


def taken_apart(spec: Any) -> dict[str, Any]:
    terms = [
        (
            [(factor.expr, factor.eval_method.value) for factor in coded.term.factors],
            [
                ([(part.factor.expr, part.reduced) for part in scoped.factors], scoped.scale)
                for scoped in coded.scoped_terms
            ],
            list(coded.columns),
        )
        for coded in spec.structure
    ]
    # Contrasts are made again from the formula and the categories.
    encoders = {
        expr: (kind.value, {name: value for name, value in state.items() if name != "contrasts"})
        for expr, (kind, state) in spec.encoder_state.items()
    }
    return {"terms": terms, "transforms": spec.transform_state, "encoders": encoders}


def built(terms: list[Any], transforms: dict[str, Any], encoders: dict[str, Any]) -> Any:
    structure = [_structure(*term) for term in terms]
    return ModelSpec(
        formula=SimpleFormula([coded.term for coded in structure], _ordering="none"),
        materializer="pandas",
        na_action="ignore",
        output="numpy",
        structure=structure,
        transform_state=transforms,
        encoder_state={expr: (Factor.Kind(kind), state) for expr, (kind, state) in encoders.items()},
    )


def _structure(written: list[tuple[str, str]], scopes: list[Any], columns: list[str]) -> Any:
    factors = {expr: Factor(expr, eval_method=method) for expr, method in written}

    def scoped(expr: str, reduced: bool) -> Any:
        return ScopedFactor(EvaluatedFactor(factors[expr], None), reduced=reduced)

    scoped_terms = [
        ScopedTerm([scoped(*factor) for factor in written_factors], scale=scale) for written_factors, scale in scopes
    ]
    return EncodedTermStructure(Term(factors.values()), scoped_terms, columns)
