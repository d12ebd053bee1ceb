"""The likelihood of a system with `absorb()`, maximised over the absorbed effects.

At each parameter point Newton's method finds the effects, with steps from `LevelEquations`. By the
envelope theorem the gradient is that at fixed effects. With W for minus the second derivatives by
the indices, the Hessian in the coefficients is ``-X'WX + X'WD inv(D'WD) D'WX``.

An ordered equation's effects have a mean of 0, since its cutpoints carry their level.
"""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from smbayes._data.level_equations import Dummies, LevelEquations
from smbayes._likelihood.copula import CopulaLikelihood
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.probit_rows import ProbitRows
from smbayes._likelihood.rectangles import Accuracy
from smbayes._likelihood.reduced_form import ReducedFormValues
from smbayes._likelihood.row_density import RowGradient, RowState, no_gradients
from smbayes._outcomes.registry import PROBIT
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Mask

_MOST_STEPS, _EDGE_STEPS, _LONGEST = 60, 12, 4.0
# Newton's decrements, for each row: the goal, and where the last curvature still serves.
_SOLVED, _SETTLED = 1e-19, 1e-6
_STALLED = 1e-6
_FINE, _COARSE = 1e-7, 1e-3  # the relative residuals of derivatives, and of Newton's steps
_EDGE = 1e-5  # 1 - |rho|, a little beyond where a fit is reported to be at the edge
_ROUGH = 0.2  # a decrement whose half is the log likelihood still to be gained, to 0.01


class ProjectedLikelihood(Likelihood):
    """That of linear equations with the same rows and factors, whose data are net of them."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        self._count, self._rank = self.patterns[0].count, posterior.data.equations[0].rank

    def for_posterior(self) -> Self:
        """Integrate the effects out under a flat prior, which takes an observation for each."""
        other, pattern = copy.copy(self), copy.copy(self.patterns[0])
        pattern.count, other.patterns = self._count - self._rank, [pattern]
        return other


class _Curvature:
    """Minus the second derivatives by the indices on each row, and the effects' equations."""

    def __init__(
        self, dummies: Dummies, weights: dict[tuple[int, int], Floats], held: Floats
    ) -> None:
        self.weights, self._equations, self._held = (
            weights,
            LevelEquations(dummies, weights, damped=True),
            held,
        )
        self._pulls = np.array([self._equations.solve(row, _FINE) for row in held])

    def solve(self, right: Floats, tolerance: float = _FINE) -> Floats:
        """Return the Newton step for a gradient, among those that keep the held means."""
        step = self._equations.solve(right, _FINE if len(self._held) else tolerance)
        if len(self._held):
            step -= np.linalg.solve(self._held @ self._pulls.T, self._held @ step) @ self._pulls
        return step


@dataclass(frozen=True)
class _Solution:
    """The working effects at one point, with each tile's rows and their unweighted gradient."""

    point: ReducedFormValues
    effects: Floats
    states: list[RowState]
    slopes: list[RowGradient]
    curvature: _Curvature
    decrement: float


@dataclass(frozen=True)
class _Tangent:
    """Effects that are linear in the first few of the locations and covariances, laid in a row."""

    place: Floats
    effects: Floats
    slopes: Floats

    def at(self, place: Floats) -> Floats:
        return np.asarray(self.effects + (place - self.place)[: len(self.slopes)] @ self.slopes)


def _place(point: ReducedFormValues) -> Floats:
    return np.append(point.locations, point.cov)


class ProfileLikelihood(CopulaLikelihood):
    """The profile likelihood of any other system. See `Likelihood`.

    Each search starts where the last one ended, so only an `anchored` one may be shared by threads.
    """

    sampled = False

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        data, codes, sizes, owners = posterior.data, [], list[int](), list[int]()
        for j, equation in enumerate(data.equations):
            for own in equation.absorbed.codes if equation.absorbed else []:
                codes.append(np.zeros(self._rows, dtype=np.int64))
                codes[-1][equation.member] = own
                sizes, owners = [*sizes, int(own.max()) + 1], [*owners, j]
        self.dummies, self._absorbing = Dummies(codes, sizes, owners), sorted({*owners})
        if [equation.outcome.kind for equation in data.equations] == [PROBIT]:
            tiles = ((own, tile) for own in self.patterns for tile in own.real_tiles())
            self._densities = [ProbitRows(posterior, own, tile) for own, tile in tiles]
        held = [
            self.dummies.totals(data.weights.shares * equation.member, j)
            for j, equation in enumerate(data.equations)
            if equation.absorbed and equation.outcome.kind.has_cutpoints
        ]
        self._held = np.reshape(held, (-1, self.dummies.size))
        self._ranks = np.zeros(len(data.owners))
        self._ranks[: len(data.equations)] = [
            e.rank * e.outcome.kind.always_exact for e in data.equations
        ]
        self._lost = 0 * self._ranks
        self._size = int(posterior.parameters.coefficient_start[-1])
        self._last: _Solution | None = None
        self._slopes = np.zeros((0, self.dummies.size))
        self._anchor: tuple[_Tangent, _Curvature] | None = None

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point."""
        return 5e-4 * len(self._densities) + 8 * sum(self._seconds())

    def for_posterior(self) -> Self:
        """Take an observation from a linear equation's sigma for each of its effects."""
        other = copy.copy(self)
        other._lost, other.sampled = self._ranks, True
        return other

    def anchored(self, locations: Floats, cov: Floats) -> Self:
        """Return it with every search started from the effects' tangent at one point."""
        point, other = ReducedFormValues(locations, cov), copy.copy(self)
        here, place, slopes = self._solve(point), _place(point), []
        for step in 1e-5 * np.eye(len(place)):
            by_cov = step[locations.size :].reshape(cov.shape)
            by_cov = (by_cov + by_cov.mT) / 2
            moved = ReducedFormValues(locations + step[: locations.size], cov + by_cov)
            totals = self._totals(self._gradients(self._states(moved, here.effects)))
            slopes.append(here.curvature.solve(totals - self._totals(here.slopes)) / 1e-5)
        other._anchor = _Tangent(place, here.effects, np.array(slopes)), here.curvature
        return other

    def _states(self, point: ReducedFormValues, effects: Floats) -> list[RowState]:
        shifts, states = {j: self.dummies.spread(effects, j) for j in self._absorbing}, []
        for density in self._densities:
            states.append(density.state(point))
            for gap, j in zip(states[-1].gaps, density.members, strict=True):
                if j in shifts:
                    gap -= shifts[j][density.tile.rows]
        return states

    def _height(self, states: list[RowState]) -> float:
        return sum(
            float(d.logs(state, Accuracy.SMOOTH, self._tempered)[0][0, 0] @ d.tile.weights)
            for d, state in zip(self._densities, states, strict=True)
        )

    def _gradients(self, states: list[RowState]) -> list[RowGradient]:
        pairs = zip(self._densities, states, strict=True)
        return [d.gradient(state, 1.0, Accuracy.SMOOTH, self._tempered) for d, state in pairs]

    def _totals(self, slopes: list[RowGradient]) -> Floats:
        """Return the gradient by the effects."""
        scores = np.zeros((len(self._ranks), self._rows))
        for density, own in zip(self._densities, slopes, strict=True):
            for a, j in enumerate(density.members):
                scores[j, density.tile.rows] = -own.gaps[a][0, 0] * density.tile.weights
        return np.sum([self.dummies.totals(scores[j], j) for j in self._absorbing], axis=0)

    def _curvature(self, states: list[RowState], slopes: list[RowGradient] | None) -> _Curvature:
        weights: dict[tuple[int, int], Floats] = {}
        for at, (density, state) in enumerate(zip(self._densities, states, strict=True)):
            here, tile = slopes[at] if slopes else None, density.tile
            curves = density.curvature(state, Accuracy.SMOOTH, self._tempered, here)
            for (a, b), curve in curves.items():
                pair = int(density.members[a]), int(density.members[b])
                if pair not in weights:
                    weights[pair] = np.zeros(self._rows)
                weights[pair][tile.rows] = -(curve + curves[b, a])[0, 0] * tile.weights / 2
        weights = {pair: np.nan_to_num(own, posinf=0, neginf=0) for pair, own in weights.items()}
        return _Curvature(self.dummies, weights, self._held)

    def _solve(self, point: ReducedFormValues, rough: bool = False) -> _Solution:
        """Return the best effects. Where they are not found, the decrement is NaN."""
        last, place = self._last, _place(point)
        if self._anchor:
            return self._climb(point, self._anchor[0].at(place), self._anchor[1], rough)
        if last and np.array_equal(place, _place(last.point)):
            return last
        found = None
        if last:
            start = _Tangent(_place(last.point), last.effects, self._slopes).at(place)
            found = self._climb(point, start, last.curvature, False)
        if found is None or np.isnan(found.decrement):
            found = self._climb(point, np.zeros(self.dummies.size), None, False)
        self._last = last if np.isnan(found.decrement) else found
        return found

    def _at_edge(self, cov: Floats) -> bool:
        """Say whether an error is so nearly a sum of others that a search would only crawl on."""
        corr = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        blocks = (corr[np.ix_(pattern.members, pattern.members)] for pattern in self.patterns)
        return len(cov) > 1 and not all(
            np.isfinite(own).all() and np.linalg.eigvalsh(own)[0] > _EDGE for own in blocks
        )

    def _climb(
        self, point: ReducedFormValues, effects: Floats, curvature: _Curvature | None, rough: bool
    ) -> _Solution:
        goal, edge = _ROUGH if rough else _SOLVED * self._rows, self._at_edge(point.cov[0])
        states, height, before, exact = self._states(point, effects), None, np.inf, False
        for _ in range(_EDGE_STEPS if edge else _MOST_STEPS):
            slopes = self._gradients(states)
            totals, fresh = self._totals(slopes), curvature is None
            curvature = curvature or self._curvature(states, slopes)
            decrement = float((step := curvature.solve(totals, _COARSE)) @ totals)
            # Under a held mean the gradient stays above 0, so rounding can give this either sign.
            if abs(decrement) < _SOLVED * self._rows:
                decrement = abs(decrement)
            if 0 <= decrement < goal or not np.isfinite(totals).all():
                break
            if not (fresh or 0 < decrement < min(_SETTLED * self._rows, before / 100)):
                curvature, fresh = self._curvature(states, slopes), True
                decrement = float((step := curvature.solve(totals, _COARSE)) @ totals)
            if not decrement > 0:  # not concave here, so each effect follows its own slope
                own = (
                    self.dummies.totals(abs(curvature.weights[j, j]), j) for j in self._absorbing
                )
                step = totals / np.maximum(sum(own), 1e-8)
                step -= self._held.T @ np.linalg.solve(self._held @ self._held.T, self._held @ step)
                decrement = float(step @ totals)
            if exact and before / 2 < decrement < _STALLED:  # only rounding or separation is left
                break
            before, exact, longest = decrement, fresh, abs(step).max()
            if longest < 0.1 and decrement < max(0.01, 1e-4 * self._rows):
                effects, height = effects + step, None
                states = self._states(point, effects)
                continue
            height = self._height(states) if height is None else height
            step *= min(1, max(_LONGEST, abs(effects).max()) / longest)
            for _ in range(12):
                trial = self._states(point, effects + step)
                if (reached := self._height(trial)) >= height - 1e-13 * abs(height):
                    effects, states, height = effects + step, trial, reached
                    break
                step /= 3
            else:
                break
        assert curvature is not None
        decrement = 0.0 if edge else decrement  # the height is then only a lower bound
        solved = 0 <= decrement < max(goal, 1e-5)
        return _Solution(point, effects, states, slopes, curvature, decrement if solved else np.nan)

    def _each(self, locations: Floats, cov: Floats, rough: bool = False) -> Iterator[_Solution]:
        points = zip(locations[:, None], cov[:, None], strict=True)
        return (self._solve(ReducedFormValues(*point), rough) for point in points)

    def __call__(self, locations: Floats, cov: Floats, floor: Floats | None = None) -> Floats:
        """See `Likelihood`."""
        solutions = self._each(locations, cov, self._anchor is not None)
        total = np.array([self._height(own.states) + own.decrement / 2 for own in solutions])
        total += np.log(cov.diagonal(0, 1, 2)) @ self._lost / 2
        return np.where(np.isnan(total), -np.inf, total)

    def _by_row(self, solved: ReducedFormValues, accuracy: Accuracy) -> tuple[Floats, Mask | None]:
        out = np.zeros((len(solved.cov), self._rows))
        for row, own in zip(out, self._each(solved.locations, solved.cov), strict=True):
            for density, state in zip(self._densities, own.states, strict=True):
                row[density.tile.rows] = density.logs(state, accuracy, self._tempered)[0][0, 0]
        return out, None

    def gradients(self, locations: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """See `Likelihood`. They are 0 at a correlation of nearly 1, so searches end there."""
        by_location, by_cov = np.zeros(locations.shape), np.zeros(cov.shape)
        inside = [at for at, own in enumerate(cov) if not self._at_edge(own)]
        for at, own in zip(inside, self._each(locations[inside], cov[inside]), strict=True):
            total = no_gradients(own.point)
            for density, state, found in zip(self._densities, own.states, own.slopes, strict=True):
                if ((weights := density.tile.weights) != 1).any():
                    found = density.gradient(state, weights, Accuracy.SMOOTH, self._tempered)
                density.pull_back(own.point, found, total)
            by_location[at], by_cov[at] = total.locations[0, :-1], total.cov[0]
        return by_location, by_cov + np.eye(len(self._lost)) * self._lost / (
            2 * np.where(cov, cov, 1)
        )

    def _crossed(self, curvature: _Curvature) -> tuple[Floats, Floats]:
        """Return X'WX and X'WD."""
        own = np.zeros((self._size, self._size))
        border = np.zeros((self._size, self.dummies.size))
        for (j, k), weights in curvature.weights.items():
            column, places, weighted = np.zeros(self._rows), None, []
            for density in self._densities:
                if j in (members := density.members.tolist()) and k in members:
                    (rows, places), tile = density.columns[members.index(j)], density.tile
                    others, columns = density.columns[members.index(k)]
                    data = tile.working()
                    weighted.append((tile.rows, data[rows] * weights[tile.rows]))
                    own[np.ix_(places, columns)] += weighted[-1][1] @ data[others].T
            for i, place in enumerate(
                places if places is not None and k in self._absorbing else []
            ):
                for at, values in weighted:
                    column[at] = values[i]
                border[place] += self.dummies.totals(column, k)
        return own, border

    def _linearised(self, locations: Floats, cov: Floats) -> tuple[_Solution, Floats, Floats]:
        """Return the solution, the effects' derivatives by the coefficients, and the Hessian."""
        found = self._solve(ReducedFormValues(locations, cov))
        curvature = self._curvature(found.states, None)
        own, border = self._crossed(curvature)
        slopes = -np.array([curvature.solve(row) for row in border])
        if found is self._last:
            self._last, self._slopes = replace(found, curvature=curvature), slopes
        return found, slopes, -own - slopes @ border.T

    def tangent(self, locations: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Return the working effects at one point, and their derivatives by the coefficients."""
        found, slopes, _ = self._linearised(locations, cov)
        return found.effects, slopes

    def coefficient_hessian(self, locations: Floats, cov: Floats, size: int) -> Floats:
        """See `Likelihood`."""
        return self._linearised(locations, cov)[2]

    def coefficient_scores(self, locations: Floats, cov: Floats, out: Floats) -> None:
        """See `Likelihood`. They allow for the effects' response."""
        found, slopes, _ = self._linearised(locations, cov)
        moves = {j: self.dummies.spread(slopes, j) for j in self._absorbing}
        for density, own in zip(self._densities, found.slopes, strict=True):
            tile = density.tile
            block, data = np.zeros((out.shape[1], len(tile.rows))), tile.working()
            for a, (rows, places) in enumerate(density.columns):
                block[places] -= data[rows] * own.gaps[a][0, 0]
                if (j := density.members[a]) in moves:
                    block[: self._size] -= moves[j][:, tile.rows] * own.gaps[a][0, 0]
            out[tile.rows] = block.T

    def near(self, locations: Floats, cov: Floats, evaluations: float, workers: Any) -> Self:
        """See `Likelihood`."""
        return self
