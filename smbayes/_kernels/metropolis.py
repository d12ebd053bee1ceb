"""The accept-reject loop of an independence sampler."""

from smbayes._kernels.compile import kernel
from smbayes._typing import Floats, Ints


@kernel
def accept(log_weights: Floats, slack: Floats, current: float, out: Ints) -> None:
    """Put in `out` the proposal that a chain holds after each step, or -1 before its first move.

    `slack` holds standard exponential draws, and `current` is the log weight of the start.
    """
    held = -1
    for i in range(len(out)):
        if log_weights[i] + slack[i] > current:
            held, current = i, log_weights[i]
        out[i] = held
