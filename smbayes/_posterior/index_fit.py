"""One equation's maximum likelihood by Newton's method, for use before the model is fitted.

`widening` needs this estimate to set the default prior. A censored outcome is parameterised by
``slopes / sigma`` and ``1 / sigma``, which makes its log likelihood concave (Olsen 1978).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from smbayes._data.bounds import IndexBounds
from smbayes._data.factored import Factored, Matrix, cross, dense_form, scaled, sums
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._posterior.normal import log_normal_interval
from smbayes._typing import Floats, Ints

_ROUNDS = 100


@dataclass(frozen=True)
class IndexFit:
    """Slopes in the orthonormal basis, any cutpoints, and the information on both given sigma."""

    slopes: Floats
    cutpoints: Floats
    information: Floats
    sigma: float


class _LogLikelihood:
    """The log likelihood of the slopes, followed by any cutpoints or else by a free 1 / sigma.

    A row's standardised bounds a and b are linear in those parameters. Up to a constant, the row
    adds ``log(Phi(b) - Phi(a))``, or ``log(1 / sigma) - a^2 / 2`` if it is seen exactly.
    """

    def __init__(self, bounds: IndexBounds, counts: Floats, censored: bool) -> None:
        self._bounds, self._censored = bounds, censored
        low, high = np.isfinite(bounds.lower), np.isfinite(bounds.upper)
        exact = (bounds.lower == bounds.upper) & censored
        kinds = (low & ~high, high & ~low, low & high & ~exact, exact)
        above, below, between, seen = map(np.flatnonzero, kinds)
        sides = np.repeat([0, 1], [len(above), len(below)])
        self._one_sided = self._limit(np.append(above, below), sides, 2.0 * sides - 1)
        self._low, self._high = self._limit(between, 0), self._limit(between, 1)
        self._exact = self._limit(seen, 0)
        self._counts = counts[np.append(above, below)], counts[between], counts[seen]

    def _limit(self, rows: Ints, side: Ints | int, signs: Floats | float = 1.0) -> Matrix:
        """Return the matrix whose product with (parameters, 1) is a bound less the index."""
        if not len(rows):
            width = len(self._bounds.centre) + self._bounds.cutpoints + 1 + self._censored
            return np.zeros((0, width))
        return scaled(
            self._bounds.design(rows, -self._rest(rows, side)), np.zeros(len(rows)) - signs
        )

    def _rest(self, rows: Ints, side: Ints | int) -> Floats:
        """Return the columns of that matrix that follow the regressors."""
        bounds = self._bounds
        value = np.where(side, bounds.upper[rows], bounds.lower[rows])[:, None]
        rest = [value, 0 * value] if self._censored else [value]
        if bounds.levels is not None:
            rest.insert(0, np.eye(bounds.cutpoints)[bounds.levels[rows] + side - 1])
        return np.hstack(rest)

    def __call__(self, point: Floats) -> float:
        point, (one, two, exact) = np.append(point, 1), self._counts
        low, high = self._low @ point, self._high @ point
        if (low >= high).any() or (self._censored and point[-2] <= 0):
            return -np.inf
        total = one @ special.log_ndtr(self._one_sided @ point) + two @ log_normal_interval(
            low, high
        )
        if len(exact):
            total += exact @ (np.log(point[-2]) - 0.5 * (self._exact @ point) ** 2)
        return float(total)

    def derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the gradient, and minus the Hessian."""
        point, (one, two, exact) = np.append(point, 1), self._counts
        x = self._one_sided @ point
        mills = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
        gradient = sums(self._one_sided, one * mills)
        information = cross(self._one_sided, one * np.clip(mills * (mills + x), 0, 1))
        if len(two):
            ends = self._low @ point, self._high @ point
            mass = log_normal_interval(*ends) + LOG_ROOT_2PI
            low, high = (np.exp(-0.5 * end**2 - mass) for end in ends)
            gradient += sums(self._high, two * high) - sums(self._low, two * low)
            information += self._outer(low, high, two) + cross(self._high, two * high * ends[1])
            information -= cross(self._low, two * low * ends[0])
        if len(exact):
            gradient -= sums(self._exact, exact * (self._exact @ point))
            information += cross(self._exact, exact)
            gradient[-2] += exact.sum() / point[-2]
            information[-2, -2] += exact.sum() / point[-2] ** 2
        return gradient[:-1], information[:-1, :-1]

    def _outer(self, low: Floats, high: Floats, counts: Floats) -> Floats:
        """Return the cross-products of the scores of the rows that have two bounds."""
        below, above = self._low, self._high
        if isinstance(below, Factored) and isinstance(above, Factored):  # with the same dummies
            dense = high[:, None] * above.dense - low[:, None] * below.dense
            return cross(replace(above.scaled(high - low), dense=dense), counts)
        return cross(high[:, None] * dense_form(above) - low[:, None] * dense_form(below), counts)


def _solve(curvature: Floats, gradient: Floats) -> Floats:
    """Return Newton's step, with no part along the directions that have no curvature."""
    root, failed = linalg.lapack.dpotrf(curvature)
    if not failed and linalg.lapack.dpocon(root, abs(curvature).sum(axis=0).max())[0] > 1e-12:
        return np.asarray(linalg.cho_solve((root, False), gradient, check_finite=False))
    return np.asarray(linalg.pinvh(curvature, rtol=1e-15) @ gradient)


@np.errstate(all="ignore")
def fit_index(
    bounds: IndexBounds,
    counts: Floats,
    censored: bool,
    *,
    span: Floats | None = None,
    ridge: float = 0.0,
    tolerance: float = 1e-8,
) -> IndexFit:
    """Maximise the likelihood, less half of `ridge` times the sum of squared slopes.

    Under separation, `span` holds the directions that the likelihood determines. The estimate has
    no part outside those.
    """
    function, width = _LogLikelihood(bounds, counts, censored), len(bounds.centre)
    cutpoints = np.zeros(0)
    if bounds.levels is not None:
        cutpoints = special.ndtri(np.cumsum(np.bincount(bounds.levels, counts))[:-1] / counts.sum())
    point = np.r_[np.zeros(width), cutpoints, [1.0] if censored else []]
    penalty = ridge * (np.arange(len(point)) < width)
    free = np.eye(len(point)) if span is None else linalg.block_diag(span, np.eye(int(censored)))
    point = free @ (free.T @ point)

    def height(at: Floats) -> float:
        return function(at) - 0.5 * float(penalty @ at**2)

    best = height(point)
    for _ in range(_ROUNDS):
        gradient, information = function.derivatives(point)
        gradient, curvature = gradient - penalty * point, information + np.diag(penalty)
        if not np.isfinite(curvature).all():
            information = np.zeros(curvature.shape)
            break
        step = free @ _solve(
            curvature if span is None else free.T @ curvature @ free, gradient @ free
        )
        if step @ gradient < tolerance:
            break
        for _ in range(30):
            if (found := height(point + step)) > best:
                break
            step = step / 2
        else:
            break
        # A few rows with a huge regressor hold Newton's steps far short of the maximum.
        while found - best > 0.55 * step @ gradient and (on := height(point + 2 * step)) > found:
            step, found = 2 * step, on
        point, best = point + step, found
    precision, size = point[-1] if censored else 1.0, width + len(cutpoints)
    information = precision**2 * information[:size, :size]
    return IndexFit(point[:width] / precision, point[width:size], information, 1 / precision)
