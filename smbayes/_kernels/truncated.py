"""Truncated normal draws, by rejection, so that they are exact however far out the bounds are."""

import math

from numpy.random import Generator

from smbayes._kernels.compile import inline, routine


@routine
def _draw_far(rng: Generator, low: float, high: float) -> float:
    """Draw from a narrow interval, or from one that starts in the right tail (Robert 1995)."""
    rate = 0.5 * (low + math.sqrt(low * low + 4))
    if low < 0 or (high - low) * rate < 1:
        peak = max(low, 0.0)
        while True:
            x = low + (high - low) * rng.random()
            if 2 * rng.standard_exponential() >= (x - peak) * (x + peak):
                return x
    while True:
        x = low + rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() >= (x - rate) ** 2 and x <= high:
            return x


@inline
def draw_truncated(rng: Generator, low: float, high: float) -> float:
    """Draw a standard normal restricted to (low, high). Impossible bounds give NaN."""
    sign = -1.0 if low < -high else 1.0
    low, high = (-high, -low) if low < -high else (low, high)
    if not (low <= high and low < 1e150):
        return math.nan
    if low > 0.4 or high - low < 1.5:
        return sign * _draw_far(rng, low, high)
    # Above zero the normal folds, which halves the rejections.
    floor = -1.0 if low >= 0 else 1.0
    while True:
        x = rng.standard_normal()
        x = max(x, floor * x)
        if low <= x <= high:
            return sign * x
