"""The factors of `absorb()`, whose effects are estimated and not listed.

An equation that has them keeps no intercept, and its design is net of them: the regressors as
written are ``design + D @ slopes``, for the dummies D. The bounds of a linear outcome are net of
them too. Since every effect is free, that is the same model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smbayes._data.coding import Coding
from smbayes._data.columns import Column
from smbayes._data.level_equations import Dummies, LevelEquations
from smbayes._data.weights import Weights
from smbayes._errors import InputError, listing
from smbayes._typing import Floats, Ints, Mask

SPANNED = 1e-7  # the most that effects leave of a column that they span, as a share of its spread


@dataclass(frozen=True)
class AbsorbedFactor:
    """One factor, or the cells of several. `levels` has each of its columns, a row to a level.

    Any `links` are its (vectors, levels) part of random null vectors of the equation's dummies. So
    they add up to 0 over just those combinations of levels that the sample identifies.
    """

    levels: list[Column]
    links: Floats | None = None

    @property
    def columns(self) -> list[str]:
        """The data columns that it reads."""
        return [column.name for column in self.levels]

    @property
    def name(self) -> str:
        """Such as "firm" or "ind:year"."""
        return ":".join(self.columns)

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.levels[0])

    @cached_property
    def _as_text(self) -> list[bool]:
        """Whether each column is known by its labels. "01" and "1" are two levels only as text."""
        return [c.numbers is None or _is_text(c) for c in self.levels]

    def _keys(self, columns: list[Column]) -> pd.Index:
        values = [
            np.asarray(c.labels) if c.numbers is None or (text and c.labels is not None) else c.keys
            for c, text in zip(columns, self._as_text, strict=True)
        ]
        return pd.MultiIndex.from_arrays(values) if len(values) > 1 else pd.Index(values[0])

    @cached_property
    def _index(self) -> pd.Index:
        return self._keys(self.levels)

    @property
    def labels(self) -> pd.Index:
        """The levels, as the data have them."""
        values = [column.take(np.arange(self.size), "factor") for column in self.levels]
        if len(values) > 1:
            return pd.MultiIndex.from_arrays(values, names=self.columns)
        return pd.Index(values[0], name=self.name)

    def find(self, columns: list[Column], *, strict: bool) -> Ints:
        """Return each row's level, or -1. If `strict`, one that the fit has not seen raises."""
        keys = self._keys(columns)
        found = self._index.get_indexer(keys)
        unseen = (found < 0) & ~np.logical_or.reduce([column.missing for column in columns])
        if strict and unseen.any():
            raise InputError(
                f"the absorbed '{self.name}' has the level {listing(keys[unseen].unique(), 4)}, "
                "which the fit has not seen, or has left out as a singleton or as perfectly "
                "fitted. It has no effect to predict with, so remove those rows."
            )
        return np.asarray(found, dtype=np.int64)


def _is_text(column: Column) -> bool:
    if column.labels is None or column.numbers is None:
        return False
    spoiled = (np.isnan(column.numbers) & ~column.missing).any()
    return bool(spoiled or len(pd.unique(column.numbers)) < len(pd.unique(column.labels.codes)))


def level_codes(columns: list[Column], rows: Ints | Mask) -> Ints:
    """Number the combinations of values that occur on some rows, in sorted order."""
    found = None
    for column in columns:
        keys = column.labels.codes if _is_text(column) else column.keys  # type: ignore[union-attr]
        own, values = pd.factorize(keys[rows], sort=True)
        found = own if found is None else pd.factorize(found * len(values) + own, sort=True)[0]
    return np.asarray(found, dtype=np.int64)


@dataclass(frozen=True)
class Absorbed:
    """An equation's factors on its rows.

    Attributes
    ----------
    codes : list of ndarray
        Each row's level of each factor.
    rank : int
        The number of effects that the dummies tell apart.
    slopes : ndarray
        The (columns, levels) coefficients of the regressors on the dummies.
    base : ndarray
        Those of a linear outcome less its offset. For other outcomes they are 0.
    coding : Coding or None
        If any column is omitted, the coding for new rows, which keeps it as an alias.
    """

    factors: list[AbsorbedFactor]
    codes: list[Ints]
    rank: int
    slopes: Floats
    base: Floats
    coding: Coding | None = None

    @property
    def dummies(self) -> Dummies:
        """The dummies on the equation's rows."""
        return Dummies(self.codes, [factor.size for factor in self.factors])


@dataclass(frozen=True)
class LevelEffects:
    """An equation's estimated effects, which for the coefficients b are ``base - b @ slopes``.

    So they move with b as their estimates would.
    """

    base: Floats
    slopes: Floats

    def at(self, coefficients: Floats) -> Floats:
        """Return the effect of each level."""
        return np.asarray(self.base - coefficients @ self.slopes)


class Projector:
    """Weighted least squares on dummies."""

    def __init__(self, dummies: Dummies, weights: Floats) -> None:
        self._dummies, self._weights = dummies, weights
        self._total, self._unweighted = weights.sum(), bool((weights == 1).all())
        self.equations = LevelEquations(dummies, {(0, 0): weights})

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """Return a column's residuals, which are 0 if it is spanned, and its coefficients."""
        dummies, weights = self._dummies, self._weights
        mean = weights @ values / self._total
        left = values - mean
        weighted = left if self._unweighted else left * weights
        spread = left @ weighted
        found = self.equations.solve(dummies.totals(weighted))
        left -= dummies.spread(found)
        found[dummies.spans[0]] += mean
        squares = left @ (left if self._unweighted else left * weights)
        if squares <= SPANNED**2 * spread + 1e-26 * mean**2 * self._total:
            left[:] = 0
        return left, found


def netting(codes: list[Ints], weights: Weights) -> Callable[[Floats], Floats]:
    """Return the function that takes some factors' effects out of each column of a matrix."""
    dummies = Dummies(codes, [int(own.max()) + 1 for own in codes])
    project = Projector(dummies, np.array(weights.multiplier))
    return lambda matrix: np.array([project(c)[0] for c in matrix.T]).reshape(-1, len(matrix)).T


def is_nested(codes: Ints, coarser: Ints) -> bool:
    """Say whether each level of one factor lies within a single level of another."""
    own = np.zeros(int(codes.max()) + 1, dtype=np.int64)
    own[codes] = coarser
    return bool((own[codes] == coarser).all())


def dummies_rank(codes: list[Ints], equations: LevelEquations | None = None) -> int:
    """Return the rank of some factors' dummies.

    Two factors lose one dimension for each set of levels that rows connect. With more, and too
    many levels to factorise, each loses the most that any larger one takes from it. That can only
    overstate the rank.
    """
    sizes = [int(own.max()) + 1 for own in codes]
    if equations is None and (dummies := Dummies(codes, sizes)).dense:
        equations = LevelEquations(dummies, {(0, 0): np.ones(len(codes[0]))})
    if equations and equations.rank is not None:
        return equations.rank

    from scipy.sparse import coo_array, csgraph  # slow to import

    def connected(s: int, t: int) -> int:
        edges = np.ones(len(codes[s]), dtype=bool), (codes[s], sizes[s] + codes[t])
        graph = coo_array(edges, (sizes[s] + sizes[t],) * 2)
        return int(csgraph.connected_components(graph, directed=False)[0])

    order = np.argsort(sizes)[::-1]
    lost = (max(connected(s, t) for s in order[:at]) for at, t in enumerate(order) if at)
    return sum(sizes) - sum(lost)
