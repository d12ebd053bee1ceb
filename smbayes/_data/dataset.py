"""The one way from a formula and a frame to checked arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.basis import Basis, orthonormalise
from smbayes._data.binding import BoundEquation, bind
from smbayes._data.columns import Column
from smbayes._data.conditions import Condition
from smbayes._data.copies import copy_notes
from smbayes._data.design import Design
from smbayes._data.direct import Direct
from smbayes._data.expressions import Expression
from smbayes._data.implied import with_implied_conditions
from smbayes._data.outcomes import Outcome
from smbayes._data.samples import Samples, settle
from smbayes._data.table import Columns, Table
from smbayes._data.ties import LATENT, Tie, tied_loops, with_ties
from smbayes._errors import InputError, Note, counted, in_equation, listing
from smbayes._typing import Floats, Ints, Mask
from smbayes.formula._grammar import EquationSpec


@dataclass(frozen=True)
class Equation:
    """One equation on its own rows.

    Attributes
    ----------
    member : ndarray
        Which of the system's rows it covers.
    weights : ndarray or None
        Frequency weights on its own rows.
    modelled : list of str
        The data columns that it explains.
    endogenous : frozenset of int
        The equations whose observed outcomes are among its regressors.
    selectors : frozenset of int
        The equations whose outcomes decide which rows it covers.
    values, limits, condition
        The expressions of the outcome, of a Tobit's limits by side, and of the `if`.
    ties : tuple of Tie
        Its latent regressors, and those that feed back into it.
    """

    label: str
    text: str
    member: Mask
    weights: Ints | None
    outcome: Outcome
    design: Design
    basis: Basis
    modelled: list[str]
    endogenous: frozenset[int]
    selectors: frozenset[int]
    values: list[Expression]
    limits: dict[str, Expression]
    condition: Condition | None
    ties: tuple[Tie, ...] = ()
    direct: Direct | None = None

    @property
    def latent(self) -> list[Tie]:
        """The ties to latent values. Their coefficients follow those of the design."""
        return [tie for tie in self.ties if tie.kind == LATENT]

    @property
    def sources(self) -> list[int]:
        """The equations whose outcomes are regressors, observed or latent."""
        return sorted(self.endogenous | {tie.source for tie in self.ties})

    @property
    def coefficient_names(self) -> list[str]:
        """The names of the design's columns, the latent terms and the direct effects' shares."""
        shares = list(self.direct.priors) if self.direct else []
        return [*self.design.names, *(tie.name for tie in self.latent), *shares]

    def count(self, where: Mask | None = None) -> int:
        """Return the number of observations, on all its rows or some."""
        if self.weights is None:
            return len(self.outcome.values) if where is None else int(where.sum())
        return int((self.weights if where is None else self.weights[where]).sum())

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the bounds on the index plus the error, net of the offset."""
        lower, upper, offset = self.outcome.lower, self.outcome.upper, self.design.offset
        return (lower, upper) if offset is None else (lower - offset, upper - offset)


@dataclass(frozen=True)
class Dataset:
    """The equations, on the rows that at least one of them covers.

    Attributes
    ----------
    columns : dict
        The columns that the formula reads, as regressors see them.
    filled : list of str
        Those that count as 0 where a parent outcome is 0.
    kept : ndarray
        Which rows of the user's data these are.
    """

    equations: list[Equation]
    columns: dict[str, Column]
    filled: list[str]
    kept: Mask
    index: pd.Index
    weights: Ints | None
    dropped: dict[str, int]
    notes: list[Note]

    @property
    def labels(self) -> list[str]:
        """The equations' labels, as written."""
        return [equation.label for equation in self.equations]

    @property
    def nobs(self) -> int:
        """The number of rows, or the sum of their frequency weights."""
        return len(self.index) if self.weights is None else int(self.weights.sum())

    def loops(self, *, binary: bool) -> list[list[int]]:
        """Return the feedback loops among observed binary outcomes, or else the others."""
        return tied_loops([equation.ties for equation in self.equations], binary=binary)

    def row_keys(self) -> np.ndarray:
        """Return a hash of each row's label."""
        return np.asarray(pd.util.hash_pandas_object(self.index))

    def align(self, name: str, values: Any) -> pd.Series:
        """Return a value for each row, from one for each of these or of the user's data."""
        if isinstance(values, pd.Series) and len(values) == len(self.kept):
            values = values[self.kept] if values.index[self.kept].equals(self.index) else values
        elif np.ndim(values) == 1 and len(values) == len(self.kept):
            values = pd.Series(values)[self.kept].array
        return Table(pd.DataFrame(index=self.index)).align(name, values)

    def select(self, subset: Any) -> Mask:
        """Return the rows that booleans or index labels pick. Labels of dropped rows pick none."""
        table = Table(pd.DataFrame(index=self.index))
        if np.ndim(subset) == 1 and pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
            return table.select(self.align("subset", subset).array)
        if np.ndim(subset) == 1 and not self.kept.all() and pd.Index(subset).is_unique:
            subset = pd.Index(subset).intersection(self.index)
        return table.select(subset)

    @cached_property
    def regimes(self) -> dict[tuple[int, ...], int]:
        """The number of observations that share each set of equations."""
        member = [equation.member for equation in self.equations]
        return {
            tuple(j for j, inside in enumerate(member) if inside[rows[0]]): (
                len(rows) if self.weights is None else int(self.weights[rows].sum())
            )
            for rows in group_rows(member)
        }


def group_rows(keys: list[Any]) -> list[Ints]:
    """Return the positions of the rows that share each combination of small integer keys."""
    order = np.lexsort(keys)
    changes = np.zeros(len(order) - 1, dtype=bool)
    for key in keys:
        changes |= key[order[1:]] != key[order[:-1]]
    return np.split(order, np.flatnonzero(changes) + 1)


def prepare(
    specs: list[EquationSpec],
    table: Table,
    scope: Mapping[str, Any],
    *,
    subset: Any,
    freq_weights: Any,
    drop_missing: bool,
    together: bool = False,
) -> Dataset:
    """Settle the samples, then read each equation's outcome and regressors on its own rows."""
    bound = bind(specs, table, scope)
    chosen = table.select(subset)
    weights = _read_weights(freq_weights, table, chosen, drop_missing)
    exclusions = {"outside subset": ~chosen}
    if weights is not None:
        exclusions |= {"the weight is missing": weights < 0, "the weight is 0": weights == 0}
    samples = settle(bound, table, exclusions, drop_missing=drop_missing, together=together)
    kept = np.logical_or.reduce(samples.member)
    endogenous = _trace_dependence(bound, samples)
    equations, notes = [], list(samples.notes)
    for j, item in enumerate(bound):
        with in_equation(item.label):
            equation = _read_equation(item, samples, j, kept, weights)
        equations.append(replace(equation, endogenous=endogenous[j]))
        notes += [n.about(item.label) for n in equation.outcome.notes + equation.design.notes]
    notes += copy_notes(bound, samples)
    index = table.frame.index if kept.all() else table.frame.index[kept]
    weights, columns = None if weights is None else weights[kept], {}
    for item, equation in zip(bound, equations, strict=True):
        names = [name for value in item.outcome.values for name in value.columns]
        for name in names + item.input_columns + item.condition_columns:
            if name not in columns:
                columns[name] = _own_copy(samples.table[name], kept, equation)
    own = Columns(columns, len(index))
    stated = with_ties(equations, [item.latent for item in bound], own)
    equations = with_implied_conditions(stated, own)
    for before, after in zip(stated, equations, strict=True):
        if before is not after and after.condition:
            text = f"the outcome is seen only where {after.condition.code}: its selection."
            notes.append(Note(text).about(after.label))
    return Dataset(equations, columns, samples.filled, kept, index, weights, samples.dropped, notes)


def _own_copy(column: Column, kept: Mask, equation: Equation) -> Column:
    """Detach a column from the user's frame, which may change later. Share it with the design."""
    at = equation.design.coding.plain_columns.get(column.name)
    if at is not None and column.labels is None and equation.member.all():
        return replace(column, numbers=equation.design.matrix[:, at])
    return column.subset(np.flatnonzero(kept))


def _read_weights(given: Any, table: Table, chosen: Mask, drop_missing: bool) -> Ints | None:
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
            f"{listing(np.unique(values[bad]), 4)}. Sampling weights are not supported."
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
    item: BoundEquation, samples: Samples, j: int, kept: Mask, weights: Ints | None
) -> Equation:
    rows = np.flatnonzero(samples.member[j])
    weights = None if weights is None else weights[rows]
    if len(rows) < 2:
        raise _too_few(len(rows), "", item, samples)
    outcome = item.outcome.read(samples.table, rows)
    ordered = outcome.kind == "oprobit"
    design = item.design.build(samples.table, rows, weights, ordered=ordered)
    if len(rows) < len(design.names) + ordered:
        raise _too_few(len(rows), f" for {len(design.names)} coefficients", item, samples)
    return Equation(
        label=item.label,
        text=str(item.spec),
        member=samples.member[j][kept],
        weights=weights,
        outcome=outcome,
        design=design,
        basis=orthonormalise(design.matrix, design.names, weights, centred=ordered),
        modelled=item.outcome.modelled,
        endogenous=frozenset(),
        selectors=frozenset(samples.selectors[j]),
        values=[value.learn(samples.table, rows, None)[1] for value in item.outcome.values],
        limits=item.outcome.limits,
        condition=item.condition,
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
