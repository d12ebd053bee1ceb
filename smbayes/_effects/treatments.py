"""Treatment effects.

Write ``y1`` and ``y0`` for the outcome with the treatment set to each of its states, and ``d`` for
the treatment that its own equation gives: ``d = 1`` if ``index + v > 0``. The effects are averages
over rows of::

    ate     E[y1 - y0 | x]                          on every row whose treatment is known
    att     E[y1 - y0 | x, d = 1]                   on the treated rows
    atu     E[y1 - y0 | x, d = 0]                   on the untreated rows
    mte     E[y1 - y0 | x, v at quantile 1 - u]     for each resistance u
    pomeans E[y0 | x] and E[y1 | x]                 on the rows of "ate"

`_late` gives the effect on compliers. Conditioning on ``d`` or ``v`` matters because ``v`` is
correlated with the outcome's errors. If the treatment is itself seen only on selected rows, every
kind is conditional on that selection too. A treatment with more states has each compared with the
lowest: "att" on the rows in that state, and "atu" on those in the lowest.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from smbayes._data.columns import Column
from smbayes._effects import wording
from smbayes._effects.asking import Request, hurdle, in_levels
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.dependencies import STATE, state_codes
from smbayes._effects.effect_tables import Quantity, average_effects
from smbayes._effects.expectation import expect, expect_with_mass
from smbayes._effects.fixed_effects import partial_notes, prediction_notes, refuse_absorbed
from smbayes._effects.groups import Groups
from smbayes._effects.query import Query, ask
from smbayes._effects.rows import count_rows, own_rows, some_rows
from smbayes._effects.scenario import Scenario
from smbayes._effects.subsets import choose_rows
from smbayes._effects.system_spec import ParameterValues
from smbayes._errors import InputError, Note, check_choice, issue, listing, show, suggest, word
from smbayes._tables.effects import Effects
from smbayes._typing import Floats, Ints, Mask

_TITLES = {
    "ate": "Average treatment effect",
    "att": "Average effect on the treated",
    "atu": "Average effect on the untreated",
    "late": "Average effect on compliers",
    "mte": "Marginal treatment effect",
    "pomeans": "Potential-outcome means",
}
_MOST_LEVELS = 20
_RESISTANCE = np.round(np.linspace(0.05, 0.95, 19), 2)


@dataclass(frozen=True)
class _Treatment:
    """A column with a few states: any equation of its own, its values, and each row's state."""

    name: str
    equation: int | None
    values: Column
    states: Ints

    @property
    def levels(self) -> list[Any]:
        return list(self.values.take(np.arange(len(self.values)), "factor"))

    def set(self, scenario: Scenario, state: int) -> Scenario:
        return scenario.changed({self.name: self.values.subset(slice(state, state + 1))})


def _read_treatment(context: EffectsContext, name: Any) -> _Treatment:
    """Return the treatment that a column or a label names, or raise if it has no states."""
    spec, dependencies, data = context.spec, context.dependencies, context.rows()
    if name in spec.labels and name not in dependencies.templates:
        name = spec.equations[spec.labels.index(name)].modelled[0]
    if not isinstance(name, str) or name not in dependencies.templates:
        raise InputError(
            f"The model has no variable {name!r}.{suggest(str(name), dependencies.templates)}"
        )
    column, states = data.columns[name], np.full(len(data.index), -1)
    if owners := spec.owners(name):
        k, needs = owners[0], (dependencies.as_regressor[name], dependencies.as_condition[name])
        if spec.equations[k].choice:
            raise InputError(
                f"'{name}' is an unordered choice. Use counterfactual({{{name!r}: alternative}}, "
                "equation) for each alternative, or a probit() for two."
            )
        few = spec.equations[k].discrete or len(spec.equations[k].states) == 2
        if len(owners) == 1 and few and needs == (STATE, STATE):
            states[data.equations[k].member] = state_codes(data.equations[k], spec.equations[k])
            return _Treatment(name, k, dependencies.examples[k], states)
    else:
        keys, known = column.keys, ~column.missing
        _, first, states[known] = np.unique(keys[known], return_index=True, return_inverse=True)
        coded = (i.coding.factors[code].columns for i in spec.equations for code in i.coding.levels)
        if len(first) == 2 or (2 < len(first) <= _MOST_LEVELS and [name] in coded):
            return _Treatment(name, None, column.subset(np.flatnonzero(known)[first]), states)
    raise InputError(
        f"'{name}' does not act as a treatment with two values or a few levels. For its effect "
        f"per unit use margins(), and for the change from its observed values to others use "
        f"counterfactual({{{name!r}: value}}, equation)."
    )


def _outcomes(context: EffectsContext, treatment: _Treatment, outcome: Any) -> list[list[int]]:
    """Return the equations of the outcome in each state of the treatment."""
    spec, name = context.spec, treatment.name

    def by_state(equations: list[int]) -> list[list[int]]:
        rows = [treatment.states[context.covered([j])] for j in equations]
        return [
            [j for j, own in zip(equations, rows, strict=True) if (own == s).any()]
            for s in range(len(treatment.values))
        ]

    if outcome is None:
        users = [j for j, info in enumerate(spec.equations) if name in info.inputs]
        tests = [
            j
            for j, info in enumerate(spec.equations)
            if info.condition and name in info.condition.columns
        ]
        regimes = [
            j
            for j, info in enumerate(spec.equations)
            if j in tests or treatment.equation in info.parents
        ]
        options = [[j] for j in users if j not in regimes]
        options += [regimes] if all(by_state(regimes)) else []
        if len(options) != 1:
            raise InputError(
                f"'{name}' enters {len(options)} outcomes as a regressor or through regimes. Pass "
                f"outcome=, from {listing(spec.labels + spec.shared)}."
            )
        equations = options[0]
    else:
        parts = outcome if isinstance(outcome, list | tuple) else [outcome]
        equations = [j for part in parts for j in spec.find(part, "outcome")]
    found = by_state(equations)
    for own in found:
        columns = {spec.equations[j].modelled[0] for j in own}
        if len(columns) != 1 or treatment.equation in own:
            raise InputError(
                f"The effect of '{name}' needs one outcome that is modelled both with and without "
                "it. Pass outcome= as a label, a column, or the labels of its two regimes."
            )
    return found


def treatment_effect(
    context: EffectsContext,
    name: Any,
    outcome: Any,
    kind: Any,
    instrument: Any,
    which: str | None,
    levels: bool,
    subset: Any,
    groups: Groups,
) -> Effects:
    """Return a treatment's effect of one kind.

    Each potential outcome is a query. All force the treatment's column to a value, and those that
    are compared condition on the same event in the treatment's own equation.
    """
    kind = kind.lower() if isinstance(kind, str) else kind
    check_choice("kind", kind, _TITLES)
    treatment = _read_treatment(context, name)
    _check_kind(context, treatment, kind, instrument)
    name, values = treatment.name, treatment.levels
    potential = _potential_outcomes(context, treatment, outcome, which, levels)
    what = [wording.describe(query, brief=True) for query in potential]
    subject = (
        name
        if values == [0, 1] or len(values) > 2
        else f"{name} = {show(values[1])} against {show(values[0])}"
    )
    title = f"{_TITLES[kind]} of {subject} on {what[-1]}"
    title += f", against {what[0]}" if what[0] != what[-1] else ""
    title += wording.holds_fixed(potential[-1])
    if kind == "pomeans":
        queries, sample = _on_rows(
            context, treatment, dict(enumerate(potential)), kind, None, subset, groups
        )

        def compute(scenario: Scenario, theta: ParameterValues) -> Iterator[Floats]:
            each = [expect(q, treatment.set(scenario, d), theta) for d, q in queries.items()]
            return (mean[output] for output in range(len(each[0])) for mean in each)

        title = (
            f"{_TITLES[kind]}: {' or '.join(dict.fromkeys(what))}, with {name} set to each value"
        )
        quantity = Quantity(sample, queries[0], compute, len(values), values)
        return average_effects(
            context, [quantity], groups, title + wording.holds_fixed(potential[-1]), name, True
        )
    quantities = []
    for on in range(1, len(values)):
        state, pair = (
            {"att": on, "atu": 0, "late": on}.get(kind),
            {d: potential[d] for d in (0, on)},
        )
        queries, sample = _on_rows(context, treatment, pair, kind, state, subset, groups)
        gain = partial(_gain, treatment, queries)
        if kind == "late":
            quantity, words = _late(context, sample, list(queries.values()), instrument, gain)
            return average_effects(context, [quantity], groups, title + words)
        if kind == "mte":
            title += ", by quantile of the resistance to treatment"
            return average_effects(
                context, [_mte(sample, queries[on], gain)], groups, title, "resistance"
            )
        label = kind.upper() + (
            f"({word(values[on])} vs {word(values[0])})" if len(values) > 2 else ""
        )
        quantities.append(Quantity(sample, queries[on], partial(_first, gain), 2, [label]))
    return average_effects(context, quantities, groups, title)


def _check_kind(context: EffectsContext, treatment: _Treatment, kind: str, instrument: Any) -> None:
    k, name = treatment.equation, treatment.name
    if instrument is not None and kind != "late":
        raise InputError("instrument= is used only by kind='late'. Remove it.")
    if k is None and kind in ("late", "mte"):
        raise InputError(f"kind={kind!r} needs an equation for '{name}'. Add one to the system.")
    if len(treatment.values) > 2 and kind in ("late", "mte"):
        raise InputError(f"kind={kind!r} needs a treatment with two values. Use 'ate' or 'att'.")
    if k is not None and kind not in ("ate", "pomeans") and context.spec.loop(k, binary=True):
        raise InputError(
            f"'{name}' is in a loop of binary outcomes, whose errors are drawn afresh at each "
            f"step, so kind={kind!r} has no meaning. Use 'ate', or counterfactual() on a subset."
        )
    if k is not None and not any(name in info.inputs for info in context.spec.equations):
        _refuse_latent(context, k)


def _potential_outcomes(
    context: EffectsContext, treatment: _Treatment, outcome: Any, which: str | None, levels: bool
) -> list[Query]:
    """Return the query of the outcome in each state of the treatment."""
    spec, name = context.spec, treatment.name
    if hurdle(spec, outcome):
        request = Request(outcome, which or "mean", "system", levels=levels)
        queries = [request.query(context, [])] * len(treatment.values)
    else:
        targets = _outcomes(context, treatment, outcome)
        which = which or ("prob" if spec.equations[targets[0][0]].levels else "mean")
        queries = [ask(spec, context.dependencies, own, which, "system", True) for own in targets]
        queries = [in_levels(context, query) if levels else query for query in queries]
    queries = [query.holding(name, force=True).check() for query in queries]
    if any(query.outputs != queries[0].outputs for query in queries):
        raise InputError("The regimes' outcomes have different levels. Pass which='mean'.")
    if queries[0].targets == queries[-1].targets and name not in queries[0].columns:
        raise InputError(
            f"'{name}' does not enter {wording.describe(queries[0])}, so it has no effect."
        )
    return queries


def _on_rows(
    context: EffectsContext,
    treatment: _Treatment,
    potential: dict[int, Query],
    kind: str,
    state: int | None,
    subset: Any,
    groups: Groups,
) -> tuple[dict[int, Query], Sample]:
    """Condition some potential outcomes on the treatment's state, and choose their rows."""
    k = treatment.equation
    selected = k is not None and bool(context.spec.equations[k].selectors)
    given = (k, state) if k is not None and (kind not in ("ate", "pomeans") or selected) else None
    queries = {d: replace(query, given=given).check() for d, query in potential.items()}
    every, last = list(queries.values()), queries[max(queries)]
    moving = [treatment.name, *(name for query in every for name in query.followed)]
    context.refuse_cross_row([j for query in every for j in query.modelled], moving)
    where = treatment.states == state if kind in ("att", "atu") else treatment.states >= 0
    words, notes = _rows_of(context, treatment, kind, where), list[Note]()
    if subset is not None:
        chosen, named, notes = choose_rows(context, last, subset)
        if not (where := where & chosen).any():
            raise InputError(f"subset picks none of {words}. Check its condition.")
        kept = count_rows(
            context.rows(), where, {"att": "treated", "atu": "untreated"}.get(kind, "")
        )
        words = named if (where == chosen).all() else f"the {kept} among {named}"
    probes = [lambda s, d=d: (queries[d], treatment.set(s, d)) for d in queries]
    sample = context.sample(where, words, probes, groups.columns)  # type: ignore[arg-type]
    for query in every:
        refuse_absorbed(query, [treatment.name])
    notes += partial_notes(context, last, [treatment.name])
    issue(notes := notes + (prediction_notes(last) if kind == "pomeans" else []))
    sample.notes.extend(wording.reduced_form(last, optional=False) + [note.text for note in notes])
    if (where & ~context.covered(j for query in every for j in query.targets)).any():
        sample.notes.append("The average includes rows on which the outcome is not seen.")
    return queries, sample


def _gain(
    treatment: _Treatment,
    queries: dict[int, Query],
    scenario: Scenario,
    theta: ParameterValues,
    error: float | None = None,
) -> tuple[Floats, Any]:
    """Return the difference of two potential outcomes, and the chance of what it is given."""
    (without, mass), (with_it, _) = (
        expect_with_mass(
            query if error is None else replace(query, error=error),
            treatment.set(scenario, d),
            theta,
        )
        for d, query in queries.items()
    )
    return with_it - without, mass


def _first(gain: Callable, scenario: Scenario, theta: ParameterValues) -> Any:
    return gain(scenario, theta)[0]


def _rows_of(context: EffectsContext, treatment: _Treatment, kind: str, where: Mask) -> str:
    """Name the rows that a treatment's effect is averaged over."""
    data = context.rows()
    if kind in ("att", "atu"):
        return some_rows(data, where, "treated" if kind == "att" else "untreated")
    if treatment.equation is None:
        return some_rows(data, where, clause=f" where {treatment.name} is known")
    return own_rows(data, [treatment.equation])


def _refuse_latent(context: EffectsContext, k: int) -> None:
    """Raise if a treatment acts only through its latent value."""
    equations = context.spec.equations
    names = [term.name for info in equations for term in info.latent if term.source == k]
    if names and not any(k in info.selectors for info in equations):
        raise InputError(
            f"Only {names[0]} is a regressor, so taking the treatment has no effect of its own. "
            "get_margeff() gives the effect of the latent value."
        )


def _mte(sample: Sample, query: Query, gain: Callable) -> Quantity:
    """Return the marginal treatment effect at each quantile in `_RESISTANCE`."""

    def compute(scenario: Scenario, theta: ParameterValues) -> Iterator[Floats]:
        # Row i is treated when its resistance is below its propensity score.
        curve = [gain(scenario, theta, -special.ndtri(u))[0] for u in _RESISTANCE]
        return (point[output] for output in range(len(query.outputs)) for point in curve)

    return Quantity(sample, query, compute, 2 * len(_RESISTANCE), _RESISTANCE.tolist())


def _late(
    context: EffectsContext,
    sample: Sample,
    queries: list[Query],
    instrument: Any,
    gain: Callable,
) -> tuple[Quantity, str]:
    """Return the average effect on those whom an instrument moves, and words for that move.

    With the instrument at ``z``, let ``p(z) = Pr(d = 1)`` and ``g(z) = E[y1 - y0 | d = 1]``. Then::

        LATE = mean(p(high) g(high) - p(low) g(low)) / mean(p(high) - p(low))

    The two means over rows are taken first, and divided at each parameter point.
    """
    spec, scenario = context.spec, sample.scenario
    direct = {c for q in queries for c in replace(q, given=None).columns}
    first = spec.equations[queries[0].given[0]]  # type: ignore[index]
    excluded = [c for c in first.inputs if c not in direct and not spec.owners(c)]
    instrument = excluded[0] if instrument is None and len(excluded) == 1 else instrument
    name, ends = instrument, None
    if isinstance(instrument, Mapping) and len(instrument) == 1:
        ((name, ends),) = instrument.items()
    if (
        not isinstance(name, str)
        or name not in excluded
        or np.asarray(ends).shape not in [(), (2,)]
    ):
        raise InputError(
            f"instrument= must be a regressor of '{first.label}' that the outcome excludes, or "
            f"{{name: (low, high)}}. There are {listing(excluded) or 'none'}."
        )
    context.refuse_cross_row(queries[0].modelled, [name])
    if ends is None:
        column = scenario.columns[name]
        values = column.take(np.flatnonzero(~column.missing), "factor").sort_values()
        ends = values.iloc[0], values.iloc[-1]
    settings = [{name: context.column_of(name, end)} for end in ends]

    def compute(scenario: Scenario, theta: ParameterValues) -> Iterator[Floats]:
        (low, few), (high, many) = (gain(scenario.changed(setting), theta) for setting in settings)
        yield from np.nan_to_num(high * many) - np.nan_to_num(low * few)
        yield many - few

    words = f", as {name} goes from {show(ends[0])} to {show(ends[1])}"
    sample = replace(sample, words=f"{sample.words}, each weighted by its chance of complying")
    return Quantity(
        sample, queries[1], compute, 4, ["LATE"], lambda v: v[:, :-1] / v[:, -1:]
    ), words
