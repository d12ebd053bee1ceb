"""The marginal likelihood of any target, by the method that the user names."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from smbayes._evidence import estimators
from smbayes._evidence.estimate import LogIntegral, log_mean
from smbayes._samplers.mixture import Mixture, log_sum, moment_proposal
from smbayes._samplers.pilot import MANY, Pilot, propose
from smbayes._samplers.transport import Transported
from smbayes._search.modes import ModeSearch, explore
from smbayes._search.target import Target
from smbayes._typing import Floats
from smbayes._workers import Workers

METHODS = ["auto", "importance", "bridge", "chib", "chib-jeliazkov", "reciprocal", "laplace"]
GOAL = 0.015  # the numerical standard error that more draws are taken for
_BUDGET, _MOST_DRAWS, _MOST_HELD = 30.0, 1_000_000, 40_000  # nominal seconds, and points
_MOST_BRIDGED = 60_000  # proposals: beyond it, the posterior draws limit a bridge
_LAPLACE_ERROR = 0.2


@dataclass
class Integrand:
    """A target, with whatever a fit has already learnt of it.

    Attributes
    ----------
    draws : callable or None
        Returns the (chains, draws, size) posterior draws in the target's coordinates.
    proposal, log_weights
        The tailored sampler's, if it ran.
    find_modes : callable or None
        Finds the modes, where the usual search would not do.
    """

    target: Target
    rng: Generator
    workers: Workers
    draws: Callable[[], Floats] | None = None
    proposal: Mixture | None = None
    log_weights: Floats | None = None
    find_modes: Callable[[], ModeSearch] | None = None

    @cached_property
    def search(self) -> ModeSearch:
        """The target's modes."""
        if self.find_modes:
            return self.find_modes()
        return explore(self.target, [], 1e-6, self.workers)

    @cached_property
    def _ready(self) -> tuple[Target, Mixture]:
        """The target in its fastest form, and a proposal that owes nothing to the draws."""
        if self.proposal is not None:
            typical = self.proposal.draw(self.rng, 100)
            return self.target.near(typical, 4000, self.workers), self.proposal
        pilot = Pilot(self.target, self.search, 3000, self.rng, self.workers)
        pilot.adapt()
        return pilot.target, pilot.proposal

    def weigh(
        self, points: Floats, warp: bool, known: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the log target and the log weight at (count, size) points.

        The weight is ``f(x) / q(x)``, for the target ``f`` and the proposal ``q``. With `warp` it
        is ``(f(x) + f(x')) / (q(x) + q(x'))``, where ``x'`` mirrors ``x`` about the proposal's mean
        (Meng and Schilling 2002). `known` holds ``log f(x)``, if that is at hand.
        """
        target, proposal = self._ready

        def heights(where: Floats) -> Floats:
            step = int(np.clip(0.03 / target.cost, 1, 2048))
            parts = [where[at : at + step] for at in range(0, len(where), step)]
            return np.concatenate(self.workers.map(target.log_density, parts))

        own, density = heights(points) if known is None else known, proposal.log_density(points)
        if not warp:
            return own, own - density
        mirror = 2 * proposal.moments()[0] - points
        both = np.logaddexp(own, heights(mirror))
        return own, both - np.logaddexp(density, proposal.log_density(mirror))

    def fresh(self, count: int, warp: bool) -> Floats:
        """Return the log weights of new proposals, from about so many evaluations."""
        target, proposal = self._ready
        count = max(count // 2, 10) if warp else count
        self.workers.stage("Marginal likelihood", count)
        parts, step = [], 2**22 // target.size
        for at in range(0, count, step):
            new = propose(
                target, proposal, min(step, count - at), -math.inf, self.rng, self.workers
            )
            parts.append(self.weigh(new.points, True, new.heights)[1] if warp else new.log_weights)
        return np.concatenate(parts)

    def enough(
        self, warp: bool, goal: float = GOAL, start: Floats | None = None, most: int = _MOST_DRAWS
    ) -> Floats:
        """Return proposals' log weights, adding to `start` until `goal` or the budget is met.

        The goal is for the numerical standard error of the log of the mean weight.
        """
        found = self.fresh(self._affordable(2000), warp) if start is None else start
        for _ in range(4):
            nse = log_mean(found).nse
            if not goal < nse < math.inf:
                break
            more = self._affordable(min(1.2 * len(found) * (nse / goal) ** 2, most)) - len(found)
            if more < 100:
                break
            found = np.append(found, self.fresh(more * (1 + warp), warp))
        return found

    def _affordable(self, count: float) -> int:
        return int(min(count, max(_BUDGET / self._ready[0].cost, 500), _MOST_DRAWS))

    def held(self, warp: bool) -> tuple[Floats, float]:
        """Return the (chains, draws) log weights of posterior draws, and that of the densest."""
        assert self.draws is not None
        draws = self.draws()
        draws = draws[:, :: -(-draws[:, :, 0].size // self._affordable(_MOST_HELD))]
        points, target = draws.reshape(-1, draws.shape[2]), self._ready[0]
        if isinstance(target, Transported):
            points = target.from_original(points)
        heights, weights = self.weigh(points, warp)
        return weights.reshape(draws.shape[:2]), float(weights[heights.argmax()])


def marginal_likelihood(
    integrand: Integrand, method: str, *, draws: int | None, warp: bool, kind: str
) -> tuple[LogIntegral, str]:
    """Return the log integral by any method but Chib's, and the name of the one used.

    "auto" is importance sampling. If that is in doubt or imprecise, and the draws are not the
    tailored sampler's, bridge sampling is tried too.
    """
    if method == "laplace":
        return _laplace(integrand), method
    # The chains were made from the fit's own proposals, so only a plain average may reuse those.
    reuse = method in ("auto", "importance") and not warp
    # Runs that meet a rare, huge weight are discarded. For an awkward shape that biases the rest.
    awkward = integrand.proposal is None or len(integrand.proposal.shares) > 8
    start = integrand.log_weights if reuse and not awkward else None
    bridged = method != "importance" and integrand.log_weights is None
    most = _MOST_BRIDGED if bridged else _MOST_DRAWS
    fresh = (
        integrand.enough(warp, GOAL, start, most) if draws is None else integrand.fresh(draws, warp)
    )
    if method in ("auto", "importance"):
        found = estimators.importance(fresh)
        # Tailored draws miss whatever their proposal misses, so a bridge would only hide the doubt.
        if not (bridged and (found.doubts or found.nse > 2 * GOAL)):
            return found, "importance"
        other = estimators.bridge(fresh, integrand.held(warp)[0], kind)
        if draws is None and (other.doubts or other.nse > 3 * GOAL):
            again = _bridge_by_halves(integrand, warp, kind)
            other = again if again and (other.doubts or again.nse < other.nse) else other
        return (other, "bridge") if found.doubts or other.nse < found.nse else (found, "importance")
    held, focus = integrand.held(warp)
    if method == "bridge":
        return estimators.bridge(fresh, held, kind), method
    if method == "reciprocal":
        return estimators.reciprocal(fresh, held, kind), method
    return estimators.chib_jeliazkov(fresh, held, focus, kind), method


def _bridge_by_halves(integrand: Integrand, warp: bool, kind: str) -> LogIntegral | None:
    """Bridge from a proposal that half of the draws make to the other half, if they are enough.

    It serves where the mode lies in the neck of a funnel, far from the posterior's mass.
    """
    assert integrand.draws is not None
    first, second = np.array_split(integrand.draws(), 2, axis=1)
    target, gradients = integrand.target, None
    points = first.reshape(-1, target.size)
    if len(points) < 10 * target.size:
        return None
    if target.size > MANY:
        points = points[:: max(len(points) // (20 * target.size), 1)]
        parts = np.array_split(points, -(-len(points) // 64))
        gradients = np.concatenate([target.gradient(part) for part in parts])
    own = replace(integrand, draws=lambda: second, proposal=moment_proposal(points, gradients))
    found = estimators.bridge(own.enough(warp, most=_MOST_BRIDGED), own.held(warp)[0], kind)
    return None if found.doubts else found


def _laplace(integrand: Integrand) -> LogIntegral:
    """Sum Laplace's approximation over the modes. Its error is its distance from a simulation.

    In ``d`` dimensions a mode adds ``f(mode) (2 pi)**(d / 2) / sqrt(det(H))``, where ``H`` is minus
    the Hessian of ``log f``.
    """
    modes = integrand.search.modes
    value = float(
        log_sum(
            np.array([mode.log_mass for mode in modes if mode.converged] or [modes[0].log_mass])
        )
    )
    check = estimators.importance(integrand.enough(False, 2 * GOAL, integrand.log_weights))
    error = math.hypot(value - check.value, check.nse)
    reason = f"the posterior is not normal enough (simulation gives {check.value:.2f})"
    return LogIntegral(value, error, check.doubts).doubting(
        reason if error > _LAPLACE_ERROR else None
    )


def integrate(target: Target, rng: Generator, workers: Workers, goal: float = GOAL) -> LogIntegral:
    """Return the log integral of a target that has not been sampled, by importance sampling."""
    if not target.size:
        return LogIntegral(float(target.log_density(np.zeros((1, 0)))[0]))
    return estimators.importance(Integrand(target, rng, workers).enough(False, goal))
