"""Indices of the outcome by period: from every unit's path, and from the seen values alone."""

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse import csgraph

from smbayes._errors import InputError
from smbayes._families.dynamic_selection.layout import Layout
from smbayes._families.results import band
from smbayes._typing import Floats, Ints


def periods_of(layout: Layout, labels: pd.Index) -> tuple[Ints, pd.Index]:
    """Return each step's period, and the periods that have any, in the order of time.

    Labels need not sort in that order, but each spell shows which period follows which.
    """
    codes, periods = labels.get_level_values(-1).factorize(sort=True)
    following, order = np.full(len(periods), -1), []
    following[codes[layout.place - 1]] = codes[layout.place]
    for code in np.setdiff1d(np.arange(len(periods)), following):
        while code >= 0:
            order.append(code)
            code = following[code]
    return np.argsort(order)[codes], periods[order].rename(labels.names[-1])


def index_table(
    layout: Layout, labels: pd.Index, unseen: Floats, kind: str, alpha: float
) -> pd.DataFrame:
    """Return the table of `outcome_index`, given (draws, values) draws of the unseen values."""
    (period, periods), known = periods_of(layout, labels), layout.known
    units, seen = (np.bincount(own, minlength=len(periods)) for own in (period, period[known]))
    shape, now = (len(periods), len(period)), layout.place
    if kind == "level":
        weights = sparse.csc_matrix((1 / units[period], (period, np.arange(len(period)))), shape)
        naive, errors, df = _seen_means(period[known], layout.values[known], seen)
    else:
        moving = np.bincount(period[now], minlength=len(periods))
        if not moving[1:].all():
            raise InputError(
                f"No unit has a change into {periods[1:][moving[1:] == 0][0]}, so the changes "
                "cannot be cumulated. Use kind='level', or fit the periods on either side apart."
            )
        shares, places = 1 / moving[period[now]], (np.tile(period[now], 2), np.r_[now, now - 1])
        weights = sparse.csc_matrix((np.r_[shares, -shares], places), shape)
        naive, errors, df = _repeat_sales(layout, period, len(periods))
    draws = unseen @ weights[:, ~known].T + weights[:, known] @ layout.values[known]
    table = band(draws if kind == "level" else draws.cumsum(axis=1), periods, alpha)
    reach = errors * special.stdtrit(df, 1 - alpha / 2)
    return table.rename(columns={"mean": "corrected"}).assign(
        naive=naive, naive_lower=naive - reach, naive_upper=naive + reach, units=units, seen=seen
    )


@np.errstate(all="ignore")
def _seen_means(period: Ints, values: Floats, seen: Ints) -> tuple[Floats, Floats, Floats]:
    """Return each period's mean, its standard error and its degrees of freedom."""
    means = np.bincount(period, values, len(seen)) / seen
    squares = np.bincount(period, (values - means[period]) ** 2, len(seen))
    return means, np.sqrt(squares / (seen * (seen - 1))), seen.astype(float) - 1


def _repeat_sales(layout: Layout, period: Ints, count: int) -> tuple[Floats, Floats, Floats]:
    """Return the same of the regression of each change on the dummies of its two periods.

    A change is weighted by the inverse of its length. Only periods that a chain of such pairs ties
    to the first have an index.
    """
    ends = layout.known[layout.place]
    late, early = layout.place[ends], layout.last(layout.known)[ends]
    ties = sparse.coo_matrix((np.ones(len(late)), (period[early], period[late])), (count, count))
    group = csgraph.connected_components(ties, directed=False)[1]
    free = np.setdiff1d(np.arange(count), np.unique(group, return_index=True)[1])
    scale, pairs = (late - early) ** -0.5, np.tile(np.arange(len(late)), 2)
    cells = np.r_[scale, -scale], (pairs, period[np.r_[late, early]])
    design = sparse.csc_matrix(cells, (len(late), count))[:, free]
    changes = scale * (layout.values[late] - layout.values[early])
    inverse, df = np.linalg.inv((design.T @ design).toarray()), len(late) - len(free)
    index, errors = np.zeros((2, count))
    index[free] = inverse @ (design.T @ changes)
    variance = ((changes - design @ index[free]) ** 2).sum() / df if df else np.nan
    errors[free] = np.sqrt(variance * inverse.diagonal())
    return np.where(group == group[0], index, np.nan), errors, np.full(count, float(df))
