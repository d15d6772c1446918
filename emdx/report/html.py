"""Blocks as an HTML fragment, for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

from emdx.report.overview import Block, Grid, Heading


def render(blocks: Iterable[Block]) -> str:
    # The class keeps a notebook from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_block, blocks))}</div>'


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h4>{escape(block.text)}</h4>"
    if isinstance(block, Grid):
        body = "".join(_row(row, "td", block) for row in block.rows)
        return f"<table><thead>{_row(block.header, 'th', block)}</thead><tbody>{body}</tbody></table>"
    return f"<p>{f'<b>{escape(block.label)}:</b> ' if block.label else ''}{escape(block.text)}</p>"


def _row(cells: Sequence[str], tag: str, grid: Grid) -> str:
    if len(cells) == 1:
        return f'<tr><th colspan="{len(grid.header)}" style="text-align:left">{escape(cells[0])}</th></tr>'
    sides = ["left" if i < grid.words else "right" for i in range(len(cells))]
    return (
        "<tr>"
        + "".join(
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for cell, side in zip(cells, sides, strict=True)
        )
        + "</tr>"
    )
