"""Both steps on a bootstrap resample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._data.separation import undetermined
from smbayes._errors import InputError
from smbayes._estimation.bootstrap import Failed
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted import Record
from smbayes._estimation.system import SystemModel
from smbayes._estimation.twostep.forms import two_step_estimator
from smbayes._estimation.twostep.stack import Estimator
from smbayes._typing import Floats, Mask

_FAINT = 1e-9  # the weight of rows that are not drawn, where those drawn lack a level
_MOVES = 0.02  # standard errors


@dataclass(frozen=True, eq=False)
class Resolver(Record):
    """The bootstrap's `Estimator` for a two-step fit."""

    system: SystemModel
    found: Maximum

    @cached_property
    def _estimator(self) -> Estimator:
        return two_step_estimator(self.system.data, self.system.posterior.parameters)

    @cached_property
    def _factors(self) -> Floats:
        """What the fit multiplied its sigmas by, for their degrees of freedom."""
        plain = self._solve(self.system.data.weights.multiplier)[0]
        sigmas = list(self._estimator.parameters.sigma_position.values())
        factors = np.ones(len(plain))
        factors[sigmas] = self.found.params[sigmas] / plain[sigmas]
        return factors

    def _solve(self, weights: Floats) -> tuple[Floats, int]:
        """Return the estimates, and the number of directions in which a step is flat."""
        solution = self._estimator.solve(weights)
        return self._estimator.report(solution.point[None])[0], len(solution.flat)

    def __call__(self, data: Dataset) -> tuple[Floats, Mask]:
        """Return a resample's estimates, and which of them stand in for undetermined ones."""
        try:
            params, flat = self._solve(data.weights.multiplier)
        except (InputError, np.linalg.LinAlgError):
            params, flat = self.found.params, 1
        unknown = self.found.unknown
        if flat:
            params, unknown = self._in_part(data)
        if not np.isfinite(params).all():
            raise Failed("a step did not converge")
        return params * self._factors, unknown | self.found.unknown

    def _in_part(self, data: Dataset) -> tuple[Floats, Mask]:
        """Solve where a level is absent or separates, with a faint weight on the other rows.

        What the drawn rows determine does not change when those weights do.
        """
        whole, weights = self.system.data.weights.multiplier, data.weights.multiplier
        uneven = np.random.default_rng(0).exponential(size=len(whole))
        try:
            params, other = (self._solve(weights + _FAINT * whole * f)[0] for f in (1, uneven))
        except (InputError, np.linalg.LinAlgError):
            raise Failed("a step had no solution") from None
        estimates, unknown = self.found.params, np.zeros(len(params), dtype=bool)
        sd = np.sqrt(np.maximum(np.diag(self.found.cov), 1e-300))
        differs = abs(params - other) > _MOVES * sd
        for equation, own in zip(data.equations, self._estimator.parameters.equations, strict=True):
            at = own.reported
            flat = np.linalg.qr(own.matrix @ undetermined(equation) / sd[at, None])[0]
            unknown[at] = moved = np.linalg.norm(flat, axis=1) > 1e-6
            params[at] -= moved * sd[at] * (flat @ (flat.T @ ((params - estimates) / sd)[at]))
        if (differs & ~unknown).any() or not unknown.any():
            raise Failed("a step was not identified")
        return params, unknown
