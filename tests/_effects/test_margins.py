"""Margins and predictions of one equation: references, awkward terms and new rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from benchmarks import cases
from smbayes._effects import averaging
from tests.cases import CASES, PROBIT, build


@pytest.mark.parametrize(
    ("name", "key", "at"),
    [
        ("probit_mroz", "ame", "overall"),
        ("probit_mroz", "mem", "mean"),
        ("tobit_mroz", "mem", "mean"),
    ],
)
def test_margins_match_the_reference(name, key, at):
    found = build(name).fit(method="mle").get_margeff(at, by="column").summary_frame()
    np.testing.assert_allclose(found.iloc[:, :2], pd.DataFrame(CASES[name][key]).T, rtol=1e-5)


def test_each_draw_has_its_own_exact_margin(mroz):
    res = smb.probit(PROBIT, mroz).fit(seed=1)
    with pytest.warns(SpecificationWarning, match="'exper' spans several columns"):
        found = res.get_margeff()
    draws = res.draws
    slope = draws[["exper", "I(exper ** 2)"]].to_numpy() @ [np.ones(753), 2 * mroz.exper]
    exact = (stats.norm.pdf(draws.to_numpy() @ res.model.exog.T) * slope).mean(axis=1)
    np.testing.assert_allclose(found.draws.exper, exact, rtol=1e-6)
    np.testing.assert_allclose(found.conf_int()[2], np.quantile(exact, [0.025, 0.975]), rtol=1e-6)
    assert found.draws.index.equals(draws.index)
    assert "Average marginal effects on the probability of inlf" in str(found.summary())


@pytest.mark.parametrize(
    "terms",
    [
        "bs(age, df=5) + educ",
        "standardize(age) * educ + I(center(age) ** 2)",
        "np.log(age):C(city) + cr(age, df=3, constraints='center')",
        "age + offset(np.sqrt(age))",
    ],
)
def test_a_variable_has_one_effect_in_its_own_units(mroz, terms):
    res = smb.tobit(f"hours ~ {terms}", mroz).fit(method="mle")
    found = res.get_margeff("all", by="variable")
    inner = mroz[mroz.age.between(31, 59)]
    ahead, behind = (res.predict(inner.assign(age=inner.age + h)) for h in (1e-3, -1e-3))
    slopes = found.margeff[inner.index, found.names.index("age")]
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-3, rtol=1e-4, atol=1e-4)
    assert np.isfinite(found.margeff).all()


def test_factors_get_contrasts_and_steps_are_no_slopes(mroz):
    data = mroz.assign(school=mroz.educcat.map({0: "low", 1: "mid", 2: "top"}))
    terms = "C(school, Treatment('mid')) * age + I(age > 40) + I(1.0 * (exper > 10)) + exper"
    res = smb.probit(f"inlf ~ {terms}", data).fit(method="mle")
    found = res.get_margeff(by="variable").effect
    change = res.predict(data.assign(school="top")) - res.predict(data.assign(school="mid"))
    assert found["C(school, Treatment('mid'))[T.top]"] == pytest.approx(change.mean())
    assert "I(age > 40)[T.True]" in found
    density = stats.norm.pdf(res.fittedvalues).mean()
    assert found["exper"] == pytest.approx(density * res.params["exper"])


def test_at_means_a_square_follows_its_variable_and_a_factor_has_its_shares(mroz):
    res = smb.probit("inlf ~ C(educcat) + age + I(age ** 2)", mroz).fit(method="mle")
    row, p = res.model.exog.mean(axis=0), res.params
    row[-1] = row[-2] ** 2
    expected = stats.norm.pdf(row @ p) * (p["age"] + 2 * p.iloc[-1] * row[-2])
    assert res.get_margeff("mean", by="variable").effect["age"] == pytest.approx(expected)
    fixed = res.get_margeff(atexog={"age": 35, "educcat": 0}, by="variable").effect["age"]
    index = p.iloc[0] + 35 * p["age"] + 35**2 * p.iloc[-1]
    assert fixed == pytest.approx(stats.norm.pdf(index) * (p["age"] + 70 * p.iloc[-1]))


def test_an_ordered_outcome_has_a_row_for_each_level(mroz):
    res = smb.oprobit("educcat ~ motheduc + city", mroz).fit(method="mle")
    edges = np.r_[-np.inf, res.params.iloc[2:], np.inf][:, None] - res.fittedvalues.to_numpy()
    np.testing.assert_allclose(res.predict(which="prob"), np.diff(special.ndtr(edges), axis=0).T)
    found = res.get_margeff()
    expected = -np.diff(stats.norm.pdf(edges), axis=0).mean(axis=1) * res.params["motheduc"]
    np.testing.assert_allclose(found.margeff[0], expected)
    assert len(found.summary_frame()) == 6
    assert res.get_prediction(mroz[:5], which="prob").conf_int().shape == (5, 2, 3)


def test_frequency_weights_count_in_averages_and_errors(mroz):
    data = mroz.assign(n=1 + mroz.index % 3)
    weighted = smb.probit("inlf ~ age + C(city)", data, freq_weights="n")
    repeated = smb.probit("inlf ~ age + C(city)", data.loc[data.index.repeat(data.n)])
    for at in ("overall", "median"):
        frames = [
            m.fit(method="mle", cov_type="HC0").get_margeff(at).summary_frame()
            for m in (weighted, repeated)
        ]
        pd.testing.assert_frame_equal(*frames, rtol=1e-5)


def test_sampling_rows_leaves_the_posterior_of_an_average_as_it_is(monkeypatch):
    res = cases.probit(20_000, -2, columns=2).build().fit(seed=1)
    monkeypatch.setattr(averaging, "_BUDGET", 1e9)
    exact = res.get_margeff()
    monkeypatch.setattr(averaging, "_BUDGET", 0.8)
    sampled = res.get_margeff()
    assert "sampled rows" in " ".join(str(sampled.summary()).split())
    errors = (sampled.draws - exact.draws) / exact.se
    assert 0 < errors.std().max() < 0.2
    assert errors.mean().abs().max() < 0.02


def test_new_rows_get_one_prediction_each(mroz):
    data = mroz.assign(k=pd.Categorical(mroz.educcat.map({0: "b", 1: "a", 2: "c"}), list("bac")))
    res = smb.probit("inlf ~ k + standardize(age) + I(exper > 5)", data).fit(seed=1)
    expected = pd.Series(res.predict())
    new = data.loc[[7, 3, 3, 500], ["k", "age", "exper"]]
    pd.testing.assert_series_equal(res.predict(new), expected[new.index])
    for changed in (
        new.assign(k=new.k.astype(str)),
        new.assign(k=new.k.cat.reorder_categories(list("cab"))),
    ):
        pd.testing.assert_series_equal(res.predict(changed.convert_dtypes()), expected[new.index])
    assert res.predict(new.iloc[0].to_dict())[0] == pytest.approx(expected[7])
    holed = res.predict(new.assign(exper=[np.nan, 1, 1, 1], k=["a", None, "a", "a"]))
    assert list(holed.isna()) == [True, True, False, False]
    with pytest.raises(smb.InputError, match="level 'z'"):
        res.predict(new.assign(k="z"))
    with pytest.raises(smb.InputError, match="no column 'age'"):
        res.predict(new.drop(columns="age"))


def test_no_application_counts_as_no_approval_in_new_rows(banks):
    loans = banks.assign(apply=1 * (banks["apply"] > 0), lend=banks.lend + banks.w1)
    loans["approve"] = np.sign(banks.approve)
    res = smb.system("apply ~ x1 + z1 | approve ~ x2 + z2 | lend ~ apply + approve", loans).fit(
        seed=1
    )
    pd.testing.assert_frame_equal(res.predict(loans), res.predict())
    assert res.predict().notna().all(axis=None)
    assert (
        abs(
            res.predict(loans[["x1", "x2", "z1", "z2"]], endogenous="system").lend.mean()
            - loans.lend.mean()
        )
        < 0.05
    )


def test_a_term_that_depends_on_other_rows_is_refused(mroz):
    res = smb.probit("inlf ~ I(age - age.mean()) + educ", mroz).fit(method="mle")
    np.testing.assert_allclose(res.predict(), special.ndtr(res.fittedvalues))
    assert len(res.get_margeff(by="column").margeff) == 2
    for call in (
        res.get_margeff,
        lambda: res.predict(mroz),
        lambda: res.counterfactual({"age": 1}),
    ):
        with pytest.raises(smb.InputError, match="depends on other rows"):
            call()


def test_later_changes_to_the_frame_do_not_reach_the_results(mroz):
    res = smb.ols("nwifeinc ~ np.log(faminc) + mtr", mroz.assign(mtr=mroz.age / 7)).fit(
        method="mle"
    )
    before = res.predict(), res.resid
    res.model.data.frame.loc[:, ["nwifeinc", "faminc", "mtr"]] = 1.0
    np.testing.assert_array_equal([res.predict(), res.resid], before)


def test_the_mean_of_the_uncensored_is_exact_far_in_the_tail(mroz):
    res = smb.tobit("hours ~ age", mroz).fit(method="mle")
    index, sigma = res.predict({"age": 9000}, which="linear")[0], res.params["sigma"]
    exact = stats.truncnorm(-index / sigma, np.inf, index, sigma).mean()
    assert index / sigma < -40
    assert res.predict({"age": 9000}, which="conditional")[0] == pytest.approx(exact, rel=1e-6)


def test_a_variable_that_dummies_absorb_has_only_part_of_its_effect(mroz):
    data = mroz.assign(cohort=mroz.age // 10, rate=np.sin(mroz.age // 10))
    res = smb.ols("nwifeinc ~ C(cohort) + educ + educ:rate", data).fit(method="mle")
    with pytest.warns(SpecificationWarning, match="'rate' does not vary within") as caught:
        found = res.get_margeff(by="variable").effect
    assert len(caught) == 1
    assert found["rate"] == pytest.approx(res.params["educ:rate"] * data.educ.mean())


def test_sampling_rows_leaves_contrasts_between_near_settings_as_they_are(monkeypatch):
    res = cases.probit(10_000, -2, columns=2).build().fit(seed=1)
    monkeypatch.setattr(averaging, "_BUDGET", 2.0)
    sampled = res.margins(at={"x0": [0, 0.01]}).contrast()
    assert "sampled rows" in " ".join(str(sampled).split())
    monkeypatch.setattr(averaging, "_BUDGET", 1e9)
    exact = res.margins(at={"x0": [0, 0.01]}).contrast()
    assert 0 < ((sampled.draws - exact.draws) / exact.se).std().max() < 0.2
