"""The bounds that an equation's outcome puts on a linear index, row by row."""

from dataclasses import dataclass, replace

import numpy as np

from smbayes._data.dataset import Equation
from smbayes._data.factored import Factored, Matrix, dense_form, side_by_side
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class IndexBounds:
    """`lower <= index + error <= upper`, where the index is `(matrix - centre) @ inverse @ slopes`.

    An unordered choice has a row for each alternative that was passed over.

    Attributes
    ----------
    source : ndarray
        The equation's row that each of these comes from.
    levels : ndarray or None
        An ordered outcome's level. Its bounds are then net of the cutpoints beside that level.
    """

    matrix: Matrix
    centre: Floats
    inverse: Floats
    lower: Floats
    upper: Floats
    source: Ints
    levels: Ints | None = None
    cutpoints: int = 0

    def design(self, rows: Ints, *others: Floats) -> Matrix:
        """Return some rows in the orthonormal basis, followed by any other columns."""
        if isinstance(own := self.matrix[rows], Factored) and len(own):
            return side_by_side([own.in_basis(self.centre, self.inverse).conditioned(), *others])
        own = (dense_form(own) - self.centre) @ self.inverse
        return np.hstack([own, *others]) if others else own

    def take(self, rows: Ints) -> "IndexBounds":
        """Return the bounds of some rows."""
        levels = None if self.levels is None else self.levels[rows]
        parts = {"lower": self.lower[rows], "upper": self.upper[rows], "source": self.source[rows]}
        return replace(self, matrix=self.matrix[rows], levels=levels, **parts)  # type: ignore[arg-type]


def binary_bounds(design: Floats, event: Mask, offset: Floats | float = 0.0) -> IndexBounds:
    """Return the bounds of a probit on columns that are orthonormal already."""
    lower, upper = np.where(event, 0, -np.inf) - offset, np.where(event, np.inf, 0) - offset
    width = design.shape[1]
    return IndexBounds(design, np.zeros(width), np.eye(width), lower, upper, np.arange(len(event)))


def index_bounds(equation: Equation) -> IndexBounds:
    """Return an equation's bounds, net of any offset."""
    matrix, basis, values = equation.design.matrix, equation.basis, equation.outcome.values
    if choice := equation.choice:
        rows = [np.flatnonzero(values == state) for state in range(len(choice.levels))]
        parts = [
            matrix[own] @ np.tensordot(-choice.contrasts(state), choice.maps, 1)
            for state, own in enumerate(rows)
        ]
        advantages = np.concatenate(parts, axis=1).reshape(-1, len(choice.names))
        source = np.tile(np.concatenate(rows), len(choice.maps))
        ends = np.zeros(len(source)), np.full(len(source), np.inf)
        return IndexBounds(advantages, basis.centre, basis.inverse, *ends, source)
    cutpoints = len(equation.outcome.cutpoint_names)
    levels, source = values.astype(np.int64) if cutpoints else None, np.arange(len(values))
    lower, upper = equation.bounds()
    own = equation.design.compact
    return IndexBounds(own, basis.centre, basis.inverse, lower, upper, source, levels, cutpoints)
