"""Free coordinates: unbounded, and chosen so that the posterior is nearly normal in them.

The mode search and the tailored sampler use them. They are the unit-free working parameters (see
`parameters`), with three changes:

- Each cutpoint after the first is replaced by ``log(c[l] - c[l - 1])``, which keeps them in order.
- An equation with a weakly instrumented regressor takes its reduced form: see `first_stages`.
- Whatever the prior bounds is bent away from its bounds, over about one posterior s.d.

Those are the *whole* coordinates. Under constraints, the free ones are fewer, and span the part of
the whole ones that obeys them: see `subspace`.

A density in these coordinates is that of the working parameters times the Jacobian, whose log
`Coordinates.to_working` returns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from smbayes._kernels.pullback import Stages
from smbayes._posterior.first_stages import FirstStages
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints, Mask


@dataclass(frozen=True)
class _Bounds:
    """The constraints ``lower <= normals @ working <= upper``, as a smooth change of variable.

    `normals` is (constraints, size). With ``softplus(x) = log(1 + exp(x))`` and h for `bend`, a
    free value v along a normal becomes::

        v + h * softplus((lower - v) / h) - h * softplus((v - upper) / h)

    That is always between the bounds, and nearly v itself once v is a few h inside them. The
    change leaves ``held @ working`` as it is.
    """

    normals: Floats
    lower: Floats
    upper: Floats
    bend: float
    held: Floats

    @cached_property
    def _duals(self) -> Floats:
        duals = np.linalg.pinv(np.vstack([self.normals, self.held])).T
        return np.asarray(duals[: len(self.normals)], dtype=float)

    def take(self, which: Mask, bend: float) -> "_Bounds":
        return _Bounds(self.normals[which], self.lower[which], self.upper[which], bend, self.held)

    def enforce(self, points: Floats, jacobian: Floats) -> None:
        """Bend (points, size) values into the bounds, and add the log Jacobian, in place."""
        if len(self.normals):
            values = points @ self.normals.T
            below, above = (self.lower - values) / self.bend, (values - self.upper) / self.bend
            push, pull = np.logaddexp(0, below), np.logaddexp(0, above)
            points += self.bend * (push - pull) @ self._duals
            span = np.log(-np.expm1((self.lower - self.upper) / self.bend))
            jacobian += (span - push - pull).sum(axis=1)

    def undo(self, points: Floats) -> None:
        """Invert `enforce` in place. A value on or beyond a bound is first moved inside."""
        if len(self.normals):
            values = points @ self.normals.T
            margin = 1e-9 * np.minimum(self.bend, self.upper - self.lower)
            start = np.minimum(self.bend, (self.upper - self.lower) / 2)
            inside = np.where(values < self.lower + margin, self.lower + start, values)
            inside = np.where(values > self.upper - margin, self.upper - start, inside)
            gaps = np.array([self.lower - inside, inside - self.upper]) / self.bend
            below, above = np.log(-special.expm1(gaps))
            points += (inside - values + self.bend * (below - above)) @ self._duals


class Coordinates:
    """The map between (points, size) free coordinates and working parameters.

    With `bounded`, the prior's bounds are enforced. With `plain`, no equation takes its reduced
    form. The attributes hold positions in the vector of whole coordinates.

    Attributes
    ----------
    curved : ndarray
        Given these coordinates, the working locations are linear in the rest.
    moved : ndarray
        The coordinates that are not simply one working coefficient.
    angles : ndarray
        Those that are inverse hyperbolic tangents of partial correlations.
    shares : ndarray
        Those of direct effects, in units of their prior s.d.
    cuts : list of slice
        Each ordered equation's first cutpoint, and the logs of the gaps after it.
    simple : bool
        Whether the map has no bounds and no direct effects.
    """

    def __init__(self, posterior: Posterior, *, bounded: bool, plain: bool = False) -> None:
        parameters = posterior.parameters
        cuts = parameters.cutpoint_start
        self.cuts = [slice(*cuts[j : j + 2]) for j in np.flatnonzero(np.diff(cuts) > 1)]
        self._subspace = subspace = posterior.subspace
        self.cuts = subspace.cuts if subspace else self.cuts
        self._stages = stages = FirstStages(posterior, plain=plain)
        products, bounds = parameters.centering.products, _bounds(posterior, bounded)
        self.shares = products.places if products else np.zeros(0, dtype=np.int64)
        # The reduced form depends on the shares, so they are bounded before it is undone.
        early = np.asarray(bounds.normals[:, self.shares].any(axis=1))
        self._early, self._late = bounds.take(early, 0.7), bounds.take(~early, bounds.bend)
        self.simple = not len(bounds.normals) and not products
        curved = (np.arange(parameters.size) >= cuts[0]) | bounds.normals.any(axis=0)
        if subspace and len(bounds.normals):
            curved |= subspace.touched
        if stages and len(bounds.normals):
            curved[:] = True
        self.curved = np.flatnonzero(curved)
        self.moved = np.arange(parameters.size) if stages else self.curved
        sigmas = parameters.structure.layers.sigma
        angles = [i for i in range(parameters.structure.size) if i not in sigmas]
        self.angles = parameters.locations + np.array(
            [] if stages.ridge else angles, dtype=np.int64
        )

    def stage_arrays(self) -> Stages:
        """Return the reduced forms as kernels take them."""
        return self._stages.arrays()

    def to_whole(self, free: Floats) -> Floats:
        """Return the whole coordinates of free ones."""
        return self._subspace.to_whole(free) if self._subspace else free

    def along_free(self, derivatives: Floats) -> Floats:
        """Turn derivatives by the whole coordinates, on the last axis, into those by the free."""
        return derivatives @ self._subspace.basis if self._subspace else derivatives

    def among_free(self, places: Ints) -> Ints:
        """Return the free positions of some whole ones, less those that constraints settle."""
        return np.flatnonzero(np.isin(self._subspace.kept, places)) if self._subspace else places

    def to_working(self, free: Floats) -> tuple[Floats, Floats]:
        """Return the (points, size) working parameters, and the (points,) log Jacobians."""
        return self.from_whole(self.to_whole(free))

    def from_whole(self, whole: Floats) -> tuple[Floats, Floats]:
        """Return the same for whole coordinates. Cutpoints out of order have a Jacobian of NaN."""
        working, jacobian = whole.copy(), np.zeros(len(whole))
        for cuts in self.cuts:
            gaps = whole[:, cuts][:, 1:]
            working[:, cuts][:, 1:] = whole[:, cuts][:, :1] + np.cumsum(np.exp(gaps), axis=1)
            jacobian += gaps.sum(axis=1)
        self._early.enforce(working, jacobian)
        self._stages.to_structural(working, jacobian)
        self._late.enforce(working, jacobian)
        if self._subspace:
            jacobian[(working @ self._subspace.gaps.T <= 0).any(axis=1)] = np.nan
        return working, jacobian

    def to_free(self, working: Floats) -> Floats:
        """Return the free coordinates. A point is first moved within any bounds and constraints."""
        free = working.copy()
        self._late.undo(free)
        self._stages.to_reduced(free)
        self._early.undo(free)
        for cuts in self.cuts:
            free[:, cuts][:, 1:] = np.log(np.diff(free[:, cuts], axis=1))
        return self._subspace.to_free(free) if self._subspace else free


def _bounds(posterior: Posterior, wanted: bool) -> _Bounds:
    """Collect the prior's bounds on coefficients and log sigmas, with a bend of 1 / sqrt(n)."""
    parameters, prior = posterior.parameters, posterior.prior
    held = np.zeros((0, parameters.size))
    if not wanted:
        return _Bounds(held, np.zeros(0), np.zeros(0), 1.0, held)
    normals = np.pad(prior.bounded, [(0, 0), (0, parameters.structure.size)])
    lower, upper = prior.lower, prior.upper
    for at, low, high in prior.sigma_bounds():
        normals = np.vstack([normals, np.arange(parameters.size) == at])
        lower = np.append(lower, np.log(low) if low else -np.inf)
        upper = np.append(upper, np.log(high))
    if posterior.subspace and len(normals):
        held = linalg.null_space(posterior.subspace.basis.T).T
    return _Bounds(normals, lower, upper, posterior.data.nobs**-0.5, held)
