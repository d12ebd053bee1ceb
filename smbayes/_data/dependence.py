"""Covariances of a sum of scores that allow for leverage, or for serial correlation."""

from dataclasses import dataclass, replace

from smbayes._data.clusters import Clustering
from smbayes._data.weights import Weights
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class Leveraged(Clustering):
    """Independent rows whose residuals are too small by known factors (MacKinnon and White 1985).

    Attributes
    ----------
    factors : ndarray
        What multiplies each row's scores: ``1 / sqrt(1 - h)`` in HC2, and ``1 / (1 - h)`` in HC3.
    """

    factors: Floats

    def take(self, rows: Mask | Ints) -> "Leveraged":
        """Return it for some rows."""
        return replace(self, factors=self.factors[rows])

    def covariance(self, scores: Floats, weights: Weights, nobs: int, size: int) -> Floats:
        """Return the covariance of the weighted sum of (rows, k) scores."""
        return weights.score_covariance(scores * self.factors[:, None])


@dataclass(frozen=True)
class Serial(Clustering):
    """Rows in the order of time, each related to its neighbours (Newey and West 1987).

    Attributes
    ----------
    kernel : ndarray
        The weights of the autocovariances, from lag 0.
    """

    kernel: Floats

    def covariance(self, scores: Floats, weights: Weights, nobs: int, size: int) -> Floats:
        """Return ``k_0 G_0 + sum_l k_l (G_l + G_l')``, where ``G_l = sum_t s_t s_(t-l)'``.

        The correction multiplies that by ``nobs / (nobs - size)``.
        """
        scores = scores * weights.multiplier[:, None]
        earlier = self.kernel[0] / 2 * scores
        for lag, weight in enumerate(self.kernel[1:], 1):
            earlier[lag:] += weight * scores[:-lag]
        half = scores.T @ earlier
        total: Floats = half + half.T
        return total * (nobs / max(nobs - size, 1) if self.corrected else 1)
