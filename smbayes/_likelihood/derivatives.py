"""The log likelihood's gradient, and its Hessian in the coefficients.

For a normal density, the derivative by the covariance is half the second derivative by the mean.
That also holds for a row's likelihood L, which is an integral of such a density. Let T be the
matrix that standardises the row's errors (`ConditionalMoments.transform`), and s a shift in the
mean of the standardised errors. Then::

    d log L / d mean = T' (dL/ds) / L
    d log L / d cov  = T' (d2L/ds ds') T / (2 L)

So everything follows from two derivatives by s, which for bounded cells moves the rectangle.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smbayes._likelihood.patterns import ConditionalMoments, ResponsePattern, Tile
from smbayes._likelihood.rectangle_gradients import RectangleGradients, rectangle_gradients
from smbayes._likelihood.rectangles import Accuracy
from smbayes._likelihood.reduced_form import Gradients, ReducedFormValues
from smbayes._typing import Floats


@dataclass(frozen=True)
class TileGradients:
    """Weighted derivatives of a tile's log likelihoods, by shifts of the standardised errors.

    Attributes
    ----------
    scores : ndarray
        (points, errors, rows) first derivatives.
    second : ndarray
        (points, errors, errors) sums of the second derivatives of each density, over the density.
    faces : list of list
        As in `RectangleGradients`.
    along : ndarray or None
        (points, errors, k) sums of the scores times any v, where `root @ v` adds to the indices.
    """

    scores: Floats
    second: Floats
    faces: list[list[Floats]]
    along: Floats | None = None


def tile_gradients(
    residuals: Floats,
    derivatives: RectangleGradients | None,
    weights: Floats,
    count: Any,
    precision: Floats | None = None,
) -> TileGradients:
    """Combine the derivatives of a tile's exact cells with those of its rectangles.

    With (points, exact, rows) standardised residuals r and the rectangle probability P, a row's
    score is ``(r, -P' / P)``, and the exact cells' block of `second` is ``r r' - I``. The weights
    are (rows) or (points, rows), and sum to `count`. `precision` is the expected factor on each
    row's precision matrix, if that is not 1, as under t errors.
    """
    exact, weights = residuals.shape[1], np.atleast_2d(weights)[:, None]
    scores = residuals if precision is None else residuals * precision[:, None]
    scores = weights * (
        np.concatenate([scores, -derivatives.first], axis=1) if derivatives else scores
    )
    second = np.empty((len(scores), scores.shape[1], scores.shape[1]))
    second[:, :exact] = residuals @ scores.mT
    second[:, exact:, :exact] = second[:, :exact, exact:].mT
    second[:, :exact, :exact] -= np.multiply.outer(count, np.eye(exact))
    if derivatives is None:
        return TileGradients(scores, second, [])
    second[:, exact:, exact:] = (derivatives.second @ weights[..., None])[..., 0]
    return TileGradients(
        scores, second, [[f * weights[:, 0] for f in own] for own in derivatives.faces]
    )


def normal_gradients(
    pattern: ResponsePattern,
    moments: ConditionalMoments,
    tile: Tile,
    weights: Floats | None = None,
    accuracy: Accuracy = Accuracy.SMOOTH,
) -> TileGradients:
    """Differentiate a tile with normal errors. Any (points, rows) weights replace its own."""
    derivatives = (
        rectangle_gradients(pattern.rectangles(moments, tile), accuracy)
        if pattern.bounded
        else None
    )
    if weights is None:
        count = tile.weights.sum() if pattern.bounded else pattern.count
        return tile_gradients(pattern.residuals(moments, tile), derivatives, tile.weights, count)
    found = tile_gradients(
        pattern.residuals(moments, tile), derivatives, weights, weights.sum(axis=1)
    )
    return replace(found, along=found.scores.sum(axis=2, keepdims=True))


def gradients(
    patterns: list[ResponsePattern],
    solved: ReducedFormValues,
    measure: Callable[
        [ResponsePattern, ConditionalMoments, Tile], TileGradients
    ] = normal_gradients,
    root: Floats | None = None,
) -> Gradients:
    """Return the derivatives by the reduced form's locations, covariance and mixing matrix.

    `measure` differentiates one tile, and this applies the chain rule and sums over the tiles. If
    ``root @ v`` is added to the indices, the derivatives by the (points, m, k) `root` are included.
    """
    locations, cov = solved.locations, solved.cov
    by_location, by_cov = np.zeros((len(cov), locations.shape[1] + 1)), np.zeros(cov.shape)
    by_mixing, by_root = np.zeros(cov.shape), np.zeros(0 if root is None else root.shape)
    for pattern in patterns:
        moments, members = pattern.moments(solved), pattern.members
        pull, second = np.zeros(moments.stored.shape), np.zeros(moments.transform.shape)
        for tile in pattern.tiles:
            found = measure(pattern, moments, tile)
            pull += tile.sums(found.scores.reshape(-1, len(tile.weights))).reshape(pull.shape)
            second += found.second
            _add_cutpoints(by_location, moments, tile, found.faces, pattern.exact)
            if root is not None and found.along is not None:
                by_root[:, members] += moments.transform.mT @ found.along
        pull = pattern.from_stored(pull)
        # The errors of a choice share their coefficients, so columns may repeat.
        by_column = (moments.reach[:, :, pattern.owner] * pull).sum(axis=1)
        np.add.at(by_location.T, pattern.columns, by_column.T)
        by_cov[:, members[:, None], members] += (
            0.5 * moments.transform.mT @ second @ moments.transform
        )
        if solved.mixing is not None:
            owned = pattern.owner[:, None] == np.arange(len(members))
            by_index = (pull * locations[:, None, pattern.columns] * (pattern.columns >= 0)) @ owned
            by_mixing[:, members[:, None], members] += moments.transform.mT @ by_index
    if root is not None and solved.mixing is not None:
        by_mixing, by_root = by_mixing + by_root @ root.mT, solved.mixing.mT @ by_root
    return Gradients(by_location, by_cov, by_mixing, by_root)


def _add_cutpoints(
    total: Floats, moments: ConditionalMoments, tile: Tile, faces: list[list[Floats]], exact: int
) -> None:
    """Add the derivatives by the cutpoints, each of which moves one face of a row's rectangle."""
    starts = np.arange(len(total))[:, None] * total.shape[1]
    for a, cuts in tile.cuts.items():
        for back, face in enumerate(faces[a - exact]):
            values = (face * moments.transform[:, a, a, None]).ravel()
            sums = np.bincount((starts + cuts - back).ravel(), values, total.size)
            total += sums.reshape(total.shape)


def coefficient_scores(
    patterns: list[ResponsePattern], locations: Floats, cov: Floats, out: Floats
) -> None:
    """Put each row's derivatives by the coefficients at one point in `out`'s first columns."""
    for pattern in patterns:
        moments = pattern.moments(ReducedFormValues(locations, cov))
        for tile in pattern.real_tiles():
            scores = pattern.residuals(moments, tile)[0]
            if pattern.bounded:
                first = rectangle_gradients(
                    pattern.rectangles(moments, tile), Accuracy.SMOOTH
                ).first
                scores = np.vstack([scores, -first[0]])
            block, data = np.zeros((out.shape[1], len(tile.rows))), tile.working()
            for a, by_index in enumerate(moments.reach[0].T @ scores):
                own = (pattern.owner == a) & (pattern.columns >= 0)
                block[pattern.columns[own]] += data[own] * by_index
            out[tile.rows] = block.T


def coefficient_hessian(
    patterns: list[ResponsePattern], locations: Floats, cov: Floats, size: int
) -> Floats:
    """Return the second derivatives by the `size` coefficients, for a batch of one point.

    Exact cells give minus the cross-products of their standardised regressors. Bounded ones give
    cross-products weighted by the Hessian of the log rectangle probability,
    ``P'' / P - (P' / P) (P' / P)'``.
    """
    hessian = np.zeros((size + 1, size + 1))
    for pattern in patterns:
        moments, exact, width = (
            pattern.moments(ReducedFormValues(locations, cov)),
            pattern.exact,
            pattern.root.shape[1],
        )
        reach = moments.transform[0][:, pattern.owner]
        own = np.zeros((len(pattern.columns), len(pattern.columns)))
        seen = reach[:exact, :width]
        own[:width, :width] = -(seen.T @ seen) * (pattern.root.T @ pattern.root)
        pairs = list(itertools.combinations_with_replacement(range(pattern.bounded), 2))
        crosses = np.zeros((len(pairs), pattern.tiles[0].width, pattern.tiles[0].width))
        for tile in pattern.tiles if pattern.bounded else []:
            derivatives = rectangle_gradients(pattern.rectangles(moments, tile))
            first, second = derivatives.first[0], derivatives.second[0]
            for (a, b), cross in zip(pairs, crosses, strict=True):
                tile.add_cross((second[a, b] - first[a] * first[b]) * tile.weights, cross)
        for (a, b), cross in zip(pairs, crosses, strict=True):
            part = np.outer(reach[exact + a], reach[exact + b])
            part *= pattern.from_stored(pattern.from_stored(cross).T)
            own += part if a == b else part + part.T
        np.add.at(hessian, np.ix_(pattern.columns, pattern.columns), own)
    return hessian[:-1, :-1]
