"""The pilot run, which fits the tailored sampler's proposal to the target.

The proposal is a mixture of multivariate t distributions, at first with one on each mode. Each
round draws from it, computes importance weights, and refits it to all the draws so far by weighted
EM (Hoogerheide, Opschoor and van Dijk 2012), until the weights are even enough.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from smbayes._samplers import mixture_fit
from smbayes._samplers.importance_weights import heavy_tail, inefficiency, normalised
from smbayes._samplers.mixture import Mixture, log_sum
from smbayes._samplers.transport import transported
from smbayes._search.ascent import positive_inverse
from smbayes._search.modes import ModeSearch
from smbayes._search.target import Target
from smbayes._typing import Floats
from smbayes._workers import Workers

WIDE_SHARE = 0.03
_NEGLIGIBLE = 12.0  # log units of mass below the best mode
_MOST_COMPONENTS, _MOST_ROUNDS, _MOST_POINTS = 16, 10, 20_000
_WIDEST = 5.0  # s.d. of a first component in any direction
_BLOCK_SECONDS = 0.03
_BATCH = 64  # points: with fewer, or an odd number, loops over them run slower
_GLANCE, _DEAR_SECONDS = 400, 0.05
_HOPELESS = 100.0  # steps for each effective draw
MANY = 30  # coordinates: with more, a short run says little about their covariance


@dataclass(frozen=True)
class Proposals:
    """Independent draws from a proposal, with the target's log density and their log weights."""

    points: Floats
    heights: Floats
    log_weights: Floats


def propose(
    target: Target, proposal: Mixture, count: int, level: float, rng: Generator, workers: Workers
) -> Proposals:
    """Draw and weigh points on threads, in blocks that do not depend on their number.

    `level` is a typical log weight. Weights far too small to matter need not be exact.
    """
    blocks = max(math.ceil(count * target.cost / _BLOCK_SECONDS), count // 2048, count > 400, 0) + 1
    edges = np.linspace(0, count, min(blocks, -(-count // 16)) + 1).astype(int)
    if _BLOCK_SECONDS < _BATCH * target.cost < 4 * _BLOCK_SECONDS:
        edges = np.append(np.arange(0, count, _BATCH), count)
    found = Proposals(np.empty((count, target.size)), np.empty(count), np.empty(count))

    def work(rows: slice, own: Generator) -> Iterator[float]:
        found.points[rows] = points = proposal.draw(own, rows.stop - rows.start)
        density = proposal.log_density(points)
        found.heights[rows] = target.log_density(points, density + level - 40)
        found.log_weights[rows] = found.heights[rows] - density
        yield len(points)

    workers.run(map(work, map(slice, edges, edges[1:]), rng.spawn(len(edges) - 1)))
    return found


def first_mixture(target: Target, search: ModeSearch) -> Mixture:
    """Put a component on each mode that matters, and on any shoulder that those would miss.

    A *shoulder* is a profile point that is well above the normal approximations placed so far.
    """
    best = max(mode.log_mass for mode in search.modes)
    modes = [mode for mode in search.modes if mode.log_mass > best - _NEGLIGIBLE]
    parts = [(mode.height, mode.point, mode.curvature) for mode in modes]
    profile_points = [
        profile_point
        for profile_point in search.profile_points
        if profile_point.height > modes[0].height - 7
    ]
    for profile_point in sorted(profile_points, key=lambda profile_point: -profile_point.height):
        expected = max(
            top - (profile_point.point - x) @ c @ (profile_point.point - x) / 2
            for top, x, c in parts
        )
        if profile_point.height > expected + 1.5 and len(parts) < _MOST_COMPONENTS / 2:
            # Along the ridge the component reaches to the next profile point.
            curvature, k = target.curvature(profile_point.point), profile_point.ridge
            rest = np.delete(range(target.size), k)
            held = curvature[k, rest] @ positive_inverse(curvature[np.ix_(rest, rest)])
            curvature[k, k] = (
                held @ curvature[k, rest] + (0.2 + 0.12 * abs(profile_point.point[k])) ** -2
            )
            parts.append((profile_point.height, profile_point.point, curvature))
    precisions = [np.linalg.inv(positive_inverse(c, 1e-9)) for _, _, c in parts]
    covs = [positive_inverse(p + np.diag((_WIDEST * target.reach) ** -2)) for p in precisions]
    roots = np.asarray(np.linalg.cholesky(covs), dtype=float)
    masses = np.array([top for top, _, _ in parts]) + np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
    shares = normalised(masses) + 0.02
    means, df = np.array([x for _, x, _ in parts]), np.full(len(parts), 20.0 + 6 * target.size)
    return Mixture(shares / shares.sum(), means, roots, df)


def _even(size: int) -> float:
    """Return the inefficiency up to which weights count as even. In many dimensions none is low."""
    return max(3.0, 1.25 + 0.02 * size)


class Pilot:
    """A proposal, and all the draws that it has learnt from.

    Attributes
    ----------
    target : Target
        The density that the proposal is for, in its cheapest form. It may be `Transported`.
    mixture : Mixture
        The fitted components, without the wide one.
    latest : Proposals
        Fresh draws from the current proposal.
    inefficiency : float
        The steps for each effective draw that those suggest.
    level : float
        The log of the mean weight, which estimates the log of the target's integral.
    """

    def __init__(
        self, target: Target, search: ModeSearch, ess: float, rng: Generator, workers: Workers
    ) -> None:
        self._rng, self._workers = rng, workers
        # Even weights also make short runs more accurate, so a cheap density gets more care.
        self._ess = max(ess, min(0.05 / target.cost, 10_000))
        self.mixture = first_mixture(target, search)
        self.level = max(mode.log_mass for mode in search.modes)
        if sum(mode.log_mass > self.level - _NEGLIGIBLE for mode in search.modes) == 1:
            target = transported(target, max(search.modes, key=lambda mode: mode.log_mass))
        self.target = target.near(self.mixture.draw(rng, 100), 2 * ess, workers)
        self._pool: list[Proposals] = []
        # A cheap density can afford a longer first look.
        count = np.clip(5e-3 / self.target.cost, 400, 1000) + 10 * target.size
        self._first_look(int(count))

    @property
    def proposal(self) -> Mixture:
        """The mixture with its wide component."""
        return self.mixture.widened(WIDE_SHARE * min(max(self.inefficiency / 3, 1), 3))

    def _first_look(self, count: int) -> None:
        """Look at the first mixture, and briefly if that is dear and its weights are even."""
        if (count - _GLANCE) * self.target.cost < _DEAR_SECONDS:
            self._look(count, 0.1)
            return
        self._look(_GLANCE, WIDE_SHARE)
        if self.inefficiency > _even(self.target.size) or heavy_tail(self.latest.log_weights):
            self._look(count, 0.1)

    @property
    def hopeless(self) -> bool:
        """Whether Hamiltonian moves would cost less than the proposal's steps."""
        return self.inefficiency > _HOPELESS / (2 if self.target.size > MANY else 1)

    def _look(self, count: int, wide: float) -> None:
        """Draw from the mixture, with the share `wide` on its wide component, and learn."""
        self._workers.stage("Pilot", count, then=1.5 * self._ess)
        proposal = self.mixture.widened(wide)
        self.learn(propose(self.target, proposal, count, self.level, self._rng, self._workers))

    def learn(self, draws: Proposals) -> None:
        """Add draws from the current proposal to the pool."""
        if not np.isfinite(draws.log_weights.max()):
            raise FloatingPointError("The posterior is zero or undefined all around its mode.")
        self.latest, self.inefficiency = draws, inefficiency(draws.log_weights)
        self.level = float(log_sum(draws.log_weights)) - math.log(len(draws.points))
        self._pool.append(draws)

    def adapt(self, insist: bool = False, *, may_give_up: bool = False) -> None:
        """Refit the proposal for as long as that seems to save more work than it costs.

        If it `may_give_up`, it stops once a refit in many dimensions has left it `hopeless`.
        """
        history = [self.inefficiency]
        floor = 1.25 + 0.02 * self.target.size  # what the best fit leaves, roughly
        enough = 1.1 + 0.06 * self.target.size  # below it, more components cost more than they gain
        for done in range(_MOST_ROUNDS):
            doubtful = may_give_up and self.target.size > MANY and self.hopeless
            if doubtful and done and self.inefficiency > history[-2] / 2:
                return
            heavy = heavy_tail(self.latest.log_weights) is not None
            count = int((400 + 30 * self.target.size) * min(1.25**done, 4))
            if not doubtful:
                count = max(count, min(int(self._ess * self.inefficiency / 15), 4 * count))
            if done >= 2:  # an awkward shape: look harder for its thin parts, if that is cheap
                count = max(count, int(min(0.03 / self.target.cost, 6000)) * (self.target.size < 9))
            saving = 0.7 * self._ess * (self.inefficiency - floor)
            settled = done >= 3 and min(history[-2:]) > 0.9 * min(history[:-2])
            settled |= done >= 2 and self.inefficiency < enough
            # Uneven weights hint at mass that the pilot has not seen, whatever the cost.
            needed = (
                heavy
                or (insist and not done)
                or (self.inefficiency > _even(self.target.size) and done < 3)
            )
            needed |= not done and len(self.mixture.shares) > 1 and count * self.target.cost < 0.02
            if not needed and (saving < count or (settled and self.inefficiency < 10)):
                return
            self._refit(grow=insist or (done > 0 and (heavy or self.inefficiency > enough)))
            self._look(count, 0.06)
            history.append(self.inefficiency)

    def _refit(self, grow: bool) -> None:
        points, weights, heights = self._training_set()
        mixture, size = self.mixture, self.target.size
        room = int(min(_MOST_COMPONENTS, 1 / float(weights @ weights) / (20 + 4 * size)))
        if grow and (most := min(room - len(mixture.shares), 1 + len(mixture.shares) // 2)) > 0:
            mixture = mixture_fit.split(mixture, points, weights, heights, most)
        mixture = mixture_fit.refit(mixture, points, weights, 1 if len(mixture.shares) == 1 else 6)
        self.mixture = mixture_fit.tune_tails(mixture, points, weights, heights)

    def _training_set(self) -> tuple[Floats, Floats, Floats]:
        """Return points, weights and log densities from all rounds, each by its effective size."""
        logs = []
        for draws in self._pool:
            weights = normalised(draws.log_weights)
            logs.append(np.log(np.maximum(weights / (weights @ weights), 1e-300)))
        weights = mixture_fit.tempered(np.concatenate(logs), 10 + 2 * self.target.size)
        # Light points are thinned at random, and the survivors stand for them.
        least = max(0.3 * float(weights @ weights), 1 / _MOST_POINTS)
        kept = np.flatnonzero(weights > least * self._rng.random(len(weights)))
        points = np.concatenate([draws.points for draws in self._pool])[kept]
        heights = np.concatenate([draws.heights for draws in self._pool])[kept]
        weights, finite = np.maximum(weights[kept], least), np.isfinite(heights)
        return points[finite], weights[finite] / weights[finite].sum(), heights[finite]

    def resample(self, count: int) -> Floats:
        """Return points that are nearly draws from the target, to start chains from."""
        weights = normalised(self.latest.log_weights)
        return self.latest.points[self._rng.choice(len(weights), count, p=weights)]
