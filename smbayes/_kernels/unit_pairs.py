"""Sums over the quadrature nodes of a panel whose rows have two cells, each with one limit.

At a node, a unit's intercepts add ``nodes[node] @ terms[:, cell]`` to a cell's limit. `limits` is
(2, points, rows), `rho` holds each point's correlation, and `rules` is as in `orthant`. A
probability below `least` counts as `least`.
"""

import math

import numpy as np

from smbayes._kernels.compile import kernel, routine
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.normal import LOG_ROOT_2PI, cdf
from smbayes._kernels.orthant import corners
from smbayes._kernels.single_precision import bell, rough_cdf
from smbayes._typing import Floats, Ints

_RUN = 512  # rows or batches at once, to stay in the first cache
_MILD = 0.6  # the largest correlation for single precision
_CANCELLED = 1e-3  # the share of a sum's first term below which that leaves too few digits


@routine
def _shift(node: Floats, terms: Floats, start: int, count: int, out: Floats) -> None:
    """Put ``node @ terms`` in `out`, for `count` columns from `start`."""
    for i in range(count):
        out[i] = 0.0
    for k in range(len(node)):
        weight, own = node[k], terms[k, start:]
        for i in range(count):
            out[i] += weight * own[i]


@routine
def _rough_corners(
    h: Floats, k: Floats, count: int, rho: float, rules: Floats, mass: Floats, work: np.ndarray
) -> None:
    """Do as `corners` does in single precision. Where digits are lost, give minus a bound."""
    plus, minus, apart, total = work[0], work[1], work[2], work[3]
    for i in range(count):
        plus[i], minus[i] = h[i], k[i]
    for i in range(count):
        x, y = plus[i], minus[i]
        total[i] = apart[i] = rough_cdf(x) * rough_cdf(y)
        plus[i], minus[i] = (x + y) * (x + y), (x - y) * (x - y)
    length = math.atanh(rho)
    nodes = 3 + int(5 * abs(length))
    for node in range(nodes):
        grown = exp(length * rules[nodes, 0, node])
        weight = np.float32(length * rules[nodes, 1, node] / (math.pi * (grown + 1 / grown)))
        along, across = np.float32((1 + 1 / grown**2) / 4), np.float32((1 + grown**2) / 4)
        for i in range(count):
            total[i] += weight * bell(along * plus[i] + across * minus[i])
    for i in range(count):
        bound = _CANCELLED * apart[i]
        mass[i] = -bound if total[i] < bound else total[i]


@kernel
def add_pair_logs(
    limits: Floats,
    rho: Floats,
    starts: Ints,
    unit: Ints,
    nodes: Floats,
    terms: Floats,
    rules: Floats,
    least: float,
    rough: bool,
    out: Floats,
    faint: Floats,
) -> None:
    """Add each unit's sum of logs to `out`, and its number of mere bounds to `faint`.

    Those are (points, nodes, units), and `terms` is (2, points, k, batches). The rows are laid out
    as `unit_batches` describes. `rough` allows single precision.
    """
    h, k, mass, on_h = np.zeros(_RUN), np.zeros(_RUN), np.zeros(_RUN), np.zeros(_RUN)
    on_k, product, low = np.zeros(_RUN), np.zeros(_RUN), np.zeros(_RUN)
    work = np.zeros((4, _RUN), np.float32)
    for p in range(len(rho)):
        for start in range(0, len(unit), _RUN):
            count = min(_RUN, len(unit) - start)
            for node in range(len(nodes)):
                _shift(nodes[node], terms[0, p], start, count, on_h)
                _shift(nodes[node], terms[1, p], start, count, on_k)
                for i in range(count):
                    product[i], low[i] = 1.0, 0.0
                for place in range(len(starts) - 1):
                    first = starts[place] + start
                    rows = min(count, starts[place + 1] - first)
                    if rows <= 0:
                        break
                    one, two, padded = limits[0, p, first:], limits[1, p, first:], (rows + 31) & -32
                    for i in range(rows):
                        h[i], k[i] = one[i] + on_h[i], two[i] + on_k[i]
                    for i in range(rows, padded):
                        h[i] = k[i] = 0.0
                    if rough and abs(rho[p]) < _MILD:
                        _rough_corners(h, k, padded, rho[p], rules, mass, work)
                    else:
                        corners(h, k, padded, rho[p], rules, mass)
                    for i in range(rows):
                        product[i] *= least if abs(mass[i]) < least else abs(mass[i])
                        low[i] += 1.0 if mass[i] < least else 0.0
                for i in range(count):
                    product[i] = log(product[i])
                for i in range(count):
                    out[p, node, unit[start + i]] += product[i]
                    if low[i]:
                        faint[p, node, unit[start + i]] += low[i]


@kernel
def add_pair_gradients(
    limits: Floats,
    rho: Floats,
    unit: Ints,
    nodes: Floats,
    terms: Floats,
    rules: Floats,
    least: float,
    shares: Floats,
    first: Floats,
    second: Floats,
) -> None:
    """Average each probability's derivatives by its limits, over the probability, across nodes.

    `shares` is (points, nodes, units), `unit` holds each row's unit, and `terms` is
    (2, points, k, rows). The (points, 2, k, rows) `first` gains the first derivatives times each
    column of `nodes`. The (points, 2, 2, rows) `second` gains the second derivatives.
    """
    h, k, mass, share = np.zeros(_RUN), np.zeros(_RUN), np.zeros(_RUN), np.zeros(_RUN)
    by_h, by_k, both = np.zeros(_RUN), np.zeros(_RUN), np.zeros(_RUN)
    for p in range(len(rho)):
        r = rho[p]
        scale = 1 / math.sqrt((1 - r) * (1 + r))
        for start in range(0, len(unit), _RUN):
            count = min(_RUN, len(unit) - start)
            for node in range(len(nodes)):
                for cell in range(2):
                    moved, kept = (k, by_k) if cell else (h, by_h)
                    _shift(nodes[node], terms[cell, p], start, count, moved)
                    limit = limits[cell, p, start:]
                    for i in range(count):
                        moved[i] += limit[i]
                        kept[i] = moved[i]
                corners(by_h, by_k, count, r, rules, mass)
                for i in range(count):
                    share[i] = shares[p, node, unit[start + i]]
                for i in range(count):
                    share[i] /= least if mass[i] < least else mass[i]
                for i in range(count):
                    rest = (k[i] - r * h[i]) * scale
                    height = share[i] * exp(-0.5 * h[i] * h[i] - LOG_ROOT_2PI)
                    by_h[i] = height * cdf(rest)
                    both[i] = height * scale * exp(-0.5 * rest * rest - LOG_ROOT_2PI)
                for i in range(count):
                    height = share[i] * exp(-0.5 * k[i] * k[i] - LOG_ROOT_2PI)
                    by_k[i] = height * cdf((h[i] - r * k[i]) * scale)
                for cell in range(2):
                    moved, slope = (k, by_k) if cell else (h, by_h)
                    bend, cross = second[p, cell, cell, start:], second[p, cell, 1 - cell, start:]
                    for i in range(count):
                        bend[i] -= moved[i] * slope[i] + r * both[i]
                        cross[i] += both[i]
                    for column in range(nodes.shape[1]):
                        weight, total = nodes[node, column], first[p, cell, column, start:]
                        for i in range(count):
                            total[i] += weight * slope[i]
