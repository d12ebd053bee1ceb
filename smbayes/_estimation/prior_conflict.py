"""The warning that a prior has moved an estimate which the data determine well."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from smbayes._errors import Note
from smbayes._estimation.flatness import curvature_at
from smbayes._likelihood.building import POSTERIOR
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.rectangles import MOST_EXACT
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.prior_pull import FAR, conflict_notes, without_normal_prior
from smbayes._samplers.control import Run
from smbayes._samplers.gibbs_panel import PanelGibbs
from smbayes._search.ascent import find_mode
from smbayes._tables.inference import Asymptotic
from smbayes._typing import Floats

_DRAWS = 1000
# The variance of the log prior over the draws is the squared shift that the prior causes, in
# posterior s.d.s, plus half of its squared share of the precision. A far shift makes it over 0.5.
_SLIGHT = 0.3
_AFFORDABLE = 0.2  # nominal seconds for a Hessian by differences


def prior_notes(
    posterior: Posterior, likelihood: Callable[[], Likelihood], dimension: int, run: Run
) -> list[Note]:
    """Compare the posterior with the likelihood's maximum, unless the prior has plainly no say.

    Where maximising is too expensive, `without_normal_prior` infers the likelihood's estimates of
    the coefficients from the draws.
    """
    parameters, prior = posterior.parameters, posterior.prior
    draws = run.draws.reshape(-1, run.draws.shape[2])
    if len(draws) < 100:
        return []
    working = parameters.to_working(draws[:: -(-len(draws) // _DRAWS)])
    bounded = len(prior.bounded) or prior.sigma_bounds()
    if not bounded and np.nanvar(prior.log_kernel(working)) < _SLIGHT:
        return []
    if dimension <= MOST_EXACT and run.sampler != PanelGibbs.name:
        target = LogPosterior(posterior, likelihood(), with_prior=True)
        if target.likelihood.plain or target.cost * target.size < _AFFORDABLE:
            centre = np.nanmedian(target.coordinates.to_free(working), axis=0)
            return _against_maximum(posterior, target, centre, draws)
    places = [at for b in parameters.equations for at in b.reported if np.ptp(draws[:, at])]
    if not places:
        return []
    scores, names = (
        prior.scores(parameters.to_working(draws)),
        [parameters.names[i] for i in places],
    )
    if subspace := posterior.subspace:
        scores = scores @ linalg.orth(prior.root @ subspace.basis[: parameters.locations])
    found = without_normal_prior(draws[:, places], scores, run.ess[places].min())
    return conflict_notes(names, draws[:, places].mean(axis=0), *found, prior.source)


def _against_maximum(
    posterior: Posterior, target: LogPosterior, centre: Floats, draws: Floats
) -> list[Note]:
    """Climb the likelihood from the posterior mode, and warn of means far from where it ends."""
    names = posterior.parameters.names
    draws = draws[:, : len(names)]
    target = target.refined(centre[None], POSTERIOR)
    mode = find_mode(target, centre, 0.01, 4)
    alone = LogPosterior(posterior, target.likelihood, with_prior=False)
    start = alone.coordinates.to_free(target.coordinates.to_working(mode.point[None])[0])
    top = find_mode(alone, start[0], 1e-3, 10)
    # Otherwise the gap is that between a mean and a mode, and none of the prior's doing.
    if not top.height - alone.log_density(start)[0] > FAR**2 / 5:
        return []
    found_at, jacobian = curvature_at(alone, top, 0), alone.report_jacobian(top.point)
    estimates = alone.report(top.point[None])[0]
    errors = Asymptotic(estimates, None, found_at.root.T @ jacobian, found_at.flat @ jacobian).sd
    modal = abs(target.report(mode.point[None])[0] - estimates) > 0.7 * FAR * errors
    # Near the end of its range, a standard error shrinks although the data say little.
    spread = np.maximum(errors, draws.std(axis=0))
    errors, source = np.where(modal, spread, np.nan), posterior.prior.source
    return conflict_notes(names, draws.mean(axis=0), estimates, errors, source)
