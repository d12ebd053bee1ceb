"""The finished record of any fit, which is all that results read and all that a file holds."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from smbayes._errors import Unavailable, no_parameter
from smbayes._estimation.fit import Fit, Maximum
from smbayes._tables.imposed import Imposed
from smbayes._tables.inference import Asymptotic, Inference, Sampled
from smbayes._tables.replicated import Replicated


def data_removed() -> Unavailable:
    """Return the error for what needs the rows after `remove_data`."""
    return Unavailable("This needs the estimation data, which were removed. Refit the model.")


class Estimates:
    """Some or all of a fit's parameters.

    Attributes
    ----------
    names, positions : list
        What they are called here, and where they stand in the whole fit.
    whole, inference : Inference
        That of every parameter of the fit, reported or not, and that of these.
    """

    def __init__(
        self,
        fit: Fit,
        names: list[str],
        positions: list[int] | None = None,
        ranges: Mapping[int, tuple[float, float]] | None = None,
        df: float = np.inf,
    ) -> None:
        """Take any `ranges` by position in the whole fit, and the `df` that `use_t` calls for."""
        self.names, self.positions = names, positions or list(range(len(names)))
        self.whole = _inference(fit, ranges or {}, df)
        everything = self.positions == list(range(len(self.whole.mean)))
        self.inference = self.whole if everything else self.whole.take(self.positions)

    def part(self, places: list[int]) -> Self:
        """Return the parameters at these places among them, in that order."""
        other = copy.copy(self)
        other.names = [self.names[at] for at in places]
        other.positions = [self.positions[at] for at in places]
        other.inference = self.inference.take(places)
        return other

    def places(self, names: Any) -> list[int]:
        """Return where some parameters stand among these, given their names or those places."""
        places = []
        for name in np.atleast_1d(np.array(self.names if names is None else names, dtype=object)):
            if name not in self.names and name not in range(len(self.names)):
                raise no_parameter(name, self.names)
            places.append(self.names.index(name) if name in self.names else int(name))
        return places


def _inference(fit: Fit, ranges: Mapping[int, tuple[float, float]], df: float) -> Inference:
    if not isinstance(found := fit.found, Maximum):
        return Sampled(found.draws)
    df = (fit.df or df) if fit.use_t else np.inf
    ends = [ranges.get(at, (-np.inf, np.inf)) for at in range(len(found.params))]
    if own := fit.replicates:
        inference = Replicated.of_parameters(found.params, own.values, own.unknown, df)
        return inference.within(*np.transpose(ends))
    return Asymptotic(found.params, found.cov, None, found.flat, df).within(*np.transpose(ends))


@dataclass(frozen=True, eq=False)
class Record:
    """A record that works out its other attributes when they are asked for, and pickles none."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False)
class FittedModel(Record, ABC):
    """A model together with its draws or its maximum."""

    fit: Fit

    @property
    @abstractmethod
    def estimates(self) -> Estimates:
        """The parameters that its results show."""

    @property
    def shown_fit(self) -> Fit:
        """The fit in the parameters that the user sees."""
        return self.fit

    @property
    def shown(self) -> Estimates:
        """`estimates` as the user sees them. Only statsmodels' classes make a difference."""
        return self.estimates

    @property
    def labelled(self) -> bool:
        """Whether results are pandas objects. A model of plain arrays gives plain arrays."""
        return True

    @property
    @abstractmethod
    def untested(self) -> list[int]:
        """The places among `shown` of those that cannot be 0, such as sigmas."""

    @property
    def fixed(self) -> list[int]:
        """The places among `estimates` of those that constraints fix."""
        return []

    @property
    def imposed(self) -> Imposed | None:
        """Any constraints, as tests on `estimates` see them."""
        return None

    @abstractmethod
    def without_data(self) -> Self:
        """Return the record with no rows, after working out the figures that need them."""
