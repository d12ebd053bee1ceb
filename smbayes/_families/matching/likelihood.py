"""Each market's likelihood: the integral of its density over its matches' scores.

At one central point it is estimated by annealed importance sampling (Neal 2001), from independent
normal scores. That leaves weighted *particles* of the scores. At any other point they are shifted
by their regression on the point, and weighted again. Both estimates are unbiased.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import sparse, special

from smbayes._families.matching.curvature import mean_curvature
from smbayes._families.matching.posterior import MatchingPosterior
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._typing import Floats
from smbayes._workers import Workers

GROUPS = 8  # of particles, whose differences show the error
_LEAPS, _PILOT_MOVES, _PILOT_PARTICLES = 4, 40, 8
_FIRST_TEMPERATURES, _GOAL, _BUDGET = 30, 0.25, 30.0  # the goal for the error, and nominal seconds


class MarketLikelihood:
    """The markets' likelihoods near a point.

    Attributes
    ----------
    cost : float
        The nominal seconds that they take at one point.
    """

    def __init__(
        self, posterior: MatchingPosterior, point: Floats, rng: Generator, workers: Workers
    ) -> None:
        self._posterior, self._point, size = posterior, point, posterior.matches
        self._sums = sparse.csr_matrix((np.ones(size), (posterior.market, np.arange(size))))
        self._mean, self._sd = np.ones(size), np.full(size, 0.6)
        self._steps = np.full(posterior.count, 0.2)
        self._tune(rng, workers)
        each = int(np.clip(3e-4 / posterior.cost, 4, 64))
        self.cost, count = 3 * posterior.cost * each * GROUPS, _FIRST_TEMPERATURES
        most = int(_BUDGET / (self.cost * (1 + _LEAPS / 3)))
        while True:  # the variance falls in proportion to the temperatures
            self._scores: Floats = np.empty((GROUPS, each, size))
            self._weights = np.zeros((GROUPS, each, posterior.count))
            workers.stage("Annealing", GROUPS * count)
            workers.run(map(partial(self._anneal, count), range(GROUPS), rng.spawn(GROUPS)))
            variance = self._weights.var(axis=(0, 1)).sum() / (GROUPS * each)
            if not variance > 1.5 * _GOAL**2 or 2 * count > most:
                break
            count = min(int(count * variance / _GOAL**2), most)
        self._scores = self._scores.reshape(-1, size)
        some = self._scores[:32]
        self._slopes = mean_curvature(posterior, np.tile(point, (len(some), 1)), some).slopes
        own = posterior.logs(point, self._scores, posterior.work())
        self._weights -= own.reshape(self._weights.shape)

    def at(self, points: Floats, workers: Workers) -> Floats:
        """Return the (points, groups, markets) log likelihoods."""

        def one(point: Floats) -> Floats:
            scores = self._scores + (point - self._point) @ self._slopes
            logs = self._posterior.logs(point, scores, self._posterior.work())
            workers.advance(1)
            return np.asarray(special.logsumexp(logs.reshape(shape) + self._weights, axis=1))

        shape = self._weights.shape
        workers.stage("Log likelihood", len(points))
        return np.asarray(np.array(workers.map(one, list(points))) - np.log(shape[1]))

    def _by_market(self, values: Floats) -> Floats:
        return np.asarray((self._sums @ values.T).T)

    def _reference(self, scores: Floats) -> Floats:
        """Return the log density from which the annealing starts."""
        squares = ((scores - self._mean) / self._sd) ** 2
        return self._by_market(-0.5 * squares - np.log(self._sd) - LOG_ROOT_2PI)

    def _move(self, scores: Floats, logs: Floats, heat: float, rng: Generator) -> Floats:
        """Update scores and their log densities by one trajectory in each market, at this heat.

        The chances of acceptance are returned.
        """
        posterior, work = self._posterior, self._posterior.work()
        steps = self._steps[posterior.market] * self._sd * rng.uniform(0.7, 1.3)
        momentum, new = rng.standard_normal(scores.shape), scores.copy()
        energy = self._by_market(momentum**2) / 2 - heat * logs
        energy -= (1 - heat) * self._reference(scores)
        for _ in range(_LEAPS):
            new += steps / 2 * momentum
            forces = posterior.gradients(self._point, new, work, 0.8 * np.median(self._steps))
            pull = (1 - heat) * (self._mean - new) / self._sd**2
            momentum += steps * (heat * forces[:, posterior.size :] + pull)
            new += steps / 2 * momentum
        found = posterior.logs(self._point, new, work)
        energy += heat * found + (1 - heat) * self._reference(new)
        chances = np.exp(np.minimum(energy - self._by_market(momentum**2) / 2, 0))
        taken = rng.random(chances.shape) < chances
        np.copyto(scores, new, where=taken[:, posterior.market])
        np.copyto(logs, found, where=taken)
        return np.nan_to_num(chances)

    def _tune(self, rng: Generator, workers: Workers) -> None:
        """Fit the starting density to the scores, and each market's step to its acceptance."""
        scores = rng.normal(self._mean, self._sd, (_PILOT_PARTICLES, len(self._mean)))
        logs = self._posterior.logs(self._point, scores, self._posterior.work())
        workers.stage("Tuning", 3 * _PILOT_MOVES)
        for stage in range(3):
            seen = []
            for _ in range(_PILOT_MOVES):
                gain = (self._move(scores, logs, 1.0, rng).mean(axis=0) - 0.7) / (1 + stage) ** 2
                self._steps = np.minimum(self._steps * np.exp(gain), 0.7)
                seen.append(scores.copy())
                workers.advance(1)
            self._mean, self._sd = np.mean(seen, axis=(0, 1)), np.std(seen, axis=(0, 1)) + 0.02

    def _anneal(self, count: int, group: int, rng: Generator) -> Iterator[float]:
        """Fill one group's particles and weights, through `count` temperatures."""
        scores, weights = self._scores[group], self._weights[group]
        scores[:] = rng.normal(self._mean, self._sd, scores.shape)
        logs = self._posterior.logs(self._point, scores, self._posterior.work())
        heats = np.linspace(0, 1, count + 1) ** 2
        for heat, rise in zip(heats[1:], np.diff(heats), strict=True):
            weights += rise * (logs - self._reference(scores))
            self._move(scores, logs, heat, rng)
            yield 1
