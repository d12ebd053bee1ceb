"""Conditions on outcomes, which are true or false on each branch.

An outcome's range is cut into pieces: its states, with that of a continuous outcome cut again at
each threshold that a condition names. A condition cannot change within a piece, so one value from
the piece settles it.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from smbayes._data.columns import Column, clean
from smbayes._data.conditions import TRUE, Condition, atom_truth
from smbayes._data.table import Columns
from smbayes._effects.dependencies import OutcomeDependencies
from smbayes._effects.inversion import OUTCOME, undo
from smbayes._effects.system_spec import EquationInfo, SystemSpec
from smbayes._outcomes.continuous import BETWEEN, LOW
from smbayes._typing import Floats

_INSIDE = 0.6180339887  # of the way through a piece, where no round number lies


@dataclass(frozen=True)
class Piece:
    """The position of a state, and any thresholds on the outcome within that state."""

    state: int
    low: float | None = None
    high: float | None = None


# By equation, the piece that its outcome is in, and whether the equation applies.
Outcomes = Mapping[int, tuple[Piece, bool]]


def pieces(info: EquationInfo, cuts: Iterable[float]) -> list[Piece]:
    """Return an equation's states in order, with the uncensored one cut at these values."""
    found, ends = [], [None, *sorted(set(cuts)), None]
    for at, state in enumerate(info.states):
        whole = info.categorical or state != BETWEEN
        found += [Piece(at)] if whole else [Piece(at, *pair) for pair in itertools.pairwise(ends)]
    return found


def fixed_limits(info: EquationInfo) -> tuple[float, float]:
    """Return an outcome's limits, which must be the same on every row."""
    ends = [0.0 if info.kind.is_count else -np.inf, np.inf]
    for at, limit in enumerate(map(info.limit, ("lower", "upper"))):
        if limit and (value := limit.evaluate(Columns({}, 0), np.arange(0))) is not None:
            ends[at] = float(value)
    return ends[0], ends[1]


@dataclass(frozen=True, eq=False)
class Event:
    """A condition on outcomes.

    Attributes
    ----------
    owners : dict
        For each name in it, the equations that give its value. The last that applies prevails.
    cuts : dict
        The thresholds on each continuous outcome, by its equation.
    observed : bool
        Whether an outcome is unknown where it is not selected, as in a formula's conditions. A
        column that several equations model always is.
    """

    spec: SystemSpec
    dependencies: OutcomeDependencies
    condition: Condition
    owners: dict[str, list[int]]
    cuts: dict[int, list[float]]
    observed: bool
    _known: dict[tuple, list[Floats]] = field(default_factory=dict)

    @property
    def equations(self) -> list[int]:
        """The equations whose outcomes it names."""
        return list(dict.fromkeys(k for own in self.owners.values() for k in own))

    @property
    def unconditional(self) -> list[int]:
        """Those whose outcomes count whether they are selected or not."""
        return [own[0] for own in self.owners.values() if len(own) == 1 and not self.observed]

    def holds(self, outcomes: Outcomes) -> bool:
        """Say whether the condition is true when the outcomes turn out so."""
        return bool(self.condition.combine(self.truths(outcomes))[0] == TRUE)

    def truths(self, outcomes: Outcomes) -> list[Floats]:
        """Return the truth of each comparison."""
        key = tuple(outcomes.get(k) for k in self.equations)
        if key not in self._known:
            table = Columns({name: self._value(name, outcomes) for name in self.owners}, 1)
            every = np.ones(1, dtype=bool)
            self._known[key] = [atom_truth(atom, table, every) for atom in self.condition.atoms]
        return self._known[key]

    def _value(self, name: str, outcomes: Outcomes) -> Column:
        for k in reversed(self.owners[name]):
            if k in outcomes and (outcomes[k][1] or k in self.unconditional):
                return self.example(name, k, outcomes[k][0])
        return self.example(name, k, Piece(0)).overwrite(np.ones(1, dtype=bool), zero=False)

    def example(self, name: str, k: int, piece: Piece) -> Column:
        """Return one value that a column, or an equation's label, has in a piece."""
        info, is_column = self.spec.equations[k], name in self.dependencies.templates
        seen = self.dependencies.examples[k].subset(slice(piece.state, piece.state + 1))
        if info.categorical:
            return seen if is_column else level_column(name, info, np.array([piece.state]))
        state, (low, high) = info.states[piece.state], fixed_limits(info)
        if state != BETWEEN and is_column and not seen.missing.any():
            return seen  # undoing a log could miss the limit by a rounding
        value = _inside(piece, low, high) if state == BETWEEN else low if state == LOW else high
        if info.kind.is_count and state == BETWEEN:
            value = np.floor(piece.low or 0) + 1
        values = np.array([value])
        if is_column and (inverse := self.dependencies.inverses[k]) is not None:
            values = undo(inverse, Columns({OUTCOME: Column(OUTCOME, "number", values)}, 1))
        return Column(name, "number", values)


def level_column(name: str, info: EquationInfo, states: np.ndarray) -> Column:
    """Return a discrete outcome in these states: 0 or 1, or its levels."""
    levels = pd.Index(info.levels or [0, 1])
    if levels.dtype.kind in "iuf":
        return clean(name, pd.Series(levels[states]))
    return clean(name, pd.Series(pd.Categorical.from_codes(states, levels, not info.choice)))


def _inside(piece: Piece, lower: float, upper: float) -> float:
    low, high = (
        lower if piece.low is None else piece.low,
        upper if piece.high is None else piece.high,
    )
    if np.isfinite(high - low):
        return low + _INSIDE * (high - low)
    if np.isfinite(low):
        return low + _INSIDE * (1 + 1e-3 * abs(low))
    return high - _INSIDE * (1 + 1e-3 * abs(high)) if np.isfinite(high) else _INSIDE
