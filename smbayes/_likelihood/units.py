"""Sums over the rows that each unit of a panel has in a response pattern."""

import numpy as np
from scipy import sparse

from smbayes._kernels import unit_batches, unit_pairs
from smbayes._likelihood.patterns import ConditionalMoments, ResponsePattern
from smbayes._likelihood.rectangle_gradients import RectangleGradients
from smbayes._likelihood.rectangles import FAINT, Rectangles, path_rules
from smbayes._typing import Floats, Ints


def _lay_out(codes: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the order of the cells, where each place starts, and each batch's unit.

    `unit_batches` describes this layout.
    """
    order = np.argsort(codes, kind="stable")
    ranked = codes[order]
    place = (np.arange(len(codes)) - np.searchsorted(ranked, ranked)) % unit_batches.LONGEST
    batch = np.cumsum(place == 0) - 1
    longest_first = np.argsort(-np.bincount(batch), kind="stable")
    cells = np.lexsort([np.argsort(longest_first)[batch], place])
    return order[cells], np.cumsum([0, *np.bincount(place)]), ranked[place == 0][longest_first]


def in_unit_batches(codes: Ints, rows: Ints) -> Ints:
    """Return some rows in the order that the kernels need."""
    return rows[_lay_out(codes[rows])[0]]


class ByUnit:
    """Sums by unit over a response pattern whose rows are ordered by `in_unit_batches`.

    Attributes
    ----------
    counts : ndarray
        Each unit's number of rows in the pattern.
    sums : ndarray
        (columns, units) sums of the tiles' data, if there are exact cells.
    """

    def __init__(self, pattern: ResponsePattern, codes: Ints, units: int) -> None:
        self.pattern, own = pattern, codes[pattern.rows]
        _, self._starts, self._unit = _lay_out(own)
        self.counts, self.sums = np.bincount(own, minlength=units).astype(float), np.zeros(0)
        self.adders = {
            id(tile): sparse.csr_array(
                (tile.weights, (codes[tile.rows], np.arange(len(tile.rows)))),
                (units, len(tile.rows)),
            )
            for tile in pattern.tiles
        }
        if pattern.exact:
            self.sums = np.sum([t.working() @ self.adders[id(t)].T for t in pattern.tiles], axis=0)

    def limits(self, moments: ConditionalMoments) -> list[tuple[Floats, Floats]]:
        """Return each bounded cell's lower and upper limits, as the kernels take them."""
        parts: list[Rectangles] = [
            self.pattern.rectangles(moments, tile) for tile in self.pattern.tiles
        ]

        def joined(ends: list) -> Floats:
            if ends[0] is None:
                return np.zeros((0, 0))
            return np.hstack(ends) if len(ends) > 1 else np.ascontiguousarray(ends[0])

        return [
            (joined([part.lower[a] for part in parts]), joined([part.upper[a] for part in parts]))
            for a in range(self.pattern.bounded)
        ]

    def derivatives(self, limits: tuple[Floats, Floats], shift: Floats) -> Floats:
        """Differentiate each unit's sum of log probabilities by a (points, units) shift.

        Return the first derivative and minus the second, along a new first axis.
        """
        found = np.zeros((2, *shift.shape))
        unit_batches.add_gradients(*limits, self._starts, self._unit, shift, found[0], found[1])
        return found

    def add_logs(
        self, limits: tuple[Floats, Floats], nodes: Floats, terms: Floats, out: Floats, rough: bool
    ) -> None:
        """Add each unit's sum of logs at the (points, nodes, units) shifts `nodes @ terms`."""
        (lower, upper), own = limits, terms.take(self._unit, axis=2)
        if rough and not lower.size:
            high, left, right = (np.ascontiguousarray(a, np.float32) for a in (upper, nodes, own))
            unit_batches.add_rough_logs(high, self._starts, self._unit, left, right, out)
        else:
            unit_batches.add_logs(
                *limits, self._starts, self._unit, np.ascontiguousarray(nodes), own, out
            )

    def add_pair_logs(
        self,
        limits: Floats,
        rho: Floats,
        nodes: Floats,
        terms: Floats,
        rough: bool,
        out: Floats,
        faint: Floats,
    ) -> None:
        """Do the same for rows of two cells with upper limits, which are stacked, as are `terms`.

        The probabilities are coarse, and `faint` counts those that are only bounds.
        """
        layout, own = (self._starts, self._unit), terms.take(self._unit, axis=3)
        unit_pairs.add_pair_logs(
            limits, rho.copy(), *layout, nodes, own, path_rules(), FAINT, rough, out, faint
        )


def pair_gradients(
    rectangles: Rectangles, units: Ints, nodes: Floats, terms: Floats, shares: Floats
) -> tuple[RectangleGradients, Floats]:
    """Average the coarse derivatives of such rows over the nodes, whose last column is 1.

    Also return the (points, 2, k, rows) averages of the first ones times the other columns.
    """
    first = np.zeros((len(shares), 2, nodes.shape[1], len(units)))
    second = np.zeros((len(shares), 2, 2, len(units)))
    limits, rho = np.array(rectangles.upper), rectangles.corr[:, 0, 1].copy()
    own = terms.take(units, axis=3)
    unit_pairs.add_pair_gradients(
        limits, rho, units, nodes, own, path_rules(), FAINT, shares, first, second
    )
    faces = [[first[:, a, -1]] for a in range(2)]
    return RectangleGradients(faces, first[:, :, -1], second), first[:, :, :-1]


def inverse_roots(precision: Floats) -> Floats:
    """Return upper triangular S with S S' = inv(precision), for (points, m, m, units) matrices."""
    size, lower = precision.shape[1], np.zeros(precision.shape)
    if size == 1:
        return np.asarray(1 / np.sqrt(precision))
    for j in range(size):
        column = precision[:, j:, j] - np.einsum("paku,pku->pau", lower[:, j:, :j], lower[:, j, :j])
        lower[:, j:, j] = column / np.sqrt(column[:, :1])
    root = np.zeros(precision.shape)
    for j in range(size):
        root[:, :j, j] = -np.einsum("paku,pku->pau", root[:, :j, :j], lower[:, j, :j])
        root[:, j, j] = 1
        root[:, : j + 1, j] /= lower[:, j, j, None]
    return root
