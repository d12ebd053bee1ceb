"""Any log posterior, with the tailored sampler, the summary and comparison."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._errors import InputError, Note, check_choice, check_keywords, issue, listing, suggest
from smbayes._estimation.custom import CustomPosterior, Density, FittedCustom
from smbayes._estimation.fit import Fit
from smbayes._results.custom import CustomResults
from smbayes._results.restoring import restore
from smbayes._samplers.control import check_storage
from smbayes._samplers.escalation import sample_target
from smbayes._samplers.options import read_options
from smbayes._workers import Workers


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
        ``(lower, upper)`` for some of them. Either may be None.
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
    density = Density(list(map(str, names)), values, lower, upper, vectorized, proper, namespace)
    posterior = CustomPosterior(density)
    if not np.isfinite(first := posterior.evaluate(values[None])[0]):
        raise InputError(f"logpost is {first} at the start. Start where it is finite.")
    return Custom(posterior)


class Custom:
    """A model given by its log posterior. `smbayes.custom` builds it."""

    endog_names = "custom"

    def __init__(self, posterior: CustomPosterior) -> None:
        self._posterior = posterior
        self.data = SimpleNamespace(param_names=posterior.density.names)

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
        """Draw from the posterior by the tailored sampler.

        Parameters
        ----------
        method : {"auto", "tailored"}
            Both mean the tailored sampler.
        disp, callback, ess, draws, burn, chains, seed, n_jobs
            As in `System.fit`.
        **unknown
            Any other keyword raises a `TypeError`.

        Returns
        -------
        CustomResults
        """
        check_keywords(
            "fit",
            unknown,
            ["method", "disp", "callback", "ess", "draws", "burn", "chains", "seed", "n_jobs"],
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
        names, report = self._posterior.density.names, self._posterior.report
        check_storage(options, len(names))
        advice = [*options.advice, "make logpost faster, as with vectorized=True"]
        with Workers(options.threads, options.show_progress, advice) as workers:
            found = self._posterior.whitened
            run = sample_target(
                found.target,
                found.search,
                report,
                names,
                options,
                workers,
                hamiltonian=False,
            )
        issue(run.notes)
        best, *others = found.search.modes
        notes = [
            Note(
                f"There is another mode, at {listing(report(mode.point[None])[0].round(4))}. "
                f"Its mass is about {np.exp(mode.log_mass - best.log_mass):.2g} of the first's."
            )
            for mode in others
        ]
        run = replace(run, notes=(*run.notes, *notes))
        fit = Fit(run, "nonrobust", n_jobs, options.show_progress)
        return CustomResults(FittedCustom(fit, self._posterior), self)


@restore.register
def _restore(fitted: FittedCustom, like: Any = None) -> CustomResults:
    return CustomResults(fitted, Custom(fitted.posterior))
