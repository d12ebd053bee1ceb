"""Faults of identification that a proper prior would hide."""

import itertools

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.basis import triangular_root
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.endogenous_terms import BINARY
from smbayes._data.instruments import (
    Correlated,
    columns_on,
    confounded,
    exogenous,
    linear_sources,
    span,
    strength,
)
from smbayes._data.rank import check_loop
from smbayes._errors import InputError, Note, counted, listing


def identification_notes(data: Dataset, correlated: Correlated) -> list[Note]:
    """Raise where an equation is not identified, and note where only normality identifies it."""
    for equation in data.equations:
        _check_residual(equation)
    _check_quasi(data, correlated)
    for loop in data.loops(binary=True):
        _check_binary_loop(data, loop, correlated)
    loops, notes = data.loops(binary=False), []
    for loop in loops:
        check_loop(data, loop, correlated)
    for j, equation in enumerate(data.equations):
        notes += _choice_notes(equation)
        suspect = confounded(data, j, correlated)
        linear = [k for k in linear_sources(data, j) if k in suspect]
        if not any(j in loop for loop in loops):
            _check_instruments(data, j, linear, suspect)
        looped = [term.source for term in equation.endogenous_terms if term.kind == BINARY]
        for k in sorted((equation.endogenous | equation.selectors) - set(linear)):
            if (correlated(j, k) or k in looped) and not _excludes(data, j, k):
                text = (
                    f"no regressor of '{data.labels[k]}' is excluded from it, so identification "
                    "rests on the normality of the errors."
                )
                category = SpecificationWarning if k in looped else None
                notes.append(Note(text, category).about(equation.label))
    return notes


def _check_quasi(data: Dataset, correlated: Correlated) -> None:
    """Refuse a correlation that would need more of an outcome than its mean."""
    for (k, own), (j, other) in itertools.permutations(enumerate(data.equations), 2):
        kind = own.outcome.kind
        if not (kind.quasi and correlated(j, k)):
            continue
        if kind.is_count or k in other.selectors or k in other.endogenous:
            why = (
                "is not a whole number"
                if kind.is_count
                else f"is a share that {other.label!r} uses"
            )
            raise InputError(
                f"Equation '{own.label}': the outcome {why}. Only its mean is modelled, which does "
                f"not tell how its error goes with that of '{other.label}'. Model it as linear() "
                "or tobit(), or set that correlation to zero with cov=."
            )


def _choice_notes(equation: Equation) -> list[Note]:
    if not (choice := equation.choice) or len(choice.levels) < 3:
        return []
    if equation.outcome.kind.extreme_value:
        text = (
            "a coefficient is an effect on the log odds of an alternative against the base. Its "
            "sign need not be that of the effect on the probability, which margins() gives."
        )
        return [Note(text).about(equation.label)]
    first = choice.others[0]
    text = f"utilities are over the base's, and the error of {first!r} has a variance of 1."
    notes = [Note(text).about(equation.label)]
    if not (choice.maps < 0).any():
        text = (
            "no regressor differs between the alternatives, so the data say almost nothing about "
            "their errors' covariance (Keane 1992), and the coefficients depend on its prior. "
            "Probabilities and margins do far less. Add an alt() term, or report those."
        )
        notes.append(Note(text, SpecificationWarning).about(equation.label))
    return notes


def _check_residual(equation: Equation) -> None:
    """Refuse an exact fit, whose posterior for sigma piles up at zero without limit."""
    if not equation.outcome.exact.all():
        return
    values = equation.bounds()[0]
    root = triangular_root([equation.design.compact, values[:, None]], equation.weights)
    residual = root[-1, -1] / np.sqrt(equation.count())
    if residual <= 1e-7 * values.std() + 1e-14 * abs(values.mean()):
        raise InputError(
            f"Equation '{equation.label}': the regressors reproduce the outcome exactly on its "
            f"{counted(len(values))}, so there is no error to estimate. Remove the terms that "
            "are made from the outcome, or use more rows."
        )


def _check_binary_loop(data: Dataset, loop: list[int], correlated: Correlated) -> None:
    labels, size = data.labels, len(data.equations)
    names = listing(labels[j] for j in loop)
    if any(correlated(j, k) for j in loop for k in range(size) if k not in loop):
        pairs = itertools.combinations(range(size), 2)
        apart = [(j, k) for j, k in pairs if correlated(j, k) and (j in loop) == (k in loop)]
        allowed = [(labels[j], labels[k]) for j, k in apart]
        raise InputError(
            f"{names} are a feedback loop of observed binary outcomes. Its errors are drawn afresh "
            "at each step, so they have no correlation with those of other equations. Pass "
            f"cov={allowed or 'independent'!r} if they are unrelated, or use latent() terms."
        )
    rows = data.equations[loop[0]].member
    columns = np.hstack([part for j in loop for part in exogenous(data, j, loop, rows)])
    count = sum(len(data.equations[j].design.names) for j in loop)
    count += sum(correlated(j, k) for j in loop for k in loop if j < k)
    cells = len(np.unique(columns @ np.sqrt(np.arange(2, columns.shape[1] + 2))))
    if (shown := cells * (2 ** len(loop) - 1)) < count:
        raise InputError(
            f"The loop of {names} is not identified: it has {count} parameters, and the data show "
            f"only {shown} probabilities. Give each equation a regressor that the others exclude."
        )


def _excludes(data: Dataset, j: int, k: int) -> bool:
    """Say whether equation k has a regressor that adds to those of equation j."""
    if data.absorbs:
        shared = (data.equations[j].member & data.equations[k].member).any()
        return bool(shared and strength(data, j, [k], []).instruments)
    equation = data.equations[j]
    rows = equation.member & data.equations[k].member
    own = exogenous(data, j, [], rows)
    others = exogenous(data, k, [j], rows)[:1]
    for source in (data.equations[term.source] for term in data.equations[k].latent):
        others.append(columns_on(source, rows, source.design.matrix))
    root = triangular_root([*own, *others])
    return span(root).shape[1] > span(root[:, : sum(part.shape[1] for part in own)]).shape[1]


def _check_instruments(data: Dataset, j: int, linear: list[int], suspect: list[int]) -> None:
    """Check the order condition for each endogenous regressor alone, and for all together."""
    for group in [[k] for k in linear] + ([linear] if len(linear) > 1 else []):
        names = list(dict.fromkeys(data.equations[k].modelled[0] for k in group))
        if (count := strength(data, j, group, suspect).instruments) < len(names):
            raise InputError(
                f"Equation '{data.labels[j]}': the endogenous {listing(names)} "
                f"{'has' if len(names) == 1 else 'have'} {counted(count, 'instrument')}, and each "
                "needs one. Add a variable to the first stage that is excluded here, or set the "
                "correlation of their errors to zero with cov=."
            )
