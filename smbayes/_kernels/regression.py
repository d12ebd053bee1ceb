"""The regression steps of the families' samplers. Designs are (columns, rows).

A *normal* is a (k + 1, k) array: the lower triangle of a precision Q, and then a shift h. Once it
is factorised, or *whitened*, it holds Q's Cholesky factor L and ``solve(L, h)``.
"""

from typing import NamedTuple

from numpy.random import Generator

from smbayes._kernels.compile import routine
from smbayes._kernels.linalg import cholesky, dot, solve_lower, solve_upper
from smbayes._typing import Floats


class Coefficients(NamedTuple):
    """A normal prior."""

    precision: Floats
    shift: Floats  # precision @ mean


class Spread(NamedTuple):
    """The prior of an outcome's sigma, and of its correlation with another error."""

    sigma: Floats  # as `sigma_prior` takes it, or empty if sigma is 1
    eta: float  # of LKJ, or 0 if there is no correlation


@routine
def copy(source: Floats, target: Floats) -> None:
    """Copy numbers to the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@routine
def fill_index(design: Floats, coefficients: Floats, out: Floats) -> None:
    """Put `coefficients @ design` in `out`."""
    for i in range(len(out)):
        out[i] = 0.0
    for a in range(len(design)):
        column, coefficient = design[a], coefficients[a]
        for i in range(len(out)):
            out[i] += coefficient * column[i]


@routine
def fill_gram(columns: Floats, first: int, gram: Floats) -> None:
    """Fill the lower cross-products of the columns from `first` on. The others' do not change."""
    for a in range(first, len(columns)):
        for b in range(a + 1):
            gram[a, b] = dot(columns[a], columns[b], columns.shape[1])


@routine
def start_normal(prior: Coefficients, normal: Floats) -> None:
    """Set a normal to the prior."""
    for a in range(len(prior.shift)):
        copy(prior.precision[a], normal[a])
    copy(prior.shift, normal[-1])


@routine
def factorise(normal: Floats) -> float:
    """Whiten a normal in place, and return ``(h' inv(Q) h - log det(Q)) / 2``.

    Up to a constant, that is the log of the integral of ``exp(h'x - x'Qx / 2)``.
    """
    size = len(normal) - 1
    log_det = cholesky(normal, size)
    solve_lower(normal, normal[-1], size)
    return 0.5 * dot(normal[-1], normal[-1], size) - log_det


@routine
def draw_factorised(rng: Generator, normal: Floats, out: Floats) -> None:
    """Put a draw from a whitened normal in `out`."""
    for a in range(len(normal) - 1):
        out[a] = normal[-1, a] + rng.standard_normal()
    solve_upper(normal, out, len(normal) - 1)
