"""A summary in statsmodels' second layout, whose tables are frames."""

import html
import math
import numbers
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from smbayes._tables.aliases import AliasedFrame
from smbayes._tables.inference import Inference, Sampled
from smbayes._tables.summary import Summary
from smbayes._tables.table import Block, csv_lines, latex, tabular

_RATIOS, _TAILS = ("z", "t"), ("P>|z|", "P>|t|")


class FrameSummary(summary2.Summary):
    """Frames of numbers, which print with their labels kept as text.

    Parameters
    ----------
    untested : set of str
        The rows that print no test against 0.
    floor : float
        The least tail probability that the draws can show, or 0 without draws.
    """

    def __init__(self, untested: set[str], floor: float) -> None:
        super().__init__()
        self._untested, self._floor = untested, floor

    def _cell(self, row: Any, column: Any, value: Any, form: str) -> str:
        if isinstance(value, str) or not isinstance(value, numbers.Real):
            return str(value)
        if column in (*_RATIOS, *_TAILS) and str(row) in self._untested:
            return ""
        if column in _TAILS and self._floor and float(value) <= self._floor:
            return _below(self._floor, form)
        return (form % value).strip()

    def _printed(self) -> list[pd.DataFrame]:
        """Return each table with its cells as text."""
        frames = []
        for table, settings in zip(self.tables, self.settings, strict=False):
            form = settings["float_format"]
            cells = [
                [self._cell(row, *cell, form) for cell in zip(table.columns, values, strict=True)]
                for row, *values in table.itertuples(name=None)
            ]
            frames.append(pd.DataFrame(cells, table.index, table.columns, dtype=object))
        return frames

    def _blocks(self) -> list[Block]:
        blocks = []
        for frame, settings in zip(self._printed(), self.settings, strict=False):
            first = 0 if settings["index"] else 1
            rows = [list(map(str, row[first:])) for row in frame.itertuples(name=None)]
            headings = ["", *map(str, frame.columns)][first:] if settings["header"] else []
            blocks += [Block("", headings, rows)] if rows else []
        return blocks

    def as_text(self) -> str:
        """Return the tables as text."""
        plain = summary2.Summary()
        plain.tables, plain.settings = self._printed(), self.settings
        plain.title, plain.extra_txt = self.title, self.extra_txt
        return str(plain.as_text())

    def as_html(self) -> str:
        """Return the tables as HTML."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self.extra_txt]
        return "\n".join([block.as_html() for block in self._blocks()] + notes)

    def as_latex(self, label: str = "") -> str:
        """Return the tables as a LaTeX float.

        Parameters
        ----------
        label : str
            The label to refer to it by.
        """
        tables = "\n\n\\medskip\n".join(tabular([block]) for block in self._blocks())
        lines = [r"\begin{table}", f"\\caption{{{latex(self.title or '')}}}", f"\\label{{{label}}}"]
        lines += [r"\begin{center}", tables, r"\end{center}", r"\end{table}", r"\bigskip"]
        return "\n".join([*lines, " \\newline \n".join(map(latex, self.extra_txt))])

    def as_csv(self) -> str:
        """Return the tables as comma-separated values."""
        tables = [block.as_csv() for block in self._blocks()]
        notes = csv_lines([[note] for note in self.extra_txt])
        return "\n".join([csv_lines([[self.title or ""]]), *tables, notes])


def _below(floor: float, form: str) -> str:
    """Write "<" and a figure that is not under the floor, as rounding could leave it."""
    text = (form % floor).strip()
    if text.replace(".", "").isdecimal() and float(text) >= floor:
        return f"<{text}"
    unit = 10.0 ** math.floor(math.log10(floor))
    return f"<{np.format_float_positional(math.ceil(round(floor / unit, 9)) * unit, 12, trim='-')}"


def as_summary2(
    summary: Summary,
    inference: Inference,
    names: list[str],
    alpha: float,
    form: str,
    letter: str,
) -> FrameSummary:
    """Return the facts of a summary, whose rows are the parameters that have these names.

    The tests' columns are headed by `letter`. Scripts may index them by either letter.
    """
    header, *blocks = summary.tables
    # A row's tail probability stands before the two ends of its interval.
    tails = [row[-3] for block in blocks for row in block.rows]
    untested = {str(name) for name, tail in zip(names, tails, strict=True) if not tail}
    floor = 2 / len(inference.points()) if isinstance(inference, Sampled) else 0.0
    values = [inference.mean, inference.sd, inference.ratio, inference.tail]
    tail = f"P>|{letter}|"
    columns = ["Coef.", "Std.Err.", letter, tail, f"[{alpha / 2}", f"{1 - alpha / 2}]"]
    table = pd.DataFrame(np.column_stack([*values, inference.interval(alpha)]), names, columns)
    table = AliasedFrame.of(table, dict.fromkeys(_RATIOS, letter) | dict.fromkeys(_TAILS, tail))
    other = FrameSummary(untested, floor)
    other.add_title(header.caption)
    other.add_array(np.array(header.rows), align="l")
    other.add_df(table, float_format=form)
    for sentence in summary._notes:
        other.add_text(sentence.replace("P(tail)", tail))
    return other
