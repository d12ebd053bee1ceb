"""Complete and quasi-complete separation, which a proper prior would hide."""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from smbayes._data.choice import Choice
from smbayes._data.dataset import Equation
from smbayes._errors import Note, listing
from smbayes._typing import Floats, Ints

_BATCH = 2000
_TOLERANCE = 1e-7


def separation_note(equation: Equation) -> Note | None:
    """Return a warning if the likelihood rises for ever along some direction of coefficients."""
    if equation.outcome.kind == "linear" or not equation.design.names:
        return None
    matrix, basis = equation.design.matrix, equation.basis
    if equation.choice:
        matrix = _advantages(equation.choice, matrix, equation.outcome.values)
        rows = matrix @ basis.inverse
        direction = _farkas(rows.__getitem__, rows.__matmul__, rows.sum(axis=0), len(rows))
    else:
        direction = _direction(equation, matrix, basis.centre, basis.inverse)
    if direction is None:
        return None
    spread = matrix.std(axis=0)
    shares = np.abs(basis.inverse @ direction[: len(spread)]) * spread
    involved = np.flatnonzero(shares > 1e-5 * shares.max())
    # The direction found may mix in bystanders. Name the columns that separate alone, if any do.
    alone = [
        i for i in involved if not equation.choice and _separates_alone(equation, matrix[:, i])
    ]
    names = [equation.coefficient_names[i] for i in alone or involved]
    text = (
        f"perfect separation: {listing(names)} predict{'s' if len(names) == 1 else ''} the outcome "
        "exactly on some rows. The data bound such a coefficient on one side only, so the prior "
        "determines its size. Drop or merge the term, or state a prior for it."
    )
    return Note(text, PerfectSeparationWarning).about(equation.label)


def _advantages(choice: Choice, matrix: Floats, states: Floats) -> Floats:
    """Return the columns of each chosen alternative less those of each other one."""
    parts = [
        matrix[states == state] @ np.tensordot(-choice.contrasts(state), choice.maps, 1)
        for state in range(len(choice.levels))
    ]
    return np.concatenate(parts, axis=1).reshape(-1, len(choice.names))


def _separates_alone(equation: Equation, column: Floats) -> bool:
    matrix = ((column - column.mean()) / column.std())[:, None]
    if equation.outcome.kind != "oprobit":
        matrix = np.column_stack([np.ones(len(column)), matrix])
    width = matrix.shape[1]
    return _direction(equation, matrix, np.zeros(width), np.eye(width)) is not None


def _direction(
    equation: Equation, matrix: Floats, centre: Floats, inverse: Floats
) -> Floats | None:
    """Return a change of coefficients and cutpoints that worsens no bound and improves some.

    Each finite bound gives a row of a matrix A, and the change b must have `A @ b >= 0`.
    """
    outcome = equation.outcome
    below, above = (np.flatnonzero(np.isfinite(end)) for end in (outcome.lower, outcome.upper))
    rows = np.concatenate([below, above])
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    cuts = len(outcome.cutpoint_names)
    cut = (outcome.values[rows] - (signs > 0)).astype(np.int64) if cuts else rows[:0]

    def pick(bounds: Ints) -> Floats:
        part = (matrix[rows[bounds]] - centre) @ inverse
        if cuts:
            part = np.hstack([part, -np.eye(cuts)[cut[bounds]]])
        return signs[bounds, None] * part

    def times(change: Floats) -> Floats:
        slopes = inverse @ change[: len(centre)]
        index = (matrix @ slopes - centre @ slopes)[rows]
        return signs * (index - change[len(centre) :][cut] if cuts else index)

    net = np.bincount(rows, signs, len(matrix))
    total = (net @ matrix - net.sum() * centre) @ inverse
    if cuts:
        total = np.append(total, -np.bincount(cut, signs, cuts))
    return _farkas(pick, times, total, len(rows))


def _farkas(
    pick: Callable[[Ints], Floats], times: Callable[[Floats], Floats], total: Floats, size: int
) -> Floats | None:
    """Find b with `A @ b >= 0` and not all zero, given A's rows, products and column sums.

    There is none exactly when positive weights sum A's rows to zero. Non-negative least squares
    finds such weights, or leaves b as its residual. A few rows usually settle it, so the rest
    are added only if they contradict b.
    """
    chosen = np.arange(0, size, max(1, size // _BATCH))
    while True:
        part = pick(chosen)
        weights = optimize.nnls(part.T, -total, maxiter=50 * len(total) + 3 * len(part))[0]
        residual = total + part.T @ weights
        if np.linalg.norm(residual) < 1e-4:
            return None
        direction = residual / np.linalg.norm(residual)
        slack = times(direction)
        against = np.setdiff1d(np.flatnonzero(slack < -_TOLERANCE), chosen)
        if not len(against):
            return direction if slack.max() > 100 * max(_TOLERANCE, -slack.min()) else None
        chosen = np.append(chosen, against[np.argsort(slack[against])[:_BATCH]])
