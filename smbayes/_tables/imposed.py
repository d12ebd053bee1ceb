"""The part of a hypothesis that a fit's constraints have settled already."""

from dataclasses import dataclass

import numpy as np

from smbayes._posterior.constraints import Constraints, Verdict, written
from smbayes._typing import Floats


@dataclass(frozen=True)
class Imposed:
    """Constraints on the parameters `names`. Hypotheses are about those at `positions`."""

    constraints: Constraints
    names: list[str]
    positions: list[int]

    def _whole(self, matrix: Floats) -> Floats:
        whole = np.zeros((len(matrix), len(self.names)))
        whole[:, self.positions] = matrix
        return whole

    def settled(self, matrix: Floats, values: Floats) -> dict[int, str]:
        """Return the text of each restriction that the constraints alone make true or false."""
        echelon, rows = self.constraints.echelon(self.names), self._whole(matrix)
        return {
            at: written(rows[at], value, self.names)
            for at, value in enumerate(values)
            if echelon.verdict(rows[at], value) is not Verdict.NEW
        }

    def jointly(self, matrix: Floats, values: Floats) -> dict[Verdict, dict[int, str]]:
        """Sort the restrictions by what each is, given the constraints and the earlier ones."""
        echelon = self.constraints.echelon(self.names)
        found: dict[Verdict, dict[int, str]] = {verdict: {} for verdict in Verdict}
        for at, (row, value) in enumerate(zip(self._whole(matrix), values, strict=True)):
            found[echelon.add(row, value)][at] = written(row, value, self.names)
        return found
