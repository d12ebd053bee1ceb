"""The likelihood of a system with logits, counts, shares, truncation or `het()`.

It sums the `RowDensity` of each tile, so each outcome keeps its own distribution, and their normal
scores have the system's correlations.
"""

import copy
import functools
from typing import Any, Self

import numpy as np

from smbayes._likelihood.likelihood import Likelihood, point_parts
from smbayes._likelihood.rectangles import Accuracy
from smbayes._likelihood.reduced_form import ReducedFormValues
from smbayes._likelihood.row_density import RowDensity, build_densities, no_gradients
from smbayes._likelihood.series import Series, worth_a_series
from smbayes._likelihood.tiles import Tile
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints, Mask
from smbayes._workers import Workers

_NARROW = 24  # columns, beyond which a matrix product is faster than a fused loop


class CopulaLikelihood(Likelihood):
    """That likelihood, where there is nothing to integrate over. See `Likelihood`."""

    _tempered = False

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        self._by_pattern = build_densities(posterior, self.patterns)
        self._densities = [density for own in self._by_pattern for density in own]
        self._factors = [factor for own in self._by_pattern for factor in own[0].factors]
        self.dimension = max(factor.bounded for factor in self._factors)

    def tempered(self, wanted: bool) -> Self:
        """See `Likelihood`."""
        if wanted == self._tempered or all(factor.dispersion == 1 for factor in self._factors):
            return self
        other = copy.copy(self)
        other._tempered = wanted
        return other

    def _seconds(self) -> list[float]:
        """Return the nominal time for each response pattern's rows."""
        return [
            pattern.size * (sum(f.seconds for f in own[0].factors) + 5e-11 * own[0].tile.products)
            for pattern, own in zip(self.patterns, self._by_pattern, strict=True)
        ]

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        parts = (own / (30 if g in self._series else 1) for g, own in enumerate(self._seconds()))
        return 3e-7 + sum(parts)

    def _total(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Mask]:
        total, rough = np.zeros(len(cov)), np.zeros(len(cov), dtype=bool)
        for _, count, jacobian in self._reduced_form.jacobians(locations):
            total += count * jacobian
        solved = self._reduced_form.solve(locations, cov)
        for g, densities in enumerate(self._by_pattern):
            direct: Ints = np.arange(len(cov))
            if g in self._series:
                near = self._series[g].covers(loadings := densities[0].loadings(0, locations))
                total[near] += self._series[g](loadings[near])
                direct = direct[~near]
            if (fused := self._fused(densities, locations[direct])) is not None:
                total[direct] += fused
                continue
            first = densities[0]
            for part in point_parts(len(direct), len(first.tile.rows)):
                some = solved.take(at := direct[part])
                stored = first.stored_loadings(some.locations) if first.tile.dummies else None
                for density in densities:
                    logs, faint = density.logs(
                        density.state(some, stored), accuracy, self._tempered
                    )
                    total[at] += logs[:, 0] @ density.tile.weights
                    if np.ndim(faint):
                        rough[at] |= faint.any(axis=(1, 2))
        return np.where(np.isnan(total), -np.inf, total), rough

    def _fused(self, densities: list[RowDensity], locations: Floats) -> Floats | None:
        """Return the total of a pattern that has one narrow equation, if its cell has a kernel."""
        first = densities[0]
        if len(first.members) > 1 or first.tile.width > _NARROW or not first.factors[0].direct:
            return None
        loadings, total = first.loadings(0, locations), np.zeros(len(locations))
        for density in densities:
            cell, tile = density.factors[0].cells[0], density.tile
            if (found := cell.totals(loadings, tile.data, tile.weights)) is None:
                return None
            total += found
        return total / (first.factors[0].dispersion if self._tempered else 1)

    def _by_row(self, solved: ReducedFormValues, accuracy: Accuracy) -> tuple[Floats, Mask | None]:
        out = np.zeros((len(solved.cov), self._rows))
        for density in self._densities:
            for part in point_parts(len(out), len(rows := density.tile.rows)):
                state = density.state(solved.take(part))
                out[part, rows] = density.logs(state, accuracy, self._tempered)[0][:, 0]
        return out, None

    def gradients(self, locations: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """See `Likelihood`."""
        solved = self._reduced_form.solve(locations, cov)
        total = no_gradients(solved)
        for density in self._densities:
            state, weights = density.state(solved), density.tile.weights
            found = density.gradient(state, weights, Accuracy.SMOOTH, self._tempered)
            density.pull_back(solved, found, total)
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, total)
        return by_location + self._reduced_form.jacobian_gradients(locations), by_cov

    def coefficient_hessian(self, locations: Floats, cov: Floats, size: int) -> Floats:
        """See `Likelihood`."""
        hessian, solved = np.zeros((size, size)), ReducedFormValues(locations, cov)
        for pattern, densities in zip(self.patterns, self._by_pattern, strict=True):
            first, crosses = densities[0], {}
            for density in densities:
                tile = density.tile
                curves = density.curvature(density.state(solved), Accuracy.SMOOTH, self._tempered)
                for pair, curve in curves.items():
                    if pair not in crosses:
                        crosses[pair] = np.zeros((tile.width, tile.width))
                    tile.add_cross(curve[0, 0] * tile.weights, crosses[pair])
            for (a, b), cross in crosses.items():
                (left, rows), (right, columns) = first.columns[a], first.columns[b]
                if (mapping := pattern.mapping) is not None:
                    cross = mapping.T @ cross @ mapping
                hessian[np.ix_(rows, columns)] += cross[left, right]
        return hessian

    def coefficient_scores(self, locations: Floats, cov: Floats, out: Floats) -> None:
        """See `Likelihood`."""
        for density in self._densities:
            tile, state = density.tile, density.state(ReducedFormValues(locations, cov))
            found = density.gradient(state, 1.0, Accuracy.SMOOTH, self._tempered)
            block, data = np.zeros((out.shape[1], len(tile.rows))), tile.working()
            for a, (rows, places) in enumerate(density.columns):
                block[places] -= data[rows] * found.gaps[a][0, 0]
            out[tile.rows] = block.T

    def near(self, locations: Floats, cov: Floats, evaluations: float, workers: Workers) -> Self:
        """See `Likelihood`. A series serves the rows that have only a logit or a Poisson count."""
        fast = copy.copy(self)
        fast._series = {}
        vars(fast).pop("cost", None)
        for g, (pattern, densities) in enumerate(zip(self.patterns, self._by_pattern, strict=True)):
            cell = densities[0].factors[0].direct
            if (
                len(pattern.members) == 1
                and cell
                and cell.series()
                and worth_a_series(pattern, evaluations)
            ):
                loadings = densities[0].loadings(0, locations)
                series = _CellSeries(densities, loadings.mean(axis=0), self._tempered)
                if series.covers(loadings).mean() > 0.6:
                    series.expand(workers)
                    fast._series[g] = series
        return fast


class _CellSeries(Series):
    """The series of a cell's own log likelihood."""

    def __init__(self, densities: list[RowDensity], centre: Floats, tempered: bool) -> None:
        self._cells: dict[int, Any] = {id(d.tile): d.factors[0].direct for d in densities}
        self._divisor = densities[0].factors[0].dispersion if tempered else 1.0
        super().__init__([d.tile for d in densities], centre, densities[0].columns[0][0])

    def _fifth(self, tile: Tile) -> Any:
        return self._cells[id(tile)].taylor(self._centre @ tile.data)[1] / self._divisor

    def _derivatives(self, tile: Tile) -> list[Floats]:
        cell, gap = self._cells[id(tile)], self._centre @ tile.data
        found = [cell.logs(gap[None, None], np.zeros((1, 0)))[0, 0], *cell.taylor(gap)[0]]
        return [own / self._divisor for own in found]
