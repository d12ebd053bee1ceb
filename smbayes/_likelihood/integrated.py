"""Likelihoods whose every term is a sum or an integral of normal ones.

A *term* is the likelihood of one row, or of one unit of a panel. With weights w_k on nodes k, at
which the normal likelihood is L_k, Fisher's identity gives its gradient as a posterior average::

    L = sum_k w_k L_k
    d log L = sum_k share_k d log(w_k L_k),    share_k = w_k L_k / L

Rectangle probabilities are first computed with `Accuracy.COARSE`, which replaces a tiny one by an
upper bound. A point is computed again only if such bounds have a noticeable share.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
from scipy import special

from smbayes._kernels.softmax import softmax
from smbayes._likelihood.likelihood import Likelihood
from smbayes._likelihood.patterns import RowCopies
from smbayes._likelihood.rectangles import Accuracy
from smbayes._posterior.blocks import ParameterBlock
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints
from smbayes._workers import Workers, spread

_CELLS = 2**17  # nodes of rows handled at once
# The expected number of rows whose probability is only a bound: below the first it does not
# matter, and above the second the point is too poor to be worth an exact gradient.
_HARMLESS, _HOPELESS = 1e-4, 20.0
_STEP = 1e-5


class Integrated(Likelihood):
    """A weighted sum of terms, one for each row or unit. See `Likelihood`.

    Attributes
    ----------
    block : type
        The class of the parameters that the integral depends on.
    rule : tuple of int
        The number of quadrature nodes along each direction. It is empty if the sum is exact.
    """

    block: ClassVar[type[ParameterBlock]]
    rule: tuple[int, ...] = ()

    def __init__(
        self, posterior: Posterior, records: RowCopies, term: Ints, weights: Floats
    ) -> None:
        """Take the term that each of the system's rows belongs to, and the terms' weights."""
        super().__init__(posterior, records)
        self._posterior, self._term, self._weights = posterior, term, weights
        self._block_places = posterior.parameters.blocks.find(self.block)[1]
        self.error = 1e-3 * math.sqrt(len(weights)) if self.rule else None

    def _values(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Floats]:
        """Return the (points, terms) logs, and the expected number of rows given only a bound."""
        raise NotImplementedError

    def _gradients(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Floats]:
        """Return the derivatives of their weighted sum."""
        raise NotImplementedError

    @property
    def _nodes(self) -> float:
        """The number of normal likelihoods that are evaluated for one record."""
        return math.prod(self.rule)

    @functools.cached_property
    def cost(self) -> float:
        """Nominal seconds for one point of a large batch."""
        rectangles = sum(
            pattern.size * self._rectangle_seconds(pattern) for pattern in self.patterns
        )
        return 2e-6 + 2e-8 * self._rows + self._nodes * (1e-8 * len(self._weights) + rectangles)

    def _pieces(self, points: int) -> list[slice]:
        step = max(int(_CELLS / (self._rows * self._nodes)), 1)
        return [slice(at, at + step) for at in range(0, points, step)]

    def _logs(self, locations: Floats, cov: Floats, floor: Floats | None) -> Floats:
        """Return the log terms. Tiny rectangles are integrated only where they matter."""
        out, exact = np.empty((len(cov), len(self._weights))), self.dimension > 1

        def work(part: slice) -> None:
            out[part], bounded = self._values(locations[part], cov[part], Accuracy.COARSE)
            for at in part.start + np.flatnonzero(exact & (bounded > _HARMLESS)):
                if floor is None or out[at] @ self._weights > floor[at] - self._slack(
                    locations[[at]]
                ):
                    out[at] = self._values(locations[[at]], cov[[at]], Accuracy.SMOOTH)[0]

        spread(work, self._pieces(len(cov)))
        for rows, _, jacobian in self._reduced_form.jacobians(locations):
            out += np.outer(jacobian, self._count(rows))
        return out

    def _slack(self, locations: Floats) -> float:
        """Return the log Jacobian of any simultaneous equations at one point, over all rows."""
        return sum(
            count * float(own[0]) for _, count, own in self._reduced_form.jacobians(locations)
        )

    def _count(self, rows: np.ndarray) -> Floats:
        """Return how many of these rows one observation of each term holds."""
        counts = rows * self._posterior.data.weights.multiplier
        kept = self._term >= 0
        return np.bincount(self._term[kept], counts[kept], len(self._weights)) / self._weights

    def __call__(self, locations: Floats, cov: Floats, floor: Floats | None = None) -> Floats:
        """Return the log likelihood of each point, or below its `floor` a bound on it."""
        total, step = np.empty(len(cov)), max(_CELLS // len(self._weights), 1)
        for part in (slice(at, at + step) for at in range(0, len(cov), step)):
            least = None if floor is None else floor[part]
            total[part] = self._logs(locations[part], cov[part], least) @ self._weights
        return np.where(np.isnan(total), -np.inf, total)

    def terms(self, locations: Floats, cov: Floats, accuracy: Accuracy = Accuracy.FULL) -> Floats:
        """Return the (points, terms) log likelihood of one observation of each."""
        return self._logs(locations, cov, None)

    by_row = terms

    def gradients(self, locations: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives by the locations, and by each element of the covariance."""
        by_location, by_cov = np.empty(locations.shape), np.empty(cov.shape)
        for part in self._pieces(len(cov)):
            accuracy = Accuracy.COARSE
            if self.dimension > 1:
                bounded = self._values(locations[part], cov[part], accuracy)[1]
                if ((bounded > _HARMLESS) & (bounded < _HOPELESS)).any():
                    accuracy = Accuracy.SMOOTH
            by_location[part], by_cov[part] = self._gradients(locations[part], cov[part], accuracy)
        return by_location + self._reduced_form.jacobian_gradients(locations), by_cov

    def near(self, locations: Floats, cov: Floats, evaluations: float, workers: Workers) -> Self:
        """Return the likelihood itself, since no Taylor series applies to it."""
        return self

    def _with(self, rule: tuple[int, ...]) -> Self | None:
        """Return the likelihood with another quadrature, unless that is too large."""
        other = copy.copy(self)
        other.rule = rule
        vars(other).pop("cost", None)
        return other

    def refined(self, locations: Floats, cov: Floats, tolerance: float) -> Self:
        """Add nodes where they help most, until half as many again would change too little.

        Each direction is tried in turn. Its error is the change in the log likelihood, or the root
        sum of squares of the terms' changes if that is larger, at the worst of the points. `error`
        is the sum of these over the directions.
        """
        if self.error is None:
            return self
        current, values = copy.copy(self), self.terms(locations, cov)
        sound = np.isfinite(values).all(axis=1)
        locations, cov, values = locations[sound], cov[sound], values[sound]
        while len(cov):
            trials = []
            for a, count in enumerate(current.rule):
                rule = (*current.rule[:a], count + max(count // 2, 2), *current.rule[a + 1 :])
                if (finer := current._with(rule)) is None:
                    continue
                gaps = (found := finer.terms(locations, cov)) - values
                sizes = np.maximum(abs(gaps @ self._weights), np.sqrt(gaps**2 @ self._weights))
                trials.append((float(sizes.max()), a, finer, found))
            if len(trials) < len(current.rule):
                break
            current.error = sum(trial[0] for trial in trials)
            if current.error <= tolerance:
                break
            _, _, finer, values = max(trials)
            finer.error, current = current.error, finer
        return current


def row_terms(posterior: Posterior) -> tuple[Ints, Ints, Floats]:
    """Return the rows that count, the term of each row or else -1, and the terms' weights."""
    weights = posterior.data.weights.multiplier
    rows = np.flatnonzero(weights)  # a training sample gives the other rows a weight of 0
    return rows, np.where(weights > 0, np.cumsum(weights > 0) - 1, -1), weights[rows]


def unit_terms(posterior: Posterior, rows: Ints) -> tuple[Ints, Floats]:
    """Return each row's term or else -1, and the terms' weights, for the units of these rows."""
    data = posterior.data
    assert data.panel is not None
    term = np.full(len(data.index), -1)
    units, term[rows] = np.unique(data.panel.codes[rows], return_inverse=True)
    return term, data.independent[1].multiplier[units]


@functools.cache
def hermite(rule: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return (nodes, directions) Gauss-Hermite nodes for standard normals, and log weights."""
    nodes, logs = np.zeros((1, 0)), np.zeros(1)
    for count in rule:
        x, weights = special.roots_hermitenorm(count)
        x, weights = x[weights > 1e-40], weights[weights > 1e-40]
        nodes = np.column_stack([np.repeat(nodes, len(x), axis=0), np.tile(x, len(nodes))])
        logs = np.add.outer(logs, np.log(weights / weights.sum())).ravel()
    return nodes, logs


def posterior_shares(logs: Floats) -> tuple[Floats, Floats]:
    """Sum (points, nodes, terms) logs over the nodes. Return that log, and each node's share."""
    shares, total = np.ascontiguousarray(logs), np.empty((len(logs), logs.shape[2]))
    softmax(shares, total)
    return total, shares


def pulled_back(
    function: Callable[[Floats], Floats], working: Floats, derivatives: Floats
) -> Floats:
    """Apply the chain rule through a cheap function, whose Jacobian is by central differences.

    `derivatives` are by the function's values. The result is by its (points, size) arguments.
    """
    points, size = working.shape
    steps = _STEP * np.array([np.eye(size), -np.eye(size)])[:, None]
    values = function((working[:, None] + steps).reshape(-1, size)).reshape(2, points, size, -1)
    return np.einsum("pkv,pv->pk", values[0] - values[1], derivatives.reshape(points, -1)) / (
        2 * _STEP
    )
