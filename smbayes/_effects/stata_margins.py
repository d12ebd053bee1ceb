"""`Results.margins`: average predictions and effects, at stated values and over groups."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.columns import Column
from smbayes._effects import changes, wording
from smbayes._effects.averaging import shared_draws
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.contrasts import Contrast, Slope
from smbayes._effects.fixed_effects import partial_notes, prediction_notes, refuse_absorbed
from smbayes._effects.grid import Grid, no_part
from smbayes._effects.groups import Groups
from smbayes._effects.identified import check_setting
from smbayes._effects.margin_plan import Plan
from smbayes._effects.margins import slope_notes, variable_changes
from smbayes._effects.query import Query
from smbayes._effects.ranges import near_bounds, row_range, without_noise
from smbayes._effects.rows import some_rows
from smbayes._effects.subsets import choose_rows, rows_in_scope
from smbayes._errors import InputError, Note, check_choice, issue, listing
from smbayes._tables.effect_rows import Layout, index_of
from smbayes._tables.effects import SYMBOLS, Effects
from smbayes._typing import Floats

Change = Slope | Contrast
_TITLES = {
    None: ("Predictions", "of"),
    "dydx": ("Marginal effects", "on"),
    "eyex": ("Elasticities", "of"),
}


@dataclass(frozen=True)
class _Cell:
    """One outcome's margins at one point of the grid, in one group."""

    settings: tuple[Any, ...]
    plan: Plan

    @property
    def bounds(self) -> Floats:
        """The (2, quantities) least and greatest values."""
        if not self.plan.predicts:
            return np.outer([-1, 1], self.plan.spans())
        lower, upper = row_range(self.plan.query, self.plan.sample.scenario)
        return np.tile([[lower.min()], [upper.max()]], len(self.plan.query.outputs))


@dataclass(frozen=True)
class _Outcome:
    """One outcome's margins. Predictions have no `changes`."""

    query: Query
    sample: Sample
    changes: list[Change]
    cells: list[_Cell]
    notes: list[Note]


def margins(
    context: EffectsContext,
    queries: dict[str, Query],
    dydx: Any,
    grid: Grid,
    groups: Groups,
    subset: Any,
    method: Any,
) -> Effects:
    """Return the table of each query's average, or of its changes with the variables `dydx`."""
    outcomes, notes = margin_cells(context, queries, dydx, grid, groups, subset, method, {})
    return _table(context, outcomes, grid, groups, None if dydx is None else method, notes)


def margin_cells(
    context: EffectsContext,
    queries: dict[str, Query],
    dydx: Any,
    grid: Grid,
    groups: Groups,
    subset: Any,
    method: Any,
    extra: dict[str, Column],
) -> tuple[dict[str, _Outcome], list[Note]]:
    """Check the arguments, and lay out the margins. `extra` columns are carried with the rows."""
    check_choice("method", method, SYMBOLS)
    asked = _read_variables(dydx)
    if asked is None and method != "dydx":
        raise InputError(f"method={method!r} is for effects. Name their variables, or dydx='*'.")
    if both := [name for name in groups.names if name in grid.values]:
        raise InputError(
            f"{listing(both)} is in both at and over. Pass over=data[...].rename(...)."
        )
    queries = {name: query.holding(*grid.values) for name, query in queries.items()}
    notes = grid.check(context, list(queries.values()))
    for name in asked or []:
        for query in (query for query in queries.values() if not _sources(name, query)):
            refuse_absorbed(query, [name])
        _check_variable(name, list(queries.values()))
    outcomes: dict[str, _Outcome] = {}
    for name, query in queries.items():
        if asked is None or any(_sources(each, query) for each in asked):
            found = _outcome(context, query, asked, grid, groups, subset, method, extra)
            outcomes |= {name: found} if found.cells else {}
    every = [change for own in outcomes.values() for change in own.changes]
    if lacking := [name for name in asked or [] if not any(_is_meant(name, c) for c in every)]:
        name = lacking[0]
        for query in queries.values():
            refuse_absorbed(query, _sources(name, query))
        if inner := sorted(set().union(*(_sources(name, q) for q in queries.values())) - {name}):
            raise InputError(
                f"{name!r} is a term, and effects are taken by variable. Pass dydx={inner[0]!r}, "
                "with method='dyex' for the effect of its log."
            )
        raise InputError(
            f"There is no effect of {listing(lacking)}: it does not vary, has no slope or has no "
            f"method={method!r}. For a stated change, use counterfactual()."
        )
    issue(dict.fromkeys(note for own in outcomes.values() for note in own.notes))
    return outcomes, notes


def _read_variables(dydx: Any) -> list[str] | None:
    if dydx is None:
        return None
    names = list(dydx) if isinstance(dydx, list | tuple | pd.Index | np.ndarray) else [dydx]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"dydx must be a variable's name, a list of names or '*', not {dydx!r}.")
    return names


def _sources(name: str, query: Query) -> set[str]:
    """Return the variables that a name stands for: itself, those of a term, or every one."""
    equations = [query.spec.equations[j] for j in query.modelled]
    inputs = {column for info in equations for column in info.inputs}
    inputs |= {change.name for change in changes.by_latent(query)}
    if name == "*":
        return inputs - query.watched_columns
    factors = (factor for info in equations for factor in info.coding.factors.values())
    return inputs & {name} or {
        column
        for factor in factors
        if name == factor.code or name.startswith(f"{factor.code}[")
        for column in factor.columns
    }


def _check_variable(name: str, queries: list[Query]) -> None:
    if name != "*" and not any(_sources(name, query) for query in queries):
        known = sorted(set().union(*(_sources("*", query) for query in queries)))
        raise no_part("dydx", name, queries, known)


def _is_meant(name: str, change: Change) -> bool:
    if isinstance(change, Slope) and change.source is not None:
        return name in ("*", change.name)
    return name in ("*", change.name, *change.sources) or change.name.startswith(f"{name}[")


def _outcome(
    context: EffectsContext,
    query: Query,
    asked: list[str] | None,
    grid: Grid,
    groups: Groups,
    subset: Any,
    method: str,
    extra: dict[str, Column],
) -> _Outcome:
    """Choose an outcome's rows and changes, and lay out a cell for each point and group."""
    context.refuse_cross_row(query.modelled, [*grid.values, *query.followed, *query.decided])
    where, notes = rows_in_scope(context, query), list[Note]()
    words = some_rows(context.rows(), where, clause=" where it is defined")
    if subset is not None:
        where, words, notes = choose_rows(context, query, subset)
    probes: list[Any] = [
        lambda scenario, point=point: (query, grid.set(context, scenario, point))
        for point in grid.defined(context, query, where)
    ]
    sample = context.sample(where, words, probes, {**groups.columns, **extra})
    notes += groups.notes(context, sample) + _regime_notes(query) + _score_notes(query)
    found: list[Change] = []
    steps = None
    if asked is None:
        notes += prediction_notes(query) + partial_notes(context, query, grid.values)
    else:
        wanted = set().union(*(_sources(name, query) for name in asked))
        every, steps, lost = variable_changes(context, query, sample, True, False, wanted)
        every = [
            change
            for change in every
            if change.name not in context.spec.means or change.name in asked
        ]
        every += changes.by_latent(query) if "ex" not in method else []
        found = list({c.name: c for name in asked for c in every if _is_meant(name, c)}.values())
        notes += lost + [Note(text) for text in wording.reduced_form(query)]
    notes += _condition_notes(query, [*grid.values, *(s for c in found for s in c.sources)])
    parts = {key: grid.summarised(query, part) for key, part in groups.split(sample).items()}
    cells = []
    for point in grid.points if asked is None or found else []:
        for key, part in parts.items():
            stated = grid.set(context, part.scenario, point)
            check_setting(query, part.scenario, stated, grid.values)
            part = replace(part, scenario=stated)
            infinite, own = slope_notes(steps, found, part.scenario, method)
            notes += own
            plan = Plan(query, found, part, method, [], infinite, asked is None)
            cells.append(_Cell((*point, *key), plan))
    return _Outcome(query, sample, found, cells, notes)


def _regime_notes(query: Query) -> list[Note]:
    equations = query.spec.equations
    names = {equations[k].modelled[0] for j in query.targets for k in equations[j].selectors}
    if len(query.targets) == 1 or not (read := sorted(names - {*query.decided, *query.forced})):
        return []
    text = (
        f"Each row stays in the regime that {listing(read)} has put it in, and its errors are not "
        'conditioned on that. For the mean over the regimes, pass endogenous="system".'
    )
    return [Note(text)]


def _condition_notes(query: Query, moved: list[str]) -> list[Note]:
    if not (both := sorted(query.watched_columns & {*moved})):
        return []
    text = (
        f"{listing(both)} is set only where other equations read it. In the condition it is still "
        "the outcome of its own equation."
    )
    return [Note(text)]


def _score_notes(query: Query) -> list[Note]:
    info = query.spec.equations[query.targets[0]]
    if query.event or query.prediction != "mean" or not info.levels or info.choice:
        return []
    scores = (
        "" if all(isinstance(v, Real) for v in info.levels) else ", counted as 0, 1, 2 and so on"
    )
    text = f'The mean is that of the levels{scores}. For their probabilities, pass which="prob".'
    return [Note(text)]


def _table(
    context: EffectsContext,
    outcomes: dict[str, _Outcome],
    grid: Grid,
    groups: Groups,
    method: str | None,
    common: list[Note],
) -> Effects:
    """Compute the cells, and put their rows in order: by outcome, variable, point and group."""
    plans = [cell.plan for own in outcomes.values() for cell in own.cells]
    work = [(plan.estimand, plan.sample.scenario.size) for plan in plans]
    (inference, notes), total = shared_draws(context.inference, work), sum(n for _, n in work)
    notes += [note.text for note in common]
    keys, parts, bounds, captions, explained = [], [], [], {}, []
    single = len(outcomes) == 1
    for name, own in outcomes.items():
        values, shortcuts = zip(
            *(cell.plan.average(context, inference, total) for cell in own.cells), strict=True
        )
        parts.append(np.stack(values, axis=2).reshape(len(values[0]), -1))
        bounds.append(np.stack([cell.bounds for cell in own.cells], axis=2).reshape(2, -1))
        texts = own.sample.notes + [note.text for note in own.notes] + max(shortcuts, key=len)
        notes += texts if single else [f"{name}: {text}" for text in texts]
        words = wording.describe(own.query, averaged=True) + wording.holds_fixed(own.query)
        words += " (reduced form)" if wording.is_reduced(own.query) and method else ""
        rows = f"at the {grid.summary}s of" if grid.summary else "over"
        if groups.names:
            each = f"at each group's {grid.summary}s, " if grid.summary else ""
            rows = f"by {' and '.join(groups.names)}, {each}among"
        words += f", {rows} {own.sample.words}"
        for level in own.query.outputs:
            group = name if level is None else f"{name}={level}"
            captions[group] = "T" + words.replace("each level", f"level {level}")[1:]
            variables: list[tuple[str, ...]] = [(change.name,) for change in own.changes]
            for variable in variables or [()]:
                for cell in own.cells:
                    keys.append((group, *variable, *cell.settings))
                    explained.append(any(each in cell.plan.infinite for each in variable))
        if steps := [c.name for c in own.changes if isinstance(c, Contrast)]:
            shown = ", ".join(steps) if len(steps) < 9 else "factors and dummies"
            what = " of the log of the prediction" if method in ("eyex", "eydx") else ""
            notes.append(f"Changes{what} between values, not derivatives: {shown}.")
    title, link = _TITLES.get(method, ("Semi-elasticities", "of"))
    title = title if grid.summary else f"Average {title.lower()}"
    title += f" {link} {words}" if single else ""
    names = ["endog", *(["exog"] if method else []), *grid.values, *groups.names]
    grouped = len(captions) > 1 and len(names) > 1
    if len(captions) == 1 and len(names) > 1:
        keys, names = [key[1:] for key in keys], names[1:]
    elif not grouped and not single:
        notes = [f"{group}: t{caption[1:]}." for group, caption in captions.items()] + notes
    index = index_of(keys, names)
    index = index.rename(None) if names in (["endog"], ["exog"]) else index
    counts = {own.sample.count for own in outcomes.values()}
    nobs = counts.pop() if len(counts) == 1 else 0
    facts = [("Method:", method)] if method else []
    facts += [("Observations:", f"{nobs:,}")] if nobs else []
    outcome, heading = own.query.name if single else "", SYMBOLS.get(method or "", "margin")
    layout = Layout(outcome, nobs, len(grid.values), len(groups.names), grouped, heading)
    found = near_bounds(
        inference.of(without_noise(np.hstack(parts), own.query.spec)), *np.hstack(bounds)
    )
    about = list(dict.fromkeys(notes)), list(index[explained]), captions if grouped else {}
    return Effects(title, index, found, facts, *about, layout)
