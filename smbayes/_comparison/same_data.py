"""The check that fits explain the same observations, and what puts them on one scale."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.util import hash_array

from smbayes._comparison.candidate import Candidate
from smbayes._comparison.limits import point_masses
from smbayes._comparison.scales import column_scale, log_jacobian
from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, listing
from smbayes._typing import Floats, Ints

_TABLE = " For a table of estimates alone, use smb.etable."
_UNCHECKED = "A custom posterior's data cannot be checked: they must be the same in every model."


@dataclass(frozen=True)
class SameData:
    """How some fits come to explain the same data.

    Attributes
    ----------
    alike : bool
        Whether their outcomes are the same as they stand, so that parameters mean the same.
    by_row : dict
        The log Jacobian that one observation of each row gains, by model. Empty if they are alike.
    totals : ndarray
        Its weighted sum in each model.
    """

    alike: bool
    by_row: dict[Any, Floats]
    totals: Floats
    notes: list[str]


def check_same_data(fits: Mapping[Any, Candidate]) -> SameData:
    """Raise unless the systems give the probability or density of the same columns and rows."""
    systems = {name: data for name, each in fits.items() if (data := each.evidence.observations)}
    notes = [_UNCHECKED] if len(systems) < len(fits) else []
    pairs = list(itertools.pairwise(systems))
    for first, second in pairs:
        one, other = systems[first], systems[second]
        if not _same(_rows(one), _rows(other)):
            raise InputError(
                f"'{first}' and '{second}' are fitted to different rows or weights ({one.nobs:,} "
                f"and {other.nobs:,} observations). Refit on a common sample, as with "
                "subset=data[regressors of every model].notna().all(axis=1)." + _TABLE
            )
    if all(_same(_cells(systems[a]), _cells(systems[b])) for a, b in pairs):
        return SameData(True, {}, np.zeros(len(fits)), notes)
    for first, second in pairs:
        if not _same(_column_cells(systems[first]), _column_cells(systems[second])):
            raise _different(systems, first, second)
    by_row = {name: log_jacobian(data) for name, data in systems.items()}
    totals = {name: data.weights.multiplier @ by_row[name] for name, data in systems.items()}
    notes = [text + " Its density is taken as that of the columns themselves." for text in notes]
    note = _explanation(systems, [name for name in systems if by_row[name].any()])
    return SameData(False, by_row, np.array([totals.get(n, 0.0) for n in fits]), [note, *notes])


def paired_order(data: Dataset, same: SameData) -> Ints:
    """Return an order of the rows that is the same in every model, also where labels repeat."""
    return np.argsort(_cells(data) if same.alike else _column_cells(data), kind="stable")


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(np.sort(one), np.sort(other))


def _outcomes(data: Dataset) -> str:
    return listing(dict.fromkeys(f"{e.outcome.kind}({e.values[0].code})" for e in data.equations))


def _explanation(systems: Mapping[Any, Dataset], transformed: list[Any]) -> str:
    each = "; ".join(f"{name}: {_outcomes(data)}" for name, data in systems.items())
    text = f"The models describe the same data in different ways ({each}). "
    if transformed:
        text += (
            "The evidence, AIC and BIC are on the scale of the columns themselves: they include "
            f"the log Jacobian of {listing(transformed, 20)}, unlike each fit's own figures. "
        )
    else:
        text += "Each gives the same rows a probability, and the others a density. "
    return text + "The estimates are on each model's own scale, so they cannot be compared."


def _different(systems: Mapping[Any, Dataset], first: Any, second: Any) -> InputError:
    one, other = systems[first], systems[second]
    if not _same(_densities(one, values=False), _densities(other, values=False)):
        reason = (
            "On some rows one has a density where the other has a probability, or nothing. A "
            "two-part model matches a Tobit if its second part covers just the uncensored rows."
        )
    elif not _same(_densities(one), _densities(other)):
        reason = (
            "Their continuous outcomes hold different numbers. Logs, arcsinh and changes of units "
            "are allowed for if every formula makes them from one column, as np.log(y) does."
        )
    else:
        reason = "Their discrete or censored outcomes are not the same events."
    return InputError(
        f"'{first}' and '{second}' explain different outcomes, or the same ones on different rows: "
        f"{_outcomes(one)} against {_outcomes(other)}. {reason} Refit with the same outcomes on a "
        "common sample. To test a link between equations, keep them all and use "
        "cov='independent'." + _TABLE
    )


def _rows(data: Dataset) -> np.ndarray:
    """Return a hash of each row's label and weight."""
    return np.asarray(hash_array(data.row_keys() + hash_array(data.weights.multiplier.copy())))


def _cell(lower: Floats, upper: Floats | None = None) -> np.ndarray:
    """Return a hash of each pair of bounds, or of each discrete value."""
    upper = np.full(len(lower), np.nan) if upper is None else upper
    return np.asarray(hash_array(hash_array(lower + 0.0) + 3 * hash_array(upper + 0.0)))


def _cells(data: Dataset) -> np.ndarray:
    """Return a hash of all that is seen of each row, whichever equations it is seen in."""
    total = _rows(data)
    for equation in data.equations:
        outcome = equation.outcome
        outcome = equation.as_written().outcome
        ends = [outcome.values] if outcome.discrete else [outcome.lower, outcome.upper]
        total[equation.member] += _cell(*ends)
    return total


def _densities(data: Dataset, *, values: bool = True) -> np.ndarray:
    """Return a hash of each row with the columns' values that have a density, or their number."""
    total = _rows(data)
    for equation in (e for e in data.equations if not e.outcome.discrete):
        seen = column_scale(data, equation).lower if values else np.ones(equation.member.sum())
        total[equation.member] += _cell(seen, seen) * equation.outcome.exact
    return total


def _column_cells(data: Dataset) -> np.ndarray:
    """Return `_cells`, alike for a column and its log, and for a Tobit's limit and a hurdle."""
    total, rows = _densities(data), _rows(data)
    masses, hurdles = point_masses(data)
    for mass in masses:
        # A mass is known by its rows, whichever side it is on and however a probit codes it.
        passed, at = hash_array(rows[mass.at].sum(keepdims=True) + np.arange(2, dtype=np.uint64))
        total[mass.passed] += passed
        total[mass.at] += at
    for j, equation in enumerate(data.equations):
        outcome = equation.outcome
        if outcome.discrete and j not in hurdles:
            total[equation.member] += _cell(outcome.values)
        elif not outcome.kind.has_value:
            scale = column_scale(data, equation)
            total[equation.member] += _cell(scale.lower, scale.upper) * ~outcome.exact
    return total
