"""Imputed regressors, against closed forms and direct integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import smbayes as smb
from tests.cases import SYSTEMS, assert_same_posterior, outcomes


@pytest.fixture
def gaps():
    """x goes missing where the outcome is high, which biases the complete rows."""
    data = outcomes(400)
    return data.assign(whole=data.x, x=data.x.mask(data.y + data.p_a > 1))


def test_a_normal_regressor_gives_the_likelihood_of_a_system_with_a_missing_outcome(gaps):
    res = smb.ols("y ~ x + z", gaps, missing="impute").fit(method="mle")
    joint = smb.system("x ~ z | y ~ z", gaps).fit(method="mle")
    p = joint.params
    slope = p["rho(x,y)"] * p["sigma(y)"] / p["sigma(x)"]
    expected = [p["y.Intercept"] - slope * p["x.Intercept"], slope, p["y.z"] - slope * p["x.z"]]
    np.testing.assert_allclose(res.params[:3], expected, atol=1e-5)
    assert res.llf == pytest.approx(joint.llf - smb.ols("x ~ z", gaps).fit(method="mle").llf)
    assert res.nobs == 400
    assert list(res.params.index) == ["Intercept", "x", "z", "sigma"]
    lacking = gaps[gaps.x.isna()]
    mean = joint["x"].predict(lacking)
    mean += (
        (lacking.y - joint["y"].predict(lacking)) * p["rho(x,y)"] * p["sigma(x)"] / p["sigma(y)"]
    )
    np.testing.assert_allclose(res.imputed["mean"]["x"], mean, atol=1e-3)
    sd = p["sigma(x)"] * np.sqrt(1 - p["rho(x,y)"] ** 2)
    np.testing.assert_allclose(res.imputed.sd, sd, rtol=0.02)


def test_squares_logs_and_binary_regressors_match_direct_integration():
    data = outcomes(200).assign(w=lambda d: np.exp(d.x), b=lambda d: np.where(d.z > 0, "hi", "lo"))
    data = data.assign(w=data.w.mask(data.index % 5 == 0), b=data.b.mask(data.index % 3 == 0))
    formula = "d ~ b * np.log(w) + I(np.log(w) ** 2)"
    res = smb.system(formula, data, missing="impute").fit(method="mle")
    grid = np.linspace(-7, 7, 141)[:, None]
    x, sign = np.where(data.w.isna(), grid, np.log(data.w)), 2 * data.d.to_numpy() - 1

    def loss(p):
        total = 0
        for b, name in enumerate(["hi", "lo"]):
            index = p[0] + p[1] * b + (p[2] + p[3] * b) * x + p[4] * x * x
            chance = special.ndtr(sign * index) * special.ndtr((2 * b - 1) * (p[7] + p[8] * x))
            total += chance * (data.b.isna() | (data.b == name)).to_numpy()
        return -np.log((total * stats.norm.pdf(x, p[5], np.exp(p[6]))).sum(axis=0)).sum()

    found = optimize.minimize(loss, np.zeros(9), jac="3-point").x
    np.testing.assert_allclose(res.params, found[:5], atol=2e-4)


def test_a_probit_that_is_nearly_a_step_in_the_missing_regressor_matches_its_closed_form():
    x, error = np.random.default_rng(0).standard_normal((2, 800))
    lacking, sign = np.arange(800) % 4 == 0, np.sign(2 + 12 * x + error)
    data = pd.DataFrame({"d": 1 * (sign > 0), "x": np.where(lacking, np.nan, x)})
    res = smb.probit("d ~ x", data, missing="impute").fit(method="mle")

    def loss(p):
        spread = np.where(lacking, np.hypot(1, p[1] * p[3]), 1)
        index = (p[0] + p[1] * np.where(lacking, p[2], x)) / spread
        return -special.log_ndtr(sign * index).sum() - stats.norm.logpdf(x[~lacking], *p[2:]).sum()

    found = optimize.minimize(loss, [2, 12, 0, 1], jac="3-point").x
    assert res.converged
    np.testing.assert_allclose(res.params, found[:2], rtol=1e-4)


def test_imputation_removes_the_bias_of_dropping_rows(gaps):
    whole = smb.ols("y ~ whole + z", gaps).fit(seed=1).params.to_numpy()
    kept, dropped = (smb.ols("y ~ x + z", gaps, missing=m).fit(seed=1) for m in ("impute", "drop"))
    assert abs((kept.params - whole) / kept.bse).max() < 2.5
    assert abs((dropped.params - whole) / dropped.bse).max() > 5
    assert f"'x' is imputed on {gaps.x.isna().sum()} rows" in str(kept.summary())
    assert (np.isnan(kept.predict()) == gaps.x.isna()).all()
    assert (kept.fittedvalues.isna() == gaps.x.isna()).all()
    assert (np.isnan(kept.model.exog[:, 1]) == gaps.x.isna()).all()
    assert kept.get_margeff().effect["x"] == pytest.approx(kept.params["x"])


def test_the_evidence_is_that_of_the_outcomes_alone(gaps):
    """A regressor whose coefficient is pinned at 0 changes nothing, however it is imputed."""
    priors = {"Intercept": smb.Normal(0, 1), "z": smb.Normal(0, 1)}
    plain = smb.ols("y ~ z", gaps, prior=smb.Prior(coef=priors)).fit(seed=1)
    prior = smb.Prior(coef=priors | {"x": smb.Normal(0, 1e-4)})
    with pytest.warns(UserWarning, match="prior moves .*'x'"):
        imputed = smb.ols("y ~ z + x", gaps, prior=prior, missing="impute").fit(seed=1)
    table = smb.compare([plain, imputed]).table
    assert abs(table.log_bf).max() < 4 * np.hypot(*table.nse)
    assert imputed.loo().elpd == pytest.approx(plain.loo().elpd, abs=0.3)
    assert_same_posterior(plain, imputed, names=list(plain.params.index))


def test_margins_average_over_every_row(gaps):
    res = smb.probit("I(y > 0) ~ x + z", gaps, missing="impute").fit(method="mle")
    p, margins = res.params, res.get_margeff()
    expected = (
        p["x"] * stats.norm.pdf(p["Intercept"] + p["x"] * gaps.whole + p["z"] * gaps.z).mean()
    )
    assert "400" in str(margins.summary())
    assert abs(margins.effect["x"] - expected) < 0.5 * margins.se["x"]


def test_what_unselected_rows_hold_is_ignored(gaps):
    fits = [
        smb.system(
            "d ~ z | y ~ x if d", gaps.assign(x=gaps.x.where(gaps.d == 1, fill)), missing="impute"
        ).fit(seed=1, ess=100)
        for fill in (0, np.nan)
    ]
    pd.testing.assert_frame_equal(fits[0].draws, fits[1].draws)
    assert len(fits[0].imputed) == (gaps.x.isna() & (gaps.d == 1)).sum()


def test_without_gaps_nothing_changes():
    models = [smb.system(SYSTEMS["selection"], outcomes(), missing=m) for m in ("impute", "drop")]
    pd.testing.assert_frame_equal(*(model.fit(seed=1, ess=100).draws for model in models))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ C(level)", "enters as the factor"),
        ("y ~ I(x > 0)", "enters as the factor"),
        ("y ~ bs(x, df=4)", "no value outside the range"),
        ("y ~ I(x - x.mean())", "depends on other rows"),
        ("y ~ x + whole", "reproduce 'x' exactly"),
    ],
)
def test_what_cannot_be_imputed_is_refused(gaps, formula, words):
    with pytest.raises(smb.InputError, match=words):
        smb.system(formula, gaps.assign(level=gaps.r.mask(gaps.index < 9)), missing="impute")


def test_a_binary_regressor_is_imputed_in_its_own_units():
    data = outcomes().assign(b=lambda d: d.d.mask(d.index < 9))
    found = [
        smb.ols("y ~ x + b", data.assign(b=b), missing="impute").fit(method="mle").imputed
        for b in (data.b, 10 + 5 * data.b, data.b.map({0: "no", 1: "yes"}))
    ]
    np.testing.assert_allclose(found[1], [10, 0] + 5 * found[0], rtol=1e-4)
    np.testing.assert_allclose(found[2]["mean"], found[0]["mean"], rtol=1e-4)
    assert set(found[2].level) == {"yes"}


@pytest.mark.parametrize("term", ["np.where(x > 0, 1, 0)", "np.round(x)", "np.sign(x):z"])
def test_a_step_function_is_not_imputed(gaps, term):
    with pytest.raises(smb.InputError, match="step function"):
        smb.ols(f"y ~ {term}", gaps, missing="impute")
