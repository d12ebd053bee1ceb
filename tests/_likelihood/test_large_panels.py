"""Panels with a large sigma_u or two discrete outcomes, against exact integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import smbayes as smb
from smbayes._kernels import unit_pairs
from smbayes._likelihood import building, panel
from smbayes._likelihood.log_posterior import LogPosterior
from smbayes._likelihood.rectangles import FAINT, Rectangles, path_rules
from smbayes._workers import Workers
from tests.cases import assert_same_posterior, ignoring

PAIR = "a ~ x | b ~ x"


def persistent(sigma_u, units=300):
    """Return a panel in which most units never change their outcome."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(units), 6)
    x, e = rng.normal(size=(2, len(g)))
    y = x + sigma_u * (rng.normal(size=units)[g] - 0.6) + e > 0
    return pd.DataFrame({"g": g, "x": x, "y": 1 * y})


def on_a_grid(data, intercept, slope, sigma_u, count=1001, log_cdf=special.log_ndtr):
    """Return the log likelihood, with each intercept on an even grid."""
    v, sign = np.linspace(-7, 7, count), 2 * data.y.to_numpy()[:, None] - 1
    logs = log_cdf(sign * (intercept + slope * data.x.to_numpy()[:, None] + sigma_u * v))
    logs = logs.reshape(-1, 6, count).sum(axis=1) - v**2 / 2
    return (special.logsumexp(logs, axis=1) + np.log((v[1] - v[0]) / np.sqrt(2 * np.pi))).sum()


def pairs(units, rho=0.3):
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(units), rng.integers(1, 12, units))
    x, u = rng.normal(size=len(g)), rng.multivariate_normal([0, 0], [[0.8, 0.3], [0.3, 0.6]], units)
    e = u[g] + rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], len(g))
    return pd.DataFrame({"g": g, "x": x, "a": x + e[:, 0] > 0, "b": e[:, 1] - x / 2 > 0.7})


def target_of(data):
    posterior = smb.system(PAIR, data, groups="g")._system.posterior
    return LogPosterior(posterior, building.build_likelihood(posterior), with_prior=True)


@pytest.mark.parametrize("sigma_u", [5, 12])
def test_the_maximum_under_a_large_sigma_u_has_the_exact_likelihood(sigma_u):
    data = persistent(sigma_u)
    res = smb.probit("y ~ x", data, groups="g").fit(method="mle")
    assert res.converged
    assert res.llf == pytest.approx(on_a_grid(data, *res.params), abs=1e-4)


def test_so_has_that_of_a_logit():
    data = persistent(6, 150)
    res = smb.system("logit(y) ~ x", data, groups="g").fit(method="mle")
    assert res.converged
    exact = on_a_grid(data, *res.params, log_cdf=special.log_expit)
    assert res.llf == pytest.approx(exact, abs=1e-4)


def test_a_large_sigma_u_does_not_fall_back_on_gibbs():
    res = smb.probit("y ~ x", persistent(8, 150), groups="g").fit(seed=1, ess=400)
    assert res.converged
    assert "Tailored" in str(res.summary())


@pytest.mark.slow
def test_the_posterior_under_a_large_sigma_u_is_exact():
    data, prior = persistent(5, 100), smb.Prior(smb.Normal(0, 4), sigma_u=smb.Normal(0, 8))
    res = smb.probit("y ~ x", data, groups="g", prior=prior).fit(seed=1, ess=4000)
    # The intercept is a multiple of sigma_u, which leaves the grid's axes nearly independent.
    axes = np.linspace(-1.3, 0.1, 15), np.linspace(0, 2.2, 15), np.linspace(0.7, 2.9, 15)
    ratio, slope, log_sigma = (axis.ravel() for axis in np.meshgrid(*axes))
    points = np.column_stack([ratio * np.exp(log_sigma), slope, np.exp(log_sigma)])
    logs = np.array([on_a_grid(data, *point, 401) for point in points])
    weights = special.softmax(logs - points**2 @ [1 / 32, 1 / 32, 1 / 128] + 2 * log_sigma)
    mean = weights @ points
    assert (abs(res.params - mean) < 4 * res.diagnostics().mcse).all()
    np.testing.assert_allclose(res.bse, np.sqrt(weights @ (points - mean) ** 2), rtol=0.06)


@pytest.mark.parametrize("rho", [-0.59, -0.19, 0, 0.19, 0.38, 0.59, 0.9])
@pytest.mark.parametrize("rough", [False, True])
def test_pairs_of_cells_are_accurate_or_else_marked_as_bounds(rho, rough):
    limits, count = 1.6 * np.random.default_rng(0).standard_normal((2, 1, 700)), 700
    out, faint = np.zeros((2, 1, 1, count))
    layout = np.array([0, count]), np.arange(count), np.ones((1, 1)), np.zeros((2, 1, 1, count))
    unit_pairs.add_pair_logs(
        limits, np.array([1.0 * rho]), *layout, path_rules(), FAINT, rough, out, faint
    )
    exact = Rectangles([None, None], list(limits), np.array([[[1, rho], [rho, 1.0]]]))
    gaps, bounds = (out[0] - exact.log_probability())[0], faint[0, 0] > 0
    assert bounds.mean() < 0.05
    assert (gaps[bounds] > -1e-3).all()
    assert abs(gaps[~bounds]).max() < 2e-3
    assert abs(gaps[~bounds]).mean() < 5e-6


def test_the_kernels_for_pairs_agree_with_the_general_code(monkeypatch):
    target = target_of(pairs(250))
    points = target.start + np.random.default_rng(0).normal(0, 0.2, (2, target.size))
    values, gradients = target.log_density(points), target.gradient(points)
    monkeypatch.setattr(panel, "_paired", lambda *_: False)
    np.testing.assert_allclose(values, target.log_density(points), atol=1e-7, rtol=0)
    np.testing.assert_allclose(gradients, target.gradient(points), atol=1e-6)


def test_a_shortcut_keeps_its_stated_error_at_new_points_near_and_far(monkeypatch):
    monkeypatch.setattr(building, "_DEAR", 0)
    tuned = building.tuned(target_of(pairs(300)), Workers())
    fine = tuned.refined(tuned.known.around(), 2e-3)
    fine.known = mode = tuned.known
    short, rng = building.shortened(fine), np.random.default_rng(5)
    assert short.cost < 0.7 * fine.cost
    assert fine.likelihood.error < short.likelihood.error <= building.POSTERIOR
    points = rng.multivariate_normal(mode.point, mode.cov, 20)
    gaps = short.log_density(points) - fine.log_density(points)
    assert 0 < abs(gaps).max() < building.POSTERIOR
    far = mode.point + 10 * (points[:2] - mode.point)
    np.testing.assert_allclose(short.log_density(far), fine.log_density(far), atol=1e-3, rtol=0)


@pytest.mark.slow
def test_a_posterior_by_the_shortcut_is_that_of_gibbs(monkeypatch):
    monkeypatch.setattr(building, "_DEAR", 0)
    with ignoring():
        model = smb.system(PAIR, pairs(400), groups="g")
        assert_same_posterior(*(model.fit(method=m, seed=1) for m in ("gibbs", "tailored")))
