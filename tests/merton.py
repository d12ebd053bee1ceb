"""Merton's likelihood by brute force: the log assets on a fine grid, with no moments assumed."""

import numpy as np

from tests.families import call


def _normal(gaps, sd):
    return np.exp(-0.5 * (gaps / sd) ** 2) / (sd * (2 * np.pi) ** 0.5)


def exact_filter(data, mu, sigma, error, per_year, grid, skip=None):
    """Return each log price's log density given those before it, and the assets' last shares.

    The first density is under a flat prior of height 1. The price at `skip` is left out. The debt
    is constant, and as in `tests.families.firm`.
    """
    step, logs = grid[1] - grid[0], []
    gaps = step * np.arange(1 - len(grid), len(grid)) - (mu - sigma**2 / 2) / per_year
    moves, shares = step * _normal(gaps, sigma / per_year**0.5), np.full(len(grid), step)
    values = np.log(np.maximum(call(np.exp(grid), data.debt.iloc[0], 0.03, 2, sigma), 1e-300))
    for date, price in enumerate(np.log(data.equity.to_numpy())):
        shares = np.convolve(moves, shares, "valid") if date else shares
        if date != skip:
            shares = shares * _normal(price - values, error)
            logs.append(np.log(shares.sum()))
            shares /= shares.sum()
    return np.array(logs), shares
