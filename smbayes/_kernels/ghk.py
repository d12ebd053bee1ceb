"""Normal probabilities of rectangles in any dimension, by the GHK simulator on fixed points.

Write the normals as ``L @ z``, with the Cholesky factor L of their correlations. Given the earlier
elements of z, each dimension's limits confine its own element to an interval, from which it is
drawn by inversion. The estimate is the mean, over the draws, of the product of the intervals'
probabilities. All of it is on the log scale.
"""

import math

import numpy as np

from smbayes._kernels.compile import inline, kernel, routine
from smbayes._kernels.elementary import exp, log, polynomial
from smbayes._kernels.linalg import cholesky_of
from smbayes._kernels.normal import LOG_ROOT_2PI, log_cdf
from smbayes._typing import Floats, Ints

BITS = 30
# A minimax fit of r + quantile(exp(-r ** 2 / 2)), with an error below 1e-7 up to r = 200.
# fmt: off
_ABOVE = (
    4.774576926711945e-06, 0.0024993237973128823, 0.18176522794676533, 2.7662645810093656,
    8.848062560622036, 3.1864575186935378,
)
_BELOW = (
    5.325351480910407e-07, 0.00039216233726833727, 0.03857471794701806, 0.8367251057717526,
    4.527539894503006, 5.393388221168297, 1.0,
)
# fmt: on


@inline
def _quantile(log_p: float) -> float:
    """Return the standard normal quantile of ``exp(log_p)``."""
    rest = log(1 - exp(log_p))
    r = math.sqrt(-2 * (log_p if log_p < rest else rest))
    size = r - polynomial(r, _ABOVE) / polynomial(r, _BELOW)
    return -size if log_p < rest else size


@routine
def _walk(row: int, a: int, low: float, high: float, root: Floats, net: Ints, work: Floats) -> None:
    """Draw dimension a of one row at every point, given the earlier ones.

    `work` is (4, d, points): the elements of z, their conditional means, the logs of their
    intervals' probabilities, and the share of its interval that lies below each.
    """
    points, unit = net.shape[1], 1 / root[a, a]
    draw, mean, mass, place = work[0, a], work[1, a], work[2, a], work[3, a]
    shift = int((row + 1) * math.sqrt(4 * a + 2 + math.pi) % 1 * 2**BITS)
    for i in range(points):
        mean[i], place[i] = 0.0, (np.int32(net[a, i] ^ shift) + 0.5) / 2**BITS
    for b in range(a):
        slope, earlier = root[a, b], work[0, b]
        for i in range(points):
            mean[i] += slope * earlier[i]
    if not low > -math.inf:
        for i in range(points):
            mass[i] = log_cdf((high - mean[i]) * unit)
        for i in range(points):
            draw[i] = mass[i] + log(place[i])
        for i in range(points):
            draw[i] = _quantile(draw[i])
        return
    # An interval in the upper tail is reflected, since only the lower tail keeps digits.
    for i in range(points):
        flip = low + high > 2 * mean[i]
        mass[i] = log_cdf((mean[i] - low if flip else high - mean[i]) * unit)
    for i in range(points):
        flip = low + high > 2 * mean[i]
        draw[i] = exp(log_cdf((mean[i] - high if flip else low - mean[i]) * unit) - mass[i])
    for i in range(points):
        flip, ratio = low + high > 2 * mean[i], draw[i]
        share = 1 - place[i] if flip else place[i]
        own = _quantile(mass[i] + log(ratio + share * (1 - ratio)))
        draw[i] = -own if flip else own
        mass[i] += log(1 - ratio)


@routine
def _average(masses: Floats, weights: Floats) -> float:
    """Return the log of the estimate, and put each point's share of it in `weights`."""
    points, top, total = len(weights), -1e300, 0.0
    for i in range(points):
        weights[i] = 0.0
    for a in range(len(masses)):
        for i in range(points):
            weights[i] += masses[a, i]
    for i in range(points):
        top = weights[i] if weights[i] > top else top
    for i in range(points):
        weights[i] = exp(weights[i] - top)
        total += weights[i]
    for i in range(points):
        weights[i] /= total
    return top + math.log(total / points)


@kernel
def ghk(lower: Floats, upper: Floats, order: Ints, corr: Floats, net: Ints, out: Floats) -> None:
    """Put the log probability of each row's rectangle in `out`.

    `lower`, `upper` and `order` are (rows, d), and `corr` is (d, d). `net` is (d, points): a
    digital net of `BITS` bits. Each row shifts it differently, so that the rows' errors cancel.
    """
    size, points = net.shape
    root, work, weights = np.empty((size, size)), np.empty((4, size, points)), np.empty(points)
    for row in range(len(out)):
        cholesky_of(corr, order[row], size, root)
        for a in range(size):
            _walk(row, a, lower[row, order[row, a]], upper[row, order[row, a]], root, net, work)
        out[row] = _average(work[2], weights)


@kernel
def ghk_gradient(
    lower: Floats, upper: Floats, root: Floats, net: Ints, by_limit: Floats, by_root: Floats
) -> None:
    """Differentiate the log of each row's estimate exactly, by going back through its draws.

    The dimensions keep their order, and `root` is L. The derivatives are added to `by_limit`, which
    is (2, d, rows) with the upper limits first, and to the (rows, d, d) `by_root`. A draw z at the
    share s of its interval (l, h) has ``dz / dh = s phi(h) / phi(z)``.
    """
    size, points = net.shape
    work, weights = np.empty((4, size, points)), np.empty(points)
    by_draw, by_mean = np.empty((size, points)), np.empty(points)
    for row in range(len(upper)):
        for a in range(size):
            _walk(row, a, lower[row, a], upper[row, a], root, net, work)
            for i in range(points):
                by_draw[a, i] = 0.0
        _average(work[2], weights)
        for a in range(size - 1, -1, -1):
            draw, mean, mass, place = work[0, a], work[1, a], work[2, a], work[3, a]
            unit, later = 1 / root[a, a], by_draw[a]
            for i in range(points):
                by_mean[i] = 0.0
            for side in range(2 if lower[row, a] > -math.inf else 1):
                limit, sign = (lower[row, a], -1.0) if side else (upper[row, a], 1.0)
                along, across = 0.0, 0.0
                for i in range(points):
                    end = (limit - mean[i]) * unit
                    slope = sign * weights[i] * exp(-0.5 * end * end - LOG_ROOT_2PI - mass[i])
                    moved = exp(0.5 * (draw[i] - end) * (draw[i] + end))
                    slope += later[i] * (side + sign * place[i]) * moved
                    by_mean[i] -= slope * unit
                    along += slope
                    across += slope * end
                by_limit[side, a, row] += along * unit
                by_root[row, a, a] -= across * unit
            for b in range(a):
                link, earlier, own, total = root[a, b], work[0, b], by_draw[b], 0.0
                for i in range(points):
                    total += by_mean[i] * earlier[i]
                    own[i] += link * by_mean[i]
                by_root[row, a, b] += total
