"""The one bibliography that reports and the manual share. Its entries are in `bibliography.md`, beside this file."""

import re
from functools import cache
from importlib.resources import files

_ENTRY = re.compile(r"(?P<authors>.+?) \((?P<year>\d{4})\)\.")


@cache
def references() -> dict[str, str]:
    """Each full reference, under the citation by which a text names it."""
    text = (files(__package__) / "bibliography.md").read_text(encoding="utf-8")
    entries = [" ".join(item.split()) for item in re.split(r"^- ", text, flags=re.M)[1:]]
    return {citation(entry): entry for entry in entries}


def citation(reference: str) -> str:
    """The authors and year by which a reference is cited.

    >>> citation("Hui SL, Walter SD (1980). Estimating the error rates of diagnostic tests.")
    'Hui and Walter, 1980'
    """
    parts = _ENTRY.match(reference)
    assert parts is not None, reference
    surnames = [author.rpartition(" ")[0] for author in parts["authors"].split(", ")]
    names = " and ".join(surnames) if len(surnames) <= 2 else f"{surnames[0]} et al."
    return f"{names}, {parts['year']}"


def cited_in(text: str) -> list[str]:
    """The full references of the works that a text cites."""
    return [reference for name, reference in references().items() if name in text]
