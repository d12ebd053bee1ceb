"""Regressors whose missing values are imputed."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from smbayes._data.binding import BoundEquation
from smbayes._data.columns import Column
from smbayes._data.expressions import Expression, Factor
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, counted, listing
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class MissingRegressor:
    """A regressor with missing values.

    Attributes
    ----------
    rows : ndarray
        Where some equation needs it.
    states : Column or None
        Its two values, if it is binary.
    logged : bool
        Whether it is modelled on the log scale, since its terms need it to be positive.
    prior_scale : float
        How many times the default prior of its probit is widened.
    """

    name: str
    rows: Mask
    states: Column | None
    logged: bool
    prior_scale: float = 1.0

    def numbers(self, column: Column) -> Floats:
        """Return the column as its model sees it, with NaN where it is missing or not needed."""
        seen = self.rows & ~column.missing
        if self.states is not None:
            return np.where(seen, column.keys == self.states.keys[1], np.nan)
        values = np.where(seen, column.keys, np.nan)
        return np.log(values) if self.logged else values

    def column(self, numbers: Floats) -> Column:
        """Return the column that holds these values of its model."""
        if self.states is not None:
            return self.states.subset(numbers.astype(np.int64))
        return Column(self.name, "number", np.exp(numbers) if self.logged else numbers)


def imputable(equations: list[BoundEquation]) -> list[str]:
    """Return the columns that only terms read. The others decide samples, outcomes or limits."""
    fixed, names = set(), []
    for equation in equations:
        parts = [*equation.outcome.values, *equation.outcome.limits.values()]
        parts += equation.het.expressions if equation.het else []
        fixed |= {name for part in parts + equation.design.offsets for name in part.columns}
        fixed |= set(equation.condition_columns)
        names += [name for factor in equation.design.factors.values() for name in factor.required]
    return [name for name in dict.fromkeys(names) if name not in fixed]


def find_missing_regressors(
    equations: list[BoundEquation], member: list[Mask], table: Table
) -> tuple[list[MissingRegressor], dict[str, Column], list[Note]]:
    """Return the missing regressors, their columns filled with stand-ins, and notes.

    The stand-ins only let a design be built, and its transforms be learnt.
    """
    missing_regressors, filled, notes = [], {}, []
    for name in imputable(equations):
        users = [j for j, equation in enumerate(equations) if name in equation.input_columns]
        rows, column = np.logical_or.reduce([member[j] for j in users]), table[name]
        if not (lacking := rows & column.missing).any():
            continue
        seen = np.flatnonzero(rows & ~column.missing)
        factors = [f for j in users for f in equations[j].design.factors.values()]
        missing_regressors.append(
            _read_regressor(column, rows, seen, [f for f in factors if name in f.columns], table)
        )
        # The stand-ins are quantiles of the rest, so transforms learn what those would teach.
        ranked, count = seen[np.argsort(column.keys[seen], kind="stable")], lacking.sum()
        spots = (np.random.default_rng(len(missing_regressors)).permutation(count) + 0.5) / count
        source = np.arange(table.size)
        source[lacking] = ranked[(spots * len(seen)).astype(np.int64)]
        filled[name] = column.subset(source)
        model = (
            "a probit"
            if missing_regressors[-1].states
            else "a regression" + (" of its log" if missing_regressors[-1].logged else "")
        )
        text = f"'{name}' is imputed on {counted(count)}, from {model} on the other regressors."
        notes.append(Note(text))
    if missing_regressors:
        notes.append(Note("Imputed values are taken as missing at random."))
    return missing_regressors, filled, notes


def _read_regressor(
    column: Column, rows: Mask, seen: Ints, factors: list[Expression], table: Table
) -> MissingRegressor:
    name, remedy = column.name, "or leave those rows out with subset=."
    if column.keys.ndim > 1:
        raise InputError(f"'{name}' is a matrix, which cannot be imputed. Make it columns.")
    column.take(seen)  # raises if numbers are spoiled by text
    values, first = np.unique(column.keys[seen], return_index=True)
    if len(values) < 2 or len(seen) < 5:
        raise InputError(
            f"'{name}' has {counted(len(values), 'value')} on {counted(len(seen))}, too few to "
            f"impute the rest from. Remove the term, {remedy}"
        )
    if len(values) == 2:
        return MissingRegressor(name, rows, column.subset(seen[first]), False)
    if tangled := [f.code for f in factors if any(table[c].stored for c in f.columns)]:
        raise InputError(
            f"'{tangled[0]}' depends on other rows, so '{name}' cannot be imputed in it. Store the "
            f"term as a column of its own, {remedy}"
        )
    complete = seen[~np.logical_or.reduce([factor.missing(table) for factor in factors])[seen]]
    coded = [f.code for f in factors if not _is_numeric(f.evaluate(table, complete))]
    if coded or column.numbers is None:
        raise InputError(
            f"Only continuous and binary regressors are imputed, but '{name}' has {len(values):,} "
            f"values and enters as the factor {listing(coded)}. Make 'missing' one of its levels, "
            f"store a binary one as a column of its own, {remedy}"
        )
    if jumps := [f.code for f in factors if _is_stepped(f, table, complete, name)]:
        raise InputError(
            f"'{jumps[0]}' is a step function of '{name}', which cannot be imputed. Store the term "
            f"as a column of its own, {remedy}"
        )
    reach = 3 * (values[-1] - values[0])
    trials = {False: values[[0, -1]] + [-reach, reach], True: values[[0, -1]] * [0.01, 100]}
    for logged in (False, True)[: 1 + (values[0] > 0)]:
        if all(_is_defined(factor, table, complete, name, trials[logged]) for factor in factors):
            return MissingRegressor(name, rows, None, logged)
    raise InputError(
        f"A term of '{name}' has no value outside the range that is seen, so it cannot be "
        f"imputed. Use powers in place of a spline, store the term as a column of its own, {remedy}"
    )


def _is_numeric(value: object) -> bool:
    return not isinstance(value, Factor) and np.asarray(value).dtype.kind in "iuf"


def _is_stepped(factor: Expression, table: Table, rows: Ints, name: str) -> bool:
    """Say whether a term changes over the range that is seen, but not with a small shift."""
    learnt, numbers = factor.learn(table, rows, None)[1], table[name].keys.copy()
    low, high = numbers[rows].min(), numbers[rows].max()
    grid = np.random.default_rng(0).uniform(low, high, len(rows))

    def at(values: Floats) -> Floats:
        numbers[rows] = values
        moved = table.replacing({name: Column(name, "number", numbers.copy())})
        return np.asarray(learnt.evaluate(moved, rows), dtype=float)

    here, near = at(grid), at(grid + 1e-7 * (grid.mean() - grid))
    return bool((here == near).all() and (here != at(grid[::-1])).any())


def _is_defined(factor: Expression, table: Table, rows: Ints, name: str, ends: Floats) -> bool:
    """Say whether a term is finite at two far values, and there heeds no other row."""
    learnt = factor.learn(table, rows, None)[1]
    numbers = table[name].keys.copy()
    numbers[rows[:2]] = ends
    moved: Mapping[str, Column] = {name: Column(name, "number", numbers)}
    try:
        alone, among = (learnt.evaluate(table.replacing(moved), rows[:n]) for n in (2, len(rows)))
    except InputError:
        return False
    return bool(np.isfinite(np.asarray(alone)).all() and np.allclose(alone, np.asarray(among)[:2]))
