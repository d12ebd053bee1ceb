"""Mixtures of multivariate Student-t distributions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

from smbayes._typing import Floats

_WIDE_DF, _WIDE_SCALE = 4.0, 1.25
_BLOCK = 2**14  # numbers that stay in the cache together


@dataclass(frozen=True)
class Mixture:
    """The density ``sum_k shares[k] * t(x; means[k], roots[k] @ roots[k].T, df[k])``.

    `means` is (components, size), and `roots` holds lower Cholesky factors of the scale matrices.
    """

    shares: Floats
    means: Floats
    roots: Floats
    df: Floats

    @cached_property
    def whiteners(self) -> Floats:
        """The inverses of the roots."""
        return np.array([linalg.lapack.dtrtri(root, lower=True)[0] for root in self.roots])

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean, and the covariance that normal components would give."""
        mean = self.shares @ self.means
        gaps = self.means - mean
        within = np.tensordot(self.shares, self.roots @ self.roots.mT, 1)
        return mean, within + (gaps.T * self.shares) @ gaps

    def widened(self, share: float) -> "Mixture":
        """Add a long-tailed component over all the others, which keeps the weights bounded."""
        mean, cov = self.moments()
        return Mixture(
            np.append((1 - share) * self.shares, share),
            np.vstack([self.means, mean]),
            np.concatenate([self.roots, [_WIDE_SCALE * np.linalg.cholesky(cov)]]),
            np.append(self.df, _WIDE_DF),
        )

    def draw(self, rng: Generator, count: int) -> Floats:
        """Return (count, size) independent draws."""
        which = np.searchsorted(np.cumsum(self.shares[:-1]), rng.random(count))
        points = rng.standard_normal((count, self.means.shape[1]))
        points *= np.sqrt(self.df[which] / rng.chisquare(self.df[which]))[:, None]
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            rows = np.flatnonzero(which == k)
            points[rows] = points[rows] @ root.T + mean
        return points

    def distances(self, points: Floats) -> Floats:
        """Return the (components, points) squared Mahalanobis distances."""
        out, step = np.empty((len(self.means), len(points))), max(_BLOCK // points.shape[1], 256)
        for rows in (slice(at, at + step) for at in range(0, len(points), step)):
            # With the points last, NumPy's inner loops are long ones.
            columns = np.ascontiguousarray(points[rows].T)
            for own, mean, whitener in zip(out, self.means, self.whiteners, strict=True):
                scores = whitener @ (columns - mean[:, None])
                np.einsum("kn,kn->n", scores, scores, out=own[rows])
        return out

    def log_parts(self, distances: Floats) -> Floats:
        """Return the log of each component's share times its density, given the distances."""
        size, df = self.means.shape[1], self.df
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2) + np.log(self.shares)
        constant -= size / 2 * np.log(math.pi * df) + np.log(self.roots.diagonal(0, 1, 2)).sum(1)
        return constant[:, None] - ((df + size) / 2)[:, None] * np.log1p(distances / df[:, None])

    def log_density(self, points: Floats) -> Floats:
        """Return the log density of (count, size) points."""
        return log_sum(self.log_parts(self.distances(points)))


def log_sum(parts: Floats) -> Floats:
    """Return the log of the sum of the exponentials, along the first axis."""
    top = parts.max(axis=0)
    return np.asarray(top + np.log(np.exp(parts - top).sum(axis=0)))


def balanced_root(guess: Floats, points: Floats, gradients: Floats) -> Floats:
    """Solve ``M B M = A``, given the covariances of points and gradients. Return a root of M.

    Under a normal density M is the covariance, and the errors of A and B cancel, so this needs far
    fewer points than A alone does. Both are shrunk towards what the root `guess` implies.
    """
    scores = np.linalg.solve(guess, (points - points.mean(axis=0)).T)
    pulls = ((gradients - gradients.mean(axis=0)) @ guess).T
    ridge = 0.2 * len(scores) * np.eye(len(scores))
    root = np.linalg.cholesky(pulls @ pulls.T + ridge)
    values, vectors = np.linalg.eigh(root.T @ (scores @ scores.T + ridge) @ root)
    return guess @ np.linalg.solve(root.T, vectors * values**0.25)


def moment_proposal(points: Floats, gradients: Floats | None = None) -> Mixture:
    """Return a Student-t with the moments of (count, size) points, and a wide component.

    Given the log density's gradients at the points, its scale is that of `balanced_root`.
    """
    root: Floats = np.linalg.cholesky(np.atleast_2d(np.cov(points.T))).astype(float)
    if gradients is not None and np.isfinite(gradients).all():
        root = balanced_root(root, points, gradients)
        root = np.linalg.cholesky(root @ root.T).astype(float)
    df = np.array([20.0 + 2 * points.shape[1]])
    return Mixture(np.ones(1), points.mean(axis=0)[None], root[None], df).widened(0.03)
