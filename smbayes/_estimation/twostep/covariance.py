"""A two-step fit: its estimates, and the covariance that allows for the first step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smbayes._data.dataset import Dataset
from smbayes._errors import Note, listing
from smbayes._estimation.cov_type import SURVEY, CovType
from smbayes._estimation.fit import LEAST_SQUARES, SELECTION, Maximum
from smbayes._estimation.sandwich import whitened_sandwich
from smbayes._estimation.twostep.forms import is_linear
from smbayes._estimation.twostep.stack import Estimator
from smbayes._tables.inference import Asymptotic
from smbayes._typing import Floats

_TINY = 1e-30  # an imaginary step, which gives exact derivatives


def for_two_steps(
    robust: CovType | None, options: Mapping[str, Any] | None, data: Dataset, use_t: bool
) -> CovType | None:
    """Give two-stage least squares the small-sample factors of Stata and linearmodels.

    HC1 has its factor. Clusters have theirs under `use_t`, unless `use_correction` is stated.
    """
    if robust is None or not is_linear(data):
        return robust
    if robust.name == "HC1":
        return replace(robust, terms=robust.rows, words=robust.name)
    stated = use_t or data.absorbs or "use_correction" in (options or {})
    if robust.name == "cluster" and not stated:
        text = "As in Stata's ivregress, the errors have no small-sample factor without use_t=True."
        terms = replace(robust.terms, corrected=False)
        return replace(robust, terms=terms, notes=[*robust.notes, Note(text)])
    return robust


def fit_steps(
    estimator: Estimator, robust: CovType | None, use_t: bool
) -> tuple[Maximum, Floats | None]:
    """Return the estimates, and any sandwich as `Fit` keeps it.

    With the stack's bread ``A`` and meat ``M``, and the Jacobian ``J`` of the reported parameters,
    the covariance is ``J inv(A) M inv(A)' J'``.
    """
    data, steps = estimator.data, estimator.steps
    solution = estimator.solve(data.weights.multiplier)
    point, stack = solution.point, estimator.stack(solution.point)
    params = estimator.report(point[None])[0]
    jacobian = estimator.report(point + 1j * _TINY * np.eye(len(point))).imag / _TINY
    held = data.nobs * solution.flat.T @ solution.flat
    usual, sensitivity = (
        np.linalg.solve((bread + held).T, jacobian) for bread in (stack.usual_bread, stack.bread)
    )
    cov, sandwich, notes = usual.T @ stack.usual_meat @ usual, None, estimator.notes(point)
    if robust is not None:
        sandwich = np.array([cov, cov])
        cov, remarks = _robust(estimator, robust, stack.scores @ sensitivity, cov)
        sandwich[0] = cov
        notes += remarks
    elif steps.form != LEAST_SQUARES:
        author = "Heckman's" if steps.form == SELECTION else "Murphy and Topel's"
        notes.append(Note(f"Standard errors allow for the first step, by {author} formula."))
    # A correlation that is held at 1 has no error.
    stuck = [at for at in estimator.correlations if abs(params[at]) >= 1]
    flat = np.vstack([solution.flat @ jacobian, np.eye(len(params))[stuck]])
    found = Maximum(params, (cov + cov.T) / 2, np.nan, 2, True, tuple(notes), None, flat, steps)
    if steps.form == LEAST_SQUARES and use_t and (robust is None or robust.name != SURVEY):
        found = _debiased(estimator, found, robust is not None)
    gaps = sensitivity.T @ (data.weights.multiplier @ stack.scores)
    return _checked(estimator, found, gaps, solution.flat @ jacobian), sandwich


def _robust(
    estimator: Estimator, robust: CovType, influence: Floats, usual: Floats
) -> tuple[Floats, list[Note]]:
    """Return the covariance of the sum of each row's influence on the reported parameters."""
    data, words, repairs = estimator.data, robust.words, list[Note]()
    cov = robust.terms.covariance(influence, data.weights, data.nobs, robust.size)
    if len(robust.terms.ways) > 1:
        cov, repairs = _repaired(estimator, cov, usual)
    if estimator.steps.form == LEAST_SQUARES and robust.name != SURVEY:
        # Each equation has the small-sample factor of its own rows and coefficients.
        factors = np.ones(len(cov))
        for equation, own in zip(data.equations, estimator.parameters.equations, strict=True):
            part = influence[np.ix_(equation.member, own.reported)]
            size = len(own.names) + equation.charged(robust.terms.ways)
            alone = robust.terms.take(equation.member).covariance(
                part, equation.weights, equation.count(), size
            )
            wanted, present = np.diag(alone), np.diag(cov)[own.reported]
            usable = (wanted > 0) & (present > 0)
            factors[own.reported[usable]] = np.sqrt(wanted[usable] / present[usable])
        cov = cov * np.outer(factors, factors)
    text = f"Standard errors are from the sandwich covariance ({words}), which covers both steps."
    return cov, [*robust.notes, Note(text), *repairs]


def _repaired(estimator: Estimator, cov: Floats, usual: Floats) -> tuple[Floats, list[Note]]:
    """Make a two-way covariance positive semi-definite, in the metric of the usual one."""
    sd = np.sqrt(np.maximum(np.diag(usual), 1e-300))
    values, vectors = np.linalg.eigh(usual / np.outer(sd, sd))
    kept = values > 1e-13 * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    root, whitening = sd[:, None] * vectors * roots, vectors / roots / sd[:, None]
    own = root[: len(estimator.parameters.names)].T
    ratio, notes = whitened_sandwich(
        whitening.T @ cov @ whitening, np.eye(len(roots)), own, estimator.data
    )
    return root @ ratio @ root.T if notes else cov, notes


def _debiased(estimator: Estimator, found: Maximum, robust: bool) -> Maximum:
    """Divide each equation's squared residuals by n - k. A sandwich has its own factor."""
    parameters, (sigmas, spreads) = estimator.parameters, np.ones((2, len(found.params)))
    for j, equation in enumerate(estimator.data.equations):
        own, count = parameters.equations[j], equation.count() - equation.rank
        factor = np.sqrt(count / (count - len(own.names)))
        sigmas[parameters.sigma_position[j]] = factor
        spreads[parameters.positions(j)] = 1 if robust else factor
    spreads *= sigmas
    note = Note("Each sigma divides the squared residuals by n - k, as least squares does.")
    cov = found.cov * np.outer(spreads, spreads)
    return replace(found, params=found.params * sigmas, cov=cov, notes=(*found.notes, note))


def _checked(estimator: Estimator, found: Maximum, gaps: Floats, flat: Floats) -> Maximum:
    """Name what separation leaves without an estimate, and warn if the steps are not solved.

    `gaps` holds what one more step of Newton's method would add to the estimates.
    """
    own = estimator.parameters.names
    names = np.array(own + estimator.steps.names(estimator.data.labels), dtype=object)
    sd = Asymptotic(found.params, found.cov, None, flat).sd
    notes, unknown = [], np.isnan(sd)
    if unknown.any():
        text = (
            f"Because of separation, there is no finite estimate and no standard error for "
            f"{listing(names[unknown], 6)}: the values shown only stand for the limit."
        )
        notes.append(Note(text))
    solved = not (abs(gaps) > 1e-2 * sd + 1e-6 * abs(found.params) + 1e-12).any()
    if not (converged := solved and not unknown[len(own) :].any()):
        text = (
            "The two steps have not converged: the likelihood of one has no proper maximum. Do not "
            "rely on these estimates. Check the specification, or leave out method= for a "
            "posterior."
        )
        notes.insert(0, Note(text, ConvergenceWarning))
    return replace(found, converged=converged, notes=(*notes, *found.notes))
