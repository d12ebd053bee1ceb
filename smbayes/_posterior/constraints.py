"""Linear equality constraints on reported parameters, and the algebra of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from smbayes._errors import InputError, listing
from smbayes._typing import Floats, Mask

_CANCELLED = 1e-10  # of the two terms of a difference


class Verdict(Enum):
    """What an equation is to the earlier ones."""

    NEW, IMPLIED, CONTRADICTORY = range(3)


class Echelon:
    """Linear equations in reduced row echelon form, so each is solved for one unknown, its pivot.

    An entry is taken as 0 only where a subtraction cancels, so the unknowns' units do not matter.
    """

    def __init__(self, size: int, equations: Iterable[tuple[Floats, float]] = ()) -> None:
        self._rows = np.zeros((0, size + 1))
        self.pivots: list[int] = []
        for row, value in equations:
            self.add(row, value)

    def _reduced(self, row: Floats, value: float) -> Floats:
        left = np.append(row, value)
        weights = left[self.pivots]
        return _less(left, weights @ self._rows, abs(weights) @ abs(self._rows))

    def verdict(self, row: Floats, value: float) -> Verdict:
        """Judge the equation ``row @ unknowns = value``."""
        left = self._reduced(row, value)
        if left[:-1].any():
            return Verdict.NEW
        return Verdict.CONTRADICTORY if left[-1] else Verdict.IMPLIED

    def add(self, row: Floats, value: float) -> Verdict:
        """Judge an equation, and keep it if it is new."""
        if (verdict := self.verdict(row, value)) is Verdict.NEW:
            left = self._reduced(row, value)
            self.pivots.append(pivot := int(abs(left[:-1]).argmax()))
            left /= left[pivot]
            taken = np.outer(self._rows[:, pivot], left)
            self._rows = np.vstack([_less(self._rows, taken, abs(taken)), left])
        return verdict

    @property
    def free(self) -> list[int]:
        """The unknowns that are not pivots."""
        return np.setdiff1d(range(self._rows.shape[1] - 1), self.pivots).tolist()

    def solution(self) -> tuple[Floats, Floats]:
        """Return the origin and the basis of ``unknowns = origin + basis @ unknowns[free]``."""
        size, free = self._rows.shape[1] - 1, self.free
        origin, basis = np.zeros(size), np.eye(size)[:, free]
        origin[self.pivots], basis[self.pivots] = self._rows[:, -1], -self._rows[:, free]
        return origin + 0.0, basis


def _less(first: Floats, second: Floats, size: Floats) -> Floats:
    difference = first - second
    return np.where(abs(difference) > _CANCELLED * (abs(first) + size), difference, 0.0)


def written(row: Floats, value: float, names: Sequence[str]) -> str:
    """Write an equation as a user would, with its negative terms on the right."""
    sign = -1 if not (row > 0).any() else 1

    def side(weights: Floats) -> list[str]:
        own = ((w, name) for w, name in zip(weights, names, strict=True) if w > 0)
        return [name if w == 1 else f"{w:.10g} * {name}" for w, name in own]

    left, right, value = side(sign * row), " + ".join(side(-sign * row)), sign * value + 0.0
    if right and value:
        right += f" {'+' if value > 0 else '-'} {abs(value):.10g}"
    return f"{' + '.join(left) or 0} = {right or format(value, '.10g')}"


@dataclass(frozen=True)
class Constraints:
    """``matrix @ parameters = values``, for the parameters that are named. No row is redundant.

    Attributes
    ----------
    spares_null : bool
        Whether they hold in the model of intercepts alone, whatever its parameters.
    """

    names: list[str]
    matrix: Floats
    values: Floats
    spares_null: bool = False

    @classmethod
    def of(cls, names: Sequence[str], matrix: Floats, values: Floats) -> "Constraints":
        """Return constraints on some of these parameters, without the others' columns."""
        used = np.flatnonzero(matrix.any(axis=0))
        return cls([names[at] for at in used.tolist()], matrix[:, used], values)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def texts(self) -> list[str]:
        """Each constraint in words."""
        return [written(*each, self.names) for each in zip(self.matrix, self.values, strict=True)]

    @cached_property
    def _solution(self) -> tuple[list[int], Floats, Floats]:
        echelon = self.echelon(self.names)
        return echelon.free, *echelon.solution()

    def over(self, names: list[str]) -> Floats:
        """Return the matrix with a column for each of a model's parameters."""
        if lacking := [name for name in self.names if name not in names]:
            raise InputError(
                f"The constraints name {listing(lacking)}, which this variant of the model lacks. "
                "Refit without those constraints."
            )
        matrix = np.zeros((len(self), len(names)))
        matrix[:, [names.index(name) for name in self.names]] = self.matrix
        return matrix

    def echelon(self, names: list[str]) -> Echelon:
        """Return them solved, as equations in all of a model's parameters."""
        return Echelon(len(names), zip(self.over(names), self.values, strict=True))

    @cached_property
    def fixed(self) -> dict[str, float]:
        """The parameters that they leave one value, with that value."""
        _, origin, basis = self._solution
        return {n: origin[at] for at, n in enumerate(self.names) if not basis[at].any()}

    def is_fixed(self, names: Sequence[str]) -> Mask:
        """Say which of these parameters are fixed."""
        return np.array([name in self.fixed for name in names], dtype=bool)

    def count_free(self, names: Sequence[str]) -> int:
        """Return the number of directions in which some of the parameters can still move."""
        own = self._solution[2][[at for at, name in enumerate(self.names) if name in names]]
        rank = len(Echelon(own.shape[1], ((row, 0.0) for row in own)).pivots)
        return len(names) - len(own) + rank

    def impose(self, reported: Floats, names: list[str]) -> Floats:
        """Rid (points, parameters) values that obey them of their rounding errors, in place."""
        free, origin, basis = self._solution
        places = np.array([names.index(name) for name in self.names])
        reported[:, places] = origin + reported[:, places[free]] @ basis.T
        return reported
