"""Blocks as HTML: a fragment for notebooks, or a whole report. The templates escape all text."""

import base64
import io
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from emdx.report.overview import Block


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
    return environment


def render(blocks: Iterable[Block]) -> str:
    """The blocks as an HTML fragment, for a notebook."""
    body = _templates().get_template("blocks.html").module.show(blocks)
    # The class keeps a notebook from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def page(figures: Sequence[tuple[Any, str]], **content: Any) -> str:
    """A whole HTML report, with each (figure, caption) embedded. `content` fills the template's other variables."""
    pictures = [(_data_address(figure), caption) for figure, caption in figures]
    return _templates().get_template("report.html").render(figures=pictures, **content)


def _data_address(figure: Any) -> str:
    """A figure as a data URI of SVG, without the metadata of its date and creator."""
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
