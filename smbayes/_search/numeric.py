"""A target from any batched log density, with derivatives by differences."""

from collections.abc import Callable
from typing import Self

import numpy as np

from smbayes._typing import Floats, Ints
from smbayes._workers import Workers


class Numeric:
    """A `Target` from a function of (points, size) arrays, with numerical derivatives.

    `unit` is roughly the smallest standard deviation of a coordinate, and sets the step sizes.
    """

    noise = 1e-9

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        start: Floats,
        cost: float,
        unit: float = 1.0,
        ridges: Ints | None = None,
    ) -> None:
        self._function, self.start, self.cost, self._unit = function, start, cost, unit
        self.size, self.count = len(start), unit**-2
        self.reach = np.ones(self.size)
        self.other_starts: list[Floats] = []
        self.ridges = np.zeros(0, dtype=np.int64) if ridges is None else ridges

    @np.errstate(all="ignore")
    def log_density(self, points: Floats, floor: Floats | None = None) -> Floats:
        """Return the log densities, with minus infinity for NaN."""
        parts = [self._function(points[at : at + 2048]) for at in range(0, len(points), 2048)]
        values = np.concatenate(parts)
        return np.where(np.isnan(values), -np.inf, values)

    @np.errstate(all="ignore")
    def gradient(self, points: Floats) -> Floats:
        """Return central differences, or 0 beside an edge of the support."""
        steps = 1e-4 * self._unit * np.eye(self.size)
        around = points[:, None] + np.array([steps, -steps])[:, None]
        ahead, behind = self.log_density(around.reshape(-1, self.size)).reshape(2, len(points), -1)
        return np.nan_to_num((ahead - behind) / (2e-4 * self._unit), posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def curvature(self, point: Floats) -> Floats:
        """Return minus the Hessian, from second differences along each axis and each diagonal."""
        step, (first, second) = 0.02 * self._unit, np.triu_indices(self.size)
        moves = step * (
            np.eye(self.size)[first] + np.eye(self.size)[second] * (first != second)[:, None]
        )
        values = self.log_density(point + np.vstack([moves, -moves, 0 * point]))
        bends = np.zeros((self.size, self.size))
        bends[first, second] = (2 * values[-1] - values[:-1].reshape(2, -1).sum(axis=0)) / step**2
        own = np.diag(bends)
        cross = np.triu(bends - own[:, None] - own, 1) / 2
        edge = np.diag(np.where(np.isfinite(own), own, self._unit**-2))
        return np.asarray(np.nan_to_num(cross + cross.T, posinf=0, neginf=0) + edge)

    def near(self, points: Floats, evaluations: float, workers: Workers) -> Self:
        """Return the target itself."""
        return self

    def for_trajectories(self) -> Self:
        """Return the target itself."""
        return self

    def level_directions(self, point: Floats) -> Floats:
        """Return no directions, since nothing is known of the density."""
        return np.zeros((0, self.size))
