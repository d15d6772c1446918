"""A term's value for one subject must not depend on the others, or it would change under at= and in predict."""

import ast
from collections.abc import Callable

import numpy as np
import pandas as pd

from emdx.core.arrays import Array
from emdx.data.formulas.misleading_terms import STATEFUL, stateful_calls

_TRANSFORMS = STATEFUL.union("I C Q abs log log2 log10 exp exp2 exp10 Treatment Poly Sum Helmert Diff".split())
_ARITHMETIC = (
    ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword,
    ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop,
)  # fmt: skip
_MOST_TRIAL_ROWS = 200


def plainly_row_wise(expression: ast.AST) -> bool:
    """Whether an expression has only arithmetic, NumPy's elementwise functions and formulaic's transforms.

    If so, its value for one row cannot depend on the other rows.
    """
    # Of two identical calls in one factor, formulaic lets only one remember what it learnt.
    if max(stateful_calls(expression).values(), default=1) > 1:
        return False
    for node in ast.walk(expression):
        if isinstance(node, ast.Call):
            harmless = isinstance(node.func, ast.Attribute) or getattr(node.func, "id", None) in _TRANSFORMS
        elif isinstance(node, ast.Attribute):
            harmless = getattr(node.value, "id", None) == "np" and _is_elementwise(node.attr)
        else:
            harmless = isinstance(node, _ARITHMETIC) and not isinstance(node, ast.MatMult | ast.In | ast.NotIn)
        if not harmless:
            return False
    return True


def _is_elementwise(name: str) -> bool:
    function = getattr(np, name, None)
    return name in ("where", "clip", "round") or (isinstance(function, np.ufunc) and function.signature is None)


def column_that_reads_other_rows(evaluate: Callable[[pd.DataFrame], Array], frame: pd.DataFrame) -> int | None:
    """The index of a design column that changes when some row is evaluated alone, or None if none is found.

    `evaluate` gives the design (columns, rows) of a frame. A mean, a quantile or a rank shows at the extremes of the
    variables or of the columns, so those rows are tried.
    """
    together = evaluate(frame)
    tolerance = 1e-9 * np.abs(np.where(np.isfinite(together), together, 0)).max(axis=1)
    series = [*frame.select_dtypes("number").to_numpy().T, *together]
    extremes = [int(find(values)) for values in series for find in (np.argmin, np.argmax)]
    for row in list(dict.fromkeys([0, len(frame) - 1, *extremes]))[:_MOST_TRIAL_ROWS]:
        alone = evaluate(frame.iloc[[row]])[:, 0]
        differs = ~np.isclose(alone, together[:, row], rtol=0, atol=tolerance, equal_nan=True)
        if differs.any():
            return int(differs.argmax())
    return None
