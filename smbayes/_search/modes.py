"""The search for every mode that a profile of the log density reveals.

Selection and switching models often have a second mode at another value of a correlation. A *ridge*
is a coordinate of that kind. Its *profile* is the log density maximised over the other coordinates,
and is followed along a grid in both directions from the highest mode. Wherever it rises again or
levels off, a new maximisation starts.
"""

from dataclasses import dataclass

import numpy as np

from smbayes._search.ascent import Mode, QuasiNewton, find_mode
from smbayes._search.target import Target
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers

# Inverse hyperbolic tangents of correlations, out to 0.994.
_GRID = np.array([-2.9, -2.1, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.5, 2.1, 2.9])
_MOST_PASSES = 3


@dataclass(frozen=True)
class ProfilePoint:
    """The highest point found with one ridge's coordinate held fixed."""

    point: Floats
    height: float
    ridge: int
    rising: bool  # as it leads away from the mode


@dataclass(frozen=True)
class ModeSearch:
    """The distinct modes, highest first, and the profiles that led to them."""

    modes: list[Mode]
    profile_points: list[ProfilePoint]


def explore(
    target: Target, starts: list[Floats], tolerance: float, workers: Workers, rounds: int = 40
) -> ModeSearch:
    """Find the modes from the target's own starts and from any others, then from profiles."""
    workers.stage("Mode search", 2 + 2 * len(_GRID), then=None)
    start = target.start
    if 0 < len(target.ridges) < target.size:
        start = find_mode(target, start, 5.0, rounds, fixed=target.ridges).point
    modes: list[Mode] = []
    for point in [start, *target.other_starts, *starts]:
        add_mode(modes, find_mode(target, point, tolerance, rounds))
        workers.advance(1)
    profile_points: list[ProfilePoint] = []
    profiled = None
    for _ in range(_MOST_PASSES if len(target.ridges) > 1 else len(target.ridges)):
        if modes[0] is profiled or not rounds:
            break
        profiled = modes[0]
        step = max(1, 2**21 // target.size**2)
        for at in range(0, len(target.ridges), step):
            for path in _profiles(target, profiled, target.ridges[at : at + step], workers):
                profile_points += path
                for profile_point in _peaks(profiled, path):
                    if all(
                        mode.distance(profile_point.point) > 0.5 for mode in modes if mode.converged
                    ):
                        add_mode(modes, find_mode(target, profile_point.point, tolerance, rounds))
    return ModeSearch(modes, profile_points)


def add_mode(modes: list[Mode], new: Mode) -> None:
    """Add a mode unless it is already there, keeping the highest first."""
    for i, old in enumerate(modes):
        if max(old.distance(new.point), new.distance(old.point)) < 0.3:
            modes[i] = old if old.converged >= new.converged else new
            return
    modes.append(new)
    modes.sort(key=lambda mode: -mode.height)


def _peaks(mode: Mode, path: list[ProfilePoint]) -> list[ProfilePoint]:
    """Return the last point of each stretch on which a profile rises again, or levels off."""
    if not path:
        return []
    heights = np.array([mode.height, *(profile_point.height for profile_point in path)])
    places = [
        point[path[0].ridge]
        for point in (mode.point, *(profile_point.point for profile_point in path))
    ]
    falls = -np.diff(heights) / abs(np.diff(places))
    level = (falls < 0.5 * np.append(0, falls[:-1])) & (heights[1:] > mode.height - 25)
    rising = np.append(level | [profile_point.rising for profile_point in path], False)
    return [
        profile_point for i, profile_point in enumerate(path) if rising[i] and not rising[i + 1]
    ]


def _profiles(
    target: Target, mode: Mode, ridges: Ints, workers: Workers
) -> list[list[ProfilePoint]]:
    """Return two profiles for each ridge, one in each direction from the mode.

    All are computed at once. Each step predicts the other coordinates from their trend so far, and
    then maximises over them.
    """
    along, sign = np.repeat(ridges, 2), np.tile([-1.0, 1.0], len(ridges))
    paths: list[list[ProfilePoint]] = [[] for _ in along]
    which = np.arange(len(along))
    points, heights = np.tile(mode.point, (len(along), 1)), np.full(len(along), mode.height)
    trend = mode.cov[along] / mode.cov[along, along][:, None]
    inverse = mode.cov - trend[:, :, None] * mode.cov[along][:, None, :]
    inverse[which, along] = inverse[which, :, along] = 0
    # Valleys deepen with the rows, so the depth at which a walk gives up must too.
    floor = mode.height - 25 - 0.05 * target.count
    while True:
        here = points[np.arange(len(which)), along[which]]
        place = np.searchsorted(_GRID, sign[which] * here + 0.1)
        going = (place < len(_GRID)) & (heights > floor)
        if not going.any():
            return paths
        which, points, heights, trend, inverse, here, place = (
            part[going] for part in (which, points, heights, trend, inverse, here, place)
        )
        own, there = (np.arange(len(which)), along[which]), sign[which] * _GRID[place]
        guesses, found = _predict(target, points, trend, own, there, floor - 0.5 * target.count)
        ascent = QuasiNewton(target, guesses, found, inverse)
        ascent.climb(
            12, np.where(np.isfinite(found), 0.02 + 0.01 * (mode.height - heights), np.inf)
        )
        # The derivative is taken along the trend, which allows for an unfinished maximisation.
        trend = (ascent.points - points) / (there - here)[:, None]
        rising = (sign[which] * (ascent.gradients * trend).sum(axis=1) > 0) & (found > floor)
        rising |= ascent.heights > heights
        points, heights = ascent.points, ascent.heights
        for i, path in enumerate(which):
            paths[path].append(ProfilePoint(points[i], heights[i], along[path], rising[i]))
        workers.advance(1)


def _predict(
    target: Target, points: Floats, trend: Floats, own: tuple, there: Floats, floor: float
) -> tuple[Floats, Floats]:
    """Move each point's own coordinate, and the rest by whichever share of their trend is best."""
    shares = np.array([0, 0.5, 1])[:, None, None]
    guesses = points + shares * trend * (there - points[own])[:, None]
    guesses[:, own[0], own[1]] = there
    flat = guesses.reshape(-1, target.size)
    found = target.log_density(flat, np.full(len(flat), floor)).reshape(len(shares), -1)
    best = found.argmax(axis=0), own[0]
    return guesses[best], np.where(found[best] > floor, found[best], -np.inf)
