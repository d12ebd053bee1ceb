"""The method and the parameter values that a user passes."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._errors import InputError, Note, check_choice, check_keywords, issue, listing
from smbayes._estimation.support import POINT_METHODS
from smbayes._posterior.posterior import Posterior
from smbayes._samplers.options import CHAINS, ESS, RunOptions, whole_number
from smbayes._typing import Floats

_METHODS = ["auto", "gibbs", "tailored", "armh", "mle", "twostep"]
_OPTIMISERS = ["newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize"]
_OPTIMISER_SETTINGS = [
    *("tol", "gtol", "xtol", "ftol", "pgtol", "avextol", "epsilon", "factr", "norm", "maxfun"),
    *("ridge_factor", "retall", "min_method", "warn_convergence", "skip_hessian"),
    *("niter", "niter_success", "stepsize", "T", "minimizer", "xatol", "fatol", "m", "approx_grad"),
    "optim_kwds_prelim",
]


def read_method(method: Any, maxiter: Any, settings: Mapping[str, Any]) -> str:
    """Return the method's own name, after checking the optimiser's settings."""
    own = [field.name for field in fields(RunOptions)] + ["n_jobs", "method", "cov_type", "disp"]
    unknown = {name: None for name in settings if name not in _OPTIMISER_SETTINGS}
    check_keywords("fit", unknown, [name for name in own if name not in unknown])
    if maxiter is not None:
        whole_number("maxiter", maxiter, 0)
    if isinstance(method, str) and method.lower() in _OPTIMISERS:
        return "auto"
    check_choice("method", method, _METHODS)
    return str(method)


def read_params(argument: str, given: Any, posterior: Posterior) -> Floats:
    """Return reported parameters that are given in order or by name, as a batch of one."""
    values = as_vector(argument, given, posterior.parameters.names)
    try:
        posterior.parameters.check(values, posterior.data.regimes)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None
    return values[None]


def as_vector(argument: str, given: Any, names: list[str]) -> Floats:
    """Return a number for each name, from those given in order or by name."""
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and set(given.index) == set(names):
        given = given[names]
    elif isinstance(given, pd.Series) and given.index.inferred_type == "string":
        raise InputError(f"{argument} must be named {listing(names)}, or be a plain array.")
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.shape != (len(names),):
        raise InputError(f"{argument} must hold {len(names)} numbers, for {listing(names)}.")
    return values


def check_no_sampling(options: RunOptions, method: str = "mle") -> None:
    """Refuse the arguments that a method without draws would ignore."""
    defaults = {"ess": ESS, "draws": None, "burn": None, "chains": CHAINS}
    for name, default in defaults.items():
        if getattr(options, name) != default:
            raise InputError(f"method={method!r} draws nothing, so {name}= has no use. Remove it.")


def check_no_search(**given: Any) -> None:
    """Refuse the arguments that two steps would ignore."""
    for name in (name for name, value in given.items() if value is not None):
        raise InputError(f"method='twostep' has one solution, so {name}= has no use. Remove it.")


def read_use_t(use_t: Any, method: str) -> bool | None:
    """Return `use_t`. A posterior has no normal approximation for t tests to replace."""
    if not isinstance(use_t, bool | np.bool_ | None):
        raise InputError(f"use_t must be True or False, not {use_t!r}.")
    if use_t and method not in POINT_METHODS:
        text = (
            "A posterior already allows for the degrees of freedom, so use_t= has no use. Remove "
            "it, or pass method='mle'."
        )
        issue([Note(text, ValueWarning)])
        return None
    return None if use_t is None else bool(use_t)
