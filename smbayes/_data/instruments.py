"""The instruments of endogenous regressors, and how strong they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg

from smbayes._data import graph
from smbayes._data.absorbed import dummies_rank, netting
from smbayes._data.basis import triangular_root
from smbayes._data.clusters import Clustering
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.endogenous_terms import BINARY
from smbayes._typing import Floats, Ints, Mask

Correlated = Callable[[int, int], bool]


def columns_on(equation: Equation, rows: Mask, matrix: Floats) -> Floats:
    """Return an equation's own columns on some of the system's rows, as zeros where it has none."""
    if np.array_equal(rows, equation.member):
        return matrix
    result = np.zeros((rows.sum(), matrix.shape[1]))
    result[equation.member[rows]] = matrix[rows[equation.member]]
    return result


def span(root: Floats) -> Floats:
    """Return an orthonormal basis for the span of some columns of a triangular root."""
    sizes = np.linalg.norm(root, axis=0)
    return linalg.orth(root[:, sizes > 0] / sizes[sizes > 0], rcond=1e-10)


def untainted(data: Dataset, k: int, by: list[int]) -> list[int]:
    """Return the design columns of equation k that are not made from these equations' outcomes."""
    equation = data.equations[k]
    names = {name for i in by if i in equation.endogenous for name in data.equations[i].modelled}
    coding = equation.design.coding
    return [i for i, term in enumerate(coding.by_column()) if not coding.sources(term) & names]


def exogenous(data: Dataset, k: int, by: list[int], rows: Mask) -> list[Floats]:
    """Return those columns, and the constant that cutpoints stand for, on some rows."""
    equation, kept = data.equations[k], untainted(data, k, by)
    matrix = equation.design.matrix
    parts = [matrix if len(kept) == matrix.shape[1] else matrix[:, kept]]
    parts += [np.ones((len(matrix), 1))] if equation.outcome.levels else []
    return [columns_on(equation, rows, part) for part in parts]


def linear_sources(data: Dataset, j: int) -> list[int]:
    """Return the equations whose continuous or latent outcomes are regressors of equation j."""
    equation = data.equations[j]
    solved_for = {term.source for term in equation.endogenous_terms if term.kind != BINARY}
    return [k for k in equation.sources if k in solved_for or data.equations[k].outcome.exact.all()]


def confounded(data: Dataset, j: int, correlated: Correlated) -> list[int]:
    """Return the continuous and latent outcomes upstream that are related to j's error."""
    needs = {i: linear_sources(data, i) for i in range(len(data.equations))}
    own = graph.ancestors(needs, j)
    return [k for k in own if correlated(j, k) or j in graph.ancestors(needs, k)]


def proxy(equation: Equation) -> Floats:
    """Return a number for the outcome on each row. An interval gives its middle, or its end."""
    if equation.absorbed and equation.outcome.kind.always_exact:
        return equation.outcome.lower
    return equation.outcome.kind.proxy(equation.outcome)


@dataclass(frozen=True)
class Strength:
    """The linear first stages of some regressors, net of an equation's exogenous ones.

    Let X hold those regressors and Z orthonormal instruments, both net of the controls. Then
    ``slopes = Z'X``, ``explained = X'Z Z'X`` and ``left = X'X - explained``.

    Attributes
    ----------
    explained, left : ndarray
        The regressors' cross-products that the instruments explain, and those that they leave.
    instruments, spare : int
        The degrees of freedom of the two.
    slopes : ndarray
        (instruments, regressors) coefficients on orthonormal instruments.
    robust : ndarray or None
        Their (instruments, regressors, instruments, regressors) robust covariance, if one is used.
    """

    explained: Floats
    left: Floats
    instruments: int
    spare: int
    slopes: Floats
    robust: Floats | None

    @property
    def partial_r2(self) -> Floats:
        """The share of each regressor's remaining variance that the instruments explain."""
        return np.diag(self.explained) / np.diag(self.explained + self.left)

    @property
    def f(self) -> Floats:
        """The F statistic of the instruments, for each regressor.

        It is ``(explained / instruments) / (left / spare)``. With a robust covariance it is the
        Wald statistic over the number of instruments.
        """
        return self._ratio(np.eye(len(self.left)), self.instruments)

    @property
    @np.errstate(all="ignore")
    def effective_f(self) -> Floats:
        """The F of Montiel Olea and Pflueger (2013), which few clusters do not inflate.

        It is a regressor's explained sum of squares over the trace of its slopes' robust
        covariance.
        """
        if self.robust is None:
            return self.f
        return np.asarray(np.diag(self.explained) / np.einsum("iaia->a", self.robust))

    @cached_property
    def conditional_f(self) -> Floats:
        """Each regressor's F given the other regressors (Sanderson and Windmeijer 2016).

        It is the F of the residual from two-stage least squares of that regressor on the others,
        with ``instruments - regressors + 1`` degrees of freedom.
        """
        size = len(self.left)
        contrasts = np.eye(size)
        for i in range(size if size > 1 else 0):
            rest = np.delete(range(size), i)
            among = self.explained[np.ix_(rest, rest)]
            contrasts[i, rest] = -np.linalg.lstsq(among, self.explained[rest, i])[0]
        return self._ratio(contrasts, self.instruments - size + 1)

    @np.errstate(all="ignore")
    def _ratio(self, contrasts: Floats, df: int) -> Floats:
        if df < 1 or self.spare < 1:
            return np.full(len(contrasts), np.inf)
        if self.robust is not None:
            covs = np.einsum("iajb,ca,cb->cij", self.robust, contrasts, contrasts)
            return np.array(list(map(_wald, contrasts @ self.slopes.T, covs))) / df
        above, below = ((contrasts @ s * contrasts).sum(1) for s in (self.explained, self.left))
        return np.asarray(above / df / (below / self.spare))


def _wald(estimates: Floats, cov: Floats) -> float:
    """Return the Wald statistic, or NaN if the covariance is not positive definite."""
    values, vectors = np.linalg.eigh(cov)
    if not values[0] > 1e-10 * abs(values[-1]):
        return np.nan
    return float((estimates @ vectors) ** 2 @ (1 / values))


def strength(
    data: Dataset,
    j: int,
    sources: list[int],
    suspect: list[int],
    clustering: Clustering | None = None,
) -> Strength:
    """Return the first stages of the outcomes of `sources`, as regressors of equation j.

    The controls are a constant and j's exogenous columns. The instruments are whatever the sources,
    and the equations upstream of them, add to those. A column that is made from a `suspect`
    outcome, one that is related to j's error, is neither.
    """
    suspect = sorted({*suspect, *sources})
    if clustering is not None:
        return _strength(data, j, sources, suspect, clustering)
    if (key := ("strength", j, tuple(sources), tuple(suspect))) not in data.memo:
        data.memo[key] = _strength(data, j, sources, suspect, None)
    return cast(Strength, data.memo[key])


def _strength(
    data: Dataset, j: int, sources: list[int], suspect: list[int], clustering: Clustering | None
) -> Strength:
    equations = data.equations
    rows = equations[j].member & np.logical_or.reduce([equations[k].member for k in sources])
    needs = {i: [k for k in equations[i].sources if k in suspect and k != j] for i in suspect}
    upstream = sorted({i for k in sources for i in [k, *graph.ancestors(needs, k)]})
    absorbing = [equations[k] for k in (j, *upstream) if equations[k].absorbed]
    if mixed := bool(absorbing) and not data.projected:
        data = replace(data, equations=(equations := [e.as_written() for e in equations]))
    controls = [np.ones((rows.sum(), 1))][bool(absorbing) :] + exogenous(data, j, suspect, rows)
    moving = [part for k in upstream for part in exogenous(data, k, [*suspect, j], rows)]
    offsets = [(equations[k], equations[k].design.offset) for k in upstream]
    moving += [columns_on(e, rows, offset[:, None]) for e, offset in offsets if offset is not None]
    values = [columns_on(equations[k], rows, proxy(equations[k])[:, None]) for k in sources]
    weights = data.weights.take(rows)
    lost = charged = absorbing[0].rank if absorbing else 0
    if mixed:
        codes = _levels_on(absorbing, rows)
        net, lost = netting(codes, weights), dummies_rank(codes)
        controls, moving, values = (list(map(net, own)) for own in (controls, moving, values))
    if absorbing and clustering is not None:
        charged = min(max(e.charged(clustering.ways) for e in absorbing), lost)
    root = triangular_root([*controls, *moving, *values], weights)
    root, outcomes = np.split(root, [-len(sources)], axis=1)
    small, large = span(root[:, : sum(part.shape[1] for part in controls)]), span(root)
    before, after = (outcomes - basis @ (basis.T @ outcomes) for basis in (small, large))
    count = weights.nobs
    added = large.shape[1] - small.shape[1]
    excluded = np.linalg.svd(large - small @ (small.T @ large), full_matrices=False)[0][:, :added]
    slopes, robust = excluded.T @ before, None
    if clustering is not None and added:
        sizes = np.maximum(np.linalg.norm(root, axis=0), 1e-300)
        solved = linalg.pinv(root / sizes, rtol=1e-10) @ np.hstack([excluded, outcomes])
        fitted = np.hstack([*controls, *moving]) @ (solved / sizes[:, None])
        scores = fitted[:, :added, None] * (np.hstack(values) - fitted[:, added:])[:, None]
        cov = clustering.take(rows).covariance(
            scores.reshape(len(scores), -1), weights, count, large.shape[1] + charged
        )
        robust = cov.reshape(*slopes.shape, *slopes.shape)
    spare = count - large.shape[1] - lost
    return Strength(slopes.T @ slopes, after.T @ after, added, spare, slopes, robust)


def _levels_on(equations: list[Equation], rows: Mask) -> list[Ints]:
    """Return the codes of each distinct absorbed factor of some equations, on some rows."""
    found = {}
    for equation in equations:
        assert equation.absorbed is not None
        for factor, codes in zip(equation.absorbed.factors, equation.absorbed.codes, strict=True):
            own = columns_on(equation, rows, codes[:, None].astype(float) + 1)[:, 0]
            found[factor.name] = np.unique(own, return_inverse=True)[1]
    return list(found.values())
