"""Any log posterior, with the tailored sampler, the summary and comparison."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smbayes._errors import InputError, Note, check_choice, check_keywords, issue, listing, suggest
from smbayes._kernels.batch import batched
from smbayes._results.custom import CustomResults
from smbayes._results.fit import Fit
from smbayes._samplers.control import check_storage
from smbayes._samplers.escalation import sample_target
from smbayes._samplers.options import read_options
from smbayes._samplers.unscaled import Survey, survey
from smbayes._typing import Floats, Mask
from smbayes._workers import Workers


@dataclass(frozen=True)
class Density:
    """A user's log posterior, as the one value of `namespace`, and its parameters."""

    names: list[str]
    start: Floats
    lower: Floats
    upper: Floats
    vectorized: bool
    proper: bool
    namespace: dict[str, Any]

    @property
    def boxed(self) -> Mask:
        """Which parameters have both bounds."""
        return np.isfinite(self.upper - self.lower)

    @np.errstate(all="ignore")
    def bounded(self, free: Floats) -> tuple[Floats, Floats]:
        """Return the parameters for unbounded coordinates, and the log of the Jacobian."""
        low, high, width = np.isfinite(self.lower), np.isfinite(self.upper), self.upper - self.lower
        kinds = [low & high, low, high]
        values = [
            self.lower + width * special.expit(free),
            self.lower + np.exp(free),
            self.upper - np.exp(free),
        ]
        inside = np.log(width) + special.log_expit(free) + special.log_expit(-free)
        return np.select(kinds, values, free), np.select(kinds, [inside, free, free], 0.0).sum(
            axis=1
        )

    @np.errstate(all="ignore")
    def free(self, values: Floats) -> Floats:
        """Return the unbounded coordinates of parameters."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        above, below = np.log(values - self.lower), np.log(self.upper - values)
        return np.select([low & high, low, high], [above - below, above, below], values)


def custom(
    logpost: Callable,
    start: Mapping[str, float],
    bounds: Mapping[str, Any] | None = None,
    *,
    vectorized: bool = False,
    proper: bool = True,
) -> "Custom":
    """Build a model from a log posterior.

    Parameters
    ----------
    logpost : callable
        Maps a 1-D array of the parameters, in the order of `start`, to the log likelihood plus the
        log prior, or to minus infinity. For a marginal likelihood, both need their constants. A
        function compiled by numba runs on threads.
    start : dict
        A possible value for each parameter, by name.
    bounds : dict, optional
        `(lower, upper)` for some of them. Either may be None.
    vectorized : bool
        If True, `logpost` maps a (points, parameters) array to a value for each point.
    proper : bool
        Pass False if the prior does not integrate to 1. Marginal likelihoods are then refused.

    Returns
    -------
    Custom
    """
    if not callable(logpost) or not isinstance(start, Mapping | pd.Series) or not len(start):
        raise InputError(
            "custom takes a function and a dict of starting values, as in {'mu': 0.0}."
        )
    names, bounds = list(start.keys()), {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise InputError("bounds must be a dict by name, as in {'sigma': (0, None)}.")
    for name in set(bounds) - set(names):
        raise InputError(
            f"bounds names {name!r}, which is not in start.{suggest(str(name), map(str, names))}"
        )
    try:
        values = np.array([float(start[name]) for name in names])
        lower, upper = np.array([bounds.get(name, (None, None)) for name in names], dtype=float).T
    except (TypeError, ValueError):
        raise InputError(
            "Each start must be one number, and each bound a pair (lower, upper)."
        ) from None
    lower, upper = (
        np.where(np.isnan(lower), -np.inf, lower),
        np.where(np.isnan(upper), np.inf, upper),
    )
    if outside := [
        n for n, ok in zip(names, (lower < values) & (values < upper), strict=True) if not ok
    ]:
        raise InputError(
            f"The start of {listing(outside)} must be finite, and strictly inside its bounds."
        )
    key = getattr(logpost, "__name__", "")
    namespace = {key if key.isidentifier() else "logpost": logpost}
    model = Custom(
        Density(list(map(str, names)), values, lower, upper, vectorized, proper, namespace)
    )
    if not np.isfinite(first := model._evaluate(values[None])[0]):
        raise InputError(f"logpost is {first} at the start. Start where it is finite.")
    return model


class Custom:
    """A model given by its log posterior. `smbayes.custom` builds it."""

    endog_names = "custom"

    def __init__(self, density: Density) -> None:
        self._density, (self._function,) = density, density.namespace.values()
        self._compiled = None if density.vectorized else batched(self._function)
        self._lock = threading.Lock()
        self.data = SimpleNamespace(param_names=density.names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Custom, (self._density,)

    def _evaluate(self, values: Floats) -> Floats:
        if self._compiled:
            return self._compiled(values)
        with self._lock:  # the user's function need not be safe on threads
            found = (
                self._function(values)
                if self._density.vectorized
                else [self._function(v) for v in values]
            )
        if np.shape(found) != (len(values),) or np.asarray(found).dtype.kind not in "iuf":
            raise InputError(
                "logpost must return one number for each point. Sum it over the observations."
            )
        return np.asarray(found, dtype=float)

    def _log_density(self, free: Floats) -> Floats:
        density = self._density
        values, total = density.bounded(free)
        inside = ((values > density.lower) & (values < density.upper)).all(axis=1)
        total[~inside] = -np.inf
        if inside.any():
            total[inside] += self._evaluate(values[inside])
        if np.isposinf(total).any():
            raise InputError(
                f"logpost is infinite at {values[np.isposinf(total)][0]}. Bound the parameters "
                "away from there."
            )
        return total

    @cached_property
    def _survey(self) -> Survey:
        density = self._density
        cost = 5e-6 if self._compiled or density.vectorized else 2e-5
        return survey(self._log_density, density.free(density.start), density.boxed, cost)

    def _report(self, points: Floats) -> Floats:
        return self._density.bounded(self._survey.unscale(points))[0]

    def fit(
        self,
        *,
        method: str = "auto",
        disp: bool | None = None,
        callback: Callable | None = None,
        ess: float = 1000,
        draws: int | None = None,
        burn: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        n_jobs: int | None = None,
        **unknown: Any,
    ) -> CustomResults:
        """Draw from the posterior by the tailored sampler. Arguments are as in `System.fit`."""
        check_keywords(
            "fit", unknown, ["method", "disp", "ess", "draws", "burn", "chains", "seed", "n_jobs"]
        )
        check_choice("method", method, ["auto", "tailored"])
        options = read_options(
            ess=ess,
            draws=draws,
            burn=burn,
            chains=chains,
            seed=seed,
            n_jobs=n_jobs,
            disp=disp,
            callback=callback,
        )
        names = self._density.names
        check_storage(options, len(names))
        with Workers(options.threads, options.show_progress) as workers:
            found = self._survey
            run = sample_target(
                found.target,
                found.landscape,
                self._report,
                names,
                options,
                workers,
                hamiltonian=False,
            )
        issue(run.notes)
        best, *others = found.landscape.modes
        notes = [
            Note(
                f"There is another mode, at {listing(self._report(mode.point[None])[0].round(4))}. "
                f"Its mass is about {np.exp(mode.log_mass - best.log_mass):.2g} of the first's."
            )
            for mode in others
        ]
        return CustomResults(
            self,
            Fit(
                replace(run, notes=(*run.notes, *notes)), "nonrobust", n_jobs, options.show_progress
            ),
        )
