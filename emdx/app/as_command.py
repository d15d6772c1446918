"""A call as a command for a POSIX shell. Every word is quoted, so names and labels stay text."""

import json
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import emdx
from emdx.app.calls import REPORT, WORKBOOK, Call

Flag = tuple[str, Any]
"""A flag's name and its value, which is True for a flag that takes none."""

_COMMANDS = {"two_by_two": "table", "Design": "plan"}
_FLAGS = {"tests": "test", "measures": "measure", "priors": "prior", "columns": "column"}
_PLAIN = re.compile(r"[\w+-]([\w .+/#()-]*[\w.+)-])?")
"""A name or a label with none of the characters that separate the parts of a flag's value."""
_OF_TABLES = {
    "comparisons": ("compare", "all"),
    "bounds": ("bounds", True),
    "coefficients": ("coefficients", True),
    "goodness_of_fit": ("check", True),
}


def command(call: Call) -> str:
    data = call.arguments.get("data")
    file = data.data if isinstance(data, emdx.Long) else data
    start = ["emdx", _COMMANDS.get(call.function, call.function.removeprefix("fit_")), *([file.path] if file else [])]
    flags = _of_a_plan(call) if call.function == "Design" else _of_a_fit(call)
    return " \\\n  ".join([shlex.join(start), *(_written(name, value) for name, value in flags)])


def _written(name: str, value: Any) -> str:
    flag = f"--{name.replace('_', '-')}"
    return flag if value is True else f"{flag} {shlex.quote(str(value))}"


def _joined(values: Iterable[Any], between: str = ",") -> str:
    return between.join("none" if value is None else str(value) for value in values)


def _of_a_plan(call: Call) -> Iterator[Flag]:
    yield "prevalence", call.arguments["prevalence"]
    yield "test", f"test={_joined(call.arguments['tests']['test'])}"
    yield from (("verification", f"{result}={part}") for result, part in call.arguments.get("verification", {}).items())
    yield from call.options.items()


def _of_a_fit(call: Call) -> Iterator[Flag]:
    for name, value in call.arguments.items():
        yield from _of_argument(name, value)
    for name, value in call.options.items():
        yield {"prevalence": "at_prevalence", **_FLAGS}.get(name, name), _joined(value) if name == "measures" else value
    yield from (_OF_TABLES[name] for name in call.tables if name in _OF_TABLES)
    if "cutoff" in call.tables:
        required = [f"{name}={value}" for name, value in call.tables["cutoff"].arguments.items() if name != "level"]
        yield "cutoff", required[0] if required else "youden"
    yield from (("report", REPORT), ("output", WORKBOOK))


def _of_argument(name: str, value: Any) -> Iterator[Flag]:
    flag = _FLAGS.get(name, name)
    if isinstance(value, emdx.Long):
        yield from (("subject", value.subject), ("test_column", value.test), ("result", value.result))
        yield from _of_argument(name, value.data)
    elif isinstance(value, emdx.File):
        yield from (
            (each, getattr(value, each)) for each in ("sheet", "decimal", "encoding", "footer") if getattr(value, each)
        )
    elif isinstance(value, emdx.Survey):
        given = [
            ("weights", value.weights),
            ("survey_cluster", value.cluster),
            *(("survey_strata", each) for each in value.strata or ()),
        ]
        yield from ((each, column) for each, column in given if column is not None)
        yield from [("lonely", value.lonely)] if value.lonely != "refuse" else []
    elif name in _SPECS:
        is_plain = all(_PLAIN.fullmatch(str(text)) for text in _texts(name, value))
        yield from (
            (flag, spec) for spec in (_SPECS[name](value) if is_plain else [json.dumps(value, ensure_ascii=False)])
        )
    elif name == "validation":
        yield from (
            (flag, f"{measure}:{test}={_joined(counts, '/')}")
            for test in value
            for measure, counts in value[test].items()
        )
    elif isinstance(value, Mapping):
        yield from (
            (flag, f"{key}={_joined(each) if isinstance(each, tuple) else each}") for key, each in value.items()
        )
    elif isinstance(value, list):
        yield from ((flag, each) for each in value)
    elif isinstance(value, tuple):
        yield flag, _joined(value, "," if name == "reference" else "/")
    else:
        yield flag, value


def _texts(name: str, value: Any) -> Iterator[Any]:
    """Yield the user's names and labels in an argument's value."""
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield key
            # A comparison, such as "<=35", is ours.
            if not (name in ("positive", "censored") and isinstance(each, str)):
                yield from _texts(name, each)
    elif isinstance(value, list):
        yield from (text for each in value for text in _texts(name, each)) if value else [""]
    else:
        yield value


def _levels(levels: Mapping[str, list[Any]]) -> Iterator[str]:
    for name, of_column in levels.items():
        yield f"{name}={_joined(_joined(level, '|') if isinstance(level, list) else level for level in of_column)}"


_SPECS: dict[str, Callable[[Any], Iterable[str]]] = {
    "levels": _levels,
    "missing": lambda missing: (f"{name}={label}" for name in missing for label in missing[name]),
    "positive": lambda rules: (f"{name}={rule}" if rule == "low" else f"{name}{rule}" for name, rule in rules.items()),
    "censored": lambda limits: (f"{name}={word}:{limit}" for name in limits for word, limit in limits[name].items()),
    "dependence": lambda blocks: map(_joined, blocks),
}
"""The usual form of each flag that holds the user's text between separators. Such a flag takes JSON too."""
