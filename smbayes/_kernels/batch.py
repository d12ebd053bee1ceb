"""A user's own compiled function, applied to many points without returning to Python."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from smbayes._typing import Floats


def batched(function: Any) -> Callable[[Floats], Floats] | None:
    """Return a compiled loop over the rows of an array, or None unless the function is numba's."""
    if not numba.extending.is_jitted(function) or function.targetoptions.get("forceobj"):
        return None

    @numba.njit(nogil=True)
    def loop(points: Floats) -> Floats:
        out = np.empty(len(points))
        for i in range(len(points)):
            out[i] = function(points[i])
        return out

    return loop
