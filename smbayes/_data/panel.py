"""The units of a panel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._errors import InputError, counted
from smbayes._typing import Ints, Mask

if TYPE_CHECKING:
    from smbayes._data.dataset import Equation


@dataclass(frozen=True)
class Panel:
    """Each row's unit, as a position in the sorted `units`."""

    codes: Ints
    units: pd.Index

    @property
    def name(self) -> str:
        """The units' column, or "groups" if they came as an array."""
        return str(self.units.name)

    @property
    def first_rows(self) -> Ints:
        """The position of each unit's first row."""
        return np.unique(self.codes, return_index=True)[1]


def unit_column(given: Any, table: Table, argument: str = "groups") -> tuple[pd.Series, Mask]:
    """Return the unit of each of the table's rows, and where it is missing.

    Labels are taken as they are, since a long identifier does not survive as a float.
    """
    try:
        if isinstance(given, str) and given in table.frame.index.names and given not in table.names:
            values = pd.Series(table.frame.index.get_level_values(given))
        elif isinstance(given, str):
            table[given]  # raises if there is no such column, or several
            values = table.frame.iloc[:, table.names.index(given)].rename(given)
        elif np.ndim(given) == 1 and not (len(given) < 3 and isinstance(given[:1], list)):
            values = table.align(argument, given)
            values = values.rename(values.name if isinstance(values.name, str) else argument)
        else:
            raise InputError("it takes one column's name, or a unit for each row.")
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None
    if values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
        values = values.map(lambda v: v.strip() or None if isinstance(v, str) else v)
    return values, values.isna().to_numpy()


def read_panel(values: pd.Series) -> Panel:
    """Number the units of some rows, none of which lacks one."""
    codes, units = pd.factorize(np.asarray(values), sort=True)
    return Panel(codes.astype(np.int64), pd.Index(units, name=values.name).infer_objects())


def check_panel(panel: Panel, equation: "Equation") -> None:
    """Refuse an equation whose rows cannot tell its random intercept from its error."""
    codes, outcome = panel.codes[equation.member], equation.outcome
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise InputError(f"all its rows are in one unit of '{panel.name}'. Remove groups=.")
    if len(first) == len(codes):
        raise InputError(
            f"each of its {counted(len(codes))} is a unit of '{panel.name}' by itself, so a random "
            "intercept cannot be told from the error. Name the column that repeats, or remove "
            "groups=."
        )
    seen = [outcome.values] if outcome.discrete else [outcome.lower, outcome.upper]
    if all((values == values[first][which]).all() for values in seen):
        raise InputError(
            f"the outcome never varies within a unit of '{panel.name}', so there is no error "
            "beside the random intercept. Fit one row for each unit, or use cov_type='cluster'."
        )


def unit_means(values: np.ndarray, codes: Ints, size: int, weights: Weights) -> np.ndarray:
    """Return each unit's mean of the values that are present, or NaN if none is."""
    counts = ~np.isnan(values) * weights.multiplier
    with np.errstate(invalid="ignore"):
        return np.bincount(codes, counts * np.nan_to_num(values), size) / np.bincount(
            codes, counts, size
        )
