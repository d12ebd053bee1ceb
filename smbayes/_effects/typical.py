"""The rows at which margins are taken: as observed, at means, at medians, or at stated values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smbayes._data.columns import Column
from smbayes._data.weights import Weights
from smbayes._effects.changes import move_column
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.identified import check_setting
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._errors import InputError, counted, listing, suggest
from smbayes._typing import Floats

SUMMARIES = ["mean", "median", "zero"]


def _summary(values: Floats, weights: Weights, at: str) -> float:
    """Return the weighted mean or median of the known values, or 0."""
    known = ~np.isnan(values)
    if at == "zero" or not known.any():
        return 0.0
    values, weights = values[known], weights.take(known)
    if at == "mean":
        return float(weights.mean(values))
    order = np.argsort(values)
    cumulative = np.cumsum(weights.multiplier[order])
    middle = [np.searchsorted(cumulative, cumulative[-1] / 2, side) for side in ("left", "right")]
    return float(values[order[middle]].mean())


def _commonest(column: Column) -> Column:
    rows = np.flatnonzero(~column.missing)
    _, first, counts = np.unique(column.keys[rows], return_index=True, return_counts=True, axis=0)
    return column.subset(rows[first[[counts.argmax()]]] if len(rows) else slice(1))


def one_row(query: Query, sample: Sample, at: str) -> Scenario:
    """Return a row with each numeric variable or design column at its mean, its median, or 0.

    A factor's levels have their shares of the rows at means, and otherwise it takes its commonest
    level, or at 0 its reference level. Absorbed effects are at their mean, which includes
    any omitted columns.
    """
    scenario, weights, equations = sample.scenario, sample.weights, query.spec.equations
    numeric, levels = set(), {}
    for j in query.modelled:
        coding = equations[j].coding
        for part in [*coding.expressions, *equations[j].limits.values()]:
            if part.code not in coding.levels:
                numeric.update(part.columns)
            elif not set(part.columns) & set(query.followed):
                codes, own = scenario.value(j, part, True), coding.levels[part.code]
                shares = np.bincount(codes + 1, weights.shares, len(own) + 1)[1:]
                if at != "mean":
                    shares = np.eye(len(own))[
                        coding.reference(part.code) if at == "zero" else shares.argmax()
                    ]
                levels[part.code] = dict(zip(own, shares, strict=True))
    columns, codings = {}, [equations[j].coding for j in query.modelled]
    looped = [name for name in query.followed if query.spec.loop(query.spec.owners(name)[0])]
    for name in query.columns + looped:
        column = scenario.columns[name]
        if name in numeric and column.numbers is not None and column.numbers.ndim == 1:
            kind = (
                at if at != "zero" or any(name in info.inputs for info in equations) else "mean"
            )  # a limit
            # An array's column of ones is its intercept.
            unnamed = any(
                "Intercept" not in own.names and name in own.lone_columns for own in codings
            )
            kind = "mean" if at == "zero" and unnamed and not np.ptp(column.numbers) else kind
            columns[name] = Column(
                name, "number", np.array([_summary(column.numbers, weights, kind)])
            )
        else:
            columns[name] = _commonest(column)
    row = scenario.take(slice(1)).changed(columns, levels)
    for j in (j for j in query.modelled if equations[j].absorbed):
        row.held = row.held | {j: scenario.effects(j) @ weights.shares[:, None]}
        row.held_gaps = row.held_gaps | {j: row.gaps(j)}
    matrices = {}
    for j, matrix in scenario.matrices.items():
        constant = matrix.min(axis=1) == matrix.max(axis=1)
        summaries = [_summary(values, weights, at) for values in matrix]
        matrices[j] = np.where(constant, matrix[:, 0], summaries)[:, None]
    return row.with_matrices(matrices)


def switches(query: Query) -> list[str]:
    """Return the columns of the data that decide which equations apply."""
    equations = [query.spec.equations[j] for j in query.steps + query.targets if query.tests(j)]
    names = (name for info in equations if info.condition for name in info.condition.columns)
    return [name for name in dict.fromkeys(names) if name not in query.decided]


def column_name(query: Query, key: Any) -> Any:
    """Turn a position in the equation's design into that column's name."""
    names = query.spec.equations[query.targets[0]].coding.names
    if not isinstance(key, int | np.integer):
        return key
    if not -len(names) <= key < len(names):
        raise InputError(
            f"atexog: there is no column {key}. The {len(names)} are {listing(names)}."
        )
    return names[key]


def set_values(
    context: EffectsContext, query: Query, scenario: Scenario, values: Mapping[Any, Any]
) -> Scenario:
    """Fix variables or, in a scenario of design matrices, their columns."""
    equations = [query.spec.equations[j] for j in query.modelled]
    known = [
        name
        for info in equations
        for name in (info.coding.names if scenario.matrices else info.inputs)
    ]
    known += [] if scenario.matrices else switches(query)
    before = scenario
    for key, value in values.items():
        if (name := column_name(query, key)) not in known:
            hint = suggest(str(name), known) or f" The choices are {listing(dict.fromkeys(known))}."
            raise InputError(
                f"atexog names {name!r}, which this quantity does not depend on.{hint}"
            )
        if np.ndim(value):
            raise InputError(f"atexog must give one value for {name!r}. Make a call for each.")
        if scenario.matrices:
            scenario = move_column(name, 0, float(value), scenario)
        else:
            context.check_levels(query, setting := {name: context.column_of(name, value)})
            scenario = scenario.changed(setting, release=True)
    check_setting(query, before, scenario, [] if scenario.matrices else values)
    return scenario


def set_matrix(query: Query, sample: Sample, rows: Any) -> Sample:
    """Put stated rows in the place of the one equation's design."""
    j, matrix = query.targets[0], np.atleast_2d(np.asarray(rows, dtype=float))
    width = len(query.spec.equations[j].coding.names)
    if len(query.modelled) > 1 or matrix.ndim > 2 or matrix.shape[1] != width:
        raise InputError(
            f"As an array, atexog must have the {width} columns of one equation's design."
        )
    if len(matrix) != sample.scenario.size:
        scenario = one_row(query, sample, "mean").take(np.zeros(len(matrix), dtype=np.int64))
        sample = Sample(scenario, Weights(scenario.size), [], "")
    words = f"the {counted(len(matrix))} of atexog"
    return replace(sample, scenario=sample.scenario.with_matrices({j: matrix.T}), words=words)
