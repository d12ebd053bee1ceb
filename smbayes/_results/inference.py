"""Means, spreads, tail probabilities and intervals of some quantities."""

import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from smbayes._errors import InputError
from smbayes._results.table import Block, figures
from smbayes._typing import Floats


class Inference(ABC):
    """What a fit says about some quantities.

    Attributes
    ----------
    mean, sd, tail : ndarray
        Estimates, their standard deviations, and two-sided tail probabilities at 0.
    """

    mean: Floats
    sd: Floats
    tail: Floats
    headings: ClassVar[list[str]]

    @abstractmethod
    def cov(self) -> Floats:
        """Return the covariance of the estimates."""

    @abstractmethod
    def take(self, positions: list[int]) -> "Inference":
        """Return the inference on some of the quantities."""

    @abstractmethod
    def _quantiles(self, shares: list[float]) -> Floats: ...

    @abstractmethod
    def _tests(self, i: int) -> list[str]:
        """Return the cells between a quantity's spread and its interval."""

    def interval(self, alpha: Any) -> Floats:
        """Return equal-tailed intervals, one to a row."""
        if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
            raise InputError(f"alpha must be between 0 and 1, as 0.05 is for 95%, not {alpha!r}.")
        return self._quantiles([float(alpha) / 2, 1 - float(alpha) / 2]).T

    def block(self, caption: str, names: list[str], alpha: float, positive: Any = ()) -> Block:
        """Return a table. Quantities named in `positive` are not tested against 0."""
        rows = []
        for i, (low, high) in enumerate(self.interval(alpha)):
            mean, sd, *ends = figures([self.mean[i], self.sd[i], low, high], self.sd[i])
            tests = ["" if names[i] in positive else cell for cell in self._tests(i)]
            rows.append([names[i], mean, sd, *tests, *ends])
        ends = [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]
        return Block(caption, ["", *self.headings, *ends], rows)


class Asymptotic(Inference):
    """Estimates with a normal approximation."""

    headings: ClassVar = ["coef", "std err", "z", "P>|z|"]

    def __init__(self, mean: Floats, cov: Floats) -> None:
        self.mean, self._cov, self.sd = mean, cov, np.sqrt(np.diag(cov))
        with np.errstate(divide="ignore", invalid="ignore"):
            self._ratio = mean / self.sd
        self.tail = 2 * special.ndtr(-abs(self._ratio))

    def cov(self) -> Floats:
        """Return the covariance of the estimates."""
        return self._cov

    def take(self, positions: list[int]) -> "Asymptotic":
        """Return the inference on some of the quantities."""
        return Asymptotic(self.mean[positions], self._cov[np.ix_(positions, positions)])

    def _quantiles(self, shares: list[float]) -> Floats:
        return np.asarray(self.mean + np.outer(special.ndtri(shares), self.sd))

    def _tests(self, i: int) -> list[str]:
        return [f"{self._ratio[i]:.3f}", f"{self.tail[i]:.3f}"]


class Sampled(Inference):
    """What (chains, draws, quantities) posterior draws say."""

    headings: ClassVar = ["mean", "s.d.", "P(tail)"]

    def __init__(self, draws: Floats) -> None:
        self.draws = draws
        self._flat = flat = draws.reshape(-1, draws.shape[2])
        self.mean, self.sd = flat.mean(axis=0), flat.std(axis=0, ddof=1)
        # Never less than one draw's worth.
        fewer = np.maximum(np.minimum((flat <= 0).sum(axis=0), (flat >= 0).sum(axis=0)), 1)
        self.tail = np.where(np.isnan(self.mean), np.nan, np.minimum(2 * fewer / len(flat), 1.0))

    def cov(self) -> Floats:
        """Return the posterior covariance."""
        return np.atleast_2d(np.cov(self._flat, rowvar=False))

    def take(self, positions: list[int]) -> "Sampled":
        """Return the inference on some of the quantities."""
        return Sampled(self.draws[:, :, positions])

    def _quantiles(self, shares: list[float]) -> Floats:
        return np.quantile(self._flat, shares, axis=0)

    def _tests(self, i: int) -> list[str]:
        tail = self.tail[i]
        if tail < 0.001 or tail <= 2 / len(self._flat):
            return [f"<{np.ceil(1000 * tail) / 1000:.3f}"]
        return [f"{tail:.3f}"]
