"""Clustered and robust inference: first stages, the rank of tests, repairs, and stretched draws."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import smbayes as smb
from tests.cases import ignoring

BY_C = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}


def instrumented(seed, strength=0.0, clusters=40, size=25):
    rng, c = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    z, z2, shock = rng.standard_normal((3, clusters))[:, c]
    x, u, e, other = rng.standard_normal((4, len(c)))
    w = strength * z + shock + u + 0.3 * x
    columns = {"c": c, "t": np.arange(len(c)) % size, "x": x, "z": z, "z2": z2 + other, "w": w}
    return pd.DataFrame(columns | {"d": 1 * (w > 0), "y": w + 0.7 * (shock + u) + e})


@pytest.mark.parametrize("kind", ["HC0", "HC1", "cluster", "two ways"])
def test_the_first_stage_uses_the_fits_covariance(kind, tmp_path):
    data = instrumented(0, 1.0).assign(n=lambda d: 1 + d.t % 3)
    whole = data.loc[data.index.repeat(data.n)]
    ours = theirs = {"cov_type": kind}
    if ways := {"cluster": ["c"], "two ways": ["c", "t"]}.get(kind):
        ours = {"cov_type": "cluster", "cov_kwds": {"groups": ways}}
        theirs = {"cov_type": "cluster", "cov_kwds": {"groups": whole[ways].to_numpy().squeeze()}}
    with ignoring(ValueWarning):
        res = smb.iv("y ~ x + [w ~ z + z2]", data, freq_weights="n").fit(method="mle", **ours)
    f = smf.ols("w ~ x + z + z2", whole).fit(**theirs).f_test("z = 0, z2 = 0").fvalue
    res.save(tmp_path / "iv.smb", remove_data=True)
    assert smb.load(tmp_path / "iv.smb").first_stage.f["w"] == pytest.approx(f)
    assert f"= {f:.2f}" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    "build",
    [
        lambda d: smb.iv("y ~ x + [w ~ z]", d).fit(method="mle", **BY_C),
        lambda d: smb.system("w ~ x + z | y ~ x + w", d).fit(seed=1, draws=100, **BY_C),
        lambda d: smb.iv("y ~ x + [d ~ z]", d).fit(method="mle", **BY_C),
        lambda d: smb.iv("y ~ x + [w ~ z]", d, groups="c").fit(method="mle"),
    ],
)
def test_an_instrument_that_is_weak_by_cluster_warns(build):
    data = instrumented(3, 0.25)
    assert smf.ols("w ~ x + z", data).fit().tvalues.z ** 2 > 10
    with ignoring(Warning), pytest.warns(SpecificationWarning, match="weak .*clustered F"):
        build(data)


@pytest.mark.parametrize(("instruments", "clusters"), [("z", 40), ("z + z:C(t % 12)", 15)])
@pytest.mark.slow
def test_nine_in_ten_irrelevant_instruments_warn(instruments, clusters):
    warned = 0
    for seed in range(40):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = smb.iv(f"y ~ [w ~ {instruments}]", instrumented(seed, 0, clusters, 12))
            model.fit(method="mle", maxiter=1, **BY_C)
        warned += any("are weak" in str(each.message) for each in caught)
    assert warned >= 36


@pytest.mark.parametrize("options", [{"method": "mle"}, {"seed": 1}])
def test_a_test_beyond_the_covariances_rank_is_refused(options, tmp_path):
    data = instrumented(0, clusters=32, size=40)
    smb.ols("x ~ z2 + C(t)", data).fit(**options, **BY_C).save(tmp_path / "fit.smb")
    res = smb.load(tmp_path / "fit.smb")
    rows = np.eye(len(res.params))
    with pytest.raises(smb.InputError, match="32 clusters has rank 31 in these 39"):
        res.wald_test(rows[1:40])
    with pytest.warns(ValueWarning, match=r"test of 'C\(t\)' is refused"):
        table = res.wald_test_terms().table
    assert table.pvalue.isna().tolist() == [False, True, False]
    with pytest.warns(ValueWarning, match="20 restrictions from 32 clusters"):
        res.wald_test(rows[1:21])
    assert res.f_test(np.vstack([rows[1:3], rows[1] - rows[2]])).df_num == 2
    assert res.f_test(rows[1:3]).df_denom == 31


@pytest.mark.parametrize("options", [{"method": "mle"}, {"seed": 1}])
def test_dummies_of_the_clusters_themselves_cannot_be_tested(options):
    res = smb.ols("y ~ x + C(c)", instrumented(0)).fit(**options, **BY_C)
    with pytest.raises(smb.InputError, match="rank 1 in these 5"):
        res.wald_test(np.eye(len(res.params))[1:6])
    assert "lie in one cluster only" in " ".join(str(res.summary()).split())


def test_a_treatment_of_one_cluster_warns():
    data = instrumented(0).assign(treated=lambda d: 1 * ((d.c == 3) & (d.t > 10)))
    with pytest.warns(ValueWarning, match="'treated' varies in one cluster only"):
        smb.ols("y ~ x + treated", data).fit(method="mle", **BY_C)


def test_two_ways_with_dummies_are_repaired_and_keep_the_regressors_error():
    data = instrumented(1, clusters=30, size=30)
    data["b"] = 1 * (0.5 * data.x + np.random.default_rng(0).standard_normal(900) > 0)
    formula, groups = "b ~ x + C(c) + C(t)", data[["c", "t"]].to_numpy()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "disp": False}
    with ignoring(Warning):
        theirs = smf.probit(formula, data).fit(**options)
        assert theirs.bse.isna().any()
        model = smb.probit(formula, data)
        ours, drawn = model.fit(method="mle", **options), model.fit(seed=1, **options)
    assert np.linalg.eigvalsh(ours.cov_params())[0] > -1e-12 and ours.bse.notna().all()
    assert ours.bse["x"] == pytest.approx(theirs.bse["x"], rel=1e-5)
    assert drawn.bse["x"] == pytest.approx(theirs.bse["x"], rel=0.2)
    assert np.isfinite(ours.get_margeff().margeff_se).all()
    assert all("semi-definite" in str(res.summary()) for res in (ours, drawn))


@pytest.mark.parametrize("seed", [20, 5, 10])
def test_a_right_model_keeps_its_spread_where_the_posterior_is_not_normal(seed):
    x, v, u = np.random.default_rng(seed).standard_normal((3, 500))
    d = 1 * (0.5 * x + v > 0)
    model = smb.system("d ~ x | y ~ x + d", {"x": x, "d": d, "y": x + d + 0.3 * v + 0.95 * u})
    with ignoring():
        plain = model.fit(seed=1)
        with pytest.warns(SpecificationWarning, match="'y.d'.* far from normal"):
            robust = model.fit(seed=1, cov_type="HC1")
    assert robust.bse["y.d"] == pytest.approx(plain.bse["y.d"], rel=0.15)


def test_clusters_widen_a_posterior_that_is_not_normal():
    x, v, u = np.random.default_rng(5).standard_normal((3, 200))
    d = 1 * (0.5 * x + v > 0)
    once = pd.DataFrame({"c": np.arange(200), "x": x, "d": d, "y": x + d + 0.3 * v + 0.95 * u})
    model = smb.system("d ~ x | y ~ x + d", pd.concat([once] * 4, ignore_index=True))
    with ignoring():
        ratios = model.fit(seed=1, **BY_C).bse / model.fit(seed=1).bse
    assert ratios["d.x"] == pytest.approx(2, rel=0.15) and ratios["y.d"] > 1.4


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_use_t_gives_the_tests_of_least_squares(cov_type):
    data = instrumented(0, clusters=40, size=2)
    options = {"cov_type": cov_type, "use_t": True}
    options |= {"cov_kwds": {"groups": data.c}} if cov_type == "cluster" else {}
    theirs = smf.ols("y ~ x + z + w", data).fit(**options)
    ours = smb.ols("y ~ x + z + w", data).fit(method="mle", **options)
    for name in ("bse", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name)[:4], getattr(theirs, name), rtol=1e-5)
    np.testing.assert_allclose(ours.conf_int()[:4], theirs.conf_int(), rtol=1e-5)
    assert ours.params["sigma"] ** 2 == pytest.approx(theirs.scale)
    for test in (lambda r: r.wald_test("x = z, z = 0", scalar=True), lambda r: r.t_test("x = z")):
        assert test(ours).pvalue == pytest.approx(test(theirs).pvalue, rel=1e-5)
    assert "P>|t|" in str(ours.summary())
    with pytest.warns(UserWarning, match="use_t= has no use"):
        assert not ours.model.fit(use_t=True, seed=1).use_t


def test_a_regression_that_divides_by_n_says_so_and_has_the_usual_f():
    data, formula = instrumented(0, clusters=40, size=2), "y ~ x + C(c)"
    with pytest.warns(ValueWarning, match="about 30% too small.*use_t=True"):
        ours = smb.ols(formula, data).fit(method="mle")
    theirs = smf.ols(formula, data).fit()
    assert ours.bse["x"] / theirs.bse["x"] == pytest.approx(0.7, abs=0.005)
    assert ours.f_test("x = 0").pvalue == pytest.approx(theirs.f_test("x = 0").pvalue)


def test_two_ways_test_no_more_restrictions_than_the_coarser_has_clusters():
    data = instrumented(1, clusters=200, size=5).assign(g=lambda d: d.index * 7 % 9)
    with ignoring(ValueWarning):
        res = smb.ols("y ~ C(g)", data).fit(
            method="mle", cov_type="cluster", cov_kwds={"groups": ["c", "t"]}
        )
    with pytest.raises(smb.InputError, match="The test is refused"):
        res.wald_test(np.eye(10)[1:9])
