"""Check a design's settings, and turn them into the probabilities of every pattern of results in each state."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from emdx.core.arguments import as_list, is_number, pair
from emdx.core.arrays import Array
from emdx.core.phrases import quoted, span
from emdx.errors import DataError

MAX_TESTS = 8
RESERVED = ("disease", "reference", "n")
Pattern = tuple[int, ...]


def patterns(tests: int) -> list[Pattern]:
    """Every combination of 0 and 1 results of so many tests, with the last test varying fastest."""
    return list(product((0, 1), repeat=tests))


def checked_tests(tests: Any) -> dict[Any, tuple[float, float]]:
    if not isinstance(tests, Mapping) or not 1 <= len(tests) <= MAX_TESTS:
        raise DataError(
            f"tests must map 1 to {MAX_TESTS} names to their (sensitivity, specificity), as in {{'a': (0.8, 0.9)}}."
        )
    if taken := [name for name in tests if name in RESERVED]:
        raise DataError(f"A test cannot be called {taken[0]!r}, since a sample has a column of that name. Rename it.")
    return {name: accuracy(f"Test {name!r}", given) for name, given in tests.items()}


def accuracy(name: str, given: Any) -> tuple[float, float]:
    accuracy = pair(name, given, "its sensitivity and specificity")
    if max(accuracy) > 1:
        raise DataError(f"{name} needs a sensitivity and specificity between 0 and 1 (0.95, not 95). Got {given!r}.")
    return accuracy


def checked_rates(verification: Any, tests: int) -> dict[Any, float]:
    """The verification probability of every pattern, 1 by default. With one test, the key is its bare result."""
    every = patterns(tests)
    if isinstance(verification, Mapping):
        given = {tuple(as_list(key)): rate for key, rate in verification.items()}
    else:
        given = dict.fromkeys(every, 1.0 if verification is None else verification)
    if unknown := [key for key in given if key not in every]:
        raise DataError(f"verification has {quoted(unknown)}, but a pattern is a 0 or 1 for each of the {tests} tests.")
    for key in every:
        if not is_number(given.get(key)) or not 0 <= given[key] <= 1:
            shown = key[0] if tests == 1 else key
            fault = f"gives {given[key]!r}" if key in given else "has no rate"
            raise DataError(f"verification {fault} for the results {shown}. Each pattern needs a rate between 0 and 1.")
    return {key[0] if tests == 1 else key: float(given[key]) for key in every}


def checked_covariances(
    covariance: Any, tests: Mapping[Any, tuple[float, float]]
) -> dict[tuple[Any, Any], tuple[float, float]]:
    """Each dependent pair's conditional covariances, as (in the diseased, in the healthy).

    No test may be in two pairs. With a and b the pair's sensitivities, or its specificities, a covariance must be
    within the Frechet bounds, -min(a b, (1 - a)(1 - b)) and min(a, b) - a b.
    """
    names = list(tests)
    if covariance is not None and not isinstance(covariance, Mapping):
        covariance = {tuple(names): covariance}
    covariances: dict[tuple[Any, Any], tuple[float, float]] = {}
    for key, given in (covariance or {}).items():
        members = key.split(":") if isinstance(key, str) else as_list(key)
        taken = {name for earlier in covariances for name in earlier}
        if len(set(members)) != 2 or len(members) != 2 or not set(members) <= set(names) - taken:
            raise DataError(
                f"covariance must map pairs of {quoted(names)} to (in the diseased, in the healthy), with no test in "
                f"two pairs, as in {{('a', 'b'): (0.05, 0.01)}}. Got {key!r}."
            )
        values = as_list(given) * (2 if is_number(given) else 1)
        if len(values) != 2 or not all(map(is_number, values)):
            raise DataError(
                f"covariance of {key!r} must be two numbers: in the diseased, then the healthy. Got {given!r}."
            )
        # Agreement on negatives has the same range as on positives, so specificities serve as they are.
        for who, value, a, b in zip(("diseased", "healthy"), values, *(tests[name] for name in members), strict=True):
            low, high = -min(a * b, (1 - a) * (1 - b)), min(a, b) - a * b
            if not low - 1e-12 <= value <= high + 1e-12:
                raise DataError(
                    f"A covariance of {value:g} for {quoted(members)} in the {who} makes a cell negative. With their "
                    f"accuracy it must be between {span(low, high)}."
                )
        covariances[members[0], members[1]] = float(values[0]), float(values[1])
    return covariances


def within_states(
    tests: Mapping[Any, tuple[float, float]], covariances: Mapping[tuple[Any, Any], Sequence[float]]
) -> Array:
    """P(pattern | state) as (patterns, states), with the healthy first.

    It is a product over the independent tests and the dependent pairs. A pair's factor is P(a | state) P(b | state),
    plus its covariance if the results a and b agree, and minus it if they differ.
    """
    results = dict(zip(tests, np.array(patterns(len(tests))).T[..., None], strict=True))
    factors = {name: np.where(results[name], [1 - sp, se], [sp, 1 - se]) for name, (se, sp) in tests.items()}
    for (a, b), (diseased, healthy) in covariances.items():
        factors[a] = factors[a] * factors.pop(b) + np.where(results[a] == results[b], 1, -1) * [healthy, diseased]
    return np.maximum(np.prod(list(factors.values()), axis=0), 0)
