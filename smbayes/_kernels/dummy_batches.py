"""Sums of log normal probabilities over rows with dummies, for a batch of parameter points.

The points are innermost, so a level's loadings are read as one vector, and no (points, rows) array
is formed. `loadings` are (columns, points). `codes` and `values` are (rows, terms): each term names
a column and gives the row's entry there. Their number is a multiple of `TERMS`.
"""

import math

import numpy as np

from smbayes._kernels.compile import inline, kernel
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.normal import cdf, scaled_tail
from smbayes._kernels.orthant import _plan
from smbayes._typing import Floats

TERMS = 6  # added in one pass over the points
_BLOCK = 32  # rows whose probabilities are multiplied before one log is taken


@inline
def _fill_limits(loadings: Floats, codes: np.ndarray, values: Floats, out: Floats) -> None:
    """Put one row's limit at each point in `out`."""
    for p in range(len(out)):
        out[p] = 0.0
    for t in range(0, len(codes), TERMS):
        a, b, c = loadings[codes[t]], loadings[codes[t + 1]], loadings[codes[t + 2]]
        d, e, f = loadings[codes[t + 3]], loadings[codes[t + 4]], loadings[codes[t + 5]]
        u, v, w = values[t], values[t + 1], values[t + 2]
        x, y, z = values[t + 3], values[t + 4], values[t + 5]
        for p in range(len(out)):
            out[p] += u * a[p] + v * b[p] + w * c[p] + x * d[p] + y * e[p] + z * f[p]


@inline
def _add_logs(product: Floats, out: Floats) -> None:
    for p in range(len(out)):
        out[p] += log(product[p])
        product[p] = 1.0


@kernel
def add_log_cdfs(loadings: Floats, codes: np.ndarray, values: Floats, out: Floats) -> None:
    """Add each point's sum of log Phi(limit) to `out`."""
    limits, product = np.empty(len(out)), np.ones(len(out))
    for i in range(len(codes)):
        _fill_limits(loadings, codes[i], values[i], limits)
        for p in range(len(out)):
            x = limits[p]
            tail, power = scaled_tail(x), -0.5 * x * x
            rest = 1 - tail * exp(power)
            product[p] *= tail if x < 0 else rest
            out[p] += power if x < 0 else 0.0
        if i % _BLOCK == 0:
            _add_logs(product, out)
    _add_logs(product, out)


@kernel
def add_log_bivariates(
    loadings: Floats,
    codes: np.ndarray,
    values: Floats,
    rho: Floats,
    rules: Floats,
    floor: float,
    least: Floats,
    out: Floats,
) -> None:
    """Add each point's sum of the logs of `orthant.bivariate`, none taken as less than `floor`.

    Here `loadings` are (2, columns, points). `least` is lowered to the least probability.
    """
    points, largest = len(out), 0.0
    for p in range(points):
        largest = abs(rho[p]) if abs(rho[p]) > largest else largest
    _, panels, nodes = _plan(largest, 1.45, 8.7)  # which is enough for every shorter path
    path = np.empty((panels * nodes, 3, points))
    for p in range(points):
        length, own, _ = _plan(rho[p], 1.45, 8.7)
        length *= own / panels
        for step in range(len(path)):
            grown = exp(length * (step // nodes + rules[nodes, 0, step % nodes]))
            path[step, 0, p] = (
                length * rules[nodes, 1, step % nodes] / (math.pi * (grown + 1 / grown))
            )
            path[step, 1, p] = -(1 + 1 / (grown * grown)) / 8
            path[step, 2, p] = -(1 + grown * grown) / 8
    first, second = np.empty(points), np.empty(points)
    mass, product = np.empty(points), np.ones(points)
    for i in range(len(codes)):
        _fill_limits(loadings[0], codes[i], values[i], first)
        _fill_limits(loadings[1], codes[i], values[i], second)
        for p in range(points):
            x, y = first[p], second[p]
            mass[p], first[p], second[p] = cdf(x) * cdf(y), (x + y) * (x + y), (x - y) * (x - y)
        for step in range(len(path)):
            weight, along, across = path[step, 0], path[step, 1], path[step, 2]
            for p in range(points):
                mass[p] += weight[p] * exp(along[p] * first[p] + across[p] * second[p])
        for p in range(points):
            own_mass = mass[p] if mass[p] > floor else floor
            product[p] *= own_mass
            least[p] = own_mass if own_mass < least[p] else least[p]
        if i % _BLOCK == 0:
            _add_logs(product, out)
    _add_logs(product, out)
