"""The Gibbs steps of dynamic selection, which integrate the path out given the latent probits."""

import math

import numpy as np
from numpy.random import Generator

from smbayes._kernels.compile import helper, routine
from smbayes._kernels.dynamic_selection_spells import (
    Spells,
    State,
    Work,
    add_terms,
    fill_probits,
    filter_path,
    from_free,
    log_prior,
    outcome_of,
    start_terms,
    to_free,
)
from smbayes._kernels.linalg import dot
from smbayes._kernels.probit_step import draw_probit
from smbayes._kernels.regression import (
    Coefficients,
    copy,
    draw_factorised,
    factorise,
    fill_index,
)
from smbayes._kernels.states import sample_backward, whiten
from smbayes._kernels.truncated import draw_truncated
from smbayes._typing import Floats

INTEGRATED = 4  # the most coefficients that are integrated out of each slice
_MOST_SQUARES = 1e11  # beyond this sum, rounding would swamp the density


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
def _collapse(spells: Spells, state: State, work: Work, normal: Floats) -> float:
    """Return the log posterior given the probits' latent values, with the path integrated out.

    So are the outcome's first coefficients, whose change `normal` then describes, whitened. Sigma
    is on the log scale, and each rho on that of atanh.
    """
    point, values, terms, unseen = state.point, state.values, work.terms, spells.unseen
    (lag, sigma, at), steps, prior = outcome_of(spells, point), len(values), spells.outcome.prior
    start_terms(spells, point, values, terms)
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
        add_terms(terms, scratch, bend, pull, rho, left)
    sound = total > -_MOST_SQUARES
    total += log_prior(spells, point) + filter_path(unseen, lag, sigma, terms, work.path)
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
def draw_probits(rng: Generator, spells: Spells, state: State, work: Work) -> None:
    """Draw each probit's coefficients with its latent values integrated out, and then those."""
    probits, point, values, steps = spells.selection, state.point, state.values, len(state.values)
    start_terms(spells, point, values, work.terms)
    errors, limit, at = work.terms[0], work.path[0], outcome_of(spells, point)[2]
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
    fill_probits(probits, point, work)
    for j in range(len(probits.sign)):
        sign, shift, pull, latent = probits.sign[j], work.shift[j], work.pull[j], work.latent[j]
        rho, left = point[at + j], math.sqrt(1 - point[at + j] ** 2)
        for t in range(steps):
            if sign[t]:  # the latent value is kept net of the shift
                centre = rho * errors[t] + pull[t] * values[t]
                error = draw_truncated(rng, -sign[t] * (shift[t] + centre) / left, math.inf)
                latent[t] = centre + sign[t] * left * error


@helper
def draw_outcome(rng: Generator, spells: Spells, state: State, work: Work) -> None:
    """Draw phi, sigma and the rhos by slices of `_collapse`, then the coefficients and the path."""
    point, values, steps = state.point, state.values, len(state.values)
    first, at = len(spells.selection.design), outcome_of(spells, point)[2]
    width = len(spells.outcome.design) - (spells.outcome.slope != 0)
    seen = dot(spells.moves, spells.moves, steps) - dot(spells.unseen, spells.unseen, steps)
    normal = np.empty((min(width, INTEGRATED) + 1, min(width, INTEGRATED)))
    height = _collapse(spells, state, work, normal)
    for a in range(first + width, len(point) if spells.spread.eta else at):
        old, level = to_free(point[a], a, at), height - rng.standard_exponential()
        reach = (point[at - 1] if a < at - 1 else 1.0) * (4 if a < at else 7) / math.sqrt(seen)
        reach *= 20 if rng.random() < 0.05 else 1
        low = old - reach * rng.random()
        high = low + reach
        for _ in range(100):
            new = low + (high - low) * rng.random()
            point[a] = from_free(new, a, at)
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
