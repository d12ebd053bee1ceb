"""The arguments of `etable`, once they are checked."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smbayes._errors import InputError, check_choice
from smbayes._tables.table import one_line

LEVELS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Options:
    """How to set out a table. Arguments that name rows are checked against the fits later.

    Attributes
    ----------
    levels : list of float
        What a tail must be below for one star, two stars and so on.
    """

    keep: Any
    drop: Any
    order: Any
    indicate: Any
    labels: dict[str, str]
    stats: Any
    rows: Mapping[Any, Any]
    levels: list[float]
    digits: int
    title: str
    notes: list[str]
    side_by_side: bool


def read_options(
    *,
    labels: Any,
    rows: Any,
    stars: Any,
    digits: Any,
    title: Any,
    notes: Any,
    equations: Any,
    **rest: Any,
) -> Options:
    """Check the arguments that need no fit to be judged."""
    check_choice("equations", equations, ["panels", "columns"])
    if (
        isinstance(digits, bool)
        or not isinstance(digits, numbers.Integral)
        or not 0 <= int(digits) <= 15
    ):
        raise InputError(f"digits is the number of decimals, from 0 to 15, not {digits!r}.")
    if not isinstance(labels, Mapping | pd.Series | None):
        raise InputError("labels must be a dict by name, such as {'educ': 'Years of school'}.")
    if not isinstance(rows, Mapping | None):
        raise InputError("rows must be a dict by label, such as {'Sample': ['All', 'Women']}.")
    if not isinstance(title, str | None):
        raise InputError(f"title must be a string, not {title!r}.")
    notes = [] if notes is None else [notes] if isinstance(notes, str) else notes
    if not isinstance(notes, list | tuple) or not all(isinstance(note, str) for note in notes):
        raise InputError(f"notes must be a string or a list of strings, not {notes!r}.")
    given = {} if labels is None else dict(labels)
    return Options(
        # pandas reads Stata's variables without a label as having an empty one.
        labels={str(name): one_line(str(text)) for name, text in given.items() if text != ""},
        rows=rows or {},
        levels=_levels(stars),
        digits=int(digits),
        title=one_line(title or ""),
        notes=[one_line(note) for note in notes],
        side_by_side=equations == "columns",
        **rest,
    )


def _levels(stars: Any) -> list[float]:
    if stars is None or isinstance(stars, bool):
        return list(LEVELS) if stars else []
    given = [stars] if isinstance(stars, numbers.Real) else stars
    is_list = isinstance(given, Collection) and not isinstance(given, str | Mapping)
    if is_list:
        levels = {float(p) for p in given if isinstance(p, float | np.floating) and 0 < p < 1}
        if len(levels) == len(given):
            return sorted(levels, reverse=True)
    raise InputError(
        f"stars takes distinct levels between 0 and 1, such as {LEVELS}, or None, not {stars!r}."
    )
