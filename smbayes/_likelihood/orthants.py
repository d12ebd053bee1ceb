"""The probabilities of every pattern of correlated binary outcomes, with absolute accuracy."""

import itertools
import math

import numpy as np

from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.rectangles import MOST_EXACT, Rectangles, corner_mass
from smbayes._outcomes.normal_mass import log_between
from smbayes._typing import Floats


def density(x: Floats) -> Floats:
    """Return the standard normal density."""
    return np.exp(-0.5 * x * x - LOG_ROOT_2PI)


def patterns(corner: Rectangles, shape: tuple[int, ...]) -> Floats:
    """Return an array with an axis of two for each dimension, and then (points, rows).

    Index 1 on an axis is the event that the dimension is below its upper limit. The probabilities
    follow by inclusion and exclusion from those of `below`, for every subset of the dimensions.
    """
    size = len(corner.upper)
    table = np.empty((*[2] * size, *shape))
    for chosen in itertools.product((0, 1), repeat=size):
        some = list(np.flatnonzero(chosen))
        table[chosen] = below([corner.upper[a] for a in some], corner.corr[:, some][:, :, some])
    for axis in range(size):
        view = np.moveaxis(table, axis, 0)
        view[0] -= view[1]
    return np.maximum(table, 0, out=table)


def below(limits: list[Floats], corr: Floats) -> Floats:
    """Return ``P(Z < limits)`` for correlated standard normals, in any number of dimensions.

    Each limit is (points, rows), and `corr` is (points, d, d).
    """
    if len(limits) < 2:
        return np.exp(log_between(None, limits[0])) if limits else np.ones(())
    if len(limits) <= MOST_EXACT:
        return corner_mass(limits, corr)
    # Plackett's (1954) path takes the first dimension from independence of the rest.
    total = below(limits[:1], corr) * below(limits[1:], corr[:, 1:, 1:])
    links = corr[:, 0, 1:]
    if not links.any():
        return total
    steady = corr[:, 1:, 1:] + 1e-14 * np.eye(len(limits) - 1)
    multiple = np.sqrt((links * np.linalg.solve(steady, links[:, :, None])[:, :, 0]).sum(axis=1))
    multiple = np.clip(np.nan_to_num(multiple), 1e-100, 1 - 1e-15)
    length = np.arctanh(multiple)
    nodes, weights = np.polynomial.legendre.leggauss(min(4 + math.ceil(8 * length.max()), 40))
    for node, weight in zip(nodes, weights, strict=True):
        angle, path = length * (node + 1) / 2, corr.copy()
        path[:, 0, 1:] = path[:, 1:, 0] = links * (np.tanh(angle) / multiple)[:, None]
        face = Rectangles([None] * len(limits), limits, path).given(0, limits[0])
        step = (weight * length / (2 * multiple * np.cosh(angle) ** 2))[:, None]
        rates = step * links / np.sqrt(1 - path[:, 0, 1:] ** 2)
        for b in np.flatnonzero(links.any(axis=0)).tolist():
            edge = face.given(b, face.upper[b])
            height = density(limits[0]) * density(face.upper[b])
            total += rates[:, b, None] * height * below(edge.upper, edge.corr)
    return total
