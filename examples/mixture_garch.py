"""GARCH(1,1) with errors from two normals, as in Basturk (2010, section 4.6).

Usage: python mixture_garch.py prices.csv

The last column of the file holds daily prices. The thesis uses the Swiss Market Index for 1991 to
1998, which is the SMI column of R's EuStockMarkets.
"""

import math
import sys

import numba
import numpy as np
import pandas as pd

import smbayes as smb

if len(sys.argv) != 2:
    sys.exit(__doc__)
returns = 100 * np.diff(np.log(pd.read_csv(sys.argv[1]).iloc[:, -1].to_numpy()))
first_variance = returns.var()


@numba.njit
def log_posterior(theta: np.ndarray) -> float:
    """Return the log likelihood plus a flat log prior, whose region has a volume of 1/2."""
    omega, lam, beta, alpha, rho, mu = theta
    if alpha + beta >= 1:
        return -math.inf
    calm = 1 / (rho + (1 - rho) / lam)  # the smaller variance, such that the errors have 1
    total, variance = math.log(2), first_variance
    for value in returns:
        square = (value - mu) ** 2
        z = square / (2 * variance * calm)
        density = rho * math.exp(-z * (1 - lam)) + (1 - rho) * math.sqrt(lam)
        total += math.log(density / math.sqrt(2 * math.pi * variance * calm)) - z * lam
        variance = omega + alpha * square + beta * variance
    return total


start = {"omega": 0.1, "lambda": 0.2, "beta": 0.7, "alpha": 0.15, "rho": 0.9, "mu": 0.0}
bounds = dict.fromkeys(start, (0, 1)) | {"rho": (0.5, 1), "mu": (-1, 1)}
res = smb.custom(log_posterior, start, bounds).fit(seed=1, ess=4000)
print(res.summary())
print(res.marginal_likelihood())
