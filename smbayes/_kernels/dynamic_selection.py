"""An autoregression that probits select (Korteweg and Sørensen 2010): its sampler and likelihood.

With standard normal errors e and v[j], whose correlation is rho[j]::

    y[t] = x[t] @ beta + phi * y[t - 1] + sigma * e[t]
    probit j selects if shift[j, t] + pull[j, t] * y[t] + v[j, t] > 0

The shift and the pull are linear in that probit's coefficients. Given e, the v[j] are independent.

The *path* is all the values of y, seen or not: each spell's first value, and then its rows'. Every
array runs along it, with zeros at those first values. A *gap* is the rows up to a seen value, or
the end of a spell. A point is each probit's coefficients, then the outcome's, sigma and the rhos.

*Terms* are a (6, steps + 1) array that expands each row's log density about a path. Its rows are e,
the gradient in e and in y, and minus the Hessian in (e, e), (e, y) and (y, y).

A *guide* is a (1 + probits, steps) array that describes a normal approximation to the path. It has
the mean, and then the standard deviation of each probit's standardised index.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from smbayes._kernels.compile import helper, inline, kernel, routine
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.linalg import dot, solve_upper
from smbayes._kernels.normal import LOG_ROOT_2PI, log_cdf
from smbayes._kernels.probit_step import draw_probit
from smbayes._kernels.regression import (
    Coefficients,
    Spread,
    copy,
    draw_factorised,
    factorise,
    fill_index,
)
from smbayes._kernels.slicing import sigma_prior
from smbayes._kernels.states import sample_backward, whiten
from smbayes._kernels.truncated import draw_truncated
from smbayes._typing import Floats, Ints

INTEGRATED = 4  # the most coefficients that are integrated out of each slice
_NEWTON_STEPS = 40
# Rounding would swamp the density beyond this sum of squares, or below this 1 - rho^2.
_MOST_SQUARES, _LEAST_LEFT = 1e11, 1e-10
_DF = 20.0  # of the proposal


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


class _Work(NamedTuple):
    """A chain's arrays. Those of the probits are (equations, steps)."""

    shift: Floats
    pull: Floats
    latent: Floats
    centre: Floats  # of the path's normal approximation
    terms: Floats
    path: Floats  # as in `states`, for the change in the values
    columns: Floats  # how each coefficient moves that path's whitened shift, and spare rows


@helper
def _allocate(spells: Spells) -> _Work:
    (count, steps), width = spells.selection.sign.shape, len(spells.outcome.design)
    return _Work(
        np.zeros((count, steps)),
        np.zeros((count, steps)),
        np.zeros((count, steps)),
        np.zeros(steps),
        np.zeros((6, steps + 1)),
        np.zeros((3, steps)),
        np.zeros((max(width, 3) + 1, steps)),
    )


@routine
def _fill_probits(probits: Probits, point: Floats, work: _Work) -> None:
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
def _outcome(spells: Spells, point: Floats) -> tuple[float, float, int]:
    """Return phi, sigma, and the place of the first rho."""
    at = len(spells.selection.design) + len(spells.outcome.design)
    return spells.outcome.fixed + spells.outcome.slope * point[at - 1], point[at], at + 1


@routine
def _log_prior(spells: Spells, point: Floats) -> float:
    """Return the log prior of the coefficients, log sigma and each atanh rho, less a constant."""
    (_, sigma, at), first = _outcome(spells, point), 0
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
def _free(value: float, place: int, rhos: int) -> float:
    """Return a parameter on its unbounded scale, given the place of the first rho."""
    return value if place < rhos - 1 else math.log(value) if place < rhos else math.atanh(value)


@inline
def _bounded(value: float, place: int, rhos: int) -> float:
    return value if place < rhos - 1 else math.exp(value) if place < rhos else math.tanh(value)


@routine
def _start_terms(spells: Spells, point: Floats, values: Floats, terms: Floats) -> None:
    """Fill the terms of the autoregression alone."""
    (lag, sigma, _), moves, offset = _outcome(spells, point), spells.moves, spells.outcome.offset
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
def _add_terms(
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
def _filter(unseen: Floats, lag: float, sigma: float, terms: Floats, path: Floats) -> float:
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


@routine
def _add_products(first: Floats, rows: Floats, sign: float, out: Floats) -> None:
    """Add to `out` the products of a vector with so many rows, four at a time."""
    whole = len(out) // 4 * 4
    for b in range(0, whole, 4):
        one, two, three, four = rows[b], rows[b + 1], rows[b + 2], rows[b + 3]
        p, q, r, s = 0.0, 0.0, 0.0, 0.0
        for t in range(len(first)):
            x = first[t]
            p, q, r, s = p + x * one[t], q + x * two[t], r + x * three[t], s + x * four[t]
        for at, total in enumerate((p, q, r, s)):
            out[b + at] += sign * total
    for b in range(whole, len(out)):
        out[b] += sign * dot(first, rows[b], len(first))


@routine
def _collapse(spells: Spells, state: State, work: _Work, normal: Floats) -> float:
    """Return the log posterior given the probits' latent values, with the path integrated out.

    So are the outcome's first coefficients, whose change `normal` then describes, whitened. Sigma
    is on the log scale, and each rho on that of atanh.
    """
    point, values, terms, unseen = state.point, state.values, work.terms, spells.unseen
    (lag, sigma, at), steps, prior = _outcome(spells, point), len(values), spells.outcome.prior
    _start_terms(spells, point, values, terms)
    errors, scratch, bend = terms[0], work.columns[-1], work.path[0]
    total = -0.5 * dot(errors, errors, steps)
    total -= dot(spells.moves, spells.moves, steps) * math.log(sigma)
    for j in range(len(work.pull)):
        sign, latent, pull = spells.selection.sign[j], work.latent[j], work.pull[j]
        rho, left = point[at + j], math.sqrt(1 - point[at + j] ** 2)
        for t in range(steps):
            bend[t] = abs(sign[t])
        for t in range(steps):
            scratch[t] = bend[t] * (latent[t] - pull[t] * values[t] - rho * errors[t]) / left
        total -= dot(bend, bend, steps) * math.log(left) + 0.5 * dot(scratch, scratch, steps)
        _add_terms(terms, scratch, bend, pull, rho, left)
    sound = total > -_MOST_SQUARES
    total += _log_prior(spells, point) + _filter(unseen, lag, sigma, terms, work.path)
    design, slopes, bend, both = (
        spells.outcome.design,
        point[at - 1 - len(prior.shift) :],
        terms[3],
        terms[4],
    )
    for a in range(len(normal) - 1):
        pulled = dot(prior.precision[a], slopes, len(design))
        own, column, later = design[a], work.columns[a], scratch[1:]
        for t in range(steps):
            scratch[t] = own[t] * bend[t] / sigma**2
        for t in range(steps):
            column[t] = unseen[t] * (scratch[t] + own[t] * both[t] / sigma)
        for t in range(steps - 1):
            column[t] -= unseen[t] * lag * later[t]
        whiten(work.path, column)
        normal[-1, a] = prior.shift[a] - pulled - dot(own, terms[1], steps) / sigma
        normal[-1, a] += dot(column, work.path[2], steps)
        copy(prior.precision[a, : a + 1], normal[a])
        _add_products(scratch, design, 1.0, normal[a, : a + 1])
        _add_products(column, work.columns, -1.0, normal[a, : a + 1])
    total += factorise(normal)
    return total if sound and total == total else -math.inf


@helper
def _draw_probits(rng: Generator, spells: Spells, state: State, work: _Work) -> None:
    """Draw each probit's coefficients with its latent values integrated out, and then those."""
    probits, point, values, steps = spells.selection, state.point, state.values, len(state.values)
    _start_terms(spells, point, values, work.terms)
    errors, limit, at = work.terms[0], work.path[0], _outcome(spells, point)[2]
    level = np.zeros(steps, np.int64)
    for j in range(len(probits.sign)):
        first, last, sign, offset = (
            probits.edges[j],
            probits.edges[j + 1],
            probits.sign[j],
            probits.offset[j],
        )
        rho, left = point[at + j], math.sqrt(1 - point[at + j] ** 2)
        signed, size = np.empty((last - first, steps)), last - first
        prior = Coefficients(np.empty((size, size)), probits.prior.shift[first:last])
        for a in range(size):
            copy(probits.prior.precision[first + a, first:last], prior.precision[a])
            own, column, sloped = (
                probits.design[first + a],
                signed[a],
                probits.slope_edges[j + 1] - size + a,
            )
            for t in range(steps):
                column[t] = -sign[t] / left * own[t]
            if sloped >= probits.slope_edges[j]:
                own = probits.slopes[sloped]
                for t in range(steps):
                    column[t] -= sign[t] / left * own[t] * values[t]
        for t in range(steps):
            limit[t] = sign[t] / left * (offset[t] + rho * errors[t])
        draw_probit(rng, signed, limit, level, prior, point[first:last])
    _fill_probits(probits, point, work)
    for j in range(len(probits.sign)):
        sign, shift, pull, latent = probits.sign[j], work.shift[j], work.pull[j], work.latent[j]
        rho, left = point[at + j], math.sqrt(1 - point[at + j] ** 2)
        for t in range(steps):
            if sign[t]:  # the latent value is kept net of the shift
                centre = rho * errors[t] + pull[t] * values[t]
                error = draw_truncated(rng, -sign[t] * (shift[t] + centre) / left, math.inf)
                latent[t] = centre + sign[t] * left * error


@helper
def _draw_outcome(rng: Generator, spells: Spells, state: State, work: _Work) -> None:
    """Draw phi, sigma and the rhos by slices of `_collapse`, then the coefficients and the path."""
    point, values, steps = state.point, state.values, len(state.values)
    first, at = len(spells.selection.design), _outcome(spells, point)[2]
    width = len(spells.outcome.design) - (spells.outcome.slope != 0)
    seen = dot(spells.moves, spells.moves, steps) - dot(spells.unseen, spells.unseen, steps)
    normal = np.empty((min(width, INTEGRATED) + 1, min(width, INTEGRATED)))
    height = _collapse(spells, state, work, normal)
    for a in range(first + width, len(point) if spells.spread.eta else at):
        old, level = _free(point[a], a, at), height - rng.standard_exponential()
        reach = (point[at - 1] if a < at - 1 else 1.0) * (4 if a < at else 7) / math.sqrt(seen)
        reach *= 20 if rng.random() < 0.05 else 1
        low = old - reach * rng.random()
        high = low + reach
        for _ in range(100):
            new = low + (high - low) * rng.random()
            point[a] = _bounded(new, a, at)
            height = _collapse(spells, state, work, normal)
            if height >= level:
                break
            low, high = (new, high) if new < old else (low, new)
    if width > INTEGRATED:
        normal = np.empty((width + 1, width))
        _collapse(spells, state, work, normal)
    change, noise, moved = np.empty(width), work.columns[-1], work.terms[0, :steps]
    draw_factorised(rng, normal, change)
    fill_index(work.columns[:width], change, noise)
    for t in range(steps):
        if spells.unseen[t]:
            noise[t] += rng.standard_normal()
    sample_backward(work.path, noise, moved)
    for t in range(steps):
        values[t] += moved[t]
    for a in range(width):
        point[first + a] += change[a]


@routine
def _approximate(spells: Spells, point: Floats, guide: Floats, near: float, work: _Work) -> float:
    """Fit a normal to the path, and filter it.

    Newton's steps start from the guide, and end with one whose square, in standard deviations, is
    below `near`. Each probit is averaged over a deviation either way, since a normal at the mode
    would miss the long side of a skewed path.

    Return the log prior, plus the part of the log weights that `_weigh` leaves out.
    """
    (lag, sigma, at), terms, steps = _outcome(spells, point), work.terms, len(work.centre)
    errors, rise, bend, values, scales = (
        terms[0],
        work.columns[0],
        work.columns[1],
        work.centre,
        work.path[0],
    )
    _fill_probits(spells.selection, point, work)
    copy(guide[0], values)
    for _ in range(_NEWTON_STEPS):
        _start_terms(spells, point, values, terms)
        for j in range(len(work.pull)):
            sign, shift, pull = spells.selection.sign[j], work.shift[j], work.pull[j]
            rho, left = point[at + j], math.sqrt(1 - point[at + j] ** 2)
            blur, index = guide[1 + j], work.columns[2]
            for t in range(steps):
                index[t] = sign[t] * (shift[t] + pull[t] * values[t] + rho * errors[t]) / left
                rise[t], bend[t] = 0.0, 0.0
            for side in (-1.0, 1.0):
                for t in range(steps):
                    node = index[t] + side * blur[t]
                    ratio = exp(-0.5 * node * node - LOG_ROOT_2PI - log_cdf(node))
                    bend[t] += 0.5 * abs(sign[t]) * max(ratio * (ratio + node), 0.0)
                    rise[t] += 0.5 * sign[t] * ratio
            _add_terms(terms, rise, bend, pull, rho, left)
        _filter(spells.unseen, lag, sigma, terms, work.path)
        shift = work.path[2]
        distance = dot(shift, shift, steps)
        for t in range(steps):
            bend[t] = 0.0
        sample_backward(work.path, bend, rise)
        for t in range(steps):
            values[t] += rise[t]
            shift[t] = 0.0
        if not distance > near:
            break
    _start_terms(spells, point, values, terms)
    total = _log_prior(spells, point) - dot(spells.moves, spells.moves, steps) * math.log(sigma)
    for t in range(steps):
        total += log(scales[t])
    return total


@routine
def _fill_guide(spells: Spells, point: Floats, work: _Work, guide: Floats) -> None:
    """Describe the approximation that has been fitted."""
    (lag, sigma, at), path, unseen = _outcome(spells, point), work.path, spells.unseen
    copy(work.centre, guide[0])
    variance = unseen[-1] * path[0, -1] ** 2
    for t in range(len(unseen) - 1, 0, -1):
        # The value before is a slope times this one, plus an error of its own.
        slope, own = -path[0, t - 1] * path[1, t], unseen[t - 1] * path[0, t - 1] ** 2
        for j in range(len(work.pull)):
            rho = point[at + j]
            now, before = work.pull[j, t] + rho / sigma, -lag * rho / sigma
            total = (now + before * slope) ** 2 * variance + before**2 * own
            guide[1 + j, t] = math.sqrt(total / (1 - rho * rho))
        variance = own + slope**2 * variance


@routine
def _weigh(spells: Spells, point: Floats, noise: Floats, work: _Work, out: Floats) -> float:
    """Fill the gaps' log weights of the path that standard normals give, and return their sum.

    A weight is the density of the data and the path, over that of the path's approximation.
    """
    (lag, sigma, at), steps, moves = _outcome(spells, point), len(noise), spells.moves[1:]
    change, errors, scores, logs = (
        work.columns[0],
        work.columns[1],
        work.columns[2],
        work.columns[3],
    )
    sample_backward(work.path, noise, change)
    own, central, now, values = errors[1:], work.terms[0, 1:], change[1:], work.centre
    errors[0] = 0.0
    for t in range(steps - 1):
        own[t] = central[t] + moves[t] * (now[t] - lag * change[t]) / sigma
    for t in range(steps):
        logs[t] = 0.5 * (noise[t] ** 2 - errors[t] ** 2)
    for j in range(len(work.pull)):
        sign, shift, pull = spells.selection.sign[j], work.shift[j], work.pull[j]
        rho, left = point[at + j], math.sqrt(1 - point[at + j] ** 2)
        for t in range(steps):
            index = shift[t] + pull[t] * (values[t] + change[t])
            scores[t] = sign[t] * (index + rho * errors[t]) / left
        for t in range(steps):
            logs[t] += abs(sign[t]) * log_cdf(scores[t])
    total = 0.0
    for g in range(len(out)):
        height = 0.0
        for t in range(spells.gaps[g], spells.gaps[g + 1]):
            height += logs[t]
        out[g] = height
        total += height
    return total


@routine
def _fill_noise(rng: Generator, unseen: Floats, noise: Floats) -> None:
    for t in range(len(noise)):
        noise[t] = rng.standard_normal() if unseen[t] else 0.0


@helper
def _propose(rng: Generator, proposal: Proposal, point: Floats, rhos: int, new: Floats) -> float:
    """Put in `new` a step that is reversible under the t, and return ``log t(old) - log t(new)``.

    A full stride is independent of the old point. A shorter one is an autoregression under the t's
    normal, whose scale is first drawn given the old point.
    """
    places, size, anchor = proposal.places, len(proposal.places), proposal.anchor
    distance, step, centre = np.empty(len(point)), np.zeros(size), np.empty(size)
    for a in range(len(point)):
        distance[a] = _free(point[a], a, rhos) - anchor[a]
    for b in range(size):
        centre[b] = dot(proposal.slopes[b], distance, len(point))
        for a in range(b + 1):
            step[a] += proposal.root[b, a] * (distance[places[b]] - centre[b])
    before, stride = dot(step, step, size), proposal.stride
    squares, df = (_DF + before, _DF + size) if stride < 1 else (_DF, _DF)
    scale = math.sqrt(stride * squares / (2 * rng.standard_gamma(df / 2)))
    for a in range(size):
        step[a] = math.sqrt(1 - stride) * step[a] + scale * rng.standard_normal()
    after = dot(step, step, size)
    solve_upper(proposal.root, step, size)
    copy(point, new)
    for a in range(size):
        new[places[a]] = _bounded(anchor[places[a]] + centre[a] + step[a], places[a], rhos)
    return 0.5 * (_DF + size) * math.log((_DF + after) / (_DF + before))


@helper
def _interweave(
    rng: Generator, spells: Spells, proposal: Proposal, state: State, here: _Work, there: _Work
) -> None:
    """Move the parameters and the path together, with the probits' latent values integrated out.

    The path is held as the standard normals that give it in its approximation, which follows the
    parameters. Were that exact, the parameters would move as if the path were integrated out.
    """
    point, values, steps, gaps = state.point, state.values, len(state.values), spells.gaps
    noise, fresh, new = np.empty(steps), np.empty(steps), np.empty(len(point))
    held, others, at = np.empty(len(gaps) - 1), np.empty(len(gaps) - 1), _outcome(spells, point)[2]
    height, after = _approximate(spells, point, proposal.guide, math.inf, here), 0.0
    for t in range(steps - 1, -1, -1):
        change = values[t] - here.centre[t]
        noise[t], after = change / here.path[0, t] + after, change * here.path[1, t]
    height += _weigh(spells, point, noise, here, held)
    for _ in range(proposal.tries):
        ratio = _propose(rng, proposal, point, at, new)
        other = _approximate(spells, new, proposal.guide, math.inf, there)
        other += _weigh(spells, new, noise, there, others)
        if other - height + ratio > -rng.standard_exponential():
            height, here, there, held, others = other, there, here, others, held
            copy(new, point)
        _fill_noise(rng, spells.unseen, fresh)
        _weigh(spells, point, fresh, here, others)
        for g in range(len(held)):
            if others[g] - held[g] > -rng.standard_exponential():
                height, held[g] = height + others[g] - held[g], others[g]
                for t in range(gaps[g], gaps[g + 1]):
                    noise[t] = fresh[t]
    sample_backward(here.path, noise, fresh)
    for t in range(steps):
        values[t] = here.centre[t] + fresh[t]


@kernel
def sweep(
    rng: Generator, arrays: tuple[Spells, Proposal], state: State, thin: int, out: Floats
) -> None:
    """Advance a chain. Keep every `thin`-th point."""
    spells, proposal = arrays
    work, spare = _allocate(spells), _allocate(spells)
    for step in range(len(out) * thin):
        if rng.random() < proposal.gibbs:
            _draw_probits(rng, spells, state, work)
            _draw_outcome(rng, spells, state, work)
        if proposal.tries:
            _interweave(rng, spells, proposal, state, work, spare)
        copy(state.point, out[step // thin])


@kernel
def fill_gaps(
    rng: Generator, spells: Spells, point: Floats, guide: Floats, pairs: int, out: Floats
) -> float:
    """Put in `out` the log likelihood of each gap, with its unseen values integrated out.

    The integral is by importance sampling from a normal approximation, with so many
    antithetic pairs (Durbin and Koopman 1997), and is unbiased before its log is taken. That
    approximation replaces the guide, from which it is sought. `_log_prior` is returned.
    """
    work, moves, gaps = _allocate(spells), spells.moves, spells.gaps
    _approximate(spells, point, guide, 1e-3, work)
    _fill_guide(spells, point, work, guide)
    noise, heights, totals = np.empty(len(moves)), np.empty(len(out)), np.zeros(len(out))
    for g in range(len(out)):
        out[g] = -1e300
    for draw in range(2 * pairs):
        if draw % 2:
            for t in range(len(noise)):
                noise[t] = -noise[t]
        else:
            _fill_noise(rng, spells.unseen, noise)
        _weigh(spells, point, noise, work, heights)
        for g in range(len(out)):
            share = exp(-abs(heights[g] - out[g]))
            totals[g] = totals[g] * share + 1 if heights[g] > out[g] else totals[g] + share
            out[g] = max(heights[g], out[g])
    log_sigma = math.log(_outcome(spells, point)[1])
    for g in range(len(out)):
        out[g] += math.log(totals[g] / (2 * pairs))
        for t in range(gaps[g], gaps[g + 1]):
            out[g] += log(work.path[0, t]) - moves[t] * log_sigma
            out[g] -= (moves[t] - spells.unseen[t]) * LOG_ROOT_2PI
    return _log_prior(spells, point)
