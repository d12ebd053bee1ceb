"""The search for the highest modes of convergence clubs, where the chains then start.

Many starts run for a few sweeps, and the better ones run on. Unless all of those end about as high,
that is repeated until several starts have come near the highest mode that is known.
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
from smbayes._typing import Ints
from smbayes._workers import Workers

# The starts that are left, and their sweeps. Under the probit, units settle one by one.
_HEATS = [(24, 50), (16, 70), (8, 160)]
_PROBIT_HEATS = [(24, 130), (16, 120), (8, 160)]
_SEARCHES, _ROUNDS = 4, 10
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
    ended: list[tuple[State, Visit]] = []
    for done in range(1, _SEARCHES + 1):
        workers.stage("Search for modes", sum(count * sweeps for count, sweeps in heats))
        runs = [_Start(layout, number, own) for number, own in enumerate(rng.spawn(heats[0][0]))]
        for count, sweeps in heats:
            runs = runs[:count]
            workers.run(run.advance(sweeps, cost) for run in runs)
            runs.sort(key=lambda run: -run.visit.height)
        ended = sorted([*ended, *((r.state, r.visit) for r in runs)], key=lambda e: -e[1].height)
        found = Search([e[0] for e in ended], [e[1] for e in ended], done * heats[0][0])
        if found.settled and (done > 1 or found.near == len(ended)):
            break
    return found


class _Start:
    """One run of the search."""

    state: State
    visit: Visit

    def __init__(self, layout: Layout, number: int, rng: Generator) -> None:
        self._layout, self._number, self._rng, self._begun = layout, number, rng, False

    def _begin(self) -> None:
        layout, rng, cells = self._layout, self._rng, self._layout.cells
        if len(cells.covariates) and self._number % 2:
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
        if cells.pooling and self._number % 3 == 0:  # sigmas that are alike favour other divisions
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


def _clustered(layout: Layout, number: int, rng: Generator) -> Ints:
    """Return each cell's club by k-means from a random split, with the lowest club first."""
    cells, clubs, periods, period = layout.cells, layout.clubs, layout.periods, layout.period
    seen, net = cells.seen.ravel()[layout.slot], cells.outcome.ravel()[layout.slot]

    def means(values: np.ndarray, codes: Ints, size: int) -> np.ndarray:
        return np.bincount(codes, seen * values, size) / (np.bincount(codes, seen, size) + 1e-9)

    if number % 4 < 2:
        design = cells.design[:, layout.slot]
        net = net - (design @ net / seen.sum()) @ design
    net = net - means(net, period, periods)[period]
    # Some starts keep each unit in one club, and look at its trend as well as its level.
    codes = np.arange(len(net)) if number % 2 else layout.unit
    slant = 8 * rng.standard_normal() if number % 8 in (4, 6) else 0
    score = means(net * (1 + slant * (period / periods - 0.5)), codes, codes[-1] + 1)[codes]
    edges = np.quantile(score[seen > 0], np.cumsum(rng.dirichlet(np.full(clubs, 5.0)))[:-1])
    member = np.searchsorted(edges, score)
    for _ in range(rng.choice([1, _ROUNDS])):
        paths = means(net, member * periods + period, clubs * periods).reshape(clubs, -1)
        losses = [means((net - path[period]) ** 2, codes, codes[-1] + 1) for path in paths]
        member = np.argmin(losses, axis=0)[codes]
    return np.asarray(np.argsort(np.argsort(means(net, member, clubs)))[member])
