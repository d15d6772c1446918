"""Small pieces of English for messages."""

from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from difflib import get_close_matches
from keyword import iskeyword


def listing(items: Iterable[object], last: str = "and", most: int = 8) -> str:
    """Join items as "a, b and c", cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def quoted(items: Iterable[object], last: str = "and", most: int = 8) -> str:
    """The `listing` of the items' reprs, as in "'a', 'b' and 'c'"."""
    return listing((repr(item) for item in items), last, most)


def counted(number: float, noun: str) -> str:
    """A number with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def suggestion(word: object, known: Iterable[object]) -> str:
    """The nearest known word as a question, with a leading space, or nothing."""
    spellings = {str(name).casefold(): name for name in known}
    nearest = get_close_matches(str(word).casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def in_formula(name: object) -> str:
    """A column's name as a formula must spell it."""
    text = str(name)
    return text if text.isidentifier() and not iskeyword(text) else f"`{text}`"


def span(low: float, high: float) -> str:
    """The text "low and high", rounded inward to 4 significant digits, so that either end is allowed when pasted."""
    ends = ((ROUND_CEILING, low), (ROUND_FLOOR, high))
    return " and ".join(f"{float(Context(4, rounding).create_decimal(f'{end:.13g}')):g}" for rounding, end in ends)


def p_in_text(value: float) -> str:
    """A p-value as it stands in a sentence, such as "p = 0.032" or "p < 0.001"."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
