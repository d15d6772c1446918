"""Terms such as `(1 | herd)` in a formula, which give each group a normal effect."""

import re
from typing import Any

from emdx.errors import DataError

MAX_EFFECT_GROUPS = 5_000
"""The most groups of one term, where their effects are sampled."""
MAX_INTEGRATED_GROUPS = 50_000
"""The same where they are integrated out."""
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_NAME = r"`[^`]+`|[^\s`:/|()+*]+"
_EFFECT = re.compile(r"\((.*?)\|(.*)\)", re.S)


def _terms(text: str) -> list[str]:
    """The formula's terms as text, split at each + that is in no bracket or quotation."""
    plain = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    depth, cuts = 0, [-1]
    for place, letter in enumerate(plain):
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "+" and not depth:
            cuts.append(place)
    return [text[start + 1 : end].strip() for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def without_effects(argument: str, text: Any) -> tuple[Any, list[tuple[str, ...]]]:
    """The formula without its random intercepts, and for each intercept the columns that define its groups.

    (1 | region / herd) gives two, ("region",) and ("region", "herd"). Random slopes are refused. A `text` that is not a
    string is returned as it is.
    """
    if not isinstance(text, str):
        return text, []
    fixed, effects = [], []
    for term in _terms(text.strip().removeprefix("~")):
        if not (effect := _EFFECT.fullmatch(term)) or "|" not in _QUOTED.sub("", term):
            fixed.append(term)
            continue
        if effect[1].strip() != "1" or not re.fullmatch(rf"\s*({_NAME})(\s*[:/]\s*({_NAME}))?\s*", effect[2]):
            raise DataError(
                f"{argument}={text!r} holds {term}. Groups can differ only in their level, written (1 | herd), or "
                "(1 | region / herd) for herds that are numbered within regions. Put a name with spaces in `backticks`."
            )
        names = tuple(name.strip("`") for name in re.findall(_NAME, effect[2]))
        effects += [names[:1], names] if "/" in _QUOTED.sub("", effect[2]) else [names]
    return (" + ".join(fixed) or "1", list(dict.fromkeys(effects))) if effects else (text, [])
