"""Robust and clustered inference from a posterior, by stretching its draws."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import Note, listing
from smbayes._estimation.cov_type import SURVEY, CovType
from smbayes._estimation.sandwich import meat, whitened_sandwich
from smbayes._likelihood.building import MAXIMUM
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._posterior.posterior import Posterior
from smbayes._samplers.control import Run
from smbayes._search.ascent import find_mode, positive_inverse
from smbayes._typing import Floats, Mask

_NORMAL = 1.35  # the most that a posterior s.d. may differ from the Hessian's, as a ratio
_POINTS, _FEW_DF = 12, 30


def stretch(
    cov_type: CovType, posterior: Posterior, likelihood: Likelihood, run: Run, separated: Mask
) -> tuple[Run, Floats]:
    """Stretch the draws about their mean by the ratio of the sandwich to the inverse Hessian.

    Let ``H`` be minus the Hessian of the log posterior, ``H0`` the prior's part of it, ``M`` the
    meat, and ``R R' = inv(H)``. Each draw's distance from the mean is multiplied by::

        R sqrtm(R' (M + H0) R) inv(R)

    which turns the covariance ``inv(H)`` into ``inv(H) (M + H0) inv(H)``. That is done in free
    coordinates, so every draw keeps within its bounds. The prior counts as information that is
    right, so a correct likelihood leaves the draws nearly as they were, normal or not.

    If the posterior is far from normal, the three matrices are averaged over some draws and there
    is a warning. `separated` marks the parameters that are known not to be normal.

    Returns the run, and the likelihood's own sandwich and the inverse Hessian as `Fit` keeps them.
    """
    target, data = LogPosterior(posterior, likelihood, with_prior=True), posterior.data
    parameters, draws = posterior.parameters, run.draws.reshape(-1, run.draws.shape[2])
    free = target.coordinates.to_free(parameters.to_working(draws))
    centre = free.mean(axis=0)
    target = target.refined(centre[None], 10 * MAXIMUM)
    alone, mode = target.likelihood_alone(), find_mode(target, centre, 1e-6)
    jacobian = target.report_jacobian(mode.point)
    normal = np.sqrt((jacobian * (mode.cov @ jacobian)).sum(axis=0))
    with np.errstate(all="ignore"):
        log_ratios = abs(np.log(draws.std(axis=0)[: len(normal)] / normal))
    log_ratios[normal == 0] = 0  # a parameter that constraints fix
    noise = 3 / np.sqrt(run.ess[: len(normal)])
    odd = ~(log_ratios < np.log(_NORMAL) + noise) & ~separated

    own = alone.curvature(mode.point)
    curvature, prior = mode.curvature, mode.curvature - own
    if odd.any():
        # One point says little of such a posterior, and its Hessian is mostly noise.
        points = free[:: -(-len(free) // _POINTS)]
        curvature = np.mean([target.curvature(point) for point in points], axis=0)
        prior = curvature - np.mean([alone.curvature(point) for point in points], axis=0)
        middle = np.mean([meat(cov_type, data, target, point) for point in points], axis=0)
    else:
        # Only at the likelihood's own maximum does the meat show its true rank.
        top = find_mode(alone, mode.point, 1e-10, 3).point
        middle = meat(cov_type, data, target, top if mode.distance(top) < 1 else mode.point)
    values, vectors = linalg.eigh(positive_inverse(curvature))
    root = vectors * np.sqrt(np.maximum(values, 1e-15 * values[-1]))
    ratio, repairs = whitened_sandwich(middle, root, jacobian, data)
    values, vectors = linalg.eigh(ratio + root.T @ prior @ root)
    factor = root @ (vectors * np.sqrt(np.maximum(values, 1e-8))) @ vectors.T @ np.linalg.inv(root)
    if (log_ratios < noise).all() and run.ess.min() > 10 * target.size:
        factor = factor @ _without_noise(free, root, run.ess.min())
    moved = target.report(centre + (free - centre) @ factor.T, hidden=True)

    text = (
        f"The draws are rescaled about their mean by the ratio of the sandwich covariance "
        f"({cov_type.words}) to the inverse Hessian, so they are no longer the posterior itself."
    )
    if data.weights.sampling is not None and data.precision is None:
        text = (
            "This is the pseudo-posterior of the weighted likelihood, adjusted to the design-based "
            f"sandwich covariance ({cov_type.words}): its draws are rescaled about their mean."
        )
    notes = [*cov_type.notes, Note(text), *repairs]
    if cov_type.name == SURVEY and (df := cov_type.rows.df or np.inf) < _FEW_DF:
        text = (
            "These intervals take that covariance as known. Those of method='mle' allow for its "
            f"{df} degrees of freedom, and are {special.stdtrit(df, 0.975) / 1.96 - 1:.0%} wider."
        )
        notes.append(Note(text))
    if odd.any():
        names = [name for name, flag in zip(parameters.names, odd, strict=True) if flag]
        text = (
            f"The posterior of {listing(names, 4)} is far from normal, so its robust spread is not "
            "to be trusted as more than a rough guide. Report it beside the fit without cov_type=, "
            "and look for a weak instrument or exclusion restriction."
        )
        notes.append(Note(text, SpecificationWarning))
    reported = jacobian.T @ root
    covariances = np.array([reported @ ratio @ reported.T, reported @ reported.T])
    return replace(
        run, draws=moved.reshape(run.draws.shape), notes=(*run.notes, *notes)
    ), covariances


def _without_noise(free: Floats, root: Floats, ess: float) -> Floats:
    """Return the matrix that gives the draws exactly the covariance ``root @ root.T``.

    It is the identity if their own covariance differs from that by more than Monte Carlo noise.
    """
    inverse = np.linalg.inv(root)
    values, vectors = linalg.eigh(np.atleast_2d(np.cov(inverse @ free.T)))
    if abs(np.sqrt(abs(values)) - 1).max() > (np.sqrt(len(values)) + 3) / np.sqrt(ess):
        return np.eye(len(values))
    return np.asarray(root @ (vectors / np.sqrt(values)) @ vectors.T @ inverse)
