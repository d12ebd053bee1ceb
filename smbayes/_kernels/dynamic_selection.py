"""The sweep and the likelihood of dynamic selection, by a normal approximation to the path.

`dynamic_selection_spells` has the model and its terms.

A *guide* is a (1 + probits, steps) array that describes a normal approximation to the path. It has
the mean, and then the standard deviation of each probit's standardised index.
"""

import math

import numpy as np
from numpy.random import Generator

from smbayes._kernels.compile import helper, kernel, routine
from smbayes._kernels.dynamic_selection_gibbs import draw_outcome, draw_probits
from smbayes._kernels.dynamic_selection_spells import (
    Proposal,
    Spells,
    State,
    Work,
    add_terms,
    allocate,
    fill_probits,
    filter_path,
    from_free,
    log_prior,
    outcome_of,
    start_terms,
    to_free,
)
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.linalg import dot, solve_upper
from smbayes._kernels.normal import LOG_ROOT_2PI, log_cdf
from smbayes._kernels.regression import (
    copy,
)
from smbayes._kernels.states import sample_backward
from smbayes._typing import Floats

_NEWTON_STEPS = 40
_DF = 20.0  # of the proposal


@routine
def _approximate(spells: Spells, point: Floats, guide: Floats, near: float, work: Work) -> float:
    """Fit a normal to the path, and filter it.

    Newton's steps start from the guide, and end with one whose square, in standard deviations, is
    below `near`. Each probit is averaged over a deviation either way, since a normal at the mode
    would miss the long side of a skewed path.

    Return the log prior, plus the part of the log weights that `_weigh` leaves out.
    """
    (lag, sigma, at), terms, steps = outcome_of(spells, point), work.terms, len(work.centre)
    errors, rise, bend, values, scales = (
        terms[0],
        work.columns[0],
        work.columns[1],
        work.centre,
        work.path[0],
    )
    fill_probits(spells.selection, point, work)
    copy(guide[0], values)
    for _ in range(_NEWTON_STEPS):
        start_terms(spells, point, values, terms)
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
            add_terms(terms, rise, bend, pull, rho, left)
        filter_path(spells.unseen, lag, sigma, terms, work.path)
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
    start_terms(spells, point, values, terms)
    total = log_prior(spells, point) - dot(spells.moves, spells.moves, steps) * math.log(sigma)
    for t in range(steps):
        total += log(scales[t])
    return total


@routine
def _fill_guide(spells: Spells, point: Floats, work: Work, guide: Floats) -> None:
    """Describe the approximation that has been fitted."""
    (lag, sigma, at), path, unseen = outcome_of(spells, point), work.path, spells.unseen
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
def _weigh(spells: Spells, point: Floats, noise: Floats, work: Work, out: Floats) -> float:
    """Fill the gaps' log weights of the path that standard normals give, and return their sum.

    A weight is the density of the data and the path, over that of the path's approximation.
    """
    (lag, sigma, at), steps, moves = outcome_of(spells, point), len(noise), spells.moves[1:]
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
        distance[a] = to_free(point[a], a, rhos) - anchor[a]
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
        new[places[a]] = from_free(anchor[places[a]] + centre[a] + step[a], places[a], rhos)
    return 0.5 * (_DF + size) * math.log((_DF + after) / (_DF + before))


@helper
def _interweave(
    rng: Generator, spells: Spells, proposal: Proposal, state: State, here: Work, there: Work
) -> None:
    """Move the parameters and the path together, with the probits' latent values integrated out.

    The path is held as the standard normals that give it in its approximation, which follows the
    parameters. Were that exact, the parameters would move as if the path were integrated out.
    """
    point, values, steps, gaps = state.point, state.values, len(state.values), spells.gaps
    noise, fresh, new = np.empty(steps), np.empty(steps), np.empty(len(point))
    held, others, at = (
        np.empty(len(gaps) - 1),
        np.empty(len(gaps) - 1),
        outcome_of(spells, point)[2],
    )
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
    work, spare = allocate(spells), allocate(spells)
    for step in range(len(out) * thin):
        if rng.random() < proposal.gibbs:
            draw_probits(rng, spells, state, work)
            draw_outcome(rng, spells, state, work)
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
    approximation replaces the guide, from which it is sought. `log_prior` is returned.
    """
    work, moves, gaps = allocate(spells), spells.moves, spells.gaps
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
    log_sigma = math.log(outcome_of(spells, point)[1])
    for g in range(len(out)):
        out[g] += math.log(totals[g] / (2 * pairs))
        for t in range(gaps[g], gaps[g + 1]):
            out[g] += log(work.path[0, t]) - moves[t] * log_sigma
            out[g] -= (moves[t] - spells.unseen[t]) * LOG_ROOT_2PI
    return log_prior(spells, point)
