"""A grid as LaTeX that needs only booktabs."""

import re
import unicodedata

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
# Each size of type, the points of a letter, and the gap that keeps stars from the next minus sign.
_SIZES = [("", 4.8, 11), (r"\small", 4.4, 10), (r"\footnotesize", 4.0, 9), (r"\scriptsize", 3.6, 8)]
_LONG = 30  # rows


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


def _size(grid: Grid) -> str:
    """Return the largest type in which the table should fit the 345 points of an article's line."""
    rows = [row for row in (*grid.head, *grid.body) if row.cells]
    texts = [
        [row.label, *(c.text if c.span == 1 else "" for c in row.cells for _ in range(c.span))]
        for row in rows
    ]
    letters = sum(max(map(len, column)) for column in zip(*texts, strict=True))
    sizes = _SIZES[len(rows) > _LONG :]
    fitting = (s for s in sizes if letters * s[1] + 2 * s[2] * grid.width <= 345)
    size, _, gap = next(fitting, sizes[-1])
    return f"{size}\\setlength{{\\tabcolsep}}{{{gap}pt}}"


def tex(grid: Grid, label: str | None) -> str:
    """Return the table over its note, in a float if it has a title."""
    lines = [f"\\begin{{tabular}}{{@{{}}l{'c' * grid.width}}}", r"\toprule"]
    for row in grid.head:
        lines += [_row(row, grid.width), *_underlines(row)]
    for section in grid.sections:
        lines += [r"\midrule", *(_row(row, grid.width) for row in section)]
    lines += [r"\bottomrule", r"\end{tabular}}%"]
    note = _text(grid.note).replace("{*}", "*").replace(r"p \textless{} ", "p~$<$~")
    body = [
        # The box measures the table, so that the note can be as wide.
        f"{_size(grid)}\\sbox0{{%",
        *lines,
        r"\makebox[\linewidth]{%",
        r"\begin{minipage}{\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi}",
        r"\centerline{\usebox0}\smallskip",
        f"\\footnotesize\\textit{{Notes:}} {note}",
        r"\end{minipage}}",
    ]
    if not grid.title:
        return "\n".join(
            [r"% Needs \usepackage{booktabs}", r"\begin{center}", *body, r"\end{center}"]
        )
    head = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering"]
    head.append(f"\\caption{{{_text(grid.title)}}}" + (f"\\label{{{label}}}" if label else ""))
    return "\n".join([*head, r"\smallskip", *body, r"\end{table}"])
