"""Maximum likelihood."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._data.basis import orthonormalise
from smbayes._data.dataset import Dataset
from smbayes._errors import Note, listing
from smbayes._likelihood.boxes import MOST_EXACT
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.surface import Surface
from smbayes._models.other_modes import mode_notes
from smbayes._models.sandwich import Sandwich, around_maximum
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.prior import ModelPrior
from smbayes._posterior.structure import build_structure
from smbayes._results.fit import Maximum
from smbayes._samplers.workers import Workers
from smbayes._search.ascent import Mode
from smbayes._search.modes import explore
from smbayes._typing import Floats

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
    starts = [] if start is None else list(surface.coordinates.to_free(start[None]))
    found = explore(surface, starts, 1e-13, workers, 40 if rounds is None else rounds).modes
    proper = [mode for mode in found if mode.converged and not _at_edge(surface, mode)]
    best = (proper or found)[0]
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
    fault = None
    if not proper and _at_edge(surface, best):
        fault = f"the likelihood rises all the way to {_edge(surface, best)}"
    elif not proper:
        fault = "the search ended before it reached a maximum"
    elif names:
        fault = f"the likelihood is flat in {listing(names)}"
    notes = mode_notes(surface, proper, "likelihood")
    if fault:
        text = (
            f"Maximum likelihood has not converged: {fault}. Do not rely on these estimates. "
            "Check the specification, or leave out method='mle' for a posterior."
        )
        notes.insert(0, Note(text, ConvergenceWarning))
    elif found[0].height > best.height + 1e-3:
        text = (
            f"The log likelihood is at least {found[0].height - best.height:.2f} higher towards "
            f"{_edge(surface, found[0])}, where it has no proper maximum."
        )
        notes.append(Note(text))
    if surface.likelihood.dimension > MOST_EXACT:
        notes.append(Note("The likelihood is simulated by GHK, on fixed quasi-random points."))
    return Maximum(params, cov, best.height, best.rounds, not fault, (*notes, *remarks))


def null_loglike(data: Dataset, workers: Workers) -> float:
    """Return the maximum with no slopes and independent errors. Offsets stay."""
    equations = []
    for equation in data.equations:
        ordered = bool(equation.outcome.levels)
        names = [] if ordered else ["Intercept"]
        ones = np.ones((len(equation.outcome.values), len(names)))
        design = replace(
            equation.design, coding=replace(equation.design.coding, names=names), matrix=ones
        )
        basis = orthonormalise(ones, names, equation.weights, centred=ordered)
        alone = replace(equation, endogenous=frozenset(), ties=(), direct=None)
        equations.append(replace(alone, design=design, basis=basis))
    data = replace(data, equations=equations)
    parameters = Parameters(data, build_structure(data, "independent"))
    posterior = Posterior(data, parameters, ModelPrior(None, parameters, data))
    return maximise(
        Surface(posterior, Likelihood(posterior), with_prior=False), None, None, None, workers
    ).llf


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
