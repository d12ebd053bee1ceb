"""From the arguments of `fit` to an estimate."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import InputError, Note, check_choice, check_keywords, listing
from smbayes._posterior.parameters import Parameters
from smbayes._posterior.posterior import Posterior
from smbayes._posterior.starts import within_sigma_bounds
from smbayes._samplers.control import Run, check_storage, sample
from smbayes._samplers.gibbs import Gibbs
from smbayes._samplers.options import RunOptions, whole_number
from smbayes._samplers.workers import Workers
from smbayes._typing import Floats

_METHODS = ["auto", "gibbs"]
_OPTIMISERS = ["newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize"]
_OPTIMISER_SETTINGS = [
    *("tol", "gtol", "xtol", "ftol", "pgtol", "avextol", "epsilon", "factr", "norm", "maxfun"),
    *("ridge_factor", "retall", "min_method", "warn_convergence", "skip_hessian"),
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


def read_params(argument: str, given: Any, parameters: Parameters) -> Floats:
    """Return the working parameters for reported ones, given in order or by name."""
    names = parameters.names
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
    try:
        return parameters.to_working(values)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None


def estimate(posterior: Posterior, method: str, start_params: Any, options: RunOptions) -> Run:
    """Sample the posterior by the method named."""
    parameters = posterior.parameters
    check_storage(options, parameters.size)
    starts = None
    if start_params is not None:
        start = within_sigma_bounds(
            posterior, read_params("start_params", start_params, parameters)
        )
        starts = np.tile(start, (options.chains, 1))
    generators = np.random.default_rng(options.seed).spawn(options.chains)
    sampler = Gibbs(posterior, generators, starts)
    with Workers(options.threads, options.show_progress) as workers:
        run = sample(sampler, parameters.report, parameters.names, options, workers)
    return replace(run, notes=(*run.notes, *_boundary_notes(run.draws, parameters)))


def _boundary_notes(draws: Floats, parameters: Parameters) -> list[Note]:
    """Warn of each correlation whose posterior is heaped near 1 or -1."""
    notes = []
    for i in range(len(parameters.names))[::-1][: len(parameters.structure.pairs)]:
        for end in (1, -1):
            if (share := (end * draws[:, :, i] > 0.95).mean()) > 0.25:
                text = (
                    f"{parameters.names[i]} is heaped near {end}: {share:.0%} of its draws are "
                    f"beyond {0.95 * end}. That often means a weak exclusion restriction, or "
                    "errors that are not normal. Check the specification."
                )
                notes.append(Note(text, SpecificationWarning))
    return notes[::-1]
