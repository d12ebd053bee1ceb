"""Merton's filtered figures and evidence, against brute force and against refits."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ModelWarning

import smbayes as smb
from smbayes._families.merton.belief import given_the_others, log_likelihood
from tests.cases import slow
from tests.families import call, firm
from tests.merton import exact_filter

MONTHLY = {"rate": 0.03, "maturity": 2, "per_year": 12}


def monthly(seed, periods, **truth):
    return firm(np.random.default_rng(seed), periods, per_year=12, **truth)


def build(data, **options):
    return smb.merton("equity ~ debt", data, **MONTHLY | options)


def assert_posterior(found, values, shares):
    order, mean = np.argsort(values, axis=None), (shares * values).sum()
    sd = np.sqrt((shares * (values - mean) ** 2).sum())
    below = shares.ravel()[order].cumsum() - shares.ravel()[order] / 2
    assert found[["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=0.02 * sd)
    ends = np.interp([0.025, 0.975], below, values.ravel()[order])
    assert found[["lower", "upper"]].tolist() == pytest.approx(ends, abs=0.15 * sd)


@pytest.mark.parametrize("debt", [20, 80, 250])
@pytest.mark.parametrize(("error", "tolerance"), [(0.03, 2e-4), (0.3, 0.01)])
def test_the_likelihood_and_each_price_given_the_others_match_brute_force(debt, error, tolerance):
    data, grid = monthly(1, 30, error=error, debt=debt), np.linspace(2.5, 6.5, 1000)
    prices, params = build(data)._prices, np.array([[0.08, 0.25, error]])
    whole = exact_filter(data, *params[0], 12, grid)[0].sum()
    flat = stats.norm.logpdf(0, 0, 1e5)
    assert log_likelihood(prices, params)[0] - flat == pytest.approx(whole, abs=tolerance)
    terms = given_the_others(prices, params)[0]
    for date in (0, 11, 29):
        rest = exact_filter(data, *params[0], 12, grid, date)[0].sum()
        assert terms[date] == pytest.approx(whole - rest, abs=tolerance / 2)


@pytest.mark.parametrize("debt", [60, *slow(200)])
def test_with_large_errors_the_filter_and_the_evidence_match_brute_force(debt):
    data, grid = monthly(2, 16, error=0.25, debt=debt), np.linspace(3, 6, 240)
    normals = [
        smb.Normal(0.05, 0.1),
        smb.Normal(0.25, 0.08, 0.15, 0.4),
        smb.Normal(0.2, 0.1, 0.1, 0.4),
    ]
    prior = smb.Prior(coef=normals[0], sigma={"sigma": normals[1], "sigma_error": normals[2]})
    # Near default the probability turns on mu, so its quantiles need many nodes.
    points, weights = special.roots_hermitenorm(7 if debt < 100 else 30)
    axes = [list(zip(0.05 + 0.1 * points, weights / weights.sum(), strict=True))]
    for own in normals[1:]:
        points, weights = special.roots_legendre(10)
        points = own.lower + (own.upper - own.lower) * (points + 1) / 2
        weights = weights * stats.norm.pdf(points, own.mean, own.sd)
        axes.append(list(zip(points, weights / weights.sum(), strict=True)))
    params, weights = np.array(list(itertools.product(*axes))).transpose(2, 0, 1)
    runs = [exact_filter(data[:13], *point, 12, grid) for point in params]
    logs, shares = map(np.array, zip(*runs, strict=True))
    masses = weights.prod(axis=1)[:, None] * np.exp(logs.cumsum(axis=1))
    shares *= masses[:, -1:] / masses[:, -1].sum()

    found, (mu, sigma, _) = build(data, prior=prior).filter().iloc[12], params.T[:, :, None]
    assets = np.exp(grid) + 0 * mu
    equity = call(assets, debt, 0.03, 2, sigma)
    chance = stats.norm.cdf(np.log(debt), grid + 2 * mu - sigma**2, sigma * 2**0.5)
    assert_posterior(found["assets"], assets, shares)
    assert_posterior(found["equity"], equity, shares)
    assert_posterior(found["default_probability"], chance, shares)
    assert_posterior(found["credit_spread"], -np.log((assets - equity) / debt) / 2 - 0.03, shares)

    res = build(data[:13], prior=prior).fit(seed=1)
    exact = np.log(masses[:, -1].sum() / masses[:, 0].sum()) - np.log(data.equity[1:13]).sum()
    assert res.marginal_likelihood().value == pytest.approx(exact, abs=0.01)
    simulated = res.marginal_likelihood("bridge")
    assert simulated.value == pytest.approx(exact, abs=4 * simulated.nse)
    rest = [exact_filter(data[:13], *point, 12, grid, 5)[0].sum() for point in params]
    held_out = masses[:, -1].sum() / (weights.prod(axis=1) @ np.exp(rest)) / data.equity[5]
    assert res.loo().pointwise[5] == pytest.approx(np.log(held_out), abs=0.04)


def test_with_tiny_errors_near_default_the_filter_is_duans_posterior():
    data = monthly(3, 40, error=0, debt=160)
    sigmas = {"sigma": smb.Normal(0.25, 0.05), "sigma_error": smb.Normal(0, 1e-5)}
    found = build(data, prior=smb.Prior(coef=smb.Normal(0, 0.2), sigma=sigmas)).filter().iloc[24]
    equity = data.equity.to_numpy()[:25]
    mu, sigma = np.linspace(-0.9, 0.9, 181)[:, None], np.linspace(0.04, 0.55, 300)
    start = np.tile(equity + 160, (len(sigma), 1))
    each = sigma[:, None]
    assets = optimize.newton(lambda v: call(v, 160, 0.03, 2, each) - equity, start)
    upper = (np.log(assets / 160) + 0.06 + each**2) / (each * 2**0.5)
    drift = (mu - sigma**2 / 2)[:, :, None] / 12
    logs = stats.norm.logpdf(np.diff(np.log(assets)), drift, each / 12**0.5).sum(axis=2)
    logs -= np.log(assets * special.ndtr(upper)).sum(axis=1)
    shares = special.softmax(logs - (mu / 0.2) ** 2 / 2 - (sigma / 0.05 - 5) ** 2 / 2)
    chance = stats.norm.cdf(np.log(160 / assets[:, -1]), 2 * mu - sigma**2, sigma * 2**0.5)
    assert_posterior(found["default_probability"], chance, shares)
    assert_posterior(found["mu"], mu[:, 0], shares.sum(axis=1))
    assert_posterior(found["sigma"], sigma, shares.sum(axis=0))
    assert_posterior(found["assets"], assets[:, -1], shares.sum(axis=0))


def test_nothing_later_changes_a_filtered_figure():
    data = monthly(4, 30).assign(r=np.linspace(0.01, 0.05, 30))
    other = data.copy()
    other.loc[20:, ["equity", "debt", "r"]] *= [0.2, 1.5, 4]
    first, changed, cut = (build(own, rate="r").filter() for own in (data, other, data[:20]))
    for table in (changed, cut):
        pd.testing.assert_frame_equal(table[:20], first[:20], rtol=1e-12)
    assert first[:9].isna().all(axis=None)
    assert np.isfinite(changed[9:]).all(axis=None)
    assert (changed.assets[20:] != first.assets[20:]).all(axis=None)


@pytest.mark.parametrize("case", slow("rates", "exact", "distress", "wrong price", "crash"))
def test_a_filtered_figure_is_that_of_a_fit_that_ends_there(case):
    truth = {"exact": {"error": 0}, "distress": {"error": 0.15, "debt": 200}}.get(case, {})
    data = monthly(5, 50, **truth).assign(r=np.linspace(0, 0.5, 50) if case == "rates" else 0.03)
    data.loc[27, "equity"] *= 8 if case == "wrong price" else 1
    data.loc[28:, "equity"] *= 0.2 if case == "crash" else 1
    found = build(data, rate="r").filter().iloc[29]
    res = build(data[:30], rate="r").fit(seed=1, ess=2000)
    for name in ("mu", "sigma"):
        assert abs(found[name, "mean"] - res.params[name]) < 4 * res.bse[name] / 2000**0.5
    for name in ("assets", "default_probability", "credit_spread"):
        last = getattr(res, name)().iloc[-1]
        assert abs(found[name, "mean"] - last["mean"]) < 4 * last.sd / 500**0.5
        assert found[name, "sd"] == pytest.approx(last.sd, rel=0.25)


def test_errors_too_large_for_the_filter_are_reported():
    with pytest.warns(ModelWarning, match="only rough"):
        build(monthly(6, 20, error=1.5)).filter()
