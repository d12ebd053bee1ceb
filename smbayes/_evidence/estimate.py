"""The log of an integral, with its numerical standard error."""

import math
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._errors import Note
from smbayes._typing import Floats

NSE_KINDS = ["monotone", "positive", "newey-west"]
_BANDWIDTH = 40


@dataclass(frozen=True)
class LogIntegral:
    """The log of an estimated integral, its numerical standard error, and any doubts about it.

    Sums and differences take the estimates as independent, so their errors add in squares.
    """

    value: float
    nse: float = 0.0
    doubts: tuple[str, ...] = ()

    def __add__(self, other: "LogIntegral") -> "LogIntegral":
        """Multiply two independent estimates."""
        return LogIntegral(
            self.value + other.value, math.hypot(self.nse, other.nse), self.doubts + other.doubts
        )

    def __sub__(self, other: "LogIntegral") -> "LogIntegral":
        return self + LogIntegral(-other.value, other.nse, other.doubts)

    def doubting(self, reason: str | None) -> "LogIntegral":
        """Add a reason for distrust, if there is one."""
        return self + LogIntegral(0.0, 0.0, (reason,) if reason else ())


@dataclass(frozen=True, repr=False)
class Evidence:
    """A figure on the log scale that simulation has estimated.

    Attributes
    ----------
    value : float
        The estimate.
    nse : float
        Its numerical standard error.
    method : str
        How it was computed.
    title : str
        What it is.
    warnings : tuple of str
        Any reasons not to trust `value` and `nse`.
    """

    value: float
    nse: float
    method: str
    title: str
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        head = f"{self.title}: {self.value:.3f} (numerical s.e. {self.nse:.3f}; {self.method})"
        return "\n".join([head, *self.warnings])

    def __float__(self) -> float:
        return self.value


def conclude(
    found: LogIntegral, method: str, title: str, remedy: str
) -> tuple[Evidence, list[Note]]:
    """Return the evidence, and the warning to issue if it is in doubt."""
    reasons = ", and ".join(dict.fromkeys(found.doubts))
    texts = (f"{title} ({method}) cannot be trusted: {reasons}. {remedy}",) if reasons else ()
    evidence = Evidence(float(found.value), float(found.nse), method, title, texts)
    return evidence, [Note(text, ConvergenceWarning) for text in texts]


def log_mean(logs: Floats, kind: str = "monotone") -> LogIntegral:
    """Return ``log(mean(exp(logs)))``, with its error by the delta method.

    The error is ``sqrt(v / N) / mean`` for ``N`` terms. One-dimensional `logs` are independent, and
    ``v`` is the terms' variance. For (chains, draws) it is their `long_run_variance`.
    """
    top = logs.max()
    if not np.isfinite(top):
        return LogIntegral(-math.inf, math.inf, ("no draw has any weight",))
    values = np.exp(logs - top)
    variance = values.var(ddof=1) if logs.ndim == 1 else long_run_variance(values, kind)
    mean = values.mean()
    return LogIntegral(top + math.log(mean), math.sqrt(variance / values.size) / mean)


def long_run_variance(values: Floats, kind: str) -> float:
    """Return the sum of the autocovariances of (chains, draws) values, ``g_0 + 2 sum_t g_t``.

    The kind "positive" adds pairs of successive lags until one is not positive, and "monotone" also
    keeps the pairs from rising (Geyer 1992). Neither goes below ``g_0 / 2``. "newey-west" weights
    lag t by ``1 - t / (_BANDWIDTH + 1)`` (Newey and West 1987).

    Lags are taken about the mean of all the chains, so that chains which disagree add to it.
    """
    from scipy import fft  # slow to import

    length = values.shape[1]
    spectrum = fft.rfft(values - values.mean(), fft.next_fast_len(2 * length, real=True))
    lags = fft.irfft((abs(spectrum) ** 2).mean(axis=0), fft.next_fast_len(2 * length, real=True))
    lags = lags[:length] / length
    if kind == "newey-west":
        weights = 1 - np.arange(min(_BANDWIDTH + 1, length)) / (_BANDWIDTH + 1)
        return float(2 * weights @ lags[: len(weights)] - lags[0])
    pairs = lags[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    pairs = np.minimum.accumulate(pairs) if kind == "monotone" else pairs
    return float(max(2 * pairs.sum() - lags[0], lags[0] / 2))
