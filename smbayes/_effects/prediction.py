"""Predictions for each row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._effects import wording
from smbayes._effects.averaging import Estimand, average, by_row, over_points, shared_draws, shrunk
from smbayes._effects.branches import node_count
from smbayes._effects.context import EffectsContext
from smbayes._effects.expectation import cost, expect
from smbayes._effects.query import Query
from smbayes._effects.ranges import near_bounds, row_range
from smbayes._effects.scenario import Scenario
from smbayes._errors import InputError, Note, counted, issue
from smbayes._tables.inference import Asymptotic, Inference
from smbayes._typing import Floats


@dataclass(frozen=True)
class RowPredictions:
    """A query on some rows. Its arrays are (outputs, rows)."""

    context: EffectsContext
    query: Query
    scenario: Scenario
    index: pd.Index

    @property
    def outputs(self) -> list[Any]:
        """The levels that each have a prediction, or else one None."""
        return self.query.outputs

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest prediction, with any limits left aside."""
        return self.query.bounds()

    def describe(self, *, averaged: bool) -> str:
        """Name the quantity, and what is held fixed."""
        return wording.describe(self.query, averaged=averaged) + wording.holds_fixed(self.query)

    @property
    def _estimand(self) -> Estimand:
        query = self.query
        return Estimand(
            lambda s, theta: expect(query, s, theta), cost(query), node_count(query), query.rough
        )

    def _reduced(self, function: Callable[[Inference, Scenario], Floats]) -> Floats:
        """Apply a function to the inference on each output and row. It may add axes in front."""
        # Only quadrature is expensive enough to give up draws for.
        estimand, inference = self._estimand, self.context.inference
        if estimand.nodes > 1:
            inference = estimand.affordable(inference, self.scenario.size)
        points, stretch = estimand.stretched(inference, self.query.spec)

        def reduce(values: Floats, rows: Scenario) -> Floats:
            flat = values.transpose(1, 0, 2).reshape(values.shape[1], -1)
            found = function(inference.of(shrunk(flat, stretch)), rows)
            return found.reshape(*found.shape[:-1], len(values), -1)

        with self.context.workers() as workers:
            return by_row(estimand, self.scenario, points, reduce, workers)

    def mean(self) -> Floats:
        """Return the posterior mean, or the value at the estimate."""
        inference, estimand = self.context.inference, self._estimand
        linear = self.query.which == "linear" and self.query.simple
        if isinstance(inference, Asymptotic) or linear:
            points = inference.mean[None]
        else:
            thinned = estimand.affordable(inference, self.scenario.size)
            points = (thinned if estimand.nodes > 1 else inference).points()
        with self.context.workers() as workers:
            return by_row(estimand, self.scenario, points, over_points, workers)

    def spread(self, alpha: float) -> Floats:
        """Return the standard deviation and the two ends of an interval, along a first axis."""
        query = self.query
        kind = query.spec.equations[query.targets[0]].kind

        def ends(each: Inference, rows: Scenario) -> Floats:
            if self.bounds == (0, 1) or (kind.is_count and self.bounds[0] == 0):
                each = each.within(*self.bounds)
            elif isinstance(each, Asymptotic):
                each = near_bounds(each, *np.tile(row_range(query, rows), len(self.outputs)))
            return np.vstack([each.sd, each.interval(alpha).T])

        found = self._reduced(ends)
        probit = (kind.binary or kind.is_share) and query.simple and query.bounds() == (0, 1)
        if (
            isinstance(self.context.inference, Asymptotic)
            and query.spec.is_normal
            and not query.spec.is_panel
            and probit
            and query.which in ("mean", "prob")
        ):
            # As in statsmodels, the index's interval is transformed, so that it stays in (0, 1).
            index = Query(query.spec, query.dependencies, query.targets, "linear", query.carried)
            scores = RowPredictions(self.context, index, self.scenario, self.index).spread(alpha)[
                1:
            ]
            # Under separation the probability has a limit, though the index has none.
            found[1:] = np.where(
                np.isnan(scores), found[1:], (special.expit if kind.link else special.ndtr)(scores)
            )
        return found

    def averaged(self, weights: Any) -> Inference:
        """Return the inference on the average over the rows."""
        scenario = self.scenario
        if weights is not None:
            weights = np.asarray(weights, dtype=float)
            if weights.shape != (scenario.size,) or not (weights >= 0).all() or not weights.any():
                raise InputError(f"agg_weights must be {scenario.size:,} numbers, none negative.")
            if not weights.all():  # such rows may have no prediction
                scenario, weights = scenario.take(np.flatnonzero(weights)), weights[weights > 0]
        shares = (
            np.full(scenario.size, 1 / scenario.size)
            if weights is None
            else weights / weights.sum()
        )
        used = shared_draws(self.context.inference, [(self._estimand, scenario.size)])[0]
        with self.context.workers() as workers:
            found = used.of(average(self._estimand, scenario, shares, used, workers)[0])
        if np.isnan(found.mean).any():
            theta = self.query.spec.values_at(used.mean[None])
            lacking = np.isnan(expect(self.query, scenario, theta)).any(axis=(0, 1)).sum()
            text = (
                f"The average is NaN, since there is no prediction on {counted(lacking)} of "
                f"{scenario.size:,}: an input is missing there. Pass the other rows as exog, or "
                "give these agg_weights of 0."
            )
            issue([Note(text, ValueWarning)])
        lower, upper = row_range(self.query, scenario)
        return near_bounds(found, lower.min(), min(upper.max(), self.bounds[1]))


def forecast(
    context: EffectsContext,
    query: Query,
    exog: Any,
    *,
    transform: bool,
    offset: Any,
    own_rows: bool,
) -> RowPredictions:
    """Return the predictions for new rows or, without `exog`, for the estimation rows.

    With `own_rows` those are the rows of the query's equations, and otherwise the whole system's.
    """
    if exog is None:
        context.refuse_cross_row(query.modelled, query.followed + query.decided)
        scenario, index = context.estimation_scenario(), context.rows().index
        if offset is not None:
            scenario = context.with_offset(scenario, offset, query.columns)
        wider = query.event is not None or query.which == "overall"
        if own_rows and not (covered := context.covered(query.targets)).all() and not wider:
            scenario, index = scenario.take(np.flatnonzero(covered)), index[covered]
    elif not transform or (context.positional and not _names(exog) & set(query.columns)):
        scenario, index = context.matrix_scenario(exog, query, offset)
    else:
        scenario, index = context.new_scenario(exog, query.columns, query.modelled, offset)
    return RowPredictions(context, query, scenario, index)


def _names(exog: Any) -> set[str]:
    return set(map(str, exog if isinstance(exog, dict) else getattr(exog, "columns", [])))
