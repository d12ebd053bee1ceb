"""Matrices that are mostly dummies, held so that a row costs by the factor and not by the level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from smbayes._typing import Floats, Ints

LEAST_CELLS = 100_000  # below this many, dummies are cheaper as ordinary columns
_LEAST_COLUMNS = 16
_DENSEST = 1 / 6  # share of a dummy's rows that may be other than 0
_GAIN = 5  # dummies that one level code must stand for


@dataclass(frozen=True)
class Factored:
    """The matrix ``[dense, dummies] @ mapping``, which is never formed.

    Attributes
    ----------
    dense : ndarray
        (rows, a few) ordinary columns.
    dummies : sparse array
        (rows, many) columns that are mostly 0. The other entries need not be 1.
    mapping : ndarray
        From those *stored* columns to the matrix's own.
    """

    dense: Floats
    dummies: sparse.csr_array
    mapping: Floats

    __array_ufunc__ = None  # so that numpy refuses it, and does not read it row by row

    @classmethod
    def plain(cls, matrix: Floats) -> "Factored":
        """Return a matrix with all its columns dense."""
        return cls(matrix, sparse.csr_array((len(matrix), 0)), np.eye(matrix.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.dense), self.mapping.shape[1]

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Ints | slice) -> "Factored":
        return replace(self, dense=self.dense[rows], dummies=self.dummies[rows])

    def __matmul__(self, right: Floats) -> Floats:
        own, levels = np.split(self.mapping @ right, [self.dense.shape[1]])
        return np.asarray(self.dense @ own + self.dummies @ levels)

    def toarray(self) -> Floats:
        """Return the matrix itself."""
        own, levels = np.split(self.mapping, [self.dense.shape[1]])
        return np.asarray(self.dense @ own + self.dummies @ levels)

    def scaled(self, factors: Floats) -> "Factored":
        """Return the matrix with each row multiplied by its factor."""
        own = self.dummies
        values = own.data * np.repeat(factors, np.diff(own.indptr))
        dummies = sparse.csr_array((values, own.indices, own.indptr), own.shape)
        return Factored(self.dense * factors[:, None], dummies, self.mapping)

    def in_basis(self, centre: Floats, inverse: Floats) -> "Factored":
        """Return ``(A - centre) @ inverse``."""
        if not centre.any():
            return replace(self, mapping=self.mapping @ inverse)
        dense = np.column_stack([np.ones(len(self)), self.dense])
        return Factored(dense, self.dummies, np.vstack([-centre, self.mapping]) @ inverse)

    def conditioned(self) -> "Factored":
        """Return the same matrix with orthogonal dense columns, so that no product loses digits."""
        first, (own, levels) = self.dense[0], np.split(self.mapping, [self.dense.shape[1]])
        varies = (self.dense != first).any(axis=0)
        columns = np.ones((len(self), 1 + varies.sum()), order="F")
        np.subtract(self.dense[:, varies], first[varies], out=columns[:, 1:])
        dense, triangle = linalg.qr(columns, overwrite_a=True, mode="economic", check_finite=False)
        own = triangle @ np.vstack([first @ own, own[varies]])
        return Factored(dense, self.dummies, np.vstack([own, levels]))


Matrix = Floats | Factored


def dense_form(matrix: Matrix) -> Floats:
    """Return a matrix as an ordinary array."""
    return matrix.toarray() if isinstance(matrix, Factored) else matrix


def scaled(matrix: Matrix, factors: Floats) -> Matrix:
    """Return a matrix with each row multiplied by its factor."""
    return matrix.scaled(factors) if isinstance(matrix, Factored) else factors[:, None] * matrix


def sums(matrix: Matrix, weights: Floats) -> Floats:
    """Return the weighted sum of the rows."""
    if not isinstance(matrix, Factored):
        return weights @ matrix
    stored = np.append(weights @ matrix.dense, matrix.dummies.T @ weights)
    return np.asarray(stored @ matrix.mapping)


def cross(matrix: Matrix, weights: Floats) -> Floats:
    """Return ``A' diag(weights) A``."""
    if not len(matrix):
        return np.zeros((matrix.shape[1],) * 2)
    if not isinstance(matrix, Factored):
        return (matrix.T * weights) @ matrix
    weighted, across = matrix.scaled(weights), matrix.dummies.T
    mixed, among = across @ weighted.dense, (across @ weighted.dummies).toarray()
    stored = np.block([[matrix.dense.T @ weighted.dense, mixed.T], [mixed, among]])
    return np.asarray(matrix.mapping.T @ stored @ matrix.mapping)


def factorise(matrix: Matrix) -> Matrix:
    """Return a matrix as `Factored` if it has enough dummies for that to pay, or else unchanged."""
    rows, width = matrix.shape
    if isinstance(matrix, Factored) or width < _LEAST_COLUMNS or rows * width < LEAST_CELLS:
        return matrix
    # The rows are picked at random, since a panel's come in cycles.
    some = np.random.default_rng(0).integers(rows, size=400)
    thin = (matrix[some] != 0).mean(axis=0) < _DENSEST
    if thin.sum() < _LEAST_COLUMNS or rows * thin.sum() < LEAST_CELLS:
        return matrix
    filled = matrix != 0
    filled[:, ~thin] = False
    if filled.flags.f_contiguous:
        columns, at = np.divmod(np.flatnonzero(filled.T), rows)
    else:
        at, columns = np.divmod(np.flatnonzero(filled), width)
    if _GAIN * np.bincount(at, minlength=1).max() > thin.sum():
        return matrix
    places = at, (np.cumsum(thin) - 1)[columns]
    dummies = sparse.csr_array((matrix[at, columns], places), (rows, thin.sum()))
    return Factored(matrix[:, ~thin], dummies, np.eye(width)[np.argsort(thin, kind="stable")])


def side_by_side(parts: Sequence[Matrix]) -> Factored:
    """Join matrices of the same rows. A column that several of them store is stored once."""
    own = [part if isinstance(part, Factored) else Factored.plain(part) for part in parts]
    dense = np.concatenate([part.dense.T for part in own]).T
    pieces = [part.dummies for part in own if part.dummies.shape[1]] or [own[0].dummies]
    dummies = sparse.hstack(pieces, format="csr") if len(pieces) > 1 else pieces[0]
    maps = [np.split(part.mapping, [part.dense.shape[1]]) for part in own]
    upper, lower = (linalg.block_diag(*blocks) for blocks in zip(*maps, strict=True))
    if len(pieces) > 1:
        probe = np.random.default_rng(0).random(len(dense))
        kept, twins = _twins(np.array([(column * probe).sum() for column in dense.T]))
        if all(np.array_equal(dense[:, at], dense[:, kept[k]]) for at, k in enumerate(twins)):
            dense, upper = dense[:, kept], _summed(upper, twins)
        kept, twins = _twins(probe @ dummies)
        if not (dummies[:, kept[twins]] != dummies).nnz:
            dummies, lower = dummies[:, kept], _summed(lower, twins)
    return Factored(dense, dummies, np.vstack([upper, lower]))


def _twins(keys: Floats) -> tuple[Ints, Ints]:
    """Return the first position of each distinct key, and which of those each key is."""
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _summed(mapping: Floats, twins: Ints) -> Floats:
    size, distinct = len(twins), len(set(twins))
    adder = sparse.csr_array((np.ones(size), (twins, np.arange(size))), (distinct, size))
    return np.asarray(adder @ mapping)


def compressed(matrix: Factored) -> tuple[Floats, Floats] | None:
    """Split a matrix into its parts along and across its dummies.

    The first is a few rows of the stored columns, and the second is all the rows of the dense
    ones. Their cross-products add up to those of the stored columns. Only the dummies' own
    cross-products are formed, so None is returned if they are too near to collinear for that.
    """
    dense, dummies = matrix.dense, matrix.dummies
    among = (dummies.T @ dummies).toarray()
    sizes = np.sqrt(among.diagonal())
    unit = 1 / np.where(sizes > 0, sizes, 1)
    root, order, rank, _ = linalg.lapack.dpstrf(among * np.outer(unit, unit), tol=1e-5)
    if not rank:
        return None
    order = order - 1
    root, chosen, rest = np.triu(root[:rank]) * sizes[order], order[:rank], order[rank:]
    triangle, spanning = np.asfortranarray(root[:, :rank]), dummies[:, chosen]
    # The dummies that were passed over must be reproduced to rounding. One mixture tests them all.
    mixture = dummies[:, rest] @ (unit[rest] * np.random.default_rng(0).uniform(1, 2, len(rest)))
    left, slopes = np.column_stack([dense, mixture]), np.zeros((rank, dense.shape[1] + 1))
    for _ in range(2):
        step = linalg.cho_solve((triangle, False), spanning.T @ left, check_finite=False)
        left, slopes = left - spanning @ step, slopes + step
    if not np.linalg.norm(left[:, -1]) < 1e-12:
        return None
    return np.hstack([triangle @ slopes[:, :-1], root[:, np.argsort(order)]]), left[:, :-1]
