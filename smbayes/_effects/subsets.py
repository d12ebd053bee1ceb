"""The rows that a user asks to average over, and whether an outcome has chosen them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._data.conditions import UNKNOWN
from smbayes._effects.context import EffectsContext
from smbayes._effects.dependencies import state_codes
from smbayes._effects.expectation import expect
from smbayes._effects.groups import rows_meeting
from smbayes._effects.query import Query
from smbayes._effects.rows import is_selected, own_rows, some_rows
from smbayes._errors import InputError, Note, listing
from smbayes._typing import Floats, Ints, Mask

_CHANCE = np.log(1e-4)  # that rows picked without regard to an outcome look picked by it
_STRATUM, _FEW_VALUES = 10, 12
_MISSING_TAIL = 4  # rows expected below the least value, where chance alone gives about one


def choose_rows(context: EffectsContext, query: Query, subset: Any) -> tuple[Mask, str, list[Note]]:
    """Return the rows to average over, words for them, and what must be said of them."""
    data = context.rows()
    if subset is None and query.which == "overall":
        where = rows_in_scope(context, query)
        return where, some_rows(data, where, clause=" where it is defined"), []
    if subset is None:
        notes = []
        if is_selected(data, query.targets):
            text = (
                "The rows that were not selected are left out of the average. For all rows, pass "
                "subset=[True] * len(data)."
            )
            if query.which not in ("conditional", "overall") and len(query.targets) == 1:
                text += (
                    " The effect is that on anyone with these rows' regressors: it does not "
                    "condition on their being selected, as which='conditional' does."
                )
            notes.append(Note(text))
        return context.covered(query.targets), own_rows(data, query.targets), notes
    where, notes = (
        rows_meeting(context, subset) if isinstance(subset, str) else (data.select(subset), [])
    )
    if not where.any():
        raise InputError("subset picks no row of the fit. Check its condition.")
    clause = f" where {subset}" if isinstance(subset, str) else " in the subset"
    return where, some_rows(data, where, clause=clause), notes + _warning(context, query, where)


def rows_in_scope(context: EffectsContext, query: Query) -> Mask:
    """Return the rows where a quantity exists: all but those that an exogenous `if` rules out."""
    scenario, equations = context.estimation_scenario(), context.spec.equations

    def allowed(j: int) -> Mask:
        if (condition := equations[j].condition) is None:
            return np.ones(scenario.size, dtype=bool)
        truths = [
            np.full(scenario.size, UNKNOWN)
            if any(context.spec.owners(name) or name in query.forced for name in atom.columns)
            else scenario.truth(atom)
            for atom in condition.atoms
        ]
        open_ended = equations[j].selectors or query.forced & set(condition.columns)
        return np.asarray(condition.combine(truths) > (0 if open_ended else UNKNOWN))

    sets = [own for event in query.events for own in event.owners.values()]
    sets += [] if query.event else [query.targets]
    return np.all([np.any([allowed(j) for j in own], axis=0) for own in sets], axis=0)


def _warning(context: EffectsContext, query: Query, where: Mask) -> list[Note]:
    equations = context.spec.equations
    if where.all() or any((own == where).all() for own in _intervals(context, where)):
        return []
    known = [*(query.provided.equations if query.provided else [])]
    known += [query.given[0]] if query.given and query.given[1] is not None else []
    others = (k for k in range(len(equations)) if k not in known)
    chosen = [k for k in others if _chooses(context, query, k, where)]
    if not chosen:
        return []
    names = list(dict.fromkeys(equations[k].modelled[0] for k in chosen))
    name = next((equations[k].modelled[0] for k in chosen if len(equations[k].states) == 2), None)
    own = name in equations[query.targets[0]].modelled
    call = "treatment_effect(" + ("" if name is None or own else f"{name!r}, ") + "kind='att')"
    text = (
        f"The subset depends on the outcome {listing(names)}, but the average does not condition "
        "on that choice: it uses only those rows' regressors, and not what the outcome tells of "
        f"their errors. For a binary treatment, {call} gives the effect on the treated, and "
        "kind='atu' that on the untreated. For selected rows, use which='conditional', and "
        "for any other condition on outcomes, given=."
    )
    return [Note(text, SpecificationWarning)]


def _intervals(context: EffectsContext, where: Mask | Ints) -> Iterator[Mask]:
    """Yield, for each exogenous variable, the rows within the range that it has on some rows."""
    outcomes = {
        c for info in context.spec.equations for value in info.values for c in value.columns
    }
    for name, column in context.rows().columns.items():
        if (x := column.keys).ndim == 1 and name not in outcomes:
            yield (x >= x[where].min()) & (x <= x[where].max())


def _chooses(context: EffectsContext, query: Query, k: int, where: Mask) -> bool:
    """Say whether the rows inside a subset, or those outside it, keep to part of an outcome.

    A subset is only a list of rows, so this is a test. Exogenous variables can confine an outcome
    too, which is why rows are compared with others that have nearly the same index.
    """
    equation, info = context.rows().equations[k], context.spec.equations[k]
    inside, outcome = where[equation.member], equation.outcome
    if inside.all() or not inside.any():
        return False
    values = outcome.values if info.kind.has_value else outcome.lower
    levels, codes = np.unique(values, return_inverse=True)
    states = codes if len(levels) <= _FEW_VALUES else state_codes(equation, info)
    for part in (inside, ~inside):
        if part.sum() < 3:
            continue
        rows, event = np.flatnonzero(equation.member)[part], np.isin(states, states[part])
        regions = [own[equation.member] for own in _intervals(context, rows)]
        if not event.all() and not _is_conditioned(context, query, k, event, where):
            if (part == event).all() or any(_is_cut(part, event, own) for own in regions):
                return True
            if _log_chance(part, event, _index(context, k, np.unique(states[part]))) < _CHANCE:
                return True
        if info.kind.seen_as_state or len(levels) <= _FEW_VALUES:
            continue
        inner = (values >= values[part].min()) & (values <= values[part].max())
        if (inner == event).all():
            continue
        if (part == inner).all():
            return True
        index = _index(context, k, None)
        for sign in (1, -1):
            y = sign * values
            side = y >= y[part].min()
            if any(_is_cut(part, side, own) for own in regions):
                return True
            sudden = _is_sharp(part, side, y) and _is_truncated(part, y, index)
            if sudden and _log_chance(part, side, index) < _CHANCE:
                return True
    return False


def _is_cut(part: Mask, event: Mask, region: Mask) -> bool:
    """Say whether some rows are just those of a region on which an event happened."""
    return bool((part == region & event).all() and part.sum() >= 10 and (region & ~event).sum() > 1)


def _is_conditioned(
    context: EffectsContext, query: Query, k: int, event: Mask, where: Mask
) -> bool:
    """Say whether an event is that of being selected or uncensored, and the answer is given it."""
    data, chain = context.rows(), list(query.targets)
    for j in chain:
        chain += [i for i in context.spec.equations[j].selectors if i not in chain]
    if query.which != "conditional" or k not in chain:
        return False
    given = np.zeros(len(where), dtype=bool)
    if k in query.targets:
        given[data.equations[k].member] = data.equations[k].outcome.exact
    else:
        given = context.covered(j for j in chain if k in context.spec.equations[j].selectors)
    given, inside = given[data.equations[k].member], where[data.equations[k].member]
    return bool(not (inside & ~given).any() and ((event == given).all() or (event != given).all()))


def _index(context: EffectsContext, k: int, states: Any) -> Floats:
    """Return an equation's index on its rows or, for a choice, the chance of some alternatives."""
    choice = context.spec.equations[k].choice
    query = Query(context.spec, context.dependencies, [k], "prob" if choice else "linear", False)
    scenario = context.estimation_scenario().take(np.flatnonzero(context.covered([k])))
    found = expect(query, scenario, context.spec.values_at(context.inference.mean[None]))[:, 0]
    return np.nan_to_num(found[states].sum(axis=0) if choice else found[0])


def _order(values: Floats) -> Ints:
    """Sort with ties shuffled, since the data may be sorted by the outcome."""
    return np.lexsort([np.random.default_rng(0).random(len(values)), values])


def _log_chance(part: Mask, event: Mask, index: Floats) -> float:
    """Return the log probability that as many rows from each stratum all lie in an event.

    Strata hold `_STRATUM` rows with neighbouring indices. If one has ``n`` rows, ``w`` of them in
    the event and ``p`` picked, picking at random gives the chance ``comb(w, p) / comb(n, p)``.
    """
    order = _order(index)
    starts = np.arange(0, len(order), _STRATUM)
    size, picked, within = (
        np.add.reduceat(each[order].astype(float), starts)
        for each in (np.ones(len(order)), part, event)
    )
    return float(np.log(special.comb(within, picked) / special.comb(size, picked)).sum())


def _is_truncated(part: Mask, values: Floats, index: Floats) -> bool:
    """Say whether some rows lack a lower tail, and do not just have a higher mean.

    A variable that the model omits could give them that.
    """
    design, own = np.column_stack([np.ones(part.sum()), index[part]]), values[part]
    fitted = design @ np.linalg.lstsq(design, own, rcond=None)[0]
    spread = max(np.std(own - fitted), 1e-300)
    return bool(special.ndtr((own.min() - fitted) / spread).sum() > _MISSING_TAIL)


def _is_sharp(part: Mask, side: Mask, values: Floats) -> bool:
    """Say whether rows crowd up to their least value, as at a threshold, and do not thin out."""
    nearest = part[side][_order(values[side])]
    reach = min(int((~side).sum()) * 4, max(len(values) // 5, 20))
    picked = np.flatnonzero(nearest[:reach])
    if len(picked) < 8:
        return False
    half = len(picked) // 2
    return bool(picked[half] <= 3 * (picked[-1] - picked[half] + 1) and (~side).sum() >= picked[7])
