"""Maximising a log density: quasi-Newton steps for many points at once, Newton's for one.

A *height* is a value of the log density, and a *curvature* is minus its Hessian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smbayes._search.target import Target
from smbayes._typing import Floats, Ints

_LONGEST = 2.0  # step in any coordinate, unless the point is already far out


@dataclass(frozen=True)
class Mode:
    """Where a maximisation ended, with the log density and minus its Hessian there."""

    point: Floats
    height: float
    curvature: Floats
    converged: bool
    rounds: int

    @cached_property
    def cov(self) -> Floats:
        """The inverse of the curvature, made positive definite."""
        return positive_inverse(self.curvature)

    @property
    def log_mass(self) -> float:
        """Laplace's log integral around the mode, ``height + log det(2 pi cov) / 2``."""
        return self.height + 0.5 * float(np.linalg.slogdet(2 * np.pi * self.cov)[1])

    def around(self) -> Floats:
        """Return the mode, and a few fixed points that are like draws from around it."""
        values, vectors = np.linalg.eigh(self.cov)
        noise = np.random.default_rng(0).standard_normal((3, len(values)))
        steps = noise * np.sqrt(np.clip(values, 0, 0.25)) @ vectors.T
        return np.asarray(self.point + np.vstack([0 * self.point, steps, -steps]))

    def distance(self, point: Floats) -> float:
        """Return a point's Mahalanobis distance from the mode, in standard deviations."""
        step = point - self.point
        return float(np.sqrt(abs(step @ self.curvature @ step)))


def positive_inverse(curvature: Floats, least: float = 1e-12) -> Floats:
    """Invert a symmetric matrix, with each eigenvalue replaced by its absolute value.

    The matrix is first scaled to a unit diagonal, and no eigenvalue of that is left below `least`.
    """
    curvature = np.nan_to_num(curvature, posinf=0, neginf=0)
    unit = 1 / np.sqrt(np.maximum(abs(np.diag(curvature)), 1e-6))
    values, vectors = np.linalg.eigh(curvature * np.outer(unit, unit))
    root = unit[:, None] * vectors / np.sqrt(np.maximum(abs(values), least))
    return np.asarray(root @ root.T)


class QuasiNewton:
    """BFGS maximisation from many points at once, each with its own inverse curvature.

    A coordinate whose row of the inverse is zero stays where it is.
    """

    def __init__(self, target: Target, points: Floats, heights: Floats, inverse: Floats) -> None:
        self._target, self.points, self.heights, self.inverse = target, points, heights, inverse
        self.gradients = target.gradient(points)

    def gains(self) -> Floats:
        """Return the rise that each point's quadratic model predicts, ``g' inverse g / 2``."""
        return np.asarray(
            0.5 * np.einsum("pj,pjk,pk->p", self.gradients, self.inverse, self.gradients)
        )

    def climb(self, steps: int, tolerance: float | Floats) -> None:
        """Take at most so many steps, until little more is to be gained."""
        moving = np.ones(len(self.points), dtype=bool)
        for _ in range(steps):
            which = np.flatnonzero(moving & (self.gains() > tolerance))
            if not len(which):
                return
            step = self._search(which)
            moving[which] = moved = step.any(axis=1)
            if moved.any():
                self._update(which[moved], step[moved])

    def _search(self, which: Ints) -> Floats:
        """Return each point's step, by a backtracking line search. Record the new heights.

        A step must gain 1% of what its gradient predicts. It is zero if none does.
        """
        points, gradients = self.points[which], self.gradients[which]
        step = (self.inverse[which] @ gradients[:, :, None])[:, :, 0]
        longest = np.maximum(_LONGEST, 0.5 * abs(points).max(axis=1))
        step *= np.minimum(longest / abs(step).max(axis=1), 1)[:, None]
        left = np.arange(len(which))
        for _ in range(16):
            promise, before = (step[left] * gradients[left]).sum(axis=1), self.heights[which[left]]
            floor = before + 0.01 * promise - self._target.noise
            found = self._target.log_density(points[left] + step[left], floor)
            good = found >= floor
            self.heights[which[left[good]]] = found[good]
            left, promise, fall = left[~good], promise[~good], (before - found)[~good]
            if not len(left):
                break
            step[left] *= np.clip(0.5 * promise / (promise + fall), 0.1, 0.5)[:, None]
        step[left] = 0
        return np.asarray(step)

    def _update(self, which: Ints, step: Floats) -> None:
        """Take the steps, and apply the BFGS update to the inverse curvatures."""
        self.points[which] += step
        gradients = self._target.gradient(self.points[which])
        change, self.gradients[which] = self.gradients[which] - gradients, gradients
        bend = (step * change).sum(axis=1)
        self.inverse[which[~(bend > 0)]] *= 2  # not concave here, so lengthen the steps
        which, step, change, bend = (part[bend > 0] for part in (which, step, change, bend))
        guess = (self.inverse[which] @ change[:, :, None])[:, :, 0]
        scale = (1 + (change * guess).sum(axis=1) / bend) / 2
        half = step[:, :, None] * ((scale[:, None] * step - guess) / bend[:, None])[:, None, :]
        self.inverse[which] += half + half.mT


def find_mode(
    target: Target,
    start: Floats,
    tolerance: float,
    rounds: int = 40,
    fixed: Ints | None = None,
    steps: int = 4,
) -> Mode:
    """Maximise from one point, until the predicted gain in log density is below `tolerance`.

    Each of at most `rounds` rounds computes the Hessian, and takes a few BFGS `steps` from it.
    The `fixed` coordinates keep their starting values.
    """
    free = np.ix_(*[np.setdiff1d(range(target.size), [] if fixed is None else fixed)] * 2)
    tolerance = max(tolerance, target.noise / 10 if target.noise > 1e-3 else 0)
    points = start[None].copy()
    inverse = np.zeros((1, target.size, target.size))
    ascent = QuasiNewton(target, points, target.log_density(points), inverse)
    stalls = 0
    for left in range(rounds, -1, -1):
        curvature = target.curvature(points[0])
        inverse[0][free] = positive_inverse(curvature[free])
        gain, before = ascent.gains()[0], ascent.heights[0]
        if not gain > tolerance or not left or stalls == 2:
            break
        ascent.climb(steps + len(target.ridges) // 2, tolerance / 10)
        stalls += not ascent.heights[0] > before + target.noise
    converged = gain < max(tolerance, 1e-6, 10 * target.noise) and _concave(curvature[free])
    return Mode(points[0], float(ascent.heights[0]), curvature, bool(converged), rounds - left)


def _concave(curvature: Floats) -> bool:
    if not np.isfinite(curvature).all():
        return False
    return bool(np.linalg.eigvalsh(curvature)[0] > -1e-4)  # flat directions are allowed
