"""Selection that no `if` states: an outcome that is seen only in some states of another."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from smbayes._data import graph
from smbayes._data.conditions import Condition
from smbayes._data.table import Columns
from smbayes._errors import show

if TYPE_CHECKING:
    from smbayes._data.dataset import Equation

_CHANCE = 1e-4  # of so many missing outcomes in a row, below which they are no accident


def with_implied_conditions(equations: "list[Equation]", table: Columns) -> "list[Equation]":
    """Give such equations their condition. It changes no sample, but predictions need it."""
    equations = list(equations)
    for j, child in enumerate(equations):
        for k, parent in enumerate(equations):
            if equations[j].condition or child.selectors or not parent.outcome.kind.seen_as_state:
                continue
            if (child.member & ~parent.member).any() or j in _ancestors(equations, k):
                continue
            states, inside = parent.outcome.values.astype(np.int64), child.member[parent.member]
            seen = np.unique(states[inside])
            if (1 - inside.mean()) ** (~np.isin(states, seen)).sum() < _CHANCE:
                rows = np.flatnonzero(parent.member)[[np.argmax(states == s) for s in seen]]
                values = np.asarray(parent.values[0].evaluate(table, rows)).tolist()
                equations[j] = replace(
                    child, condition=_among(parent, values), selectors=frozenset([k])
                )
    return equations


def _ancestors(equations: "list[Equation]", k: int) -> set[int]:
    needs = {j: [*equation.sources, *equation.selectors] for j, equation in enumerate(equations)}
    return {k, *graph.ancestors(needs, k)}


def _among(parent: "Equation", values: list) -> Condition:
    outcome = parent.values[0]
    name = outcome.code if outcome.plain else f"({outcome.code})"
    code = f"{name} == {show(values[0])}"
    code = code if len(values) == 1 else f"{name} in [{', '.join(map(show, values))}]"
    bound, namespace = f"_isin({outcome.bound}, _states)", outcome.namespace | {"_states": values}
    return Condition(code, [replace(outcome, code=code, bound=bound, namespace=namespace)], 0)
