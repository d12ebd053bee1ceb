"""Markets in which a fitted matching model is run forward: the fit's own, or new ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from smbayes._data.dataset import Dataset
from smbayes._data.table import Table
from smbayes._effects.branches import applies
from smbayes._effects.context import EffectsContext
from smbayes._effects.scenario import Scenario
from smbayes._errors import InputError
from smbayes._estimation.families import FittedFamily
from smbayes._estimation.system import SystemModel
from smbayes._families.matching.markets import read_new_markets
from smbayes._kernels.equilibrium import Network, equilibria
from smbayes._typing import Floats, Ints, Mask

VALUE, OUTCOME = 0, 1  # the equations


@dataclass(frozen=True)
class Pairs:
    """Possible pairs, with their regressors. `matched` states the agents' capacities."""

    scenario: Scenario
    index: pd.Index
    market: Ints
    agents: Ints
    matched: Mask

    @cached_property
    def _network(self) -> tuple[Network, Ints, Ints]:
        """The kernel's arrays, the order of its pairs, and the order that undoes that."""
        counts = np.bincount(self.agents[:, self.matched].ravel(), minlength=self.agents.max() + 1)
        order = np.argsort(self.agents[0], kind="stable")
        agents = self.agents.take(order, axis=1)
        first = np.searchsorted(agents[0], np.arange(agents[0, -1] + 2))
        seats = np.r_[0, np.maximum(counts, 1).cumsum()]
        return Network(agents.astype(np.uint32), first, seats), order, np.argsort(order)

    def cutoffs(self, values: Floats) -> Floats:
        """Return the value above which each pair would match, given the (rows, pairs) others'."""
        (network, order, back), out = self._network, np.empty(values.shape)
        equilibria(network, values.take(order, axis=1), out)
        return out.take(back, axis=1)


class Forward:
    """A fit's two equations on any pairs. `params` are always the reported ones."""

    def __init__(self, fitted: FittedFamily, model: Any) -> None:
        self.fitted, self._options = fitted, model._family_spec.options
        self.data, self.inference = model._family_spec.data, fitted.estimates.whole
        self.continuous, (value, outcome) = model._posterior.continuous, self.data.equations
        self.names = outcome_names(self.data)
        self._kept = np.array([name != "Intercept" for name in value.design.names])
        self._whole = all(name in self.data.columns for name in outcome.modelled)
        # The systems' code evaluates the terms, as if the equations were independent.
        if outcome.condition and {*value.modelled} & {*outcome.condition.columns}:
            outcome = replace(outcome, selectors=frozenset([VALUE]))
        rows = replace(self.data, equations=[value, outcome][: 1 + self._whole])
        system = SystemModel("System", "", True, "independent", None, rows)
        params = self.inference.points()
        own = [self.coefficients(j, params) for j in range(len(rows.equations))]
        own += [params[:, -2:-1]] if self._whole and self.continuous else []
        parts = system.spec, system.dependencies, self.inference.of(np.hstack(own)), lambda: rows
        self.context = EffectsContext(*parts, fitted.fit.workers, False, dict, model._frame)

    def require_outcome(self) -> None:
        """Raise if the fit is from a file that lacks the outcome's regressors on other pairs."""
        if not self._whole:
            raise InputError(
                "This fit was saved without the outcome's regressors on the pairs that did not "
                "match, which this needs. Refit the model from its data."
            )

    def generator(self) -> Generator:
        """Return a generator that follows from the fit's seed."""
        return np.random.default_rng([self.fitted.fit.run.seed, 2])

    def pairs(self, exog: Any = None, *, outcome: bool = False) -> Pairs:
        """Return the fit's pairs or new ones, with the value's columns and any `outcome`'s."""
        if outcome:
            self.require_outcome()
        if exog is None:
            layout = self._options["market"], self._options["agents"]
            matched = self.data.equations[VALUE].outcome.values == 1
            return Pairs(self.context.estimation_scenario(), self.data.index, *layout, matched)
        found = read_new_markets(Table(exog), self._options.get("names"), self.names[VALUE])
        scenario, index = self.rows(exog, [VALUE, OUTCOME][: 1 + outcome])
        if not np.isfinite(self.index(VALUE, scenario, self.inference.mean)).all():
            raise InputError(
                f"Some new pairs lack a term of '{self.data.labels[VALUE]}'. Every pair bears on "
                "the others of its market, so fill in the values."
            )
        return Pairs(scenario, index, *found)

    def rows(self, exog: Any, equations: list[int]) -> tuple[Scenario, pd.Index]:
        """Return new rows with the columns that these equations read."""
        infos = [self.context.spec.equations[j] for j in equations]
        names = [name for info in infos for name in info.inputs]
        names += [name for info in infos if info.condition for name in info.condition.columns]
        names = [name for name in names if name not in self.data.equations[VALUE].modelled]
        return self.context.new_scenario(exog, list(dict.fromkeys(names)), equations)

    def coefficients(self, j: int, params: Floats) -> Floats:
        """Return an equation's (points, columns) coefficients. The value's intercept is 0."""
        first = self._kept.sum()
        if j == OUTCOME:
            return params[:, first : -1 - self.continuous]
        found = np.zeros((len(params), len(self._kept)))
        found[:, self._kept] = params[:, :first]
        return found

    def index(self, j: int, scenario: Scenario, params: Floats) -> Floats:
        """Return an equation's index on each row, at one vector of parameters."""
        return np.asarray(scenario.index(j, self.coefficients(j, params[None]))[0])

    def in_scope(self, scenario: Scenario) -> Mask:
        """Say which pairs would meet any `if` of the outcome, were they to match."""
        match = self.context.dependencies.examples[VALUE].subset(slice(1, 2))
        holds = applies(OUTCOME, scenario.changed({match.name: match}), {}, {VALUE: True})
        return np.broadcast_to(holds, scenario.size)

    def mean(self, index: Floats, params: Floats, errors: Floats | None = None) -> Floats:
        """Return the outcome's mean at its index, and given the value's errors if they are."""
        rho = 0.0 if errors is None else params[-1]
        shift = 0.0 if errors is None else rho * errors
        if self.continuous:
            return np.asarray(index + params[-2] * shift)
        return np.asarray(special.ndtr((index + shift) / np.sqrt(1 - rho**2)))


def outcome_names(data: Dataset) -> list[str]:
    """Return the two outcomes as they are modelled, such as "np.log(sales)"."""
    codes = [equation.values[0].code for equation in data.equations]
    return data.labels if codes[VALUE] == codes[OUTCOME] else codes


def given_match(gaps: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
    """Return the chance of a match, and an error drawn given one, from index less cutoff."""
    chances = special.ndtr(gaps)
    return chances, -special.ndtri(np.maximum(uniforms * chances, 1e-300))
