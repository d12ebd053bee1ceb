"""Poisson and negative binomial distribution functions, as normal scores.

Arguments broadcast. `index` is the log of the mean, and `alpha` is None for a Poisson. Otherwise
the variance is ``mean + alpha * mean ** 2``. A score comes from the log of the nearer tail, so it
keeps its accuracy however far out it is.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from smbayes._kernels.links import count_sums
from smbayes._typing import Floats

_FAR = 1e4  # the largest score
_SUMMED = 200  # counts up to this have their probabilities added up
_TERMS = 60  # of a tail that underflows, before the rest is taken as geometric
_EXACT, _NODES = 10, np.polynomial.legendre.leggauss(32)
SUM_TERMS = _EXACT + 2 + len(_NODES[0])


def log_probability(count: Any, index: Any, alpha: Any) -> Floats:
    """Return the log probability of a count."""
    if alpha is None:
        return np.asarray(count * index - np.exp(index) - special.gammaln(count + 1))
    odds = index + np.log(alpha)
    powers = count * odds - (count + 1 / alpha) * np.logaddexp(0, odds)
    return np.asarray(log_ways(count, alpha) + powers)


def log_ways(count: Any, alpha: Any) -> Floats:
    """Return the log of a negative binomial's coefficient."""
    return np.asarray(-special.betaln(count + 1, 1 / alpha) - np.log(count + 1 / alpha))


def _ratio(count: Any, mean: Any, alpha: Any) -> Any:
    """Return the probability of the next count over that of this one."""
    spread = 1 if alpha is None else (1 + alpha * count) / (1 + alpha * mean)
    return mean / (count + 1) * spread


def _log_tail(count: Floats, index: Floats, alpha: Any, above: Any) -> Floats:
    """Return ``log P(Y > count)`` where `above` is true, and elsewhere ``log P(Y <= count)``."""
    if alpha is None:
        tail, mean = np.empty(count.shape), np.exp(index)
        for function, own in ((special.gammainc, above), (special.gammaincc, ~above)):
            tail[own] = function(count[own] + 1, mean[own])
    else:
        first, second = np.where(above, [count + 1, 1 / alpha], [1 / alpha, count + 1])
        odds = index + np.log(alpha)
        tail = special.betainc(first, second, special.expit(np.where(above, odds, -odds)))
    logs = np.log(tail)
    if (far := tail < 1e-280).any():
        own = None if alpha is None else alpha[far]
        logs[far] = _log_series(count[far] + above[far], index[far], own, above[far])
    return np.asarray(logs)


def _log_series(count: Floats, index: Floats, alpha: Any, above: Any) -> Floats:
    """Add up the probabilities from a count outwards, as multiples of its own."""
    total, term, mean = np.zeros(len(count)), np.ones(len(count)), np.exp(index)
    for step in range(_TERMS):
        down = np.where(count - step >= 1, 1 / _ratio(count - step - 1, mean, alpha), 0)
        ratio = np.where(above, _ratio(count + step, mean, alpha), down)
        total, term = total + term, term * ratio
    return log_probability(count, index, alpha) + np.log(total + term / (1 - ratio))


def _flat(count: Any, index: Any, alpha: Any) -> tuple[Floats, Floats, Any, tuple[int, ...]]:
    parts = np.broadcast_arrays(count, index, 1.0 if alpha is None else alpha)
    count, index, own = (np.asarray(part, dtype=float).ravel() for part in parts)
    return count, index, None if alpha is None else own, parts[0].shape


def _signed(log_tail: Floats, above: Any) -> Floats:
    found = special.ndtri_exp(np.minimum(log_tail, -1e-300))
    return np.clip(np.where(above, -found, found), -_FAR, _FAR)


@np.errstate(all="ignore")
def score(count: Any, index: Any, alpha: Any) -> Floats:
    """Return the score of ``P(Y <= count)``. Between whole counts it is smooth."""
    count, index, alpha, shape = _flat(count, index, alpha)
    above = np.log(count + 1) > index
    return _signed(_log_tail(count, index, alpha, above), above).reshape(shape)


@np.errstate(all="ignore")
def limits(counts: Floats, index: Floats, alpha: Any) -> tuple[Floats, Floats, Floats]:
    """Return the scores of some counts and of those before them, and their log probabilities.

    The shapes are (rows) for `counts`, (points, rows) for `index`, and (points, 1) for `alpha`.
    """
    small = np.minimum(counts, _SUMMED).astype(np.int64)
    mean, steps = np.exp(index), np.arange(small.max() + 1) + np.zeros((len(index), 1))
    if alpha is None:
        log_zero, odds, ratios = -mean, mean, 1 / (steps + 1)
    else:
        log_zero, odds = -np.log1p(alpha * mean) / alpha, mean / (1 + alpha * mean)
        ratios = (1 + alpha * steps) / (steps + 1)
    below, at, zero = np.empty(index.shape), np.empty(index.shape), np.exp(log_zero)
    count_sums(np.ascontiguousarray(odds), ratios, small, below, at)
    whole = (below + at) * zero
    upper, lower, logs = special.ndtri(whole), special.ndtri(below * zero), np.log(at) + log_zero
    if (far := (counts > _SUMMED) | ~(log_zero > -500) | ~(whole < 1 - 1e-4)).any():
        own = [np.broadcast_to(a, far.shape)[far] for a in (counts, index, alpha) if a is not None]
        upper[far], lower[far], logs[far] = _far_limits(*own)
    return upper, lower, logs


def _far_limits(counts: Floats, index: Floats, alpha: Any = None) -> tuple[Floats, Floats, Floats]:
    """Take the outer end from its tail, and add the count's own probability for the inner one."""
    above, logs = np.log(counts) > index, log_probability(counts, index, alpha)
    outer = _log_tail(np.maximum(counts - ~above, 0), index, alpha, above)
    outer[counts == 0] = -np.inf
    ends = _signed(outer, above), _signed(np.logaddexp(outer, logs), above)
    return np.where(above, *ends), np.where(above, *ends[::-1]), logs


@np.errstate(all="ignore")
def quantile(scores: Any, index: Any, alpha: Any) -> Floats:
    """Return the least count whose score is at least this."""
    found = np.zeros(np.broadcast_shapes(np.shape(scores), np.shape(index)))
    for count in range(64 if found.size > np.size(index) else 1):
        if not (beyond := scores > score(count, index, alpha)).any():
            return found + 0 * (scores + index)
        found += beyond
    filled = 1.0 if alpha is None else alpha
    parts = (np.broadcast_to(a, found.shape)[beyond] for a in (scores, index, filled))
    wanted, own, alphas = parts
    spread = None if alpha is None else alphas
    low, high = found[beyond] - 1, np.ceil(np.minimum(_range(own, spread)[1], 2.0**52))
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        under = score(middle, own, spread) < wanted
        low, high = np.where(under & (middle < high), middle, low), np.where(under, high, middle)
    found[beyond] = high
    return np.asarray(found + 0 * (scores + index))


def _range(index: Any, alpha: Any) -> tuple[Floats, Floats]:
    """Return counts beyond which there is no probability to speak of, from a gamma's tails."""
    mean = np.exp(index)
    unit = 1 if alpha is None else 1 + alpha * mean
    spread = np.sqrt(unit / mean)
    low = np.maximum(1 - spread**2 / 9 - 8 * spread / 3, 0) ** 3  # Wilson and Hilferty's cube
    return mean * low, mean * (1 + 8 * spread) + 30 * unit


def summation(start: int, index: Any, alpha: Any) -> Iterator[tuple[Floats, Any]]:
    """Yield scores z and weights w, such that ``sum(w * G(z))`` sums G over counts from `start`.

    G must be smooth, fall to 0, and be flat below the counts that can occur. The first terms are
    exact, and the rest is an integral with the first correction of Euler and Maclaurin.
    """
    for count in range(start, last := start + _EXACT):
        yield (found := score(count, index, alpha)), 1 - (count == last - 1) / 24
        if not (found < 7).any():
            return
    yield score(last, index, alpha), 1 / 24
    low, high = (np.maximum(end, last - 0.5) for end in _range(index, alpha))
    yield score(low, index, alpha), low - (last - 0.5)
    span = np.log(high / low) / 2
    for node, weight in zip(*_NODES, strict=True):
        place = low * np.exp(span * (node + 1))
        yield score(place, index, alpha), weight * span * place
