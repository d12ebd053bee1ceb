"""Derivatives of rectangle probabilities, which are probabilities of their faces and edges.

Let P be the probability that standard normals Z, with correlations r, lie in a rectangle. A *face*
holds one dimension a at a limit t, and an *edge* holds two. Each lower limit changes the sign. For
shifts s of all the limits::

    F_a(t)          = phi(t) * P(the others are within their limits | Z_a = t)
    dP / ds_a       = signed sum over the faces of F_a(t)
    d2P / ds_a ds_b = signed sum over the edges of the same with Z_a and Z_b held
    d2P / ds_a^2    = -(signed sum of t F_a(t)) - sum over b != a of r_ab d2P / ds_a ds_b

Where P is simulated, the simulator itself is differentiated, which costs about one simulation.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from smbayes._kernels.ghk import ghk_gradient
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.rectangles import MOST_EXACT, SMOOTH_POWER, Accuracy, Rectangles, sobol_net
from smbayes._typing import Floats


@dataclass(frozen=True)
class RectangleGradients:
    """Derivatives of each probability P, divided by P.

    Attributes
    ----------
    faces : list of list
        For each dimension, by its upper limit and then by its lower one, if it has one.
    first, second : ndarray
        (points, d, rows) and (points, d, d, rows), by shifts of the whole rectangle.
    """

    faces: list[list[Floats]]
    first: Floats
    second: Floats

    def averaged(self, weights: Floats, stretch: Floats | float = 1.0) -> "RectangleGradients":
        """Average rectangles that are copies of rows, with (points, copies, rows) weights.

        `stretch` is the rate at which each copy's limits move with those of its row.
        """

        def mean(values: Floats, own: Floats) -> Floats:
            values = values.reshape(len(own), -1, *own.shape[1:])
            return np.asarray(np.einsum("pkqr,pqr->pkr", values, own))

        moved, (points, size, _) = weights * stretch, self.first.shape
        faces = [[mean(face, moved)[:, 0] for face in own] for own in self.faces]
        first = np.stack([sum(own[1:], own[0]) for own in faces], axis=1)
        return RectangleGradients(
            faces, first, mean(self.second, weights).reshape(points, size, size, -1)
        )


def rectangle_gradients(
    rectangles: Rectangles, accuracy: Accuracy = Accuracy.SMOOTH
) -> RectangleGradients:
    """Differentiate the rectangles' probabilities twice."""
    size, (points, rows) = len(rectangles.upper), rectangles.upper[0].shape
    if size > MOST_EXACT and accuracy is not Accuracy.FULL:
        return _simulated(rectangles)
    whole = rectangles.log_probability(accuracy)
    accuracy = (
        Accuracy.ABSOLUTE if accuracy is Accuracy.COARSE else accuracy
    )  # which keeps faces small
    faces: list[list[Floats]] = [[] for _ in range(size)]
    first, second = np.zeros((points, size, rows)), np.zeros((points, size, size, rows))
    for a in range(size):
        for sign, limit in rectangles.faces(a):
            share = -0.5 * limit * limit - LOG_ROOT_2PI - whole
            if size > 1:
                rest = rectangles.given(a, limit)
                for b in range(a + 1, size):
                    sd = np.sqrt(1 - rectangles.corr[:, a, b, None] ** 2)
                    second[:, a, b] += sign * _edges(rest, b - 1, share, accuracy) / sd
                share += rest.log_probability(accuracy)
            faces[a].append(sign * np.exp(share))
            first[:, a] += faces[a][-1]
            second[:, a, a] -= limit * faces[a][-1]
    for a, b in itertools.combinations(range(size), 2):
        second[:, b, a] = second[:, a, b]
        link = rectangles.corr[:, a, b, None] * second[:, a, b]
        second[:, a, a] -= link
        second[:, b, b] -= link
    return RectangleGradients(faces, first, second)


def _simulated(rectangles: Rectangles) -> RectangleGradients:
    """Differentiate the GHK simulator by the limits, and by the correlations' Cholesky factor L.

    The second derivatives by shifts are twice those by the covariance. With the derivatives G by L,
    they are ``inv(L)' M inv(L)``, for the symmetric M whose lower triangle is that of ``L' G``.
    """
    lower, upper = rectangles.stacked()
    (points, rows, size), net = upper.shape, sobol_net(upper.shape[2], SMOOTH_POWER)
    by_limit, second = np.zeros((points, 2, size, rows)), np.empty((points, size, size, rows))
    for p, corr in enumerate(rectangles.corr):
        try:
            root = np.linalg.cholesky(corr)
        except np.linalg.LinAlgError:
            by_limit[p] = second[p] = np.nan
            continue
        by_root, inverse = np.zeros((rows, size, size)), np.linalg.inv(root)
        ghk_gradient(lower[p], upper[p], root, net, by_limit[p], by_root)
        middle = root.T @ by_root
        middle = np.where(np.tri(size, dtype=bool), middle, middle.mT)
        second[p] = (inverse.T @ middle @ inverse).transpose(1, 2, 0)
    sides = [range(len(rectangles.faces(a))) for a in range(size)]
    faces = [[by_limit[:, side, a] for side in own] for a, own in enumerate(sides)]
    return RectangleGradients(faces, by_limit.sum(axis=1), second)


def _edges(face: Rectangles, b: int, share: Floats, accuracy: Accuracy) -> Floats:
    """Return exp(share) times the derivative of a face's probability along dimension b."""
    total = np.zeros(share.shape)
    for sign, limit in face.faces(b):
        edge = share - 0.5 * limit * limit - LOG_ROOT_2PI
        if len(face.upper) > 1:
            edge += face.given(b, limit).log_probability(accuracy)
        total += sign * np.exp(edge)
    return total
