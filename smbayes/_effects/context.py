"""A fit as predictions and effects see it, and the rows that they can be asked about."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.absorbing import PERFECT
from smbayes._data.columns import Column, clean
from smbayes._data.dataset import Dataset
from smbayes._data.panel import Panel, read_panel, unit_column, unit_means
from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._effects.branches import is_zero
from smbayes._effects.dependencies import OutcomeDependencies, with_jumps
from smbayes._effects.expectation import expect
from smbayes._effects.identified import check_setting
from smbayes._effects.query import Query
from smbayes._effects.rows import count_rows, own_mask
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import (
    InputError,
    Note,
    Unavailable,
    check_choice,
    counted,
    issue,
    listing,
    word,
)
from smbayes._tables.inference import Inference
from smbayes._typing import Mask
from smbayes._workers import Workers

_HELD = (
    "The absorbed effects move with the coefficients, but their own sampling error is left out. "
    "So the errors of average predictions are too small, while those of linear effects are exact."
)


@dataclass(frozen=True)
class Sample:
    """Rows to average over, with their weights, notes on any left out, and `words` naming them."""

    scenario: Scenario
    weights: Weights
    notes: list[str]
    words: str

    @property
    def count(self) -> int:
        """The number of observations."""
        return self.weights.nobs


@dataclass(frozen=True)
class EffectsContext:
    """All that predictions and effects need of a fit: the system, its inference and its rows.

    Attributes
    ----------
    rows : callable
        Returns the estimation data, or raises if they were removed.
    positional : bool
        Whether the model was given a design matrix, so that new rows may come as one.
    completed : callable
        Returns any imputed columns, with their missing values drawn.
    frame : DataFrame or None
        The data as the user gave them, with the columns that the formula does not read.
    weighted_errors : bool
        Whether precision weights give each row a variance of its own.
    """

    spec: SystemSpec
    dependencies: OutcomeDependencies
    inference: Inference
    rows: Callable[[], Dataset]
    workers: Callable[[], Workers]
    positional: bool
    completed: Callable[[], dict[str, Column]]
    frame: pd.DataFrame | None = None
    weighted_errors: bool = False

    def require_distribution(self) -> None:
        """Raise if more than the outcome's mean is wanted, and its variance is not known."""
        if self.weighted_errors:
            raise InputError(
                "WLS gives each row a variance of its own, so it predicts only means. For events, "
                "levels= or simulation, model the variance with het() in smb.ols."
            )

    def with_intercepts(self, how: Any) -> "EffectsContext":
        """Return the context that averages over a panel's intercepts, or sets them to 0."""
        check_choice("random_effects", how, ["average", "zero"])
        if how == "zero" and not self.spec.is_panel:
            raise InputError("random_effects= is for a model with groups=. Remove it.")
        return self if how == "average" else replace(self, spec=replace(self.spec, averaged=False))

    def probed(self) -> "EffectsContext":
        """Return the context with every jump marked, which the dependencies in older files lack."""
        return replace(self, dependencies=with_jumps(self.dependencies, self.rows(), self.spec))

    def estimation_scenario(self) -> Scenario:
        """Return all the system's rows, with expressions that read other rows frozen as fitted."""
        data = self.rows()
        scenario = Scenario(
            self.spec, self.dependencies, data.columns, len(data.index), strict=False
        )
        frozen = {}
        for j, (info, equation) in enumerate(zip(self.spec.equations, data.equations, strict=True)):
            for part in [*info.coding.expressions, *info.limits.values()]:
                if part.code in self.dependencies.cross_row:
                    coded, own = part.code in info.coding.levels, np.flatnonzero(equation.member)
                    if any(data.columns[name].stored for name in part.columns):
                        own = np.arange(scenario.size)
                    values = scenario.take(own).value(j, part, coded)
                    frozen[j, part.code] = np.full(
                        (scenario.size, *values.shape[1:]), -1 if coded else np.nan
                    )
                    frozen[j, part.code][own] = values
            for atom in info.condition.atoms if info.condition else []:
                if atom.code in self.dependencies.cross_row:
                    frozen[-1, atom.code] = scenario.truth(atom)
        scenario.frozen = frozen
        return scenario

    def covered(self, equations: Iterable[int]) -> Mask:
        """Return the rows that any of these equations covers."""
        return own_mask(self.rows(), list(equations))

    def sample(
        self,
        where: Mask,
        words: str,
        probes: list[Callable[[Scenario], tuple[Query, Scenario]]],
        extra: Mapping[str, Column] | None = None,
    ) -> Sample:
        """Return the rows in `where`, which `words` name, on which each probe has an answer.

        A probe gives a query and the scenario to ask it on. Rows on which some answer is NaN at the
        mean parameters are left out, with a warning. `extra` columns are carried with the rows.
        """
        scenario, rows, notes = self.estimation_scenario(), np.flatnonzero(where), []
        scenario.columns |= (drawn := self.completed()) | dict(extra or {})
        if drawn:
            notes.append(f"Missing values of {listing(drawn)} are at one posterior draw.")
        notes += [_HELD] if self.spec.effects else []
        if perfect := self.rows().dropped.get(PERFECT):
            notes.append(
                f"The fit left out {counted(perfect)} in levels that fit perfectly. No regressor "
                "moves their outcome, so an average effect that counted them would be nearer 0."
            )
        theta = self.spec.values_at(self.inference.mean[None])
        usable = np.ones(len(rows), dtype=bool)
        for probe in probes:
            for at in range(0, len(rows), 4096):
                query, some = probe(observed := scenario.take(rows[at : at + 4096]))
                check_setting(query, observed, some)
                usable[at : at + 4096] &= ~np.isnan(expect(query, some, theta)).any(axis=(0, 1))
        if not usable.any():
            raise InputError(
                "No row has all that this effect needs: a regressor is missing, or a term has no "
                "value, as a log has none at 0. Check the subset and any stated values."
            )
        if not usable.all():
            text = (
                f"{counted((~usable).sum())} of {len(rows):,} are left out of the average: a "
                "regressor is missing there, or has a level that its equation has not seen"
                + (" or cannot link to the row's other levels." if self.spec.effects else ".")
            )
            issue([Note(text, ValueWarning)])
            rows, notes = rows[usable], [*notes, text]
            kept = count_rows(self.rows(), np.isin(np.arange(len(where)), rows), "complete")
            words = f"the {kept} among {words}"
        scenario = scenario if len(rows) == scenario.size else scenario.take(rows)
        return Sample(scenario, self.rows().weights.take(rows), notes, words)

    def refuse_cross_row(
        self, equations: Iterable[int], moving: Iterable[str] | None = None
    ) -> None:
        """Raise if a term that depends on other rows reads a moving column (by default, any)."""
        for info in (self.spec.equations[j] for j in equations):
            atoms = info.condition.atoms if info.condition and info.selectors else []
            for part in [*info.coding.expressions, *info.limits.values(), *atoms]:
                if part.code in self.dependencies.cross_row and (
                    moving is None or {*moving} & {*part.columns}
                ):
                    raise InputError(
                        f"Equation '{info.label}': '{part.code}' depends on other rows, so it "
                        "has no value for new or changed ones. Use center() or standardize(), or "
                        "store it as a column, and refit."
                    )

    def new_scenario(
        self, exog: Any, needed: list[str], equations: list[int], offset: Any = None
    ) -> tuple[Scenario, pd.Index]:
        """Return new rows with these columns, and their index."""
        self.refuse_cross_row(equations)
        table = Table(_as_rows(exog))
        columns = self._offset(table, offset, needed)
        means = [name for name in needed if name in self.spec.means and name not in table.names]
        for name in needed:
            if name not in [*columns, *means]:
                columns[name] = self.conformed(name, table[_source(name, table)])
        scenario = Scenario(self.spec, self.dependencies, columns, table.size, strict=True)
        scenario.columns |= {name: self._unit_mean(name, scenario, table) for name in means}
        for name in set(needed) & set(self.spec.filled):
            scenario.columns[name] = self._zero_filled(name, scenario, table)
        return scenario, table.frame.index

    def new_units(self, exog: Any) -> Panel:
        """Return the units of a panel's new rows."""
        assert self.spec.groups is not None
        units, missing = unit_column(self.spec.groups[0], Table(_as_rows(exog)), "the new rows")
        if missing.any():
            raise InputError(f"'{units.name}' is missing on {counted(missing.sum())}. Fill it in.")
        return read_panel(units)

    def _unit_mean(self, name: str, scenario: Scenario, table: Table) -> Column:
        """Return a regressor's mean in the fit for a unit seen there, and else in the new rows."""
        new, column = self.new_units(table.frame), self.spec.means[name]
        j = next(j for j, info in enumerate(self.spec.equations) if name in info.coding.names)
        own = scenario.design_column(j, column)
        try:
            values, data = (
                unit_means(own, new.codes, len(new.units), Weights(len(own))),
                self.rows(),
            )
        except Unavailable:
            raise Unavailable(
                "The units' means went with the estimation data. Give the new rows the columns "
                f"{listing(self.spec.means, 20)}."
            ) from None
        assert data.panel is not None
        places = {word(unit): at for at, unit in enumerate(data.panel.units)}
        place = np.array([places.get(word(unit), -1) for unit in new.units])
        known = np.empty(len(data.panel.units))
        known[data.panel.codes] = data.columns[name].keys
        return Column(name, "number", np.where(place >= 0, known[place], values)[new.codes])

    def matrix_scenario(self, exog: Any, query: Query, offset: Any) -> tuple[Scenario, pd.Index]:
        """Return new rows that are given as one equation's design matrix."""
        j, names = query.targets[0], self.spec.equations[query.targets[0]].coding.names
        info = self.spec.equations[j]
        if info.absorbed:
            raise InputError("With absorb(), new rows need their levels, so pass a frame.")
        if (
            {*query.modelled, *query.steps} != {j}
            or info.products
            or (info.choice and not info.kind.extreme_value)
        ):
            raise InputError(
                "This prediction involves several equations, so pass a frame of variables."
            )
        try:
            matrix = np.asarray(exog, dtype=float)
        except (TypeError, ValueError):
            matrix = np.zeros((0, 0))
        matrix = (
            matrix.reshape(-1, 1) if matrix.ndim < 2 and len(names) == 1 else np.atleast_2d(matrix)
        )
        if matrix.ndim > 2 or matrix.shape[1] != len(names):
            raise InputError(f"exog must hold numbers in {len(names)} columns: {listing(names)}.")
        table = Table(exog if isinstance(exog, pd.DataFrame) else pd.DataFrame(matrix))
        columns = self._offset(table, offset, query.columns)
        scenario = Scenario(self.spec, self.dependencies, columns, table.size, strict=True)
        return scenario.with_matrices({j: matrix.T}), table.frame.index

    def with_offset(self, scenario: Scenario, offset: Any, needed: list[str]) -> Scenario:
        """Return the estimation rows with another offset."""
        data = self.rows()
        offset = data.align("offset", offset).array if np.ndim(offset) else [offset] * scenario.size
        table = Table(pd.DataFrame(index=data.index))
        scenario.columns = {**scenario.columns, **self._offset(table, offset, needed)}
        return scenario

    def _offset(self, table: Table, offset: Any, needed: list[str]) -> dict[str, Column]:
        if "_offset" not in needed:
            if offset is not None:
                raise InputError(
                    "offset= is for a model that was built with offset=, and exposure= likewise, "
                    "as an array. Remove it."
                )
            return {}
        if offset is None:
            text = "The offset of the new rows is taken as 0. Pass offset=."
            if self.spec.equations[0].kind.is_count:
                text = (
                    "The offset of the new rows is taken as 0, and their exposure as 1. Pass "
                    "offset= or exposure=."
                )
            issue([Note(text, ValueWarning)])
        offset = table.align("offset", offset) if np.ndim(offset) else offset or 0.0
        return {"_offset": self.column_of("_offset", offset)}

    def column_of(self, name: str, values: Any) -> Column:
        """Return one value, or a Series, as a column of the kind that this name has."""
        return self.conformed(
            name, clean(name, pd.Series([values]) if np.ndim(values) == 0 else values)
        )

    def check_levels(self, query: Query, settings: Mapping[str, Column]) -> None:
        """Raise if a stated value is a level that one of the query's equations has not seen."""
        for j in query.modelled:
            coding = self.spec.equations[j].coding
            for factor in (coding.factors[code] for code in coding.levels):
                if len(factor.columns) == 1 and (column := settings.get(factor.columns[0])):
                    Scenario(
                        self.spec, self.dependencies, settings, len(column), strict=True
                    ).value(j, factor, True)

    def conformed(self, name: str, column: Column) -> Column:
        """Make a new column of the same kind as in the estimation data."""
        template, rows = self.dependencies.templates[name], np.arange(len(column))
        if column.missing.all():
            return _all_missing(template, len(column))
        if template.numbers is not None:
            if column.numbers is None:
                column = clean(name, pd.Series(np.asarray(column.labels), dtype=object))
            levels = [
                v
                for info in self.spec.equations
                for c, own in info.coding.levels.items()
                for v in own
                if name in info.coding.factors[c].columns
            ]
            if column.numbers is None and not any(isinstance(level, str) for level in levels):
                words = listing(pd.unique(np.asarray(column.labels)), 4)
                raise InputError(
                    f"'{name}' was numeric in the fit, but is now {words}. Give numbers."
                )
            if column.numbers is None:
                return replace(column, kind="text")  # a factor may know it, and arithmetic raises
            binary = np.isin(column.numbers[~column.missing], (0, 1)).all()
            return replace(column, kind=template.kind if binary else "number")
        assert template.labels is not None
        levels, present = template.labels.categories, rows[~column.missing]
        values = np.full(len(rows), None, dtype=object)
        values[present] = np.asarray(column.take(present, "text"), dtype=object)
        by_word = {word(level): level for level in levels}
        which, found = pd.factorize(values)
        found = [by_word.get(word(v), v) for v in found]
        wider = levels.append(
            pd.Index([v for v in dict.fromkeys(found) if v not in levels], dtype=object)
        )
        if template.labels.ordered and len(wider) > len(levels):
            raise InputError(
                f"'{name}' has the level {listing(wider[len(levels) :])}, which the fit has not "
                f"seen. Its levels are {listing(levels, 12)}."
            )
        wider = levels if len(wider) == len(levels) else wider
        codes = np.append(wider.get_indexer(found), -1)[which]
        return replace(
            template, labels=pd.Categorical.from_codes(codes, wider, template.labels.ordered)
        )

    def _zero_filled(self, name: str, scenario: Scenario, table: Table) -> Column:
        """Apply "no application, no approval" to new rows, as far as they hold the applications."""
        column, equations = scenario.columns[name], self.spec.equations
        chain = [k for j in self.spec.owners(name) for k in equations[j].selectors]
        for k in chain:
            chain += [earlier for earlier in equations[k].selectors if earlier not in chain]
            reads = equations[k].values[0].columns
            if equations[k].kind.has_zero and set(reads) <= set(table.names):
                parent = scenario.changed({c: self.conformed(c, table[c]) for c in reads})
                column = column.overwrite(is_zero(k, parent)[0] & column.missing, zero=True)
        return column


def _all_missing(template: Column, size: int) -> Column:
    if template.numbers is not None:
        return replace(template, numbers=np.full((size, *template.numbers.shape[1:]), np.nan))
    assert template.labels is not None
    return replace(template, labels=template.labels.take(np.full(size, -1), allow_fill=True))


def _source(name: str, table: Table) -> str:
    """Return the new rows' name for a column. The limit passed as `lower=` is read from "lower"."""
    return name[1:] if name in ("_lower", "_upper") and name not in table.names else name


def _as_rows(exog: Any) -> Any:
    if isinstance(exog, pd.Series):
        return exog.to_frame() if isinstance(exog.name, str) else pd.DataFrame([exog.to_dict()])
    if isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        return {name: [value] for name, value in exog.items()}
    if isinstance(exog, np.ndarray | list) and not getattr(getattr(exog, "dtype", 0), "names", 0):
        raise InputError(
            "New rows must be a frame of variables. For a design matrix, pass transform=False."
        )
    return exog
