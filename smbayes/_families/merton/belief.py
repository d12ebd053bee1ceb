"""What is known of the log assets and of mu, date by date, at given values of the two sigmas.

The filter carries the mean, variance and skewness of the log assets, and takes each price in by
quadrature. mu is normal and linear in the assets, so it is integrated out as in a Kalman filter.
"""

from collections.abc import Iterator

import numpy as np

from smbayes._kernels.merton import Prices
from smbayes._kernels.merton_filter import observe_price
from smbayes._typing import Floats

_FLAT = 1e10  # the variance that stands for the flat prior. Its constant cancels in any ratio.


class Belief:
    """The filter at each of some values of the parameters, before any price is seen.

    Attributes
    ----------
    moments : ndarray
        The (3, values) mean, variance and skewness of the log assets.
    mu, mu_variance, slope : ndarray
        mu's mean and variance, and the slope of its regression on the log assets.
    logs : ndarray
        The log density of the prices so far.
    """

    def __init__(
        self, prices: Prices, sigma: Floats, error: Floats, mu: Floats | float, mu_sd: float = 0.0
    ) -> None:
        self._prices, zeros = prices, np.zeros(len(sigma))
        self.sigma, self.error = np.ascontiguousarray(sigma), np.ascontiguousarray(error)
        self.mu, self.mu_variance, self.slope = zeros + mu, zeros + mu_sd**2, zeros.copy()
        self.moments, self.logs, self._date = np.array([zeros, zeros + _FLAT, zeros]), zeros, -1

    def move(self, date: int) -> None:
        """Go on to a date next to the present one, later or earlier. The first may be any."""
        prices, (mean, variance, skew) = self._prices, self.moments
        if self._date < 0:
            mean += np.logaddexp(prices.equity[date], prices.strike[date])
        else:
            years = (date - self._date) * prices.step[max(date, self._date)] ** 2
            covariance, square = self.slope * variance, self.sigma**2
            new = variance + years * (2 * covariance + years * self.mu_variance)
            new += abs(years) * square
            kept = (1 + years * self.slope) * np.sqrt(variance / new)
            mean += years * (self.mu - square / 2)
            skew *= kept * kept * kept
            variance[:], self.slope = new, (covariance + years * self.mu_variance) / new
        self._date = date

    def observe(self) -> Floats:
        """Take in the present date's price, and return its log density."""
        prices, date, logs = self._prices, self._date, np.empty(len(self.sigma))
        before, spreads = self.moments[:2].copy(), self.sigma * prices.root[date]
        observe_price(
            prices.equity[date], prices.strike[date], spreads, self.error, self.moments, logs
        )
        self.mu += self.slope * (self.moments[0] - before[0])
        self.mu_variance += self.slope**2 * (self.moments[1] - before[1])
        self.logs += logs
        return logs

    def tilt(self, rate: float) -> None:
        """Multiply the prior by ``exp(rate * mu)``, which moves its mean and keeps its variance."""
        self.logs += rate * (self.mu + rate * self.mu_variance / 2)
        self.moments[0] += rate * self.slope * self.moments[1]
        self.mu += rate * self.mu_variance


def _forecasts(prices: Prices, params: Floats, dates: range) -> Iterator[Belief]:
    """Yield the belief at each date, before its price is seen."""
    belief = Belief(prices, params[:, 1], params[:, 2], params[:, 0])
    for date in dates:
        belief.move(date)
        yield belief
        belief.observe()


def log_likelihood(prices: Prices, params: Floats) -> Floats:
    """Return the log density of the log prices at (points, 3) parameters, less a constant."""
    *_, belief = _forecasts(prices, params, range(len(prices.equity)))
    return belief.logs


def given_the_others(prices: Prices, params: Floats) -> Floats:
    """Return the (points, dates) log density of each log price, given those before and after.

    Under the flat prior, the filter that runs back in time gives the later prices' likelihood.
    """
    dates = range(len(prices.equity))
    later = [belief.moments.copy() for belief in _forecasts(prices, params, dates[::-1])]
    terms = []
    for date, earlier in zip(dates, _forecasts(prices, params, dates), strict=True):
        both = Belief(prices, earlier.sigma, earlier.error, 0.0)
        both.move(date)
        both.moments = _product(np.stack([earlier.moments, later.pop()], axis=1))
        terms.append(both.observe())
    return np.column_stack(terms)


def _product(moments: Floats) -> Floats:
    """Return the moments of the product of two densities, to first order in their skewness."""
    means, variances, skews = moments
    variance = 1 / (1 / variances).sum(axis=0)
    mean = variance * (means / variances).sum(axis=0)
    gaps, ratios = (
        np.clip((mean - means) / np.sqrt(variances), -4, 4),
        np.sqrt(variance / variances),
    )
    mean += np.sqrt(variance) * (skews * ratios * (gaps**2 + ratios**2 - 1)).sum(axis=0) / 2
    variance *= np.exp((skews * ratios**2 * gaps).sum(axis=0))
    return np.array([mean, variance, (skews * ratios**3).sum(axis=0)])
