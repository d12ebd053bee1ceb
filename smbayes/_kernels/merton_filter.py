"""The update of a filter for Merton's model, at many values of the parameters at once."""

import math

import numpy as np

from smbayes._kernels.compile import kernel
from smbayes._kernels.elementary import exp, log
from smbayes._kernels.merton import _call
from smbayes._typing import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS / (2 * math.pi)) + _NODES**2 / 2
_BLOCK = 64  # so that a few hopeless parameters do not make all the others iterate


@kernel
def observe_price(
    price: float, strike: float, spreads: Floats, errors: Floats, moments: Floats, logs: Floats
) -> None:
    """Update the (3, n) mean, variance and skewness of the log assets by one log price.

    Before the price they have the Edgeworth density of those moments. Its product with the price's
    density is integrated by Gauss-Hermite quadrature about the mode, and the log of the integral
    goes in `logs`. `spreads` holds ``sigma * sqrt(maturity)``, and `strike` is as in `_call`.
    """
    mode, width, top = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    weight, sums = np.empty(_BLOCK), np.empty((4, _BLOCK))
    for first in range(0, len(logs), _BLOCK):
        own, size = slice(first, first + _BLOCK), min(_BLOCK, len(logs) - first)
        mean, variance, skew = moments[0, own], moments[1, own], moments[2, own]
        spread, error, out = spreads[own], errors[own], logs[own]
        for i in range(size):
            mode[i] = mean[i]
        for _ in range(60):  # Gauss-Newton
            moving = 0
            for i in range(size):
                value, share = _call(mode[i], strike, spread[i])
                noise, gap = (error[i] * share) ** 2, price - value
                gain = variance[i] / (variance[i] + noise)
                step = gain * gap * share + (1 - gain) * (mean[i] - mode[i])
                top[i] = (gap / error[i]) ** 2 + (mode[i] - mean[i]) ** 2 / variance[i]
                mode[i] = max(mode[i] + step, min(mean[i], price))
                width[i] = gain * noise
                moving += step * step > 0.01 * width[i]
            if not moving:
                break
        sums[:] = 0.0
        for i in range(size):
            width[i] = math.sqrt(width[i])
        for k in range(len(_NODES)):
            node, base = _NODES[k], _LOG_WEIGHTS[k]
            for i in range(size):
                assets = mode[i] + node * width[i]
                gap = (price - _call(assets, strike, spread[i])[0]) / error[i]
                score = (assets - mean[i]) / math.sqrt(variance[i])
                lean = min(max(skew[i] * score * (score * score - 3) / 6, -0.9), 3.0)
                power = base + 0.5 * (top[i] - gap * gap - score * score)
                weight[i] = (1 + lean) * exp(min(power, 50.0))
            for j in range(4):
                factor, total = node**j, sums[j]
                for i in range(size):
                    total[i] += factor * weight[i]
        for i in range(size):
            centre, square = sums[1, i] / sums[0, i], sums[2, i] / sums[0, i]
            second = max(square - centre**2, 1e-3)
            third = sums[3, i] / sums[0, i] - 3 * centre * square + 2 * centre**3
            mass = sums[0, i] * width[i] / (error[i] * math.sqrt(variance[i]))
            out[i] = log(mass) - 0.5 * top[i]
            mean[i], variance[i] = mode[i] + centre * width[i], second * width[i] ** 2
            skew[i] = min(max(third / (second * math.sqrt(second)), -2.0), 2.0)
