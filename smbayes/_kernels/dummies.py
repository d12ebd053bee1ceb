"""Products with columns of dummies, which are held as level codes.

`codes` and `values` are (slots, rows). Each slot of a row names one column and gives its entry
there, and the row is 0 in all other columns. A slot that is not needed has the value 0.
"""

import numpy as np

from smbayes._kernels.compile import kernel
from smbayes._typing import Floats


@kernel
def add_levels(loadings: Floats, codes: np.ndarray, values: Floats, out: Floats) -> None:
    """Add the product of (points, columns) loadings and the dummies to the (points, rows) `out`."""
    last = len(codes) - 1
    for p in range(len(out)):
        own, total = loadings[p], out[p]
        for s in range(0, last, 2):
            first, second, x, y = codes[s], codes[s + 1], values[s], values[s + 1]
            for i in range(len(total)):
                total[i] += own[first[i]] * x[i] + own[second[i]] * y[i]
        if last % 2 == 0:
            for i in range(len(total)):
                total[i] += own[codes[last, i]] * values[last, i]


@kernel
def add_level_sums(scores: Floats, codes: np.ndarray, values: Floats, out: Floats) -> None:
    """Add the sums of (points, rows) scores times each dummy to the (points, columns) `out`."""
    for p in range(len(out)):
        for s in range(len(codes)):
            for i in range(codes.shape[1]):
                out[p, codes[s, i]] += scores[p, i] * values[s, i]


@kernel
def add_level_products(
    weights: Floats, dense: Floats, codes: np.ndarray, values: Floats, out: Floats
) -> None:
    """Add the weighted cross-products that involve a dummy to the (columns, columns) `out`.

    The first columns are the (columns, rows) `dense` ones.
    """
    for i in range(len(weights)):
        for s in range(len(codes)):
            level, weight = codes[s, i], weights[i] * values[s, i]
            for c in range(len(dense)):
                out[level, c] += weight * dense[c, i]
                out[c, level] += weight * dense[c, i]
            for t in range(len(codes)):
                out[level, codes[t, i]] += weight * values[t, i]
