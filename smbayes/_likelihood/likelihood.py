"""The log likelihood of a system with normal errors, in total and by row.

With exact cells E and bounded cells B, a row's likelihood is a density times a rectangle
probability::

    L = phi(y_E; mean_E, cov_EE) * P(lower_B < y*_B < upper_B | y_E)

Equations that the row is not in drop out. The densities of a response pattern need only a root of
its cross-products, so their total costs the same for any number of rows.
"""

import copy
import functools
from typing import Self

import numpy as np

from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood import batches
from smbayes._likelihood.binary_loop import BinaryLoop
from smbayes._likelihood.derivatives import coefficient_hessian, coefficient_scores, gradients
from smbayes._likelihood.patterns import (
    ConditionalMoments,
    ResponsePattern,
    RowCopies,
    build_patterns,
)
from smbayes._likelihood.rectangles import LOG_TINY, MOST_EXACT, Accuracy, is_faint
from smbayes._likelihood.reduced_form import ReducedForm, ReducedFormValues
from smbayes._likelihood.series import Series, worth_a_series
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
        The most bounded cells that one row has, outside loops of binary outcomes.
    plain : bool
        Whether it is just a sum over response patterns, with a known Hessian in the coefficients.
    error : float or None
        If it integrates numerically, about how far its values may be out.
    """

    error: float | None = None

    def __init__(self, posterior: Posterior, records: RowCopies | None = None) -> None:
        self.patterns = build_patterns(posterior, records)
        self.dimension = max((pattern.bounded for pattern in self.patterns), default=0)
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
        for g, pattern in enumerate(self.patterns):
            size, width = pattern.bounded, len(pattern.columns)
            total += (
                2e-9 * len(pattern.members) * (width + 50)
                + 5e-11 * pattern.root.size * pattern.exact
            )
            if size:
                row = self._rectangle_seconds(pattern) + 5e-11 * size * pattern.tiles[0].products
                # A few wide proposals fall outside a series.
                total += pattern.size * row / (30 if g in self._series else 1)
        return total

    def _rectangle_seconds(self, pattern: ResponsePattern) -> float:
        if pattern.bounded > MOST_EXACT:
            return 2e-5 * pattern.bounded
        return _ROW_SECONDS.get(pattern.bounded, 0) * 2**pattern.two_sided

    def __call__(self, locations: Floats, cov: Floats, floor: Floats | None = None) -> Floats:
        """Return the log likelihood of each point.

        A value that is below its `floor` may be given as a higher one that is still below it.
        """
        if floor is None or self.dimension > MOST_EXACT or (self.dimension < 2 and not self._loops):
            return self._total(locations, cov, Accuracy.FULL)[0]
        total, rough = self._total(locations, cov, Accuracy.BOUND)
        if len(again := np.flatnonzero(rough & (total > floor))):
            total[again] = self._total(locations[again], cov[again], Accuracy.FULL)[0]
        return total

    def _total(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, np.ndarray]:
        """Return each point's log likelihood, and whether it is only an upper bound."""
        total, rough = np.zeros(len(cov)), np.zeros(len(cov), dtype=bool)
        for loop in self._loops:
            sums, capped = loop.total(locations, cov, accuracy is Accuracy.FULL)
            total, rough = total + sums, rough | capped
        for _, count, jacobian in self._reduced_form.jacobians(locations):
            total += count * jacobian
        solved = self._reduced_form.solve(locations, cov)
        for g, pattern in enumerate(self.patterns):
            moments = pattern.moments(solved)
            if pattern.exact:
                loadings = moments.loadings[:, : pattern.exact, : pattern.root.shape[1]]
                residuals = loadings.reshape(-1, loadings.shape[2]) @ pattern.root.T
                residuals = residuals.reshape(len(cov), -1)
                total -= 0.5 * np.einsum("pr,pr->p", residuals, residuals)
                total -= pattern.count * self._log_scale(pattern, moments)
            if not pattern.bounded:
                continue
            direct: Ints | slice = slice(None)
            if g in self._series:
                near = self._series[g].covers(moments.loadings[:, -1])
                total[near] += self._series[g](moments.loadings[near, -1])
                direct = np.flatnonzero(~near)
            sums, capped = _sum_rectangles(pattern, moments.take(direct), accuracy)
            total[direct] += sums
            rough[direct] |= capped
        return np.where(np.isnan(total), -np.inf, total), rough

    def _log_scale(self, pattern: ResponsePattern, moments: ConditionalMoments) -> Floats:
        """Return ``log det(2 pi cov_EE) / 2`` for the exact cells, in the data's own units."""
        return moments.log_det + self._log_units[pattern.members[: pattern.exact]].sum()

    def by_row(self, locations: Floats, cov: Floats, accuracy: Accuracy = Accuracy.FULL) -> Floats:
        """Return the (points, rows) log likelihood of one observation of each row."""
        out = self._by_row(self._reduced_form.solve(locations, cov), accuracy)[0]
        for rows, _, jacobian in self._reduced_form.jacobians(locations):
            out[:, rows] += jacobian[:, None]
        for loop in self._loops:
            out[:, loop.rows] += loop.by_row(locations, cov)
        return out

    def _by_row(self, solved: ReducedFormValues, accuracy: Accuracy) -> tuple[Floats, Mask | None]:
        """Return the response patterns' part of `by_row`, and where it is only an upper bound."""
        out = np.zeros((len(solved.cov), self._rows))
        faint = np.zeros(out.shape, bool) if accuracy is Accuracy.COARSE else None
        for pattern in self.patterns:
            whole = pattern.moments(solved)
            for tile in pattern.real_tiles():
                for part in point_parts(len(out), len(tile.rows)):
                    moments = whole.take(part)
                    value = -0.5 * (pattern.residuals(moments, tile) ** 2).sum(axis=1)
                    value -= self._log_scale(pattern, moments)[:, None]
                    if pattern.bounded:
                        value += (
                            logs := pattern.rectangles(moments, tile).log_probability(accuracy)
                        )
                    if faint is not None and pattern.bounded > 1:
                        faint[part, tile.rows] = is_faint(logs)
                    out[part, tile.rows] = value
        return out, faint

    def terms(self, locations: Floats, cov: Floats, accuracy: Accuracy = Accuracy.FULL) -> Floats:
        """Return the independent terms whose weighted sum is the log likelihood."""
        return self.by_row(locations, cov, accuracy)

    def baseline(self, locations: Floats, cov: Floats, *, with_prior: bool) -> Target | None:
        """Return the density of any imputed regressors alone, near the first of some points.

        Reported likelihoods are divided by it, so that they describe the outcomes.
        """
        return None

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """Return a likelihood whose `error` at these points is in the tolerance, if it can be."""
        return self

    def gradients(self, locations: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives by the locations, and by each element of the covariance."""
        solved = self._reduced_form.solve(locations, cov)
        derivatives = gradients(self.patterns, solved)
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, derivatives)
        by_location += self._reduced_form.jacobian_gradients(locations)
        for loop in self._loops:
            loop.add_gradients(locations, cov, by_location, by_cov)
        return by_location, by_cov

    def coefficient_hessian(self, locations: Floats, cov: Floats, size: int) -> Floats:
        """Return a `plain` likelihood's second derivatives by the `size` coefficients."""
        return coefficient_hessian(self.patterns, locations, cov, size)

    def coefficient_scores(self, locations: Floats, cov: Floats, out: Floats) -> None:
        """Put its rows' derivatives by the coefficients in the first columns of `out`."""
        coefficient_scores(self.patterns, locations, cov, out)

    def tempered(self, wanted: bool) -> Self:
        """Return it with or without each quasi-likelihood divided by its rough dispersion."""
        return self

    def for_posterior(self) -> Self:
        """Return the likelihood that a prior multiplies, which absorbed effects can change."""
        return self

    def near(self, locations: Floats, cov: Floats, evaluations: float, workers: Workers) -> Self:
        """Return a likelihood that is cheaper for this many evaluations at points like these.

        It uses a Taylor `Series` for each response pattern in which that saves time.
        """
        fast = copy.copy(self)
        fast._series = {}
        vars(fast).pop("cost", None)
        for g, pattern in enumerate(self.patterns):
            simple = pattern.bounded == 1 and not pattern.two_sided and not pattern.tiles[0].cuts
            if simple and worth_a_series(pattern, evaluations):
                loadings = pattern.moments(self._reduced_form.solve(locations, cov)).loadings[:, -1]
                series = Series(pattern.tiles, loadings.mean(axis=0))
                if series.covers(loadings).mean() > 0.6:
                    series.expand(workers)
                    fast._series[g] = series
        return fast


def point_parts(points: int, rows: int) -> list[slice]:
    """Split the points, so that each part has few enough limits to stay in the cache."""
    step = max(_CELLS // rows, 1)
    return [slice(at, at + step) for at in range(0, points, step)]


def _sum_rectangles(
    pattern: ResponsePattern, moments: ConditionalMoments, accuracy: Accuracy
) -> tuple[Floats, np.ndarray]:
    """Return each point's sum of log probabilities, and whether it is only an upper bound."""
    if batches.suits(pattern, moments, accuracy):
        return batches.batch_totals(pattern, moments)
    total, rough = np.zeros(len(moments.corr)), np.zeros(len(moments.corr), dtype=bool)
    parts = [
        (part, moments.take(part)) for part in point_parts(len(total), len(pattern.tiles[0].rows))
    ]
    for tile in pattern.tiles:
        for part, some in parts:
            values = pattern.rectangles(some, tile).log_probability(accuracy)
            total[part] += values @ tile.weights
            if accuracy is Accuracy.BOUND and pattern.bounded > 1:
                rough[part] |= values.min(axis=1) <= LOG_TINY
    return total, rough
