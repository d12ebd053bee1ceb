"""How the values of an equation's factors become the columns of its design."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smbayes._data.expressions import Expression, Factor
from smbayes._data.table import Columns
from smbayes._errors import InputError
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class Term:
    """A product of factors, each numeric or coded by a contrast matrix.

    Attributes
    ----------
    label : str
        patsy's name for the term. Several of these may share one.
    contrasts : list
        For each factor a (levels, columns) matrix, or for a numeric one its number of columns.
    positions : list
        For each column that the term makes, its place in the design, or None if it is left out.
    """

    label: str
    codes: list[str]
    contrasts: list[Any]
    positions: list[int | None]

    def columns(self, values: Mapping[str, Any]) -> Iterator[Floats]:
        """Yield the columns in patsy's order, in which the first factor varies fastest.

        A numeric factor's values have its columns on the last axis. Those of a coded one are the
        positions of its levels (-1 for none), or a share for each level.
        """
        factors = [(values[code], c) for code, c in zip(self.codes, self.contrasts, strict=True)]
        widths = [c if isinstance(c, int) else c.shape[1] for c in self.contrasts]
        for code, (value, contrast) in zip(self.codes, factors, strict=True):
            # A factor that is missing on every row has no width of its own.
            odd = isinstance(contrast, int) and value.shape[-1] != contrast
            if odd and not np.isnan(value[..., :1]).all():
                raise InputError(
                    f"'{code}' gives {value.shape[-1]} columns on these rows, and gave {contrast} "
                    "in the fit. Write a term whose columns do not depend on the rows, such as C()."
                )
        for picks in itertools.product(*map(range, widths[::-1])):
            column = np.ones(1)
            for (value, contrast), pick in zip(factors, picks[::-1], strict=True):
                if isinstance(contrast, int):
                    part = value[..., pick]
                elif value.dtype.kind == "f":
                    part = value @ contrast[:, pick]
                else:
                    part = np.append(contrast[:, pick], np.nan)[value]
                column = part if len(factors) == 1 else column * part
            yield column


@dataclass(frozen=True)
class Alias:
    """A column of a term that is omitted, since on the sample it is `design @ slopes + constant`.

    A row on which it is not lies outside what the fit can predict. With absorbed effects the
    constant is None. The `effects` of a row's levels then take its place, to within `tolerance`.
    """

    term: int
    column: int
    slopes: Floats
    constant: float | None
    effects: Floats | None = None
    tolerance: float = 0.0

    def broken(self, values: Floats, design: Iterable[Floats]) -> Mask:
        """Return where the column's values differ from that, given the design's first columns."""
        if self.constant is None:
            return np.zeros(np.shape(values), dtype=bool)
        parts = [s * column for s, column in zip(self.slopes, design, strict=False) if s]
        gap = values - self.constant - sum(parts)
        return np.asarray(abs(gap) > 1e-6 * (abs(values) + sum(map(abs, parts))) + 1e-9)


@dataclass(frozen=True)
class Coding:
    """All that is needed to build an equation's design on any rows.

    Attributes
    ----------
    factors : dict
        Each factor's expression by its code, with its transforms learnt.
    levels : dict
        The levels of those that are coded by contrasts.
    """

    names: list[str]
    factors: dict[str, Expression]
    levels: dict[str, list[Any]]
    terms: list[Term]
    offsets: list[Expression]
    aliases: list[Alias] = field(default_factory=list)

    @property
    def expressions(self) -> list[Expression]:
        """The factors, then the offsets."""
        return [*self.factors.values(), *self.offsets]

    def sources(self, term: Term) -> frozenset[str]:
        """Return the data columns that a term is made from."""
        return frozenset(name for code in term.codes for name in self.factors[code].columns)

    def reference(self, code: str) -> int:
        """Return the position of a factor's reference level, or 0 if its coding has none."""
        matrices = [
            term.contrasts[term.codes.index(code)] for term in self.terms if code in term.codes
        ]
        return next((int(at) for m in matrices for at in np.flatnonzero(~m.any(axis=1))), 0)

    def by_column(self) -> list[Term]:
        """Return the term of each column of the design."""
        return [term for term in self.terms for at in term.positions if at is not None]

    def value(self, code: str, table: Columns, rows: Ints) -> Any:
        """Return a factor on complete rows, as `Term.columns` takes it."""
        value = self.factors[code].evaluate(table, rows)
        if code not in self.levels:
            return np.asarray(value, dtype=float).reshape(len(rows), -1)
        found = np.asarray(value.data if isinstance(value, Factor) else value, dtype=object)
        return pd.Index(self.levels[code], dtype=object).get_indexer(found)

    def evaluate(self, table: Columns, rows: Ints) -> tuple[Floats, Floats]:
        """Return the design and the offset on complete rows. One in an empty cell gives NaN."""
        values = {code: self.value(code, table, rows) for code in self.factors}
        matrix, unseen = np.empty((len(rows), len(self.names))), np.zeros(len(rows), dtype=bool)
        omitted = dict.fromkeys(((alias.term, alias.column) for alias in self.aliases), matrix[:0])
        for number, term in enumerate(self.terms):
            for own, (at, column) in enumerate(
                zip(term.positions, term.columns(values), strict=True)
            ):
                if (number, own) in omitted:
                    omitted[number, own] = column
                elif at is None:
                    unseen |= column != 0
                else:
                    matrix[:, at] = column
        for alias in self.aliases:
            unseen |= alias.broken(omitted[alias.term, alias.column], matrix.T)
        matrix[unseen] = np.nan
        offsets = (np.asarray(part.evaluate(table, rows), dtype=float) for part in self.offsets)
        return matrix, sum(offsets, np.zeros(len(rows)))

    def joined(self, other: "Coding") -> "Coding":
        """Return the coding whose columns are these, and then another's."""
        start = len(self.names)
        moved = [
            replace(term, positions=[None if at is None else start + at for at in term.positions])
            for term in other.terms
        ]
        factors, levels = self.factors | other.factors, self.levels | other.levels
        names, terms = self.names + other.names, self.terms + moved
        return replace(self, names=names, factors=factors, levels=levels, terms=terms)

    @cached_property
    def plain_columns(self) -> dict[str, int]:
        """The place in the design of each numeric data column that stands there unchanged."""
        return {
            self.factors[term.codes[0]].columns[0]: at
            for at, term in enumerate(self.by_column())
            if len(term.codes) == len(term.positions) == 1
            and term.codes[0] not in self.levels
            and self.factors[term.codes[0]].plain
        }

    @cached_property
    def lone_columns(self) -> frozenset[str]:
        """Those of the `plain_columns` that no other term or offset reads."""
        reads = [*map(self.sources, self.terms), *(offset.columns for offset in self.offsets)]
        return frozenset(n for n in self.plain_columns if sum(n in own for own in reads) == 1)
