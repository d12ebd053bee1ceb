"""The figures at each date, given the prices up to that date."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ModelWarning

from smbayes._errors import Note, counted
from smbayes._families.merton.figures import FIGURES, Firm
from smbayes._families.merton.grid import Grid
from smbayes._typing import Floats
from smbayes._workers import Workers

FEWEST = 10  # prices, for a fit or a filtered figure
LARGEST_ERROR = 0.5  # up to which the filter's three moments are known to be enough
_POINTS, _DATES = 2048, 128
# A Korobov lattice in three dimensions stands in for random draws. 495 is its best generator.
_SHARES = (np.arange(_POINTS) + 0.5) / _POINTS
_RANKS = np.outer([495, 495**2], np.arange(_POINTS)) + np.array([[_POINTS // 3], [_POINTS // 2]])
_SCORES = special.ndtri(_SHARES)[_RANKS % _POINTS]


def _points(grid: Grid) -> Floats:
    """Return (4, points) log assets, mu, sigma and sigma_error that have the grid's posterior."""
    belief, order = grid.belief, np.argsort(grid.belief.sigma)
    nodes = order[np.searchsorted(np.cumsum(grid.weights[order]), _SHARES)]
    (mean, variance, skew), slope = belief.moments[:, nodes], belief.slope[nodes]
    scores = _SCORES[0] + skew / 6 * (_SCORES[0] ** 2 - 1)  # Cornish and Fisher's expansion
    gap = scores * np.sqrt(variance / (1 + skew**2 / 18))
    rest = np.sqrt(np.maximum(belief.mu_variance[nodes] - slope**2 * variance, 0))
    mu = belief.mu[nodes] + slope * gap + rest * _SCORES[1]
    return np.array([mean + gap, mu, belief.sigma[nodes], belief.error[nodes]])


def filtered_table(
    grid: Grid, series: Mapping[str, Any], alpha: float, workers: Workers
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the table of `MertonModel.filter`, and any warning about it."""
    size, parts, rough = len(series["labels"]), [], 0
    workers.stage("Filter", size - FEWEST + 1, then=None)
    for first in range(FEWEST - 1, size, _DATES):
        dates, points = np.arange(first, min(first + _DATES, size)), []
        for date in dates.tolist():
            grid.reach(date)
            points.append(_points(grid))
            workers.advance(1)
        assets, mu, sigma, error = np.moveaxis(np.array(points), 0, 2)
        rough += (np.median(error, axis=0) > LARGEST_ERROR).sum()
        terms = {name: series[name][dates] for name in ("debt", "rate", "maturity")}
        firm = Firm(assets, mu, sigma, terms | {"labels": dates})
        tables = {name: firm.table(name, alpha) for name in [*FIGURES, "mu", "sigma"]}
        parts.append(pd.concat(tables, axis=1, names=[None, "filtered"]))
    text = (
        f"On {counted(rough, 'date')} sigma_error is above {LARGEST_ERROR}, where the filtered "
        "figures are only rough. Look for wrong prices."
    )
    table = pd.concat(parts).reindex(range(size)).set_axis(series["labels"])
    return table, [Note(text, ModelWarning)] if rough else []
