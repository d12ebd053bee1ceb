"""A linear regression's outcome."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import Note, counted, listing, show
from smbayes._outcomes.continuous import ContinuousKind
from smbayes._outcomes.kind import Outcome, OutcomeSource
from smbayes._outcomes.values import as_numbers
from smbayes._typing import Floats, Mask


class Linear(ContinuousKind):
    """``y = y*``."""

    name, title, noun = "linear", "Linear", "linear"
    always_exact = True
    predictions = ("mean", "linear", "conditional")
    statistics = ("resid_response", "resid", "resid_pearson", "rsquared")

    def read(self, source: OutcomeSource) -> Outcome:
        """Return the values, with a warning if they look binary or censored."""
        values = as_numbers(source.name, source.values(), may_be_discrete=not source.stated)
        notes = _doubts(source.name, values, source.stated)
        return Outcome(self, values, values, values, notes=notes)

    def describe(
        self, outcome: Outcome, levels: Sequence[Any], count: Callable[[Mask], int]
    ) -> list[str]:
        """Return nothing, since every observation is exact."""
        return []


def _doubts(name: str, values: Floats, stated: bool) -> tuple[Note, ...]:
    low, high = values.min(), values.max()
    heaps = {"lower": (low, (values == low).sum()), "upper": (high, (values == high).sum())}
    if heaps["lower"][1] + heaps["upper"][1] == len(values):
        text = (
            f"'{name}' takes only the values {listing([low, high])} and is fitted as linear. For "
            f"a probit write probit({name} == {show(high)}); to keep it, write linear({name})."
        )
        return () if stated else (Note(text, SpecificationWarning),)
    large = {side: heap for side, heap in heaps.items() if heap[1] >= max(10, len(values) / 20)}
    if not large:
        return ()
    # A heap stands out from the values between the ends, which a short rating scale's do not.
    typical = np.unique(values[(values > low) & (values < high)], return_counts=True)[1].max()
    large = {side: heap for side, heap in large.items() if heap[1] > 3 * typical}
    if not large:
        return ()
    limits = {"lower": None} | {side: value for side, (value, _) in large.items()}
    text = (
        f"'{name}' is fitted as linear, but is heaped at "
        + " and ".join(f"{show(value)} ({counted(count)})" for value, count in large.values())
        + f". If it is censored, write tobit({name}, "
        + ", ".join(f"{side}={show(value)}" for side, value in limits.items())
        + ")."
    )
    return (Note(text, SpecificationWarning),)
