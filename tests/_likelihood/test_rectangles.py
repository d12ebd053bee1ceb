"""Normal probabilities of boxes against mpmath and exact one-factor integrals."""

import re
from itertools import chain

import mpmath
import numba
import numpy as np
import pytest
from scipy import special, stats

from smbayes._kernels import normal, orthant
from smbayes._likelihood import series
from smbayes._likelihood.rectangle_gradients import rectangle_gradients
from smbayes._likelihood.rectangles import Accuracy, Rectangles
from smbayes._outcomes.normal_mass import log_between
from smbayes._posterior.normal import log_normal_interval
from tests.cases import slow

INF = np.inf


def rectangle(lower, upper, corr):
    ends = [None if end == -INF else np.array([[end]], dtype=float) for end in lower]
    limits = [np.array([[end]], dtype=float) for end in upper]
    return Rectangles(ends, limits, np.array([corr], dtype=float)).log_probability()[0, 0]


def one_factor(lower, upper, loadings):
    """Return the correlations of a one-factor model, and a box's log probability under them."""
    loadings, x = np.array(loadings), np.linspace(-70, 70, 400_001)[:, None]
    sd = np.sqrt(1 - loadings**2)
    inside = log_normal_interval((lower - x * loadings) / sd, (upper - x * loadings) / sd).sum(
        axis=1
    )
    total = special.logsumexp(inside + stats.norm.logpdf(x[:, 0])) + np.log(140 / 400_000)
    return np.outer(loadings, loadings) + np.diag(sd**2), total


def test_log_phi_is_exact_from_far_in_one_tail_to_the_other():
    x = np.concatenate([np.linspace(-60, 9, 5001), -np.logspace(2, 12, 11), [INF]])
    np.testing.assert_allclose(log_between(None, x), special.log_ndtr(x), rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("rho", [-0.6, 0.9999, *slow(0, 1e-3, 0.3, 0.93, -0.99, -0.99999)])
def test_two_dimensions_keep_relative_accuracy(rho):
    loadings = np.sqrt(abs(rho)) * np.array([1, np.sign(rho)])
    limits = [(0.3, -1), (2, -2.001), (1.5, 1.501), (-3, -3), (-5, 6), (-12, -9), (8, -40), (-2, 2)]
    for upper in np.array(limits, dtype=float):
        for lower in (np.array([-INF, -INF]), upper - [0.7, INF], upper - [1e-3, 2]):
            corr, expected = one_factor(lower, upper, loadings)
            assert rectangle(lower, upper, corr) == pytest.approx(expected, rel=1e-8, abs=2e-7)


@pytest.mark.parametrize(
    "loadings", [(0.5, 0.6, 0.7), (0, 0.9, -0.4), (0.99, -0.995, 0.98), (0.9999, 0.999, 0.3)]
)
def test_three_dimensions_keep_relative_accuracy(loadings):
    limits = [(0.3, -1, 0.5), (1, 1.01, 0.99), (-2, 2.2, -2), (-6, -5, 3), (2, 1, -25)]
    for upper in np.array(limits, dtype=float):
        for lower in (np.full(3, -INF), upper - [0.7, INF, 1.5]):
            corr, expected = one_factor(lower, upper, loadings)
            assert rectangle(lower, upper, corr) == pytest.approx(expected, rel=1e-8, abs=2e-7)


def test_three_dimensions_match_the_closed_form_at_the_origin():
    rng = np.random.default_rng(0)
    for _ in range(200):
        corr = np.corrcoef(rng.standard_normal((3, 4)))  # often nearly singular
        exact = 1 / 8 + np.arcsin(corr[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
        assert rectangle([-INF] * 3, [0, 0, 0], corr) == pytest.approx(np.log(exact), abs=1e-7)


@pytest.mark.parametrize("upper", [(0.3, -1, 0.5, 1, 0), (-7, -6, 2, -5, 0.5)])
def test_ghk_is_close_in_five_dimensions(upper):
    for lower in (np.full(5, -INF), np.array(upper) - [1, INF, 0.2, INF, 3]):
        corr, expected = one_factor(lower, np.array(upper), (0.5, 0.8, -0.6, 0.7, 0.3))
        assert rectangle(lower, upper, corr) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("upper", [(0.3, -1, 0.5, 1, 0), (-4, -3, 2, -3, 0.5)])
def test_the_simulators_derivatives_are_those_of_the_probability(upper):
    """Each row has other points, so their mean is held to exact faces and edges."""
    upper = [np.full((1, 200), float(end)) for end in upper]
    lower = [upper[0] - 1, None, upper[2] - 0.2, None, None]
    loadings = np.array([0.5, 0.8, -0.6, 0.7, 0.3])
    corr = (np.outer(loadings, loadings) + np.diag(1 - loadings**2))[None]
    many = Rectangles(lower, upper, corr)
    found = rectangle_gradients(many)
    exact = rectangle_gradients(many.pick(np.array([0]), np.array([0])), Accuracy.FULL)
    ours, theirs = ([*chain(*own.faces), own.first, own.second] for own in (found, exact))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a.mean(axis=-1), b[..., 0], atol=0.02, rtol=0.02)


def test_the_series_bound_covers_the_fifth_derivative():
    with mpmath.workdps(40):
        fifth = [mpmath.diff(lambda t: mpmath.log(mpmath.ncdf(t)), t, 5) for t in np.r_[-9:6:0.1]]
    assert 0.9 * series.FIFTH < max(map(abs, fifth)) < series.FIFTH


@pytest.mark.parametrize("kernel", [normal.log_cdfs, normal.log_intervals, orthant.bivariate])
def test_the_hot_loops_vectorise(kernel):
    (
        rectangle([-INF, -INF], [0, 0], np.eye(2)),
        rectangle([0], [1], [[1]]),
        rectangle([-INF], [1], [[1]]),
    )
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)  # cached code cannot be read
    fresh.compile(kernel.signatures[0])
    assert re.search(r"fdiv [a-z ]*<\d+ x double>", fresh.inspect_llvm(kernel.signatures[0]))
