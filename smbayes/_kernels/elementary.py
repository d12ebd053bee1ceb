"""Exponentials and logarithms without branches or library calls, so that loops vectorise.

The polynomials are Chebyshev fits, exact to rounding.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from smbayes._kernels.compile import inline

_LOG_2 = math.log(2)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# fmt: off
_EXP = (
    2.5110037605963777e-08, 2.763263963904103e-07, 2.755724091857897e-06, 2.4801485482328494e-05,
    0.00019841269890047113, 0.0013888888952314775, 0.008333333333319601, 0.0416666666664881,
    0.1666666666666668, 0.5000000000000019, 1.0, 1.0,
)
_LOG = (
    0.14809710360655276, 0.1531252814836419, 0.18183631680229329, 0.22222197056726048,
    0.2857142876064168, 0.3999999999930234, 0.6666666666666765, 2.0,
)
# fmt: on


def reinterpret(source: Any, target: Any) -> Any:
    """Return a compiled function that reads the bits of one type as another."""

    def typed(_context: Any, _value: Any) -> Any:
        def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), build

    return intrinsic(typed)


_to_bits = reinterpret(types.float64, types.int64)
_from_bits = reinterpret(types.int64, types.float64)


@inline
def polynomial(x: Any, coefficients: tuple[Any, ...]) -> Any:
    """Evaluate a polynomial whose highest power comes first."""
    total = coefficients[0]
    for i in range(1, len(coefficients)):
        total = total * x + coefficients[i]
    return total


@inline
def exp(x: float) -> float:
    """Return exp(x) for x below 700. Nothing is smaller than exp(-700)."""
    x = -700.0 if x < -700.0 else x
    power = np.rint(x * (1 / _LOG_2))
    # Beside 2 ** 52, a whole number stands in the lowest bits.
    scale = _from_bits(_to_bits(power + (2.0**52 + 1023)) << 52)
    return polynomial(x - power * _LOG_2, _EXP) * scale


@inline
def log(x: float) -> float:
    """Return log(x) for finite x, and minus infinity for NaN or anything below 1e-307."""
    bits = _to_bits(x)
    power = (bits - _ROOT_HALF_BITS) >> 52
    fraction = _from_bits(bits - (power << 52))
    ratio = (fraction - 1) / (fraction + 1)
    value = np.int32(power) * _LOG_2 + ratio * polynomial(ratio * ratio, _LOG)
    return value if x > 1e-307 else -math.inf
