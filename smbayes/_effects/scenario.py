"""Rows of data, perhaps with some variables changed, and each equation's index on them.

A scenario is the ``x`` at which a prediction is made. Changing it makes a child, which shares its
parent's cached terms wherever they read nothing that has changed.
"""

import copy
import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from smbayes._data.coding import Term
from smbayes._data.columns import Column
from smbayes._data.conditions import atom_truth
from smbayes._data.expressions import Expression
from smbayes._data.table import Columns
from smbayes._effects.dependencies import OutcomeDependencies
from smbayes._effects.estimable_rows import off_the_span, spanned, unlinked
from smbayes._effects.factor_values import read_factor
from smbayes._effects.slopes import curve, differentiate
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import InputError, in_equation
from smbayes._typing import Floats, Ints, Mask


class Scenario:
    """Columns on `size` rows. A changed column may be an array with further axes in front.

    Attributes
    ----------
    strict : bool
        Whether a level that an equation has not seen is an error. Otherwise it gives NaN.
    matrices : dict
        (coefficients, rows) designs that take the place of some equations' terms.
    frozen : dict
        The values of expressions that read other rows, by equation and code. They no longer follow
        the data. A condition's comparisons stand under the equation -1.
    flat : frozenset
        Pairs of a numeric factor and a variable that moves it only by steps.
    held : dict
        For some equations, the one column of `effects` that takes the place of every row's.
    held_gaps : dict
        For the same equations, the omitted columns' `gaps` that those effects include.
    """

    def __init__(
        self,
        spec: SystemSpec,
        dependencies: OutcomeDependencies,
        columns: Mapping[str, Any],
        size: int,
        *,
        strict: bool,
    ) -> None:
        self.spec, self.dependencies, self.columns = spec, dependencies, dict(columns)
        self.size, self.strict = size, strict
        self.matrices: dict[int, Floats] = {}
        self.frozen: dict[tuple[int, str], np.ndarray] = {}
        self.flat: frozenset[tuple[str, str]] = frozenset()
        self.held: dict[int, Floats] = {}
        self.held_gaps: dict[int, list[Floats]] = {}
        self._lifts: dict[int, Any] = {}
        self._moves: dict[str, tuple[float, float]] = {}
        self._levels: dict[str, Mapping[Any, float]] = {}
        self._parent: Scenario | None = None
        self._changes: set[str] = set()
        self._cache: dict[Any, Any] = {}
        self._settled: dict[Any, Floats] = {}  # comparisons of single values, shared by all copies

    def _copy(self, parent: "Scenario | None") -> "Scenario":
        other = copy.copy(self)
        other._parent, other._changes, other._cache = parent, set(), {}
        return other

    def take(self, rows: Ints | slice) -> "Scenario":
        """Return the scenario on some of its rows."""
        other = self._copy(None)
        other.size = len(range(self.size)[rows] if isinstance(rows, slice) else rows)
        other.columns = {name: self._rows(c, rows) for name, c in self.columns.items()}
        other.matrices = {j: matrix[:, rows] for j, matrix in self.matrices.items()}
        other.frozen = {key: values[rows] for key, values in self.frozen.items()}
        other._lifts = {j: v[rows] if np.ndim(v) else v for j, v in self._lifts.items()}
        for j, coding in enumerate(info.coding for info in self.spec.equations):
            for code in coding.levels:  # levels are slow to read, so those known are passed on
                codes = self._holder(coding.factors[code].columns)._cache.get((j, code, True))
                if codes is not None and codes.ndim == 1:
                    other._cache[j, code, True] = codes[rows]
        return other

    def _rows(self, column: Any, rows: Ints | slice) -> Any:
        if isinstance(column, Column):
            return column.subset(rows) if len(column) == self.size else column
        return column[..., rows]

    def changed(
        self,
        columns: Mapping[str, Any],
        levels: Mapping[str, Mapping[Any, float]] | None = None,
        *,
        release: bool = False,
    ) -> "Scenario":
        """Return a scenario with other columns, or factors fixed at shares of their levels.

        A `Column` of one row stands for that value on every row. With `release`, factors that were
        fixed follow the new columns again.
        """
        other = self._copy(self)
        other.columns, other._changes = self.columns | dict(columns), {*columns, *(levels or {})}
        other._levels = self._levels | dict(levels or {})
        for info in self.spec.equations if release else []:
            for code, factor in info.coding.factors.items():
                if set(factor.columns) & set(columns):
                    other._levels.pop(code, None)
        return other

    def moving(self, code: str, keep: float, step: float) -> "Scenario":
        """Return a scenario in which a numeric factor is `keep` times itself plus `step`."""
        other = self._copy(self)
        other._changes, other._moves = {code}, self._moves | {code: (keep, step)}
        return other

    def lifted(self, j: int, amount: Any) -> "Scenario":
        """Return a scenario in which a number, or one for each row, is added to an index."""
        other = self._copy(self)
        other._lifts = self._lifts | {j: self._lifts.get(j, 0.0) + amount}
        return other

    def setting(self, name: str, key: Any, column: Callable[[], Column]) -> "Scenario":
        """Return the scenario with one column changed. For the same key it is the same object."""
        if (name, key, "setting") not in self._cache:
            self._cache[name, key, "setting"] = self.changed({name: column()})
        return self._cache[name, key, "setting"]

    def with_matrices(self, matrices: dict[int, Floats]) -> "Scenario":
        """Return a scenario in which these designs take the place of their equations' terms."""
        other = self._copy(self)
        other.matrices = self.matrices | matrices
        return other

    def column(self, name: str) -> Any:
        """Return a column, or raise an error that says what is missing."""
        if name not in self.columns:
            raise InputError(f"the new rows have no column '{name.lstrip('_')}'. Add it.")
        return self.columns[name]

    def numbers(self, name: str) -> Floats:
        """Return a numeric column as an array."""
        column = self.column(name)
        values: Any = column.numbers if isinstance(column, Column) else column
        return values if values.shape[-1] == self.size else np.repeat(values, self.size, axis=-1)

    def flatten(self, names: list[str], function: Callable[[Columns], Any]) -> Any:
        """Apply a function to a table with a row for each cell of these columns."""
        own = {name: self.column(name) for name in names}
        shapes = [column.shape for column in own.values() if not isinstance(column, Column)]
        shape = np.broadcast_shapes((self.size,), *shapes)
        cells = int(np.prod(shape))
        for name, column in own.items():
            if not isinstance(column, Column):
                own[name] = Column(name, "number", np.broadcast_to(column, shape).ravel())
            elif len(column) != cells:
                own[name] = column.subset(np.arange(cells) % len(column))
        result = function(Columns(own, cells))
        return result.reshape(*shape, *result.shape[1:])

    def _holder(self, reads: Any) -> "Scenario":
        """Return the oldest ancestor that agrees on all that something `reads`."""
        scenario = self
        while scenario._parent is not None and scenario._changes.isdisjoint(reads):
            scenario = scenario._parent
        return scenario

    def _cached(self, key: Any, reads: Any, make: Callable[["Scenario"], Any]) -> Any:
        """Make and cache a value in the oldest ancestor that agrees on all that it `reads`."""
        scenario = self._holder(reads)
        if key not in scenario._cache:
            scenario._cache[key] = make(scenario)
        return scenario._cache[key]

    def truth(self, atom: Expression) -> Floats:
        """Return whether one comparison of a condition is true, false or unknown."""
        if (-1, atom.code) in self.frozen:
            return self.frozen[-1, atom.code]

        def test(table: Columns) -> Floats:
            return atom_truth(atom, table, np.ones(table.size, dtype=bool))

        def make(scenario: Scenario) -> Floats:
            read = {name: scenario.column(name) for name in atom.columns}
            if not all(_is_one_value(own) and own.labels is None for own in read.values()):
                return scenario.flatten(atom.columns, test)
            key = atom.code, *((own.kind, own.numbers.tobytes()) for own in read.values())
            if key not in self._settled:
                self._settled[key] = test(Columns(read, 1))
            return self._settled[key].repeat(self.size)

        return self._cached(atom.code, atom.columns, make)

    def value(self, j: int, expression: Expression, coded: bool = False) -> Any:
        """Return a factor's numbers or, if it is coded, its levels, as `Term` takes them."""
        code, levels = expression.code, self.spec.equations[j].coding.levels
        if coded and code in self._levels:
            shares = np.array([self._levels[code].get(level, 0.0) for level in levels[code]])
            return np.tile(shares if shares.any() else np.nan * shares, (self.size, 1))
        if (j, code) in self.frozen:
            return self.frozen[j, code]

        def make(scenario: Scenario) -> Any:
            own = levels[code] if coded else None
            with in_equation(self.spec.equations[j].label):
                if (
                    expression.plain
                    and not coded
                    and (values := scenario._bare(expression)) is not None
                ):
                    return values[..., None]
                read = {name: scenario.column(name) for name in expression.columns}
                if coded and read and all(_is_one_value(column) for column in read.values()):
                    return scenario._read(j, expression, own, Columns(read, 1)).repeat(self.size)
                return scenario.flatten(
                    expression.columns, lambda t: scenario._read(j, expression, own, t)
                )

        values = self._cached((j, code, coded), expression.columns, make)
        if code in self._moves and not coded:
            return self._moves[code][0] * values + self._moves[code][1]
        return values

    def read_levels(self, equations: list[int]) -> None:
        """Read the coded factors now, so that the scenarios taken from this one need not."""
        for j in (j for j in equations if j not in self.matrices):
            coding = self.spec.equations[j].coding
            for code in (code for code in coding.levels if code not in self._levels):
                self.value(j, coding.factors[code], True)

    def _bare(self, expression: Expression) -> Floats | None:
        column = self.column(name := expression.columns[0])
        if isinstance(column, Column) and (column.labels is not None or column.numbers.ndim > 1):  # type: ignore[union-attr]
            return None
        return self.numbers(name)

    def _read(self, j: int, expression: Expression, levels: list | None, table: Columns) -> Any:
        ranges = self.dependencies.ranges[j]
        return read_factor(expression, levels, table, ranges, strict=self.strict)

    def block(self, j: int, at: int) -> list[Floats]:
        """Return the columns of one term."""
        coding = self.spec.equations[j].coding
        term = coding.terms[at]
        if (values := self._as_it_stands(j, term)) is not None:
            return [values]

        def make(scenario: Scenario) -> list[Floats]:
            values = {
                c: scenario.value(j, coding.factors[c], c in coding.levels) for c in term.codes
            }
            aliased = [alias.column for alias in coding.aliases if alias.term == at]
            return scenario._kept(term, _columns(term, values), aliased)

        return self._cached((j, at), {*coding.sources(term), *term.codes}, make)

    def _as_it_stands(self, j: int, term: Term) -> Floats | None:
        """Return the data column that is a term's one column, if there is such."""
        coding = self.spec.equations[j].coding
        if len(term.codes) != 1 or len(term.positions) != 1 or term.positions[0] is None:
            return None
        factor = coding.factors[code := term.codes[0]]
        moved = code in coding.levels or code in self._moves or (j, code) in self.frozen
        if moved or not factor.plain or factor.columns[0] not in self.columns:
            return None
        return self._bare(factor)

    def _kept(self, term: Term, columns: list[Floats], aliased: list[int]) -> list[Floats]:
        """Drop the empty cells' columns. A row that falls in such a cell cannot be predicted."""
        pairs = list(zip(columns, term.positions, strict=True))
        empty = [c for own, (c, at) in enumerate(pairs) if at is None and own not in aliased]
        outside = np.logical_or.reduce([abs(column) > 0 for column in empty])
        if self.strict and outside.any():
            raise InputError(f"'{term.label}' has a combination that the fit has not seen.")
        kept = [column for column, at in pairs if at is not None]
        return [np.where(outside, np.nan, column) for column in kept] if outside.any() else kept

    def _estimable(self, j: int, columns: list[Floats]) -> list[Floats]:
        """Blank the rows on which an omitted column is not what the others make it in the fit."""
        coding = self.spec.equations[j].coding
        judged = (alias for alias in coding.aliases if alias.constant is not None)
        for at, aliases in itertools.groupby(judged, lambda alias: alias.term):
            term = coding.terms[at]
            values = {c: self.value(j, coding.factors[c], c in coding.levels) for c in term.codes}
            own = list(term.columns(values))
            for outside in (alias.broken(own[alias.column], columns) for alias in aliases):
                if self.strict and outside.any():
                    raise InputError(f"'{term.label}' has a combination that the fit has not seen.")
                if outside.any():
                    columns = [np.where(outside, np.nan, columns[0]), *columns[1:]]
        return columns

    def design_column(self, j: int, name: str) -> Floats:
        """Return one column of an equation's design."""
        coding = self.spec.equations[j].coding
        place = coding.names.index(name)
        at = next(at for at, term in enumerate(coding.terms) if place in term.positions)
        kept = [own for own in coding.terms[at].positions if own is not None]
        return self.block(j, at)[kept.index(place)]

    def design(self, j: int) -> tuple[Floats, dict[int, Floats]]:
        """Return the (coefficients, rows) design, and apart from it the columns with more axes."""
        if j in self.matrices:
            return self.matrices[j], {}
        info = self.spec.equations[j]

        def make(scenario: Scenario) -> tuple[Floats, dict[int, Floats]]:
            columns = [c for at in range(len(info.coding.terms)) for c in scenario.block(j, at)]
            columns = scenario._estimable(j, columns)
            matrix = np.empty((len(columns), self.size))
            for row, column in zip(matrix, columns, strict=True):
                row[:] = column if column.ndim == 1 else 0
            return matrix, {at: column for at, column in enumerate(columns) if column.ndim > 1}

        return self._cached(j, {*info.inputs, *info.coding.factors}, make)

    def index(
        self, j: int, coefficients: Floats, axes: int = 0, without: Any = (), *, bare: bool = False
    ) -> Floats:
        """Return the (points, ..., rows) index, with so many axes between those two.

        The design's columns in `without` are left out, and if it is `bare` the offsets too.

        It is ``coefficients @ design + offsets``, for (points, columns) coefficients.
        """
        matrix, others = self.design(j)
        if without:
            matrix = np.where(np.isin(range(len(matrix)), without)[:, None], 0, matrix)
            others = {at: column for at, column in others.items() if at not in without}
        total = (coefficients @ matrix).reshape(-1, *[1] * axes, self.size)
        if j in self._lifts and not bare:
            total += self._lifts[j]
        if self.spec.equations[j].absorbed and not bare:
            effects = self.effects(j)
            moved = np.tensordot(coefficients, effects[1:], 1)
            shape = len(moved), *[1] * (axes + 2 - moved.ndim), *moved.shape[1:]
            total = total + (effects[0] - moved).reshape(shape)
            for cause, rows in self.unidentified(j).items():
                if self.strict:
                    raise InputError(
                        f"Equation '{self.spec.equations[j].label}': the prediction is not "
                        f"identified on some rows, where {cause}. Remove those rows."
                    )
                total = np.where(rows, np.nan, total)
        for offset in [] if bare else self.spec.equations[j].coding.offsets:
            total = total + self.value(j, offset)[..., 0]
        return total + _weighted(coefficients, others, axes) if others else total

    def effects(self, j: int) -> Floats:
        """Return the rows' absorbed effects: `LevelEffects.base`, stacked on its slopes."""
        if j in self.held:
            return self.held[j]
        own = self.spec.effects[j]
        assert own is not None
        return self._at_levels(j, "effects", [own.base, *own.slopes])

    def _at_levels(self, j: int, key: str, vectors: list[Floats]) -> Floats:
        """Return each vector's sum over a row's absorbed levels. The first is NaN without them."""
        factors = self.spec.equations[j].absorbed

        def rows(table: Columns) -> Floats:
            total, start = np.zeros((len(vectors), table.size)), 0
            for factor in factors:
                codes = factor.find([table[name] for name in factor.columns], strict=self.strict)
                for row, vector in zip(total, vectors, strict=True):
                    row += vector[start + codes]
                total[0, codes < 0] = np.nan
                start += factor.size
            return total.T

        names = [name for factor in factors for name in factor.columns]
        with in_equation(self.spec.equations[j].label):
            found = self._cached((j, key), names, lambda s: s.flatten(names, rows))
        return np.moveaxis(found, -1, 0)

    def gaps(self, j: int) -> list[Floats]:
        """Return each column that absorbed effects span, less its part from the other columns."""
        coding, found = self.spec.equations[j].coding, []
        columns = [c for at in range(len(coding.terms)) for c in self.block(j, at)]
        for at, aliases in itertools.groupby(spanned(coding), lambda alias: alias.term):
            term = coding.terms[at]
            values = {c: self.value(j, coding.factors[c], c in coding.levels) for c in term.codes}
            own = _columns(term, values)
            for alias in aliases:
                parts = (alias.slopes[k] * columns[k] for k in np.flatnonzero(alias.slopes))
                found.append(own[alias.column] - sum(parts))
        return found

    def unidentified(self, j: int) -> dict[str, Mask]:
        """Return any rows whose levels are known but do not identify the index, by the cause."""
        info = self.spec.equations[j]
        aliases = [] if j in self.matrices else spanned(info.coding)
        links = [f.links for f in info.absorbed if f.links is not None and j not in self.held]

        def make(scenario: Scenario) -> dict[str, Mask]:
            found: dict[str, Mask] = {}
            if links:
                sums = scenario._at_levels(j, "links", list(np.hstack(links)))
                found |= unlinked((factor.name for factor in info.absorbed), sums)
            if aliases:
                effects: Any = [alias.effects for alias in aliases]
                spans = self.held_gaps.get(j) or scenario._at_levels(j, "spans", effects)
                known = j in self.held or ~np.isnan(spans[0])
                found |= off_the_span(info.coding, scenario.gaps(j), spans, known)
            return {cause: rows for cause, rows in found.items() if rows.any()}

        if j in self.held or not aliases:
            return make(self)
        reads = {*info.inputs, *info.coding.factors, *(c for f in info.absorbed for c in f.columns)}
        return self._cached((j, "unidentified"), reads, make)

    def slope(
        self, j: int, name: str, coefficients: Floats, axes: int = 0, *, bare: bool = False
    ) -> Any:
        """Return the index's derivative by a variable, with coded factors and steps held fixed."""
        columns, offset = self.design_derivatives(j, name)
        return _weighted(coefficients, columns, axes) + (0.0 if bare else offset)

    def design_derivatives(self, j: int, name: str) -> tuple[dict[int, Floats], Any]:
        """Return the derivatives by a variable of the design's columns, and of the offsets."""
        if name not in (inputs := self.spec.equations[j].inputs):
            return {}, 0.0
        if name in (coding := self.spec.equations[j].coding).lone_columns:
            return {coding.plain_columns[name]: np.ones(1)}, 0.0
        reads = {*inputs, *coding.factors}
        return self._cached((j, name, "slope"), reads, lambda s: s._design_derivatives(j, name))

    def _design_derivatives(self, j: int, name: str) -> tuple[dict[int, Floats], Any]:
        coding = self.spec.equations[j].coding
        terms = [at for at, term in enumerate(coding.terms) if name in coding.sources(term)]
        offsets = [offset for offset in coding.offsets if name in offset.columns]
        moving = {
            part.code: self.derivative(j, part, name)[0]
            for part in coding.expressions
            if name in part.columns
            and part.code not in coding.levels
            and (part.code, name) not in self.flat
        }
        columns: dict[int, Floats] = {}
        for term in (coding.terms[at] for at in terms):
            values = {c: self.value(j, coding.factors[c], c in coding.levels) for c in term.codes}
            for code in (code for code in term.codes if code in moving):  # the product rule
                parts = term.columns(values | {code: moving[code]})
                for place, part in zip(term.positions, parts, strict=True):
                    if place is not None:
                        columns[place] = columns.get(place, 0) + part
        return columns, sum(moving[o.code][..., 0] for o in offsets if o.code in moving)

    def derivative(self, j: int, expression: Expression, name: str) -> tuple[Floats, Ints]:
        """Return a numeric factor's derivative by a variable, and `differentiate`'s row codes."""
        level = self.value(j, expression)
        if expression.plain or np.isnan(level[..., 0]).all():
            return 1 + 0 * level, np.zeros(level.shape[:-1], dtype=np.int64)

        def both(table: Columns) -> Floats:
            read = partial(self._read, j, expression, None)
            function, x = curve(read, table, expression.columns, name), table[name].keys
            flat = level.reshape(table.size, -1)
            return np.column_stack(
                differentiate(function, x, flat, *self.dependencies.ranges[j][name])
            )

        with in_equation(self.spec.equations[j].label):
            found = self.flatten(expression.columns, both)
        return found[..., :-1], found[..., -1].astype(np.int64)


def _columns(term: Term, values: Mapping[str, Any]) -> list[Floats]:
    """Return `Term.columns`, which for one factor's levels are looked up all at once."""
    if len(term.codes) != 1:
        return list(term.columns(values))
    contrast, codes = term.contrasts[0], values[term.codes[0]]
    if isinstance(contrast, int) or codes.dtype.kind == "f":
        return list(term.columns(values))
    table = np.column_stack([contrast.T, np.full(contrast.shape[1], np.nan)])
    return list(table.take(codes, axis=1))


def _is_one_value(column: Any) -> bool:
    return isinstance(column, Column) and len(column) == 1


def _weighted(coefficients: Floats, columns: Mapping[int, Floats], axes: int) -> Any:
    shape = (-1, *[1] * (axes + 1))
    return sum(coefficients[:, at].reshape(shape) * column for at, column in columns.items())
