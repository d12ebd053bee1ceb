"""Correlated normal errors, some of them known and others confined to intervals."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.rectangles import Accuracy, Rectangles
from smbayes._outcomes.normal_mass import log_between
from smbayes._typing import Floats

_FAR = 1e3  # standard deviations, in place of an infinite limit


@dataclass(frozen=True)
class Errors:
    """The errors' distribution given the known ones, and the intervals of an event.

    The event is a rectangle: each of some errors lies in an interval. Methods return a new object,
    so branches can share their common past. Arrays broadcast to (points, ..., rows), with `axes`
    axes of quadrature nodes between.

    Attributes
    ----------
    cov : ndarray
        The (points, m, m) covariance, given the known errors.
    known : tuple
        For each known error, every error's (points, m) regression coefficient on it, and its
        innovation: its value less its mean given the earlier ones.
    intervals : tuple
        For each side of the rectangle, an error and its lower and upper limit. One may be None.
    log_weight : ndarray or float
        The log weight of each node.
    """

    cov: Floats
    axes: int
    known: tuple[tuple[Floats, Any], ...] = ()
    _means: dict[int, Any] = field(default_factory=dict)
    intervals: tuple[tuple[int, Any, Any], ...] = ()
    log_weight: Any = 0.0

    def _spread(self, values: Floats) -> Floats:
        return values.reshape(-1, *[1] * (self.axes + 1))

    def mean(self, j: int) -> Any:
        """Return an error's mean given the known errors, but not given the event."""
        if j not in self._means:
            self._means[j] = sum(
                self._spread(loadings[:, j]) * innovation for loadings, innovation in self.known
            )
        return self._means[j]

    def sd(self, j: int) -> Floats:
        """Return an error's standard deviation given the known errors."""
        return self._spread(np.sqrt(self.cov[:, j, j]))

    def _standard(self, j: int, limit: Any) -> Any:
        if limit is None:
            return None
        found = (limit - self.mean(j)) * (1 / self.sd(j))
        return found if found.min() > -_FAR and found.max() < _FAR else np.clip(found, -_FAR, _FAR)

    def within(self, j: int, lower: Any, upper: Any) -> "Errors":
        """Add ``lower < error j < upper`` to the event. None stands for no limit."""
        if lower is None and upper is None:
            return self
        return replace(self, intervals=(*self.intervals, (j, lower, upper)))

    def below(self, errors: list[int], contrasts: Floats, limits: Floats) -> "Errors":
        """Add ``contrasts @ e < limits`` to the event, where ``e`` holds the listed `errors`.

        Each combination is appended as one more error, so that the event stays a rectangle.
        """
        size = self.cov.shape[1]
        longer = np.vstack([np.eye(size), contrasts @ np.eye(size)[errors]])
        intervals = tuple((a, None, limit) for a, limit in enumerate(limits, size))
        return replace(
            self,
            cov=longer @ self.cov @ longer.T,
            known=tuple((loadings @ longer.T, innovation) for loadings, innovation in self.known),
            intervals=self.intervals + intervals,
            _means={},
        )

    def knowing(self, j: int, value: Any) -> "Errors":
        """Condition on the value of one error.

        With the coefficients ``b = cov[:, j] / cov[j, j]``, the means gain ``b * (value - mean_j)``
        and the covariance loses ``outer(b, cov[j])``.
        """
        return self._learning(j, value - self.mean(j))

    def _learning(self, j: int, innovation: Any) -> "Errors":
        loadings = self.cov[:, :, j] / self.cov[:, j, j, None]
        cov = self.cov - loadings[:, :, None] * self.cov[:, None, j]
        return replace(self, cov=cov, known=(*self.known, (loadings, innovation)), _means={})

    def at_nodes(
        self, j: int, lower: Any, upper: Any, nodes: Floats, log_weights: Any
    ) -> tuple["Errors", Floats]:
        """Carry standard normal nodes into an error's interval, and condition on each of them.

        For the standardised limits ``a`` and ``b``, and ``P = Phi(b) - Phi(a)``, the node ``z``
        becomes ``Phi^-1(Phi(a) + P Phi(z))`` and its weight is multiplied by ``P``. Returns the
        errors given each node, and error j's values there.
        """
        low, high, mass = self._standard(j, lower), self._standard(j, upper), np.zeros(())
        if low is not None or high is not None:
            low, high = np.broadcast_arrays(
                -_FAR if low is None else low, _FAR if high is None else high
            )
            sign = np.where(low > -high, -1.0, 1.0)  # only the lower tail keeps digits
            low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
            mass, below = log_between(low, high), np.exp(log_between(None, low))
            # The arrays with the new axis of nodes are the large ones, so they are reused.
            width = np.exp(mass)
            nodes = special.ndtr(nodes) * (sign * width)
            nodes += np.where(sign > 0, below, below + width)
            special.ndtri(nodes, out=nodes)
            np.minimum(np.maximum(nodes, np.maximum(low, -40), out=nodes), high, out=nodes)
            nodes *= sign * self.sd(j)
        else:
            nodes = self.sd(j) * nodes
        known = self._learning(j, nodes)
        return replace(known, log_weight=self.log_weight + mass + log_weights), self.mean(j) + nodes

    def _rectangles(self) -> tuple[Rectangles, Floats, tuple[int, ...]]:
        """Return the standardised event, each dimension's signed 1 / s.d., and the shape.

        An error with only a lower limit is negated, so that every dimension has an upper one.
        """
        which, lower, upper, signs = [], [], [], []
        for j, low, high in self.intervals:
            low, high = self._standard(j, low), self._standard(j, high)
            which.append(j)
            signs.append(-1.0 if high is None else 1.0)
            lower.append(None if high is None else low)
            upper.append(-low if high is None else high)
        shape = np.broadcast_shapes(*(end.shape for end in lower + upper if end is not None))

        def flat(end: Any) -> Any:
            return None if end is None else np.broadcast_to(end, shape).reshape(shape[0], -1)

        units = np.array(signs) / np.sqrt(self.cov[:, which, which])
        corr = self.cov[:, which][:, :, which] * units[:, :, None] * units[:, None, :]
        return Rectangles([*map(flat, lower)], [*map(flat, upper)], corr), units, shape

    def log_mass(self, accuracy: Accuracy) -> Any:
        """Return the log of each node's weight times the event's probability."""
        if not self.intervals:
            return self.log_weight
        rectangles, _, shape = self._rectangles()
        return rectangles.log_probability(accuracy).reshape(shape) + self.log_weight

    def tilt(self, j: int, accuracy: Accuracy) -> list[tuple[Any, Any]]:
        """Return ``E[(e_j - mean_j) 1(event)]`` times each node's weight.

        For the limits ``a`` and ``b`` it is (Tallis 1961)::

            sum_k cov[j, k] * (F_k(a_k) - F_k(b_k))

        where ``F_k(t)`` is the density of error k at ``t``, times the probability that the others
        are within their limits given that. Each finite limit gives one pair ``(log, factor)``,
        which stands for ``exp(log) * factor``.
        """
        if not self.intervals:
            return []
        (rectangles, units, shape), terms = self._rectangles(), []
        for a, (k, _, _) in enumerate(self.intervals):
            for sign, limit in rectangles.faces(a):
                face = -0.5 * limit * limit - LOG_ROOT_2PI
                if len(self.intervals) > 1:
                    face += rectangles.given(a, limit).log_probability(accuracy)
                factor = self._spread(-sign * units[:, a] * self.cov[:, j, k])
                terms.append((face.reshape(shape) + self.log_weight, factor))
        return terms
