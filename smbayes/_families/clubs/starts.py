"""The search for the highest modes of convergence clubs, where the chains then start.

In a round, many starts run for a few sweeps, and the better ones run on. Some are fresh, and some
rebuild one club of a high mode. Rounds go on until one finds nothing higher, and several starts
have come near the highest mode.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smbayes._families.clubs.layout import Layout
from smbayes._families.clubs.modes import NEAR, Visit, grouped
from smbayes._kernels.club_members import State
from smbayes._kernels.clubs import sweep
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers

# The starts that are left, and their sweeps. Under the probit, units settle one by one.
_HEATS = [(48, 36), (14, 60), (8, 150)]
_PROBIT_HEATS = [(36, 110), (14, 110), (8, 150)]
_SEARCHES, _ROUNDS = 5, 10
_ENOUGH = 3  # starts near the highest mode, for another seed to be likely to find it


@dataclass(frozen=True)
class Search:
    """The starts that ran to the end, highest first, and how many were tried."""

    states: list[State]
    visits: list[Visit]
    tried: int

    @property
    def near(self) -> int:
        """The number of starts that ended about as high as the best."""
        return sum(visit.height > self.visits[0].height - NEAR for visit in self.visits)

    @property
    def settled(self) -> bool:
        """Whether enough starts did."""
        return self.near >= _ENOUGH

    @property
    def modes(self) -> list[list[int]]:
        """The places of those starts, by mode."""
        return grouped(self.visits[: self.near], sigmas=False)

    def starts(self, chains: int) -> list[State]:
        """Return a state for each chain, taking them in turn from each mode that may matter."""
        turns = sorted((turn, at) for mode in self.modes for turn, at in enumerate(mode))
        chosen = [self.states[turns[chain % len(turns)][1]] for chain in range(chains)]
        return [deepcopy(state) for state in chosen]


def search(layout: Layout, rng: Generator, cost: float, workers: Workers) -> Search:
    """Search for modes. `cost` is the nominal seconds of a sweep."""
    heats = _PROBIT_HEATS if len(layout.cells.covariates) else _HEATS
    heats = heats if layout.clubs > 1 else [(_ENOUGH, 100)]
    ended: list[_Start] = []
    for done in range(1, _SEARCHES + 1):
        workers.stage("Search for modes", sum(count * sweeps for count, sweeps in heats))
        before = ended[0].visit.height if ended else -np.inf
        runs, clear = _first_heat(layout, rng.spawn(heats[0][0]), heats[0][1], ended, cost, workers)
        for count, sweeps in heats[1:]:
            runs = _varied(runs, _ENOUGH)[:count]
            workers.run(run.advance(sweeps, cost) for run in runs)
        runs = [run for run in runs if run.is_new] or ([] if ended else runs)
        ended = sorted(ended + runs, key=lambda run: -run.visit.height)
        found = Search([r.state for r in ended], [r.visit for r in ended], done * heats[0][0])
        if found.settled and (clear or found.visits[0].height < before + NEAR):
            break
    return found


def _first_heat(
    layout: Layout,
    generators: list[Generator],
    sweeps: int,
    ended: list["_Start"],
    cost: float,
    workers: Workers,
) -> tuple[list["_Start"], bool]:
    """Run new starts, and say whether nearly all of them are about as high."""
    fresh = len(generators) // 2 if ended else (3 * len(generators) + 3) // 4
    runs = [_Start(layout, number, rng) for number, rng in enumerate(generators[:fresh])]
    workers.run(run.advance(sweeps, cost) for run in runs)
    parents = _varied(ended or runs, 1)[:2]
    heirs = [_Start(layout, 0, rng, parents[at % 2]) for at, rng in enumerate(generators[fresh:])]
    workers.run(run.advance(sweeps, cost) for run in heirs)
    heights = np.array([run.visit.height for run in runs + heirs])
    clear = (heights > heights.max() - 2 * NEAR).mean() > 0.9 or layout.clubs == 1
    return runs + [run for run in heirs if run.is_new], bool(clear)


def _varied(runs: list["_Start"], most: int) -> list["_Start"]:
    """Return the runs from the highest down, but first no more than `most` of each mode."""
    keys = {}
    for mode in grouped([run.visit for run in runs], sigmas=False):
        for rank, at in enumerate(sorted(mode, key=lambda at: -runs[at].visit.height)):
            keys[at] = rank >= most, -runs[at].visit.height
    return [runs[at] for at in sorted(keys, key=keys.__getitem__)]


class _Start:
    """One run of the search."""

    state: State
    visit: Visit

    def __init__(
        self, layout: Layout, number: int, rng: Generator, parent: "_Start | None" = None
    ) -> None:
        self._layout, self._number, self._rng, self._begun = layout, number, rng, False
        self._parent = parent

    @property
    def is_new(self) -> bool:
        """Whether it has left any parent's mode. Only then does it count as a find."""
        return not self._parent or not self._parent.visit.is_near(self.visit, sigmas=False)

    def _begin(self) -> None:
        layout, rng, cells = self._layout, self._rng, self._layout.cells
        if self._parent:
            self.state = state = layout.state(_rebuilt(layout, self._parent.state, rng))
        elif len(cells.covariates) and self._number % 2:
            self.state = state = _by_covariates(layout, rng)
        else:
            kind = self._number // (2 if len(cells.covariates) else 1)
            self.state = state = layout.state(_clustered(layout, kind, rng))
        out = np.empty((1, len(state.point)))
        sweep(rng, cells, state, 1, out)
        if len(cells.covariates):  # its paths must be in order, and then stay so
            order = np.argsort(state.paths.mean(axis=1))
            for part in (state.paths, state.slopes, state.sigma_path):
                part[: len(order)] = part[order]
            state.member[:] = np.argsort(order)[state.member]
            if order[0] > order[-1]:
                cuts = state.probit[len(cells.covariates) :]
                state.probit[:], cuts[:] = -state.probit, -cuts[::-1]
        if cells.pooling and self._number % 8 == 6:  # sigmas that are alike favour even clubs
            sweep(rng, cells._replace(pooling=20.0 * layout.periods), state, 10, out)
        self._begun = True

    def advance(self, sweeps: int, cost: float) -> Iterator[float]:
        """Run on, and describe the later part of the run."""
        if not self._begun:
            self._begin()
        layout, state, step = self._layout, self.state, max(int(0.05 / cost), 1)
        points = np.empty((sweeps, len(state.point)))
        for at in range(0, sweeps, step):
            sweep(self._rng, layout.cells, state, 1, points[at : at + step])
            yield len(points[at : at + step])
        self.visit = Visit.of(layout, points := points[sweeps // 3 :])
        if size := len(state.probit):
            own = points[:, layout.width - size : layout.width]
            cov = np.cov(own.T) + 0.1 * np.eye(size) / len(layout.unit)
            state.stride[:] = np.linalg.cholesky(cov) * 2.4 / size**0.5


def _by_covariates(layout: Layout, rng: Generator) -> State:
    """Return a state in which a steep probit, in a random direction, divides the rows."""
    slopes = rng.standard_normal(len(layout.cells.covariates))
    slopes *= 4 / np.linalg.norm(slopes)
    index, member = slopes @ layout.cells.covariates, np.empty(len(layout.unit), dtype=np.int64)
    index += rng.standard_normal(len(index))
    cuts = np.quantile(index, np.cumsum(rng.dirichlet(np.full(layout.clubs, 2.0)))[:-1])
    member[layout.cell] = np.searchsorted(cuts, index)
    state = layout.state(member)
    state.probit[:] = np.r_[slopes, cuts]
    return state


def _rebuilt(layout: Layout, state: State, rng: Generator) -> Ints:
    """Return each cell's club, once a club is dissolved and formed anew around a random unit."""
    cells, member, club = layout.cells, layout.members(state), rng.integers(layout.clubs)
    net = (cells.outcome.ravel() - state.slopes[layout.clubs :] @ cells.design)[layout.slot]
    seen = cells.seen.ravel()[layout.slot] > 0
    gaps = abs(net - state.paths[:, layout.period])
    gaps[club] = np.inf
    member = np.where(member == club, gaps.argmin(axis=0), member)
    own, trend = seen & (layout.unit == rng.integers(len(layout.units))), state.paths.mean(axis=0)
    centre = trend + np.interp(
        np.arange(layout.periods), layout.period[own], (net - trend[layout.period])[own]
    )
    losses = np.bincount(layout.unit, seen * (net - centre[layout.period]) ** 2)
    losses = losses / cells.seen.sum(axis=0)
    member[(losses <= np.quantile(losses, rng.uniform(0.15, 0.8) / layout.clubs))[layout.unit]] = (
        club
    )
    return _from_the_lowest(layout, member, net - trend[layout.period], seen)


def _from_the_lowest(layout: Layout, member: Ints, values: Floats, seen: np.ndarray) -> Ints:
    """Number the clubs by their means."""
    sums, counts = (np.bincount(member, seen * v, layout.clubs) for v in (values, 1.0))
    return np.asarray(np.argsort(np.argsort(sums / (counts + 1e-9)))[member])


def _clustered(layout: Layout, number: int, rng: Generator) -> Ints:
    """Return each cell's club from a random split, which may be very uneven.

    Only some starts go on by k-means, since it leads to clubs of like size.
    """
    cells, clubs, periods, period = layout.cells, layout.clubs, layout.periods, layout.period
    seen, net = cells.seen.ravel()[layout.slot], cells.outcome.ravel()[layout.slot]

    def means(values: np.ndarray, codes: Ints, size: int) -> np.ndarray:
        return np.bincount(codes, seen * values, size) / (np.bincount(codes, seen, size) + 1e-9)

    if rng.random() < 0.5:
        design = cells.design[:, layout.slot]
        net = net - (design @ net / seen.sum()) @ design
    net = net - means(net, period, periods)[period]
    # Some starts keep each unit in one club, and look at its trend as well as its level.
    codes = np.arange(len(net)) if number % 4 == 1 else layout.unit
    slant = 8 * rng.standard_normal() if number % 8 in (4, 7) else 0
    score = means(net * (1 + slant * (period / periods - 0.5)), codes, codes[-1] + 1)[codes]
    shares = 0.2 / clubs**2 + (1 - 0.2 / clubs) * rng.dirichlet(np.full(clubs, 0.7))
    edges = np.quantile(score[seen > 0], shares.cumsum()[:-1])
    member = np.searchsorted(edges, score)
    for _ in range(_ROUNDS if number % 4 == 3 else 0):
        paths = means(net, member * periods + period, clubs * periods).reshape(clubs, -1)
        losses = [means((net - path[period]) ** 2, codes, codes[-1] + 1) for path in paths]
        member = np.argmin(losses, axis=0)[codes]
    return _from_the_lowest(layout, member, net, seen)
