"""The one way from a formula and a frame to checked arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smbayes._data.absorbing import read_absorbed, without_idle_rows
from smbayes._data.basis import Basis, Collinear, orthonormalise
from smbayes._data.binding import BoundEquation, bind
from smbayes._data.choice import Choice
from smbayes._data.columns import Column
from smbayes._data.copies import copy_notes
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.design import Design
from smbayes._data.endogenous_terms import with_endogenous_terms
from smbayes._data.het import read_het
from smbayes._data.implied import with_implied_conditions
from smbayes._data.labels import label_notes, twin_notes
from smbayes._data.missing_regressors import MissingRegressor, find_missing_regressors
from smbayes._data.other_rows import check_on_sample
from smbayes._data.panel import read_panel, unit_column
from smbayes._data.redundancy import without_redundant
from smbayes._data.samples import Samples, settle
from smbayes._data.survey_reading import Survey, check_units, read_design, read_weights, scaled
from smbayes._data.table import Columns, Table
from smbayes._data.weights import Weights
from smbayes._errors import InputError, Note, counted, in_equation, listing
from smbayes._formula.grammar import EquationSpec
from smbayes._typing import Ints, Mask


def prepare(
    specs: list[EquationSpec],
    table: Table,
    scope: Mapping[str, Any],
    *,
    subset: Any,
    freq_weights: Any,
    missing: str,
    groups: Any,
    together: bool = False,
    survey: Survey | None = None,
) -> Dataset:
    """Settle the samples, then read each equation's outcome and regressors on its own rows."""
    chosen, drops = table.select(subset), missing in ("drop", "impute")
    bound = bind(specs, table, scope, chosen)
    counts = _read_counts(freq_weights, table, chosen, drops)
    weights = Weights(table.size, counts)
    exclusions = {"outside subset": ~chosen}
    if counts is not None:
        exclusions |= {"the weight is missing": counts < 0, "the weight is 0": counts == 0}
    sampling, units = read_weights(survey, table, chosen) if survey else None, None
    if sampling is not None:
        exclusions["the weight is 0"] = sampling == 0
    if groups is not None:
        units, exclusions["the group is missing"] = unit_column(groups, table)
        if not drops and (count := (units.isna().to_numpy() & chosen).sum()):
            raise InputError(
                f"groups are missing on {counted(count)}. Fill them in, or pass missing='drop' to "
                "leave the rows out."
            )
        if sampling is not None:
            check_units(sampling, chosen, units)
    for item in (item for item in bound if item.condition):
        with in_equation(item.label):
            check_on_sample(item.condition.atoms, table, np.flatnonzero(chosen))  # type: ignore[union-attr]
    samples = seen = settle(bound, table, exclusions, missing=missing, together=together)
    missing_regressors: list[MissingRegressor] = []
    notes = label_notes([part for item in bound for part in item.expressions], table)
    notes += samples.notes
    if missing == "impute":
        missing_regressors, stand_ins, remarks = find_missing_regressors(
            bound, samples.member, samples.table
        )
        samples, notes = replace(samples, table=samples.table.replacing(stand_ins)), notes + remarks
    if absorbs := any(item.absorbed for item in bound):
        samples, levels = without_idle_rows(bound, samples, weights)
        notes += samples.notes
    kept = np.logical_or.reduce(samples.member)
    if sampling is not None and kept.any():
        weights = Weights(table.size, None, scaled(sampling, kept, units))
    endogenous = _trace_dependence(bound, samples)
    equations, panel = [], None if units is None else read_panel(units[kept])
    notes += twin_notes(panel.name, panel.units) if panel else []
    for j, item in enumerate(bound):
        with in_equation(item.label):
            equation = _read_equation(item, samples, j, kept, weights, scope)
            _check_not_omitted(equation, [bound[k] for k in endogenous[j]], item)
        if absorbs and item.absorbed:
            equation = replace(equation, absorbed=read_absorbed(item, samples, j, levels[j]))
        equations.append(replace(equation, endogenous=endogenous[j]))
        notes += [n.about(item.label) for n in equation.outcome.notes + equation.design.notes]
    notes += copy_notes(bound, samples)
    design, remarks = read_design(survey, table, sampling, kept, units) if survey else (None, [])
    notes += remarks
    index = table.frame.index if kept.all() else table.frame.index[kept]
    weights, columns = weights.take(kept), {}
    for item, equation in zip(bound, equations, strict=True):
        names = [name for value in item.outcome.values for name in value.columns]
        for name in names + item.input_columns + item.condition_columns:
            if name not in columns:
                columns[name] = _own_copy(samples.table[name], kept, equation)
    for name in set(columns) & set(table.holes):
        columns[name] = columns[name].overwrite(table.holes[name][kept], zero=False)
    stated = with_endogenous_terms(
        equations, [item.latent for item in bound], Columns(columns, len(index))
    )
    columns |= {
        regressor.name: seen.table[regressor.name].subset(np.flatnonzero(kept))
        for regressor in missing_regressors
    }
    equations = with_implied_conditions(stated, Columns(columns, len(index)))
    for before, after in zip(stated, equations, strict=True):
        if before is not after and after.condition:
            text = f"the outcome is seen only where {after.condition.code}: its selection."
            notes.append(Note(text).about(after.label))
    data = Dataset(equations, columns, samples.filled, kept, index, weights, samples.dropped, notes)
    imputed = tuple(
        replace(regressor, rows=regressor.rows[kept]) for regressor in missing_regressors
    )
    return replace(
        data, panel=panel, missing_regressors=imputed, unstated=samples.unstated, survey=design
    )


def _own_copy(column: Column, kept: Mask, equation: Equation) -> Column:
    """Detach a column from the user's frame, which may change later. Share it with the design."""
    at = equation.design.coding.plain_columns.get(column.name)
    if at is not None and column.labels is None and equation.member.all():
        return replace(column, numbers=equation.design.matrix[:, at])
    return column.subset(np.flatnonzero(kept))


def _read_counts(given: Any, table: Table, chosen: Mask, drop_missing: bool) -> Ints | None:
    """Return whole-number weights for every row of the table, -1 where missing."""
    if given is None:
        return None
    rows = np.flatnonzero(chosen)
    try:
        column = table[given] if isinstance(given, str) else table.adopt("<freq_weights>", given)
        values = np.asarray(column.take(rows, "number"))
    except InputError as error:
        raise InputError(f"freq_weights: {error}") from None
    if values.ndim > 1 or values.dtype.kind != "f":
        raise InputError("freq_weights must be one column of whole numbers.")
    missing = np.isnan(values)
    bad = ~missing & ((values < 0) | (values != np.round(values)) | (values > 1e12))
    if bad.any():
        raise InputError(
            "freq_weights count identical rows, so they must be whole numbers from 0 to 1e12, not "
            f"{listing(np.unique(values[bad]), 4)}. For a survey's weights, pass sampling_weights=."
        )
    if missing.any() and not drop_missing:
        raise InputError(
            f"freq_weights are missing on {counted(missing.sum())}. Fill them in, or pass "
            "missing='drop' to leave the rows out."
        )
    weights = np.zeros(table.size, dtype=np.int64)
    weights[rows] = np.where(missing, -1, values)
    return weights


def _trace_dependence(bound: list[BoundEquation], samples: Samples) -> list[frozenset[int]]:
    """Return, for each equation, those whose outcomes are its regressors."""
    endogenous = []
    for j, item in enumerate(bound):
        if own := set(item.outcome.modelled) & set(item.input_columns):
            raise InputError(
                f"Equation '{item.label}': '{own.pop()}' is both its outcome and a regressor. "
                "Remove the term, or store a lag as a column of its own."
            )
        sharing = [k for k in range(len(bound)) if (samples.member[j] & samples.member[k]).any()]
        used = set(item.input_columns)
        endogenous.append(frozenset(k for k in sharing if used & set(bound[k].outcome.modelled)))
    return endogenous


def _read_equation(
    item: BoundEquation,
    samples: Samples,
    j: int,
    kept: Mask,
    weights: Weights,
    scope: Mapping[str, Any],
) -> Equation:
    rows = np.flatnonzero(samples.member[j])
    weights = weights.take(rows)
    if len(rows) < 2:
        raise _too_few(len(rows), "", item, samples)
    check_on_sample([*item.outcome.values, *item.inputs], samples.table, rows)
    try:
        outcome = item.outcome.read(samples.table, rows)
    except InputError as error:
        lost = "".join(
            f" Dropped: {counted(n)} ({why})."
            for why, n in samples.dropped.items()
            if why != "outside subset"
        )
        raise InputError(f"{error}{lost}") from error.__cause__
    ordered = outcome.kind.has_cutpoints
    design = item.design.build(samples.table, rows, weights, ordered=ordered)

    def based(own: Design) -> tuple[Choice | None, Basis]:
        if not item.expansion:
            return None, orthonormalise(own.compact, own.names, weights, centred=ordered)
        levels = item.outcome.alternatives(samples.table, rows)
        choice = item.expansion.to_choice(own, levels, item.spec.outcome, scope)
        return choice, choice.basis(own.matrix, weights, symmetric=outcome.kind.extreme_value)

    if len(rows) < len(design.names) + ordered:
        raise _too_few(len(rows), f" for {len(design.names)} coefficients", item, samples)
    try:
        choice, basis = based(design)
    except Collinear:
        own = item.expansion.written_out if item.expansion else ()
        design = without_redundant(design, weights, ordered=ordered, kept=own)
        choice, basis = based(design)
    return Equation(
        label=item.label,
        text=str(item.spec),
        member=samples.member[j][kept],
        weights=weights,
        outcome=outcome,
        design=design,
        basis=basis,
        choice=choice,
        modelled=item.outcome.modelled,
        endogenous=frozenset(),
        selectors=frozenset(samples.selectors[j]),
        values=[value.learn(samples.table, rows)[1] for value in item.outcome.values],
        limits=item.outcome.limits,
        condition=item.condition,
        het=read_het(item.het, outcome.kind, samples.table, rows, weights) if item.het else None,
    )


def _check_not_omitted(
    equation: Equation, sources: list[BoundEquation], item: BoundEquation
) -> None:
    """Refuse to go on without an endogenous regressor, since the system would be another one."""
    coding = equation.design.coding
    before, after = (
        {name for part in parts for name in part.columns}
        for parts in (item.design.expressions, coding.expressions)
    )
    for name in (before - after) & {n for source in sources for n in source.outcome.modelled}:
        raise InputError(
            f"the outcome '{name}' is collinear with the dummies here, so it has no effect to "
            "estimate. Remove the term, or else those dummies."
        )


def _too_few(rows: int, needed: str, item: BoundEquation, samples: Samples) -> InputError:
    steps = [f"{count:,} dropped ({reason})" for reason, count in samples.dropped.items()]
    if outside := samples.table.size - sum(samples.dropped.values()) - rows:
        cause = f"'{item.spec.condition}' fails or " if item.condition else ""
        steps.append(f"{outside:,} left out ({cause}the outcome is missing)")
    return InputError(
        f"too few rows are left: {rows:,}{needed}, from {counted(samples.table.size)} of data"
        + "".join(f"; {step}" for step in steps)
        + ". Use fewer terms, or more rows."
    )
