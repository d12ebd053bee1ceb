"""Regressors that the user has made from earlier observations, such as the last value seen.

The likelihood takes them as given. A replication has other observations, and must make them anew.
"""

from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.columns import Column
from smbayes._errors import InputError, Note, issue
from smbayes._families.dynamic_selection.layout import Layout
from smbayes._typing import Floats, Ints

_ROUNDING = 0.01  # of a column's s.d.: the most that it may miss a rule by, as calendar days do
_CHANCE, _FEWEST = 1e-4, 5
_STATISTIC, _SHARE = 30.0, 0.01  # a chi-square(3) of p 1e-6, and the least share of the variance


class Rule(NamedTuple):
    """A column that is ``constant + slope * source``.

    The source is the "last" value seen, its "exp", or the periods since an event: that of the
    selection with this number, or with -1 any.
    """

    source: str | int
    constant: float
    slope: float


def rules_of(layout: Layout, columns: dict[str, Column], period: Ints) -> dict[str, Rule]:
    """Return the columns that follow a rule. Raise or warn of others that depend on the history.

    `period` is that of each row.
    """
    last, chosen = layout.values[layout.last(layout.known)], layout.marks.max(axis=0)
    events = [(-1, layout.known), *enumerate(layout.along(layout.marks) > 0)]
    clocks = [(j, layout.since(own)) for j, own in [*events, (-1, layout.along(chosen) > 0)]]
    sources: list[tuple[str | int, np.ndarray]]
    sources = [("last", last), *clocks, ("exp", np.exp(np.minimum(last, 300)))]
    spell, found = np.cumsum(layout.starts)[layout.place], {}
    shared = len(period) > 1.5 * len(np.unique(period))  # else any column is one of the period
    for name, column in columns.items():
        numeric = column.labels is None and column.keys.ndim == 1
        for values in np.nan_to_num(1.0 * column.keys[layout.rows]).reshape(len(spell), -1).T:
            if _is_function_of(values, spell):
                continue
            rules = (_rule(values, *source) for source in sources)
            if numeric and (rule := next(filter(None, rules), None)):
                found[name] = rule
            elif not (shared and _is_function_of(values, period)):
                _check_other(name, values, layout, [own for _, own in clocks])
    return found


def leaks(layout: Layout, columns: dict[str, Column]) -> list[Note]:
    """Warn of each regressor that holds the row's own outcome wherever that is seen."""
    seen, notes = layout.known[layout.place], []
    now = layout.values[layout.place][seen]
    for name, column in columns.items():
        if column.labels is not None or column.keys.ndim > 1 or len(np.unique(now)) < _FEWEST:
            continue
        values = np.nan_to_num(column.keys[layout.rows][seen])
        sources = now, np.exp(np.minimum(now, 300))
        if values.std() and any(np.corrcoef(values, own)[0, 1] > 1 - 1e-9 for own in sources):
            text = (
                f"'{name}' holds the row's own outcome wherever that is seen, so the estimates are "
                "wrong. For the last value seen before the row, shift it by a period within each "
                "unit, after filling it forward."
            )
            notes.append(Note(text, SpecificationWarning))
    return notes


def _is_function_of(values: Floats, codes: Ints) -> bool:
    table = np.zeros(codes.max() + 1)
    table[codes] = values
    return bool(abs(table[codes] - values).max() <= 1e-9 * values.std() + 1e-14 * abs(values).max())


def _rule(values: Floats, source: str | int, known: np.ndarray) -> Rule | None:
    if not known.std():
        return None
    slope = float(np.mean((known - known.mean()) * values) / known.var())
    constant = float(np.mean(values - slope * known))
    misses = abs(values - constant - slope * known)
    if misses.max() > _ROUNDING * values.std():
        return None
    # An exact copy or multiple stays one, so that a log of it is safe near 0.
    if (abs(values - slope * known) <= 1e-6 * abs(values) + 1e-9 * values.std()).all() or (
        source == "exp" and np.allclose(values, known, rtol=1e-3, atol=0)
    ):
        return Rule(source, 0.0, 1.0 if abs(slope - 1) < 1e-3 else slope)
    return Rule(source, constant, slope) if source != "exp" else None


def _check_other(name: str, values: Floats, layout: Layout, clocks: list[Ints]) -> None:
    """Refuse a column that plainly depends on earlier selections, and warn of one that seems to."""
    pairs = np.flatnonzero(np.diff(layout.place) == 1)
    after, changed = layout.marks.max(axis=0)[pairs] > 0, values[pairs + 1] != values[pairs]
    remedy = (
        "simulate() can make anew a column of the last value seen, and one of the time since. "
        "Write the term from those, as in I(tau ** 2), and fit again."
    )
    if after[changed].all() and after.mean() ** changed.sum() < _CHANCE:
        raise InputError(f"'{name}' changes only after a selection, by a rule unknown. {remedy}")
    if any(_is_function_of(values, own) and len(own) > own.max() + 10 for own in clocks):
        raise InputError(f"'{name}' is a function of the time since a selection. {remedy}")
    if _is_foretold(values, layout, pairs, after):
        text = (
            f"A selection foretells the next value of '{name}', so that may depend on what has "
            "been seen. If so the replications are wrong, since they keep its values in the data."
        )
        issue([Note(text, SpecificationWarning)])


def _is_foretold(values: Floats, layout: Layout, pairs: Ints, after: np.ndarray) -> bool:
    """Test whether a selection adds to a column's own past in predicting it (Granger 1969)."""
    values, depth = (values - values.mean()) / values.std(), layout.since(layout.starts)[pairs]
    totals, now = np.r_[0, values.cumsum()], values[pairs]
    mean = (totals[pairs + 1] - totals[pairs + 1 - depth]) / depth
    own = np.column_stack([0 * now + 1, now, now**2, values[pairs - (depth > 1)], mean])
    seen = layout.filled[layout.place[pairs]]
    rest = np.column_stack([after, after * now, after * (seen - seen.mean()), values[pairs + 1]])
    rest -= own @ np.linalg.lstsq(own, rest, rcond=None)[0]
    added, errors = rest[:, :-1], rest[:, -1]
    if errors @ errors < 1e-9 * len(errors):
        return False
    scores = added * errors[:, None]
    statistic = (scores @ np.linalg.lstsq(scores, np.ones(len(scores)), rcond=None)[0]).sum()
    explained = errors @ added @ np.linalg.lstsq(added, errors, rcond=None)[0]
    return bool(statistic > _STATISTIC and explained > _SHARE * (errors @ errors))
