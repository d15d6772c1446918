"""What to pass when a column's labels cannot be read."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import quoted
from emdx.data.column import Column
from emdx.data.remedies import as_levels, as_missing
from emdx.data.spelling import Label, sort_key

MOST_SPELLED = 12
"""The most labels that a piece of advice lists one by one."""
_GRADE = re.compile(r"\+|\b(pos|reac?ti|tra[cz]|weak|faint|scant|strong|d[eé]bil|fuerte)")
_UNDONE = re.compile(
    r"^(not? ?|un|never )(examined|tested|verified|assessed|performed|biops|available|applicable|known|labell?ed)"
    r"|^(refused|declined|pending|missing|lost)\b"
)


def for_labels(
    column: Column,
    seen: Mapping[Label, Label],
    meanings: Mapping[Label, int | None],
    states: int | None,
    severity: Array,
    counts: Array | None,
) -> str:
    """Advice, in a sentence or two, on the `levels=` or `missing=` that would make this column readable.

    `seen` maps each value's key to its label. `meanings` has 0 and 1 for the plainly negative and positive. `severity`
    is each row's level in another column, higher for the diseased, and NaN where that column says nothing.
    """
    keys = sorted(seen, key=sort_key)
    if len(keys) > MOST_SPELLED:
        return "Sort its values into a negative and a positive with levels=. For a score, use fit_roc (emdx roc)."
    undone = [key for key in keys if isinstance(key, str) and _UNDONE.search(key)]
    strays = undone if 0 < len(undone) <= len(keys) - 2 else _strays(keys, meanings)
    means = _mean_severity(column, keys, severity, counts, least=10)
    if strays and (strays == undone or not _graded(strays, keys, means)):
        labels = [seen[key] for key in strays]
        return (
            f"If {quoted(labels, 'or')} means 'not done', pass {as_missing(column.name, labels)}. Otherwise correct "
            "it, or give it a place in levels=, where a nested list merges values."
        )
    order = _ordered(keys, meanings, _mean_severity(column, keys, severity, counts))
    if order is None and states == len(keys) > 2:
        in_any_order = as_levels(column.name, [seen[key] for key in keys])
        return f"List its values, as in {in_any_order}, but put them in order from healthy."
    if order is None and len(keys) == 2 and states in (None, 2):
        first, second = (seen[key] for key in keys)
        return (
            f"Say which is the positive. If it is {second!r}, pass {as_levels(column.name, [first, second])}. If it "
            f"is {first!r}, pass {as_levels(column.name, [second, first])}."
        )
    if order is None or len(order) < 2 or states not in (None, 2, len(order)):
        return "List its values in levels=, the negative first and the positive second. A nested list merges values."
    labels = [seen[key] for key in order]
    if len(labels) == (states or len(labels)):
        reading = (
            f"{labels[0]!r} is negative and {labels[1]!r} positive"
            if len(labels) == 2
            else f"{quoted(labels)} are in order from healthy"
        )
        otherwise = "" if len(labels) == 2 else " If one of them means 'not done', name it in missing= instead."
        return f"If {reading}, pass {as_levels(column.name, labels)}; if not, reorder them.{otherwise}"
    cut = 1 if meanings[order[0]] == 0 else len(labels) // 2
    sides = [side[0] if len(side) == 1 else side for side in (labels[:cut], labels[cut:])]
    return (
        f"To count {quoted(labels[cut:], most=MOST_SPELLED)} as positive, pass {as_levels(column.name, sides)}; move "
        "values between the two for another cut-off. For every cut-off at once against a gold standard, use "
        "fit_roc (emdx roc)."
    )


def _strays(keys: Sequence[Label], meanings: Mapping[Label, int | None]) -> list[Label]:
    """The keys, at most three, that are left over beside a complete coding; or else an empty list.

    Examples are 9 beside 0 and 1, and 'refused' beside 'neg' and 'pos'.
    """
    numbers = [key for key in keys if not isinstance(key, str)]
    first = 0 if 0 in numbers else 1
    run = [key for place, key in enumerate(key for key in numbers if key >= first) if key == first + place]
    worded = [key for key in keys if isinstance(key, str) and meanings[key] is not None and (key != "-" or "+" in keys)]
    coded = [*run, *worded]
    complete = len(run) > 1 or {0, 1} <= {meanings[key] for key in coded}
    strays = [key for key in keys if key not in coded]
    return strays if complete and len(strays) <= 3 and not any(isinstance(key, float) for key in strays) else []


def _graded(strays: Sequence[Label], keys: Sequence[Label], means: Array) -> bool:
    """Whether some of the `strays` seem to be grades of a positive, and not codes for "not done".

    The signs are a word such as "weak", several whole numbers from 1 to 6, or a mean severity (`means`, by key) above
    that of every key that is not a stray.
    """
    if any(_GRADE.search(key) for key in strays if isinstance(key, str)):
        return True
    if sum(isinstance(key, int) and 0 < key < 7 for key in strays) > 1:
        return True
    stray = np.array([key in strays for key in keys])
    return bool((means[stray] > np.fmax.reduce(means[~stray])).any())


def _mean_severity(column: Column, keys: list[Label], severity: Array, counts: Array | None, least: int = 1) -> Array:
    """The mean severity of the subjects with each key; NaN if it is known for fewer than `least` of them."""
    weights = np.where(np.isfinite(severity), 1 if counts is None else counts, 0)
    rows = [(weights > 0) & column.holding([key]) for key in keys]
    return np.array(
        [np.average(severity[r], weights=weights[r]) if weights[r].sum() >= least else np.nan for r in rows]
    )


def _ordered(keys: list[Label], meanings: Mapping[Label, int | None], means: Array) -> list[Label] | None:
    """The keys in their likely order from healthy to diseased, or None if there is no telling.

    Words in alphabetical order are as likely backwards as not, so they are ordered by their plain meanings, or by
    `means`, the mean severity of each key.
    """
    known = np.isfinite(means)
    if not any(isinstance(key, str) for key in keys):
        backwards = 0 not in keys and known.sum() > 1 and means[known][0] > means[known][-1]
        return keys[::-1] if backwards else keys
    if len(keys) == 2 and (plain := [key for key in keys if meanings[key] in (0, 1)]):
        return sorted(keys, key=lambda key: (key == plain[0]) == (meanings[plain[0]] == 1))
    means = np.where([meanings[key] == 0 for key in keys], -1, means)
    return [keys[place] for place in np.argsort(means)] if known.all() and np.ptp(means) > 0 else None
