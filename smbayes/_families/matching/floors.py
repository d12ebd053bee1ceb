"""Which agents get a floor, as `_kernels.matching` defines it, and the states that have those."""

import numpy as np
from numpy.random import Generator

from smbayes._families.matching.posterior import MatchingPosterior
from smbayes._kernels import matching as kernels
from smbayes._typing import Floats

_FEWEST_MATCHES, _LEAST_PRESSURE = 3, 3.0  # below which an agent's worst match is no wall


def choose_floors(posterior: MatchingPosterior, points: Floats, scores: Floats) -> kernels.Floors:
    """Give floors to the agents that are pressed hard in these states, on the side with most."""
    work, (one, other) = posterior.work(), posterior.markets.apart.agents
    worst, pressure = work.by_agent[0], np.zeros(work.by_agent.shape[1])
    for point, own in zip(points, scores, strict=True):
        posterior.gradients(point, own[None], work, 1e-3)
        holders = np.where(worst[one] > worst[other], one, other)
        pressure += np.bincount(holders, work.rough[0], len(worst)) / len(points)
    sides = posterior.markets.matched.agents.astype(np.int64)
    counts = np.bincount(sides.ravel(), minlength=len(worst))
    pressed = (counts >= _FEWEST_MATCHES) & (pressure >= _LEAST_PRESSURE)
    side = sides[(pressed * pressure)[sides].sum(axis=1).argmax()]
    matches = np.flatnonzero(pressed[side])
    agents, owners = np.unique(side[matches], return_inverse=True)
    return kernels.Floors(agents, pressure[agents], matches, owners)


def lifted(
    posterior: MatchingPosterior,
    floors: kernels.Floors,
    point: Floats,
    scores: Floats,
    rng: Generator,
) -> Floats:
    """Return the latent variables of some scores, with the floors drawn given those."""
    work = posterior.work()
    latent = posterior.scores(point, scores, work)
    gaps = (1e-9 + rng.standard_exponential(len(floors.rates))) / floors.rates
    levels = work.by_agent[0, floors.agents] - gaps
    rises = (work.by_match[0, floors.matches] - levels[floors.owners]) / kernels.RISE
    latent[floors.matches] = rises + np.log(-np.expm1(-rises))
    return np.r_[latent, levels]
