"""Normal probabilities below a corner, in two and three dimensions.

Each is a simpler probability plus an integral along a path of correlations (Plackett 1954). The
path runs in the inverse hyperbolic tangent, where the integrand stays smooth up to a correlation
of 1. Errors are about 1e-14 in absolute terms, so tiny probabilities need another method.

Limits are (points, rows) arrays, with correlations for each point. `rules[n]` holds the nodes and
weights of the n-point Gauss-Legendre rule on (0, 1).
"""

import math

import numpy as np

from smbayes._kernels.compile import inline, kernel, routine
from smbayes._kernels.elementary import exp
from smbayes._kernels.normal import cdf
from smbayes._typing import Floats

MOST_NODES = 16


@inline
def _plan(rho: float, panel: float, density: float) -> tuple[float, int, int]:
    """Divide the path to `rho`. Return a piece's length, their number, and the nodes of each."""
    length = math.atanh(rho) if abs(rho) < 1 else math.copysign(19.0, rho)
    panels = 1 + int(abs(length) / panel)
    return length / panels, panels, min(4 + int(density * abs(length) / panels), MOST_NODES)


@routine
def corners(
    first: Floats, second: Floats, count: int, rho: float, rules: Floats, mass: Floats
) -> None:
    """Put `bivariate`'s values for `count` pairs of limits in `mass`, and spoil the limits."""
    for i in range(count):
        x, y = first[i], second[i]
        mass[i], first[i], second[i] = cdf(x) * cdf(y), (x + y) * (x + y), (x - y) * (x - y)
    length, panels, nodes = _plan(rho, 1.45, 8.7)
    for panel in range(panels):
        for node in range(nodes):
            grown = exp(length * (panel + rules[nodes, 0, node]))
            weight = length * rules[nodes, 1, node] / (math.pi * (grown + 1 / grown))
            along, across = -(1 + 1 / (grown * grown)) / 8, -(1 + grown * grown) / 8
            for i in range(count):
                mass[i] += weight * exp(along * first[i] + across * second[i])


@kernel
def bivariate(h: Floats, k: Floats, rho: Floats, rules: Floats, out: Floats) -> None:
    """Put P(X < h, Y < k) in `out`.

    With the standard bivariate normal density phi2, it is::

        Phi(h) Phi(k) + integral from 0 to rho of phi2(h, k; r) dr
    """
    rows = h.shape[1]
    padded = (rows + 7) // 8 * 8  # whole vectors: seven rows left over cost as much as forty
    first, second, mass = np.empty(padded), np.empty(padded), np.empty(padded)
    for b in range(len(rho)):
        for i in range(rows, padded):
            first[i] = second[i] = 0.0
        for i in range(rows):
            first[i], second[i] = h[b, i], k[b, i]
        corners(first, second, padded, rho[b], rules, mass)
        for i in range(rows):
            out[b, i] = mass[i]


@kernel
def add_link(h: Floats, k: Floats, other: Floats, corr: Floats, rules: Floats, out: Floats) -> None:
    """Add what the correlation of X and Y adds to P(X < h, Y < k, Z < other).

    The path moves X from independence of Y and Z. `corr` holds each point's correlations of X
    with Y, X with Z, and Y with Z. With X's correlations scaled by s, the term is::

        integral from 0 to 1 of xy * phi2(h, k; s * xy) * P(Z < other | X = h, Y = k) ds
    """
    for b in range(len(corr)):
        xy, xz, yz = corr[b, 0], corr[b, 1], corr[b, 2]
        free = (1 - yz) * (1 + yz)
        multiple = math.sqrt(xy * xy + (xz - xy * yz) ** 2 / free)
        if xy == 0:
            continue
        length, panels, nodes = _plan(multiple, 1.0, 12.0)
        for step in range(panels * nodes):
            node = step % nodes
            angle = length * (step // nodes + rules[nodes, 0, node])
            share, flat = math.tanh(angle) / multiple, 1 / math.cosh(angle) ** 2
            r, s = share * xy, share * xz
            left = (1 - r) * (1 + r)
            weight = length * rules[nodes, 1, node] * flat * xy / multiple
            weight /= 2 * math.pi * math.sqrt(left)
            along, across = -0.25 / (1 + r), -0.25 / (1 - r)
            unit = 1 / math.sqrt(left * free * flat)
            on_h, on_k, on_other = (r * yz - s) * unit, (r * s - yz) * unit, left * unit
            for i in range(h.shape[1]):
                total, gap = h[b, i] + k[b, i], h[b, i] - k[b, i]
                density = exp(along * total * total + across * gap * gap)
                limit = on_h * h[b, i] + on_k * k[b, i] + on_other * other[b, i]
                out[b, i] += weight * density * cdf(limit)
