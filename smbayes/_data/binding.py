"""Parsed equations, with their names resolved against the data and their labels settled."""

import ast
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smbayes._data.choice import Expansion
from smbayes._data.conditions import Condition, read_condition
from smbayes._data.design import DesignBuilder
from smbayes._data.expressions import Expression
from smbayes._data.names import resolve
from smbayes._data.outcomes import OutcomeReader, as_meant
from smbayes._data.table import Table
from smbayes._errors import InputError, in_equation, listing, suggest
from smbayes._formula.grammar import EquationSpec
from smbayes._formula.terms import Terms
from smbayes._typing import Mask


@dataclass(frozen=True)
class BoundEquation:
    """An equation that can be evaluated on any rows of the table.

    Attributes
    ----------
    latent : dict
        The equation behind each `latent()` term, by the term's name.
    expansion : Expansion or None
        For an unordered choice, where its design's terms come from.
    het : DesignBuilder or None
        The terms of the log of its error's scale.
    absorbed : tuple
        The columns of each factor of `absorb()`.
    """

    label: str
    spec: EquationSpec
    outcome: OutcomeReader
    design: DesignBuilder
    condition: Condition | None
    latent: dict[str, int]
    expansion: Expansion | None
    het: DesignBuilder | None = None
    absorbed: tuple[list[Expression], ...] = ()

    @property
    def inputs(self) -> list[Expression]:
        """What must be present on every row of the sample: terms, offsets and limits."""
        scale = self.het.expressions if self.het else []
        factors = (part for parts in self.absorbed for part in parts)
        return [*self.design.expressions, *scale, *factors, *self.outcome.limits.values()]

    @property
    def expressions(self) -> list[Expression]:
        """All that it evaluates."""
        return [
            *self.outcome.values,
            *self.inputs,
            *(self.condition.atoms if self.condition else []),
        ]

    @property
    def input_columns(self) -> list[str]:
        """The columns that `inputs` read."""
        return list(dict.fromkeys(name for item in self.inputs for name in item.columns))

    @property
    def condition_columns(self) -> list[str]:
        """The columns that the condition reads."""
        return self.condition.columns if self.condition else []


def bind(
    specs: list[EquationSpec], table: Table, scope: Mapping[str, Any], chosen: Mask
) -> list[BoundEquation]:
    """Resolve every name in the equations, for the rows that are chosen."""
    outcomes = []
    specs = [replace(spec, outcome=as_meant(spec.outcome, table, scope)) for spec in specs]
    for spec in specs:
        with in_equation(spec.label or spec.outcome.values[0]):
            outcomes.append(OutcomeReader(spec.outcome, table, scope))
    equations, labels = [], _labels(specs, outcomes)
    for label, spec, outcome in zip(labels, specs, outcomes, strict=True):
        with in_equation(label):
            expansion = None
            if spec.outcome.kind and spec.outcome.kind.has_alternatives:
                rows = np.flatnonzero(chosen & outcome.present(table))
                expansion = Expansion(spec.terms, outcome.alternatives(table, rows), table)
            design = DesignBuilder(expansion.terms if expansion else spec.terms, table, scope)
            condition = read_condition(spec.condition, table, scope) if spec.condition else None
            latent = {f"latent({c})": _source(c, labels, outcomes) for c in spec.terms.latent}
            if labels.index(label) in latent.values() or len({*latent.values()}) < len(latent):
                raise InputError("each latent() term must name another equation, and only once.")
            scale = Terms("", spec.terms.het)
            het = DesignBuilder(scale, table, scope) if spec.terms.het else None
            absorbed = tuple([_column(c, table, scope) for c in f] for f in spec.terms.absorbed)
        equations.append(
            BoundEquation(label, spec, outcome, design, condition, latent, expansion, het, absorbed)
        )
    return equations


def _column(code: str, table: Table, scope: Mapping[str, Any]) -> Expression:
    found = resolve(code, table, scope)
    if len(found.columns) != 1 or np.ndim(table[found.columns[0]].keys) != 1:
        raise InputError(f"absorb() lists columns of the data, and '{code}' is not one.")
    return found


def _source(code: str, labels: list[str], outcomes: list[OutcomeReader]) -> int:
    """Return the equation that `latent(code)` names, by its label, its column or its outcome."""
    tree = ast.parse(code, mode="eval").body
    word = tree.args[0] if isinstance(tree, ast.Call) and code.startswith("Q(") else tree
    name = str(word.value) if isinstance(word, ast.Constant) else code
    if name in labels:
        return labels.index(name)
    owners = [
        k
        for k, outcome in enumerate(outcomes)
        if name in [*outcome.modelled, ast.unparse(ast.parse(outcome.spec.values[0]))]
    ]
    if len(owners) != 1:
        hint = "" if owners else suggest(name, labels)
        raise InputError(
            f"latent({code}) must name one equation. Use a label, from {listing(labels, 20)}.{hint}"
        )
    return owners[0]


def _labels(specs: list[EquationSpec], outcomes: list[OutcomeReader]) -> list[str]:
    labels = [spec.label or out.modelled[0] for spec, out in zip(specs, outcomes, strict=True)]
    repeats = Counter(labels)
    for position, (spec, label) in enumerate(zip(specs, list(labels), strict=True)):
        if spec.label is None and repeats[label] > 1:
            numbered = (f"{label}_{number}" for number in range(1, 2 * len(specs) + 1))
            labels[position] = next(name for name in numbered if name not in labels)
    return labels
