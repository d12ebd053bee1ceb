"""The normal approximation to a matching model's posterior, from its mean curvature.

The log density has a kink wherever a pair changes its holder. There are so many that they bend it
as much as its smooth part does, so the curvature is that of gradients with the kinks rounded.
"""

from typing import NamedTuple

import numpy as np

from smbayes._families.matching.posterior import MatchingPosterior
from smbayes._typing import Floats

_NUDGE, _WIDTH = 0.01, 0.2  # of finite differences, and of the kinks' rounding
_ROUNDS = 6  # of conjugate gradients. More would fit the noise of a few states
_FLATTEST = (
    0.15  # the least share of the latent variables' curvature that kinks are trusted to leave
)
_LEAST_RISE = 0.25  # the curvature of a match above a floor


class Curvature(NamedTuple):
    """How the latent variables follow the point, and how widely both spread."""

    given: Floats  # the point's precision given the latent variables
    precision: Floats  # and when they follow it
    slopes: Floats  # (size, latent variables)
    scales: Floats  # the latent variables' standard deviations


def mean_curvature(posterior: MatchingPosterior, points: Floats, latent: Floats) -> Curvature:
    """Return the approximation from some states, which are the rows of `points` and `latent`."""
    work, size, states = posterior.work(), posterior.size, np.hstack([points, latent])
    units = np.r_[posterior.units(points.mean(axis=0)), np.ones(latent.shape[1])]

    def forces(at: Floats) -> Floats:
        own, rest = (np.ascontiguousarray(part) for part in np.split(at, [size], axis=1))
        return np.asarray(posterior.gradients(own, rest, work, _WIDTH).mean(axis=0))

    def times(directions: Floats) -> Floats:
        """Multiply each row by minus the mean Hessian."""
        nudges = _NUDGE / (abs(directions / units).max(axis=1, keepdims=True) + 1e-100)
        return np.array([base - forces(states + step) for step in nudges * directions]) / nudges

    def by_latent(directions: Floats) -> Floats:
        return times(np.pad(directions, [(0, 0), (size, 0)]))[:, size:]

    base = forces(states)
    given, cross = np.split(times(np.eye(size, len(units))), [size], axis=1)
    # A common shift crosses few kinks, so it gives each variable's own curvature.
    is_floor = np.arange(latent.shape[1]) >= posterior.matches
    least = np.ones(len(is_floor))
    least[posterior.markets.floors.matches] = _LEAST_RISE
    own = np.maximum(np.where(is_floor, *by_latent(1.0 * np.array([is_floor, ~is_floor]))), least)
    slopes, left = np.zeros(cross.shape), -cross
    direction, norm = left / own, _dots(left, left / own)
    going = np.ones((size, 1), dtype=bool)
    for _ in range(min(_ROUNDS, 1 + len(states) // 6)):
        bent = by_latent(direction)
        going &= _dots(direction, bent) > _FLATTEST * _dots(direction, direction * own)
        step = going * norm / _dots(direction, bent)
        slopes, left, old = slopes + step * direction, left - step * bent, norm
        norm = _dots(left, left / own)
        direction = left / own + norm / old * direction
    precision = given + cross @ slopes.T - slopes @ left.T
    return Curvature((given + given.T) / 2, (precision + precision.T) / 2, slopes, own**-0.5)


def _dots(one: Floats, other: Floats) -> Floats:
    return np.asarray((one * other).sum(axis=1, keepdims=True) + 1e-100)
