"""A mixture's likelihood, maximised over any variances of single units.

Given the class weights w, the log likelihood is::

    sum over units of log(sum_j w_j prod_i N(y_i; x_i' beta_j, sigma_j^2))

where i runs over the unit's rows. A *point* holds the working parameters, as in `layout`, and its
*height* is its log likelihood in working units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smbayes._families.mixture.layout import Layout
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._search.numeric import Numeric
from smbayes._typing import Floats

_STEP = 1e-5


@dataclass(frozen=True)
class Fitted:
    """A point's fit, with any unit's own variance at its best.

    Attributes
    ----------
    shares, squares, variances : ndarray
        (classes, units) memberships, sums of squared residuals, and error variances.
    """

    point: Floats
    height: float
    shares: Floats
    squares: Floats
    variances: Floats


def profile(layout: Layout, point: Floats, floor: float) -> Fitted:
    """Return a point's fit, maximised over any unit's own variance from its best class.

    No such variance goes below ``floor ** 2``.
    """
    counts, squares = layout.counts, (layout.residuals(layout.tail, point) ** 2).sum(axis=1)
    variances = np.resize(point[layout.size : -layout.classes], layout.classes)[:, None] ** 2
    variances = variances if layout.sigmas else np.maximum(squares / counts, floor**2)

    def log_shares() -> Floats:
        logs = np.log(point[-layout.classes :, None]) - squares / (2 * variances)
        return np.asarray(logs - counts * (np.log(variances) / 2 + LOG_ROOT_2PI))

    logs = log_shares()
    shares = 1.0 * (np.arange(layout.classes)[:, None] == logs.argmax(axis=0))
    for _ in range(0 if layout.sigmas else 200):
        variances = np.maximum((shares * squares).sum(axis=0, keepdims=True) / counts, floor**2)
        before, shares = shares, special.softmax(logs := log_shares(), axis=0)
        if not abs(shares - before).max() > 1e-10:
            break
    totals = np.logaddexp.reduce(logs)
    return Fitted(point, float(totals.sum()), np.exp(logs - totals), squares, variances)


class Profile(Numeric):
    """The log likelihood of `profile`, on the unbounded coordinates of `Layout.to_free`.

    By the envelope theorem, its gradient is the one with the units' own variances held fixed.
    """

    def __init__(self, layout: Layout, floor: float) -> None:
        self._layout, self._floor = layout, floor
        start = np.zeros(layout.size + layout.sigmas + layout.classes - 1)
        super().__init__(self._heights, start, 1e-4, layout.counts.sum() ** -0.5)

    def _fits(self, free: Floats) -> list[Fitted]:
        return [profile(self._layout, point, self._floor) for point in self._layout.from_free(free)]

    def _heights(self, free: Floats) -> Floats:
        return np.array([fit.height for fit in self._fits(free)])

    @np.errstate(all="ignore")
    def gradient(self, points: Floats) -> Floats:
        """Return the gradients."""
        layout, out = self._layout, np.zeros(points.shape)
        for row, fit in zip(out, self._fits(points), strict=True):
            weights = (fit.shares / fit.variances)[:, None]
            pull = layout.residuals(layout.tail, fit.point) * weights
            np.add.at(row, layout.places, np.einsum("jru,rcu->jc", pull, layout.tail[:, :-1]))
            by_sigma = (fit.shares * (fit.squares / fit.variances - layout.counts)).sum(axis=1)
            at = layout.size + layout.sigmas
            row[layout.size : at] = by_sigma if layout.sigmas > 1 else by_sigma.sum()
            row[at:] = (fit.shares - fit.point[-layout.classes :, None]).sum(axis=1)[:-1]
        return out

    def curvature(self, point: Floats) -> Floats:
        """Return minus the Hessian, by differences of the gradient."""
        steps = _STEP * np.eye(self.size)
        found = (self.gradient(point - steps) - self.gradient(point + steps)) / (2 * _STEP)
        return (found + found.T) / 2
