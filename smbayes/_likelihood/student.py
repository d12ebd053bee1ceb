"""Multivariate t errors: normal ones whose precision has a gamma factor on each row.

The e exact cells have a multivariate t density. With their sum Q of squared standardised residuals,
and df degrees of freedom, the factor f given those cells and the row's likelihood are::

    f ~ Gamma(shape = (df + e) / 2, rate = (df + Q) / 2)
    L = t density * E[P(sqrt(f) * lower < Z < sqrt(f) * upper)]

The expectation is by Gauss-Hermite quadrature on the gamma's quantiles. Each row tilts that gamma
towards the small values that a distant rectangle needs, so tails keep their relative accuracy.
"""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from smbayes._likelihood.derivatives import TileGradients, gradients, tile_gradients
from smbayes._likelihood.integrated import Integrated, hermite, posterior_shares, row_terms
from smbayes._likelihood.patterns import ConditionalMoments, ResponsePattern, RowCopies, Tile
from smbayes._likelihood.rectangle_gradients import rectangle_gradients
from smbayes._likelihood.rectangles import Accuracy, Rectangles, is_faint
from smbayes._posterior.error_distributions import StudentT
from smbayes._posterior.posterior import Posterior
from smbayes._typing import Floats

_NORMAL_DF = 1e6  # beyond it, differences of log gammas lose their digits
FIRST_NODES, MOST_NODES = 6, 150


def gamma_nodes(shape: Floats, count: int) -> tuple[Floats, Floats]:
    """Return (points, nodes) values of gammas with a rate of 1, and the nodes' log weights."""
    return _gamma_nodes(tuple(shape.tolist()), count)


# Quantiles are dear, and every tile of rows and every node of a unit asks for the same ones.
@functools.lru_cache(maxsize=8)
def _gamma_nodes(shapes: tuple[float, ...], count: int) -> tuple[Floats, Floats]:
    (nodes, logs), shape = hermite((count,)), np.array(shapes)[:, None]
    tail, low = special.ndtr(-abs(nodes[:, 0])), nodes[:, 0] < 0
    values = np.empty((len(shape), len(tail)))
    values[:, low] = special.gammaincinv(shape, tail[low])
    values[:, ~low] = special.gammainccinv(shape, tail[~low])
    values.flags.writeable = logs.flags.writeable = False
    return values, logs


def degrees_of_freedom(working: Floats) -> Floats:
    """Return the (points, 1) df, given the working values of their block."""
    return np.minimum(2 + np.exp(working), _NORMAL_DF)


def by_working_df(df: Floats, weight: Any, moments: Floats) -> Floats:
    """Return the (points, 1) derivatives by that working value, by Fisher's identity.

    `moments` is the weighted sum over the rows of ``E[log f - f]``, and `weight` that of 1.
    """
    by_df = (weight * (1 + np.log(df / 2) - special.digamma(df / 2))[:, 0] + moments) / 2
    return np.asarray(by_df[:, None] * (df - 2) * (df < _NORMAL_DF))


def log_student(df: Floats, exact: int, squares: Floats) -> Floats:
    """Return the log t density of so many cells, over the standard normal's at 0."""
    half = exact / 2
    constant = np.log(special.poch(df / 2, half % 1)) - half * np.log(df / 2)
    constant += np.log(df / 2 + half % 1 + np.arange(int(half))).sum(axis=1, keepdims=True)
    # log1p takes several times as long, and only a large df needs its digits.
    logs = np.log(1 + squares * (1 / df)) if df.max() < 1e3 else np.log1p(squares / df)
    return np.asarray(constant - (df / 2 + half) * logs)


@dataclass(frozen=True)
class GammaFactors:
    """Some rows' (points, nodes, rows) factors with their shares, and their rectangles at each.

    `faint` is the share of each row's nodes at which its probability is only a bound.
    """

    values: Floats
    shares: Floats
    rectangles: list[Rectangles]
    log_mass: Floats
    faint: Floats


def gamma_factors(
    rectangles: list[Rectangles], shape: Floats, rate: Floats, count: int, accuracy: Accuracy
) -> GammaFactors:
    """Average a product of rectangle probabilities over a gamma factor with this shape and rate.

    The `count` nodes are those of the rate ``rate + tilt``. Each rectangle adds to the tilt half
    its largest squared distance from 0 along an axis. The ratio of the two densities at f,
    ``exp(tilt * f) / (1 + tilt / rate) ** shape``, corrects the nodes' weights.
    """
    tilt = np.zeros(rate.shape)
    for own in rectangles:
        outside = [-end for end in own.upper] + [end for end in own.lower if end is not None]
        tilt += 0.5 * np.maximum(np.maximum.reduce(outside), 0) ** 2
    nodes, log_weights = gamma_nodes(shape[:, 0], count)
    values = nodes[:, :, None] * (1 / (rate + tilt))[:, None]
    stretch = np.sqrt(values)
    rectangles = [own.copies(lambda _, limit: limit * stretch) for own in rectangles]
    logs = [own.log_probability(accuracy).reshape(values.shape) for own in rectangles]
    total, shares = posterior_shares(sum(logs, values * tilt[:, None] + log_weights[:, None]))
    faint = np.zeros(rate.shape)
    for own, found in zip(rectangles, logs, strict=True):
        if len(own.upper) > 1:
            faint += (shares * is_faint(found)).sum(axis=1)
    return GammaFactors(values, shares, rectangles, total - shape * np.log1p(tilt / rate), faint)


class StudentLikelihood(Integrated):
    """The likelihood with multivariate t errors. See `Likelihood`."""

    block = StudentT

    def __init__(self, posterior: Posterior) -> None:
        rows, term, weights = row_terms(posterior)
        if not all(equation.outcome.exact.all() for equation in posterior.data.equations):
            self.rule = (FIRST_NODES,)
        super().__init__(posterior, RowCopies(rows), term, weights)

    def _with(self, rule: tuple[int, ...]) -> Self | None:
        return super()._with(rule) if rule[0] <= MOST_NODES else None

    def _values(self, locations: Floats, cov: Floats, accuracy: Accuracy) -> tuple[Floats, Floats]:
        solved = self._reduced_form.solve(locations, cov)
        df = degrees_of_freedom(locations[:, self._block_places])
        out, faint = np.empty((len(cov), self._rows)), np.zeros(len(cov))
        for pattern in self.patterns:
            moments, shape = pattern.moments(solved), (df + pattern.exact) / 2
            for tile in pattern.tiles:
                squares = (pattern.residuals(moments, tile) ** 2).sum(axis=1)
                value = log_student(df, pattern.exact, squares)
                value -= self._log_scale(pattern, moments)[:, None]
                if pattern.bounded:
                    rectangles, rate = [pattern.rectangles(moments, tile)], (df + squares) / 2
                    found = gamma_factors(rectangles, shape, rate, self.rule[0], accuracy)
                    value, faint = value + found.log_mass, faint + found.faint.sum(axis=1)
                out[:, tile.rows] = value
        return out, faint

    def _gradients(
        self, locations: Floats, cov: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Floats]:
        solved, sums = self._reduced_form.solve(locations, cov), np.zeros(len(cov))
        df = degrees_of_freedom(locations[:, self._block_places])

        def measure(
            pattern: ResponsePattern, moments: ConditionalMoments, tile: Tile
        ) -> TileGradients:
            residuals, weights = pattern.residuals(moments, tile), self._weights[tile.rows]
            shape, rate = (df + pattern.exact) / 2, (df + (residuals**2).sum(axis=1)) / 2
            mean, mean_log, derivatives = shape / rate, special.digamma(shape) - np.log(rate), None
            if pattern.bounded:
                rectangles = [pattern.rectangles(moments, tile)]
                found = gamma_factors(rectangles, shape, rate, self.rule[0], accuracy)
                mean = (found.shares * found.values).sum(axis=1)
                mean_log = (found.shares * np.log(found.values)).sum(axis=1)
                derivatives = rectangle_gradients(found.rectangles[0], accuracy).averaged(
                    found.shares, found.values**0.5
                )
            sums[:] += (mean_log - mean) @ weights
            return tile_gradients(residuals, derivatives, weights, weights.sum(), mean)

        derivatives = gradients(self.patterns, solved, measure)
        by_location, by_cov = self._reduced_form.pull_back(locations, cov, solved, derivatives)
        by_location[:, self._block_places] = by_working_df(df, self._weights.sum(), sums)
        return by_location, by_cov
