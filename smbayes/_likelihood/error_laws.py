"""The law of a row's errors, as a layer over its normal `RowDensity`.

A t error is a normal one over ``sqrt(f)``, for a gamma factor f that all of a row's errors share
(see `student`). So a node of f is a row whose every log scale is lower by ``log(f) / 2``.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from smbayes._likelihood import student
from smbayes._likelihood.rectangles import Accuracy
from smbayes._likelihood.row_density import RowDensity, RowGradient, RowState
from smbayes._typing import Floats


@dataclass(frozen=True)
class NormalLaw:
    """Normal errors, which add nothing to a density.

    Attributes
    ----------
    nodes : int
        How many normal rectangles stand for one of its own.
    """

    tempered: bool = False
    nodes: int = 1

    def logs(self, density: RowDensity, state: RowState, accuracy: Accuracy) -> tuple[Floats, Any]:
        """Return the (points, nodes, rows) log likelihoods, and how far they are upper bounds."""
        return density.logs(state, accuracy, self.tempered)

    def gradient(
        self, density: RowDensity, state: RowState, weights: Floats, accuracy: Accuracy
    ) -> RowGradient:
        """Return the derivatives of their weighted sum."""
        return density.gradient(state, weights, accuracy, self.tempered)


@dataclass(frozen=True, kw_only=True)
class StudentLaw(NormalLaw):
    """Multivariate t errors, whose df is at `places` among the locations."""

    places: slice

    def _given_exact(
        self, density: RowDensity, state: RowState, accuracy: Accuracy
    ) -> tuple[Floats, Floats, Floats, student.GammaFactors | None]:
        """Return the exact cells' log density, f's shape and rate given them, and any nodes."""
        df = student.degrees_of_freedom(state.locations[:, self.places])
        constants, parts, rectangles = zip(*(f.parts(state) for f in density.factors), strict=True)
        exact, squares = (
            sum(len(f.places) - f.bounded for f in density.factors),
            sum(parts[1:], parts[0]),
        )
        logs = student.log_student(df, exact, squares) + sum(constants)
        shape, rate, found = (df + exact) / 2, (df + squares) / 2, None
        if bounded := [own for own in rectangles if own.upper]:
            found = student.gamma_factors(bounded, shape, rate, self.nodes, accuracy)
        return logs, shape, rate, found

    def logs(self, density: RowDensity, state: RowState, accuracy: Accuracy) -> tuple[Floats, Any]:
        """See `NormalLaw`."""
        (logs, _, _, found), size = self._given_exact(density, state, accuracy), state.gaps[0].shape
        if found is None:
            return logs.reshape(size), False
        return (logs + found.log_mass).reshape(size), found.faint.reshape(size)

    def gradient(
        self, density: RowDensity, state: RowState, weights: Floats, accuracy: Accuracy
    ) -> RowGradient:
        """Average the normal gradient over f. That of exact cells is linear, and needs one node."""
        _, shape, rate, nodes = self._given_exact(density, state, accuracy)
        (points, _, rows), flat = weights.shape, weights.reshape(len(weights), 1, -1)
        if nodes is None:
            values, each = (shape / rate)[:, None], flat
            logs = (special.digamma(shape) - np.log(rate))[:, None]
        else:
            values, each, logs = nodes.values, flat * nodes.shares, np.log(nodes.values)
        lift, count = -0.5 * np.log(values).reshape(points, -1, rows), values.shape[1]
        gaps = [np.tile(gap, (1, count, 1)) for gap in state.gaps]
        scales = {a: lift + state.log_scales.get(a, 0.0) for a in range(len(gaps))}
        scaled = replace(state, gaps=gaps, log_scales=scales)
        found = density.gradient(scaled, each.reshape(lift.shape), accuracy, False)
        found.locations[:, self.places] += student.by_working_df(
            student.degrees_of_freedom(state.locations[:, self.places]),
            flat.sum(axis=(1, 2)),
            (each * (logs - values)).sum(axis=(1, 2)),
        )
        by_gaps = {a: own.reshape(points, count, -1, rows).sum(1) for a, own in found.gaps.items()}
        return replace(found, gaps=by_gaps)
