"""The log likelihood's gradient, and its Hessian in the coefficients.

For a normal density, the derivative by the covariance is half the second derivative by the mean.
So everything follows from two derivatives of each row's probability by shifts of its box.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smbayes._likelihood.box_slopes import BoxSlopes, box_slopes
from smbayes._likelihood.boxes import Effort
from smbayes._likelihood.groups import Frame, Group, Tile
from smbayes._likelihood.reduced_form import Slopes, Solved
from smbayes._typing import Floats


@dataclass(frozen=True)
class TileSlopes:
    """Weighted derivatives of a tile's log likelihoods, by shifts of the standardised errors.

    Attributes
    ----------
    scores : ndarray
        (points, errors, rows) first derivatives.
    second : ndarray
        (points, errors, errors) sums of the second derivatives of each density, over the density.
    faces : list of list
        As in `BoxSlopes`.
    along : ndarray or None
        (points, errors, k) sums of the scores times any v, where `root @ v` adds to the indices.
    """

    scores: Floats
    second: Floats
    faces: list[list[Floats]]
    along: Floats | None = None


def tile_slopes(
    residuals: Floats,
    slopes: BoxSlopes | None,
    weights: Floats,
    count: Any,
    precision: Floats | None = None,
) -> TileSlopes:
    """Combine exact and bounded cells, with (rows) or (points, rows) weights that sum to `count`.

    `precision` is the expected factor on each row's precision matrix, if that is not 1.
    """
    exact, weights = residuals.shape[1], np.atleast_2d(weights)[:, None]
    scores = residuals if precision is None else residuals * precision[:, None]
    scores = weights * (np.concatenate([scores, -slopes.first], axis=1) if slopes else scores)
    second = np.empty((len(scores), scores.shape[1], scores.shape[1]))
    second[:, :exact] = residuals @ scores.mT
    second[:, exact:, :exact] = second[:, :exact, exact:].mT
    second[:, :exact, :exact] -= np.multiply.outer(count, np.eye(exact))
    if slopes is None:
        return TileSlopes(scores, second, [])
    second[:, exact:, exact:] = (slopes.second @ weights[..., None])[..., 0]
    return TileSlopes(scores, second, [[f * weights[:, 0] for f in own] for own in slopes.faces])


def normal_slopes(
    group: Group,
    frame: Frame,
    tile: Tile,
    weights: Floats | None = None,
    effort: Effort = Effort.SMOOTH,
) -> TileSlopes:
    """Differentiate a tile with normal errors. Any (points, rows) weights replace its own."""
    slopes = box_slopes(group.boxes(frame, tile), effort) if group.bounded else None
    if weights is None:
        count = tile.weights.sum() if group.bounded else group.count
        return tile_slopes(group.residuals(frame, tile), slopes, tile.weights, count)
    found = tile_slopes(group.residuals(frame, tile), slopes, weights, weights.sum(axis=1))
    return replace(found, along=found.scores.sum(axis=2, keepdims=True))


def gradients(
    groups: list[Group],
    solved: Solved,
    measure: Callable[[Group, Frame, Tile], TileSlopes] = normal_slopes,
    root: Floats | None = None,
) -> Slopes:
    """Return the derivatives by the locations, and by each element of the matrices."""
    locations, cov = solved.locations, solved.cov
    by_location, by_cov = np.zeros((len(cov), locations.shape[1] + 1)), np.zeros(cov.shape)
    by_mixing, by_root = np.zeros(cov.shape), np.zeros(0 if root is None else root.shape)
    for group in groups:
        frame, members = group.frame(solved), group.members
        pull, second = np.zeros(frame.loadings.shape), np.zeros(frame.transform.shape)
        for tile in group.tiles:
            found = measure(group, frame, tile)
            pull += (found.scores.reshape(-1, len(tile.weights)) @ tile.data.T).reshape(pull.shape)
            second += found.second
            _add_cutpoints(by_location, frame, tile, found.faces, group.exact)
            if root is not None and found.along is not None:
                by_root[:, members] += frame.transform.mT @ found.along
        # The errors of a choice share their coefficients, so columns may repeat.
        by_column = (frame.reach[:, :, group.owner] * pull).sum(axis=1)
        np.add.at(by_location.T, group.columns, by_column.T)
        by_cov[:, members[:, None], members] += 0.5 * frame.transform.mT @ second @ frame.transform
        if solved.mixing is not None:
            owned = group.owner[:, None] == np.arange(len(members))
            by_index = (pull * locations[:, None, group.columns] * (group.columns >= 0)) @ owned
            by_mixing[:, members[:, None], members] += frame.transform.mT @ by_index
    if root is not None and solved.mixing is not None:
        by_mixing, by_root = by_mixing + by_root @ root.mT, solved.mixing.mT @ by_root
    return Slopes(by_location, by_cov, by_mixing, by_root)


def _add_cutpoints(
    total: Floats, frame: Frame, tile: Tile, faces: list[list[Floats]], exact: int
) -> None:
    starts = np.arange(len(total))[:, None] * total.shape[1]
    for a, cuts in tile.cuts.items():
        for back, face in enumerate(faces[a - exact]):
            values = (face * frame.transform[:, a, a, None]).ravel()
            sums = np.bincount((starts + cuts - back).ravel(), values, total.size)
            total += sums.reshape(total.shape)


def coefficient_hessian(groups: list[Group], locations: Floats, cov: Floats, size: int) -> Floats:
    """Return the second derivatives by the `size` coefficients, for a batch of one point."""
    hessian = np.zeros((size + 1, size + 1))
    for group in groups:
        frame, exact, width = group.frame(Solved(locations, cov)), group.exact, group.root.shape[1]
        reach = frame.transform[0][:, group.owner]
        own = np.zeros((len(group.columns), len(group.columns)))
        seen = reach[:exact, :width]
        own[:width, :width] = -(seen.T @ seen) * (group.root.T @ group.root)
        for tile in group.tiles if group.bounded else []:
            slopes = box_slopes(group.boxes(frame, tile))
            first, second = slopes.first[0], slopes.second[0]
            for a, b in itertools.combinations_with_replacement(range(group.bounded), 2):
                curve = (second[a, b] - first[a] * first[b]) * tile.weights
                part = np.outer(reach[exact + a], reach[exact + b])
                part *= (tile.data * curve) @ tile.data.T
                own += part if a == b else part + part.T
        np.add.at(hessian, np.ix_(group.columns, group.columns), own)
    return hessian[:-1, :-1]
