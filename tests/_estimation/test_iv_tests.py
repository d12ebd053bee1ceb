"""The tests of exogeneity and overidentification, and the Anderson-Rubin test and set."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy import stats

import smbayes as smb

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
Z = "z1 + z2 + z3"
ONE = f"y ~ 1 + w + [x ~ {Z}]"
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}
COVARIANCES = [{}, {"cov_type": "HC0"}, {"cov_type": "HC1"}, CLUSTER, HAC]


def sample(seed, strength=0.4, *, shared=0.5, uneven=0.5, rho=0.6, direct=0.0):
    rng, g = np.random.default_rng(seed), np.arange(400) // 5
    z1, z2, z3, w, u, v, t = rng.normal(size=(7, 400)) + shared * rng.normal(size=(7, 80))[:, g]
    x = strength * (z1 + 0.5 * z2 - 0.5 * z3) + 0.3 * w + v
    y = 1 + 0.5 * x + w + direct * z2 + (rho * v + u) * (1 + uneven * abs(z1))
    columns = {"y": y, "x": x, "x2": z2 + z3 + t, "w": w, "z1": z1, "z2": z2, "z3": z3, "g": g}
    columns |= {"d": 1 * (x > 0), "b": 1 * (y > 1), "c": np.maximum(y, 0)}
    return pd.DataFrame(columns | {"n": rng.integers(1, 4, 400), "p": rng.uniform(1, 5, 400)})


@pytest.fixture(scope="module")
def frame():
    return sample(1)


def fit(formula, frame, covariance=None, **options):
    return smb.iv(formula, frame, **options).fit(method="mle", **covariance or {})


def same(ours, theirs):
    assert_allclose(
        [ours.statistic, ours.pvalue], [theirs.stat, theirs.pval], rtol=1e-6, atol=1e-14
    )
    assert (ours.df, ours.df_denom) == (theirs.df, theirs.df_denom)


def figures(res):
    tests = [res.exogeneity_test(), res.overid_test(), res.anderson_rubin_test(0.3)]
    ends = np.ravel(res.anderson_rubin_set().intervals)
    return [*(t.statistic for t in tests), *(t.pvalue for t in tests), *ends]


@pytest.mark.parametrize(
    "formula",
    [
        ONE,
        f"y ~ 1 + w + [x + x2 ~ {Z}]",
        f"y ~ 1 + w + [d ~ {Z}]",
        "y ~ 1 + w + [x + x:w ~ z1 + z2 + z1:w]",
        f"y ~ 0 + w + [x ~ {Z}]",
    ],
)
def test_they_equal_linearmodels(frame, formula):
    model, gmm = IV2SLS.from_formula(formula, frame), IVGMM.from_formula
    ours, theirs = fit(formula, frame), model.fit(cov_type="unadjusted")
    same(ours.exogeneity_test(), theirs.wu_hausman())
    same(ours.exogeneity_test("durbin"), theirs.durbin())
    same(ours.exogeneity_test("wooldridge_regression"), theirs.wooldridge_regression)
    same(ours.exogeneity_test("wooldridge_score"), theirs.wooldridge_score)
    same(ours.overid_test(), theirs.sargan)
    same(ours.overid_test("basmann"), theirs.basmann)
    same(ours.overid_test("hansen"), theirs.wooldridge_overid)
    for name in ("HC0", "HC1"):
        robust, theirs = ours.get_robustcov_results(name), model.fit(debiased=name == "HC1")
        same(robust.exogeneity_test(), theirs.wooldridge_regression)
        same(robust.overid_test(), theirs.wooldridge_overid)
    clustered = ours.get_robustcov_results("cluster", groups="g")
    theirs = model.fit(cov_type="clustered", clusters=frame.g, debiased=True)
    same(clustered.exogeneity_test(), theirs.wooldridge_regression)
    theirs = gmm(formula, frame, weight_type="clustered", clusters=frame.g).fit()
    same(clustered.overid_test(), theirs.j_stat)
    serial = ours.get_robustcov_results("HAC", maxlags=3)
    same(serial.exogeneity_test(), model.fit(cov_type="kernel", bandwidth=3).wooldridge_regression)
    same(serial.overid_test(), gmm(formula, frame, weight_type="kernel", bandwidth=3).fit().j_stat)


@pytest.mark.parametrize("covariance", [{}, CLUSTER, HAC])
def test_the_method_the_units_and_repeated_rows_change_nothing(frame, covariance):
    expected = figures(fit(ONE, frame, covariance))
    for options in ({"method": "twostep"}, {"seed": 1, "draws": 50}):
        assert_allclose(figures(smb.iv(ONE, frame).fit(**options, **covariance)), expected)
    moved = frame.assign(y=frame.y + frame.p + 1e3, z1=1e6 * frame.z1, w=frame.w / 1e5 + 1)
    shifted = fit(ONE.replace("w", "w + offset(p)"), moved, covariance)
    assert_allclose(figures(shifted), expected, rtol=1e-6)
    if covariance is not HAC:
        repeated = fit(ONE, frame.loc[frame.index.repeat(frame.n)], covariance)
        assert_allclose(figures(fit(ONE, frame, covariance, freq_weights="n")), figures(repeated))


def test_sampling_weights_designs_and_panels(frame):
    ours = fit(ONE, frame, {"cov_type": "HC0"}, sampling_weights="p")
    theirs = IV2SLS.from_formula(ONE, frame, weights=frame.p).fit()
    same(ours.exogeneity_test(), theirs.wooldridge_regression)
    same(ours.overid_test(), IVGMM.from_formula(ONE, frame, weights=frame.p).fit().j_stat)
    survey = smb.Survey("p", frame.g % 4, "g")
    ours = fit(ONE, frame, survey=survey)
    more = frame.assign(v=smf.wls(f"x ~ w + {Z}", frame, weights=frame.p).fit().resid)
    for test, formula, null in (
        (ours.exogeneity_test(), "y ~ w + x + v", "v"),
        (ours.anderson_rubin_test(0.3), f"I(y - 0.3 * x) ~ w + {Z}", "z1, z2, z3"),
    ):
        wald = smb.ols(formula, more, survey=survey).fit(method="mle").f_test(null)
        assert_allclose([test.statistic, test.pvalue], [wald.statistic, wald.pvalue], rtol=1e-5)
    assert "80 PSUs in 4 strata" in repr(ours.overid_test())
    assert ours.overid_test().df_denom == 80 - 4 - 2 + 1
    for end in ours.anderson_rubin_set(0.001).intervals[0]:
        assert_allclose(ours.anderson_rubin_test(end).pvalue, 0.001)
    assert_allclose(figures(fit(ONE, frame, groups="g")), figures(fit(ONE, frame, CLUSTER)))


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_anderson_rubin_is_the_f_test_of_the_instruments(frame, covariance):
    asked = covariance | ({"cov_kwds": {"groups": frame.g}} if covariance is CLUSTER else {})
    theirs = smf.ols(f"I(y - 0.4 * x + 0.1 * x2) ~ w + {Z}", frame).fit(**asked).f_test("z1,z2,z3")
    res = fit(f"y ~ w + [x + x2 ~ {Z}]", frame, covariance)
    for value in ([0.4, -0.1], {"x2": -0.1, "x": 0.4}):
        ours = res.anderson_rubin_test(value)
        assert_allclose([ours.statistic, ours.pvalue], [theirs.fvalue, theirs.pvalue])


@pytest.mark.parametrize("covariance", [{}, CLUSTER])
def test_the_set_is_the_test_inverted_in_every_shape(covariance):
    shapes, grid = {}, np.tan(np.linspace(-1.5707, 1.5707, 41))
    for seed, strength, direct in [(1, 0.4, 1), *((s, 0.04, 0) for s in (0, 4, 9))]:
        data = sample(seed, strength, direct=direct)
        res = smb.iv(ONE, data).fit(method="twostep", **covariance)
        found = res.anderson_rubin_set()
        assert [b in found for b in grid] == [
            res.anderson_rubin_test(b).pvalue > 0.05 for b in grid
        ]
        for end in filter(np.isfinite, np.ravel(found.intervals)):
            assert_allclose(res.anderson_rubin_test(end).pvalue, 0.05)
        assert found.bounded == (stats.f.sf(*res.first_stage.iloc[0, :3]) < 0.05)
        shapes[len(found.intervals), found.bounded] = repr(found)
    assert "empty" in shapes[0, True] and "unbounded" not in shapes[1, True]
    assert "(-inf, inf)" in shapes[1, False] and "] or [" in shapes[2, False]
    assert "unbounded" in shapes[2, False]


@pytest.mark.parametrize("covariance", [{}, {"cov_type": "HC0"}, CLUSTER])
def test_the_control_function_test(frame, covariance):
    more = frame.assign(v=smf.ols(f"x ~ w + {Z}", frame).fit().resid)
    asked = covariance | ({"cov_kwds": {"groups": frame.g}} if covariance is CLUSTER else {})
    probit = smf.probit("b ~ w + x + v", more).fit(disp=0, **asked)
    test = fit(f"b ~ w + [x ~ {Z}]", frame, covariance).exogeneity_test()
    assert_allclose([test.statistic, test.pvalue], [probit.tvalues.v**2, probit.pvalues.v], 1e-3)
    for outcome in ("tobit(c)", "oprobit(n)"):
        alone = smb.system(f"{outcome} ~ w + x + v", more).fit(method="mle", **covariance)
        test = fit(f"{outcome} ~ w + [x ~ {Z}]", frame, covariance).exogeneity_test()
        assert_allclose(test.statistic, alone.tvalues.v**2, 1e-3)


def test_a_regressor_that_the_others_and_the_instruments_give_is_not_counted(frame):
    formula = f"y ~ w + [x + x2 ~ {Z}]"
    res = smb.iv(formula, frame.assign(x2=frame.z3 - frame.x)).fit(seed=1, draws=20)
    assert res.exogeneity_test().df == 1


@pytest.mark.parametrize(
    ("formula", "options", "call", "message"),
    [
        ("y ~ [x ~ z1]", {}, ("overid_test",), "exactly identified"),
        ("y ~ [x + I(x ** 2) ~ z1]", {}, ("overid_test",), "not identified by 2SLS"),
        ("b ~ [x ~ z1 + z2]", {}, ("overid_test",), r"fit linear\(b\)"),
        ("tobit(c) ~ [x ~ z1]", {}, ("anderson_rubin_set",), r"tobit\(\) one"),
        ("b ~ [x ~ z1]", {}, ("anderson_rubin_test",), "linear outcome"),
        ("b ~ [x ~ z1]", {}, ("exogeneity_test", "durbin"), "linear outcome"),
        ("y ~ [latent(d) ~ z1]", {}, ("exogeneity_test",), "latent"),
        ("y ~ [x ~ z1]", {"direct": smb.Normal(0, 0.1)}, ("anderson_rubin_set",), "direct="),
        ("y ~ m + [x ~ z1]", {"missing": "impute"}, ("exogeneity_test",), "impute"),
        (ONE, {"sampling_weights": "p"}, ("overid_test", "sargan"), "method='hansen'"),
        (ONE, {"sampling_weights": "p"}, ("exogeneity_test", "durbin"), "one variance"),
        (ONE, {"survey": smb.Survey(psu="n")}, ("anderson_rubin_set",), "3 restrictions"),
        (ONE, {}, ("exogeneity_test", "hausman"), "wu_hausman"),
        (ONE, {}, ("anderson_rubin_set", 95), "between 0 and 1"),
        (ONE, {}, ("anderson_rubin_test", {"w": 1}), "one for each of 'x'"),
        (f"y ~ [x + x2 ~ {Z}]", {}, ("anderson_rubin_set",), "one endogenous term"),
    ],
)
def test_refusals(frame, formula, options, call, message):
    data = frame.assign(m=frame.w.mask(frame.index < 9))
    res = smb.iv(formula, data, **options).fit(seed=1, draws=10, chains=2)
    with pytest.raises(smb.InputError, match=message):
        getattr(res, call[0])(*call[1:])


def test_a_system_points_to_iv(frame):
    with pytest.raises(smb.InputError, match=r"smb\.iv\("):
        smb.system("x ~ z1 | y ~ x", frame).fit(method="mle").overid_test()


@pytest.mark.parametrize("covariance", [{}, CLUSTER, HAC])
def test_summaries_tables_and_files(frame, covariance, tmp_path):
    res = fit(ONE, frame, covariance)
    tests = [res.exogeneity_test(), res.overid_test(), res.anderson_rubin_test()]
    text = " ".join(str(res.summary()).split())
    assert all(f"{t.name}: {repr(t).splitlines()[-1]}" in text for t in tests[:2])
    asked = ["exogeneity_p", "overid_p", "anderson_rubin_p"]
    table = str(smb.etable([res, fit("y ~ [x ~ z1]", frame)], stats=asked, digits=6))
    assert all(f"{test.pvalue:.6f}" in table for test in tests[:2]) and "Anderson-Rubin" in table
    res.save(tmp_path / "fit")
    loaded = smb.load(tmp_path / "fit")
    for copy in (loaded, pickle.loads(pickle.dumps(res)), res["y"]):
        assert_allclose(figures(copy), figures(res))
    if covariance:
        older = replace(res._fitted, fit=replace(res._fitted.fit, clustering=None))
        with pytest.raises(smb.InputError, match="get_robustcov_results"):
            type(res)(older, res.model).overid_test()
    res.save(tmp_path / "bare", remove_data=True)
    bare = smb.load(tmp_path / "bare")
    assert bare._fitted.fit.clustering is None and str(bare.summary()) == str(res.summary())
    with pytest.raises(smb.InputError, match="were removed"):
        bare.overid_test()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "shared", "uneven"), [({}, 0, 0), ({"cov_type": "HC1"}, 0, 1), (CLUSTER, 1, 1)]
)
def test_coverage_under_weak_instruments_and_size_under_strong(covariance, shared, uneven):
    kept = []
    for seed in range(1000):
        weak, strong = (
            smb.iv(ONE, sample(seed, strength, shared=shared, uneven=uneven, rho=rho)).fit(
                method="twostep", **covariance
            )
            for strength, rho in ((0.03, 3), (1, 0))
        )
        lower, upper = weak.conf_int().loc["y.x"]
        tests = [strong.exogeneity_test().pvalue > 0.05, strong.overid_test().pvalue > 0.05]
        kept.append([0.5 in weak.anderson_rubin_set(), *tests, lower < 0.5 < upper])
    *ours, wald = shares = np.mean(kept, axis=0)
    print(covariance, shares)
    assert_allclose(ours, 0.95, atol=4 * np.sqrt(0.05 * 0.95 / 1000))
    assert wald < 0.9
