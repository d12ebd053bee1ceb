"""Draws in the form that ArviZ takes."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes import _limits
from smbayes._effects.simulation import replicate_observations, simulation_scenario
from smbayes._errors import InputError, Note, issue, optional
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._evidence.loo import pointwise
from smbayes._samplers.options import read_seed, whole_number
from smbayes._typing import Floats, Ints

_REPLICATIONS, _NUMBERS = 100, 2**25  # the most by default, and the most numbers in them
Group = dict[str, tuple[tuple[str, ...], np.ndarray]]  # each variable's dimensions and values


def by_name(names: list[str], draws: Floats) -> Group:
    """Return a variable for each parameter."""
    return {name: (("chain", "draw"), draws[:, :, at].copy()) for at, name in enumerate(names)}


def log_likelihood(fitted: FittedSystem) -> Group:
    """Return the log likelihood of each unit, or of each row repeated by its weight."""
    data, draws = fitted.data, fitted.fit.run.draws
    _limits.check_size(
        "The log likelihood of each row",
        data.nobs * draws[:, :, 0].size,
        "Pass log_likelihood=False.",
    )
    with fitted.fit.workers() as workers:
        values = pointwise(fitted.system.posterior, fitted.likelihood, draws, workers)
    values = values if data.panel else data.weights.repeat(values, axis=1)
    name = data.labels[0] if len(data.labels) == 1 else "system"
    dimensions = "chain", "draw", "unit" if data.panel else "observation"
    return {name: (dimensions, values.reshape(*draws.shape[:2], -1))}


def replicated_draws(fitted: FittedSystem, replications: Any) -> Ints:
    """Return the evenly spaced draws of each chain at which to simulate the outcomes."""
    chains, length = fitted.fit.run.draws.shape[:2]
    if replications is not None:
        each = -(-whole_number("replications", replications, 0) // chains)
        if each > length:
            raise InputError(
                f"replications={replications:,} is above the fit's {chains * length:,} draws. Ask "
                "for fewer, or refit with a larger ess=."
            )
        _limits.check_size("The replications", each * chains * _numbers(fitted), "Ask for fewer.")
    elif fitted.system.dataset is None:
        each = 0
    else:
        each = min(-(-_REPLICATIONS // chains), length, _NUMBERS // (chains * _numbers(fitted)))
        try:
            simulation_scenario(fitted.context, None)
            reason = "" if each else "It would be large: to have it anyway, state replications=."
        except InputError as error:
            each, reason = 0, str(error)
        if reason:
            text = f"There is no posterior_predictive group. {reason} replications=0 silences this."
            issue([Note(text, ValueWarning)])
    return np.arange(each) * length // max(each, 1)


def _numbers(fitted: FittedSystem) -> int:
    return fitted.spec.nobs * len(fitted.spec.equations)


def outcomes(fitted: FittedSystem, draws: Ints, seed: Any) -> dict[str, Group]:
    """Return each observation's outcomes, and their replications at any `draws` of each chain."""
    data, run = fitted.data, fitted.fit.run
    points = run.draws[:, draws, : len(fitted.spec.names)]
    rng = np.random.default_rng([run.seed if seed is None else read_seed(seed), 2])
    simulated = replicate_observations(fitted.context, points.reshape(-1, points.shape[2]), rng)
    observed: Group = {}
    predictive: Group = {}
    for equation, own in zip(data.equations, simulated, strict=True):
        seen = np.full(len(data.index), np.nan)
        seen[equation.member], (made,) = equation.outcome.kind.plotted(equation.outcome, [own])
        if equation.outcome.discrete and (seen % 1 == 0).all() and not np.isnan(made).any():
            seen, made = seen.astype(np.int64), made.astype(np.int64)  # ArviZ then draws bars
        observed[equation.label] = ("observation",), data.weights.repeat(seen)
        made = made.reshape(*points.shape[:2], data.nobs)
        predictive[equation.label] = ("chain", "draw", "observation"), made
    if not len(draws):
        return {"observed_data": observed}
    # The draws keep their numbers in the posterior.
    predictive["draw"] = ("draw",), draws
    return {"observed_data": observed, "posterior_predictive": predictive}


def to_arviz(groups: dict[str, Group]) -> Any:
    """Return the container of the installed ArviZ. Its `from_dict` differs between versions."""
    arviz, xarray = optional("arviz", "arviz"), optional("xarray", "arviz")
    sets = {}
    for name, group in groups.items():
        variables = xarray.Dataset({key.replace("/", "|"): value for key, value in group.items()})
        sets[name] = variables.assign_coords({d: variables[d] for d in variables.dims})
    old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**sets) if old else xarray.DataTree.from_dict(sets)
