"""The pieces of a summary or a report, which the text and HTML writers both lay out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

INDENT = "  "


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    label: str = ""


class Caution(NamedTuple):
    """A `FitWarning`, with the sentence that says where the manual explains it."""

    code: str
    text: str
    further: str


class Grid(NamedTuple):
    """A table of formatted cells, whose first `words` columns are text and the rest numbers.

    A row of one cell heads the rows below it. Each `INDENT` before a row's first cell puts it one level deeper.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1


Block: TypeAlias = Heading | Paragraph | Caution | Grid


class Picture(NamedTuple):
    """A plot that is ready to draw: a function of Matplotlib axes, a caption, and the figure's height in inches."""

    draw: Callable[[Any], object]
    caption: str
    height: float = 4.0
