"""Dynamic selection run forward from each spell's first value."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.columns import Column
from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, Note, issue, listing
from smbayes._estimation.families import FamilySpec
from smbayes._families.dynamic_selection.history import rules_of
from smbayes._families.dynamic_selection.indices import periods_of
from smbayes._families.dynamic_selection.layout import Layout
from smbayes._families.dynamic_selection.terms import STAND_IN, with_values
from smbayes._families.reading import written_outcome
from smbayes._typing import Floats, Ints, Mask

_EXITS = 5  # early ends of units, from which an event is taken to end them


def modelled_columns(family_spec: FamilySpec) -> list[str]:
    """Return the selections' labels, and then the outcome as it is written."""
    return [*family_spec.data.labels[:-1], written_outcome(family_spec.formula)]


def regressors_of(data: Dataset) -> dict[str, Column]:
    """Return the columns that the terms read, other than the outcome."""
    found = {}
    for design in (equation.design for equation in data.equations):
        for name in (name for part in design.coding.expressions for name in part.columns):
            if name in data.columns:
                found[name] = data.columns[name]
            elif name in design.coding.plain_columns:
                values = design.matrix[:, design.coding.plain_columns[name]]
                found[name] = Column(name, "number", values)
            else:
                raise InputError(
                    f"This fit was saved without the column '{name}', which simulate() needs. "
                    "Build the model again and refit it."
                )
    return {name: column for name, column in found.items() if name != STAND_IN}


class Replicator:
    """Replications on the rows of a fit, with the columns that follow its history made anew."""

    def __init__(self, layout: Layout, family_spec: FamilySpec) -> None:
        self._layout, self._data = layout, family_spec.data
        self._names, self._columns = modelled_columns(family_spec), regressors_of(family_spec.data)
        period = periods_of(layout, family_spec.options["labels"])[0][layout.place]
        self._rules = rules_of(layout, self._columns, period)
        self._exits = self._find_exits(period)
        self._reads = [
            {name for part in own.design.coding.expressions for name in part.columns} - {STAND_IN}
            for own in self._data.equations
        ]

    def _find_exits(self, period: Ints) -> Mask:
        """Return the selections that no row ever follows, and warn of them."""
        marks, ends = self._layout.marks > 0, np.r_[np.diff(self._layout.place) > 1, True]
        early = (marks & (period < period.max())).sum(axis=1)
        exits = ~(marks & ~ends).any(axis=1) & (early >= _EXITS)
        if exits.any():
            text = (
                f"A unit's rows end at {listing(np.array(self._names[:-1])[exits].tolist())}, and "
                "so do its replications. They cannot run beyond its rows in the data, so they have "
                "fewer events and shorter gaps than the model implies."
            )
            issue([Note(text, SpecificationWarning)])
        return np.asarray(exits)

    def _index(
        self, j: int, rows: Ints, coefficients: Floats, values: Floats, made: dict[str, Floats]
    ) -> Floats:
        """Return an equation's index on some rows, given its value of the path and new columns."""
        equation, linear = self._data.equations[j], self._layout.linears[j]
        if not made.keys() & self._reads[j]:
            shift, slope = type(linear)(*(part[rows] for part in linear)).split(coefficients)
            return shift + slope * values
        columns = {
            name: Column(name, "number", made[name])
            if name in made
            else self._columns[name].subset(self._layout.rows[rows])
            for name in self._reads[j]
        }
        coding, places = equation.design.coding, np.arange(len(rows))
        matrix, offset = coding.evaluate(with_values(columns, values), places)
        width = matrix.shape[1]  # any coefficient beyond it is that of the value itself
        index = matrix @ coefficients[:width] + offset + values * coefficients[width:].sum()
        if not np.isfinite(index).all():
            raise InputError(
                f"Equation '{equation.label}' has no value at some replicated values of "
                f"{listing(made.keys() & self._reads[j])}, as when C() meets a new level. Write "
                "its terms so that they cover every value, and fit again."
            )
        return np.asarray(index)

    def run(self, rng: Generator, params: Floats) -> pd.DataFrame:
        """Return the indicators, the outcome where it is seen, and the columns made anew."""
        layout, count = self._layout, len(self._layout.marks)
        coefficients, sigma, rhos = layout.split(params)
        # Each is as it stands after a step: the last clock is that of any selection.
        path, last = layout.values.copy(), layout.values.copy()
        clocks, gone = np.zeros((count + 1, len(path))), np.zeros(len(path), dtype=bool)
        found = np.empty((len(layout.place), count + 1 + len(self._rules)))
        for rows in layout.waves:
            at, (errors, *noise) = layout.place[rows], rng.standard_normal((1 + count, len(rows)))
            before, elapsed, made = path[at - 1], clocks[:, at - 1] + 1, {}
            for name, (source, constant, slope) in self._rules.items():
                known = elapsed[source] if isinstance(source, int) else last[at - 1]
                made[name] = constant + slope * (np.exp(known) if source == "exp" else known)
            mean = self._index(count, rows, coefficients[-1], before, made)
            path[at] = now = mean + layout.walks * before + sigma * errors
            marks = np.array(
                [
                    self._index(j, rows, coefficients[j], now, made) + rho * errors
                    > np.sqrt(1 - rho**2) * noise[j]
                    for j, rho in enumerate(rhos)
                ]
            )
            if layout.exclusive:
                marks &= marks.cumsum(axis=0) == 1
            seen = marks.any(axis=0)
            last[at] = np.where(seen, now, last[at - 1])
            clocks[:, at] = elapsed * ~np.vstack([marks, seen])
            gone[at] = gone[at - 1] | marks[self._exits].any(axis=0)
            found[rows] = np.vstack([marks, np.where(seen, now, np.nan), *made.values()]).T
        found[gone[layout.place - 1]] = np.nan
        names = [*self._names, *self._rules]
        return pd.DataFrame(layout.in_data_order(found), self._data.index, names)
