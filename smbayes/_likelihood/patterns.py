"""Response patterns: rows that are in the same equations, with each outcome seen in the same way.

A *cell*, one equation on one row, is absent, exact, or bounded: below a limit, above one, or
between two. The rows of a pattern share the covariance of their bounded errors given the exact
ones. Their standardised residuals and limits are then linear in the data, so the single product
of loadings and columns gives them for a whole *tile*, which is as many rows as fit in the cache.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from smbayes._data.basis import triangular_root
from smbayes._data.dataset import group_rows
from smbayes._data.factored import Factored, side_by_side
from smbayes._kernels.conditioning import condition, fill_loadings
from smbayes._likelihood.rectangles import Rectangles
from smbayes._likelihood.reduced_form import ReducedFormValues
from smbayes._likelihood.tiles import Dummies, Tile
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints

ABSENT, EXACT, BELOW, ABOVE, BETWEEN = range(5)
_TILE = 4096  # rows, so that a tile's work stays in the cache


@dataclass(frozen=True)
class RowCopies:
    """Copies of the system's rows, called *records*, that take their place and each count once.

    Attributes
    ----------
    source : ndarray
        The row behind each record.
    matrices : dict
        For an equation whose regressors differ between copies, its design on every record.
    arrange : callable
        Puts the records of a response pattern in the order wanted.
    """

    source: Ints
    matrices: dict[int, Floats] = field(default_factory=dict)
    arrange: Callable[[Ints], Ints] = np.asarray


@dataclass(frozen=True)
class ConditionalMoments:
    """A response pattern's bounded errors given its exact ones, at some parameter points.

    Attributes
    ----------
    transform, corr, log_det : ndarray
        As `condition` leaves them.
    loadings : ndarray
        (points, equations, columns). Times a tile's data, they give the standardised residuals of
        the exact cells and the standardised upper limits of the others.
    reach : ndarray
        As `transform`, but for the equations' indices. They differ under latent regressors.
    offset : ndarray
        What the errors' means add to those residuals and limits. It is empty if they are 0.
    stored : ndarray
        The loadings on the columns that the pattern's `tiles` store.
    """

    locations: Floats
    transform: Floats
    corr: Floats
    log_det: Floats
    loadings: Floats
    reach: Floats
    offset: Floats
    stored: Floats

    def take(self, which: slice | Ints) -> "ConditionalMoments":
        """Return the conditional moments at some of the points."""
        return ConditionalMoments(*(values[which] for values in vars(self).values()))


class ResponsePattern:
    """Rows whose cells are of the same kind in every equation.

    A cell with only a lower limit is reflected, so that every bounded cell has an upper limit.

    Attributes
    ----------
    members : ndarray
        The errors that the rows have, the `exact` ones first.
    kinds : list of int
        How each of those is seen.
    contrasts : ndarray or None
        The matrix C that makes each multinomial choice the event ``C @ utilities < 0``, if any.
    exact, bounded, two_sided : int
        The number of a row's cells that are exact, bounded, and bounded on both sides.
    size, count : int, float
        The number of rows, and the sum of their weights.
    columns, owner : ndarray
        For each column, its coefficient's position (-1 for a value or limit), and its equation's
        position in `members`.
    mapping : ndarray or None
        (stored, working) columns, if its rows store dummies as level codes. See `tiles`.
    root : ndarray
        A triangular root of the cross-products of the columns that exact cells depend on.
    tiles : list of Tile
        The rows. Where every cell is exact, a few made-up rows with the same cross-products.
    """

    def __init__(
        self,
        posterior: Posterior,
        rows: Ints,
        kinds: list[int],
        own: list[Ints],
        records: RowCopies | None,
    ) -> None:
        self._posterior, self.rows, self._own, self._records = posterior, rows, own, records
        present = [j for j, kind in enumerate(kinds) if kind != ABSENT]
        self.members = np.array(sorted(present, key=lambda j: kinds[j] != EXACT))
        self.kinds = [kinds[j] for j in self.members]
        self._elements = self.members[:, None] * len(kinds) + self.members
        self.exact = self.kinds.count(EXACT)
        self.bounded = len(self.members) - self.exact
        self.two_sided = self.kinds.count(BETWEEN)
        self._signs = np.array([-1.0 if kind == ABOVE else 1.0 for kind in self.kinds])
        self.contrasts = self._choices(records.source[rows[0]] if records else rows[0])
        self.size = len(rows)
        self.count = float(
            len(rows) if records else posterior.data.weights.take(rows).multiplier.sum()
        )
        self._equations = [posterior.data.owners[a] for a in self.members]
        parts = [
            self._coefficients(j) + ([-1] if self._has_limit(j) else []) for j in self._equations
        ]
        self.columns = np.array([column for part in parts for column in part], dtype=np.int64)
        self.owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self._real = bool(self.bounded or records)
        self._factored = None if records and records.matrices else self._factorise()
        self.mapping = None if self._factored is None else self._factored.mapping
        self.tiles = list(self._build()) if self._real else []
        self.root = self._exact_root()
        if not self._real:
            self.tiles = [Tile(rows[:0], self.root.T, np.ones(len(self.root)), {}, {})]

    def _choices(self, row: int) -> Floats | None:
        """Return `contrasts`, given one of the rows."""
        data, matrix = self._posterior.data, np.eye(len(self.members))
        for j in (j for j in self.members if j < len(data.equations)):
            if choice := data.equations[j].choice:
                at = np.flatnonzero(np.isin(self.members, data.errors_of(j)))
                state = data.equations[j].outcome.values[self._own[j][row]]
                matrix[np.ix_(at, at)] = choice.contrasts(state)
        return matrix if (matrix < 0).any() else None

    def _coefficients(self, j: int) -> list[int]:
        parameters, direct = self._posterior.parameters, self._posterior.data.equations[j].direct
        products = range(len(direct.products) if direct else 0)
        own = range(*parameters.coefficient_start[j : j + 2])
        return [*own, *(parameters.locations + at for at in products)]

    def _has_limit(self, j: int) -> bool:
        equation = self._posterior.data.equations[j]
        return not equation.outcome.kind.seen_as_state or equation.design.offset is not None

    @cached_property
    def factors(self) -> list[list[int]]:
        """The positions in `members` of each set of errors that correlate with no others."""
        size, free = len(self.members), self._posterior.parameters.structure.free
        linked = free | np.eye(len(free), dtype=bool)
        for j, equation in enumerate(self._posterior.data.equations):
            for term in equation.latent:
                linked[j, term.source] = linked[term.source, j] = True
        linked = linked[np.ix_(self.members, self.members)]
        sets = (tuple(np.flatnonzero(row).tolist()) for row in np.linalg.matrix_power(linked, size))
        return [list(own) for own in dict.fromkeys(sets)]

    def own_rows(self, j: int, tile: Tile) -> Ints:
        """Return the positions of a tile's rows among those of an equation."""
        return self._own[j][self._records.source[tile.rows] if self._records else tile.rows]

    def _exact_root(self) -> Floats:
        """Return R with ``R'R = D'WD``, for the columns D that exact cells use and weights W."""
        width = int((self.owner < self.exact).sum())
        if width and any(self._posterior.data.equations[j].latent for j in self._equations):
            width = len(self.owner)
        if width and self._factored is not None:
            own = replace(self._factored, mapping=self._factored.mapping[:, :width])
            weights = None if self._records else self._posterior.data.weights.take(self.rows)
            return triangular_root([own], weights)
        root = np.zeros((0, width))
        for tile in self.real_tiles() if width else []:
            root = np.vstack([root, (tile.data[:width] * np.sqrt(tile.weights)).T])
            root = triangular_root([root]) if len(root) > width else root
        return root

    def real_tiles(self) -> Iterator[Tile]:
        """Yield the rows themselves, in tiles."""
        return iter(self.tiles) if self._real else self._build()

    def _factorise(self) -> Factored | None:
        """Return the columns on all the rows, if some equation has many dummies."""
        posterior, parts = self._posterior, []
        equations = [posterior.data.equations[j] for j in self._equations]
        if not any(isinstance(e.design.compact, Factored) and not e.choice for e in equations):
            return None
        for a, j in enumerate(self._equations):
            at = self._own[j][self._records.source[self.rows] if self._records else self.rows]
            parts += [*posterior.working_parts(self.members[a], at), *self._other_columns(a, at)]
        return side_by_side(parts).conditioned()

    def _other_columns(self, a: int, at: Ints) -> list[Floats]:
        """Return what follows an error's regressors, on some rows of its equation."""
        j, products = self._equations[a], self._posterior.parameters.centering.products
        parts = [products.matrix[at]] if products and products.equation == j else []
        if self._has_limit(j):
            lower, upper = self._posterior.working_bounds(j, at)
            parts.append((lower if self.kinds[a] == ABOVE else upper)[:, None])
        return parts

    def _working(self, rows: Ints, source: Ints) -> Floats:
        """Return the (columns, rows) working columns."""
        records, parts = self._records, []
        for a, j in enumerate(self._equations):
            at = self._own[j][source]
            matrix = records.matrices[j][rows] if records and j in records.matrices else None
            parts.append(self._posterior.working_design(self.members[a], at, matrix))
            parts += self._other_columns(a, at)
        data = np.empty((len(self.columns), len(rows)))
        return np.concatenate([part.T for part in parts], out=data)

    def _build(self) -> Iterator[Tile]:
        posterior, records, done = self._posterior, self._records, 0
        ones, plain = np.ones(min(self.size, _TILE)), records or posterior.data.weights.is_unit
        for rows in np.array_split(self.rows, -(-self.size // _TILE)):
            source, widths, cuts = records.source[rows] if records else rows, {}, {}
            if self._factored is None:
                data, dummies = self._working(rows, source), None
            else:
                own, done = self._factored[done : done + len(rows)], done + len(rows)
                data, dummies = np.ascontiguousarray(own.dense.T), Dummies.of(own)
            for a, (j, kind) in enumerate(zip(self._equations, self.kinds, strict=True)):
                at, outcome = self._own[j][source], posterior.data.equations[j].outcome
                if kind == BETWEEN:
                    lower, upper = posterior.working_bounds(j, at)
                    widths[a] = upper - lower
                if outcome.levels:
                    level = outcome.values[at].astype(np.int64) - (kind == ABOVE)
                    cuts[a] = posterior.parameters.cutpoint_start[j] + level
            counts = ones[: len(rows)] if plain else posterior.data.weights.take(rows).multiplier
            yield Tile(rows, data, counts, widths, cuts, dummies)

    def moments(self, solved: ReducedFormValues) -> ConditionalMoments:
        """Return the conditional moments at some parameter points."""
        locations, cov = solved.locations, solved.cov
        own = cov.reshape(len(cov), -1).take(self._elements, axis=1)
        transform, log_det = np.empty(own.shape), np.empty(len(own))
        if self.contrasts is not None:
            own = self.contrasts @ own @ self.contrasts.T
        condition(own, self.exact, self._signs, transform, log_det)
        if self.contrasts is not None:
            transform = transform @ self.contrasts
        reach, loadings = transform, np.empty((*own.shape[:2], len(self.columns)))
        if solved.mixing is not None:
            reach = transform @ solved.mixing.reshape(len(cov), -1).take(self._elements, axis=1)
        fill_loadings(reach, locations, self.columns, self.owner, loadings)
        if solved.mixing is not None:
            loadings[:, :, self.columns < 0] = transform[:, :, self.owner[self.columns < 0]]
        corr = own[:, self.exact :, self.exact :]
        offset = reach[:, :, :0]
        if solved.shift is not None:
            offset = -reach @ solved.shift[:, self.members, None]
        stored = self.on_stored(loadings) if self._real else loadings
        return ConditionalMoments(
            locations, transform, corr, log_det, loadings, reach, offset, stored
        )

    def on_stored(self, loadings: Floats) -> Floats:
        """Turn loadings on the working columns into loadings on those that the real rows store."""
        return loadings if self.mapping is None else _last_axis(loadings, self.mapping.T)

    def from_stored(self, sums: Floats) -> Floats:
        """Turn sums over the columns that `tiles` store into sums over the working columns."""
        return sums if self.mapping is None or not self._real else _last_axis(sums, self.mapping)

    def residuals(self, moments: ConditionalMoments, tile: Tile) -> Floats:
        """Return the (points, exact, rows) standardised residuals of a tile's exact cells."""
        loadings = moments.stored[:, : self.exact]
        found = tile.times(
            self.on_stored(loadings) if tile.dummies and not self._real else loadings
        )
        return found + moments.offset[:, : self.exact] if moments.offset.size else found

    def rectangles(self, moments: ConditionalMoments, tile: Tile) -> Rectangles:
        """Return the standardised limits of a tile's bounded cells."""
        lower: list[Floats | None] = []
        upper = []
        for a in range(self.exact, len(self.members)):
            limit, unit = tile.times(moments.stored[:, a]), moments.transform[:, a, a, None]
            if moments.offset.size:
                limit += moments.offset[:, a]
            width = tile.widths.get(a)
            if a in tile.cuts:
                cut = moments.locations.take(tile.cuts[a], axis=1)
                limit += unit * cut
                if width is not None:
                    width = cut - moments.locations.take(tile.cuts[a] - 1, axis=1)
            upper.append(limit)
            lower.append(None if width is None else limit - unit * width)
        return Rectangles(lower, upper, moments.corr)


def _last_axis(values: Floats, matrix: Floats) -> Floats:
    """Return ``values @ matrix`` as one product, and not one for each point."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], matrix.shape[1])


def cell_kinds(posterior: Posterior) -> np.ndarray:
    """Return how each equation's outcome is seen on each row, as an (errors, rows) array.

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
    return kinds[data.owners]


def build_patterns(posterior: Posterior, records: RowCopies | None = None) -> list[ResponsePattern]:
    """Split the rows, or the records, into response patterns."""
    kinds, equations = cell_kinds(posterior), posterior.data.equations
    own = [np.cumsum(equation.member) - 1 for equation in equations]
    chosen = [e.outcome.values[own[j]] * e.member for j, e in enumerate(equations) if e.choice]
    if records:
        kinds, chosen = kinds[:, records.source], [states[records.source] for states in chosen]
    patterns, weights = group_rows([*kinds, *chosen]), posterior.data.weights
    if records:
        patterns = list(map(records.arrange, patterns))
    elif not weights.is_unit:  # a training sample gives the other rows a weight of 0
        patterns = [rows[weights.frequencies[rows] > 0] for rows in patterns]
    patterns = [rows for rows in patterns if len(rows) and kinds[:, rows[0]].any()]
    return [
        ResponsePattern(posterior, rows, kinds[:, rows[0]].tolist(), own, records)
        for rows in patterns
    ]
