"""Remember the call that made a fit, so that a report can show it and never overwrite its input."""

import inspect
import os
from collections.abc import Callable
from dataclasses import fields, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from emdx.data.table import Table
from emdx.results.fit import Fit
from emdx.source import File, Long

Arguments = ParamSpec("Arguments")
Kind = TypeVar("Kind", bound=Fit)


def recorded(fitter: Callable[Arguments, Kind]) -> Callable[Arguments, Kind]:
    """Decorate a `fit_*` function so that its fit keeps the call, as code, and the path of any input file."""
    signature = inspect.signature(fitter)

    @wraps(fitter)
    def fit(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Kind:
        result = fitter(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        data = given.pop("data", None)
        layout = data if isinstance(data, Long) else data.long.layout if isinstance(data, Table) and data.long else None
        data = data.data if isinstance(data, Long) else data
        data = data.source if isinstance(data, Table) else data
        path = data.path if isinstance(data, File) else data if isinstance(data, str | os.PathLike) else None
        shown = {
            name: _code(value)
            for name, value in given.items()
            if not _unchanged(value, signature.parameters[name].default)
        }
        words = ["data" if path is None else _code(data)] if "data" in signature.parameters else []
        if layout is not None:
            words[0] = (
                f"emdx.Long({words[0]}, subject={layout.subject!r}, test={layout.test!r}, result={layout.result!r})"
            )
        words += (f"{name}={code}" for name, code in shown.items())
        stored = None if isinstance(data, File) and data.content is not None else path
        source = stored if stored in (None, "-") else os.path.abspath(os.path.expanduser(stored))
        return replace(result, _call=f"emdx.{fitter.__name__}({', '.join(words)})", _source=source)

    return fit


def _unchanged(value: Any, default: Any) -> bool:
    """Whether an argument is its default or is empty, and so can be left out of the recorded call."""
    return _code(value) in (_code(default), "{}", "[]", "emdx.Control()")


def _code(value: Any) -> str:
    """Python source for an argument's value. A dataclass shows only the fields that differ from their defaults."""
    if hasattr(value, "__dataclass_fields__"):
        settings = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
        changed = [f"{name}={_code(v)}" for name, v in settings.items() if v != getattr(type(value), name, None)]
        plain_path = isinstance(value, File) and len(changed) == 1
        return _code(value.path) if plain_path else f"emdx.{type(value).__name__}({', '.join(changed)})"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {_code(item)}' for key, item in value.items())}}}"
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return repr(np.asarray(value).tolist() if hasattr(value, "tolist") else value)
