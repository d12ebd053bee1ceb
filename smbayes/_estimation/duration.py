"""How long a system's fit will take, before it has a pace to go by, and what would shorten it."""

import time
from collections.abc import Callable

import numpy as np

from smbayes._forecast import LONG
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._workers import Workers

# What a typical search takes.
_HESSIANS, _CLIMBING, _FOR_A_RIDGE = 5, 30, 40
_GRADIENT = 4  # values that cost as much as a gradient
_WORTH_TIMING = 1.0  # nominal seconds


def foresee(target: LogPosterior, ess: float, workers: Workers) -> None:
    """Time a value and a gradient, and tell the workers what the search and `ess` draws will take.

    A search has no equal steps to judge by. Nothing is timed for a fit that is silent or small.
    """
    likelihood = target.likelihood
    differenced = len(target.coordinates.curved) if likelihood.plain else target.size
    gradients = 2 * _HESSIANS * differenced + _CLIMBING + _FOR_A_RIDGE * len(target.ridges)
    # With one bounded cell a series may make the draws far cheaper. The pilot's pace will tell.
    direct = ess and (likelihood.dimension > 1 or likelihood.error is not None)
    values = (400 + 10 * target.size + 1.5 * ess) / workers.threads if direct else 0
    nominal = (_GRADIENT * gradients + values) * target.cost
    if workers.forecast is None or nominal < _WORTH_TIMING:
        return
    point = target.start[None]
    seconds = _seconds(lambda: target.gradient(point), gradients)
    if values:
        some = np.repeat(point, np.clip(int(0.02 / target.cost), 1, 64), axis=0)
        seconds += _seconds(lambda: target.log_density(some), values / len(some))
    workers.forecast.expect(seconds)


def _seconds(work: Callable[[], object], times: float) -> float:
    """Return how long so many calls take. One that seems slow may have compiled, so is repeated."""
    for _ in range(2):
        start = time.perf_counter()
        work()
        if (seconds := (time.perf_counter() - start) * times) < LONG / 10:
            break
    return seconds
