"""Log likelihoods of logits and counts, in loops that vectorise.

Arrays of *gaps* are (lines, rows). A gap is a limit less the index.
"""

import math

import numpy as np

from smbayes._kernels.compile import inline, kernel
from smbayes._kernels.elementary import exp, log
from smbayes._typing import Floats, Ints

_BLOCK = 512  # rows, whose gaps stay in the first cache and whose factors of 2 cannot overflow


@kernel
def logistic_logs(gaps: Floats, shares: Floats, out: Floats) -> None:
    """Put ``y log(p) + (1 - y) log(1 - p)`` in `out`, where ``p = 1 / (1 + exp(gap))``."""
    for line in range(len(gaps)):
        for i in range(len(shares)):
            gap = gaps[line, i]
            out[line, i] = min(gap, 0.0) - shares[i] * gap - log(1 + exp(-abs(gap)))


@kernel
def poisson_logs(gaps: Floats, counts: Floats, sizes: Floats, rest: Floats, out: Floats) -> None:
    """Put ``rest - y gap - size (exp(-gap) - 1)`` in `out`. The mean is ``size exp(-gap)``."""
    for line in range(len(gaps)):
        for i in range(len(counts)):
            gap = gaps[line, i]
            out[line, i] = rest[i] - counts[i] * gap - sizes[i] * (exp(min(-gap, 600.0)) - 1)


@kernel
def softplus(x: Floats, out: Floats) -> None:
    """Put ``log(1 + exp(x))`` in `out`, with relative accuracy for small values too."""
    for i in range(len(x)):
        small = exp(-abs(x[i]))
        series = small * (1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5))))
        out[i] = max(x[i], 0.0) + (series if small < 2e-3 else log(1 + small))


@kernel
def count_sums(odds: Floats, ratios: Floats, counts: Ints, below: Floats, at: Floats) -> None:
    """Sum a count's probabilities, as multiples of that of 0.

    The probability of k + 1 is ``odds * ratios[k]`` times that of k. The (points, n) `below` gets
    their sum under each count, and `at` the count's own.
    """
    for p in range(len(odds)):
        for i in range(odds.shape[1]):
            total, term = 0.0, 1.0
            for k in range(counts[i]):
                total += term
                term *= odds[p, i] * ratios[p, k]
            below[p, i], at[p, i] = total, term


@inline
def _fill_gaps(loadings: Floats, data: Floats, start: int, gaps: Floats) -> None:
    """Put ``loadings @ data`` in `gaps` for the rows from `start`, three columns at a time."""
    last = len(loadings) - 1
    for i in range(len(gaps)):
        gaps[i] = 0.0
    for c in range(0, len(loadings), 3):
        d, e = min(c + 1, last), min(c + 2, last)
        x, y, z = loadings[c], loadings[d] * (c < last), loadings[e] * (c + 1 < last)
        first, second, third = data[c, start:], data[d, start:], data[e, start:]
        for i in range(len(gaps)):
            gaps[i] += x * first[i] + y * second[i] + z * third[i]


@kernel
def add_logistic_totals(loadings: Floats, data: Floats, shares: Floats, out: Floats) -> None:
    """Add each point's sum of `logistic_logs`, with one log for a whole block of rows."""
    buffer = np.empty(_BLOCK)
    for start in range(0, len(shares), _BLOCK):
        own = shares[start : start + _BLOCK]
        gaps = buffer[: len(own)]
        for p in range(len(loadings)):
            _fill_gaps(loadings[p], data, start, gaps)
            total, product = 0.0, 1.0
            for i in range(len(gaps)):
                total += min(gaps[i], 0.0) - own[i] * gaps[i]
                product *= 1 + exp(-abs(gaps[i]))
            out[p] += total - math.log(product)


@kernel
def add_poisson_totals(
    loadings: Floats, data: Floats, counts: Floats, sizes: Floats, out: Floats
) -> None:
    """Add each point's sum of `poisson_logs`, without their `rest`."""
    buffer = np.empty(_BLOCK)
    for start in range(0, len(counts), _BLOCK):
        own, size = counts[start : start + _BLOCK], sizes[start : start + _BLOCK]
        gaps = buffer[: len(own)]
        for p in range(len(loadings)):
            _fill_gaps(loadings[p], data, start, gaps)
            total = 0.0
            for i in range(len(gaps)):
                total += own[i] * gaps[i] + size[i] * (exp(min(-gaps[i], 600.0)) - 1)
            out[p] -= total
