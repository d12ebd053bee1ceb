"""Copies of rows with their missing regressors filled in, as the nodes of a quadrature.

A *completion*, or record, is one such copy. The integral of a density f over a row's missing values
is the sum over its records of ``exp(log_weight) * f(record)``. Binary regressors take both values.
The k continuous ones take ``centre + root @ z`` at nodes z for a standard normal, and a node with
the weight w gives::

    log_weight = log(w) + log|det(root)| - log phi(z)
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from smbayes import _limits
from smbayes._data.dataset import group_rows
from smbayes._errors import InputError
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.integrated import posterior_shares
from smbayes._likelihood.nodes import quadrature_nodes
from smbayes._likelihood.rectangles import sobol_net
from smbayes._posterior.imputation import Imputation
from smbayes._typing import Floats, Ints

_MOST_BINARY, _MOST_PRODUCT = 8, 4096
_REACH = 13.5  # s.d.: a node beyond it has no weight, and its terms might overflow


@dataclass(frozen=True)
class _Pattern:
    """Rows that lack the same regressors, with a *block* for each state of the binary ones.

    Attributes
    ----------
    rows : ndarray
        Each block's row.
    values : ndarray
        (missing regressors, blocks), with the `continuous` ones at the centre of the block's nodes.
    roots : ndarray
        (blocks, k, k) roots of the nodes' covariances.
    """

    rows: Ints
    continuous: Ints
    values: Floats
    roots: Floats

    def nodes(self, count: int) -> tuple[Floats, Floats]:
        """Return (nodes, k) standard normal nodes, and their log weights.

        They are a product rule with `count` nodes along each dimension or, in many dimensions,
        Sobol points in antithetic pairs.
        """
        size = len(self.continuous)
        if size < 4 or count**size <= _MOST_PRODUCT:
            nodes, logs = quadrature_nodes((count,) * size)
            near = (abs(nodes) < _REACH).all(axis=1)
            return nodes[near], logs[near]
        net = sobol_net(size, math.ceil(math.log2(count**3 + 100)))
        half = special.ndtri((np.argsort(np.argsort(net)) + 0.5) / net.shape[1]).T
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        return np.vstack([half, -half]), np.full(2 * len(half), -math.log(2 * len(half)))


class Completions:
    """The completed copies of all the rows, sorted by the row that they are copies of.

    Attributes
    ----------
    source, log_weights : ndarray
        Each record's row, and its weight in the integral over that row's missing values.
    values : ndarray
        (missing regressors, records), as in `Imputation`.
    """

    def __init__(self, patterns: list[_Pattern], count: int) -> None:
        self._patterns, self.count = patterns, count
        sources, values, logs = [], [], []
        for pattern in patterns:
            nodes, weights = pattern.nodes(count)
            own = np.repeat(pattern.values[:, :, None], len(nodes), axis=2)
            own[pattern.continuous] += (pattern.roots @ nodes.T).transpose(1, 0, 2)
            weights = weights + (0.5 * nodes**2 + LOG_ROOT_2PI).sum(axis=1)
            sources.append(np.repeat(pattern.rows, len(nodes)))
            values.append(own.reshape(len(own), -1))
            logs.append(np.add.outer(np.linalg.slogdet(pattern.roots)[1], weights).ravel())
        self._order = order = np.argsort(np.concatenate(sources), kind="stable")
        self.source, self.log_weights = np.concatenate(sources)[order], np.concatenate(logs)[order]
        self.values = np.hstack(values)[:, order]
        self.starts = np.flatnonzero(np.diff(self.source, prepend=-1))
        # The rows that have each number of records above 1, and their (number, rows) records.
        sizes = np.diff(self.starts, append=len(self.source))
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 1])]
        self._by_size = [(g, self.starts[g] + np.arange(sizes[g[0]])[:, None]) for g in groups]

    @property
    def dimension(self) -> int:
        """The most continuous regressors that a row lacks."""
        return max(len(pattern.continuous) for pattern in self._patterns)

    def records(self, count: int) -> int:
        """Return the number of records with so many nodes along each dimension."""
        return sum(len(pattern.rows) * len(pattern.nodes(count)[0]) for pattern in self._patterns)

    def with_nodes(self, count: int) -> "Completions":
        """Return the completions with so many nodes along each dimension."""
        return Completions(self._patterns, count)

    def integrate(self, logs: Floats) -> tuple[Floats, Floats]:
        """Integrate (..., records) log densities over each row's missing values.

        Return the (..., rows) log integrals, and each record's share of its row's integral.
        """
        total, shares = logs.take(self.starts, axis=-1), np.ones(logs.shape)
        for rows, records in self._by_size:
            own = logs.take(records, axis=-1) + self.log_weights[records]
            sums, parts = posterior_shares(own.reshape(-1, *records.shape))
            total[..., rows] = sums.reshape(*logs.shape[:-1], -1)
            shares[..., records] = parts.reshape(own.shape)
        return total, shares

    def adapted(self, logs: Floats) -> tuple["Completions", float]:
        """Move each block's nodes to the mean and covariance of a density, given at each record.

        Also return the largest change in a standardised mean or variance.
        """
        unsorted, patterns, done, most = np.empty(len(logs)), [], 0, 0.0
        unsorted[self._order] = np.nan_to_num(logs + self.log_weights, nan=-1e300, neginf=-1e300)
        for pattern in self._patterns:
            nodes = pattern.nodes(self.count)[0]
            own = unsorted[done : (done := done + len(pattern.rows) * len(nodes))]
            shares = posterior_shares(own.reshape(-1, len(nodes), 1))[1][:, :, 0]
            mean = shares @ nodes
            # Where the mass lies at the edge of the nodes, they keep their spread and move on.
            cov = (nodes.T * shares[:, None]) @ nodes - 0.65 * mean[:, :, None] * mean[:, None]
            spreads, axes = np.linalg.eigh(cov)
            change = (axes * np.sqrt(np.maximum(spreads, 0.2))[:, None]) @ axes.mT
            values = pattern.values.copy()
            values[pattern.continuous] += (pattern.roots @ mean[:, :, None])[:, :, 0].T
            patterns.append(replace(pattern, values=values, roots=pattern.roots @ change))
            most = max(most, abs(mean).max(initial=0), abs(spreads - 1).max(initial=0))
        return Completions(patterns, self.count), most


def first_completions(imputation: Imputation, rows: Ints, count: int) -> Completions:
    """Return completions of some rows, about each continuous regressor's mean and s.d."""
    missing_regressors, patterns = imputation.missing_regressors, []
    lacking = (np.isnan(imputation.values) & [regressor.rows for regressor in missing_regressors])[
        :, rows
    ]
    binary = np.array([regressor.states is not None for regressor in missing_regressors])
    for some in group_rows(list(lacking)):
        discrete, continuous = (np.flatnonzero(lacking[:, some[0]] & b) for b in (binary, ~binary))
        if len(discrete) > _MOST_BINARY:
            raise InputError(
                f"Some rows lack {len(discrete)} binary regressors, above the limit of "
                f"{_MOST_BINARY}. Leave them out with subset=."
            )
        states = np.array(list(itertools.product((0.0, 1.0), repeat=len(discrete))))
        own = np.repeat(rows[some], len(states))
        values, size = imputation.values[:, own], len(continuous)
        values[discrete], values[continuous] = np.tile(states.T, len(some)), 0
        patterns.append(_Pattern(own, continuous, values, np.tile(np.eye(size), (len(own), 1, 1))))
    total = sum(len(pattern.rows) * len(pattern.nodes(count)[0]) for pattern in patterns)
    remedy = "Leave out the rows that lack most, with subset=."
    _limits.check_size("The completed copies of the rows", total * (50 + imputation.size), remedy)
    return Completions(patterns, count)
