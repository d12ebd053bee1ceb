"""Reduced-form coordinates for equations with endogenous continuous or latent regressors.

With weak instruments, the structural coefficients and the errors' correlation form a funnel. The
data still pin down the equation *given its first stages' errors* v, as in a control function. So
the coordinates are those of that conditional equation. With R for the errors' correlations, j for
the equation, K for its first stages and X for its orthonormal design::

    g = inv(R_KK) R_Kj,    left = sqrt(1 - g' R_Kj)
    conditional coefficients = coefficients + sum_k g_k (sigma_j / sigma_k) X'v_k / n
    conditional sigma = sigma_j * left

A discrete outcome has no sigma, so its conditional coefficients and its cutpoints are divided by
``left`` instead. Everything is in the unit-free working parameters (see `parameters`).
"""

from dataclasses import dataclass, field

import numpy as np

from smbayes._data import graph
from smbayes._data.instruments import proxy, strength
from smbayes._data.weak_instruments import WEAK_F
from smbayes._kernels.pullback import Stages
from smbayes._posterior.centering import Products
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats

_STRONG_F = 40  # beyond it there is no funnel, and the change is not worth its cost


@dataclass(frozen=True)
class _Stage:
    """An equation, and the first stages (`sources`) that it is conditioned on.

    For source i, ``fitted[i] - coefficients @ overlap[i]`` is the projection ``X'v / n`` of its
    error on the equation's design, where the coefficients are the source's.
    """

    equation: int
    sources: list[int]
    fitted: list[Floats] = field(default_factory=list)
    overlap: list[Floats] = field(default_factory=list)


@dataclass(frozen=True)
class _Ridge:
    """Under a direct effect, the data fix the instruments' whole effect on the outcome.

    That confines the correlation and the direct effects' shares to a narrow curve. So the whole
    effect, along the first stage's fitted values, takes the place of the correlation's coordinate
    ``angle = arctanh(rho)``. It is ``start - lever * sinh(angle)``: see `FirstStages._lever`.

    Attributes
    ----------
    direct, first : ndarray
        The mean products of those values with the direct effects' columns and the first stage's.
    floor : float
        About the standard error of the whole effect. It keeps the Jacobian bounded.
    """

    products: Products
    direct: Floats
    first: Floats
    floor: float


class FirstStages:
    """The change of coordinates, made in place on (points, size) arrays.

    The object is false if it changes nothing. With `plain`, it never does.
    """

    def __init__(self, posterior: Posterior, *, plain: bool) -> None:
        self._parameters = posterior.parameters
        self._stages: list[_Stage] = []
        self.ridge: _Ridge | None = None
        needs = {j: equation.sources for j, equation in enumerate(posterior.data.equations)}
        for block in [] if plain else graph.blocks(needs):
            for j in (j for j in block if self._may_change(posterior, j)):
                self._add(posterior, j, [k for k in needs[j] if k not in block])

    def __bool__(self) -> bool:
        return bool(self._stages)

    def _may_change(self, posterior: Posterior, j: int) -> bool:
        """Say whether an equation can have a reduced form. In it, constraints would be curved."""
        own = [*self._parameters.equations[j].working, self._sigma(j)]
        touched = posterior.subspace.touched if posterior.subspace else None
        free = touched is None or not any(touched[at] for at in own if at is not None)
        return free and not posterior.data.equations[j].choice

    def _add(self, posterior: Posterior, j: int, sources: list[int]) -> None:
        """Condition equation j on its first stages, if that is worth its cost.

        It is where the instruments are not strong, several regressors are continuous or latent, or
        there is a direct effect. A first stage counts only if its error correlates with the
        equation's, and its outcome enters as a latent value or is seen exactly on all of the
        equation's rows.
        """
        data, equations = posterior.data, posterior.data.equations
        equation, latent = equations[j], {term.source: term for term in equations[j].latent}
        own = {k: np.flatnonzero(equation.member[equations[k].member]) for k in sources}
        size = len(equation.outcome.values)
        seen = [
            k
            for k in sources
            if self._parameters.structure.correlated(j, k)
            and (k in latent or equations[k].outcome.exact[own[k]].sum() == size)
        ]
        least = strength(data, j, seen, seen).f.min() if seen else np.inf
        products = self._parameters.centering.products if seen and equation.direct else None
        # Two regressors can be weak together when each is strong alone.
        several = sum(k in latent or equations[k].outcome.exact.all() for k in seen) > 1
        if least >= _STRONG_F and not several and not products:
            return
        weights = equation.weights.shares
        design = posterior.working_design(j, np.arange(size)) * weights[:, None]
        self._stages.append(stage := _Stage(j, seen))
        for k in seen:
            first = posterior.working_design(k, own[k])
            values = 0 * weights if k in latent else posterior.working_bounds(k, own[k])[0]
            stage.fitted.append(values @ design)
            stage.overlap.append(first.T @ design)
            if k in latent:
                stage.fitted[-1][latent[k].position] = 1
        if products and least > WEAK_F:
            controls = np.pad(
                products.controls, [(0, design.shape[1] - len(products.controls)), (0, 0)]
            )
            stage.overlap[0] = stage.overlap[0] @ controls @ controls.T
            first -= posterior.working_design(j, np.arange(size)) @ stage.overlap[0].T
            fitted = first @ ((weights * proxy(equations[seen[0]])) @ first)
            fitted *= weights / np.sqrt(weights @ fitted**2)
            outcome, error = proxy(equation), equation.count() ** -0.5
            outcome = outcome - outcome @ weights
            spread = np.sqrt(
                max(weights @ outcome**2 - ((outcome @ design @ controls) ** 2).sum(), 0)
            )
            # A whole effect near 0 leaves the curve wide, and may cross the singular point.
            if abs(fitted @ outcome) > 3 * error * spread:
                self.ridge = _Ridge(products, fitted @ products.matrix, fitted @ first, error)

    def arrays(self) -> Stages:
        """Return the stages as kernels take them, padded with zeros. A ridge is not among them."""
        starts = np.asarray(self._parameters.coefficient_start, dtype=np.int64)
        counts = np.array([len(stage.sources) for stage in self._stages], dtype=np.int64)
        shape, width = (len(counts), counts.max(initial=0)), np.diff(starts).max()
        found = Stages(
            np.array([stage.equation for stage in self._stages], dtype=np.int64),
            counts,
            np.zeros(shape, dtype=np.int64),
            np.zeros((*shape, width)),
            np.zeros((*shape, width, width)),
            np.zeros((len(counts), self._parameters.locations), dtype=bool),
            starts,
        )
        for s, stage in enumerate(self._stages):
            found.sources[s, : counts[s]] = stage.sources
            found.scaled[s, self._scaled(stage.equation)] = self._sigma(stage.equation) is None
            for i, overlap in enumerate(stage.overlap):
                found.fitted[s, i, : overlap.shape[1]] = stage.fitted[i]
                found.overlap[s, i, : len(overlap), : overlap.shape[1]] = overlap
        return found

    def to_structural(self, points: Floats, jacobian: Floats) -> None:
        """Turn reduced-form coordinates into working parameters, and add the log Jacobian."""
        if self.ridge:
            start, lever = self._lever(points)
            points[:, self._angle] = np.arcsinh((start - points[:, self._angle]) / lever)
            jacobian -= np.log(abs(lever) * np.cosh(points[:, self._angle]))
        corr = self._correlations(points)
        for stage in self._stages:
            slopes, left = _regress(corr, stage)
            if (sigma := self._sigma(stage.equation)) is None:
                points[:, self._scaled(stage.equation)] *= left[:, None]
                jacobian += len(self._scaled(stage.equation)) * np.log(left)
            else:
                points[:, sigma] -= np.log(left)
            points[:, self._coefficients(stage.equation)] -= self._control(points, stage, slopes)

    def to_reduced(self, points: Floats) -> None:
        """Turn working parameters into reduced-form coordinates."""
        corr = self._correlations(points)
        for stage in self._stages[::-1]:
            slopes, left = _regress(corr, stage)
            points[:, self._coefficients(stage.equation)] += self._control(points, stage, slopes)
            if (sigma := self._sigma(stage.equation)) is None:
                points[:, self._scaled(stage.equation)] /= left[:, None]
            else:
                points[:, sigma] += np.log(left)
        if self.ridge:
            start, lever = self._lever(points)
            points[:, self._angle] = start - lever * np.sinh(points[:, self._angle])

    @property
    def _angle(self) -> int:
        """The coordinate of the only correlation."""
        layers = self._parameters.structure.layers
        return self._parameters.locations + int(layers.partial[layers.order[-1]])

    def _lever(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the whole effect at an angle of 0, and how fast it falls with the angle's sinh."""
        assert self.ridge is not None
        ridge, stage, locations = (
            self.ridge,
            self._stages[0],
            points[:, : self._parameters.locations],
        )
        j, k, products = stage.equation, stage.sources[0], self.ridge.products
        unit = products.slopes.rows[:, self._coefficients(j)] @ stage.fitted[0]
        reach = products.shares(locations) @ (ridge.direct * unit)
        reach += points[:, self._coefficients(k)] @ ridge.first
        reach = np.copysign(np.hypot(reach, ridge.floor), reach)
        ratio = np.exp(self._log_sigma(points, j) - self._log_sigma(points, k))
        return products(locations) @ ridge.direct, reach * ratio

    def _coefficients(self, j: int) -> slice:
        return slice(*self._parameters.coefficient_start[j : j + 2])

    def _scaled(self, j: int) -> np.ndarray:
        """Return an equation's locations that are in units of its error: all but any shares."""
        own, products = self._parameters.equations[j].working, self._parameters.centering.products
        return np.setdiff1d(own, products.places) if products else own

    def _sigma(self, j: int) -> int | None:
        at = self._parameters.structure.layers.sigma[j]
        return None if at < 0 else self._parameters.locations + int(at)

    def _log_sigma(self, points: Floats, j: int) -> Floats:
        return np.zeros(len(points)) if (at := self._sigma(j)) is None else points[:, at]

    def _correlations(self, points: Floats) -> Floats:
        if not self._stages:
            return np.empty(0)
        unit = points.copy()
        sigmas = self._parameters.structure.layers.sigma
        unit[:, self._parameters.locations + sigmas[sigmas >= 0]] = 0
        return self._parameters.covariance(unit)

    def _control(self, working: Floats, stage: _Stage, slopes: Floats) -> Floats:
        """Return what conditioning on the first stages' errors adds to the coefficients."""
        own = self._log_sigma(working, stage.equation)
        total = np.zeros((len(working), len(stage.fitted[0])))
        for i, k in enumerate(stage.sources):
            slope = slopes[:, i] * np.exp(own - self._log_sigma(working, k))
            error = stage.fitted[i] - working[:, self._coefficients(k)] @ stage.overlap[i]
            total += slope[:, None] * error
        return total


def _regress(corr: Floats, stage: _Stage) -> tuple[Floats, Floats]:
    """Regress a standardised error on its first stages' errors, given (points, m, m) correlations.

    Return the (points, sources) slopes and the (points,) residual s.d.
    """
    among, with_own = corr[:, stage.sources][:, :, stage.sources], corr[:, stage.sources]
    slopes = with_own = with_own[:, :, stage.equation]
    if len(stage.sources) > 1:
        among = among + 1e-14 * np.eye(len(stage.sources))  # never singular, even far out
        slopes = np.linalg.solve(among, with_own[:, :, None])[:, :, 0].astype(float)
    return slopes, np.sqrt(1 - (slopes * with_own).sum(axis=1))
