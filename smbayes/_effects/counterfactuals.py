"""The average change in a prediction when some variables take other values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smbayes._data.columns import Column
from smbayes._effects import wording
from smbayes._effects.context import EffectsContext
from smbayes._effects.effect_tables import Quantity, average_effects
from smbayes._effects.event_reading import rows_where
from smbayes._effects.expectation import expect
from smbayes._effects.fixed_effects import partial_notes, refuse_absorbed
from smbayes._effects.groups import Groups
from smbayes._effects.query import Query
from smbayes._effects.rows import some_rows
from smbayes._effects.scenario import Scenario
from smbayes._effects.subsets import choose_rows, rows_in_scope
from smbayes._effects.system_spec import ParameterValues
from smbayes._errors import InputError, Note, issue, listing, show, suggest
from smbayes._tables.effects import Effects
from smbayes._typing import Floats, Mask


def counterfactual(
    context: EffectsContext, query: Query, changes: Any, respond: bool, subset: Any, groups: Groups
) -> Effects:
    """Return the mean over rows of ``h(x with the changes) - h(x as observed)``.

    Unless other outcomes must `respond`, they do so only if the changes reach their equations.
    """
    settings, words = _read_changes(context, changes)
    if not respond and not _reaches_others(query, settings):
        query = replace(query, carried=False)
    # An outcome that the answer is given keeps that value until it is changed.
    before = query.holding(*(name for name in settings if name not in query.watched_columns))
    query = query.holding(*settings)
    if unused := [name for name in settings if name not in query.columns]:
        what = wording.describe(query)
        raise InputError(f"{listing(unused)} does not enter {what}. Remove it from the changes.")
    context.refuse_cross_row(query.modelled, [*settings, *query.followed])
    context.check_levels(query, settings)
    # The new values travel with the rows under other names, so that they are sampled with them.
    spare = {f"<new {name}>": column for name, column in settings.items()} | groups.columns

    def changed(scenario: Scenario) -> Scenario:
        return scenario.changed({name: scenario.columns[f"<new {name}>"] for name in settings})

    where, rows, notes = _rows(context, query, subset)
    probes = [lambda s: (before, s), lambda s: (query, changed(s))]
    sample = context.sample(where, rows, probes, spare)
    refuse_absorbed(query, settings)
    notes += partial_notes(context, query, settings)
    issue(notes := notes + _condition_notes(query, settings))
    sample.notes.extend(wording.reduced_form(query) + [note.text for note in notes])

    def compute(scenario: Scenario, theta: ParameterValues) -> Floats:
        return expect(query, changed(scenario), theta) - expect(before, scenario, theta)

    what = wording.describe(query, averaged=True) + ("," if query.provided else "")
    title = f"Average change in {what} when {words}{wording.holds_fixed(query)}"
    return average_effects(
        context, [Quantity(sample, query, compute, 2, ["change"])], groups, title
    )


def _read_changes(context: EffectsContext, changes: Any) -> tuple[dict[str, Column], str]:
    if not isinstance(changes, Mapping) or not changes:
        raise InputError(f"changes must be a dict such as {{'approve': 0}}, not {changes!r}.")
    data, settings, words = context.rows(), {}, []
    for name, value in changes.items():
        if name not in data.columns:
            hint = suggest(str(name), data.columns)
            raise InputError(f"The model has no variable {name!r}.{hint}")
        one = np.ndim(value) == 0
        settings[name] = context.column_of(name, value if one else data.align(name, value))
        words.append(f"{name} is {show(value) if one else 'as stated'}")
    return settings, " and ".join(words)


def _reaches_others(query: Query, settings: Mapping[str, Column]) -> bool:
    equations, upstream = query.spec.equations, query.holding(*settings)
    reads = {c for k in upstream.modelled[len(query.targets) :] for c in equations[k].inputs}
    reads |= {equations[s].modelled[0] for k in upstream.steps for s in equations[k].selectors}
    return bool(reads & set(settings)) or any(query.spec.loop(j) for j in query.targets)


def _rows(context: EffectsContext, query: Query, subset: Any) -> tuple[Mask, str, list[Note]]:
    """Return the rows to average over. By default they are those that meet any `given`."""
    if subset is not None or not query.events:
        return choose_rows(context, query, subset)
    where, clause = rows_in_scope(context, query), " where it is defined"
    if query.provided:
        where = where & rows_where(context, query.provided)
        clause = f" where {query.provided.condition.code}"
    if not where.any():
        raise InputError(f"There is no row{clause}. Name the rows to use with subset=.")
    return where, some_rows(context.rows(), where, clause=clause), []


def _condition_notes(query: Query, settings: Mapping[str, Column]) -> list[Note]:
    """Say so if the changes alter who meets the condition."""
    if query.provided is None:
        return []
    condition = replace(query, targets=query.provided.equations[-1:], which="mean", event=None)
    if not (moved := [name for name in settings if name in condition.columns]):
        return []
    text = (
        f"A change in {listing(moved)} also changes who meets '{query.provided.condition.code}'. "
        "This is the change in the conditional mean, and not the effect on those who meet it now."
    )
    return [Note(text)]
