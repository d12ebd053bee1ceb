"""A grid as text, Markdown, CSV or HTML."""

import html
import textwrap

from smbayes._tables.etable.grid import Grid, Row
from smbayes._tables.markup import paragraph, tabulated
from smbayes._tables.table import Block, csv_lines

_GAP, _LEAST_WIDTH = 2, 60


def text(grid: Grid) -> str:
    """Return the table in fixed-width type, with each column's decimal points in line."""
    rows = [*grid.head, *grid.body]
    placed = [(at, cell) for row in rows for at, cell in row.placed]
    ends = grid.ends
    sizes = [sum(pair) + _GAP for pair in ends]
    for at, cell in sorted(placed, key=lambda item: item[1].span):
        short = len(str(cell)) + _GAP - sum(sizes[at : at + cell.span])
        for place in range(at, at + cell.span):
            sizes[place] += max(-(-short // cell.span), 0)
    stub = max(len(row.label) for row in rows if row.cells)

    def line(row: Row) -> str:
        texts = []
        for at, cell in row.placed:
            own = str(cell)
            if cell.has_point:
                own = (" " * (ends[at][0] - cell.ends[0]) + own).ljust(sum(ends[at]))
            texts.append(" " * _GAP + own.center(sum(sizes[at : at + cell.span]) - _GAP))
        return (row.label.ljust(stub) + "".join(texts)).rstrip()

    width = stub + sum(sizes)
    wide = max(width, _LEAST_WIDTH)
    lines = [*textwrap.wrap(grid.title, wide), "=" * width, *map(line, grid.head)]
    for section in grid.sections:
        lines += ["-" * width, *map(line, section)]
    lines.append("=" * width)
    for note in grid.notes:
        lines += textwrap.wrap(note, wide, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(lines)


def markdown(grid: Grid) -> str:
    """Return a pipe table. That has one row of headings, so ours are joined."""
    headings = [[str(c) for c in row.cells for _ in range(c.span)] for row in grid.head]
    joined = [
        f"{number} {': '.join(filter(None, words))}".strip()
        for *words, number in zip(*headings, strict=True)
    ]
    block = Block("", ["", *joined], [row.flat(grid.width) for row in grid.body])
    parts = [paragraph(grid.title, "pipe"), tabulated(block, "pipe"), paragraph(grid.note, "pipe")]
    return "\n\n".join(filter(None, parts))


def csv(grid: Grid) -> str:
    """Return the title, the rows and the notes, with as many fields on each line."""
    rows = [Row(grid.title, [])] if grid.title else []
    rows += [*grid.head, *grid.body, *(Row(note, []) for note in grid.notes)]
    return csv_lines([row.flat(grid.width) for row in rows])


def html_table(grid: Grid) -> str:
    """Return a table that carries its own style."""
    rule, span = "border-top:1px solid", grid.width + 1
    lines = ['<table class="etable" style="border-collapse:collapse">']
    if grid.title:
        lines.append(f'<caption style="caption-side:top">{html.escape(grid.title)}</caption>')
    groups = [("thead", grid.head), *(("tbody", section) for section in grid.sections)]
    for tag, rows in groups:
        inside = (_html_row(row, span, tag == "thead") for row in rows)
        lines += [f'<{tag} style="{rule}">', *inside, f"</{tag}>"]
    # A width of 0 keeps a long note from stretching the table.
    note = f'<div style="width:0;min-width:100%">{html.escape(grid.note)}</div>'
    cell = f'<td colspan="{span}" style="text-align:left;font-size:smaller">{note}</td>'
    return "\n".join([*lines, f'<tfoot style="{rule}"><tr>{cell}</tr></tfoot>', "</table>"])


def _html_row(row: Row, width: int, heading: bool) -> str:
    left, label = "text-align:left;font-weight:normal", html.escape(row.label)
    if not row.cells:
        return f'<tr><th colspan="{width}" style="{left};font-style:italic">{label}</th></tr>'
    tag, cells = "th" if heading else "td", []
    for cell in row.cells:
        style = "text-align:center;padding:0.1em 1.2em"
        style += ";border-bottom:1px solid" if heading and cell.span > 1 else ""
        span = f' colspan="{cell.span}"' if cell.span > 1 else ""
        stars = f'<sup style="display:inline-block;width:0">{cell.stars}</sup>'
        inside = html.escape(cell.text) + (stars if cell.stars else "")
        cells.append(f'<{tag}{span} style="{style}">{inside}</{tag}>')
    return f'<tr><th style="{left}">{label}</th>{"".join(cells)}</tr>'


def html_page(grid: Grid) -> str:
    """Return a whole page, which states its encoding."""
    head = f'<head><meta charset="utf-8"><title>{html.escape(grid.title or "Table")}</title></head>'
    return f"<!DOCTYPE html>\n<html>\n{head}\n<body>\n{html_table(grid)}\n</body>\n</html>"
