"""A sum of very many rows' log likelihoods, as a quartic Taylor series with a bound on its error.

With very many rows no index moves far across the posterior. The series' coefficients then stand in
for the rows, and an evaluation costs nothing that grows with them.
"""

from typing import Any

import numpy as np

from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.patterns import ResponsePattern, Tile
from smbayes._outcomes.normal_mass import log_between
from smbayes._typing import Floats, Mask
from smbayes._workers import Workers

FIFTH = 0.26  # above the largest fifth derivative of log Phi
TOLERANCE = 1e-4  # on the log likelihood of a pattern, so no weight is out by more than 0.01%
_STEP = 512  # rows


def worth_a_series(pattern: ResponsePattern, evaluations: float) -> bool:
    """Say whether a series would cost well under this many evaluations."""
    return pattern.size > 2000 and 30 + len(pattern.columns) ** 4 / 150 < evaluations / 2


class Series:
    """The sum over rows of log Phi(loadings @ row), for loadings near `centre`.

    The bound is ready at once, and the series after `expand`. Only the loadings in `moving` may
    leave the centre. A subclass may sum another function.
    """

    def __init__(self, tiles: list[Tile], centre: Floats, moving: slice = slice(None)) -> None:
        self._tiles, self._centre = tiles, centre
        self._first, self._second = np.triu_indices(len(centre))
        self._reach, self._growth = np.zeros((len(centre), len(centre))), 0.0
        for tile in tiles:
            sizes = np.sqrt(np.einsum("cr,cr->r", tile.data[moving], tile.data[moving]))
            fifth = self._fifth(tile)
            self._reach += (tile.data * (tile.weights * fifth * sizes**3)) @ tile.data.T
            self._growth = max(self._growth, sizes.max() if np.ndim(fifth) else 0.0)

    def _fifth(self, tile: Tile) -> Any:
        """Return a bound on all fifth derivatives, or each row's, if that grows at most as exp."""
        return FIFTH

    def _derivatives(self, tile: Tile) -> list[Floats]:
        """Return each row's function at the centre, and its first four derivatives."""
        index = self._centre @ tile.data
        value = log_between(None, index)
        one = np.exp(-0.5 * index * index - LOG_ROOT_2PI - value)
        two = -one * (index + one)
        three = -two * (index + one) - one * (1 + two)
        return [value, one, two, three, -three * (index + 2 * one) - 2 * two * (1 + two)]

    def covers(self, loadings: Floats) -> Mask:
        """Say where Lagrange's remainder is within the tolerance.

        For rows x with weights w, and ``step = loadings - centre``, the remainder is at most
        ``sum(w * f * |x @ step| ** 5) / 120``, where f bounds the row's fifth derivative.
        """
        step = loadings - self._centre
        # For each row x, |x @ step| ** 5 is at most (|x| |step|) ** 3 (x @ step) ** 2.
        length = np.linalg.norm(step, axis=1)
        bound = length**3 * (step @ self._reach * step).sum(axis=1) * np.exp(self._growth * length)
        return np.asarray(bound / 120 < TOLERANCE)

    def expand(self, workers: Workers) -> None:
        """Work out the coefficients."""
        batches = [self._tiles[at : at + 8] for at in range(0, len(self._tiles), 8)]
        self._terms = [
            np.sum(p, axis=0) for p in zip(*workers.map(self._sum, batches), strict=True)
        ]

    def _sum(self, tiles: list[Tile]) -> list[Floats]:
        """Return the series' coefficients of degree 0, of degrees 1 and 2, and of 3 and 4."""
        width, pairs = len(self._centre), len(self._first)
        low, high = np.zeros((width, width + 1)), np.zeros((width + pairs, pairs))
        height = np.zeros(())
        for tile in tiles:
            value, one, two, three, four = self._derivatives(tile)
            one, two, three, four = (d * tile.weights for d in (one, two / 2, three / 6, four / 24))
            height += value @ tile.weights
            low += tile.data @ np.vstack([one, tile.data * two]).T
            for at in range(0, len(value), _STEP):
                rows = slice(at, at + _STEP)
                data = tile.data[:, rows]
                products = data[self._first] * data[self._second]
                high[:width] += (data * three[rows]) @ products.T
                high[width:] += (products * four[rows]) @ products.T
        return [height, low, high]

    def __call__(self, loadings: Floats) -> Floats:
        """Return the sum for each of (points, columns) loadings."""
        height, low, high = self._terms
        step = loadings - self._centre
        twice = 2 - (self._first == self._second)
        pairs = step[:, self._first] * step[:, self._second] * twice
        total = height + ((step @ low[:, 1:] + low[:, 0]) * step).sum(axis=1)
        return np.asarray(total + (np.hstack([step, pairs]) @ high * pairs).sum(axis=1))
