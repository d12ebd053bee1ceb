"""Chains that a compiled kernel advances, a few sweeps at a time."""

from collections.abc import Iterator

import numpy as np

from smbayes._typing import Floats
from smbayes._workers import Workers

_STEP_SECONDS = 0.05


class Sweeps:
    """See `Sampler`. A subclass sets `cost` and the number of chains and parameters, `_shape`."""

    name = "Gibbs"
    burn = 500
    efficiency = 0.28
    cost: float
    _shape: tuple[int, int]

    def _sweep(self, chain: int, thin: int, out: Floats) -> None:
        """Fill each row of `out` after `thin` more sweeps."""
        raise NotImplementedError

    def advance(self, count: int, thin: int, workers: Workers) -> Floats:
        """Return the next (chains, count, size) working parameters, `thin` sweeps apart."""
        out = np.empty((self._shape[0], count, self._shape[1]))
        workers.run(self._steps(chain, thin, part) for chain, part in enumerate(out))
        if not np.isfinite(out).all():
            raise FloatingPointError(
                "The Gibbs sampler left the range of floating-point numbers. Check that the prior "
                "and start_params are on the scale of the data."
            )
        return out

    def doubt(self) -> None:
        """Return nothing: the chains start apart, so R-hat sees what there is to see."""

    def _steps(self, chain: int, thin: int, out: Floats) -> Iterator[float]:
        sweeps = max(1, int(_STEP_SECONDS / self.cost))
        rows = max(1, sweeps // thin)
        for start in range(0, len(out), rows):
            part = out[start : start + rows]
            for done in range(0, thin, sweeps):  # more than once only for a single row
                self._sweep(chain, min(sweeps, thin - done), part)
                yield len(part) * min(sweeps, thin - done)
