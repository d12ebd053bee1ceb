"""The directions in which only one level of a factor, or one side of a dummy, has its index moved.

They are read from the cross-products of the design, so dummies made by hand count as `C()` does.
"""

import numpy as np

from smbayes._data.dataset import Equation
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats

_ROUNDING = 1e-10


def level_directions(posterior: Posterior) -> Floats:
    """Return as rows the changes of the working parameters that add 1 to one level's index."""
    parameters, found = posterior.parameters, [np.zeros((0, posterior.parameters.size))]
    for equation, block in zip(posterior.data.equations, parameters.equations, strict=True):
        if equation.choice or equation.outcome.kind.always_exact:
            continue
        changes = _reported_changes(equation, len(block.names), block.coefficients)
        found.append(np.zeros((len(changes), parameters.size)))
        found[-1][:, block.working] = block.scale * changes @ block.inverse.T
    return np.vstack(found)


def _reported_changes(equation: Equation, size: int, coefficients: int) -> Floats:
    """Return a row for each 0/1 column, and one for the rest of each run that never overlaps."""
    basis, constant = equation.basis, np.zeros(size)
    products = basis.triangle.T @ basis.triangle + np.outer(basis.centre, basis.centre)
    if equation.outcome.levels:
        means, constant[coefficients:] = basis.centre, -1
    elif basis.constant is not None:
        means, constant[: len(products)] = products @ basis.constant, basis.constant
    else:
        return np.zeros((0, size))
    runs: list[list[int]] = []
    for i in np.flatnonzero((abs(np.diag(products) - means) < _ROUNDING) & (means < 1 - _ROUNDING)):
        if not runs or abs(products[i, runs[-1]]).max() > _ROUNDING:
            runs.append([])
        runs[-1].append(int(i))
    unit, rows = np.eye(size), [np.zeros((0, size))]
    for run in runs:
        rows.append(unit[run])
        if means[run].sum() < 1 - _ROUNDING:
            rows.append(constant - unit[run].sum(axis=0))
    return np.vstack(rows)
