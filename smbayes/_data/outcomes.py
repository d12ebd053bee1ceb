"""An equation's left-hand side, bound to the data. Its kind reads the outcome from here."""

import ast
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.columns import date_error
from smbayes._data.expressions import Expression, Factor
from smbayes._data.other_rows import read_term
from smbayes._data.table import Table
from smbayes._errors import InputError, counted, show
from smbayes._formula.grammar import OutcomeSpec
from smbayes._outcomes.choice import alternatives
from smbayes._outcomes.kind import Outcome, Values
from smbayes._outcomes.registry import PROBIT, inferred
from smbayes._outcomes.values import as_numbers, check_finite
from smbayes._typing import Ints, Mask


class OutcomeReader:
    """An equation's left-hand side, bound to the data.

    Attributes
    ----------
    modelled : list of str
        The column that the equation explains: the first that the outcome names, or for an
        interval the first of each bound. In `I(y / pop)`, `pop` stays exogenous.
    """

    def __init__(self, spec: OutcomeSpec, table: Table, scope: Mapping[str, Any]) -> None:
        self.spec = spec
        self.values = [read_term(code, table, scope) for code in spec.values]
        self.modelled = list(dict.fromkeys(v.columns[0] for v in self.values if v.columns))
        if not self.modelled:
            raise InputError(f"the outcome '{spec}' names no column of the data.")
        self.limits = {}
        for side, default in spec.kind.limit_defaults.items() if spec.kind else ():
            code = spec.arguments.get(side, default)
            named = isinstance(getattr(ast.parse(code, mode="eval").body, "value", 0), str)
            self.limits[side] = read_term(f"Q({code})" if named else code, table, scope)

    def present(self, table: Table) -> Mask:
        """Return the rows on which the outcome, or either bound of an interval, has a value."""
        return ~np.logical_and.reduce([v.missing(table) for v in self.values if v.columns])

    def beyond(self, table: Table, where: Mask) -> Mask:
        """Return which of some rows truncation leaves out."""
        found = np.zeros(table.size, dtype=bool)
        if self.spec.kind and self.spec.kind.truncated and len(rows := np.flatnonzero(where)):
            found[rows] = self.spec.kind.beyond(_Source(self, table, rows))
        return found

    def states(self, table: Table, rows: Ints) -> Ints | None:
        """Return `OutcomeKind.selection_states`. An unnamed kind has them if it looks discrete."""
        if not len(rows):
            return None
        return (self.spec.kind or PROBIT).selection_states(_Source(self, table, rows))

    def alternatives(self, table: Table, rows: Ints) -> list[Any]:
        """Return the alternatives that an unordered outcome takes on these rows."""
        return alternatives(_Source(self, table, rows).unchecked).categories.tolist()

    def read(self, table: Table, rows: Ints) -> Outcome:
        """Return the checked outcome on these rows."""
        source = _Source(self, table, rows)
        return (self.spec.kind or inferred(source.values())).read(source)


def as_meant(spec: OutcomeSpec, table: Table, scope: Mapping[str, Any]) -> OutcomeSpec:
    """Keep a caller's function that has a kind's name, unless it gives no outcome on these data."""
    if spec.otherwise is None or spec.kind not in (None, spec.otherwise.kind):
        return spec
    try:
        reader = OutcomeReader(spec, table, scope)
        values = _Source(reader, table, np.flatnonzero(reader.present(table))).unchecked
    except (InputError, TypeError, ValueError):
        return spec.otherwise
    if isinstance(values, pd.Categorical):
        usable = all(isinstance(level, str | numbers.Real) for level in values.categories)
        return spec if usable else spec.otherwise
    return spec if np.isfinite(values).any() else spec.otherwise


@dataclass(frozen=True)
class _Source:
    """A left-hand side on some rows. See `OutcomeSource`."""

    reader: OutcomeReader
    table: Table
    rows: Ints

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def name(self) -> str:
        return self.reader.values[0].code

    @property
    def arguments(self) -> Mapping[str, str]:
        return self.reader.spec.arguments

    @property
    def stated(self) -> bool:
        return self.reader.spec.kind is not None

    @cached_property
    def unchecked(self) -> Values:
        return _evaluate(self.reader.values[0], self.table, self.rows)

    def values(self) -> Values:
        name, values, rows = self.name, self.unchecked, self.rows
        if not isinstance(values, pd.Categorical):
            check_finite(name, values)
        if len(pd.unique(values[:100])) == 1 and len(pd.unique(values)) == 1:
            raise InputError(
                f"the outcome '{name}' is {show(values[0])} on all {counted(len(rows))} of its "
                "sample, so there is nothing to explain. Check the condition and the rows "
                f"dropped, or state an event that varies, as in probit({name} == ...)."
            )
        return values

    def _expression(self, argument: str) -> Expression:
        limits, values = self.reader.limits, self.reader.values
        return limits[argument] if argument in limits else values[[*self.arguments].index(argument)]

    def constant(self, argument: str) -> Any:
        expression = self._expression(argument)
        return None if expression.columns else expression.evaluate(self.table, self.rows)

    def bound(self, argument: str, absent: float) -> Any:
        expression, table, rows = self._expression(argument), self.table, self.rows
        if not expression.columns:
            value = expression.evaluate(table, rows)
            if value is not None and (not isinstance(value, numbers.Real) or value != value):
                raise InputError(
                    f"the limit '{expression.code}' must be a number, a column or None."
                )
            return absent if value is None else float(value)
        known = ~expression.missing(table)[rows]
        bound = np.full(len(rows), absent)
        if known.any():
            values = _evaluate(expression, table, rows[known])
            values = as_numbers(expression.code, values, may_be_discrete=False)
            check_finite(expression.code, np.where(values == absent, 0, values))
            bound[known] = values
        return bound


def _evaluate(expression: Expression, table: Table, rows: Ints) -> Values:
    """Return floats, or a Categorical for anything else."""
    values = expression.evaluate(table, rows)
    if isinstance(values, Factor) or np.ndim(values) > 1:
        raise InputError(
            f"the outcome '{expression.code}' must be one column. For ordered levels write "
            "oprobit(y), and for an event probit(y == ...)."
        )
    values = pd.Series(values, index=range(len(rows))) if np.ndim(values) == 0 else values
    values = pd.Series(values).infer_objects()
    if values.dtype.kind in "mM":
        raise date_error(expression.code)
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return pd.Categorical(values)
