"""EM, the Gibbs sampler and the posterior density of a finite mixture of regressions.

A unit is in class j with probability ``weight[j]``, and then all its rows follow (Basturk 2010)::

    y = x @ beta[j] + w @ gamma + sigma[j] * e

Its *memberships* are the posterior probabilities of the classes.

A point is each class's own coefficients, the common ones, any sigmas, and then the weights. Without
sigmas, each unit has a variance of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from smbayes._kernels.compile import helper, kernel, routine
from smbayes._kernels.elementary import log
from smbayes._kernels.linalg import dot, solve_upper
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._kernels.regression import (
    Coefficients,
    copy,
    draw_factorised,
    factorise,
    start_normal,
)
from smbayes._kernels.slicing import draw_category, draw_dirichlet, draw_sigma, sigma_prior
from smbayes._kernels.softmax import softmax
from smbayes._typing import Floats

CONCENTRATION = 2.0  # of the weights' Dirichlet prior
UNIT_SHAPE, UNIT_SCALE = 1.0, 0.02  # of the inverse gamma prior on a unit's working variance


class Units(NamedTuple):
    """The data and the prior."""

    rows: Floats  # (rows of a unit, columns, units): class terms, common terms, then the outcome
    counts: Floats  # by unit: the observations that its rows stand for
    own: int  # the number of class terms
    sigmas: int  # one for each class, 1 or 0
    prior: Coefficients
    sigma: Floats  # as `sigma_prior` takes it
    pivot: Floats  # (classes, units) log memberships, which fix the labels


class State(NamedTuple):
    """One chain or one run of EM."""

    point: Floats
    shares: Floats  # (1, classes, units) memberships
    squares: Floats  # (classes, units) sums of squared residuals
    precision: Floats  # (classes, units): each one's weight in the regression
    totals: Floats  # (1, units) log likelihoods


@routine
def _place(units: Units, classes: int, j: int, column: int) -> int:
    """Return the position in a point of a column's coefficient in class j."""
    return j * units.own + column if column < units.own else (classes - 1) * units.own + column


@helper
def fill_squares(units: Units, state: State) -> None:
    """Sum each unit's squared residuals under each class."""
    classes, size = state.squares.shape
    residual = np.empty(size)
    for j in range(classes):
        squares = state.squares[j]
        for i in range(size):
            squares[i] = 0.0
        for r in range(len(units.rows)):
            row = units.rows[r]
            copy(row[-1], residual)
            for a in range(len(row) - 1):
                column, coefficient = row[a], state.point[_place(units, classes, j, a)]
                for i in range(size):
                    residual[i] -= coefficient * column[i]
            for i in range(size):
                squares[i] += residual[i] * residual[i]


@helper
def _fill_shares(units: Units, state: State, variances: Floats) -> float:
    """Fill the memberships, and return the log likelihood.

    Units' own variances are those given or, if there are none, integrated out up to a constant.
    """
    (classes, size), first, counts = state.squares.shape, len(units.prior.shift), units.counts
    for j in range(classes):
        logs, squares, weight = state.shares[0, j], state.squares[j], log(state.point[j - classes])
        if units.sigmas:
            sigma = state.point[first + j % units.sigmas]
            each, rate = math.log(sigma) + LOG_ROOT_2PI, 0.5 / sigma**2
            for i in range(size):
                logs[i] = weight - counts[i] * each - rate * squares[i]
        elif len(variances):
            for i in range(size):
                each = 0.5 * log(variances[i]) + LOG_ROOT_2PI
                logs[i] = weight - counts[i] * each - 0.5 * squares[i] / variances[i]
        else:
            for i in range(size):
                logs[i] = weight - (UNIT_SHAPE + counts[i] / 2) * log(UNIT_SCALE + squares[i] / 2)
    softmax(state.shares, state.totals)
    total = 0.0
    for value in state.totals[0]:
        total += value
    return total


@helper
def _weighted_normal(units: Units, state: State) -> Floats:
    """Return the coefficients' factorised normal, with units weighted by `state.precision`."""
    (classes, count), size = state.squares.shape, len(units.prior.shift)
    normal, weighted = np.empty((size + 1, size)), np.empty(count)
    start_normal(units.prior, normal)
    pooled = np.zeros(count)  # the weights of the common terms, which every class shares
    for j in range(classes):
        for i in range(count):
            pooled[i] += state.precision[j, i]
    for r in range(len(units.rows)):
        row = units.rows[r]
        for at in range(size):
            j = at // units.own if at < classes * units.own else classes
            a = at - min(j, classes - 1) * units.own
            weights, column = state.precision[j] if j < classes else pooled, row[a]
            for i in range(count):
                weighted[i] = weights[i] * column[i]
            normal[-1, at] += dot(weighted, row[-1], count)
            # A class's term meets the earlier ones of its class, and all the common terms.
            for b in range(a + 1 if j < classes else 0):
                normal[at, at - a + b] += dot(weighted, row[b], count)
            for b in range(units.own if j < classes else a, len(row) - 1):
                normal[_place(units, classes, j, b), at] += dot(weighted, row[b], count)
    factorise(normal)
    return normal


@kernel
def maximise(units: Units, state: State, floor: float, tolerance: float, most: int) -> float:
    """Run EM from the memberships and sigmas, and return the log likelihood.

    `state.precision` must hold the first regression's weights. Afterwards it holds the next one's.
    No sigma falls below `floor`. EM (Dempster, Laird and Rubin 1977) stops after `most` steps, or
    at a gain below `tolerance`.
    """
    (classes, size), first, point = state.squares.shape, len(units.prior.shift), state.point
    variances, shares, height = np.empty(size), state.shares[0], -math.inf
    for _ in range(most):
        normal = _weighted_normal(units, state)
        copy(normal[-1], point)
        solve_upper(normal, point, first)
        fill_squares(units, state)
        for s in range(units.sigmas):
            squares, count = 0.0, 1e-300
            for j in range(s, classes, units.sigmas):
                squares += dot(shares[j], state.squares[j], size)
                count += dot(shares[j], units.counts, size)
            point[first + s] = max(math.sqrt(squares / count), floor)
        for i in range(0 if units.sigmas else size):
            squares = 0.0
            for j in range(classes):
                squares += shares[j, i] * state.squares[j, i]
            variances[i] = max(squares / units.counts[i], floor * floor)
        for j in range(classes):
            total = 1e-200
            for share in shares[j]:
                total += share
            point[j - classes] = total / size
        before, height = height, _fill_shares(units, state, variances)
        for j in range(classes):
            if units.sigmas:
                variances[:] = point[first + j % units.sigmas] ** 2
            for i in range(size):
                state.precision[j, i] = shares[j, i] / variances[i]
        if not height - before > tolerance:
            break
    return height


@routine
def _swap(values: Floats, first: int, second: int, count: int) -> None:
    for i in range(count):
        values[first + i], values[second + i] = values[second + i], values[first + i]


@helper
def _relabel(units: Units, state: State) -> None:
    """Swap labels while that brings the memberships nearer the pivot's (Stephens 2000)."""
    (classes, size), first, shares = state.squares.shape, len(units.prior.shift), state.shares[0]
    fit, swapped = np.empty((classes, classes)), True
    for a in range(classes):
        for b in range(classes):
            fit[a, b] = dot(shares[a], units.pivot[b], size)
    while swapped:
        swapped = False
        for a in range(classes):
            for b in range(a):
                if fit[a, b] + fit[b, a] > fit[a, a] + fit[b, b] + 1e-9 * size:
                    swapped = True
                    _swap(fit.ravel(), a * classes, b * classes, classes)
                    _swap(state.shares.ravel(), a * size, b * size, size)
                    _swap(state.squares.ravel(), a * size, b * size, size)
                    _swap(state.point, a * units.own, b * units.own, units.own)
                    _swap(state.point, a - classes, b - classes, 1)
                    _swap(state.point, first + a, first + b, int(units.sigmas == classes))


@kernel
def sweep(rng: Generator, units: Units, state: State, thin: int, out: Floats) -> None:
    """Advance a chain whose memberships and squares suit its point. Keep every `thin`-th point."""
    (classes, size), first, point = state.squares.shape, len(units.prior.shift), state.point
    chosen, tally, own = np.empty(size, np.int64), np.empty((3, classes)), np.empty(classes)
    for step in range(len(out) * thin):
        for j in range(classes):
            tally[0, j], tally[1, j], tally[2, j] = CONCENTRATION, 0.0, 0.0
        for i in range(size):
            for j in range(classes):
                own[j], state.precision[j, i] = state.shares[0, j, i], 0.0
            j = chosen[i] = draw_category(rng, own)
            tally[0, j] += 1
            if units.sigmas:
                state.precision[j, i] = 1 / point[first + j % units.sigmas] ** 2
            else:
                rate = UNIT_SCALE + state.squares[j, i] / 2
                state.precision[j, i] = rng.standard_gamma(UNIT_SHAPE + units.counts[i] / 2) / rate
        draw_dirichlet(rng, tally[0], point[-classes:])
        draw_factorised(rng, _weighted_normal(units, state), point)
        fill_squares(units, state)
        for i in range(size if units.sigmas else 0):
            s = chosen[i] if units.sigmas > 1 else 0
            tally[1, s] += units.counts[i]
            tally[2, s] += state.squares[chosen[i], i]
        for s in range(units.sigmas):
            at = first + s
            point[at] = draw_sigma(rng, point[at], tally[1, s], tally[2, s], units.sigma)
        _fill_shares(units, state, own[:0])
        _relabel(units, state)
        copy(point, out[step // thin])


@kernel
def evaluate(units: Units, state: State, points: Floats, out: Floats) -> None:
    """Put in `out` each point's log likelihood plus the log prior of its log sigmas.

    The state is left at the last point.
    """
    first = len(units.prior.shift)
    for p in range(len(points)):
        copy(points[p], state.point)
        fill_squares(units, state)
        out[p] = _fill_shares(units, state, out[:0])
        for s in range(units.sigmas):
            out[p] += sigma_prior(math.log(points[p, first + s]), units.sigma)
