"""Decide which of a column's labels means which result. Nothing ambiguous is guessed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from emdx.core.arguments import as_list
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import listing, quoted
from emdx.data import remedies
from emdx.data.coding import advice
from emdx.data.coding.words import INDETERMINATE, PLAIN, meanings_of
from emdx.data.column import Column, read_column
from emdx.data.spelling import Label, key_of, label_of, sort_key
from emdx.data.table import Table
from emdx.errors import DataError

UNCODED = -2
"""The code of a label that only rows with a count of zero have."""


@dataclass(frozen=True)
class Coding:
    """The levels of a test or of the truth, and the values in its column that stand for each.

    `labels` names the levels in order. The first `determinate` of them each indicate a state, and any others are
    indeterminate. `codes` maps a value's key (see `key_of`) to its level, and `empty` holds the keys that mean no
    result. A coding is `stated` if the user gave it, and it was not inferred from the labels.
    """

    name: Any
    labels: tuple[Label, ...]
    codes: dict[Label, int]
    empty: frozenset[Label]
    determinate: int
    stated: bool = False

    @property
    def size(self) -> int:
        return len(self.labels)

    def column(self, table: Table, counts: Array | None = None) -> Column:
        return read_column(table, self.name, counts, named=self.codes if self.stated else ())

    def read(self, table: Table, counts: Array | None = None) -> Array:
        return self.encode(self.column(table, counts))

    def encode(self, column: Column) -> Array:
        """Each row's level, or MISSING."""
        known = dict.fromkeys(self.empty, MISSING) | self.codes
        unknown = {key: label for key, label in column.seen().items() if key not in known}
        if unknown:
            labels = list(unknown.values())
            remedy = (
                f"if it means 'not done' pass {remedies.as_missing(self.name, labels)}"
                if len(labels) <= 8
                else "name it in missing="
            )
            raise DataError(
                f"Column {self.name!r} holds {quoted(labels)} (first in {column.first(unknown)}), but its levels are "
                f"{quoted(self.labels)}. Correct the data; or when fitting, list the value in levels=, or {remedy}."
            )
        return column.translate([known.get(key, UNCODED) for key in column.keys])


def level_codes(name: Any, levels: Any) -> dict[Label, int]:
    """The level of each value that `levels` lists, by the value's key. The values in a nested list share a level."""
    codes: dict[Label, int] = {}
    for code, values in enumerate(as_list(levels)):
        for value in as_list(values):
            if codes.setdefault(key_of(value), code) != code:
                raise DataError(f"levels for {name!r} has {value!r} in two places. List each value once.")
    return codes


def stated_coding(name: Any, levels: Any, empty: frozenset[Label], states: int | None) -> Coding:
    """The coding that the user gave in `levels`."""
    merged = [as_list(level) for level in as_list(levels)]
    if len(merged) < 2 or not all(merged):
        raise DataError(f"levels for {name!r} must list at least two values, the negative first. Got {levels!r}.")
    labels = tuple(label_of(values[0]) if len(values) == 1 else "|".join(map(str, values)) for values in merged)
    return Coding(name, labels, level_codes(name, merged), empty, min(len(labels), states or len(labels)), stated=True)


def inferred_coding(column: Column, empty: frozenset[Label], states: int | None, least: int = 2) -> Coding:
    """The coding that a column's labels plainly imply. If they are ambiguous, it raises `Unreadable`.

    `states` is None when this column, the truth, decides the number of states. `least` is the number of levels that the
    column is known to have, even if some do not occur.
    """
    seen = {key: label for key, label in column.seen().items() if key not in empty}
    meanings = meanings_of(seen)
    unknown = [key for key, meaning in meanings.items() if meaning is None]
    if unknown:
        values = quoted(seen[key] for key in unknown)
        verb = "is not a label" if len(unknown) == 1 else "are not labels"
        raise Unreadable(column, seen, f"{values} (first in {column.first(unknown)}) {verb} that emdx knows")
    if "-" in seen and "+" not in seen and len(seen) > 1:
        raise Unreadable(
            column, seen, f"with no '+' beside it, '-' (first in {column.first(['-'])}) may mean 'not done'"
        )
    codes = {key: meaning for key, meaning in meanings.items() if meaning is not None}
    determinate = max(2, least, max(codes.values(), default=0) + 1)
    _check_numbers(column, seen, codes, determinate, states, least)
    codes = {key: determinate if code == INDETERMINATE else code for key, code in codes.items()}
    spelled = {codes[key]: seen[key] for key in sorted(seen, key=sort_key, reverse=True)}
    worded = any(isinstance(key, str) for key in seen)
    labels = [spelled.get(code, ("negative", "positive")[code] if worded and code < 2 else code)
              for code in range(max(determinate, max(spelled, default=0) + 1))]  # fmt: skip
    # Other spellings of the same levels may turn up in new data.
    synonyms = {
        word: code for word, code in PLAIN.items() if code != INDETERMINATE and word != "-" and determinate == 2
    }
    every: dict[Label, int] = {**{code: code for code in range(determinate)}, **synonyms}  # type: ignore[dict-item]
    labelled = column.table.labels(column.name)
    # A Stata or SPSS code is not read as a level if its value label says something else.
    misleading = {key for key, label in labelled.items() if key in every and codes.get(key_of(label)) != every[key]}
    every = {key: code for key, code in every.items() if key not in empty | misleading}
    return Coding(column.name, tuple(labels), every | codes, empty, min(determinate, states or determinate))


def _check_numbers(
    column: Column, seen: dict[Label, Label], codes: dict[Label, int], size: int, states: int | None, least: int
) -> None:
    """Raise `Unreadable` if numeric codes imply over two determinate levels (`size`) and could be misread."""
    if size == 2:
        return
    numbers = sorted(key for key in seen if isinstance(key, int))
    if any(isinstance(key, str) and code != INDETERMINATE for key, code in codes.items()):
        raise Unreadable(column, seen, "it mixes numbers above 1 with words for negative and positive")
    if numbers and numbers[-1] > 1 and 0 not in numbers:
        raise Unreadable(column, seen, "codes that do not start at 0 are ambiguous (is 1 negative, or positive?)")
    if states is None and len(numbers) < size:
        raise Unreadable(column, seen, "its codes have a gap, so one of them may mean 'not done'")
    if states is not None and size > max(states, least):
        raise Unreadable(
            column, seen, f"it has more levels than the {states} states (is {size - 1} strongly positive?)"
        )


class Unreadable(DataError):
    """A column's labels are ambiguous. Whoever knows the other columns adds the remedy."""

    def __init__(self, column: Column, seen: dict[Label, Label], cause: str) -> None:
        labels = [seen[key] for key in sorted(seen, key=sort_key)]
        super().__init__(f"Cannot read column {column.name!r}: {cause}. It holds {quoted(labels)}.")
        self.column, self.seen = column, seen

    def with_remedy(self, states: int | None, severity: Array, counts: Array | None) -> DataError:
        """A DataError with this message, followed by the advice of `advice.for_labels`."""
        meanings = meanings_of(self.seen)
        return DataError(f"{self} {advice.for_labels(self.column, self.seen, meanings, states, severity, counts)}")


def describe(names: Iterable[Any], labels: Sequence[Label]) -> str:
    """A pattern of results in words, as in "psa=0, dre=0"."""
    pairs = [f"{name}={label}" for name, label in zip(names, labels, strict=True)]
    return ", ".join(pairs) if len(pairs) <= 8 else listing(pairs)
