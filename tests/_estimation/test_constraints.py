"""Constrained fits, against models written with fewer parameters and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import (
    PerfectSeparationWarning,
    SpecificationWarning,
    ValueWarning,
)

import smbayes as smb
from tests.cases import ignoring


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(17)
    x, z, w, q, u, v = rng.standard_normal((6, 400))
    x, v, index = x + 2, 0.5 * u + 0.87 * v, 0.4 * x + 0.4 * z + 0.1 * w
    own = 0.7 * (rng.standard_normal(400) + rng.standard_normal(40)[np.arange(400) % 40])
    columns = {"x": x, "z": z, "w": w, "q": q, "y": 1 + index + 2 * u, "y2": index + q + 2 * v}
    columns |= {"d": 1 * (index + 0.5 * u + 0.87 * own > 0), "s": 1 * (0.4 * x + q + v > 0.3)}
    columns |= {"r": np.digitize(index + u, [-0.8, 0, 0.8]), "g": np.arange(400) % 40}
    columns |= {"r2": np.digitize(0.4 * x + q + v, [-0.8, 0, 0.8]), "wt": rng.uniform(1, 3, 400)}
    return pd.DataFrame(columns | {"n": rng.poisson(np.exp(index - 0.5))})


def mle(model, **options):
    return model.fit(method="mle", **options)


def assert_same(ours, theirs, tolerance=2e-5):
    """Hold a fit under x = z and w = 0.1 to one with I(x + z) and an offset."""
    names = {name: name.replace("I(x + z)", "z") for name in theirs.params.index}
    for member in ("params", "bse"):
        expected = getattr(theirs, member).rename(names)
        assert_allclose(getattr(ours, member)[expected.index], expected, tolerance, tolerance / 10)
    assert ours.converged and (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)


def pair(rows, outcome="d", rest="", **options):
    p = f"{outcome}." if "|" in rest else ""
    stated = f"{p}x = {p}z, {p}w = 0.1"
    return (
        smb.system(f"{outcome} ~ x + z + w {rest}", rows, constraints=stated, **options),
        smb.system(f"{outcome} ~ I(x + z) + offset(0.1 * w) {rest}", rows, **options),
    )


@pytest.mark.parametrize(
    ("outcome", "rest", "options"),
    [
        ("y", "", {}),
        pytest.param("y", "", {"errors": "t"}, marks=pytest.mark.slow),
        ("d", "", {"groups": "g"}),
        ("d", "+ het(q)", {}),
        ("oprobit(r)", "", {}),
        pytest.param("ologit(r)", "", {}, marks=pytest.mark.slow),
        ("negbin(I(n * (g % 3)))", "", {}),
        ("y", "+ het(q)", {}),
        ("fraclogit(I(r / 3))", "", {}),
        ("truncreg(y, lower=0)", "", {}),
        ("y", "if s == 1 | s ~ x + q", {}),
        ("y", "+ y2 | y2 ~ x + z + w + q", {}),
        pytest.param("d", "+ latent(s) | s ~ x + q", {}, marks=pytest.mark.slow),
    ],
)
def test_a_constrained_maximum_is_that_of_the_smaller_model(rows, outcome, rest, options):
    rows = rows.assign(y=rows.y + (rows.g == 0) * 9 * rows.q)
    with ignoring(Warning):
        ours, theirs = map(mle, pair(rows, outcome, rest, **options))
    assert_same(ours, theirs, 2e-4)
    for name in ("llf", "aic", "bic"):
        assert_allclose(getattr(ours, name, 0), getattr(theirs, name, 0), 1e-7)


@pytest.mark.parametrize("outcome", ["y", "d"])
@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({}, {"use_t": True}),
        ({}, {"cov_type": "HC1"}),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": True}),
        ({"survey": smb.Survey(weights="wt", psu="g")}, {}),
        ({}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 12}, "seed": 1}),
    ],
)
def test_every_covariance_is_that_of_the_smaller_model(rows, outcome, options, fit):
    with ignoring(ValueWarning):
        ours, theirs = (mle(model, **fit) for model in pair(rows, outcome, **options))
    assert_same(ours, theirs, 3e-4)
    assert ours.params["w"] == 0.1 and ours.bse["w"] == 0 and ours.params["x"] == ours.params["z"]
    assert np.isnan([ours.tvalues["w"], ours.pvalues["w"]]).all()
    test, expected = ours.f_test("x = 0.3"), theirs.f_test("I(x + z) = 0.3")
    assert_allclose([test.fvalue, test.pvalue], [expected.fvalue, expected.pvalue], 2e-3)


@pytest.mark.parametrize(("kind", "outcome"), [("poisson", "n"), ("logit", "d")])
def test_logit_and_poisson_match_statsmodels_fit_constrained(rows, kind, outcome):
    stated = "x + 2 * z = 1, w = q"
    ours = mle(smb.system(f"{kind}({outcome}) ~ x + z + w + q", rows, constraints=stated))
    model = getattr(smf, kind)(f"{outcome} ~ x + z + w + q", rows)
    theirs = model.fit_constrained(stated, disp=0)
    assert_allclose(ours.params, theirs.params, 1e-6)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-5, 1e-10)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic])
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)


@pytest.mark.parametrize(
    ("formula", "stated"),
    [
        ("d ~ x + z | s ~ x + q", "d.x = s.x, d.z + s.q = 1.3"),
        ("oprobit(r) ~ x + z", "1/2 - 0/1 = 2/3 - 1/2, 0/1 = -0.5"),
        ("oprobit(r) ~ x", "0/1 = 2"),
        ("oprobit(r) ~ x", "1/2 = x"),
        pytest.param(
            "oprobit(r) ~ x | oprobit(r2) ~ x",
            "r.0/1 = r2.0/1, r.2/3 = r2.2/3, r.x = r2.x",
            marks=pytest.mark.slow,
        ),
        ("d ~ x + het(x + q)", "het(x) = 0.5 * het(q) + 0.1, Intercept = -x"),
        pytest.param("mnlogit(r) ~ x + z", "x[1] = x[2], z[3] = 2 * z[2]", marks=pytest.mark.slow),
        ("y ~ x + het(x + q)", "sigma = 1, het(q) = x"),
        ("y ~ x | y2 ~ x + q", "sigma(y) = 1.1 * sigma(y2), rho(y,y2) = 0.3"),
        pytest.param(
            "s ~ q | a: y ~ x if s | b: y ~ x if s == 0",
            "rho(s,a) = -rho(s,b), a.x = b.x",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_maximum_is_that_of_a_general_optimiser(rows, formula, stated):
    with ignoring(SpecificationWarning), ignoring(ValueWarning):
        res = mle(smb.system(formula, rows, constraints=stated))
        free = mle(smb.system(formula, rows))
    assert res.converged and abs(free.t_test(stated).effect).min() > 1e-4
    matrix = res.model._system.constraints.over(list(res.params.index))
    assert_allclose(matrix @ res.params, res.model._system.constraints.values, atol=1e-12)
    basis, start = np.linalg.svd(matrix)[2][len(matrix) :].T, res.params.to_numpy()

    def loss(steps):
        return -free.model.loglike(start + basis @ steps / 100)

    found = optimize.minimize(loss, np.full(basis.shape[1], 0.5), method="BFGS", tol=1e-4)
    assert_allclose(-found.fun, res.llf, atol=1e-5)
    steps = 0.1 * np.eye(basis.shape[1])
    hessian = [
        [loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in steps] for b in steps
    ]
    assert_allclose(res.cov_params(), basis @ np.linalg.inv(hessian) @ basis.T * 4e-6, 3e-3, 2e-6)
    statistic, _, df = free.compare_lr_test(res)
    assert df == len(matrix) and statistic == pytest.approx(2 * (free.llf - res.llf))


def test_constraints_take_every_form_of_t_test_and_any_units(rows):
    formula, rescaled = "d ~ x + z + w", rows.assign(x=1e9 * rows.x, w=1e-7 * rows.w)
    expected = mle(smb.probit(formula, rows, constraints="x = z = w"))
    for stated in (["x = z", "z = w"], [[0, 1, -1, 0], [0, 0, 1, -1]]):
        assert_allclose(mle(smb.probit(formula, rows, constraints=stated)).llf, expected.llf)
    res = mle(smb.probit(formula, rescaled, constraints="1e9 * x = z = 1e-7 * w"))
    assert_allclose(res.bse * [1, 1e9, 1, 1e-7], expected.bse, 1e-6)
    arrays = smb.Probit(
        rows.d, np.c_[np.ones(400), rows[["x", "z"]]], constraints=([[0, 1, 1]], [1])
    )
    assert mle(arrays).params.iloc[1:].sum() == pytest.approx(1)


def test_start_params_need_not_obey_the_constraints(rows):
    model = smb.oprobit("r ~ x", rows, constraints="0/1 = 1.5")
    assert_allclose(mle(model, start_params=[0, -1, 0, 1]).params, mle(model).params, 1e-6)


@pytest.mark.parametrize(
    ("formula", "stated", "message"),
    [
        ("y ~ x + z + w", "x = 1, w = 3, z = x, z = 2", "'z = 2' contradicts 'x = 1' and 'z = x'"),
        ("y ~ x", "xx = 0", "constraints= cannot be read.*'Intercept', 'x' and 'sigma'"),
        ("y ~ x + z", "x * z = 0", "cannot be read"),
        ("y ~ x", "", "cannot be read"),
        ("y ~ x", [[0, np.nan, 0]], "finite numbers"),
        ("y ~ x", "sigma = -1", "sigma is positive"),
        ("y ~ x", "sigma = x", "only to a sigma"),
        ("y ~ x | y2 ~ x", "sigma(y) + sigma(y2) = 3", "multiple of another sigma"),
        ("y ~ x | y2 ~ x", "sigma(y) = sigma(y2) = 2 * sigma(y)", "make a sigma 0"),
        ("y ~ x | y2 ~ x", "rho(y,y2) = 1", "between -1 and 1"),
        ("y ~ x | y2 ~ x | d ~ x", "rho(y,y2) = rho(y,d) = rho(y2,d)", "to 0 with cov="),
        ("negbin(n) ~ x", "alpha = 1", "'alpha' is none"),
        ("oprobit(r) ~ x", "0/1 = 1/2", "cutpoints must increase"),
        ("oprobit(r) ~ x", "0/1 = 1, 2/3 = 0", "cutpoints must increase"),
        ("oprobit(r) ~ z | y ~ x + latent(r)", "y.Intercept = 0", "'y.Intercept' shifts"),
        ("d ~ x", "Intercept = 0, x = 1", "nothing is left to estimate"),
        ("y ~ C(g) + C(g % 2)", "C(g)[T.1] = 0", "cannot identify collinear"),
        ("y2 ~ x + q | y ~ x + y2", "y2.q = 0", "has 0 instruments.*Of the constraints"),
    ],
)
def test_bad_constraints_are_refused_by_name(rows, formula, stated, message):
    with pytest.raises(smb.InputError, match=message):
        smb.system(formula, rows, constraints=stated)


def test_what_cannot_allow_for_constraints_is_refused(rows):
    model = smb.iv("y ~ x + [y2 ~ q + z]", rows, constraints="y.x = 0.4")
    with pytest.raises(smb.InputError, match="constraints= has no two-step form"):
        model.fit(method="twostep")
    with pytest.raises(AttributeError, match="knows nothing of constraints"):
        mle(model).overid_test()
    with pytest.raises(smb.InputError, match="cannot be combined with prior='jeffreys'"):
        smb.iv("y ~ x + [y2 ~ q]", rows, constraints="y.x = 0", prior="jeffreys")
    with pytest.raises(smb.InputError, match="Use 'HC1'"):
        mle(smb.ols("y ~ x + z", rows, constraints="x = z"), cov_type="HC3")
    with pytest.raises(smb.InputError, match="lower= or upper="):
        smb.ols("y ~ x", rows, constraints="x = 1", prior=smb.Prior({"x": smb.Normal(0, 1, 0)}))


def test_a_fixed_coefficient_excludes_an_instrument_and_can_weaken_a_first_stage(rows):
    res = mle(smb.system("y2 ~ x + q | y ~ x + q + y2", rows, constraints="y.q = 0.2"))
    assert_allclose(res.llf, mle(smb.system("y2 ~ x + q | y ~ x + offset(0.2 * q) + y2", rows)).llf)
    with pytest.warns(SpecificationWarning, match="weak"):
        res = mle(smb.iv("y ~ x + [y2 ~ q + w]", rows, constraints="y2.q = 0"))
    assert_allclose(res.first_stage.f, smf.ols("y2 ~ x + w", rows).fit().tvalues["w"] ** 2)


def test_separation_counts_only_where_the_constraints_allow_it(rows):
    rows = rows.assign(a=1 * ((rows.d == 1) & (rows.g == 0)), b=1 * (rows.g == 1))
    res = mle(smb.probit("d ~ x + a + b", rows, constraints="a = b"))
    assert_allclose(res.bse["a"], mle(smb.probit("d ~ x + I(a + b)", rows)).bse.iloc[-1], 1e-5)
    with pytest.warns(PerfectSeparationWarning):
        res = mle(smb.probit("d ~ x + a + b", rows, constraints="x = b"))
    assert np.isnan(res.bse["a"]) and res.bse["b"] > 0


@pytest.fixture(scope="module", params=[{"method": "mle"}, {"seed": 1}], ids=["mle", "posterior"])
def res(request, rows):
    stated = "d.x = y.x, y.w = 0.1, y.q = 0, y.x - d.x = 0"
    with ignoring(Warning):
        model = smb.system("d ~ x + z | y ~ x + z + w + q", rows, constraints=stated)
    return model.fit(**request.param)


def test_the_tables_list_the_constraints_and_test_no_fixed_coefficient(res):
    text = " ".join(str(res.summary()).split())
    assert "Constraints: 3" in text and "constrained by d.x = y.x; y.w = 0.1; y.q = 0." in text
    assert "'y.x = d.x' follows from 'd.x = y.x', so it is not counted" in text
    assert "w 0.1000 (fixed) q 0.0000 (fixed) " in text
    assert "0.100 (fixed) q 0.000 (fixed)" in " ".join(str(smb.etable([res["y"]])).split())
    assert np.isnan(res.pvalues[["y.w", "y.q"]]).all() and "nan" not in text
    assert (res.df_model, res["y"].df_model, res["d"].df_model) == (3, 2, 2)
    assert (res.df_resid, res["y"].df_resid) == (395, 397)


def test_the_effect_of_a_fixed_coefficient_is_not_tested(res):
    for effects in (res.margins("w", equation="y"), res.nlcom(lambda p: 3 * p["y.w"])):
        assert np.ravel(effects.bse) == 0 and np.isnan(effects.pvalues).all()


def test_what_the_constraints_settle_is_not_tested(res):
    with pytest.warns(ValueWarning, match=r"settle 'd.x = y.x' and 'y.w = 0'"):
        test = res.t_test("d.x = y.x, y.w = 0, y.z = 0")
    assert_allclose(test.pvalue, [np.nan, np.nan, res.pvalues["y.z"]])
    assert_allclose(test.effect[:2], [0, 0.1])
    with pytest.raises(smb.InputError, match="impose it already"):
        res.wald_test("d.x = y.x")
    with pytest.raises(smb.InputError, match=r"'y.w = 0' contradicts"):
        res["y"].wald_test("z = 0, w = 0")
    with pytest.warns(ValueWarning, match=r"'y.x = 0' adds nothing"):
        test = res.wald_test("d.x = 0, y.x = 0")
    assert test.df_denom == 1 and test.statistic == pytest.approx(res.tvalues["y.x"] ** 2)
    with pytest.warns(ValueWarning, match="is refused, and is NaN"):
        table = res["y"].wald_test_terms().table
    assert table.pvalue.isna().tolist() == [False, False, False, True, True]


def test_a_saved_fit_keeps_its_constraints(res, tmp_path):
    for remove_data in (False, True):
        res.save(tmp_path / "fit.smb", remove_data=remove_data)
        loaded = smb.load(tmp_path / "fit.smb")
        assert str(loaded.summary()) == str(res.summary()) and loaded.aic == res.aic
        if not remove_data:
            assert mle(loaded.model).params["y.w"] == 0.1


def test_likelihood_ratios_count_free_parameters(rows):
    ours = mle(smb.probit("d ~ x + z + w", rows, constraints="z = w, x = 0"))
    assert_allclose(ours.llr_pvalue, stats.chi2.sf(ours.llr, 1), 1e-9)
    with pytest.warns(ValueWarning, match="rule out the model of intercepts"):
        assert np.isnan(mle(smb.probit("d ~ x + z", rows, constraints="x = 1")).llr_pvalue)
    assert mle(smb.probit("d ~ x + z + w", rows, constraints="z = w")).compare_lr_test(ours)[2] == 1
    with pytest.raises(smb.InputError, match="lacks the constraint 'x = z'"):
        mle(smb.probit("d ~ x + z + w", rows, constraints="x = z")).compare_lr_test(ours)


def test_a_cutpoint_that_looks_like_a_fraction_is_pointed_out(rows):
    with pytest.warns(ValueWarning, match="'1/2' is a cutpoint"):
        smb.oprobit("r ~ x", rows, constraints="x = 1/2")
