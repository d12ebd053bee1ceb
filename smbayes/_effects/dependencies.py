"""How each outcome reaches the equations that use it, as learnt from the estimation data.

A formula's terms are arbitrary code, so they are probed. An outcome's column is rebuilt from its
equation's state alone, and then from its value. The first copy that leaves a term unchanged tells
how much the term needs, and so whether predictions sum over states or integrate over values.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.endogenous_terms import LINEAR_LOOP
from smbayes._data.expressions import Expression, Factor
from smbayes._data.table import Columns
from smbayes._effects.inversion import OUTCOME, inverse, undo
from smbayes._effects.jumps import find_shape, has_kink, is_numeric
from smbayes._effects.system_spec import EquationInfo, SystemSpec
from smbayes._errors import InputError
from smbayes._outcomes.continuous import BETWEEN, HIGH, LOW
from smbayes._typing import Ints

# What must be known of an outcome to evaluate its uses: only its state, its value, its value in a
# way that jumps, or more than its equations tell.
STATE, VALUE, JUMPS, HIDDEN = range(4)
_PROBE = 3000  # rows


@dataclass(frozen=True)
class OutcomeDependencies:
    """What predictions need to know of the data, apart from any rows.

    Attributes
    ----------
    templates : dict
        Each column with no rows, to say what kind it is.
    ranges : list of dict
        For each equation, the least and the greatest value of its numeric inputs.
    cross_row : list of str
        The expressions whose value on a row depends on other rows.
    examples : list of Column
        For each equation, a value of its modelled column in each of its states.
    inverses : list
        For each equation, how to get that column from a continuous outcome, if that is known.
    as_regressor, as_condition, as_itself : dict
        For each modelled column, which of `STATE`, `VALUE`, `JUMPS` or `HIDDEN` such uses need.
    """

    templates: dict[str, Column]
    ranges: list[dict[str, tuple[float, float]]]
    cross_row: list[str]
    examples: list[Column]
    inverses: list[Expression | None]
    as_regressor: dict[str, int]
    as_condition: dict[str, int]
    as_itself: dict[str, int]


def find_dependencies(data: Dataset, spec: SystemSpec) -> OutcomeDependencies:
    """Probe the data for all that `OutcomeDependencies` holds."""
    table = Columns(data.columns, len(data.index))
    pairs = list(zip(data.equations, spec.equations, strict=True))
    states = [state_codes(equation, info) for equation, info in pairs]
    examples = [_examples(table, *pair, codes) for pair, codes in zip(pairs, states, strict=True)]
    inverses = [_checked_inverse(table, equation) for equation in data.equations]
    modes: list[dict[str, int]] = [{}, {}, {}]
    for name in dict.fromkeys(name for info in spec.equations for name in info.modelled):
        owners = spec.owners(name)
        copies = _rebuilt(data, spec, owners, name, states, examples, inverses)
        covered = np.logical_or.reduce([data.equations[k].member for k in owners])
        terms = [
            (x, e.member & covered) for e, r in pairs for x in _inputs(r) if not _is_solved(x, r)
        ]
        tests = [(x, covered) for _, r in pairs if r.condition for x in r.condition.atoms]
        itself = [(Expression(name, "_column0", [(name, "factor")], [name], {}), covered)]
        for found, uses in zip(modes, (terms, tests, itself), strict=True):
            needs = [
                _need(use, table, _probe(on), name, copies)
                for use, on in uses
                if name in use.columns
            ]
            found[name] = max(needs, default=STATE)
    cross_row = [
        expression.code
        for equation, info in pairs
        for expression in _inputs(info) + (info.condition.atoms if info.condition else [])
        if not expression.plain and _reads_other_rows(expression, table, equation, info)
    ]
    templates = {name: _without_text(c).subset(np.arange(0)) for name, c in data.columns.items()}
    ranges = [_ranges(table, equation, info) for equation, info in pairs]
    return with_jumps(
        OutcomeDependencies(templates, ranges, cross_row, examples, inverses, *modes), data, spec
    )


def with_jumps(
    dependencies: OutcomeDependencies, data: Dataset, spec: SystemSpec
) -> OutcomeDependencies:
    """Mark the outcomes with whose value a numeric term or its slope jumps, as in `w // 10`."""
    table, needs = Columns(data.columns, len(data.index)), dict(dependencies.as_regressor)
    for equation, info in zip(data.equations, spec.equations, strict=True):
        for part in (part for part in _inputs(info) if part.code not in info.coding.levels):
            for name in part.columns:
                if needs.get(name) != VALUE or not is_numeric(table, name):
                    continue
                where = part, table, _probe(equation.member), name
                if part.code not in dependencies.cross_row and (
                    find_shape(*where).broken or has_kink(*where)
                ):
                    needs[name] = JUMPS
    return replace(dependencies, as_regressor=needs)


def state_codes(equation: Equation, info: EquationInfo) -> Ints:
    """Return the position in `info.states` of the state on each of an equation's rows."""
    outcome = equation.outcome
    if info.kind.is_share:  # no state is seen, and one share inside (0, 1) stands for both
        return np.zeros(len(outcome.values), dtype=np.int64)
    if info.categorical:
        return outcome.values.astype(np.int64)
    codes = np.full(len(outcome.values), info.states.index(BETWEEN))
    for state, end in ((LOW, outcome.lower), (HIGH, outcome.upper)):
        if state in info.states:
            codes[np.isinf(end)] = info.states.index(state)
    return codes


def _inputs(info: EquationInfo) -> list[Expression]:
    return [*info.coding.expressions, *info.limits.values()]


def _is_solved(use: Expression, info: EquationInfo) -> bool:
    """Say whether a factor is a continuous outcome in a loop, which is never evaluated."""
    terms = info.coding.by_column()
    return any(
        terms[term.position].codes == [use.code]
        for term in info.endogenous_terms
        if term.kind == LINEAR_LOOP
    )


def _probe(where: np.ndarray) -> Ints:
    rows = np.flatnonzero(where)
    return rows[:: 1 + len(rows) // (30 * _PROBE)]


def _without_text(column: Column) -> Column:
    """Keep only the numbers of a column that was read from text."""
    return column if column.numbers is None else replace(column, labels=None)


def _ranges(
    table: Columns, equation: Equation, info: EquationInfo
) -> dict[str, tuple[float, float]]:
    found = {}
    for name in info.inputs:
        if (values := table[name].numbers) is not None and values.ndim == 1:
            values = values if equation.member.all() else values[equation.member]
            found[name] = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    return found


def _examples(table: Columns, equation: Equation, info: EquationInfo, states: Ints) -> Column:
    rows, each = np.flatnonzero(equation.member), range(len(info.states))
    if info.kind.is_share:
        inside = rows[[np.argmin(abs(equation.outcome.values - 0.5))] * 2]
        return _without_text(table[info.modelled[0]].subset(inside))
    first = np.array([np.argmax(states == state) for state in each])
    found = _without_text(table[info.modelled[0]].subset(rows[first]))
    return found.overwrite(states[first] != each, zero=False)


def _checked_inverse(table: Columns, equation: Equation) -> Expression | None:
    """Return the map from a continuous outcome to its column, if it reproduces the data."""
    column, kind = table[equation.modelled[0]].numbers, equation.outcome.kind
    if kind.categorical or not kind.has_value or column is None:
        return None
    stored = any(table[name].stored for name in equation.values[0].columns)
    if stored or (formula := inverse(equation.values[0])) is None:
        return None
    own = np.flatnonzero(equation.outcome.exact | kind.is_count)[:_PROBE]
    rows = np.flatnonzero(equation.member)[own]
    some = {name: table[name].subset(rows) for name in formula.columns if name != OUTCOME}
    some[OUTCOME] = Column(OUTCOME, "number", equation.outcome.values[own])
    return formula if _same(undo(formula, Columns(some, len(rows))), column[rows]) else None


def _rebuilt(
    data: Dataset,
    spec: SystemSpec,
    owners: list[int],
    name: str,
    states: list[Ints],
    examples: list[Column],
    inverses: list[Expression | None],
) -> list[Column]:
    """Return a column as its equations' states would give it, and as their values would."""
    if not all(spec.equations[k].kind.has_value for k in owners):
        return []
    column, size = _without_text(data.columns[name]), len(data.index)
    copies = [column, column]
    # In a hurdle the event comes first, and the amount then takes its place.
    for k in sorted(owners, key=lambda k: bool(set(spec.equations[k].selectors) & set(owners))):
        member, codes = data.equations[k].member, np.zeros(size, dtype=np.int64)
        codes[member] = states[k]
        typical = examples[k].subset(codes)
        copies[0] = copies[0].where(member, typical)
        copies[1] = copies[1].where(member, column if inverses[k] else typical)
    return copies


def _need(use: Expression, table: Columns, rows: Ints, name: str, copies: list[Column]) -> int:
    """Return the least that one expression needs of a column, given the `_rebuilt` copies."""
    rows = rows[~use.missing(table)[rows]]
    actual = _plain(use, table, rows)
    for need, copy in zip((STATE, VALUE), copies, strict=False):
        if _same(_plain(use, table.replacing({name: copy}), rows), actual):
            return (
                JUMPS if need == VALUE and actual is not None and actual.dtype.kind != "f" else need
            )
    return HIDDEN


def _plain(expression: Expression, table: Columns, rows: Ints) -> np.ndarray | None:
    try:
        value = expression.evaluate(table, rows)
    except InputError:
        return None
    return np.asarray(value.data).astype(object) if isinstance(value, Factor) else np.asarray(value)


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        size = np.abs(second[np.isfinite(second)]).max(initial=0)
        return np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())


def _reads_other_rows(
    expression: Expression, table: Columns, equation: Equation, info: EquationInfo
) -> bool:
    """Say whether some parts of the rows, taken alone, give other values than they do together."""
    if not expression.columns:
        return False
    if any(table[name].stored for name in expression.columns):
        return True
    tested = info.condition is not None and expression in info.condition.atoms
    rows = np.flatnonzero((tested | equation.member) & ~expression.missing(table))
    rows = rows[:: 1 + len(rows) // _PROBE]
    if (together := _plain(expression, table, rows)) is None or not len(rows):
        return False
    keys = table[expression.columns[0]].keys
    order = np.argsort(keys[rows].reshape(len(rows), -1)[:, 0])
    parts: Iterable[Ints] = [order[: 1 + len(rows) // 3], order[::-2], order[-1:]]
    return not all(_same(_plain(expression, table, rows[part]), together[part]) for part in parts)
