"""A mixture's prior and posterior density, with any unit's own variance integrated out."""

import itertools
import math

import numpy as np
from numpy.random import Generator
from scipy import special

from smbayes._data.basis import orthonormalise
from smbayes._errors import InputError
from smbayes._estimation.families import FamilySpec
from smbayes._evidence.marginal import Integrand
from smbayes._families.mixture.em import new_state
from smbayes._families.mixture.layout import Layout
from smbayes._families.priors import Priors, default_words, in_units
from smbayes._families.reading import outcome_of
from smbayes._kernels import mixture
from smbayes._kernels.mixture import CONCENTRATION, UNIT_SCALE, UNIT_SHAPE
from smbayes._kernels.normal import LOG_ROOT_2PI
from smbayes._kernels.regression import Coefficients
from smbayes._priors import WIDTH
from smbayes._samplers.mixture import log_sum, moment_proposal
from smbayes._search.numeric import Numeric
from smbayes._typing import Floats
from smbayes._workers import Workers

_MOST_PERMUTED = 6


class MixturePosterior:
    """The prior is the same for every class, so the posterior is symmetric in their labels."""

    def __init__(self, family_spec: FamilySpec, layout: Layout, floor: float) -> None:
        (equation,), priors, self.layout = (
            family_spec.data.equations,
            Priors(family_spec.prior),
            layout,
        )
        order, values = layout.specific + layout.common + layout.own, outcome_of(equation)
        names = [equation.design.names[at] for at in order]
        basis = orthonormalise(equation.design.matrix[:, order], names, None, centred=False)
        level = np.zeros(len(order)) if basis.constant is None else values.mean() * basis.constant
        spread = float(values.std() if basis.constant is not None else (values**2).mean() ** 0.5)
        self._normal(basis.triangle / (WIDTH * spread), level, names, priors, spread)
        sigma = np.zeros(6)
        if layout.sigmas:
            sigma = priors.sigma("sigma", layout.scale / 2, 1.0, floor * layout.scale)
            sigma = in_units(sigma, layout.scale)
        else:
            scale = UNIT_SCALE * layout.scale**2
            priors.say("each unit's variance", f"inverse gamma({UNIT_SHAPE:g}, {scale:.3g})")
        priors.say("weights", f"Dirichlet({CONCENTRATION:g})")
        if layout.specific:
            priors.say("each unit's own terms", "flat")
        self.units = mixture.Units(
            layout.tail,
            layout.counts,
            len(layout.own),
            layout.sigmas,
            self._prior,
            sigma,
            np.zeros((0, 0)),
        )
        self.text, counts = priors.text(), layout.counts
        self.normals = priors.normals
        self._unit_constants = -counts * math.log(layout.scale)
        if not layout.sigmas:
            each = UNIT_SHAPE * math.log(UNIT_SCALE) - math.lgamma(UNIT_SHAPE)
            self._unit_constants += special.gammaln(UNIT_SHAPE + counts / 2) + each
            self._unit_constants -= counts * LOG_ROOT_2PI
        self._constant += self._unit_constants.sum()
        self.cost = 2e-6 + layout.classes * (
            1.5e-8 * len(counts) + 2e-10 * layout.tail.size * layout.tail.shape[1]
        )

    def _normal(
        self, triangle: Floats, level: Floats, names: list[str], priors: Priors, spread: float
    ) -> None:
        """Give each class the default marginal of its terms, and the rest theirs given the mean."""
        layout = self.layout
        common, own = np.split(np.arange(len(layout.specific), len(names)), [len(layout.common)])
        root, width = np.zeros((layout.size, layout.size)), len(own)
        shared = layout.places[0, width:]
        for places in layout.places[:, :width]:
            root[np.ix_(places, places)] = triangle[np.ix_(own, own)]
            root[np.ix_(shared, places)] = triangle[np.ix_(common, own)] / layout.classes
        root[np.ix_(shared, shared)] = triangle[np.ix_(common, common)]
        columns = np.concatenate([np.tile(own, layout.classes), common])
        root, mean = priors.normal(
            root, level[columns], [names[c] for c in columns], default_words(spread)
        )
        self._root, self._centre = root @ layout.matrix, root @ (mean - layout.origin)
        self._prior = Coefficients(self._root.T @ self._root, self._root.T @ self._centre)
        self._constant = np.linalg.slogdet(self._root)[1] - layout.size * LOG_ROOT_2PI
        self._constant += math.lgamma(layout.classes * CONCENTRATION)
        self._constant -= layout.classes * math.lgamma(CONCENTRATION)

    def at(self, point: Floats) -> mixture.State:
        """Return the state of a chain at a point."""
        state = new_state(self.layout)
        mixture.evaluate(self.units, state, point[None].copy(), np.empty(1))
        return state

    def log_density(self, points: Floats) -> Floats:
        """Return the log likelihood plus the log prior of the points' free coordinates."""
        layout, out = self.layout, np.empty(len(points))
        mixture.evaluate(self.units, new_state(layout), np.ascontiguousarray(points), out)
        scores = points[:, : layout.size] @ self._root.T - self._centre
        weights = CONCENTRATION * np.log(points[:, -layout.classes :]).sum(axis=1)
        return np.asarray(out + weights + self._constant - 0.5 * (scores**2).sum(axis=1))

    def unit_logs(self, point: Floats) -> Floats:
        """Return each unit's log likelihood at a point."""
        layout, squares = self.layout, self.at(point).squares
        if layout.sigmas:
            sigmas = point[layout.size : layout.size + layout.sigmas, None]
            logs = -layout.counts * (np.log(sigmas) + LOG_ROOT_2PI) - squares / (2 * sigmas**2)
        else:
            logs = -(UNIT_SHAPE + layout.counts / 2) * np.log(UNIT_SCALE + squares / 2)
        logs += np.log(point[-layout.classes :, None])
        return np.asarray(log_sum(logs) + self._unit_constants)

    def unit_means(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each unit's expected memberships, own coefficients and sigma, given a point."""
        layout, state = self.layout, self.at(point)
        shape = UNIT_SHAPE + layout.counts / 2
        sigmas = np.sqrt(UNIT_SCALE + state.squares / 2) / special.poch(shape - 0.5, 0.5)
        return (
            state.shares[0],
            layout.unit_coefficients(point, state.shares[0]),
            layout.scale * (state.shares[0] * sigmas).sum(axis=0),
        )

    def integrand(self, draws: Floats, rng: Generator, workers: Workers) -> Integrand:
        """Return a density with the posterior's integral, but only one of its symmetric images.

        Each point's mass is shared among its relabellings in proportion to a t that fits the draws.
        So the sum is right whether the images are far apart or overlap. With f for the posterior,
        q for the t and s for a relabelling, the density is ``k! f(x) q(x) / sum_s q(s(x))``.
        """
        layout = self.layout
        if layout.classes > _MOST_PERMUTED:
            raise InputError(
                f"A marginal likelihood needs every relabelling, so k is at most {_MOST_PERMUTED}. "
                "Use bic."
            )
        orders = [
            layout.permuted(np.array(o)) for o in itertools.permutations(range(layout.classes))
        ]
        points = layout.unreport(draws.reshape(-1, draws.shape[2]))
        guide = moment_proposal(layout.to_free(points))
        centre, root = guide.means[0], guide.roots[0]

        def shares(some: Floats) -> Floats:
            logs = np.array([guide.log_density(layout.to_free(some[:, order])) for order in orders])
            return logs - log_sum(logs)

        def density(scores: Floats) -> Floats:
            some = layout.from_free(centre + scores @ root.T)
            return self.log_density(some) + shares(some)[0] + constant

        constant = math.log(len(orders)) + np.log(np.diag(root)).sum()
        # The draws are given the labels that this density would give them.
        chosen = (shares(points) + rng.gumbel(size=(len(orders), len(points)))).argmax(axis=0)
        free = layout.to_free(np.take_along_axis(points, np.array(orders)[chosen], axis=1))
        scores = ((free - centre) @ guide.whiteners[0].T).reshape(*draws.shape[:2], -1)
        target = Numeric(density, 0 * centre, self.cost + 3e-7 * len(orders))
        target.other_starts = list(scores[:, -1])
        return Integrand(target, rng, workers, lambda: scores)
