"""`margins`, and the members that every table of effects has."""

import pickle

import numpy as np
import pytest
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ValueWarning

import smbayes as smb
from tests.cases import HECKMAN, SYSTEMS, ignoring, outcomes, quick

FORMULA = "inlf ~ educ * city + age + I(age ** 2) + kidslt6"
AGES = {"age": [30, 45, 60]}
# From R's marginaleffects 0.32.0, whose errors rest on the expected information.
GRID = [
    (None, {"at": AGES}, [0.696049776, 0.552592629, 0.340684376], [0.042232, 0.024789, 0.066152]),
    (None, {"over": "city"}, [0.57227169, 0.567264403], [0.027994, 0.021170]),
    (
        "educ",
        {"at": AGES},
        [0.039242358, 0.0450618866, 0.042482452],
        [0.007414, 0.007492, 0.007747],
    ),
    ("educ", {"over": "city"}, [0.04111149, 0.046712121], [0.012095, 0.009355]),
]


@pytest.fixture(scope="module")
def data():
    return smb.datasets.load_mroz()


@pytest.fixture(scope="module")
def res(data):
    return smb.probit(FORMULA, data).fit(method="mle")


@pytest.mark.parametrize(("dydx", "options", "values", "errors"), GRID)
def test_margins_match_marginaleffects(res, dydx, options, values, errors):
    found = res.margins(dydx, **options)
    np.testing.assert_allclose(found.params, values, 1e-5)
    np.testing.assert_allclose(found.bse, errors, 0.04)


def test_rows_run_by_variable_then_at_then_over(res, data):
    found = res.margins(
        ["kidslt6", "city"], at={"age": [50, 30]}, over="kidsge6", subset="kidsge6 < 2"
    )
    cells = [(age, kids) for age in (50, 30) for kids in (0, 1)]
    assert list(found.effect.index) == [(v, *cell) for v in ("kidslt6", "city") for cell in cells]
    rows = data[data.kidsge6 == 1].assign(age=30)
    change = (res.predict(rows.assign(city=1)) - res.predict(rows.assign(city=0))).mean()
    assert found.params["city: age=30, kidsge6=1"] == pytest.approx(change)
    assert "not derivatives: city" in str(found)


def test_defaults_agree_with_get_margeff(res):
    for at, theirs in ((None, "overall"), ("mean", "mean"), ("median", "overall")):
        expected = res.get_margeff(theirs, dummy=True, by="variable").summary_frame()
        same = np.allclose(res.margins("*", at=at).summary_frame(), expected, 1e-6, 1e-9)
        assert same == (at != "median")
    both = res.margins("educ", at={"age": 40, "*": "mean"}, method="eyex").params.item()
    expected = res.get_margeff("mean", "eyex", {"age": 40}, by="variable").params["educ"]
    assert both == pytest.approx(expected)


def test_heckmans_conditional_margin_averages_over_every_row(data):
    res = smb.system(HECKMAN, data).fit(method="mle")
    p, index = res.params, res.predict(equation="inlf", which="linear")
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    slope = p["rho(inlf,lwage)"] * p["sigma(lwage)"] * p["inlf.educ"] * mills * (index + mills)
    for found in (
        res.margins("educ", equation="lwage", which="conditional"),
        res["lwage"].margins("educ", given="inlf == 1"),
    ):
        assert found.nobs == 753
        assert found.params.item() == pytest.approx(p["lwage.educ"] - slope.mean())


def test_after_a_linear_iv_the_effects_are_the_coefficients():
    res = smb.iv("lwage ~ exper + [educ ~ nearc4]", smb.datasets.load_card()).fit(method="mle")
    found, own = res["lwage"].margins("*"), res["lwage"]
    np.testing.assert_allclose(found.params, own.params[found.params.index], 1e-6)
    np.testing.assert_allclose(found.bse, own.bse[found.params.index], 1e-4)
    with pytest.raises(ValueError, match="endogenous='system'"):
        own.margins("nearc4")
    reduced = own.margins("nearc4", endogenous="system").params.item()
    assert reduced == pytest.approx(res.params["educ.nearc4"] * own.params["educ"])


def test_an_exogenous_if_narrows_the_default_rows(data):
    formula = "inlf ~ educ + kidslt6 | lwage ~ educ if inlf == 1 and city == 1"
    res = smb.system(formula, data).fit(method="mle")
    assert res.margins(equation="lwage").nobs == data.city.sum()


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_has_margins_also_after_saving(name, tmp_path):
    data = outcomes(200).assign(half=lambda d: d.unit % 2)
    with ignoring(Warning):
        res = smb.system(SYSTEMS[name], data).fit(method="mle")
        res.save(tmp_path / "fit.smb")
        found = res.margins(at={"x": [-1, 1]}, over="half")
        slopes = res.margins("x", over="half")
        again = smb.load(tmp_path / "fit.smb").margins("x", over=data.half)
        rows = data[data.half == 1].assign(x=1.0)
        expected = res.predict(rows, endogenous="given").mean()
    assert found.params.index.is_unique
    np.testing.assert_allclose(found.params.iloc[3::4], expected)
    np.testing.assert_array_equal(slopes.summary_frame(), again.summary_frame())


def test_averages_use_the_weights(data):
    data = data[:500].assign(times=1 + np.arange(500) % 3)
    weighted = smb.probit(FORMULA, data, freq_weights="times").fit(method="mle")
    repeated = smb.probit(FORMULA, data.loc[data.index.repeat(data.times)]).fit(method="mle")
    found = [r.margins("*", over="city", at="mean") for r in (weighted, repeated)]
    np.testing.assert_allclose(*(each.summary_frame() for each in found), 1e-4, 1e-7)
    assert found[0].nobs == found[1].nobs == data.times.sum()


def test_other_columns_are_read_only_from_the_unchanged_frame(data, tmp_path):
    frame = data.assign(rich=(data.faminc > data.faminc.median()).where(data.index > 9))
    res = smb.probit(FORMULA, frame).fit(method="mle")
    with pytest.warns(ValueWarning, match="10 rows are in no group"):
        res.margins(over="rich")
    with pytest.warns(ValueWarning, match="leaves out 10 rows"):
        res.margins(subset="rich == 1")
    res.save(tmp_path / "fit.smb")
    frame.loc[:] = frame.sort_values("educ", ignore_index=True)
    for fit in (res, smb.load(tmp_path / "fit.smb")):
        with pytest.raises(ValueError, match="Pass the values themselves"):
            fit.margins(over="rich")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dydx": "edu"}, "no variable.*educ"),
        ({"dydx": 3}, "dydx must be"),
        ({"method": "eyex"}, "is for effects"),
        ({"at": "overall"}, "at must be"),
        ({"at": {"age": [30, 30]}}, "distinct"),
        ({"at": {"age": "old"}}, "Give numbers"),
        ({"at": {"hours": 1}}, "no variable"),
        ({"over": "faminc"}, "Bin a continuous"),
        ({"subset": "age > 99"}, "picks no row"),
    ],
)
def test_bad_arguments_are_refused(res, options, words):
    with pytest.raises(ValueError, match=words):
        res.margins(**options)


def test_contrasts_and_tests_use_the_covariance(res):
    found = res.margins(["educ", "kidslt6"], at=AGES)
    contrast, cov = found.contrast(), found.cov_params().to_numpy()
    assert list(contrast.params.index[1:3]) == ["educ: age=60", "kidslt6: age=45"]
    assert "differences from age=30" in contrast.title
    assert contrast.params.iloc[2] == pytest.approx(found.params.iloc[4] - found.params.iloc[3])
    assert contrast.bse.iloc[2] ** 2 == pytest.approx(cov[3, 3] + cov[4, 4] - 2 * cov[3, 4])
    hypothesis = "kidslt6: age=45 = kidslt6: age=30"
    for test in (found.t_test(hypothesis), found.wald_test(hypothesis)):
        assert test.pvalue == pytest.approx(contrast.pvalues.iloc[2])
    with pytest.raises(ValueError, match="nothing to contrast"):
        res.margins("*").contrast()


def test_every_kind_of_effect_has_the_members_of_a_result(data):
    res = quick(smb.probit("inlf ~ educ + city", data))
    for found in (
        res.margins("*", over="city"),
        res.get_margeff(),
        res.treatment_effect("city"),
        res.counterfactual({"educ": 12}),
        res.nlcom(lambda p: p["educ"] ** 2),
    ):
        found = pickle.loads(pickle.dumps(found))
        name, draws = found.params.index[-1], found.draws.iloc[:, -1]
        assert (found.params[name], found.bse[name]) == pytest.approx((draws.mean(), draws.std()))
        assert found.cov_params().loc[name, name] == pytest.approx(draws.var())
        assert found.t_test(f"{name} = 0").pvalue == found.pvalues[name]
        assert np.asarray(found.conf_int())[-1, 1] == pytest.approx(draws.quantile(0.975))
        assert found.nobs == 753
        assert f"{found.params[name]:.4f}" in str(summary_col([found]))
    assert isinstance(res.get_margeff().pvalues, np.ndarray)


def test_titles_and_axes_say_what_is_shown(res):
    pytest.importorskip("matplotlib")
    found = res.margins("educ", at={"age": [30, 45], "*": "mean"}, over="city", method="eyex")
    assert found.title.startswith("Elasticities of") and "each group's means" in found.title
    assert found.plot().axes[0].get_ylabel().endswith("for educ")


def test_the_plot_runs_along_at_with_a_band_for_each_group(res):
    found = res.margins("educ", at={"kidslt6": 0, "age": [60, 30, 45]}, over="city")
    ax = found.plot().axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["city=0", "city=1"]
    assert (ax.get_xlabel(), len(ax.collections)) == ("age", 2)
    np.testing.assert_allclose(
        ax.lines[-1].get_xydata().T, [[30, 45, 60], found.params.iloc[[3, 5, 1]]]
    )
