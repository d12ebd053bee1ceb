"""The posterior of the two sigmas given the prices up to each date, on a grid that follows it.

The grid at a date depends on the prices up to that date alone. When the posterior nears its edge
or grows too narrow for it, a new one is laid and the filter runs on that from the first date.
"""

import math

import numpy as np
from scipy import special, stats

from smbayes._errors import InputError
from smbayes._families.merton.belief import Belief
from smbayes._kernels.merton import Prices
from smbayes._typing import Floats

_EDGE, _NOTHING, _SURPRISE = 1e-5, 1e-10, 0.05  # probabilities of one line of the grid
_COARSEST, _AIM = 0.8, 0.5  # steps, in posterior standard deviations
_FIRST_LINES, _FEWEST_LINES, _MOST_LINES, _ATTEMPTS = 48, 24, 300, 40
_GOLDEN = (math.sqrt(5) - 1) / 2


def to_free(prior: Floats, sigma: Floats) -> Floats:
    """Return an unbounded coordinate of a sigma, whose prior is as `Priors.sigma` gives it."""
    low, high = prior[3:5]
    with np.errstate(divide="ignore"):
        free = np.log(np.maximum(sigma - low, 0))
        free -= np.log(np.maximum(high - sigma, 0)) if high < np.inf else 0
    return np.asarray(np.clip(free, -40, 40))


def from_free(prior: Floats, free: Floats) -> tuple[Floats, Floats]:
    """Return the sigma at a coordinate, and the coordinate's log prior density."""
    logged, mean, sd, low, high, mass = prior
    jacobian = free
    if high < np.inf:
        jacobian = math.log(high - low) + special.log_expit(free) + special.log_expit(-free)
    sigma = low + ((high - low) * special.expit(free) if high < np.inf else np.exp(free))
    value = np.log(sigma) if logged else sigma
    return sigma, stats.norm.logpdf(value, mean, sd) - logged * value - mass + jacobian


def _prior_range(prior: Floats) -> Floats:
    logged, mean, sd = prior[:3]
    bounds = ((np.log(prior[3:5]) if logged else prior[3:5]) - mean) / sd
    ends = stats.truncnorm.ppf([1e-7, 1 - 1e-7], *bounds, mean, sd)
    return to_free(prior, np.exp(ends) if logged else ends)


class Grid:
    """The filter at each node of a grid over sigma and sigma_error.

    `centres` holds, for each date, the mean of mu's prior in a fit that ends there.
    """

    def __init__(self, prices: Prices, centres: Floats) -> None:
        self._prices, self._centres = prices, centres
        self._whole = np.array([_prior_range(prior) for prior in prices.sigmas])
        self._lay(self._whole, np.full(2, _FIRST_LINES))

    def _lay(self, box: Floats, lines: np.ndarray) -> None:
        self._box, self._lines, self._seen = box, lines, 0
        self._steps = (box[:, 1] - box[:, 0]) / lines
        first, second = np.indices(tuple(lines))
        # No two nodes share a sigma, so that what depends on it alone has smooth quantiles.
        free = box[:, :1] + self._steps[:, None] * np.reshape(
            [first + (0.5 + second * _GOLDEN) % 1, second + 0.5], (2, -1)
        )
        (sigma, one), (error, other) = map(from_free, self._prices.sigmas, free)
        self.belief = Belief(self._prices, sigma, error, self._centres[0], self._prices.mu[1])
        self.belief.logs += one + other + np.log(self._steps).sum()

    def _run(self, last: int) -> None:
        """Filter up to a date. Set the nodes' `weights`, and the log of their sum as `log_mass`."""
        for date in range(self._seen, last + 1):
            self.belief.move(date)
            self.belief.observe()
            if change := self._centres[date] - self._centres[max(date - 1, 0)]:
                self.belief.tilt(change / self._prices.mu[1] ** 2)
        logs = np.where(np.isfinite(self.belief.logs), self.belief.logs, -np.inf)
        weights = np.exp(logs - logs.max())
        self._seen, self.log_mass = last + 1, float(logs.max() + np.log(weights.sum()))
        self.weights = weights / weights.sum()

    @np.errstate(all="ignore")
    def reach(self, date: int) -> None:
        """Take in the prices up to a date, on a grid that is wide and fine enough for them."""
        for attempt in range(_ATTEMPTS):
            self._run(date)
            if not np.isfinite(self.log_mass):
                break
            weights = self.weights.reshape(self._lines)
            margins = [weights.sum(axis=1), weights.sum(axis=0)]
            edges = np.array([margin[[0, -1]] for margin in margins])
            # For a normal posterior, each is the step in standard deviations.
            steps = 2 * np.array(
                [np.linalg.norm(np.diff(np.sqrt(own), axis=0)) for own in (weights, margins[1])]
            )
            if edges.max() > _SURPRISE and not attempt:  # the mass may now be anywhere
                ends = np.sort(np.hstack([self._whole, self._box]))[:, [0, -1]]
                self._lay(ends, np.full(2, _FIRST_LINES))
            elif edges.max() > _EDGE:
                self._lay(self._box + (edges > _EDGE) * [-0.5, 0.5] * self._widths, self._lines)
            elif steps.max() > _COARSEST:
                self._refine(margins, steps)
            else:
                return
        raise InputError(
            f"The filter cannot follow the posterior at price {date + 1:,} of the series. Look "
            "there for a wrong price or debt, or for a long run of equal prices."
        )

    @property
    def _widths(self) -> Floats:
        return np.asarray(np.diff(self._box))

    def _refine(self, margins: list[Floats], steps: Floats) -> None:
        used = np.array([np.flatnonzero(margin > _NOTHING)[[0, -1]] for margin in margins])
        ends = used + np.array([-1, 2]) + np.diff(used) * [-0.05, 0.05]
        lines = np.clip(np.diff(ends)[:, 0] * steps / _AIM, _FEWEST_LINES, _MOST_LINES)
        self._lay(self._box[:, :1] + self._steps[:, None] * ends, lines.astype(np.int64))
