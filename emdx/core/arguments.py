"""Checks on arguments, shared by every entry point."""

from collections.abc import Collection, Iterable, Mapping
from math import isfinite
from numbers import Integral, Real
from typing import Any

from emdx.core.phrases import quoted, suggestion
from emdx.errors import DataError


def as_list(value: Any) -> list[Any]:
    """None, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise a DataError, which calls the argument `name`, unless `value` is one of the `choices`."""
    if value not in list(choices):
        raise DataError(f"{name} cannot be {value!r}.{suggestion(value, choices)} Use {quoted(choices, 'or', 30)}.")


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise DataError(f"{name} is {value:,}, and the limit is {most:,}. Ask for fewer.")
    return int(value)


def is_number(value: Any) -> bool:
    """Whether the value is a finite real number, and not a bool."""
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def proportion(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise DataError(f"{name} must be a number strictly between 0 and 1 (0.95, not 95), not {value!r}.")
    return float(value)


def pair(name: str, value: Any, meaning: str) -> tuple[float, float]:
    """The value as two finite numbers, neither negative. `meaning` says in the error what the two stand for."""
    items = as_list(value)
    if len(items) != 2 or not all(is_number(item) and item >= 0 for item in items):
        raise DataError(f"{name} must be two numbers, neither negative: {meaning}. Got {value!r}.")
    return float(items[0]), float(items[1])


def refuse_unused(reason: str, **given: Any) -> None:
    """Raise a DataError if any of the `given` arguments was set, that is, to anything but None or False.

    An argument that would have no effect is an error, because its user expects one. `reason` completes the sentence "x=
    would have no effect ...".
    """
    names = [f"{name}=" for name, value in given.items() if value is not None and value is not False]
    if names:
        raise DataError(f"{' and '.join(names)} would have no effect {reason}. Leave it out.")
