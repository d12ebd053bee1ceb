"""The EM algorithm of Dempster, Laird and Rubin (1977) for a mixture, and its starts."""

import numpy as np
from numpy.random import Generator
from scipy import special

from smbayes._families.mixture.layout import Layout
from smbayes._families.mixture.likelihood import profile
from smbayes._kernels import mixture
from smbayes._typing import Floats
from smbayes._workers import Workers

_TOLERANCE = 1e-6
_FIRST_STEPS, _STRETCH = 100, 5  # of plain EM: at first, and then between two points of a path
_GROWTH = 4.0  # of the longest leap allowed, after one of that length has gained


def new_state(layout: Layout) -> mixture.State:
    """Return the arrays of a chain."""
    shape = layout.classes, len(layout.counts)
    point = np.ones(layout.size + layout.sigmas + layout.classes)
    return mixture.State(point, *map(np.zeros, [(1, *shape), shape, shape, (1, shape[1])]))


def random_start(layout: Layout, number: int, rng: Generator) -> Floats:
    """Return (classes, units) memberships, of one of several kinds in turn."""
    classes, (_, _, size) = layout.classes, layout.tail.shape
    tail, kind = layout.tail, number % 5
    if kind == 0:
        return np.eye(classes)[:, rng.permutation(size) % classes]
    if kind < 3:  # split by the residuals' size, or by their pull on some mix of the columns
        mix = rng.standard_normal(tail.shape[1] - 1) * (
            np.arange(tail.shape[1] - 1) < number // 5 + 1
        )
        score = (tail[:, -1] * (mix @ tail[:, :-1] if kind == 1 else tail[:, -1])).sum(axis=0)
        edges = np.cumsum(rng.dirichlet(np.full(classes, 4.0)))[:-1]
        score = score / layout.counts
        return np.eye(classes)[:, np.searchsorted(np.quantile(score, edges), score)]
    # Each class is a regression through a few units, and some are tight.
    few, logs = -(-(tail.shape[1] - 1) // len(tail)) + (kind == 3), []
    for j in range(classes):
        rows = tail[:, :, rng.choice(size, min(few, size), replace=False)].transpose(0, 2, 1)
        rows = rows.reshape(-1, tail.shape[1])
        slopes = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0] * (kind == 3 or j > 0)
        sd = 0.15 if kind == 4 and j else 1.0
        squares = ((tail[:, -1] - slopes @ tail[:, :-1]) ** 2).sum(axis=0)
        logs.append(-squares / (2 * sd**2) - layout.counts * np.log(sd))
    return np.asarray(0.999 * special.softmax(logs, axis=0) + 0.001 / classes)


class Climb:
    """EM from one start's memberships.

    Where classes overlap, EM takes thousands of ever smaller steps. So a climb that has not ended
    after a first stretch goes on by the squared extrapolation of Varadhan and Roland (2008).
    """

    def __init__(self, layout: Layout, units: mixture.Units, floor: float, shares: Floats) -> None:
        self._layout, self._units, self._floor = layout, units, floor
        self._state, self._reach = new_state(layout), _GROWTH
        self._state.shares[0] = self._state.precision[:] = shares

    def to_top(self, rounds: int, workers: Workers) -> tuple[float, Floats]:
        """Return the height and the point, after at most so many steps of EM."""
        # Ctrl-C is heard between stretches, so large data have a short first one.
        first = np.clip(2e7 / self._layout.tail.size / self._layout.classes, 2, _FIRST_STEPS)
        done = min(int(first), rounds)
        height = self._steps(done)
        while done < rounds and not workers.stopped:
            before, count = height, min(3 * _STRETCH, rounds - done)
            height = self._cycle(height) if count == 3 * _STRETCH else self._steps(count)
            done += count
            if not height - before > count * _TOLERANCE:
                break
        return height, self._state.point

    def _steps(self, count: int) -> float:
        return mixture.maximise(self._units, self._state, self._floor, _TOLERANCE, count)

    @np.errstate(all="ignore")
    def _cycle(self, before: float) -> float:
        """Take two stretches, leap along their path, and keep a third from there if it gains."""
        layout, state = self._layout, self._state
        path = [state.point.copy()]
        for _ in range(2):
            height = self._steps(_STRETCH)
            if not height - before > _TOLERANCE:
                return height
            path.append(state.point.copy())
        start, middle, end = layout.to_free(np.array(path))
        pace, bend = middle - start, end - 2 * middle + start
        length = np.clip(np.linalg.norm(pace) / np.linalg.norm(bend), 1, self._reach)
        (point,) = layout.from_free((start + 2 * length * pace + length**2 * bend)[None])
        ahead, kept = profile(layout, point, self._floor), [part.copy() for part in state]
        state.shares[0], state.precision[:] = ahead.shares, ahead.shares / ahead.variances
        if (higher := self._steps(_STRETCH)) >= height:
            self._reach *= _GROWTH if length == self._reach else 1
            return higher
        for part, old in zip(state, kept, strict=True):
            part[:] = old
        self._reach = max(length / _GROWTH, _GROWTH)
        return height
