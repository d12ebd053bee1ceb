"""A family's rows. They come the same way as a system's, with units and periods beside them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes import _limits
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.names import caller_scope
from smbayes._data.panel import unit_column
from smbayes._data.reading import prepare
from smbayes._data.table import Table
from smbayes._errors import InputError, check_choice, counted, listing, show
from smbayes._formula.grammar import EquationSpec, parse
from smbayes._outcomes.kind import OutcomeKind
from smbayes._samplers.options import whole_number
from smbayes._typing import Floats, Ints
from smbayes._workers import one_blas_thread


def parse_one(formula: Any, argument: str, kind: OutcomeKind | None) -> EquationSpec:
    """Return the one equation of a formula, with an outcome of this kind if one is named."""
    specs = parse(formula)
    if len(specs) > 1 or specs[0].terms.latent:
        raise InputError(f"{argument} must be one equation, with no latent() term.")
    return specs[0] if kind is None else as_kind(specs[0], kind)


def as_kind(spec: EquationSpec, kind: OutcomeKind) -> EquationSpec:
    """Give an outcome its kind, unless it states another."""
    if spec.outcome.kind not in (None, kind):
        raise InputError(
            f"The outcome '{spec.outcome}' must be {kind} in this model. Remove "
            f"{spec.outcome.kind}()."
        )
    return replace(spec, outcome=replace(spec.outcome, kind=kind))


def read(
    specs: list[EquationSpec], table: Table, subset: Any, missing: str, groups: Any = None
) -> Dataset:
    """Return the checked rows of some equations."""
    check_choice("missing", missing, ["drop", "raise"])
    if any(spec.terms.absorbed for spec in specs):
        raise InputError("absorb() is for systems and smb.iv, not for this model. Use C() terms.")
    with one_blas_thread:
        options = {"subset": subset, "freq_weights": None, "missing": missing, "groups": groups}
        return prepare(specs, table, caller_scope(), **options)


def written_outcome(formula: str) -> str:
    """Return a family's outcome as its last equation has it, such as "np.log(sales)"."""
    return parse(formula)[-1].outcome.values[0]


def labelled_apart(data: Dataset, label: str) -> Dataset:
    """Rename the first of two equations if both outcomes come from one column."""
    first, second = data.equations
    same = first.label == second.label
    return replace(data, equations=[replace(first, label=label), second]) if same else data


def class_count(k: Any, units: int) -> int:
    """Check the number of classes or clubs."""
    k = whole_number("k", k, 1)
    if k > min(_limits.CLASSES, units // 2):
        raise InputError(
            f"k={k} is too many. The limit is {_limits.CLASSES}, or half of the {units:,} units "
            "or rows that are to be classified."
        )
    return k


def outcome_of(equation: Equation) -> Floats:
    """Return a continuous outcome net of any offset."""
    return equation.bounds()[0]


def offset_of(equation: Equation) -> Floats:
    """Return an equation's offset, or zeros."""
    design = equation.design
    return np.zeros(len(design.matrix)) if design.offset is None else design.offset


def without_intercept(equation: Equation) -> tuple[Floats, list[str]]:
    """Return an equation's other columns, and their names."""
    design = equation.design
    places = [at for at, name in enumerate(design.names) if name != "Intercept"]
    return design.matrix[:, places], [design.names[at] for at in places]


def labels_of(given: Any, table: Table, data: Dataset, argument: str) -> pd.Series:
    """Return a column that every row in use must have, on those rows."""
    values, missing = unit_column(given, table, argument)
    if count := (missing & data.kept).sum():
        raise InputError(
            f"{argument} is missing on {counted(count)}. Fill it in, or leave those rows out with "
            "subset=."
        )
    return values[data.kept]


def read_periods(given: Any, table: Table, data: Dataset) -> tuple[Ints, pd.Index]:
    """Return each row's period, and the labels of all the periods from the first to the last.

    Periods lie on an even grid, which may have holes. Only ordered categories and daily dates
    count one period for each value in the data.
    """
    labels = labels_of(given, table, data, "time")
    whole, name = unit_column(given, table, "time")[0].dropna(), labels.name
    if isinstance(labels.dtype, pd.PeriodDtype):
        grid = pd.period_range(labels.min(), labels.max(), name=name)
        return grid.get_indexer(labels).astype(np.int64), grid
    if isinstance(labels.dtype, pd.CategoricalDtype) and labels.cat.ordered:
        grid = pd.Index(whole.cat.remove_unused_categories().cat.categories, name=name)
        return _trimmed(grid.get_indexer(np.asarray(labels)), grid)
    if whole.dtype.kind != "M" and pd.to_numeric(whole.astype(object), "coerce").notna().all():
        return _on_a_grid(pd.to_numeric(labels.astype(object)).to_numpy(), name)
    grid = _calendar(pd.DatetimeIndex(dates_of(whole).unique(), name=name).sort_values())
    return _trimmed(grid.get_indexer(dates_of(labels)), grid)


def _calendar(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return sorted dates with any missing weeks, months, quarters or years among them."""
    plain = dates.tz_localize(None)
    gaps = np.diff(plain) / np.timedelta64(1, "D")
    if len(dates) < 3 or gaps.max() < max(1.5 * gaps.min(), 7.5):
        return dates
    grids = []
    for unit in ("W", "M", "Q", "Y"):
        if (periods := plain.to_period(unit)).is_unique and (unit != "W" or not (gaps % 7).any()):
            step = np.gcd.reduce(np.diff(periods.asi8))
            every = pd.period_range(periods[0], periods[-1])[::step]
            grids.append(every.difference(periods).to_timestamp())
    if not grids or len(holes := min(grids, key=len)) > 3 * len(dates):
        raise InputError(
            f"The dates of time are from {gaps.min():g} to {gaps.max():g} days apart, so a "
            "period's length is unknown. State it, as in .dt.to_period('Y'), or number the periods."
        )
    return dates.append(holes.tz_localize(dates.tz)).sort_values().rename(dates.name)


def refuse_codes(values: np.ndarray) -> None:
    """Raise if numbers are dates written as 20204, 202012 or 20201231."""
    for base, most in ((10, 4), (100, 31)):
        ends = values % base
        coded = values.min() > 1000 * base and ((ends >= 1) & (ends <= most)).all()
        if coded and np.ptp(values // base) and len(np.unique(values)) > 4:
            raise InputError(
                f"time holds codes such as {show(values[0])}. Turn them into dates, or number the "
                "periods 1, 2, 3 and so on."
            )


def dates_of(values: pd.Series) -> pd.Series:
    """Return dates, also from text in which the year comes first."""
    try:
        plain = values if values.dtype.kind == "M" else values.astype(str)
        return pd.to_datetime(plain, format="ISO8601")
    except (ValueError, TypeError):
        raise InputError(
            f"time holds {listing(values.unique(), 3)}, whose order is unknown. Give numbers, or "
            "convert it with pd.to_datetime()."
        ) from None


def _trimmed(codes: np.ndarray, grid: pd.Index) -> tuple[Ints, pd.Index]:
    return (codes - codes.min()).astype(np.int64), grid[codes.min() : codes.max() + 1]


def _on_a_grid(values: np.ndarray, name: Any) -> tuple[Ints, pd.Index]:
    distinct = np.unique(values)
    if len(distinct) < 2 or not np.isfinite(distinct).all():
        raise InputError(f"time needs two or more finite values, not {listing(distinct)}.")
    refuse_codes(distinct)
    whole = (distinct == np.round(distinct)).all()
    gaps, span = np.diff(distinct), distinct[-1] - distinct[0]
    step = (
        np.gcd.reduce(gaps.astype(np.int64)) if whole else span / np.round(gaps / gaps.min()).sum()
    )
    steps = (values - distinct[0]) / step
    if abs(steps - np.round(steps)).max() > 0.05 or steps.max() > min(
        _limits.PERIODS, 4 * len(distinct)
    ):
        raise InputError(
            f"time is not evenly spaced: it runs {listing(distinct, 5)}. Number the periods 1, 2, "
            "3 and so on."
        )
    codes = np.round(steps).astype(np.int64)
    grid = distinct[0] + step * np.arange(codes.max() + 1)
    grid[codes] = values
    return codes, pd.Index(grid.astype(np.int64) if whole else grid, name=name)


def in_time_order(units: Ints, periods: Ints, labels: pd.Index) -> Ints:
    """Return the rows sorted by unit and period, after checking that no pair repeats."""
    order = np.lexsort([periods, units])
    twice = (np.diff(units[order]) == 0) & (np.diff(periods[order]) == 0)
    if twice.any():
        raise InputError(
            f"{counted(twice.sum())} repeat a period of their unit, the first at "
            f"{show(labels[periods[order][1:][twice][0]])}. Keep one row for each unit and period, "
            "and name the units with groups=."
        )
    return order
