"""Maximum likelihood on a resample, from the whole sample's maximum and with its curvature."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._data.separation import undetermined
from smbayes._errors import listing
from smbayes._estimation.bootstrap import Failed
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted import Record
from smbayes._estimation.flatness import curvature_at
from smbayes._estimation.maximum import at_edge
from smbayes._estimation.system import SystemModel
from smbayes._likelihood.building import MAXIMUM, build_likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._search.ascent import Mode, QuasiNewton
from smbayes._typing import Floats, Mask

_ROUNDS = 30
_NEAR, _THERE = 1e-4, 1e-9  # gains still to be made, which are half the squared distances in s.e.
_WEAK, _FLAT = 0.02, 1e-5  # curvatures, over the whole sample's
_MOVES = 0.02  # standard errors, for a step of one along a flat direction


@dataclass(frozen=True)
class _Origin:
    """The whole sample's maximum.

    Attributes
    ----------
    root, reported : ndarray
        Roots of its covariance in free coordinates and in reported parameters. Directions in which
        it is flat are left out, and so never move.
    unknown : ndarray
        The reported parameters that those directions change.
    """

    target: LogPosterior
    point: Floats
    root: Floats
    reported: Floats
    unknown: Mask


@dataclass(frozen=True, eq=False)
class Remaximiser(Record):
    """The `Estimator` that climbs from a system's maximum to the nearest one of a resample."""

    system: SystemModel
    found: Maximum

    @cached_property
    def _origin(self) -> _Origin:
        system, found = self.system, self.found
        target = LogPosterior(system.posterior, system.likelihood, with_prior=False, plain=True)
        whole = np.append(found.params, [] if found.hidden is None else found.hidden)
        points = target.coordinates.to_free(target.parameters.to_working(whole[None]))
        exact = target.refined(points, MAXIMUM)
        mode = Mode(points[0], exact.log_density(points)[0], exact.curvature(points[0]), True, 0)
        root = curvature_at(exact, mode, sum(s.undetermined for s in system.separations if s)).root
        unknown = found.unknown
        return _Origin(target, points[0], root, target.report_jacobian(points[0]).T @ root, unknown)

    def __call__(self, data: Dataset) -> tuple[Floats, Mask]:
        """Return a resample's estimates, and which of them stand in for undetermined ones."""
        origin, target = self._origin, copy.copy(self._origin.target)
        target.likelihood = build_likelihood(replace(self.system.posterior, data=data))
        if target.likelihood.error is not None:
            target = target.refined(origin.point[None], MAXIMUM)
        point, values, vectors = _climb(target, origin)
        params = target.report(point[None])[0]
        by_name = dict(zip(target.parameters.names, params, strict=True))
        if stuck := [name for b in target.parameters.blocks for name in b.at_limit(by_name)]:
            raise Failed(f"{listing(stuck)} ran to its limit")
        if values[0] > _WEAK:
            return params, origin.unknown
        # The rows say how many directions are flat in the limit, and the curvature says which.
        count = sum(undetermined(e).shape[1] for e in data.equations) - (target.size - len(values))
        count = int(np.clip(count, 0, (values < _WEAK).sum()))
        count = max(count, (values < max(_FLAT, 100 * target.noise)).sum())
        flat, sd = vectors[:, :count], np.linalg.norm(origin.reported, axis=1)
        unknown = np.linalg.norm(origin.reported @ flat, axis=1) > _MOVES * sd
        coefficients = np.concatenate([block.reported for block in target.parameters.equations])
        if len(others := np.setdiff1d(np.flatnonzero(unknown), coefficients)):
            raise Failed(f"the likelihood was flat in '{target.parameters.names[others[0]]}'")
        steps = np.linalg.lstsq(origin.root, point - origin.point)[0]
        held = target.report((point - origin.root @ flat @ (flat.T @ steps))[None])[0]
        return np.where(unknown, held, params), unknown | origin.unknown


def _climb(target: LogPosterior, origin: _Origin) -> tuple[Floats, Floats, Floats]:
    """Return the maximum, and the eigenvalues and vectors of its curvature in `origin.root`.

    BFGS steps start with the whole sample's curvature. The resample's own then confirms the
    maximum, and gives the last step. Where it is nearly flat, the climb goes on to the limit.
    """
    points, root = origin.point[None].copy(), origin.root
    noise = target.noise
    there = max(_THERE, noise / 10)
    ascent = QuasiNewton(target, points, target.log_density(points), (root @ root.T)[None])
    ascent.climb(20, max(_NEAR, there))
    stalls = 0
    for _ in range(_ROUNDS):
        curvature = target.curvature(points[0])
        if at_edge(target, Mode(points[0], 0.0, curvature, False, 0)):
            raise Failed("a correlation ran to 1 or -1")
        if not np.isfinite(curvature).all() or not np.isfinite(ascent.gradients).all():
            break
        values, vectors = np.linalg.eigh(root.T @ curvature @ root)
        scaled = root @ vectors / np.sqrt(np.maximum(abs(values), 1e-9))
        ascent.inverse[0] = scaled @ scaled.T
        gain, before = ascent.gains()[0], ascent.heights[0]
        if values[0] > _WEAK and gain < max(2 * _NEAR, 10 * noise):
            return points[0] + ascent.inverse[0] @ ascent.gradients[0], values, vectors
        if gain < there or (stalls and gain < max(1e-6, 10 * noise)):
            if values[0] < -1e-3:
                break
            return points[0], values, vectors
        ascent.climb(10, max(_NEAR if values[0] > _WEAK else 0, there) / 10)
        if (stalls := stalls + (not ascent.heights[0] > before + noise)) > 2:
            break
    raise Failed("the search did not converge")
