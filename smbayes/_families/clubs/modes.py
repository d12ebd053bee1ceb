"""The modes of convergence clubs: which runs are in the same one, and how the others differ."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import optimize

from smbayes._families.clubs.layout import Layout
from smbayes._typing import Floats, Ints

NEAR = 8.0  # a mode this far below the highest, in logs, may still matter: heights are rough
_APART = 2.5  # posterior standard deviations between the means of two modes
COLUMNS = ["height", "share", "chains", "starts", "differs"]


@dataclass(frozen=True)
class Visit:
    """Where a run has been. Each array holds means, and then variances, in working units.

    Attributes
    ----------
    height : float
        About the log of the posterior probability of that region, plus a constant.
    paths : ndarray
        (2, clubs, periods).
    sigmas : ndarray
        (2, units), of the logs of any units' sigmas.
    """

    height: float
    paths: Floats
    sigmas: Floats

    @classmethod
    def of(cls, layout: Layout, points: Floats) -> Self:
        """Describe a run's (draws, size) points."""
        end = layout.width + layout.clubs * layout.periods
        paths, sigmas = (
            np.array([values.mean(axis=0), values.var(axis=0) + 1e-300])
            for values in (points[:, layout.width : end], np.log(points[:, end:-1]))
        )
        return cls(float(points[:, -1].mean()), paths.reshape(2, layout.clubs, -1), sigmas)

    def paired(self, other: Self) -> tuple[Ints, Floats]:
        """Return the other's club for each of these, and the (clubs, periods) gaps in s.d."""
        gaps = _gaps(self.paths[:, :, None], other.paths[:, None])
        own, theirs = optimize.linear_sum_assignment(gaps.mean(axis=2))
        return theirs, gaps[own, theirs]

    def distance(self, other: Self, sigmas: bool) -> float:
        """Return the largest gap between the paths and, if asked, between the units' sigmas."""
        rest = _gaps(self.sigmas, other.sigmas).max(initial=0) if sigmas else 0
        return float(max(self.paired(other)[1].max(), rest))

    def is_near(self, other: Self, *, sigmas: bool) -> bool:
        """Say whether the two are in one mode."""
        return self.distance(other, sigmas) < _APART


def _gaps(one: Floats, other: Floats) -> Floats:
    return np.asarray(abs(one[0] - other[0]) / np.sqrt((one[1] + other[1]) / 2))


def grouped(visits: list[Visit], *, sigmas: bool) -> list[list[int]]:
    """Return the places of the visits to each mode, highest first."""
    modes: list[list[int]] = []
    # The narrowest lead, since a visit that passed from one mode to another is near both.
    for at in sorted(range(len(visits)), key=lambda at: np.log(visits[at].paths[1]).mean()):
        same = (mode for mode in modes if visits[mode[0]].is_near(visits[at], sigmas=sigmas))
        if (mode := next(same, None)) is None:
            modes.append([at])
        else:
            mode.append(at)
    return sorted(modes, key=lambda mode: -np.mean([visits[at].height for at in mode]))


def table(
    layout: Layout, labels: Any, chains: list[list[Visit]], starts: list[Visit]
) -> list[list[Any]]:
    """Return the `COLUMNS` of each mode that holds a stretch of a chain or ended a start.

    The first is the highest that holds a chain, whose clubs are numbered as in the results.
    """
    stretches = [visit for chain in chains for visit in chain]
    visits, rows = [], list[list[Any]]()
    for mode in grouped(stretches, sigmas=True):
        visits.append(stretches[mode[0]])
        height = float(np.mean([stretches[at].height for at in mode]))
        numbers = ", ".join(map(str, sorted({at // len(chains[0]) + 1 for at in mode})))
        rows.append([height, len(mode) / len(stretches), numbers, 0])
    for start in starts:
        if near := [at for at, own in enumerate(visits) if own.is_near(start, sigmas=False)]:
            rows[min(near, key=lambda at: visits[at].distance(start, True))][3] += 1
        else:
            visits.append(start)
            rows.append([start.height, 0.0, "", 1])
    words = ["", *(_difference(layout, labels, visits[0], visit) for visit in visits[1:])]
    return [[row[0] - rows[0][0], *row[1:], text] for row, text in zip(rows, words, strict=True)]


def _difference(layout: Layout, labels: Any, best: Visit, other: Visit) -> str:
    """Say where a mode is furthest from the best one."""
    theirs, gaps = best.paired(other)
    units = _gaps(best.sigmas, other.sigmas)
    if units.max(initial=0) > gaps.max() and gaps.max() < _APART:
        at = int(units.argmax())
        new, old = (layout.scale * np.exp(visit.sigmas[0, at]) for visit in (other, best))
        return f"the sigma of {layout.units[at]} is {new:.3g}, not {old:.3g}"
    club, period = np.unravel_index(gaps.argmax(), gaps.shape)
    levels = np.array([other.paths[0, theirs[club], period], best.paths[0, club, period]])
    new, old = layout.location + layout.scale * levels
    digits = int(np.clip(1 - np.floor(np.log10(abs(new - old) + 1e-12)), 0, 12))
    return f"path {club + 1} is at {new:.{digits}f} in {labels[period]}, not {old:.{digits}f}"
