"""The residuals of each kind of outcome, from its values and its fitted distribution."""

import numpy as np
from scipy import special

from smbayes._effects.marginal import Marginal
from smbayes._outcomes.kind import Outcome
from smbayes._posterior.normal import log_normal_interval
from smbayes._typing import Floats

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def pearson(outcome: Outcome, mean: Floats, alpha: float) -> Floats:
    """Return a count's or a binary outcome's residuals over their standard deviations."""
    residual = outcome.values - mean
    variance = mean * (1 + alpha * mean if outcome.kind.is_count else 1 - mean)
    return np.asarray(residual / np.sqrt(np.where(residual, variance, 1)))


def deviance(outcome: Outcome, mean: Floats, alpha: float) -> Floats:
    """Return the signed root of twice what a perfect mean would add to each log likelihood."""
    values = outcome.values
    if not outcome.kind.is_count:
        rest = special.rel_entr(1 - values, 1 - mean)
    elif alpha:
        rest = -(values + 1 / alpha) * (np.log1p(alpha * values) - np.log1p(alpha * mean))
    else:
        rest = mean - values
    half = np.maximum(special.rel_entr(values, mean) + rest, 0)
    return np.asarray(np.sign(values - mean) * np.sqrt(2 * half))


@np.errstate(all="ignore")
def generalised(outcome: Outcome, own: Marginal, sd: float, cutpoints: Floats) -> Floats:
    """Return the derivative of each row's log likelihood by its index, times any error variance.

    `own` is at one parameter point, and `sd` is that of its error before any `het()`.
    """
    kind, values, index = outcome.kind, outcome.values, own.index[0]
    if own.link and (kind.is_count or kind.truncated):
        mean, alpha = own.link.mean(own.place)[0], own.place.alpha
        return np.asarray((values - mean) / (1 if alpha is None else 1 + alpha[0] * mean))
    scale = sd * (1.0 if own.stretch is None else own.stretch[0])

    def between(lower: Floats | float, upper: Floats | float) -> Floats:
        low, high = (lower - index) / scale, (upper - index) / scale
        if own.link:
            return np.asarray(special.expit(low) - special.expit(-high))
        mass = log_normal_interval(low, high) + _LOG_ROOT_2PI
        return np.asarray(scale * (np.exp(-0.5 * low**2 - mass) - np.exp(-0.5 * high**2 - mass)))

    if kind.is_share:
        return values * between(0.0, np.inf) + (1 - values) * between(-np.inf, 0.0)
    if outcome.levels:
        cuts, level = np.r_[-np.inf, cutpoints, np.inf], values.astype(np.int64)
        return between(cuts[level], cuts[level + 1])
    return np.where(outcome.exact, outcome.lower - index, between(outcome.lower, outcome.upper))
