"""Precision weights, by which a regression's error variance is ``sigma**2 / w`` on each row.

Scaled to a mean of 1, they multiply the rows' terms as sampling weights do. That sum is the exact
log likelihood, less `log_constant`, and sigma is then that of a row of the mean weight. They say
nothing of the population, so averages do not use them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from smbayes._data.basis import orthonormalise
from smbayes._data.columns import Column
from smbayes._data.dataset import PRECISION, Dataset
from smbayes._data.survey_reading import numbers_by_row
from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._errors import InputError, Note, counted, listing
from smbayes._typing import Floats, Mask


def read_precision(given: Any, table: Table, chosen: Mask | np.bool_, drop_missing: bool) -> Floats:
    """Return each row's weight, which may be 0 or NaN. Those outside the subset are not read."""
    if not isinstance(given, str) and np.ndim(given) == 0:
        given = np.full(table.size, given)
    values = np.where(chosen, numbers_by_row("weights", given, table), 1.0)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"weights are one over the errors' variances, so they cannot be negative or infinite, "
            f"as they are on {counted(bad.sum())}: {listing(np.unique(values[bad]), 3)}."
        )
    if not drop_missing and (count := np.isnan(values).sum()):
        raise InputError(
            f"weights are missing on {counted(count)}. Fill them in, or pass missing='drop' to "
            "leave the rows out."
        )
    return values


def with_precision(data: Dataset, values: Floats) -> Dataset:
    """Return one regression's data with these positive weights on its rows."""
    (equation,), weights = data.equations, Weights(len(values), None, values / values.mean())
    basis = orthonormalise(equation.design.matrix, equation.design.names, weights, centred=False)
    text = "Each row's error variance is taken as proportional to one over its weight."
    if np.ptp(values):
        text += " If they are sampling weights instead, pass cov_type='HC1'."
    return replace(
        data,
        equations=[replace(equation, weights=weights, basis=basis)],
        weights=weights,
        columns=data.columns | {PRECISION: Column(PRECISION, "number", values)},
        notes=[*data.notes, Note(text)],
    )


def for_averages(data: Dataset) -> Dataset:
    """Return the data without any precision weights."""
    if data.precision is None:
        return data
    weights = Weights(len(data.index))
    return replace(data, weights=weights, equations=[replace(data.equations[0], weights=weights)])


def log_constant(data: Dataset) -> float:
    """Return what any precision weights add to the weighted sum of the rows' log densities."""
    return 0.0 if data.precision is None else float(np.log(data.weights.multiplier).sum() / 2)
