"""A Sphinx extension that fills in what the pages would otherwise repeat, so that their sources stay plain Markdown.

A comment such as `<!-- generated: help -->` is replaced, and so is the rest of its paragraph, which is for those who
read the source. An index page's table also serves as its table of contents.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any

import typer.main
from automatic_links import label_of

import emdx
from emdx.cli.main import app as command_line
from emdx.report import bibliography


def _help() -> str:
    commands: Any = typer.main.get_command(command_line).commands
    return "\n\n".join(
        f"### emdx {name}\n\n```text\n{command.page(f'emdx {name}')}\n```" for name, command in commands.items()
    )


def _bibliography() -> str:
    return "\n\n".join(f"({label_of(name)})=\n{entry}" for name, entry in bibliography.references().items())


def _api(*names: str) -> str:
    return "\n\n".join(f"```{{eval-rst}}\n{_directive(name)}\n```" for name in names)


def _directive(name: str) -> str:
    member = getattr(emdx, name)
    if inspect.isfunction(member):
        return f".. autofunction:: emdx.{name}"
    if inspect.ismodule(member):
        return f".. automodule:: emdx.{name}\n   :members:"
    # A user never builds a fit, so its constructor's arguments would only mislead.
    return f".. autoclass:: emdx.{name}{'()' if name.endswith('Fit') else ''}\n   :members:"


_MARKER = re.compile(r"<!-- generated: (\w+)(.*?)-->(?:\n.+)*")
_PARTS: dict[str, Callable[..., str]] = {"help": _help, "bibliography": _bibliography, "api": _api}


def _filled(app: Any, page: str, source: list[str]) -> None:
    text = _MARKER.sub(lambda found: _PARTS[found[1]](*found[2].split()), source[0])
    if page.endswith("index"):
        children = re.findall(r"^\| \[[^]]+\]\(([\w/-]+)\.md\)", text, re.M)
        text += "\n".join(["\n```{toctree}", ":hidden:", *children, "```"])
    # The blank line that ends a doctest would show.
    source[0] = text.replace("\n\n```\n", "\n```\n")


def setup(app: Any) -> None:
    app.connect("source-read", _filled)
