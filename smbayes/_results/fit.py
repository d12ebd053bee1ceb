"""What fitting leaves behind."""

from dataclasses import dataclass

from smbayes._errors import Note
from smbayes._samplers.control import Run
from smbayes._typing import Floats


@dataclass(frozen=True)
class Maximum:
    """The estimates, their covariance, the log likelihood there, and the Hessians that it took."""

    params: Floats
    cov: Floats
    llf: float
    rounds: int
    converged: bool
    notes: tuple[Note, ...]
    hidden: Floats | None = None  # the estimates that are not reported


@dataclass(frozen=True)
class Fit:
    """Draws or a maximum, the kind of their covariance, and how later work is to be run.

    Attributes
    ----------
    n_jobs : int or None
        As it was passed to `fit`.
    """

    found: Run | Maximum
    cov_type: str
    n_jobs: int | None
    show_progress: bool
