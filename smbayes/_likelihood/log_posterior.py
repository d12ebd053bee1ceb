"""A system's log posterior or log likelihood, as a target for the mode search and the samplers.

A point x is in the unbounded coordinates of `Coordinates`. With working parameters theta(x)::

    log f(x) = log likelihood(theta) + log prior(theta) + log|det(d theta / dx)|

For maximum likelihood the last two terms are left out. Under constraints, derivatives are taken in
the whole coordinates and then projected, and the prior lacks its constant: see `prior_mass`.
"""

import copy
from typing import Self

import numpy as np

from smbayes._kernels.covariance import log_priors
from smbayes._likelihood.compiled_gradient import CompiledGradient, can_compile
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.rectangles import MOST_EXACT, Accuracy
from smbayes._posterior.coordinates import Coordinates
from smbayes._posterior.levels import level_directions
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.starts import first_starts
from smbayes._search.ascent import Mode
from smbayes._search.target import Trajectory
from smbayes._typing import Floats, Ints, Mask
from smbayes._workers import Workers, spread

_MAP_STEP, _HESSIAN_STEP = 1e-5, 1e-4
_EXPENSIVE = 1e-6  # nominal seconds for one row
_SLOW = 1e-2  # and for all of them
_SHARED = 2e-4  # and for points whose gradients repay threads
_MOST_DIFFERENCED = 40  # coordinates: for fewer, a mode search does not repay compiling
_FEW = 16  # points, for which array code spends most of its time between calls
_FURTHEST = 12.0  # beyond this inverse hyperbolic tangent a correlation is 1 to ten digits


class LogPosterior:
    """The normalised log prior plus the log likelihood, or the latter alone. See `Target`.

    Attributes
    ----------
    known : Mode or None
        A mode whose curvature will do for the points near it.
    """

    known: Mode | None = None

    def __init__(
        self, posterior: Posterior, likelihood: Likelihood, *, with_prior: bool, plain: bool = False
    ) -> None:
        self.parameters = parameters = posterior.parameters
        likelihood = likelihood.for_posterior() if with_prior else likelihood
        self.likelihood = likelihood.tempered(True)
        self._prior = posterior.prior if with_prior else None
        self.coordinates = Coordinates(posterior, bounded=with_prior, plain=plain)
        self._subspace = subspace = posterior.subspace
        self._width, self.count = parameters.size, float(posterior.data.nobs)
        self.size = len(subspace.kept) if subspace else parameters.size
        self._rows = len(posterior.data.index)
        self._widening = widening = posterior.prior.widening()
        self.reach = np.ones(self.size) if widening is None else np.linalg.norm(widening, axis=1)
        if subspace and widening is not None:
            self.reach = np.sqrt(self.reach**2 @ subspace.basis**2)
        # Such a prior links the coefficients to the covariance, so every coordinate is differenced.
        coupled = with_prior and posterior.prior.covariance.flat and parameters.structure.size
        coupled = coupled or (with_prior and bool(posterior.prior.plain.any()))
        self._moved = np.arange(self._width) if coupled else self.coordinates.moved
        self._posterior = posterior
        self._compiled = self._compile() if len(self._moved) > _MOST_DIFFERENCED else None
        self.angles = self.coordinates.among_free(self.coordinates.angles)
        # A simulated likelihood is too expensive to profile, unless other modes are likely.
        linked = any(e.sources or e.selectors for e in posterior.data.equations)
        ridges = self.angles if linked or likelihood.dimension <= MOST_EXACT else self.angles[:0]
        self._most = np.inf if linked else _SLOW
        if likelihood.error is not None and self.cost > min(_EXPENSIVE * self.count, self._most):
            ridges = ridges[:0]
        self.ridges = np.append(ridges, self.coordinates.shares)
        with np.errstate(all="ignore"):
            self.start, *self.other_starts = self.coordinates.to_free(first_starts(posterior))

    def _compile(self) -> CompiledGradient | None:
        if not can_compile(self._posterior, self.coordinates):
            return None
        return CompiledGradient(self._posterior, self.coordinates, self.likelihood)

    def for_trajectories(self) -> Self:
        """Return the target that is cheapest for very many gradients, a few at a time."""
        other = copy.copy(self)
        other._compiled = self._compiled or self._compile()
        return other

    @property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        return self.likelihood.cost

    @property
    def noise(self) -> float:
        """How far the density and its gradient may disagree."""
        exact = 1e-12 + 1e-14 * self.count + min(self.likelihood.error or 0, 1)
        return 0.02 if self.likelihood.dimension > MOST_EXACT else exact

    def report(self, points: Floats, hidden: bool = False) -> Floats:
        """Return the reported parameters, as `Parameters.report` does."""
        reported = self.parameters.report(self.coordinates.to_working(points)[0], hidden)
        if self._subspace:
            self._subspace.constraints.impose(reported, self.parameters.names)
        return reported

    def report_jacobian(self, point: Floats) -> Floats:
        """Return the (size, reported) derivatives of the reported parameters."""
        steps = 1e-6 * self.reach
        ahead, behind = (self.report(point + sign * np.diag(steps)) for sign in (1, -1))
        return (ahead - behind) / (2 * steps[:, None])

    def scale_at(self, point: Floats) -> Floats:
        """Return the matrix whose columns are steps of order 1, given the size of each index."""
        if self._widening is None:
            return np.eye(self.size)
        whole, size = self.coordinates.to_whole(point[None]), self._width
        around = _around(whole, np.arange(size), _MAP_STEP).reshape(-1, size)
        ahead, behind = np.split(self.coordinates.from_whole(around)[0], 2)
        jacobian = (ahead - behind).T / (2 * _MAP_STEP)
        change = (self._widening - np.eye(size)) @ jacobian
        scale = np.eye(size) + np.linalg.lstsq(jacobian, change)[0]
        if self._subspace:
            return np.linalg.inv(np.linalg.qr(np.linalg.solve(scale, self._subspace.basis), "r"))
        return scale

    @np.errstate(all="ignore")
    def level_directions(self, point: Floats) -> Floats:
        """Return as rows the steps from a point that add 1 to the index of one group of rows."""
        if not len(steps := level_directions(self._posterior)):
            return np.zeros((0, self.size))
        working = self.coordinates.to_working(point[None])[0]
        free = self.coordinates.to_free(np.vstack([working, working + _HESSIAN_STEP * steps]))
        return np.nan_to_num((free[1:] - free[0]) / _HESSIAN_STEP)

    def _scores(self, locations: Floats) -> Floats:
        """Return what the prior takes as standard normal, with any other parameters at 0."""
        assert self._prior is not None
        return locations @ self._prior.root[:, : locations.shape[1]].T - self._prior.centre

    def _unpack(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the locations, the covariances, and a part of the log density, at whole points.

        That part is the log Jacobian and all of the log prior but its normal term in `_scores`.
        """
        working, extra = self.coordinates.from_whole(points)
        split, structure = self.parameters.locations, self.parameters.structure
        locations = np.ascontiguousarray(working[:, :split])
        if self._prior and (rows := self._prior.plain).any():
            plain = self._scores(self.parameters.centering.uncentered(locations))
            extra -= 0.5 * (plain**2 - self._scores(locations) ** 2)[:, rows].sum(axis=1)
        if self._prior and self.parameters.blocks:
            extra += self._prior.log_blocks(working)
        if self._prior is None or not structure.size:
            cov = self.parameters.covariance(working)
            return locations, cov, extra if self._prior else 0 * extra
        cov = np.zeros((len(points), *structure.free.shape))
        layered = np.array(working[:, split:], order="C")
        extra += log_priors(layered, structure.layers, self._prior.covariance, cov)
        if self._prior.covariance.flat:  # the rest of a normal prior on all the parameters
            whole = working @ self._prior.root.T - self._prior.centre
            extra -= 0.5 * ((whole**2).sum(axis=1) - (self._scores(locations) ** 2).sum(axis=1))
        return locations, cov, extra

    @np.errstate(all="ignore")
    def log_density(self, points: Floats, floor: Floats | None = None) -> Floats:
        """Return the log densities. One that is below its `floor` need only stay below it."""
        whole, inside = (
            self.coordinates.to_whole(points),
            (abs(points[:, self.angles]) < _FURTHEST).all(axis=1),
        )
        if self._compiled and self._prior and len(points) <= _FEW and inside.all():
            found = self._compiled.log_posterior(whole, self.likelihood)
            if found is not None:
                return found
        locations, cov, total = self._unpack(whole)
        if prior := self._prior:
            scores = self._scores(locations)
            total += prior.log_constant - 0.5 * np.einsum("pk,pk->p", scores, scores)
        possible = np.isfinite(total) & inside
        total[~possible] = -np.inf
        if possible.any():
            some = slice(None) if possible.all() else possible
            rest = None if floor is None else floor[some] - total[some]
            total[some] += self.likelihood(locations[some], cov[some], rest)
        return total

    @np.errstate(all="ignore")
    def gradient(self, points: Floats) -> Floats:
        """Return the (points, size) gradients.

        The likelihood's derivatives by the working parameters are analytic. The map from the
        coordinates to those is differentiated by `CompiledGradient`, or by central differences.
        """
        return self.coordinates.along_free(self._gradient(self.coordinates.to_whole(points)))

    def _gradient(self, points: Floats) -> Floats:
        moved = self._moved[:0] if self._compiled else self._moved
        step = max(1, min(2**21 // (2 * len(moved) * self._width + 1), int(2e-3 / self.cost), 64))
        if len(points) > step:
            parts = [points[i : i + step] for i in range(0, len(points), step)]
            # Absorbed effects start from their last solution, so their points must come in order.
            in_order = self._posterior.data.absorbs or self.cost < _SHARED
            return np.vstack(list((map if in_order else spread)(self._gradient, parts)))
        if self._compiled:
            return self._compiled(points, self.likelihood, with_prior=self._prior is not None)
        locations, cov, _ = self._unpack(points)
        by_location, by_cov = self.likelihood.gradients(locations, cov)
        if prior := self._prior:
            by_location -= self._scores(locations) @ prior.root[:, : locations.shape[1]]
        total = np.zeros(points.shape)
        total[:, : locations.shape[1]] = by_location
        if len(moved):
            locations, cov, extra = self._map_jacobian(points, moved)
            total[:, moved] = extra + np.einsum("pmk,pk->pm", locations, by_location)
            total[:, moved] += np.einsum("pmjk,pjk->pm", cov, by_cov)
        return total

    def leap(self, path: Trajectory, root: Floats, leap: float, leaps: int) -> Mask:
        """See `Leaping`."""
        if self._compiled is None or self._prior is None or self._subspace:
            return np.ones(len(path.points), dtype=bool)
        return self._compiled.leap(path, root, leap, leaps, self.likelihood)

    def _map_jacobian(self, points: Floats, along: Ints) -> list[Floats]:
        """Differentiate each part of `_unpack`. The coordinate is the second axis."""
        around = _around(points, along, _MAP_STEP)
        parts = self._unpack(around.reshape(-1, self._width))
        pairs = [part.reshape(*around.shape[:3], *part.shape[1:]) for part in parts]
        return [(ahead - behind) / (2 * _MAP_STEP) for ahead, behind in pairs]

    @np.errstate(all="ignore")
    def curvature(self, point: Floats) -> Floats:
        """Return minus the Hessian: exact in the coefficients, and otherwise by differences."""
        if self.known is not None and self.known.distance(point) < 0.5:
            return self.known.curvature.copy()
        along_free = self.coordinates.along_free
        return along_free(along_free(self._curvature(self.coordinates.to_whole(point))).T)

    def _curvature(self, point: Floats) -> Floats:
        if not self.likelihood.plain:
            total = self._differenced(point, np.arange(self._width))
            return (total + total.T) / 2
        curved, size = self.coordinates.curved, int(self.parameters.coefficient_start[-1])
        locations, cov, _ = self._unpack(point[None])
        block = -self.likelihood.coefficient_hessian(locations, cov, size)
        if prior := self._prior:
            block += prior.root[:, :size].T @ prior.root[:, :size]
        if len(self.coordinates.moved) > len(curved):
            jacobian = self._map_jacobian(point[None], np.arange(size))[0][0, :, :size]
            block = jacobian @ block @ jacobian.T
        total = np.zeros((self._width, self._width))
        total[:size, :size] = block
        if len(curved):
            total[curved] = self._differenced(point, curved)
            total[:, curved] = total[curved].T.copy()
        return (total + total.T) / 2

    def _differenced(self, point: Floats, along: Ints) -> Floats:
        """Return some rows of minus the Hessian."""
        around = _around(point[None], along, _HESSIAN_STEP).reshape(-1, self._width)
        ahead, behind = np.split(self._gradient(around), 2)
        return (behind - ahead) / (2 * _HESSIAN_STEP)

    @np.errstate(all="ignore")
    def row_scores(self, point: Floats, step: float) -> Floats:
        """Return the (terms, size) derivatives of the log likelihood's terms.

        They are exact in the coefficients wherever the Hessian is, and otherwise by differences.
        """
        point = self.coordinates.to_whole(point)
        along, out = np.arange(self._width), np.zeros((0, self._width))
        if self.likelihood.plain:
            along, size = self.coordinates.curved, int(self.parameters.coefficient_start[-1])
            out = np.zeros((self._rows, self._width))
            self.likelihood.coefficient_scores(*self._unpack(point[None])[:2], out)
            if len(self.coordinates.moved) > len(along):
                jacobian = self._map_jacobian(point[None], np.arange(size))[0][0, :, :size]
                out[:, :size] = out[:, :size] @ jacobian.T
        for at, pair in zip(
            along, _around(point[None], along, step)[:, 0].swapaxes(0, 1), strict=True
        ):
            ahead, behind = self.likelihood.terms(*self._unpack(pair)[:2], Accuracy.SMOOTH)
            out = out if len(out) else np.empty((len(ahead), self._width))
            out[:, at] = (ahead - behind) / (2 * step)
        return self.coordinates.along_free(out)

    def likelihood_alone(self) -> Self:
        """Return the log likelihood on the same coordinates."""
        other = copy.copy(self)
        other._prior = None
        return other

    def near(self, points: Floats, evaluations: float, workers: Workers) -> Self:
        """Return the target that is cheapest for this many evaluations at points like these."""
        fast, points = copy.copy(self), self.coordinates.to_whole(points)
        with np.errstate(all="ignore"):
            fast.likelihood = self.likelihood.near(*self._unpack(points)[:2], evaluations, workers)
        return fast

    def refined(self, points: Floats, tolerance: float) -> Self:
        """Return the target whose quadrature suits these points, the first of them central."""
        other, points = copy.copy(self), self.coordinates.to_whole(points)
        other.known = None
        with np.errstate(all="ignore"):
            other.likelihood = self.likelihood.refined(*self._unpack(points)[:2], tolerance)
        if other.cost > self._most:
            other.ridges = self.coordinates.shares
        return other


def _around(points: Floats, along: Ints, step: float) -> Floats:
    """Return (2, points, coordinates, size): a step ahead along each coordinate, then one back."""
    steps = np.zeros((len(along), points.shape[1]))
    steps[np.arange(len(along)), along] = step
    return points[:, None] + np.array([steps, -steps])[:, None]
