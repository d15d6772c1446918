"""A call as a Python program. Every name and label goes through `repr`, so it stays text."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import emdx
from emdx.app.calls import REPORT, Call, Step

_WIDTH = 44
"""A call that is longer has a line for each argument, since it is shown in a narrow column."""


def program(call: Call) -> str:
    if call.function == "Design":
        made, asked = (
            _called("design = emdx.Design", call.arguments),
            _called("size = design.sample_size", call.options),
        )
        return f"import emdx\n\n{made}\n{asked}\nprint(int(size))"
    lines = ["import emdx", "", _called(f"fit = emdx.{call.function}", call.arguments)]
    lines += [_called(f"{name} = {_method(step)}", step.arguments) for name, step in call.tables.items()]
    tables = {"tables": _Code(f"{{{', '.join(f'{name!r}: {name}' for name in call.tables)}}}")} if call.tables else {}
    lines.append(_called("fit.report", {"path": REPORT, **call.options, **tables}))
    return "\n".join(lines)


class _Code(str):
    """Text that is Python already."""


def _method(step: Step) -> str:
    return f"fit.{step.method}" if step.score is None else f"fit.score({step.score!r}).{step.method}"


def _called(start: str, arguments: Mapping[str, Any]) -> str:
    written = [
        _value(value) if name in ("data", "path") else f"{name}={_value(value)}" for name, value in arguments.items()
    ]
    if len(line := f"{start}({', '.join(written)})") <= _WIDTH or not written:
        return line
    return "\n".join([f"{start}(", *(f"    {each}," for each in written), ")"])


def _value(value: Any) -> str:
    if isinstance(value, _Code):
        return value
    if not isinstance(value, emdx.File | emdx.Long | emdx.Survey):
        return repr(value)
    changed = [
        field for field in dataclasses.fields(value) if field.repr and getattr(value, field.name) != field.default
    ]
    if isinstance(value, emdx.File) and len(changed) == 1:
        return repr(value.path)
    written = (f"{field.name}={_value(getattr(value, field.name))}" for field in changed)
    return f"emdx.{type(value).__name__}({', '.join(written)})"
