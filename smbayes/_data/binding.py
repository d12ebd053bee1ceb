"""Parsed equations, with their names resolved against the data and their labels settled."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from smbayes._data.conditions import Condition, read_condition
from smbayes._data.design import DesignBuilder
from smbayes._data.expressions import Expression
from smbayes._data.outcomes import OutcomeReader
from smbayes._data.table import Table
from smbayes._errors import in_equation
from smbayes.formula._grammar import EquationSpec


@dataclass(frozen=True)
class BoundEquation:
    """An equation that can be evaluated on any rows of the table."""

    label: str
    spec: EquationSpec
    outcome: OutcomeReader
    design: DesignBuilder
    condition: Condition | None

    @property
    def inputs(self) -> list[Expression]:
        """What must be present on every row of the sample: terms, offsets and limits."""
        return [*self.design.expressions, *self.outcome.limits.values()]

    @property
    def input_columns(self) -> list[str]:
        """The columns that `inputs` read."""
        return list(dict.fromkeys(name for item in self.inputs for name in item.columns))

    @property
    def condition_columns(self) -> list[str]:
        """The columns that the condition reads."""
        return self.condition.columns if self.condition else []


def bind(specs: list[EquationSpec], table: Table, scope: Mapping[str, Any]) -> list[BoundEquation]:
    """Resolve every name in the equations."""
    outcomes = []
    for spec in specs:
        with in_equation(spec.label or spec.outcome.values[0]):
            outcomes.append(OutcomeReader(spec.outcome, table, scope))
    equations = []
    for label, spec, outcome in zip(_labels(specs, outcomes), specs, outcomes, strict=True):
        with in_equation(label):
            design = DesignBuilder(spec.terms, table, scope)
            condition = read_condition(spec.condition, table, scope) if spec.condition else None
        equations.append(BoundEquation(label, spec, outcome, design, condition))
    return equations


def _labels(specs: list[EquationSpec], outcomes: list[OutcomeReader]) -> list[str]:
    labels = [spec.label or out.modelled[0] for spec, out in zip(specs, outcomes, strict=True)]
    repeats = Counter(labels)
    for position, (spec, label) in enumerate(zip(specs, list(labels), strict=True)):
        if spec.label is None and repeats[label] > 1:
            numbered = (f"{label}_{number}" for number in range(1, 2 * len(specs) + 1))
            labels[position] = next(name for name in numbered if name not in labels)
    return labels
