"""What fitting leaves behind."""

from dataclasses import dataclass

import numpy as np

from smbayes._errors import Note, Unavailable
from smbayes._estimation.support import Feature, require
from smbayes._samplers.control import Run
from smbayes._samplers.options import thread_count
from smbayes._typing import Floats
from smbayes._workers import Workers


@dataclass(frozen=True)
class Maximum:
    """A maximum likelihood estimate, in reported parameters.

    Attributes
    ----------
    params, cov : ndarray
        The (k,) estimates and their (k, k) covariance.
    llf : float
        The log likelihood there.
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

    @property
    def df(self) -> int | None:
        """The degrees of freedom of the covariance, unless those of the residuals serve."""
        return self.design_df or (self.clusters - 1 if self.clusters else None)

    @property
    def run(self) -> Run:
        """The draws. A maximum has none, and raises."""
        if not isinstance(self.found, Run):
            raise Unavailable(
                "A fit by method='mle' has no draws. Leave out method= for a posterior."
            )
        return self.found

    def posterior_run(self) -> Run:
        """Return the draws, or raise if they are not those of the posterior."""
        run = self.run
        if self.cov_type != "nonrobust":
            cause = Feature.SURVEY if self.design_df else Feature.ROBUST
            require({cause, Feature.POSTERIOR_DRAWS}, cov_type=self.cov_type)
        return run

    def workers(self) -> Workers:
        """Return threads and a progress bar for later work, as the fit had them."""
        return Workers(thread_count(self.n_jobs), self.show_progress)
