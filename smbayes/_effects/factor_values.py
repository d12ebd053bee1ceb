"""A factor's values on rows that the fit may not have seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smbayes import _limits
from smbayes._data.expressions import Expression, Factor
from smbayes._data.table import Columns
from smbayes._errors import InputError, listing, show
from smbayes._typing import Ints


def read_factor(
    expression: Expression,
    levels: list | None,
    table: Columns,
    ranges: Mapping[str, Any],
    *,
    strict: bool,
) -> Any:
    """Return an expression's numbers or level codes, with NaN or -1 where it has none.

    `ranges` are those of the columns in its equation's sample, and `strict` is as in `Scenario`.
    """
    present = ~expression.missing(table)
    try:
        found = _evaluate(expression, table, present)
    except InputError:
        if strict:
            raise
        # Outside an equation's sample a column may hold anything, and a spline has no value.
        for name in set(expression.columns) & set(ranges):
            (low, high), values = ranges[name], table[name].numbers
            present &= (values >= low) & (values <= high)
        found = _evaluate(expression, table, present)
    if levels is None and not present.any():
        return np.broadcast_to(np.nan, (table.size, _limits.COLUMNS))  # however many it has
    if levels is None:
        found = np.asarray(found, dtype=float).reshape(present.sum(), -1)
        out = np.full((table.size, found.shape[1]), np.nan)
        out[present] = np.where(np.isinf(found), np.nan, found)
        return out
    codes = np.full(table.size, -1)
    if present.any():
        codes[present] = _match(expression.code, found, levels, strict)
    return codes


def _match(code: str, found: Any, levels: list, strict: bool) -> Ints:
    which, values = pd.factorize(np.asarray(found.data if isinstance(found, Factor) else found))
    known = {_key(level): at for at, level in enumerate(levels)}
    places = [known.get(_key(value), -1) for value in values]
    if strict and (unseen := [v for v, at in zip(values, places, strict=True) if at < 0]):
        raise InputError(
            f"'{code}' has the level {listing(unseen)}, which the fit has not seen. Its levels "
            f"are {listing(levels, 12)}."
        )
    return np.array([*places, -1])[which]


def _evaluate(expression: Expression, table: Columns, present: np.ndarray) -> Any:
    return expression.evaluate(table, np.flatnonzero(present)) if present.any() else np.nan


def _key(level: Any) -> Any:
    """Make a level the same whether it is read as text, a number or a boolean."""
    return (
        level
        if isinstance(level, str)
        else show(int(level) if isinstance(level, bool | np.bool_) else level)
    )
