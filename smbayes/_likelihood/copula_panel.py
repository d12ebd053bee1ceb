"""The likelihood of a panel whose rows are not simply normal: the outer layer of `nested`.

Each unit's intercepts, ``root @ v`` for a standard normal v, are added to its indices. Nothing has
a closed form, so every direction of v has Gauss-Hermite nodes. They stand about the mean and
covariance of v given the unit's data (Naylor and Smith 1982). Unlike a mode and its curvature,
those suit the long tails and second humps that t errors and missing regressors give.

The nodes start where a central parameter point predicts those moments to be. They then measure the
moments themselves, and move only if some unit's are far from that.
"""

import copy
import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from smbayes import _limits
from smbayes._errors import Unavailable
from smbayes._likelihood.integrated import (
    hermite,
    posterior_shares,
    pulled_back,
    row_terms,
    unit_terms,
)
from smbayes._likelihood.nested import NestedLikelihood
from smbayes._likelihood.nodes import quadrature_nodes, within_limits
from smbayes._likelihood.panel import MOST_QUADRATURE_RANK
from smbayes._likelihood.rectangles import MOST_EXACT, Accuracy
from smbayes._likelihood.rows import RowInputs
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.random_intercepts import RandomIntercepts
from smbayes._typing import Floats, Ints, Mask

_FIRST_NODES = {1: 7, 2: 4}
_MOST_NODES = 300  # along one direction
# Changes in a standardised mean or variance: one that nodes can bear, and one that is negligible.
_BEARABLE, _SETTLED = 0.6, 0.02
_TURNS, _PATIENCE, _STEP = 30, 7, 1e-6
_LONGEST = 2.0  # change of an index in one step, since a count's mean is its exponential
_NARROW = 0.05  # a product of a unit's s.d.s of v, below which its gradient needs `_balanced`


@dataclass(frozen=True)
class _Start:
    """The (units, m) centres and (units, m, m) axes that suited one `point`.

    That holds the locations and then the covariance, and `slopes` the centres' derivatives by each.
    """

    centre: Floats
    axes: Floats
    point: Floats | None = None
    slopes: Floats | None = None

    def centres(self, locations: Floats, cov: Floats) -> Floats:
        """Return the (points, units, m) centres, to first order."""
        if self.point is None or self.slopes is None:
            return np.tile(self.centre, (len(cov), 1, 1))
        change = np.hstack([locations, cov.reshape(len(cov), -1)]) - self.point
        return np.asarray(self.centre + np.tensordot(change, self.slopes, 1).clip(-3, 3))


@dataclass(frozen=True)
class _Quadrature:
    """Each unit's integral, for some points.

    Attributes
    ----------
    centre, axes : ndarray
        (points, units, m) and (points, units, m, m): a standard node z is ``centre + axes @ z``.
    shares, logs, faint : ndarray
        The nodes' posterior probabilities, the units' log likelihoods, and each point's expected
        number of rows whose probability is only an upper bound.
    """

    centre: Floats
    axes: Floats
    shares: Floats
    logs: Floats
    faint: Floats


class CopulaPanelLikelihood(NestedLikelihood):
    """That likelihood. Its terms are units. See `Likelihood`."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        size, units, rows = len(posterior.data.owners), len(self._weights), self._used
        if size > MOST_QUADRATURE_RANK or self.dimension > MOST_EXACT:
            raise Unavailable(
                "With logits, counts, shares, truncation, het(), t errors or imputed regressors, a "
                f"panel may have at most {MOST_QUADRATURE_RANK} equations, and {MOST_EXACT} "
                "discrete or censored outcomes in a row. Leave out groups=, and fit with "
                "cov_type='cluster'."
            )
        self.rule += (_FIRST_NODES.get(size, 3),) * size
        self._intercepts, self._block_places = posterior.parameters.blocks.find(RandomIntercepts)
        self._start = _Start(np.zeros((units, size)), np.tile(np.eye(size), (units, 1, 1)))
        self._counts = posterior.data.weights.frequencies[rows].astype(float)
        places = self._term[rows], np.arange(len(rows))
        self._adder = sparse.csr_array((self._counts, places), (units, len(rows)))
        self.error = 1e-2 * math.sqrt(units)

    def _terms(self) -> tuple[Ints, Ints, Floats]:
        rows = row_terms(self._posterior)[0]
        return rows, *unit_terms(self._posterior, rows)

    @property
    def _unit_rule(self) -> tuple[int, ...]:
        return self.rule[len(self._layers) :]

    @property
    def _long_tails(self) -> bool:
        return self._posterior.data.errors != "normal"

    @property
    def _standard(self) -> tuple[Floats, Floats]:
        """The (nodes, m) nodes for standard normals, and their log weights."""
        return quadrature_nodes(self._unit_rule, hermite if self._long_tails else _drawn_in)

    @property
    def _nodes(self) -> float:
        return len(self._standard[1])

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        units = 1e-8 * len(self._weights) * len(self._unit_rule)
        return 1e-5 + 1.2 * self._nodes * (self._inner.seconds(self._law) + units)

    def _with(self, rule: tuple[int, ...]) -> Self | None:
        own = rule[len(self._layers) :]
        most = _limits.ARRAY_BYTES / 128 / len(self._weights)
        return super()._with(rule) if within_limits(own, _MOST_NODES, most) else None

    def _centred(self, locations: Floats, cov: Floats) -> Self:
        other = self._started(locations, cov)
        if self._inner.completions:
            other = NestedLikelihood._centred(other, locations, cov)._started(locations, cov)
        point, size = np.append(locations, cov), locations.shape[1]
        points = point + _STEP * np.eye(len(point) + 1, len(point), -1)
        covs = points[:, size:].reshape(-1, *cov.shape[1:])
        means = other._means(np.ascontiguousarray(points[:, :size]), (covs + covs.mT) / 2)
        slopes = np.nan_to_num(means[1:] - means[0]) / _STEP
        other._start = replace(other._start, point=point, slopes=slopes)
        return other

    def _started(self, locations: Floats, cov: Floats) -> Self:
        """Return a copy whose nodes start at the units' moments for one point."""
        other = copy.copy(self)
        found = self._integrate(locations, cov, Accuracy.COARSE, _SETTLED)
        if np.isfinite(found.logs).all():
            other._start = _Start(found.centre[0], found.axes[0])
        return other

    def _means(self, locations: Floats, cov: Floats) -> Floats:
        """Return the (points, units, m) means of v, from nodes that stay where they start."""
        parts = []
        for part in self._pieces(len(cov)):
            found = self._integrate(locations[part], cov[part], Accuracy.COARSE, np.inf)
            nodes = self._placed(found.centre, found.axes)
            parts.append(np.einsum("pnu,pknu->puk", found.shares, nodes))
        return np.concatenate(parts)

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """See `Likelihood`. More nodes see more of a long tail, and so are centred anew."""
        found = super().refined(locations, cov, tolerance)
        if found._unit_rule == self._unit_rule:
            return found
        return NestedLikelihood.refined(found, locations, cov, tolerance)

    def _inputs(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> RowInputs:
        inputs = super()._inputs(locations, cov, accuracy)
        root, mixing = self._intercepts.root(locations[:, self._block_places]), inputs.solved.mixing
        return replace(inputs, reach=root if mixing is None else mixing @ root)

    def _by_term(self, values: Floats) -> Floats:
        sums = self._adder @ values.reshape(-1, values.shape[-1]).T
        return np.asarray(sums.T.reshape(*values.shape[:-1], -1))

    def _placed(self, centre: Floats, axes: Floats) -> Floats:
        """Return the (points, m, nodes, units) values of v."""
        turned = np.ascontiguousarray(axes.transpose(0, 2, 3, 1))
        return np.asarray(centre.mT[:, :, None] + self._standard[0] @ turned)

    def _heights(self, inputs: RowInputs, centre: Floats, axes: Floats) -> tuple[Floats, Any]:
        """Return the (points, nodes, units) log integrands, over the nodes' own normal density.

        Also return the number of rows whose probability is only a bound, or else None.
        """
        nodes, faint = self._placed(centre, axes), None
        heights = np.einsum("pknu,pknu->pnu", nodes, nodes)
        heights -= (self._standard[0] ** 2).sum(axis=1)[:, None]
        heights *= -0.5
        for part, logs, capped in self._inner.logs(replace(inputs, nodes=nodes)):
            heights[:, part] += np.maximum(self._by_term(logs), -1e200)
            if capped is not None:
                faint = np.zeros(heights.shape) if faint is None else faint
                faint[:, part] = self._by_term(capped)
        return heights, faint

    def _integrate(
        self, locations: Floats, cov: Floats, accuracy: Accuracy, tolerance: float = _BEARABLE
    ) -> _Quadrature:
        """Return the integrals, with nodes that are within a tolerance of each unit's moments."""
        inputs = self._inputs(locations, cov, accuracy)
        (standard, log_weights), reach = self._standard, inputs.reach
        assert reach is not None
        (points, size, _), units, active = reach.shape, len(self._weights), np.arange(len(reach))
        found = _Quadrature(
            self._start.centres(locations, cov),
            np.tile(self._start.axes, (points, 1, 1, 1)),
            np.empty((points, len(standard), units)),
            np.empty((points, units)),
            np.zeros(points),
        )
        for turn in range(_TURNS):
            some = replace(inputs, solved=inputs.solved.take(active), reach=reach[active])
            heights, faint = self._heights(some, found.centre[active], found.axes[active])
            found.logs[active], shares = posterior_shares(heights + log_weights[:, None])
            found.shares[active] = shares
            found.faint[active] = 0 if faint is None else (shares * faint).sum(axis=(1, 2))
            mean, excess = _moments(standard, shares)
            # A few nodes may never settle on two humps. `refined` then finds that more are needed.
            far = _misfit(mean, excess) > tolerance * 1.25 ** max(turn - 2 * _PATIENCE, 0)
            far &= np.isfinite(found.logs[active]).all(axis=1)
            if turn == _TURNS - 1 or not len(active := active[far]):
                break
            axes, mean, excess = found.axes[active], mean[far], excess[far]
            step, change = _to_moments(mean, excess, standard)
            if turn < _PATIENCE and (lost := _is_lost(mean, excess)).any():
                own = heights[far].mT[lost]
                step[lost], change[lost] = _to_peak(own, self._standard, step[lost], change[lost])
            step = np.einsum("puak,puk->pua", axes, step)
            longest = abs(step @ reach[active].mT).max(axis=2, keepdims=True)
            found.centre[active] += step / np.maximum(longest / _LONGEST, 1)
            found.axes[active] = axes @ change
        found.logs[:] += np.log(
            abs(found.axes[:, :, 0, 0] if size == 1 else np.linalg.det(found.axes))
        )
        return found

    def _posterior_nodes(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[RowInputs, Floats]:
        found, inputs = (
            self._integrate(locations, cov, accuracy),
            self._inputs(locations, cov, accuracy),
        )
        return replace(inputs, nodes=self._placed(found.centre, found.axes)), found.shares

    def _values(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Floats]:
        found = self._integrate(locations, cov, accuracy)
        return found.logs, found.faint

    def _balanced(self, inputs: RowInputs, found: _Quadrature) -> Floats:
        """Return the nodes' shares, tilted until the log integrand's slopes in v average 0.

        They do so in the exact integral. What the nodes leave over enters the gradient divided by
        the unit's s.d. of v, so it can swamp the gradient where the integral is accurate.
        """
        centres = [found.centre, *(found.centre + _STEP * np.moveaxis(found.axes, 3, 0))]
        heights = np.array([self._heights(inputs, centre, found.axes)[0] for centre in centres])
        slopes = (heights[1:] - heights[0]) / _STEP
        mean = np.einsum("pnu,kpnu->kpu", found.shares, slopes)
        slopes -= mean[:, :, None]
        spread = np.nan_to_num(np.einsum("pnu,kpnu,lpnu->pukl", found.shares, slopes, slopes))
        tilt = np.einsum("pukl,lpu,kpnu->pnu", _power(spread, -1, 1e-2), mean, slopes)
        return np.asarray(found.shares * (1 - tilt))

    def _gradients(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Floats]:
        """Average the rows' gradients over each unit's v, given its data."""
        found = self._integrate(locations, cov, accuracy)
        inputs, shares = self._inputs(locations, cov, accuracy), found.shares
        if self._long_tails and abs(np.linalg.det(self._start.axes)).min() < _NARROW:
            shares = self._balanced(inputs, found)
        inputs = replace(inputs, nodes=self._placed(found.centre, found.axes))
        total = self._inner.gradients(inputs, shares * self._weights, self._counts)
        solved, working, by_root = inputs.solved, locations[:, self._block_places], total.root
        if solved.mixing is not None:
            total.mixing[:] += by_root @ self._intercepts.root(working).mT
            by_root = solved.mixing.mT @ by_root
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, total)
        by_location[:, self._block_places] = pulled_back(self._intercepts.root, working, by_root)
        return by_location, by_cov

    def intercepts(self, locations: Floats, cov: Floats) -> Floats:
        """Return the intercepts' (2, points, m, units) working means and variances, given data."""
        parts, tempered = [], self.tempered(True)
        for part in self._pieces(len(cov)):
            inputs, shares = tempered._posterior_nodes(locations[part], cov[part], Accuracy.COARSE)
            root = self._intercepts.root(locations[part, self._block_places])
            values, shares = (
                np.einsum("pak,pknu->panu", root, np.asarray(inputs.nodes)),
                shares[:, None],
            )
            mean = (shares * values).sum(axis=2)
            parts.append(np.array([mean, (shares * (values - mean[:, :, None]) ** 2).sum(axis=2)]))
        return np.concatenate(parts, axis=1)


@functools.cache
def _drawn_in(rule: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes and log weights, with a long rule's reach traded for fineness."""
    (nodes, logs), scales = hermite(rule), np.clip((7 / np.array(rule)) ** 0.25, 0.75, 1)
    return nodes * scales, logs + np.log(scales).sum() + 0.5 * nodes**2 @ (1 - scales**2)


def _moments(standard: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the sums of z and of ``z z' - I`` with (..., nodes, units) weights."""
    size = standard.shape[1]
    products = (standard[:, :, None] * standard[:, None] - np.eye(size)).reshape(len(standard), -1)
    mean = weights.mT @ standard
    return mean, (weights.mT @ products).reshape(*mean.shape, size)


def _misfit(mean: Floats, excess: Floats) -> Floats:
    """Return how far from the nodes' own are the moments of each point's worst unit."""
    narrowing = 1 / np.maximum(1 + excess.diagonal(0, 2, 3), 1e-9) - 1
    return np.asarray(np.max([abs(mean), abs(excess).max(axis=3), narrowing], axis=(0, 2, 3)))


def _power(matrices: Floats, power: float, least: float) -> Floats:
    """Raise symmetric matrices to a power, with no eigenvalue taken as below `least`."""
    if matrices.shape[-1] == 1:
        return np.asarray(np.maximum(matrices, least) ** power)
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.maximum(values, least)[..., None, :] ** power @ vectors.mT)


def _at_edge(mean: Floats, standard: Floats) -> Mask:
    """Say along which directions the mass lies on the outermost nodes."""
    return np.asarray(abs(mean) > 0.8 * standard.max(axis=0))


def _to_moments(mean: Floats, excess: Floats, standard: Floats) -> tuple[Floats, Floats]:
    """Return the step and the change of axes that carry standard nodes to the moments they found.

    Where the mass lies at the edge of the nodes, they keep their spread and move on.
    """
    beyond = 0.6 * mean * _at_edge(mean, standard)
    cov = excess - mean[..., None] * mean[..., None, :] + beyond[..., None] * beyond[..., None, :]
    return mean.copy(), _power(np.eye(mean.shape[-1]) + cov, 0.5, 0.2)


def _is_lost(mean: Floats, excess: Floats) -> Mask:
    """Say where the mass falls on so few nodes that their moments tell little."""
    variances = 1 + excess.diagonal(0, -2, -1) - mean**2
    return np.asarray(((abs(mean) > 1) | (variances < 0.4)).any(axis=-1))


def _to_peak(
    heights: Floats, rule: tuple[Floats, Floats], step: Floats, change: Floats
) -> tuple[Floats, Floats]:
    """Return Newton's step and change of axes, on the quadratic that best fits the log integrand.

    `heights` is (units, nodes), net of the standard normal's log density. The `step` and `change`
    of `_to_moments` stand where that quadratic's peak is not where the mass was found.
    """
    standard, log_weights = rule
    heights = np.maximum(heights - heights.max(axis=1, keepdims=True), -1e12)
    slope, bend = _moments(standard, (heights * np.exp(log_weights)).T)
    root = _power(np.eye(standard.shape[1]) - bend, -0.5, 0.25)
    move = (root @ root @ slope[:, :, None])[:, :, 0]
    near = abs(move - step) < np.where(
        _at_edge(step, standard) & (move * step > step**2), np.inf, 1
    )
    better = np.asarray(near.all(axis=1))
    return np.where(better[:, None], move, step), np.where(better[:, None, None], root, change)
