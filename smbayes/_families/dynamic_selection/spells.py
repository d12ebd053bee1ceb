"""The rows of dynamic selection, in spells: an observed value, and the periods that follow it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.binding import bind
from smbayes._data.dataset import Dataset
from smbayes._data.names import caller_scope
from smbayes._data.table import Table
from smbayes._errors import InputError, Note, counted, listing
from smbayes._families.dynamic_selection.terms import STAND_IN, Selection, slopes_of
from smbayes._families.reading import in_time_order, read, read_periods
from smbayes._formula.grammar import EquationSpec
from smbayes._formula.terms import Terms
from smbayes._typing import Floats, Mask

_CONSTANT = Terms("1", ((),))


def interpolated(values: Floats, starts: Mask) -> Floats:
    """Return a path with straight lines between its seen values, and level after a spell's last."""
    known = ~np.isnan(values)
    spell, steps, seen = np.cumsum(starts), np.arange(len(values)), np.flatnonzero(known)
    last = np.maximum.accumulate(np.where(known, steps, 0))
    closed = spell == spell[np.minimum.accumulate(np.where(known, steps, seen[-1])[::-1])[::-1]]
    return np.where(closed, np.interp(steps, seen, values[seen]), values[last])


def read_spells(
    selections: list[Selection],
    outcome: EquationSpec,
    table: Table,
    subset: Any,
    missing: str,
    groups: Any,
    time: Any,
) -> tuple[Dataset, dict[str, Any]]:
    """Return the selections' equations and then the outcome's, on the rows that are modelled.

    Returns
    -------
    data : Dataset
        The outcome's equation is there for its design.
    path : dict
        Its `values` (NaN if unseen), `labels`, and `rows` of the data (-1 at a start). For each
        selection, the `slopes` of its last columns in the outcome.
    """
    every, chosen, events = _read_events(selections, table, subset, missing, groups)
    seen = read([replace(outcome, terms=_CONSTANT)], table, chosen, missing)
    values, label = np.full(table.size, np.nan), seen.labels[0]
    values[seen.kept] = seen.equations[0].outcome.values
    # Regressors matter on unselected rows too, so the outcome's are read beside an indicator.
    moves = Selection(replace(selections[0].spec, label=label, terms=outcome.terms), False, {})
    parts, complete, column = [*selections, moves], every.kept, seen.equations[0].modelled[0]
    blank = _with_stand_in(table, selections, np.zeros(table.size))
    for part in parts:
        complete = _complete(part, blank, column, events) & complete
    units = every.panel.codes if every.panel else np.zeros(every.nobs, dtype=np.int64)
    periods, labels = read_periods(time, table, every)
    order = in_time_order(units, periods, labels)
    units, periods, rows = units[order], periods[order], np.flatnonzero(every.kept)[order]
    linked = np.r_[False, (np.diff(units) == 0) & (np.diff(periods) == 1)] & complete[rows]
    last_seen, last_break = (
        np.maximum.accumulate(np.where(mask, np.arange(len(rows)), -1))
        for mask in (seen.kept[rows], ~linked)
    )
    modelled = linked & (np.r_[-1, last_seen[:-1]] >= last_break)
    starts = ~modelled & np.r_[modelled[1:], False]
    if (modelled & seen.kept[rows]).sum() < 3:
        incomplete = (~complete[rows]).sum()
        raise InputError(
            "Too few observed outcomes follow an earlier one. The data need a row, with its "
            "regressors, for every period of each unit, and also where the outcome is unseen."
            + (f" A regressor is missing on {counted(incomplete)}." if incomplete else "")
        )
    lacking = ~modelled & ~starts & ~complete[rows]
    if missing == "raise" and lacking.any():
        raise InputError(
            f"A regressor is missing on {counted(lacking.sum())}. Fill in those values, or pass "
            "missing='drop' to leave the rows out."
        )
    used = np.isin(np.arange(table.size), rows[modelled])
    inside, filled = modelled | starts, np.zeros(table.size)
    filled[rows[inside]] = interpolated(values[rows[inside]], starts[inside])
    whole = _with_stand_in(table, selections, filled)
    found = [_read_part(part, whole, used, missing, groups) for part in parts]
    step = float(filled.std()) or 1.0
    slopes = [
        slopes_of(own, step) if part.written else np.zeros((own.nobs, 0))
        for part, own in zip(selections, found, strict=False)
    ]
    lost = {
        "a regressor is missing": lacking,
        "no observed outcome leads to it": ~modelled & ~starts & ~lacking,
    }
    notes = [f"Each of {counted(starts.sum(), 'spell')} takes its first observed outcome as given."]
    if breaks := starts.sum() - len(np.unique(units[starts])):
        notes.append(f"{counted(breaks, 'spell')} of these follow a gap in a unit's rows.")
    if count := (chosen & ~seen.kept & used).sum():
        notes.append(
            f"The outcome is taken as missing at random on {counted(count, 'selected row')}."
        )
    doubts = _trimming(chosen[rows[modelled]], ~np.r_[modelled[1:], False][modelled])
    doubts += _unselected(table, column, used & ~chosen, len(selections) > 1)
    equations = [own.equations[0] for own in found]
    (own,) = seen.equations
    equations[-1] = replace(equations[-1], outcome=own.outcome, values=own.values)
    columns = {
        name: table[name].overwrite(~seen.kept, zero=False).subset(np.flatnonzero(used))
        for name in own.values[0].columns
    }
    for each in found:
        columns |= each.columns
    data = replace(
        found[0],
        equations=equations,
        columns=columns,
        dropped=every.dropped | {why: int(mask.sum()) for why, mask in lost.items() if mask.any()},
        notes=[*(n for own in [*found, seen] for n in own.notes), *map(Note, notes), *doubts],
    )
    index = labels[periods[inside]]
    if every.panel:
        index = pd.MultiIndex.from_arrays([every.panel.units[units[inside]], index])
    places = np.where(modelled, np.cumsum(used)[rows] - 1, -1)
    path = {"values": values[rows[inside]], "labels": index, "rows": places[inside]}
    return data, path | {"slopes": slopes}


def _read_events(
    selections: list[Selection], table: Table, subset: Any, missing: str, groups: Any
) -> tuple[Dataset, Mask, list[str]]:
    """Return the rows that have the indicators, those that any selects, and their columns."""
    try:
        found = [
            read([replace(own.spec, terms=_CONSTANT)], table, subset, missing, groups)
            for own in selections
        ]
    except InputError as error:
        hint = " The data need the rows that are not selected too."
        raise InputError(f"{error}{hint if 'is 1 on all' in str(error) else ''}") from None
    kept, events = np.array([own.kept for own in found]), [own.equations[0] for own in found]
    if count := (kept.any(axis=0) & ~kept.all(axis=0)).sum():
        raise InputError(
            f"On {counted(count)} some of {listing([e.label for e in events])} are missing and "
            "others are not. Give every indicator on every row, with 0 where its event did not "
            "happen. If one event rules out the others, also pass exclusive=True."
        )
    marks = np.array([event.outcome.values for event in events])
    if len(np.unique(marks, axis=0) if len(marks) > 1 else marks) < len(marks):
        raise InputError("Two selection equations have the same event. Join their terms in one.")
    chosen = kept[0].copy()
    chosen[kept[0]] = marks.any(axis=0)
    return found[0], chosen, [name for event in events for name in event.modelled]


def _with_stand_in(table: Table, selections: list[Selection], values: Floats) -> Table:
    if not any(own.written for own in selections):
        return table
    frame = table.frame.copy(deep=False)
    frame[STAND_IN] = values
    return Table(frame)


def _read_part(part: Selection, table: Table, used: Mask, missing: str, groups: Any) -> Dataset:
    """Read one equation, and name its columns as they were written."""
    try:
        data = read([part.spec], table, used, missing, groups)
    except InputError as error:
        raise InputError(part.as_written(str(error))) from error.__cause__
    if not part.written:
        return data
    (equation,) = data.equations
    coding = equation.design.coding
    terms = [replace(term, label=part.as_written(term.label)) for term in coding.terms]
    coding = replace(coding, names=list(map(part.as_written, coding.names)), terms=terms)
    equation = replace(equation, design=replace(equation.design, coding=coding))
    notes = [replace(note, text=part.as_written(note.text)) for note in data.notes]
    return replace(data, equations=[equation], notes=notes)


def _complete(part: Selection, table: Table, outcome: str, events: list[str]) -> Mask:
    """Return the rows that have all of an equation's regressors."""
    (bound,) = bind([part.spec], table, caller_scope(), np.ones(table.size, dtype=bool))
    if outcome in bound.input_columns:
        raise InputError(
            f"Equation '{bound.label}': a term uses the outcome's column, '{outcome}'. The model "
            "adds the lag itself, and the selection takes the outcome only as it is written before "
            "the '~', in terms that are linear in it."
        )
    for name in set(events) & set(bound.input_columns) - set(bound.outcome.modelled):
        raise InputError(
            f"Equation '{bound.label}': '{name}' is a selection of the same period, so it cannot "
            "be a regressor. Remove the term, or store its lag as a column."
        )
    lacking = [table[name].missing for item in bound.inputs for name in item.required]
    return ~np.logical_or.reduce([np.zeros(table.size, dtype=bool), *lacking])


def _trimming(chosen: Mask, ends: Mask) -> list[Note]:
    """Warn if every spell ends on a selected row, and that is beyond chance."""
    if not chosen[ends].all() or chosen.mean() ** ends.sum() > 1e-6:
        return []
    text = (
        "Every unit's rows end with a selected one. If the periods after that were cut, add them: "
        "staying unseen is information, and the estimates are biased without it."
    )
    return [Note(text, SpecificationWarning)]


def _unselected(table: Table, outcome: str, rows: Mask, several: bool) -> list[Note]:
    """Count the outcomes that no equation selects. One repeated number is a code for missing."""
    numbers = table[outcome].numbers
    held = np.zeros(0) if numbers is None else numbers[rows & np.isfinite(numbers)]
    if len(np.unique(held)) < 2:
        return []
    text = (
        f"'{outcome}' has a value on {counted(len(held))} that no equation selects. Those values "
        "are not used. If they were really seen, mark the rows in a selection's indicator."
    )
    return [Note(text, SpecificationWarning if several else None)]
