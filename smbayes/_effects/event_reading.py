"""From the text of `event=` or `given=` to an `Event`, refusing what the model cannot tell."""

import ast
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.columns import Column
from smbayes._data.conditions import TRUE, UNKNOWN, Condition, atom_truth, read_condition
from smbayes._data.expressions import Expression
from smbayes._data.names import caller_scope
from smbayes._data.table import Columns, Table
from smbayes._effects.context import EffectsContext
from smbayes._effects.dependencies import STATE, state_codes
from smbayes._effects.events import Event, Piece, fixed_limits, level_column, pieces
from smbayes._effects.inversion import OUTCOME, inverse, undo
from smbayes._errors import InputError, Unavailable, listing
from smbayes._typing import Mask

_ROWS = 997  # of a stand-in table. A caller's list of that length is taken for a column.
_MOST_CASES = 2000


def parse_condition(argument: str, code: Any, table: Table) -> Condition:
    """Read a condition that is the value of an argument, as formulas read theirs."""
    if not isinstance(code, str):
        raise InputError(f"{argument} must be a condition in quotes, such as 'a == 1 and b == 1'.")
    try:
        return read_condition(code.strip(), table, caller_scope())
    except SyntaxError:
        raise InputError(
            f"{argument}={code!r} cannot be read. Write it as in 'a == 1 and b == 1'."
        ) from None
    except InputError as error:
        raise InputError(f"{argument}={code!r}: {error}") from None


def read_event(context: EffectsContext, argument: str, code: Any) -> Event:
    """Return the event. One that is `given` has been observed."""
    context.require_distribution()
    spec, table = context.spec, _stand_in(context)
    condition = parse_condition(argument, code, table)
    try:
        if outside := [name for name in condition.columns if name not in table.names]:
            raise _no_constant(outside[0])
        owners = {name: _owners(context, condition, name) for name in condition.columns}
        for info in (spec.equations[k] for own in owners.values() for k in own):
            if info.kind.quasi:
                raise InputError(
                    f"only the mean of '{info.label}' is modelled, so its values have no "
                    "probabilities. Model the event in an equation of its own."
                )
        cuts: dict[int, list[float]] = {}
        for atom in condition.atoms:
            for name in atom.columns:
                for k in (k for k in owners[name] if not spec.equations[k].categorical):
                    cuts.setdefault(k, []).extend(_thresholds(context, atom, name, k))
        event = Event(spec, context.dependencies, condition, owners, cuts, argument == "given")
        _check_levels(condition, table)
        _check_possible(event)
    except InputError as error:
        raise InputError(f"{argument}={code!r}: {error}") from None
    return event


class _StandIn(Table):
    def adopt(self, name: str, values: Any) -> Column:
        raise _no_constant(name)


def _no_constant(name: str) -> InputError:
    return InputError(
        f"'{name}' reads rows of data. Work out the number beforehand, and compare with that."
    )


def _stand_in(context: EffectsContext) -> Table:
    """Return rows to read a condition on, where discrete outcomes take their own values in turn."""
    spec, dependencies, rows = context.spec, context.dependencies, np.arange(_ROWS)
    names, columns = list(dict.fromkeys([*dependencies.templates, *spec.labels])), {}
    for info, examples in zip(spec.equations, dependencies.examples, strict=True):
        if info.categorical:
            states = rows % len(info.states)
            if info.label not in dependencies.templates:
                columns[info.label] = level_column(info.label, info, states)
            columns[info.modelled[0]] = examples.subset(states)
    for name, template in dependencies.templates.items():
        if template.numbers is None and template.labels is not None:
            codes = rows % max(len(template.labels.categories), 1)
            labels = pd.Categorical.from_codes(codes, dtype=template.labels.dtype)
            columns[name] = replace(template, labels=labels)
    return _StandIn(pd.DataFrame(dict.fromkeys(names, rows + 1.0))).replacing(columns)


def _check_levels(condition: Condition, table: Table) -> None:
    """Raise if an outcome is matched against text that is none of its levels."""
    for node in ast.walk(ast.parse(condition.code, mode="eval")):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "isin":
            sides = [getattr(node.func, "value"), *node.args]  # noqa: B009
        else:
            continue
        values = (getattr(v, "value", 0) for side in sides for v in getattr(side, "elts", [side]))
        words = [value for value in values if isinstance(value, str)]
        for name in {getattr(side, "id", "") for side in sides} & {*condition.columns}:
            if (labels := table[name].labels) is not None and (
                unknown := [word for word in words if word not in labels.categories]
            ):
                raise InputError(
                    f"'{name}' has no level {listing(unknown)}. Its levels are "
                    f"{listing(labels.categories, 12)}."
                )


def _owners(context: EffectsContext, condition: Condition, name: str) -> list[int]:
    """Return the equations that settle the comparisons on a column or a label."""
    spec = context.spec
    if name not in context.dependencies.templates and name in spec.labels:
        return [spec.labels.index(name)]
    if not (owners := spec.owners(name)):
        raise InputError(
            f"'{name}' is not an outcome. To choose rows by a regressor, use subset=, and to set "
            "its value, at=."
        )
    # In a hurdle the event comes first, and the amount then takes its place.
    owners.sort(key=lambda k: bool(set(spec.equations[k].selectors) & set(owners)))
    atoms = [atom for atom in condition.atoms if name in atom.columns]
    for at, k in enumerate(owners):
        later = [j for j in owners[at + 1 :] if k in spec.equations[j].selectors]
        if not spec.equations[k].categorical:
            continue
        if spec.equations[k].kind.is_share:
            raise InputError(
                f"only the mean of the share '{name}' is modelled, so a condition on it has no "
                "probability. Model that event with a probit, or the share with a Tobit."
            )
        if later and _state_tells(context, atoms, name, k, []):
            return [j for j in owners if j not in later]
        if not _state_tells(context, atoms, name, k, later):
            raise InputError(
                f"its equation tells only whether {spec.equations[k].values[0].code}, which does "
                f"not settle this condition on '{name}'. Write it with that event."
            )
    return owners


def _state_tells(
    context: EffectsContext, atoms: list[Expression], name: str, k: int, later: list[int]
) -> bool:
    """Say whether k's state settles the comparisons, on its rows that `later` ones leave."""
    try:
        data = context.rows()
    except Unavailable:
        if context.dependencies.as_itself[name] == STATE:
            return True
        raise
    member, codes = data.equations[k].member, np.zeros(len(data.index), dtype=np.int64)
    codes[member] = state_codes(data.equations[k], context.spec.equations[k])
    rows, table = member & ~context.covered(later) if later else member, outcome_table(context)
    typical = table.replacing({name: context.dependencies.examples[k].subset(codes)})
    return all((atom_truth(a, table, rows) == atom_truth(a, typical, rows)).all() for a in atoms)


def outcome_table(context: EffectsContext) -> Columns:
    """Return the fit's columns, with each outcome under its label too."""
    data = context.rows()
    columns, size = dict(data.columns), len(data.index)
    for equation, info in zip(data.equations, context.spec.equations, strict=True):
        if info.label not in columns:
            values = np.zeros(size)
            values[equation.member] = equation.outcome.values
            own = (
                level_column(info.label, info, values.astype(np.int64))
                if info.categorical
                else Column(info.label, "number", values)
            )
            columns[info.label] = own.overwrite(~equation.member, zero=False)
    return Columns(columns, size)


def rows_where(context: EffectsContext, event: Event) -> Mask:
    """Return the estimation rows on which an event is seen to hold."""
    table, truths = outcome_table(context), []
    for info in (context.spec.equations[k] for k in event.cuts):
        if not info.kind.has_value:
            raise InputError(
                f"'{info.label}' is seen only in intervals, so the data do not tell which rows "
                f"meet '{event.condition.code}'. Name the rows to use with subset=."
            )
    for atom in event.condition.atoms:
        seen = np.ones(table.size, dtype=bool)
        for name in atom.required:
            seen &= context.covered(event.owners[name])
        truths.append(atom_truth(atom, table, seen))
    return np.asarray(event.condition.combine(truths) == TRUE)


def _thresholds(context: EffectsContext, atom: Expression, name: str, k: int) -> list[float]:
    """Return the values of a continuous outcome at which a comparison may change."""
    info, is_column = context.spec.equations[k], name in context.dependencies.templates
    formula = context.dependencies.inverses[k]
    if any(limit.columns for limit in info.limits.values()):
        raise InputError(f"the limits of '{name}' differ between rows. Use simulate().")
    if is_column and (formula is None or formula.columns != [OUTCOME]):
        raise InputError(
            f"equation '{info.label}' does not tell the value of the column '{name}' by itself. "
            "Give the equation a label that is no column's name, and compare that."
        )
    node = ast.parse(atom.bound, mode="eval").body
    sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    texts = sorted(map(ast.unparse, sides), key=lambda text: "_column" not in text)
    simple = len(atom.columns) == 1 and len(texts) == 2 and "_column" not in texts[1]
    if not simple or (back := inverse(replace(atom, bound=texts[0]))) is None:
        raise InputError(
            f"compare the continuous outcome '{name}', or its log, with a number, as in "
            f"'{name} > 2'. For anything else, use simulate()."
        )
    constant = replace(atom, bound=texts[1], references=[], required=[])
    bound = np.array([constant.evaluate(Columns({}, 0), np.arange(0))])
    if bound.shape != (1,) or bound.dtype.kind not in "biuf":
        raise InputError(f"'{name}' is continuous, so compare it with one number.")
    values = undo(back, Columns({OUTCOME: Column(OUTCOME, "number", bound.astype(float))}, 1))
    values = values if texts[0].isidentifier() else np.append(values, 0.0)  # where a ratio turns
    if is_column:
        table = Columns({name: Column(name, "number", values)}, len(values))
        values = np.asarray(info.values[0].evaluate(table, np.arange(len(values))), dtype=float)
    if info.kind.is_count:  # which changes on either side of a whole number
        halves = np.append(np.floor(values + 1e-9) + 0.5, np.ceil(values - 1e-9) - 0.5)
        return list(halves[halves > 1])
    low, high = fixed_limits(info)
    inside = (low < values) & (values < high)
    return list(
        values[inside & ~np.isclose(values, low, 1e-12, 0) & ~np.isclose(values, high, 1e-12, 0)]
    )


def _check_possible(event: Event) -> None:
    """Raise if the condition, or a comparison in it, is the same whatever the outcomes are."""
    equations = event.spec.equations
    each = [pieces(equations[k], event.cuts.get(k, [])) for k in event.equations]
    options = [[None, *own] for own in each]
    if np.prod([len(own) for own in options]) > _MOST_CASES:
        return
    cases = [
        {k: (piece, True) for k, piece in zip(event.equations, case, strict=True) if piece}
        for case in itertools.product(*options)
    ]
    truths = np.array([event.truths(case) for case in cases])[:, :, 0]
    for atom, own in zip(event.condition.atoms, truths.T, strict=True):
        if not (own[own != UNKNOWN] == TRUE).any():
            name = atom.columns[0]
            info = equations[k := event.owners[name][-1]]
            if not info.categorical:
                raise InputError(
                    f"'{atom.code}' has probability 0. Use an inequality that can hold."
                )
            values = [event.example(name, k, Piece(at)) for at in range(len(info.states))]
            shown = listing(v.take(np.arange(1), "factor").iloc[0] for v in values)
            raise InputError(
                f"'{atom.code}' never holds. The outcome takes values such as {shown}."
            )
    if not any(map(event.holds, cases)):
        raise InputError("its parts never hold together. Check its 'and' and 'or'.")
