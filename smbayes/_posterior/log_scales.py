"""The coefficients of `het()` terms.

The reported model multiplies an error by ``exp(z'g)``, so the level of z bears on the equation's
other parameters: with a calendar year in z they would be huge, and no default prior would suit
them. So the working model takes z net of its means. With ``level = mean(z)'g``, a reported sigma is
the working one over ``exp(level)``. A discrete outcome has none, and its coefficients, cutpoints
and sigma_u are multiplied by that instead.

That is not done beside an offset in a discrete equation, where a prior is stated on the reported
parameters, or where a constraint fixes their scale.
"""

import numpy as np
from scipy import linalg

from smbayes._data.dataset import Dataset
from smbayes._posterior.blocks import ParameterBlock, log_normal
from smbayes._typing import Floats, Ints

_SD = 1.0  # of the prior


class LogScales(ParameterBlock):
    """The g of each equation in turn. `members` has the equation of each.

    The working values are the coefficients on an orthonormal basis.
    """

    kind, flat = "het", "A term of het() may only repeat what the index does."
    caption = "Scale: the error's s.d. is multiplied by exp(z'g), for these terms z"

    def __init__(self, data: Dataset, *, centred: bool) -> None:
        super().__init__()
        self._het = {j: e.het for j, e in enumerate(data.equations) if e.het}
        self._short: list[str] = []
        self._centres: dict[int, Floats] = {}
        for j, het in self._het.items():
            equation, names = data.equations[j], het.design.names
            prefix = f"{equation.label}." if len(data.equations) > 1 else ""
            self.members += [j] * len(names)
            self._short += names
            self.names += [prefix + name for name in names]
            fixed = equation.outcome.discrete and equation.design.offset is not None
            self._centres[j] = het.basis.centre * (centred and not fixed)
            text = f"normal about 0, with covariance {_SD:g}^2 inv(cov(z))"
            self.prior_lines.append((f"{equation.label} het()", text))
        self.starts = np.zeros((1, len(self.members)))
        self._inverse = linalg.block_diag(*(het.basis.inverse for het in self._het.values()))
        self._triangle = linalg.block_diag(*(het.basis.triangle for het in self._het.values()))

    def places(self, j: int) -> Ints:
        """Return the positions in the block of one equation's coefficients."""
        return np.flatnonzero(np.equal(self.members, j))

    def own(self, error: int) -> dict[str, int]:
        """Return the error's coefficients."""
        return {self._short[at]: int(at) for at in self.places(error)}

    def design(self, j: int, rows: Ints) -> Floats:
        """Return the (coefficients, rows) working columns on some of an equation's own rows."""
        het = self._het[j]
        return np.asarray(het.basis.inverse.T @ (het.design.matrix[rows] - self._centres[j]).T)

    def levels(self, reported: Floats) -> dict[int, Floats]:
        """Return each equation's level, given the block's reported values."""
        return {j: reported[:, self.places(j)] @ centre for j, centre in self._centres.items()}

    def report(self, working: Floats) -> Floats:
        """Return the coefficients on the columns themselves."""
        return np.asarray(working @ self._inverse.T)

    def to_working(self, reported: Floats) -> Floats:
        """Return those on the basis."""
        return np.asarray(reported @ self._triangle.T)

    def log_prior(self, working: Floats) -> Floats:
        """Return the log prior of the working values."""
        return log_normal(working, _SD)
