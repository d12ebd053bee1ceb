"""Rows grouped by which equations they are in, and by how each outcome is seen."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smbayes._data.basis import triangular_root
from smbayes._data.dataset import group_rows
from smbayes._kernels.conditioning import condition, fill_loadings
from smbayes._likelihood.boxes import Boxes
from smbayes._likelihood.reduced_form import Solved
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints

ABSENT, EXACT, BELOW, ABOVE, BETWEEN = range(5)
_TILE = 4096  # rows, so that a tile's work stays in the cache


@dataclass(frozen=True)
class Tile:
    """Some rows of a group.

    Attributes
    ----------
    data : ndarray
        (columns, rows): each equation's regressors, then its value or limit unless that is 0.
    widths, cuts : dict
        By position in the group: the width of an interval, and for an ordered outcome the
        position among the parameters of the cutpoint that is added to its limit.
    """

    rows: Ints
    data: Floats
    weights: Floats
    widths: dict[int, Floats]
    cuts: dict[int, Ints]


@dataclass(frozen=True)
class Frame:
    """What some parameter points mean for a group.

    Attributes
    ----------
    transform, corr, log_det : ndarray
        As `condition` leaves them.
    loadings : ndarray
        (points, equations, columns). Times a tile's data, they give the standardised residuals of
        the exact cells and the standardised upper limits of the others.
    reach : ndarray
        As `transform`, but for the equations' indices. They differ under latent regressors.
    """

    locations: Floats
    transform: Floats
    corr: Floats
    log_det: Floats
    loadings: Floats
    reach: Floats

    def take(self, which: slice | Ints) -> "Frame":
        """Return the frame of some of the points."""
        return Frame(*(values[which] for values in vars(self).values()))


class Group:
    """Rows that are alike in every equation. A cell with only a lower limit is reflected.

    Attributes
    ----------
    members : ndarray
        The equations, the `exact` ones first.
    columns, owner : ndarray
        For each column, its coefficient's position (-1 for a value or limit), and its equation's
        position in `members`.
    root : ndarray
        A triangular root of the cross-products of the columns that exact cells depend on.
    tiles : list of Tile
        The rows. Where every cell is exact, a few made-up rows with the same cross-products.
    """

    def __init__(self, posterior: Posterior, rows: Ints, kinds: list[int], own: list[Ints]) -> None:
        self._posterior, self._rows, self._own = posterior, rows, own
        present = [j for j, kind in enumerate(kinds) if kind != ABSENT]
        self.members = np.array(sorted(present, key=lambda j: kinds[j] != EXACT))
        self._kinds = [kinds[j] for j in self.members]
        self._elements = self.members[:, None] * len(kinds) + self.members
        self.exact = self._kinds.count(EXACT)
        self.bounded = len(self.members) - self.exact
        self.two_sided = self._kinds.count(BETWEEN)
        self._signs = np.array([-1.0 if kind == ABOVE else 1.0 for kind in self._kinds])
        weights = posterior.data.weights
        self.size = len(rows)
        self.count = float(len(rows) if weights is None else weights[rows].sum())
        parts = [self._coefficients(j) + [-1] * self._has_limit(j) for j in self.members]
        self.columns = np.array([column for part in parts for column in part], dtype=np.int64)
        self.owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self.tiles = list(self._build()) if self.bounded else []
        self.root = self._exact_root()
        if not self.bounded:
            self.tiles = [Tile(rows[:0], self.root.T, np.ones(len(self.root)), {}, {})]

    def _coefficients(self, j: int) -> list[int]:
        parameters, direct = self._posterior.parameters, self._posterior.data.equations[j].direct
        products = range(len(direct.products) if direct else 0)
        own = range(*parameters.coefficient_start[j : j + 2])
        return [*own, *(parameters.locations + at for at in products)]

    def _has_limit(self, j: int) -> bool:
        equation = self._posterior.data.equations[j]
        return not equation.outcome.discrete or equation.design.offset is not None

    def _exact_root(self) -> Floats:
        width = int((self.owner < self.exact).sum())
        if width and any(self._posterior.data.equations[j].latent for j in self.members):
            width = len(self.owner)
        root = np.zeros((0, width))
        for tile in self.real_tiles() if width else []:
            root = np.vstack([root, (tile.data[:width] * np.sqrt(tile.weights)).T])
            root = triangular_root([root], None) if len(root) > width else root
        return root

    def real_tiles(self) -> Iterator[Tile]:
        """Yield the rows themselves, in tiles."""
        return iter(self.tiles) if self.bounded else self._build()

    def _build(self) -> Iterator[Tile]:
        posterior, weights = self._posterior, self._posterior.data.weights
        ones = np.ones(min(self.size, _TILE))
        for rows in np.array_split(self._rows, -(-self.size // _TILE)):
            data, widths, cuts = np.empty((len(self.columns), len(rows))), {}, {}
            for a, (j, kind) in enumerate(zip(self.members, self._kinds, strict=True)):
                at, outcome = self._own[j][rows], posterior.data.equations[j].outcome
                first, design = np.searchsorted(self.owner, a), posterior.working_design(j, at).T
                if (products := posterior.parameters.anchors.products) and products.equation == j:
                    design = np.vstack([design, products.matrix[at].T])
                data[first : first + len(design)] = design
                lower, upper = posterior.working_bounds(j, at)
                if self._has_limit(j):
                    data[first + len(design)] = lower if kind == ABOVE else upper
                if kind == BETWEEN:
                    widths[a] = upper - lower
                if outcome.levels:
                    level = outcome.values[at].astype(np.int64) - (kind == ABOVE)
                    cuts[a] = posterior.parameters.cutpoint_start[j] + level
            counts = ones[: len(rows)] if weights is None else weights[rows].astype(float)
            yield Tile(rows, data, counts, widths, cuts)

    def frame(self, solved: Solved) -> Frame:
        """Return the frame of some parameter points."""
        locations, cov = solved.locations, solved.cov
        own = cov.reshape(len(cov), -1).take(self._elements, axis=1)
        transform, log_det = np.empty(own.shape), np.empty(len(own))
        condition(own, self.exact, self._signs, transform, log_det)
        reach, loadings = transform, np.empty((*own.shape[:2], len(self.columns)))
        if solved.mixing is not None:
            reach = transform @ solved.mixing.reshape(len(cov), -1).take(self._elements, axis=1)
        fill_loadings(reach, locations, self.columns, self.owner, loadings)
        if solved.mixing is not None:
            loadings[:, :, self.columns < 0] = transform[:, :, self.owner[self.columns < 0]]
        corr = own[:, self.exact :, self.exact :]
        return Frame(locations, transform, corr, log_det, loadings, reach)

    def boxes(self, frame: Frame, tile: Tile) -> Boxes:
        """Return the standardised limits of a tile's bounded cells."""
        lower: list[Floats | None] = []
        upper = []
        for a in range(self.exact, len(self.members)):
            limit, unit = frame.loadings[:, a] @ tile.data, frame.transform[:, a, a, None]
            width = tile.widths.get(a)
            if a in tile.cuts:
                cut = frame.locations.take(tile.cuts[a], axis=1)
                limit += unit * cut
                if width is not None:
                    width = cut - frame.locations.take(tile.cuts[a] - 1, axis=1)
            upper.append(limit)
            lower.append(None if width is None else limit - unit * width)
        return Boxes(lower, upper, frame.corr)


def cell_kinds(posterior: Posterior) -> np.ndarray:
    """Return how each equation's outcome is seen on each row, as an (equations, rows) array.

    A loop of binary outcomes has a likelihood of its own, so its cells count as absent.
    """
    data = posterior.data
    kinds = np.full((len(data.equations), len(data.index)), ABSENT, dtype=np.int8)
    for row, equation in zip(kinds, data.equations, strict=True):
        outcome = equation.outcome
        tests = [outcome.exact, np.isinf(outcome.lower), np.isinf(outcome.upper)]
        row[equation.member] = np.select(
            tests, [*map(np.int8, (EXACT, BELOW, ABOVE))], np.int8(BETWEEN)
        )
    kinds[[j for loop in data.loops(binary=True) for j in loop]] = ABSENT
    return kinds


def build_groups(posterior: Posterior) -> list[Group]:
    """Split the rows into groups."""
    kinds = cell_kinds(posterior)
    own = [np.cumsum(equation.member) - 1 for equation in posterior.data.equations]
    groups, weights = group_rows(list(kinds)), posterior.data.weights
    if weights is not None:  # a training sample gives the other rows a weight of 0
        groups = [rows[weights[rows] > 0] for rows in groups]
    groups = [rows for rows in groups if len(rows) and kinds[:, rows[0]].any()]
    return [Group(posterior, rows, kinds[:, rows[0]].tolist(), own) for rows in groups]
