"""An unordered choice's outcome. `_data.choice` builds its design."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smbayes import _limits
from smbayes._errors import InputError, word
from smbayes._outcomes.kind import (
    DiscreteKind,
    Expectation,
    LatentOutcome,
    Outcome,
    OutcomeSource,
)
from smbayes._outcomes.logistic import LOGISTIC_SD
from smbayes._outcomes.values import check_finite
from smbayes._typing import Floats, Ints, Mask


class MultinomialProbit(DiscreteKind):
    """``y`` is the alternative with the highest latent utility, where the base's is 0."""

    name, title, noun = "mprobit", "Multinomial Probit", "multinomial probit"
    options = ("base",)
    has_alternatives = True
    statistics = ("pred_table",)

    def read(self, source: OutcomeSource) -> Outcome:
        """Return the position of each choice. Every other utility less its own is below 0."""
        codes = alternatives(source.values()).codes.astype(float)
        check_finite(source.name, np.where(codes < 0, np.nan, 0))
        return Outcome(self, codes, np.full(source.size, -np.inf), np.zeros(source.size))

    def selection_states(self, source: OutcomeSource) -> Ints | None:
        """Return the positions of the alternatives."""
        return np.asarray(alternatives(source.unchecked).codes, dtype=np.int64)

    def edges(self, states: Sequence[Any], cutpoints: Floats, limits: Sequence[Any]) -> list[Any]:
        """Return None for each, since no one value parts two alternatives."""
        return [None] * (len(states) - 1)

    def outputs(self, which: str, levels: Sequence[Any]) -> list[Any]:
        """Return the alternatives."""
        return list(levels)

    def expectation(self, which: str, latent: LatentOutcome) -> Expectation:
        """Return each alternative's probability."""
        return Expectation([[(latent.log_probability(state), 1.0)] for state in latent.states])

    def range(self, which: str, levels: Sequence[Any]) -> tuple[float, float]:
        """Return the range of a probability."""
        return 0.0, 1.0

    def observe(
        self, latent: Floats, states: Sequence[Any], edges: Sequence[Any]
    ) -> tuple[Ints, Any]:
        """Return the best alternative, given a row of utilities for each, the base included."""
        best = latent.argmax(axis=0)
        return best, best

    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Count each alternative."""
        return [f"{word(v)}: {count(outcome.values == at):,}" for at, v in enumerate(levels)]

    def describe_prediction(self, which: str, subject: str) -> str:
        """Name the alternatives' probabilities."""
        return f"the probability of each level of {subject}"


class MultinomialLogit(MultinomialProbit):
    """Each utility less the base's is the log of that alternative's odds (McFadden 1974)."""

    name, title, noun = "mnlogit", "Multinomial Logit", "multinomial logit"
    extreme_value, spread, ratio = True, LOGISTIC_SD, "relative-risk ratio"


def alternatives(values: Any) -> pd.Categorical:
    """Return an outcome as the levels that occur in it, with whole numbers as integers."""
    used = pd.Categorical(values).remove_unused_categories()
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in used.categories]
    if len(whole) > _limits.ALTERNATIVES:
        raise InputError(
            f"the outcome has {len(whole):,} values, above the limit of {_limits.ALTERNATIVES} "
            "alternatives. Group them."
        )
    return used.rename_categories(whole)
