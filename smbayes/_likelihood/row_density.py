"""The likelihood of a tile's rows as a function of their indices, for outcomes of any kind.

It is slower than the fused products of `ResponsePattern`, but asks for nothing to be linear. The
errors fall into *factors* that do not correlate with one another. Within a factor the `cells` give
normal scores, which are conditioned and integrated as normal errors are. A logit or a count that
is alone in its factor needs no score.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from smbayes._kernels.conditioning import condition
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.cells import Ends, NormalCell, build_cell
from smbayes._likelihood.derivatives import tile_gradients
from smbayes._likelihood.patterns import ABOVE, ResponsePattern, Tile
from smbayes._likelihood.rectangle_gradients import rectangle_gradients
from smbayes._likelihood.rectangles import LOG_TINY, Accuracy, Rectangles, is_faint
from smbayes._likelihood.reduced_form import Gradients, ReducedFormValues
from smbayes._posterior.log_scales import LogScales
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints

_STEP = 1e-4  # of a gap
_RECTANGLE_SECONDS = {0: 0.0, 1: 1e-8, 2: 4e-8, 3: 2e-7}


@dataclass(frozen=True)
class RowState:
    """A tile's rows at some parameter points, by position in their response pattern.

    Attributes
    ----------
    gaps : list of ndarray
        Each error's (points, nodes, rows) working outcome or limit, less its index.
    log_scales : dict
        What is added to the log of some errors' standard deviations. It broadcasts to the gaps.
    cov : ndarray
        The (points, errors, errors) covariance.
    """

    gaps: list[Floats]
    log_scales: dict[int, Floats]
    locations: Floats
    cov: Floats


@dataclass(frozen=True)
class RowGradient:
    """The weighted derivatives by each part of a `RowState`."""

    locations: Floats
    cov: Floats
    gaps: dict[int, Floats] = field(default_factory=dict)
    log_scales: dict[int, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _Scores:
    """A factor's standardised residuals and rectangles, with nodes and rows along one axis."""

    transform: Floats
    log_det: Floats
    residuals: Floats
    rectangles: Rectangles


class Factor:
    """Errors that correlate with one another, and with no others.

    Attributes
    ----------
    places : list of int
        Their positions in the response pattern, the exact ones first.
    dispersion : float
        What divides a tempered log likelihood.
    """

    def __init__(
        self,
        posterior: Posterior,
        pattern: ResponsePattern,
        places: list[int],
        cells: list[NormalCell],
    ) -> None:
        self.places, self.dispersion = places, 1.0
        self.cells = cells if len(cells) > 1 else [cells[0].alone()]
        self._exact = sum(cell.exact for cell in cells)
        self.bounded = len(places) - self._exact
        self.direct = cells[0] if len(cells) == 1 and cells[0].direct else None
        self._signs = np.array([-1.0 if pattern.kinds[a] == ABOVE else 1.0 for a in places])
        self._contrasts = pattern.contrasts
        if self._contrasts is not None:
            self._contrasts = self._contrasts[np.ix_(places, places)]
        scales = posterior.parameters.scales[pattern.members[places[: self._exact]]]
        self._log_units = float((np.log(scales) + LOG_ROOT_2PI).sum())

    @property
    def seconds(self) -> float:
        """The nominal time for one row."""
        if self.direct:
            return 4e-9 if self.direct.series() else 1.2e-8
        rectangle = _RECTANGLE_SECONDS.get(self.bounded, 2e-5 * self.bounded)
        return sum(cell.seconds + 1e-8 for cell in self.cells) + 2 * rectangle

    def _ends(self, state: RowState) -> tuple[list[Ends], Floats, Floats]:
        """Return the cells' ends, and the errors' correlations and standard deviations."""
        gaps, cov = (
            [state.gaps[a] for a in self.places],
            state.cov[:, self.places][:, :, self.places],
        )
        if (contrasts := self._contrasts) is not None:
            gaps, cov = list(np.tensordot(contrasts, gaps, 1)), contrasts @ cov @ contrasts.T
        sd, ends = np.sqrt(cov.diagonal(0, 1, 2)), []
        for a, cell, gap, own in zip(self.places, self.cells, gaps, sd.T, strict=True):
            log_scale = np.log(own)[:, None, None] + state.log_scales.get(a, 0.0)
            ends.append(cell.ends(gap, log_scale, state.locations))
        return ends, cov / (sd[:, :, None] * sd[:, None]), sd

    def _sides(self) -> Iterator[tuple[Floats, Any]]:
        """Yield the errors' signs and the rows' weights, for each side that each share can take."""
        shares = {i: cell.shares for i, cell in enumerate(self.cells) if cell.shares is not None}
        for sides in itertools.product((1.0, -1.0), repeat=len(shares)):
            signs, weight = self._signs.copy(), np.ones(())
            for (i, share), side in zip(shares.items(), sides, strict=True):
                signs[i], weight = side, weight * (share if side < 0 else 1 - share)
            yield signs, weight

    def _scores(self, ends: list[Ends], corr: Floats, signs: Floats) -> _Scores:
        exact, points = self._exact, len(corr)
        left, transform, log_det = np.array(corr, order="C"), np.empty(corr.shape), np.empty(points)
        condition(left, exact, signs, transform, log_det)
        flat = [[score.reshape(points, -1) for score in own.scores] for own in ends]
        moved = np.zeros((points, 0, flat[0][0].shape[1]))
        for i in range(exact):  # matmul is slow for so short an inner axis
            part = transform[:, :, i, None] * flat[i][0][:, None]
            moved = moved + part if i else part
        limits = [
            [transform[:, i, i, None] * end + (moved[:, i] if exact else 0.0) for end in flat[i]]
            for i in range(exact, len(ends))
        ]
        lower = [own[1] if len(own) > 1 else None for own in limits]
        rectangles = Rectangles(lower, [own[0] for own in limits], left[:, exact:, exact:])
        return _Scores(transform, log_det, moved[:, :exact], rectangles)

    def parts(self, state: RowState) -> tuple[Floats, Floats, Rectangles]:
        """Return what makes a log likelihood ``constant - squares / 2 + log P(rectangle)``.

        Nodes and rows lie along one axis. It is not for shares.
        """
        ends, corr, _ = self._ends(state)
        found, shape = self._scores(ends, corr, self._signs), ends[0].scores[0].shape
        constant = sum(own.log_jacobian for own in ends) - found.log_det[:, None, None]
        constant = np.broadcast_to(constant - self._log_units, shape).reshape(len(corr), -1)
        return constant, (found.residuals**2).sum(axis=1), found.rectangles

    def logs(self, state: RowState, accuracy: Accuracy) -> tuple[Floats, Any]:
        """Return the log likelihoods, and where they are only upper bounds."""
        if self.direct:
            return self.direct.logs(state.gaps[self.places[0]], state.locations), False
        ends, corr, _ = self._ends(state)
        faint: Any = np.False_
        shape = ends[0].scores[0].shape
        total: Any = sum(own.log_jacobian for own in ends) - self._log_units
        for signs, weight in self._sides():
            found = self._scores(ends, corr, signs)
            logs = -0.5 * (found.residuals**2).sum(axis=1) - found.log_det[:, None]
            if self.bounded:
                logs += (mass := found.rectangles.log_probability(accuracy))
            if self.bounded > 1 and accuracy in (Accuracy.BOUND, Accuracy.COARSE):
                capped = mass <= LOG_TINY if accuracy is Accuracy.BOUND else is_faint(mass)
                faint = faint | capped.reshape(shape)
            total = total + weight * logs.reshape(shape)
        return total, faint

    def differentiate(
        self, state: RowState, weights: Any, accuracy: Accuracy, into: RowGradient
    ) -> None:
        """Put the derivatives of the weighted log likelihoods `into` a gradient."""
        if self.direct:
            gap = state.gaps[a := self.places[0]]
            into.gaps[a] = self.direct.slopes(gap, state.locations, weights, into.locations)
            return
        (ends, corr, sd), exact = self._ends(state), self._exact
        shape, by_corr = ends[0].scores[0].shape, np.zeros(corr.shape)
        by_ends = [[np.zeros(shape) for _ in own.scores] for own in ends]
        for signs, weight in self._sides():
            found = self._scores(ends, corr, signs)
            each, transform = (
                np.broadcast_to(weights * weight, shape).reshape(shape[0], -1),
                found.transform,
            )
            faces = rectangle_gradients(found.rectangles, accuracy) if self.bounded else None
            whole = tile_gradients(found.residuals, faces, each, each.sum(axis=1))
            by_corr += 0.5 * transform.mT @ whole.second @ transform
            for i, own in enumerate((transform[:, :, :exact].mT @ whole.scores).swapaxes(0, 1)):
                by_ends[i][0] -= own.reshape(shape)
            for i, sides in enumerate(whole.faces, exact):
                for total, face in zip(by_ends[i], sides, strict=True):
                    total += (face * transform[:, i, i, None]).reshape(shape)
        pulled = [
            own.pull(by, weights, into.locations) for own, by in zip(ends, by_ends, strict=True)
        ]
        # A variance moves its cell's scale, and shrinks its correlations.
        by_gaps, diagonal = [by_gap for by_gap, _ in pulled], -(by_corr * corr).sum(axis=2)
        for i, (a, (_, by_scale)) in enumerate(zip(self.places, pulled, strict=True)):
            into.log_scales[a] = np.broadcast_to(by_scale, shape)
            diagonal[:, i] += 0.5 * into.log_scales[a].sum(axis=(1, 2))
        by_cov = (by_corr + diagonal[:, None] * np.eye(len(ends))) / (sd[:, :, None] * sd[:, None])
        if (contrasts := self._contrasts) is not None:
            by_gaps, by_cov = (
                list(np.tensordot(contrasts.T, by_gaps, 1)),
                contrasts.T @ by_cov @ contrasts,
            )
        into.gaps.update(zip(self.places, by_gaps, strict=True))
        into.cov[:, np.array(self.places)[:, None], self.places] += by_cov


class RowDensity:
    """The likelihood of one tile's rows.

    Attributes
    ----------
    members : ndarray
        The errors that the rows have.
    columns : list of tuple
        For each of those, its regressors' rows in the tile's data, and their coefficients' places.
    """

    def __init__(
        self, posterior: Posterior, pattern: ResponsePattern, tile: Tile, dispersions: Floats
    ) -> None:
        """Take the number that tempering divides each error's log likelihood by."""
        self.tile, self.members, parameters = tile, pattern.members, posterior.parameters
        self.columns: list[tuple[slice, Ints]] = []
        self._pattern, self._limited = pattern, []
        self._het: dict[int, tuple[Ints, Floats]] = {}
        cells = []
        for a, error in enumerate(pattern.members):
            j, own = posterior.data.owners[error], pattern.columns[pattern.owner == a]
            at, first = pattern.own_rows(j, tile), int(np.searchsorted(pattern.owner, a))
            self.columns.append((slice(first, first + (own >= 0).sum()), own[own >= 0]))
            self._limited.append(bool((own < 0).any()))
            cells.append(build_cell(posterior, j, pattern.kinds[a], tile, a, at))
            if posterior.data.equations[j].het:
                block, span = parameters.blocks.find(LogScales)
                self._het[a] = span.start + block.places(j), block.design(j, at)
        self.factors: list[Factor] = []
        for places in pattern.factors:
            self.factors.append(Factor(posterior, pattern, places, [cells[a] for a in places]))
            self.factors[-1].dispersion = float(dispersions[self.members[places[0]]])

    def loadings(self, a: int, locations: Floats) -> Floats:
        """Return the loadings on an error's own working columns that give its gaps."""
        places = self.columns[a][1]
        found = np.ones((len(locations), len(places) + self._limited[a]))
        found[:, : len(places)] = -locations[:, places]
        return found

    def stored_loadings(self, locations: Floats) -> Floats:
        """Return those as (points, errors, columns) on what the pattern's tiles store."""
        found = [self.loadings(a, locations) for a in range(len(self.members))]
        return np.stack([own @ self._mapping(a, own.shape[1]).T for a, own in enumerate(found)], 1)

    def _mapping(self, a: int, width: int) -> Floats:
        assert self._pattern.mapping is not None
        return self._pattern.mapping[:, self.columns[a][0].start :][:, :width]

    def _times(self, a: int, loadings: Floats) -> Floats:
        """Return the products of loadings with the first of an error's working columns."""
        if self.tile.dummies:
            return self.tile.times(loadings @ self._mapping(a, loadings.shape[1]).T)
        return loadings @ self.tile.dense[self.columns[a][0].start :][: loadings.shape[1]]

    def _sums(self, a: int, scores: Floats) -> Floats:
        """Return the sums of (points, rows) scores times each of an error's regressors."""
        rows, places = self.columns[a]
        if self.tile.dummies:
            return self.tile.sums(scores) @ self._mapping(a, len(places))
        return scores @ self.tile.dense[rows].T

    def _indices(self, locations: Floats) -> Floats:
        own = [self._times(a, locations[:, at]) for a, (_, at) in enumerate(self.columns)]
        return np.stack(own, 1)

    def _among(self, matrices: Floats) -> Floats:
        return matrices[:, self.members[:, None], self.members]

    def state(self, solved: ReducedFormValues, stored: Floats | None = None) -> RowState:
        """Return the rows at some points, with one node. Tiles may share `stored_loadings`."""
        locations, size = solved.locations, len(self.members)
        if stored is None:
            gaps = [self._times(a, self.loadings(a, locations))[:, None] for a in range(size)]
        else:
            gaps = [self.tile.times(stored[:, a])[:, None] for a in range(size)]
        if solved.mixing is not None:
            passed = (self._among(solved.mixing) - np.eye(size)) @ self._indices(locations)
            gaps = [gap - passed[:, a, None] for a, gap in enumerate(gaps)]
        scales = {a: (locations[:, at] @ design)[:, None] for a, (at, design) in self._het.items()}
        return RowState(gaps, scales, locations, self._among(solved.cov))

    def logs(self, state: RowState, accuracy: Accuracy, tempered: bool) -> tuple[Floats, Any]:
        """Return the (points, nodes, rows) log likelihoods, and where they are upper bounds."""
        parts, faint = [], np.False_
        for factor in self.factors:
            logs, capped = factor.logs(state, accuracy)
            parts.append(logs / factor.dispersion if tempered and factor.dispersion != 1 else logs)
            faint = faint | capped
        return sum(parts[1:], parts[0]), faint

    def gradient(
        self,
        state: RowState,
        weights: Any,
        accuracy: Accuracy,
        tempered: bool,
        factors: list[Factor] | None = None,
    ) -> RowGradient:
        """Return the derivatives of the weighted log likelihoods, of all factors or some."""
        found = RowGradient(np.zeros(state.locations.shape), np.zeros(state.cov.shape))
        for factor in factors or self.factors:
            own = weights / factor.dispersion if tempered else weights
            factor.differentiate(state, own, accuracy, found)
        return found

    def curvature(
        self, state: RowState, accuracy: Accuracy, tempered: bool, here: RowGradient | None = None
    ) -> dict[tuple[int, int], Floats]:
        """Return the second derivatives by each pair of gaps in a factor.

        They are central differences, or one-sided ones from an unweighted gradient `here`.
        """
        found: dict[tuple[int, int], Floats] = {}
        for factor in self.factors:
            for a in factor.places:

                def at(step: float, a: int = a, factor: Factor = factor) -> dict[int, Floats]:
                    gaps = [gap + step if b == a else gap for b, gap in enumerate(state.gaps)]
                    moved = replace(state, gaps=gaps)
                    return self.gradient(moved, 1.0, accuracy, tempered, [factor]).gaps

                ahead, behind = at(_STEP), here.gaps if here else at(-_STEP)
                width = _STEP if here else 2 * _STEP
                found |= {(a, b): (ahead[b] - behind[b]) / width for b in factor.places}
        return found

    def pull_back(self, solved: ReducedFormValues, found: RowGradient, into: Gradients) -> None:
        """Add a gradient's derivatives by the reduced form, summed over the nodes and rows."""
        pairs = slice(None), self.members[:, None], self.members
        into.locations[:, :-1] += found.locations
        into.cov[pairs] += found.cov
        by_index = -np.stack([found.gaps[a].sum(axis=1) for a in range(len(self.members))], 1)
        if solved.mixing is not None:
            into.mixing[pairs] += by_index @ self._indices(solved.locations).mT
            by_index = self._among(solved.mixing).mT @ by_index
        for a, (_, places) in enumerate(self.columns):
            into.locations[:, places] += self._sums(a, by_index[:, a])
        for a, (places, design) in self._het.items():
            into.locations[:, places] += found.log_scales[a].sum(axis=1) @ design.T


def build_densities(
    posterior: Posterior, patterns: list[ResponsePattern]
) -> list[list[RowDensity]]:
    """Return the density of each tile of each response pattern.

    Tempering divides a quasi-likelihood that correlates with nothing by its rough dispersion. It
    then weighs against the prior and a panel's intercepts as a true one would, in any units.
    """
    data, free = posterior.data, posterior.parameters.structure.free
    dispersions = np.ones(len(free))
    for j, equation in enumerate(data.equations):
        if equation.outcome.kind.quasi and not free[j].any():
            outcome = equation.outcome
            dispersions[j] = outcome.kind.dispersion(outcome.values, equation.weights.multiplier)
    return [
        [RowDensity(posterior, pattern, tile, dispersions) for tile in pattern.real_tiles()]
        for pattern in patterns
    ]


def no_gradients(solved: ReducedFormValues) -> Gradients:
    """Return zeros, for `RowDensity.pull_back` to add to."""
    points, size = solved.locations.shape
    return Gradients(np.zeros((points, size + 1)), *np.zeros((3, *solved.cov.shape)))
