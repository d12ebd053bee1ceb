"""The constant of a prior that is conditioned on constraints.

Before its bounds and the order of its cutpoints, the prior of the working locations w is normal.
Those restrictions are inequalities, I. On the subspace ``normals @ w = levels`` it integrates to::

    density of normals @ w at levels  *  P(I | normals @ w = levels) / P(I)

Each bound, and each equation's cutpoints, are independent of the others under that normal. So the
ones that are uncorrelated with the constraints cancel.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from smbayes._evidence.estimate import LogIntegral
from smbayes._evidence.estimators import checked_mean
from smbayes._posterior.normal import log_normal_interval
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats

_PILOT, _DRAWS = 500, 100_000
_NONE = 1e-9  # of a correlation


def locations_mass(posterior: Posterior) -> LogIntegral:
    """Return the log integral of the locations' prior over the constraints' subspace."""
    prior, subspace = posterior.prior, posterior.subspace
    assert subspace is not None
    if not len(subspace.levels):
        return LogIntegral(0.0)
    # The locations are `factor @ (centre + u)`, for a standard normal u.
    factor = linalg.inv(prior.root)
    normals = subspace.normals[:, : len(factor)] @ factor
    axes, triangle = np.linalg.qr(normals.T)
    scores = np.linalg.solve(triangle.T, subspace.levels - normals @ prior.centre)
    total = -0.5 * (scores @ scores + len(scores) * math.log(2 * math.pi))
    total -= np.log(abs(np.diag(triangle))).sum()
    parts = []
    for rows, lower, upper, log_chance in _inequalities(posterior, factor):
        if (abs(rows @ axes) > _NONE * np.linalg.norm(rows, axis=1, keepdims=True)).any():
            means, sizes = rows @ (prior.centre + axes @ scores), np.linalg.norm(rows, axis=1)
            given = np.column_stack([rows - rows @ axes @ axes.T, lower - means, upper - means])
            parts.append(given / sizes[:, None])
            total -= log_chance
    if not parts:
        return LogIntegral(float(total))
    given = np.vstack(parts)
    return LogIntegral(float(total)) + log_probability(given[:, :-2], given[:, -2], given[:, -1])


def _inequalities(
    posterior: Posterior, factor: Floats
) -> Iterator[tuple[Floats, Floats, Floats, float]]:
    """Yield each independent set, ``lower <= rows @ (centre + u) <= upper``, and its log P."""
    prior = posterior.prior
    for row, low, high in zip(prior.bounded @ factor, prior.lower, prior.upper, strict=True):
        ends = (np.array([low, high]) - row @ prior.centre) / np.linalg.norm(row)
        yield row[None], np.array([low]), np.array([high]), float(log_normal_interval(*ends))
    for block in posterior.parameters.equations:
        if count := len(gaps := np.diff(factor[block.working[block.coefficients :]], axis=0)):
            yield gaps, np.zeros(count), np.full(count, np.inf), -math.lgamma(count + 2)


def log_probability(rows: Floats, lower: Floats, upper: Floats) -> LogIntegral:
    """Return ``log P(lower <= rows @ u <= upper)`` for a standard normal u, by GHK.

    The rows are no longer than 1, and may be dependent. One that is 0 is taken to hold. Each draw's
    mean is shifted to where the weights vary least, so a tiny probability is as accurate.
    """
    from scipy import optimize  # slow to import

    axes = np.zeros((0, rows.shape[1]))
    last = np.full(len(rows), -1)  # the last axis that each row loads on
    for at, row in enumerate(rows):
        left = row - (axes @ row) @ axes
        axes = np.vstack([axes, left / size]) if (size := linalg.norm(left)) > _NONE else axes
        last[at] = np.flatnonzero(abs(axes @ row) > _NONE).max(initial=-1)
    if not len(axes):
        return LogIntegral(0.0)
    loadings, rng = rows @ axes.T, np.random.default_rng(0)

    def log_weights(shifts: Floats, uniforms: Floats) -> Floats:
        draws, total = np.zeros(uniforms.shape), np.zeros(len(uniforms))
        for j, shift in enumerate(shifts):
            own = loadings[last == j]
            ends = (np.array([lower, upper])[:, None, last == j] - draws @ own.T) / own[
                :, j
            ] - shift
            low, high = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
            mass = np.where(high > low, log_normal_interval(low, np.maximum(high, low)), -np.inf)
            draws[:, j] = shift + _truncated(low, high, mass, uniforms[:, j])
            total += mass + shift**2 / 2 - shift * draws[:, j]
        return total

    def unevenness(shifts: Floats) -> Floats:
        found = log_weights(shifts, pilot)
        relative = np.exp(found - special.logsumexp(found)) * _PILOT
        return np.asarray(np.log(np.nan_to_num(relative) + 0.1))

    pilot = rng.random((_PILOT, len(axes)))
    with np.errstate(all="ignore"):
        shifts = optimize.least_squares(unevenness, np.zeros(len(axes)), max_nfev=30).x
        return checked_mean(log_weights(shifts, rng.random((_DRAWS, len(axes)))))


def _truncated(low: Floats, high: Floats, log_mass: Floats, uniforms: Floats) -> Floats:
    """Return standard normal quantiles between two bounds, accurately in either tail."""
    flip = low > -high
    share = np.log(np.where(flip, 1 - uniforms, uniforms))
    below = np.logaddexp(special.log_ndtr(np.where(flip, -high, low)), log_mass + share)
    return np.asarray(np.where(flip, -1, 1) * special.ndtri_exp(np.minimum(below, -1e-16)))
