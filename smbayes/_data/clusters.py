"""Clusters of rows, and the covariance of a sum of scores that allows for them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smbayes._data.weights import Weights
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class Clustering:
    """Which rows may be related.

    Attributes
    ----------
    ways : list of ndarray
        Each row's cluster, in one or two ways. With none, each observation stands alone.
    corrected : bool
        Whether to apply the usual factor for small samples.
    """

    ways: list[Ints]
    corrected: bool

    @property
    def counts(self) -> list[int]:
        """The number of clusters in each way."""
        return [int(way.max()) + 1 for way in self.ways]

    @property
    def df(self) -> int | None:
        """The degrees of freedom of the covariance, unless those of the residuals serve."""
        return min(self.counts) - 1 if self.ways else None

    @property
    def words(self) -> str:
        """A description, such as "40 and 12 clusters"."""
        return " and ".join(f"{count:,}" for count in self.counts) + " clusters"

    def take(self, rows: Mask | Ints) -> "Clustering":
        """Return the clusters of some rows."""
        return replace(self, ways=[pd.factorize(way[rows])[0] for way in self.ways])

    def covariance(self, scores: Floats, weights: Weights, nobs: int, size: int) -> Floats:
        """Return the covariance of the sum of (rows, k) scores, given `size` estimates in all.

        One way of clustering gives ``sum_g S_g S_g'``, where S_g is the weighted sum of cluster g's
        scores. With G clusters, the correction multiplies that by
        ``G / (G - 1) * (nobs - 1) / (nobs - size)``. With no clusters it is
        ``nobs / (nobs - size)``. Two ways add their own covariances, and subtract that of their
        intersections (Cameron, Gelbach and Miller 2011).
        """
        ways, spare = list(self.ways), max(nobs - size, 1)
        if not ways:
            return weights.score_covariance(scores) * (nobs / spare if self.corrected else 1)
        if len(ways) == 2:
            ways.append(pd.factorize(ways[0] * self.counts[1] + ways[1])[0])
        total = np.zeros((scores.shape[1],) * 2)
        for sign, way in zip((1, 1, -1), ways, strict=False):
            sums = sparse.csr_array((weights.multiplier, (way, np.arange(len(scores))))) @ scores
            factor = len(sums) / max(len(sums) - 1, 1) * (nobs - 1) / spare
            total += sign * (factor if self.corrected else 1) * sums.T @ sums
        return total


def listed_ways(groups: Any, frame: pd.DataFrame) -> list[Any] | None:
    """Return the one or two ways that `groups` lists or names, or None if it is anything else.

    The name of a column is replaced by that column. Any other name is left.
    """
    ways = [groups] if isinstance(groups, str) else groups
    if not isinstance(ways, list | tuple) or not 0 < len(ways) <= 2:
        return None
    return [frame[way] if isinstance(way, str) and way in frame else way for way in ways]
