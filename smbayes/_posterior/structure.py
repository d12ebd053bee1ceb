"""Which correlations a system has, and the layers that parameterise them.

Two equations that share no row have no identified correlation. So the covariance is built one error
at a time. The errors are ordered so that each one's *parents*, the earlier errors that share rows
with it, also share rows with one another. A *layer* is the regression of an error on its parents::

    error_j = g_j' error_parents + residual_j

The layers cover exactly the identified elements. Where no such order exists, unreported
correlations are added to make one. A layer's working parameters are the error's log sigma, unless
that is fixed, and the inverse hyperbolic tangents of its partial correlations with each parent in
turn.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from smbayes._data.dataset import Dataset
from smbayes._errors import InputError, check_choice, listing, suggest
from smbayes._kernels.covariance import Layers
from smbayes._typing import Mask


@dataclass(frozen=True)
class Structure:
    """The shape of the errors' covariance.

    Attributes
    ----------
    free : ndarray
        (m, m): which pairs of errors have a reported correlation.
    layers : Layers
        Each error regressed on earlier ones that it is observed with.
    scaled : list of int
        The errors that have a sigma.
    size : int
        The number of working parameters. It exceeds the number reported only where
        correlations had to be added to make layers possible.
    nested : bool
        Whether every row of an equation is also in each of its layer's parents.
    """

    free: Mask
    layers: Layers
    scaled: list[int]
    size: int
    nested: bool

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The reported correlations, in the order written."""
        return [(int(i), int(j)) for i, j in np.argwhere(np.triu(self.free))]

    @property
    def added(self) -> list[tuple[int, int]]:
        """The correlations that make layers possible, and are not reported."""
        layers = self.layers
        own = [
            (j, int(k))
            for j in range(len(self.free))
            for k in layers.parents[j, layers.zeros[j] : layers.width[j]]
        ]
        return [pair for pair in own if not self.free[pair]]

    @property
    def restricted(self) -> bool:
        """Whether a variance is fixed, or a correlation is zero inside a correlated block."""
        return len(self.scaled) < len(self.free) or bool(self.layers.zeros.any())

    def correlated(self, j: int, k: int) -> bool:
        """Say whether two equations' errors are free to correlate."""
        return bool(self.free[j, k])


def build_structure(data: Dataset, cov: Any) -> Structure:
    """Work out the layers from which equations share rows, and from the `cov` argument."""
    if data.extreme_value:
        return _layered(data, cov, [], [False] * len(data.owners))
    # A choice has the scale of its first error.
    scaled = [not equation.outcome.discrete for equation in data.equations]
    return _layered(data, cov, list(data.regimes), scaled + [True] * len(data.owners))


def unit_structure(data: Dataset, cov: Any) -> Structure:
    """Work out the layers of a panel's random intercepts, from which equations share units."""
    assert data.panel is not None
    codes, size = data.panel.codes, len(data.panel.units)
    present = [
        np.bincount(codes[equation.member], minlength=size) > 0 for equation in data.equations
    ]
    regimes = [tuple(np.flatnonzero(own).tolist()) for own in np.unique(present, axis=1).T]
    return _layered(data, cov, regimes, [True] * len(data.owners))


def _layered(
    data: Dataset, cov: Any, regimes: list[tuple[int, ...]], scaled: list[bool]
) -> Structure:
    """Build the layers, given the sets of equations that are observed together (`regimes`)."""
    owners, size = np.array(data.owners), len(data.owners)
    regimes = [tuple(np.flatnonzero(np.isin(owners, regime))) for regime in regimes]
    shared = np.zeros((size, size), dtype=bool)
    for regime in regimes:
        shared[np.ix_(regime, regime)] = True
    np.fill_diagonal(shared, False)
    # The errors of one choice share that of its base, so they always correlate.
    free = _free_pairs(cov, data.labels, shared)[np.ix_(owners, owners)]
    free = shared & (free | (owners[:, None] == owners))
    # Equations that no chain of free correlations links are independent blocks.
    linked = shared & np.linalg.matrix_power(free | np.eye(size, dtype=bool), size)
    # Ties are broken by label, so that the order of writing changes nothing.
    rank = {a: (data.equations[j].count(), data.labels[j], -a) for a, j in enumerate(data.owners)}
    order, parents = _eliminate(linked, rank)
    table = np.zeros((size, size), dtype=np.int64)
    zeros, first = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=np.int64)
    sigma = np.full(size, -1, dtype=np.int64)
    slot = 0
    for j in order:
        is_zero = {k: bool(shared[j, k] and not free[j, k]) for k in parents[j]}
        # With these first, a zero correlation is a zero partial correlation.
        ranked = sorted(parents[j], key=lambda k: (not is_zero[k], order.index(k)))
        table[j, : len(ranked)], zeros[j] = ranked, sum(is_zero.values())
        if scaled[j]:
            sigma[j], slot = slot, slot + 1
        first[j], slot = slot, slot + len(ranked) - int(zeros[j])
    counts = np.array([len(parents[j]) for j in range(size)], dtype=np.int64)
    layers = Layers(np.array(order, dtype=np.int64), table, counts, zeros, sigma, first)
    nested = all(set(parents[j]) <= set(regime) for regime in regimes for j in regime)
    return Structure(free, layers, [j for j in range(size) if sigma[j] >= 0], slot, nested)


def _free_pairs(cov: Any, labels: list[str], shared: Mask) -> Mask:
    if isinstance(cov, str):
        check_choice("cov", cov, ["unstructured", "independent"])
        return np.full(shared.shape, cov == "unstructured")
    is_list = isinstance(cov, list | tuple | set)
    if not is_list or not all(isinstance(p, list | tuple) and len(p) == 2 for p in cov):
        raise InputError(
            "cov must be 'unstructured', 'independent', or a list of the label pairs that are "
            f"free to correlate, such as [('inlf', 'lwage')], not {cov!r}."
        )
    free = np.zeros_like(shared)
    for pair in cov:
        for label in pair:
            if label not in labels:
                hint = suggest(str(label), labels) or f" The labels are {listing(labels, 20)}."
                raise InputError(f"cov: no equation is labelled {label!r}.{hint}")
        j, k = map(labels.index, pair)
        if not shared[j, k]:
            why = "are one equation" if j == k else "share no row, so it is not identified"
            raise InputError(f"cov: remove the correlation of {listing(pair)}. They {why}.")
        free[j, k] = free[k, j] = True
    return free


def _eliminate(linked: Mask, rank: dict[int, Any]) -> tuple[list[int], dict[int, list[int]]]:
    """Order the equations so that each one's earlier neighbours are linked to one another.

    The last is chosen first. Preferring the smallest sample keeps nested samples nested. Where
    no equation qualifies, the one that needs the fewest added links gets them.
    """
    linked = linked.copy()
    left, parents = list(rank), {}
    while left:
        neighbours = {j: [k for k in left if linked[j, k]] for j in left}
        gaps = {
            j: sum(not linked[a, b] for a, b in itertools.combinations(near, 2))
            for j, near in neighbours.items()
        }
        last = min((gaps[j], rank[j], j) for j in left)[-1]
        parents[last] = neighbours[last]
        for a, b in itertools.permutations(neighbours[last], 2):
            linked[a, b] = True
        left.remove(last)
    return list(parents)[::-1], parents
