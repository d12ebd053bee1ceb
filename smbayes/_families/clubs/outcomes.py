"""The outcomes of convergence clubs on any rows: fitted values, forecasts and simulated values."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from smbayes._data.panel import unit_column
from smbayes._data.table import Table
from smbayes._effects.context import EffectsContext
from smbayes._errors import InputError, listing
from smbayes._estimation.families import FittedFamily
from smbayes._estimation.system import SystemModel
from smbayes._families.clubs.draws import joint_draws
from smbayes._families.clubs.periods import periods_of
from smbayes._families.reading import offset_of, without_intercept
from smbayes._typing import Floats, Ints


class Rows(NamedTuple):
    """Some rows. The matrices are (rows, columns)."""

    index: pd.Index
    unit: Ints
    period: Ints
    offset: Floats
    design: Floats  # less the means of the fit's rows
    covariates: Floats


class Outcomes:
    """The outcomes of a fit, from its joint draws in reported units."""

    def __init__(self, fitted: FittedFamily, model: Any) -> None:
        self._fitted, self._spec, self._layout = fitted, model._family_spec, model._layout
        layout, draws = self._layout, joint_draws(fitted, self._layout)
        self._data, self._paths, k = self._spec.data, fitted.latent["paths"], layout.clubs
        self._sigmas, self._last = layout.scale * draws.sigmas, draws.last.astype(np.int64)
        self._markov = len(self._data.equations) == 1
        matrix = without_intercept(self._data.equations[0])[0]
        self._centre, self._ends = (
            matrix.mean(axis=0),
            layout.period[layout.cells.lengths.cumsum() - 1],
        )
        ends = np.cumsum([4 * k, matrix.shape[1], k * (k + 1)])
        own, self._slopes, moves, self._probit = np.split(layout.in_units(draws.points), ends, 1)
        self._drifts, self._steps = own[:, 1::4], own[:, 2::4]
        self._moves = moves.reshape(-1, k + 1, k)

    def rows(self, exog: Any) -> Rows:
        """Return new rows, or else those of the fit."""
        data, layout, labels = self._data, self._layout, self._spec.options["labels"]
        if exog is None:
            index, unit, period = data.index, data.panel.codes, self._spec.options["period"]
            offset = offset_of(data.equations[0])
            matrices = [without_intercept(equation)[0] for equation in data.equations]
        else:
            table = Table(exog)
            units, periods = (_column(table, own.name) for own in (layout.units, labels))
            unit, period = layout.units.get_indexer(units), periods_of(periods, labels)
            if (unit < 0).any():
                raise InputError(
                    f"The fit has not seen the {units.name} {listing(units[unit < 0].unique())}, "
                    "so it knows nothing of their clubs or sigmas. Leave those rows out."
                )
            parts = [self._design(exog, at) for at in range(len(data.equations))]
            index, offset, matrices = parts[0][0], parts[0][1], [part[2] for part in parts]
        covariates = np.zeros((len(unit), 0)) if self._markov else matrices[1]
        return Rows(index, unit, period, offset, matrices[0] - self._centre, covariates)

    def _design(self, exog: Any, at: int) -> tuple[pd.Index, Floats, Floats]:
        """Return the index, the offset and the columns of an equation on new rows."""
        data = replace(self._data, panel=None, equations=[self._data.equations[at]])
        system, fitted = SystemModel("System", "", True, "independent", None, data), self._fitted
        parts = system.spec, system.dependencies, fitted.estimates.whole, lambda: data
        context = EffectsContext(*parts, fitted.fit.workers, False, dict, None)
        scenario, index = context.new_scenario(exog, system.spec.equations[0].inputs, [0])
        design, names = scenario.design(0)[0], data.equations[0].design.names
        offset = scenario.index(0, np.zeros((1, len(design))))[0]
        return index, offset, design[[name != "Intercept" for name in names]].T

    def _levels(self, draw: int, period: Ints) -> Floats:
        """Return the (rows, clubs) expected paths, which follow their drifts after the fit."""
        known = np.minimum(period, self._layout.periods - 1)
        return np.asarray(self._paths[draw].T[known] + np.outer(period - known, self._drifts[draw]))

    def _rest(self, rows: Rows) -> Floats:
        return np.asarray(rows.offset + rows.design @ self._slopes.mean(axis=0))

    def by_club(self, rows: Rows) -> Floats:
        """Return the (rows, clubs) expected outcomes."""
        periods, count = np.arange(rows.period.max() + 1), len(self._paths)
        levels = sum(self._levels(draw, periods) for draw in range(count)) / count
        return np.asarray(np.asarray(levels)[rows.period] + self._rest(rows)[:, None])

    def expected(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return each row's expected outcome, and the (rows, clubs) probabilities."""
        layout, latent = self._layout, self._fitted.latent
        cells = pd.MultiIndex.from_arrays([layout.unit, layout.period])
        cell = cells.get_indexer(pd.MultiIndex.from_arrays([rows.unit, rows.period]))
        levels, shares = latent["levels"][cell], latent["shares"].T[cell]
        if (new := cell < 0).any():
            levels[new], shares[new] = self._forecast(Rows(*(part[new] for part in rows)))
        shares[np.isnan(levels)] = np.nan
        return levels + self._rest(rows), shares

    def _forecast(self, rows: Rows) -> tuple[Floats, Floats]:
        ahead, count = rows.period - self._ends[rows.unit], len(self._paths)
        if self._markov and (ahead < 0).any():
            early = listing(self._layout.units[np.unique(rows.unit[ahead < 0])])
            raise InputError(
                f"Some rows come before the first period of {early}, where its Markov chain "
                "starts. Leave them out, or pass which='club'."
            )
        levels, shares = np.zeros(len(ahead)), np.zeros((len(ahead), self._layout.clubs))
        for draw in range(count):
            if self._markov:
                powers = [np.eye(self._layout.clubs)]
                for _ in range(ahead.max()):
                    powers.append(powers[-1] @ self._moves[draw, :-1])
                own = np.array(powers)[ahead, self._last[draw, rows.unit]]
            else:
                own = np.diff(self._below(draw, rows), prepend=0, append=1)
            levels += (own * self._levels(draw, rows.period)).sum(axis=1)
            shares += own
        return levels / count, shares / count

    def _below(self, draw: int, rows: Rows) -> Floats:
        """Return the probit's (rows, clubs - 1) cumulative probabilities."""
        slopes, cuts = np.split(self._probit[draw], [rows.covariates.shape[1]])
        return np.asarray(special.ndtr(cuts - (rows.covariates @ slopes)[:, None]))

    def simulate(self, rows: Rows, rng: Generator) -> Floats:
        """Return outcomes with new memberships and errors, at a draw of the paths and sigmas."""
        draw, layout = int(rng.integers(len(self._paths))), self._layout
        if self._markov:
            club = self._chain(draw, rows, rng)
        else:
            club = (self._below(draw, rows) < rng.random((len(rows.unit), 1))).sum(axis=1)
        later = max(rows.period.max() + 1 - layout.periods, 0)
        steps = self._drifts[draw] + self._steps[draw] * rng.standard_normal((later, layout.clubs))
        paths = np.vstack([self._paths[draw].T, self._paths[draw, :, -1] + steps.cumsum(axis=0)])
        sigmas = self._sigmas[draw, {"unit": rows.unit, "club": club, "common": 0}[layout.variance]]
        mean = paths[rows.period, club] + rows.offset + rows.design @ self._slopes[draw]
        mean[np.isnan(rows.covariates).any(axis=1)] = np.nan
        return np.asarray(mean + sigmas * rng.standard_normal(len(mean)))

    def _chain(self, draw: int, rows: Rows, rng: Generator) -> Ints:
        """Draw each row's club. A unit whose rows all follow the fit's goes on from its last."""
        first = self._ends + 1
        np.minimum.at(first, rows.unit, rows.period)
        afresh, k = first <= self._ends, self._layout.clubs
        first[afresh] = np.minimum(first, self._ends + 1 - self._layout.cells.lengths)[afresh]
        now, age = np.where(afresh, k, self._last[draw]), rows.period - first[rows.unit]
        below, clubs = self._moves[draw].cumsum(axis=1)[:, :-1], []
        for _ in range(age.max() + 1):
            clubs.append(now := (below[now] < rng.random((len(now), 1))).sum(axis=1))
        return np.asarray(np.array(clubs)[age, rows.unit])


def _column(table: Table, name: Any) -> pd.Series:
    if name not in [*table.names, *table.frame.index.names]:
        raise InputError(f"The new rows need their units and periods. Add the column {name!r}.")
    values, missing = unit_column(name, table, "the new rows")
    if missing.any():
        raise InputError(f"'{name}' is missing on some new rows. Fill it in.")
    return values
