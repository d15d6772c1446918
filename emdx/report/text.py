"""Blocks as plain text in 80 columns."""

import textwrap
from collections.abc import Iterable
from io import StringIO
from typing import Any

from emdx.core.phrases import printable
from emdx.report.blocks import INDENT, Block, Caution, Grid, Heading

WIDTH = 80
_GAP = 2
"""The spaces between two columns."""
_NARROWEST_LABELS = 20


class Summary(str):
    """Text that shows as itself at a prompt, not in quotes."""

    def __repr__(self) -> str:
        return str(self)


def render(blocks: Iterable[Block]) -> Summary:
    """The blocks as plain text, `WIDTH` columns wide, with a blank line between them."""
    from rich.console import Console
    from rich.text import Text

    page = StringIO()
    console = Console(file=page, width=WIDTH, height=25, color_system=None, force_jupyter=False, legacy_windows=False)
    for block in blocks:
        if isinstance(block, Grid):
            console.print(_table(_fitted(block)))
        elif isinstance(block, Caution):
            console.print(Text(printable(f"Warning ({block.code}): {block.text} {block.further}")))
        else:
            label = "" if isinstance(block, Heading) or not block.label else f"{block.label}: "
            console.print(Text(printable(label + block.text)))
        console.print()
    return Summary("\n".join(line.rstrip() for line in page.getvalue().splitlines()).strip("\n"))


def _table(grid: Grid) -> Any:
    from rich.table import Column, Table
    from rich.text import Text

    columns = (
        Column(Text(name), justify="left" if i < grid.words else "right", overflow="fold", no_wrap=i >= grid.words)
        for i, name in enumerate(grid.header)
    )
    table = Table(*columns, box=None, pad_edge=False)
    for row in grid.rows:
        table.add_row(*map(Text, row))
    return table


def _fitted(grid: Grid) -> Grid:
    """The grid in printable text. If it is too wide, its headers are wrapped, and then its first column."""
    header = [printable(name) for name in grid.header]
    rows = [[printable(cell) for cell in row] for row in grid.rows]
    widths = [max((len(row[i]) for row in rows if i < len(row)), default=0) for i in range(len(header))]
    gaps = _GAP * (len(header) - 1)
    if sum(map(max, widths, map(len, header))) + gaps <= WIDTH:
        return Grid(header, rows, grid.words)

    widths = [max([width, *map(len, name.split())]) for width, name in zip(widths, header, strict=True)]
    header = [textwrap.fill(name, max(width, 1)) for width, name in zip(widths, header, strict=True)]
    room = max(WIDTH - gaps - sum(widths[1:]), _NARROWEST_LABELS)
    return Grid(header, [[_hanging(row[0], room), *row[1:]] for row in rows], grid.words)


def _hanging(label: str, width: int) -> str:
    """The label wrapped to this width, with its later lines indented under its first."""
    indent = " " * (len(label) - len(label.lstrip()))
    return textwrap.fill(label, width, subsequent_indent=indent + INDENT)
