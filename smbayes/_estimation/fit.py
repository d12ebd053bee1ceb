"""What fitting leaves behind."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from smbayes._data.absorbed import LevelEffects
from smbayes._data.clusters import Clustering
from smbayes._errors import Note, Unavailable
from smbayes._estimation.support import Feature, require
from smbayes._samplers.control import Run
from smbayes._samplers.options import thread_count
from smbayes._tables.inference import Asymptotic
from smbayes._typing import Floats, Mask
from smbayes._workers import Workers

SELECTION, CONTROL, LEAST_SQUARES = "selection", "control function", "least squares"


@dataclass(frozen=True)
class Steps:
    """What a two-step estimate adds to a system's parameters.

    Attributes
    ----------
    form : str
        `SELECTION`, `CONTROL` or `LEAST_SQUARES`.
    added : list of tuple
        For each added column, the equation that it comes from and the one that it enters. Their
        coefficients are the last parameters.
    """

    form: str
    added: list[tuple[int, int]]

    def names(self, labels: list[str]) -> list[str]:
        """Return the names of those coefficients."""
        word = "lambda" if self.form == SELECTION else "resid"
        return [f"{word}({labels[k]},{labels[j]})" for k, j in self.added]


@dataclass(frozen=True)
class Maximum:
    """A maximum likelihood estimate, in reported parameters. With `steps` it is a two-step one.

    Attributes
    ----------
    params, cov : ndarray
        The (k,) estimates and their (k, k) covariance.
    llf : float
        The log likelihood there, or NaN after two steps.
    rounds : int
        The number of Hessians that the climb took.
    flat : ndarray or None
        The (directions, parameters) changes along which the likelihood is flat. `cov` holds them
        fixed.
    """

    params: Floats
    cov: Floats
    llf: float
    rounds: int
    converged: bool
    notes: tuple[Note, ...]
    hidden: Floats | None = None  # the estimates that are not reported
    flat: Floats | None = None
    steps: Steps | None = None

    @cached_property
    def unknown(self) -> Mask:
        """The parameters that the flat directions change, and so have no standard error."""
        return np.isnan(Asymptotic(self.params, self.cov, None, self.flat).sd)


@dataclass(frozen=True)
class Replicates:
    """The bootstrap replicates that succeeded.

    Attributes
    ----------
    values, unknown : ndarray
        The (replicates, k) estimates, and which of them only stand in for undetermined ones.
    words : str
        What was resampled.
    failures : dict
        The number of the others, by cause.
    """

    values: Floats
    unknown: Mask
    seed: int
    words: str
    failures: dict[str, int]

    @property
    def reps(self) -> int:
        """The number that were asked for."""
        return len(self.values) + sum(self.failures.values())


@dataclass(frozen=True)
class Fit:
    """Draws or a maximum, the kind of their covariance, and how later work is to be run.

    Attributes
    ----------
    n_jobs : int or None
        As it was passed to `fit`.
    sandwich : ndarray or None
        (2, k, k): the likelihood's robust covariance, and the inverse Hessian against which its
        rank is judged.
    clusters : int or None
        Their number, in the way that has fewer.
    first_stage : dict or None
        The columns of an instrumental variables fit's table of that name.
    design_df : int or None
        The degrees of freedom of a covariance that follows a survey's design.
    clustering : Clustering or None
        The rows' robust covariance, which the tests of instruments need. A survey's is not kept,
        since the data have it.
    effects : list
        Each equation's absorbed effects, or nothing if none has any.
    """

    found: Run | Maximum
    cov_type: str
    n_jobs: int | None
    show_progress: bool
    sandwich: Floats | None = None
    clusters: int | None = None
    use_t: bool = False
    first_stage: dict[str, np.ndarray] | None = None
    design_df: int | None = None
    replicates: Replicates | None = None
    clustering: Clustering | None = None
    effects: list[LevelEffects | None] = field(default_factory=list)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of the covariance, unless those of the residuals serve."""
        return self.design_df or (self.clusters - 1 if self.clusters else None)

    @property
    def steps(self) -> Steps | None:
        """What a two-step fit adds."""
        return self.found.steps if isinstance(self.found, Maximum) else None

    @property
    def run(self) -> Run:
        """The draws. A maximum has none, and raises."""
        if not isinstance(self.found, Run):
            method = "twostep" if self.steps else "mle"
            raise Unavailable(
                f"A fit by method={method!r} has no draws. Leave out method= for a posterior."
            )
        return self.found

    def posterior_run(self) -> Run:
        """Return the draws, or raise if they are not those of the posterior."""
        if self.steps:
            require({Feature.TWOSTEP, Feature.POSTERIOR_DRAWS})
        run = self.run
        if self.cov_type != "nonrobust":
            cause = Feature.SURVEY if self.design_df else Feature.ROBUST
            require({cause, Feature.POSTERIOR_DRAWS}, cov_type=self.cov_type)
        return run

    def workers(self) -> Workers:
        """Return threads and a progress bar for later work, as the fit had them."""
        return Workers(thread_count(self.n_jobs), self.show_progress)
