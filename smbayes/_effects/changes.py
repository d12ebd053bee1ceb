"""The changes whose effects are margins: one for each data variable, or each design column."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from smbayes._data.coding import Coding
from smbayes._data.columns import Column
from smbayes._effects.query import Query
from smbayes._effects.scene import Scene
from smbayes._errors import InputError
from smbayes._typing import Floats

Setting = Callable[[Scene], Scene]


@dataclass(frozen=True)
class Slope:
    """A derivative by a variable, or by a design column of the same name in every equation.

    Attributes
    ----------
    query : Query or None
        For an outcome in a loop, the query in which it no longer responds.
    source : int or None
        For a latent value, its equation.
    """

    name: str
    of_column: bool = False
    query: Query | None = None
    source: int | None = None


@dataclass(frozen=True)
class Contrast:
    """The difference between two settings, times `factor`. `base` names the first one."""

    name: str
    query: Query
    base: str
    before: Setting
    after: Setting
    factor: float = 1.0


def _kind(values: Floats, dummy: bool, count: bool) -> str:
    """Say whether a numeric variable is treated as a dummy, a count, or continuous."""
    if dummy or count:
        values = values[~np.isnan(values)]
        if values.min() >= 0 and (values % 1 == 0).all():
            if values.max() == 1:
                return "dummy" if dummy else "slope"
            return "count" if count else "slope"
    return "slope"


def _numeric(name: str, kind: str, query: Query, move: Callable[..., Scene]) -> Contrast:
    keep, steps = (0, (0, 1)) if kind == "dummy" else (1, (-1, 1))
    before, after = (partial(move, name, keep, step) for step in steps)
    return Contrast(name, query, name, before, after, 1 / (steps[1] - steps[0]))


def by_column(query: Query, scene: Scene, dummy: bool, count: bool) -> list[Slope | Contrast]:
    """Return a change for each design column that varies. The scene holds the matrices."""
    found: dict[str, Slope | Contrast] = {}
    for j in query.modelled:
        for name, values in zip(
            query.outline.recipes[j].coding.names, scene.matrices[j], strict=True
        ):
            if name not in found and values.min() < values.max():
                kind = _kind(values, dummy, count)
                found[name] = (
                    Slope(name, True)
                    if kind == "slope"
                    else _numeric(name, kind, query, move_column)
                )
    return list(found.values())


def by_latent(query: Query) -> list[Slope]:
    """Return a change for each latent regressor."""
    ties = (tie for j in query.modelled for tie in query.outline.recipes[j].latent)
    found = {tie.source: tie.name for tie in ties if tie.source not in query.targets}
    return [Slope(name, source=k) for k, name in found.items()]


def move_column(name: str, keep: float, step: Any, scene: Scene) -> Scene:
    """Set a design column to `keep` times itself plus `step`, in every equation that has it."""
    matrices = {}
    for j, matrix in scene.matrices.items():
        if name in (names := scene.outline.recipes[j].coding.names):
            matrices[j], at = matrix.copy(), names.index(name)
            matrices[j][at] = keep * matrix[at] + step
    return scene.with_matrices(matrices)


def _move_variable(name: str, keep: float, step: float, scene: Scene) -> Scene:
    values = scene.numbers(name) + step if keep else np.full(1, float(step))
    return scene.changed({name: Column(name, "number", values)}, release=True)


def _set_variable(name: str, value: Column, scene: Scene) -> Scene:
    return scene.changed({name: value}, release=True)


def _set_factor(code: str, level: Any, scene: Scene) -> Scene:
    return scene.changed({}, {code: {level: 1.0}})


def level_values(query: Query, scene: Scene) -> dict[str, Column | None]:
    """Return, for each coded factor, its variable's value at each level.

    It is None for a factor such as `I(age > 40)`, whose levels do not tell the variable.
    """
    found: dict[str, Column | None] = {}
    for j in query.modelled:
        coding = query.outline.recipes[j].coding
        for code in [code for code in coding.levels if code not in found]:
            factor, found[code] = coding.factors[code], None
            codes, column = scene.value(j, factor, True), scene.columns[factor.columns[0]]
            keys = column.keys
            levels, first = np.unique(codes, return_index=True)
            first, known = first[levels >= 0], codes >= 0
            whole = len(first) == len(coding.levels[code]) and len(factor.columns) == keys.ndim == 1
            if whole and (keys[first][codes[known]] == keys[known]).all():
                found[code] = column.subset(first)
    return found


def by_variable(
    query: Query, scene: Scene, whole: Scene, dummy: bool, count: bool
) -> list[Slope | Contrast]:
    """Return the changes in the order of the design. `whole` has every estimation row."""
    recipes, values = query.outline.recipes, level_values(query, whole)
    factors = {code: f for j in query.modelled for code, f in recipes[j].coding.factors.items()}
    categorical = {factors[code].columns[0] for code, own in values.items() if own is not None}
    found: dict[str, list] = {}
    own = set(recipes[query.targets[0]].modelled) & set(query.followed)
    for coding in (recipes[j].coding for j in query.modelled):
        used = [coding.factors[code] for term in coding.terms for code in term.codes]
        for part in used + coding.offsets:
            if part.columns and set(part.columns) <= own:  # the outcome itself, as it feeds back
                continue
            if part.code in coding.levels:
                key = part.code if values[part.code] is None else part.columns[0]
                if key not in found:
                    found[key] = _levels(query, coding, part.code, values[part.code])
                continue
            for name in part.columns:
                if name not in {*found, *categorical, *own, "_offset"}:
                    found[name] = _variable(query, scene, name, dummy, count)
    return [change for changes in found.values() for change in changes]


def _levels(query: Query, coding: Coding, code: str, values: Column | None) -> list[Contrast]:
    """Contrast each level with the reference level."""
    levels, name = coding.levels[code], coding.factors[code].columns[0]
    base = coding.reference(code)
    settings: list[Setting] = [partial(_set_factor, code, level) for level in levels]
    if values is not None:
        query = query.holding(name)
        settings = [partial(_set_variable, name, values.subset([at])) for at in range(len(levels))]  # type: ignore[arg-type]
    return [
        Contrast(f"{code}[T.{level}]", query, code, settings[base], settings[at])
        for at, level in enumerate(levels)
        if at != base
    ]


def _variable(query: Query, scene: Scene, name: str, dummy: bool, count: bool) -> list:
    values = scene.columns[name].numbers
    if values is None or values.ndim > 1:
        raise InputError(
            f"'{name}' is not one column of numbers, so it has no slope. Use by='column'."
        )
    if not np.fmin.reduce(values) < np.fmax.reduce(values):
        return []
    owners = [query.outline.recipes[k] for k in query.outline.owners(name)]
    if owners and owners[0].kind == "probit" and _kind(values, True, False) == "dummy":
        return [_numeric(name, "dummy", query.holding(name), _move_variable)]
    if name in query.followed and query.outline.loop(query.outline.owners(name)[0]):
        return [Slope(name, query=query.holding(name))]
    kind = "slope" if name in query.followed else _kind(values, dummy, count)
    return [Slope(name) if kind == "slope" else _numeric(name, kind, query, _move_variable)]
