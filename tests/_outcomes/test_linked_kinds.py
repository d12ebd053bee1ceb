"""Logits, counts, shares, truncation and het(), as users meet them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

import smbayes as smb
from tests import copula, pinned
from tests.cases import assert_moments, ignoring


@pytest.fixture(scope="module")
def data():
    rows, rng = pinned.rows(), np.random.default_rng(0)
    rows["k"] = rng.poisson(np.exp(0.3 + 0.5 * rows.x))
    rows["wide"] = rng.negative_binomial(1, 1 / (1 + np.exp(1 + 0.5 * rows.x)))
    return rows.assign(share=special.expit(rows.y).round(1), amount=np.exp(rows.y / 2) * rows.a)


def mle(formula, rows, **options):
    return smb.system(formula, rows, **options).fit(method="mle")


def text(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("fraclogit(share)", sm.families.Binomial()),
        ("fracprobit(share)", sm.families.Binomial(sm.families.links.Probit())),
        ("poisson(amount)", sm.families.Poisson()),
    ],
)
def test_quasi_likelihoods_equal_a_glm_with_sandwich_errors(data, outcome, family):
    model = smb.system(f"{outcome} ~ x + C(g)", data)
    ours = model.fit(method="mle")
    theirs = smf.glm(f"{model.labels[0]} ~ x + C(g)", data, family=family).fit(
        method="newton", cov_type="HC0"
    )
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], 1e-5)
    np.testing.assert_allclose(ours.predict(), theirs.predict(), 1e-6)
    assert "always robust" in text(ours) and "AIC" not in text(ours) and not hasattr(ours, "aic")
    posterior = model.fit(seed=1)
    assert (abs(posterior.params - ours.params) < 0.25 * ours.bse).all()
    np.testing.assert_allclose(posterior.bse, ours.bse, 0.1)
    with pytest.raises(smb.InputError, match="likelihood"):
        posterior.marginal_likelihood()
    with pytest.warns(SpecificationWarning, match="only the outcome's mean"):
        ours.simulate(seed=1)


@pytest.mark.parametrize(
    ("formula", "other", "names"),
    [
        ("poisson(amount) ~ x", "poisson(amount * 1e-8) ~ x", ["x"]),
        ("poisson(amount) ~ x", "poisson(amount * 1e8 + 1e-3) ~ x", ["x"]),
        (
            "negbin(wide) ~ x + offset(z / 9)",
            "negbin(wide) ~ x + offset(z / 9 + 20)",
            ["x", "alpha"],
        ),
        ("y ~ x + het(z)", "y ~ x + het(I(z + 30))", ["x", "Intercept"]),
        ("truncreg(y, lower=-1) ~ x", "truncreg(y * 1e4, lower=-1e4) ~ I(x * 1e4)", [1]),
    ],
)
def test_units_and_origins_change_no_posterior(data, formula, other, names):
    with ignoring(Warning):
        fits = [smb.system(own, data).fit(seed=1, draws=300) for own in (formula, other)]
    pair = [res.draws.iloc[:, names] if names == [1] else res.draws[names] for res in fits]
    np.testing.assert_allclose(*(own.agg(["mean", "std"]) for own in pair), 0.02)


def test_the_origin_of_het_changes_no_prediction_of_a_probit(data):
    fits = [smb.system(f"b ~ x + het({z})", data).fit(seed=1, draws=200) for z in ("z", "I(z + 9)")]
    np.testing.assert_allclose(fits[0].predict(), fits[1].predict(), atol=2e-3)


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_posterior_and_evidence_equal_integration(data, kind):
    rows = data[:25].assign(y=data.b if kind == "logit" else data.k)
    res = smb.system(f"{kind}(y) ~ x", rows, prior=smb.Prior(smb.Normal(0, 2))).fit(
        seed=1, ess=4000
    )
    grid = np.array(np.meshgrid(*[np.linspace(-5, 7, 241)] * 2)).reshape(2, -1)
    index = grid.T @ [np.ones(25), rows.x]
    own = stats.bernoulli(special.expit(index)) if kind == "logit" else stats.poisson(np.exp(index))
    height = own.pmf(rows.y).prod(axis=1) * stats.norm(0, 2).pdf(grid).prod(axis=0)
    mean = pd.Series(grid @ height / height.sum(), res.params.index)
    assert_moments(res, mean, np.sqrt(grid**2 @ height / height.sum() - mean**2))
    assert res.marginal_likelihood().value == pytest.approx(np.log(height.sum() / 400), abs=0.02)


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_the_default_prior_gives_way_to_a_skewed_regressor(kind):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 2.5, 1500)
    y = (
        rng.poisson(np.exp(1 - 0.5 * x))
        if kind == "poisson"
        else rng.logistic(size=1500) > 0.5 * x - 1
    )
    model = smb.system(f"{kind}(y) ~ x", {"x": x, "y": y})
    best = model.fit(method="mle")
    assert (abs(model.fit(seed=1).params - best.params) < 0.3 * best.bse).all()


@pytest.mark.parametrize("outcome", ["logit(b)", "poisson(k)", "negbin(wide)", "fraclogit(share)"])
def test_separation_is_found_and_the_rest_is_sound(data, outcome):
    rows = data.copy()
    rows.loc[rows.g == "m", ["b", "k", "wide", "share"]] = 0
    with pytest.warns(PerfectSeparationWarning, match="at level 'm'"):
        res = mle(f"{outcome} ~ x + C(g)", rows)
    rest = mle(f"{outcome} ~ x + C(g)", rows[rows.g != "m"])
    assert res.converged and np.isnan(res.bse["C(g)[T.m]"])
    np.testing.assert_allclose(
        [res.params["x"], res.bse["x"]], [rest.params["x"], rest.bse["x"]], 1e-4
    )


def test_dispersion_is_remarked_on(data):
    with pytest.warns(SpecificationWarning, match="overdispersed"):
        mle("poisson(wide) ~ x", data)
    robust = smb.system("poisson(wide) ~ x", data).fit(method="mle", cov_type="HC1")
    assert "errors allow for that" in text(robust)
    params = copula.truth("poisson", 0.9)
    right = copula.selected("poisson", copula.sample("poisson", params, 600)).fit(method="mle")
    assert "overdispersed" not in text(right) + text(mle("poisson(k) ~ x", data))
    with pytest.warns(ConvergenceWarning, match="use poisson"):
        mle("negbin(a) ~ x", data)


def test_truncated_rows_are_counted_and_a_hurdle_keeps_them(data):
    alone, beyond = mle("truncreg(t, lower=0) ~ x", data), (data.t == 0).sum()
    assert f"{beyond} ('t' is at or beyond a limit)" in text(alone)
    for condition in ("", " if t > 0"):
        np.testing.assert_allclose(
            mle(f"truncreg(t, lower=0) ~ x{condition}", data).params, alone.params
        )
        cragg = mle(
            f"probit(t > 0) ~ x | truncreg(t, lower=0) ~ x{condition}", data, cov="independent"
        )
        parts = cragg["t_1"].predict(data) * alone.predict(data)
        np.testing.assert_allclose(cragg.predict(data, equation="t", which="overall"), parts, 1e-5)


def test_a_two_part_model_of_a_share(data):
    res = mle(
        "any: share > 0 ~ x | size: fraclogit(share) ~ x if share > 0", data, cov="independent"
    )
    parts = res["any"].predict(data) * res["size"].predict(data)
    np.testing.assert_allclose(res["size"].predict(data, which="overall"), parts, 1e-6)


def test_a_callers_function_keeps_its_meaning(data):
    logit, het = special.logit, np.square  # noqa: F841
    poisson = stats.poisson  # noqa: F841
    rows = data.assign(p=special.expit(data.y))
    expected = smb.ols("y ~ x + I(z ** 2)", rows).fit(method="mle").params.to_numpy()
    for build in (smb.ols, smb.system):
        np.testing.assert_allclose(
            build("logit(p) ~ x + het(z)", rows).fit(method="mle").params, expected, 1e-6
        )
    assert smb.iv("w ~ [logit(p) ~ x]", rows).fit(method="mle").params.index[-3] == "sigma(p)"
    # These never fitted, so they are the new kinds.
    assert "Logit" in text(smb.system("logit(b) ~ x", rows).fit(method="mle"))
    assert "Poisson" in text(smb.system("poisson(k) ~ x", rows).fit(method="mle"))


def test_instruments_and_the_variance_share(data):
    formula = "logit(b) ~ x + [w ~ z]"
    written = mle("w ~ x + z | logit(b) ~ x + w", data)
    np.testing.assert_allclose(smb.iv(formula, data).fit(method="mle").params, written.params, 1e-6)
    assert "b.het(x)" in smb.iv("b ~ x + het(x) + [w ~ z]", data).fit(method="mle").params
    panel = mle("logit(a) ~ z", data, groups="unit")
    between = panel.params["sigma_u"] ** 2
    assert panel.variance_share().params.iloc[0] == pytest.approx(
        between / (between + np.pi**2 / 3)
    )
    assert panel.random_effects.a.corr(data.groupby("unit").a.mean()) > 0.5


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("poisson(k - 1) ~ x", {}, "cannot be negative"),
        ("negbin(amount) ~ x", {}, "not a whole number"),
        ("fracprobit(100 * share) ~ x", {}, "For a percentage"),
        ("logit(share) ~ x", {}, r"write fraclogit\(share\)"),
        ("truncreg(y) ~ x", {}, "needs a limit"),
        ("truncreg(y, lower=99) ~ x", {}, "every value"),
        ("truncreg(y, lower=0) ~ x if y > 1", {}, "truncates the sample"),
        ("b ~ x + het(1)", {}, "cannot hold a constant"),
        ("b ~ x + het(1 + z)", {}, "cannot hold a constant"),
        ("b ~ x + het(I(0 * z + 2))", {}, "cannot hold a constant"),
        ("b ~ x + het(a + I(1 - a))", {}, "a constant"),
        ("b ~ x:het(z)", {}, "term of its own"),
        ("logit(b) ~ x + het(z)", {}, "scales a normal error"),
        ("a ~ z | poisson(amount) ~ x", {}, "Only its mean"),
        ("fraclogit(share) ~ z | w ~ share", {}, "Only its mean"),
        ("logit(a) ~ z | y ~ latent(a)", {}, "not for the logit"),
        ("logit(a) ~ z + b | b ~ x + a", {}, "cannot run through"),
        ("poisson(k) ~ x", {"errors": "t"}, "cannot be combined"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(smb.InputError, match=message), ignoring(Warning):
        smb.system(formula, data, **options)


def test_comparisons_tables_and_files(data, tmp_path):
    with ignoring():
        fits = {k: smb.system(f"{k}(wide) ~ x", data).fit(seed=1) for k in ("poisson", "negbin")}
        full = smb.system("a ~ z + het(x) | negbin(wide) ~ x + a", data).fit(seed=1)
    assert smb.compare(fits).table.prob["negbin"] > 0.999
    assert fits["negbin"].loo().elpd > fits["poisson"].loo().elpd + 50
    with pytest.raises(smb.InputError, match="density"):
        smb.compare([fits["negbin"], smb.ols("wide ~ x", data).fit(seed=1)])
    table = str(smb.etable([*fits.values(), full]))
    assert "het(x)" in table and "Negative binomial" in table and "alpha" in table
    for bare in (False, True):
        full.save(tmp_path / f"{bare}", remove_data=bare)
        loaded = smb.load(tmp_path / f"{bare}")
        assert text(loaded) == text(full)
        pd.testing.assert_frame_equal(loaded.predict(data[:3]), full.predict(data[:3]))


def test_an_event_on_a_share_is_refused_with_its_reason(data):
    with pytest.raises(smb.InputError, match="only the mean of the share 'share' is modelled"):
        mle("fraclogit(share) ~ x", data).predict(event="share > 0.5")
