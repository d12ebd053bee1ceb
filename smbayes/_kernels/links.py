"""Log likelihoods of logits and counts, in loops that vectorise.

Arrays of *gaps* are (lines, rows). A gap is a limit less the index.
"""

from smbayes._kernels.compile import kernel
from smbayes._kernels.elementary import exp, log
from smbayes._typing import Floats, Ints


@kernel
def logistic_logs(gaps: Floats, shares: Floats, out: Floats) -> None:
    """Put ``y log(p) + (1 - y) log(1 - p)`` in `out`, where ``p = 1 / (1 + exp(gap))``."""
    for line in range(len(gaps)):
        for i in range(len(shares)):
            gap = gaps[line, i]
            out[line, i] = min(gap, 0.0) - shares[i] * gap - log(1 + exp(-abs(gap)))


@kernel
def poisson_logs(gaps: Floats, counts: Floats, sizes: Floats, rest: Floats, out: Floats) -> None:
    """Put ``rest - y gap - size (exp(-gap) - 1)`` in `out`. The mean is ``size exp(-gap)``."""
    for line in range(len(gaps)):
        for i in range(len(counts)):
            gap = gaps[line, i]
            out[line, i] = rest[i] - counts[i] * gap - sizes[i] * (exp(min(-gap, 600.0)) - 1)


@kernel
def softplus(x: Floats, out: Floats) -> None:
    """Put ``log(1 + exp(x))`` in `out`, with relative accuracy for small values too."""
    for i in range(len(x)):
        small = exp(-abs(x[i]))
        series = small * (1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5))))
        out[i] = max(x[i], 0.0) + (series if small < 2e-3 else log(1 + small))


@kernel
def count_sums(odds: Floats, ratios: Floats, counts: Ints, below: Floats, at: Floats) -> None:
    """Sum a count's probabilities, as multiples of that of 0.

    The probability of k + 1 is ``odds * ratios[k]`` times that of k. The (points, n) `below` gets
    their sum under each count, and `at` the count's own.
    """
    for p in range(len(odds)):
        for i in range(odds.shape[1]):
            total, term = 0.0, 1.0
            for k in range(counts[i]):
                total += term
                term *= odds[p, i] * ratios[p, k]
            below[p, i], at[p, i] = total, term
