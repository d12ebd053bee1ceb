"""Shares, of which only the mean is modelled (Papke and Wooldridge 1996)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from smbayes._errors import InputError, counted, show
from smbayes._outcomes.kind import DiscreteKind, Expectation, LatentOutcome, Outcome, OutcomeSource
from smbayes._outcomes.logistic import LOGISTIC, LOGISTIC_SD
from smbayes._outcomes.values import as_numbers
from smbayes._typing import Floats, Mask

_ROUNDING = 1e-9  # what arithmetic may have carried a share beyond 0 or 1


class FractionalProbit(DiscreteKind):
    """A share y counts as y of a probit's event, and 1 - y of the opposite."""

    name, title, noun = "fracprobit", "Fractional Probit", "fractional probit"
    quasi = is_share = True
    predictions = ("mean", "linear", "conditional")
    statistics = ("resid_response", "resid_pearson", "resid_dev")

    def read(self, source: OutcomeSource) -> Outcome:
        """Return the shares. One inside (0, 1) has rough bounds on the index, about its score."""
        name = source.name
        values = as_numbers(name, source.values(), may_be_discrete=False)
        if outside := (abs(values - 0.5) > 0.5 + _ROUNDING).sum():
            percent = values.min() >= 0 and values.max() <= 100
            raise InputError(
                f"a share must be between 0 and 1, but '{name}' is outside that on "
                f"{counted(outside)}: it runs from {show(values.min())} to {show(values.max())}. "
                + (f"For a percentage write {self}({name} / 100)." if percent else "Correct those.")
            )
        values = np.clip(values, 0, 1)
        middle = self.spread * special.ndtri(np.clip(values, 1e-3, 1 - 1e-3))
        ends = [values == 0, values == 1]
        lower = np.select(ends, [-np.inf, 0], middle - 0.5 * self.spread)
        return Outcome(
            self, values, lower, np.select(ends, [0, np.inf], middle + 0.5 * self.spread)
        )

    def dispersion(self, values: Floats, weights: Floats) -> float:
        """Return the variance over that of a binary outcome with the same mean."""
        mean = np.average(values, weights=weights)
        return float(np.average((values - mean) ** 2, weights=weights) / (mean * (1 - mean)))

    def edges(self, states: Sequence[Any], cutpoints: Floats, limits: Sequence[Any]) -> list[Any]:
        """Return the one edge, 0."""
        return [0.0]

    def expectation(self, which: str, latent: LatentOutcome) -> Expectation:
        """Return ``P(y* > 0)``, which is the share's mean."""
        return Expectation([[(latent.log_probability(1), 1.0)]])

    def range(self, which: str, levels: Sequence[Any]) -> tuple[float, float]:
        """Return the range of a share."""
        return 0.0, 1.0

    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Count the shares at 0 and at 1."""
        return [f"{count(outcome.values == end):,} at {end}" for end in (0, 1)]

    def describe_prediction(self, which: str, subject: str) -> str:
        """Name the mean."""
        return f"the mean of {subject}"


class FractionalLogit(FractionalProbit):
    """The same with a logit."""

    name, title, noun = "fraclogit", "Fractional Logit", "fractional logit"
    link, spread, ratio = LOGISTIC, LOGISTIC_SD, "odds ratio"
