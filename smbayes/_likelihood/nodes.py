"""Quadrature nodes for a unit's intercepts or a row's missing values, in standard deviations.

A few are Gauss-Hermite's. Many are needed only where the integrand has a wall near its mode, and a
long tail on the other side: under a large sigma_u for a unit whose outcome never changes, or for a
probit's row whose error is small beside the missing regressor's effect. That suits the trapezoidal
rule in t for ``x = sinh(t)``, whose nodes are dense at the mode and reach far.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from smbayes import _limits
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.integrated import hermite
from smbayes._typing import Floats

Nodes = Callable[[tuple[int, ...]], tuple[Floats, Floats]]
MOST_HERMITE = 20


@functools.cache
def quadrature_nodes(rule: tuple[int, ...], few: Nodes = hermite) -> tuple[Floats, Floats]:
    """Return (nodes, directions) nodes for standard normals, and their log weights.

    `few` gives those of a direction that has few.
    """
    nodes, logs = np.zeros((1, 0)), np.zeros(1)
    for count in rule:
        x, own = few((count,)) if count <= MOST_HERMITE else _graded(count)
        nodes = np.column_stack([np.repeat(nodes, len(x), axis=0), np.tile(x[:, 0], len(nodes))])
        logs = np.add.outer(logs, own).ravel()
    return nodes, logs


def within_limits(rule: tuple[int, ...], along_one: int, in_all: float = math.inf) -> bool:
    """Say whether a rule has at most so many nodes, and no more than any integral may have."""
    return max(rule) <= along_one and math.prod(rule) <= min(_limits.NODES, in_all)


def _graded(count: int) -> tuple[Floats, Floats]:
    # The reach grows with the count, so that a finer rule also reveals a tail that was cut off.
    t = np.linspace(-1, 1, count) * math.asinh(count / 2)
    x = np.sinh(t)
    return x[:, None], np.log((t[1] - t[0]) * np.cosh(t)) - 0.5 * x * x - LOG_ROOT_2PI
