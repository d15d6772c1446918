"""One spelling for the many ways in which people write the same value."""

import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Label: TypeAlias = int | float | str

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII)
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))

_NOT_DONE = (
    "not done, no realizado, non fait, non réalisé, non realise, não realizado, nao realizado, nicht durchgeführt, "
    "nicht durchgefuehrt, non eseguito, non effettuato"
)
EMPTY_WORDS = frozenset(["", *"na n/a #n/a #n/d #nv <na> nan null . ? #null!".split(), *_NOT_DONE.split(", ")])
"""The keys of the usual ways to write an empty cell, such as NA, or "not done" in several languages."""


def tidy(text: str) -> str:
    """Text without stray spaces or invisible characters, in one Unicode form."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(text: str) -> str:
    """Text as it is compared: tidied, case-folded, in Unicode form NFKC, and with every dash a hyphen."""
    return unicodedata.normalize("NFKC", tidy(text)).translate(_DASHES).casefold()


def unaccented(text: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFD", text) if not unicodedata.combining(letter))


def key_of(value: Any) -> Label:
    """What a value is compared by: `1`, `1.0`, `True` and `" 1 "` are all 1, and an empty cell is ""."""
    if isinstance(value, str):
        text = fold(value)
        if not _NUMBER.fullmatch(text):
            return text[:-1] if text[-2:-1].isalpha() and text.endswith(".") else text
        value = int(text) if text.isdecimal() else float(text.replace(",", "."))
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    if isinstance(value, Real | Decimal | np.bool_):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[arg-type]
    return fold(str(value))


def label_of(value: Any) -> Label:
    """How a value is shown: a plain number, or the user's own text."""
    key = key_of(value)
    return tidy(str(value)) if isinstance(key, str) else key


def sort_key(key: Label) -> tuple[bool, Label]:
    """A sort key that puts numbers before text."""
    return isinstance(key, str), key
