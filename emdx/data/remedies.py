"""Arguments spelled out for a message, in Python and as flags. Users paste the text, so it must work."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from emdx.core.arguments import as_list
from emdx.data.spelling import Label

DROP = "to leave those subjects out of a fit, pass incomplete='drop' (--incomplete drop)"
TWO_STATES = "Fit again with no states=, and merge any further states or grades with levels=."


def as_missing(name: Any, labels: Sequence[Label]) -> str:
    flags = " ".join(f"--missing {shlex.quote(f'{name}={label}')}" for label in labels)
    return f"missing={{{name!r}: {list(labels)!r}}} ({flags})"


def as_positive(name: Any, rule: str) -> str:
    flag = f"{name}={rule}" if rule.isalpha() or set("<>") & set(str(name)) else f"{name}{rule}"
    return f"positive={{{name!r}: {rule!r}}} (--positive {shlex.quote(flag)})"


def as_levels(name: Any, levels: Sequence[Any]) -> str:
    """The `levels=` argument as text, with its flag unless a name or value holds one of the flag's separators."""
    merged = [list(map(str, as_list(level))) for level in levels]
    flag = f"{name}={','.join('|'.join(values) for values in merged)}"
    expressible = "=" not in str(name) and not any(set(",|") & set(value) for values in merged for value in values)
    return f"levels={{{name!r}: {list(levels)!r}}}" + (f" (--levels {shlex.quote(flag)})" if expressible else "")


def as_censored(name: Any, limits: Mapping[Label, str]) -> str:
    flags = " ".join(f"--censored {shlex.quote(f'{name}={cell}:{limit}')}" for cell, limit in limits.items())
    return f"censored={{{name!r}: {dict(limits)!r}}} ({flags})"


def as_continuous(families: Mapping[Any, str]) -> str:
    flags = " ".join(f"--continuous {shlex.quote(f'{name}={family}')}" for name, family in families.items())
    return f"continuous={dict(families)!r} ({flags})"


def as_dilution(name: Any, factor: int) -> str:
    return f"dilution={{{name!r}: {factor}}} (--dilution {shlex.quote(f'{name}={factor}')})"
