"""The column of a table of effects."""

import pandas as pd

from smbayes._tables.effects import Effects, contents
from smbayes._tables.etable.column import Column, Method, Part, estimates
from smbayes._tables.inference import Sampled


def effects_column(table: Effects) -> Column:
    """Return a column with a part for each outcome or level, and a note on what each holds."""
    found = contents(table)
    index, parts = found.index, []
    nested = isinstance(index, pd.MultiIndex)
    every = estimates(found.inference, list(map(str, index.get_level_values(-1))))
    groups = list(index.get_level_values(0)) if nested else [""] * len(index)
    for group in dict.fromkeys(groups):
        parts.append(
            Part(str(group), [e for e, own in zip(every, groups, strict=True) if own == group])
        )
    sampled = isinstance(found.inference, Sampled)
    title = found.title[0].lower() + found.title[1:]
    method = Method(
        title,
        "posterior standard deviations" if sampled else "delta-method standard errors",
        sampled,
    )
    return Column(parts, Part("", []), method, ["nobs"], complete=False)
