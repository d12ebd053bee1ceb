"""What every two-step estimator provides: a solution, and the equations that it solves."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._errors import Note
from smbayes._estimation.fit import Steps
from smbayes._posterior.parameters import Parameters
from smbayes._typing import Floats, Mask

COLLINEAR = 1e-13  # the least mean square that the other columns may leave of one of unit size


@dataclass(frozen=True)
class Solution:
    """The point, and the (directions, size) changes of it that separation leaves undetermined."""

    point: Floats
    flat: Floats


@dataclass(frozen=True)
class Stack:
    """The estimating equations at their solution.

    Attributes
    ----------
    scores : ndarray
        (rows, size): each of the system's rows' terms, before any weight.
    bread : ndarray
        Minus the derivatives of their weighted sums, with a row for each equation.
    usual_bread, usual_meat : ndarray
        Those derivatives, and the covariance of the sums, if the model is right.
    """

    scores: Floats
    bread: Floats
    usual_bread: Floats
    usual_meat: Floats


@dataclass(frozen=True)
class Working:
    """One equation in working units: its orthonormal design, and the bounds on its outcome."""

    member: Mask
    design: Floats
    lower: Floats
    upper: Floats


class Estimator(ABC):
    """A two-step estimator for one system's rows, which may then be weighted in any way."""

    steps: Steps

    def __init__(self, data: Dataset, parameters: Parameters) -> None:
        self.data, self.parameters = data, parameters
        self.working = [
            Working(
                equation.member,
                equation.basis.apply(equation.design.matrix),
                *((end - own.location) / own.scale for end in equation.bounds()),
            )
            for equation, own in zip(data.equations, parameters.equations, strict=True)
        ]

    @abstractmethod
    def solve(self, weights: Floats) -> Solution:
        """Take both steps, given a multiplier of 0 or more for each row, or raise."""

    @abstractmethod
    def report(self, points: Floats) -> Floats:
        """Map (points, size) points to reported parameters. They may be complex."""

    @abstractmethod
    def stack(self, point: Floats) -> Stack:
        """Return the estimating equations at the solution for the data's own weights."""

    @abstractmethod
    def notes(self, point: Floats) -> list[Note]:
        """Return what a reader must know of the estimates."""

    def _blank(self, points: Floats) -> Floats:
        size = len(self.parameters.names) + len(self.steps.added)
        return np.zeros((len(points), size), points.dtype)

    def _put_coefficients(self, reported: Floats, j: int, working: Floats) -> None:
        own = self.parameters.equations[j]
        reported[:, own.reported] = working @ own.matrix.T + own.shift

    @property
    def correlations(self) -> range:
        """Their places among the reported parameters."""
        size = len(self.parameters.names)
        return range(size - len(self.parameters.structure.pairs), size)

    def _rho(self, j: int, k: int) -> int:
        return self.correlations[self.parameters.structure.pairs.index((min(j, k), max(j, k)))]


def cross(left: Floats, weights: Floats, right: Floats) -> Floats:
    """Return ``left' diag(weights) right``."""
    return np.asarray((left.T * weights) @ right)


def spans(widths: list[int], start: int = 0) -> list[slice]:
    """Return consecutive slices of these widths."""
    ends = start + np.cumsum([0, *widths])
    return [slice(int(ends[at]), int(ends[at + 1])) for at in range(len(widths))]
