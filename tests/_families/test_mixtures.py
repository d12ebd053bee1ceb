"""Finite mixtures, against flexmix, statsmodels and direct sums."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smbayes as smb
from smbayes._families.mixture import em, maximum
from tests.cases import MIXTURES, assert_same_posterior, build, ignoring
from tests.families import two_classes


@pytest.fixture
def data():
    return two_classes(np.random.default_rng(0))


def reference(name):
    return build(name).fit(method="mle")


@pytest.mark.parametrize("name", MIXTURES)
def test_maximum_likelihood_matches_flexmix(name):
    res, expected = reference(name), pd.DataFrame(MIXTURES[name]["params"], ["value", "error"]).T
    assert res.converged
    assert res.llf == pytest.approx(MIXTURES[name]["loglik"], abs=1e-3)
    assert (abs(res.params - expected.value) / expected.error).max(skipna=False) < 0.03
    np.testing.assert_allclose(res.bse[expected.index], expected.error, rtol=0.02)
    if "membership" in MIXTURES[name]:  # from flexmix's EM, which stops short of the maximum
        np.testing.assert_allclose(res.membership[1], MIXTURES[name]["membership"], atol=0.02)


def test_the_spurious_maximum_of_old_faithful_is_listed_and_passed_over():
    maxima = reference("mixture_faithful").maxima
    assert maxima.spurious[abs(maxima.llf + 862.86) < 0.01].tolist() == [True]
    assert maxima.llf[maxima.chosen].tolist() == [maxima.llf[~maxima.spurious].max()]


def loglike(data, points):
    """Return the log likelihoods of rows of two intercepts and slopes, z, sigmas and a weight."""
    p, logs = np.atleast_2d(points).T[:, :, None], []
    x, z, y = data[["x", "z", "y"]].to_numpy().T
    for j, weight in enumerate([p[7], 1 - p[7]]):
        rows = stats.norm.logpdf(y, p[2 * j] + p[2 * j + 1] * x + p[4] * z, p[5 + j])
        logs.append(np.log(weight) + rows @ pd.get_dummies(data.unit).to_numpy())
    return np.logaddexp(*logs).sum(axis=1)


def test_the_maximum_its_errors_and_criteria_are_those_of_a_direct_sum(data):
    from statsmodels.tools.numdiff import approx_hess

    res = smb.mixture("y ~ x + z", data, 2, "unit", common=["z"]).fit(method="mle")
    point = res.params.to_numpy()[:-1]
    best = optimize.minimize(lambda p: -loglike(data, p)[0], point, method="Nelder-Mead")
    assert res.llf == pytest.approx(-best.fun, abs=1e-6)
    cov = np.linalg.inv(-approx_hess(point, lambda p: loglike(data, p)[0]))
    np.testing.assert_allclose(res.bse[:-1], np.sqrt(np.diag(cov)), rtol=1e-3)
    assert res.bic == pytest.approx(8 * np.log(len(data)) - 2 * res.llf)
    assert res.caic == pytest.approx(res.bic + 8)
    assert (res.membership.idxmax(axis=1) == data.groupby("unit")["kind"].first()).all()


def test_em_separates_overlapping_classes_sooner_than_its_plain_steps(monkeypatch):
    rng = np.random.default_rng(2)
    y = rng.standard_normal(2000) + 1.5 * (rng.random(2000) < 0.4)
    model, uneven = smb.mixture("y ~ 1", {"y": y}, 2), 1 + (y > np.quantile(y, 0.1))
    monkeypatch.setattr(maximum, "_MOST_POLISHED", 0)  # Newton's method would hide the difference

    def height(steps):
        with ignoring(ConvergenceWarning):
            return model.fit(method="mle", starts=[uneven], maxiter=steps).llf

    def depth(p):
        densities = stats.norm.pdf(y[:, None], p[:2], np.exp(p[2:4]))
        return -np.log(densities @ special.softmax([p[4], 0])).sum()

    best = -optimize.minimize(depth, [0, 1.5, 0, 0, 0.4]).fun
    assert height(1000) == pytest.approx(best, abs=0.03)
    monkeypatch.setattr(em, "_FIRST_STEPS", 10**6)
    assert height(1000) < best - 0.3
    assert height(5000) == pytest.approx(best, abs=2e-3)


def test_the_likelihood_ratio_tells_a_common_effect_from_one_that_varies(data):
    whole = smb.mixture("y ~ x + z", data, 2, "unit").fit(method="mle")
    common = smb.mixture("y ~ x + z", data, 2, "unit", common="z").fit(method="mle")
    table = whole.test_common()
    assert table.statistic["z"] == pytest.approx(2 * (whole.llf - common.llf), abs=1e-6)
    assert table.pvalue["z"] > 0.01 > 1e-10 > table.pvalue["x"]


def test_one_class_with_unit_terms_is_the_within_regression():
    data = two_classes(np.random.default_rng(1), level=2)
    res = smb.mixture("y ~ x + z", data, 1, "unit", by_unit=["Intercept"]).fit(method="mle")
    within = smf.ols("y ~ 0 + C(unit) + x + z", data).fit()
    assert res.params["sigma(1)"] ** 2 == pytest.approx(within.ssr / (480 - 60))
    np.testing.assert_allclose(res.bse[:2], within.bse[-2:] * (418 / 420) ** 0.5, rtol=1e-4)
    np.testing.assert_allclose(res.unit_params.Intercept, within.params[:-2], atol=1e-6)
    np.testing.assert_allclose(res.predict(), within.fittedvalues, atol=1e-6)


@pytest.mark.slow
def test_fixed_effects_in_a_short_panel_neither_shrink_sigma_nor_invent_a_class():
    data = two_classes(np.random.default_rng(3), 300, 3, level=1).query("kind == 1")[20:]
    with ignoring(Warning):
        fits = [smb.mixture("y ~ x + z", data, k, "unit", by_unit="1").fit(seed=1) for k in (1, 2)]
        assert smb.compare(fits).table.prob.iloc[0] > 0.9
    assert abs(fits[0].params["sigma(1)"] - 0.5) < 3 * fits[0].bse["sigma(1)"]
    assert fits[0].bic < fits[1].bic
    with pytest.raises(smb.InputError, match="one by_unit"):
        fits[0].compare(smb.ols("y ~ x + z", data).fit())


@pytest.mark.parametrize("method", ["mle", "gibbs"])
def test_unit_levels_and_variances_leave_the_classes_to_the_slopes(method):
    data = two_classes(np.random.default_rng(1), periods=20, level=3)
    model = smb.mixture("y ~ x + z", data, 2, "unit", common="z", by_unit="1", variance="unit")
    res, truth = model.fit(method=method, seed=1), data.groupby("unit")["kind"].first()
    assert (abs(res.params[:3] - [-1, 2, 0.5]) < 4 * res.bse[:3]).all()
    assert (res.membership.idxmax(axis=1) == truth).all()
    np.testing.assert_allclose(res.unit_params.sigma.groupby(truth).mean(), [0.5, 1], rtol=0.15)


def test_one_class_has_the_posterior_and_evidence_of_a_regression(data):
    prior = smb.Prior(coef=smb.Normal(0, 2), sigma=smb.Normal(1, 1))
    one = smb.mixture("y ~ x", data, 1, prior=prior, sigma_floor=1e-9).fit(seed=1)
    plain = smb.ols("y ~ x", data, prior=prior).fit(seed=1)
    table = one.compare(plain).table
    assert abs(np.ptp(table.log_ml)) < 4 * np.hypot(*table.nse)
    assert_same_posterior(one, plain, names=dict(zip(one.draws, plain.draws, strict=True)))


@pytest.mark.parametrize("apart", [0.2, 1])
def test_the_marginal_likelihood_counts_both_labellings(apart):
    """The prior's draws average the likelihood, whether the two images overlap or not."""
    rng = np.random.default_rng(2)
    data = two_classes(rng, 4, 2).assign(y=lambda d: apart * d.y)
    prior = smb.Prior(coef=smb.Normal(0, 1), sigma=smb.Normal(1, 0.2))
    with ignoring(Warning):
        model = smb.mixture("y ~ x + z", data, 2, "unit", common="z", prior=prior, sigma_floor=1e-6)
        found = model.fit(seed=1).marginal_likelihood()
    size = 400_000
    parts = [rng.normal(size=(size, 5)), abs(rng.normal(1, 0.2, (size, 2))), rng.beta(2, 2, size)]
    logs = loglike(data, np.column_stack(parts))
    error = np.sqrt((special.softmax(logs) ** 2).sum())
    assert abs(found.value - special.logsumexp(logs) + np.log(size)) < 4 * np.hypot(
        found.nse, error
    )
    assert error < 0.1


@pytest.mark.slow
def test_chains_agree_on_labels_and_evidence_picks_the_number_of_classes(data):
    fits = {k: smb.mixture("y ~ x + z", data, k, "unit") for k in (1, 2, 3)}
    with ignoring(Warning):
        fits = {k: model.fit(seed=1, ess=400) for k, model in fits.items()}
        table = smb.compare({str(k): res for k, res in fits.items()}).table
    assert fits[2].converged
    assert table.prob.idxmax() == "2"
    assert min(fits, key=lambda k: fits[k].bic) == 2
    assert "all but empty" in str(fits[3].summary())
    by_class = fits[2].predict(data[:3].assign(x=[1, np.nan, 0], z=0), which="class")
    assert by_class.iloc[0, 0] == pytest.approx(fits[2].params[["1.Intercept", "1.x"]].sum())
    assert by_class.iloc[1].isna().all()


def test_a_class_that_collapses_on_tied_values_is_reported(data):
    model = smb.mixture("y ~ 1", data.assign(y=data.y.mask(data.z > 0, 1)), 2)
    with pytest.warns(ConvergenceWarning, match="collapsed to the floor"):
        assert not model.fit(method="mle").converged
    with pytest.warns(SpecificationWarning, match="collapsed to the floor"):
        assert model.fit(seed=1).params["sigma(1)"] > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"k": 0}, "k"),
        ({"k": 400}, "too many"),
        ({"common": ["w"]}, "the terms are"),
        ({"by_unit": ["x"]}, "need the units"),
        ({"common": ["1", "x"], "variance": "common"}, "Nothing would differ"),
        ({"sigma_floor": 0}, "positive"),
        ({"prior": smb.Prior(cov=smb.LKJ(2))}, "nothing to apply to"),
        ({"prior": smb.Prior(coef={"1.x": smb.Normal(0, 1)})}, "its keys can be"),
        ({"missing": "impute"}, "not available"),
    ],
)
def test_misuse_is_explained(data, options, words):
    with pytest.raises(smb.InputError, match=words):
        smb.mixture("y ~ x", data, **{"k": 2} | options)
