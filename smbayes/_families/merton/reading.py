"""One firm's series, checked and put in the order of time."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.dataset import Dataset
from smbayes._data.table import Table
from smbayes._errors import InputError, counted
from smbayes._families.merton.filtering import FEWEST
from smbayes._families.reading import dates_of, labels_of, parse_one, read, refuse_codes
from smbayes._outcomes.registry import LINEAR
from smbayes._typing import Floats

_WEEKDAYS, _DAYS = 260.9, 365.25


def read_firm(
    formula: str,
    table: Table,
    *,
    rate: Any,
    maturity: Any,
    time: Any,
    per_year: Any,
    subset: Any,
    missing: str,
) -> tuple[Dataset, dict[str, Any]]:
    """Return the rows, and the series by name. `places` holds each row's place in the series."""
    spec = parse_one(formula, "formula", LINEAR)
    products = tuple(filter(None, spec.terms.products))
    if len(products) != 1 or spec.terms.offsets:
        raise InputError("The formula must be 'equity ~ debt'. Write a sum as I(short + long / 2).")
    spec = replace(spec, terms=replace(spec.terms, products=products))
    try:
        rows = read([spec], table, subset, missing)
    except InputError as error:
        if "is 0 on every row" in str(error):  # a regression's remedy is to remove the term
            raise InputError("The debt is 0 on every row, so the firm cannot default.") from None
        raise
    (equation,) = rows.equations
    if equation.design.matrix.shape[1] > 1:
        raise InputError(f"The debt, {spec.terms.text}, must be one column of numbers.")
    if rows.nobs < FEWEST:
        raise InputError(f"A volatility needs {FEWEST} or more prices, and there are {rows.nobs}.")
    years, labels = _years(time, per_year, table, rows)
    columns = {"equity": equation.outcome.values, "debt": equation.design.matrix[:, 0]}
    columns |= {
        name: _numbers(name, given, table, rows)
        for name, given in (("maturity", maturity), ("rate", rate))
    }
    for name in ("equity", "debt", "maturity"):
        if count := (columns[name] <= 0).sum():
            raise InputError(
                f"The {name} is not positive on {counted(count)}. Give it in levels, not logs, or "
                "leave those rows out with subset=."
            )
    if abs(columns["rate"]).max() >= 1:
        raise InputError(f"rate reaches {abs(columns['rate']).max():g}. Write 3% as 0.03.")
    order = np.argsort(years, kind="stable")
    if count := (np.diff(years[order]) == 0).sum():
        raise InputError(
            f"{counted(count)} repeat a time. Keep one row for each date, and name any "
            "firms with groups=."
        )
    options = {
        name: values[order]
        for name, values in (columns | {"years": years, "labels": labels}).items()
    }
    return rows, options | {"places": np.argsort(order).astype(np.int64)}


def _numbers(name: str, given: Any, table: Table, rows: Dataset) -> Floats:
    if isinstance(given, numbers.Real):
        values = np.full(rows.nobs, float(given))
    else:
        column = table[given] if isinstance(given, str) else table.adopt(name, given)
        values = np.asarray(column.take(np.flatnonzero(rows.kept), "number"))
    if values.ndim > 1 or values.dtype.kind != "f" or not np.isfinite(values).all():
        raise InputError(
            f"{name} must be a number on every row that is used. Fill it in, or pass subset=."
        )
    return values


def _years(time: Any, per_year: Any, table: Table, rows: Dataset) -> tuple[Floats, pd.Index]:
    """Return each row's time in years, and its label. Between daily prices, only weekdays count."""
    if time is None and rows.index.nlevels > 1:
        raise InputError(
            "The index has several levels. Name the dates with time=, and any firms with groups=."
        )
    if time is None and rows.index.dtype.kind not in "iuf":
        time = table.frame.index.to_series()
    labels = rows.index if time is None else pd.Index(labels_of(time, table, rows, "time"))
    periods = (
        np.flatnonzero(rows.kept)
        if time is None
        else pd.to_numeric(labels.astype(str), errors="coerce")
    )
    if np.isfinite(periods).all() and not isinstance(labels, pd.PeriodIndex):
        if not isinstance(per_year, numbers.Real) or not 0 < float(per_year) < np.inf:
            raise InputError(
                "Say how many periods make a year, as in per_year=252, or give dates with time=."
            )
        refuse_codes(np.asarray(periods))
        if (gap := np.median(np.diff(np.unique(periods)))) != 1 and time is not None:
            raise InputError(
                f"time mostly moves in steps of {gap:g}, so per_year= is unclear. Give dates, or "
                "number the periods 1, 2, 3 and so on."
            )
        return np.asarray(periods, dtype=float) / float(per_year), labels
    if per_year is not None:
        raise InputError("The dates say how much time passes. Remove per_year=.")
    dates = (
        labels.to_timestamp()
        if isinstance(labels, pd.PeriodIndex)
        else pd.DatetimeIndex(dates_of(labels.to_series()))
    )
    dates, labels = dates.tz_localize(None), labels if isinstance(labels, pd.PeriodIndex) else dates
    days, whole = (
        np.asarray((dates - dates.min()) / pd.Timedelta(days=1)),
        dates.to_numpy().astype("M8[D]"),
    )
    if np.is_busday(whole).all() and len(np.unique(whole)) == len(whole):
        return np.busday_count(whole.min(), whole) / _WEEKDAYS, labels
    return days / _DAYS, labels
