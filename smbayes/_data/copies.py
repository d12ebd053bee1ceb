"""Regressors that are recoded copies of an outcome, and so hide their dependence on it."""

import itertools

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.binding import BoundEquation
from smbayes._data.columns import Column
from smbayes._data.samples import Samples
from smbayes._errors import Note
from smbayes._typing import Floats, Ints

_FEWEST_ROWS = 20
_SCREEN = 500


def copy_notes(equations: list[BoundEquation], samples: Samples) -> list[Note]:
    """Warn of each exogenous regressor that another equation's outcome determines."""
    modelled = {name for equation in equations for name in equation.outcome.modelled}
    notes = []
    for (j, user), (k, source) in itertools.permutations(enumerate(equations), 2):
        rows = np.flatnonzero(samples.member[j] & samples.member[k])
        outcome = samples.table[source.outcome.modelled[0]]
        for name in user.input_columns:
            if name in modelled or name in source.input_columns or len(rows) < _FEWEST_ROWS:
                continue
            if _is_copy(samples.table[name], outcome, rows):
                text = (
                    f"'{name}' is a recoded copy of the outcome '{outcome.name}', but is treated "
                    "as exogenous, so effects cannot follow it. Write the term with "
                    f"'{outcome.name}' itself, as in I({outcome.name} > 0) or C({outcome.name})."
                )
                notes.append(Note(text, SpecificationWarning).about(user.label))
    return list(dict.fromkeys(notes))


def _is_copy(regressor: Column, outcome: Column, rows: Ints) -> bool:
    """Say whether the regressor is a function of a few-valued outcome, or monotone in it."""
    x, y = _values(regressor), _values(outcome)
    if x.ndim > 1:
        return False
    rows = rows[~np.isnan(x[rows] + y[rows])]
    for part in (rows[:_SCREEN], rows):
        part = part[np.argsort(y[part])]
        steps, tied = np.diff(x[part]), np.diff(y[part]) == 0
        few_valued = (~tied).sum() < min(20, len(part) / 10)
        if steps[tied].any() or not (few_valued or (steps >= 0).all() or (steps <= 0).all()):
            return False
    # A dummy for one or two extreme rows is monotone in anything by chance.
    return bool(steps.any() and len(rows) - np.unique(x[rows], return_counts=True)[1].max() > 3)


def _values(column: Column) -> Floats:
    return (
        np.where(column.missing, np.nan, column.keys) if column.numbers is None else column.numbers
    )
