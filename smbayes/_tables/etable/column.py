"""What a table needs of one fit, whichever package made it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from smbayes._tables.inference import Inference, Sampled
from smbayes._tables.names import labelled, spellings

Statistics = dict[str, Callable[[], float]]


@dataclass(frozen=True)
class Estimate:
    """One estimate.

    Attributes
    ----------
    tail : float
        The p-value or tail probability.
    floor : float
        Where no draw lies beyond 0, the least tail that the draws can show, and otherwise 0.
        `tail` is then the lesser of that and a normal distribution's.
    tested : bool
        False for a parameter that cannot be 0.
    ancillary : bool
        Whether it follows the coefficients, as cutpoints and sigmas do.
    variable, settings
        For an effect, what its name is made of: any variable, and the names and values that hold.
    fixed : bool
        Whether constraints set it, so that it has no spread.
    """

    name: str
    value: float
    spread: float
    tail: float
    floor: float = 0.0
    tested: bool = True
    ancillary: bool = False
    variable: str = ""
    settings: tuple[tuple[str, str], ...] = ()
    fixed: bool = False

    def label(self, labels: Mapping[str, str]) -> str:
        """Return the text of its row."""
        if not self.settings or self.name in labels:
            return labelled(self.name, labels)
        stated = ", ".join(f"{labels.get(name, name)} = {value}" for name, value in self.settings)
        return f"{labelled(self.variable, labels)}: {stated}" if self.variable else stated


@dataclass(frozen=True)
class Part:
    """The estimates of one equation, class or level of an outcome.

    Attributes
    ----------
    statistics : dict
        What works out each of its own statistics, by the name that `stats` takes.
    absorbed : list of str
        The variables whose fixed effects are in the model but not among the estimates.
    model : str
        Its kind, such as "Probit", if that is known.
    """

    label: str
    estimates: list[Estimate]
    statistics: Statistics = field(default_factory=dict)
    absorbed: Sequence[str] = ()
    model: str = ""

    @cached_property
    def spellings(self) -> dict[str, set[str]]:
        """What each estimate answers to, by its name."""
        return {
            each.name: spellings(each.name, self.label)
            | spellings(each.variable or each.name, self.label)
            for each in self.estimates
        }

    @cached_property
    def known(self) -> set[str]:
        """All that its estimates and absorbed effects answer to."""
        absorbed = (spellings(f"{name}[T.]", self.label) for name in self.absorbed)
        return set[str]().union(*self.spellings.values(), *absorbed)


@dataclass(frozen=True)
class Method:
    """What the two numbers of a column are, in the words of the table's note.

    Attributes
    ----------
    estimates, spreads : str
        Such as "maximum likelihood estimates" and "standard errors clustered by firm".
    posterior : bool
        Whether stars rest on tail probabilities, and not on p-values.
    """

    estimates: str
    spreads: str
    posterior: bool = False


@dataclass(frozen=True)
class Column:
    """One fit, or one table of effects.

    Attributes
    ----------
    joint : Part
        The estimates that belong to no one part, such as correlations, and the statistics of the
        whole fit.
    system : bool
        Whether the likelihood is that of several equations, shown or not.
    usual : collection of str
        The statistics that are shown unless `stats` says otherwise.
    complete : bool
        Whether the model lacks whatever the column lacks. That is not so of effects.
    untested : str
        What the note calls the estimates that get no stars.
    maximised : bool
        Whether any statistics of the likelihood are at its maximum.
    """

    parts: list[Part]
    joint: Part
    method: Method
    usual: Collection[str]
    remarks: Sequence[str] = ()
    converged: bool = True
    system: bool = False
    complete: bool = True
    untested: str = "Quantities that cannot be 0"
    maximised: bool = True


def estimates(
    inference: Inference, names: Sequence[str], untested: Collection[int] = ()
) -> list[Estimate]:
    """Return each quantity of an inference. Those at the places `untested` cannot be 0."""
    tail, floor = inference.tail, np.zeros(len(names))
    if isinstance(inference, Sampled):
        draws = inference.points()
        unseen = (draws > 0).all(axis=0) | (draws < 0).all(axis=0)
        normal = 2 * special.ndtr(-abs(inference.ratio))
        floor, tail = np.where(unseen, tail, 0), np.where(unseen, np.minimum(tail, normal), tail)
    rows = zip(names, inference.mean, inference.sd, tail, floor, strict=True)
    return [Estimate(*row, tested=at not in untested) for at, row in enumerate(rows)]


def known(**values: float | None) -> Statistics:
    """Return statistics that need no working out, less those that are None."""
    return {name: float(value).__float__ for name, value in values.items() if value is not None}
