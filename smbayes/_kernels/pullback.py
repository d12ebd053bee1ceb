"""The map from free coordinates to working parameters, and the chain rule back through it.

`_posterior/coordinates.py` and `_posterior/first_stages.py` define the map. A variable named
``by_x`` holds the derivatives of a log density with respect to x. Those by a covariance count each
of its (m, m) elements apart.
"""

import math
from typing import NamedTuple

import numpy as np

from smbayes._kernels.compile import kernel, routine
from smbayes._kernels.covariance import CovariancePrior, Layers, fill_layer
from smbayes._kernels.linalg import cholesky_of, dot, solve_lower, solve_upper
from smbayes._typing import Floats, Ints, Mask


class Stages(NamedTuple):
    """The equations that take their reduced form, in order, each with its first stages."""

    equations: Ints
    counts: Ints  # of each one's first stages
    sources: Ints  # (stages, most)
    fitted: Floats  # (stages, most, coefficients)
    overlap: Floats  # (stages, most, the source's coefficients, the equation's)
    scaled: Mask  # (stages, locations): those of a discrete outcome, in units of its error
    starts: Ints  # of every equation's coefficients


@routine
def _fill_correlations(
    own: Floats, layers: Layers, unit: Floats, corr: Floats, work: Floats
) -> None:
    """Fill `corr`, and leave in `unit` the layers' parameters with every sigma at 1."""
    for i in range(len(own)):
        unit[i] = own[i]
    for at in layers.sigma:
        if at >= 0:
            unit[at] = 0.0
    for j in layers.order:
        fill_layer(unit, layers, j, corr, work)


@routine
def _regress(corr: Floats, stages: Stages, s: int, work: Floats) -> float:
    """Return a standardised error's variance given its first stages' errors.

    `work` is left with their Cholesky factor on top, and the slopes in its last row.
    """
    sources, count, slopes = stages.sources[s], stages.counts[s], work[-1]
    cholesky_of(corr, sources, count, work)
    for i in range(count):
        slopes[i] = corr[sources[i], stages.equations[s]]
    solve_lower(work, slopes, count)
    left = 1 - dot(slopes, slopes, count)
    solve_upper(work, slopes, count)
    return left


@routine
def _first_error(
    point: Floats, stages: Stages, s: int, i: int, layers: Layers, out: Floats
) -> float:
    """Put ``X'v / n`` in `out`, and return the equation's sigma over that of the first stage."""
    j, k, split = stages.equations[s], stages.sources[s, i], stages.scaled.shape[1]
    for c in range(len(out)):
        out[c] = stages.fitted[s, i, c]
    for r in range(stages.starts[k + 1] - stages.starts[k]):
        value = point[stages.starts[k] + r]
        for c in range(len(out)):
            out[c] -= value * stages.overlap[s, i, r, c]
    own = point[split + layers.sigma[j]] if layers.sigma[j] >= 0 else 0.0
    return math.exp(own - (point[split + layers.sigma[k]] if layers.sigma[k] >= 0 else 0.0))


@kernel
def to_structural(
    points: Floats, stages: Stages, layers: Layers, covs: Floats, jacobians: Floats
) -> None:
    """Turn (points, size) reduced forms into working parameters, and fill their covariances.

    The log Jacobians are added to `jacobians`.
    """
    m, split = len(layers.order), stages.scaled.shape[1]
    work, corr = np.empty((m + 1, m)), np.zeros((m, m))
    unit, error = np.empty(points.shape[1] - split), np.empty(stages.fitted.shape[2])
    for p in range(len(points)):
        point = points[p]
        _fill_correlations(point[split:], layers, unit, corr, work)
        for s in range(len(stages.equations)):
            j, left = stages.equations[s], math.sqrt(_regress(corr, stages, s, work))
            if layers.sigma[j] >= 0:
                point[split + layers.sigma[j]] -= math.log(left)
            for c in range(split):
                if stages.scaled[s, c]:
                    point[c] *= left
                    jacobians[p] += math.log(left)
            for i in range(stages.counts[s]):
                slope = work[m, i] * _first_error(point, stages, s, i, layers, error)
                for c in range(stages.starts[j + 1] - stages.starts[j]):
                    point[stages.starts[j] + c] -= slope * error[c]
        for j in layers.order:
            fill_layer(point[split:], layers, j, covs[p], work)


@routine
def _through_cholesky(
    root: Floats, by_root: Floats, members: Ints, size: int, by_cov: Floats
) -> None:
    """Add to `by_cov` what the derivatives by the factor of some of its rows and columns imply."""
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            value = by_root[i, j] / (root[j, j] * (2 if i == j else 1))
            by_cov[members[i], members[j]] += value
            if j < i:
                by_root[j, j] -= value * root[i, j]
            for k in range(j):
                by_root[i, k] -= value * root[j, k]
                by_root[j, k] -= value * root[i, k]


@routine
def _wishart_terms(
    layers: Layers, prior: CovariancePrior, j: int, variance: float, work: Floats, back: Floats
) -> float:
    """Add an inverse Wishart's derivatives by `work` to `back`. Return that by log(variance)."""
    parents, count, m = layers.parents[j], layers.width[j], len(layers.order)
    slopes, pull, square = back[m + 1], back[m + 2], prior.scale[j, j]
    for a in range(count):
        slopes[a] = work[m, a]
    solve_upper(work, slopes, count)
    for a in range(count):
        gap = prior.scale[j, parents[a]]
        for b in range(count):
            gap -= prior.scale[parents[a], parents[b]] * slopes[b]
        square -= slopes[a] * (prior.scale[j, parents[a]] + gap)
        pull[a] = gap / variance
    solve_lower(work, pull, count)
    for a in range(count):
        back[m, a] += pull[a]
        back[a, a] -= 1 / work[a, a]
        for b in range(a + 1):
            back[a, b] -= slopes[a] * pull[b]
    return square / (2 * variance) - (prior.shape - m + 2 * count + 3) / 2


@routine
def _through_layers(
    point: Floats,
    layers: Layers,
    prior: CovariancePrior,
    with_prior: bool,
    cov: Floats,
    by_cov: Floats,
    work: Floats,
    back: Floats,
    by_point: Floats,
) -> None:
    """Add to `by_point` the derivatives through `cov`, and those of the layers' log prior.

    `back` is (m + 3, m), and its first rows take the derivatives by `work`. `by_cov` is used up.
    """
    m, wishart = len(layers.order), with_prior and prior.wishart
    lkj = with_prior and not prior.wishart and not prior.flat
    for place in range(m - 1, -1, -1):
        j = layers.order[place]
        parents, count, variance = (
            layers.parents[j],
            layers.width[j],
            fill_layer(point, layers, j, cov, work),
        )
        for a in range(count):
            back[m, a], value = 0.0, by_cov[j, parents[a]] + by_cov[parents[a], j]
            for b in range(a + 1):
                back[m, b] += value * work[a, b]
                back[a, b] = value * work[m, b]
        # The derivative by the log of the s.d. that is left after each parent, from the last.
        by_left = 2 * _wishart_terms(layers, prior, j, variance, work, back) if wishart else 0.0
        for k in range(count - 1, layers.zeros[j] - 1, -1):
            at = layers.partial[j] + k - layers.zeros[j]
            after, variance = variance, variance + work[m, k] ** 2
            power = count + 1.0 - k if wishart else 2 * prior.shape - k if lkj else 0.0
            by_point[at] += back[m, k] * after / math.sqrt(variance)
            by_point[at] -= math.tanh(point[at]) * (by_left + power)
            by_left += work[m, k] * back[m, k]
        if layers.sigma[j] >= 0:
            by_left += 2 * cov[j, j] * by_cov[j, j] + (2.0 + count if wishart else 0.0)
            if lkj:
                sigma = math.sqrt(cov[j, j])
                by_left += 1 - sigma * (sigma - prior.sigma[j, 0]) / prior.sigma[j, 1] ** 2
            by_point[layers.sigma[j]] += by_left
        _through_cholesky(work, back, parents, count, by_cov)


@routine
def _through_control(
    point: Floats,
    stages: Stages,
    s: int,
    layers: Layers,
    slopes: Floats,
    error: Floats,
    by_slopes: Floats,
    by_point: Floats,
) -> None:
    """Add the derivatives through what the first stages' errors add to the coefficients."""
    j, split = stages.equations[s], stages.scaled.shape[1]
    own = by_point[stages.starts[j] : stages.starts[j + 1]]
    for i in range(stages.counts[s]):
        k, ratio = stages.sources[s, i], _first_error(point, stages, s, i, layers, error)
        by_slopes[i] = -ratio * dot(own, error, len(own))
        if layers.sigma[j] >= 0:
            by_point[split + layers.sigma[j]] += slopes[i] * by_slopes[i]
        if layers.sigma[k] >= 0:
            by_point[split + layers.sigma[k]] -= slopes[i] * by_slopes[i]
        for r in range(stages.starts[k + 1] - stages.starts[k]):
            along = dot(stages.overlap[s, i, r], own, len(own))
            by_point[stages.starts[k] + r] += slopes[i] * ratio * along


@kernel
def pull_back(
    reduced: Floats,
    working: Floats,
    covs: Floats,
    stages: Stages,
    layers: Layers,
    prior: CovariancePrior,
    with_prior: bool,
    by_covs: Floats,
    by_points: Floats,
) -> None:
    """Turn derivatives by `working` and `covs` into those by `reduced`, in `by_points`.

    With `with_prior`, those of the log Jacobian and of the covariance's log prior are added.
    `by_covs` is used up.
    """
    m, split = len(layers.order), stages.scaled.shape[1]
    work, back, corr = np.empty((m + 1, m)), np.empty((m + 3, m)), np.zeros((m, m))
    unit, error = np.empty(working.shape[1] - split), np.empty(stages.fitted.shape[2])
    for p in range(len(working)):
        point, by_point, by_cov = working[p], by_points[p], by_covs[p]
        _through_layers(
            point[split:], layers, prior, with_prior, covs[p], by_cov, work, back, by_point[split:]
        )
        _fill_correlations(point[split:], layers, unit, corr, work)
        by_corr, slopes, by_slopes = np.zeros((m, m)), work[m], back[m]
        for s in range(len(stages.equations) - 1, -1, -1):
            j, sources, count = stages.equations[s], stages.sources[s], stages.counts[s]
            variance = _regress(corr, stages, s, work)
            _through_control(point, stages, s, layers, slopes, error, by_slopes, by_point)
            by_left = -by_point[split + layers.sigma[j]] if layers.sigma[j] >= 0 else 0.0
            for c in range(split):
                if stages.scaled[s, c]:
                    by_point[c] *= math.sqrt(variance)
                    by_left += by_point[c] * reduced[p, c] + with_prior
            solve_lower(work, by_slopes, count)
            solve_upper(work, by_slopes, count)
            for a in range(count):
                share = by_left * slopes[a] / variance
                by_corr[sources[a], j] += by_slopes[a] - share
                for b in range(count):
                    if a != b:
                        by_corr[sources[a], sources[b]] += (share / 2 - by_slopes[a]) * slopes[b]
        # Correlations do not depend on the sigmas, whose derivatives here are set aside.
        by_unit = np.zeros(len(unit))
        _through_layers(unit, layers, prior, False, corr, by_corr, work, back, by_unit)
        for at in layers.sigma:
            if at >= 0:
                by_unit[at] = 0.0
        for i in range(len(unit)):
            by_point[split + i] += by_unit[i]
