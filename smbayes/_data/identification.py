"""Faults of identification that a proper prior would hide."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.basis import triangular_root
from smbayes._data.dataset import Dataset, Equation
from smbayes._errors import InputError, Note, counted, listing
from smbayes._typing import Floats, Mask

_WEAK_F = 10


def identification_notes(data: Dataset, correlated: Callable[[int, int], bool]) -> list[Note]:
    """Raise where an equation is not identified, and note where it is only weakly."""
    notes = []
    for j, equation in enumerate(data.equations):
        _check_residual(equation)
        linear = [
            k
            for k in sorted(equation.endogenous)
            if correlated(j, k) and data.equations[k].outcome.exact.all()
        ]
        notes += _check_instruments(data, j, linear, correlated)
        for k in sorted((equation.endogenous | equation.selectors) - set(linear)):
            other = data.equations[k]
            rows = equation.member & other.member
            if correlated(j, k) and not _excluded(equation, [_columns(other, rows)], rows):
                text = (
                    f"no regressor of '{other.label}' is excluded from it, so identification "
                    "rests on the normality of the errors."
                )
                notes.append(Note(text).about(equation.label))
    return notes


def _check_residual(equation: Equation) -> None:
    """Refuse an exact fit, whose posterior for sigma piles up at zero without limit."""
    if not equation.outcome.exact.all():
        return
    values = equation.bounds()[0]
    root = triangular_root([equation.design.matrix, values[:, None]], equation.weights)
    residual = root[-1, -1] / np.sqrt(equation.count())
    if residual <= 1e-7 * values.std() + 1e-14 * abs(values.mean()):
        raise InputError(
            f"Equation '{equation.label}': the regressors reproduce the outcome exactly on its "
            f"{counted(len(values))}, so there is no error to estimate. Remove the terms that "
            "are made from the outcome, or use more rows."
        )


def _columns(equation: Equation, rows: Mask, which: list[int] | None = None) -> Floats:
    """Return design columns on some of the system's rows, as zeros where it has none."""
    matrix = equation.design.matrix if which is None else equation.design.matrix[:, which]
    if np.array_equal(rows, equation.member):
        return matrix
    result = np.zeros((rows.sum(), matrix.shape[1]))
    result[equation.member[rows]] = matrix[rows[equation.member]]
    return result


def _span(root: Floats) -> Floats:
    """Return an orthonormal basis for the span of some columns of a triangular root."""
    sizes = np.linalg.norm(root, axis=0)
    return linalg.orth(root[:, sizes > 0] / sizes[sizes > 0], rcond=1e-10)


def _excluded(equation: Equation, candidates: list[Floats], rows: Mask) -> int:
    """Return how many dimensions the candidates add to the equation's own regressors."""
    own = [np.ones((rows.sum(), int(equation.outcome.kind == "oprobit"))), _columns(equation, rows)]
    root = triangular_root([*own, *candidates], None)
    width = sum(part.shape[1] for part in own)
    return int(_span(root).shape[1] - _span(root[:, :width]).shape[1])


def _tainted(data: Dataset, k: int, by: set[int]) -> list[int]:
    """Return the design columns of equation k that are made from these equations' outcomes."""
    names = {name for other in by for name in data.equations[other].modelled}
    coding = data.equations[k].design.coding
    return [i for i, term in enumerate(coding.by_column()) if coding.sources(term) & names]


def _instruments(
    data: Dataset, j: int, k: int, rows: Mask, correlated: Callable[[int, int], bool]
) -> list[Floats]:
    """Return what moves outcome k and is unrelated to the error of equation j."""
    source = data.equations[k]
    upstream = {
        i for i in source.endogenous if correlated(j, i) and data.equations[i].outcome.exact.all()
    }
    tainted = _tainted(data, k, upstream)
    parts = [
        _columns(source, rows, [i for i in range(len(source.design.names)) if i not in tainted])
    ]
    if source.design.offset is not None:
        parts.append(np.zeros((rows.sum(), 1)))
        parts[-1][source.member[rows], 0] = source.design.offset[rows[source.member]]
    return parts + [p for i in sorted(upstream) for p in _instruments(data, j, i, rows, correlated)]


def _check_instruments(
    data: Dataset, j: int, linear: list[int], correlated: Callable[[int, int], bool]
) -> list[Note]:
    if not linear:
        return []
    equation = data.equations[j]
    groups = [[k] for k in linear] + [linear] * (len(linear) > 1)
    for group in groups:
        rows = equation.member & np.logical_or.reduce([data.equations[k].member for k in group])
        parts = [part for k in group for part in _instruments(data, j, k, rows, correlated)]
        names = list(dict.fromkeys(data.equations[k].modelled[0] for k in group))
        if (found := _excluded(equation, parts, rows)) < len(names):
            raise InputError(
                f"Equation '{equation.label}': the endogenous {listing(names)} "
                f"{'has' if len(names) == 1 else 'have'} {counted(found, 'instrument')}, and each "
                "needs one. Add a variable to the first stage that is excluded here, or set the "
                "correlation of their errors to zero with cov=."
            )
    notes = []
    for k in linear:
        strength = first_stage_f(data, j, k, linear)
        if strength < _WEAK_F:
            text = (
                f"the instruments for '{data.equations[k].label}' are weak (first-stage F = "
                f"{strength:.2f}, below {_WEAK_F}). Its effect has a long-tailed posterior that "
                "depends on the prior, so report the interval and not the standard deviation."
            )
            notes.append(Note(text, SpecificationWarning).about(equation.label))
    return notes


def first_stage_f(data: Dataset, j: int, k: int, linear: list[int]) -> float:
    """Return the F statistic of the excluded instruments, given j's exogenous regressors."""
    equation, source = data.equations[j], data.equations[k]
    rows = equation.member & source.member
    tainted = _tainted(data, j, set(linear))
    exogenous = [i for i in range(len(equation.design.names)) if i not in tainted]
    controls = [np.ones((rows.sum(), 1)), _columns(equation, rows, exogenous)]
    values = source.outcome.values[rows[source.member], None]
    weights = None if data.weights is None else data.weights[rows]
    root = triangular_root([*controls, _columns(source, rows), values], weights)
    small, large = _span(root[:, : 1 + len(exogenous)]), _span(root[:, :-1])
    left = [np.sum((root[:, -1] - span @ (span.T @ root[:, -1])) ** 2) for span in (small, large)]
    added, spare = (
        large.shape[1] - small.shape[1],
        source.count(rows[source.member]) - large.shape[1],
    )
    if not added or spare < 1:
        return np.inf
    return float((left[0] - left[1]) / added / (left[1] / spare))
