"""The log likelihood's value, in total and by row."""

import copy
import functools
from typing import Self

import numpy as np

from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.binary_loop import BinaryLoop
from smbayes._likelihood.boxes import LOG_TINY, MOST_EXACT, Effort, is_faint
from smbayes._likelihood.derivatives import gradients
from smbayes._likelihood.groups import Frame, Group, Records, build_groups
from smbayes._likelihood.reduced_form import ReducedForm, Solved
from smbayes._likelihood.series import Series
from smbayes._posterior.posterior import Posterior
from smbayes._search.target import Target
from smbayes._typing import Floats, Ints, Mask
from smbayes._workers import Workers

_CELLS = 2**16  # limits handled at once, to stay in the cache
_ROW_SECONDS = {1: 3e-9, 2: 2e-8, 3: 1.5e-7}


class Likelihood:
    """The likelihood of a system, in the data's own units.

    Methods take (points, locations) working coefficients and cutpoints, and (points, m, m)
    working covariances.

    Attributes
    ----------
    dimension : int
        The most cells of one row that are seen only in part, outside loops of binary outcomes.
    plain : bool
        Whether it is just that of its groups, whose Hessian in the coefficients is known.
    error : float or None
        If it integrates numerically, about how far its values may be out.
    """

    error: float | None = None

    def __init__(self, posterior: Posterior, records: Records | None = None) -> None:
        self.groups = build_groups(posterior, records)
        self.dimension = max((group.bounded for group in self.groups), default=0)
        self._reduced_form = ReducedForm(posterior)
        self._loops = [BinaryLoop(posterior, loop) for loop in posterior.data.loops(binary=True)]
        self.plain = not (self._reduced_form or self._loops or records)
        self._rows = len(records.source if records else posterior.data.index)
        self._log_units = np.log(posterior.parameters.scales) + LOG_ROOT_2PI
        self._series: dict[int, Series] = {}

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        total = sum(loop.cost for loop in self._loops) + 1e-6 * bool(self._reduced_form)
        for g, group in enumerate(self.groups):
            size, width = group.bounded, len(group.columns)
            total += (
                2e-9 * len(group.members) * (width + 50) + 5e-11 * group.root.size * group.exact
            )
            if size:
                row = self._box_seconds(group) + 5e-11 * size * width
                # A few wide proposals fall outside a series.
                total += group.size * row / (30 if g in self._series else 1)
        return total

    def _box_seconds(self, group: Group) -> float:
        if group.bounded > MOST_EXACT:
            return 2e-5 * group.bounded
        return _ROW_SECONDS.get(group.bounded, 0) * 2**group.two_sided

    def __call__(self, locations: Floats, cov: Floats, floor: Floats | None = None) -> Floats:
        """Return the log likelihood of each point.

        A value that is below its `floor` may be given as a higher one that is still below it.
        """
        if floor is None or self.dimension > MOST_EXACT or (self.dimension < 2 and not self._loops):
            return self._total(locations, cov, Effort.FULL)[0]
        total, rough = self._total(locations, cov, Effort.BOUND)
        if len(again := np.flatnonzero(rough & (total > floor))):
            total[again] = self._total(locations[again], cov[again], Effort.FULL)[0]
        return total

    def _total(self, locations: Floats, cov: Floats, effort: Effort) -> tuple[Floats, np.ndarray]:
        total, rough = np.zeros(len(cov)), np.zeros(len(cov), dtype=bool)
        for loop in self._loops:
            sums, capped = loop.total(locations, cov, effort is Effort.FULL)
            total, rough = total + sums, rough | capped
        for _, count, jacobian in self._reduced_form.jacobians(locations):
            total += count * jacobian
        solved = self._reduced_form.solve(locations, cov)
        for g, group in enumerate(self.groups):
            frame = group.frame(solved)
            if group.exact:
                loadings = frame.loadings[:, : group.exact, : group.root.shape[1]]
                residuals = loadings.reshape(-1, loadings.shape[2]) @ group.root.T
                residuals = residuals.reshape(len(cov), -1)
                total -= 0.5 * np.einsum("pr,pr->p", residuals, residuals)
                total -= group.count * self._log_scale(group, frame)
            if not group.bounded:
                continue
            direct: Ints | slice = slice(None)
            if g in self._series:
                near = self._series[g].covers(frame.loadings[:, -1])
                total[near] += self._series[g](frame.loadings[near, -1])
                direct = np.flatnonzero(~near)
            sums, capped = _sum_boxes(group, frame.take(direct), effort)
            total[direct] += sums
            rough[direct] |= capped
        return np.where(np.isnan(total), -np.inf, total), rough

    def _log_scale(self, group: Group, frame: Frame) -> Floats:
        return frame.log_det + self._log_units[group.members[: group.exact]].sum()

    def by_row(self, locations: Floats, cov: Floats, effort: Effort = Effort.FULL) -> Floats:
        """Return the (points, rows) log likelihood of one observation of each row."""
        out = self._by_row(self._reduced_form.solve(locations, cov), effort)[0]
        for rows, _, jacobian in self._reduced_form.jacobians(locations):
            out[:, rows] += jacobian[:, None]
        for loop in self._loops:
            out[:, loop.rows] += loop.by_row(locations, cov)
        return out

    def _by_row(self, solved: Solved, effort: Effort) -> tuple[Floats, Mask | None]:
        """Return the groups' part of that, and where a coarse probability is only a bound."""
        out = np.zeros((len(solved.cov), self._rows))
        faint = np.zeros(out.shape, bool) if effort is Effort.COARSE else None
        for group in self.groups:
            whole = group.frame(solved)
            for tile in group.real_tiles():
                for part in _parts(len(out), len(tile.rows)):
                    frame = whole.take(part)
                    value = -0.5 * (group.residuals(frame, tile) ** 2).sum(axis=1)
                    value -= self._log_scale(group, frame)[:, None]
                    if group.bounded:
                        value += (logs := group.boxes(frame, tile).log_probability(effort))
                    if faint is not None and group.bounded > 1:
                        faint[part, tile.rows] = is_faint(logs)
                    out[part, tile.rows] = value
        return out, faint

    def terms(self, locations: Floats, cov: Floats, effort: Effort = Effort.FULL) -> Floats:
        """Return the independent terms whose weighted sum is the log likelihood."""
        return self.by_row(locations, cov, effort)

    def baseline(self, locations: Floats, cov: Floats, *, with_prior: bool) -> Target | None:
        """Return the density of any regressors that it includes, near the first of some points."""
        return None

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """Return a likelihood whose `error` at these points is in the tolerance, if it can be."""
        return self

    def gradients(self, locations: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives by the locations, and by each element of the covariance."""
        solved = self._reduced_form.solve(locations, cov)
        slopes = gradients(self.groups, solved)
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, slopes)
        by_location += self._reduced_form.jacobian_slopes(locations)
        for loop in self._loops:
            loop.add_gradients(locations, cov, by_location, by_cov)
        return by_location, by_cov

    def near(self, locations: Floats, cov: Floats, evaluations: float, workers: Workers) -> Self:
        """Return a likelihood that uses series wherever they pay for so many points like these."""
        fast = copy.copy(self)
        fast._series = {}
        vars(fast).pop("cost", None)
        for g, group in enumerate(self.groups):
            simple = group.bounded == 1 and not group.two_sided and not group.tiles[0].cuts
            # A series costs about as much as this many evaluations.
            if (
                simple
                and group.size > 2000
                and 30 + len(group.columns) ** 4 / 150 < evaluations / 2
            ):
                loadings = group.frame(self._reduced_form.solve(locations, cov)).loadings[:, -1]
                series = Series(group.tiles, loadings.mean(axis=0))
                if series.covers(loadings).mean() > 0.6:
                    series.expand(workers)
                    fast._series[g] = series
        return fast


def _parts(points: int, rows: int) -> list[slice]:
    step = max(_CELLS // rows, 1)
    return [slice(at, at + step) for at in range(0, points, step)]


def _sum_boxes(group: Group, frame: Frame, effort: Effort) -> tuple[Floats, np.ndarray]:
    """Return each point's sum of log probabilities, and whether it is only an upper bound."""
    total, rough = np.zeros(len(frame.corr)), np.zeros(len(frame.corr), dtype=bool)
    parts = [(part, frame.take(part)) for part in _parts(len(total), len(group.tiles[0].rows))]
    for tile in group.tiles:
        for part, some in parts:
            values = group.boxes(some, tile).log_probability(effort)
            total[part] += values @ tile.weights
            if effort is Effort.BOUND and group.bounded > 1:
                rough[part] |= values.min(axis=1) <= LOG_TINY
    return total, rough
