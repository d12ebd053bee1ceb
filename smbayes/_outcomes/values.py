"""Checks on the observed values that several kinds of outcome share."""

import numbers

import numpy as np
import pandas as pd

from smbayes._errors import InputError, counted, listing, show
from smbayes._outcomes.kind import Values
from smbayes._typing import Floats, Ints


def check_finite(code: str, values: Floats) -> None:
    """Refuse an expression that is infinite or undefined inside a sample."""
    finite = np.isfinite(values)
    if not finite.all():
        bad = (~finite if finite.ndim == 1 else ~finite.all(axis=1)).sum()
        causes = {"log": "the log of zero or of a negative number", "/": "a division by zero"}
        causes |= {"sqrt": "the root of a negative number", "exp(": "an overflow"}
        cause = next((f", as from {text}" for sign, text in causes.items() if sign in code), "")
        raise InputError(
            f"'{code}' is infinite or undefined on {counted(bad)} of the sample{cause}. "
            "Correct those values, set them to missing, or leave the rows out with 'if'."
        )


def is_binary(values: Floats) -> bool:
    """Say whether every value is 0 or 1."""
    return bool(((values == 0) | (values == 1)).all())


def is_ordered(values: Values) -> bool:
    """Say whether these are categories whose order is declared."""
    return isinstance(values, pd.Categorical) and bool(values.ordered)


def ordered_codes(values: pd.Categorical) -> Ints | None:
    """Return each category's position, or None if they have no declared order."""
    return values.codes.astype(np.int64) if values.ordered else None


def as_numbers(name: str, values: Values, *, may_be_discrete: bool) -> Floats:
    """Return the values as floats. Text is refused, with advice that suits the outcome."""
    if not isinstance(values, pd.Categorical):
        return values
    levels = list(values.remove_unused_categories().categories)
    if all(isinstance(level, numbers.Real) for level in levels):
        floats = np.asarray(values, dtype=float)
        check_finite(name, floats)
        return floats
    remedy = "It must be numeric. For a Stata file, read it with convert_categoricals=False."
    if may_be_discrete:
        remedy = (
            f"State the event, for example probit({name} == {show(levels[-1])}), or declare the "
            "order of its levels with pd.Categorical(..., categories=[...], ordered=True)."
        ) + (
            f" For a choice among them, write mprobit({name}) or mnlogit({name})."
            if len(levels) > 2
            else ""
        )
    raise InputError(f"'{name}' holds text: {listing(levels)}. {remedy}")
