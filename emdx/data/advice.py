"""What to pass when a column's labels cannot be read. Whatever is spelled out here gets pasted, so it must work."""

import shlex
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from emdx.arguments import as_list
from emdx.arrays import Array
from emdx.data.spelling import Label, sort_key
from emdx.phrases import quoted

if TYPE_CHECKING:
    from emdx.data.column import Column

_MOST_SPELLED = 12


def as_missing(name: Any, labels: Sequence[Label]) -> str:
    flags = " ".join(f"--missing {shlex.quote(f'{name}={label}')}" for label in labels)
    return f"missing={{{name!r}: {list(labels)!r}}} ({flags})"


def as_levels(name: Any, levels: Sequence[Any]) -> str:
    merged = [list(map(str, as_list(level))) for level in levels]
    flag = f"{name}={','.join('|'.join(values) for values in merged)}"
    expressible = "=" not in str(name) and not any(set(",|") & set(value) for values in merged for value in values)
    return f"levels={{{name!r}: {list(levels)!r}}}" + f" (--levels {shlex.quote(flag)})" * expressible


def for_labels(
    column: "Column",
    seen: Mapping[Label, Label],
    meanings: Mapping[Label, int | None],
    states: int | None,
    severity: Array,
    counts: Array | None,
) -> str:
    """`meanings` has 0 and 1 for the plainly negative and positive. `severity` is what the other columns say of each
    row, higher for the diseased, and NaN where they say nothing."""
    keys = sorted(seen, key=sort_key)
    strays = _strays(keys, meanings)
    if len(keys) > _MOST_SPELLED:
        return "Sort its values into a negative and a positive with levels=. For a score, use fit_roc (emdx roc)."
    if strays:
        labels = [seen[key] for key in strays]
        return (
            f"If {quoted(labels, 'or')} means 'not done', pass {as_missing(column.name, labels)}. Otherwise correct "
            "it, or give it a place in levels=, where a nested list merges values."
        )
    order = _ordered(column, keys, meanings, severity, counts)
    if order is None or len(order) < 2 or states not in (None, 2, len(order)):
        return "List its values in levels=, the negative first and the positive second. A nested list merges values."
    labels = [seen[key] for key in order]
    if len(labels) == (states or len(labels)):
        reading = (
            f"{labels[0]!r} is negative and {labels[1]!r} positive"
            if len(labels) == 2
            else f"{quoted(labels)} are in order from healthy"
        )
        return f"If {reading}, pass {as_levels(column.name, labels)}; if not, reorder them."
    cut = 1 if order[0] == 0 else len(labels) // 2
    sides = [side[0] if len(side) == 1 else side for side in (labels[:cut], labels[cut:])]
    return (
        f"To count {quoted(labels[cut:], most=_MOST_SPELLED)} as positive, pass {as_levels(column.name, sides)}; move "
        "values between the two for another cut-off. For every cut-off at once, use fit_roc (emdx roc)."
    )


def _strays(keys: Sequence[Label], meanings: Mapping[Label, int | None]) -> list[Label]:
    """A few values beside a complete coding, such as 9 beside 0 and 1, or 'refused' beside 'neg' and 'pos'."""
    numbers = [key for key in keys if not isinstance(key, str)]
    first = 0 if 0 in numbers else 1
    run = [key for place, key in enumerate(key for key in numbers if key >= first) if key == first + place]
    worded = [key for key in keys if isinstance(key, str) and meanings[key] is not None and (key != "-" or "+" in keys)]
    coded = [*run, *worded]
    complete = len(run) > 1 or {0, 1} <= {meanings[key] for key in coded}
    strays = [key for key in keys if key not in coded]
    return strays if complete and len(strays) <= 3 and not any(isinstance(key, float) for key in strays) else []


def _ordered(
    column: "Column", keys: list[Label], meanings: Mapping[Label, int | None], severity: Array, counts: Array | None
) -> list[Label] | None:
    """From healthy to diseased. Sorted words are as likely backwards as not, so those need the other columns' help."""
    weights = np.ones(len(severity)) if counts is None else counts
    told = np.isfinite(severity) & (weights > 0)
    rows = [told & column.holding([key]) for key in keys]
    means = np.array([np.average(severity[own], weights=weights[own]) if own.any() else np.nan for own in rows])
    known = np.isfinite(means)
    if not any(isinstance(key, str) for key in keys):
        backwards = 0 not in keys and known.sum() > 1 and means[known][0] > means[known][-1]
        return keys[::-1] if backwards else keys
    if len(keys) == 2 and (plain := [key for key in keys if meanings[key] in (0, 1)]):
        return sorted(keys, key=lambda key: (key == plain[0]) == (meanings[plain[0]] == 1))
    return [keys[place] for place in np.argsort(means)] if known.all() and np.ptp(means) > 0 else None
