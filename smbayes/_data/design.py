"""An equation's design matrix. patsy chooses the coding and the names; the values are ours."""

import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from smbayes import _limits
from smbayes._data.coding import Coding, Term
from smbayes._data.columns import date_error
from smbayes._data.expressions import Expression, Factor, check_widths
from smbayes._data.factored import Matrix, factorise
from smbayes._data.other_rows import read_term
from smbayes._data.table import Table
from smbayes._data.weights import Weights
from smbayes._errors import InputError, Note, counted, listing
from smbayes._formula.terms import Terms
from smbayes._outcomes.values import check_finite
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class Design:
    """Regressors on the rows of one equation.

    Attributes
    ----------
    offset : ndarray or None
        The sum of the terms whose coefficient is 1.
    """

    coding: Coding
    matrix: Floats
    offset: Floats | None
    notes: tuple[Note, ...]

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return self.coding.names

    @cached_property
    def compact(self) -> Matrix:
        """The matrix in the form that is cheapest to compute with."""
        return factorise(self.matrix)


@dataclass(frozen=True)
class _Levels:
    """A factor's codes, and what patsy needs in order to choose its contrasts."""

    codes: Ints
    levels: list[Any]
    contrast: Any
    empty: list[Any]


class DesignBuilder:
    """An equation's right-hand side, bound to the data."""

    def __init__(self, terms: Terms, table: Table, scope: Mapping[str, Any]) -> None:
        self.terms = terms
        codes = dict.fromkeys(itertools.chain(*terms.products))
        self.factors = {code: read_term(code, table, scope) for code in codes}
        self.offsets = [read_term(code, table, scope) for code in terms.offsets]
        self.expressions = [*self.factors.values(), *self.offsets]

    def build(self, table: Table, rows: Ints, weights: Weights, *, ordered: bool) -> Design:
        """Evaluate the terms on these rows. For an ordered outcome, leave out the intercept."""
        check_widths(self.terms.products, self.factors, len(rows))
        values, factors = {}, {}
        for code, factor in self.factors.items():
            if not factor.columns:
                raise InputError(f"the term '{factor.code}' names no column of the data.")
            value, factors[code] = factor.learn(table, rows, weights)
            values[code] = _standard_form(factor, value, table)
        # Cutpoints take the intercept's place, so factors are coded as if it were there.
        products = list(dict.fromkeys(([()] if ordered else []) + list(self.terms.products)))
        _check_width(products, values, len(rows))
        notes = [
            Note(f"'{code}' has no rows at {listing(value.empty)} here: dropped from its levels.")
            for code, value in values.items()
            if isinstance(value, _Levels) and value.empty
        ]
        matrix, names, terms, empty = self._fill(
            _coding(products, values), values, len(rows), ordered
        )
        if empty:
            notes.append(Note(f"{listing(empty)} would be 0 on every row here: dropped."))
        if not names and not ordered:
            raise InputError("no coefficient is left to estimate. Add a term or the intercept.")
        levels = {code: v.levels for code, v in values.items() if isinstance(v, _Levels)}
        offset, offsets = self._offset(table, rows, weights)
        return Design(Coding(names, factors, levels, terms, offsets), matrix, offset, tuple(notes))

    def _fill(
        self, info: patsy.DesignInfo, values: Mapping[str, Any], rows: int, ordered: bool
    ) -> tuple[Floats, list[str], list[Term], list[str]]:
        """Return the matrix, its names and terms, and the names of the empty cells left out."""
        matrix = np.zeros((rows, len(info.column_names)), order="F")
        plain = {code: v.codes if isinstance(v, _Levels) else v for code, v in values.items()}
        names: list[str] = []
        empty: list[str] = []
        terms, every_name = [], iter(info.column_names)
        for whole, subterms in info.term_codings.items():
            if ordered and not whole.factors:
                next(every_name)
                continue
            for subterm in subterms:
                codes, coded = [f.name() for f in subterm.factors], subterm.contrast_matrices
                contrasts = [
                    coded[f].matrix if f in coded else plain[f.name()].shape[1]
                    for f in subterm.factors
                ]
                terms.append(Term(self._alias(whole.name()), codes, contrasts, []))
                if len(codes) == 1 and coded and _is_one_hot(contrasts[0]):
                    levels, columns = np.nonzero(contrasts[0])
                    places = np.full(len(contrasts[0]), -1)
                    places[levels] = len(names) + columns
                    at = np.flatnonzero((own := places[plain[codes[0]]]) >= 0)
                    matrix[at, own[at]] = 1
                    terms[-1].positions.extend(range(len(names), len(names) + len(columns)))
                    names += [self._alias(next(every_name)) for _ in columns]
                    continue
                for column in terms[-1].columns(plain):
                    name, kept = self._alias(next(every_name)), not coded or column.any()
                    terms[-1].positions.append(len(names) if kept else None)
                    matrix[:, len(names)] = column
                    (names if kept else empty).append(name)
        return matrix[:, : len(names)], names, terms, empty

    def _alias(self, name: str) -> str:
        return self.terms.aliases.get(name, name)

    def _offset(
        self, table: Table, rows: Ints, weights: Weights
    ) -> tuple[Floats | None, list[Expression]]:
        total = None
        learnt: list[Expression] = []
        for expression in self.offsets:
            value, fixed = expression.learn(table, rows, weights)
            if np.asarray(value).dtype.kind not in "biuf" or np.ndim(value) > 1:
                raise InputError(f"the offset '{expression.code}' must be one column of numbers.")
            value = np.asarray(value, dtype=float) + np.zeros(len(rows))
            check_finite(expression.code, value)
            total, learnt = value if total is None else total + value, [*learnt, fixed]
        return total, learnt


def _is_one_hot(contrast: Floats) -> bool:
    """Say whether each column is the dummy of a level of its own."""
    ones = contrast == 1
    plain = (ones | (contrast == 0)).all()
    return bool(plain and (ones.sum(axis=0) == 1).all() and (ones.sum(axis=1) <= 1).all())


def _standard_form(factor: Expression, value: Any, table: Table) -> Floats | _Levels:
    """Return a factor's value as an (n, k) matrix of numbers, or as levels."""
    if not isinstance(value, Factor):
        if np.ndim(value) == 1:
            value = pd.Series(value, copy=False).infer_objects()
            dated = value.dtype.kind == "O" and table[factor.columns[0]].kind == "date"
            if value.dtype.kind in "mM" or (dated and factor.code == factor.columns[0]):
                raise date_error(factor.code)
        if np.ndim(value) > 1 or value.dtype.kind in "iuf":
            numeric = np.asarray(value, dtype=float).reshape(len(value), -1)
            check_finite(factor.code, numeric)
            return numeric
        value = Factor(value)
    return _levels(factor, value, table)


def _levels(factor: Expression, value: Factor, table: Table) -> _Levels:
    if np.ndim(value.data) != 1:
        raise InputError(f"'{factor.code}' must be given one column.")
    declared = pd.Categorical(value.data)
    if value.levels is not None:
        if unlisted := [v for v in pd.unique(declared) if v not in list(value.levels)]:
            raise InputError(f"'{factor.code}' meets {listing(unlisted)}. Add them to its levels.")
        declared = declared.set_categories(value.levels)
    if undefined := declared.isna().sum():
        raise InputError(
            f"'{factor.code}' has no level on {counted(undefined)} of the sample. Make its "
            "categories cover every value."
        )
    used = declared.remove_unused_categories()
    known = declared.categories
    if factor.code in (factor.columns[0], f"C({factor.columns[0]})"):
        column = table[factor.columns[0]]  # whose other rows may hold more levels
        if column.kind == "text" and column.labels is not None:
            known = column.labels.categories
        elif column.numbers is not None and isinstance(known[0], numbers.Number | np.bool_):
            known = pd.Index(np.unique(column.numbers[~np.isnan(column.numbers)]))
    levels = used.categories.tolist()
    if known.dtype.kind == "b":
        known = pd.Index([False, True])
    present = set(levels)
    empty = [level for level in known.tolist() if level not in present]
    return _Levels(used.codes.astype(np.int64), levels, value.contrast, empty)


def _check_width(products: list[tuple[str, ...]], values: Mapping[str, Any], rows: int) -> None:
    sizes = {c: len(v.levels) if isinstance(v, _Levels) else v.shape[1] for c, v in values.items()}
    widths = {":".join(codes): math.prod(sizes[code] for code in codes) for codes in products}
    total = sum(widths.values())
    if total > _limits.COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"the terms make up to {total:,} columns ({widths[widest]:,} from '{widest}'), above "
            f"the limit of {_limits.COLUMNS:,}. Group its levels, or drop the term."
        )
    _limits.check_size("the design matrix", total * rows, "Use fewer rows or terms.")


def _coding(products: list[tuple[str, ...]], values: Mapping[str, Any]) -> patsy.DesignInfo:
    """Ask patsy for the contrasts and column names, showing it only each factor's shape."""
    shapes = {
        code: patsy.builtins.C(value.levels[:1], value.contrast, value.levels)
        if isinstance(value, _Levels)
        else np.zeros((1, value.shape[1]))
        for code, value in values.items()
    }
    terms = [patsy.Term([patsy.LookupFactor(code) for code in codes]) for codes in products]
    try:
        return patsy.design_matrix_builders([terms], lambda: iter([shapes]), 0)[0]
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        coded = [c for c, v in values.items() if isinstance(v, _Levels) and v.contrast is not None]
        raise InputError(
            f"the contrasts of {listing(coded)} cannot be built on this equation's rows: "
            f"{getattr(error, 'message', error)}. Choose a level that has rows here."
        ) from None
