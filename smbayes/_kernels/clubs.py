"""The Gibbs sampler of convergence clubs (Basturk 2010).

In period t, unit i belongs to a club c. A club's path is a random walk plus its drift's trend. With
standard normal e and u::

    y[i, t] = path[c, t] + x[i, t] @ beta + sigma * e[i, t]
    path[c, t] = path[c, t - 1] + drift[c] + sigma_path[c] * u[c, t]

Memberships follow a Markov chain, or an ordered probit on covariates. Under the probit the paths'
means rise with the clubs. Pooled sigmas have ``pooling * (typical / sigma)^2`` chi-squared.
"""

import math

import numpy as np
from numpy.random import Generator

from smbayes._kernels.club_members import (
    Cells,
    State,
    draw_members,
    filter_members,
    net_outcome,
    probit_chances,
)
from smbayes._kernels.compile import helper, kernel, routine
from smbayes._kernels.linalg import dot
from smbayes._kernels.probit_step import draw_probit
from smbayes._kernels.regression import (
    Coefficients,
    copy,
    draw_factorised,
    factorise,
    fill_index,
    start_normal,
)
from smbayes._kernels.slicing import draw_dirichlet, draw_sigma, sigma_prior, slicer
from smbayes._kernels.states import clear, filter_forward, observe, sample_backward, whiten
from smbayes._typing import Floats

_LEAPS = 0.4  # the share of a Markov chain's sweeps that call `_rescale`. A probit's all do.


@helper
def _walk_density(log_sigma: float, args: tuple) -> float:
    """Return the log density of a walk's log sigma, with the walk integrated out by the filter."""
    weights, sums, start, prior, path = args
    clear(path)
    copy(weights, path[0])
    copy(sums, path[2])
    observe(path, 0, 1 / start[1], 0.0, start[0] / start[1])
    rate = math.exp(-log_sigma)
    for t in range(1, len(sums)):
        observe(path, t, rate, -rate, 0.0)
    total = filter_forward(path) - (len(sums) - 1) * log_sigma + sigma_prior(log_sigma, prior)
    return total if total == total else -math.inf


_slice_walk = slicer(_walk_density)


@helper
def _tally(cells: Cells, state: State, normal: Floats) -> Floats:
    """Return by club and period the weighted sums of 1, the outcome, the trend and the design.

    `normal` gets the prior of the slopes, and the design's own cross-products.
    """
    (clubs, periods), width, (slots, units) = state.paths.shape, len(cells.design), cells.seen.shape
    sums, weights = np.zeros((clubs, 3 + width, periods)), np.empty(slots * units)
    rates, work = np.empty(len(state.sigmas)), np.empty(slots * units)
    for at in range(len(rates)):
        rates[at] = 1 / state.sigmas[at] ** 2
    member, period = state.member.reshape(-1), cells.period.reshape(-1)
    outcome = cells.outcome.reshape(-1)
    for a in range(slots):
        own, seen, inside = weights[a * units :], cells.seen[a], state.member[a]
        if cells.by_unit:
            for i in range(units):
                own[i] = seen[i] * rates[i]
        else:
            for i in range(units):
                own[i] = seen[i] * rates[inside[i] if len(rates) > 1 else np.uint8(0)]
    for i in range(len(weights)):
        sums[member[i], 0, period[i]] += weights[i]
        sums[member[i], 1, period[i]] += weights[i] * outcome[i]
    start_normal(cells.prior, normal)
    for a in range(width):
        for i in range(len(work)):
            work[i] = weights[i] * cells.design[a, i]
            sums[member[i], 3 + a, period[i]] += work[i]
        normal[-1, clubs + a] += dot(work, outcome, len(work))
        for b in range(a + 1):
            normal[clubs + a, clubs + b] += dot(work, cells.design[b], len(work))
    return sums


@helper
def _draw_paths(
    rng: Generator, cells: Cells, state: State, sums: Floats, normal: Floats, steps: int
) -> float:
    """Draw the walks' sigmas, then the drifts and coefficients, and then the paths.

    The first two steps have the walks integrated out. `steps` is 1 for the first alone, 2 for the
    second, and 3 for both. Return half the log determinant of the paths' and slopes' covariance.
    """
    (clubs, periods), width, slopes = state.paths.shape, len(cells.design), state.slopes
    paths, work, volume = np.empty((clubs, 3, periods)), np.empty(periods), 0.0
    for j in range(clubs):
        columns = sums[j, 2:]
        fill_index(columns[1:], slopes[clubs:], work)
        for t in range(periods):
            columns[0, t] = t * sums[j, 0, t]
            work[t] = sums[j, 1, t] - work[t] - slopes[j] * columns[0, t]
            normal[-1, j] += t * sums[j, 1, t]
            for a in range(width + 1):
                normal[clubs + a - 1 if a else j, j] += t * columns[a, t]
        args = sums[j, 0], work, cells.start, cells.sigma_path, paths[j]
        log_sigma = math.log(state.sigma_path[j])
        if steps & 1:
            log_sigma = _slice_walk(rng, log_sigma, 2.0, args)
        state.sigma_path[j] = math.exp(log_sigma)
        copy(sums[j, 1], work)
        _walk_density(log_sigma, args)
        for t in range(periods):
            volume += math.log(paths[j, 0, t])
        for a in range(width + 1):
            whiten(paths[j], columns[a])
            at = clubs + a - 1 if a else j
            normal[-1, at] -= dot(columns[a], paths[j, 2], periods)
            for b in range(a + 1):
                normal[at, clubs + b - 1 if b else j] -= dot(columns[a], columns[b], periods)
    factorise(normal)
    for a in range(len(slopes)):
        volume -= math.log(normal[a, a])
    if steps & 2:
        draw_factorised(rng, normal, slopes)
    for j in range(clubs):
        fill_index(sums[j, 3:], slopes[clubs:], work)
        for t in range(periods):
            work[t] = rng.standard_normal() - work[t] - slopes[j] * sums[j, 2, t]
        sample_backward(paths[j], work, state.paths[j])
        for t in range(periods):
            state.paths[j, t] += t * slopes[j]
    return volume


@routine
def _rising(paths: Floats) -> bool:
    """Say whether each path's mean is above the last one's."""
    for j in range(1, len(paths)):
        gap = 0.0
        for t in range(paths.shape[1]):
            gap += paths[j, t] - paths[j - 1, t]
        if not gap > 0:
            return False
    return True


@helper
def _update_paths(rng: Generator, cells: Cells, state: State) -> float:
    """Call `_draw_paths`. Under the probit, undo a draw that puts the paths out of order.

    Only a reversible step may be undone, so its two steps are then taken apart.
    """
    normal, volume = np.empty((len(state.slopes) + 1, len(state.slopes))), 0.0
    sums, ordered = _tally(cells, state, normal), len(cells.covariates) > 0
    for steps in range(1 if ordered else 3, 3 if ordered else 4):
        paths, slopes, sigmas = state.paths.copy(), state.slopes.copy(), state.sigma_path.copy()
        volume = _draw_paths(rng, cells, state, sums.copy(), normal.copy(), steps)
        if ordered and _rising(paths) and not _rising(state.paths):
            copy(paths.reshape(-1), state.paths.reshape(-1))
            copy(slopes, state.slopes)
            copy(sigmas, state.sigma_path)
    return volume


@helper
def _typical_density(log_typical: float, args: tuple[float, float, Floats]) -> float:
    count, rates, prior = args
    own = count * log_typical - rates * math.exp(2 * log_typical) / 2
    return own + sigma_prior(log_typical, prior)


_slice_typical = slicer(_typical_density)


@helper
def _draw_sigmas(rng: Generator, cells: Cells, state: State, net: Floats) -> None:
    sigmas, pooling = state.sigmas, cells.pooling
    tally = np.zeros((2, len(sigmas)))
    for a in range(len(net)):
        member, period, seen, values = state.member[a], cells.period[a], cells.seen[a], net[a]
        for i in range(len(values)):
            own = np.uint64(i if cells.by_unit else member[i] if len(sigmas) > 1 else 0)
            tally[0, own] += seen[i]
            tally[1, own] += seen[i] * (values[i] - state.paths[member[i], period[i]]) ** 2
    rates = 0.0
    for at in range(len(sigmas)):
        if pooling:
            squares = tally[1, at] + pooling * state.typical[0] ** 2
            sigmas[at] = math.sqrt(squares / 2 / rng.standard_gamma((tally[0, at] + pooling) / 2))
            rates += pooling / sigmas[at] ** 2
        else:
            sigmas[at] = draw_sigma(rng, sigmas[at], tally[0, at], tally[1, at], cells.sigma)
    if pooling:
        count, old = pooling * len(sigmas), math.log(state.typical[0])
        new = _slice_typical(rng, old, 6 / math.sqrt(count), (count, rates, cells.sigma))
        state.typical[0] = math.exp(new)


@helper
def _draw_moves(rng: Generator, cells: Cells, state: State) -> float:
    """Draw the memberships' ordered probit, or else their Dirichlet transition probabilities.

    For those, return the log of their prior density over their conditional posterior's.
    """
    member, total = state.member, 0.0
    if len(cells.covariates):
        flat, levels = member.reshape(-1), np.empty(len(cells.rows), np.int64)
        for i in range(len(levels)):
            levels[i] = flat[cells.rows[i]]
        draw_probit(
            rng, cells.covariates, np.zeros(len(levels)), levels, cells.probit, state.probit
        )
        return 0.0
    tally, counts = np.zeros(state.moves.shape, np.int64), np.empty(len(state.paths))
    for i in range(member.shape[1]):
        tally[-1, member[0, i]] += 1
    for a in range(1, len(member)):
        before, now = member[a - 1], member[a]
        for i in range(len(now)):
            tally[before[i], now[i]] += a < cells.lengths[i]
    for row in range(len(tally)):
        whole = 0.0
        for j in range(len(counts)):
            counts[j] = tally[row, j] + 1
            whole += counts[j]
        draw_dirichlet(rng, counts, state.moves[row])
        total -= math.lgamma(whole)
        for j in range(len(counts)):
            total += math.lgamma(counts[j]) - tally[row, j] * math.log(state.moves[row, j])
    return total


@routine
def _log_normal(prior: Coefficients, values: Floats) -> float:
    """Return a normal's log density, less a constant."""
    total = 0.0
    for a in range(len(values)):
        total += values[a] * (prior.shift[a] - dot(prior.precision[a], values, len(values)) / 2)
    return total


@routine
def _log_sigma_prior(cells: Cells, state: State, sigma: float) -> float:
    """Return the log density of a log sigma, less a constant."""
    if not cells.pooling:
        return sigma_prior(math.log(sigma), cells.sigma)
    ratio = state.typical[0] / sigma
    return cells.pooling * (math.log(ratio) - ratio * ratio / 2)


@routine
def _log_path_prior(cells: Cells, state: State) -> float:
    """Return the log density of the paths, less a constant."""
    total = 0.0
    for j in range(len(state.paths)):
        path, squares = state.paths[j], 0.0
        for t in range(1, len(path)):
            squares += (path[t] - path[t - 1] - state.slopes[j]) ** 2
        total -= (len(path) - 1) * math.log(state.sigma_path[j])
        total -= squares / state.sigma_path[j] ** 2 / 2
        total -= ((path[0] - cells.start[0]) / cells.start[1]) ** 2 / 2
    return total


@routine
def _swap(state: State, a: int, b: int, first: int, last: int, whole: bool) -> None:
    """Exchange a stretch of two paths, and if `whole` their drifts and sigmas. It undoes itself."""
    for t in range(first, last):
        state.paths[a, t], state.paths[b, t] = state.paths[b, t], state.paths[a, t]
    if whole:
        state.slopes[a], state.slopes[b] = state.slopes[b], state.slopes[a]
        state.sigma_path[a], state.sigma_path[b] = state.sigma_path[b], state.sigma_path[a]


@helper
def _try_filter(
    rng: Generator,
    cells: Cells,
    state: State,
    net: Floats,
    chances: Floats,
    shares: Floats,
    gain: float,
) -> bool:
    """Accept a changed state by its likelihood and the log ratio `gain`, and keep its filter."""
    before, other = state.heights.copy(), np.empty(shares.shape)
    filter_members(cells, state, net, chances, other)
    for i in range(len(before)):
        gain += state.heights[i] - before[i]
    if gain + rng.standard_exponential() > 0:
        copy(other.reshape(-1), shares.reshape(-1))
        return True
    copy(before, state.heights)
    return False


@helper
def _exchange(
    rng: Generator, cells: Cells, state: State, net: Floats, chances: Floats, shares: Floats
) -> None:
    """Propose to exchange the heads, the tails or a middle stretch of two paths.

    It is judged first by the paths' prior, which is quick, and then by the likelihood (Christen and
    Fox 2005).
    """
    clubs, periods = state.paths.shape
    a = int(clubs * rng.random())
    b, whole = (a + 1 + int((clubs - 1) * rng.random())) % clubs, rng.random() < 0.5
    first = max(int(periods * (1.3 * rng.random() - 0.3)), 0)
    last = min(first + 1 + int(2 * periods * rng.random() ** 2), periods)
    gain = rng.standard_exponential() - _log_path_prior(cells, state)
    _swap(state, a, b, first, last, whole)
    allowed = last - first < periods and (_rising(state.paths) or not len(cells.covariates))
    allowed = allowed and gain + _log_path_prior(cells, state) > 0
    if not (allowed and _try_filter(rng, cells, state, net, chances, shares, 0.0)):
        _swap(state, a, b, first, last, whole)


@helper
def _rescale(
    rng: Generator, cells: Cells, state: State, net: Floats, chances: Floats, shares: Floats
) -> None:
    """Propose a new sigma for each unit, which may pass from a loose fit to a close one."""
    sigmas, heights, other = state.sigmas, state.heights, np.empty(shares.shape)
    before, old = heights.copy(), sigmas.copy()
    for i in range(len(sigmas)):
        sigmas[i] *= math.exp((0.4 if rng.random() < 0.4 else 1.2) * rng.standard_normal())
    filter_members(cells, state, net, chances, other)
    for i in range(len(sigmas)):
        gain = heights[i] + _log_sigma_prior(cells, state, sigmas[i])
        gain -= before[i] + _log_sigma_prior(cells, state, old[i])
        if gain + rng.standard_exponential() > 0:
            for slot in range(len(net)):
                for j in range(len(state.paths)):
                    shares[slot, j, i] = other[slot, j, i]
        else:
            sigmas[i], heights[i] = old[i], before[i]


@helper
def _shift_probit(rng: Generator, cells: Cells, state: State, net: Floats, shares: Floats) -> None:
    """Propose a random-walk step of the probit, which is slow given memberships that are vague."""
    probit, old = state.probit, state.probit.copy()
    gain, size = -_log_normal(cells.probit, probit), math.exp(0.5 * rng.standard_normal())
    for b in range(len(probit)):
        noise = size * rng.standard_normal()
        for a in range(len(probit)):
            probit[a] += state.stride[a, b] * noise
    gain, allowed = gain + _log_normal(cells.probit, probit), True
    for a in range(len(cells.covariates) + 1, len(probit)):
        allowed = allowed and probit[a - 1] < probit[a]
    if not (
        allowed and _try_filter(rng, cells, state, net, probit_chances(cells, state), shares, gain)
    ):
        copy(old, probit)


@helper
def _update_members(rng: Generator, cells: Cells, state: State, net: Floats, shift: bool) -> None:
    """Draw the memberships, after some Metropolis steps that have them summed out."""
    clubs, chances = len(state.paths), probit_chances(cells, state)
    shares = np.empty((len(net), clubs, net.shape[1]))
    filter_members(cells, state, net, chances, shares)
    if clubs > 1:
        _exchange(rng, cells, state, net, chances, shares)
        if cells.by_unit and (len(cells.covariates) > 0 or rng.random() < _LEAPS):
            _rescale(rng, cells, state, net, chances, shares)
    if shift:
        _shift_probit(rng, cells, state, net, shares)
    draw_members(rng, cells, state, shares)


@routine
def _log_posterior(cells: Cells, state: State) -> float:
    """Return the log likelihood and the log prior of all but the transitions, less a constant."""
    total = _log_path_prior(cells, state)
    for height in state.heights:
        total += height
    for sigma in state.sigmas:
        total += _log_sigma_prior(cells, state, sigma)
    for sigma in state.sigma_path:
        total += sigma_prior(math.log(sigma), cells.sigma_path)
    total += _log_normal(cells.prior, state.slopes) + _log_normal(cells.probit, state.probit)
    return total + (sigma_prior(math.log(state.typical[0]), cells.sigma) if cells.pooling else 0.0)


@helper
def _relabel(cells: Cells, state: State) -> None:
    """Give each club the label of a pivot's path that is near its own. Large clubs count most."""
    (clubs, periods), order = cells.pivot.shape, state.order
    sizes, costs, swapped = np.ones(len(order)), np.zeros((clubs, clubs)), True
    for a in range(0, len(state.member), 1 + len(state.member) // 6):
        for i in range(state.member.shape[1]):
            sizes[state.member[a, i]] += cells.seen[a, i]
    for a in range(clubs):
        for j in range(clubs):
            for t in range(periods):
                costs[a, j] += (state.paths[j, t] - cells.pivot[a, t]) ** 2
            costs[a, j] = sizes[j] * math.sqrt(costs[a, j])
        order[a] = a
    while swapped:
        swapped = False
        for a in range(clubs):
            for b in range(a):
                now = costs[a, order[a]] + costs[b, order[b]]
                if costs[a, order[b]] + costs[b, order[a]] < now * (1 - 1e-12):
                    order[a], order[b], swapped = order[b], order[a], True


@routine
def _record(cells: Cells, state: State, mass: float) -> None:
    """Fill the point.

    It holds each club's start, drift, sigma of its path and own sigma; the design's coefficients;
    the moves and the probit's parameters; the paths; any units' sigmas; and last the log `mass`.
    """
    (clubs, periods), order, point = state.paths.shape, state.order, state.point
    first = 3 * clubs + len(state.slopes)
    paths = first + state.moves.size + len(state.probit)
    for a in range(clubs):
        j = order[a]
        point[4 * a], point[4 * a + 1] = state.paths[j, 0], state.slopes[j]
        point[4 * a + 2] = state.sigma_path[j]
        point[4 * a + 3] = state.sigmas[min(j, len(state.sigmas) - 1)]
        for b in range(clubs + 1):
            point[first + b * clubs + a] = state.moves[order[b] if b < clubs else b, j]
        copy(state.paths[j], point[paths + a * periods :])
    copy(state.slopes[clubs:], point[4 * clubs :])
    copy(state.probit, point[first + state.moves.size :])
    if cells.by_unit:
        copy(state.sigmas, point[paths + clubs * periods :])
    point[-1] = mass


@kernel
def sweep(rng: Generator, cells: Cells, state: State, thin: int, out: Floats) -> None:
    """Advance a chain from its memberships and sigmas. Keep every `thin`-th point.

    A point's *mass* is the log posterior density plus the log volume of the conditional posteriors.
    Its mean over a mode is about the log of that mode's probability, plus a constant.
    """
    for step in range(len(out) * thin):
        volume = _update_paths(rng, cells, state)
        net = net_outcome(cells, state)
        _draw_sigmas(rng, cells, state, net)
        shift = len(cells.covariates) > 0 and rng.random() < 0.5
        if not shift:
            volume += _draw_moves(rng, cells, state)
        _update_members(rng, cells, state, net, shift)
        if (step + 1) % thin == 0:
            _relabel(cells, state)
            _record(cells, state, volume + _log_posterior(cells, state))
            copy(state.point, out[step // thin])
