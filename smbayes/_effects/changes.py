"""The changes whose effects are margins: one for each data variable, or each design column."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from smbayes._data.coding import Coding
from smbayes._data.columns import Column
from smbayes._effects.contrasts import Contrast, Slope, between
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.steps import Steps
from smbayes._errors import InputError, Note, show
from smbayes._typing import Floats


def _kind(values: Floats, dummy: bool, count: bool) -> str:
    """Say whether a numeric variable is treated as a dummy, a count, or continuous."""
    if dummy or count:
        values = values[~np.isnan(values)]
        if values.min() >= 0 and (values % 1 == 0).all():
            if values.max() == 1:
                return "dummy" if dummy else "slope"
            return "count" if count else "slope"
    return "slope"


def _numeric(
    name: str, sources: frozenset[str], kind: str, query: Query, move: Callable[..., Scenario]
) -> Contrast:
    """Return a dummy's ``h(1) - h(0)``, or a count's ``(h(x + 1) - h(x - 1)) / 2``."""
    keep, steps = (0, (0, 1)) if kind == "dummy" else (1, (-1, 1))
    before, after = (partial(move, name, keep, step) for step in steps)
    return Contrast(name, query, name, before, after, sources, 1 / (steps[1] - steps[0]))


def by_column(query: Query, scenario: Scenario, dummy: bool, count: bool) -> list[Slope | Contrast]:
    """Return a change for each design column that varies. The scenario holds the matrices."""
    found: dict[str, Slope | Contrast] = {}
    for j in query.modelled:
        coding = query.spec.equations[j].coding
        for name, term, values in zip(
            coding.names, coding.by_column(), scenario.matrices[j], strict=True
        ):
            if name not in found and values.min() < values.max():
                kind, sources = _kind(values, dummy, count), coding.sources(term)
                found[name] = (
                    Slope(name, sources, True)
                    if kind == "slope"
                    else _numeric(name, sources, kind, query, move_column)
                )
    return list(found.values())


def by_latent(query: Query) -> list[Slope]:
    """Return a change for each latent regressor."""
    terms = (term for j in query.modelled for term in query.spec.equations[j].latent)
    found = {term.source: term.name for term in terms if term.source not in query.targets}
    equations = query.spec.equations
    return [Slope(name, frozenset(equations[k].modelled), source=k) for k, name in found.items()]


def move_column(name: str, keep: float, step: Any, scenario: Scenario) -> Scenario:
    """Set a design column to `keep` times itself plus `step`, in every equation that has it."""
    matrices = {}
    for j, matrix in scenario.matrices.items():
        if name in (names := scenario.spec.equations[j].coding.names):
            matrices[j], at = matrix.copy(), names.index(name)
            matrices[j][at] = keep * matrix[at] + step
    return scenario.with_matrices(matrices)


def _move_variable(name: str, keep: float, step: float, scenario: Scenario) -> Scenario:
    values = keep * scenario.numbers(name) + step
    return scenario.changed({name: Column(name, "number", values)}, release=True)


def _set_factor(code: str, level: Any, scenario: Scenario) -> Scenario:
    return scenario.changed({}, {code: {level: 1.0}})


def level_values(query: Query, scenario: Scenario) -> dict[str, Column | None]:
    """Return, for each coded factor, its variable's value at each level.

    It is None for a factor such as `I(age > 40)`, whose levels do not tell the variable.
    """
    found: dict[str, Column | None] = {}
    for j in query.modelled:
        coding = query.spec.equations[j].coding
        for code in [code for code in coding.levels if code not in found]:
            factor, found[code] = coding.factors[code], None
            codes, column = scenario.value(j, factor, True), scenario.columns[factor.columns[0]]
            keys = column.keys
            levels, first = np.unique(codes, return_index=True)
            first, known = first[levels >= 0], codes >= 0
            whole = len(first) == len(coding.levels[code]) and len(factor.columns) == keys.ndim == 1
            if whole and (keys[first][codes[known]] == keys[known]).all():
                found[code] = column.subset(first)
    return found


def by_variable(
    query: Query,
    scenario: Scenario,
    whole: Scenario,
    steps: Steps,
    dummy: bool,
    count: bool,
    wanted: Collection[str] | None,
) -> tuple[list[Slope | Contrast], list[Note]]:
    """Return the changes in the order of the design, and a warning for each that is left out.

    `whole` has every estimation row. Only the variables `wanted` change, unless that is None.
    """
    equations, values = query.spec.equations, level_values(query, whole)
    factors = {code: f for j in query.modelled for code, f in equations[j].coding.factors.items()}
    categorical = {factors[code].columns[0] for code, own in values.items() if own is not None}
    found: dict[str, list] = {}
    notes = []
    own = set() if query.event else set(equations[query.targets[0]].modelled) & set(query.followed)
    for coding in (equations[j].coding for j in query.modelled):
        used = [coding.factors[code] for term in coding.terms for code in term.codes]
        for part in used + coding.offsets:
            if part.columns and set(part.columns) <= own:  # the outcome itself, as it feeds back
                continue
            if wanted is not None and not any(name in wanted for name in part.columns):
                continue
            if part.code in coding.levels:
                key = part.code if values[part.code] is None else part.columns[0]
                if key not in found:
                    found[key] = _levels(query, coding, part.code, values[part.code])
                continue
            for name in (name for name in part.columns if wanted is None or name in wanted):
                if name in {*found, *categorical, *own, "_offset"} or (
                    part.code in steps.levels and scenario.columns[name].numbers is None
                ):
                    continue
                found[name] = _variable(query, scenario, steps, name, dummy, count)
                if not steps.has_slope(name) and not any(c.name == name for c in found[name]):
                    notes += steps.no_slope(name)
            if part.code in steps.levels and part.code not in found:
                # A variable whose every value has its own change has moved the term already.
                name = part.columns[0]
                moved = len(part.columns) == 1 and (
                    name in categorical or steps.two_values(name) is not None
                )
                found[part.code] = [] if moved else steps.of_term(part)
    return [change for changes in found.values() for change in changes], notes


def _levels(query: Query, coding: Coding, code: str, values: Column | None) -> list[Contrast]:
    """Contrast each level with the reference level."""
    levels, base = coding.levels[code], coding.reference(code)
    labels = {at: f"{code}[T.{level}]" for at, level in enumerate(levels) if at != base}
    if values is not None:
        pairs = {at: values.subset(np.array([base, at])) for at in labels}
        return [between(label, query, pairs[at], code) for at, label in labels.items()]
    settings = [partial(_set_factor, code, level) for level in levels]
    sources = frozenset(coding.factors[code].columns)
    return [
        Contrast(label, query, code, settings[base], settings[at], sources)
        for at, label in labels.items()
    ]


def _variable(
    query: Query, scenario: Scenario, steps: Steps, name: str, dummy: bool, count: bool
) -> list[Slope | Contrast]:
    """Return a numeric variable's margins: a derivative, changes between values, or both."""
    values, sources = scenario.columns[name].numbers, frozenset([name])
    if values is None or values.ndim > 1:
        raise InputError(
            f"'{name}' is not one column of numbers, so it has no slope. Use by='column'."
        )
    if not np.fmin.reduce(values) < np.fmax.reduce(values):
        return []
    if (pair := steps.two_values(name)) is not None:
        ends = list(map(show, pair.keys))
        return [
            between(name if ends == ["0", "1"] else f"{name}[{' to '.join(ends)}]", query, pair)
        ]
    owners = [query.spec.equations[k] for k in query.spec.owners(name)]
    binary = bool(owners) and owners[0].kind.binary and _kind(values, True, False) == "dummy"
    kind = "slope" if name in query.followed else _kind(values, dummy, count)
    if binary or kind == "dummy":
        return [between(name, query, Column(name, "number", np.array([0.0, 1.0])))]
    if kind == "count" and steps.has_slope(name):
        return [_numeric(name, sources, kind, query, _move_variable)]
    looped = name in query.followed and query.spec.loop(query.spec.owners(name)[0])
    slope = Slope(name, sources, query=query.holding(name) if looped else None)
    return [slope, *steps.across(name)] if steps.has_slope(name) else [*steps.across(name)]
