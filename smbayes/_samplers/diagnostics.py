"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

Functions take (chains, draws, parameters) arrays and return one number for each parameter.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from smbayes._kernels.ranks import normal_scores
from smbayes._typing import Floats

_BLOCK = 2**16  # numbers handled at once, to stay in the cache


def bulk_ess_and_rhat(draws: Floats) -> Floats:
    """Return the bulk effective sample sizes and the R-hats, as two rows.

    Each chain is split in half, and a draw of rank r among S is replaced by its normal score,
    ``ndtri((r - 3/8) / (S + 1/4))``. R-hat is also computed from the draws' distances from their
    median, and the larger value counts.
    """
    total = draws.shape[0] * (draws.shape[1] // 2) * 2
    # A tied draw takes its average rank, which is a multiple of one half.
    scores = special.ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4))

    def measure(values: Floats) -> Floats:
        halves = _split(values)
        normal, folded = np.empty(halves.shape), np.empty(halves.shape)
        for own, bulk, far in zip(halves, normal, folded, strict=True):
            normal_scores(own.ravel(), scores, bulk.ravel(), far.ravel())
        return np.array([_ess(normal), np.maximum(_rhat(normal), _rhat(folded))])

    return _in_blocks(measure, draws)


def tail_ess(draws: Floats) -> Floats:
    """Return the smaller effective sample size of the 5% and the 95% quantile."""

    def measure(values: Floats) -> Floats:
        ends = np.quantile(values, [0.05, 0.95], axis=(1, 2), keepdims=True)
        return np.minimum(*(_ess(_split(values <= end).astype(float)) for end in ends))

    return _in_blocks(measure, draws)


def mean_error(draws: Floats) -> Floats:
    """Return the Monte Carlo standard error of the mean."""
    return _in_blocks(lambda v: v.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(_split(v))), draws)


def _in_blocks(measure: Callable[[Floats], Floats], draws: Floats) -> Floats:
    """Apply `measure` to (parameters, chains, draws) arrays, a few parameters at a time."""
    step = max(1, _BLOCK // (draws.shape[0] * draws.shape[1]))
    parts = (
        draws[:, :, at : at + step].transpose(2, 0, 1) for at in range(0, draws.shape[2], step)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.concatenate([measure(np.ascontiguousarray(part)) for part in parts], axis=-1)


def _split(values: Floats) -> Floats:
    half = values.shape[2] // 2
    return np.concatenate([values[:, :, :half], values[:, :, -half:]], axis=1)


def _rhat(values: Floats) -> Floats:
    """Return ``sqrt((N - 1) / N + B / W)`` for (parameters, chains, N) values.

    B is the variance of the chains' means, and W the mean of their variances.
    """
    length, means = values.shape[2], values.mean(axis=2)
    squares = np.einsum("pcd,pcd->pc", values, values) - length * means**2
    within = np.maximum(squares.mean(axis=1), 0) / (length - 1)
    return np.asarray(np.sqrt(means.var(axis=1, ddof=1) / within + (length - 1) / length))


def _ess(values: Floats) -> Floats:
    """Return ``M N / (1 + 2 * sum of autocorrelations)`` for (parameters, M, N) values.

    The sum is cut off by the initial monotone sequence of Geyer (1992).
    """
    from scipy import fft  # slow to import

    _, chains, length = values.shape
    means = values.mean(axis=2)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(values - means[:, :, None], size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, size)[:, :length] / length
    total = covariance[:, :1] + means.var(axis=1, ddof=1)[:, None]
    rho = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    rho[:, 0] = 1
    count = max((length - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    # The sum stops before the first pair that is not positive, and takes its even term only.
    ended = np.append(pairs[:, :-1] <= 0, np.ones((len(rho), 1), dtype=bool), axis=1)
    last = ended.argmax(axis=1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])
    time = 2 * kept.sum(axis=1) - 1 + np.maximum(rho[np.arange(len(rho)), 2 * last], 0)
    ess = chains * length / np.maximum(time, 1 / np.log10(chains * length))
    return np.where(total[:, 0] > 0, ess, 1.0)  # a chain that never moves is one draw
