"""A count's exposure, whose log is an offset."""

from typing import Any

import numpy as np
import pandas as pd

from smbayes._errors import InputError, counted
from smbayes._outcomes.kind import OutcomeKind


def with_exposure(kind: OutcomeKind, offset: Any, exposure: Any) -> Any:
    """Return the sum of any offset and the exposure's log. A Series keeps its labels."""
    if not kind.is_count:
        raise InputError(f"exposure= is for a count, and not a {kind.noun} equation. Remove it.")
    amounts = _numbers("exposure", exposure)
    if count := np.sum(amounts <= 0):
        raise InputError(
            f"exposure must be positive, but is 0 or less on {counted(count)}. Pass the exposure "
            "itself and not its log, and leave out any rows that have none."
        )
    if offset is None:
        return np.log(amounts)
    offset = _numbers("offset", offset)
    labelled = isinstance(offset, pd.Series) and isinstance(amounts, pd.Series)
    sizes = {len(own) for own in (offset, amounts) if np.ndim(own)}
    if len(sizes) > 1 or (labelled and not offset.index.equals(amounts.index)):
        raise InputError("offset and exposure must have the same rows, in the same order.")
    return offset + np.log(amounts)


def _numbers(name: str, given: Any) -> Any:
    try:
        if np.ndim(given) < 2:
            return given.astype(float) if isinstance(given, pd.Series) else np.asarray(given, float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number for each row.")
