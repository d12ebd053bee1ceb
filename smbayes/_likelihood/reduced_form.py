"""Solving for latent regressors and linear feedback, and expanding direct effects.

With latent regressors the working outcomes are `w = G w + index + e`. So they have the mean
`A @ index` and the covariance `A @ cov @ A.T`, where `A = inv(I - G)`. A continuous regressor in a
loop is seen, so it stays in the index, and adds only a Jacobian.
"""

import copy
from dataclasses import dataclass

import numpy as np

from smbayes._data.endogenous_terms import BINARY, LATENT
from smbayes._posterior.centering import coefficients, inverses
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats, Ints


@dataclass(frozen=True)
class ReducedFormValues:
    """The reduced form at some parameter points, as response patterns take it.

    Attributes
    ----------
    locations : ndarray
        The working locations, and then the coefficients of any direct effects.
    mixing : ndarray or None
        The (points, m, m) matrices A, if there are latent regressors.
    shift : ndarray or None
        The (points, m) means of the errors, before solving, unless they are 0.
    """

    locations: Floats
    cov: Floats
    mixing: Floats | None = None
    shift: Floats | None = None

    def take(self, which: slice | Ints) -> "ReducedFormValues":
        """Return the values at some of the points."""
        parts = (None if own is None else own[which] for own in vars(self).values())
        return ReducedFormValues(*parts)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Gradients:
    """Derivatives by `ReducedFormValues`. The last location collects those by no parameter.

    `root` is by a (points, m, k) matrix R, where `R @ v` is added to the indices for some v.
    """

    locations: Floats
    cov: Floats
    mixing: Floats
    root: Floats


class ReducedForm:
    """The map from working parameters to the reduced form. It is false if nothing is solved."""

    def __init__(self, posterior: Posterior) -> None:
        data, parameters = posterior.data, posterior.parameters
        endogenous_terms = [
            (j, t)
            for j, e in enumerate(data.equations)
            for t in e.endogenous_terms
            if t.kind != BINARY
        ]
        self._users = np.array([j for j, _ in endogenous_terms], dtype=np.int64)
        self._sources = np.array([term.source for _, term in endogenous_terms], dtype=np.int64)
        self._latent = np.array([term.kind == LATENT for _, term in endogenous_terms], dtype=bool)
        places = [(parameters.equations[j], term.position) for j, term in endogenous_terms]
        units = parameters.scales[self._sources] / parameters.scales[self._users]
        self._rows = units[:, None] * coefficients(places, parameters.locations).rows
        self._products, self._size = parameters.centering.products, len(data.owners)
        weights = data.weights.multiplier
        self._loops = [
            (np.array(loop), member, float(weights[member].sum()))
            for loop in data.loops(binary=False)
            for member in [data.equations[loop[0]].member]
        ]

    def __bool__(self) -> bool:
        return bool(len(self._rows) or self._products)

    def without_loops(self) -> "ReducedForm":
        """Return a copy that has no Jacobians."""
        other = copy.copy(self)
        other._loops = []
        return other

    def _structure(self, locations: Floats, *, latent_only: bool) -> Floats:
        """Return I - G, with or without the continuous regressors of loops."""
        matrix = np.tile(np.eye(self._size), (len(locations), 1, 1))
        some = self._latent | (not latent_only)
        matrix[:, self._users[some], self._sources[some]] -= locations @ self._rows[some].T
        return matrix

    def solve(self, locations: Floats, cov: Floats) -> ReducedFormValues:
        """Return the reduced form of (points, locations) and (points, m, m) working parameters."""
        products = self._products
        longer = np.hstack([locations, products(locations)]) if products else locations
        if not self._latent.any():
            return ReducedFormValues(longer, cov)
        mixing = inverses(self._structure(locations, latent_only=True))
        return ReducedFormValues(longer, mixing @ cov @ mixing.mT, mixing)

    def jacobians(self, locations: Floats) -> list[tuple[np.ndarray, float, Floats]]:
        """Return each loop's rows, their count, and the log Jacobian to add to each of them.

        That is ``log|det(I - G)| - log|det(I - G_latent)|`` over the loop's equations, where G
        holds the coefficients of observed and latent regressors, and G_latent only the latter.
        """
        found = []
        for loop, rows, count in self._loops:
            whole, held = (
                np.linalg.slogdet(
                    self._structure(locations, latent_only=only)[:, loop][:, :, loop]
                )[1]
                for only in (False, True)
            )
            found.append((rows, count, whole - held))
        return found

    def pull_back(
        self, locations: Floats, cov: Floats, solved: ReducedFormValues, derivatives: Gradients
    ) -> tuple[Floats, Floats]:
        """Return the derivatives by the working locations and covariance, without the Jacobians.

        With the derivatives D by the reduced form's covariance and M by A, those by the structural
        covariance are ``A' D A``, and those by G are ``A' (M + 2 D A cov) A'``.
        """
        size = locations.shape[1]
        by_location, by_cov = derivatives.locations[:, :size], derivatives.cov
        if products := self._products:
            by_product = derivatives.locations[:, size:-1]
            by_location += by_product * products.slopes(locations) @ products.shares.rows
            by_location += by_product * products.shares(locations) @ products.slopes.rows
        if (mixing := solved.mixing) is None:
            return by_location, by_cov
        by_structure = mixing.mT @ (derivatives.mixing + 2 * by_cov @ mixing @ cov) @ mixing.mT
        by_term = self._latent * by_structure[:, self._users, self._sources]
        return by_location + by_term @ self._rows, mixing.mT @ by_cov @ mixing

    def jacobian_gradients(self, locations: Floats) -> Floats:
        """Return the derivatives of the loops' Jacobians by the working locations."""
        by_term = np.zeros((len(locations), len(self._rows)))
        for only, sign in ((False, -1), (True, self._latent)) if self._loops else ():
            inverse = inverses(self._structure(locations, latent_only=only))
            for loop, _, count in self._loops:
                inside = np.isin(self._users, loop) & np.isin(self._sources, loop)
                by_term += count * sign * inside * inverse[:, self._sources, self._users]
        return by_term @ self._rows
