"""JSON Lines, in which each line is an object that holds one row; and a JSON array of such objects."""

import json
import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import pandas as pd

from emdx.data.table import Table, check_columns
from emdx.errors import DataError
from emdx.source import File

_OPENING = re.compile(r'\s*(\[\s*)?\{\s*("(?:[^"\\\n]|\\.)*"\s*:|\}\s*[\r\n])')
"""The start of an object's first key, or an empty object. A CSV file's header may start with a brace, but not so."""
_LINE_END = re.compile(r"\r\n?|\n")
"""Not `str.splitlines`, which also splits on characters that a JSON string may hold."""


def is_json(text: str) -> bool:
    return bool(_OPENING.match(text))


def read(text: str, file: File) -> Table:
    """The objects as a table. A key that an object lacks is empty, and a nested key is named as in "scores.judge"."""
    lines, rows = zip(
        *((line, dict(_flattened(record, "", line, file))) for line, record in _records(text, file)), strict=True
    )
    names = list(dict.fromkeys(name for row in rows for name in row))
    check_columns(len(names), file.name)
    fetch = cache(lambda position: pd.Series([row.get(names[position]) for row in rows]))
    return Table(names, len(rows), fetch, lines, decimal=file.decimal)


class _Pairs(list[tuple[str, Any]]):
    """An object's keys and values, in which a repeated key can still be seen."""


def _records(text: str, file: File) -> Iterator[tuple[int, Any]]:
    """Yield each object with its line's number; or in an array, with its place. Both count from 1."""
    if text.lstrip().startswith("["):
        yield from enumerate(_parsed(text, 1, file), 1)
        return
    for line, source in enumerate(_LINE_END.split(text), 1):
        if source.strip():
            yield line, _parsed(source, line, file)


def _parsed(source: str, first_line: int, file: File) -> Any:
    try:
        return json.loads(source, object_pairs_hook=_Pairs)
    except (ValueError, RecursionError) as error:
        line, reason = first_line + getattr(error, "lineno", 1) - 1, getattr(error, "msg", "too long or too deep")
        raise DataError(
            f"Line {line} of {file.name} is not valid JSON ({reason}). In JSON Lines, each line is one whole object. "
            "If the file was cut short, correct or delete that line."
        ) from None


def _flattened(record: Any, prefix: str, line: int, file: File) -> list[tuple[str, Any]]:
    """An object's cells, by their columns' names. An array is kept as text, since it is no single value."""
    if not isinstance(record, _Pairs):
        raise DataError(f'Row {line} of {file.name} is not an object, as {{"test": 1}} is. Correct or delete it.')
    cells: list[tuple[str, Any]] = []
    for key, value in record:
        if isinstance(value, _Pairs):
            cells += _flattened(value, f"{prefix}{key}.", line, file)
        else:
            cells.append((prefix + key, json.dumps(value) if isinstance(value, list) else value))
    if len(dict(cells)) < len(cells):
        names = [name for name, _ in cells]
        repeated = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Row {line} of {file.name} has the key {repeated!r} twice. Keep the one that you mean.")
    return cells
