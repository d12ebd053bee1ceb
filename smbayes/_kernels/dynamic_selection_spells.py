"""An autoregression that probits select (Korteweg and Sørensen 2010): its records and filter.

With standard normal errors e and v[j], whose correlation is rho[j]::

    y[t] = x[t] @ beta + phi * y[t - 1] + sigma * e[t]
    probit j selects if shift[j, t] + pull[j, t] * y[t] + v[j, t] > 0

The shift and the pull are linear in that probit's coefficients. Given e, the v[j] are independent.

The *path* is all the values of y, seen or not: each spell's first value, and then its rows'. Every
array runs along it, with zeros at those first values. A *gap* is the rows up to a seen value, or
the end of a spell. A point is each probit's coefficients, then the outcome's, sigma and the rhos.

*Terms* are a (6, steps + 1) array that expands each row's log density about a path. Its rows are e,
the gradient in e and in y, and minus the Hessian in (e, e), (e, y) and (y, y).
"""

import math
from typing import NamedTuple

import numpy as np

from smbayes._kernels.compile import helper, inline, routine
from smbayes._kernels.elementary import log
from smbayes._kernels.linalg import dot
from smbayes._kernels.regression import (
    Coefficients,
    Spread,
    copy,
    fill_index,
)
from smbayes._kernels.slicing import sigma_prior
from smbayes._kernels.states import whiten
from smbayes._typing import Floats, Ints

_LEAST_LEFT = 1e-10  # of 1 - rho^2, below which rounding would swamp the density


class Probits(NamedTuple):
    """The selection equations, one after another.

    Equation j has the rows of `design` from `edges[j]`, and of `slopes` from `slope_edges[j]`. Its
    last columns gain those slopes times the row's value.
    """

    sign: Floats  # (equations, steps): 1 if it selects, -1 if not, and 0 if it has no say
    offset: Floats
    design: Floats
    edges: Ints
    slopes: Floats
    slope_edges: Ints
    prior: Coefficients


class Index(NamedTuple):
    """The outcome's equation, whose last column lacks `slope` times the value before."""

    design: Floats
    offset: Floats
    slope: float
    fixed: float  # a coefficient on that value which is not estimated
    prior: Coefficients


class Spells(NamedTuple):
    """The data and the prior."""

    moves: Floats  # 1 on a row, and 0 at a spell's first value
    unseen: Floats  # 1 or 0
    gaps: Ints  # where each starts, and then the number of steps
    selection: Probits
    outcome: Index
    spread: Spread


class Proposal(NamedTuple):
    """A Student-t for some parameters, with log sigma and atanh rho, given the others."""

    places: Ints  # in a point
    anchor: Floats  # a whole point, on those scales
    slopes: Floats  # (places, size): of the t's centre in the others' distance from the anchor
    root: Floats  # of the t's precision
    guide: Floats  # at the anchor
    stride: float  # the share of the t's variance that a proposal draws anew
    tries: int  # in each sweep
    gibbs: float  # the share of sweeps that have the Gibbs steps too


class State(NamedTuple):
    """One chain."""

    point: Floats
    values: Floats


class Work(NamedTuple):
    """A chain's arrays. Those of the probits are (equations, steps)."""

    shift: Floats
    pull: Floats
    latent: Floats
    centre: Floats  # of the path's normal approximation
    terms: Floats
    path: Floats  # as in `states`, for the change in the values
    columns: Floats  # how each coefficient moves that path's whitened shift, and spare rows


@helper
def allocate(spells: Spells) -> Work:
    (count, steps), width = spells.selection.sign.shape, len(spells.outcome.design)
    return Work(
        np.zeros((count, steps)),
        np.zeros((count, steps)),
        np.zeros((count, steps)),
        np.zeros(steps),
        np.zeros((6, steps + 1)),
        np.zeros((3, steps)),
        np.zeros((max(width, 3) + 1, steps)),
    )


@routine
def fill_probits(probits: Probits, point: Floats, work: Work) -> None:
    """Fill each probit's shift and pull."""
    for j in range(len(probits.sign)):
        first, last, shift = probits.edges[j], probits.edges[j + 1], work.shift[j]
        slopes = probits.slopes[probits.slope_edges[j] : probits.slope_edges[j + 1]]
        fill_index(probits.design[first:last], point[first:], shift)
        fill_index(slopes, point[last - len(slopes) :], work.pull[j])
        offset = probits.offset[j]
        for t in range(len(shift)):
            shift[t] += offset[t]


@inline
def outcome_of(spells: Spells, point: Floats) -> tuple[float, float, int]:
    """Return phi, sigma, and the place of the first rho."""
    at = len(spells.selection.design) + len(spells.outcome.design)
    return spells.outcome.fixed + spells.outcome.slope * point[at - 1], point[at], at + 1


@routine
def log_prior(spells: Spells, point: Floats) -> float:
    """Return the log prior of the coefficients, log sigma and each atanh rho, less a constant."""
    (_, sigma, at), first = outcome_of(spells, point), 0
    total = sigma_prior(math.log(sigma), spells.spread.sigma)
    for prior in (spells.selection.prior, spells.outcome.prior):
        own, size = point[first:], len(prior.shift)
        for a in range(size):
            total += own[a] * (prior.shift[a] - 0.5 * dot(prior.precision[a], own, size))
        first += size
    for rho in point[at:]:
        total += spells.spread.eta * math.log(1 - rho * rho)
        total = total if 1 - rho * rho > _LEAST_LEFT else -math.inf
    return total


@inline
def to_free(value: float, place: int, rhos: int) -> float:
    """Return a parameter on its unbounded scale, given the place of the first rho."""
    return value if place < rhos - 1 else math.log(value) if place < rhos else math.atanh(value)


@inline
def from_free(value: float, place: int, rhos: int) -> float:
    return value if place < rhos - 1 else math.exp(value) if place < rhos else math.tanh(value)


@routine
def start_terms(spells: Spells, point: Floats, values: Floats, terms: Floats) -> None:
    """Fill the terms of the autoregression alone."""
    (lag, sigma, _), moves, offset = outcome_of(spells, point), spells.moves, spells.outcome.offset
    errors, gradient = terms[0, : len(values)], terms[1]
    fill_index(spells.outcome.design, point[len(spells.selection.design) :], errors)
    now, before, own, known, moved = values[1:], values[:-1], errors[1:], offset[1:], moves[1:]
    for t in range(len(now)):
        own[t] = moved[t] * (now[t] - lag * before[t] - own[t] - known[t]) / sigma
    for t in range(len(values)):
        gradient[t] = -errors[t]
    copy(moves, terms[3])
    for row in (terms[2], terms[4], terms[5]):
        for t in range(len(row)):
            row[t] = 0.0


@routine
def add_terms(
    terms: Floats, rise: Floats, bend: Floats, pull: Floats, rho: float, left: float
) -> None:
    """Add a function of a probit's standardised index, by its slope and minus its curvature."""
    by_error, by_value, errors, both, values = terms[1], terms[2], terms[3], terms[4], terms[5]
    for t in range(len(pull)):
        by_error[t] += rise[t] * (rho / left)
        by_value[t] += rise[t] * pull[t] / left
    for t in range(len(pull)):
        errors[t] += bend[t] * (rho / left) ** 2
        both[t] += bend[t] * pull[t] * (rho / left**2)
        values[t] += bend[t] * (pull[t] / left) ** 2


@routine
def filter_path(unseen: Floats, lag: float, sigma: float, terms: Floats, path: Floats) -> float:
    """Filter the unseen values' change, and return the log of its density's integral.

    The result is that of `filter_forward`, with the roots and logs outside the recursion.
    """
    steps, diagonal, link, shift, rate = len(unseen), path[0], path[1], path[2], 1 / sigma
    by_error, by_value, errors, both, values = terms[1], terms[2], terms[3], terms[4], terms[5]
    next_gradient, next_bend = by_error[1:], errors[1:]
    for t in range(steps):
        own = rate * (rate * (errors[t] + lag * lag * next_bend[t]) + 2 * both[t]) + values[t]
        diagonal[t] = own if unseen[t] else 1.0
    for t in range(steps):
        shift[t] = unseen[t] * (rate * (by_error[t] - lag * next_gradient[t]) + by_value[t])
    later, now, own_bend, own_both = link[1:], unseen[1:], errors[1:], both[1:]
    for t in range(steps - 1):
        later[t] = -now[t] * unseen[t] * lag * rate * (rate * own_bend[t] + own_both[t])
    last, total = 0.0, 0.0
    for t in range(steps):
        last = diagonal[t] = 1 / (diagonal[t] - link[t] ** 2 * last)
    for t in range(steps):
        diagonal[t] = math.sqrt(diagonal[t])
        total += log(diagonal[t])
    for t in range(steps - 1):
        later[t] *= diagonal[t]
    return total + whiten(path, shift)
