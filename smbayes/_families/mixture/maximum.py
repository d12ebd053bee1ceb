"""A mixture's distinct maxima: EM from many starts, and then Newton's method."""

from dataclasses import dataclass, replace

import numpy as np

from smbayes._families.mixture.em import Climb
from smbayes._families.mixture.layout import Layout
from smbayes._families.mixture.likelihood import Fitted, Profile, profile
from smbayes._kernels import mixture
from smbayes._kernels.regression import Coefficients
from smbayes._search.ascent import Mode, find_mode
from smbayes._typing import Floats
from smbayes._workers import Workers

_SAME = 0.01
_MOST_POLISHED = 8


@dataclass(frozen=True)
class LocalMaximum:
    """A maximum, the number of starts that led to it, and any reason to distrust it."""

    fitted: Fitted
    mode: Mode | None
    starts: int
    fault: str = ""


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
        end = Climb(layout, units, floor, shares).to_top(rounds, workers)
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
