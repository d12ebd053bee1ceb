"""Normal probabilities of one number or interval, on the log scale."""

import math

from smbayes._kernels.compile import routine

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


@routine
def log_cdf(x: float) -> float:
    """Return log Phi(x)."""
    if x > -30:
        tail = 0.5 * math.erfc(abs(x) * _ROOT_HALF)
        return math.log(tail) if x < 0 else math.log1p(-tail)
    r = 1 / (x * x)
    series = r * (-1 + r * (3 + r * (-15 + r * (105 + r * (-945 + r * 10395)))))
    return -0.5 * x * x - math.log(-x) - LOG_ROOT_2PI + math.log1p(series)


@routine
def log_interval(low: float, high: float) -> float:
    """Return log(Phi(high) - Phi(low))."""
    if low > -high:
        low, high = -high, -low
    if low == -math.inf:
        return log_cdf(high)
    width, middle = high - low, 0.5 * (high + low)
    if width * (1 - middle) < 1e-3:  # a difference would lose digits
        curve = width * width * (middle * middle - 1) / 24
        return math.log(width) - 0.5 * middle * middle - LOG_ROOT_2PI + curve
    if high > -30:
        return math.log(0.5 * (math.erfc(-high * _ROOT_HALF) - math.erfc(-low * _ROOT_HALF)))
    top = log_cdf(high)
    return top + math.log(-math.expm1(log_cdf(low) - top))
