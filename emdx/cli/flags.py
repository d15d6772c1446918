"""Groups of flags that several commands share, and the parsing of their values."""

import inspect
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any

from typer import Argument, Option

from emdx.control import Control
from emdx.errors import DataError
from emdx.source import File, Long
from emdx.survey import Survey


def flag(panel: str, help: str, *names: str, metavar: str | None = None) -> Any:
    """A Typer option, shown in this `panel` of --help. Its default is not shown, so `help` should give any."""
    return Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass as an argument, and each of its fields as a flag."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in parameters.items() if is_dataclass(p.annotation)}
    flat = [
        p
        for name in parameters
        for p in (inspect.signature(groups[name]).parameters.values() if name in groups else [parameters[name]])
    ]

    @wraps(command)
    def run(**values: Any) -> None:
        built = {name: group(**{f.name: values.pop(f.name) for f in fields(group)}) for name, group in groups.items()}
        command(**built, **values)

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


def numbers(name: str, text: str | None) -> list[float] | None:
    """The numbers in a flag's comma-separated value, or None if it was not given. `name` is the flag, for the error."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise DataError(
            f"{name} takes numbers with a decimal point, between commas, as in 0.95,0.90. Got {text!r}."
        ) from None


def words(items: list[str] | None) -> list[str] | None:
    """The values of a repeated flag as one list, in which commas also separate; None if it was not given."""
    return [word.strip() for item in items for word in item.split(",")] if items else None


def assignments(name: str, items: list[str] | None, example: str, last: bool = False) -> dict[str, str]:
    """The NAME=VALUE items of a repeated flag, as a dict. Each is split at its first =, or at its `last`.

    The flag's `name` and an `example` are for the error, which an item with no = or a repeated name raises.
    """
    assignments: dict[str, str] = {}
    for item in items or []:
        column, equals, value = item.rpartition("=") if last else item.partition("=")
        if not equals or column in assignments:
            raise DataError(
                f"{name} takes a column and its value, once for each column, as in {example}. Got {item!r}."
            )
        assignments[column] = value
    return assignments


def as_json(items: list[str] | None, kind: type) -> Any:
    """A flag's one value as a dict or a list, if it is written as such in JSON; and otherwise None.

    That form holds any name or label, even one with the characters that separate the parts of the usual form.
    """
    try:
        value = json.loads(items[0]) if items and len(items) == 1 else None
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, kind) else None


Devices = Annotated[str | None, flag("Fitting", "JAX's devices to use: a number, cpu, gpu or all.", metavar="WHICH")]
Backend = Annotated[str, flag("Fitting", "auto, numpy or jax. They give the same fit.", metavar="NAME")]


Censored = Annotated[
    list[str] | None, flag("Data", "A word that stands for a limit, as 'ct=Undetermined:>40'.", metavar="SPEC")
]


def limits(items: list[str] | None) -> dict[str, dict[str, str]] | None:
    """The argument `censored=` from --censored: 'ct=Undetermined:>40' gives {"ct": {"Undetermined": ">40"}}."""
    if whole := as_json(items, dict):
        return whole
    by_column: dict[str, dict[str, str]] = {}
    for item in items or []:
        if not (parts := re.fullmatch(r"(.+?)=(.*):([^:]+)", item, re.S)):
            raise DataError(
                f"--censored takes a column, word and limit, as in 'ct=Undetermined:>40', in quotes. Got {item!r}."
            )
        by_column.setdefault(parts[1], {})[parts[2]] = parts[3]
    return by_column or None


def device_choice(text: str | None) -> int | str | None:
    """The value of --devices as `Control` takes it: a number of devices as an int, and anything else as it is."""
    return int(text) if text and text.isdecimal() else text


DataFile = Annotated[
    str,
    Argument(
        help="CSV, TSV, Excel, Parquet, JSON Lines, Stata or SPSS; - for standard input.",
        metavar="FILE",
        show_default=False,
    ),
]
Sheet = Annotated[str | None, flag("Data", "A workbook's sheet.", metavar="NAME")]
Decimal = Annotated[str | None, flag("Data", "The decimal mark, if 1,234 is ambiguous: . or ,", metavar="MARK")]
Encoding = Annotated[str | None, flag("Data", "A text file's encoding, if it is misread.", metavar="NAME")]


@dataclass(frozen=True)
class Input:
    """The data file, and the flags that say how to read it."""

    file: DataFile
    truth: Annotated[str | None, flag("Data", "The gold standard; empty for the unverified.", metavar="COLUMN")] = None
    count: Annotated[str | None, flag("Data", "How many subjects each row stands for.", metavar="COLUMN")] = None
    levels: Annotated[
        list[str] | None,
        flag("Data", "A column's values in order, as scan=normal,abnormal; a|b merges two.", metavar="SPEC"),
    ] = None
    positive: Annotated[
        list[str] | None,
        flag("Data", "When a number is positive, as 'eggs>0' or 'ct<=35'; for a score, ct=low.", metavar="SPEC"),
    ] = None
    cluster: Annotated[
        str | None, flag("Data", "Rows are not independent within this column's values.", metavar="COLUMN")
    ] = None
    subject: Annotated[str | None, flag("Long form", "With a row for each result: whose it is.", metavar="COLUMN")] = (
        None
    )
    test_column: Annotated[str | None, flag("Long form", "Which test or rater gave it.", metavar="COLUMN")] = None
    result: Annotated[str | None, flag("Long form", "The result.", metavar="COLUMN")] = None
    weights: Annotated[
        str | None, flag("Survey", "Each subject's sampling weight.", "--weights", "--survey-weights", metavar="COLUMN")
    ] = None
    survey_cluster: Annotated[str | None, flag("Survey", "The units of the first stage.", metavar="COLUMN")] = None
    survey_strata: Annotated[
        list[str] | None, flag("Survey", "The strata that they were drawn in; repeat for more.", metavar="COLUMN")
    ] = None
    lonely: Annotated[
        str, flag("Survey", "For a stratum with one cluster: adjust, or certainty for no variance.", metavar="NAME")
    ] = "refuse"
    missing: Annotated[
        list[str] | None, flag("Data", "Another spelling of an empty cell; disease=9 for one column.", metavar="TEXT")
    ] = None
    incomplete: Annotated[
        str, flag("Data", "drop: leave out subjects with a blank covariate, group or score.", metavar="NAME")
    ] = "refuse"
    imputation: Annotated[
        str | None, flag("Data", "Fit each imputation that this column numbers, and pool them.", metavar="COLUMN")
    ] = None
    sheet: Sheet = None
    decimal: Decimal = None
    encoding: Encoding = None
    footer: Annotated[int, flag("Data", "Rows at the end that are not subjects, such as totals.", metavar="N")] = 0

    def _missing(self) -> Any:
        """The argument `missing=`: spellings by column if every --missing is COLUMN=TEXT, or else the list given."""
        if whole := as_json(self.missing, dict):
            return whole
        given = [text.partition("=") for text in self.missing or []]
        if not given or not all(column and equals for column, equals, _ in given):
            return self.missing
        return {column: [value for named, _, value in given if named == column] for column, _, _ in given}

    def _positive(self) -> dict[str, str]:
        """The argument `positive=`, by column. The = before a comparison may be left out, as in ct<=35."""
        if whole := as_json(self.positive, dict):
            return whole
        items = [re.sub(r"^([^=<>]+?)\s*(?=[<>])", r"\1=", item) for item in self.positive or []]
        return assignments("--positive", items, "'eggs>0', in quotes")

    def _levels(self) -> dict[str, Any]:
        """The argument `levels=`, by column."""
        if whole := as_json(self.levels, dict):
            return whole
        levels = assignments("--levels", self.levels, "scan=normal,abnormal")
        return {name: [level.split("|") for level in text.split(",")] for name, text in levels.items()}

    def laid_out(self, data: Any) -> Any:
        """The data wrapped in `Long` if the flags for long form were given, and otherwise as they are."""
        given = [name is not None for name in (self.subject, self.test_column, self.result)]
        if any(given) and not all(given):
            raise DataError("A file in long form needs all of --subject, --test-column and --result.")
        return Long(data, subject=self.subject, test=self.test_column, result=self.result) if any(given) else data

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that tell a fitting function how to read the data, with the unopened file as `data`."""
        survey = Survey(
            weights=self.weights, cluster=self.survey_cluster, strata=self.survey_strata or None, lonely=self.lonely
        )
        return {
            "data": File(self.file, sheet=self.sheet, decimal=self.decimal, encoding=self.encoding, footer=self.footer),
            "truth": self.truth,
            "count": self.count,
            "cluster": self.cluster,
            "survey": None if survey == Survey() else survey,
            "levels": self._levels(),
            "positive": self._positive(),
            "missing": self._missing(),
            "incomplete": self.incomplete,
        }


@dataclass(frozen=True)
class Fitting:
    """The flags that control EM, and where it runs."""

    starts: Annotated[int | None, flag("Fitting", "Starting points (10; 64 with a random effect).", metavar="N")] = None
    tolerance: Annotated[float, flag("Fitting", "Where EM stops (1e-10).", metavar="X")] = Control.tolerance
    max_iterations: Annotated[int, flag("Fitting", "The most steps (10000).", metavar="N")] = Control.max_iterations
    no_accelerate: Annotated[bool, flag("Fitting", "Run plain EM.", "--no-accelerate")] = False

    devices: Devices = None
    backend: Backend = "auto"

    def control(self, seed: int | None, progress: bool) -> Control:
        return Control(
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            starts=self.starts,
            seed=seed or 0,
            accelerate=not self.no_accelerate,
            devices=device_choice(self.devices),
            progress=progress,
            backend=self.backend,
        )


Tests = Annotated[
    list[str] | None,
    flag("Data", "A column of results; repeat for more. In long form, all by default.", "--test", metavar="COLUMN"),
]
