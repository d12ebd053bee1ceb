"""A mixture's outcomes on any rows: their means, margins and simulated values.

The classes share one design. So the mean in a class, or over the classes, is that of a plain
regression, and the systems' code serves for it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from smbayes._data.panel import unit_column
from smbayes._data.table import Table
from smbayes._effects.asking import Request
from smbayes._effects.context import EffectsContext
from smbayes._effects.grid import read_grid
from smbayes._effects.groups import read_groups
from smbayes._effects.stata_margins import margins
from smbayes._errors import InputError, listing
from smbayes._estimation.families import FittedFamily
from smbayes._estimation.system import SystemModel
from smbayes._kernels.mixture import UNIT_SCALE, UNIT_SHAPE
from smbayes._tables.effects import Effects
from smbayes._typing import Floats, Ints


class Outcomes:
    """The outcomes of a fitted mixture."""

    def __init__(self, fitted: FittedFamily, model: Any) -> None:
        self._model, self._layout, self._inference = model, model._layout, fitted.estimates.whole
        self._data = model._family_spec.data
        rows = replace(self._data, panel=None)
        system = SystemModel("System", "", True, "independent", None, rows)
        parts = system.spec, system.dependencies, self._inference, lambda: rows, fitted.fit.workers
        self._context = EffectsContext(*parts, False, dict, model._frame)

    def coefficients(self, params: Floats) -> Floats:
        """Return the (points, classes, columns) coefficients, with 0 for the units' own terms."""
        layout = self._layout
        found = np.zeros(
            (len(params), layout.classes, self._data.equations[0].design.matrix.shape[1])
        )
        found[:, :, layout.own + layout.common] = params[:, layout.places]
        return found

    def averaged(self, params: Floats) -> Floats:
        """Return the (points, columns) coefficients of the mean over the classes."""
        k = self._layout.classes
        weights = params[:, -k:, None] if k > 1 else 1.0
        return np.asarray((weights * self.coefficients(params)).sum(axis=1))

    def rows(self, exog: Any) -> tuple[Floats, Floats, pd.Index]:
        """Return the (columns, rows) design of these rows or the fit's, their offset and index."""
        context = self._context
        scenario, index = context.estimation_scenario(), self._data.index
        if exog is not None:
            scenario, index = context.new_scenario(exog, context.spec.equations[0].inputs, [0])
        design = scenario.design(0)[0]
        return design, scenario.index(0, np.zeros((1, len(design))))[0], index

    def units(self, exog: Any) -> Ints:
        """Return the place of each row's unit among those of the fit."""
        panel = self._data.panel
        if exog is None:
            return self._layout.codes
        if panel is None:
            raise InputError(
                "Without groups= a new row has no membership of its own. Use which='mean' or "
                "which='class'."
            )
        units = self._new_units(exog)
        if (unknown := (codes := panel.units.get_indexer(units)) < 0).any():
            raise InputError(
                f"The fit has not seen the {panel.units.name} {listing(units[unknown].unique())}, "
                "so it knows nothing of their own class or terms. Predict those rows apart, with "
                "which='mean'."
            )
        return np.asarray(codes)

    def _new_units(self, exog: Any) -> pd.Series:
        assert self._data.panel is not None
        units, missing = unit_column(self._data.panel.units.name, Table(exog), "the new rows")
        if missing.any():
            raise InputError(f"'{units.name}' is missing on some new rows. Fill it in.")
        return units

    def margins(
        self, dydx: Any, at: Any, over: Any, subset: Any, which: Any, method: str
    ) -> Effects:
        """Return the table of `MixtureResults.margins`."""
        k, params = self._layout.classes, self._inference.points()
        if isinstance(which, bool) or which not in ["mean", *range(1, k + 1)]:
            raise InputError(f"which must be 'mean' or a class from 1 to {k}, not {which!r}.")
        self._check_own_terms(dydx, method)
        whole = which == "mean"
        own = self.averaged(params) if whole else self.coefficients(params)[:, int(which) - 1]
        inference = self._inference.of(np.column_stack([own, np.ones(len(own))]))
        context = replace(self._context, inference=inference).probed()
        queries = Request(None, "mean", "given", None, None, False).queries(context, [0])
        found = margins(
            context, queries, dydx, read_grid(at), read_groups(context, over), subset, method
        )
        found.title += ", over the classes by their weights" if whole else f", in class {which}"
        return found

    def _check_own_terms(self, dydx: Any, method: str) -> None:
        """Refuse a margin that depends on the units' own coefficients."""
        if not self._layout.specific:
            return
        coding = self._data.equations[0].design.coding
        codes = {c for at in self._layout.specific for c in coding.by_column()[at].codes}
        read = {name for code in codes for name in coding.factors[code].columns}
        asked = {dydx} if isinstance(dydx, str) else set(dydx if dydx is not None else ())
        if dydx is None or method[:2] != "dy" or (read and asked & {"*", *read, *codes}):
            raise InputError(
                "This margin depends on the terms of by_unit=, which have no common coefficients. "
                "Name other variables in dydx=, with method='dydx' or 'dyex'."
            )

    def simulator(
        self, exog: Any, params: Callable[[Generator], Floats]
    ) -> Callable[[Generator], Floats]:
        """Return a function that simulates the rows' outcomes, at parameters that it draws.

        Classes are drawn anew, unless units have parameters of their own. Then a unit's class and
        those parameters are drawn given its rows.
        """
        layout, (design, offset, _) = self._layout, self.rows(exog)
        known = bool(layout.specific) or not layout.sigmas
        codes = np.arange(len(offset))
        if known or exog is None:
            codes = self.units(exog)
        elif self._data.panel:
            codes = pd.factorize(self._new_units(exog))[0]
        count = len(layout.counts) if known else codes.max() + 1

        def simulate(rng: Generator) -> Floats:
            drawn = params(rng)[None]
            point = layout.unreport(drawn)[0]
            shares, units = np.tile(point[-layout.classes :, None], count), np.arange(count)
            if known:
                state = self._model._posterior.at(point)
                shares = state.shares[0]
            classes = (rng.random(count) > shares.cumsum(axis=0)[:-1]).sum(axis=0)
            if layout.sigmas:
                sigmas = point[layout.size + classes % layout.sigmas]
            else:
                scale = UNIT_SCALE + state.squares[classes, units] / 2
                sigmas = np.sqrt(scale / rng.gamma(UNIT_SHAPE + layout.counts / 2))
            slopes = self.coefficients(drawn)[0, classes]
            if layout.specific:
                noise = sigmas * rng.standard_normal((len(layout.specific), count))
                chosen = np.eye(layout.classes)[:, classes]
                slopes[:, layout.specific] = layout.unit_coefficients(point, chosen, noise)
            errors = layout.scale * sigmas[codes] * rng.standard_normal(len(codes))
            return np.asarray(np.einsum("cr,rc->r", design, slopes[codes]) + offset + errors)

        return simulate
