"""Derivatives of a query's answer, by central differences in the equations' indices.

A variable ``x`` acts only through the indices, so by the chain rule::

    dh / dx = sum_j (dh / d index_j) * (d index_j / dx)

The first factors are expensive, but all the variables share them. The second come from the design.
"""

from functools import cached_property
from typing import Any

import numpy as np

from smbayes._effects import feedback
from smbayes._effects.branches import IndexShift
from smbayes._effects.choice_derivatives import by_utilities, is_plain_choice
from smbayes._effects.contrasts import Slope
from smbayes._effects.expectation import expect
from smbayes._effects.query import Query
from smbayes._effects.regime_derivatives import by_regimes, has_plain_regimes
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._typing import Floats

# Steps of the differences, in error standard deviations. Across a jump a small one sees nothing.
_STEP, _ROUGH_STEP = 1e-4, 0.1


def moves_alone(query: Query, change: Slope) -> bool:
    """Say whether an index's derivative by a variable differs from branch to branch.

    It does when the variable interacts with an outcome that responds. The chain rule's factors then
    cannot be taken apart. Such an outcome's own column, unchanged, has one slope on them all.
    """
    if not (followed := set(query.followed)):
        return False
    equations = (query.spec.equations[j] for j in query.modelled)
    codings = (info.coding for info in equations if change.name in info.inputs)
    return any(
        change.name in sources and not followed.isdisjoint(sources)
        for c in codings
        if change.name not in c.lone_columns
        for sources in [*map(c.sources, c.terms), *(o.columns for o in c.offsets)]
    )


class Derivatives:
    """The derivatives of one query, on some rows and parameter points.

    With `elastic` they are by the variable's log: ``x * dh / dx``.
    """

    def __init__(
        self, query: Query, scenario: Scenario, theta: ParameterValues, elastic: bool
    ) -> None:
        self._query, self._scenario, self._theta, self._elastic = query, scenario, theta, elastic
        self._step = _ROUGH_STEP if query.rough else _STEP
        self._errors = [(a, j) for j in query.modelled for a in query.spec.indices_of(j)]
        self._by_indices: dict[int, Floats] = {}

    @cached_property
    def level(self) -> Floats:
        """The answer itself."""
        return expect(self._query, self._scenario, self._theta)

    def by(self, change: Slope) -> Floats:
        """Return the (outputs, points, rows) derivatives."""
        query, total = self._query, np.zeros(())
        if moves_alone(query, change):
            return self._along(change)
        for a, j in self._errors:
            reads = change.name in query.spec.equations[j].inputs
            if a == query.targets[0] or reads or change.of_column or change.source is not None:
                slope = self._slope(change, a, self._scenario, 0)
                if a == query.targets[0] or np.count_nonzero(slope):
                    total = total + _product(self.by_index(a), slope)
        if change.source is None:
            return total
        # In a loop a shift comes back to its source. This makes the whole of it one unit.
        return (
            total
            / feedback.multipliers(query.endogenous_terms, self._theta)[
                :, change.source, change.source, None
            ]
        )

    def _slope(self, change: Slope, a: int, scenario: Scenario, axes: int) -> Any:
        """Return an index's derivative by the variable or, for an elasticity, by its log."""
        coefficients, j = self._theta.of_index(a), ~a if a < 0 else scenario.spec.error_owners[a]
        info = scenario.spec.equations[j]
        if change.source is not None:
            return self._theta.endogenous_terms[:, j, change.source, None] * (a >= 0)
        if not change.of_column:
            slope = scenario.slope(j, change.name, coefficients, axes, bare=a < 0)
            if not self._elastic or change.name not in info.inputs:
                return slope
            x = scenario.numbers(change.name)
            return np.where(x == 0, 0, slope * x)  # which is also the limit at a root's pole
        if change.name not in info.coding.names:
            return 0.0
        at = info.coding.names.index(change.name)
        return coefficients[:, at, None] * (scenario.matrices[j][at] if self._elastic else 1)

    def moving_columns(self, change: Slope, j: int) -> dict[int, Floats]:
        """Return the derivatives of a design's columns, by place. A slope is linear in them."""
        scenario, names = self._scenario, self._query.spec.equations[j].coding.names
        if change.of_column:
            places = [names.index(change.name)] if change.name in names else []
            return {at: scenario.matrices[j][at] if self._elastic else np.ones(1) for at in places}
        columns = scenario.design_derivatives(j, change.name)[0]
        if self._elastic:
            return {at: own * scenario.numbers(change.name) for at, own in columns.items()}
        return columns

    def _along(self, change: Slope) -> Floats:
        """Return the central difference as all the indices move with the variable at once."""
        step = self._step
        if not self._elastic:
            low, high = next(
                ranges[change.name]
                for ranges in self._scenario.dependencies.ranges
                if change.name in ranges
            )
            step *= (high - low) / 8

        def index_shift(sign: int) -> IndexShift:
            return lambda j, world, axes: sign * step * self._slope(change, j, world, axes)

        return self._difference(index_shift(1), index_shift(-1)) / (2 * step)

    def by_index(self, j: int) -> Floats:
        """Return the derivative by one of `SystemSpec.indices_of`."""
        cov = self._theta.cov
        steps = self._step * (np.sqrt(cov[:, j, j]) if j >= 0 else np.ones(len(cov)))

        def index_shift(sign: int) -> IndexShift:
            return lambda k, _world, axes: (
                sign * steps.reshape(-1, *[1] * (axes + 1)) if k == j else 0.0
            )

        if not self._by_indices and is_plain_choice(self._query):
            self._by_indices = by_utilities(self._query, self._scenario, self._theta)
        elif not self._by_indices and has_plain_regimes(self._query):
            self._by_indices = by_regimes(self._query, self._scenario, self._theta)
        if j not in self._by_indices:
            self._by_indices[j] = self._difference(index_shift(1), index_shift(-1)) * (
                0.5 / steps[:, None]
            )
        return self._by_indices[j]

    def _difference(self, ahead: IndexShift, behind: IndexShift) -> Floats:
        first, second = (
            expect(self._query, self._scenario, self._theta, n) for n in (ahead, behind)
        )
        return first - second


def _product(by_index: Floats, slope: Any) -> Floats:
    """Multiply. On a row where an equation does not matter, its regressors may be missing."""
    if np.isnan(slope).any():
        return np.where(by_index == 0, 0, by_index * slope)
    return by_index * slope
