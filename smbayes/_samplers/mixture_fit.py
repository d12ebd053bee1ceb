"""Fitting a mixture to weighted points by EM, after Hoogerheide, Opschoor and van Dijk (2012).

`points` are (count, size), `weights` are their importance weights and sum to 1, and `heights` are
the target's log density at them.
"""

import itertools
from dataclasses import replace

import numpy as np

from smbayes._samplers.importance_weights import normalised
from smbayes._samplers.mixture import Mixture, log_sum
from smbayes._typing import Floats

_LEAST_SHARE = 0.004
_SHIFT = 0.7  # of each half of a split component, in standard deviations


def refit(mixture: Mixture, points: Floats, weights: Floats, steps: int) -> Mixture:
    """Take EM steps. Each component keeps its first shape wherever the points say little.

    A point's weight in a component's mean and scale is its importance weight, times its probability
    of belonging there, times ``(df + size) / (df + squared distance)``.
    """
    first, size, columns = mixture, points.shape[1], np.ascontiguousarray(points.T)
    for _ in range(steps):
        distances = mixture.distances(points)
        parts = mixture.log_parts(distances)
        shares, means, roots = np.empty(len(parts)), first.means.copy(), first.roots.copy()
        for k, own in enumerate(weights * np.exp(parts - log_sum(parts))):
            shares[k] = own.sum()
            rows = np.flatnonzero(own > 1e-3 * (own @ own) / max(shares[k], 1e-300))
            pull = own[rows] * (mixture.df[k] + size) / (mixture.df[k] + distances[k, rows])
            if len(rows) > 3:
                gaps = columns.take(rows, axis=1)
                gaps -= first.means[k, :, None]
                shift, cov = _shrunk_moments(first.whiteners[k] @ gaps, pull / pull.sum())
                means[k] += first.roots[k] @ shift
                roots[k] = first.roots[k] @ np.linalg.cholesky(cov)
        shares = np.maximum(shares, _LEAST_SHARE)
        mixture = Mixture(shares / shares.sum(), means, roots, first.df)
    return mixture


def _shrunk_moments(scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Estimate a mean and a covariance that are expected to be near zero and the identity.

    Eigenvalues that noise alone would give (Marchenko and Pastur 1967) are levelled, and the rest
    are corrected for it (Donoho, Gavish and Johnstone 2018). The (size, count) `scores` are
    overwritten.
    """
    size, count = len(scores), 1 / (weights @ weights)
    mean = scores @ weights
    scores -= mean[:, None]
    scores *= np.sqrt(weights)
    values, vectors = np.linalg.eigh(scores @ scores.T)
    noise = size / count
    level = np.median(values) / (1 - noise / 3) if noise < 0.5 else 1.0
    level = max(level, 0.05)
    gap = values / level - 1 - noise
    outside = (gap**2 > 4 * noise) & ((gap > 0) | (noise < 0.5))
    spike = (gap + np.sign(gap) * np.sqrt(np.maximum(gap**2 - 4 * noise, 0)))[outside] / 2
    shrunk = np.ones(size)
    shrunk[outside] += (spike**2 - noise) / (spike + noise)
    shrunk = np.maximum(level * shrunk, 0.02)
    # Along a spike the mean is taken as it is. Elsewhere it is shrunk as by James and Stein.
    along = vectors.T @ mean
    rest = along[~outside]
    along[~outside] *= max(1 - level * len(rest) / count / max(rest @ rest, 1e-300), 0)
    return vectors @ along, (vectors * shrunk) @ vectors.T


def split(mixture: Mixture, points: Floats, weights: Floats, heights: Floats, most: int) -> Mixture:
    """Split the `most` components that fit worst, each along the direction where it falls short.

    The two halves together keep the component's mean and covariance.
    """
    parts = mixture.log_parts(mixture.distances(points))
    density = log_sum(parts)
    excess = heights - density
    excess = np.exp(np.minimum(excess - weights @ excess, 3))
    blame = weights * excess * np.exp(parts - density)
    shares, means, roots = map(list, (mixture.shares, mixture.means, mixture.roots))
    faults = blame.sum(axis=1) - 0.9 * np.exp(parts - density) @ weights
    for k in np.argsort(-faults)[:most]:
        scores = (points - means[k]) @ mixture.whiteners[k].T
        direction = np.linalg.eigh((scores.T * blame[k]) @ scores)[1][:, -1]
        narrower = np.eye(len(direction)) - _SHIFT**2 * np.outer(direction, direction)
        step = _SHIFT * roots[k] @ direction
        shares[k], roots[k] = shares[k] / 2, roots[k] @ np.linalg.cholesky(narrower)
        shares, means, roots = [*shares, shares[k]], [*means, means[k] + step], [*roots, roots[k]]
        means[k] = means[k] - step
    df = np.full(len(shares), mixture.df[0])
    return Mixture(np.array(shares), np.array(means), np.array(roots), df)


def tune_tails(mixture: Mixture, points: Floats, weights: Floats, heights: Floats) -> Mixture:
    """Choose the degrees of freedom and the overall scale that make the weights most even."""
    size, distances = points.shape[1], mixture.distances(points)
    most = 20.0 + 6 * size
    scored: list[tuple[Floats, int, Mixture]] = []
    for df, stretch in itertools.product([most, most / 3, most / 8], [0, 1, 2.5]):
        scale = 1 + 0.07 * stretch / np.sqrt(size)
        trial = replace(mixture, roots=scale * mixture.roots, df=np.full(len(distances), df))
        # The mean weight under the target is one plus the variance of the weights.
        excess = heights - log_sum(trial.log_parts(distances / scale**2))
        scored.append((log_sum(excess + np.log(weights)), len(scored), trial))
    return min(scored)[-1]


def tempered(log_weights: Floats, least: float) -> Floats:
    """Return weights, flattened by a power until they are worth at least so many equal ones."""
    power = 1.0
    while 1 / ((weights := normalised(power * log_weights)) @ weights) < least and power > 1e-4:
        power *= 0.8
    return weights
