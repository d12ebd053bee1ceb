"""The records of a fitted model with latent classes or states."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._estimation.fitted import Estimates, FittedModel
from smbayes._priors import Prior


@dataclass(frozen=True)
class FamilySpec:
    """All that defines a model: its rows, and its checked options with any further columns."""

    formula: str
    data: Dataset
    prior: Prior | None
    options: dict[str, Any]


@dataclass(frozen=True)
class SummaryInfo:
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

    @property
    def prefixes(self) -> dict[str, str]:
        """For each caption, the label of its equation or class, as in "label.x", or else ""."""
        labels = {caption: " ".join(caption.split()[1:2]) for caption, _ in self.blocks}
        return {
            caption: labels[caption]
            if all(n.startswith(f"{labels[caption]}.") for n in names)
            else ""
            for caption, names in self.blocks
        }


@dataclass(frozen=True, eq=False)
class FittedFamily(FittedModel):
    """A family's fit. `family_spec` is None, and `latent` empty, once the data are removed.

    Attributes
    ----------
    latent : dict
        Some draws of the latent variables, by name.
    """

    family_spec: FamilySpec | None
    summary_info: SummaryInfo
    latent: dict[str, Any]

    @cached_property
    def estimates(self) -> Estimates:
        """All the parameters."""
        names = self.summary_info.names
        ranges = {
            at: (0.0, 1.0 if name.startswith("weight(") else np.inf)
            for at, name in enumerate(names)
            if name in self.summary_info.unsigned
        }
        return Estimates(self.fit, names, ranges=ranges)

    @property
    def untested(self) -> list[int]:
        """The places of the parameters that cannot be 0."""
        info = self.summary_info
        return [at for at, name in enumerate(info.names) if name in info.unsigned]

    def without_data(self) -> Self:
        """Return the record with only its summary and its draws."""
        return replace(self, family_spec=None, latent={})
