"""What absorbed effects add to a fit: their estimates, their degrees of freedom and a warning."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.absorbed import LevelEffects
from smbayes._data.dataset import Dataset
from smbayes._errors import Note
from smbayes._estimation.fit import Maximum
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.profile import ProfileLikelihood
from smbayes._outcomes import registry
from smbayes._posterior.posterior import Posterior
from smbayes._samplers.control import Run
from smbayes._search.ascent import find_mode
from smbayes._typing import Floats

INCIDENTAL = "the incidental-parameter problem"
_FEW_ROWS = 50
_INTEGRATED = Note("The absorbed effects have a flat prior, and are integrated out exactly.")
_PROFILED = Note(
    "The absorbed effects are not drawn: at each draw they are maximised out, so this is the "
    "posterior of the profile likelihood. Its spread allows for their estimation."
)


def level_effects(
    posterior: Posterior, likelihood: Likelihood | None, point: Floats
) -> list[LevelEffects | None]:
    """Return each equation's effects at reported parameters, and how they move with its own."""
    parameters, found = posterior.parameters, list[LevelEffects | None]()
    if isinstance(likelihood, ProfileLikelihood):
        with np.errstate(all="ignore"):
            values, slopes = likelihood.tempered(True).tangent(*parameters.split(point[None]))
    start = 0
    for equation, block in zip(posterior.data.equations, parameters.equations, strict=True):
        if not (absorbed := equation.absorbed):
            found.append(None)
        elif not isinstance(likelihood, ProfileLikelihood):
            found.append(LevelEffects(absorbed.base, absorbed.slopes))
        else:
            span, k = slice(start, start := start + len(absorbed.base)), block.coefficients
            moves = block.scale * block.inverse[:k, :k].T @ slopes[block.working[:k], span]
            base = absorbed.base + block.scale * values[span] - point[block.reported[:k]] @ moves
            found.append(LevelEffects(base, absorbed.slopes - moves))
    return found


def centre_of(found: Maximum | Run) -> Floats:
    """Return the estimates or the posterior means, with any hidden parameters."""
    if isinstance(found, Run):
        return np.asarray(found.draws.mean(axis=(0, 1)))
    return np.append(found.params, [] if found.hidden is None else found.hidden)


def for_sampling(posterior: Posterior, likelihood: Likelihood) -> Posterior:
    """Return an ordinary model in place of one equation that has only coefficients.

    Its effects follow their tangent at the mode. They are then out by the square of the distance
    from there, and the log likelihood, which they maximise, by its fourth power.
    """
    data, parameters = posterior.data, posterior.parameters
    (equation, *others), size = data.equations, parameters.size
    if others or not (absorbed := equation.absorbed) or size > len(equation.design.names):
        return posterior
    target = LogPosterior(posterior, likelihood, with_prior=True)
    point = target.report(find_mode(target, target.start, 1e-3).point[None])[0]
    (effects,), design = level_effects(posterior, target.likelihood, point), equation.design
    assert effects is not None
    matrix = design.matrix + absorbed.dummies.spread(absorbed.slopes - effects.slopes).T
    offset = absorbed.dummies.spread(effects.base) + (0 if design.offset is None else design.offset)
    plain = replace(equation, design=replace(design, matrix=matrix, offset=offset), absorbed=None)
    return replace(posterior, data=replace(data, equations=[plain]))


def with_degrees_lost(found: Maximum, posterior: Posterior, robust: bool) -> Maximum:
    """Divide linear equations' squared residuals by n less the effects. A sandwich stays."""
    data = posterior.data
    factor = np.sqrt(data.nobs / (data.nobs - data.equations[0].rank))
    sigmas = np.ones(len(found.params))
    sigmas[list(posterior.parameters.sigma_position.values())] = factor
    spread = sigmas if robust else factor * sigmas
    note = Note("The residuals' degrees of freedom allow for the absorbed effects.")
    cov, notes = found.cov * np.outer(spread, spread), (*found.notes, note)
    return replace(found, params=found.params * sigmas, cov=cov, notes=notes)


def is_correctable(data: Dataset) -> bool:
    """Say whether the model is one probit or logit equation with absorbed effects."""
    kinds = [equation.outcome.kind for equation in data.equations]
    return data.absorbs and kinds in ([registry.PROBIT], [registry.LOGIT])


def effects_notes(posterior: Posterior, sampled: bool) -> list[Note]:
    """Say how a posterior treats the effects, and warn where each has too few rows."""
    data, free = posterior.data, posterior.parameters.structure.free
    notes = [_INTEGRATED if data.projected else _PROFILED] if sampled else []
    for j, equation in enumerate([] if data.projected else data.equations):
        kind = equation.outcome.kind
        exempt = (kind.always_exact or (kind.is_count and not kind.has_alpha)) and not free[j].any()
        if exempt or not equation.rank or (rows := equation.count() / equation.rank) >= _FEW_ROWS:
            continue
        what = "its coefficients" if kind.discrete and not kind.is_count else "the errors' spread"
        what += " and correlations" if free[j].any() and what[0] == "t" else ""
        remedy = "Call bias_corrected() on the results, or use" if is_correctable(data) else "Use"
        text = (
            f"there are only {rows:.1f} observations for each absorbed effect, so expect a bias of "
            f"the order of {1 / rows:.0%} in {what}, which more levels do not shrink "
            f"({INCIDENTAL}). {remedy} groups= with mundlak=True in place of absorb()."
        )
        notes.append(Note(text, SpecificationWarning).about(equation.label))
    return notes
