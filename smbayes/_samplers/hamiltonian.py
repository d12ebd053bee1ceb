"""Hamiltonian moves between tailored proposals, for posteriors that no mixture fits well.

The trajectories follow curved or skewed shapes, and the proposals jump between modes. Let ``R R'``
estimate the covariance of the density f. A trajectory draws a standard normal momentum v, and
repeats a leapfrog step, or *leap*, of length h::

    v += h / 2 * R' grad log f(x);    x += h R v;    v += h / 2 * R' grad log f(x)

Its end is accepted with probability ``min(1, exp(change in log f(x) - v'v / 2))``. A warm-up tunes
R and h.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from smbayes._samplers.mixture import balanced_root
from smbayes._samplers.options import ESS
from smbayes._samplers.pilot import MANY, Pilot
from smbayes._search.target import Leaping, Target, Trajectory
from smbayes._typing import Floats
from smbayes._workers import Workers

_ACCEPTANCE = 0.85
# The range of a trajectory's length, in standard deviations. `balanced_root` leaves the directions
# that are far from normal wider than 1, so it goes with longer ones.
_DURATIONS, _LONG_DURATIONS = (0.96, 2.4), (1.5, 5.0)
_MOST_LEAPS = 48
_DIVERGED = 50.0  # an error in the energy that no ordinary trajectory has
_MOST_DIVERGENT = 0.02
_OFFER_SECONDS = 0.005
_ALONE_SECONDS = 1e-4  # a density this expensive gives each chain a thread


@dataclass
class _Batch:
    """Chains that move in step."""

    rng: Generator
    points: Floats
    heights: Floats
    gradients: Floats
    offers: list[tuple[Floats, ...]] = field(default_factory=list)
    acceptance: float = 0.0
    short: int = 0  # trajectories of short leaps
    diverged: int = 0  # those of them that diverged


def follow(target: Target, path: Trajectory, root: Floats, leap: float, leaps: int) -> None:
    """Move chains along their trajectories, in place, by the target's gradients."""
    points, speed, gradients, alive, fastest = path
    kick = 0.5 * leap * gradients @ root
    for _ in range(leaps):
        speed += kick
        # The test is the same on the way back, so it keeps the move reversible.
        alive &= (speed**2).sum(axis=1) < fastest
        if not alive.any():
            break
        some = slice(None) if alive.all() else alive
        points[some] += leap * speed[some] @ root.T
        gradients[some] = target.gradient(points[some])
        kick = 0.5 * leap * gradients @ root
        speed += kick


class Hamiltonian:
    """Chains whose every step is a tailored proposal and then a trajectory. See `Sampler`."""

    name = "Tailored MH + HMC"
    burn = 10
    efficiency = 0.5

    def __init__(self, pilot: Pilot, chains: int, rng: Generator, workers: Workers) -> None:
        self._target = target = pilot.target.for_trajectories()
        self._proposal, points = pilot.proposal, pilot.resample(chains)
        self._floor = pilot.level - 40
        parts = np.split(points, chains if target.cost > _ALONE_SECONDS else 1)
        self._batches = [
            _Batch(own, part, target.log_density(part), target.gradient(part))
            for own, part in zip(rng.spawn(len(parts)), parts, strict=True)
        ]
        self._root: Floats = np.linalg.cholesky(pilot.mixture.moments()[1]).astype(float)
        self._leap = 0.5 * target.size**-0.25
        many = target.size > MANY
        self._durations = _LONG_DURATIONS if many else _DURATIONS
        windows = [30, 70, 30]
        workers.stage("Warm-up", chains * sum(windows), then=ESS / self.efficiency)
        for window in windows[:-1]:
            visited, gradients = self._warm(window, workers)
            if many and np.isfinite(gradients).all():
                self._root = balanced_root(self._root, visited, gradients)
            else:
                self._reshape(visited)
        self._warm(windows[-1], workers)
        for batch in self._batches:
            batch.short = batch.diverged = 0
        self.cost = min(self._durations[1] / self._leap, _MOST_LEAPS) * (2e-4 + 10 * target.cost)

    def _warm(self, steps: int, workers: Workers) -> tuple[Floats, Floats]:
        """Tune the length of a leap, and return the points visited and their gradients."""
        visited, gradients = [], []
        for step in range(steps):
            visited.append(self._step(workers))
            gradients += [batch.gradients.copy() for batch in self._batches]
            rate = np.mean([batch.acceptance for batch in self._batches])
            self._leap *= math.exp(2 * (rate - _ACCEPTANCE) / math.sqrt(step + 2))
        return np.concatenate(visited), np.concatenate(gradients)

    def _reshape(self, points: Floats) -> None:
        """Move the metric towards the covariance of these points, as far as their number allows."""
        scores = np.linalg.solve(self._root, (points - points.mean(axis=0)).T)
        cov, trust = scores @ scores.T / len(points), len(points) / (len(points) + 10 * len(scores))
        spread = np.diag(0.8 * np.diag(cov) + 0.2)
        self._root = self._root @ np.linalg.cholesky(trust * cov + (1 - trust) * spread)

    def advance(self, count: int, thin: int, workers: Workers) -> Floats:
        """Return the next (chains, count, size) points, `thin` steps apart."""
        kept = [[self._step(workers) for _ in range(thin)][-1] for _ in range(count)]
        return np.stack(kept, axis=1)

    def _step(self, workers: Workers) -> Floats:
        workers.map(self._move, self._batches)
        points = np.concatenate([batch.points for batch in self._batches])
        workers.advance(len(points))
        return points

    @np.errstate(all="ignore")
    def _move(self, batch: _Batch) -> None:
        """Advance some chains by one independence step and one trajectory."""
        self._jump(batch)
        rng, count = batch.rng, len(batch.points)
        # Leaps of many lengths reach into narrow places too.
        leap = self._leap * math.exp(rng.uniform(-1, 0.3))
        leaps = min(math.ceil(rng.uniform(*self._durations) / leap), _MOST_LEAPS)
        points, gradients = batch.points.copy(), batch.gradients.copy()
        speed = rng.standard_normal(points.shape)
        start = batch.heights - 0.5 * (speed**2).sum(axis=1)
        alive = np.ones(count, dtype=bool)
        path = Trajectory(points, speed, gradients, alive, 4 * (points.shape[1] + _DIVERGED))
        left = alive.copy()
        if isinstance(self._target, Leaping):
            left = self._target.leap(path, self._root, leap, leaps)
        if left.any():
            rest = Trajectory(points[left], speed[left], gradients[left], alive[left], path.fastest)
            follow(self._target, rest, self._root, leap, leaps)
            points[left], speed[left], gradients[left], alive[left] = rest[:4]
        energy, heights = 0.5 * (speed**2).sum(axis=1), np.full(count, -np.inf)
        if (alive := alive & np.isfinite(energy)).any():
            heights[alive] = self._target.log_density(points[alive], (start + energy)[alive] - 60)
        change = np.where(alive, heights - energy - start, -np.inf)
        batch.acceptance = float(np.exp(np.minimum(change, 0)).mean())
        if leap < self._leap / 2:
            batch.short += count
            batch.diverged += int((change < -_DIVERGED).sum())
        taken = change > -rng.standard_exponential(count)
        batch.points[taken], batch.heights[taken] = points[taken], heights[taken]
        batch.gradients[taken] = gradients[taken]

    def _jump(self, batch: _Batch) -> None:
        """Take an independence Metropolis-Hastings step from the tailored proposal."""
        count = len(batch.points)
        if not batch.offers:
            batch.offers = self._offers(batch.rng, count)
        points, heights, new = batch.offers.pop()
        old = self._proposal.log_density(batch.points)
        needed = batch.heights - old + new - batch.rng.standard_exponential(count)
        if (rough := (heights > needed) & (heights < new + self._floor)).any():
            heights[rough] = self._target.log_density(points[rough], needed[rough])
        if (taken := heights > needed).any():
            batch.points[taken], batch.heights[taken] = points[taken], heights[taken]
            batch.gradients[taken] = self._target.gradient(points[taken])

    def _offers(self, rng: Generator, count: int) -> list[tuple[Floats, ...]]:
        """Return several steps' proposals, with the target's log density and their own.

        They do not depend on the chains, and cost much less together. Where the log weight is below
        `_floor`, the target's may be only an upper bound.
        """
        steps = int(np.clip(_OFFER_SECONDS / (count * self._target.cost), 1, 64))
        points = self._proposal.draw(rng, steps * count)
        own = self._proposal.log_density(points)
        parts = points, self._target.log_density(points, own + self._floor), own
        return list(zip(*(np.split(part, steps) for part in parts), strict=True))

    def doubt(self) -> str | None:
        """Say if even short leaps diverge, which means a region that the chains cannot enter."""
        share = sum(batch.diverged for batch in self._batches) / (
            10 + sum(batch.short for batch in self._batches)
        )
        return f"{share:.0%} of its trajectories diverge" if share > _MOST_DIVERGENT else None
