"""Numbers as the cells of a table."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smbayes._tables.etable.column import Estimate
from smbayes._tables.etable.grid import Cell
from smbayes._tables.table import one_line

MISSING = "n/a"
_MOST_DECIMALS = 6


def figure(value: float, decimals: int) -> str:
    """Write a number to so many decimals, or to its first two digits if those would all be 0."""
    if not math.isfinite(value):
        return MISSING
    if not value or float(f"{value:.{decimals}f}"):
        return f"{value + 0.0:.{decimals}f}"
    needed = _two_digits(value)
    return f"{value:.{needed}f}" if needed <= _MOST_DECIMALS else f"{value:.1e}"


def _two_digits(value: float) -> int:
    """Return the decimals that show two digits of a number."""
    return 1 - math.floor(math.log10(abs(value)))


def pair(estimate: Estimate, digits: int, levels: Sequence[float], span: int) -> tuple[Cell, Cell]:
    """Return an estimate with its stars, and its spread in parentheses.

    Both get more decimals if the spread is below the last one, so that their ratio can be read.
    """
    value, spread = estimate.value, estimate.spread
    if estimate.fixed:
        return Cell(figure(value, digits), "", span, True), Cell("(fixed)", span=span)
    spread = 0.0 if spread < 1e-9 * abs(value) else spread  # rounding error in an exact figure
    decimals = _two_digits(spread) if 0 < spread < 10.0**-digits else digits
    if decimals <= max(digits, _MOST_DECIMALS):
        texts = figure(value, decimals), figure(spread, decimals)
    else:
        texts = f"{value:.{'2e' if abs(value) < 1e-3 else '6f'}}", f"{spread:.2e}"
    starred = estimate.tested and estimate.spread > 0
    stars = "*" * sum(estimate.tail < level for level in levels) if starred else ""
    return Cell(texts[0], stars, span, True), Cell(f"({texts[1]})", "", span, True)


def entry(value: Any, digits: int, span: int) -> Cell:
    """Return a statistic, or a value of the user's own."""
    if isinstance(value, bool | np.bool_):
        return Cell("Yes" if value else "No", span=span)
    if pd.isna(value) is True:
        return Cell(span=span)
    if isinstance(value, numbers.Integral):
        return Cell(f"{int(value):,}" if abs(int(value)) > 9999 else str(value), "", span, True)
    if isinstance(value, numbers.Real):
        return Cell(figure(float(value), digits), "", span, True)
    return Cell(one_line(str(value)), span=span)
