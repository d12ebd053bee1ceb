"""Independence Metropolis-Hastings from a proposal tailored to the posterior."""

import numpy as np
from numpy.random import Generator

from smbayes._kernels.metropolis import accept
from smbayes._samplers.pilot import Pilot, Proposals, propose
from smbayes._samplers.weights import HEAVY, heavy_tail
from smbayes._samplers.workers import Workers
from smbayes._typing import Floats

_MOST_NUMBERS = 2**22  # in the proposals that are held at once


class Tailored:
    """Chains that share one fixed proposal. See `Sampler`.

    Attributes
    ----------
    lesson : Proposals
        The batch with the largest weight so far, from which a better proposal can learn.
    """

    name = "Tailored MH"

    def __init__(self, pilot: Pilot, chains: int, rng: Generator) -> None:
        self._target, self._level, self._rng = pilot.target, pilot.level, rng
        self.proposal, self.lesson = pilot.proposal, pilot.latest
        self.cost = self._target.cost + len(self.proposal.shares) * (
            2e-8 + 1e-10 * self._target.size**2
        )
        self.efficiency = 1 / (1.25 * pilot.inefficiency - 0.3)  # of the worst parameter
        self.burn = int(min(5 * pilot.inefficiency, 99))
        self._points = pilot.resample(chains)
        self._held = self._target.log_density(self._points) - self.proposal.log_density(
            self._points
        )
        self._log_weights: list[Floats] = []

    @property
    def log_weights(self) -> Floats:
        """The log weight of every proposal so far."""
        return np.concatenate(self._log_weights)

    def advance(self, count: int, thin: int, workers: Workers) -> Floats:
        """Return the next (chains, count, size) points, `thin` steps apart."""
        most = max(_MOST_NUMBERS // self._points.size, 1)
        parts = []
        for done in range(0, count * thin, most):
            points = self._steps(min(most, count * thin - done), workers)
            parts.append(np.ascontiguousarray(points[:, (thin - 1 - done) % thin :: thin]))
        return np.concatenate(parts, axis=1)

    def _steps(self, steps: int, workers: Workers) -> Floats:
        chains, size = self._points.shape
        new = propose(self._target, self.proposal, chains * steps, self._level, self._rng, workers)
        self._record(new)
        out, held = np.empty((chains, steps, size)), np.empty(steps, dtype=np.int64)
        for chain, rows in enumerate(np.arange(chains * steps).reshape(chains, steps)):
            log_weights = new.log_weights[rows]
            accept(log_weights, self._rng.standard_exponential(steps), self._held[chain], held)
            out[chain] = new.points[rows[held]]
            out[chain, held < 0] = self._points[chain]
            if held[-1] >= 0:
                self._points[chain], self._held[chain] = out[chain, -1], log_weights[held[-1]]
        return out

    def _record(self, new: Proposals) -> None:
        self._log_weights.append(new.log_weights)
        if len(new.points) > 500 and new.log_weights.max() >= max(map(np.max, self._log_weights)):
            self.lesson = new

    def doubt(self) -> str | None:
        """Say if the weights have a heavy tail. The chains share it, so R-hat cannot tell."""
        if (shape := heavy_tail(self.log_weights)) is None:
            return None
        return (
            "the proposal seems to miss part of the posterior (the Pareto k of its weights is "
            f"{shape:.2f}, above {HEAVY})"
        )
