"""Inference from bootstrap replicates."""

from typing import Any

import numpy as np
import pandas as pd

from smbayes._errors import Unavailable
from smbayes._tables.inference import Asymptotic, Inference
from smbayes._typing import Floats, Mask

_PROBE = 0.01  # standard errors
_LEANS = 0.05  # the share of a variance that parameters held at their estimates may hide
_LONG_TAILS = 2.0  # the s.d., over that of a normal with the same quartiles


class Replicated(Asymptotic):
    """Estimates whose covariance is that of their replicates, with normal or t intervals.

    A resample may leave a parameter undetermined, as when it lacks a rare level. The parameter then
    stands at its estimate, and that replicate counts only for the quantities that hardly depend on
    it. *Probes* tell which those are: each is the estimate with one such parameter moved a little.
    A quantity for which fewer than half of the replicates count has no standard error.

    Parameters
    ----------
    values : ndarray
        The (points, quantities) values at the estimate, at each replicate, and at each probe.
    lacking : ndarray
        (replicates, probes): whether a replicate leaves that probe's parameter undetermined.

    Attributes
    ----------
    counts : ndarray
        The number of replicates that count for each quantity.
    """

    has_draws = True

    @np.errstate(all="ignore")
    def __init__(self, values: Floats, lacking: Mask, df: float = np.inf) -> None:
        self._values, self._lacking, self.size = values, lacking, len(lacking)
        mean, self._own, probes = values[0], *np.split(values[1:], [self.size])
        self._known = np.broadcast_to(True, self._own.shape)
        if len(probes):
            hidden = lacking @ np.nan_to_num((probes - mean) / _PROBE) ** 2
            rounding = (1e-9 * abs(mean) + 1e-12) ** 2
            self._known = ~(hidden > _LEANS * self._own.var(axis=0) + rounding)
        self.counts = self._known.sum(axis=0)
        changes = (self._own - mean) * self._known
        changes -= changes.sum(axis=0) / np.maximum(self.counts, 1) * self._known
        root = changes / np.sqrt(np.maximum(self.counts - 1, 1))
        unknown = np.where(self.counts < max(self.size / 2, 2), np.inf, 0)
        super().__init__(mean, None, root, unknown[None], df)

    @classmethod
    def of_parameters(
        cls, estimates: Floats, replicates: Floats, unknown: Mask, df: float = np.inf
    ) -> "Replicated":
        """Return the inference on parameters, given where the replicates leave them `unknown`."""
        places = np.flatnonzero(unknown.any(axis=0))
        known = ~unknown[:, places]
        squares = (replicates[:, places] - estimates[places]) ** 2 * known
        sd = np.sqrt(squares.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
        probes = np.tile(estimates, (len(places), 1))
        probes[np.arange(len(places)), places] += _PROBE * np.where(sd > 0, sd, 1)
        return cls(np.vstack([estimates, replicates, probes]), ~known, df)

    def take(self, positions: list[int]) -> Asymptotic:
        """Return the inference on some of the quantities."""
        return self.of(self._values[:, positions]).within(*self._range[:, positions])

    def points(self) -> Floats:
        """Return the estimate, the replicates and the probes."""
        return self._values

    def of(self, values: Floats) -> "Replicated":
        """Return the inference on a function, from its (points, outputs) values at `points`."""
        return Replicated(values, self._lacking, self._df)

    def _combined(self, matrix: Floats, shift: Floats) -> "Replicated":
        used = matrix.any(axis=0)
        return self.of(self._values[:, used] @ matrix[:, used].T + shift)

    def thinned(self, least: int) -> "Replicated":
        """Return the first so many replicates, if that is at most half of them."""
        if self.size < 2 * least:
            return self
        values = np.delete(self._values, slice(1 + least, 1 + self.size), axis=0)
        return Replicated(values, self._lacking[:least], self._df)

    def frame(self, names: Any) -> pd.DataFrame:
        """Return the replicates, with NaN where one does not count."""
        index = pd.RangeIndex(self.size, name="replicate")
        return pd.DataFrame(np.where(self._known, self._own, np.nan), index, names)

    def long_tails(self) -> Mask:
        """Return the quantities whose standard errors a few replicates decide."""
        found = np.zeros(len(self.mean), dtype=bool)
        for at in np.flatnonzero((self.sd > 1e-9 * abs(self.mean)) & (self.counts >= 50)):
            low, high = np.quantile(self._own[self._known[:, at], at], [0.25, 0.75])
            found[at] = high > low and self.sd[at] > _LONG_TAILS * (high - low) / 1.349
        return found


def replicates_of(inference: Inference, names: Any) -> pd.DataFrame:
    """Return the replicates, or raise if the fit has none."""
    if not isinstance(inference, Replicated):
        raise Unavailable("Only a fit with cov_type='bootstrap' has replicates.")
    return inference.frame(names)
