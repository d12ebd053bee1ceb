"""The results of a matching model."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._errors import Note, check_choice, counted, issue
from smbayes._estimation.wording import origin_of
from smbayes._families.matching.evidence import MatchingEvidence
from smbayes._families.matching.margins import outcome_margins, value_margins
from smbayes._families.matching.pairs import (
    OUTCOME,
    VALUE,
    Forward,
    Pairs,
    given_match,
    outcome_names,
)
from smbayes._families.matching.sorting import decompose
from smbayes._families.results import FamilyResults
from smbayes._tables.effects import Effects, from_fit
from smbayes._typing import Floats

_DRAWS, _PAIRS_A_DRAW = 1000, 10_000  # behind a prediction. Small markets are simulated more often


class MatchingResults(FamilyResults):
    """The fit of `smbayes.matching`."""

    _weighing = MatchingEvidence

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self._family_fit, self.model)

    def predict(self, exog: Any = None, *, which: str = "match") -> pd.Series:
        """Return each pair's probability of a match, or its expected outcome.

        The probability is that of being in the stable matching of the pair's market, given the
        regressors and the capacities but not the matches that were seen. It is averaged over at
        least 1,000 simulations, each at a posterior draw.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            All the pairs of some markets, with the columns that name the agents and the market.
            The column of matches states the capacities. For "outcome" any rows will do. The
            default is the estimation data.
        which : {"match", "outcome", "conditional"}
            The probability of a match, the mean outcome if the pair were put together at random,
            or its mean outcome given that it matches in its market.

        Returns
        -------
        Series
            A value for each pair. An outcome is NaN where its regressors are missing.
        """
        check_choice("which", which, ["match", "outcome", "conditional"])
        forward = self._forward
        points = forward.inference.thinned(_DRAWS).points()
        if which != "outcome":
            pairs = forward.pairs(exog, outcome=which == "conditional")
            return pd.Series(self._in_equilibrium(pairs, points, which), pairs.index)
        pairs = forward.pairs(outcome=True)
        rows, index = (
            (pairs.scenario, pairs.index) if exog is None else forward.rows(exog, [OUTCOME])
        )
        total = sum(forward.mean(forward.index(OUTCOME, rows, own), own) for own in points)
        return pd.Series(np.where(forward.in_scope(rows), total / len(points), np.nan), index)

    def _in_equilibrium(self, pairs: Pairs, points: Floats, which: str) -> Floats:
        forward, size = self._forward, len(pairs.index)
        rng, count = forward.generator(), -(-_PAIRS_A_DRAW // size)
        chances, outcomes = np.zeros((2, size))
        for params in points:
            index = forward.index(VALUE, pairs.scenario, params)
            gaps = index - pairs.cutoffs(index + rng.standard_normal((count, size)))
            if which == "match":
                chances += special.ndtr(gaps).mean(axis=0)
                continue
            own, errors = given_match(gaps, rng.random(gaps.shape))
            means = forward.mean(forward.index(OUTCOME, pairs.scenario, params), params, errors)
            chances, outcomes = chances + own.sum(axis=0), outcomes + (own * means).sum(axis=0)
        if which == "match":
            return np.asarray(chances / len(points))
        defined = forward.in_scope(pairs.scenario) & (chances > 0)
        return np.asarray(outcomes / np.where(defined, chances, np.nan))

    def margins(
        self,
        dydx: Any = None,
        *,
        at: Any = None,
        over: Any = None,
        subset: Any = None,
        which: str = "outcome",
        method: str = "dydx",
    ) -> Effects:
        """Return predictions or marginal effects, averaged over the possible pairs.

        Parameters
        ----------
        dydx, at, over, subset, method
            As in `Results.margins`. Only the outcome has elasticities and ``at="mean"``.
        which : {"outcome", "match", "preference"}
            "outcome" is that of a pair which is put together at random. "match" is the chance that
            a pair matches, when a variable changes for it alone and its market responds.
            "preference" is the chance that it is preferred to a pair that was like it.

        Returns
        -------
        Effects
        """
        check_choice("which", which, ["outcome", "match", "preference"])
        if which == "outcome":
            found = outcome_margins(self._forward, dydx, at, over, subset, method)
        else:
            found = value_margins(self._forward, which, dydx, at, over, subset, method)
        return from_fit(found, origin_of(self._fitted))

    def decompose(self, variable: str, values: Any = None, *, groups: Any = None) -> Effects:
        """Split a difference in the matches' outcomes into influence and sorting.

        Influence is what the variable does to the outcome of given matches. Sorting is what it
        goes with, or brings about, in who matches whom (Sørensen 2007).

        Parameters
        ----------
        variable : str
            A column that either equation reads, such as an investor's experience.
        values : pair of values, optional
            Give one agent the first value and then the second, and compare its matches in the two
            equilibria. A variable that is no agent's own is set for one pair. The default is the
            variable's only two values, or else its quartiles among the matches.
        groups : float or pair of values, optional
            Compare two groups of the matches in the markets as they are: those up to this number
            with those above it, or those that have these two values.

        Returns
        -------
        Effects
            The `total`, which is `influence` plus `sorting`, and the two parts of sorting.
        """
        found = decompose(self._forward, variable, values, groups)
        return from_fit(found, origin_of(self._fitted))

    def _simulator(self, exog: Any) -> Callable[[Generator], pd.DataFrame]:
        forward = self._forward
        pairs, (match, label) = forward.pairs(exog, outcome=True), forward.names
        scope = forward.in_scope(pairs.scenario)
        unknown = np.isnan(forward.index(OUTCOME, pairs.scenario, forward.inference.mean))
        if count := (scope & unknown).sum():
            text = (
                f"The terms of '{label}' have no value on {counted(count, 'pair')}, which get no "
                "outcome when they match."
            )
            issue([Note(text, ValueWarning)])

        def simulate(rng: Generator) -> pd.DataFrame:
            params, (errors, noise) = self._some_params(rng), rng.standard_normal((2, len(scope)))
            values = forward.index(VALUE, pairs.scenario, params) + errors
            matched, rho = values > pairs.cutoffs(values[None])[0], params[-1]
            own = rho * errors + np.sqrt(1 - rho**2) * noise
            index = forward.index(OUTCOME, pairs.scenario, params)
            outcome = index + params[-2] * own if forward.continuous else index + own > 0
            outcome = np.where(matched & scope & ~unknown, outcome, np.nan)
            return pd.DataFrame({match: 1.0 * matched, label: outcome}, pairs.index)

        return simulate

    def _observed(self) -> pd.DataFrame:
        data = self.model._family_spec.data
        values = np.full((len(data.index), 2), np.nan)
        for column, equation in zip(values.T, data.equations, strict=True):
            column[equation.member] = equation.outcome.values
        return pd.DataFrame(values, data.index, outcome_names(data))

    def _plotted(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """The number of matches is fixed, so what tests the first equation is which they are."""
        forward, (match, label) = self._forward, frame
        index = forward.index(VALUE, self._pairs.scenario, forward.inference.mean)
        return {
            f"Fitted value of the pairs with {match} = 1": index[frame[match].to_numpy() == 1],
            str(label): frame[label].to_numpy(),
        }

    @cached_property
    def _pairs(self) -> Pairs:
        return self._forward.pairs()
