"""Choosing and running a sampler for a system.

The tailored sampler is independence Metropolis-Hastings on the likelihood itself, with the latent
data integrated out. The Gibbs sampler draws the latent data (Vossmeyer 2015), so it needs no
rectangle probabilities or quadrature, but it mixes more slowly.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import Note
from smbayes._estimation.constraining import Report, sample_unfixed
from smbayes._estimation.duration import foresee
from smbayes._estimation.other_modes import mode_notes
from smbayes._likelihood.building import (
    POSTERIOR,
    accuracy_notes,
    build_likelihood,
    shortened,
    tuned,
)
from smbayes._likelihood.integrated import Integrated
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.nodes import MOST_HERMITE
from smbayes._likelihood.panel import MOST_QUADRATURE_RANK
from smbayes._likelihood.rectangles import MOST_EXACT
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.starts import within_sigma_bounds
from smbayes._samplers.control import Run, check_storage, sample
from smbayes._samplers.escalation import sample_target
from smbayes._samplers.gibbs import Gibbs
from smbayes._samplers.gibbs_panel import PanelGibbs
from smbayes._samplers.independence import Analytic
from smbayes._samplers.options import RunOptions
from smbayes._samplers.regression import RegressionProposal, suits
from smbayes._search.modes import explore
from smbayes._typing import Floats
from smbayes._workers import Workers

_PANEL_SECONDS = 1.5e-6  # for one row: beyond it, quadrature costs more than Gibbs' slow mixing
_SKEWED = 10.0  # times the default prior


def draw(
    posterior: Posterior,
    method: str,
    start: Floats | None,
    options: RunOptions,
    workers: Workers,
    *,
    dimension: int,
    has_gibbs: bool,
) -> Run:
    """Sample the posterior by the method named, from working parameters if any are given."""
    check_storage(options, posterior.parameters.size)
    # Latent data pin a skewed regressor's slope so tightly that Gibbs sweeps hardly move it.
    skewed = max(equation.prior_scale for equation in posterior.data.equations) > _SKEWED
    many = dimension > MOST_EXACT or (
        posterior.data.panel and len(posterior.data.owners) > MOST_QUADRATURE_RANK
    )
    either = method == "auto" and has_gibbs and (bool(many) or not skewed)
    ess = options.chains * options.draws / 1.5 if options.draws else options.ess
    target = None if method == "gibbs" else _target(posterior, dimension, either, ess, workers)
    if target is None and method == "auto" and start is None and suits(posterior):
        run = _regression(posterior, options, workers)
    elif target is None:
        run = _gibbs(posterior, start, options, workers)
    else:
        run = _tailored(posterior, target, method, start, options, workers)
    return checked(run, posterior.parameters)


def checked(run: Run, parameters: Parameters) -> Run:
    """Add the warnings that any sampler's draws can give rise to."""
    return replace(run, notes=(*run.notes, *_boundary_notes(run.draws, parameters)))


def _target(
    posterior: Posterior, dimension: int, either: bool, ess: float, workers: Workers
) -> LogPosterior | None:
    """Return the tailored sampler's target, or None if `either` will do and Gibbs does better.

    Gibbs is preferred for rectangles too large to compute exactly, for large systems of plain
    regressions, and for panels whose quadrature is expensive or inaccurate.
    """
    data, parameters = posterior.data, posterior.parameters
    regression = not dimension and not any(equation.endogenous for equation in data.equations)
    large = parameters.structure.size > 6 or (parameters.size > 60 and not data.panel)
    if either and (dimension > MOST_EXACT or (regression and large)):
        return None
    if either and data.panel and dimension and len(data.owners) > MOST_QUADRATURE_RANK:
        return None
    target = LogPosterior(posterior, build_likelihood(posterior), with_prior=True)
    if either and data.panel and target.cost > _PANEL_SECONDS * data.nobs:
        return None
    foresee(target, ess, workers)
    target = tuned(target, workers)
    if not (either and data.panel):
        return target
    accurate = (target.likelihood.error or 0) <= POSTERIOR
    # What takes many nodes is a large sigma_u, and that slows Gibbs' mixing even more.
    rule = target.likelihood.rule if isinstance(target.likelihood, Integrated) else ()
    allowed = 40 if max(rule, default=0) > MOST_HERMITE else 5
    return target if accurate and target.cost < allowed * _PANEL_SECONDS * data.nobs else None


def _regression(posterior: Posterior, options: RunOptions, workers: Workers) -> Run:
    target = LogPosterior(posterior, build_likelihood(posterior), with_prior=True)
    proposal, rng = RegressionProposal(posterior, target), np.random.default_rng(options.seed)
    sampler = Analytic(proposal.draw, options.chains, rng)
    report = partial(target.report, hidden=True)
    return sample(sampler, report, _names(posterior.parameters), options, workers)


def _gibbs(
    posterior: Posterior, start: Floats | None, options: RunOptions, workers: Workers
) -> Run:
    starts = None
    if start is not None:
        starts = np.tile(within_sigma_bounds(posterior, start), (options.chains, 1))
    kind = PanelGibbs if posterior.data.panel else Gibbs
    sampler = kind(posterior, np.random.default_rng(options.seed).spawn(options.chains), starts)
    parameters = posterior.parameters
    return sample(
        sampler, partial(parameters.report, hidden=True), _names(parameters), options, workers
    )


def _tailored(
    posterior: Posterior,
    target: LogPosterior,
    method: str,
    start: Floats | None,
    options: RunOptions,
    workers: Workers,
) -> Run:
    starts = [] if start is None else list(target.coordinates.to_free(start[None]))
    search = explore(target, starts, 1e-3, workers)
    target = shortened(target)
    names, report = _names(posterior.parameters), partial(target.report, hidden=True)
    auto, looped = method == "auto", bool(posterior.data.loops(binary=True))
    rejects = method == "armh" or (auto and looped)

    def sampler(report: Report, names: list[str], options: RunOptions) -> Run:
        kinds = {"hamiltonian": auto, "accept_reject": rejects}
        return sample_target(target, search, report, names, options, workers, **kinds)

    if posterior.subspace:
        run = sample_unfixed(sampler, report, names, options, posterior.subspace.constraints)
    else:
        run = sampler(report, names, options)
    modes = [mode for mode in search.modes if mode.converged]
    notes, checks = mode_notes(target, modes, "posterior"), accuracy_notes(target.likelihood)
    converged = run.converged and not any(note.category for note in checks)
    return replace(run, notes=(*run.notes, *notes, *checks), converged=converged)


def _names(parameters: Parameters) -> list[str]:
    names = parameters.names + ["an unreported correlation"] * len(parameters.structure.added)
    return names + ["a parameter of an imputation model"] * (parameters.size - len(names))


def _boundary_notes(draws: Floats, parameters: Parameters) -> list[Note]:
    """Warn of each correlation whose posterior is heaped near 1 or -1."""
    notes = []
    for i in range(len(parameters.names))[::-1][: len(parameters.structure.pairs)]:
        for end in (1, -1):
            if (share := (end * draws[:, :, i] > 0.95).mean()) > 0.25 and np.ptp(draws[:, :, i]):
                text = (
                    f"{parameters.names[i]} is heaped near {end}: {share:.0%} of its draws are "
                    f"beyond {0.95 * end}. That often means a weak exclusion restriction, or "
                    "errors that are not normal. Check the specification."
                )
                notes.append(Note(text, SpecificationWarning))
    return notes[::-1]
