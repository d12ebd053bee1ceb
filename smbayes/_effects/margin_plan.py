"""The values of some margins on some rows.

For a prediction ``h`` and a variable ``x``, the methods are::

    dydx    dh / dx            eydx    (dh / dx) / h
    dyex    x * dh / dx        eyex    x * (dh / dx) / h

A change between two settings is ``h1 - h0``, or ``log(h1 / h0)`` under "eydx" and "eyex".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from smbayes._effects.averaging import Estimand, Gradient, average, by_row, joined, over_points
from smbayes._effects.branches import node_count
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.contrasts import Contrast, Slope
from smbayes._effects.gradients import gradient, gradient_cost, has_gradient, rest_of_index
from smbayes._effects.margin_groups import Group, Levels, Mean, grouped
from smbayes._effects.query import Query
from smbayes._effects.ranges import span
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._tables.inference import Asymptotic, Inference
from smbayes._typing import Floats
from smbayes._workers import Workers


@dataclass(frozen=True)
class Plan:
    """One equation's margins, ready to be computed. They come by output, then by change.

    Attributes
    ----------
    notes : list of str
        What the table must say of them.
    infinite : list of str
        The derivatives that the notes say are NaN.
    predicts : bool
        Whether the one margin is the prediction itself, so that there are no changes.
    """

    query: Query
    changes: list[Slope | Contrast]
    sample: Sample
    method: str
    notes: list[str]
    infinite: list[str]
    predicts: bool = False

    def spans(self) -> Floats:
        """Return the largest size that each margin can have."""
        most = np.inf if "ey" in self.method else span(self.query, self.sample.scenario)
        each = [most if isinstance(change, Contrast) else np.inf for change in self.changes]
        return np.tile(each, len(self.query.outputs))

    def average(
        self, context: EffectsContext, inference: Inference, total: int = 0
    ) -> tuple[Floats, list[str]]:
        """Average over the rows, as `average` does."""
        self.sample.scenario.read_levels(self.query.modelled)
        with context.workers() as workers:
            return average(
                self.estimand,
                self.sample.scenario,
                self.sample.weights.shares,
                inference,
                workers,
                total,
            )

    def each_row(self, context: EffectsContext) -> Floats:
        """Return the (quantities, rows) posterior means or estimates."""
        scenario, inference = (
            self.sample.scenario,
            self.estimand.affordable(context.inference, self.sample.scenario.size),
        )
        points = inference.mean[None] if isinstance(inference, Asymptotic) else inference.points()
        with context.workers() as workers:
            return by_row(self.estimand, scenario, points, over_points, workers)

    @cached_property
    def estimand(self) -> Estimand:
        """The margins of each row and parameter point.

        Each factor that only shifts the indices is a part of its own, since it needs fewer rows.
        """
        if self.predicts:
            return self._part([Mean(self.query, [], False, False)])
        scenario, count = self.sample.scenario, len(self.changes)
        groups = grouped(self.query, self.changes, scenario, self.method)
        rest = [pair for pair in groups if not isinstance(pair[1], Levels)]
        sets = [[pair] for pair in groups if isinstance(pair[1], Levels)] + ([rest] if rest else [])
        parts = tuple(self._part([group for _, group in own]) for own in sets)
        outputs = range(len(self.query.outputs))
        places = [at + count * k for own in sets for ats, _ in own for at in ats for k in outputs]
        return joined(parts, np.argsort(places), node_count(self.query), self.query.rough)

    def _part(self, groups: list[Group]) -> Estimand:
        """Return some groups' margins, by change and then by output."""
        scenario, first = self.sample.scenario, groups[0]

        def compute(rows: Scenario, theta: ParameterValues) -> Iterator[Floats]:
            found = [own for group in groups for own in group.margins(group.terms(rows, theta))]
            return (values for own in found for values in own)

        def linear(
            rows: Scenario, shares: Floats, at: Floats, steps: Floats, workers: Workers
        ) -> tuple[Floats, Floats]:
            found = [gradient(group, rows, shares, at, steps, workers) for group in groups]
            values, slopes = map(np.concatenate, zip(*found, strict=True))
            return values.ravel(), slopes.reshape(-1, len(at))

        seconds = sum(group.cost for group in groups)
        part = Estimand(compute, seconds, node_count(self.query), self.query.rough)
        if all(has_gradient(group.query) for group in groups):
            seconds = sum(gradient_cost(group, scenario.size) for group in groups)
            part = replace(part, gradient=Gradient(linear, seconds))
        if isinstance(first, Levels):
            part = replace(
                part, copies=len(first.changes) + 1, strata=partial(rest_of_index, first)
            )
        return part
