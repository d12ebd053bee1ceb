"""Which rows have an index that absorbed effects identify, and why the others do not."""

from collections.abc import Iterable

from smbayes._data.coding import Alias, Coding
from smbayes._data.estimable import UNLINKED
from smbayes._errors import listing
from smbayes._typing import Floats, Mask


def spanned(coding: Coding) -> list[Alias]:
    """Return the columns that were omitted because the absorbed effects span them."""
    return [alias for alias in coding.aliases if alias.effects is not None]


def unlinked(factors: Iterable[str], sums: Floats) -> dict[str, Mask]:
    """Mark the rows on which any direction that the effects leave free does not sum to 0."""
    cause = f"the levels of {listing(factors)} are ones that no rows of the fit link"
    return {cause: abs(sums).max(axis=0) > UNLINKED}


def off_the_span(
    coding: Coding, gaps: list[Floats], spans: Floats | list[Floats], known: Mask | bool
) -> dict[str, Mask]:
    """Mark the `known` rows on which an omitted column's gap is not that which the levels span."""
    found: dict[str, Mask] = {}
    for alias, gap, span in zip(spanned(coding), gaps, spans, strict=True):
        cause = (
            f"the omitted '{coding.terms[alias.term].label}' does not have the value that goes "
            "with the absorbed levels and the other regressors"
        )
        found[cause] = known & (abs(gap - span) > alias.tolerance) | found.get(cause, False)
    return found
