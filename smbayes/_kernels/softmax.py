"""Sums of exponentials over nodes or classes."""

import math

import numpy as np

from smbayes._kernels.compile import kernel
from smbayes._kernels.elementary import exp, log
from smbayes._typing import Floats


@kernel
def softmax(logs: Floats, total: Floats) -> None:
    """Overwrite (points, nodes, terms) logs with each node's share of their exponentials' sum.

    The (points, terms) `total` is filled with the log of that sum.
    """
    mass = np.empty(logs.shape[2])
    for p in range(len(logs)):
        top = total[p]
        for i in range(len(mass)):
            top[i], mass[i] = -math.inf, 0.0
        for node in range(logs.shape[1]):
            row = logs[p, node]
            for i in range(len(mass)):
                top[i] = row[i] if row[i] > top[i] else top[i]
        for node in range(logs.shape[1]):
            row = logs[p, node]
            for i in range(len(mass)):
                row[i] = exp(row[i] - top[i])
                mass[i] += row[i]
        for i in range(len(mass)):
            top[i] += log(mass[i])
            mass[i] = 1 / mass[i]
        for node in range(logs.shape[1]):
            row = logs[p, node]
            for i in range(len(mass)):
                row[i] *= mass[i]
