"""Reading the covariances "HC2", "HC3" and "HAC"."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.dataset import Dataset
from smbayes._data.dependence import Leveraged, Serial
from smbayes._errors import InputError, Note, check_choice, counted, listing
from smbayes._estimation.small_samples import is_regression
from smbayes._typing import Floats

HAC_KEYWORDS = ["maxlags", "kernel", "weights_func", "use_correction"]
_POWERS = {"HC2": 0.5, "HC3": 1.0}
_KERNELS = {
    "bartlett": lambda lags: 1 - np.arange(lags + 1) / (lags + 1),
    "uniform": lambda lags: np.ones(lags + 1),
}


def leveraged(name: str, data: Dataset) -> Leveraged:
    """Return HC2 or HC3. A leverage is that of one observation, whatever its row's frequency."""
    if not is_regression(data):
        raise InputError(
            f"cov_type={name!r} uses the leverages of least squares, so it is for one linear "
            "equation with normal errors, and no random intercepts or imputation. Use 'HC1', or "
            "'cluster'."
        )
    equation, weights = data.equations[0], data.weights
    leverage = (equation.basis.apply(equation.design.matrix) ** 2).sum(axis=1)
    leverage *= weights.shares / weights.frequencies
    if (exact := leverage > 1 - 1e-9).any():
        raise InputError(
            f"cov_type={name!r} divides by 1 less the leverage, which is 0 on "
            f"{counted(exact.sum())} ({listing(data.index[exact], 4)}), as where a dummy marks one "
            "row. Leave out those rows, or use 'HC1'."
        )
    return Leveraged([], False, (1 - leverage) ** -_POWERS[name])


def serial(options: Mapping[str, Any], data: Dataset) -> tuple[Serial, str, list[Note]]:
    """Return HAC, its description, and any doubts about the order of the rows."""
    if data.panel:
        raise InputError(
            "cov_type='HAC' is for one time series, and groups= makes a panel. Use 'HC1', which "
            "there allows for any correlation within a unit."
        )
    if data.weights.counts is not None:
        raise InputError(
            "cov_type='HAC' needs one row for each period, so it cannot be combined with "
            "freq_weights=. Leave out the weights, or use 'cluster'."
        )
    lags = options.get("maxlags")
    if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 <= int(lags) < data.nobs:
        usual = int(4 * (data.nobs / 100) ** (2 / 9))
        raise InputError(
            f"cov_type='HAC' needs maxlags in cov_kwds: a whole number from 0 to {data.nobs - 1}, "
            f"not {lags!r}. Newey and West's rule of thumb gives {{'maxlags': {usual}}} here."
        )
    kernel, name = _kernel(options, int(lags))
    corrected = bool(options.get("use_correction", False))
    words = f"HAC, {counted(int(lags), 'lag')}, {name} kernel" + corrected * ", corrected for n - k"
    return Serial([], corrected, kernel), words, _order_notes(data)


def _kernel(options: Mapping[str, Any], lags: int) -> tuple[Floats, str]:
    """Return the weight of each lag, and what they are called."""
    if "kernel" in options and "weights_func" in options:
        raise InputError("cov_kwds: weights_func is another name for kernel. Pass one of them.")
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel):
        check_choice("kernel", name := str(kernel).lower(), _KERNELS)
        return _KERNELS[name](lags), "Bartlett" if name == "bartlett" else name
    weights = np.asarray(kernel(lags), dtype=float)
    if weights.shape != (lags + 1,) or not np.isfinite(weights).all() or weights[0] <= 0:
        raise InputError(
            f"cov_kwds: kernel({lags}) must return {lags + 1} finite weights, for the lags from 0, "
            "and the first must be positive."
        )
    return weights, "a given"


def _order_notes(data: Dataset) -> list[Note]:
    notes, index, places = [], data.index, np.flatnonzero(data.kept)
    if gaps := places[-1] - places[0] + 1 - len(places):
        text = (
            f"The fit leaves out {counted(gaps)} within the series. As in statsmodels, the HAC "
            "errors take the rows on either side of a gap as neighbours."
        )
        notes.append(Note(text))
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if dated and not (ordered and index.is_unique):
        text = (
            "The HAC errors take the rows as one series in the order of time, but the dates of the "
            "index are out of order or repeat. Sort the data, or for a panel use 'cluster'."
        )
        notes.append(Note(text, ValueWarning))
    return notes
