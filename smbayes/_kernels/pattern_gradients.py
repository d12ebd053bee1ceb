"""A normal likelihood and its gradient, where rows have at most two cells with one limit each.

It is the formula of `_likelihood/derivatives.py` in one loop. On a few thousand rows, the array
code there spends most of its time between its calls.
"""

import math
from typing import NamedTuple

import numpy as np

from smbayes._kernels.compile import kernel, routine
from smbayes._kernels.conditioning import condition
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.linalg import dot
from smbayes._kernels.normal import cdf, log_cdf, scaled_tail
from smbayes._kernels.orthant import bivariate
from smbayes._typing import Floats, Ints, Mask

_DENSITY = 1 / math.sqrt(2 * math.pi)


class Patterns(NamedTuple):
    """Response patterns, each with its exact cells first.

    In `data`, each has a run of `rows` numbers for its weights. Then each of its equations has a
    run for its value or limit, and one for each regressor.
    """

    data: Floats
    rows: Ints
    counts: Floats  # the sums of the weights
    sizes: Ints  # the number of a row's cells
    exact: Ints
    members: Ints  # (patterns, m)
    signs: Floats  # (patterns, m): -1 for a cell with a lower limit
    starts: Ints  # of every equation's coefficients


@routine
def _add_times(out: Floats, factor: float, values: Floats) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@routine
def _fill_errors(coefficients: Floats, block: Floats, out: Floats) -> None:
    """Put the value or limit less the index in `out`, three columns at a time."""
    rows, last = len(out), len(coefficients) - 1
    for i in range(rows):
        out[i] = block[i]
    for c in range(0, len(coefficients), 3):
        d, e = min(c + 1, last), min(c + 2, last)
        x, y, z = coefficients[c], coefficients[d] * (c < last), coefficients[e] * (c + 1 < last)
        first, second, third = (
            block[(c + 1) * rows :],
            block[(d + 1) * rows :],
            block[(e + 1) * rows :],
        )
        for i in range(rows):
            out[i] -= x * first[i] + y * second[i] + z * third[i]


@routine
def _sum_log_cdfs(limits: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(limits)):
        total += weights[i] * log_cdf(limits[i])
    return total


@routine
def _sum_logs(masses: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(masses)):
        total += weights[i] * log(masses[i])
    return total


@routine
def _one_limit(limits: Floats, weights: Floats, scores: Floats) -> None:
    """Put minus the weighted ``phi / Phi`` of each limit in `scores`."""
    for i in range(len(limits)):
        x = limits[i]
        tail, height = scaled_tail(x), exp(-0.5 * x * x)
        above, below = (1.0, tail) if x < 0 else (height, 1 - tail * height)
        scores[i] = -_DENSITY * weights[i] * above / below


@routine
def _face(h: Floats, k: Floats, rho: float, shares: Floats, scores: Floats) -> None:
    """Put minus the derivative of P(X < h, Y < k) by h, times `shares`, in `scores`."""
    unit = 1 / math.sqrt((1 - rho) * (1 + rho))
    for i in range(len(h)):
        scores[i] = (
            -_DENSITY * shares[i] * exp(-0.5 * h[i] * h[i]) * cdf((k[i] - rho * h[i]) * unit)
        )


@routine
def _edges(h: Floats, k: Floats, rho: float, shares: Floats) -> float:
    """Return the sum of the bivariate normal densities times `shares`."""
    total, variance = 0.0, (1 - rho) * (1 + rho)
    for i in range(len(h)):
        total += shares[i] * exp(-0.5 * (h[i] * h[i] + (k[i] - rho * h[i]) ** 2 / variance))
    return total / (2 * math.pi * math.sqrt(variance))


@routine
def _add_covariance(transform: Floats, second: Floats, members: Ints, by_cov: Floats) -> None:
    """Add ``T' second T / 2`` to the members' rows and columns."""
    size = len(transform)
    for a in range(size):
        for c in range(size):
            value = 0.0
            for d in range(size):
                value += transform[d, a] * second[d, c]
            for b in range(size):
                by_cov[members[a], members[b]] += 0.5 * value * transform[c, b]


@kernel
def add_gradients(
    points: Floats,
    covs: Floats,
    patterns: Patterns,
    rules: Floats,
    tiny: float,
    by_points: Floats,
    by_covs: Floats,
    heights: Floats,
    inexact: Mask,
) -> None:
    """Add the derivatives by the coefficients, which come first in `points`, and by `covs`.

    Unless `heights` is empty, add to it the log likelihoods, less the exact cells' constant.
    A point is marked `inexact` if a bivariate probability there is not above `tiny`.
    """
    at, starts, log_det = 0, patterns.starts, np.empty(1)
    for g in range(len(patterns.rows)):
        rows, size, exact = patterns.rows[g], patterns.sizes[g], patterns.exact[g]
        members, weights, first = patterns.members[g], patterns.data[at : at + rows], at + rows
        cov, transform, second = (
            np.empty((1, size, size)),
            np.empty((1, size, size)),
            np.empty((size, size)),
        )
        values, scores, spare = np.empty((size, rows)), np.empty((size, rows)), np.empty((1, rows))
        line, rho = spare[0], np.empty(1)
        for p in range(len(points)):
            for a in range(size):
                for b in range(size):
                    cov[0, a, b] = covs[p, members[a], members[b]]
                values[a] = 0.0
            condition(cov, exact, patterns.signs[g, :size], transform, log_det)
            at = first
            for a in range(size):
                own = points[p, starts[members[a]] : starts[members[a] + 1]]
                _fill_errors(own, patterns.data[at:], line)
                at += (len(own) + 1) * rows
                for b in range(a, size if a < exact else a + 1):
                    _add_times(values[b], transform[0, b, a], line)
            for a in range(exact):
                for i in range(rows):
                    scores[a, i] = weights[i] * values[a, i]
            edges, height = 0.0, -patterns.counts[g] * log_det[0]
            if size == exact + 1:
                _one_limit(values[exact], weights, scores[exact])
                height += _sum_log_cdfs(values[exact], weights) if len(heights) else 0.0
            elif size > exact:
                rho[0] = cov[0, exact, exact + 1]
                if not abs(rho[0]) < 1:
                    inexact[p] = True
                    continue
                bivariate(values[exact : exact + 1], values[exact + 1 :], rho, rules, spare)
                height += _sum_logs(line, weights) if len(heights) else 0.0
                for i in range(rows):
                    inexact[p] |= not line[i] > tiny
                    line[i] = weights[i] / line[i]
                _face(values[exact], values[exact + 1], rho[0], line, scores[exact])
                _face(values[exact + 1], values[exact], rho[0], line, scores[exact + 1])
                edges = _edges(values[exact], values[exact + 1], rho[0], line)
            for a in range(size):
                for b in range(a + 1):
                    crossed = exact <= b < a
                    second[a, b] = second[b, a] = (
                        edges if crossed else dot(scores[a], values[b], rows)
                    )
                if a < exact:
                    height -= 0.5 * second[a, a]
                    second[a, a] -= patterns.counts[g]
                elif size > exact + 1:
                    second[a, a] -= rho[0] * edges
            if len(heights):
                heights[p] += height
            _add_covariance(transform[0], second, members, by_covs[p])
            at = first
            for a in range(size):
                line[:] = 0.0
                for b in range(a, size if a < exact else a + 1):
                    _add_times(line, transform[0, b, a], scores[b])
                at += rows
                for c in range(starts[members[a]], starts[members[a] + 1]):
                    by_points[p, c] += dot(patterns.data[at:], line, rows)
                    at += rows
