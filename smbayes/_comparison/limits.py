"""Rows at a column's limit, whether a Tobit's censoring or a probit gives their probability."""

from dataclasses import dataclass

import numpy as np

from smbayes._data.dataset import Dataset, Equation
from smbayes._typing import Mask


@dataclass(frozen=True)
class PointMass:
    """The rows that are `at` a limit, among the `rows` for which the model gives its chance."""

    rows: Mask
    at: Mask

    @property
    def passed(self) -> Mask:
        """The others of those rows."""
        return self.rows & ~self.at


def point_masses(data: Dataset) -> tuple[list[PointMass], set[int]]:
    """Return the masses of every continuous column, and the probits that are their hurdles.

    A probit is a hurdle if its outcome says exactly on which of its rows the column has a density.
    """
    columns: dict[str, list[Equation]] = {}
    for equation in data.equations:
        if equation.outcome.kind.has_value and not equation.outcome.discrete:
            columns.setdefault(equation.modelled[0], []).append(equation)
    probits = {j: e for j, e in enumerate(data.equations) if e.outcome.kind.binary}
    masses, hurdles = [], set[int]()
    for _, equations in sorted(columns.items()):
        own: list[PointMass] = []
        for equation in equations:
            for end in (equation.outcome.lower, equation.outcome.upper):
                if np.isinf(end).any():
                    _add(own, PointMass(equation.member, _spread(equation, np.isinf(end))))
        covered = np.logical_or.reduce([equation.member for equation in equations])
        for _ in range(len(probits)):  # a hurdle may stand before another
            for j, probit in probits.items():
                if j not in hurdles and _is_hurdle(probit, covered, own):
                    _add(own, PointMass(probit.member, probit.member & ~covered))
                    covered = covered | probit.member
                    hurdles.add(j)
        # Two limits may be met at once or in turn. That changes `rows` only at the other limit.
        limited = np.logical_or.reduce([mass.at for mass in own])
        masses += [PointMass(mass.rows & ~limited | mass.at, mass.at) for mass in own]
    return masses, hurdles


def _spread(equation: Equation, values: Mask) -> Mask:
    """Return a mask of an equation's rows as one of the system's."""
    out = np.zeros(len(equation.member), dtype=bool)
    out[equation.member] = values
    return out


def _is_hurdle(probit: Equation, covered: Mask, inner: list[PointMass]) -> bool:
    agrees = (probit.outcome.values == 1) == covered[probit.member]
    # Rows at a later limit have passed this one, so it must give them their probability too.
    whole = all(probit.member[mass.at].all() for mass in inner if probit.member[mass.rows].any())
    return bool(whole and (agrees.all() or not agrees.any()))


def _add(masses: list[PointMass], new: PointMass) -> None:
    """Append a mass, or join it to one of another regime."""
    for at, mass in enumerate(masses):
        if not (mass.rows & new.rows).any():
            masses[at] = PointMass(mass.rows | new.rows, mass.at | new.at)
            return
    masses.append(new)
