"""The likelihood of a panel with logits, counts, shares, truncation or `het()`.

Each unit's intercepts, ``root @ v`` for a standard normal v, are added to its indices. Nothing has
a closed form, so every direction of v has nodes: Gauss-Hermite ones, centred and scaled at the
unit's mode for each parameter point (Liu and Pierce 1994).
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from smbayes import _limits
from smbayes._errors import Unavailable
from smbayes._likelihood.copula import OnDensities
from smbayes._likelihood.integrated import Integrated, hermite, posterior_shares, pulled_back
from smbayes._likelihood.panel import MOST_QUADRATURE_RANK
from smbayes._likelihood.patterns import RowCopies
from smbayes._likelihood.rectangles import MOST_EXACT, Accuracy
from smbayes._likelihood.reduced_form import ReducedFormValues
from smbayes._likelihood.row_density import RowDensity, RowState, no_gradients
from smbayes._likelihood.units import inverse_roots
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.random_intercepts import RandomIntercepts
from smbayes._typing import Floats

_FIRST_NODES = {1: 7, 2: 4}
_MOST_NODES = 200  # along one direction
_LOOSE, _TIGHT = 0.2, 1e-9  # squared Newton steps, in standard deviations, that end the search
_LONGEST = 1.5  # change of an index in one step, since a count's mean is its exponential


@dataclass(frozen=True)
class _Quadrature:
    """Each unit's integral, for some points.

    Attributes
    ----------
    reach : ndarray
        (points, m, m): the indices gain ``reach @ v``.
    nodes : ndarray
        (points, m, nodes, units) values of v.
    shares, logs, faint : ndarray
        The nodes' posterior probabilities, the units' log likelihoods, and each point's expected
        number of rows whose probability is only an upper bound.
    """

    reach: Floats
    nodes: Floats
    shares: Floats
    logs: Floats
    faint: Floats


class CopulaPanelLikelihood(Integrated, OnDensities):
    """That likelihood. Its terms are units. See `Likelihood`."""

    block = RandomIntercepts

    def __init__(self, posterior: Posterior) -> None:
        data, size = posterior.data, len(posterior.data.owners)
        assert data.panel is not None
        source = data.weights.repeat(np.arange(len(data.index)))
        units, codes = np.unique(data.panel.codes[source], return_inverse=True)
        term = np.full(len(data.index), -1)
        term[source] = codes
        self.rule = (_FIRST_NODES.get(size, 3),) * size
        weights = data.independent[1].multiplier[units].copy()
        super().__init__(posterior, RowCopies(source), term, weights)
        self._build(posterior)
        if size > MOST_QUADRATURE_RANK or self.dimension > MOST_EXACT:
            raise Unavailable(
                "With logits, counts, shares, truncation or het(), a panel may have at most "
                f"{MOST_QUADRATURE_RANK} equations, and {MOST_EXACT} discrete or censored outcomes "
                "in a row. Leave out groups=, and fit with cov_type='cluster'."
            )
        self._intercepts = posterior.parameters.blocks.find(RandomIntercepts)[0]
        self._settled, self._start = _TIGHT, np.zeros((size, len(units)))
        self._units = {density: codes[density.tile.rows] for density in self._densities}
        self._adders = {
            density: sparse.csr_array(
                (np.ones(len(own)), (own, np.arange(len(own)))), (len(units), len(own))
            )
            for density, own in self._units.items()
        }
        self.error = 1e-2 * math.sqrt(len(units))

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        passes = self._nodes + 6 * (1 + len(self.rule))
        return 1e-5 + passes * (sum(self._seconds()) + 4e-9 * self._rows * len(self.rule))

    def _with(self, rule: tuple[int, ...]) -> Self | None:
        small = max(rule) <= _MOST_NODES and math.prod(rule) <= _limits.NODES
        return super()._with(rule) if small else None

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """See `Likelihood`. A rough value needs only a rough mode for each unit."""
        other = super()._with(self.rule)
        assert other is not None
        other._settled = _LOOSE if tolerance > 1e-3 else _TIGHT
        solved = self._reduced_form.solve(locations[:1], cov[:1])
        states = {density: density.state(solved) for density in self._densities}
        found = self._modes(states, self._reach(solved), 0.01)[0]
        other._start = np.nan_to_num(found[0], posinf=0, neginf=0)
        return Integrated.refined(other, locations, cov, tolerance)

    def _reach(self, solved: ReducedFormValues) -> Floats:
        root = self._intercepts.root(solved.locations[:, self._block_places])
        return root if solved.mixing is None else solved.mixing @ root

    def _by_unit(self, density: RowDensity, values: Floats) -> Floats:
        """Sum values over each unit's rows in a tile. The rows are the last axis."""
        sums = self._adders[density] @ values.reshape(-1, values.shape[-1]).T
        return np.asarray(sums.T.reshape(*values.shape[:-1], -1))

    def _moved(self, density: RowDensity, state: RowState, intercepts: Floats) -> RowState:
        """Add (points, m, nodes, units) intercepts to a tile's indices."""
        units, pairs = self._units[density], zip(state.gaps, density.members, strict=True)
        return replace(state, gaps=[gap - intercepts[:, a].take(units, axis=2) for gap, a in pairs])

    def _modes(
        self, states: dict[RowDensity, RowState], reach: Floats, settled: float
    ) -> tuple[Floats, Floats]:
        """Return each unit's mode of v, by Newton's method, and a root of its covariance there."""
        (points, size, _), units = reach.shape, len(self._weights)
        centre, eye = np.tile(self._start, (points, 1, 1)), np.eye(size)[:, :, None]
        modes, roots = np.empty(centre.shape), np.empty((points, size, size, units))
        searching = np.arange(points)
        for turn in range(60):
            first, bend = np.zeros(centre.shape), np.zeros((len(centre), size, size, units))
            for density, state in states.items():
                moved, members = (
                    self._moved(density, state, (reach @ centre)[:, :, None]),
                    density.members,
                )
                here = density.gradient(moved, 1.0, Accuracy.SMOOTH, self._tempered)
                for a, own in here.gaps.items():
                    first[:, members[a]] -= self._by_unit(density, own[:, 0])
                curves = density.curvature(moved, Accuracy.SMOOTH, self._tempered, here)
                for (a, b), own in curves.items():
                    bend[:, members[a], members[b]] -= self._by_unit(density, own[:, 0])
            axes = inverse_roots(eye + _between(reach, bend))
            if np.isnan(axes).any():  # a copula's log density need not be concave
                safe = inverse_roots(eye + _between(reach, abs(bend) * eye))
                axes = np.where(np.isnan(axes).any(axis=(1, 2), keepdims=True), safe, axes)
            whitened = np.einsum("paku,pau->pku", axes, reach.mT @ first - centre)
            step = np.einsum("paku,pku->pau", axes, whitened)
            longest = abs(reach @ step).max(axis=1, keepdims=True)
            centre += step * (1 if turn < 20 else 0.5) / np.maximum(longest / _LONGEST, 1)
            modes[searching], roots[searching] = centre, axes
            if not (left := ((whitened**2).sum(axis=1) > settled).any(axis=1)).any():
                break
            if not left.all():  # most points need far fewer steps than the worst
                states = {density: state.take(left) for density, state in states.items()}
                searching, centre, reach = searching[left], centre[left], reach[left]
        return modes, roots

    def _integrate(
        self, solved: ReducedFormValues, accuracy: Accuracy, settled: float
    ) -> tuple[_Quadrature, dict[RowDensity, RowState]]:
        """Return the integrals, and each tile at its units' nodes."""
        states = {density: density.state(solved) for density in self._densities}
        reach, (standard, log_weights) = self._reach(solved), hermite(self.rule)
        centre, axes = self._modes(states, reach, settled)
        nodes = centre[:, :, None] + standard @ axes
        intercepts = (reach @ nodes.reshape(*reach.shape[:2], -1)).reshape(nodes.shape)
        table = (log_weights + 0.5 * (standard**2).sum(axis=1))[:, None] - 0.5 * (nodes**2).sum(1)
        faint = np.zeros(())
        for density, state in states.items():
            states[density] = self._moved(density, state, intercepts)
            logs, capped = density.logs(states[density], accuracy, self._tempered)
            table += self._by_unit(density, np.maximum(logs, -1e200))
            if capped.any():
                faint = faint + self._by_unit(density, 1.0 * capped)
        total, shares = posterior_shares(table)
        total += np.log(np.einsum("paau->pau", axes)).sum(axis=1)
        return _Quadrature(reach, nodes, shares, total, (shares * faint).sum(axis=(1, 2))), states

    def _values(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Floats]:
        found = self._integrate(self._reduced_form.solve(locations, cov), accuracy, self._settled)[
            0
        ]
        return found.logs, found.faint

    def _gradients(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Floats]:
        """Average the rows' gradients over each unit's v, given its data."""
        solved = self._reduced_form.solve(locations, cov)
        (found, states), total = self._integrate(solved, accuracy, _TIGHT), no_gradients(solved)
        weights, by_reach = found.shares * self._weights, np.zeros(cov.shape)
        for density, state in states.items():
            each = weights.take(self._units[density], axis=2)
            own = density.gradient(state, each, accuracy, self._tempered)
            density.pull_back(solved, own, total)
            for a, by_gap in own.gaps.items():
                sums = self._by_unit(density, by_gap)
                by_reach[:, density.members[a]] -= np.einsum("pnu,pknu->pk", sums, found.nodes)
        working = locations[:, self._block_places]
        if solved.mixing is not None:
            total.mixing[:] += by_reach @ self._intercepts.root(working).mT
            by_reach = solved.mixing.mT @ by_reach
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, total)
        by_location[:, self._block_places] = pulled_back(self._intercepts.root, working, by_reach)
        return by_location, by_cov

    def intercepts(self, locations: Floats, cov: Floats) -> Floats:
        """Return the intercepts' (2, points, m, units) working means and variances, given data."""
        parts = []
        for part in self._pieces(len(cov)):
            solved = self._reduced_form.solve(locations[part], cov[part])
            found = self.tempered(True)._integrate(solved, Accuracy.COARSE, _TIGHT)[0]
            root = self._intercepts.root(locations[part, self._block_places])
            values, shares = np.einsum("pak,pknu->panu", root, found.nodes), found.shares[:, None]
            mean = (shares * values).sum(axis=2)
            parts.append(np.array([mean, (shares * (values - mean[:, :, None]) ** 2).sum(axis=2)]))
        return np.concatenate(parts, axis=1)


def _between(reach: Floats, bend: Floats) -> Floats:
    """Return ``reach' bend reach`` for each unit."""
    return np.asarray(np.einsum("pak,palu->pklu", reach, np.einsum("pabu,pbl->palu", bend, reach)))
