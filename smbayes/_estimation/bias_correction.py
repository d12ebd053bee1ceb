"""The analytical correction of a probit's or logit's incidental-parameter bias.

Fernández-Val and Weidner (2016), Individual and time effects in nonlinear panel models with large
N, T, Journal of Econometrics 192, 291-312. With F the link's distribution at a row's index, let
``w = F'^2 / (F (1 - F))`` and ``z = w F'' / F'``, and let X be the regressors net of the effects
under the weights w. The estimate gains::

    inv(X'WX) @ sum over each factor's levels of sum(z X) / (2 sum(w))
"""

from dataclasses import replace

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.absorbed import Projector, is_nested
from smbayes._data.dataset import Equation
from smbayes._errors import InputError, Note, issue
from smbayes._estimation.absorbed_effects import (
    INCIDENTAL,
    centre_of,
    is_correctable,
    level_effects,
)
from smbayes._estimation.fit import Fit, Maximum
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._typing import Floats
from smbayes._workers import one_blas_thread

CORRECTED = Note(
    "The coefficients are corrected for the bias that the absorbed effects cause (Fernández-Val "
    "and Weidner 2016), which takes the regressors to be strictly exogenous. Their covariance "
    "and the log likelihood are those of the uncorrected fit."
)
_FEW_ROWS = 8


def is_corrected(fit: Fit) -> bool:
    """Say whether a fit's bias has been corrected."""
    return CORRECTED in fit.found.notes


def bias_corrected(fitted: FittedSystem) -> FittedSystem:
    """Return the fit with its estimates or draws moved, and its effects estimated again."""
    fit, system, data = fitted.fit, fitted.system, fitted.data
    if not is_correctable(data):
        raise InputError(
            "bias_corrected() is for one probit or logit equation with absorb(). A linear or a "
            "Poisson equation needs none. For others, use groups= with mundlak=True."
        )
    if is_corrected(fit):
        raise InputError("These results are corrected already. Use them as they are.")
    if data.weights.sampling is not None:
        raise InputError("bias_corrected() has no form for sampling weights. Fit without them.")
    found, (equation,) = fit.found, data.equations
    if any(system.separations) or (isinstance(found, Maximum) and not found.converged):
        raise InputError("bias_corrected() needs finite estimates. Heed the fit's warning first.")
    point = centre_of(found)
    with one_blas_thread:
        shift = _correction(equation, fitted.index(0, point))
        effects = level_effects(system.posterior, system.likelihood, point + shift)
    notes = [CORRECTED]
    if (rows := equation.count() / equation.rank) < _FEW_ROWS:
        text = (
            f"With only {rows:.1f} observations for each effect, much bias may remain after the "
            "correction. Compare groups= with mundlak=True."
        )
        notes.append(Note(text, SpecificationWarning))
    issue(notes)
    found = replace(found, notes=(*notes, *(n for n in found.notes if INCIDENTAL not in n.text)))
    if isinstance(found, Maximum):
        found = replace(found, params=found.params + shift)
    else:
        found = replace(found, draws=found.draws + shift)
    return replace(fitted, fit=replace(fit, found=found, effects=effects))


def _correction(equation: Equation, index: Floats) -> Floats:
    absorbed = equation.absorbed
    assert absorbed is not None
    finest: list = []
    for codes in sorted(absorbed.codes, key=lambda own: -own.max()):
        if not any(is_nested(finer, codes) for finer in finest):
            finest.append(codes)
    if len(finest) > 2:
        raise InputError(
            "bias_corrected() is for one or two factors, such as units and periods. Write the "
            "others as C() terms."
        )
    if equation.outcome.kind.link:
        weights, bend = special.expit(index) * special.expit(-index), -np.tanh(index / 2)
    else:
        tails = special.log_ndtr(index) + special.log_ndtr(-index)
        weights, bend = np.exp(-(index**2) - tails) / (2 * np.pi), -index
    weights = np.maximum(weights, 1e-14) * equation.weights.multiplier
    project = Projector(absorbed.dummies, weights)
    net = np.array([project(column)[0] for column in equation.design.matrix.T])
    shares = sum(weights / np.bincount(codes, weights)[codes] for codes in finest)
    return np.asarray(np.linalg.solve(net * weights @ net.T, net @ (shares * bend) / 2))
