"""Leapfrog trajectories on the log posterior of a small system, with no return to Python."""

from typing import NamedTuple

import numpy as np

from smbayes._kernels.compile import kernel, part
from smbayes._kernels.covariance import CovariancePrior, Layers
from smbayes._kernels.linalg import dot
from smbayes._kernels.pattern_gradients import Patterns, add_gradients
from smbayes._kernels.pullback import Stages, pull_back, to_structural
from smbayes._typing import Floats, Mask


class Density(NamedTuple):
    """A log posterior. The normal prior adds ``shift - precision @ x`` to its gradient at x."""

    stages: Stages
    layers: Layers
    patterns: Patterns
    rules: Floats
    tiny: float
    precision: Floats
    shift: Floats
    covariance: CovariancePrior


@part
def _gradient(density: Density, point: Floats, out: Floats, inexact: Mask) -> None:
    """Fill `out` with the gradient at a (1, size) point."""
    size, width = len(density.layers.order), len(density.shift)
    working, cov, by_cov = point.copy(), np.zeros((1, size, size)), np.zeros((1, size, size))
    stages, layers, patterns = density.stages, density.layers, density.patterns
    to_structural(working, stages, layers, cov, np.zeros(1))
    for i in range(out.shape[1]):
        out[0, i] = 0.0
    for i in range(width):
        out[0, i] = density.shift[i] - dot(density.precision[i], working[0], width)
    no_heights = np.zeros(0)
    with_prior = width >= 0  # a literal True would compile a second copy of `pull_back`
    add_gradients(
        working, cov, patterns, density.rules, density.tiny, out, by_cov, no_heights, inexact
    )
    pull_back(point, working, cov, stages, layers, density.covariance, with_prior, by_cov, out)


@kernel
def leapfrog(
    density: Density,
    steps: Floats,
    kicks: Floats,
    leaps: int,
    fastest: float,
    points: Floats,
    speeds: Floats,
    gradients: Floats,
    alive: Mask,
    inexact: Mask,
) -> None:
    """Move each point by so many leaps, in place. See `Leaping`.

    A leap adds ``steps @ speed`` to a point, and half a kick adds ``kicks @ gradient`` to its
    speed. A point is marked `inexact` if it has met a gradient that needs the general code.
    """
    size = points.shape[1]
    kick = np.empty(size)
    for p in range(len(points)):
        point, speed, gradient = points[p : p + 1], speeds[p], gradients[p : p + 1]
        for leap in range(leaps + 1):
            for i in range(size):
                kick[i] = dot(kicks[i], gradient[0], size)
            for i in range(size):
                speed[i] += kick[i] if leap in (0, leaps) else 2 * kick[i]
            if leap == leaps:
                break
            alive[p] = dot(speed, speed, size) < fastest
            if not alive[p]:
                break
            for i in range(size):
                point[0, i] += dot(steps[i], speed, size)
            _gradient(density, point, gradient, inexact[p : p + 1])
            if inexact[p]:
                break
