"""Means, spreads, tail probabilities and intervals of some quantities."""

import copy
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smbayes._errors import InputError
from smbayes._tables.table import Block, figures
from smbayes._typing import Floats, Mask

_STEP = 3e-3  # of the delta method, in standard errors
_ROUNDING = 4e-15
_MOVES = 1e-3  # standard errors for a unit step along a flat direction


def below(probability: float) -> str:
    """Write the least number of three decimals that a probability at its floor is below."""
    return f"{np.ceil(1000 * probability) / 1000:.3f}"


def _is_constant(values: Floats) -> Mask:
    """Say which columns vary only by rounding, as does the effect of a fixed coefficient."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.ptp(values, axis=0) / _ROUNDING <= abs(values[0])) & np.isfinite(
            values[0]
        )


class Inference(ABC):
    """What a fit says about some quantities.

    Posterior draws and the delta method share one interface. For the inference on a function,
    evaluate it at `points` and pass the values to `of`.

    Attributes
    ----------
    mean, sd, tail : ndarray
        Estimates, their standard deviations, and two-sided tail probabilities at 0.
    has_draws : bool
        Whether `points` are spread as the estimates are, and are not the delta method's steps.
    """

    has_draws = False

    mean: Floats
    sd: Floats
    tail: Floats
    headings: list[str]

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

    def within(self, lower: Any, upper: Any) -> "Inference":
        """Return the inference on quantities that lie between these bounds, as draws always do."""
        return self

    def thinned(self, least: int) -> "Inference":
        """Return the inference from fewer draws, but at least so many."""
        return self

    @property
    def ratio(self) -> Floats:
        """The estimates over their standard deviations. A constant has none."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.sd > 0, self.mean / self.sd, np.nan)

    def interval(self, alpha: Any) -> Floats:
        """Return equal-tailed intervals, one to a row."""
        if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
            raise InputError(f"alpha must be between 0 and 1, as 0.05 is for 95%, not {alpha!r}.")
        return self._quantiles([float(alpha) / 2, 1 - float(alpha) / 2]).T

    def block(
        self,
        caption: str,
        names: list[str],
        alpha: float,
        positive: Any = (),
        first: str = "",
        shift: Any = 0.0,
    ) -> Block:
        """Return a table. Quantities named in `positive` are not tested against 0.

        `shift` is added to the estimates and their intervals, and so is the value that is tested.
        """
        rows, means = [], self.mean + shift
        for i, (low, high) in enumerate((self.interval(alpha).T + shift).T):
            mean, sd, *ends = figures([means[i], self.sd[i], low, high], self.sd[i])
            tests = ["" if names[i] in positive else cell for cell in self._tests(i)]
            rows.append([names[i], mean, sd, *tests, *ends])
        ends = [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]
        return Block(caption, ["", first or self.headings[0], *self.headings[1:], *ends], rows)


class Asymptotic(Inference):
    """Estimates with a normal approximation, or Student's where `df` is finite.

    Parameters
    ----------
    cov, root : ndarray or None
        The covariance, or for very many quantities a root of it with few rows.
    flat : ndarray, optional
        The (directions, quantities) changes along which the likelihood is flat. The covariance
        holds those fixed, and a quantity that moves with them has no standard error. By default
        there is one for each NaN variance.
    """

    def __init__(
        self,
        mean: Floats,
        cov: Floats | None,
        root: Floats | None = None,
        flat: Floats | None = None,
        df: float = np.inf,
    ) -> None:
        if flat is None and cov is not None:
            unknown = ~(np.diag(cov) >= 0)
            flat = np.eye(len(mean))[unknown]
            cov = np.where(unknown | unknown[:, None], 0, cov) if unknown.any() else cov
        self.mean, self._cov, self._root, self._df = mean, cov, root, df
        self._flat = np.zeros((0, len(mean))) if flat is None else flat
        self._range = np.tile([[-np.inf], [np.inf]], len(mean))
        variance = np.diag(self._limit_cov()) if root is None else (root**2).sum(axis=0)
        self._limit_sd = sd = np.sqrt(np.maximum(variance, 0))
        moved = abs(self._flat).max(axis=0, initial=0) > _MOVES * sd + 1e-9 * abs(mean) + 1e-12
        self.sd = np.where(moved, np.nan, sd)
        distance = -abs(self.ratio)
        self.tail = 2 * (special.stdtr(df, distance) if df < np.inf else special.ndtr(distance))
        letter = "t" if df < np.inf else "z"
        self.headings = ["coef", "std err", letter, f"P>|{letter}|"]

    def _limit_cov(self) -> Floats:
        return np.array(self._cov) if self._root is None else self._root.T @ self._root

    def cov(self) -> Floats:
        """Return the covariance of the estimates."""
        unknown = np.isnan(self.sd)
        return np.where(unknown | unknown[:, None], np.nan, self._limit_cov())

    def take(self, positions: list[int]) -> "Asymptotic":
        """Return the inference on some of the quantities."""
        cov = None if self._cov is None else self._cov[np.ix_(positions, positions)]
        root = None if self._root is None else self._root[:, positions]
        part = Asymptotic(self.mean[positions], cov, root, self._flat[:, positions], self._df)
        return part.within(*self._range[:, positions])

    def within(self, lower: Any, upper: Any) -> "Asymptotic":
        """Return the inference whose intervals are built on a scale that has no bounds.

        The scale is the probit between 0 and 1, the logit between any other two bounds, and the log
        of the distance from a single bound.
        """
        other = copy.copy(self)
        other._range = np.array([np.broadcast_to(end, self.mean.shape) for end in (lower, upper)])
        return other

    def points(self) -> Floats:
        """Return the estimate, and a small step each way along each axis and flat direction.

        The axes are the principal ones of the correlation matrix, and a step is `_STEP` standard
        errors along one.
        """
        sd = np.where(self._limit_sd > 0, self._limit_sd, 1)
        values, vectors = np.linalg.eigh(np.nan_to_num(self._limit_cov() / np.outer(sd, sd)))
        values[values < _ROUNDING / 10 * values.max(initial=0)] = 0  # as under constraints
        axes = (vectors * np.sqrt(values)).T * sd * (self._limit_sd > 0)
        steps = _STEP * np.vstack([self._flat, axes])
        return self.mean + np.vstack([0 * sd, steps, -steps])

    def of(self, values: Floats) -> "Asymptotic":
        """Apply the delta method to a function's (points, outputs) values at `points`.

        Central differences along the axes give a root of ``J V J'``, where ``J`` is the function's
        Jacobian and ``V`` the covariance.
        """
        ahead, behind = np.split(values[1:], 2)
        slopes = (ahead - behind) / (2 * _STEP) * ~_is_constant(values)
        flat, root = np.split(slopes, [len(self._flat)])
        return Asymptotic(values[0], None, root, flat, self._df)

    def _combined(self, matrix: Floats, shift: Floats) -> "Asymptotic":
        used = matrix.any(axis=0)
        part, cov = matrix[:, used], self._limit_cov()[np.ix_(used, used)]
        mean, flat = part @ self.mean[used] + shift, self._flat[:, used] @ part.T
        return Asymptotic(mean, part @ cov @ part.T, None, flat, self._df)

    def linear(self, matrix: Floats, shift: Floats) -> "Asymptotic":
        """Return the inference on `matrix @ quantities + shift`."""
        found = self._combined(matrix, shift)
        alone = ((matrix != 0).sum(axis=1) == 1) & (matrix.sum(axis=1) == 1)
        ends = self._range[:, matrix.argmax(axis=1)] + shift
        return found.within(*np.where(alone, ends, found._range))

    @np.errstate(all="ignore")
    def _quantiles(self, shares: list[float]) -> Floats:
        scores = special.stdtrit(self._df, shares) if self._df < np.inf else special.ndtri(shares)
        steps, (lower, upper) = np.outer(scores, self.sd), self._range
        over, under, width = self.mean - lower, upper - self.mean, upper - lower
        probit = special.ndtri(over / width)
        density = np.exp(-0.5 * probit**2) / np.sqrt(2 * np.pi)
        logit = np.log(over / under) + steps * width / (over * under)  # twice the atanh
        ends = np.select(
            [(lower == 0) & (upper == 1), np.isfinite(width), lower > -np.inf, upper < np.inf],
            [
                special.ndtr(probit + steps / density),
                lower + width * special.expit(logit),
                lower + over * np.exp(steps / over),
                upper - under * np.exp(-steps / under),
            ],
            self.mean + steps,
        )
        # An estimate on its bound has no such scale.
        return np.where((over > 0) & (under > 0), ends, np.clip(self.mean + steps, lower, upper))

    def _tests(self, i: int) -> list[str]:
        if not self.sd[i] > 0:
            return ["", ""]
        return [f"{self.ratio[i]:.3f}" if abs(self.ratio[i]) < 1e9 else "", f"{self.tail[i]:.3f}"]


class Sampled(Inference):
    """What (chains, draws, quantities) posterior draws say."""

    has_draws = True

    def __init__(self, draws: Floats, step: int = 1) -> None:
        self.draws, self._step, self.headings = draws, step, ["mean", "s.d.", "P(tail)"]
        self._flat = flat = draws.reshape(-1, draws.shape[2])
        self.mean, self.sd = flat.mean(axis=0), flat.std(axis=0, ddof=1)
        constant = _is_constant(flat)
        self.mean[constant], self.sd[constant] = flat[0, constant], 0
        # Never less than one draw's worth.
        fewer = np.maximum(np.minimum((flat <= 0).sum(axis=0), (flat >= 0).sum(axis=0)), 1)
        self.tail = np.where(np.isnan(self.mean), np.nan, np.minimum(2 * fewer / len(flat), 1.0))
        self.tail[constant & (self.mean != 0)] = np.nan

    def cov(self) -> Floats:
        """Return the posterior covariance."""
        moves = self.sd != 0
        return np.atleast_2d(np.cov(self._flat, rowvar=False)) * np.outer(moves, moves)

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
        if self.sd[i] == 0 and np.isnan(tail):
            return [""]
        if tail < 0.001 or tail <= 2 / len(self._flat):
            return [f"<{below(tail)}"]
        return [f"{tail:.3f}"]
