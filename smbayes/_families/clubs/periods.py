"""The place of new rows' periods on a fit's grid, which runs on past its last period."""

import numpy as np
import pandas as pd

from smbayes import _limits
from smbayes._errors import InputError, listing
from smbayes._families.reading import dates_of
from smbayes._typing import Ints


def periods_of(values: pd.Series, labels: pd.Index) -> Ints:
    """Return how many periods after the first of `labels` each value is."""
    try:
        steps = _steps(values, labels)
    except (TypeError, ValueError):
        steps = np.full(len(values), np.nan)
    whole = np.round(steps)
    fits = (abs(steps - whole) <= 0.05) & (whole >= 0) & (whole < 2 * _limits.PERIODS)
    if not fits.all():
        raise InputError(
            f"'{labels.name}' holds {listing(values[~fits].unique(), 3)}, which is neither a "
            f"period of the fit ({labels[0]} to {labels[-1]}) nor a later one at the same spacing. "
            "Categories and uneven dates have no later periods: to forecast, number the periods."
        )
    return np.asarray(whole, dtype=np.int64)


def _steps(values: pd.Series, labels: pd.Index) -> np.ndarray:
    if isinstance(labels, pd.PeriodIndex):
        same = values.dtype == labels.dtype
        return pd.PeriodIndex(values).asi8 - labels.asi8[0] if same else np.full(len(values), -1)
    if isinstance(labels, pd.DatetimeIndex):
        return _date_steps(pd.DatetimeIndex(dates_of(values)), labels)
    if labels.dtype.kind in "iuf" and np.allclose(gaps := np.diff(labels), gaps.mean(), 0.1, 0):
        numbers = pd.to_numeric(values.astype(object), "coerce").to_numpy(dtype=float)
        return np.asarray((numbers - labels[0]) / gaps.mean())
    return np.asarray(labels.get_indexer(np.asarray(values)))


def _date_steps(dates: pd.DatetimeIndex, labels: pd.DatetimeIndex) -> np.ndarray:
    """Count in the longest calendar unit in which the fit's dates are evenly spaced."""
    dates, labels = dates.tz_localize(None), labels.tz_localize(None)
    for unit in ("Y", "Q", "M", "W", "D"):
        own = labels.to_period(unit).asi8
        if (gaps := np.diff(own)).min() == gaps.max() > 0:
            return np.asarray((dates.to_period(unit).asi8 - own[0]) / gaps[0])
    return np.asarray(labels.get_indexer(dates))
