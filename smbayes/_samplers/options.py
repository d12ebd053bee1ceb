"""The arguments of `fit`, checked once."""

import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smbayes import _limits
from smbayes._errors import InputError
from smbayes._typing import Floats

ESS = 1000
CHAINS = 4
_FIRST_LOOK = 400  # the least ESS at which R-hat can be trusted


@dataclass(frozen=True)
class RunOptions:
    """How long to sample, from which seed, and on how many threads."""

    ess: float
    draws: int | None
    burn: int | None
    chains: int
    seed: int
    threads: int
    show_progress: bool
    callback: Callable[[Floats], Any] | None

    @property
    def advice(self) -> list[str]:
        """The changes to these options that would shorten sampling."""
        ways = []
        if self.draws:
            ways.append("lower draws=")
        elif self.ess > _FIRST_LOOK:
            ways.append(f"pass ess={_FIRST_LOOK} for a first look")
        if self.threads < thread_count(None):
            ways.append("leave out n_jobs= to use every core")
        return ways


def read_options(
    *,
    ess: Any,
    draws: Any,
    burn: Any,
    chains: Any,
    seed: Any,
    n_jobs: Any,
    disp: Any,
    callback: Any,
) -> RunOptions:
    """Check the user's arguments, and fill in what was left out."""
    if isinstance(ess, bool) or not isinstance(ess, numbers.Real) or not 1 <= float(ess) < np.inf:
        raise InputError(f"ess must be a number of 1 or more, not {ess!r}.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the parameters, not {callback!r}.")
    chains = whole_number("chains", chains, 1)
    if chains > _limits.CHAINS:
        raise InputError(f"chains={chains} is above the limit of {_limits.CHAINS}.")
    return RunOptions(
        ess=float(ess),
        draws=None if draws is None else whole_number("draws", draws, 4),
        burn=None if burn is None else whole_number("burn", burn, 0),
        chains=chains,
        seed=read_seed(seed),
        threads=thread_count(n_jobs),
        show_progress=disp is None or bool(disp),
        callback=callback,
    )


def whole_number(name: str, value: Any, least: int) -> int:
    """Return the value as an int, or raise an error that names the argument."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not least <= value < np.inf or value != int(value):
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def read_seed(seed: Any) -> int:
    """Return a whole number that repeats the run. Without a seed it is fresh entropy."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)


def thread_count(n_jobs: Any) -> int:
    """Return the number of threads that `n_jobs` asks for."""
    available = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    cores = len(available(0))
    if n_jobs is None:
        return cores
    if isinstance(n_jobs, numbers.Integral) and n_jobs < 0:  # as in joblib, -1 is every core
        return max(1, cores + 1 + int(n_jobs))
    return whole_number("n_jobs", n_jobs, 1)
