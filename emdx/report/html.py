"""Blocks as HTML: a fragment for notebooks, or a whole report. The templates escape all text."""

import base64
import io
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

from emdx.report.blocks import INDENT, Block

DPI = 300


class _Embedded(NamedTuple):
    """A figure as two data URIs, which need no network."""

    svg: str
    png: str
    caption: str


@cache
def _templates() -> Any:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("emdx.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["depth"] = lambda cell: (len(cell) - len(cell.lstrip(" "))) // len(INDENT)
    return environment


def render(blocks: Iterable[Block]) -> str:
    """The blocks as an HTML fragment, for a notebook."""
    body = _templates().get_template("blocks.html").module.show(blocks)
    # The class keeps a notebook from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def page(figures: Sequence[tuple[Any, str]], **content: Any) -> str:
    """A whole HTML report, with each (figure, caption) embedded. `content` fills the template's other variables."""
    embedded = [_embedded(figure, caption) for figure, caption in figures]
    return _templates().get_template("report.html").render(figures=embedded, dpi=DPI, **content)


def _embedded(figure: Any, caption: str) -> _Embedded:
    """The figure in both formats, with no date or creator, so that the same fit gives the same report."""
    svg = _data_uri(figure, "svg+xml", format="svg", metadata={"Date": None, "Creator": None})
    # The layout is the costly part of drawing, and it is the same for both.
    figure.set_layout_engine("none")
    return _Embedded(svg, _data_uri(figure, "png", format="png", dpi=DPI, metadata={"Software": None}), caption)


def _data_uri(figure: Any, subtype: str, **options: Any) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, **options)
    return f"data:image/{subtype};base64,{base64.b64encode(picture.getvalue()).decode()}"
