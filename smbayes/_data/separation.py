"""Complete and quasi-complete separation, which a proper prior would hide.

Each row bounds its index plus its error. The data are *separated* if some change of the
coefficients and cutpoints moves no index towards a finite bound, and some away from one. The
likelihood then rises for ever in that direction, and has no maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from smbayes._data.basis import triangular_root
from smbayes._data.bounds import IndexBounds, index_bounds
from smbayes._data.dataset import Dataset, Equation, group_rows
from smbayes._data.factored import Factored, Matrix, dense_form, scaled, sums
from smbayes._data.table import Columns
from smbayes._data.wide_separation import newton_direction
from smbayes._errors import Note, counted, listing, show
from smbayes._typing import Floats, Ints, Mask

_BATCH = 2000
_TOLERANCE = 1e-7
_MOST_NAMED = 8
_WIDE = 120  # columns, beyond which Newton's method is the faster test


@dataclass(frozen=True)
class Separation:
    """The limit that an equation's likelihood rises to.

    Attributes
    ----------
    limit : IndexBounds
        The bounds that still bind there. The others are infinite.
    rows : ndarray
        The equation's rows that have lost a bound.
    determined : ndarray
        Orthonormal columns that span the coefficients and cutpoints which the limit depends on.
    """

    limit: IndexBounds
    rows: Mask
    determined: Floats

    @property
    def undetermined(self) -> int:
        """The number of directions in which the limit is flat."""
        return int(self.determined.shape[0] - self.determined.shape[1])

    @property
    def complete(self) -> bool:
        """Whether no bound is left, so that the limit says nothing."""
        return not self.determined.size


class _Constraints:
    """A row of a matrix A for each finite bound. A change b worsens none if `A @ b >= 0`."""

    def __init__(self, bounds: IndexBounds) -> None:
        below, above = (np.flatnonzero(np.isfinite(end)) for end in (bounds.lower, bounds.upper))
        self._bounds, self.rows = bounds, np.concatenate([below, above])
        self.signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        levels = bounds.levels
        self._cut = self.rows[:0] if levels is None else levels[self.rows] - (self.signs > 0)

    def pick(self, which: Ints) -> Matrix:
        cuts = self._bounds.cutpoints
        others = [-np.eye(cuts)[self._cut[which]]] if cuts else []
        return scaled(self._bounds.design(self.rows[which], *others), self.signs[which])

    def times(self, change: Floats) -> Floats:
        bounds, width = self._bounds, len(self._bounds.centre)
        slopes = bounds.inverse @ change[:width]
        index = (bounds.matrix @ slopes - bounds.centre @ slopes)[self.rows]
        return self.signs * (index - change[width:][self._cut] if bounds.cutpoints else index)

    def direction(self) -> Floats | None:
        """Return a change of coefficients and cutpoints that worsens no bound and improves some."""
        bounds = self._bounds
        if not len(self.rows):
            return None
        if isinstance(bounds.matrix, Factored) and len(bounds.centre) > _WIDE:
            whole = cast(Factored, self.pick(np.arange(len(self.rows))))
            settled, found = newton_direction(whole, _TOLERANCE)
            if settled:
                return found
        net = np.bincount(self.rows, self.signs, len(bounds.matrix)).astype(float)
        total = (sums(bounds.matrix, net) - net.sum() * bounds.centre) @ bounds.inverse
        if bounds.cutpoints:
            total = np.append(total, -np.bincount(self._cut, self.signs, bounds.cutpoints))
        return _farkas(self.pick, self.times, total, len(self.rows))


def find_separation(equation: Equation) -> Separation | None:
    """Return the limit, if the likelihood rises for ever along some direction of coefficients."""
    if equation.outcome.kind.always_exact or not equation.design.names:
        return None
    return separate(index_bounds(equation))


def separate(bounds: IndexBounds) -> Separation | None:
    """Free every bound that some direction pushes away while it worsens no other."""
    limit, rows = bounds, np.zeros(bounds.source.max() + 1, dtype=bool)
    while (direction := (left := _Constraints(limit)).direction()) is not None:
        freed = left.times(direction) > 100 * _TOLERANCE
        lower, upper = limit.lower.copy(), limit.upper.copy()
        lower[left.rows[freed & (left.signs > 0)]] = -np.inf
        upper[left.rows[freed & (left.signs < 0)]] = np.inf
        rows[limit.source[left.rows[freed]]] = True
        limit = replace(limit, lower=lower, upper=upper)
    if not rows.any():
        return None
    root = triangular_root([left.pick(np.arange(len(left.rows)))])
    vectors, sizes, _ = linalg.svd(root.T)
    return Separation(limit, rows, vectors[:, sizes > 1e-8 * len(rows) ** 0.5])


def undetermined(equation: Equation) -> Floats:
    """Return as columns the directions that separate the rows that count, or move no index."""
    bounds = index_bounds(equation)
    bounds = bounds.take(np.flatnonzero(equation.weights.frequencies[bounds.source]))
    if equation.outcome.kind.always_exact:
        matrix = bounds.design(np.arange(len(bounds.source)))
    elif found := separate(bounds):
        return np.asarray(linalg.null_space(found.determined.T))
    else:
        every = _Constraints(bounds)
        matrix = every.pick(np.arange(len(every.rows)))
    _, sizes, vectors = linalg.svd(triangular_root([matrix]))
    return np.asarray(vectors[sizes <= 1e-8 * len(matrix) ** 0.5].T)


def separation_notes(data: Dataset, j: int, found: Separation | None) -> list[Note]:
    """Return a warning that names the levels and the terms that separate, with their rows."""
    if found is None:
        return []
    equation = data.equations[j]
    parts, explained = _levels(data, equation, found.rows)
    left = found.rows & ~explained
    if left.any() and (names := _columns(equation, ~explained)):
        verb = "predicts" if len(names) == 1 else "predict"
        parts.insert(0, f"{listing(names)} {verb} the outcome exactly on {counted(left.sum())}")
    text = (
        f"perfect separation: {'; '.join(parts) or 'the regressors predict the outcome exactly'}. "
        "The data bound such a coefficient on one side only, so only a prior gives it a size."
    )
    text += "" if found.complete else " Coefficients that the other rows determine are sound."
    text += " Merge or drop the level or term, or state a prior for it."
    return [Note(text, PerfectSeparationWarning).about(equation.label)]


def _levels(data: Dataset, equation: Equation, separated: Mask) -> tuple[list[str], Mask]:
    """Describe the levels and cells whose rows all separate, and return those rows."""
    coding, outcome, explained = equation.design.coding, equation.outcome, ~np.ones_like(separated)
    imputed = {regressor.name for regressor in data.missing_regressors}
    terms = {
        term.label: [code for own in coding.terms if own.label == term.label for code in own.codes]
        for term in coding.terms
        if term.codes and {*term.codes} <= {*coding.levels} and not coding.sources(term) & imputed
    }
    if separated.all():
        return [], explained
    table, rows = Columns(data.columns, len(data.index)), np.flatnonzero(equation.member)
    parts = []
    for label, codes in sorted(terms.items(), key=lambda item: len(set(item[1]))):
        codes = list(dict.fromkeys(codes))
        keys, cells = [coding.value(code, table, rows) for code in codes], []
        for own in group_rows(keys):
            if not separated[own].all() or explained[own].all():
                continue
            one_sided = np.isinf(outcome.lower[own]).all() or np.isinf(outcome.upper[own]).all()
            if one_sided:
                explained[own] = True
                level = (coding.levels[c][key[own[0]]] for c, key in zip(codes, keys, strict=True))
                cells.append(f"{':'.join(map(show, level))} ({counted(len(own))})")
        if cells:
            more = [f"{len(cells) - _MOST_NAMED} more"] if len(cells) > _MOST_NAMED else []
            noun = "levels" if len(cells) > 1 else "level"
            named = ", ".join(cells[:_MOST_NAMED] + more)
            parts.append(f"'{label}' predicts the outcome exactly at {noun} {named}")
    return parts, explained


def _columns(equation: Equation, rows: Mask) -> list[str]:
    """Name the columns that separate some of these rows."""
    bounds = index_bounds(equation)
    bounds = bounds.take(np.flatnonzero(rows[bounds.source]))
    if (direction := _Constraints(bounds).direction()) is None:
        return []
    matrix = dense_form(bounds.matrix)
    spread = matrix.std(axis=0)
    shares = np.abs(bounds.inverse @ direction[: len(spread)]) * spread
    involved = np.flatnonzero(shares > 1e-5 * shares.max()).tolist()
    # The direction found may mix in bystanders. Name the columns that separate alone, if any do.
    alone = [i for i in involved if not equation.choice and _separates_alone(bounds, matrix[:, i])]
    return [equation.coefficient_names[i] for i in alone or involved]


def _separates_alone(bounds: IndexBounds, column: Floats) -> bool:
    matrix = ((column - column.mean()) / column.std())[:, None]
    if not bounds.cutpoints:
        matrix = np.column_stack([np.ones(len(column)), matrix])
    width = matrix.shape[1]
    alone = replace(bounds, matrix=matrix, centre=np.zeros(width), inverse=np.eye(width))
    return _Constraints(alone).direction() is not None


def _farkas(
    pick: Callable[[Ints], Matrix], times: Callable[[Floats], Floats], total: Floats, size: int
) -> Floats | None:
    """Find b with `A @ b >= 0` and not all zero, given A's rows, products and column sums.

    There is none exactly when positive weights sum A's rows to zero. Non-negative least squares
    finds such weights, or leaves b as its residual. A few rows usually settle it, so the rest
    are added only if they contradict b.
    """
    from scipy import optimize  # slow to import

    chosen = np.arange(0, size, max(1, size // _BATCH))
    while True:
        part = dense_form(pick(chosen))
        weights = optimize.nnls(part.T, -total, maxiter=50 * len(total) + 3 * len(part))[0]
        residual = total + part.T @ weights
        if np.linalg.norm(residual) < 1e-4:
            return None
        direction = residual / np.linalg.norm(residual)
        slack = times(direction)
        against = np.setdiff1d(np.flatnonzero(slack < -_TOLERANCE), chosen)
        if not len(against):
            return direction if slack.max() > 100 * max(_TOLERANCE, -slack.min()) else None
        chosen = np.append(chosen, against[np.argsort(slack[against])[:_BATCH]])
