"""A system's data, parameters and prior, as samplers receive them."""

from dataclasses import dataclass

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.prior import ModelPrior
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class Posterior:
    """Everything that defines a system's posterior."""

    data: Dataset
    parameters: Parameters
    prior: ModelPrior

    def working_bounds(self, j: int, rows: Ints) -> tuple[Floats, Floats]:
        """Return the bounds on equation j's working outcome, on some of its own rows."""
        equation, block = self.data.equations[j], self.parameters.blocks[j]
        outcome, offset = equation.outcome, equation.design.offset
        shift = block.location if offset is None else block.location + offset[rows]
        return (outcome.lower[rows] - shift) / block.scale, (
            outcome.upper[rows] - shift
        ) / block.scale

    def working_design(self, j: int, rows: Ints) -> Floats:
        """Return equation j's regressors in its orthonormal basis, on some of its own rows."""
        equation = self.data.equations[j]
        design, known = (
            equation.basis.apply(equation.design.matrix[rows]),
            self.parameters.blocks[j].known,
        )
        return np.hstack([design, known[rows]]) if known.size else design
