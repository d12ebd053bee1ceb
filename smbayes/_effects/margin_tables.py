"""From the arguments of `get_margeff` to its table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smbayes._effects import margins, wording
from smbayes._effects.averaging import shared_draws
from smbayes._effects.context import EffectsContext
from smbayes._effects.contrasts import Contrast
from smbayes._effects.margin_plan import Plan
from smbayes._effects.query import ask, one_outcome, outcomes_meant
from smbayes._effects.ranges import near_bounds, without_noise
from smbayes._effects.typical import column_name
from smbayes._errors import InputError, issue, show
from smbayes._tables.effect_rows import Layout
from smbayes._tables.effects import Effects, undefined
from smbayes._tables.margeff import Margins, RowMargins

_PLACES = {"overall": "Average marginal effects", "zero": "Marginal effects at 0"}
_PLACES |= {at: f"Marginal effects at the {at}s" for at in ("mean", "median")}
_ROWS = {"overall": "over {}", "mean": "with the means of {}", "median": "with the medians of {}"}
_ROWS |= {"zero": ""}


def row_margins(context: EffectsContext, plan: Plan, *, options: margins.Options) -> RowMargins:
    """Return one outcome's margins on each of its rows."""
    names, levels = [change.name for change in plan.changes], len(plan.query.outputs)
    values = plan.each_row(context).reshape(levels, len(names), -1).T
    absent = np.array(names)[np.isnan(values).any(axis=(0, 2))].tolist()
    if unexplained := [name for name in absent if name not in plan.infinite]:
        issue([undefined(unexplained)])
    values = values if levels > 1 else values[:, :, 0]
    return RowMargins(values, names, method=options.method, at=options.at)


def plan_margins(
    context: EffectsContext,
    equations: list[int],
    at: str,
    method: str,
    atexog: Any,
    dummy: bool,
    count: bool,
    equation: str | None,
    which: str | None,
    by: str | None,
    endogenous: str | None,
    random_effects: str,
    subset: Any,
) -> tuple[EffectsContext, dict[Any, Plan], margins.Options]:
    """Work out each outcome's margins from the equations in view and `get_margeff`'s arguments."""
    at, method = (word.lower() if isinstance(word, str) else word for word in (at, method))
    context = context.with_intercepts(random_effects).probed()
    options = margins.Options(at, method, atexog, dummy, count, by, subset)
    subjects: dict[Any, list[int]] = outcomes_meant(context.spec, equations, equation)
    if at == "all":
        subjects = {equation: one_outcome(context.spec, equations, equation)}
    plans = {}
    for name, targets in subjects.items():
        kind = which or ("prob" if context.spec.equations[targets[0]].levels else "mean")
        query = ask(context.spec, context.dependencies, targets, kind, endogenous, True)
        if margins.uses_columns(query, options):
            if endogenous == "system":
                raise InputError(
                    "Design columns cannot be followed through the system. Use by='variable'."
                )
            query = ask(context.spec, context.dependencies, targets, kind, "given", True)
        plans[name] = margins.plan(context, query, options)
    return context, plans, options


def margins_table(
    context: EffectsContext, plans: dict[Any, Plan], options: margins.Options
) -> Margins:
    """Average each outcome's margins over its rows, and title them with what they are."""
    stated = options.atexog
    work = [(plan.estimand, plan.sample.scenario.size) for plan in plans.values()]
    inference, thinned = shared_draws(context.inference, work)
    keys, parts, captions, notes = [], [], {}, []
    explained: list[Any] = []
    for name, plan in plans.items():
        shortcuts: list[str] = []
        if plan.changes:  # in an average of models, one may have none
            values, shortcuts = plan.average(context, inference)
            parts.append(values)
        words = wording.describe(plan.query, averaged=True) + wording.holds_fixed(plan.query)
        words += " (reduced form)" if wording.is_reduced(plan.query) else ""
        rows = _ROWS[options.at].format(plan.sample.words)
        own = plan.sample.notes + plan.notes + shortcuts
        notes += own if len(plans) == 1 else [f"{name}: {text}" for text in own]
        for level in plan.query.outputs:
            group = name if level is None else f"{name}={level}"
            keys += [(group, change.name) for change in plan.changes]
            explained += [(group, change) for change in plan.infinite]
            captions[group] = "T" + words.replace("each level", f"level {level}")[1:]
            captions[group] += f", {rows}" if rows and len(plans) > 1 else ""
        if steps := [c.name for c in plan.changes if isinstance(c, Contrast)]:
            shown = ", ".join(steps) if len(steps) < 9 else "factors and dummies"
            notes.append(f"Changes between values, not derivatives: {shown}.")
    index, single = pd.MultiIndex.from_tuples(keys, names=["endog", "exog"]), len(plans) == 1
    title = _PLACES[options.at] + (f" on {words}" if single else "")
    if isinstance(stated, Mapping):
        fixed = (f"{column_name(plan.query, k)} = {show(v)}" for k, v in stated.items())
        title += f", at {', '.join(fixed)}"
    title += f", {rows}" if rows and single else ""
    if len(captions) == 1:
        explained = [change for _, change in explained]
        index, captions = index.get_level_values(1).rename(None), {}
    facts = [("Method:", options.method), ("At:", options.at)]
    facts += [("Observations:", f"{plan.sample.count:,}")] if single else []
    most = np.concatenate([plan.spans() for plan in plans.values()])
    found = near_bounds(inference.of(without_noise(np.hstack(parts), context.spec)), -most, most)
    counts = {own.sample.count for own in plans.values()}
    layout = Layout(str(name) if single else "", counts.pop() if len(counts) == 1 else 0)
    notes = list(dict.fromkeys(notes + thinned))
    effects = Effects(title, index, found, facts, notes, explained, layout=layout)
    levels = len(plan.query.outputs) if single else 1
    return Margins(effects, captions, levels, method=options.method, at=options.at)
