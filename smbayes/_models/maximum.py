"""Maximum likelihood."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._data.basis import orthonormalise
from smbayes._data.dataset import Dataset
from smbayes._errors import Note, listing
from smbayes._likelihood.boxes import MOST_EXACT
from smbayes._likelihood.surface import Surface
from smbayes._likelihood.tuning import MAXIMUM, accuracy_notes, build_likelihood, tuned
from smbayes._models.other_modes import mode_notes
from smbayes._models.sandwich import Sandwich, around_maximum
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.prior import ModelPrior
from smbayes._results.fit import Maximum
from smbayes._search.ascent import Mode, summit
from smbayes._search.modes import explore
from smbayes._typing import Floats
from smbayes._workers import Workers

_STEP = 1e-6
_FLAT = 1e-7  # a curvature for each row that differences cannot tell from none


def maximise(
    surface: Surface,
    start: Floats | None,
    rounds: int | None,
    sandwich: Sandwich | None,
    workers: Workers,
) -> Maximum:
    """Return the highest maximum that is not at a correlation of 1 or -1, if there is one."""
    surface = tuned(surface, workers)
    starts = [] if start is None else list(surface.coordinates.to_free(start[None]))
    rounds = 40 if rounds is None else rounds
    found = explore(surface, starts, 1e-13, workers, rounds).modes
    proper = [mode for mode in found if mode.converged and not _at_edge(surface, mode)]
    best = (proper or found)[0]
    if surface.likelihood.error is not None:
        surface = surface.refined(best.point[None], MAXIMUM)
        best = summit(surface, best.point, 1e-9, min(rounds, 6))
    steps = _STEP * np.eye(surface.size)
    slopes = (surface.report(best.point + steps) - surface.report(best.point - steps)) / (2 * _STEP)
    params, cov = surface.report(best.point[None])[0], slopes.T @ best.cov @ slopes
    flat = np.diag(cov) * min(_FLAT * surface.count, 0.01) > (slopes**2).sum(axis=0)
    remarks: list[Note] = []
    if sandwich is not None:
        free, remarks = around_maximum(sandwich, surface, best)
        cov = slopes.T @ free @ slopes
    cov[flat] = cov[:, flat] = np.nan
    names = [name for name, unknown in zip(surface.parameters.names, flat, strict=True) if unknown]
    extras, fault = surface.parameters.extras, None
    if not proper and _at_edge(surface, best):
        fault = f"the likelihood rises all the way to {_edge(surface, best)}"
    elif stuck := extras.at_limit(dict(zip(surface.parameters.names, params, strict=True))):
        fault = f"{listing(stuck)} has run to its limit, as when many outcomes are tied"
    elif not best.converged:
        fault = "the search ended before it reached a maximum"
    elif names:
        fault = f"the likelihood is flat in {listing(names)}"
    checks = accuracy_notes(surface.likelihood)
    if fault and set(names) & set(extras.names):
        fault += f". {extras.flat[:-1]}"
    notes = mode_notes(surface, proper, "likelihood") + checks
    if fault:
        text = (
            f"Maximum likelihood has not converged: {fault}. Do not rely on these estimates. "
            "Check the specification, or leave out method='mle' for a posterior."
        )
        notes.insert(0, Note(text, ConvergenceWarning))
    elif proper and found[0].height > proper[0].height + 1e-3:
        text = (
            f"The log likelihood is at least {found[0].height - best.height:.2f} higher towards "
            f"{_edge(surface, found[0])}, where it has no proper maximum."
        )
        notes.append(Note(text))
    if surface.likelihood.dimension > MOST_EXACT:
        notes.append(Note("The likelihood is simulated by GHK, on fixed quasi-random points."))
    llf, whole = best.height, surface.report(best.point[None], hidden=True)
    baseline = surface.likelihood.baseline(*surface.parameters.split(whole), with_prior=False)
    if baseline is not None:
        llf -= summit(baseline, baseline.start, 1e-8).height
    converged = not fault and not any(note.category for note in checks)
    hidden = whole[0, len(params) :]
    return Maximum(params, cov, llf, best.rounds, converged, (*notes, *remarks), hidden)


def null_loglike(data: Dataset, workers: Workers) -> float:
    """Return the maximum with no slopes and independent errors. Offsets and extras stay."""
    equations = []
    for equation in data.equations:
        ordered = bool(equation.outcome.levels)
        names = [] if ordered else ["Intercept"]
        ones = np.ones((len(equation.outcome.values), len(names)))
        design = replace(
            equation.design, coding=replace(equation.design.coding, names=names), matrix=ones
        )
        basis, choice = orthonormalise(ones, names, equation.weights, centred=ordered), None
        if equation.choice:
            labels = [f"Intercept[{level}]" for level in equation.choice.others]
            maps = np.eye(len(labels))[:, None]
            choice = replace(equation.choice, names=labels, maps=maps, terms=labels)
            basis = choice.basis(ones, equation.weights)
        alone = replace(equation, endogenous=frozenset(), ties=(), direct=None, choice=choice)
        equations.append(replace(alone, design=design, basis=basis))
    data = replace(data, equations=equations, gaps=())
    parameters = Parameters(data, "independent")
    posterior = Posterior(data, parameters, ModelPrior(None, parameters, data))
    surface = Surface(posterior, build_likelihood(posterior), with_prior=False)
    return maximise(surface, None, None, None, workers).llf


def _at_edge(surface: Surface, mode: Mode) -> bool:
    angles = abs(mode.point[surface.angles])
    errors = np.sqrt(np.diag(mode.cov))[surface.angles]
    return bool(((angles > 6) | ((angles > 2.5) & (errors > 30))).any())


def _edge(surface: Surface, mode: Mode) -> str:
    pairs = len(surface.parameters.structure.pairs)
    values = surface.report(mode.point[None])[0][-pairs:]
    i = int(abs(values).argmax())
    if not pairs or abs(values[i]) < 0.98:
        return "a singular covariance"
    return f"{surface.parameters.names[i - pairs]} = {np.sign(values[i]):.0f}"
