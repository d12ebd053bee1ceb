"""Points to start from, in working parameters."""

import numpy as np
from numpy.random import Generator
from scipy import special

from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats


def central_start(posterior: Posterior) -> Floats:
    """Return the model with no slopes and no correlations."""
    point = np.zeros(posterior.parameters.size)
    for equation, block in zip(posterior.data.equations, posterior.parameters.blocks, strict=True):
        if equation.outcome.levels:
            counts = np.bincount(equation.outcome.values.astype(np.int64), equation.weights)
            shares = np.cumsum(counts)[:-1] / counts.sum()
            point[block.working[block.coefficients :]] = special.ndtri(shares)
    return point


def dispersed_start(posterior: Posterior, rng: Generator) -> Floats:
    """Return a random point, spread over all the values that the data's scale makes plausible."""
    parameters, point = posterior.parameters, central_start(posterior)
    for block in parameters.blocks:
        k = block.coefficients
        point[block.working[:k]] = rng.standard_normal(k) / np.sqrt(max(k, 1))
        point[block.working[k:]] *= rng.uniform(0.7, 1.6)
    point[parameters.locations :] = rng.uniform(-0.8, 0.8, parameters.structure.size)
    return within_sigma_bounds(posterior, point)


def within_sigma_bounds(posterior: Posterior, point: Floats) -> Floats:
    """Move each sigma that the prior rules out to just inside its bounds."""
    parameters, prior = posterior.parameters, posterior.prior.covariance
    for j in [] if prior.wishart or prior.flat else parameters.structure.scaled:
        at = parameters.locations + parameters.structure.layers.sigma[j]
        low, high = prior.sigma[j, 2:]
        margin = 0.1 * min(high - low, max(low, 1e-3))
        point[at] = np.log(np.clip(np.exp(point[at]), low + margin, high - margin))
    return point
