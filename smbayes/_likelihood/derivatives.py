"""The log likelihood's gradient, and its Hessian in the coefficients.

For a normal density, the derivative by the covariance is half the second derivative by the mean.
So everything follows from two derivatives of each row's probability by shifts of its box.
"""

import itertools

import numpy as np

from smbayes._likelihood.box_slopes import BoxSlopes, box_slopes
from smbayes._likelihood.groups import Frame, Group, Tile
from smbayes._likelihood.reduced_form import Slopes, Solved
from smbayes._typing import Floats


def gradients(groups: list[Group], solved: Solved) -> Slopes:
    """Return the derivatives by the locations, and by each element of the matrices."""
    locations, cov = solved.locations, solved.cov
    by_location, by_cov = np.zeros((len(cov), locations.shape[1] + 1)), np.zeros(cov.shape)
    by_mixing = np.zeros(cov.shape)
    for group in groups:
        frame, exact = group.frame(solved), group.exact
        pull, second = np.zeros(frame.loadings.shape), np.zeros(frame.transform.shape)
        for tile in group.tiles:
            scores = frame.loadings[:, :exact] @ tile.data
            if group.bounded:
                slopes = box_slopes(group.boxes(frame, tile))
                scores = np.concatenate([scores, -slopes.first], axis=1)
                second[:, exact:, exact:] += slopes.second @ tile.weights
                _add_cutpoints(by_location, frame, tile, slopes, exact)
            weighted = scores * tile.weights
            pull += (weighted.reshape(-1, len(tile.weights)) @ tile.data.T).reshape(pull.shape)
            if exact:
                second[:, :exact] += scores[:, :exact] @ weighted.mT
        second[:, exact:, :exact] = second[:, :exact, exact:].mT
        second[:, :exact, :exact] -= group.count * np.eye(exact)
        by_location[:, group.columns] += (frame.reach[:, :, group.owner] * pull).sum(axis=1)
        members = group.members
        by_cov[:, members[:, None], members] += 0.5 * frame.transform.mT @ second @ frame.transform
        if solved.mixing is not None:
            owned = (group.owner[:, None] == np.arange(len(members))) & (group.columns >= 0)[
                :, None
            ]
            by_index = (pull * locations[:, None, group.columns]) @ owned
            by_mixing[:, members[:, None], members] += frame.transform.mT @ by_index
    return Slopes(by_location, by_cov, by_mixing)


def _add_cutpoints(total: Floats, frame: Frame, tile: Tile, slopes: BoxSlopes, exact: int) -> None:
    starts = np.arange(len(total))[:, None] * total.shape[1]
    for a, cuts in tile.cuts.items():
        for back, face in enumerate(slopes.faces[a - exact]):
            values = (face * frame.transform[:, a, a, None] * tile.weights).ravel()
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
        hessian[np.ix_(group.columns, group.columns)] += own
    return hessian[:-1, :-1]
