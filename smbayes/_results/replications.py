"""The `replications` argument of every `simulate`."""

from collections.abc import Callable

import pandas as pd

from smbayes._samplers.options import whole_number


def stacked(make: Callable[[int], list[pd.DataFrame]], replications: int | None) -> pd.DataFrame:
    """Return so many of `make`'s data sets under a first index level, or for None one, bare."""
    if replications is None:
        return make(1)[0]
    count = whole_number("replications", replications, 1)
    return pd.concat(make(count), keys=range(count), names=["replication"])
