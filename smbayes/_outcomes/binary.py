"""A probit's outcome."""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import InputError, Note, listing, show
from smbayes._outcomes.kind import (
    DiscreteKind,
    Expectation,
    LatentOutcome,
    Outcome,
    OutcomeSource,
)
from smbayes._outcomes.values import as_numbers, is_binary, is_ordered, ordered_codes
from smbayes._typing import Floats, Ints, Mask

# Surveys often code 1 for yes and 2 for no.
_NEGATIVE = re.compile(r"[\W\d]*(no|not|non|none|never|false|nein|nee|n[aã]o)\b", re.I)


class Probit(DiscreteKind):
    """``y = 1`` if ``y* > 0``, and otherwise 0."""

    name, title, noun = "probit", "Probit", "probit"
    binary = has_zero = True
    predictions = (*DiscreteKind.predictions, "var")
    statistics = ("resid_response", "resid_pearson", "resid_dev", "pred_table")

    def read(self, source: OutcomeSource) -> Outcome:
        """Return the event: a 1, or the higher of two ordered levels."""
        name, values = source.name, source.values()
        if not is_ordered(values):
            values = as_numbers(name, values, may_be_discrete=True)
        if isinstance(values, pd.Categorical):
            levels = list(values.remove_unused_categories().categories)
            valid, event = len(levels) == 2, f"{name} == {show(levels[-1])}"
            happened = np.asarray(values == levels[-1])
        else:
            valid, happened = is_binary(values), np.asarray(values == 1)
            levels = [] if valid else list(np.unique(values))
            is_test = isinstance(ast.parse(name, mode="eval").body, ast.Compare | ast.BoolOp)
            event = name if is_test else f"{name} == 1"
        if not valid:
            raise InputError(
                f"a {self} outcome must be 0/1 or boolean, but '{name}' holds {listing(levels)}. "
                f"State the event, for example {self}({name} == "
                f"{show(1 if 1 in levels else levels[-1])})."
                + (f" For a share, write frac{self}({name})." if _are_shares(levels) else "")
            )
        lower, upper = np.where(happened, 0, -np.inf), np.where(happened, np.inf, 0)
        text = (
            f"the {self} is for {event}, the higher of its two levels. For the opposite event, or "
            f"to confirm this one, write it out, as in {self}({event})."
        )
        negative = bool(levels) and bool(_NEGATIVE.match(str(levels[-1])))
        notes = (Note(text, SpecificationWarning),) if negative else ()
        return Outcome(self, happened.astype(float), lower, upper, event=event, notes=notes)

    def selection_states(self, source: OutcomeSource) -> Ints | None:
        """Return the 0s and 1s, or the positions of ordered levels."""
        if isinstance(found := source.unchecked, pd.Categorical):
            return ordered_codes(found)
        return found.astype(np.int64) if is_binary(found) else None

    def edges(self, states: Sequence[Any], cutpoints: Floats, limits: Sequence[Any]) -> list[Any]:
        """Return the one edge, 0."""
        return [0.0]

    def expectation(self, which: str, latent: LatentOutcome) -> Expectation:
        """Return ``P(y* > 0)``."""
        return Expectation([[(latent.log_probability(1), 1.0)]])

    def range(self, which: str, levels: Sequence[Any]) -> tuple[float, float]:
        """Return the range of a probability, or of its variance."""
        return 0.0, 0.25 if which == "var" else 1.0

    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Count the events and the others. Beside a label such as 'No', "yes" would mislead."""
        words = ["true", "false"] if outcome.event.endswith("'") else ["yes", "no"]
        return [f"{count(outcome.values == 1 - at):,} {own}" for at, own in enumerate(words)]

    def describe_prediction(self, which: str, subject: str) -> str:
        """Name the probability, or its variance."""
        return f"the {'variance' if which == 'var' else 'probability'} of {subject}"


def _are_shares(levels: Sequence[Any]) -> bool:
    return all(isinstance(level, float) and 0 <= level <= 1 for level in levels)
