"""Blocks as plain text in 80 columns."""

from collections.abc import Iterable
from io import StringIO

from emdx.core.phrases import printable
from emdx.report.overview import Block, Grid, Heading

WIDTH = 80


class Summary(str):
    """Text that shows as itself at a prompt, not in quotes."""

    def __repr__(self) -> str:
        return str(self)


def render(blocks: Iterable[Block]) -> Summary:
    """The blocks as plain text, `WIDTH` columns wide, with a blank line between them."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    page = StringIO()
    console = Console(file=page, width=WIDTH, height=25, color_system=None, force_jupyter=False, legacy_windows=False)
    for block in blocks:
        if isinstance(block, Grid):
            columns = (
                Column(
                    Text(printable(name)),
                    justify="left" if i < block.words else "right",
                    overflow="fold",
                    no_wrap=i >= block.words,
                )
                for i, name in enumerate(block.header)
            )
            table = Table(*columns, box=None, pad_edge=False)
            for row in block.rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            console.print(table)
        else:
            label = "" if isinstance(block, Heading) or not block.label else f"{block.label}: "
            console.print(Text(printable(label + block.text)))
        console.print()
    return Summary("\n".join(line.rstrip() for line in page.getvalue().splitlines()).strip("\n"))
