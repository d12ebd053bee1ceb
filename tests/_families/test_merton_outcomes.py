"""What follows a fit of Merton's model, and many firms at once."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

import smbayes as smb
from tests.cases import DATA, ignoring, quick
from tests.families import firm

TERMS = {"rate": 0.03, "maturity": 2, "time": "t", "per_year": 12}


def series(seed, periods=24):
    return firm(np.random.default_rng(seed), periods, per_year=12).assign(t=range(periods))


@cache
def fit(formula="equity ~ debt", shuffled=False):
    data = series(0).assign(wrong=80 + 20 * (np.arange(24) % 2))
    data = data.sample(frac=1, random_state=0) if shuffled else data
    return smb.merton(formula, data, **TERMS).fit(seed=1, ess=500)


def test_tables_and_plots_say_what_they_are_given():
    res = fit()
    for filtered, word in ((False, "smoothed"), (True, "filtered")):
        for member in (res.assets, res.default_probability, res.credit_spread, res.predict):
            assert word in str(member(filtered=filtered))
        ax = res.plot_assets(filtered=filtered).axes[0]
        assert word in ax.get_title() + ax.get_title("left")
    neutral = res.default_probability("risk_neutral", 0.5, filtered=True)
    assert neutral.equals(res.model.filter(0.5)["risk_neutral_probability"])
    with pytest.raises(smb.InputError, match="True or False"):
        res.assets(filtered="no")
    for member in (res.predict, res.simulate):
        with pytest.raises(smb.InputError, match=r"filter\(\)"):
            member(series(1))


def test_predictions_and_held_out_terms_follow_the_rows(tmp_path):
    fit(shuffled=True).save(tmp_path / "fit")
    res, other = fit(), smb.load(tmp_path / "fit")
    assert not other.predict().index.is_monotonic_increasing
    for member in (
        lambda own: own.predict(),
        lambda own: own.simulate(seed=1).equity,
        lambda own: own.loo().pointwise,
    ):
        with ignoring(Warning):
            pd.testing.assert_series_equal(member(other).sort_index(), member(res))
    np.testing.assert_allclose(res.predict(), series(0).equity, rtol=0.05)
    np.testing.assert_array_equal(res.predict(which="assets"), res.assets()["mean"])


def test_simulated_returns_have_the_models_moments():
    data = firm(np.random.default_rng(1), 24, sigma=0.3, error=0.05, per_year=12, debt=1e-6)
    sigmas = {"sigma": smb.Normal(0.3, 1e-4), "sigma_error": smb.Normal(0.05, 1e-4)}
    prior = smb.Prior(coef=smb.Normal(0.2, 1e-4), sigma=sigmas)
    res = quick(smb.merton("equity ~ debt", data.assign(t=range(24)), prior=prior, **TERMS))
    returns = np.diff(np.log(res.simulate(replications=500, seed=1).equity.unstack()))
    variance, error = 0.09 / 12 + 2 * 0.05**2, 4.5 / returns.size**0.5
    assert returns.mean() == pytest.approx((0.2 - 0.045) / 12, abs=error * variance**0.5)
    assert returns.var() == pytest.approx(variance, rel=1.5 * error)
    assert np.corrcoef(returns[:, 1:].ravel(), returns[:, :-1].ravel())[0, 1] == pytest.approx(
        -(0.05**2) / variance, abs=error
    )
    (plotted,) = res._plotted(res._observed()).values()
    np.testing.assert_allclose(plotted, np.diff(np.log(data.equity)))


def test_compare_finds_the_true_debt_and_refuses_other_prices():
    fits = {"true": fit(), "wrong": fit("equity ~ wrong", shuffled=True)}
    found = smb.compare(fits)
    assert found.table.prob["true"] > 0.99
    assert "given the first price" in str(found)
    with ignoring(Warning):
        assert smb.compare(fits, method="loo").table.elpd_diff["wrong"] < -4
    changed = series(0).assign(equity=lambda d: d.equity.where(d.t != 9, 30))
    for other, words in (
        (smb.merton("equity ~ debt", changed, **TERMS), "different outcomes"),
        (smb.merton("equity ~ debt", series(0)[:-1], **TERMS), "different rows"),
        (smb.merton("I(equity / 10) ~ I(debt / 10)", series(0), **TERMS), "first price"),
        (smb.ols("equity ~ t", series(0)), "first price"),
    ):
        with pytest.raises(smb.InputError, match=words):
            smb.compare(fit(), quick(other))


def test_a_file_of_the_release_has_the_new_members():
    res = smb.load(DATA / "version2_merton.smb")
    assert res.predict().index.equals(res.simulate().index)
    last, smoothed = res.assets(filtered=True).iloc[-1], res.assets().iloc[-1]
    assert abs(last["mean"] - smoothed["mean"]) < smoothed.sd


def test_each_firm_is_fitted_as_if_alone_and_a_bad_one_is_reported():
    parts = {"a": series(0), "b": series(1).assign(debt=0), "c": series(2, 14), "d": series(3, 5)}
    panel = pd.concat(parts, names=["firm", "row"]).reset_index().sort_values("t")
    terms = TERMS | {"rate": 0.01 + panel.t / 1000, "subset": (panel.t < 16).to_numpy()}
    with pytest.warns(ModelWarning, match="Firm '[bd]' is left out"):
        firms = smb.merton("equity ~ debt", panel, groups="firm", **terms)
    options = {"n_jobs": 1, "draws": 50, "chains": 2}
    with ignoring(Warning):
        fits, plain = firms.fit(seed=1, **options), smb.fit_all(firms, seed=1, **options)
        model = smb.merton(
            "equity ~ debt", parts["c"], **TERMS | {"rate": 0.01 + parts["c"].t / 1000}
        )
        alone = model.fit(seed=2, **options)
    assert list(fits) == list(plain) == ["a", "c"]
    assert fits["c"].draws.equals(alone.draws)
    table = fits.summary_frame()
    assert table.nobs.to_dict() == {"a": 16, "c": 14, "b": 0, "d": 0}
    assert table.sigma_sd["c"] == alone.bse["sigma"]
    assert "cannot default" in table.failed["b"]
    assert "10 or more" in fits.failed["d"]
    for filtered in (False, True):
        found = fits.default_probability(filtered=filtered)
        assert found.index.names == ["firm", "t"]
        pd.testing.assert_frame_equal(found.loc["c"], alone.default_probability(filtered=filtered))
    pd.testing.assert_frame_equal(firms.filter().loc["c"], model.filter())


def test_a_fault_of_every_firm_raises():
    panel = pd.concat({1: series(0), 2: series(1)}, names=["firm", "row"])
    with pytest.raises(smb.InputError, match=r"No firm can be used.*0\.03"):
        smb.merton("equity ~ debt", panel, groups="firm", **TERMS | {"rate": 3})
    with pytest.raises(smb.InputError, match="groups="):
        smb.merton("equity ~ debt", panel, **TERMS)
    with pytest.raises(smb.InputError, match="groups is missing on 1 row"):
        smb.merton("equity ~ debt", panel, groups=[None, *[1] * 23, *[2] * 24], **TERMS)
