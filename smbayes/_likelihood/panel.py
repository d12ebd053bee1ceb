"""The likelihood of a panel, with each unit's random intercepts integrated out.

The intercepts are ``root @ v`` for a standard normal v, so a unit's likelihood is::

    L = integral of phi(v) * product over its rows of L_row(index + root @ v) dv

Exact cells leave v normal, in closed form. Bounded cells need adaptive quadrature
(Liu and Pierce 1994), about the unit's mode at each parameter point. The root is rotated so that
the directions of v on which those cells depend most come last. Only the directions on which they
depend at all have nodes, and their number is the *quadrature rank*.
"""

import copy
import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smbayes._errors import Unavailable
from smbayes._likelihood.derivatives import TileGradients, gradients, tile_gradients
from smbayes._likelihood.integrated import Integrated, posterior_shares, pulled_back, unit_terms
from smbayes._likelihood.nodes import quadrature_nodes, within_limits
from smbayes._likelihood.patterns import ConditionalMoments, ResponsePattern, RowCopies, Tile
from smbayes._likelihood.rectangle_gradients import RectangleGradients, rectangle_gradients
from smbayes._likelihood.rectangles import MOST_EXACT, Accuracy, Rectangles, is_faint
from smbayes._likelihood.reduced_form import ReducedFormValues
from smbayes._likelihood.shortcut import Shortcut, find_shortcut
from smbayes._likelihood.units import ByUnit, in_unit_batches, inverse_roots, pair_gradients
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.random_intercepts import RandomIntercepts
from smbayes._typing import Floats

MOST_QUADRATURE_RANK = 5
_FIRST_RULES = {0: (), 1: (8,), 2: (3, 8)}
_MOST_NODES = 400  # along one direction
_MOST_ROUGH = 200_000  # rows, beyond which single precision could err by 0.02
_LOOSE, _TIGHT = 0.2, 1e-9  # squared Newton steps, in standard deviations, that end the search


@dataclass(frozen=True)
class _Quadrature:
    """Each unit's integral, for some points. Units are the last axis.

    Attributes
    ----------
    turn, root : ndarray
        The rotation, and the (points, m, m) root after it.
    pulls : dict
        By response pattern, (points, members, m). Its standardised errors lose ``pull @ v``.
    centre, axes : ndarray
        A node x stands for `v = centre + axes[:, :, -len(x):] @ x`.
    shares : ndarray
        (points, nodes, units) posterior probabilities of the nodes.
    logs : ndarray
        (points, units) log likelihoods.
    faint : ndarray
        For each point, the expected number of rows whose probability is only an upper bound.
    """

    turn: Floats
    root: Floats
    pulls: dict[ResponsePattern, Floats]
    centre: Floats
    axes: Floats
    shares: Floats
    logs: Floats
    faint: Floats


class PanelLikelihood(Integrated):
    """The likelihood with random intercepts. See `Likelihood`.

    Its terms are units, and frequency weights repeat a row within its unit. Sampling weights
    multiply a unit's term.
    """

    block = RandomIntercepts
    _shortcut: Shortcut | None = None

    def __init__(self, posterior: Posterior) -> None:
        data, block = posterior.data, posterior.parameters.blocks.find(RandomIntercepts)[0]
        source = data.weights.repeat(np.arange(len(data.index)))
        term, weights = unit_terms(posterior, source)
        self._codes, units = term[source], len(weights)
        records = RowCopies(source, arrange=functools.partial(in_unit_batches, self._codes))
        super().__init__(posterior, records, term, weights)
        self._intercepts, self._settled = block, _TIGHT
        self._start = np.zeros((len(block.members), units))  # of the search for each mode
        self._parts = {pattern: ByUnit(pattern, self._codes, units) for pattern in self.patterns}
        rank = self._quadrature_rank()
        if rank > MOST_QUADRATURE_RANK or self.dimension > MOST_EXACT:
            raise Unavailable(
                f"This needs the likelihood, which is out of reach in a panel with more than "
                f"{MOST_EXACT} discrete or censored outcomes in a row, or {MOST_QUADRATURE_RANK} "
                "intercepts that bear on those. The default fit and its effects do not need it."
            )
        self.rule = _FIRST_RULES.get(rank, (3,) * (rank - 1) + (5,))
        self.error = 1e-2 * math.sqrt(units) if rank else None

    def _quadrature_rank(self) -> int:
        """Return the number of directions of v that bounded cells depend on, at a generic point."""
        parameters = self._posterior.parameters
        point = np.random.default_rng(0).uniform(0.2, 0.6, (1, parameters.size))
        locations = np.ascontiguousarray(point[:, : parameters.locations])
        solved = self._reduced_form.solve(locations, parameters.covariance(point))
        rows = [
            self._reach(pattern, pattern.moments(solved))[0, pattern.exact :]
            for pattern in self.patterns
        ]
        return int(np.linalg.matrix_rank(np.vstack(rows), 1e-9)) if self.dimension else 0

    def _reach(self, pattern: ResponsePattern, moments: ConditionalMoments) -> Floats:
        """Return the (points, members, m) effect of each intercept on the standardised errors."""
        return moments.reach @ np.eye(len(self._log_units))[pattern.members]

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        if self._shortcut:
            return self._shortcut.coarse.cost
        size, nodes, total = len(self._log_units), self._nodes, 0.0
        for pattern in self.patterns:
            total += pattern.size * (
                nodes * self._rectangle_seconds(pattern) + 2e-8 * pattern.bounded
            )
        return 5e-6 + total + len(self._weights) * (1e-8 * nodes + 2e-8 * size**2)

    def _pieces(self, points: int) -> list[slice]:
        cells = len(self._weights) * (self._nodes + len(self._log_units) ** 2)
        cells += self._rows * (self._nodes if self.dimension > 1 else self.dimension)
        step = max(int(2**17 / cells), 1)
        return [slice(at, at + step) for at in range(0, points, step)]

    def _with(self, rule: tuple[int, ...]) -> Self | None:
        return super()._with(rule) if within_limits(rule, _MOST_NODES) else None

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """See `Likelihood`. A rough value needs only a rough mode for each unit."""
        other = super()._with(self.rule)
        assert other is not None
        other._shortcut = None
        other._settled = _LOOSE if tolerance > 1e-3 else _TIGHT
        found = self._integrate(
            self._reduced_form.solve(locations[:1], cov[:1]), Accuracy.COARSE, 0.01
        )
        other._start = np.nan_to_num(found.turn[0] @ found.centre[0], posinf=0, neginf=0)
        return Integrated.refined(other, locations, cov, tolerance)

    def shortened(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """Return it with any `Shortcut` that keeps `error` in the tolerance at these points."""
        assert self.error is not None
        build, other = super()._with, copy.copy(self)
        spare = tolerance - self.error
        found = find_shortcut(
            self, self.rule, lambda rule: build(rule) or self, locations, cov, spare
        )
        if found:
            other._shortcut, other.error = found, self.error + found.error
            vars(other).pop("cost", None)
        return other

    def __call__(self, locations: Floats, cov: Floats, floor: Floats | None = None) -> Floats:
        """See `Likelihood`."""
        if not self._shortcut:
            return super().__call__(locations, cov, floor)
        total, near = self._shortcut(locations, cov, floor)
        least = None if floor is None else floor[~near]
        total[~near] = super().__call__(locations[~near], cov[~near], least)
        return total

    def _integrate(
        self, solved: ReducedFormValues, accuracy: Accuracy, settled: float
    ) -> _Quadrature:
        """Integrate over each unit's v, on nodes that are centred and scaled at its mode.

        With the quadratic q(v) of `_exact_part`, and the sum g(v) of the unit's log rectangle
        probabilities, nodes x with weights w give::

            L = det(axes) * sum of w * exp(q(v) + g(v) + x'x / 2),    v = centre + axes @ x

        The search for the modes ends at a squared Newton step of `settled`.
        """
        all_moments = {pattern: pattern.moments(solved) for pattern in self.patterns}
        root = self._intercepts.root(solved.locations[:, self._block_places])
        pulls = {
            pattern: self._reach(pattern, moments) @ root
            for pattern, moments in all_moments.items()
        }
        turn = _turn(pulls, root.shape)
        pulls = {pattern: pull @ turn for pattern, pull in pulls.items()}
        constant, linear, quadratic = self._exact_part(all_moments, pulls)
        cells = [
            (self._parts[pattern], limits, pulls[pattern][:, a])
            for pattern in self.patterns
            if pattern.bounded
            for a, limits in enumerate(
                self._parts[pattern].limits(all_moments[pattern]), pattern.exact
            )
        ]
        centre, axes, bend = _modes(cells, linear, quadratic, turn.mT @ self._start, settled)
        gradient = linear - np.einsum("pabu,pbu->pau", quadratic, centre)
        logs = constant + 0.5 * ((linear + gradient) * centre).sum(axis=1)
        logs += np.log(np.einsum("paau->pau", axes)).sum(axis=1)
        nodes, log_weights = quadrature_nodes(self.rule)
        found = _Quadrature(
            turn, root @ turn, pulls, centre, axes, np.ones(0), logs, 0 * logs[:, 0]
        )
        if not self.rule:
            return replace(found, shares=np.ones((len(logs), 1, logs.shape[1])))
        own = axes[:, :, -len(self.rule) :]
        bend = np.einsum("paku,palu->pklu", own, np.einsum("pabu,pblu->palu", bend, own))
        squares = 0.5 * (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
        terms = [
            np.einsum("pau,paku->pku", gradient, own),
            bend.reshape(len(logs), -1, logs.shape[1]),
        ]
        terms.append(np.ones_like(logs[:, None]))
        table = np.column_stack([nodes, squares, log_weights]) @ np.concatenate(terms, axis=1)
        rough = settled == _LOOSE and self._rows < _MOST_ROUGH
        for part, limits, pull in (cell for cell in cells if cell[0].pattern.bounded == 1):
            part.add_logs(limits, *self._shift_factors(found, pull), table, rough)
        faint = np.zeros(table.shape if self.dimension > 1 else (len(table), 1, 1))
        for pattern in (pattern for pattern in self.patterns if pattern.bounded > 1):
            if _paired(pattern, accuracy):
                part, rho = self._parts[pattern], all_moments[pattern].corr[:, 0, 1]
                upper = np.array([ends[1] for owner, ends, _ in cells if owner is part])
                part.add_pair_logs(
                    upper, rho, *self._pair_factors(found, pattern), rough, table, faint
                )
                continue
            for tile in pattern.tiles:
                values = self._rectangles(
                    found, pattern, all_moments[pattern], tile
                ).log_probability(accuracy)
                table += self._by_unit(pattern, tile, values).reshape(table.shape)
                if (bounded := is_faint(values)).any():
                    faint += self._by_unit(pattern, tile, 1.0 * bounded).reshape(table.shape)
        total, shares = posterior_shares(table)
        count = np.einsum("pnu,pnu->p", shares, faint) if self.dimension > 1 else found.faint
        return replace(found, shares=shares, logs=logs + total, faint=count)

    def _exact_part(
        self,
        all_moments: dict[ResponsePattern, ConditionalMoments],
        pulls: dict[ResponsePattern, Floats],
    ) -> tuple[Floats, Floats, Floats]:
        """Return c, b and H, where the prior of v and the exact cells give ``c + b'v - v'Hv / 2``.

        That is their log density, without the prior's constant. The shapes are (points, units),
        (points, m, units) and (points, m, m, units).
        """
        (points, _, size), units = pulls[self.patterns[0]].shape, len(self._weights)
        constant, linear = np.zeros((points, units)), np.zeros((points, size, units))
        quadratic = np.zeros((points, size, size, units)) + np.eye(size)[:, :, None]
        for pattern in (pattern for pattern in self.patterns if pattern.exact):
            moments, part, pull = (
                all_moments[pattern],
                self._parts[pattern],
                pulls[pattern][:, : pattern.exact],
            )
            linear += pull.mT @ moments.loadings[:, : pattern.exact] @ part.sums
            quadratic += (pull.mT @ pull)[..., None] * part.counts
            constant -= np.outer(self._log_scale(pattern, moments), part.counts)
            for tile in pattern.tiles:
                squares = (pattern.residuals(moments, tile) ** 2).sum(axis=1)
                constant -= 0.5 * self._by_unit(pattern, tile, squares)
        return constant, linear, quadratic

    def _by_unit(self, pattern: ResponsePattern, tile: Tile, values: Floats) -> Floats:
        """Sum values over each unit's rows in a tile. The rows are the last axis."""
        return (self._parts[pattern].adders[id(tile)] @ values.reshape(-1, len(tile.rows)).T).T

    def _shift_factors(self, found: _Quadrature, pull: Floats) -> tuple[Floats, Floats]:
        """Return two factors of a standardised limit's (points, nodes, units) change."""
        own = np.concatenate(
            [found.axes[:, :, -len(self.rule) :], found.centre[:, :, None]], axis=2
        )
        nodes = quadrature_nodes(self.rule)[0]
        return np.column_stack([nodes, np.ones(len(nodes))]), np.einsum("pa,paku->pku", -pull, own)

    def _pair_factors(self, found: _Quadrature, pattern: ResponsePattern) -> tuple[Floats, Floats]:
        """Return those factors for both cells of a pattern, with the second ones stacked."""
        one, two = (self._shift_factors(found, found.pulls[pattern][:, a]) for a in (-2, -1))
        return np.ascontiguousarray(one[0]), np.array([one[1], two[1]])

    def _averaged(
        self,
        found: _Quadrature,
        pattern: ResponsePattern,
        moments: ConditionalMoments,
        tile: Tile,
        accuracy: Accuracy,
    ) -> tuple[RectangleGradients, Floats]:
        """Average a tile's rectangle derivatives over the nodes, and the first ones times those."""
        units = self._codes[tile.rows]
        if _paired(pattern, accuracy):
            factors = self._pair_factors(found, pattern)
            return pair_gradients(pattern.rectangles(moments, tile), units, *factors, found.shares)
        shares = found.shares.take(units, axis=2)
        each = rectangle_gradients(self._rectangles(found, pattern, moments, tile), accuracy)
        first = each.first.reshape(len(shares), -1, *shares.shape[1:]) * shares[:, None]
        return each.averaged(shares), quadrature_nodes(self.rule)[0].T @ first

    def _rectangles(
        self, found: _Quadrature, pattern: ResponsePattern, moments: ConditionalMoments, tile: Tile
    ) -> Rectangles:
        """Return a tile's rectangles at every node, each shifted by its unit's intercepts there."""
        pulls, units = found.pulls[pattern][:, pattern.exact :], self._codes[tile.rows]
        factors = (self._shift_factors(found, pulls[:, a]) for a in range(pattern.bounded))
        shifts = [nodes @ terms.take(units, axis=2) for nodes, terms in factors]
        return pattern.rectangles(moments, tile).copies(lambda a, limit: limit + shifts[a])

    def _values(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Floats]:
        found = self._integrate(self._reduced_form.solve(locations, cov), accuracy, self._settled)
        return found.logs, found.faint

    def _moments(self, found: _Quadrature) -> tuple[Floats, Floats, Floats]:
        """Return the nodes' (points, k, units) means, and the mean and covariance of v."""
        nodes, rank = quadrature_nodes(self.rule)[0], len(self.rule)
        mean, (points, size, units) = nodes.T @ found.shares, found.centre.shape
        spread = np.zeros((points, size, size, units)) + np.eye(size)[:, :, None]
        squares = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1).T @ found.shares
        at = slice(size - rank, size)
        spread[:, at, at] = (
            squares.reshape(points, rank, rank, units) - mean[:, None] * mean[:, :, None]
        )
        spread = np.einsum(
            "paku,pbku->pabu", found.axes, np.einsum("pblu,pklu->pbku", found.axes, spread)
        )
        return mean, found.centre + np.einsum("paku,pku->pau", found.axes[:, :, at], mean), spread

    def intercepts(self, locations: Floats, cov: Floats) -> Floats:
        """Return the intercepts' (2, points, m, units) working means and variances, given data."""
        parts = []
        for part in self._pieces(len(cov)):
            solved = self._reduced_form.solve(locations[part], cov[part])
            found = self._integrate(solved, Accuracy.COARSE, _TIGHT)
            _, mean, spread = self._moments(found)
            variance = np.einsum("pja,pabu,pjb->pju", found.root, spread, found.root)
            parts.append(np.array([found.root @ mean, variance]))
        return np.concatenate(parts, axis=1)

    def _gradients(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Floats]:
        """Average the normal gradients over each unit's v, given its data.

        The exact cells' scores are linear in v, so they need only its mean and covariance.
        """
        solved = self._reduced_form.solve(locations, cov)
        found = self._integrate(solved, accuracy, _TIGHT)
        node_mean, mean, spread = self._moments(found)

        def measure(
            pattern: ResponsePattern, moments: ConditionalMoments, tile: Tile
        ) -> TileGradients:
            units, exact, derivatives = self._codes[tile.rows], pattern.exact, None
            weights = self._weights[units]
            pull, own = found.pulls[pattern][:, :exact], mean.take(units, axis=2)
            # The sums over the rows of each score's covariance with v.
            links = -pull @ (spread @ np.bincount(units, weights, len(self._weights)))
            if pattern.bounded:
                derivatives, products = self._averaged(found, pattern, moments, tile, accuracy)
                gaps = products - derivatives.first[:, :, None] * node_mean[:, None][..., units]
                axes = found.axes[:, :, -len(self.rule) :].take(units, axis=3)
                links = np.concatenate(
                    [links, -np.einsum("pdkr,pakr->pda", gaps * weights, axes)], axis=1
                )
            residuals = pattern.residuals(moments, tile) - pull @ own
            whole = tile_gradients(residuals, derivatives, weights, weights.sum())
            whole.second[:, :exact] -= pull @ links.mT
            whole.second[:, exact:, :exact] = whole.second[:, :exact, exact:].mT
            return replace(whole, along=whole.scores @ own.mT + links)

        derivatives = gradients(self.patterns, solved, measure, found.root)
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, derivatives)
        working, by_root = locations[:, self._block_places], derivatives.root @ found.turn.mT
        by_location[:, self._block_places] = pulled_back(self._intercepts.root, working, by_root)
        return by_location, by_cov


def _paired(pattern: ResponsePattern, accuracy: Accuracy) -> bool:
    """Say whether the kernels for two cells with one limit each will serve."""
    return pattern.bounded == 2 and not pattern.two_sided and accuracy is Accuracy.COARSE


def _turn(pulls: dict[ResponsePattern, Floats], shape: tuple[int, ...]) -> Floats:
    """Return (points, m, m) rotations of v, with the columns that move bounded cells most last."""
    sensitivity = np.zeros(shape)
    for pattern, pull in pulls.items():
        sensitivity += pattern.size * pull[:, pattern.exact :].mT @ pull[:, pattern.exact :]
    return np.asarray(np.linalg.eigh(np.nan_to_num(sensitivity, posinf=0, neginf=0))[1])


def _modes(
    cells: list[tuple[ByUnit, tuple[Floats, Floats], Floats]],
    linear: Floats,
    quadratic: Floats,
    centre: Floats,
    settled: float,
) -> tuple[Floats, Floats, Floats]:
    """Return each unit's mode, a root of its covariance, and the bounded cells' curvature.

    A row's bounded cells count as independent here. That only places the nodes less well.

    The search is by Newton's method from `centre`, on a log density that is concave.
    """
    for step in range(40):
        gradient = linear - np.einsum("pabu,pbu->pau", quadratic, centre)
        bend = np.zeros(quadratic.shape)
        for part, limits, pull in cells:
            first, curve = part.derivatives(limits, np.einsum("pa,pau->pu", -pull, centre))
            gradient -= pull[:, :, None] * first[:, None]
            bend += (pull[:, :, None] * pull[:, None])[..., None] * curve[:, None, None]
        axes = inverse_roots(quadratic + bend)
        whitened = np.einsum("paku,pau->pku", axes, gradient)
        centre += np.einsum("paku,pku->pau", axes, whitened) * (1 if step < 15 else 0.5)
        if not cells or not ((whitened**2).sum(axis=1) > settled).any():
            break
    return centre, axes, bend
