"""The values of some margins on some rows.

For a prediction ``h`` and a variable ``x``, the methods are::

    dydx    dh / dx            eydx    (dh / dx) / h
    dyex    x * dh / dx        eyex    x * (dh / dx) / h

A change between two settings is ``h1 - h0``, or ``log(h1 / h0)`` under "eydx" and "eyex".
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smbayes._effects.averaging import Estimand, average, by_row, over_points
from smbayes._effects.branches import node_count
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.contrasts import Contrast, Slope
from smbayes._effects.derivatives import Derivatives, moves_alone
from smbayes._effects.expectation import cost, expect
from smbayes._effects.query import Query
from smbayes._effects.ranges import span
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._tables.inference import Asymptotic, Inference
from smbayes._typing import Floats


@dataclass(frozen=True)
class Plan:
    """One equation's margins, ready to be computed. They come by output, then by change.

    Attributes
    ----------
    notes : list of str
        What the table must say of them.
    infinite : list of str
        The derivatives that the notes say are NaN.
    """

    query: Query
    changes: list[Slope | Contrast]
    sample: Sample
    method: str
    notes: list[str]
    infinite: list[str]

    def spans(self) -> Floats:
        """Return the largest size that each margin can have."""
        most = np.inf if "ey" in self.method else span(self.query, self.sample.scenario)
        each = [most if isinstance(change, Contrast) else np.inf for change in self.changes]
        return np.tile(each, len(self.query.outputs))

    def average(self, context: EffectsContext, inference: Inference) -> tuple[Floats, list[str]]:
        """Average over the rows, as `average` does."""
        with context.workers() as workers:
            return average(
                self.estimand, self.sample.scenario, self.sample.weights.shares, inference, workers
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

    @property
    def estimand(self) -> Estimand:
        """The margins of each row and parameter point."""
        query = self.query
        alone = sum(
            isinstance(c, Contrast) or bool(c.query) or moves_alone(query, c) for c in self.changes
        )
        seconds = 2 * (alone + len(self.query.modelled)) * cost(self.query)
        return Estimand(
            self._compute, seconds + 2e-9 * len(self.changes), node_count(query), query.rough
        )

    def _compute(self, scenario: Scenario, theta: ParameterValues) -> Iterator[Floats]:
        relative, elastic = "ey" in self.method, "ex" in self.method
        shared = Derivatives(self.query, scenario, theta, elastic)
        bases: dict[str, Floats] = {}
        found = []
        for change in self.changes:
            if isinstance(change, Contrast):
                if change.base not in bases:
                    bases[change.base] = expect(change.query, change.before(scenario), theta)
                before, after = (
                    bases[change.base],
                    expect(change.query, change.after(scenario), theta),
                )
                found.append(
                    change.factor * (np.log(after / before) if relative else after - before)
                )
            else:
                own = (
                    Derivatives(change.query, scenario, theta, elastic) if change.query else shared
                )
                found.append(own.by(change) / own.level if relative else own.by(change))
        return (values[output] for output in range(len(self.query.outputs)) for values in found)
