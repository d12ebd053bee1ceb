"""A mixture's data in working units, with each unit's rows compressed to a few.

In *working* units the regressors are orthonormal, and the outcome is the pooled regression's
standardised residual. A *point* is a vector of working parameters: each class's coefficients, the
common coefficients, any sigmas, and the classes' weights. Without ``groups=``, each row is a unit.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from smbayes._data.basis import orthonormalise
from smbayes._data.dataset import Equation, group_rows
from smbayes._errors import InputError, listing, suggest
from smbayes._estimation.families import FamilySpec
from smbayes._families.reading import outcome_of
from smbayes._typing import Floats, Ints


def columns_of(argument: str, terms: object, equation: Equation) -> list[int]:
    """Return the design columns of some terms, which are named as in the formula or in results."""
    names = [terms] if isinstance(terms, str) else [] if terms is None else terms
    if not isinstance(names, Iterable):
        raise InputError(f"{argument} must be a list of terms, not {terms!r}.")
    design = equation.design
    known = [
        (name, term.label)
        for name, term in zip(design.names, design.coding.by_column(), strict=True)
    ]
    places = set()
    for name in map(str, names):
        wanted = "Intercept" if name == "1" else name.replace(" ", "")
        if not (
            own := [
                at for at, pair in enumerate(known) if wanted in (w.replace(" ", "") for w in pair)
            ]
        ):
            labels = list(dict.fromkeys(label for _, label in known))
            raise InputError(
                f"{argument} names {name!r}, but the terms are {listing(labels, 12)}."
                + suggest(name, labels)
            )
        places.update(own)
    return sorted(places)


class Layout:
    """The working columns are the class terms, the common terms, and the outcome.

    Attributes
    ----------
    own, common, specific : list of int
        The design columns whose coefficients belong to a class, to all, and to a unit.
    counts : ndarray
        Each unit's rows, less those that its own terms use up. The likelihood is that of the rest,
        since maximising over many units' coefficients would leave sigma too small.
    head, tail : ndarray
        (rows, columns, units): the working columns in an orthonormal basis for each unit's own
        terms, and a root of what those terms leave.
    loadings : ndarray
        (units, terms, rows of the head): each unit's own terms, in that basis.
    scale : float
        The pooled regression's residual s.d., which is the working outcome's unit.
    matrix, origin : ndarray
        The reported coefficients are `matrix @ working + origin`.
    """

    def __init__(self, family_spec: FamilySpec) -> None:
        (equation,), options = family_spec.data.equations, family_spec.options
        self.classes, self.common, self.specific = (
            options["k"],
            options["common"],
            options["by_unit"],
        )
        self.own = [
            at for at in range(len(equation.design.names)) if at not in self.common + self.specific
        ]
        self.sigmas = {"class": self.classes, "common": 1, "unit": 0}[options["variance"]]
        self.codes = (
            family_spec.data.panel.codes
            if family_spec.data.panel
            else np.arange(family_spec.data.nobs)
        )
        matrix, names = equation.design.matrix, equation.design.names
        columns = np.column_stack([matrix[:, self.own + self.common], outcome_of(equation)])
        head, tail, self.loadings = _compress(self.codes, matrix[:, self.specific], columns)
        self.ranks = (abs(self.loadings).sum(axis=1) > 0).sum(axis=1)
        self.counts = np.maximum(np.bincount(self.codes) - self.ranks, 1e-12)
        flat, shared = tail.reshape(-1, tail.shape[2]), [names[at] for at in self.own + self.common]
        lost = np.linalg.norm(flat, axis=0) < 1e-9 * np.linalg.norm(columns, axis=0)
        if lost[:-1].any():
            raise InputError(
                f"'{shared[lost.argmax()]}' does not vary within units beyond the terms of "
                "by_unit=, so it has no coefficient of its own. Remove it."
            )
        size = np.sqrt(len(flat) / self.counts.sum())
        inverse = orthonormalise(flat[:, :-1], shared, None, centred=False).inverse / size
        pooled = inverse @ (inverse.T @ (flat[:, :-1].T @ flat[:, -1])) / self.counts.sum()
        self.scale = float(
            np.linalg.norm(flat[:, -1] - flat[:, :-1] @ pooled) / self.counts.sum() ** 0.5
        )
        if not self.scale > 1e-7 * columns[:, -1].std():
            raise InputError("The terms reproduce the outcome exactly. Use fewer, or more rows.")
        # Being triangular, this takes the class terms out of the common ones and never the reverse.
        self.turn = np.block(
            [[inverse, -pooled[:, None] / self.scale], [0 * pooled, 1 / self.scale]]
        )
        self.head, self.tail = (
            np.ascontiguousarray((a @ self.turn).transpose(1, 2, 0)) for a in (head, tail)
        )
        self.size = self.classes * len(self.own) + len(self.common)
        self.matrix, self.origin = np.zeros((self.size, self.size)), np.zeros(self.size)
        for places in self.places:
            self.matrix[np.ix_(places, places)], self.origin[places] = self.scale * inverse, pooled

    @property
    def places(self) -> Ints:
        """(classes, columns): where each class's coefficient on each working column is."""
        own = np.arange(self.classes * len(self.own)).reshape(self.classes, -1)
        common = own.size + np.arange(len(self.common))
        return np.hstack([own, np.tile(common, (self.classes, 1))])

    def residuals(self, rows: Floats, point: Floats) -> Floats:
        """Return the (classes, rows, units) residuals of the head or the tail."""
        weights = np.column_stack([-point[self.places], np.ones(self.classes)])
        return np.asarray((weights @ rows).transpose(1, 0, 2))

    def unit_coefficients(self, point: Floats, shares: Floats, noise: Any = 0.0) -> Floats:
        """Return the (units, terms) estimates of each unit's own terms, given its memberships.

        With (terms, units) errors as `noise`, they are draws.
        """
        left = (shares[:, None] * self.residuals(self.head, point)).sum(axis=0) + noise
        return np.asarray(self.scale * (self._solver @ left.T[:, :, None])[:, :, 0])

    @cached_property
    def _solver(self) -> Floats:
        return np.asarray(np.linalg.pinv(self.loadings.mT), dtype=float)

    def permuted(self, order: Ints) -> Ints:
        """Return the positions in a point that put its classes in this order."""
        width, first = len(self.own), self.size
        sigmas = order if self.sigmas == self.classes else np.arange(self.sigmas)
        parts = [self.places[order, :width].ravel(), self.places[0, width:], first + sigmas]
        return np.concatenate([*parts, first + self.sigmas + order])

    def report(self, points: Floats) -> Floats:
        """Return the reported parameters. One class alone has no weight."""
        coefficients, sigmas, weights = np.split(
            points, [self.size, self.size + self.sigmas], axis=1
        )
        parts = [coefficients @ self.matrix.T + self.origin, self.scale * sigmas]
        return np.hstack([*parts, weights] if self.classes > 1 else parts)

    def unreport(self, reported: Floats) -> Floats:
        """Return the points of reported parameters."""
        points = np.ones((len(reported), self.size + self.sigmas + self.classes))
        points[:, : reported.shape[1]] = reported
        points[:, : self.size] = np.linalg.solve(
            self.matrix, (reported[:, : self.size] - self.origin).T
        ).T
        points[:, self.size : self.size + self.sigmas] /= self.scale
        return points

    def to_free(self, points: Floats) -> Floats:
        """Return the coefficients, the log sigmas, and the logs of the weights over the last."""
        free = np.hstack([points[:, : self.size], np.log(points[:, self.size :])])
        free[:, -self.classes :] -= free[:, -1:].copy()
        return free[:, :-1]

    def from_free(self, free: Floats) -> Floats:
        """Return the points of those."""
        points = np.hstack(
            [free[:, : self.size], np.exp(free[:, self.size :]), np.ones((len(free), 1))]
        )
        points[:, -self.classes :] /= points[:, -self.classes :].sum(axis=1, keepdims=True)
        return points


def _compress(codes: Ints, specific: Floats, columns: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each unit's head, tail and loadings. Units of one size are handled together."""
    counts, order = np.bincount(codes), np.argsort(codes, kind="stable")
    width, depth = specific.shape[1], min(counts.max(), columns.shape[1])
    head, tail = (np.zeros((len(counts), rows, columns.shape[1])) for rows in (width, depth))
    loadings, starts = np.zeros((len(counts), width, width)), np.cumsum(counts) - counts
    sizes = np.sqrt((specific**2).mean(axis=0))
    for units in group_rows([counts]):
        rows = order[starts[units, None] + np.arange(counts[units[0]])]
        left = columns[rows]
        if width:
            basis, values, _ = np.linalg.svd(specific[rows] / sizes, full_matrices=False)
            basis *= (values > 1e-9)[:, None]
            head[units, : basis.shape[2]] = basis.mT @ left
            loadings[units, :, : basis.shape[2]] = specific[rows].mT @ basis
            left = left - basis @ (basis.mT @ left)
        left = np.asarray(np.linalg.qr(left, mode="r")) if left.shape[1] > depth else left
        tail[units, : left.shape[1]] = left
    return head, tail, loadings
