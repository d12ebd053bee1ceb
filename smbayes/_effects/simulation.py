"""Replicated data: the whole system run forward from its exogenous variables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data import graph
from smbayes._data.columns import Column
from smbayes._data.dataset import group_rows
from smbayes._data.endogenous_terms import BINARY, LINEAR_LOOP
from smbayes._data.panel import Panel
from smbayes._effects import feedback
from smbayes._effects.branches import applies, blank, edges, to_column
from smbayes._effects.components import shapes
from smbayes._effects.context import EffectsContext
from smbayes._effects.dependencies import HIDDEN
from smbayes._effects.marginal import marginal
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._errors import InputError, Note, issue, listing
from smbayes._posterior.error_distributions import StudentT
from smbayes._posterior.random_intercepts import RandomIntercepts, layered_root
from smbayes._typing import Floats, Mask


@dataclass(frozen=True)
class Replication:
    """One replication.

    Attributes
    ----------
    outcomes : list of ndarray
        Each equation's outcome as `Outcome.values` has it, NaN outside its sample. For an interval
        outcome it is the value itself.
    columns : dict
        The modelled columns that those give. Where they do not, the outcomes under their own names.
    """

    outcomes: list[Floats]
    columns: dict[str, Any]


def simulation_scenario(
    context: EffectsContext, exog: Any
) -> tuple[Scenario, pd.Index, Panel | None]:
    """Return the rows and any units, after checking that the system can be run forward."""
    context.require_distribution()
    dependencies, equations = context.dependencies, context.spec.equations
    modelled = list(dependencies.as_itself)
    if hidden := [
        c
        for c in modelled
        if HIDDEN in (dependencies.as_regressor[c], dependencies.as_condition[c])
    ]:
        raise InputError(
            f"Other equations use more of {listing(hidden)} than its own equation tells, so the "
            "system cannot be simulated. Write those terms with the outcome that it models."
        )
    for info in (info for info in equations if info.kind.quasi):
        drawn = "0 or 1" if info.kind.is_share else "Poisson counts"
        text = (
            f"only the outcome's mean is modelled, so it is simulated as {drawn} with that mean. "
            "Their spread is not that of the data."
        )
        issue([Note(text, SpecificationWarning).about(info.label)])
    context.refuse_cross_row(range(len(equations)), modelled)
    if exog is None:
        scenario = context.estimation_scenario()
        scenario.columns |= context.completed()
        return scenario, context.rows().index, context.rows().panel
    needed = [name for name in dependencies.templates if name not in modelled]
    panel = context.new_units(exog) if context.spec.is_panel else None
    return *context.new_scenario(exog, needed, list(range(len(equations)))), panel


def replicate_observations(context: EffectsContext, points: Floats, rng: Generator) -> Floats:
    """Return (equations, points, observations) outcomes for the estimation data.

    Each observation of a row with a frequency weight gets errors of its own.
    """
    data = context.rows()
    out = np.empty((len(data.equations), len(points), data.nobs))
    if not len(points):
        return out
    scenario, _, panel = simulation_scenario(context, None)
    if data.weights.counts is not None:
        rows = data.weights.repeat(np.arange(scenario.size))
        scenario, panel = scenario.take(rows), panel and Panel(panel.codes[rows], panel.units)
    for at, point in enumerate(points):
        out[:, at] = replicate(scenario, context.spec.values_at(point[None]), panel, rng).outcomes
    return out


def _disturbances(
    scenario: Scenario, theta: ParameterValues, panel: Panel | None, rng: Generator
) -> tuple[Floats, Floats, Floats]:
    """Return the covariance of normal errors, and (m, rows) arrays to add and multiply them by."""
    layout, cov = scenario.spec.block(RandomIntercepts), theta.cov[0]
    shift, scale = np.zeros((len(cov), 1)), np.ones((len(cov), 1))
    if layout and panel and theta.intercepts is not None:
        root = layered_root(theta.intercepts, layout.layers)[0]
        shift = (root @ rng.standard_normal((len(cov), len(panel.units))))[:, panel.codes]
        cov = cov - theta.intercepts[0]
    if (df := theta.blocks.get(StudentT.kind)) is not None:
        scale = scale * np.sqrt(df / rng.chisquare(df[0, 0], scenario.size))
    elif not scenario.spec.is_normal:  # a mixture of two
        weights, means, sds = (part[:, 0] for part in shapes(scenario.spec, theta))
        second = (rng.random(scenario.size) < weights[1]).astype(np.int64)
        shift, scale = (means * np.sqrt(np.diag(cov)))[second].T, sds[second].T
    return cov, shift, scale


@np.errstate(all="ignore")
def replicate(
    scenario: Scenario, theta: ParameterValues, panel: Panel | None, rng: Generator
) -> Replication:
    """Simulate every outcome once, at parameter values that hold one point.

    Equations are taken in causal order, and each loop as one block. A block's latent values solve
    ``y* = G y* + index + error``, where ``G`` holds its equations' coefficients on one another.
    """
    cov, shift, scale = _disturbances(scenario, theta, panel, rng)
    spec, dependencies = scenario.spec, scenario.dependencies
    everywhere = np.zeros(scenario.size, dtype=np.int64)
    owned = {info.modelled[0]: j for j, info in enumerate(spec.equations)}
    seen = {name: blank(scenario, j, zero=False).subset(everywhere) for name, j in owned.items()}
    needs = {
        j: [*info.endogenous, *info.selectors, *(term.source for term in info.endogenous_terms)]
        for j, info in enumerate(spec.equations)
    }
    errors: dict[int, Floats] = {}
    latent: dict[int, Floats] = {}
    nonzero: dict[int, Mask] = {}
    outcomes, unknown = {}, np.zeros(scenario.size, dtype=bool)
    for block in graph.blocks(needs):
        zeros = {c: seen[c].overwrite(seen[c].missing & ~unknown, zero=True) for c in spec.filled}
        world, inside = scenario.changed(seen | zeros), np.ones(scenario.size, dtype=bool)
        for j in block:
            inside &= applies(j, scenario.changed(seen), {}, nonzero)
        indices = _indices(block, world, theta, latent, rng)
        cuts = {j: [c for c in edges(j, world, theta, 0) if c is not None] for j in block}
        lacking = np.isnan(indices).any(axis=0)
        for cut in (cut for j in block for cut in cuts[j]):
            lacking |= np.isnan(cut).ravel()
        unknown |= inside & lacking
        inside &= ~lacking
        own = [a for j in block for a in spec.errors_of(j)]
        if spec.equations[block[0]].kind.extreme_value:
            draws = rng.gumbel(size=(len(own) + 1, scenario.size))
            errors |= dict(zip(own, draws[1:] - draws[0], strict=True))
        else:
            for a in own:
                errors[a] = _draw_error(a, inside, errors, cov, rng)
        among = np.eye(len(own)) - theta.endogenous_terms[0][np.ix_(own, own)]
        values = indices + shift[own] + scale[own] * [errors[a] for a in own]
        if spec.equations[j := block[0]].nonadditive:
            alone = replace(theta, cov=cov[None])
            values = marginal(j, world, alone, indices + shift[own], 0).value_at(
                scale[j] * errors[j]
            )
        latent |= dict(zip(own, np.linalg.inv(among) @ values, strict=True))
        for j in block:
            info, name = spec.equations[j], spec.equations[j].modelled[0]
            own_latent = latent[j][None]
            if info.choice:
                own_latent = np.insert(values, info.choice.base, 0, axis=0)
            state, value = info.kind.observe(own_latent, info.states, cuts[j])
            outcomes[j], nonzero[j] = np.where(inside, value, np.nan), inside & (state > 0)
            column = dependencies.examples[j].subset(state)
            if dependencies.inverses[j] is not None:
                column = Column(name, "number", to_column(j, world, value))
            seen[name] = seen[name].where(inside, column)
    columns: dict[str, Any] = {}
    for j, info in enumerate(spec.equations):
        name, code = info.modelled[0], info.values[0].code
        if dependencies.as_itself[name] != HIDDEN and not info.kind.is_share:
            columns[name] = _as_data(seen[name])
        else:
            key = f"latent({info.label})" if not info.kind.has_value else code
            value = outcomes[j]
            if info.levels:
                value = pd.Categorical.from_codes(
                    np.nan_to_num(value, nan=-1).astype(int), info.levels, True
                )
            columns[key] = pd.Series(value).combine_first(pd.Series(columns.get(key, value))).array
    return Replication([outcomes[j] for j in range(len(outcomes))], columns)


def _indices(
    block: list[int],
    world: Scenario,
    theta: ParameterValues,
    latent: dict[int, Floats],
    rng: Generator,
) -> Floats:
    """Return the indices of a lone equation or a loop, with the latent values found so far.

    A linear loop's own outcomes are left out. A binary one's come from its stationary distribution.
    """
    equations = world.spec.equations

    def index(j: int, scenario: Scenario) -> Floats:
        solved = [
            term.position for term in equations[j].endogenous_terms if term.kind == LINEAR_LOOP
        ]
        total = scenario.index(j, theta.coefficients[j], without=solved)
        earlier = [term.source for term in equations[j].latent if term.source not in block]
        return total + sum(theta.endogenous_terms[0, j, k] * latent[k] for k in earlier)

    if equations[block[0]].choice:
        errors = world.spec.errors_of(block[0])
        return np.concatenate([world.index(block[0], theta.coefficients[a]) for a in errors])
    if not any(term.kind == BINARY for term in equations[block[0]].endogenous_terms):
        return np.concatenate([index(j, world) for j in block])
    worlds = list(feedback.last_states(block, world))
    chances = feedback.last_state_chances(block, worlds, index, theta)[:, 0]
    last = (rng.random(world.size) > np.cumsum(chances[:-1], axis=0)).sum(axis=0)
    every = np.array([[index(j, scenario)[0] for scenario in worlds] for j in block])
    return np.asarray(every[:, last, np.arange(world.size)] + 0 * chances[0])


def _draw_error(
    j: int, inside: Mask, errors: dict[int, Floats], cov: Floats, rng: Generator
) -> Floats:
    """Draw an error given those of the row's earlier equations, which is all that is known.

    This uses only the covariances of equations that share rows, which are the identified ones.
    """
    out = np.full(len(inside), np.nan)
    for rows in group_rows([inside, *(np.isnan(error) for error in errors.values())]):
        if inside[rows[0]]:
            known = [k for k, error in errors.items() if not np.isnan(error[rows[0]])]
            slopes = np.linalg.solve(cov[np.ix_(known, known)], cov[known, j])
            out[rows] = sum(slope * errors[k][rows] for slope, k in zip(slopes, known, strict=True))
            out[rows] += np.sqrt(cov[j, j] - slopes @ cov[known, j]) * rng.standard_normal(
                len(rows)
            )
    return out


def _as_data(column: Column) -> Any:
    if column.numbers is None:
        return column.labels if column.kind == "category" else np.asarray(column.labels)
    whole = column.kind == "boolean" and not column.missing.any()
    return column.numbers != 0 if whole else column.numbers
