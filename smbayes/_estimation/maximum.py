"""Maximum likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._data.basis import orthonormalise
from smbayes._data.dataset import Dataset
from smbayes._data.precision import log_constant
from smbayes._data.separation import Separation
from smbayes._errors import Note, listing
from smbayes._estimation.cov_type import CovType
from smbayes._estimation.duration import foresee
from smbayes._estimation.fit import Maximum
from smbayes._estimation.flatness import curvature_at
from smbayes._estimation.other_modes import ANOTHER_MODE, mode_notes
from smbayes._estimation.sandwich import meat, whitened_sandwich
from smbayes._likelihood.building import MAXIMUM, accuracy_notes, build_likelihood, tuned
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.rectangles import MOST_EXACT
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.prior import ModelPrior
from smbayes._search.ascent import Mode, find_mode
from smbayes._search.modes import explore
from smbayes._tables.inference import Asymptotic
from smbayes._typing import Floats, Mask
from smbayes._workers import Workers

_HIGHER = "The log likelihood is at least"


def maximise(
    posterior: Posterior,
    target: LogPosterior,
    workers: Workers,
    start: Floats | None = None,
    rounds: int | None = None,
    cov_type: CovType | None = None,
    separations: Sequence[Separation | None] = (),
    *,
    search: bool = True,
) -> tuple[Maximum, Floats | None]:
    """Return the highest maximum that is not at a correlation of 1 or -1, if there is one.

    `target` is the log likelihood, with no prior. Any quadrature is refined at the best mode, which
    is then climbed again. With minus the Hessian ``H`` in free coordinates, the Jacobian ``J`` of
    the reported parameters, and the `meat` ``M``, the covariance is::

        J inv(H) J'             by default
        J inv(H) M inv(H) J'    with a robust cov_type

    Flat directions are held fixed. The second value returned stacks the robust covariance on the
    default one, as `Fit.sandwich` does, or else is None. With imputed regressors, the log
    likelihood is net of the maximum for the regressors alone. Unless it is to `search`, `start` is
    taken for the maximum.
    """
    if search:
        foresee(target, 0, workers)
    target = tuned(target, workers)
    starts = [] if start is None else list(target.coordinates.to_free(start[None]))
    rounds = 40 if rounds is None else rounds
    if search:
        found = explore(target, starts, 1e-13, workers, rounds).modes
    else:
        found = [find_mode(target, starts[0], 1e-13, rounds := 0)]
    proper = [mode for mode in found if mode.converged and not at_edge(target, mode)]
    best = (proper or found)[0]
    if target.likelihood.error is not None:
        target = target.refined(best.point[None], MAXIMUM)
        best = find_mode(target, best.point, 1e-9, min(rounds, 6))
    curvature = curvature_at(target, best, sum(s.undetermined for s in separations if s))
    point, jacobian = curvature.point, target.report_jacobian(curvature.point)
    params, root, flat = (
        target.report(point[None])[0],
        jacobian.T @ curvature.root,
        curvature.flat @ jacobian,
    )
    cov, sandwich = root @ root.T, None
    unknown = np.isnan(Asymptotic(params, cov, None, flat).sd)
    remarks: list[Note] = []
    if cov_type is not None:
        middle = meat(cov_type, posterior.data, target, point)
        ratio, repairs = whitened_sandwich(middle, curvature.root, jacobian, posterior.data)
        cov = (sandwich := np.array([root @ ratio @ root.T, cov]))[0]
        text = f"Standard errors are from the sandwich covariance ({cov_type.words})."
        remarks = [*cov_type.notes, Note(text), *repairs]

    every = np.array(target.parameters.names, dtype=object)
    at_limit = unknown & separable(target.parameters, separations)
    names = every[unknown & ~at_limit].tolist()
    if at_limit.any():
        remarks.insert(0, _limit_note(every[at_limit].tolist()))
    blocks, fault = target.parameters.blocks, None
    by_name = dict(zip(target.parameters.names, params, strict=True))
    if any(s and s.complete for s in separations):
        fault = "the separation is complete, so no coefficient of that equation is finite"
    elif not proper and at_edge(target, best):
        fault = f"the likelihood rises all the way to {_edge(target, best)}"
    elif stuck := [name for block in blocks for name in block.at_limit(by_name)]:
        fault = f"{listing(stuck)} has run to its limit"
        fault += (
            ". The counts are not overdispersed: use poisson()"
            if stuck[0].startswith("alpha")
            else ", as when many outcomes are tied"
        )
    elif not best.converged:
        fault = "the search ended before it reached a maximum"
    elif names:
        fault = f"the likelihood is flat in {listing(names)}"
    checks = accuracy_notes(target.likelihood)
    if fault:
        fault += "".join(f". {block.flat[:-1]}" for block in blocks if {*names} & {*block.names})
    notes = mode_notes(target, proper, "likelihood") + checks
    if fault:
        text = (
            f"Maximum likelihood has not converged: {fault}. Do not rely on these estimates. "
            "Check the specification, or leave out method='mle' for a posterior."
        )
        notes.insert(0, Note(text, ConvergenceWarning))
    elif proper and found[0].height > proper[0].height + 1e-3:
        text = (
            f"{_HIGHER} {found[0].height - best.height:.2f} higher towards "
            f"{_edge(target, found[0])}, where it has no proper maximum."
        )
        notes.append(Note(text))
    if target.likelihood.dimension > MOST_EXACT:
        notes.append(Note("The likelihood is simulated by GHK, on fixed quasi-random points."))
    llf, whole = best.height, target.report(point[None], hidden=True)
    if (stated := target.likelihood.tempered(False)) is not target.likelihood:
        llf = float(stated(*target.parameters.split(whole))[0])
    baseline = target.likelihood.baseline(*target.parameters.split(whole), with_prior=False)
    if baseline is not None:
        llf -= find_mode(baseline, baseline.start, 1e-8).height
    llf += log_constant(posterior.data)
    converged = not fault and not any(note.category for note in checks)
    hidden = whole[0, len(params) :]
    notes += remarks
    return Maximum(params, cov, llf, best.rounds, converged, tuple(notes), hidden, flat), sandwich


def at_maximum(
    posterior: Posterior,
    likelihood: Likelihood,
    earlier: Maximum,
    cov_type: CovType | None,
    separations: Sequence[Separation | None],
    workers: Workers,
) -> tuple[Maximum, Floats | None]:
    """Return what `maximise` would, given its estimates. What its search found is carried over."""
    point = np.append(earlier.params, [] if earlier.hidden is None else earlier.hidden)
    start = posterior.parameters.to_working(point[None])[0]
    target = LogPosterior(posterior, likelihood, with_prior=False)
    found, sandwich = maximise(
        posterior, target, workers, start, None, cov_type, separations, search=False
    )
    kept = [
        note
        for note in earlier.notes
        if ANOTHER_MODE in note.text
        or note.text.startswith(_HIGHER)
        or (found.converged and note.category is ConvergenceWarning)
    ]
    notes, converged = (*kept, *found.notes), found.converged and earlier.converged
    return replace(found, rounds=earlier.rounds, converged=converged, notes=notes), sandwich


def separable(parameters: Parameters, separations: Sequence[Separation | None]) -> Mask:
    """Return which reported parameters are coefficients or cutpoints of a separated equation."""
    found = np.zeros(len(parameters.names), dtype=bool)
    for block, separation in zip(parameters.equations, separations, strict=False):
        found[block.reported] = separation is not None
    return found


def _limit_note(names: list[str]) -> Note:
    text = (
        f"Because of the separation, {listing(names, 6)} {'has' if len(names) == 1 else 'have'} no "
        "finite estimate and no standard error: the values shown only stand for the limit. The "
        "other estimates, and the margins, are those of that limit."
    )
    if any(name.split(".")[-1] == "Intercept" for name in names) and len(names) > 2:
        text += " If a reference level separates, another one, as in C(g, Treatment(level)), "
        text += "gives the other levels their errors."
    return Note(text)


def null_loglike(data: Dataset, workers: Workers) -> float:
    """Return the maximised log likelihood with intercepts alone, and independent errors.

    Offsets, cutpoints and parameter blocks stay, but for `het()`.
    """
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
            basis = choice.basis(ones, equation.weights, symmetric=False)
        alone = replace(
            equation,
            endogenous=frozenset(),
            endogenous_terms=(),
            direct=None,
            choice=choice,
            het=None,
        )
        equations.append(replace(alone, design=design, basis=basis, widening=None))
    data = replace(data, equations=equations, missing_regressors=())
    parameters = Parameters(data, "independent")
    posterior = Posterior(data, parameters, ModelPrior(None, parameters, data))
    target = LogPosterior(posterior, build_likelihood(posterior), with_prior=False)
    return maximise(posterior, target, workers)[0].llf


def at_edge(target: LogPosterior, mode: Mode) -> bool:
    """Say whether a partial correlation has run to 1 or -1, judged by its atanh and its error."""
    angles = abs(mode.point[target.angles])
    errors = np.sqrt(np.diag(mode.cov))[target.angles]
    return bool(((angles > 6) | ((angles > 2.5) & (errors > 30))).any())


def _edge(target: LogPosterior, mode: Mode) -> str:
    """Name the boundary that a mode lies at, for a message."""
    parameters, angles = target.parameters, target.coordinates.angles
    structure, whole = parameters.structure, target.coordinates.to_whole(mode.point)
    if not (abs(whole[angles]) > 2.3).any():
        return "a singular covariance"
    at = angles[abs(whole[angles]).argmax()]
    layers, sign = structure.layers, np.sign(whole[at])
    places = layers.partial + parameters.locations
    (j,) = np.flatnonzero((places <= at) & (at < places + layers.width - layers.zeros))
    *given, k = layers.parents[j, : at - places[j] + layers.zeros[j] + 1]
    if (pair := (min(j, k), max(j, k))) not in structure.pairs:
        return "a singular covariance"
    i = structure.pairs.index(pair) - len(structure.pairs)
    name, value = parameters.names[i], target.report(mode.point[None])[0][i]
    if abs(value) > 0.9995 or not given:
        return f"{name} = {sign:.0f}"
    end = "the most" if sign > 0 else "the least"
    return f"a singular covariance, where {name} is {value:.3f}, {end} that the other rhos allow"
