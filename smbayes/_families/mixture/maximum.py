"""A mixture's maximum likelihood: EM from many starts, and then Newton's method.

Given the class weights w, the log likelihood is::

    sum over units of log(sum_j w_j prod_i N(y_i; x_i' beta_j, sigma_j^2))

where i runs over the unit's rows. EM is that of Dempster, Laird and Rubin (1977). A *point* holds
the working parameters, as in `layout`, and its *height* is its log likelihood in working units.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from smbayes._families.mixture.layout import Layout
from smbayes._kernels import mixture
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._kernels.regression import Coefficients
from smbayes._search.ascent import Mode, find_mode
from smbayes._search.numeric import Numeric
from smbayes._typing import Floats
from smbayes._workers import Workers

_TOLERANCE, _SAME, _STEP = 1e-6, 0.01, 1e-5
_MOST_POLISHED = 8
_FIRST_STEPS, _STRETCH = 100, 5  # of plain EM: at first, and then between two points of a path
_GROWTH = 4.0  # of the longest leap allowed, after one of that length has gained


@dataclass(frozen=True)
class Fitted:
    """A point's fit, with any unit's own variance at its best.

    Attributes
    ----------
    shares, squares, variances : ndarray
        (classes, units) memberships, sums of squared residuals, and error variances.
    """

    point: Floats
    height: float
    shares: Floats
    squares: Floats
    variances: Floats


@dataclass(frozen=True)
class LocalMaximum:
    """A maximum, the number of starts that led to it, and any reason to distrust it."""

    fitted: Fitted
    mode: Mode | None
    starts: int
    fault: str = ""


def new_state(layout: Layout) -> mixture.State:
    """Return the arrays of a chain."""
    shape = layout.classes, len(layout.counts)
    point = np.ones(layout.size + layout.sigmas + layout.classes)
    return mixture.State(point, *map(np.zeros, [(1, *shape), shape, shape, (1, shape[1])]))


def profile(layout: Layout, point: Floats, floor: float) -> Fitted:
    """Return a point's fit, maximised over any unit's own variance from its best class.

    No such variance goes below ``floor ** 2``.
    """
    counts, squares = layout.counts, (layout.residuals(layout.tail, point) ** 2).sum(axis=1)
    variances = np.resize(point[layout.size : -layout.classes], layout.classes)[:, None] ** 2
    variances = variances if layout.sigmas else np.maximum(squares / counts, floor**2)

    def log_shares() -> Floats:
        logs = np.log(point[-layout.classes :, None]) - squares / (2 * variances)
        return np.asarray(logs - counts * (np.log(variances) / 2 + LOG_ROOT_2PI))

    logs = log_shares()
    shares = 1.0 * (np.arange(layout.classes)[:, None] == logs.argmax(axis=0))
    for _ in range(0 if layout.sigmas else 200):
        variances = np.maximum((shares * squares).sum(axis=0, keepdims=True) / counts, floor**2)
        before, shares = shares, special.softmax(logs := log_shares(), axis=0)
        if not abs(shares - before).max() > 1e-10:
            break
    totals = np.logaddexp.reduce(logs)
    return Fitted(point, float(totals.sum()), np.exp(logs - totals), squares, variances)


class Profile(Numeric):
    """The log likelihood of `profile`, on the unbounded coordinates of `Layout.to_free`.

    By the envelope theorem, its gradient is the one with the units' own variances held fixed.
    """

    def __init__(self, layout: Layout, floor: float) -> None:
        self._layout, self._floor = layout, floor
        start = np.zeros(layout.size + layout.sigmas + layout.classes - 1)
        super().__init__(self._heights, start, 1e-4, layout.counts.sum() ** -0.5)

    def _fits(self, free: Floats) -> list[Fitted]:
        return [profile(self._layout, point, self._floor) for point in self._layout.from_free(free)]

    def _heights(self, free: Floats) -> Floats:
        return np.array([fit.height for fit in self._fits(free)])

    @np.errstate(all="ignore")
    def gradient(self, points: Floats) -> Floats:
        """Return the gradients."""
        layout, out = self._layout, np.zeros(points.shape)
        for row, fit in zip(out, self._fits(points), strict=True):
            weights = (fit.shares / fit.variances)[:, None]
            pull = layout.residuals(layout.tail, fit.point) * weights
            np.add.at(row, layout.places, np.einsum("jru,rcu->jc", pull, layout.tail[:, :-1]))
            by_sigma = (fit.shares * (fit.squares / fit.variances - layout.counts)).sum(axis=1)
            at = layout.size + layout.sigmas
            row[layout.size : at] = by_sigma if layout.sigmas > 1 else by_sigma.sum()
            row[at:] = (fit.shares - fit.point[-layout.classes :, None]).sum(axis=1)[:-1]
        return out

    def curvature(self, point: Floats) -> Floats:
        """Return minus the Hessian, by differences of the gradient."""
        steps = _STEP * np.eye(self.size)
        found = (self.gradient(point - steps) - self.gradient(point + steps)) / (2 * _STEP)
        return (found + found.T) / 2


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


class _Climb:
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


def local_maxima(
    layout: Layout, starts: list[Floats], floor: float, rounds: int, workers: Workers
) -> list[LocalMaximum]:
    """Return the distinct maxima that these memberships lead to, highest first."""
    ridge = Coefficients(1e-9 * np.eye(layout.size), np.zeros(layout.size))
    units = mixture.Units(
        layout.tail, layout.counts, len(layout.own), layout.sigmas, ridge, np.zeros(6), starts[0]
    )._replace(pivot=np.zeros((0, 0)))
    workers.stage("EM", len(starts))

    def climb(shares: Floats) -> tuple[float, Floats]:
        end = _Climb(layout, units, floor, shares).to_top(rounds, workers)
        workers.advance(1)
        return end

    ends = [climb(starts[0]), *workers.map(climb, starts[1:])]
    found: list[LocalMaximum] = []
    with np.errstate(all="ignore"):
        for height, point in sorted(
            (end for end in ends if np.isfinite(end[0])), key=lambda e: -e[0]
        ):
            _merge(
                found, LocalMaximum(replace(profile(layout, point, floor), height=height), None, 1)
            )
        polished: list[LocalMaximum] = []
        for each in found:
            sound = sum(not _degenerate(layout, own.fitted, floor) for own in polished)
            _merge(polished, _polished(layout, each, floor, rounds * (sound < _MOST_POLISHED)))
    return _mark_spurious(layout, sorted(polished, key=lambda each: -each.fitted.height), floor)


def _merge(found: list[LocalMaximum], new: LocalMaximum) -> None:
    for at, old in enumerate(found):
        a, b = (np.sort(each.fitted.shares.mean(axis=1)) for each in (old, new))
        if abs(old.fitted.height - new.fitted.height) < _SAME and abs(a - b).max() < 0.03:
            found[at] = replace(old, starts=old.starts + new.starts)
            return
    found.append(new)


def _polished(layout: Layout, each: LocalMaximum, floor: float, rounds: int) -> LocalMaximum:
    """Number the classes by sigma, or else by their coefficients, and finish the climb."""
    point = each.fitted.point
    keys = (
        point[layout.size : -layout.classes]
        if layout.sigmas > 1
        else layout.report(point[None])[0, layout.places[:, 0]]
    )
    point, mode = point[layout.permuted(np.argsort(keys, kind="stable"))], None
    if rounds and not _degenerate(layout, each.fitted, floor):
        mode = find_mode(
            Profile(layout, floor), layout.to_free(point[None])[0], 1e-12, min(rounds - 1, 20)
        )
        point = layout.from_free(mode.point[None])[0]
    return LocalMaximum(profile(layout, point, floor), mode, each.starts)


def _degenerate(layout: Layout, fit: Fitted, floor: float) -> str:
    """Say how a class has emptied or collapsed, if one has."""
    for j, rows in enumerate(fit.shares @ layout.counts):
        if layout.sigmas and fit.variances[j, 0] < (1.001 * floor) ** 2:
            return f"class {j + 1} has collapsed to the floor of sigma"
        if rows < len(layout.own) + 1.5:
            return f"class {j + 1} is all but empty"
    return ""


def wide_margin(layout: Layout) -> float:
    """Return a gain in log likelihood that a few rows near a plane do not give by chance."""
    return float((len(layout.own) + 1) * np.log(layout.counts.sum()))


def _mark_spurious(layout: Layout, found: list[LocalMaximum], floor: float) -> list[LocalMaximum]:
    """Mark a maximum that owes its height to a few rows which happen to lie near a plane."""
    size, marked = len(layout.own) + 1, []
    for each in found:
        rows, variances = each.fitted.shares @ layout.counts, each.fitted.variances[:, 0]
        small = np.flatnonzero((rows < 10 * size) & (variances < variances.max() / 16))
        fault = f"class {small[0] + 1} is small and very tight" if len(small) else ""
        marked.append(replace(each, fault=_degenerate(layout, each.fitted, floor) or fault))
    # Such a class is believed after all if it beats every ordinary maximum by a wide margin.
    bar = max((each.fitted.height for each in marked if not each.fault), default=-np.inf)
    bar += wide_margin(layout)
    return [
        replace(each, fault="")
        if "tight" in each.fault and each.fitted.height > bar > -np.inf
        else each
        for each in marked
    ]
