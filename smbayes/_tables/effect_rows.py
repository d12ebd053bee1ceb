"""What the rows of a table of effects are, and their names."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from smbayes._errors import show


@dataclass(frozen=True)
class Origin:
    """The fit that some effects come from.

    Attributes
    ----------
    estimates, spreads : str
        What its own two numbers are, as in `Method`.
    """

    estimates: str = ""
    spreads: str = ""
    cov_type: str = "nonrobust"
    clusters: int | None = None
    converged: bool = True
    nobs: int | None = None
    design_df: int | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """What a table's rows are about, and how to read its index.

    The index may start with a level for groups of rows, such as outcomes. The variable follows,
    unless the rows are predictions, and then a level for each setting.

    Attributes
    ----------
    nobs : int or None
        The observations that are averaged over, or 0 if those differ between its rows.
    at, over : int
        The number of settings that are stated values, and of those after them that are groups.
    grouped : bool or None
        Whether there is a level for groups. By default there is wherever there are two levels.
    heading : str
        What the estimates are. A "margin" is a prediction, which has no reason to be near 0.
    """

    outcome: str = ""
    nobs: int | None = None
    at: int = 0
    over: int = 0
    grouped: bool | None = None
    heading: str = ""

    @property
    def settings(self) -> int:
        """The number of the index's last levels that are settings."""
        return self.at + self.over

    def is_grouped(self, index: pd.Index) -> bool:
        """Say whether the index starts with a level for groups."""
        return index.nlevels > 1 if self.grouped is None else self.grouped

    def groups(self, index: pd.Index) -> list[Any]:
        """Return each row's group, or None."""
        return list(index.get_level_values(0)) if self.is_grouped(index) else [None] * len(index)

    def variables(self, index: pd.Index) -> list[tuple[Any, ...]]:
        """Return each row's key without its settings."""
        return [key[: len(key) - self.settings] for key in keys(index)]

    def labels(self, index: pd.Index) -> list[str]:
        """Return each row's name within its group, such as "educ: age=30, city=1"."""
        first, last = int(self.is_grouped(index)), index.nlevels - self.settings
        return [
            ": ".join(
                filter(None, [*map(str, key[first:last]), stated(index.names[last:], key[last:])])
            )
            for key in keys(index)
        ]

    def names(self, index: pd.Index) -> list[str]:
        """Return a name for each row that no other has."""
        found = []
        for group, label in zip(self.groups(index), self.labels(index), strict=True):
            if group is None:
                found.append(label)
            elif index.names[0] == "level":
                found.append(f"{self.outcome or 'level'}={show(group)}: {label}")
            else:
                plain = index.names[0] == "endog" and "=" not in f"{group}{label.split(':')[0]}"
                found.append(f"{group}{'.' if plain else ': '}{label}")
        return found


def keys(index: pd.Index) -> list[tuple[Any, ...]]:
    """Return each row's key as a tuple, however many levels there are."""
    return list(index) if isinstance(index, pd.MultiIndex) else [(key,) for key in index]


def index_of(rows: list[tuple[Any, ...]], names: list[Any]) -> pd.Index:
    """Return the index with these keys, which is flat if they have one part."""
    index = pd.MultiIndex.from_tuples(rows, names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def stated(names: Any, values: Any) -> str:
    """Write settings as "age=30, city=1"."""
    shown = (value if isinstance(value, str) else show(value) for value in values)
    return ", ".join(f"{name}={value}" for name, value in zip(names, shown, strict=True))
