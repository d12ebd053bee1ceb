"""Compiled building blocks against scipy and mpmath."""

import mpmath
import numba
import numpy as np
import pytest
from scipy import stats

from smbayes._kernels.normal import log_interval
from smbayes._kernels.truncated import draw_truncated

INF = np.inf
BOUNDS = [
    *[(-INF, INF), (0, INF), (-1, INF), (0.3, 2.5), (0.5, INF), (-0.5, 0.6), (-INF, -3)],
    *[(40, INF), (-INF, -40), (40, 40.01), (-40.5, -40), (3, 3 + 1e-9), (-8, 0.1)],
]


@numba.njit
def _draws(rng, low, high, size):
    return np.array([draw_truncated(rng, low, high) for _ in range(size)])


@numba.njit
def _log_interval(low, high):
    return log_interval(low, high)


def exact_log_interval(low, high):
    low, high = (-high, -low) if low > -high else (low, high)
    with mpmath.workdps(60):
        return float(mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low)))


@pytest.mark.parametrize(("low", "high"), BOUNDS)
def test_truncated_draws_have_the_exact_distribution(low, high):
    draws = _draws(np.random.default_rng(1), float(low), float(high), 50_000)
    assert low <= draws.min() <= draws.max() <= high
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("low", "high"), [*BOUNDS[1:], (-INF, -300), (-30.1, -29.9)])
def test_log_interval_keeps_relative_accuracy(low, high):
    expected = exact_log_interval(low, high)
    assert _log_interval(float(low), float(high)) == pytest.approx(expected, rel=1e-11, abs=1e-11)
