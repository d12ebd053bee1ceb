"""Hamiltonian chains of a matching model, and their tuning."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from smbayes._families.base import Chains
from smbayes._families.matching.curvature import Curvature, mean_curvature
from smbayes._families.matching.floors import choose_floors, lifted
from smbayes._families.matching.posterior import MatchingPosterior
from smbayes._kernels import matching as kernels
from smbayes._typing import Floats
from smbayes._workers import Workers

_STAGES = (3, 3, 4, 6, 10, 24, 50, 20)  # trajectories of each chain, between changes of the metric
_SETTLED = 5  # the first stage whose draws say how wide the posterior is
_STATES = 40  # the most over which the curvature is averaged
_ACCEPTANCE, _LENGTH, _ROUNDING = 0.72, 2.6, 0.8
_LEAST_PRECISION, _LEAST_SHARE = 0.05, 0.04  # of the point, and of that which following leaves


class MatchingChains(Chains):
    """Chains that move the parameters and the matches' errors together.

    Given the errors, rho and the coefficients are known far better than they are given the data. So
    in the metric each error follows the parameters, by its regression on them. The metric and the
    step are tuned before the run, and are then fixed.
    """

    name = "Hamiltonian"
    burn = 50
    efficiency = 0.3

    def __init__(
        self, posterior: MatchingPosterior, generators: list[Generator], workers: Workers
    ) -> None:
        self._plain, self._posterior, self._generators = posterior, posterior, generators
        self.states = [posterior.start(rng) for rng in generators]
        workers.stage("Tuning", len(generators) * sum(_STAGES))
        metric = self._tuned(workers)
        steps = min(_LENGTH / metric.lengths[0] + 1, kernels.MOST_STEPS)
        cost = posterior.cost * (steps + 3)
        arrays = self._posterior.markets, metric
        super().__init__(kernels.sweep, arrays, self.states, generators, cost)

    def _tuned(self, workers: Workers) -> kernels.Metric:
        """Run the stages. The last only settles the step."""
        posterior, chains = self._posterior, range(len(self.states))
        points, scores = (np.array([[state[at]] for state in self.states]) for at in range(2))
        step, draws = 0.7 * posterior.matches**-0.25, np.zeros((0, posterior.size))
        for stage, count in enumerate(_STAGES):
            late = (
                own[:, own.shape[1] // 3 :].reshape(-1, own.shape[2]) for own in (points, scores)
            )
            curvature = self._refloored(*(own[:: -(-len(own) // _STATES)] for own in late))
            metric = _metric(curvature, draws)
            points, scores = (
                np.empty((len(chains), count, own.shape[2])) for own in (points, scores)
            )
            steps = np.full((len(chains), count + 1), step)
            workers.run(self._explore(c, metric, points[c], scores[c], steps[c]) for c in chains)
            step = float(np.exp(np.log(steps[:, (count + 1) // 2 :]).mean()))
            if stage >= _SETTLED:
                draws = np.vstack([draws, *points])
        return metric._replace(lengths=np.array([step, _LENGTH, _ROUNDING]))

    def _refloored(self, points: Floats, scores: Floats) -> Curvature:
        """Choose the floors anew from some states, and return the curvature that they give."""
        plain, floors = self._plain, choose_floors(self._plain, points, scores)
        for at, (state, rng) in enumerate(zip(self.states, self._generators, strict=True)):
            own = self._posterior.scores(state.point, state.latent, state.work)
            self.states[at] = state._replace(latent=lifted(plain, floors, state.point, own, rng))
        self._posterior, rng = plain.with_floors(floors), self._generators[0]
        latent = [lifted(plain, floors, *own, rng) for own in zip(points, scores, strict=True)]
        return mean_curvature(self._posterior, points, np.array(latent))

    def _explore(
        self, chain: int, metric: kernels.Metric, points: Floats, scores: Floats, steps: Floats
    ) -> Iterator[float]:
        """Fill a chain's `points` and `scores`, and the `steps` that its acceptance calls for."""
        posterior, state, rng = self._posterior, self.states[chain], self._generators[chain]
        for at in range(len(points)):
            lengths = np.array([steps[at], min(_LENGTH, 60 * steps[at]), _ROUNDING])
            arrays = posterior.markets, metric._replace(lengths=lengths)
            kernels.sweep(rng, arrays, state, 1, points[at : at + 1])
            gain = (state.acceptance[0] - _ACCEPTANCE) * 2 / (2 + len(points)) ** 0.5
            steps[at + 1] = min(steps[at] * np.exp(gain), 1)
            scores[at] = posterior.scores(state.point, state.latent, state.work)
            yield 1


def _metric(curvature: Curvature, draws: Floats) -> kernels.Metric:
    """Return the metric of a mean curvature, stretched to the spread of any draws of the point."""
    root = _power(curvature.given, -0.5, _LEAST_PRECISION, np.inf)
    root = _power(root @ curvature.precision @ root, -0.5, _LEAST_SHARE, 1) @ root
    if len(draws):
        white = np.linalg.solve(root.T, (draws - draws.mean(axis=0)).T)
        doubt = 3 * len(root)  # the draws that the curvature counts for
        cov = (white @ white.T + doubt * np.eye(len(root))) / (len(draws) + doubt)
        root = _power(cov, 0.5, 0.1, 10) @ root
    return kernels.Metric(root, root @ curvature.slopes, curvature.scales, np.zeros(3))


def _power(matrix: Floats, power: float, low: float, high: float) -> Floats:
    """Return a power of a symmetric matrix, with the sizes of its eigenvalues within bounds."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.clip(abs(values), low, high) ** power @ vectors.T)
