"""A change of variable that makes a posterior normal along the directions of sparse levels.

A level of a factor with few events has a skewed coefficient. With none it is separated, and its
posterior is the prior cut off by a wall. No t distribution and no leapfrog step suits many of those
at once. But levels share no rows, so each can be mended alone.

Let the rows of V be such directions, H minus the Hessian at the mode m, and ``v'Hv = 1``. A point y
of the new target stands for::

    x = y + V'(g(u) - u),    u = inv(V H V') V H (y - m)

Each g takes a standard normal to the posterior on the line through the mode in its direction. The
Jacobian is the product of the slopes g'(u), so any increasing g gives the right posterior, and a
good one makes it nearly ``N(m, inv(H))``.
"""

import copy
from typing import Self

import numpy as np
from scipy import special

from smbayes._search.ascent import Mode
from smbayes._search.target import Target
from smbayes._typing import Floats
from smbayes._workers import Workers

_MOST_INFORMATION = 300.0  # on a level's index: a level with more is nearly normal
_LEAST_SKEW = 0.15  # of a direction that is mended
_LEAST_TOTAL = 3.0  # of the squared skewnesses: one separated level, or a few with one event
_LEAST_APART = 0.6  # the share of a direction that those already chosen must leave unexplained
_DEPTHS, _NEAR, _MOST_LOOKS = (4.0, 0.7, 2.0), 1.5, 14
_KNOTS = np.linspace(-4.5, 4.5, 37)


class Quantiles:
    """Increasing functions g, one for each column: cubic between the knots, and straight beyond.

    `values` is (knots, columns).
    """

    def __init__(self, values: Floats) -> None:
        self._width = width = _KNOTS[1] - _KNOTS[0]
        # Straight pieces are added at both ends. Harmonic means keep every slope positive.
        secants = np.pad(np.diff(values, axis=0) / width, [(1, 1), (0, 0)], mode="edge")
        slopes = np.pad(2 / (1 / secants[1:] + 1 / secants[:-1]), [(1, 1), (0, 0)], mode="edge")
        before, after = slopes[:-1], slopes[1:]
        self._pieces = np.array(
            [
                np.vstack([values[0] - width * secants[0], values]),
                before,
                (3 * secants - 2 * before - after) / width,
                (before + after - 2 * secants) / width**2,
            ]
        )
        self._pieces[2:, [0, -1]] = 0

    def __call__(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Return g and its first two derivatives at (points, columns) values."""
        piece = np.searchsorted(_KNOTS, u)
        gap = u - _KNOTS[0] - (piece - 1) * self._width
        a, b, c, d = self._pieces[:, piece, np.arange(u.shape[1])]
        return (
            a + gap * (b + gap * (c + gap * d)),
            b + gap * (2 * c + 3 * gap * d),
            2 * c + 6 * gap * d,
        )

    def inverse(self, values: Floats) -> Floats:
        """Return the u at which g has these values, by bisection."""
        reach = _KNOTS[-1] + abs(values) / self._pieces[1, [0, -1]].min(axis=0)
        reach = reach + abs(self._pieces[0]).max(axis=0) / self._pieces[1, [0, -1]].min(axis=0)
        u = np.zeros(values.shape)
        for _ in range(60):
            reach = reach / 2
            u += np.where(self(u)[0] < values, reach, -reach)
        return u


class Transported:
    """A target in the variable y. See `Target`.

    What describes the target near its mode, such as its curvature, serves for y as it stands.
    """

    def __init__(self, target: Target, mode: Mode, directions: Floats, maps: Quantiles) -> None:
        self._target, self._centre, self._directions, self._maps = (
            target,
            mode.point,
            directions,
            maps,
        )
        pulls = directions @ mode.curvature
        self._duals = np.linalg.solve(pulls @ directions.T, pulls)
        self.size, self.count, self.ridges = target.size, target.count, target.ridges
        self.start, self.reach = mode.point, target.reach
        self.other_starts: list[Floats] = []

    @property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        return self._target.cost + 3e-8 * len(self._directions)

    @property
    def noise(self) -> float:
        """How far the density and its gradient may disagree."""
        return self._target.noise

    def _map(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return x, and the first two derivatives of each g."""
        u = (points - self._centre) @ self._duals.T
        values, slopes, bends = self._maps(u)
        return points + (values - u) @ self._directions, slopes, bends

    def to_original(self, points: Floats) -> Floats:
        """Return the x of (points, size) values of y."""
        return self._map(points)[0]

    def from_original(self, points: Floats) -> Floats:
        """Return the y of (points, size) values of x."""
        values = (points - self._centre) @ self._duals.T
        return np.asarray(points + (self._maps.inverse(values) - values) @ self._directions)

    def log_density(self, points: Floats, floor: Floats | None = None) -> Floats:
        """Return the log densities. One that is below its `floor` need only stay below it."""
        original, slopes, _ = self._map(points)
        jacobian = np.log(slopes).sum(axis=1)
        rest = None if floor is None else floor - jacobian
        return np.asarray(self._target.log_density(original, rest) + jacobian)

    def gradient(self, points: Floats) -> Floats:
        """Return the gradients of the log density."""
        original, slopes, bends = self._map(points)
        found = self._target.gradient(original)
        along = found @ self._directions.T * (slopes - 1) + bends / slopes
        return np.asarray(found + along @ self._duals)

    def curvature(self, point: Floats) -> Floats:
        """Return minus the Hessian of the original density, which stands in for this one's."""
        return self._target.curvature(point)

    def level_directions(self, point: Floats) -> Floats:
        """Return no directions, since those that needed it are mended."""
        return self._directions[:0]

    def near(self, points: Floats, evaluations: float, workers: Workers) -> Self:
        """Return the target that is cheapest for this many evaluations at points like these."""
        return self._around(self._target.near(self.to_original(points), evaluations, workers))

    def for_trajectories(self) -> Self:
        """Return the target that is cheapest for very many gradients, a few at a time."""
        return self._around(self._target.for_trajectories())

    def _around(self, target: Target) -> Self:
        other = copy.copy(self)
        other._target = target
        return other


def transported(target: Target, mode: Mode) -> Target:
    """Return the target with its skewed levels mended, or as it is if they are few and mild."""
    directions = target.level_directions(mode.point)
    information = (directions @ mode.curvature * directions).sum(axis=1)
    sparse = (information > 0) & (information < _MOST_INFORMATION)
    if not mode.converged or not sparse.any():
        return target
    directions = directions[sparse] / np.sqrt(information[sparse, None])
    depths = _depths(target, mode, 2 * np.vstack([directions, -directions])).reshape(2, -1)
    skews = np.minimum(0.75 * abs(depths[0] - depths[1]), 2)
    chosen = _apart(directions, mode.curvature, skews)
    if (skews[chosen] ** 2).sum() < _LEAST_TOTAL:
        return target
    directions = directions[chosen]
    sides = _trace(target, mode, np.vstack([directions, -directions]), depths[:, chosen].ravel())
    values = [_quantiles(sides[i], sides[i + len(chosen)]) for i in range(len(chosen))]
    return Transported(target, mode, directions, Quantiles(np.transpose(values)))


def _depths(target: Target, mode: Mode, steps: Floats) -> Floats:
    """Return how many s.d. out a normal density would have fallen as far as at each step."""
    floor = np.full(len(steps), mode.height - 200)
    falls = mode.height - target.log_density(mode.point + steps, floor)
    return np.sqrt(2 * np.clip(np.nan_to_num(falls, nan=200), 1e-6, 200))


def _apart(directions: Floats, curvature: Floats, skews: Floats) -> list[int]:
    """Choose skewed directions, the worst first, that are nearly uncorrelated."""
    left, chosen = directions @ curvature @ directions.T, []
    for i in np.argsort(-skews, kind="stable"):
        if skews[i] > _LEAST_SKEW and left[i, i] > _LEAST_APART:
            chosen.append(int(i))
            left = left - np.outer(left[i], left[i]) / left[i, i]
    return chosen


def _trace(target: Target, mode: Mode, rays: Floats, first: Floats) -> list[Floats]:
    """Return (2, points) distances along each ray and their depths, given the depths at 2."""
    seen = [{2.0: float(depth)} for depth in first]
    for _ in range(_MOST_LOOKS):
        wanted = {i: at for i, own in enumerate(seen) if (at := _next_distance(_rising(own)))}
        if not wanted:
            break
        steps = rays[list(wanted)] * np.array(list(wanted.values()))[:, None]
        for (i, at), depth in zip(wanted.items(), _depths(target, mode, steps), strict=True):
            seen[i][at] = depth
    return [_rising(own) for own in seen]


def _rising(seen: dict[float, float]) -> Floats:
    """Return the distances in order and their depths, less any that are no deeper than before."""
    pairs = np.array(sorted(seen.items())).T
    return pairs[:, pairs[1] > np.maximum.accumulate(np.append(0, pairs[1, :-1])) + 1e-9]


def _next_distance(pairs: Floats) -> float | None:
    """Guess the distance of a depth near which nothing is known yet, if there is one."""
    distances, depths = np.log(pairs)
    for wanted in np.log(_DEPTHS):
        if abs(depths - wanted).min() < np.log(_NEAR):
            continue
        above = int(np.searchsorted(depths, wanted))
        if 0 < above < len(depths):
            share = (wanted - depths[above - 1]) / (depths[above] - depths[above - 1])
            gap = distances[above] - distances[above - 1]
            return float(np.exp(distances[above - 1] + np.clip(share, 0.2, 0.8) * gap))
        end = -1 if above else 0
        return float(np.exp(distances[end] + np.clip(wanted - depths[end], -1.5, 1.5)))
    return None


def _quantiles(ahead: Floats, behind: Floats) -> Floats:
    """Return the quantiles at the knots of the density that has these depths on its two sides."""
    from scipy import interpolate  # slow to import

    ends = [
        np.column_stack([side, side[:, -1] * max(7 / side[1, -1], 1.1)]) for side in (behind, ahead)
    ]
    distances, depths = np.hstack([-ends[0][:, ::-1], np.zeros((2, 1)), ends[1]])
    grid = np.linspace(-7, 7, 561)
    places = interpolate.PchipInterpolator(depths, distances)(grid)
    mass = np.diff(places) * np.exp(-((grid[1:] + grid[:-1]) ** 2) / 8)
    shares = np.clip(np.cumsum(mass) / mass.sum(), 1e-300, 1 - 1e-15)
    return np.asarray(np.interp(_KNOTS, special.ndtri(shares), places[1:]) + 1e-9 * _KNOTS)
