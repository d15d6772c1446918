"""The flags that describe a latent model, whether it is then maximised or sampled."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from emdx.cli.flags import Censored, as_json, assignments, flag, limits, numbers, words
from emdx.errors import DataError

_UNKNOWN = ("", "?", "none")
_STATE = re.compile(r"(healthy|diseased|\d+)=(.*)", re.S)


PoolSize = Annotated[
    str | None, flag("Data", "If each row is a pool, its number of individuals, or that column.", metavar="N|COLUMN")
]


@dataclass(frozen=True)
class LatentFlags:
    """The flags that `emdx latent` and `emdx bayes` share, each named after its argument of `fit_latent`."""

    population: Annotated[list[str] | None, flag("Model", "Groups that differ in prevalence.", metavar="COLUMN")] = None
    known: Annotated[
        list[str] | None,
        flag(
            "Model",
            "A reference's accuracy, as reference=0.95,0.90 or culture=none,1; or a matrix, with / between rows.",
            metavar="SPEC",
        ),
    ] = None
    pool_size: PoolSize = None
    validation: Annotated[
        list[str] | None,
        flag(
            "Model",
            "Right of tested in another study, as sensitivity:elisa=103/122; or a column of controls' states.",
            metavar="SPEC",
        ),
    ] = None
    continuous: Annotated[
        list[str] | None, flag("Model", "A continuous test, as od or titre=lognormal.", metavar="SPEC")
    ] = None
    censored: Censored = None
    dilution: Annotated[
        list[str] | None, flag("Model", "The factor between a titre's steps, as titre=2.", metavar="SPEC")
    ] = None
    states: Annotated[int | None, flag("Model", "The number of true states (2).", metavar="N")] = None
    dependence: Annotated[
        list[str] | None,
        flag(
            "Model",
            "Dependent tests, as a,b; or random, random_by_test, random_by_state. In one state, diseased=a,b.",
            metavar="SPEC",
        ),
    ] = None
    prevalence: Annotated[
        str | None, flag("Model", "What prevalence depends on, as 'age + sex'.", metavar="FORMULA")
    ] = None
    accuracy: Annotated[str | None, flag("Model", "What the tests' accuracy depends on.", metavar="FORMULA")] = None
    slopes: Annotated[str, flag("Model", "Accuracy slopes by_state (the default) or shared.", metavar="NAME")] = (
        "by_state"
    )
    selection: Annotated[
        str | None, flag("Model", "What verification depends on, besides the state.", metavar="FORMULA")
    ] = None

    def arguments(self, tests: list[str]) -> dict[str, Any]:
        """These flags, parsed, as keyword arguments of `fit_latent` or `fit_bayes`. `tests` are the names in --test."""
        known = assignments("--known", self.known, "reference=0.95,0.90", last=True)
        factors = assignments("--dilution", self.dilution, "titre=2", last=True)
        return vars(self) | {
            "known": {name: _accuracy(text) for name, text in known.items()},
            "pool_size": number_or_column(self.pool_size),
            "validation": _validation(self.validation),
            "continuous": _families(self.continuous or [], tests),
            "censored": limits(self.censored),
            "dilution": {name: table_of("--dilution", text) for name, text in factors.items()} or None,
            "dependence": as_json(self.dependence, list) or _dependence(self.dependence or [], tests),
        }


def number_or_column(text: str | None) -> float | str | None:
    """A flag's text as a number if it is one, and otherwise as it is."""
    if text is None or not re.fullmatch(r"[-+]?\d+(\.\d*)?", text.strip()):
        return text
    return int(float(text)) if float(text).is_integer() else float(text)


def _families(items: list[str], tests: list[str]) -> dict[str, str] | None:
    """The argument `continuous=`: each continuous test's family of distributions, "normal" if none is named."""
    named = [f"{item}=normal" if item in tests or "=" not in item else item for item in items]
    return assignments("--continuous", named, "titre=lognormal", last=True) or None


def _rows(text: str) -> list[str]:
    """The rows of a matrix that is written with / or ; between them."""
    return text.replace(";", "/").split("/")


def table_of(name: str, text: str) -> Any:
    """The text of the flag `name` as one number, a list of them, or a list of rows if it has / between rows."""
    rows = [numbers(name, row) or [] for row in _rows(text)]
    return rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 else rows[0][0]


def _accuracy(text: str) -> list[Any]:
    """One test's value in --known: its sensitivity and specificity, or a matrix's rows. An unknown one is None."""
    parts = _rows(text) if len(_rows(text)) > 1 else text.split(",")
    return [None if part.strip().lower() in _UNKNOWN else table_of("--known", part) for part in parts]


def right_of_tested(name: str, text: str) -> tuple[int, int]:
    """Validation counts such as 103/122, as (correct results, subjects tested). `name` is the flag, for the error."""
    if not (counts := re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)):
        raise DataError(f"{name} takes those right and then all those tested, as in 103/122. Got {text!r}.")
    return int(counts[1]), int(counts[2])


def _validation(items: list[str] | None) -> dict[str, Any] | str:
    """The argument `validation=`: sensitivity:elisa=103/122 gives {"elisa": {"sensitivity": (103, 122)}}.

    One value with no = in it is the column of the controls' states.
    """
    if items and len(items) == 1 and "=" not in items[0]:
        return items[0]
    by_test: dict[str, Any] = {}
    for key, text in assignments("--validation", items, "sensitivity:elisa=103/122", last=True).items():
        measure, colon, test = key.partition(":")
        if not colon:
            raise DataError(f"--validation needs a measure and a test, as in sensitivity:{key}=103/122.")
        by_test.setdefault(test, {})[measure] = right_of_tested("--validation", text)
    return by_test


def _dependence(items: list[str], tests: list[str]) -> Any:
    """The argument `dependence=`: as `_blocks` gives it, or a dict of those by state if items are as diseased=a,b."""
    stated = [match for item in items if (match := _STATE.fullmatch(item))]
    if not stated:
        return _blocks(items, tests)
    if len(stated) < len(items):
        raise DataError("Name the state in every --dependence, as in diseased=a,b, or in none.")
    return {match[1]: _blocks([other[2] for other in stated if other[1] == match[1]], tests) for match in stated}


def _blocks(items: list[str], tests: list[str]) -> Any:
    """Each item as a list of dependent tests; or a lone word that is not a test, such as "random", as it is."""
    if len(items) == 1 and "," not in items[0] and items[0] not in tests:
        return items[0]
    return [words([item]) for item in items]
