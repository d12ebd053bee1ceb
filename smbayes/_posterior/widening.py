"""Widening the default prior where the fitted index is larger than it allows for.

In an orthonormal basis the default prior of the coefficients b is ``N(0, 2.5^2 I)``, and
``r = |b|`` is the root mean square of the index, in units of the outcome's scale. A skewed
regressor needs far more than 2.5, since a few rows with a huge index dominate X'X. So each equation
that is not linear is first fitted alone, without a prior and without its separated rows.

If that estimate has r above 2.5, let its information matrix H have the eigenvalues h_k, and let
``W = b'Hb`` be its Wald statistic. The prior's s.d. along eigenvector k is multiplied by::

    f_k = max(1, min(sqrt(W / h_k), r, (r / 2.5)^2))

The term in W makes the prior negligible beside the likelihood, and spares the directions that were
wide enough. The last term lets the factor start smoothly from 1. A common shift of the cutpoints
counts as one more direction. No change of units or coding alters any of this.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from smbayes._data.bounds import IndexBounds, binary_bounds, index_bounds
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.missing_regressors import MissingRegressor
from smbayes._data.separation import separate
from smbayes._data.weights import Weights
from smbayes._posterior.imputation import predictors
from smbayes._posterior.index_fit import IndexFit, fit_index
from smbayes._posterior.scaling import location_and_scale
from smbayes._priors import WIDTH
from smbayes._typing import Floats

_SCREEN_ROWS = 5000
_SCREEN_RIDGE = 1e-3  # only keeps separated directions finite


@dataclass(frozen=True)
class _Problem:
    """Bounds in the unit of the working outcome, and the number of observations behind each."""

    bounds: IndexBounds
    counts: Floats
    censored: bool


def with_widening(data: Dataset) -> Dataset:
    """Give each equation the widening of its default prior, if it needs any."""
    equations = [replace(equation, widening=widening(equation)) for equation in data.equations]
    missing_regressors = tuple(
        replace(regressor, prior_scale=_imputation_scale(data, regressor))
        for regressor in data.missing_regressors
    )
    return replace(data, equations=equations, missing_regressors=missing_regressors)


def _imputation_scale(data: Dataset, regressor: MissingRegressor) -> float:
    """Return the one factor that widens the prior of the probit which imputes a regressor."""
    if regressor.states is None:
        return 1.0
    values = regressor.numbers(data.columns[regressor.name])
    rows = np.flatnonzero(~np.isnan(values))
    bounds = binary_bounds(predictors(data, regressor)[rows], values[rows] == 1)
    found = _widening(bounds, data.weights.take(rows), False)
    return 1.0 if found is None else float(np.linalg.norm(found, 2))


def widening(equation: Equation) -> Floats | None:
    """Return the matrix F that widens an equation's default prior, or None if it needs none.

    The working slopes and cutpoints then have the prior covariance ``WIDTH^2 F F'``.
    """
    if equation.outcome.exact.all() or not equation.design.names:
        return None
    (location, scale), bounds = location_and_scale(equation), index_bounds(equation)
    scale *= equation.outcome.kind.spread
    lower, upper = ((end - location) / scale for end in (bounds.lower, bounds.upper))
    working = replace(bounds, lower=lower, upper=upper)
    return _widening(working, equation.weights, not equation.outcome.discrete)


def _widening(bounds: IndexBounds, weights: Weights, censored: bool) -> Floats | None:
    """Fit the index and return F. A small index or complete separation gives None."""
    counts = weights.multiplier[bounds.source]
    whole = _Problem(bounds, counts, censored)
    if _is_plainly_small(whole):
        return None
    separation = separate(bounds)
    if separation and separation.complete:
        return None
    limit, span = (separation.limit, separation.determined) if separation else (bounds, None)
    return _factor(whole, fit_index(limit, counts, censored, span=span), span)


def _is_plainly_small(problem: _Problem) -> bool:
    """Say whether a quick fit to some of the rows is well within the prior."""
    size, width = problem.bounds.matrix.shape
    rows = np.arange(0, size, max(size // max(_SCREEN_ROWS, 20 * width), 1))
    bounds, counts = problem.bounds.take(rows), problem.counts[rows]
    if bounds.levels is not None and len(np.unique(bounds.levels)) <= bounds.cutpoints:
        return False
    found = fit_index(bounds, counts, problem.censored, ridge=_SCREEN_RIDGE, tolerance=1e-4)
    return bool(np.linalg.norm(found.slopes) < 0.85 * WIDTH)


def _factor(problem: _Problem, found: IndexFit, span: Floats | None) -> Floats | None:
    """Return ``F = sum_k f_k v_k v_k'`` over the information's eigenvectors, or None.

    Under separation, `span` holds the directions that the likelihood determines. The others have no
    information, and take their factor from `_separated_reach`. Contrasts between cutpoints are
    widened by the s.d. of the fitted cutpoints, within the same limits.
    """
    width, cuts = len(found.slopes), len(found.cutpoints)
    size = float(np.linalg.norm(found.slopes))
    # The cutpoints are widened alike, which keeps the share of the prior that is in order.
    shared = linalg.block_diag(np.eye(width), np.full((cuts, min(cuts, 1)), max(cuts, 1) ** -0.5))
    estimate = np.append(found.slopes, found.cutpoints) @ shared
    information, axes = linalg.eigh(shared.T @ found.information @ shared)
    sound = np.ones(len(axes), dtype=bool)
    if span is not None:
        sound = np.linalg.norm(span.T @ shared @ axes, axis=0) > 0.5
    information = np.maximum(information, 1e-15 * information.max())
    along = (axes.T @ estimate)[sound]
    if size <= WIDTH or _is_nearly_separated(problem, found, along**2 @ (1 / information[sound])):
        return None
    most = min(float(np.linalg.norm(estimate)), (size / WIDTH) ** 2)
    factors = np.full(len(axes), _separated_reach(problem, found) / WIDTH)
    factors[sound] = np.sqrt(along**2 @ information[sound] / information[sound])
    spread = np.clip(found.cutpoints.std() if cuts else 1, 1, most)
    turned = shared @ axes
    rest = np.eye(width + cuts) - shared @ shared.T
    return np.asarray(turned * np.clip(factors, 1, most) @ turned.T + spread * rest)


def _is_nearly_separated(problem: _Problem, found: IndexFit, scaled_variance: float) -> bool:
    """Say whether the index is large on most rows, and yet its size is in doubt.

    That is the usual overshoot of a small sample, which the prior is there to restrain. The size
    r is in doubt if it is less than three standard errors above `WIDTH`. `scaled_variance` is
    ``b' inv(H) b``, which is r^2 times the variance of r.
    """
    size = np.linalg.norm(found.slopes)
    index = problem.bounds.design(np.arange(len(problem.counts))) @ found.slopes
    index -= np.median(found.cutpoints) if len(found.cutpoints) else 0
    skewed = np.average(abs(index) < size / 2.5, weights=problem.counts) > 0.5
    return bool(not skewed and size - 3 * scaled_variance**0.5 / size < WIDTH)


def _separated_reach(problem: _Problem, found: IndexFit) -> float:
    """Return the root mean square of the change that would put every row within its bounds.

    It is taken as the largest distance of an index from its bounds, times the root of the share of
    observations whose distance is above `WIDTH`.
    """
    bounds = problem.bounds
    index = bounds.design(np.arange(len(problem.counts))) @ found.slopes
    lower, upper = bounds.lower, bounds.upper
    if bounds.levels is not None:
        cuts = np.r_[0, found.cutpoints, 0]
        lower, upper = lower + cuts[bounds.levels], upper + cuts[bounds.levels + 1]
    outside = np.maximum(np.maximum(lower - index, index - upper), 0)
    return float(outside.max() * np.average(outside > WIDTH, weights=problem.counts) ** 0.5)
