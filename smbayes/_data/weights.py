"""How much each row counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class Weights:
    """The weights of `size` rows. Every weighted sum in the package goes through this record.

    Sums and means use `multiplier`. Only `counts` may repeat rows or set the number of
    observations.

    Attributes
    ----------
    counts : ndarray or None
        Frequency weights: the identical observations that each row stands for. None means one each.
        A training sample gives the rows that it leaves out a count of 0.
    sampling : ndarray or None
        Sampling weights, scaled to a mean of 1 over the system's rows or a panel's units. They
        multiply a row's term, but each row stays one observation.
    """

    size: int
    counts: Ints | None = None
    sampling: Floats | None = None

    @property
    def is_unit(self) -> bool:
        """Whether no weights were given."""
        return self.counts is None and self.sampling is None

    @property
    def frequencies(self) -> Ints:
        """The observations in each row, read-only."""
        return np.broadcast_to(np.int64(1), self.size) if self.counts is None else self.counts

    @property
    def multiplier(self) -> Floats:
        """What multiplies each row's term in a log likelihood or an average, read-only."""
        if self.counts is None:
            return np.broadcast_to(1.0 if self.sampling is None else self.sampling, self.size)
        return np.asarray(self.counts * (1.0 if self.sampling is None else self.sampling))

    @property
    def shares(self) -> Floats:
        """The multipliers, scaled to sum to 1."""
        multiplier = self.multiplier
        return np.asarray(multiplier / multiplier.sum())

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self.size if self.counts is None else int(self.counts.sum())

    @property
    def noun(self) -> str:
        """What a message calls the things that `nobs` counts."""
        return "row" if self.counts is None else "observation"

    def take(self, rows: Mask | Ints) -> "Weights":
        """Return the weights of the rows that a mask or positions pick."""
        size = int(rows.sum()) if rows.dtype == bool else len(rows)
        counts, sampling = self.counts, self.sampling
        return Weights(
            size,
            None if counts is None else counts[rows],
            None if sampling is None else sampling[rows],
        )

    def count(self, rows: Mask | Ints) -> int:
        """Return the number of observations in some rows."""
        return self.take(rows).nobs

    def tally(self, codes: Any, size: int = 0) -> Ints:
        """Return the number of observations at each of the codes 0, 1, 2 and so on."""
        return np.bincount(np.asarray(codes, np.int64), self.counts, size).astype(np.int64)

    def totals(self, codes: Any, size: int = 0) -> Floats:
        """Return the sum of the multipliers at each of those codes."""
        return np.asarray(np.bincount(np.asarray(codes, np.int64), self.multiplier, size))

    def mean(self, values: Floats) -> Any:
        """Return the weighted mean over the first axis."""
        return values.mean(axis=0) if self.is_unit else self.shares @ values

    def repeat(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Return values with each row once for every observation in it."""
        return values if self.counts is None else np.repeat(values, self.counts, axis=axis)

    def score_covariance(self, scores: Floats) -> Floats:
        """Return the covariance of the weighted sum of independent rows' (rows, k) scores.

        That is the sum of ``n_i w_i**2 s_i s_i'``, since a row holds `n_i` independent observations
        of the sampling weight `w_i`.
        """
        factors = self.multiplier * (1.0 if self.sampling is None else self.sampling)
        return np.asarray((scores.T * factors) @ scores)
