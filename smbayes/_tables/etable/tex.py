"""A grid as LaTeX that needs only booktabs."""

import re
import unicodedata
from typing import NamedTuple

from smbayes._tables.etable.grid import Cell, Grid, Row
from smbayes._tables.table import latex

_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega""".split()
_SIGNS = {
    "MULTIPLICATION SIGN": r"\times",
    "MINUS SIGN": "-",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "SUPERSCRIPT TWO": "^2",
    "SUPERSCRIPT THREE": "^3",
}
_SIGNS |= {
    f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper()}": f"\\{name}"
    for name in _GREEK
}
# pdflatex stops at most of these as text. Unicode spells lambda without its b.
_MATH = str.maketrans(
    {unicodedata.lookup(name.replace("LAMBDA", "LAMDA")): f"${v}$" for name, v in _SIGNS.items()}
)


class _Type(NamedTuple):
    """A size of type, and its points for a letter, between columns, and for a row."""

    command: str
    letter: float
    gap: int  # keeps stars from the next minus sign
    row: float


_SIZES = [
    _Type("", 4.8, 11, 14.5),
    _Type(r"\small", 4.4, 10, 13.6),
    _Type(r"\footnotesize", 4.0, 9, 12),
    _Type(r"\scriptsize", 3.6, 8, 9.5),
]
_LINE, _PAGE = 345, 540  # an article's points of text, across and down
_FULL_PAGE = 650  # between margins of an inch
Page = list[list[Row]]  # sections


def _text(text: str) -> str:
    return latex(text).translate(_MATH)


def _number(text: str) -> str:
    text = re.sub(r"e([-+]\d+)", lambda found: f"$\\times10^{{{int(found[1])}}}$", text)
    # Signs and stars take no width, so that centred numbers stay in line.
    return r"\llap{$-$}" + text[1:] if text.startswith("-") else text


def _cell(cell: Cell) -> str:
    text = _number(cell.text) if cell.number else _text(cell.text)
    text += f"\\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""
    return f"\\multicolumn{{{cell.span}}}{{c}}{{{text}}}" if cell.span > 1 else text


def _row(row: Row, width: int) -> str:
    if not row.cells:
        return f"\\multicolumn{{{width + 1}}}{{@{{}}l}}{{\\textit{{{_text(row.label)}}}}} \\\\"
    return " & ".join([_text(row.label), *map(_cell, row.cells)]) + r" \\"


def _underlines(row: Row) -> list[str]:
    rules, at = [], 2
    for cell in row.cells:
        rules += [f"\\cmidrule(lr){{{at}-{at + cell.span - 1}}}"] if cell.span > 1 else []
        at += cell.span
    return [" ".join(rules)] if rules else []


def _width(grid: Grid, size: _Type) -> float:
    texts = [
        [row.label, *(c.text if c.span == 1 else "" for c in row.cells for _ in range(c.span))]
        for row in (*grid.head, *grid.body)
        if row.cells
    ]
    letters = sum(max(map(len, column)) for column in zip(*texts, strict=True))
    return letters * size.letter + 2 * size.gap * grid.width


def _pages(grid: Grid, size: _Type, height: int) -> list[Page]:
    """Break the table, but not above a spread, under a heading, or among the last few rows."""
    note = len(grid.note) * 4.5 / max(min(_width(grid, size), _LINE), 0.6 * _LINE)
    room = height - 45 - size.row * len(grid.head)
    blocks: list[tuple[int, list[Row]]] = []
    for number, section in enumerate(grid.sections):
        is_foot = section is grid.sections[-1] and len(section) < 15
        for at, row in enumerate(section):
            if at and (is_foot or not row.label or not section[at - 1].cells):
                blocks[-1][1].append(row)
            else:
                blocks.append((number, [row]))
    pages, used = [dict[int, list[Row]]()], 0.0
    for at, (number, rows) in enumerate(blocks, 1):
        needed = size.row * len(rows) + (6 if number not in pages[-1] else 0)
        needed += min(size.row, 12) * (note + 1) if at == len(blocks) else 0
        if used and used + needed > room:
            pages, used = [*pages, {}], 0.0
        pages[-1].setdefault(number, []).extend(rows)
        used += needed
    return [list(page.values()) for page in pages]


def _fitted(grid: Grid) -> tuple[_Type, list[Page]]:
    """Return the largest type that should fit a page, or else a small one on several pages."""
    narrow = [size for size in _SIZES if _width(grid, size) <= _LINE] or _SIZES[-1:]
    for size, page in [*((size, _PAGE) for size in narrow), (_SIZES[-1], _FULL_PAGE)]:
        if len(pages := _pages(grid, size, page)) == 1:
            return size, pages
    size = narrow[-2:][0]
    return size, _pages(grid, size, _PAGE)


def _note(grid: Grid) -> str:
    """Return the note, in which no line breaks within "** p < 0.05" or "column (1)"."""
    note = _text(grid.note).replace("{*}", "*")
    note = re.sub(r"(\*+) p \\textless\{\} ", r"$^{\1}p<{}$", note)
    return r"\textit{Notes:} " + re.sub(r"(?<=\w) (?=\(\d+\))", "~", note)


def _page(grid: Grid, sections: Page, size: _Type, foot: str) -> list[str]:
    # The box measures the table, so that the note can be as wide.
    lines = [f"{size.command}\\setlength{{\\tabcolsep}}{{{size.gap}pt}}\\sbox0{{%"]
    lines += [f"\\begin{{tabular}}{{@{{}}l{'c' * grid.width}}}", r"\toprule"]
    for row in grid.head:
        lines += [_row(row, grid.width), *_underlines(row)]
    for section in sections:
        lines += [r"\midrule", *(_row(row, grid.width) for row in section)]
    lines += [r"\bottomrule", r"\end{tabular}}%"]
    if size is _SIZES[-1]:
        scaled = r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}"
        lines.append(rf"\ifdefined\resizebox\ifdim\wd0>\linewidth{scaled}\fi\fi")
    return [
        *lines,
        r"\makebox[\linewidth]{%",
        r"\begin{minipage}{\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi}",
        r"\centerline{\usebox0}\smallskip",
        foot if size is _SIZES[-1] else r"\footnotesize" + foot,
        r"\end{minipage}}",
    ]


def tex(grid: Grid, label: str | None) -> str:
    """Return the table over its note, in a float for each page if it has a title."""
    (size, pages), lines = _fitted(grid), [r"% Needs \usepackage{booktabs}"]
    caption = f"\\caption{{{_text(grid.title)}}}" + (f"\\label{{{label}}}" if label else "")
    for number, sections in enumerate(pages, 1):
        foot = _note(grid) if number == len(pages) else r"\hfill\textit{Continued}"
        body = _page(grid, sections, size, foot)
        if not grid.title:
            lines += [r"\begin{center}", *body, r"\end{center}"]
            continue
        head = caption if number == 1 else r"\tablename~\thetable{} (continued)\par"
        lines += [r"\begin{table}[htbp]", r"\centering", head, r"\smallskip", *body, r"\end{table}"]
    return "\n".join(lines)
