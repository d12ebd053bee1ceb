"""The level of an outcome that is modelled in logs."""

import ast
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smbayes._data.columns import Column
from smbayes._data.expressions import Expression
from smbayes._data.table import Columns
from smbayes._effects.inversion import OUTCOME, undo
from smbayes._effects.system_spec import EquationInfo

_LOGS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


@dataclass(frozen=True)
class Level:
    """The quantity ``scale * exp(rate * outcome) + shift``, which has this name."""

    name: str
    rate: float
    scale: float = 1.0
    shift: float = 0.0

    def of(self, outcome: Any) -> Any:
        """Return the level at some values of the outcome."""
        return self.scale * np.exp(self.rate * outcome) + self.shift


def level_of(info: EquationInfo, inverse: Expression | None) -> Level | None:
    """Return the level of a logged outcome: its column, or failing that what the log is of."""
    if info.discrete:
        return None
    if inverse is not None and inverse.columns == [OUTCOME]:
        points = np.array([0.0, 1.0, 2.0, -0.7, 2.9])
        values = undo(inverse, Columns({OUTCOME: Column(OUTCOME, "number", points)}, len(points)))
        first, second = np.diff(values[:3])
        if first * second > 0 and abs(second / first - 1) > 1e-8:
            scale = first**2 / (second - first)
            shift = float(np.round(values[0] - scale, 10))
            found = Level(info.modelled[0], math.log(second / first), scale, shift)
            if np.allclose(found.of(points), values, 1e-7):
                return found
        return None
    calls: list[Any] = [ast.parse(value.code, mode="eval").body for value in info.values]
    names = {
        ast.unparse(call.func).split(".")[-1] if isinstance(call, ast.Call) else ""
        for call in calls
    }
    if len(names) > 1 or (name := names.pop()) not in _LOGS or len(calls[0].args) != 1:
        return None
    inside = " to ".join(ast.unparse(call.args[0]) for call in calls)
    what = inside if len(calls) == 1 else f"the value from {inside}"
    return Level(what, _LOGS[name], 1.0, -1.0 if name == "log1p" else 0.0)
