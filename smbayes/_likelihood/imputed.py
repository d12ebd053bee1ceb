"""The likelihood of the outcomes and the imputed regressors, with the missing values summed out.

With incomplete regressors x and complete ones w, a row's likelihood is::

    L = integral of L_normal(y | x, w) p(x | w) over the missing elements of x

Binary ones are enumerated. Continuous ones take quadrature nodes about their moments given the
whole row, at a central point, so they may enter through any smooth terms. Each node is a copy of
the row (see `completions`).
"""

import copy
import functools
from typing import Self

import numpy as np

from smbayes import _limits
from smbayes._data.table import Columns
from smbayes._likelihood.completions import Completions, first_completions
from smbayes._likelihood.derivatives import TileGradients, gradients, normal_gradients
from smbayes._likelihood.integrated import Integrated, row_terms
from smbayes._likelihood.patterns import (
    ConditionalMoments,
    ResponsePattern,
    RowCopies,
    Tile,
    build_patterns,
)
from smbayes._likelihood.rectangles import Accuracy
from smbayes._posterior.imputation import Imputation
from smbayes._posterior.posterior import Posterior
from smbayes._search.ascent import find_mode
from smbayes._search.numeric import Numeric
from smbayes._typing import Floats

FEWEST_NODES, _MOST_NODES, _MOST_ALONE = 3, 100, 400  # along a dimension, and along an only one
ROUNDS, SETTLED = 25, 0.03  # the most moves of the nodes, and one that is small enough to end them


def completed_records(posterior: Posterior, completions: Completions) -> RowCopies:
    """Return the copies of the rows, with the designs that use imputed regressors rebuilt."""
    data, source = posterior.data, completions.source
    model = posterior.parameters.blocks.find(Imputation)[0]
    filled = {
        regressor.name: regressor.column(model.in_units(k, np.nan_to_num(completions.values[k])))
        for k, regressor in enumerate(model.missing_regressors)
    }
    matrices = {}
    for j, equation in enumerate(data.equations):
        coding = equation.design.coding
        names = {name for part in coding.expressions for name in part.columns}
        if names & set(filled):
            columns = {name: data.columns[name].subset(source) for name in names} | filled
            own = np.flatnonzero(equation.member[source])
            matrices[j] = np.zeros((len(source), len(coding.names)))
            matrices[j][own] = coding.evaluate(Columns(columns, len(source)), own)[0]
    return RowCopies(source, matrices)


def affordable(completions: Completions, count: int, numbers: int) -> bool:
    """Say whether there can be so many nodes, with so many further numbers for each record."""
    if count > (_MOST_ALONE if completions.dimension == 1 else _MOST_NODES):
        return False
    return 8 * completions.records(count) * (50 + numbers) <= _limits.ARRAY_BYTES / 4


class ImputedLikelihood(Integrated):
    """The joint likelihood of the outcomes and the incomplete regressors. See `Likelihood`.

    `by_row` is of the outcomes alone, given the regressors that are seen.
    """

    block = Imputation

    _nodes = 1

    def __init__(self, posterior: Posterior) -> None:
        imputation = posterior.parameters.blocks.find(Imputation)[0]
        rows, term, weights = row_terms(posterior)
        self._posterior, self.imputation, self._outcomes = posterior, imputation, True
        if any(regressor.states is None for regressor in imputation.missing_regressors):
            self.rule = (FEWEST_NODES,)
        completions = first_completions(imputation, rows, FEWEST_NODES)
        super().__init__(posterior, completed_records(posterior, completions), term, weights)
        self._adopt(completions)
        self._typical: tuple[Floats, Floats] | None = None

    def _adopt(self, completions: Completions) -> None:
        self.completions, self._rows = completions, len(completions.source)
        self._regressions = self.imputation.on(completions.source, completions.values)
        vars(self).pop("cost", None)

    def _on(self, completions: Completions) -> Self:
        """Return a copy of this likelihood on other completions."""
        other = copy.copy(self)
        other._adopt(completions)
        if self._outcomes:
            other.patterns = build_patterns(
                self._posterior, completed_records(self._posterior, completions)
            )
        return other

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        rectangles = sum(
            pattern.size * self._rectangle_seconds(pattern) for pattern in self.patterns
        )
        return (
            5e-6 + rectangles + self._rows * (2e-8 + 8e-9 * len(self.imputation.missing_regressors))
        )

    def _with(self, rule: tuple[int, ...]) -> Self | None:
        if not affordable(self.completions, rule[0], self._posterior.parameters.size):
            return None
        other = self._on(self.completions.with_nodes(rule[0]))
        other.rule = rule
        return other

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """Centre the nodes for the first point, and then add more as needed."""
        current = self
        for _ in range(ROUNDS if self.rule else 0):
            logs = current._densities(locations[:1], cov[:1], Accuracy.COARSE)[0][0]
            completions, move = current.completions.adapted(logs)
            current = current._on(completions)
            if move < SETTLED:
                break
        return Integrated.refined(current, locations, cov, tolerance).about(locations, cov)

    def about(self, locations: Floats, cov: Floats) -> Self:
        """Return a copy in which the regressors' own likelihood will suit these points."""
        other = copy.copy(self)
        other._typical = locations, cov
        vars(other).pop("_alone", None)
        return other

    def _densities(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, np.ndarray | None]:
        """Return the (points, records) joint log densities, and where they are only bounds."""
        logs = self._regressions.log_density(locations[:, self._block_places])
        if not self._outcomes:
            return logs, None
        own, faint = self._by_row(self._reduced_form.solve(locations, cov), accuracy)
        # A combination of levels that no row has can be imputed nowhere.
        return logs + np.where(np.isnan(own), -np.inf, own), faint

    def shares(self, locations: Floats, cov: Floats) -> Floats:
        """Return the (points, records) probability of each completion, given its whole row."""
        return self.completions.integrate(self._densities(locations, cov, Accuracy.COARSE)[0])[1]

    def _values(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Floats]:
        logs, faint = self._densities(locations, cov, accuracy)
        total, shares = self.completions.integrate(logs)
        if faint is None or self.dimension < 2:
            return total, np.zeros(len(cov))
        return total, (shares * faint).sum(axis=1)

    def _gradients(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Floats]:
        weights = self.completions.integrate(self._densities(locations, cov, accuracy)[0])[1]
        weights *= self._weights[self._term[self.completions.source]]

        def measure(
            pattern: ResponsePattern, moments: ConditionalMoments, tile: Tile
        ) -> TileGradients:
            return normal_gradients(pattern, moments, tile, weights[:, tile.rows], accuracy)

        solved = self._reduced_form.solve(locations, cov)
        derivatives = gradients(self.patterns, solved, measure)
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, derivatives)
        by_location[:, self._block_places] = self._regressions.gradient(
            locations[:, self._block_places], weights
        )
        return by_location, by_cov

    @functools.cached_property
    def _alone(self) -> "ImputedLikelihood":
        """The likelihood of the regressors that are seen, with nodes that suit it."""
        alone = copy.copy(self)
        alone._outcomes, alone.patterns, alone.dimension = False, [], 0
        alone._reduced_form = self._reduced_form.without_loops()
        return alone.refined(*self._typical, 5e-3) if self._typical else alone

    def by_row(self, locations: Floats, cov: Floats, accuracy: Accuracy = Accuracy.FULL) -> Floats:
        """Return the (points, rows) log likelihood of the outcomes, given what else is seen."""
        return self.terms(locations, cov) - self.regressors_by_row(locations, cov)

    def regressors_by_row(self, locations: Floats, cov: Floats) -> Floats:
        """Return the (points, rows) log density of the incomplete regressors that are seen."""
        return self._alone.terms(locations, cov)

    def baseline(self, locations: Floats, cov: Floats, *, with_prior: bool) -> Numeric:
        """Return the density of the regressors that are seen, in their model's parameters."""

        def whole(working: Floats) -> tuple[Floats, Floats]:
            points = np.repeat(locations[:1], len(working), axis=0)
            points[:, self._block_places] = working
            return points, np.repeat(cov[:1], len(working), axis=0)

        def target(alone: ImputedLikelihood, start: Floats) -> Numeric:
            def density(working: Floats) -> Floats:
                total = alone(*whole(working))
                return total + self.imputation.log_prior(working) if with_prior else total

            return Numeric(density, start, alone.cost, self._weights.sum() ** -0.5)

        alone, start = self._alone, locations[0, self._block_places]
        if self.rule:  # its mode is not the whole likelihood's, so the nodes must move
            mode = find_mode(target(alone, start), start, 1e-3, 4)
            alone, start = alone.refined(*whole(mode.around()), 5e-3), mode.point
        return target(alone, start)
