"""From the density of an outcome such as `np.log(spend)` to that of its column."""

from dataclasses import dataclass

import numpy as np

from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.expressions import Expression
from smbayes._data.table import Columns
from smbayes._effects.inversion import OUTCOME, inverse
from smbayes._typing import Floats

_STEP = 1e-100


@dataclass(frozen=True)
class ColumnScale:
    """A continuous outcome on its equation's rows, in the units of its column where that is known.

    Attributes
    ----------
    lower, upper : ndarray
        What is seen of the column: equal where that is its value.
    log_jacobian : ndarray
        ``log |d outcome / d column|`` on those rows, and 0 on others, which have a probability.
    """

    lower: Floats
    upper: Floats
    log_jacobian: Floats


def column_scale(data: Dataset, equation: Equation) -> ColumnScale:
    """Undo the outcome's transformation. One that cannot be undone is left as it is."""
    outcome, parts = equation.outcome, equation.values
    exact, ends = outcome.exact, [outcome.lower, outcome.upper]
    unchanged = ColumnScale(outcome.lower, outcome.upper, np.zeros(len(exact)))
    if parts[0].plain or any(len(part.columns) != 1 for part in parts):
        return unchanged
    if (formula := inverse(parts[0])) is None:
        return unchanged
    for side, part in enumerate([parts[0], parts[-1]]):  # an interval has a column for each end
        column = data.columns[part.columns[0]]
        if column.numbers is None or column.stored:
            return unchanged
        values, absent = column.numbers[equation.member], (-np.inf, np.inf)[side]
        known = exact if outcome.kind.has_value else np.isfinite(ends[side])
        # The inverse rests on functions' names, so it must give the column back.
        back, size = _undone(formula, ends[side][known]).real, np.abs(values[known])
        if not (np.abs(back - values[known]) <= 1e-9 * (size + size.sum() / len(exact))).all():
            return unchanged
        ends[side] = np.where(np.isnan(values), absent, values)
    log_jacobian = np.zeros(len(exact))
    # A step along the imaginary axis gives the derivative with no difference, so with no rounding.
    slopes = _undone(formula, outcome.lower[exact] + _STEP * 1j).imag / _STEP
    log_jacobian[exact] = -np.log(np.abs(slopes))
    return ColumnScale(ends[0], ends[1], log_jacobian)


def log_jacobian(data: Dataset) -> Floats:
    """Return what each row's log likelihood gains on the scale of the columns."""
    total = np.zeros(len(data.index))
    for equation in data.equations:
        if not equation.outcome.discrete:
            total[equation.member] += column_scale(data, equation).log_jacobian
    return total


def _undone(formula: Expression, values: np.ndarray) -> np.ndarray:
    if not len(values):
        return values
    table = Columns({OUTCOME: Column(OUTCOME, "number", values)}, len(values))
    return np.asarray(formula.evaluate(table, np.arange(len(values))))
