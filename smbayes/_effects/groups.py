"""Groups of rows and conditions on them, from any column of the user's data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.columns import Column, clean
from smbayes._data.conditions import TRUE, UNKNOWN
from smbayes._data.table import Table
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.event_reading import parse_condition
from smbayes._errors import InputError, Note, counted, listing
from smbayes._tables.effect_rows import stated
from smbayes._typing import Mask

_CODES = "<group>"
_MOST_GROUPS, _MOST_LISTED = 500, 12
_ADVICE = (
    " Only the formula's columns are at hand, as the fit was saved or its data have changed. Pass "
    "the values themselves, as in over=data['region'] or subset=data.age > 40."
)


def _table(context: EffectsContext) -> tuple[Table, str]:
    """Return the fit's rows with every column that is at hand, and advice if some are not."""
    data, frame = context.rows(), context.frame
    whole = frame is not None and len(frame) == len(data.kept) and _is_unchanged(context, frame)
    rows = frame[data.kept] if frame is not None and whole else pd.DataFrame(index=data.index)
    table = Table(rows).replacing(data.columns)
    table.names = list(dict.fromkeys([*table.names, *data.columns]))
    return table, "" if {*table.names} - {*data.columns} else _ADVICE


def _is_unchanged(context: EffectsContext, frame: pd.DataFrame) -> bool:
    """Say whether the frame's rows are still those of the fit, which sorting it in place undoes."""
    data = context.rows()
    same = []
    for name, column in data.columns.items():
        values = frame.get(name)
        if isinstance(values, pd.Series) and values.dtype.kind in "iuf" and column.keys.ndim == 1:
            values = values.to_numpy(dtype=float, na_value=np.nan)[data.kept]
            same.append(((values == column.keys) | np.isnan(values) | column.missing).all())
    # The user may have redefined a column since, but no new order leaves most of them as they were.
    return frame.index[data.kept].equals(data.index) and 2 * sum(same) + (not same) > len(same)


def rows_meeting(context: EffectsContext, code: str) -> tuple[Mask, list[Note]]:
    """Return the rows on which a condition is true, and a warning of any where it is unknown."""
    table, advice = _table(context)
    try:
        condition = parse_condition("subset", code, table)
    except InputError as error:
        raise InputError(f"{error}{advice if 'no column' in str(error) else ''}") from None
    truth = condition.truth(table, np.ones(table.size, dtype=bool))
    text = (
        f"The subset leaves out {counted((truth == UNKNOWN).sum())} where '{code}' is unknown, "
        "since a value is missing."
    )
    return truth == TRUE, [Note(text, ValueWarning)] if (truth == UNKNOWN).any() else []


@dataclass(frozen=True)
class Groups:
    """The groups of `over`. Without any, all the rows are one group whose key is empty.

    Attributes
    ----------
    keys : list of tuple
        Each group's values, in sorted order.
    codes : ndarray
        The position of each row's group, or -1 where a value is missing.
    """

    names: list[str]
    keys: list[tuple[Any, ...]]
    codes: np.ndarray

    @property
    def columns(self) -> dict[str, Column]:
        """What a sample must carry with its rows, to be split."""
        return {_CODES: Column(_CODES, "number", self.codes.astype(float))} if self.names else {}

    def split(self, sample: Sample) -> dict[tuple[Any, ...], Sample]:
        """Return the part of a sample in each group that has some of it."""
        if not self.names:
            return {(): sample}
        codes, found = sample.scenario.numbers(_CODES), {}
        for code in np.unique(codes[codes >= 0]):
            rows = np.flatnonzero(codes == code)
            if (weights := sample.weights.take(rows)).multiplier.any():
                own = sample.scenario.take(rows)
                found[self.keys[int(code)]] = replace(sample, scenario=own, weights=weights)
        if not found:
            raise InputError(f"{listing(self.names)} is missing on every row. Check over=.")
        return found

    def notes(self, context: EffectsContext, sample: Sample) -> list[Note]:
        """Return what must be said of these groups in a sample."""
        if not self.names:
            return []
        notes, codes = [], sample.scenario.numbers(_CODES)
        if (codes < 0).any():
            text = (
                f"{counted((codes < 0).sum())} are in no group: {listing(self.names)} is missing."
            )
            notes.append(Note(text, ValueWarning))
        if len(present := np.unique(codes[codes >= 0])) <= _MOST_LISTED:
            sizes = {self.keys[int(at)]: sample.weights.count(codes == at) for at in present}
            counts = (f"{size:,} with {stated(self.names, key)}" for key, size in sizes.items())
            notes.append(Note(f"Each group is averaged by itself: {'; '.join(counts)}."))
        if outcomes := [name for name in self.names if context.spec.owners(name)]:
            text = (
                f"The groups of the outcome {listing(outcomes)} differ only in their regressors: "
                "over= does not condition on what an outcome tells of the errors, as given= does."
            )
            notes.append(Note(text))
        return notes


def read_groups(context: EffectsContext, over: Any) -> Groups:
    """Read `over`: columns by name, or their values for each row of the data."""
    data = context.rows()
    if over is None:
        return Groups([], [()], np.zeros(len(data.index), dtype=np.int64))
    if isinstance(over, pd.DataFrame):
        over = [column for _, column in over.items()]
    several = isinstance(over, list | tuple) and len(over) not in (len(data.kept), len(data.index))
    table, advice = _table(context)
    found: dict[str, pd.Series] = {}
    for each in over if several else [over]:
        if isinstance(each, str):
            if each not in table.names:
                raise InputError(f"over={each!r}: {table.unknown(each)}{advice}")
            column = table[each]
        elif np.ndim(each) == 1:
            name = getattr(each, "name", None) or f"group{len(found) + 1 if found else ''}"
            column = clean(str(name), data.align("over", each))
        else:
            raise InputError(f"over takes columns, by name or by value, and not {each!r}.")
        if column.name in found:
            raise InputError(f"over has {column.name!r} twice. Remove one, or rename it.")
        known = np.flatnonzero(~column.missing)
        found[column.name] = column.take(known, "factor").set_axis(known)
    if not found:
        raise InputError("over names no column. Leave it out.")
    frame = pd.concat(found, axis=1, join="inner")
    grouped = frame.groupby(list(found), observed=True, sort=True)
    if grouped.ngroups > _MOST_GROUPS:
        raise InputError(
            f"over={listing(found)} makes {grouped.ngroups:,} groups, above the limit of "
            f"{_MOST_GROUPS}. Bin a continuous variable, as with pd.qcut, or use at=."
        )
    codes = np.full(len(data.index), -1)
    codes[frame.index] = grouped.ngroup()
    first = np.unique(codes[frame.index], return_index=True)[1]
    keys = frame.iloc[first].astype(object).itertuples(index=False, name=None)
    return Groups(list(found), [tuple(map(_plain, key)) for key in keys], codes)


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, pd.Interval | pd.Timestamp | pd.Period) else value
