"""The log probability of an interval under the standard normal, accurate in any tail."""

from typing import Any

import numpy as np

from smbayes._kernels.normal import log_cdfs, log_intervals
from smbayes._typing import Floats


def log_between(lower: Any, upper: Any) -> Floats:
    """Return log P(lower < Z < upper). The limits broadcast, and a `lower` of None is no limit."""
    upper = np.asarray(upper)
    if lower is None:
        out = np.empty(upper.shape)
        log_cdfs(upper.ravel(), out.ravel())
        return out
    lower = np.asarray(lower)
    if lower.shape != upper.shape:
        shape = np.broadcast_shapes(lower.shape, upper.shape)
        lower, upper = (a if a.shape == shape else a + np.zeros(shape) for a in (lower, upper))
    out = np.empty(upper.shape)
    log_intervals(lower.ravel(), upper.ravel(), out.ravel())
    return out
