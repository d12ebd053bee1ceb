"""What the mode search and the tailored sampler need to know about a density."""

from typing import NamedTuple, Protocol, Self, runtime_checkable

from smbayes._typing import Floats, Ints, Mask
from smbayes._workers import Workers


class Target(Protocol):
    """A log density on unbounded coordinates.

    Methods take (points, size) arrays, and may be called from several threads at once.

    Attributes
    ----------
    size : int
        The number of coordinates.
    count : float
        The number of observations, which sets the scale of the log density.
    start : ndarray
        A point to search from.
    other_starts : list of ndarray
        Any others, where that one may not lead to the highest mode.
    ridges : ndarray
        The coordinates whose profiles are searched for other modes, such as correlations.
    reach : ndarray
        Each coordinate's order of size, which is 1 for all but a few.
    """

    size: int
    count: float
    start: Floats
    other_starts: list[Floats]
    ridges: Ints
    reach: Floats

    @property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch.

        It is a fixed estimate and not a timing, so choices that rest on it can be repeated.
        """

    @property
    def noise(self) -> float:
        """How far the density and its gradient may disagree, in units of the log density."""

    def log_density(self, points: Floats, floor: Floats | None = None) -> Floats:
        """Return the log densities. One that is below its `floor` need only stay below it.

        So an expensive density may give an upper bound at a point that the caller will reject.
        """

    def gradient(self, points: Floats) -> Floats:
        """Return the gradients of the log density."""

    def curvature(self, point: Floats) -> Floats:
        """Return minus the Hessian of the log density at one point."""

    def near(self, points: Floats, evaluations: float, workers: Workers) -> Self:
        """Return the target that is cheapest for this many evaluations at points like these."""

    def for_trajectories(self) -> Self:
        """Return the target that is cheapest for very many gradients, a few at a time."""

    def level_directions(self, point: Floats) -> Floats:
        """Return as rows the steps from a point that add 1 to the index of one group of rows."""


class Trajectory(NamedTuple):
    """Hamiltonian chains. One is `alive` while its squared speed is below `fastest`."""

    points: Floats
    speeds: Floats
    gradients: Floats
    alive: Mask
    fastest: float


@runtime_checkable
class Leaping(Protocol):
    """A target that can follow whole trajectories faster than it gives their gradients."""

    def leap(self, path: Trajectory, root: Floats, leap: float, leaps: int) -> Mask:
        """Move the chains in place, as `_samplers/hamiltonian.py` describes.

        Return those that it could not move, which are left as they were.
        """
