"""The likelihood that a model needs, and the tuning of any quadrature in it."""

import copy
from collections.abc import Callable

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._errors import Note
from smbayes._likelihood.copula import CopulaLikelihood
from smbayes._likelihood.copula_panel import CopulaPanelLikelihood
from smbayes._likelihood.imputed import ImputedLikelihood
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.multinomial_logit import MultinomialLogitLikelihood
from smbayes._likelihood.nested import NestedLikelihood
from smbayes._likelihood.panel import PanelLikelihood
from smbayes._likelihood.profile import ProfileLikelihood, ProjectedLikelihood
from smbayes._likelihood.shortcut import trial_points
from smbayes._likelihood.student import StudentLikelihood
from smbayes._likelihood.two_normals import TwoNormalsLikelihood
from smbayes._posterior.posterior import Posterior
from smbayes._search.ascent import find_mode
from smbayes._typing import Floats
from smbayes._workers import Workers

# Errors of the log likelihood. The first moves no posterior weight by more than 2%.
POSTERIOR, MAXIMUM = 0.02, 2e-5
_TRIALS = 6
_DEAR = 5e-3  # nominal seconds for one point, from which it pays to spare evaluations
_SEARCHED_ROWS = 20_000  # beyond which absorbed effects leave no time to look for other modes
_INTEGRALS: dict[type, Callable[[Posterior], Likelihood]] = {
    integral.block: integral
    for integral in (PanelLikelihood, StudentLikelihood, TwoNormalsLikelihood, ImputedLikelihood)
}


def build_likelihood(posterior: Posterior) -> Likelihood:
    """Return the likelihood of the model, with any quadrature at its first, coarse rule."""
    if posterior.data.absorbs:
        return (ProjectedLikelihood if posterior.data.projected else ProfileLikelihood)(posterior)
    if posterior.data.extreme_value:
        return MultinomialLogitLikelihood(posterior)
    data, blocks = posterior.data, posterior.parameters.blocks
    integrals = [_INTEGRALS[type(block)] for block in blocks if type(block) in _INTEGRALS]
    if not integrals:
        return (CopulaLikelihood if data.curved else Likelihood)(posterior)
    if data.curved or len(integrals) > 1:
        return (CopulaPanelLikelihood if data.panel else NestedLikelihood)(posterior)
    return integrals[0](posterior)  # one integral over normal rows, which has faster code


def tuned(target: LogPosterior, workers: Workers) -> LogPosterior:
    """Return the log posterior with its quadrature refined, and its start moved near the mode.

    Each round finds the mode, and adds nodes until the error is within `POSTERIOR` at points that
    resemble posterior draws. It is repeated if the new nodes changed the density's shape much.
    """
    if isinstance(target.likelihood, ProfileLikelihood):
        return _anchored(target, target.likelihood)
    if target.likelihood.error is None:
        return target
    workers.stage("Quadrature", 3, then=None)
    for _ in range(3):
        workers.advance(1)
        steps = 4 if target.cost < _DEAR else max(target.size, 4)  # half a Hessian's gradients
        mode, rough = find_mode(target, target.start, 0.05, 8, steps=steps), target
        points = mode.around()
        target = target.refined(points, POSTERIOR)
        target.start = mode.point
        with np.errstate(invalid="ignore"):  # a point may be impossible under both
            change = np.ptp(target.log_density(points) - rough.log_density(points))
        if change < 2:
            target.known = mode
            break
    return target


def shortened(target: LogPosterior) -> LogPosterior:
    """Return a tuned log posterior with a `Shortcut`, if it is that of an expensive panel."""
    likelihood, mode = target.likelihood, target.known
    if not isinstance(likelihood, PanelLikelihood) or mode is None or target.cost < _DEAR:
        return target
    if likelihood.error is None or likelihood.error >= POSTERIOR:
        return target
    values, vectors = np.linalg.eigh(mode.cov)
    noise = np.random.default_rng(0).standard_normal((trial_points(target.size), target.size))
    points = mode.point + noise * np.sqrt(abs(values)) @ vectors.T
    other = copy.copy(target)
    with np.errstate(all="ignore"):
        arguments = target.parameters.split(target.report(points, hidden=True))
        other.likelihood = likelihood.shortened(*arguments, POSTERIOR)
    return other


def _anchored(target: LogPosterior, likelihood: ProfileLikelihood) -> LogPosterior:
    """Start every search for absorbed effects from the mode, if they are for a sampler."""
    if target.count > _SEARCHED_ROWS:
        target.ridges = target.ridges[:0]
    if likelihood.sampled:
        target.start = find_mode(target, target.start, 0.01).point
        point = target.parameters.split(target.report(target.start[None], hidden=True))
        target.likelihood = likelihood.anchored(*point)
    return target


def at_draws(posterior: Posterior, likelihood: Likelihood, draws: Floats) -> Likelihood:
    """Return a likelihood that is accurate on (..., parameters) reported draws."""
    if likelihood.error is None:
        return likelihood
    flat, parameters = draws.reshape(-1, draws.shape[-1]), posterior.parameters
    points = np.vstack([flat.mean(axis=0), flat[:: -(-len(flat) // _TRIALS)]])
    with np.errstate(all="ignore"):
        return likelihood.refined(*parameters.split(points), POSTERIOR)


def accuracy_notes(likelihood: Likelihood) -> list[Note]:
    """Say how accurate any quadrature is, with a warning if that is not enough."""
    if (error := likelihood.error) is None:
        return []
    if error <= POSTERIOR:
        most = max(1.05 * error, 1e-6)
        return [Note(f"More quadrature nodes change the log likelihood by under {most:.2g}.")]
    text = (
        f"The quadrature has not converged: more nodes change the log likelihood by {error:.2g}. "
        "Do not rely on these estimates. Look for a sigma_u or a correlation that is extreme, or "
        "for an imputed regressor that enters through a kink or a jump."
    )
    return [Note(text, ConvergenceWarning)]
