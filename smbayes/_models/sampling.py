"""Choosing and running a sampler for a system."""

from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import InputError, Note
from smbayes._likelihood.boxes import MOST_EXACT
from smbayes._likelihood.groups import EXACT, cell_kinds
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.surface import Surface
from smbayes._models.other_modes import mode_notes
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.starts import within_sigma_bounds
from smbayes._samplers.control import Run, check_storage, sample
from smbayes._samplers.escalation import sample_target
from smbayes._samplers.gibbs import Gibbs
from smbayes._samplers.options import RunOptions
from smbayes._samplers.workers import Workers
from smbayes._search.modes import explore
from smbayes._typing import Floats


def draw(
    posterior: Posterior, method: str, start: Floats | None, options: RunOptions, workers: Workers
) -> Run:
    """Sample the posterior by the method named, from working parameters if any are given."""
    check_storage(options, posterior.parameters.size)
    dimension = int((cell_kinds(posterior) > EXACT).sum(axis=0, dtype=np.int8).max())
    solved = any(equation.ties or equation.direct for equation in posterior.data.equations)
    if solved and (method == "gibbs" or dimension > MOST_EXACT):
        many = f"Here {dimension} outcomes of a row are discrete or censored, above its limit of"
        remedy = f"{many} {MOST_EXACT}: use method='mle'." if dimension > MOST_EXACT else ""
        raise InputError(
            "Latent regressors, feedback loops and direct effects need the tailored sampler, and "
            f"not Gibbs. {remedy or 'Leave out method=.'}"
        )
    if method in ("tailored", "armh") and dimension > MOST_EXACT:
        raise InputError(
            f"method={method!r} needs an exact likelihood, so at most {MOST_EXACT} outcomes of a "
            f"row may be discrete or censored. Here {dimension} are: use 'auto' or 'gibbs'."
        )
    if method == "gibbs" or (
        method == "auto" and not solved and _suits_gibbs(posterior, dimension)
    ):
        run = _gibbs(posterior, start, options, workers)
    else:
        run = _tailored(posterior, method, start, options, workers)
    return checked(run, posterior.parameters)


def checked(run: Run, parameters: Parameters) -> Run:
    """Add the warnings that any sampler's draws can give rise to."""
    return replace(run, notes=(*run.notes, *_boundary_notes(run.draws, parameters)))


def _suits_gibbs(posterior: Posterior, dimension: int) -> bool:
    """Say whether the likelihood is out of reach, or Gibbs draws are nearly independent anyway."""
    equations, parameters = posterior.data.equations, posterior.parameters
    regression = not dimension and not any(equation.endogenous for equation in equations)
    return dimension > MOST_EXACT or (regression and parameters.structure.size > 6)


def _gibbs(
    posterior: Posterior, start: Floats | None, options: RunOptions, workers: Workers
) -> Run:
    starts = None
    if start is not None:
        starts = np.tile(within_sigma_bounds(posterior, start), (options.chains, 1))
    sampler = Gibbs(posterior, np.random.default_rng(options.seed).spawn(options.chains), starts)
    parameters = posterior.parameters
    return sample(
        sampler, partial(parameters.report, hidden=True), _names(parameters), options, workers
    )


def _tailored(
    posterior: Posterior, method: str, start: Floats | None, options: RunOptions, workers: Workers
) -> Run:
    surface = Surface(posterior, Likelihood(posterior), with_prior=True)
    starts = [] if start is None else list(surface.coordinates.to_free(start[None]))
    landscape = explore(surface, starts, 1e-3, workers)
    names, report = _names(posterior.parameters), partial(surface.report, hidden=True)
    auto, looped = method == "auto", bool(posterior.data.loops(binary=True))
    kinds = {"hamiltonian": auto, "accept_reject": method == "armh" or (auto and looped)}
    run = sample_target(surface, landscape, report, names, options, workers, **kinds)
    modes = [mode for mode in landscape.modes if mode.converged]
    return replace(run, notes=(*run.notes, *mode_notes(surface, modes, "posterior")))


def _names(parameters: Parameters) -> list[str]:
    return parameters.names + ["an unreported correlation"] * len(parameters.structure.added)


def _boundary_notes(draws: Floats, parameters: Parameters) -> list[Note]:
    """Warn of each correlation whose posterior is heaped near 1 or -1."""
    notes = []
    for i in range(len(parameters.names))[::-1][: len(parameters.structure.pairs)]:
        for end in (1, -1):
            if (share := (end * draws[:, :, i] > 0.95).mean()) > 0.25:
                text = (
                    f"{parameters.names[i]} is heaped near {end}: {share:.0%} of its draws are "
                    f"beyond {0.95 * end}. That often means a weak exclusion restriction, or "
                    "errors that are not normal. Check the specification."
                )
                notes.append(Note(text, SpecificationWarning))
    return notes[::-1]
