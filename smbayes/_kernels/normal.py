"""Normal probabilities in one dimension, with relative accuracy however far out they are."""

import math

from smbayes._kernels.compile import inline, kernel
from smbayes._kernels.elementary import exp, log, polynomial
from smbayes._typing import Floats

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# A minimax rational fit on all of x >= 0, with a relative error below 2e-14.
# fmt: off
_ABOVE = (
    1.093402410157681e-05, 0.00023688769305834216, 0.0025300265363710685, 0.01702559161750542,
    0.07817767058009353, 0.24991669596167443, 0.544172146261733, 0.7442391206453948,
    0.500000000000008,
)
_BELOW = (
    2.7407533968508817e-05, 0.000593789389333012, 0.0063692435853320494, 0.043270618762860785,
    0.20224937845345992, 0.6679375844692598, 1.5475881057691625, 2.412597872647222,
    2.286362802096144, 1.0,
)
# fmt: on


@inline
def scaled_tail(x: float) -> float:
    """Return Phi(-|x|) exp(x ** 2 / 2)."""
    size = 1e30 if abs(x) > 1e30 else abs(x)
    return polynomial(size, _ABOVE) / polynomial(size, _BELOW)


@inline
def cdf(x: float) -> float:
    """Return Phi(x)."""
    tail = scaled_tail(x) * exp(-0.5 * x * x)
    return tail if x < 0 else 1 - tail


@inline
def log_cdf(x: float) -> float:
    """Return log Phi(x)."""
    tail, power = scaled_tail(x), -0.5 * x * x
    rest = 1 - tail * exp(power)
    return log(tail if x < 0 else rest) + (power if x < 0 else 0.0)


@inline
def log_interval(low: float, high: float) -> float:
    """Return log(Phi(high) - Phi(low))."""
    low, high = (-high, -low) if low > -high else (low, high)
    width, middle, power = high - low, 0.5 * (high + low), -0.5 * high * high
    near = scaled_tail(high)
    far = scaled_tail(low) * exp(width * middle)
    whole = 1 - exp(power) * (near + far)
    mass, shift = (near - far, power) if high < 0 else (whole, 0.0)
    # Over a narrow interval a difference would lose digits, and a series needs few terms.
    square, step = middle * middle, width * width
    terms = (square - 1) / 24 + step * (square * (square - 6) + 3) / 1920
    narrow = width * (1 - middle) < 0.03
    mass = width * (1 + step * terms) if narrow else mass
    return log(mass) + (-0.5 * square - LOG_ROOT_2PI if narrow else shift)


@kernel
def log_cdfs(x: Floats, out: Floats) -> None:
    """Put log Phi of each number in `out`."""
    for i in range(len(x)):
        out[i] = log_cdf(x[i])


@kernel
def log_intervals(low: Floats, high: Floats, out: Floats) -> None:
    """Put the log probability of each interval in `out`."""
    for i in range(len(low)):
        out[i] = log_interval(low[i], high[i])
