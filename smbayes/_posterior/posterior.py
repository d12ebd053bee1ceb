"""A system's data, parameters and prior, as samplers receive them."""

from dataclasses import dataclass

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._data.factored import Factored, Matrix
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.prior import ModelPrior
from smbayes._posterior.subspace import Subspace
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class Posterior:
    """Everything that defines a system's posterior. With constraints, it has their `subspace`."""

    data: Dataset
    parameters: Parameters
    prior: ModelPrior
    subspace: Subspace | None = None

    def working_bounds(self, j: int, rows: Ints) -> tuple[Floats, Floats]:
        """Return the bounds on equation j's working outcome, on some of its own rows.

        The working outcome is ``(y* - offset - location) / scale``.
        """
        equation, block = self.data.equations[j], self.parameters.equations[j]
        outcome, offset = equation.outcome, equation.design.offset
        shift = block.location if offset is None else block.location + offset[rows]
        return (outcome.lower[rows] - shift) / block.scale, (
            outcome.upper[rows] - shift
        ) / block.scale

    def working_parts(self, a: int, rows: Ints) -> list[Matrix]:
        """Return `working_design` as matrices side by side, with any dummies kept apart."""
        j = self.data.owners[a]
        equation, known = self.data.equations[j], self.parameters.equations[j].known
        if equation.choice or not isinstance(matrix := equation.design.compact, Factored):
            return [self.working_design(a, rows)]
        design = matrix[rows].in_basis(equation.basis.centre, equation.basis.inverse)
        return [design, known[rows]] if known.size else [design]

    def working_design(self, a: int, rows: Ints, matrix: Floats | None = None) -> Floats:
        """Return the regressors of error a's equation in its basis, on some of its own rows.

        `matrix` takes the place of those rows of its design.
        """
        j = self.data.owners[a]
        equation, known = self.data.equations[j], self.parameters.equations[j].known
        matrix = equation.design.matrix[rows] if matrix is None else matrix
        if equation.choice:
            matrix = matrix @ equation.choice.maps[self.data.errors_of(j).index(a)]
        design = equation.basis.apply(matrix)
        return np.hstack([design, known[rows]]) if known.size else design
