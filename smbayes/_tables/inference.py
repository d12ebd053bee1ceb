"""Means, spreads, tail probabilities and intervals of some quantities."""

import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from smbayes._errors import InputError
from smbayes._tables.table import Block, figures
from smbayes._typing import Floats

_STEP = 3e-3  # of the delta method, in standard errors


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

    @abstractmethod
    def points(self) -> Floats:
        """Return the (points, quantities) values at which to evaluate a function of them."""

    @abstractmethod
    def of(self, values: Floats) -> "Inference":
        """Return the inference on a function, from its (points, outputs) values at `points`."""

    @abstractmethod
    def linear(self, matrix: Floats, shift: Floats) -> "Inference":
        """Return the inference on `matrix @ quantities + shift`."""

    @property
    def ratio(self) -> Floats:
        """The estimates over their standard deviations."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.mean / self.sd

    def interval(self, alpha: Any) -> Floats:
        """Return equal-tailed intervals, one to a row."""
        if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
            raise InputError(f"alpha must be between 0 and 1, as 0.05 is for 95%, not {alpha!r}.")
        return self._quantiles([float(alpha) / 2, 1 - float(alpha) / 2]).T

    def block(
        self, caption: str, names: list[str], alpha: float, positive: Any = (), first: str = ""
    ) -> Block:
        """Return a table. Quantities named in `positive` are not tested against 0."""
        rows = []
        for i, (low, high) in enumerate(self.interval(alpha)):
            mean, sd, *ends = figures([self.mean[i], self.sd[i], low, high], self.sd[i])
            tests = ["" if names[i] in positive else cell for cell in self._tests(i)]
            rows.append([names[i], mean, sd, *tests, *ends])
        ends = [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]
        return Block(caption, ["", first or self.headings[0], *self.headings[1:], *ends], rows)


class Asymptotic(Inference):
    """Estimates with a normal approximation."""

    headings: ClassVar = ["coef", "std err", "z", "P>|z|"]

    def __init__(self, mean: Floats, cov: Floats | None, root: Floats | None = None) -> None:
        """Take the covariance, or for very many quantities a `root` with few rows."""
        self.mean, self._cov, self._root = mean, cov, root
        with np.errstate(invalid="ignore"):
            self.sd = np.sqrt(np.diag(self.cov()) if root is None else (root**2).sum(axis=0))
        self.tail = 2 * special.ndtr(-abs(self.ratio))

    def cov(self) -> Floats:
        """Return the covariance of the estimates."""
        return np.array(self._cov) if self._root is None else self._root.T @ self._root

    def take(self, positions: list[int]) -> "Asymptotic":
        """Return the inference on some of the quantities."""
        return Asymptotic(self.mean[positions], self.cov()[np.ix_(positions, positions)])

    def points(self) -> Floats:
        """Return the estimate, and a small step each way along each axis of its covariance."""
        sd = np.where(self.sd > 0, self.sd, 1)
        values, vectors = np.linalg.eigh(np.nan_to_num(self.cov() / np.outer(sd, sd)))
        steps = _STEP * (vectors * np.sqrt(np.maximum(values, 0))).T * sd
        return self.mean + np.vstack([0 * sd, steps, -steps])

    def of(self, values: Floats) -> "Asymptotic":
        """Apply the delta method. If some variance is unknown, so is that of the function."""
        ahead, behind = np.split(values[1:], 2)
        return Asymptotic(values[0], None, (ahead - behind) / (2 * _STEP) + 0 * self.sd.sum())

    def linear(self, matrix: Floats, shift: Floats) -> "Asymptotic":
        """Return the inference on `matrix @ quantities + shift`."""
        used = matrix.any(axis=0)
        cov = matrix[:, used] @ self.cov()[np.ix_(used, used)] @ matrix[:, used].T
        return Asymptotic(matrix @ self.mean + shift, cov)

    def _quantiles(self, shares: list[float]) -> Floats:
        return np.asarray(self.mean + np.outer(special.ndtri(shares), self.sd))

    def _tests(self, i: int) -> list[str]:
        return [f"{self.ratio[i]:.3f}" * bool(abs(self.ratio[i]) < 1e9), f"{self.tail[i]:.3f}"]


class Sampled(Inference):
    """What (chains, draws, quantities) posterior draws say."""

    headings: ClassVar = ["mean", "s.d.", "P(tail)"]

    def __init__(self, draws: Floats, step: int = 1) -> None:
        self.draws, self._step = draws, step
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
        return Sampled(self.draws[:, :, positions], self._step)

    def points(self) -> Floats:
        """Return the draws."""
        return self._flat

    def of(self, values: Floats) -> "Sampled":
        """Return the inference on a function, from its value at each draw."""
        return Sampled(values.reshape(*self.draws.shape[:2], -1), self._step)

    def linear(self, matrix: Floats, shift: Floats) -> "Sampled":
        """Return the inference on `matrix @ quantities + shift`."""
        return self.of(self._flat @ matrix.T + shift)

    def thinned(self, least: int) -> "Sampled":
        """Return evenly spaced draws, at least so many."""
        step = len(self._flat) // least
        return self if step < 2 else Sampled(self.draws[:, ::step], step * self._step)

    def frame(self, names: Any) -> pd.DataFrame:
        """Return the draws, indexed by their chain and their number in it."""
        chains, length, _ = self.draws.shape
        numbers = [range(chains), range(0, length * self._step, self._step)]
        index = pd.MultiIndex.from_product(numbers, names=["chain", "draw"])
        return pd.DataFrame(self._flat, index, names, copy=True)

    def _quantiles(self, shares: list[float]) -> Floats:
        return np.quantile(self._flat, shares, axis=0)

    def _tests(self, i: int) -> list[str]:
        tail = self.tail[i]
        if tail < 0.001 or tail <= 2 / len(self._flat):
            return [f"<{np.ceil(1000 * tail) / 1000:.3f}"]
        return [f"{tail:.3f}"]
