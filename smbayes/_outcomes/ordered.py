"""An ordered probit's outcome."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes import _limits
from smbayes._errors import InputError, Note, listing, show
from smbayes._outcomes.kind import (
    DiscreteKind,
    Expectation,
    LatentOutcome,
    Outcome,
    OutcomeSource,
)
from smbayes._outcomes.values import as_numbers, check_finite, is_ordered, ordered_codes
from smbayes._typing import Floats, Ints, Mask

# Surveys often give refusals the highest codes.
_NO_ANSWER = re.compile(r"refus|do(n.?t| not) know|no answer|not applicable|missing", re.I)


class OrderedProbit(DiscreteKind):
    """``y`` is level `j` if ``c[j - 1] < y* <= c[j]`` (McKelvey and Zavoina 1975)."""

    name, title, noun = "oprobit", "Ordered Probit", "ordered probit"
    has_cutpoints = True
    statistics = ("pred_table",)

    def read(self, source: OutcomeSource) -> Outcome:
        """Return each row's position among the levels that occur."""
        name, values = source.name, source.values()
        if not is_ordered(values):
            values = as_numbers(name, values, may_be_discrete=True)
        declared = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
        if declared.isna().any():
            check_finite(name, np.where(declared.isna(), np.nan, 0))
        used = declared.remove_unused_categories()
        levels = tuple(
            int(v) if isinstance(v, float) and v.is_integer() else v for v in used.categories
        )
        if len(levels) > _limits.ORDERED_LEVELS:
            raise InputError(
                f"'{name}' has {len(levels):,} levels, above the limit of {_limits.ORDERED_LEVELS} "
                f"for an ordered outcome. Group them, or write linear({name})."
            )
        notes = []
        if empty := [level for level in declared.categories if level not in levels]:
            text = f"'{name}' has no rows at {listing(empty)}, so no cutpoint is estimated there."
            notes.append(Note(text + " The empty level is dropped.", ValueWarning))
        if odd := [level for level in levels if _NO_ANSWER.search(str(level))]:
            text = f"'{name}' has {listing(odd)} among its ordered levels. If that is no answer, "
            notes.append(Note(text + "set it to missing.", ValueWarning))
        codes = used.codes.astype(float)
        lower, upper = np.where(codes == 0, -np.inf, 0), np.where(codes == codes.max(), np.inf, 0)
        return Outcome(self, codes, lower, upper, levels=levels, notes=tuple(notes))

    def selection_states(self, source: OutcomeSource) -> Ints | None:
        """Return the positions of the levels."""
        if isinstance(found := source.unchecked, pd.Categorical):
            return ordered_codes(found)
        return np.unique(found, return_inverse=True)[1]

    def edges(self, states: Sequence[Any], cutpoints: Floats, limits: Sequence[Any]) -> list[Any]:
        """Return the cutpoints."""
        return list(cutpoints)

    def start(self, outcome: Outcome, multiplier: Floats) -> Floats:
        """Return the normal quantiles of the levels' cumulative shares."""
        totals = np.bincount(outcome.values.astype(np.int64), multiplier)
        return np.asarray(self.spread * special.ndtri(np.cumsum(totals)[:-1] / totals.sum()))

    def outputs(self, which: str, levels: Sequence[Any]) -> list[Any]:
        """Return the levels, if their probabilities are asked for."""
        return list(levels) if which == "prob" else [None]

    def expectation(self, which: str, latent: LatentOutcome) -> Expectation:
        """Return each level's probability, or the mean of the levels' scores."""
        logs = [latent.log_probability(state) for state in latent.states]
        if which == "prob":
            return Expectation([[(log, 1.0)] for log in logs])
        return Expectation([list(zip(logs, _scores(latent.levels), strict=True))])

    def range(self, which: str, levels: Sequence[Any]) -> tuple[float, float]:
        """Return the range of a probability, or of the scores."""
        scores = _scores(levels)
        return (0.0, 1.0) if which == "prob" else (float(scores.min()), float(scores.max()))

    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Count each level, in their order."""
        sizes = (f"{show(v)}: {count(outcome.values == at):,}" for at, v in enumerate(levels))
        return [" < ".join(sizes)]

    def describe_prediction(self, which: str, subject: str) -> str:
        """Name the levels' probabilities, or the mean."""
        return f"the {'probability of each level' if which == 'prob' else 'mean'} of {subject}"


def _scores(levels: Sequence[Any]) -> Floats:
    """Return the levels if they are numbers, and otherwise 0, 1, 2 and so on."""
    numeric = np.asarray(levels).dtype.kind in "iuf"
    return np.array(levels if numeric else range(len(levels)), dtype=float)
