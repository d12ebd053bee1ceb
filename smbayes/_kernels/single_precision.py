"""The normal distribution function in single precision, which doubles the width of SIMD loops.

Its relative error is about 2e-7, so it serves only where a quadrature's own error is larger.
"""

import math
from typing import Any

import numpy as np
from numba import types

from smbayes._kernels.compile import inline
from smbayes._kernels.elementary import polynomial, reinterpret

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
_FAR, _LEAST, _TO_BITS = np.float32(1e4), np.float32(-60), np.float32(-0.5 / math.log(2))
_ROUNDER = np.float32(2**23 + 127)
_ABOVE = tuple(
    np.array([0.00565754652, 0.0504203584, 0.211269588, 0.47449725, 0.500000021], np.float32)
)
_BELOW = tuple(
    np.array([0.0141813654, 0.126385379, 0.543735427, 1.31632321, 1.74688168, 1], np.float32)
)
_POWER = tuple(
    np.array(
        [0.00133908634, 0.00967603192, 0.0555035711, 0.240221075, 0.693147188, 1.00000008],
        np.float32,
    )
)
_to_bits, _from_bits = (
    reinterpret(types.float32, types.int32),
    reinterpret(types.int32, types.float32),
)


@inline
def bell(square: Any) -> Any:
    """Return exp(-square / 2), or 2 ** -60 if that is more."""
    power = _TO_BITS * square
    power = _LEAST if power < _LEAST else power
    whole = np.rint(power)
    scale = _from_bits(np.int32(_to_bits(whole + _ROUNDER) << 23))
    return polynomial(power - whole, _POWER) * scale


@inline
def _scaled_tail(x: Any) -> Any:
    size = _FAR if abs(x) > _FAR else abs(x)
    return polynomial(size, _ABOVE) / polynomial(size, _BELOW)


@inline
def rough_cdf(x: Any) -> Any:
    """Return Phi(x)."""
    tail = _scaled_tail(x) * bell(x * x)
    return tail if x < ZERO else ONE - tail


@inline
def scaled_cdf(x: Any) -> Any:
    """Return Phi(x), times exp(x ** 2 / 2) if x is negative."""
    tail = _scaled_tail(x)
    return tail if x < ZERO else ONE - tail * bell(x * x)
