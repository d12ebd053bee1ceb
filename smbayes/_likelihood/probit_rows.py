"""The rows of a lone probit, whose derivatives by the index have a short closed form."""

from typing import Any

import numpy as np

from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.patterns import ABOVE, ResponsePattern
from smbayes._likelihood.rectangles import Accuracy
from smbayes._likelihood.row_density import Factor, RowDensity, RowGradient, RowState
from smbayes._likelihood.tiles import Tile
from smbayes._outcomes.normal_mass import log_between
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats


class ProbitRows(RowDensity):
    """A tile with the log likelihoods ``log Phi(t)``, for t the gap or minus the gap.

    With ``m = phi(t) / Phi(t)``, their derivatives by t are m and ``-m (m + t)``.
    """

    def __init__(self, posterior: Posterior, pattern: ResponsePattern, tile: Tile) -> None:
        super().__init__(posterior, pattern, tile, np.ones(1))
        self._sign = -1.0 if pattern.kinds[0] == ABOVE else 1.0

    def _logs(self, state: RowState) -> tuple[Floats, Floats]:
        limits = self._sign * state.gaps[0]
        return limits, log_between(None, limits)

    def logs(self, state: RowState, accuracy: Accuracy, tempered: bool) -> tuple[Floats, Any]:
        """See `RowDensity`."""
        return self._logs(state)[1], np.False_

    def gradient(
        self,
        state: RowState,
        weights: Any,
        accuracy: Accuracy,
        tempered: bool,
        factors: list[Factor] | None = None,
    ) -> RowGradient:
        """See `RowDensity`."""
        limits, logs = self._logs(state)
        slopes = self._sign * weights * np.exp(-0.5 * limits**2 - LOG_ROOT_2PI - logs)
        return RowGradient(np.zeros(state.locations.shape), np.zeros(state.cov.shape), {0: slopes})

    def curvature(
        self, state: RowState, accuracy: Accuracy, tempered: bool, here: RowGradient | None = None
    ) -> dict[tuple[int, int], Floats]:
        """See `RowDensity`."""
        slopes = (here or self.gradient(state, 1.0, accuracy, tempered)).gaps[0]
        return {(0, 0): -slopes * (slopes + state.gaps[0])}
