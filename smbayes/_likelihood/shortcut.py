"""A coarser quadrature for a large panel, corrected near the posterior.

A coarse rule errs the same way in every unit, so its error adds up over thousands of them. But over
a narrow posterior that sum is almost linear in the parameters. So it is regressed on them, at
points like posterior draws, and the fitted error is taken off. The residuals, each from a fit
without its own point, measure what is left.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from smbayes._likelihood.likelihood import Likelihood
from smbayes._typing import Floats, Mask

_FEWEST_NODES = 3
_SAVING = 0.7  # the largest share of the nodes that is worth the trouble
_REACH = 2.5  # times the largest squared distance of a point that was tried


@dataclass(frozen=True)
class Shortcut:
    """A coarse likelihood and its correction.

    Attributes
    ----------
    centre, whitening : ndarray
        They turn parameters into scores, which at the points tried are orthonormal with mean 0.
    level, slopes : float, ndarray
        The correction at the centre, and its derivatives by the scores.
    limit : float
        The squared length of the scores up to which it is trusted.
    error : float
        The largest residual.
    """

    coarse: Likelihood
    centre: Floats
    whitening: Floats
    level: float
    slopes: Floats
    limit: float
    error: float

    def __call__(self, locations: Floats, cov: Floats, floor: Floats | None) -> tuple[Floats, Mask]:
        """Return the log likelihoods, and which of them are known."""
        scores = (_flat(locations, cov) - self.centre) @ self.whitening
        near, total = (scores**2).sum(axis=1) < self.limit, self.level + scores @ self.slopes
        least = None if floor is None else (floor - total)[near]
        total[near] += self.coarse(locations[near], cov[near], least)
        return total, near


def trial_points(size: int) -> int:
    """Return the number of points that `find_shortcut` needs for so many parameters."""
    return 3 * size + 10


def find_shortcut(
    fine: Likelihood,
    rule: tuple[int, ...],
    build: Callable[[tuple[int, ...]], Likelihood],
    locations: Floats,
    cov: Floats,
    tolerance: float,
) -> Shortcut | None:
    """Return the cheapest shortcut within the tolerance, if any. `build` takes a coarser rule."""
    points, exact = _flat(locations, cov), fine(locations, cov)
    if not np.isfinite(exact).all():
        return None
    centre = points.mean(axis=0)
    scores, sizes, axes = np.linalg.svd(points - centre, full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    scores, whitening = scores[:, kept], axes[kept].T / sizes[kept]
    distances = (scores**2).sum(axis=1)
    for coarse in map(build, _coarser(rule)):
        gaps = exact - coarse(locations, cov)
        level, slopes = float(gaps.mean()), gaps @ scores
        residuals = (gaps - level - scores @ slopes) / (1 - 1 / len(gaps) - distances)
        if (error := float(abs(residuals).max())) <= tolerance:
            limit = _REACH * float(distances.max())
            return Shortcut(coarse, centre, whitening, level, slopes, limit, error)
    return None


def _flat(locations: Floats, cov: Floats) -> Floats:
    return np.hstack([locations, cov.reshape(len(cov), -1)])


def _coarser(rule: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yield rules of the same proportions, cheapest first."""
    shares = (0.5, 0.6, 0.7, 0.8)
    rules = (tuple(max(round(s * n), min(n, _FEWEST_NODES)) for n in rule) for s in shares)
    for own, _ in itertools.groupby(rules):
        if math.prod(own) <= _SAVING * math.prod(rule):
            yield own
