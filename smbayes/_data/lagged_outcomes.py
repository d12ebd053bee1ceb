"""Recognising a lagged outcome among the regressors whose unit means are added."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset
from smbayes._errors import Note, listing
from smbayes._typing import Floats, Ints

_FEWEST_PAIRS, _MOST_LAGS, _MOST_ORDERS = 20, 4, 6


def lagged_outcome_notes(data: Dataset, frame: pd.DataFrame, averaged: list[str]) -> list[Note]:
    """Warn if one of the variables that are `averaged` is an earlier value of an outcome."""
    assert data.panel is not None
    units, orders = data.panel.codes, list(_orders(data, frame))
    outcomes = {equation.modelled[0]: equation for equation in data.equations}
    lags = {}
    for outcome, equation in outcomes.items():
        modelled = np.full(len(units), np.nan)
        modelled[equation.member] = equation.outcome.values
        forms = [modelled, _numbers(data.columns[outcome])]
        if (
            equation.outcome.kind.seen_as_state
            and len(states := np.unique(equation.outcome.values)) > 2
        ):
            forms += [np.where(equation.member, modelled == state, np.nan) for state in states[:12]]
        for name in averaged:
            values = _numbers(data.columns[name])
            if any(_is_lag(values, y, units, order) for order in orders for y in forms):
                lags[name] = outcome
    if not lags:
        return []
    rest, outcome = [name for name in averaged if name not in lags], next(iter(lags.values()))
    text = (
        f"{listing(lags)} {'is a lag' if len(lags) == 1 else 'are lags'} of the outcome "
        f"'{outcome}', and mundlak= adds the unit mean. That mean holds the outcome itself, so it "
        "biases the lag's coefficient, often to 0. Write "
        f"{f'mundlak={rest!r}' if rest else 'the model without mundlak='}, and have each unit's "
        f"first value of '{outcome}' among the regressors (Wooldridge 2005)."
    )
    return [Note(text, SpecificationWarning)]


def _numbers(column: Column) -> Floats:
    keys = column.keys if column.keys.ndim == 1 else np.full(len(column), np.nan)
    return np.where(column.missing, np.nan, keys)


def _orders(data: Dataset, frame: pd.DataFrame) -> Iterator[Ints]:
    """Yield the rows by unit: as given, and sorted by each column that could be the time."""
    assert data.panel is not None
    units = data.panel.codes
    yield np.argsort(units, kind="stable")
    levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
    times = []
    for values in [*levels, *(frame.iloc[:, at] for at in range(frame.shape[1]))]:
        try:
            codes, distinct = pd.factorize(values[data.kept], sort=True)
        except TypeError:
            continue
        shared = len(distinct) < len(units) or isinstance(values, pd.Index)
        if shared and len(pd.unique(units * (len(distinct) + 1) + codes)) == len(units):
            times.append((len(distinct), codes))
    for _, codes in sorted(times, key=lambda time: time[0])[:_MOST_ORDERS]:
        yield np.lexsort([codes, units])


def _is_lag(values: Floats, outcome: Floats, units: Ints, order: Ints) -> bool:
    """Say whether values match the outcome of a nearby row far better than that of their own."""
    values, outcome, units = values[order], outcome[order], units[order]

    def unexplained(shift: int) -> float:
        rows = np.arange(max(shift, 0), len(units) + min(shift, 0))
        rows = rows[units[rows] == units[rows - shift]]
        pairs = np.array([values[rows], outcome[rows - shift]])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if pairs.shape[1] < _FEWEST_PAIRS or not np.ptp(pairs, axis=1).all():
            return np.nan
        return 1 - abs(np.corrcoef(pairs)[0, 1])

    # A gap in a unit's periods spoils some pairs, and rows may run backwards in time.
    own = unexplained(0)
    shifts = [sign * lag for lag in range(1, _MOST_LAGS + 1) for sign in (1, -1)]
    return any(unexplained(shift) < min(0.4 * own, 0.35) for shift in shifts)
