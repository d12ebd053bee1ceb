"""Outcomes that are not their index plus a normal error, but a monotone function of that error.

A *link* maps a value of the latent outcome to its *score*, the standard normal quantile of its own
distribution function. The scores of a system's outcomes are jointly normal: a Gaussian copula.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from smbayes._kernels.links import softplus
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._outcomes import count_tails
from smbayes._outcomes.normal_mass import log_between
from smbayes._typing import Floats

FAR = 1e6  # standard deviations, in place of an infinite limit


@dataclass(frozen=True)
class Place:
    """What settles one outcome's own distribution. Arrays broadcast to (points, ..., rows).

    Attributes
    ----------
    scale : ndarray or float
        A truncated outcome's standard deviation before its truncation.
    alpha : ndarray or None
        A negative binomial's dispersion.
    limits : tuple
        A truncated outcome's limits, either of which may be None.
    """

    index: Floats
    scale: Any = 1.0
    alpha: Any = None
    limits: tuple[Any, ...] = (None, None)


class Link(ABC):
    """A map between a latent outcome and its score."""

    @abstractmethod
    def score(self, value: Any, at: Place) -> Floats:
        """Return the normal quantile of the probability of this value or less."""

    @abstractmethod
    def value(self, score: Any, at: Place) -> Floats:
        """Return the least value whose score is at least this."""

    @abstractmethod
    def mean(self, at: Place) -> Floats:
        """Return the latent outcome's mean."""


class Logistic(Link):
    """The index plus a standard logistic error."""

    def score(self, value: Any, at: Place) -> Floats:
        """See `Link`."""
        return logistic_score(value - at.index)

    def value(self, score: Any, at: Place) -> Floats:
        """See `Link`."""
        return np.asarray(at.index + special.log_ndtr(score) - special.log_ndtr(-score))

    def mean(self, at: Place) -> Floats:
        """See `Link`."""
        return at.index


class Counting(Link):
    """A Poisson or negative binomial count, whose mean is the exponential of the index."""

    def score(self, value: Any, at: Place) -> Floats:
        """See `Link`."""
        return count_tails.score(np.floor(value), at.index, at.alpha)

    def value(self, score: Any, at: Place) -> Floats:
        """See `Link`."""
        return count_tails.quantile(score, at.index, at.alpha)

    def mean(self, at: Place) -> Floats:
        """See `Link`."""
        return np.exp(at.index)


class Truncated(Link):
    """A normal about the index, given that it is between the limits."""

    def _ends(self, at: Place) -> list[Floats]:
        ends = zip(at.limits, (-np.inf, np.inf), strict=True)
        gaps = ((absent if end is None else end) - at.index for end, absent in ends)
        return [np.clip(gap / at.scale, -FAR, FAR) for gap in gaps]

    def score(self, value: Any, at: Place) -> Floats:
        """See `Link`."""
        low, high = self._ends(at)
        inside = np.clip((value - at.index) / at.scale, low, high)
        return from_tails(*truncated_tails(low, inside, high)[:2])

    def value(self, score: Any, at: Place) -> Floats:
        """See `Link`."""
        low, high = self._ends(at)
        mass = log_between(low, high)
        below, above = (
            np.logaddexp(special.log_ndtr(sign * end), mass + special.log_ndtr(sign * score))
            for sign, end in ((1, low), (-1, high))
        )
        return np.asarray(at.index + at.scale * np.clip(from_tails(below, above), low, high))

    def mean(self, at: Place) -> Floats:
        """See `Link`."""
        low, high = self._ends(at)
        mass = log_between(low, high) + LOG_ROOT_2PI
        tilt = np.exp(-0.5 * low**2 - mass) - np.exp(-0.5 * high**2 - mass)
        return np.asarray(at.index + at.scale * tilt)


def log_logistic(gap: Floats) -> Floats:
    """Return the log of the logistic distribution function."""
    out = np.empty(gap.shape)
    softplus(-gap.ravel(), out.reshape(-1))
    return np.negative(out, out=out)


def logistic_score(gap: Floats) -> Floats:
    """Return the normal quantile of the logistic distribution function, accurate in both tails."""
    return np.copysign(special.ndtri_exp(log_logistic(-abs(gap))), gap)


def truncated_tails(low: Any, value: Any, high: Any) -> tuple[Floats, Floats, Floats]:
    """Return a truncated normal's log probabilities below and above a value, and its log mass."""
    below, above = log_between(low, value), log_between(value, high)
    mass = np.logaddexp(below, above)
    return below - mass, above - mass, mass


def from_tails(below: Floats, above: Floats) -> Floats:
    """Return a normal quantile from the smaller of its two log tail probabilities."""
    return np.copysign(special.ndtri_exp(np.minimum(below, above)), below - above)
