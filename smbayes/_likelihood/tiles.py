"""A few thousand rows of a response pattern, and products with their columns.

The likelihood is written in *working* columns, which are orthonormal and so all dense. A pattern
with many dummies *stores* other columns: a few dense ones, then the dummies as level codes. Its
`mapping` turns loadings on the working columns into loadings on the stored ones, once for all its
tiles. Without dummies, the two kinds of column are the same.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smbayes._data.factored import Factored
from smbayes._kernels import dummies as kernels
from smbayes._kernels.dummy_batches import TERMS
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class Dummies:
    """A tile's dummies, as the kernels take them, and the whole tile as a `Factored` matrix."""

    codes: np.ndarray
    values: Floats
    matrix: Factored

    @classmethod
    def of(cls, matrix: Factored) -> "Dummies":
        """Lay out the dummies of a matrix."""
        own, counts = matrix.dummies, np.diff(matrix.dummies.indptr)
        rows = np.repeat(np.arange(len(counts)), counts)
        places, shape = (np.arange(own.nnz) - own.indptr[rows], rows), (counts.max(), len(counts))
        codes, values = np.zeros(shape, dtype=np.uint32), np.zeros(shape)
        codes[places], values[places] = own.indices + matrix.dense.shape[1], own.data
        return cls(codes, values, matrix)


@dataclass(frozen=True)
class Tile:
    """Some rows of a response pattern, few enough to stay in the cache.

    Attributes
    ----------
    dense : ndarray
        (columns, rows): the stored columns that are not `dummies`.
    widths, cuts : dict
        By position in the pattern: the width of an interval, and for an ordered outcome the
        position among the parameters of the cutpoint that is added to its limit.
    """

    rows: Ints
    dense: Floats
    weights: Floats
    widths: dict[int, Floats]
    cuts: dict[int, Ints]
    dummies: Dummies | None = None

    @cached_property
    def data(self) -> Floats:
        """The `working` columns, kept for repeated use."""
        return np.ascontiguousarray(self.working())

    @cached_property
    def terms(self) -> tuple[np.ndarray, Floats]:
        """Each row's stored columns and its entries there, as the kernels of batches take them."""
        assert self.dummies is not None
        dense, used = len(self.dense), len(self.dense) + len(self.dummies.codes)
        values = np.zeros((len(self.rows), -(-used // TERMS) * TERMS))
        codes = np.zeros(values.shape, dtype=np.uint32)
        codes[:, :dense], codes[:, dense:used] = np.arange(dense), self.dummies.codes.T
        values[:, :dense], values[:, dense:used] = self.dense.T, self.dummies.values.T
        return codes, values

    @property
    def width(self) -> int:
        """The number of stored columns."""
        return len(self.dummies.matrix.mapping if self.dummies else self.dense)

    @property
    def products(self) -> int:
        """The number of dense columns that would cost as much as the stored ones."""
        return len(self.dense) + (4 * len(self.dummies.codes) if self.dummies else 0)

    def working(self) -> Floats:
        """Return (columns, rows): each equation's regressors, then its value or limit if not 0."""
        return self.dummies.matrix.toarray().T if self.dummies else self.dense

    def times(self, loadings: Floats) -> Floats:
        """Return the (..., rows) products of loadings on the stored columns with those."""
        if not (dummies := self.dummies):
            return loadings @ self.dense
        flat = np.ascontiguousarray(loadings.reshape(-1, self.width))
        out = flat[:, : len(self.dense)] @ self.dense
        kernels.add_levels(flat, dummies.codes, dummies.values, out)
        return out.reshape(*loadings.shape[:-1], len(self.weights))

    def sums(self, scores: Floats) -> Floats:
        """Return the sums of (points, rows) scores times each stored column."""
        if not (dummies := self.dummies):
            return scores @ self.dense.T
        out = np.zeros((len(scores), self.width))
        out[:, : len(self.dense)] = scores @ self.dense.T
        kernels.add_level_sums(np.ascontiguousarray(scores), dummies.codes, dummies.values, out)
        return out

    def add_cross(self, weights: Floats, out: Floats) -> None:
        """Add the weighted cross-products of the stored columns to `out`."""
        out[: len(self.dense), : len(self.dense)] += (self.dense * weights) @ self.dense.T
        if dummies := self.dummies:
            kernels.add_level_products(weights, self.dense, dummies.codes, dummies.values, out)
