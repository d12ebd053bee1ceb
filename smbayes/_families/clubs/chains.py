"""The chains of convergence clubs, which also watch their paths, sigmas and modes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._errors import Note
from smbayes._families.base import Chains
from smbayes._families.clubs import modes
from smbayes._families.clubs.layout import Layout
from smbayes._families.clubs.starts import search
from smbayes._kernels.clubs import sweep
from smbayes._samplers.control import AGREED, RHAT, Run
from smbayes._samplers.diagnostics import bulk_ess_and_rhat
from smbayes._typing import Floats
from smbayes._workers import Workers

_WATCHED, _NUMBERS = 2000, 2**22  # the most whole points kept of a chain, and numbers in a block
_STRETCHES, _SHORTEST = 8, 60  # into which a chain is cut to find its modes, and their least points
# Nominal seconds: those that chains get to leave their modes, and the most that they may then need.
_PATIENCE, _HOPELESS = 5.0, 150.0


class ClubChains(Chains):
    """Chains that start in the highest modes.

    They hand on the parameters alone. Whole points, with the paths and the units' sigmas, are kept
    here at an interval that doubles as the run grows.
    """

    burn, efficiency = 100, 0.35

    def __init__(
        self, layout: Layout, labels: pd.Index, generators: list[Generator], workers: Workers
    ) -> None:
        cells, self._layout, self._labels = layout.cells, layout, labels
        probit = bool(len(cells.covariates))
        cost = 2e-5 + cells.seen.size * (2e-8 + 6e-9 * layout.clubs) * (1 + 2 * probit)
        self._search = search(layout, generators[0], cost, workers)
        if not probit:
            paths = self._search.visits[0].paths[0]
            cells = cells._replace(pivot=paths[np.argsort(paths.mean(axis=1))])
        super().__init__(sweep, cells, self._search.starts(len(generators)), generators, cost)
        self._points = np.empty((len(generators), 0, self._shape[1]))
        self._sweeps, self._interval, self._at = 0, 1, np.zeros(0, dtype=np.int64)
        self.watching = True

    def advance(self, count: int, thin: int, workers: Workers) -> Floats:
        """Return the next (chains, count, size) parameters, `thin` sweeps apart."""
        parts, step = [], max(_NUMBERS // self._shape[0] // self._shape[1], 1)
        for done in range(0, count, step):
            points = super().advance(min(step, count - done), thin, workers)
            parts.append(points[:, :, : self._layout.width].copy())
            if self.watching:
                self._watch(points, thin)
        return np.concatenate(parts, axis=1)

    def _watch(self, points: Floats, thin: int) -> None:
        at = np.r_[self._at, self._sweeps + thin * np.arange(1, points.shape[1] + 1)]
        self._sweeps = int(at[-1])
        while self._sweeps - at[0] > _WATCHED * self._interval:
            self._interval *= 2
        kept = np.unique(at // self._interval, return_index=True)[1]
        kept = kept[at[kept] >= self._sweeps // 10]  # as the parameters' burn-in grows
        old, new = kept[kept < len(self._at)], kept[kept >= len(self._at)] - len(self._at)
        self._points = np.concatenate([self._points[:, old], points[:, new]], axis=1)
        self._at = at[kept]

    def _visits(self) -> list[list[modes.Visit]]:
        """Describe stretches of each chain, or all as one if they are too short to tell apart."""
        if count := min(len(self._at) // _SHORTEST, _STRETCHES):
            parts = [np.array_split(points, count) for points in self._points]
            return [[modes.Visit.of(self._layout, part) for part in own] for own in parts]
        return [[modes.Visit.of(self._layout, np.vstack(list(self._points)))]] * len(self._points)

    def others(self) -> dict[str, float]:
        """Return the largest R-hat of the paths' levels and the units' sigmas, by its name."""
        layout = self._layout
        if len(self._at) < 4:
            return {}
        rhat = bulk_ess_and_rhat(self._points[:, :, layout.width : -1])[1]
        club, period = divmod(at := int(rhat.argmax()), layout.periods)
        if club < layout.clubs:
            return {f"path {club + 1} in {self._labels[period]}": rhat[at]}
        return {f"the sigma of {layout.units[at - layout.clubs * layout.periods]}": rhat[at]}

    def stuck(self, rhat: float) -> bool:
        """Say whether the chains pass between modes too seldom for the longest run to do."""
        work = self._sweeps * len(self.states) * self.cost
        if work < _PATIENCE or work * (rhat - 1) / (RHAT - 1) < _HOPELESS:
            return False
        return len(modes.grouped([v for own in self._visits() for v in own], sigmas=True)) > 1

    def conclude(self, run: Run) -> tuple[Run, list[list[Any]]]:
        """Return the run with any warning about its modes, and the table of those."""
        found, self.watching = self._search, False
        rows = modes.table(self._layout, self._labels, self._visits(), found.visits)
        held, notes = [row for row in rows if row[1]], run.notes
        missed = [row for row in rows if not row[1] and row[0] > -modes.NEAR]
        remedy = "Another number of clubs, or another variance=, may have one clear mode."
        if len(held) > 1 and not run.converged:
            each = " ".join(
                f"In mode {number} ({share:.0%} of the draws, log height {height:.1f}), {differs} "
                "as in mode 1."
                for number, (height, share, _, _, differs) in enumerate(held[1:4], 2)
            )
            text = (
                f"The sampler has not converged: the posterior has {len(held)} modes, which divide "
                f"the units in different ways, and the chains seldom or never pass between them. "
                f"{each} The estimates mix the modes in shares that are not yet "
                f"their probabilities, so do not rely on them. See .modes. {remedy}"
            )
            # The run control's own warning is kept if it says how many more draws would do.
            notes = notes if max([run.rhat.max(), *self.others().values()]) < AGREED else ()
        elif len(found.modes) > len(self.states) and missed:
            text = (
                f"The sampler has not converged: the search found {len(found.modes)} modes that "
                f"are about as high, and no chain has visited the one in which {missed[0][-1]}. "
                f"See .modes, and pass chains={len(found.modes)} or more."
            )
        elif not found.settled:
            text = (
                f"The search for modes has not converged: only {found.near} of {found.tried} "
                "starts came near the highest that it found. The estimates describe that mode, and "
                f"another seed may find a higher one. See .modes. {remedy}"
            )
        elif missed and not run.converged:
            # Chains that pass between two modes within a stretch seem to hold only one.
            text = (
                "The sampler has not converged, and the search found another mode that is about "
                f"as high (log height {missed[0][0]:.1f}), in which {missed[0][-1]} as in mode 1. "
                f"Chains pass slowly between such modes. See .modes. {remedy}"
            )
        else:
            return run, rows
        return replace(run, converged=False, notes=(Note(text, ConvergenceWarning), *notes)), rows
