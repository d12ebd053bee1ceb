"""Linear equations, each by least squares or on instruments, and their errors' covariance."""

import itertools
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from smbayes._data.instruments import columns_on
from smbayes._errors import InputError
from smbayes._estimation.twostep.stack import COLLINEAR, Estimator, Stack, cross, spans
from smbayes._typing import Floats, Mask


class Regressions:
    """Some of an estimator's equations. `instruments` has orthonormal ones for those that need any.

    The point holds each one's coefficients, and then the means of products of residuals. A
    correlation is that on the rows which its two equations share.
    """

    def __init__(
        self, estimator: Estimator, equations: list[int], instruments: Mapping[int, Floats]
    ) -> None:
        self._data, self._instruments = estimator.data, instruments
        self._working = working = {j: estimator.working[j] for j in equations}
        widths = [own.design.shape[1] for own in working.values()]
        self.spans = dict(zip(equations, spans(widths), strict=True))
        self._start = sum(widths)
        self._products: list[tuple[int, int, Mask]] = []
        self._places: dict[tuple[int, int], list[int]] = {}
        for j, k in itertools.combinations_with_replacement(equations, 2):
            if (rows := working[j].member & working[k].member).any():
                self._places[j, k] = [self._place(a, b, rows) for a, b in ((j, k), (j, j), (k, k))]
        self.size = self._start + len(self._products)

    def _place(self, j: int, k: int, rows: Mask) -> int:
        for at, (a, b, own) in enumerate(self._products, self._start):
            if (a, b) == (j, k) and np.array_equal(own, rows):
                return at
        self._products.append((j, k, rows))
        return self._start + len(self._products) - 1

    def _fitted(self, j: int, weights: Floats) -> Floats:
        """Return the design's projection on any instruments."""
        design = self._working[j].design
        if (basis := self._instruments.get(j)) is None:
            return design
        inverse = linalg.pinvh(cross(basis, weights, basis), rtol=1e-12)
        return np.asarray(basis @ (inverse @ cross(basis, weights, design)))

    def solve(self, weights: Floats) -> Floats:
        """Return the point."""
        point = np.zeros(self.size)
        for j, own in self._working.items():
            shares = weights[own.member] / weights[own.member].sum()
            fitted = self._fitted(j, shares)
            products = cross(fitted, shares, fitted)
            if not np.linalg.eigvalsh(products).min(initial=1) > COLLINEAR:
                raise InputError(
                    f"Equation '{self._data.labels[j]}' is not identified. Two-stage least squares "
                    "needs an instrument for each endogenous column, also for squares and "
                    "interactions. Add instruments, such as the like terms of those you have, or "
                    "use method='mle'."
                )
            point[self.spans[j]] = np.linalg.solve(products, (shares * own.lower) @ fitted)
        errors = self.residuals(point)
        for at, (j, k, rows) in enumerate(self._products, self._start):
            point[at] = (weights * rows) @ (errors[j] * errors[k]) / (weights @ rows)
        return point

    def residuals(self, point: Floats) -> dict[int, Floats]:
        """Return each equation's residuals on all the system's rows, with 0 outside its own."""
        found = {j: np.zeros(len(own.member)) for j, own in self._working.items()}
        for j, own in self._working.items():
            found[j][own.member] = own.lower - own.design @ point[self.spans[j]]
        return found

    def spreads(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the (points, m) sigmas and the (points, m, m) correlations of these equations."""
        order = list(self._working)
        corr = np.zeros((len(points), len(order), len(order)), points.dtype)
        for (j, k), (both, one, other) in self._places.items():
            a, b = order.index(j), order.index(k)
            rho = points[:, both] / np.sqrt(points[:, one] * points[:, other])
            corr[:, a, b] = corr[:, b, a] = rho
        return np.sqrt(points[:, [self._places[j, j][0] for j in order]]), corr

    def stack(self, point: Floats) -> Stack:
        """Return the equations. The usual meat is that of homoskedastic normal errors."""
        equations, weights = self._data.equations, self._data.weights.multiplier
        scores, errors = np.zeros((len(weights), self.size)), self.residuals(point)
        bread, meat = np.zeros((2, self.size, self.size))
        (sigmas,), (corr,) = self.spreads(point[None])
        pairs = itertools.product(self._working, repeat=2)
        cov = dict(zip(pairs, (corr * np.outer(sigmas, sigmas)).ravel(), strict=True))
        fitted = {j: self._fitted(j, weights[own.member]) for j, own in self._working.items()}
        for j, span in self.spans.items():
            rows = equations[j].member
            scores[rows, span] = fitted[j] * errors[j][rows, None]
            for k, other in self.spans.items():
                products = cross(
                    fitted[j], weights[rows], columns_on(equations[k], rows, fitted[k])
                )
                meat[span, other] = cov[j, k] * products
                if j == k:
                    bread[span, span] = products
        for at, (j, k, rows) in enumerate(self._products, self._start):
            scores[:, at], bread[at, at] = (
                rows * (errors[j] * errors[k] - point[at]),
                weights @ rows,
            )
            for a, b in ((j, k), (k, j)):
                own = self._working[a]
                bread[at, self.spans[a]] += (weights * rows * errors[b])[own.member] @ own.design
            for place, (p, q, others) in enumerate(self._products, self._start):
                fourth = cov[j, p] * cov[k, q] + cov[j, q] * cov[k, p]
                meat[at, place] = weights @ (rows & others) * fourth
        return Stack(scores, bread, bread, meat)
