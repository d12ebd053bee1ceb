"""The likelihood of a multinomial logit, which is one equation with no normal errors.

With the utilities ``u_a = d_a' b``, the probabilities p, and the chosen alternative c::

    log L = -log(sum_a exp(u_a - u_c))
    gradient = -m,    m = sum_a p_a (d_a - d_c)
    Hessian = m m' - sum_a p_a (d_a - d_c) (d_a - d_c)'

Taking each from the chosen alternative keeps their digits where its probability is nearly 1.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from smbayes._likelihood.integrated import posterior_shares
from smbayes._likelihood.likelihood import Likelihood, point_parts
from smbayes._likelihood.rectangles import Accuracy
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers

_TILE = 2048  # rows


@dataclass(frozen=True)
class _Choosers:
    """Some rows that have made one choice, with their (columns, rows) design."""

    chosen: int
    rows: Ints
    design: Floats
    weights: Floats


class MultinomialLogitLikelihood(Likelihood):
    """That likelihood. It has no use for the covariance. See `Likelihood`."""

    dimension, plain = 1, True

    def __init__(self, posterior: Posterior) -> None:
        (equation,) = posterior.data.equations
        choice, weights = equation.choice, equation.weights.multiplier
        assert choice is not None
        # Orthogonal columns lose no digits to a regressor such as the calendar year.
        design, triangle = np.linalg.qr(equation.design.matrix)
        # (alternatives, columns, coefficients), from the working coefficients to each utility's.
        self._maps = np.insert(triangle @ choice.maps @ equation.basis.inverse, choice.base, 0, 0)
        self._rows, self._tiles = len(design), []
        for state in range(len(choice.levels)):
            # A training sample gives the other rows a weight of 0.
            own = np.flatnonzero((equation.outcome.values == state) & (weights > 0))
            for rows in (own[at : at + _TILE] for at in range(0, len(own), _TILE)):
                self._tiles.append(_Choosers(state, rows, design[rows].T.copy(), weights[rows]))

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        size, width, _ = self._maps.shape
        return 3e-7 + 5e-11 * self._maps.size + self._rows * size * (2e-9 + 5e-11 * width)

    def _chances(self, locations: Floats) -> Iterator[tuple[slice, _Choosers, Floats, Floats]]:
        """Yield some points and rows, their log likelihoods, and each alternative's probability."""
        size, width, _ = self._maps.shape
        for part in point_parts(len(locations), size * max(len(t.rows) for t in self._tiles)):
            loadings = np.tensordot(locations[part], self._maps, (1, 2))
            for tile in self._tiles:
                gaps = (loadings - loadings[:, tile.chosen, None]).reshape(-1, width) @ tile.design
                total, chances = posterior_shares(gaps.reshape(len(loadings), size, -1))
                yield part, tile, -total, chances

    def _contrasts(self, tile: _Choosers) -> Floats:
        return np.asarray(self._maps - self._maps[tile.chosen])

    def _scores(self, tile: _Choosers, chances: Floats) -> Floats:
        """Return the (rows, coefficients) derivatives, given the probabilities at one point."""
        products = (chances[:, None] * tile.design).reshape(-1, len(tile.rows))
        return -products.T @ self._contrasts(tile).reshape(len(products), -1)

    def __call__(self, locations: Floats, cov: Floats, floor: Floats | None = None) -> Floats:
        """See `Likelihood`."""
        total = np.zeros(len(locations))
        for part, tile, logs, _ in self._chances(locations):
            total[part] += logs @ tile.weights
        return np.where(np.isnan(total), -np.inf, total)

    def by_row(self, locations: Floats, cov: Floats, accuracy: Accuracy = Accuracy.FULL) -> Floats:
        """See `Likelihood`."""
        out = np.zeros((len(locations), self._rows))
        for part, tile, logs, _ in self._chances(locations):
            out[part, tile.rows] = logs
        return out

    def gradients(self, locations: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
        total = np.zeros(locations.shape)
        for part, tile, _, chances in self._chances(locations):
            sums = (chances * tile.weights) @ tile.design.T
            total[part] -= np.tensordot(sums, self._contrasts(tile), 2)
        return total, np.zeros(cov.shape)

    def coefficient_hessian(self, locations: Floats, cov: Floats, size: int) -> Floats:
        """See `Likelihood`."""
        hessian = np.zeros((size, size))
        for _, tile, _, (chances,) in self._chances(locations):
            scores, contrasts = self._scores(tile, chances), self._contrasts(tile)
            products = ((chances * tile.weights)[:, None] * tile.design) @ tile.design.T
            hessian += (scores.T * tile.weights) @ scores
            hessian -= np.tensordot(contrasts, products @ contrasts, ((0, 1), (0, 1)))
        return hessian

    def coefficient_scores(self, locations: Floats, cov: Floats, out: Floats) -> None:
        """See `Likelihood`."""
        for _, tile, _, (chances,) in self._chances(locations):
            out[tile.rows] = self._scores(tile, chances)

    def near(self, locations: Floats, cov: Floats, evaluations: float, workers: Workers) -> Self:
        """Return the likelihood itself, since no Taylor series applies to it."""
        return self
