"""What one equation's outcome says of its normal score, on the rows of a tile.

A cell is given its *gap*, the working outcome or limit less the index, and the log of its error's
scale. It returns its *ends* on the standard normal scale: the score itself if the outcome is
exact, and otherwise its upper limit and then any lower one. A cell that has only a lower limit
gives that. Arrays broadcast to (points, nodes, rows), where nodes are those of any integral.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smbayes._kernels import links as kernels
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._likelihood.patterns import ABOVE, BETWEEN, EXACT, Tile
from smbayes._outcomes import count_tails, links
from smbayes._outcomes.normal_mass import log_between
from smbayes._posterior.dispersion import LEAST_ALPHA, Dispersion
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints

_Linked = tuple[list[Floats], Any, Callable[..., list[Floats]]]
_STEP = 1e-4  # in the log of an alpha


@dataclass(frozen=True)
class Ends:
    """A cell's ends, and what an exact outcome's log density adds to that of its score.

    `pull` applies the chain rule. It takes the weighted derivatives by the ends, the weights, and
    the (points, locations) array to which it adds those by the cell's own parameters. It returns
    those by the gap and by the log scale.
    """

    scores: list[Floats]
    pull: Callable[[list[Floats], Any, Floats], tuple[Floats, Any]]
    log_jacobian: Any = 0.0


class NormalCell:
    """An outcome whose latent error is normal.

    Attributes
    ----------
    shares : ndarray or None
        For shares inside (0, 1), the weight of the event that the error is above the one end.
    direct : bool
        Whether it has `logs` and `slopes`, for use when it is correlated with nothing.
    seconds : float
        The nominal time for one row's ends.
    """

    direct, seconds = False, 5e-9

    def alone(self) -> "NormalCell":
        """Return the cell for use when it is correlated with nothing."""
        return self

    def __init__(
        self, posterior: Posterior, j: int, seen: int, tile: Tile, a: int, at: Ints
    ) -> None:
        """Take equation j, seen in this way at position a of a tile, on its own rows `at`."""
        outcome, self.exact = posterior.data.equations[j].outcome, seen == EXACT
        self._cuts, self.shares = tile.cuts.get(a), None
        self._shifts: list[Any] = [0.0, -tile.widths[a]] if seen == BETWEEN else [0.0]
        if outcome.kind.is_share and seen == BETWEEN:
            self._shifts, self.shares = [-outcome.upper[at]], outcome.values[at]

    def _limits(self, gap: Floats, locations: Floats) -> list[Floats]:
        """Return the ends on the scale of the gap."""
        if self._cuts is None:
            return [gap + shift if np.ndim(shift) else gap for shift in self._shifts]
        return [gap + locations[:, None, self._cuts - back] for back in range(len(self._shifts))]

    def _gathered(self, by_limits: list[Floats], by_location: Floats) -> Floats:
        """Add the derivatives by any cutpoints, and return those by the gap."""
        for back, own in enumerate(by_limits if self._cuts is not None else []):
            places = self._cuts - back  # type: ignore[operator]
            for place in np.unique(places):
                by_location[:, place] += own.sum(axis=1) @ (places == place)
        return sum(by_limits[1:], by_limits[0])

    def ends(self, gap: Floats, log_scale: Floats, locations: Floats) -> Ends:
        """Return the ends."""
        unit = np.exp(-log_scale)
        standard = [limit * unit for limit in self._limits(gap, locations)]
        scores, log_jacobian, through = self._link(standard)

        def pull(by_scores: list[Floats], weights: Any, by_location: Floats) -> tuple[Floats, Any]:
            by_standard = through(by_scores, weights)
            by_scale = -sum(own * t for own, t in zip(by_standard, standard, strict=True))
            by_gap = self._gathered([own * unit for own in by_standard], by_location)
            return by_gap, by_scale - weights * self.exact

        return Ends(scores, pull, log_jacobian - log_scale if self.exact else 0.0)

    def _link(self, standard: list[Floats]) -> _Linked:
        """Return the scores of standardised limits, any log Jacobian, and their chain rule."""
        return standard, 0.0, lambda by_scores, _weights: by_scores

    def logs(self, gap: Floats, locations: Floats) -> Floats:
        """Return its own log likelihood."""
        raise NotImplementedError

    def slopes(self, gap: Floats, locations: Floats, weights: Any, by_location: Floats) -> Floats:
        """Return the weighted derivatives of `logs` by the gap, and add those by its parameters."""
        raise NotImplementedError

    def totals(self, loadings: Floats, data: Floats, weights: Floats) -> Floats | None:
        """Return the weighted sums of `logs` at the gaps ``loadings @ data``, if a kernel can."""
        return None

    def series(self) -> "NormalCell | None":
        """Return itself if `logs` depends on the gap alone, and has `taylor`."""
        return None

    def taylor(self, gap: Floats) -> tuple[list[Floats], Any]:
        """Return the first four derivatives at (rows) gaps, and the size of the fifth."""
        raise NotImplementedError


class LogisticCell(NormalCell):
    """A binary, ordered or fractional logit."""

    direct, seconds = True, 8e-8

    def __init__(
        self, posterior: Posterior, j: int, seen: int, tile: Tile, a: int, at: Ints
    ) -> None:
        super().__init__(posterior, j, seen, tile, a, at)
        # For each end, the weight of the event that the error is above it.
        above = [seen == ABOVE, True][: len(self._shifts)]
        self._above = [np.full(len(at), float(own)) for own in above]
        if self.shares is not None:
            self._above = [self.shares]

    def _link(self, standard: list[Floats]) -> _Linked:
        scores = [links.logistic_score(t) for t in standard]

        def through(by_scores: list[Floats], _weights: Any) -> list[Floats]:
            return [
                own * np.exp(2 * special.log_expit(abs(t)) - abs(t) + 0.5 * z * z + LOG_ROOT_2PI)
                for own, t, z in zip(by_scores, standard, scores, strict=True)
            ]

        return scores, 0.0, through

    def logs(self, gap: Floats, locations: Floats) -> Floats:
        """See `NormalCell`. Between two limits, a difference of logistics is a product."""
        limits, parts = self._limits(gap, locations), []
        for limit, above in zip(limits, self._above, strict=True):
            parts.append(np.empty(limit.shape))
            kernels.logistic_logs(_lines(limit), above, _lines(parts[-1]))
        if len(parts) == 1:
            return parts[0]
        return np.asarray(parts[0] + parts[1] + self._by_width(locations, _log_width))

    def _by_width(self, locations: Floats, function: Callable[[Floats], Floats]) -> Floats:
        """Return a function of the distance between each row's two cutpoints."""
        assert self._cuts is not None
        first, last = self._cuts.min(), self._cuts.max()
        return function(np.diff(locations[:, first - 1 : last + 1]))[:, None, self._cuts - first]

    def slopes(self, gap: Floats, locations: Floats, weights: Any, by_location: Floats) -> Floats:
        """See `NormalCell`."""
        pairs = zip(self._limits(gap, locations), self._above, strict=True)
        found = [special.expit(-limit) - above for limit, above in pairs]
        if len(found) > 1:
            apart = self._by_width(locations, lambda width: 1 / np.expm1(width))
            found = [found[0] + apart, found[1] - apart]
        return self._gathered([weights * own for own in found], by_location)

    def totals(self, loadings: Floats, data: Floats, weights: Floats) -> Floats | None:
        """See `NormalCell`."""
        if self._cuts is not None or self.shares is not None or (weights != 1).any():
            return None
        out = np.zeros(len(loadings))
        kernels.add_logistic_totals(loadings, data, self._above[0], out)
        return out

    def series(self) -> NormalCell | None:
        """See `NormalCell`."""
        return self if self._cuts is None else None

    def taylor(self, gap: Floats) -> tuple[list[Floats], Any]:
        """See `NormalCell`. No fifth derivative is above 0.13."""
        p = special.expit(gap + self._shifts[0])
        v = p * (1 - p)
        return [1 - p - self._above[0], -v, v * (2 * p - 1), v * (6 * v - 1)], 0.13


class TruncatedCell(NormalCell):
    """An exact outcome between limits. Its standardised values are its own and theirs."""

    seconds, _alone = 1.2e-7, False

    def __init__(
        self, posterior: Posterior, j: int, seen: int, tile: Tile, a: int, at: Ints
    ) -> None:
        super().__init__(posterior, j, seen, tile, a, at)
        outcome, scale = posterior.data.equations[j].outcome, posterior.parameters.scales[j]
        for limit in outcome.limits:
            distance = ((limit[at] if np.ndim(limit) else limit) - outcome.values[at]) / scale
            self._shifts.append(np.clip(distance, -links.FAR, links.FAR))

    def _link(self, standard: list[Floats]) -> _Linked:
        value, low, high = standard
        if self._alone:
            return self._without_score(value, low, high)
        below, above, mass = links.truncated_tails(low, value, high)
        z = links.from_tails(below, above)

        def through(by_scores: list[Floats], weights: Any) -> list[Floats]:
            by_z, common = by_scores[0] + weights * z, 0.5 * z * z - mass
            found = [by_z * np.exp(common - 0.5 * value**2) - weights * value]
            for end, tail, sign in ((low, above, 1), (high, below, -1)):
                own = sign * weights * np.exp(-0.5 * end**2 - mass - LOG_ROOT_2PI)
                found.append(own - by_z * np.exp(common + tail - 0.5 * end**2))
            return found

        return [z], 0.5 * (z * z - value * value) - mass, through

    def alone(self) -> NormalCell:
        """See `NormalCell`."""
        other = copy.copy(self)
        other.seconds, other._alone = 1.5e-8, True
        return other

    def _without_score(self, value: Floats, low: Floats, high: Floats) -> _Linked:
        """Take the value itself for the score, which gives the same density."""
        mass = log_between(low, high)

        def through(by_scores: list[Floats], weights: Any) -> list[Floats]:
            ends = (weights * np.exp(-0.5 * end**2 - mass - LOG_ROOT_2PI) for end in (low, high))
            return [by_scores[0], next(ends), -next(ends)]

        return [value], -mass, through


class CountCell(NormalCell):
    """A Poisson or negative binomial count. Its gap is a constant of its row less the index."""

    direct, seconds = True, 1.2e-7

    def __init__(
        self, posterior: Posterior, j: int, seen: int, tile: Tile, a: int, at: Ints
    ) -> None:
        super().__init__(posterior, j, seen, tile, a, at)
        outcome, self._place = posterior.data.equations[j].outcome, None
        self._counts, self._level = outcome.values[at], outcome.upper[at]
        self._sizes = np.exp(self._level)
        self._which, self._distinct = pd.factorize(self._counts)
        factorials = special.gammaln(self._distinct + 1)[self._which]
        self._rest = self._counts * self._level - self._sizes - factorials
        if outcome.kind.has_alpha:
            block, places = posterior.parameters.blocks.find(Dispersion)
            self._place = places.start + block.members.index(j)

    def _alpha(self, locations: Floats) -> Any:
        """Return the (points, 1) alphas, or None."""
        if self._place is None:
            return None
        return np.maximum(np.exp(locations[:, self._place, None]), LEAST_ALPHA)

    def _scores(self, index: Floats, alpha: Any) -> list[Floats]:
        counts = np.tile(self._counts, index.shape[1])
        found = count_tails.limits(counts, index.reshape(len(index), -1), alpha)
        return [part.reshape(index.shape) for part in found]

    def ends(self, gap: Floats, log_scale: Floats, locations: Floats) -> Ends:
        """See `NormalCell`."""
        index, alpha, size = self._level - gap, self._alpha(locations), len(self._shifts)
        *scores, logs = self._scores(index, alpha)

        def pull(by_scores: list[Floats], _weights: Any, by_location: Floats) -> tuple[Floats, Any]:
            # With the gap, P(Y <= y) rises by y + 1 times the probability of y + 1.
            rate = np.exp(index)
            if alpha is not None:
                rate *= (1 + alpha[:, None] * self._counts) / (1 + alpha[:, None] * rate)
                ahead, behind = (self._scores(index, alpha * np.exp(s)) for s in (_STEP, -_STEP))
                changes = sum(own * (ahead[i] - behind[i]) for i, own in enumerate(by_scores))
                self._add_alpha(changes / (2 * _STEP), alpha, by_location)
            parts = zip(by_scores, scores, (rate, self._counts), strict=False)
            found = [own * r * np.exp(logs + 0.5 * z * z + LOG_ROOT_2PI) for own, z, r in parts]
            return sum(found[1:], found[0]), 0.0

        return Ends(scores[:size], pull)

    def _add_alpha(self, by_log: Any, alpha: Floats, by_location: Floats) -> None:
        by_location[:, self._place] += by_log.sum(axis=(1, 2)) * (alpha[:, 0] > LEAST_ALPHA)

    def _odds(self, gap: Floats, alpha: Floats) -> tuple[Floats, Floats]:
        """Return ``log(alpha * mean)`` and ``log(1 + alpha * mean)``."""
        odds, logs = (self._level + np.log(alpha))[:, None] - gap, np.empty(gap.shape)
        kernels.softplus(odds.ravel(), logs.reshape(-1))
        return odds, logs

    def logs(self, gap: Floats, locations: Floats) -> Floats:
        """See `NormalCell`."""
        if (alpha := self._alpha(locations)) is None:
            out = np.empty(gap.shape)
            kernels.poisson_logs(_lines(gap), self._counts, self._sizes, self._rest, _lines(out))
            return out
        odds, logs = self._odds(gap, alpha)
        ways = count_tails.log_ways(self._distinct, alpha)[:, None, self._which]
        return np.asarray(ways + self._counts * odds - (self._counts + 1 / alpha)[:, None] * logs)

    def slopes(self, gap: Floats, locations: Floats, weights: Any, by_location: Floats) -> Floats:
        """See `NormalCell`."""
        if (alpha := self._alpha(locations)) is None:
            return np.asarray(weights * (self._sizes * np.exp(-gap) - self._counts))
        (odds, logs), size = self._odds(gap, alpha), 1 / alpha
        by_gap = (self._counts + size)[:, None] * special.expit(odds) - self._counts
        ways = (special.digamma(self._distinct + size) - special.digamma(size))[
            :, None, self._which
        ]
        self._add_alpha(weights * (size[:, None] * (logs - ways) - by_gap), alpha, by_location)
        return np.asarray(weights * by_gap)

    def totals(self, loadings: Floats, data: Floats, weights: Floats) -> Floats | None:
        """See `NormalCell`."""
        if self._place is not None:
            return None
        out = np.full(len(loadings), weights @ self._rest)
        kernels.add_poisson_totals(
            loadings, data, weights * self._counts, weights * self._sizes, out
        )
        return out

    def series(self) -> NormalCell | None:
        """See `NormalCell`."""
        return self if self._place is None else None

    def taylor(self, gap: Floats) -> tuple[list[Floats], Any]:
        """See `NormalCell`."""
        mean = self._sizes * np.exp(-gap)
        return [mean - self._counts, -mean, mean, -mean], mean


_CELLS: dict[type, type[NormalCell]] = {
    links.Logistic: LogisticCell,
    links.Counting: CountCell,
    links.Truncated: TruncatedCell,
}


def build_cell(posterior: Posterior, j: int, seen: int, tile: Tile, a: int, at: Ints) -> NormalCell:
    """Return the cell that suits an equation's link. The arguments are those of `NormalCell`."""
    link = posterior.data.equations[j].outcome.kind.link
    return _CELLS.get(type(link), NormalCell)(posterior, j, seen, tile, a, at)


def _lines(values: Floats) -> Floats:
    return np.ascontiguousarray(values).reshape(-1, values.shape[-1])


def _log_width(width: Floats) -> Floats:
    return np.asarray(np.log(-np.expm1(-width)))
