"""Terms that formulaic would compute otherwise than a statistician reads them. Each is corrected or refused."""

import ast
import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS

from emdx.core.phrases import in_formula, quoted
from emdx.errors import DataError

CORRECTED_TRANSFORMS = {"exp10": lambda exponent: 10.0**exponent}
"""formulaic's own `exp10(x)` is x to the tenth power."""

STATEFUL = frozenset("bs cr cs cc poly center scale standardize".split())
"""The transforms that remember what they learnt from the fitted rows."""

_BOOLEAN_FUNCTION = re.compile(
    r"gt|ge|lt|le|eq|ne|between|is[a-z]+|notna|logical_\w+|(greater|less|not)(_equal)?|equal"
)


def refuse_bare_arithmetic(text: str, source: str) -> None:
    """Refuse powers and products that are meant as arithmetic. Outside I(), those signs cross terms instead."""

    def visit(node: Any) -> None:
        if _is_token(node):
            return
        symbol, operands = node.operator.symbol, node.args
        if symbol in ("**", "^") and _is_token(operands[0]):
            written, power = map(_as_written, operands)
            raise DataError(
                f"In {source}, a power crosses terms, so that of {written} alone is just {written}. For the power of "
                f"its values, write I({written}**{power})."
            )
        if symbol in ("*", "/", ":") and all(map(_is_token, operands)):
            _refuse_product_of_tokens(symbol, operands, source)
        for operand in operands:
            visit(operand)

    visit(DefaultFormulaParser().get_ast(text))


def _refuse_product_of_tokens(symbol: str, operands: Any, source: str) -> None:
    """Refuse a term crossed with itself, or with a number, by which formulaic would scale it but keep its name."""
    first, second = map(_as_written, operands)
    if symbol != "/" and len(set(map(str, operands))) == 1:
        raise DataError(f"In {source}, {first} crossed with itself is just {first}. Write I({first}**2).")
    if [operand.kind.value == "value" for operand in operands].count(True) == 1:
        arithmetic = f"{first} {'/' if symbol == '/' else '*'} {second}"
        raise DataError(f"In {source}, arithmetic on a column belongs inside I(). Write I({arithmetic}).")


def refuse_column_named_one(text: str, source: str) -> None:
    """Refuse a column whose name is 1. Even in backticks, formulaic takes it for the intercept, and so drops it."""
    if any(token.kind.value == "name" and token.token == "1" for token in tokenize(text)):
        raise DataError(f"In {source}, the column `1` cannot be told from the intercept. Give it another name.")


def _is_token(node: Any) -> bool:
    """Whether a node of the formula's syntax is a name, a number or a call, and not an operation on others."""
    return not getattr(node, "args", None)


def _as_written(token: Any) -> str:
    return in_formula(token) if getattr(token, "kind", None) and token.kind.value == "name" else str(token)


def refuse_misleading_python(expression: ast.AST, written: str, source: str) -> None:
    """Refuse a surplus argument to a NumPy ufunc, a call of hashed(), or a sum of two comparisons.

    `expression` is the syntax tree of one factor, and `written` is that factor as the user wrote it.
    """
    for node in ast.walk(expression):
        if isinstance(node, ast.Call) and _has_too_many_arguments(node):
            raise DataError(
                f"In {source}, {written} gives {ast.unparse(node.func)} an argument too many, which NumPy would "
                "overwrite with the result. For a logarithm to another base, divide, as in I(log(x) / log(3))."
            )
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "hashed":
            raise DataError(f"In {source}, hashed() would merge categories at random. Use C() instead.")
        if (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.Add)
            and _is_boolean(node.left)
            and _is_boolean(node.right)
        ):
            raise DataError(
                f"In {source}, {written} adds comparisons, which NumPy takes as 'or'. To count them, multiply each "
                "by 1, as in I(1 * (x > 1) + 1 * (y > 1)). For 'or', write | in place of +."
            )


def _has_too_many_arguments(call: ast.Call) -> bool:
    """Whether the call gives a NumPy ufunc more positional arguments than it has inputs, as log(x, 3) does."""
    name = ast.unparse(call.func)
    function = getattr(np, name.removeprefix("np."), None) if name.startswith("np.") else TRANSFORMS.get(name)
    return isinstance(function, np.ufunc) and len(call.args) > function.nin


def _is_boolean(node: ast.AST) -> bool:
    """Whether an expression looks boolean: a comparison, a use of & | ^ or ~, or a call such as x.isin()."""
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) and bool(_BOOLEAN_FUNCTION.fullmatch(node.func.attr))
    return isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert))


def stateful_calls(expression: ast.AST) -> Counter[str]:
    """How often each call of a STATEFUL transform occurs in the expression, by the text of the call."""
    calls = (node for node in ast.walk(expression) if isinstance(node, ast.Call))
    return Counter(ast.unparse(call) for call in calls if ast.unparse(call.func) in STATEFUL)


def refuse_confusable_names(transformed: Collection[str], variables: Collection[str], source: str) -> None:
    """Refuse a `transformed` column whose name differs from another variable's only in signs or spaces.

    formulaic files what a transform learnt under the column's name, with its signs and spaces made alike.
    """
    for name in sorted(transformed):
        alike = sorted(other for other in variables if _as_identifier(other) == _as_identifier(name))
        if len(alike) > 1 and not name.isidentifier():
            raise DataError(
                f"In {source}, the columns {quoted(alike)} differ only in signs or spaces, so a transform would take "
                "the mean or the knots of one for the other's. Rename one of them."
            )


def _as_identifier(name: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", name)
