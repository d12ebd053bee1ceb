"""An orthonormal basis for a design matrix, and the check that it has full rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from smbayes._data.factored import Factored, Matrix, compressed, dense_form, factorise, side_by_side
from smbayes._data.weights import Weights
from smbayes._errors import InputError, listing
from smbayes._typing import Floats

# A column is redundant when the others leave this share of its spread. Single precision
# rounding leaves about 3e-8, and a cubic in the calendar year about 1e-6.
_REDUNDANT = 1e-7
_BLOCK = 4096


class Collinear(InputError):
    """A column that the others reproduce."""


@dataclass(frozen=True)
class Basis:
    """The map to orthonormal columns, ``Q = (X - centre) @ inverse``, with ``Q'WQ / n = I``.

    W holds the rows' weights, and n is their sum. Coefficients b on Q are ``inverse @ b`` on X.

    Attributes
    ----------
    centre : ndarray
        The column means where cutpoints replace the intercept, otherwise zeros.
    triangle, inverse : ndarray
        The upper triangular root of the mean cross-product, and its inverse.
    constant : ndarray or None
        Coefficients that make the index 1 on every row, if there are any.
    """

    centre: Floats
    triangle: Floats
    inverse: Floats
    constant: Floats | None

    def apply(self, matrix: Floats) -> Floats:
        """Return rows of the design matrix in this basis."""
        return (matrix - self.centre if self.centre.any() else matrix) @ self.inverse


def triangular_root(parts: Sequence[Matrix], weights: Weights | None = None) -> Floats:
    """Return the square R with R'R = A' diag(weights) A, where A is `parts` side by side."""
    factors = None if weights is None or weights.is_unit else np.sqrt(weights.multiplier)
    tall = len(parts[0]) > 2 * sum(part.shape[1] for part in parts)
    own = [factorise(part) if tall else part for part in parts]
    if any(isinstance(part, Factored) for part in own):
        whole = side_by_side(own)
        if found := compressed(whole if factors is None else whole.scaled(factors)):
            along, across = found[0], _dense_root([found[1]], None)
            rows = np.vstack([along @ whole.mapping, across @ whole.mapping[: len(across)]])
            return _dense_root([rows], None)
    return _dense_root(list(map(dense_form, parts)), factors)


def _dense_root(parts: list[Floats], factors: Floats | None) -> Floats:
    """Return that root by way of blocks of rows, so that A is never formed."""
    width = sum(part.shape[1] for part in parts)
    root = np.zeros((width, width))
    step = max(_BLOCK, 4 * width)
    for start in range(0, len(parts[0]), step):
        rows = slice(start, start + step)
        stacked = np.empty((width + len(parts[0][rows]), width), order="F")
        stacked[:width] = root
        np.concatenate([part[rows] for part in parts], axis=1, out=stacked[width:])
        if factors is not None:
            stacked[width:] *= factors[rows, None]
        root = np.triu(linalg.lapack.dgeqrf(stacked, overwrite_a=True)[0][:width])
    return root * np.where(np.diag(root) < 0, -1, 1)[:, None]


def redundancy_floor(root: Floats) -> Floats:
    """Return what must be left of each column, given the root of a 1 and those, with a first 1."""
    return _REDUNDANT * np.linalg.norm(root[1:, 1:], axis=0) + 1e-13 * np.abs(root[0, 1:])


def orthonormalise(
    matrix: Matrix, names: list[str], weights: Weights | None, *, centred: bool
) -> Basis:
    """Return the basis, or raise an error that names collinear columns."""
    # With a column of ones first, the rest of the root describes the centred columns.
    root = triangular_root([np.broadcast_to(1.0, (len(matrix), 1)), matrix], weights)
    root /= root[0, 0]
    means, spread = root[0, 1:], np.linalg.norm(root[1:, 1:], axis=0)
    floor = redundancy_floor(root)
    if centred:
        _check_rank(root, ["the cutpoints", *names], np.append(0, floor))
        return Basis(means, root[1:, 1:], _invert(root[1:, 1:]), None)
    triangle = triangular_root([root[:, 1:]])
    _check_rank(triangle, names, floor)
    inverse = _invert(triangle)
    projection = inverse.T @ means  # of a column of ones on the basis
    constant = None
    if (spread <= 1e-13 * np.abs(means)).any():
        constant = np.where(spread <= 1e-13 * np.abs(means), 1 / np.where(means, means, 1), 0.0)
    elif 1 - projection @ projection < 1e-12:
        constant = inverse @ projection
    return Basis(np.zeros(len(names)), triangle, inverse, constant)


def _invert(triangle: Floats) -> Floats:
    return linalg.solve_triangular(triangle, np.eye(len(triangle))) if len(triangle) else triangle


def _check_rank(triangle: Floats, names: list[str], floor: Floats) -> None:
    redundant = np.flatnonzero(np.diag(triangle) <= floor)
    if not len(redundant):
        return
    j = redundant[0]
    sizes = np.linalg.norm(triangle, axis=0)
    if not sizes[j]:
        raise Collinear(f"'{names[j]}' is 0 on every row of the sample. Remove the term.")
    shares = np.abs(linalg.solve_triangular(triangle[:j, :j], triangle[:j, j])) * sizes[:j]
    others = [names[i] for i in np.flatnonzero(shares > 1e-6 * sizes[j])]
    if others in (["Intercept"], ["the cutpoints"]):
        raise Collinear(
            f"'{names[j]}' is constant on the rows of the sample, so it is collinear with "
            f"{others[0]}. Remove the term."
        )
    raise Collinear(
        f"'{names[j]}' is collinear with {listing(others, 12)} on the rows of the sample. Remove "
        "one of them or, for high powers of a variable, centre it first."
    )
