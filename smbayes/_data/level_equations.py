"""The normal equations of many dummies, solved without the dummies themselves.

With a dummy for each level in D and weights W, they are ``D'WD x = b``. The largest factor's block
is diagonal, so it is eliminated exactly. What is left is factorised if it is small, and otherwise
solved by conjugate gradients. Either way a pass costs in proportion to the rows and the levels.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, sparse

from smbayes._errors import InputError
from smbayes._typing import Floats, Ints

_DENSE, _DENSE_CELLS = 400, 8  # the levels that are left, and the cells for each row
_SINGULAR, _TOLERANCE, _MOST_STEPS = 1e-11, 1e-12, 20_000
_DAMPING = 1e-9


class Dummies:
    """Factors on the same rows, each of them in the index of one equation.

    A vector over the levels holds one factor's after another's.

    Attributes
    ----------
    owners : list of int
        Each factor's equation.
    """

    def __init__(
        self, codes: list[Ints], sizes: list[int], owners: list[int] | None = None
    ) -> None:
        self.codes, self.sizes, self.owners = codes, sizes, owners or [0] * len(codes)
        self.starts = np.cumsum([0, *sizes])
        self.size, self.first = int(self.starts[-1]), int(np.argmax(sizes))
        self.spans = [slice(*self.starts[s : s + 2]) for s in range(len(sizes))]
        self.rest = np.delete(np.arange(self.size), self.spans[self.first])
        cells = len(self.rest) * sizes[self.first]
        self.dense = len(self.rest) <= _DENSE and cells <= _DENSE_CELLS * len(codes[0]) + 10**5

    def _of(self, j: int) -> list[tuple[Ints, slice]]:
        every = zip(self.codes, self.spans, self.owners, strict=True)
        return [(codes, span) for codes, span, owner in every if owner == j]

    def spread(self, values: Floats, j: int = 0) -> Floats:
        """Return each row's sum of (..., levels) values over an equation's factors."""
        first, *others = (values[..., span].take(codes, axis=-1) for codes, span in self._of(j))
        return sum(others, first)

    def totals(self, values: Floats, j: int = 0) -> Floats:
        """Return the sum of a value on each row at the levels of an equation, and 0 at others."""
        found = np.zeros(self.size)
        for codes, span in self._of(j):
            found[span] = np.bincount(codes, values, span.stop - span.start)
        return found

    def crossed(self, s: int, t: int, weights: Floats | None) -> Any:
        """Return the block of D'WD for two factors."""
        shape = self.sizes[s], self.sizes[t]
        if weights is None:
            return np.zeros(shape) if self.dense else sparse.coo_array(shape)
        if self.dense:
            cells = self.codes[s] * np.int64(shape[1]) + self.codes[t]
            return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
        return sparse.coo_array((weights, (self.codes[s], self.codes[t])), shape)


class LevelEquations:
    """D'WD, where `weights` has a value on each row for pairs of equations that are related.

    It is singular with two factors or more, and any one solution serves.

    Attributes
    ----------
    rank : int or None
        Its rank, where that is known.
    """

    def __init__(
        self, dummies: Dummies, weights: Mapping[tuple[int, int], Floats], *, damped: bool = False
    ) -> None:
        """Take `damped` for Newton's steps, whose weights vanish on rows that effects separate."""
        self._dummies, owners, first = dummies, dummies.owners, dummies.first
        diagonal = sum(dummies.totals(weights[j, j], j) for j in set(owners))
        self._diagonal = np.maximum(diagonal, 1e-13 * np.max(diagonal))
        if damped and not dummies.dense:
            self._diagonal += _DAMPING * self._diagonal.mean()
        self._own = self._diagonal[dummies.spans[first]]
        self.rank: int | None = len(self._own)
        if not (others := [s for s in range(len(owners)) if s != first]):
            return

        def block(s: int, t: int) -> Any:
            if s == t:
                own = self._diagonal[dummies.spans[s]]
                return np.diag(own) if dummies.dense else sparse.diags_array(own)
            return dummies.crossed(s, t, weights.get((owners[s], owners[t])))

        join: Any = np.block if dummies.dense else lambda b: sparse.block_array(b, format="csr")
        self._border = join([[block(first, t) for t in others]])
        self._corner = join([[block(s, t) for t in others] for s in others])
        if not dummies.dense:
            self.rank = None
            return
        self._unit = unit = self._diagonal[dummies.rest] ** -0.5
        scaled = self._border / np.sqrt(self._own)[:, None]
        left = (self._corner - scaled.T @ scaled) * np.outer(unit, unit)
        root, order, rank, _ = linalg.lapack.dpstrf(left, tol=_SINGULAR)
        rank = rank if left.diagonal().max() > _SINGULAR else 0
        self._root, self._order = root[:rank, :rank], order[:rank] - 1
        self.rank += rank

    def solve(self, right: Floats, tolerance: float = _TOLERANCE) -> Floats:
        """Return a solution for one right-hand side."""
        dummies, found = self._dummies, np.empty(len(right))
        span, rest = dummies.spans[dummies.first], dummies.rest
        found[span] = right[span] / self._own
        if len(rest):
            left = right[rest] - found[span] @ self._border
            size = tolerance**2 * float(right @ (right / self._diagonal))
            found[rest] = self._factorised(left) if dummies.dense else self._iterated(left, size)
            found[span] -= self._border @ found[rest] / self._own
        return found

    def _factorised(self, right: Floats) -> Floats:
        found = np.zeros(len(right))
        if len(at := self._order):
            found[at] = linalg.lapack.dpotrs(self._root, (right * self._unit)[at])[0]
        return np.asarray(found * self._unit)

    def _iterated(self, right: Floats, size: float) -> Floats:
        """Run conjugate gradients, until the residual is within that squared size."""
        diagonal, transposed = self._diagonal[self._dummies.rest], self._border.T
        found, direction = np.zeros(len(right)), right / diagonal
        error = right @ direction
        for _ in range(_MOST_STEPS):
            if not error > size:
                return found
            image = self._corner @ direction - transposed @ (self._border @ direction / self._own)
            # Only rounding leads into a direction that the dummies do not determine.
            if not (bend := direction @ image) > 1e-14 * (direction**2 @ diagonal):
                return found
            found += error / bend * direction
            right = right - error / bend * image
            before, error = error, right @ (right / diagonal)
            direction = right / diagonal + error / before * direction
        raise InputError(
            "The absorbed effects cannot be solved for, since too few rows link the levels of one "
            "factor to those of another. Absorb fewer or coarser factors."
        )
