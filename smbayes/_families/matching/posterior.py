"""The density of a matching model's parameters and of its matches' errors."""

import copy

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

from smbayes._data.dataset import Equation
from smbayes._families.priors import Regression, in_units
from smbayes._families.reading import offset_of
from smbayes._kernels import matching as kernels
from smbayes._kernels.regression import Coefficients, Spread
from smbayes._typing import Floats, Ints

NO_FLOORS = kernels.Floors(np.zeros(0, np.int64), np.zeros(0), *np.zeros((2, 0), np.int64))


class MatchingPosterior:
    """The kernels' arrays, and the map between their points and the reported parameters.

    The outcome is divided by `scale`, so that no point has units. `_kernels.matching` defines
    *point* and *score*.

    Attributes
    ----------
    size, matches, count : int
        The numbers of parameters, of matches and of markets.
    market : ndarray
        That of each score.
    cost : float
        The nominal seconds of a gradient.
    """

    def __init__(
        self,
        equations: list[Equation],
        regressions: list[Regression],
        options: dict[str, Ints],
        scale: float,
        spread: Spread,
    ) -> None:
        (pairs, outcome), (value, effect) = equations, regressions
        self._regressions, self._scale, self.continuous = regressions, scale, len(spread.sigma) > 0
        matched = pairs.outcome.values == 1
        first = np.r_[np.flatnonzero(outcome.member), np.flatnonzero(matched & ~outcome.member)]
        # Neighbours that add to the same sum would wait for each other.
        rest = np.random.default_rng(0).permutation(np.flatnonzero(~matched))
        matches, apart = (
            kernels.Pairs(
                value.design.take(rows, axis=1),
                offset_of(pairs)[rows],
                options["agents"].take(rows, axis=1).astype(np.uint32),
                options["market"][rows].astype(np.uint32),
            )
            for rows in (first, rest)
        )
        lower, upper = (np.array(outcome.bounds()) - effect.location) / scale
        self.markets = kernels.Markets(
            matches,
            apart,
            np.vstack([apart.design, apart.offset]).astype(np.float32, order="C"),
            effect.design,
            np.where(np.isfinite(lower), lower, upper),
            np.zeros(0) if self.continuous else np.where(np.isfinite(lower), 1.0, -1.0),
            Coefficients(
                linalg.block_diag(value.prior.precision, effect.prior.precision * scale**2),
                np.r_[value.prior.shift, effect.prior.shift * scale],
            ),
            Spread(in_units(spread.sigma, scale), spread.eta) if self.continuous else spread,
            NO_FLOORS,
        )
        self._agents, self.market = int(options["agents"].max()) + 1, options["market"][first]
        self.size = len(self.markets.prior.shift) + self.continuous + 1
        self.matches, self.count = len(first), int(options["market"].max()) + 1
        self.cost = 5e-7 + len(rest) * (2e-9 + 1.5e-10 * len(value.design))
        self.cost += self.matches * (5e-9 + 1e-9 * self.size)

    def with_floors(self, floors: kernels.Floors) -> "MatchingPosterior":
        """Return the posterior in which some agents have a floor."""
        other = copy.copy(self)
        other.markets = self.markets._replace(floors=floors)
        return other

    def scores(self, point: Floats, latent: Floats, work: kernels.Work) -> Floats:
        """Return one state's scores. `work` is left with its values and its agents' worst."""
        self.logs(point, latent[None], work)
        return np.array(work.by_match[5])

    def work(self) -> kernels.Work:
        """Return room for the kernels, of which each thread needs its own."""
        apart = len(self.markets.apart.offset)
        return kernels.Work(
            np.zeros((8, self.matches)),
            np.zeros((2, self._agents)),
            np.zeros(apart),
            np.zeros((2, apart), np.float32),
        )

    def start(self, rng: Generator) -> kernels.State:
        """Return a chain's first state, apart from the others'."""
        markets, rho = self.markets, rng.uniform(-0.5, 0.5)
        seen = markets.outcome if self.continuous else markets.outcome + markets.signs
        slopes = markets.design @ (seen - rho) / len(seen)
        sigma = [0.0] * self.continuous
        if self.continuous:
            low, high = markets.spread.sigma[3:5]
            spread = np.std(seen - slopes @ markets.design) + 1e-8
            sigma = [0.0 if high < np.inf else np.log(max(spread - low, 0.1 * spread))]
        point = np.r_[0.3 * rng.standard_normal(len(markets.matched.design)), slopes, sigma, rho]
        scores = np.asarray(rng.normal(1, 0.5, self.matches))
        return kernels.State(point, scores, np.zeros(1), self.work())

    def report(self, points: Floats) -> Floats:
        """Return the reported parameters of (rows, size) points."""
        (value, effect), scale = self._regressions, self._scale
        alpha, beta, sigma, rho = self._split(points)
        sigma = scale * self._sigma(sigma) if self.continuous else sigma
        return np.hstack([value.report(alpha), effect.report(scale * beta), sigma, np.tanh(rho)])

    def unreport(self, params: Floats) -> Floats:
        """Return the points of (rows, size) reported parameters."""
        alpha, beta, sigma, rho = self._split(params)
        alpha, beta = (
            np.asarray(np.linalg.solve(own.inverse, (part - own.report(0 * part[:1])).T).T)
            for own, part in zip(self._regressions, (alpha, beta), strict=True)
        )
        if self.continuous:
            low, high = self.markets.spread.sigma[3:5]
            above = sigma / self._scale - low
            bounded = high < np.inf
            sigma = np.asarray(special.logit(above / (high - low)) if bounded else np.log(above))
        return np.ascontiguousarray(np.hstack([alpha, beta / self._scale, sigma, np.arctanh(rho)]))

    def _split(self, points: Floats) -> list[Floats]:
        ends = [len(self.markets.matched.design), len(self.markets.prior.shift), -1]
        return np.split(points, ends, axis=1)

    def logs(self, points: Floats, scores: Floats, work: kernels.Work) -> Floats:
        """Return the (rows, markets) log densities of the data and scores, in the data's units."""
        out = np.empty((len(scores), self.count))
        kernels.log_densities(self.markets, self._rows(points, scores), scores, work, out)
        seen = np.bincount(self.market[: len(self.markets.outcome)], minlength=self.count)
        return np.asarray(out - seen * np.log(self._scale))

    def gradients(self, points: Floats, scores: Floats, work: kernels.Work, width: float) -> Floats:
        """Return each row's gradient of the log posterior, by the point and then the scores."""
        out = np.empty((len(scores), self.size + scores.shape[1]))
        kernels.gradients(self.markets, self._rows(points, scores), scores, work, width, out)
        return out

    def _rows(self, points: Floats, scores: Floats) -> Floats:
        return np.tile(points, (len(scores), 1)) if points.ndim == 1 else points

    def _sigma(self, free: Floats) -> Floats:
        low, high = self.markets.spread.sigma[3:5]
        above = np.exp(free) if high == np.inf else (high - low) * special.expit(free)
        return np.asarray(low + above)

    def units(self, point: Floats) -> Floats:
        """Return the scale on which each element of a point moves the errors."""
        found = np.ones(self.size)
        if self.continuous:
            found[len(self.markets.matched.design) : -2] = self._sigma(point[-2:-1])
        return found
