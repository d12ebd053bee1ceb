"""The cross-validation of convergence clubs, which leaves out a unit at a time."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from smbayes._data.dataset import Dataset
from smbayes._evidence.loo import CrossValidation
from smbayes._families.clubs.draws import Draws, joint_draws
from smbayes._families.clubs.layout import Layout
from smbayes._families.evidence import FamilyEvidence
from smbayes._kernels.club_members import unit_heights
from smbayes._typing import Floats
from smbayes._workers import Workers

_FEWEST_NODES, _MOST_NODES, _BATCH = 16, 80, 10


class ClubsEvidence(FamilyEvidence):
    """Given the paths and the parameters, units are independent."""

    integrable = False

    @property
    def observations(self) -> Dataset:
        """The rows, without the equation that only holds the covariates of a probit."""
        data = super().observations
        return replace(data, equations=data.equations[:1])

    def loo(self) -> CrossValidation:
        """Return cross-validation from the draws that have their paths."""
        run, layout = self.fit.posterior_run(), self._model._layout
        draws = joint_draws(self._fitted, layout)
        with self.working(None) as (_, workers):
            terms = unit_terms(layout, draws, workers)
        # Those draws come from a fifth as many sweeps as the run.
        efficiency = min(float(np.median(run.ess)) / 5 / len(terms), 1)
        return self.validated(terms, layout.units, efficiency)


def unit_terms(layout: Layout, draws: Draws, workers: Workers) -> Floats:
    """Return the (draws, units) log likelihoods, with memberships and any own sigma integrated."""
    cells, count = layout.cells, len(draws.points)
    nodes, weights = _quadrature(layout, draws) if cells.by_unit else (np.zeros((1, 1)),) * 2
    terms = np.empty((count, len(layout.units)))
    workers.stage("Log likelihood", count)

    def work(first: int) -> None:
        state = layout.state_at(draws.points[first], draws.paths[first], draws.sigmas[first])
        heights = np.empty((len(nodes), len(layout.units)))
        for at in range(first, min(first + _BATCH, count)):
            layout.move(state, draws.points[at], draws.paths[at])
            sigmas = nodes if cells.by_unit else draws.sigmas[at : at + 1].copy()
            unit_heights(cells, state, sigmas, heights)
            prior = _log_prior(layout, nodes, draws.typical[at]) if cells.by_unit else 0
            terms[at] = np.logaddexp.reduce(heights + weights + prior)
        workers.advance(_BATCH)

    workers.map(work, list(range(0, count, _BATCH)))
    return np.asarray(terms - cells.seen.sum(axis=0) * math.log(layout.scale))


def _quadrature(layout: Layout, draws: Draws) -> tuple[Floats, Floats]:
    """Return (nodes, units) sigmas and log weights, by Gauss-Legendre's rule in their logs.

    Each unit's range holds its posterior draws, with a wide margin.
    """
    cells, logs = layout.cells, np.log(draws.sigmas)
    width = 1 / np.sqrt(2 * (cells.seen.sum(axis=0) + cells.pooling))  # of a peak of the integrand
    sd = logs.std(axis=0) if len(logs) >= 100 else 2 * width
    low, high = logs.min(axis=0) - 2 * sd, logs.max(axis=0) + 3 * sd
    if not cells.pooling:
        low, high = (np.clip(end, *np.log(cells.sigma[3:5])) for end in (low, high))
    count = np.clip(1.5 * ((high - low) / np.minimum(width, sd)).max(), _FEWEST_NODES, _MOST_NODES)
    places, weights = (part[:, None] for part in special.roots_legendre(int(count)))
    half = (high - low) / 2
    return np.exp(low + half * (1 + places)), np.log(half * weights)


def _log_prior(layout: Layout, sigmas: Floats, typical: float) -> Floats:
    """Return the log prior density of the logs of the units' sigmas."""
    if shape := layout.cells.pooling / 2:
        gamma = shape * (typical / sigmas) ** 2
        return np.asarray(math.log(2) + shape * np.log(gamma) - gamma - math.lgamma(shape))
    in_logs, mean, sd, _, _, mass = layout.cells.sigma
    scores = ((np.log(sigmas) if in_logs else sigmas) - mean) / sd
    jacobian = 0 if in_logs else np.log(sigmas)
    return np.asarray(jacobian - scores**2 / 2 - math.log(sd * math.sqrt(2 * math.pi)) - mass)
