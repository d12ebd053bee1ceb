"""The log posterior's gradient by an exact, compiled pass back through the coordinates.

It serves where gradients are many, as along Hamiltonian trajectories, or where differences of the
map would be wide, as under reduced-form coordinates. Small systems of probits, tobits and
regressions also have their likelihood's part compiled, and so whole trajectories.
"""

from functools import cached_property
from typing import Any

import numpy as np

from smbayes._data.basis import triangular_root
from smbayes._kernels.covariance import CovariancePrior, log_priors
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._kernels.pattern_gradients import Patterns, add_gradients
from smbayes._kernels.pullback import pull_back, to_structural
from smbayes._kernels.trajectory import Density, leapfrog
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.patterns import ABOVE, ResponsePattern
from smbayes._likelihood.rectangles import TINY, path_rules
from smbayes._posterior.coordinates import Coordinates
from smbayes._posterior.posterior import Posterior
from smbayes._search.target import Trajectory
from smbayes._typing import Floats, Mask
from smbayes._workers import spread

_MOST_NUMBERS = 2**20  # in the rows: beyond it, matrix products over several points do as well
_SHARED = 5e-4  # nominal seconds of a trajectory that repays two threads
_NO_PRIOR = CovariancePrior(False, True, 0.0, np.zeros((0, 0)), np.zeros((0, 4)), 0.0)


def can_compile(posterior: Posterior, coordinates: Coordinates) -> bool:
    """Say whether the map and the prior are of the kinds that the kernels differentiate."""
    parameters = posterior.parameters
    return coordinates.simple and not parameters.blocks and not posterior.prior.plain.any()


class CompiledGradient:
    """The gradient in whole coordinates, for a posterior that `can_compile`."""

    def __init__(
        self, posterior: Posterior, coordinates: Coordinates, likelihood: Likelihood
    ) -> None:
        self._prior, self._split = posterior.prior, posterior.parameters.locations
        self._layers = posterior.parameters.structure.layers
        self._cuts, self._stages = coordinates.cuts, coordinates.stage_arrays()
        self._source, self._patterns = likelihood.patterns, _pack(posterior, likelihood)
        units = np.log(posterior.parameters.scales) + LOG_ROOT_2PI
        packed = self._source if self._patterns else []
        self._log_units = sum(p.count * units[p.members[: p.exact]].sum() for p in packed)

    def _forward(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the reduced forms, working parameters, covariances and log Jacobians."""
        reduced, size = np.array(points, order="C"), len(self._layers.order)
        cov, jacobians = np.zeros((len(points), size, size)), np.zeros(len(points))
        for cuts in self._cuts:
            own = reduced[:, cuts]
            jacobians += own[:, 1:].sum(axis=1)
            own[:, 1:] = own[:, :1] + np.cumsum(np.exp(own[:, 1:]), axis=1)
        working = reduced.copy()
        to_structural(working, self._stages, self._layers, cov, jacobians)
        return reduced, working, cov, jacobians

    def log_posterior(self, points: Floats, likelihood: Likelihood) -> Floats | None:
        """Return the log posterior at a few points, or None unless it is exact at all of them."""
        if self._patterns is None or likelihood.patterns is not self._source:
            return None
        _, working, cov, total = self._forward(points)
        prior, inexact = self._prior, np.zeros(len(points), dtype=bool)
        unused = np.zeros(working.shape), np.zeros(cov.shape)
        add_gradients(working, cov, self._patterns, path_rules(), TINY, *unused, total, inexact)
        if (layered := working[:, self._split :].copy()).size:
            total += log_priors(layered, self._layers, prior.covariance, cov)
        scores = working[:, : prior.root.shape[1]] @ prior.root.T - prior.centre
        total += prior.log_constant - self._log_units - 0.5 * (scores**2).sum(axis=1)
        return total if np.isfinite(total).all() and not inexact.any() else None

    def __call__(self, points: Floats, likelihood: Likelihood, *, with_prior: bool) -> Floats:
        """Return the (points, size) gradients of the log posterior, or of the log likelihood."""
        reduced, working, cov, _ = self._forward(points)
        total, by_cov = self._of_likelihood(working, cov, likelihood)
        if with_prior:
            root, width = self._prior.root, self._prior.root.shape[1]
            total[:, :width] -= (working[:, :width] @ root.T - self._prior.centre) @ root
        prior = self._prior.covariance if with_prior else _NO_PRIOR
        pull_back(
            reduced, working, cov, self._stages, self._layers, prior, with_prior, by_cov, total
        )
        for cuts in self._cuts:
            own = total[:, cuts]
            own[:] = np.cumsum(own[:, ::-1], axis=1)[:, ::-1]
            own[:, 1:] = own[:, 1:] * np.exp(points[:, cuts][:, 1:]) + with_prior
        return total

    def leap(
        self, path: Trajectory, root: Floats, leap: float, leaps: int, likelihood: Likelihood
    ) -> Mask:
        """Follow trajectories on the log posterior. See `Leaping`."""
        count = len(path.points)
        if self._patterns is None or likelihood.patterns is not self._source:
            return np.ones(count, dtype=bool)
        steps, kicks = np.ascontiguousarray(leap * root), np.ascontiguousarray(leap / 2 * root.T)
        moved: list[Any] = [part.copy() for part in path[:4]]
        density, inexact = self._density, np.zeros(count, dtype=bool)

        def work(some: slice) -> None:
            own = [part[some] for part in [*moved, inexact]]
            leapfrog(density, steps, kicks, leaps, path.fastest, *own)

        halves = [slice(count // 2), slice(count // 2, count)]
        spread(work, halves if count * leaps * likelihood.cost > _SHARED else [slice(count)])
        for part, new in zip(path[:4], moved, strict=True):
            part[~inexact] = new[~inexact]
        return inexact

    @cached_property
    def _density(self) -> Density:
        assert self._patterns is not None
        root, centre = self._prior.root, self._prior.centre
        normal = root.T @ root, root.T @ centre
        rows = self._patterns, path_rules(), TINY
        return Density(self._stages, self._layers, *rows, *normal, self._prior.covariance)

    def _of_likelihood(
        self, working: Floats, cov: Floats, likelihood: Likelihood
    ) -> tuple[Floats, Floats]:
        """Return the log likelihood's derivatives by the working parameters and by `cov`."""
        total, by_cov = np.zeros(working.shape), np.zeros(cov.shape)
        # A bootstrap gives the same target other rows.
        patterns = self._patterns if likelihood.patterns is self._source else None
        left = np.full(len(cov), patterns is None)
        if patterns is not None:
            add_gradients(
                working, cov, patterns, path_rules(), TINY, total, by_cov, np.zeros(0), left
            )
        if left.any():
            locations = np.ascontiguousarray(working[left, : self._split])
            total[left, : self._split], by_cov[left] = likelihood.gradients(locations, cov[left])
        return total, by_cov


def _pack(posterior: Posterior, likelihood: Likelihood) -> Patterns | None:
    """Return the rows as the kernel takes them, unless they are too many or of another kind."""
    if type(likelihood) is not Likelihood or not likelihood.plain or likelihood.dimension > 2:
        return None
    patterns, equations = likelihood.patterns, posterior.data.equations
    starts = np.asarray(posterior.parameters.coefficient_start, dtype=np.int64)
    if any(e.outcome.levels or e.choice for e in equations) or any(p.two_sided for p in patterns):
        return None
    if sum(p.size * np.diff(starts)[p.members].sum() for p in patterns) > _MOST_NUMBERS:
        return None
    blocks = [_block(posterior, pattern) for pattern in patterns]
    members = np.zeros((len(patterns), len(equations)), dtype=np.int64)
    signs = np.ones(members.shape)
    for g, pattern in enumerate(patterns):
        members[g, : len(pattern.members)] = pattern.members
        signs[g, np.flatnonzero(np.equal(pattern.kinds, ABOVE))] = -1
    return Patterns(
        np.concatenate([block.T.ravel() for block in blocks]),
        np.array([len(block) for block in blocks], dtype=np.int64),
        np.array([pattern.count for pattern in patterns]),
        np.array([len(pattern.members) for pattern in patterns], dtype=np.int64),
        np.array([pattern.exact for pattern in patterns], dtype=np.int64),
        members,
        signs,
        starts,
    )


def _block(posterior: Posterior, pattern: ResponsePattern) -> Floats:
    """Return a pattern's rows. If every cell is exact, a root of their cross-products will do."""
    weights, parts = posterior.data.weights.take(pattern.rows), []
    for j, kind in zip(pattern.members, pattern.kinds, strict=True):
        own = (np.cumsum(posterior.data.equations[j].member) - 1)[pattern.rows]
        lower, upper = posterior.working_bounds(j, own)
        parts += [(lower if kind == ABOVE else upper)[:, None], posterior.working_design(j, own)]
    if pattern.bounded:
        return np.column_stack([weights.multiplier, *parts])
    root = triangular_root(parts, weights)
    return np.column_stack([np.ones(len(root)), root])
