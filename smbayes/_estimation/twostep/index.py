"""A step that is one probit, ordered probit or censored regression.

Its point holds the slopes over sigma, and then any cutpoints or else 1 / sigma (Olsen 1978). So a
row's standardised bounds, ``a`` and ``b``, are linear in it.
"""

import numpy as np

from smbayes._data.bounds import IndexBounds
from smbayes._data.dataset import Equation
from smbayes._data.factored import dense_form
from smbayes._errors import InputError
from smbayes._estimation.twostep.stack import Solution, Working, cross
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._posterior.index_fit import fit_index
from smbayes._posterior.normal import log_normal_interval
from smbayes._typing import Floats

_FLAT = 1e-7  # the information for each observation, in a direction that separates


class IndexStep:
    """An equation's likelihood on some columns, which may go beyond its own."""

    def __init__(self, equation: Equation, working: Working, design: Floats) -> None:
        outcome, (rows, width) = equation.outcome, design.shape
        cuts = len(outcome.cutpoint_names)
        levels = outcome.values.astype(np.int64) if cuts else None
        self._label, self.censored = equation.label, not outcome.discrete
        self._exact = outcome.exact
        ends = working.lower, working.upper
        self._bounds = IndexBounds(
            design, np.zeros(width), np.eye(width), *ends, np.arange(rows), levels, cuts
        )

    def solve(self, weights: Floats) -> Solution:
        """Maximise the likelihood."""
        levels = self._bounds.levels
        if levels is not None and not np.bincount(levels, weights).all():
            raise InputError(f"A level of '{self._label}' has no weight.")
        found = fit_index(self._bounds, weights, self.censored, tolerance=1e-11)
        values, vectors = np.linalg.eigh(found.information * found.sigma**2)
        flat = vectors.T[values < _FLAT * weights.sum()]
        point = np.r_[found.slopes, found.cutpoints, [1.0] * self.censored] / found.sigma
        return Solution(point, np.pad(flat, [(0, 0), (0, int(self.censored))]))

    def _standardised(self, point: Floats, side: int) -> Floats:
        bounds = self._bounds
        width, end = bounds.matrix.shape[1], bounds.upper if side else bounds.lower
        if bounds.levels is not None:
            end = end + np.r_[0, point[width:], 0][bounds.levels + side]
        return np.asarray(end * (point[-1] if self.censored else 1) - bounds.matrix @ point[:width])

    def _slopes(self, side: int) -> Floats:
        """Return the derivatives of a standardised bound with respect to the point."""
        bounds = self._bounds
        parts, end = [-dense_form(bounds.matrix)], bounds.upper if side else bounds.lower
        if bounds.levels is not None:
            parts.append(np.eye(bounds.cutpoints + 2)[bounds.levels + side, 1:-1])
        if self.censored:
            parts.append(np.where(np.isfinite(end), end, 0)[:, None])
        return np.hstack(parts)

    @np.errstate(all="ignore")
    def _derivatives(self, point: Floats, shift: float = 0.0) -> tuple[Floats, ...]:
        """Return those of each row's log likelihood: by a, b, a twice, a and b, and b twice."""
        a, b = (self._standardised(point, side) - shift for side in (0, 1))
        mass, exact = log_normal_interval(a, b) + LOG_ROOT_2PI, self._exact
        low = np.where(exact, -a, -np.exp(-0.5 * a**2 - mass))
        high = np.where(exact, 0, np.exp(-0.5 * b**2 - mass))
        a, b = (np.where(np.isfinite(end), end, 0) for end in (a, b))
        return low, high, np.where(exact, -1, -low * (a + low)), -low * high, -high * (b + high)

    def residual(self, point: Floats, shift: float = 0.0) -> tuple[Floats, Floats]:
        """Return the mean of the standardised error given the outcome, and 1 less its variance.

        For a probit's ones, these are the inverse Mills ratio and Heckman's delta. `shift` is added
        to the index.
        """
        low, high, aa, ab, bb = self._derivatives(point, shift)
        return -low - high, -aa - 2 * ab - bb

    def residual_slopes(self, point: Floats, shift: float = 0.0) -> Floats:
        """Return that mean's derivatives by the point. They are also the scores' by the index."""
        _, _, aa, ab, bb = self._derivatives(point, shift)
        return -(aa + ab)[:, None] * self._slopes(0) - (ab + bb)[:, None] * self._slopes(1)

    def scores(self, point: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the rows' scores, and minus the Hessian of their weighted sum."""
        low, high, aa, ab, bb = self._derivatives(point)
        below, above = self._slopes(0), self._slopes(1)
        scores = low[:, None] * below + high[:, None] * above
        mixed = cross(below, weights * ab, above)
        information = -cross(below, weights * aa, below) - cross(above, weights * bb, above)
        information -= mixed + mixed.T
        if self.censored:
            scores[:, -1] += self._exact / point[-1]
            information[-1, -1] += weights @ self._exact / point[-1] ** 2
        return scores, information
