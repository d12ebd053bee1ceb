"""Nearly independent draws for one linear regression with many coefficients.

Given sigma the coefficients are normal, and one change of basis makes them independent at every
sigma. So a proposal takes sigma from a t that fits its marginal, and the coefficients from their
conditional. It is weighed by the posterior itself. A Gibbs sweep would factorise a matrix.
"""

import numpy as np
from numpy.random import Generator
from scipy import linalg

from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats

_DF, _GRID = 12, 41


def suits(posterior: Posterior) -> bool:
    """Say whether the model is one regression whose coefficients are normal given sigma."""
    data, prior, parameters = posterior.data, posterior.prior, posterior.parameters
    plain = data.is_one_linear_equation and not (parameters.blocks or posterior.subspace)
    normal = not (len(prior.lower) or prior.covariance.flat or prior.plain.any())
    return plain and normal and data.nobs > parameters.size + 30


class RegressionProposal:
    """The proposal, in the target's coordinates: the coefficients, and then that of sigma."""

    def __init__(self, posterior: Posterior, target: LogPosterior) -> None:
        (pattern,), size = target.likelihood.patterns, target.size - 1
        self._target, gram = target, pattern.root.T @ pattern.root
        root = posterior.prior.root[:, :size]
        self._prior, self._axes = linalg.eigh(root.T @ root, gram[:size, :size])
        self._pull = posterior.prior.centre @ root @ self._axes
        self._estimate = gram[size, :size] @ self._axes
        low, high = -25.0, 25.0
        for _ in range(6):
            grid = np.linspace(low, high, _GRID)
            heights = self._weigh(grid, np.zeros((_GRID, size)))[1]
            near = np.flatnonzero(heights > heights.max() - 20)
            low, high = grid[max(near[0] - 1, 0)], grid[min(near[-1] + 1, _GRID - 1)]
        shares = np.exp(heights - heights.max())
        self._centre = np.average(grid, weights=shares)
        self._spread = np.sqrt(np.average((grid - self._centre) ** 2, weights=shares))

    def _weigh(self, last: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Return points, and the log of the target over their coefficients' conditional density."""
        target, points = self._target, np.column_stack([noise, last])
        variance = target.parameters.covariance(target.coordinates.to_working(points)[0])[:, 0]
        precision = self._prior + 1 / variance
        scores = (self._pull + self._estimate / variance) / precision + noise / np.sqrt(precision)
        points[:, :-1] = scores @ self._axes.T
        density = 0.5 * (np.log(precision) - noise**2).sum(axis=1)
        return points, np.nan_to_num(
            target.log_density(points) - density, nan=-np.inf, neginf=-np.inf
        )

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """Return points and their log weights, up to a constant."""
        t, noise = rng.standard_t(_DF, count), rng.standard_normal((count, len(self._prior)))
        points, logs = self._weigh(self._centre + self._spread * t, noise)
        return points, logs + (_DF + 1) / 2 * np.log1p(t * t / _DF)
