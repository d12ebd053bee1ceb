"""The plain records that a family's model and results are saved as."""

from dataclasses import dataclass, field
from typing import Any

from smbayes._data.dataset import Dataset
from smbayes._priors import Prior


@dataclass(frozen=True)
class Setup:
    """All that defines a model: its rows, and its checked options with any further columns."""

    formula: str
    data: Dataset
    prior: Prior | None
    options: dict[str, Any]


@dataclass(frozen=True)
class Card:
    """What a summary shows, apart from the estimates. It holds no rows.

    Attributes
    ----------
    blocks : list of tuple
        Each table's caption, and its parameters.
    unsigned : list of str
        The parameters that are not tested against 0.
    figures : dict
        Numbers such as `bic`, and small tables.
    """

    family: str
    title: str
    outcome: str
    nobs: int
    facts: list[tuple[str, str]]
    blocks: list[tuple[str, list[str]]]
    unsigned: list[str]
    notes: list[str]
    figures: dict[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """All the parameters, in order."""
        return [name for _, names in self.blocks for name in names]
