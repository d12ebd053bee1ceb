"""Log probabilities that correlated standard normals lie in rectangles.

One dimension is accurate in any tail. Two and three take a signed sum over the corners, each by the
method of Plackett (1954), and a result below `TINY` is integrated afresh on the log scale. Four or
more take the GHK simulator, on fixed Sobol points.
"""

import enum
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smbayes._kernels import ghk, normal, orthant
from smbayes._likelihood.concave import log_integral
from smbayes._outcomes.normal_mass import log_between
from smbayes._typing import Floats, Ints

# Below this, the absolute error of the fast formulas would be a relative error above 1e-7.
TINY = 1e-7
LOG_TINY = math.log(TINY)
FAINT = 1e-11  # what that absolute error still leaves three digits of
MOST_EXACT = 3  # dimensions
SMOOTH_POWER = 7  # of 2, for the number of points on which the simulator is differentiated


class Accuracy(enum.Enum):
    """How much accuracy to give up where a probability is expensive. Each value explains itself."""

    BOUND = "In two and three dimensions, give TINY for anything smaller."
    ABSOLUTE = "Keep only absolute accuracy, and otherwise be smooth."
    COARSE = "The same, and give FAINT for anything smaller. It serves sums over rectangles."
    SMOOTH = "Beyond three, use few points and a fixed order, as differences need."
    FULL = "Spare nothing."


@dataclass(frozen=True)
class Rectangles:
    """A rectangle for each parameter point and row.

    Attributes
    ----------
    lower, upper : list
        A (points, rows) array for each dimension. A lower one is None where there is no limit.
    corr : ndarray
        (points, d, d) correlations.
    """

    lower: list[Floats | None]
    upper: list[Floats]
    corr: Floats

    def given(self, a: int, value: Floats) -> "Rectangles":
        """Return the rectangles of the other dimensions, given the value of dimension a.

        A limit t of a dimension with the correlation r becomes ``(t - r * value) / sqrt(1 - r^2)``,
        and the correlations become partial ones.
        """
        rest = [b for b in range(len(self.upper)) if b != a]
        slopes = self.corr[:, rest, a]
        sd = np.sqrt((1 - slopes) * (1 + slopes))
        corr = self.corr[:, rest][:, :, rest] - slopes[:, :, None] * slopes[:, None, :]

        def move(limit: Floats, i: int) -> Floats:
            return (limit - slopes[:, i, None] * value) / sd[:, i, None]

        lower = [
            None if (end := self.lower[b]) is None else move(end, i) for i, b in enumerate(rest)
        ]
        upper = [move(self.upper[b], i) for i, b in enumerate(rest)]
        return Rectangles(lower, upper, corr / (sd[:, :, None] * sd[:, None, :]))

    def copies(self, move: Callable[[int, Floats], Floats]) -> "Rectangles":
        """Return several moved copies of each rectangle, as further rows.

        ``move(dimension, limits)`` takes (points, 1, rows) and gives (points, copies, rows).
        """

        def moved(a: int, limit: Floats) -> Floats:
            return move(a, limit[:, None]).reshape(len(limit), -1)

        lower = [None if end is None else moved(a, end) for a, end in enumerate(self.lower)]
        return Rectangles(lower, list(itertools.starmap(moved, enumerate(self.upper))), self.corr)

    def pick(self, points: Ints, rows: Ints) -> "Rectangles":
        """Return single rectangles, each as a point with one row."""
        lower = [None if end is None else end[points, rows, None] for end in self.lower]
        return Rectangles(lower, [end[points, rows, None] for end in self.upper], self.corr[points])

    def faces(self, a: int) -> list[tuple[int, Floats]]:
        """Return the finite limits of dimension a, with 1 for the upper and -1 for the lower."""
        low = self.lower[a]
        return [(1, self.upper[a])] + ([] if low is None else [(-1, low)])

    def log_probability(self, accuracy: Accuracy = Accuracy.FULL) -> Floats:
        """Return the (points, rows) log probabilities."""
        size = len(self.upper)
        if size == 1:
            return log_between(self.lower[0], self.upper[0])
        if size > MOST_EXACT:
            return self._simulate(accuracy)
        mass = self._by_corners()
        if mass.min() > TINY:
            return np.log(mass, out=mass)
        if accuracy in (Accuracy.ABSOLUTE, Accuracy.COARSE):
            return np.log(np.maximum(mass, FAINT if accuracy is Accuracy.COARSE else 1e-300))
        tiny = np.nonzero(~(mass > TINY))
        mass[tiny] = TINY
        result = np.log(mass, out=mass)
        result[tiny] = LOG_TINY if accuracy is Accuracy.BOUND else self.pick(*tiny)._integrate()
        return result

    def _by_corners(self) -> Floats:
        """Return the probabilities, not their logs, by inclusion and exclusion over the corners."""
        total = None
        for corner in itertools.product(*map(self.faces, range(len(self.upper)))):
            signs, limits = zip(*corner, strict=True)
            mass = corner_mass(list(limits), self.corr)
            total = mass if total is None else total + math.prod(signs) * mass
        assert total is not None
        return total

    def _integrate(self) -> Floats:
        """Return the log of the integral of ``phi(x) P(rest | Z_0 = x)``, for single rectangles."""

        def height(which: Ints, x: Floats) -> Floats:
            rest = self.pick(which, 0 * which).given(0, x).log_probability()
            return rest - 0.5 * x * x - normal.LOG_ROOT_2PI

        high = self.upper[0][:, 0]
        low = np.full(len(high), -np.inf) if self.lower[0] is None else self.lower[0][:, 0]
        # The integrand is below the normal density, so its height anywhere bounds its reach.
        inside = np.clip(0.0, low, high)[:, None]
        reach = np.sqrt(100 - 2 * height(np.arange(len(high)), inside)[:, 0])
        return log_integral(height, np.maximum(low, -reach), np.minimum(high, reach))

    def stacked(self) -> tuple[Floats, Floats]:
        """Return the (points, rows, d) lower and upper limits."""
        upper = np.stack(self.upper, axis=2)
        lower = np.full_like(upper, -np.inf)
        for a, end in enumerate(self.lower):
            lower[:, :, a] = -np.inf if end is None else end
        return lower, upper

    def _simulate(self, accuracy: Accuracy) -> Floats:
        lower, upper = self.stacked()
        # The simulator is most accurate with the least probable dimension first.
        smooth = accuracy is not Accuracy.FULL
        order = np.argsort(np.zeros_like(upper) if smooth else log_between(lower, upper), axis=2)
        net = sobol_net(upper.shape[2], SMOOTH_POWER if smooth else 11)
        out = np.empty(upper.shape[:2])
        for b, corr in enumerate(self.corr):
            ghk.ghk(lower[b], upper[b], order[b], corr.copy(), net, out[b])
        return out


def is_faint(logs: Floats) -> np.ndarray:
    """Say where a coarse log probability is only an upper bound."""
    return np.asarray(abs(logs - math.log(FAINT)) < 1e-9)


def corner_mass(limits: list[Floats], corr: Floats) -> Floats:
    """Return ``P(Z < limits)`` in two or three dimensions, for (points, rows) limits."""
    limits, out = [np.ascontiguousarray(limit) for limit in limits], np.empty(limits[0].shape)
    if len(limits) == 2:
        orthant.bivariate(limits[0], limits[1], corr[:, 0, 1].copy(), path_rules(), out)
        return out
    # The path is shortest for the variable outside the most correlated pair.
    x = int(np.abs(corr[:, [1, 0, 0], [2, 2, 1]]).sum(axis=0).argmax())
    y, z = (a for a in range(3) if a != x)
    orthant.bivariate(limits[y], limits[z], corr[:, y, z].copy(), path_rules(), out)
    out *= np.exp(log_between(None, limits[x]))
    for a, b in ((y, z), (z, y)):
        links = np.ascontiguousarray(corr[:, [x, x, a], [a, b, b]])
        orthant.add_link(limits[x], limits[a], limits[b], links, path_rules(), out)
    return out


@functools.cache
def path_rules() -> Floats:
    """Return the Gauss-Legendre rules that the kernels of `orthant` take."""
    rules = np.zeros((orthant.MOST_NODES + 1, 2, orthant.MOST_NODES))
    for n in range(1, len(rules)):
        nodes, weights = np.polynomial.legendre.leggauss(n)
        rules[n, :, :n] = (nodes + 1) / 2, weights / 2
    return rules


@functools.cache
def sobol_net(size: int, power: int) -> Ints:
    """Return (size, 2 ** power) scrambled Sobol points, as whole numbers."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    points = qmc.Sobol(size, bits=ghk.BITS, rng=0).random_base2(power)
    return np.ascontiguousarray(points.T * 2**ghk.BITS, dtype=np.int64)
