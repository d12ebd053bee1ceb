"""The posterior of a stable two-sided matching with an outcome, and Hamiltonian moves on it.

Each pair has a value, and a matched pair may have an outcome. With standard normal errors v and e,
whose correlation is rho (Sørensen 2007)::

    value = w @ alpha + v,    outcome = x @ beta + sigma * e

A pair that is *apart*, or not matched, must not block: its value is below that of its *holder*, the
better of its two agents' worst matches. Those values are integrated out, and so is a binary
outcome's latent value. That leaves a continuous density of a *point* and the matches' *scores*.

A point is alpha, beta, a continuous outcome's free sigma, and atanh(rho). A score is v, or with a
continuous outcome ``(v - rho * e) / sqrt(1 - rho^2)``, whose spread does not vanish as rho nears 1.

Many apart pairs may press on the worst match of an agent that has many. That is a wall for all its
matches, which leapfrog steps hit. So such an agent can have a *floor*: an extra variable below its
worst value by an exponential gap, whose rate cancels the usual pressure. Each of its matches is
then ``floor + RISE * log(1 + exp(u))``, with a u that meets no wall. The *latent* variables are
the matches' u or else their scores, and then the floors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from smbayes._kernels.compile import inline, kernel, routine
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.linalg import dot
from smbayes._kernels.normal import LOG_ROOT_2PI, log_cdf
from smbayes._kernels.regression import Coefficients, Spread, copy, fill_index
from smbayes._kernels.single_precision import HALF, ONE, ZERO, bell, scaled_cdf
from smbayes._kernels.slicing import sigma_prior
from smbayes._typing import Floats, Ints

_PEAK = np.float32(math.exp(-LOG_ROOT_2PI))
_FAR, _EXACT = 1e20, 1e-100  # beyond any value, and a width that rounds nothing
MOST_STEPS, RISE = 200, 0.4


class Pairs(NamedTuple):
    """Some pairs."""

    design: Floats  # (columns, pairs)
    offset: Floats
    agents: np.ndarray  # (2, pairs), unsigned, and numbered across sides and markets
    market: np.ndarray


class Floors(NamedTuple):
    """The agents that have a floor, all of one side."""

    agents: Ints
    rates: Floats
    matches: Ints  # theirs
    owners: Ints  # the floor of each of those


class Markets(NamedTuple):
    """The data and the prior. The matches that have an outcome come first."""

    matched: Pairs
    apart: Pairs
    rough: np.ndarray  # the apart pairs' design and then their offset, in single precision
    design: Floats  # of the outcome
    outcome: Floats  # or the threshold of a binary one
    signs: Floats  # of a binary outcome, and otherwise empty
    prior: Coefficients  # of alpha and beta
    spread: Spread
    floors: Floors


class Work(NamedTuple):
    """Room for one evaluation at a time."""

    by_match: Floats  # (8, matches): values, forces, errors, two shares, scores, and two for floors
    by_agent: Floats  # (2, agents): the value of the worst match, and the force on it
    room: Floats  # the most that each apart pair's v can be
    rough: np.ndarray  # (2, apart pairs), in single precision


class Metric(NamedTuple):
    """A step s moves the point by ``s @ root``, and the latent variables by ``s @ shear``."""

    root: Floats
    shear: Floats
    scales: Floats  # of their own steps
    lengths: Floats  # of a leapfrog step, of a trajectory, and of the kinks' rounding in steps


class State(NamedTuple):
    """One chain."""

    point: Floats
    latent: Floats
    acceptance: Floats  # the chance that the last move had
    work: Work


@routine
def _sigma(free: float, prior: Floats) -> tuple[float, float, float]:
    """Return a sigma within its bounds, its slope by `free`, and the slope of that slope's log."""
    low, high = prior[3], prior[4]
    if high == math.inf:
        return low + math.exp(free), math.exp(free), 1.0
    share = 1 / (1 + math.exp(-free))
    return low + (high - low) * share, (high - low) * share * (1 - share), 1 - 2 * share


@inline
def _mills(x: Any) -> Any:
    """Return phi(x) / Phi(x), in single precision."""
    return _PEAK * (ONE if x < ZERO else bell(x * x)) / scaled_cdf(x)


@routine
def _fill_values(markets: Markets, point: Floats, latent: Floats, work: Work) -> float:
    """Fill the values, the scores, and a continuous outcome's errors or a binary one's index.

    The log Jacobian of the scores is returned.
    """
    values, scores, count = work.by_match[0], work.by_match[5], len(markets.outcome)
    errors, offset, left = work.by_match[2][:count], markets.matched.offset, 1.0
    fill_index(markets.matched.design, point, values)
    fill_index(markets.design, point[len(markets.matched.design) :], errors)
    for k in range(len(values)):
        values[k], scores[k] = values[k] + offset[k] + latent[k], latent[k]
    for k in range(count):
        errors[k] -= markets.outcome[k]
    if not len(markets.signs):
        sigma, rho = _sigma(point[-2], markets.spread.sigma)[0], math.tanh(point[-1])
        left = 1 / math.cosh(point[-1])
        for k in range(count):
            errors[k] /= -sigma
            values[k] += rho * errors[k] + (left - 1) * scores[k]
    matches, owners = markets.floors.matches, markets.floors.owners
    rises, slopes, total = work.by_match[6], work.by_match[7], 0.0
    for at in range(len(matches)):
        rises[at] = latent[matches[at]]
    for at in range(len(matches)):
        u = rises[at]
        soft = max(u, 0.0) + log(1 + exp(-abs(u)))
        rises[at], slopes[at], total = RISE * soft, exp(u - soft), total + u - soft
    log_left = math.log(left)
    for at, k in enumerate(matches):
        value = latent[len(values) + owners[at]] + rises[at]
        scores[k] += (value - values[k]) / (left if k < count else 1.0)
        values[k], total = value, total - (log_left if k < count else 0.0)
    return total


@routine
def _fill_worst(markets: Markets, work: Work, width: float) -> None:
    """Fill each agent's worst value, with the minimum rounded over `width` either side of a tie.

    A match's share is its weight against the agent's earlier ones. An agent with no match would
    take any.
    """
    values, worst = work.by_match[0], work.by_agent[0]
    worst[:] = -_FAR
    for side in range(2):
        agents, shares = markets.matched.agents[side], work.by_match[3 + side]
        for k in range(len(values)):
            worst[agents[k]] = _FAR
        for k in range(len(values)):
            old = worst[agents[k]]
            share = shares[k] = min(max(0.5 + (old - values[k]) * (0.5 / width), 0.0), 1.0)
            worst[agents[k]] = min(old, values[k]) - width * min(share, 1 - share) ** 2


@routine
def _fill_logs(markets: Markets, point: Floats, latent: Floats, work: Work, out: Floats) -> float:
    """Put in `out` the log density of each market's matching, outcomes and scores.

    What any floors add to it is returned, up to a constant.
    """
    rest, scores = _fill_values(markets, point, latent, work), work.by_match[5]
    _fill_worst(markets, work, _EXACT)
    worst, errors, room, apart = work.by_agent[0], work.by_match[2], work.room, markets.apart
    fill_index(apart.design, point, room)
    one, other, offset, market = apart.agents[0], apart.agents[1], apart.offset, apart.market
    for i in range(len(room)):
        room[i] = max(worst[one[i]], worst[other[i]]) - room[i] - offset[i]
    for i in range(len(room)):
        room[i] = log_cdf(room[i])
    out[:] = 0.0
    for i in range(len(room)):
        out[market[i]] += room[i]
    signs, count = markets.signs, len(markets.outcome)
    if len(signs):
        cosh, sinh = math.cosh(point[-1]), math.sinh(point[-1])
        for k in range(count):
            errors[k] = log_cdf(signs[k] * (cosh * errors[k] + sinh * scores[k]))
    else:
        constant = math.log(_sigma(point[-2], markets.spread.sigma)[0]) + LOG_ROOT_2PI
        for k in range(count):
            errors[k] = -0.5 * errors[k] ** 2 - constant
    for k in range(len(scores)):
        own = errors[k] if k < count else 0.0
        out[markets.matched.market[k]] += own - 0.5 * scores[k] ** 2 - LOG_ROOT_2PI
    for at, agent in enumerate(markets.floors.agents):
        rest -= markets.floors.rates[at] * (worst[agent] - latent[len(scores) + at])
    return rest


@routine
def _log_prior(markets: Markets, point: Floats, slopes: Floats) -> float:
    """Return the log prior up to a constant, and put its gradient in `slopes`."""
    prior, sigmas, eta = markets.prior, markets.spread.sigma, markets.spread.eta
    total, size = -2 * eta * math.log(math.cosh(point[-1])), len(prior.shift)
    slopes[-1] = -2 * eta * math.tanh(point[-1])
    for a in range(size):
        slopes[a] = prior.shift[a] - dot(prior.precision[a], point, size)
        total += 0.5 * point[a] * (prior.shift[a] + slopes[a])
    if len(sigmas):
        sigma, slope, bend = _sigma(point[-2], sigmas)
        total += sigma_prior(math.log(sigma), sigmas) + math.log(slope / sigma)
        pull = (sigmas[1] - (math.log(sigma) if sigmas[0] else sigma)) / sigmas[2] ** 2
        slopes[-2] = bend + slope * ((pull - 1) / sigma if sigmas[0] else pull)
    return total


@routine
def _fill_pressure(markets: Markets, point: Floats, work: Work, width: float) -> None:
    """Fill each apart pair's force, in `rough[0]`, and their sum on each agent's worst value."""
    worst, pressure, room, gaps = work.by_agent[0], work.by_agent[1], work.rough[0], work.rough[1]
    one, other, offset = markets.apart.agents[0], markets.apart.agents[1], markets.rough[-1]
    for i in range(len(room)):
        room[i], gaps[i] = worst[one[i]], worst[other[i]]
    steep, rounding = np.float32(0.5 / width), np.float32(width)
    for i in range(len(room)):
        share = min(max(HALF + (room[i] - gaps[i]) * steep, ZERO), ONE)
        least = min(share, ONE - share)
        room[i], gaps[i] = max(room[i], gaps[i]) + rounding * least * least - offset[i], share
    for a in range(len(markets.rough) - 1):
        column, coefficient = markets.rough[a], np.float32(point[a])
        for i in range(len(room)):
            room[i] -= coefficient * column[i]
    for i in range(len(room)):
        room[i] = _mills(room[i])
    pressure[:] = 0.0
    for i in range(len(room)):
        whole, part = np.float64(room[i]), np.float64(room[i] * gaps[i])
        pressure[one[i]] += part
        pressure[other[i]] += whole - part


@routine
def _fill_stability(markets: Markets, work: Work) -> None:
    """Pass the pressure on the agents, less the floors' rates, on to the matches' values."""
    forces, pressure = work.by_match[1], work.by_agent[1]
    for at, agent in enumerate(markets.floors.agents):
        pressure[agent] -= markets.floors.rates[at]
    forces[:] = 0.0
    for side in range(2):
        agents, shares = markets.matched.agents[side], work.by_match[3 + side]
        for k in range(len(forces) - 1, -1, -1):
            part = shares[k] * pressure[agents[k]]
            forces[k] += part
            pressure[agents[k]] -= part


@routine
def _to_floors(markets: Markets, work: Work, stretch: float, by_latent: Floats) -> int:
    """Turn the gradient by scores into that by u and the floors. Count the outcomes above those.

    Such a match's value stays where it is when the point moves, so its force changes too.
    """
    floors, forces, slopes, count = markets.floors, work.by_match[1], work.by_match[7], 0
    by_floor = by_latent[len(forces) :]
    copy(floors.rates, by_floor)
    for at, k in enumerate(floors.matches):
        seen = k < len(markets.outcome)
        by_value = by_latent[k] * (stretch if seen else 1.0)
        forces[k] -= by_value
        by_floor[floors.owners[at]] += by_value
        by_latent[k], count = 1 + (RISE * by_value - 1) * slopes[at], count + seen
    return count


@routine
def _fill_forces(
    markets: Markets, point: Floats, latent: Floats, work: Work, width: float, out: Floats
) -> None:
    """Put in `out` the gradient by the point and the latent variables, with kinks rounded.

    Neither that nor single precision moves the posterior: a leapfrog step is reversible under any
    force, and the exact density accepts or rejects it. Sharp kinks would need far shorter steps.
    """
    by_point, by_latent, signs = out[: len(point)], out[len(point) :], markets.signs
    _fill_values(markets, point, latent, work)
    _fill_worst(markets, work, width)
    _fill_pressure(markets, point, work, width)
    _fill_stability(markets, work)
    _log_prior(markets, point, by_point)
    forces, errors, scores = work.by_match[1], work.by_match[2], work.by_match[5]
    for k in range(len(scores)):
        by_latent[k] = forces[k] - scores[k]
    count, cosh, sinh = len(markets.outcome), math.cosh(point[-1]), math.sinh(point[-1])
    by_rho = by_sigma = 0.0
    for k in range(len(signs)):
        pull = signs[k] * _mills(np.float32(signs[k] * (cosh * errors[k] + sinh * scores[k])))
        by_latent[k] += sinh * pull
        by_rho += pull * (sinh * errors[k] + cosh * scores[k])
        errors[k] = cosh * pull
    for k in range(count - len(signs)):
        by_latent[k] += (1 / cosh - 1) * forces[k]
    floored = _to_floors(markets, work, 1.0 if len(signs) else cosh, by_latent)
    if not len(signs):
        sigma, slope, _ = _sigma(point[-2], markets.spread.sigma)
        for k in range(count):
            pull = errors[k] - sinh / cosh * forces[k]
            by_rho += forces[k] * (errors[k] - sinh * scores[k]) / cosh**2
            by_sigma += pull * errors[k] - 1
            errors[k] = pull / sigma
        by_point[-2] += by_sigma * slope / sigma
        by_rho += floored * sinh / cosh
    by_point[-1] += by_rho
    first, pulls = len(markets.matched.design), work.rough[0]
    for a in range(first):
        column, total = markets.rough[a], ZERO
        for i in range(len(pulls)):
            total += column[i] * pulls[i]
        by_point[a] += dot(markets.matched.design[a], forces, len(forces)) - total
    for a in range(len(markets.design)):
        by_point[first + a] += dot(markets.design[a], errors, count)


@kernel
def log_densities(
    markets: Markets, points: Floats, latent: Floats, work: Work, out: Floats
) -> None:
    """Fill the (rows, markets) log densities, for each row of `points` and of `latent`."""
    for row in range(len(out)):
        _fill_logs(markets, points[row], latent[row], work, out[row])


@kernel
def gradients(
    markets: Markets, points: Floats, latent: Floats, work: Work, width: float, out: Floats
) -> None:
    """Fill each row's gradient, with kinks rounded over `width`."""
    for row in range(len(out)):
        _fill_forces(markets, points[row], latent[row], work, width, out[row])


@routine
def _kick(metric: Metric, forces: Floats, step: float, momentum: Floats) -> None:
    size, count = metric.shear.shape
    by_latent, own = forces[size:], momentum[size:]
    for a in range(size):
        pull = dot(metric.root[a], forces, size) + dot(metric.shear[a], by_latent, count)
        momentum[a] += step * pull
    for k in range(count):
        own[k] += step * metric.scales[k] * by_latent[k]


@routine
def _drift(metric: Metric, momentum: Floats, step: float, point: Floats, latent: Floats) -> None:
    own = momentum[len(point) :]
    for a in range(len(point)):
        length, shear = step * momentum[a], metric.shear[a]
        for b in range(len(point)):
            point[b] += length * metric.root[a, b]
        for k in range(len(latent)):
            latent[k] += length * shear[k]
    for k in range(len(latent)):
        latent[k] += step * metric.scales[k] * own[k]


@routine
def _height(markets: Markets, point: Floats, latent: Floats, work: Work, spare: Floats) -> float:
    """Return the log posterior. `spare` is longer than a point, and than there are markets."""
    total = _log_prior(markets, point, spare[: len(point)])
    total += _fill_logs(markets, point, latent, work, spare)
    for part in spare:
        total += part
    return total


@kernel
def sweep(rng: Generator, arrays: tuple, state: State, thin: int, out: Floats) -> None:
    """Advance a chain by Hamiltonian trajectories. Keep every `thin`-th point."""
    (markets, metric), work = arrays, state.work
    point, latent = np.empty(len(state.point)), np.empty(len(state.latent))
    size = len(point) + len(latent)
    momentum, forces = np.empty(size), np.empty(size)
    height = _height(markets, state.point, state.latent, work, forces)
    for move in range(len(out) * thin):
        copy(state.point, point)
        copy(state.latent, latent)
        for i in range(size):
            momentum[i] = rng.standard_normal()
        start = height - 0.5 * dot(momentum, momentum, size)
        step = metric.lengths[0]
        count = min(int(metric.lengths[1] * (0.6 + 0.8 * rng.random()) / step) + 1, MOST_STEPS)
        # Shorter steps now and then free a chain from where the density is steeper than usual.
        step *= 0.8 + 0.4 * rng.random() if rng.random() < 0.9 else 0.6 * rng.random()
        for _ in range(count):
            _drift(metric, momentum, step / 2, point, latent)
            _fill_forces(markets, point, latent, work, metric.lengths[2] * step, forces)
            _kick(metric, forces, step, momentum)
            _drift(metric, momentum, step / 2, point, latent)
        new = _height(markets, point, latent, work, forces)
        gain = new - 0.5 * dot(momentum, momentum, size) - start
        state.acceptance[0] = math.exp(min(gain, 0.0)) if abs(gain) < math.inf else 0.0
        if rng.random() < state.acceptance[0]:
            height = new
            copy(point, state.point)
            copy(latent, state.latent)
        copy(state.point, out[move // thin])
