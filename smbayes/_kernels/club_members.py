"""The data of convergence clubs, a chain's state, and the filter of the memberships.

A *cell* is one unit in one period. Cells are held as (slots, units), where a unit's first period is
its slot 0, so that each step of the filter is a loop over all the units.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from smbayes._kernels.compile import helper, kernel, routine
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.normal import LOG_ROOT_2PI, scaled_tail
from smbayes._kernels.regression import Coefficients, fill_index
from smbayes._typing import Floats, Ints


class Cells(NamedTuple):
    """The data and the prior. A cell may be unobserved."""

    outcome: Floats  # (slots, units)
    seen: Floats  # 1 or 0
    period: np.ndarray  # unsigned
    design: Floats  # (columns, slots * units)
    lengths: Ints  # each unit's number of slots
    rows: Ints  # the cells that are seen, among the slots * units
    covariates: Floats  # (columns, rows) of the ordered probit. A Markov chain has none.
    by_unit: bool  # whether the sigmas are the units'
    pooling: float  # the degrees of freedom of their prior, or 0 if they are independent
    prior: Coefficients  # the drifts, then the design's
    start: Floats  # the mean and s.d. of each path's first value
    sigma: Floats  # as `sigma_prior` takes it: of the typical sigma if they are pooled
    sigma_path: Floats
    probit: Coefficients
    pivot: Floats  # (clubs, periods) paths that fix the labels, or none


class State(NamedTuple):
    """One chain."""

    point: Floats  # what is recorded
    paths: Floats  # (clubs, periods)
    slopes: Floats  # the drifts, then the design's coefficients
    sigma_path: Floats
    sigmas: Floats  # for each unit, for each club, or one
    typical: Floats  # the scale of the units' sigmas, if they are pooled
    moves: Floats  # (clubs + 1, clubs): the transitions, then the first period's shares
    probit: Floats  # coefficients and cutpoints
    stride: Floats  # a root of the covariance of the probit's random-walk step
    member: np.ndarray  # (slots, units): each cell's club, unsigned
    order: Ints  # the club that has each label
    heights: Floats  # each unit's log likelihood, with its memberships summed out


@helper
def net_outcome(cells: Cells, state: State) -> Floats:
    """Return the outcome less the regressors' part."""
    net, outcome = np.empty(cells.outcome.size), cells.outcome.reshape(-1)
    fill_index(cells.design, state.slopes[len(state.paths) :], net)
    for i in range(len(net)):
        net[i] = outcome[i] - net[i]
    return net.reshape(cells.outcome.shape)


@helper
def probit_chances(cells: Cells, state: State) -> Floats:
    """Return each club's probability in each cell. It has no cells under a Markov chain."""
    clubs, width, rows = len(state.paths), len(cells.covariates), cells.rows
    if not width:
        return np.empty((clubs, 0))
    chances, work = np.empty((clubs, cells.outcome.size)), np.zeros((4, len(rows)))
    index, below, tails, own = work[0], work[1], work[2], work[3]
    fill_index(cells.covariates, state.probit, index)
    for j in range(clubs):
        cut, out = state.probit[width + j] if j < clubs - 1 else 1e10, chances[j]
        for i in range(len(rows)):
            # Phi is a step plus a signed tail, so that differences keep their digits on both sides.
            x = cut - index[i]
            tail = scaled_tail(x) * exp(-0.5 * x * x)
            step, tail = (1.0, -tail) if x > 0 else (0.0, tail)
            own[i] = max((step - below[i]) + (tail - tails[i]), 1e-300)
            below[i], tails[i] = step, tail
        for i in range(len(out)):
            out[i] = 1 / clubs
        for i in range(len(rows)):
            out[rows[i]] = own[i]
    return chances


@helper
def filter_members(
    cells: Cells, state: State, net: Floats, chances: Floats, shares: Floats
) -> None:
    """Set the state's heights, and fill the (slots, clubs, units) filtered probabilities."""
    (slots, clubs, units), moves, heights = shares.shape, state.moves, state.heights
    work, scales = np.empty((3, units)), np.empty((2, clubs, units))
    peak, total, ahead = work[0], work[1], work[2]
    for j in range(clubs):
        rates, logs = scales[0, j], scales[1, j]
        for i in range(units):
            rates[i] = state.sigmas[i if cells.by_unit else min(j, len(state.sigmas) - 1)]
        for i in range(units):
            rates[i], logs[i], heights[i] = 1 / rates[i], -log(rates[i]) - LOG_ROOT_2PI, 0.0
    for a in range(slots):
        period, seen, values = cells.period[a], cells.seen[a], net[a]
        for i in range(units):
            peak[i], total[i] = -math.inf, 0.0
        for j in range(clubs):
            own, path, rates, logs = shares[a, j], state.paths[j], scales[0, j], scales[1, j]
            for i in range(units):
                own[i] = path[period[i]]
            for i in range(units):
                score = (values[i] - own[i]) * rates[i]
                own[i] = seen[i] * (logs[i] - 0.5 * score * score)
            for i in range(units):
                peak[i] = own[i] if own[i] > peak[i] else peak[i]
        for j in range(clubs):
            own = shares[a, j]
            _look_ahead(shares, moves, chances, a, j, ahead)
            for i in range(units):
                # The floor keeps products clear of subnormal numbers, which are slow.
                gap = own[i] - peak[i]
                own[i] = ahead[i] * exp(gap if gap > -300.0 else -300.0)
                total[i] += own[i]
        for i in range(units):
            heights[i] += peak[i] + log(total[i])
            total[i] = 1 / total[i]
        for j in range(clubs):
            own = shares[a, j]
            for i in range(units):
                own[i] *= total[i]


@routine
def _look_ahead(
    shares: Floats, moves: Floats, chances: Floats, slot: int, club: int, out: Floats
) -> None:
    """Put in `out` each unit's chance of a club, before its outcome in this slot is seen."""
    if chances.shape[1]:
        known = chances[club, slot * len(out) :]
        for i in range(len(out)):
            out[i] = known[i]
        return
    first = 0.0 if slot else moves[-1, club]
    for i in range(len(out)):
        out[i] = first
    for before in range(len(moves) - 1 if slot else 0):
        last, move = shares[slot - 1, before], moves[before, club]
        for i in range(len(out)):
            out[i] += last[i] * move


@helper
def draw_members(rng: Generator, cells: Cells, state: State, shares: Floats) -> None:
    """Draw each unit's clubs backward in time, from the filtered probabilities."""
    (slots, clubs, units), left = shares.shape, np.empty(shares.shape[2])
    for a in range(slots - 1, -1, -1):
        member = state.member[a]
        for j in range(clubs if a + 1 < slots and not len(cells.covariates) else 0):
            own, moves, after = shares[a, j], state.moves[j], state.member[a + 1]
            for i in range(units):
                own[i] *= moves[after[i]]
        for j in range(1, clubs):
            own, lower = shares[a, j], shares[a, j - 1]
            for i in range(units):
                own[i] += lower[i]
        own = shares[a, clubs - 1]
        for i in range(units):
            left[i], member[i] = own[i] * rng.random(), 0
        for j in range(clubs - 1):
            own = shares[a, j]
            for i in range(units):
                member[i] += own[i] < left[i]


@kernel
def unit_heights(cells: Cells, state: State, sigmas: Floats, out: Floats) -> None:
    """Fill each row of `out` with the units' log likelihoods at that row of `sigmas`."""
    net, chances = net_outcome(cells, state), probit_chances(cells, state)
    shares = np.empty((len(net), len(state.paths), net.shape[1]))
    for row in range(len(out)):
        for i in range(len(state.sigmas)):
            state.sigmas[i] = sigmas[row, i]
        filter_members(cells, state, net, chances, shares)
        for i in range(len(state.heights)):
            out[row, i] = state.heights[i]
