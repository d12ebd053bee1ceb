"""What every kind of outcome must say about itself, and what it is given to work with.

An equation has a latent outcome ``y* = index + error``, with a normal error. A kind says how the
observed outcome follows from `y*`. That is all that the likelihood, the samplers and the effects
need to know of it. A kind with a *link* has another latent outcome, which is a monotone function of
that error (see `links`).

A kind divides the values of `y*` into *states*, such as a probit's 0 and 1, or a Tobit's censored
and uncensored ranges. The *edges* are the values of `y*` between one state and the next.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias

import numpy as np
import pandas as pd

from smbayes._errors import Note, word
from smbayes._outcomes.links import Link
from smbayes._typing import Floats, Ints, Mask

Values: TypeAlias = Floats | pd.Categorical
# Pairs of a log and a factor, which stand for the sum of `exp(log) * factor`.
Terms = list[tuple[Any, Any]]


@dataclass(frozen=True)
class Outcome:
    """An outcome on the rows of its equation.

    Attributes
    ----------
    values : ndarray
        What was observed: the number, 0 or 1, or the position of the level. NaN for an interval.
    lower, upper : ndarray
        Bounds on the latent outcome, equal where it is seen exactly. With cutpoints they are 0
        where a cutpoint is to be added, and infinite at the two ends. A count or a share has rough
        bounds on its index, which serve the default prior and the search for separation.
    levels : tuple
        An ordered outcome's levels, lowest first.
    event : str
        What a binary outcome's equation gives the probability of.
    limits : tuple
        A censored outcome's lower and upper limit: a number or an array each, infinite for none.
    """

    kind: "OutcomeKind"
    values: Floats
    lower: Floats
    upper: Floats
    levels: tuple[Any, ...] = ()
    event: str = ""
    limits: tuple[Any, Any] = (-np.inf, np.inf)
    notes: tuple[Note, ...] = ()

    @property
    def discrete(self) -> bool:
        """Whether the latent scale is unidentified, so that the error variance is 1."""
        return self.kind.discrete

    @property
    def exact(self) -> Mask:
        """Where the latent outcome is seen."""
        if self.discrete:
            return np.zeros(len(self.values), dtype=bool)
        return self.lower == self.upper

    @property
    def cutpoint_names(self) -> list[str]:
        """One name for each boundary between levels."""
        return [f"{low}/{high}" for low, high in itertools.pairwise(map(word, self.levels))]


class OutcomeSource(Protocol):
    """An equation's left-hand side on its rows, from which a kind reads its `Outcome`."""

    @property
    def size(self) -> int:
        """The number of rows."""

    @property
    def name(self) -> str:
        """The first argument as it was written, such as ``np.log(wage)``."""

    @property
    def arguments(self) -> Mapping[str, str]:
        """Every argument that was written, by its name."""

    @property
    def stated(self) -> bool:
        """Whether the formula names the kind. Otherwise the values have decided it."""

    @property
    def unchecked(self) -> Values:
        """The first argument's values as they are."""

    def values(self) -> Values:
        """Return the first argument, after checking that it is finite and varies."""

    def bound(self, argument: str, absent: float) -> Any:
        """Return an argument as a number or an array, with `absent` where it has no value."""

    def constant(self, argument: str) -> Any:
        """Return an argument's value, or None if it is read from the data."""


class LatentOutcome(Protocol):
    """The distribution of `y*`, jointly with whatever the equations before it have done.

    Arrays broadcast to (parameter points, ..., rows).
    """

    @property
    def states(self) -> Sequence[Any]:
        """What `OutcomeKind.states` has returned."""

    @property
    def levels(self) -> Sequence[Any]:
        """The outcome's levels or alternatives, if it has any."""

    @property
    def edges(self) -> Sequence[Any]:
        """The values of `y*` that part the states, with None at both ends."""

    def log_probability(self, state: int) -> Any:
        """Return the log probability of the state at this position."""

    def partial_mean(self, state: int) -> Terms:
        """Return ``E[y* 1(state)]``."""


@dataclass(frozen=True)
class Expectation:
    """The terms of each of `OutcomeKind.outputs`, and of any event that they are conditional on."""

    outputs: list[Terms]
    given: Terms | None = None


class OutcomeKind(ABC):
    """A kind of outcome. Each has one instance, which `registry.register` makes known.

    Attributes
    ----------
    name : str
        The function that names it in a formula. Saved files store this.
    title, noun : str
        What a summary calls it, in its title and within a sentence.
    arguments, options : tuple of str
        That function's parameters: those that hold the observations, then the optional ones.
    limit_defaults : dict
        The options that are censoring limits, each with its default as code.
    discrete : bool
        The outcome has probabilities and no density, so the error has no sigma.
    link : Link or None
        What makes the latent outcome of the index and the error, unless that is their sum.
    spread : float
        The latent error's size in the index's units, which the default prior is in proportion to.
    is_count, has_alpha : bool
        It is a count, and one with a parameter for its dispersion.
    is_share : bool
        It is a share, whose mean is the probability of the second of two states.
    quasi : bool
        Only its mean is modelled, so its likelihood is not to be believed.
    truncated : bool
        Rows beyond its limits are not in its sample.
    binary : bool
        It has two states, which ``y* = 0`` parts.
    has_cutpoints : bool
        Estimated cutpoints part its states, and take the place of an intercept.
    has_alternatives : bool
        It has an error for each alternative but the base.
    extreme_value : bool
        Those errors are differences of independent extreme-value ones, so they have no parameters.
    always_exact : bool
        It is `y*` itself.
    has_value : bool
        Each row has one observed value, which other equations can use as a regressor.
    has_zero : bool
        Its lowest state means "none", so it can select the rows of other equations.
    ratio : str
        What the exponential of a coefficient is called, if it has a meaning.
    predictions : tuple of str
        The values of `which` that it answers.
    statistics : tuple of str
        The residuals and measures of fit that are defined for it, beyond those that all have.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    noun: ClassVar[str]
    discrete: ClassVar[bool]
    arguments: ClassVar[tuple[str, ...]] = ("y",)
    options: ClassVar[tuple[str, ...]] = ()
    limit_defaults: ClassVar[Mapping[str, str]] = {}
    link: ClassVar[Link | None] = None
    spread: ClassVar[float] = 1.0
    is_count: ClassVar[bool] = False
    has_alpha: ClassVar[bool] = False
    is_share: ClassVar[bool] = False
    quasi: ClassVar[bool] = False
    truncated: ClassVar[bool] = False
    binary: ClassVar[bool] = False
    has_cutpoints: ClassVar[bool] = False
    has_alternatives: ClassVar[bool] = False
    extreme_value: ClassVar[bool] = False
    always_exact: ClassVar[bool] = False
    has_value: ClassVar[bool] = True
    has_zero: ClassVar[bool] = False
    ratio: ClassVar[str] = ""
    predictions: ClassVar[tuple[str, ...]] = ("mean", "linear", "prob", "conditional")
    statistics: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)  # so a pickled copy is the same kind

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def has_limits(self) -> bool:
        """Whether it is censored at limits that the formula gives."""
        return bool(self.limit_defaults) and not self.truncated

    @property
    def categorical(self) -> bool:
        """Whether its states are all that there is to know of it."""
        return self.discrete and not self.is_count

    @property
    def seen_as_state(self) -> bool:
        """Whether each row's value is one of those states, which that of a share is not."""
        return self.categorical and not self.is_share

    def beyond(self, source: OutcomeSource) -> Mask:
        """Return the rows that truncation leaves out."""
        return np.zeros(source.size, dtype=bool)

    def dispersion(self, values: Floats, weights: Floats) -> float:
        """Return roughly its variance, over that which its likelihood implies."""
        return 1.0

    @abstractmethod
    def read(self, source: OutcomeSource) -> Outcome:
        """Check the observations, and return the bounds that they put on `y*`."""

    def selection_states(self, source: OutcomeSource) -> Ints | None:
        """Return a code for each row's state, 0 for the lowest, or None if it selects no rows.

        Nothing is checked, since some of the rows may yet be dropped.
        """
        return None

    @abstractmethod
    def states(self, outcome: Outcome, levels: Sequence[Any]) -> list[Any]:
        """Return the regions of `y*` that effects tell apart, lowest first."""

    @abstractmethod
    def edges(self, states: Sequence[Any], cutpoints: Floats, limits: Sequence[Any]) -> list[Any]:
        """Return the values of `y*` between those, given the cutpoints and censoring limits."""

    def start(self, outcome: Outcome, multiplier: Floats) -> Floats:
        """Return its cutpoints in a model with no regressors, given the rows' weights."""
        return np.zeros(0)

    def proxy(self, outcome: Outcome) -> Floats:
        """Return a number for each row, for first stages and starting values."""
        return outcome.values

    def outputs(self, which: str, levels: Sequence[Any]) -> list[Any]:
        """Return the levels that each have a prediction, or else one None."""
        return [None]

    @abstractmethod
    def expectation(self, which: str, latent: LatentOutcome) -> Expectation:
        """Return a prediction other than the index."""

    def is_index(self, which: str, states: Sequence[Any]) -> bool:
        """Say whether a prediction is the index, whatever the errors' distribution."""
        return which == "linear"

    def range(self, which: str, levels: Sequence[Any]) -> tuple[float, float]:
        """Return the least and the greatest value of a prediction, censoring limits aside."""
        return (0.0, 1.0) if which == "prob" else (-np.inf, np.inf)

    @abstractmethod
    def observe(
        self, latent: Floats, states: Sequence[Any], edges: Sequence[Any]
    ) -> tuple[Ints, Any]:
        """Return the position of each row's state, and its outcome, for simulated values of `y*`.

        `latent` has a row for each of the equation's errors.
        """

    def plotted(self, outcome: Outcome, simulated: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the observed and the simulated outcomes on one scale."""
        return outcome.values, simulated

    @abstractmethod
    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Return the counts that a summary shows, such as "428 yes"."""

    @abstractmethod
    def describe_prediction(self, which: str, subject: str) -> str:
        """Name a prediction, as in "the probability of inlf"."""


class DiscreteKind(OutcomeKind):
    """An outcome that is one of some categories. Its values are their positions."""

    discrete = True

    def states(self, outcome: Outcome, levels: Sequence[Any]) -> list[Any]:
        """Return the position of each level, or 0 and 1."""
        return list(range(len(levels) or 2))

    def observe(
        self, latent: Floats, states: Sequence[Any], edges: Sequence[Any]
    ) -> tuple[Ints, Any]:
        """Return the number of edges below `y*`."""
        state = edges_below(latent[0], edges)
        return state, state


def edges_below(latent: Floats, edges: Sequence[Any]) -> Ints:
    """Count the edges below each value."""
    count = np.zeros(len(latent), dtype=np.int64)
    for edge in edges:
        count += latent > np.ravel(edge)
    return count
