"""A log posterior of the user's own, and the record of its fit."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from smbayes._errors import InputError
from smbayes._estimation.fitted import Estimates, FittedModel
from smbayes._kernels.batch import batched
from smbayes._samplers.whitening import WhitenedTarget, whitened
from smbayes._typing import Floats, Mask


@dataclass(frozen=True)
class Density:
    """A user's log posterior, as the one value of `namespace`, and its parameters."""

    names: list[str]
    start: Floats
    lower: Floats
    upper: Floats
    vectorized: bool
    proper: bool
    namespace: dict[str, Any]

    @property
    def boxed(self) -> Mask:
        """Which parameters have both bounds."""
        return np.isfinite(self.upper - self.lower)

    @np.errstate(all="ignore")
    def bounded(self, free: Floats) -> tuple[Floats, Floats]:
        """Return the parameters for unbounded coordinates, and the log of the Jacobian.

        A coordinate ``u`` gives ``lower + (upper - lower) * expit(u)`` between two bounds, and
        ``lower + exp(u)`` or ``upper - exp(u)`` with one. `free` is (points, parameters), and the
        log Jacobian is (points,).
        """
        low, high, width = np.isfinite(self.lower), np.isfinite(self.upper), self.upper - self.lower
        kinds = [low & high, low, high]
        values = [
            self.lower + width * special.expit(free),
            self.lower + np.exp(free),
            self.upper - np.exp(free),
        ]
        inside = np.log(width) + special.log_expit(free) + special.log_expit(-free)
        return np.select(kinds, values, free), np.select(kinds, [inside, free, free], 0.0).sum(
            axis=1
        )

    @np.errstate(all="ignore")
    def free(self, values: Floats) -> Floats:
        """Return the unbounded coordinates of parameters."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        above, below = np.log(values - self.lower), np.log(self.upper - values)
        return np.select([low & high, low, high], [above - below, above, below], values)


class CustomPosterior:
    """A `Density` as a target for the samplers."""

    def __init__(self, density: Density) -> None:
        self.density, (self._function,) = density, density.namespace.values()
        self._compiled = None if density.vectorized else batched(self._function)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return CustomPosterior, (self.density,)

    def evaluate(self, values: Floats) -> Floats:
        """Return the user's log posterior at (points, parameters) values."""
        if self._compiled:
            return self._compiled(values)
        with self._lock:  # the user's function need not be safe on threads
            found = (
                self._function(values)
                if self.density.vectorized
                else [self._function(v) for v in values]
            )
        if np.shape(found) != (len(values),) or np.asarray(found).dtype.kind not in "iuf":
            raise InputError(
                "logpost must return one number for each point. Sum it over the observations."
            )
        return np.asarray(found, dtype=float)

    def _log_density(self, free: Floats) -> Floats:
        density = self.density
        values, total = density.bounded(free)
        inside = ((values > density.lower) & (values < density.upper)).all(axis=1)
        total[~inside] = -np.inf
        if inside.any():
            total[inside] += self.evaluate(values[inside])
        if np.isposinf(total).any():
            raise InputError(
                f"logpost is infinite at {values[np.isposinf(total)][0]}. Bound the parameters "
                "away from there."
            )
        return total

    @cached_property
    def whitened(self) -> WhitenedTarget:
        """The posterior on coordinates of unit scale, with its modes."""
        density = self.density
        cost = 5e-6 if self._compiled or density.vectorized else 2e-5
        return whitened(self._log_density, density.free(density.start), density.boxed, cost)

    def report(self, points: Floats) -> Floats:
        """Return the parameters at points in those coordinates."""
        return self.density.bounded(self.whitened.unscale(points))[0]


@dataclass(frozen=True, eq=False)
class FittedCustom(FittedModel):
    """A custom posterior with its draws."""

    posterior: CustomPosterior

    @cached_property
    def estimates(self) -> Estimates:
        """All the parameters."""
        return Estimates(self.fit, self.posterior.density.names)

    @property
    def untested(self) -> list[int]:
        """The places of the parameters whose bounds keep them from 0."""
        density = self.posterior.density
        return np.flatnonzero((density.lower >= 0) | (density.upper <= 0)).tolist()

    def without_data(self) -> Self:
        """Return the record itself, which holds no rows."""
        return self
