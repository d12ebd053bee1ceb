"""Integrals that nest, against sums over fine grids, the specialised likelihoods and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from smbayes._likelihood.copula_panel import CopulaPanelLikelihood
from smbayes._likelihood.nested import NestedLikelihood
from tests import nested
from tests._likelihood.test_options import at_start, model_of
from tests.cases import (
    SYSTEMS,
    assert_gradient,
    ignoring,
    log_posterior,
    outcomes,
    slow,
)

CASES = ["linear: panel t", "linear: panel impute", "linear: t impute", "linear: panel t impute"]
CASES += ["het linear: t", "het tobit: t impute", "het probit: t", "het oprobit: impute"]
CASES += [f"{kind}: impute" for kind in ("logit", "ologit", "poisson", "negbin", "truncreg")]
CASES += slow("het tobit: panel t", "het probit: panel t impute", "poisson: panel impute")
CASES += slow("logit: panel impute", "het truncreg: panel impute", "negbin: panel impute")


def read(case, size):
    kind, layers = case.split(": ")[0], case.split(": ")[1].split()
    params = nested.truth(kind, layers)
    data = nested.sample(kind, layers, params, size)
    return kind, layers, params, data, nested.model(kind, layers, data)


def at_truth(model, params, tolerance):
    """Return the likelihood and a point, at which x does not depend on the other regressors."""
    point = model._system.posterior.parameters.split(params[model.exog_names].to_numpy(float)[None])
    return model._system.likelihood.refined(*point, tolerance), point


@pytest.mark.parametrize("case", CASES)
def test_each_term_is_a_sum_over_fine_grids(case):
    kind, layers, params, data, model = read(case, 28)
    likelihood, point = at_truth(model, params, 3e-4 if "panel" in layers else 1e-6)
    expected = [
        np.log(prior @ np.prod([own.sum(axis=1) for own in joint], axis=0))
        for *_, prior, joint in nested.tables(kind, layers, params, data)
    ]
    # The density of x is that of its standardised values.
    seen = data.x.notna().groupby(data.unit if "panel" in layers else data.index).sum()
    expected += seen.to_numpy() * np.log(data.x.std(ddof=0)) * ("impute" in layers)
    found = likelihood.terms(*point)[0]
    np.testing.assert_allclose(found, expected, atol=3e-4 if "panel" in layers else 1e-5)
    direction = np.random.default_rng(0).standard_normal(point[0].shape[1] + 4)
    by_location, by_cov = likelihood.gradients(*point)
    turn = (direction[-4:].reshape(2, 2) + direction[-4:].reshape(2, 2).T) * [
        [0, 1],
        [1, "sigma(y)" in params],
    ]
    ahead, behind = (
        likelihood(point[0] + h * direction[:-4], point[1] + h * turn) for h in (1e-6, -1e-6)
    )
    slope = by_location[0] @ direction[:-4] + (by_cov[0] * turn).sum()
    assert slope == pytest.approx((ahead - behind)[0] / 2e-6, rel=1e-3, abs=1e-3)


def test_intercepts_and_missing_values_have_their_posterior_moments():
    kind, layers, params, data, model = read("linear: panel t impute", 28)
    (likelihood, point), scale = (
        at_truth(model, params, 1e-3),
        model._system.posterior.parameters.scales[1],
    )
    intercepts, found = likelihood.intercepts(*point)[:, 0, 1], likelihood.completions
    values = likelihood.imputation.in_units(0, found.values[0])
    means = np.add.reduceat(likelihood.shares(*point)[0] * values, found.starts)
    for unit, (rows, u, x, prior, joint) in enumerate(nested.tables(kind, layers, params, data)):
        weights = prior * np.prod([own.sum(axis=1) for own in joint], axis=0)
        mean = np.average(u, weights=weights)
        expected = [mean / scale, np.average((u - mean) ** 2, weights=weights) / scale**2]
        np.testing.assert_allclose(intercepts[:, unit], expected, atol=1e-3)
        for at, own in zip(rows.index, joint, strict=True):
            if np.isnan(data.x[at]):
                expected = np.average(own @ x / own.sum(axis=1), weights=weights)
                assert means[at] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("system", ["selection", "treatment", "latent", "loop", "choice"])
@pytest.mark.parametrize("option", ["t", "impute"])
def test_one_layer_equals_its_specialised_likelihood(option, system):
    model = model_of(
        option, system, outcomes(40).assign(n=lambda d: 1 + d.unit % 3), freq_weights="n"
    )
    target = log_posterior(model)
    point = target._unpack(target.start[None] + 0.2 * np.sin(np.arange(target.size)))[:2]
    pair = [
        own.refined(*point, 1e-6)
        for own in (NestedLikelihood(model._system.posterior), target.likelihood)
    ]
    np.testing.assert_allclose(*(own.by_row(*point) for own in pair), atol=1e-5)
    for parts in zip(*(own.gradients(*point) for own in pair), strict=True):
        np.testing.assert_allclose(*parts, 1e-4, 1e-4)


@pytest.mark.parametrize("system", ["linear", *slow(*list(SYSTEMS)[1:])])
def test_the_gradient_is_that_of_the_density_with_every_layer(system):
    data = outcomes(30).assign(n=lambda d: 1 + d.index % 2)
    model = model_of("impute", system, data, groups="unit", errors="t", freq_weights="n")
    assert isinstance(model._system.likelihood, CopulaPanelLikelihood)
    target = log_posterior(model)
    point = target.start + np.random.default_rng(0).normal(0, 0.2, target.size)
    target, steps = target.refined(point[None], 1e-3), 1e-5 * np.eye(target.size)
    differences = (target.log_density(point + steps) - target.log_density(point - steps)) / 2e-5
    np.testing.assert_allclose(target.gradient(point[None])[0], differences, 5e-3, 5e-3)


def test_a_direct_effect_in_a_panel_with_t_errors_of_many_df_is_as_with_normal_ones():
    options = {"groups": "unit", "direct": smb.Normal(0, 0.1)}
    with ignoring(Warning):
        normal, t = (
            smb.iv("y ~ x + [w ~ z]", outcomes(40), errors=e, **options) for e in ("normal", "t")
        )
    target = log_posterior(normal)
    point = target.report(target.start[None] + 0.2 * np.sin(np.arange(target.size)))[0]
    params = dict(zip(normal.exog_names, point, strict=True))
    assert t.loglike(params | {"df": 1e6}) == pytest.approx(normal.loglike(params), abs=2e-3)
    assert_gradient(t)


def test_units_with_two_humps_or_a_narrow_one_are_integrated():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(9), [1, 1, 2, 2, 2, 3, 3, 40, 40])
    y = 3 * rng.standard_normal(9)[unit] + rng.standard_t(3, len(unit))
    y[[0, 2, 4, 8]] += [25, 12, -7, 60]
    model = smb.ols("y ~ 1", pd.DataFrame({"y": y, "unit": unit}), groups="unit", errors="t")
    grid = np.linspace(-40, 40, 4001)
    logs = pd.DataFrame(stats.t.logpdf(y[:, None] - 0.5 - grid, 3)).groupby(unit).sum()
    expected = special.logsumexp(logs + stats.norm.logpdf(grid, 0, 3), axis=1) + np.log(0.02)
    found = model.loglikeobs({"Intercept": 0.5, "sigma_u": 3, "df": 3, "sigma": 1})
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_frequency_weights_repeat_the_rows_of_a_unit():
    data = outcomes(60).assign(n=lambda frame: 1 + frame.index % 3)
    weighted = model_of("panel", "linear", data, errors="t", freq_weights="n")
    repeated = model_of("panel", "linear", data.loc[data.index.repeat(data.n)], errors="t")
    params = at_start(repeated).params
    np.testing.assert_allclose(weighted.loglikeobs(params), repeated.loglikeobs(params), atol=1e-4)


@pytest.mark.parametrize("kind", ["fraclogit", "fracprobit"])
def test_a_share_is_its_two_sides_with_their_weights(kind):
    data = outcomes(60).assign(q=lambda d: special.expit(2 * d.y).round(1), x=lambda d: d.x[15:])
    with ignoring():
        share = smb.system(f"{kind}(q) ~ x + z", data, missing="impute")
    assert_gradient(share)
    params = pd.Series({"Intercept": 0.2, "x": 1.1, "z": -0.4})
    likelihood, point = at_truth(share, params, 1e-7)
    nodes, weights = special.roots_hermitenorm(60)
    x = np.where(data.x.isna(), data.x.mean() + data.x.std(ddof=0) * nodes[:, None], data.x)
    link = special.expit if kind == "fraclogit" else special.ndtr
    mean = weights @ link(0.2 + 1.1 * x - 0.4 * data.z.to_numpy()) / weights.sum()
    expected = data.q * np.log(mean) + (1 - data.q) * np.log1p(-mean)
    np.testing.assert_allclose(likelihood.by_row(*point)[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ trait", {"groups": "unit"}, "'trait' never varies within a unit"),
        ("y ~ steady", {"groups": "unit"}, "'steady' has a correlation of 0.[78]"),
        ("y ~ x + z", {"groups": "unit", "mundlak": True}, "mean of 'x', which has missing"),
        ("poisson(t) ~ x", {}, "a Poisson outcome that is not whole"),
        ("fraclogit(r / 2) ~ x", {"groups": "unit"}, "In a panel"),
        ("logit(d) ~ x", {"errors": "t"}, "a distribution of its own"),
        ("y ~ z + het(z)", {"errors": "mixture"}, "use errors='t'"),
    ],
)
def test_what_imputation_cannot_serve_is_refused(formula, options, words):
    data = outcomes().assign(x=lambda d: d.x[9:], trait=lambda d: np.sin(d.unit[9:]))
    data["steady"] = data.x + 4 * data.trait
    with ignoring(Warning), pytest.raises(smb.InputError, match=words):
        smb.system(formula, data, missing="impute", **options)


def test_a_regressor_that_goes_with_its_unit_is_flagged_and_a_right_poisson_is_not():
    data = outcomes(600).assign(x=lambda d: d.x[180:], slow=lambda d: d.x + 0.75 * np.sin(d.unit))
    with pytest.warns(SpecificationWarning, match="'slow' has a correlation of 0.[12]"):
        smb.ols("y ~ slow", data, groups="unit", missing="impute").fit(method="mle")
    res = smb.ols("y ~ x + z", data, groups="unit", missing="impute", mundlak="z").fit(method="mle")
    assert res.converged
    data["n"] = np.random.default_rng(0).poisson(np.exp(1 + 0.7 * outcomes(600).x))
    res = smb.system("poisson(n) ~ x", data, missing="impute").fit(method="mle")
    assert "overdispersed" not in str(res.summary())


@pytest.mark.parametrize("ratio", [3, 30, 1000])
def test_a_few_nodes_find_narrow_units_from_afar(ratio):
    rng, unit = np.random.default_rng(0), np.arange(1200) // 8
    y = rng.standard_normal(150)[unit] + rng.standard_t(7, 1200) / ratio
    model = smb.ols("y ~ 1", pd.DataFrame({"y": y, "unit": unit}), groups="unit", errors="t")
    params = pd.Series({"Intercept": 0, "sigma_u": 1, "df": 7, "sigma": 1 / ratio})
    exact, point = at_truth(model, params, 1e-4)
    np.testing.assert_allclose(
        model._system.likelihood.terms(*point), exact.terms(*point), atol=0.02
    )


@pytest.mark.parametrize("system", ["y ~ x + het(w)", "y ~ x + het(w) | v ~ x"])
def test_the_gradient_holds_where_a_few_rows_pin_each_unit(system):
    rng, unit = np.random.default_rng(0), np.arange(32) // 4
    x, w, first, second = rng.standard_normal((4, 32))
    errors = rng.standard_normal((2, 32)) * np.sqrt(6 / rng.chisquare(6, 32))
    y = first[unit] + errors[0] * np.exp(-1.5 * (w + 2))
    data = pd.DataFrame({"y": y, "v": second[unit] + errors[1], "x": x, "w": w + 2, "unit": unit})
    with ignoring(Warning):
        model = smb.system(system, data, groups="unit", errors="t")
    names = pd.Index(model.exog_names)
    params = pd.Series(names.str.contains("sigma") - 1.5 * names.str.contains("het"), names)
    params["df"] = 6
    likelihood, point = at_truth(model, params, 0.02)
    exact = at_truth(model, params, 1e-5)[0]
    step = 1e-6 * np.eye(point[0].shape[1])[0]  # of the intercept
    slope = (exact(point[0] + step, point[1]) - exact(point[0] - step, point[1]))[0] / 2e-6
    assert likelihood.gradients(*point)[0][0, 0] == pytest.approx(slope, abs=0.01)
