"""A first look at a table: its columns, and how their labels would be read."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emdx.core.arguments import whole_number
from emdx.data import value_labels
from emdx.data.coding.censoring import limit_in
from emdx.data.coding.labels import inferred_coding
from emdx.data.coding.words import INDETERMINATE, NEGATIVE, POSITIVE, meanings_of
from emdx.data.column import Column, distinct
from emdx.data.numbers import looks_numeric
from emdx.data.opening import as_table
from emdx.data.spelling import EMPTY_WORDS, Label, key_of, label_of, sort_key
from emdx.data.table import Table
from emdx.errors import DataError

MOST_LABELS = 20
_MOST_SPELLINGS = 10 * MOST_LABELS
_PLAIN_NUMBER = r"\s*[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?\s*"
_MEANINGS = {NEGATIVE: "negative", POSITIVE: "positive", INDETERMINATE: "indeterminate"}


class LabelPreview(NamedTuple):
    """One value of a column, the number of `rows` that hold it, and what it is `read_as` in a binary test."""

    label: Label
    rows: int
    read_as: str | None


class ColumnPreview(NamedTuple):
    """One column. It is `numeric` if most of its values are numbers, and `complete` if `labels` has them all."""

    name: Any
    numeric: bool
    complete: bool
    labels: tuple[LabelPreview, ...]


@dataclass(frozen=True, eq=False)
class Preview:
    """What `preview` returns."""

    rows: int
    head: pd.DataFrame
    columns: tuple[ColumnPreview, ...]
    notes: tuple[str, ...]


def preview(data: Any, rows: int = 5) -> Preview:
    """Look at a table as a fit would read it, before choosing its columns.

    The result has the table's number of `rows`, any `notes` on how the file was read, and the `columns`. Its `head`
    shows as many rows as the argument `rows` asks for, as text.

    Each column has a `name` and its `labels`. It is `numeric` if most of its values are numbers, or limits such as <5.
    With over 20 different values, the labels are not `complete`: they are only the words, if there are at most 20.

    A label is `read_as` "negative", "positive", "indeterminate" or "empty". It is None if a fit would need `levels=`.

    >>> import emdx
    >>> (scan,) = emdx.preview({"scan": ["pos", "neg", "faint", "POS", None]}).columns
    >>> [(value.label, value.rows, value.read_as) for value in scan.labels]
    [('', 1, 'empty'), ('faint', 1, None), ('neg', 1, 'negative'), ('pos', 2, 'positive')]
    """
    table, shown = as_table(data), whole_number("rows", rows, 0)
    alone = [_one_column(table, position) for position in range(len(table.names))]
    head = pd.DataFrame([_as_text(column, shown) for column in alone], index=list(table.names)).T
    return Preview(table.rows, head, tuple(map(_previewed, alone)), table.notes)


def _one_column(table: Table, position: int) -> Table:
    """A table of just that column, in which a repeated name or an error cell is no fault yet."""
    labels = {0: table.value_labels[position]} if position in table.value_labels else {}
    names = [table.names[position]]
    return replace(table, names=names, fetch=lambda _: table.fetch(position), value_labels=labels, faults={}, long=None)


def _as_text(table: Table, rows: int) -> list[str]:
    cells = value_labels.shown(list(table.fetch(0)[:rows]), table.value_labels.get(0, {}), ())
    return [cell if isinstance(cell, str) else str(_label(cell)) for cell in cells]


def _label(value: Any) -> Label:
    return "" if key_of(value) == "" else label_of(value)


def _previewed(table: Table) -> ColumnPreview:
    (name,) = table.names
    try:
        index, values = distinct(table.fetch(0))
    except DataError:
        return ColumnPreview(name, False, False, ())
    values = value_labels.shown(values, labels, ()) if (labels := table.value_labels.get(0)) else values
    counts = np.bincount(np.where(index < 0, len(values) - 1, index), minlength=len(values))
    places = np.flatnonzero(counts)

    # A million different numbers are set aside at once, and not looked at one by one.
    plain = pd.Series([str(values[place]) for place in places]).str.fullmatch(_PLAIN_NUMBER).to_numpy(bool)
    if (~plain).sum() > _MOST_SPELLINGS:
        return ColumnPreview(name, bool(plain.mean() > 0.5), False, ())
    listed = places if len(places) <= _MOST_SPELLINGS else places[~plain]
    seen: dict[Label, Label] = {}
    held: dict[Label, int] = {}
    for place in listed:
        key = key_of(values[place])
        seen.setdefault(key, _label(values[place]))
        held[key] = held.get(key, 0) + int(counts[place])

    words = [key for key in seen if not (looks_numeric(key) or limit_in(key))]
    numbers = len(places) - len(listed) + len(seen) - len(words)
    numeric = numbers > len(set(words) - EMPTY_WORDS)
    complete = len(listed) == len(places) and len(seen.keys() - EMPTY_WORDS) <= MOST_LABELS
    kept = list(seen) if complete else words if len(words) <= MOST_LABELS else []
    column = Column(table, name, index, values, [], counts > 0) if complete else None
    meanings = _meanings([key for key in kept if key not in EMPTY_WORDS], column)
    found = (
        LabelPreview(seen[key], held[key], "empty" if key in EMPTY_WORDS else meanings[key])
        for key in sorted(kept, key=sort_key)
    )
    return ColumnPreview(name, numeric, complete, tuple(found))


def _meanings(keys: list[Label], whole: Column | None) -> dict[Label, str | None]:
    """What each key means. If a fit could not read the `whole` column, only the plainest of them have a meaning."""
    if whole is not None:
        try:
            coding = inferred_coding(replace(whole, keys=list(map(key_of, whole.values))), EMPTY_WORDS, states=2)
            return {key: _MEANINGS.get(coding.codes[key], "indeterminate") for key in keys}
        except DataError:
            pass
    # A dash may mean "not done", and without a 0 there is no telling what a 1 means.
    doubtful = [key for key, partner in (("-", "+"), (1, 0)) if partner not in keys]
    return {
        key: None if key in doubtful or meaning is None else _MEANINGS.get(meaning)
        for key, meaning in meanings_of(keys).items()
    }
