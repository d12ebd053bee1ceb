"""Free coordinates: unbounded, and chosen so that the posterior is nearly normal in them.

They are the working parameters with three changes.

- Cutpoints after the first are logs of gaps.
- An equation with an endogenous continuous regressor has the coefficients and the sigma that hold
  given that regressor's error. Those are reduced-form quantities, which the data pin down however
  weak the instrument is. The structural ones would form a funnel.
- Whatever the prior bounds is bent away from its bounds, over about one posterior s.d.
"""

import graphlib
from dataclasses import dataclass

import numpy as np
from scipy import special

from smbayes._data.identification import first_stage_f
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats

_STRONG_F = 40  # beyond it there is no funnel, and the change is not worth its cost


@dataclass(frozen=True)
class _FirstStages:
    """An equation's endogenous continuous regressors.

    For each, `fitted[i] - coefficients @ overlap[i]` projects its error on the equation's design.
    """

    equation: int
    sources: list[int]
    fitted: list[Floats]
    overlap: list[Floats]


class Coordinates:
    """The map between (points, size) free coordinates and working parameters.

    With `plain`, no equation takes its reduced form.

    Attributes
    ----------
    curved : ndarray
        Given these coordinates, the working locations are linear in the rest.
    moved : ndarray
        The coordinates that are not simply one working coefficient.
    """

    def __init__(self, posterior: Posterior, *, bounded: bool, plain: bool = False) -> None:
        self._parameters = parameters = posterior.parameters
        cuts = parameters.cutpoint_start
        self._cuts = [slice(*cuts[j : j + 2]) for j in np.flatnonzero(np.diff(cuts) > 1)]
        self._stages = [] if plain else _first_stages(posterior)
        self._normals, self._lower, self._upper = _bounds(posterior, bounded)
        self._duals = np.linalg.pinv(self._normals).T
        self._bend = posterior.data.nobs**-0.5
        curved = (np.arange(parameters.size) >= cuts[0]) | self._normals.any(axis=0)
        if self._stages and len(self._normals):
            curved[:] = True
        self.curved = np.flatnonzero(curved)
        self.moved = np.arange(parameters.size) if self._stages else self.curved

    def to_working(self, free: Floats) -> tuple[Floats, Floats]:
        """Return the working parameters, and the log of the Jacobian."""
        working, jacobian = free.copy(), np.zeros(len(free))
        for cuts in self._cuts:
            gaps = free[:, cuts][:, 1:]
            working[:, cuts][:, 1:] = free[:, cuts][:, :1] + np.cumsum(np.exp(gaps), axis=1)
            jacobian += gaps.sum(axis=1)
        corr = self._correlations(free)
        for stage in self._stages:
            slopes, left = _regress(corr, stage)
            if (sigma := self._sigma(stage.equation)) is None:
                own = self._parameters.blocks[stage.equation].working
                working[:, own] *= left[:, None]
                jacobian += len(own) * np.log(left)
            else:
                working[:, sigma] -= np.log(left)
            working[:, self._coefficients(stage.equation)] -= self._control(working, stage, slopes)
        if len(self._normals):
            values = working @ self._normals.T
            below, above = (self._lower - values) / self._bend, (values - self._upper) / self._bend
            push, pull = np.logaddexp(0, below), np.logaddexp(0, above)
            working += self._bend * (push - pull) @ self._duals
            span = np.log(-np.expm1((self._lower - self._upper) / self._bend))
            jacobian += (span - push - pull).sum(axis=1)
        return working, jacobian

    def to_free(self, working: Floats) -> Floats:
        """Return the free coordinates. A point outside the prior's bounds is first moved inside."""
        free = working.copy()
        if len(self._normals):
            values = free @ self._normals.T
            margin = 1e-9 * np.minimum(self._bend, self._upper - self._lower)
            start = np.minimum(self._bend, (self._upper - self._lower) / 2)
            inside = np.where(values < self._lower + margin, self._lower + start, values)
            inside = np.where(values > self._upper - margin, self._upper - start, inside)
            gaps = np.array([self._lower - inside, inside - self._upper]) / self._bend
            below, above = np.log(-special.expm1(gaps))
            free += (inside - values + self._bend * (below - above)) @ self._duals
        corr = self._correlations(free)
        for stage in self._stages[::-1]:
            slopes, left = _regress(corr, stage)
            free[:, self._coefficients(stage.equation)] += self._control(free, stage, slopes)
            if (sigma := self._sigma(stage.equation)) is None:
                free[:, self._parameters.blocks[stage.equation].working] /= left[:, None]
            else:
                free[:, sigma] += np.log(left)
        for cuts in self._cuts:
            free[:, cuts][:, 1:] = np.log(np.diff(free[:, cuts], axis=1))
        return free

    def _coefficients(self, j: int) -> slice:
        return slice(*self._parameters.coefficient_start[j : j + 2])

    def _sigma(self, j: int) -> int | None:
        at = self._parameters.structure.layers.sigma[j]
        return None if at < 0 else self._parameters.locations + int(at)

    def _correlations(self, points: Floats) -> Floats:
        if not self._stages:
            return np.empty(0)
        unit = points.copy()
        sigmas = self._parameters.structure.layers.sigma
        unit[:, self._parameters.locations + sigmas[sigmas >= 0]] = 0
        return self._parameters.covariance(unit)

    def _control(self, working: Floats, stage: _FirstStages, slopes: Floats) -> Floats:
        """Return what conditioning on the first stages' errors adds to the coefficients."""
        sigma = self._sigma(stage.equation)
        own = 0.0 if sigma is None else working[:, sigma]
        total = np.zeros((len(working), len(stage.fitted[0])))
        for i, k in enumerate(stage.sources):
            slope = slopes[:, i] * np.exp(own - working[:, self._sigma(k)])
            error = stage.fitted[i] - working[:, self._coefficients(k)] @ stage.overlap[i]
            total += slope[:, None] * error
        return total


def _regress(corr: Floats, stage: _FirstStages) -> tuple[Floats, Floats]:
    """Regress a standardised error on its first stages'. Return the slopes and the s.d. left."""
    among, with_own = corr[:, stage.sources][:, :, stage.sources], corr[:, stage.sources]
    slopes = with_own = with_own[:, :, stage.equation]
    if len(stage.sources) > 1:
        among = among + 1e-14 * np.eye(len(stage.sources))  # never singular, even far out
        slopes = np.linalg.solve(among, with_own[:, :, None])[:, :, 0].astype(float)
    return slopes, np.sqrt(1 - (slopes * with_own).sum(axis=1))


def _first_stages(posterior: Posterior) -> list[_FirstStages]:
    """Return the equations that have first stages, each after those of its own."""
    data, structure = posterior.data, posterior.parameters.structure
    equations = data.equations
    needs = {j: sorted(equation.endogenous) for j, equation in enumerate(equations)}
    stages = []
    for j in graphlib.TopologicalSorter(needs).static_order():
        stage, rows = _FirstStages(j, [], [], []), equations[j].member
        seen = [
            k
            for k in needs[j]
            if structure.correlated(j, k)
            and equations[k].outcome.exact[rows[equations[k].member]].sum() == rows.sum()
        ]
        # Two regressors can be weak together when each is strong alone.
        continuous = [k for k in seen if equations[k].outcome.exact.all()]
        if len(continuous) > 1 or any(first_stage_f(data, j, k, seen) < _STRONG_F for k in seen):
            for k in seen:
                at = np.flatnonzero(rows[equations[k].member])
                design = posterior.working_design(j, np.arange(len(at))) / equations[j].count()
                design *= 1 if (weights := equations[j].weights) is None else weights[:, None]
                stage.sources.append(k)
                stage.fitted.append(posterior.working_bounds(k, at)[0] @ design)
                stage.overlap.append(posterior.working_design(k, at).T @ design)
        stages += [stage] * bool(stage.sources)
    return stages


def _bounds(posterior: Posterior, wanted: bool) -> tuple[Floats, Floats, Floats]:
    """Return the prior's bounds, as `lower <= normals @ working <= upper`."""
    parameters, prior = posterior.parameters, posterior.prior
    if not wanted:
        return np.zeros((0, parameters.size)), np.zeros(0), np.zeros(0)
    normals = np.pad(prior.bounded, [(0, 0), (0, parameters.structure.size)])
    lower, upper = prior.lower, prior.upper
    for j in (
        [] if prior.covariance.wishart or prior.covariance.flat else parameters.structure.scaled
    ):
        low, high = prior.covariance.sigma[j, 2:]
        if low > 0 or high < np.inf:
            at = parameters.locations + parameters.structure.layers.sigma[j]
            normals = np.vstack([normals, np.arange(parameters.size) == at])
            lower = np.append(lower, np.log(low) if low else -np.inf)
            upper = np.append(upper, np.log(high))
    return normals, lower, upper
