"""Absorbed effects, held to the same models with dummies."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from benchmarks.absorb import workers
from smbayes._data import factored, level_equations
from tests.cases import load

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*absorbed effect")
MLE = {"method": "mle", "n_jobs": 1}


def panel(units=12, periods=40, seed=0):
    rng, size = np.random.default_rng(seed), units * periods
    firm, year = np.repeat(np.arange(units), periods), rng.integers(4, size=size)
    effect = 0.4 * rng.standard_normal(units)[firm] + 0.1 * year
    x, z, z2, u, v = rng.standard_normal((5, size))
    x, v = x + effect, 0.4 * u + 0.9 * v
    d = pd.DataFrame({"firm": firm, "year": year, "ind": firm % 3, "x": x, "z": z, "z2": z2})
    d["w"] = 0.5 * x + z + 0.3 * z2 + effect + u
    d["s"], d["y"] = 1 * (d.w > 0), 1 + 0.5 * x + 0.3 * d.w + effect + v
    d["b"], d["o"], d["c"] = (
        1 * (d.y > 1),
        np.digitize(d.y, [0.5, 1.5]),
        rng.poisson(np.exp(d.y / 2)),
    )
    d["r"] = 0.5 * x + effect + v
    return d.assign(n=rng.integers(1, 4, size), g=rng.integers(40, size=size))


DATA = panel()


def both(formula, data=DATA, build=smb.system, **options):
    terms = "absorb(firm, year)", "C(firm) + C(year)"
    return [build(formula.replace("A", own), data, **options) for own in terms]


def assert_same(ours, theirs, tolerance=1e-5):
    names = [name for name in ours.params.index if "/" not in name]
    assert_allclose(ours.params[names], theirs.params[names], rtol=tolerance, atol=1e-7)
    assert_allclose(ours.bse[names], theirs.bse[names], rtol=tolerance)


@pytest.mark.parametrize("dense", [400, 0])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_a_regression_is_least_squares_with_dummies(cov_type, dense, monkeypatch):
    monkeypatch.setattr(level_equations, "_DENSE", dense)
    cov = {"cov_type": cov_type} | ({"cov_kwds": {"groups": DATA.g}} if cov_type[0] == "c" else {})
    ours = smb.ols("y ~ x + z + absorb(firm, year, ind:year)", DATA).fit(**MLE, use_t=True, **cov)
    cells = pd.get_dummies(DATA.ind * 4 + DATA.year).drop(columns=[0, 4, 8]).to_numpy(float)
    theirs = smf.ols("y ~ x + z + C(firm) + cells", DATA).fit(use_t=True, **cov)
    assert cells.shape[1] == 9
    for member in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, member)[:2], getattr(theirs, member)[["x", "z"]], rtol=1e-5)
    for member in ("df_resid", "df_model", "rsquared", "rsquared_adj", "llf", "aic", "resid"):
        assert_allclose(getattr(ours, member), getattr(theirs, member), atol=1e-7)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues)
    assert_allclose(ours.predict(DATA[::7]), theirs.fittedvalues[::7])


def test_plain_errors_allow_for_the_effects_without_use_t():
    data = panel(100, 3)
    ours = smb.ols("y ~ x + absorb(firm)", data).fit(**MLE)
    assert_allclose(ours.bse.x, smf.ols("y ~ x + C(firm)", data).fit().bse.x, rtol=3e-3)


def test_effects_within_clusters_cost_no_degrees_of_freedom():
    data, cov = panel(60, 3), {"cov_type": "cluster"}
    ours = smb.ols("y ~ x + absorb(firm)", data).fit(**MLE, **cov, cov_kwds={"groups": "firm"})
    within = data - data.groupby("firm").transform("mean")
    theirs = smf.ols("y ~ x", within).fit(**cov, cov_kwds={"groups": data.firm})
    assert_allclose(ours.bse.x, theirs.bse.x, rtol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "s ~ x + z + A",
        "logit(s) ~ x + offset(z) + A",
        "negbin(c) ~ x + A",
        "s ~ x + C(g % 14) + A",
        "tobit(y, lower=0.5) ~ x + A",
        "oprobit(o) ~ x + A",
        pytest.param("s ~ x + z + A | r ~ x + A if s == 1", marks=pytest.mark.slow),
        "w ~ x + z + A | y ~ x + w",
        pytest.param("s ~ x + z + A | y ~ x + A if s == 1", marks=pytest.mark.slow),
        pytest.param("w ~ x + z + A | b ~ x + w + A", marks=pytest.mark.slow),
        pytest.param("s ~ x + z + A | b ~ x + s + A", marks=pytest.mark.slow),
        pytest.param("s ~ x + z | poisson(c) ~ x + s + A", marks=pytest.mark.slow),
    ],
)
def test_any_system_equals_that_with_dummies(formula):
    ours, theirs = (model.fit(**MLE) for model in both(formula))
    assert_same(ours, theirs)
    assert_allclose([ours.llf, ours.aic, ours.llnull], [theirs.llf, theirs.aic, theirs.llnull])
    assert_allclose(ours.predict(DATA[::9]), theirs.predict(DATA[::9]), atol=1e-6)
    cov = {"cov_type": "cluster", "groups": "g"}
    assert_same(ours.get_robustcov_results(**cov), theirs.get_robustcov_results(**cov))


@pytest.mark.parametrize("formula", ["y ~ x + A", "s ~ x + A"])
@pytest.mark.parametrize("weights", ["freq_weights", "sampling_weights"])
def test_weights_work_as_with_dummies(formula, weights, monkeypatch):
    monkeypatch.setattr(level_equations, "_DENSE", 0)
    ours, theirs = (m.fit(**MLE, use_t=True) for m in both(formula, **{weights: "n"}))
    assert_allclose([ours.params.x, ours.bse.x], [theirs.params.x, theirs.bse.x], rtol=1e-5)


@pytest.mark.parametrize("cov", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}])
def test_two_stage_least_squares_and_its_tests_equal_those_with_dummies(cov):
    models = both("y ~ x + A + [w ~ z + z2]", build=smb.iv)
    ours, theirs = (model.fit(method="twostep", use_t=True, **cov) for model in models)
    names = ["y.x", "y.w", "w.z"]
    for member in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, member)[names], getattr(theirs, member)[names], rtol=1e-6)
    assert_allclose(ours.first_stage, theirs.first_stage)
    for test in ("exogeneity_test", "anderson_rubin_test"):
        assert_allclose(getattr(ours, test)().pvalue, getattr(theirs, test)().pvalue, rtol=1e-6)
    liml = [model.fit(**MLE).params["y.w"] for model in models]
    assert_allclose(*liml, rtol=1e-6)


def test_one_equation_may_absorb_while_another_lists_many_dummies(monkeypatch):
    monkeypatch.setattr(factored, "LEAST_CELLS", 0)
    models = both("w ~ x + z + A | y ~ x + C(g)", cov="independent")
    assert not isinstance(models[0]._system.data.equations[1].design.compact, np.ndarray)
    assert_same(*(model.fit(**MLE, cov_type="HC0") for model in models))


def test_the_first_stage_of_an_iv_probit_is_net_of_the_effects():
    models = both("b ~ x + A + [w ~ z]", build=smb.iv)
    ours, theirs = (model._system.instruments(None)[1] for model in models)
    assert_allclose([ours["f"], ours["df_denom"]], [theirs["f"], theirs["df_denom"]])


def test_idle_rows_are_left_out_and_counted():
    data = DATA.copy()
    data.loc[data.firm == 0, "s"], data.loc[[50, 90], "firm"] = 1, [100, 101]
    res = smb.probit("s ~ x + absorb(firm)", data).fit(**MLE)
    text = " ".join(str(res.summary()).split())
    assert "2 (singletons of absorb()), 40 (levels of absorb() that fit perfectly)" in text
    rest = smf.probit("s ~ x + C(firm)", data[data.firm.between(1, 99)]).fit(disp=0)
    assert_allclose([res.nobs, res.params.x], [rest.nobs, rest.params.x], rtol=1e-6)


@pytest.mark.slow
def test_a_perfect_level_leaves_only_its_own_equation():
    data = DATA.assign(s=DATA.s.where(DATA.firm != 0, 1))
    ours, theirs = (m.fit(**MLE) for m in both("s ~ x + z + A | r ~ x + A if s == 1", data))
    assert ours["r"].nobs == data.s.sum()
    assert ours["s"].nobs == len(data) - 40
    assert_same(ours, theirs, 1e-3)
    assert_allclose(ours["r"].margins("x").params, ours.params["r.x"])


def test_a_spanned_regressor_is_omitted_with_a_warning():
    data = DATA.assign(size=np.sqrt(DATA.firm), late=DATA.year.where(DATA.z > 0, 0))
    with pytest.warns(SpecificationWarning, match="'size' and 'I.x . year.' are omitted"):
        model = smb.ols("y ~ x + size + I(x + year) + absorb(firm, year)", data)
    plain = smf.ols("y ~ x + C(firm) + C(year)", data).fit()
    assert_allclose(model.fit(**MLE).predict(data), plain.fittedvalues)
    data["age"] = data.year - data.firm % 3
    res = smb.ols("y ~ C(age) + absorb(firm, year)", data).fit(**MLE)
    assert_allclose(
        res.predict(data), smf.ols("y ~ C(age) + C(firm) + C(year)", data).fit().predict()
    )


def test_a_separating_regressor_is_warned_of():
    data = DATA.assign(sure=1 * ((DATA.s == 1) & (DATA.z2 > 1)))
    with pytest.warns(Warning, match="sure"):
        res = smb.probit("s ~ x + sure + absorb(firm)", data).fit(**MLE)
    assert np.isnan(res.bse.sure)
    rest = smf.probit("s ~ x + C(firm)", data[data.sure == 0]).fit(disp=0)
    assert_allclose(res.params.x, rest.params.x, rtol=1e-4)


@pytest.mark.parametrize("link", [pytest.param("probit", marks=pytest.mark.slow), "logit"])
def test_rows_that_two_factors_separate_together_change_nothing(link, monkeypatch):
    formula, data = f"{link}(s) ~ x0 + x1 + absorb(person, firm)", workers(800, 160, 60)
    dense = smb.system(formula, data).fit(**MLE)
    monkeypatch.setattr(level_equations, "_DENSE", 0)
    sparse = smb.system(formula, data).fit(**MLE)
    rest = data.loc[dense.fittedvalues.index[abs(dense.resid_response) > 1e-9]]
    assert len(rest) < dense.nobs
    assert dense.converged
    assert sparse.converged
    assert_same(sparse, dense, 1e-4)
    assert_same(smb.system(formula, rest).fit(**MLE), dense, 1e-4)


def test_fixed_effects_add_up_to_the_index_and_are_saved(tmp_path):
    data = DATA.assign(firm="f" + DATA.firm.astype(str))
    res = smb.probit("s ~ x + absorb(firm, ind:year)", data).fit(**MLE)
    effects, cells = res.fixed_effects, pd.MultiIndex.from_frame(data[["ind", "year"]])
    index = data.firm.map(effects["firm"]) + effects["ind:year"][cells].to_numpy()
    assert_allclose(index + res.params.x * data.x, res.fittedvalues, atol=1e-9)
    expected = res.predict(data[:5])
    for _ in range(2):
        res.save(tmp_path / "fit.smb")
        loaded = smb.load(tmp_path / "fit.smb")
        assert_allclose(loaded.predict(data[:5]), expected)
        assert loaded.fixed_effects["firm"].equals(effects["firm"])
        res.remove_data()
    with pytest.raises(smb.InputError, match="'firm' has the level 'new', which the fit has not"):
        res.predict(data[:2].assign(firm="new"))


@pytest.mark.parametrize("at", [None, "mean", {"z": [0, 1]}])
def test_margins_equal_those_with_dummies_and_say_what_they_hold(at):
    ours, theirs = (m.fit(**MLE).margins(["x", "b"], at=at) for m in both("s ~ x + z + b + A"))
    assert_allclose(ours.params, theirs.params, rtol=1e-5)
    assert_allclose(ours.bse, theirs.bse, rtol=0.06)
    assert "their own sampling error is left out" in " ".join(str(ours.summary()).split())


def test_intervals_of_predictions_warn_that_they_are_too_narrow():
    with pytest.warns(Warning, match="too narrow"):
        both("y ~ x + A")[0].fit(**MLE).get_prediction(DATA[:2])


def test_average_predictions_warn_that_their_errors_are_wrong():
    res = smb.ols("y ~ x + s + absorb(firm)", DATA).fit(**MLE)
    with pytest.warns(Warning, match="Do not report their errors"):
        res.margins(over="year")
    with pytest.warns(Warning, match="Do not report their errors"):
        res.treatment_effect("s", "y", "pomeans")


def test_a_change_of_absorbed_level_gets_no_false_error():
    res = smb.ols("y ~ z + C(s):x + absorb(s, year)", DATA).fit(**MLE)
    for attempt in (
        lambda: res.treatment_effect("s", "y"),
        lambda: res.counterfactual({"year": 1}),
        lambda: res.margins("s"),
        lambda: res.margins("year"),
    ):
        with pytest.raises(smb.InputError, match="are absorbed, so a change"):
            attempt()
    for table in (res.margins("*"), res.get_margeff(by="variable")):
        assert sorted(table.params.index) == ["x", "z"]
    slopes = res.margins("x", at={"s": [0, 1]})
    assert_allclose(slopes.bse, res.bse[["C(s)[0]:x", "C(s)[1]:x"]], rtol=1e-5)


@pytest.mark.parametrize("which", [0, 1])
def test_the_effect_of_a_variable_left_only_in_interactions_warns(which):
    data = DATA.assign(treated=1 * (DATA.firm < 5))
    res = both("y ~ x + treated:x + x:z + A", data)[which].fit(**MLE)
    for attempt in (
        lambda: res.margins("treated"),
        lambda: res.margins(at={"treated": [0, 1]}),
        lambda: res.treatment_effect("treated", "y"),
        lambda: res.counterfactual({"treated": 0}),
    ):
        with pytest.warns(SpecificationWarning, match="'treated' does not vary within"):
            attempt()
    assert "does not vary" not in str(res.margins(["x", "z"]).summary())


@pytest.mark.parametrize("name", ["year", "C(year)", "y.year"])
def test_a_table_finds_effects_whether_absorbed_or_listed(name):
    fits = [model.fit(**MLE) for model in both("y ~ x + A")]
    text = str(smb.etable(fits, indicate={"Years": name}))
    assert ["Years", "Yes", "Yes"] in [line.split() for line in text.splitlines()]
    assert "C(year)" not in text


def test_the_within_rsquared_is_what_regressors_add_to_the_effects():
    full, bare = (smf.ols(f"y ~ C(firm) + C(year){x}", DATA).fit() for x in (" + x", ""))
    text = str(smb.etable([both("y ~ x + A")[0].fit(**MLE)], digits=6))
    assert f"Within R-squared {1 - full.ssr / bare.ssr:.6f}" in " ".join(text.split())


def test_margins_say_that_perfect_levels_are_not_averaged_over():
    data = DATA.assign(s=DATA.s * (DATA.firm > 2))
    ours, theirs = (model.fit(**MLE).margins("x") for model in both("s ~ x + A", data))
    assert_allclose(ours.params * 0.75, theirs.params, rtol=1e-3)
    assert "left out 120 rows in levels" in " ".join(str(ours.summary()).split())


def test_tables_show_the_effects():
    fits = [smb.ols(f, DATA).fit(**MLE) for f in ("y ~ x", "y ~ x + absorb(firm)")]
    text = str(smb.etable(fits, indicate={"Firm effects": "firm"}))
    assert ["Firm", "effects", "No", "Yes"] in [line.split() for line in text.splitlines()]
    fits.append(smb.ols("y ~ x + C(year) + absorb(firm)", DATA).fit(**MLE))
    fits.append(smb.ols("y ~ x + absorb(year)", DATA).fit(**MLE))
    text = " ".join(str(smb.etable(fits, indicate=True)).split())
    assert "C(year) No No Yes Yes firm No Yes Yes No Observations" in text


def test_the_posterior_of_a_regression_is_students():
    data = panel(100, 3)
    res = smb.ols("y ~ x + absorb(firm)", data).fit(seed=1, n_jobs=1, ess=4000)
    exact = smf.ols("y ~ x + C(firm)", data).fit()
    assert abs(res.params.x - exact.params.x) < 4 * exact.bse.x / 4000**0.5
    assert_allclose([res.bse.x, res.params.sigma], [exact.bse.x, exact.scale**0.5], rtol=0.04)


@pytest.mark.parametrize(
    "formula",
    [
        "s ~ x + z + A",
        "poisson(c) ~ x + A",
        pytest.param("s ~ x + C(g % 14) + A", marks=pytest.mark.slow),
        pytest.param("tobit(y, lower=0.5) ~ x + A", marks=pytest.mark.slow),
        pytest.param("oprobit(o) ~ x + A", marks=pytest.mark.slow),
        pytest.param("s ~ x + z + A | r ~ x + A if s == 1", marks=pytest.mark.slow),
        pytest.param("w ~ x + z + A | y ~ x + w + A", marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_near_that_with_dummies(formula):
    ours, theirs = (m.fit(seed=1, n_jobs=1) for m in both(formula, panel(4, 400)))
    names = [name for name in ours.params.index if "/" not in name]
    assert ours.converged
    # Four Monte Carlo errors of a difference, and a tenth for profiling seven effects.
    assert (abs(ours.params - theirs.params)[names] < 0.28 * theirs.bse[names]).all()
    assert_allclose(ours.bse[names], theirs.bse[names], rtol=0.13)
    assert "The absorbed effects" in str(ours.summary())


def binary_panel(rng, link, units, periods=20):
    firm, year = np.divmod(np.arange(units * periods), periods)
    effect = 0.4 * rng.standard_normal(units)[firm] + 0.25 * rng.standard_normal(periods)[year]
    x = effect + 0.7 * rng.standard_normal(len(firm))
    error = rng.logistic(size=len(x)) if link == "logit" else rng.standard_normal(len(x))
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": 1 * (x + effect + error > 0)})


def test_the_corrected_logit_is_near_the_conditional_one():
    from statsmodels.discrete.conditional_models import ConditionalLogit

    data = binary_panel(np.random.default_rng(0), "logit", 80, 10)
    with pytest.warns(SpecificationWarning, match=r"only 10\.0 observations.*mundlak"):
        res = smb.logit("y ~ x + absorb(firm)", data).fit(**MLE)
    exact = ConditionalLogit(data.y, data[["x"]], groups=data.firm).fit(disp=0).params.x
    fixed = res.bias_corrected()
    assert abs(fixed.params.x - exact) < 0.1 * abs(res.params.x - exact)
    assert "incidental" not in str(fixed.summary())
    assert_allclose(fixed.resid_response.mean(), 0, atol=1e-8)
    for table in (fixed.get_margeff().summary(), smb.etable([fixed.margins("x")])):
        assert "corrected coefficients" in " ".join(str(table).split())
    assert "corrected" not in str(res.margins("x").summary())
    for again in (fixed.bias_corrected, fixed.get_robustcov_results):
        with pytest.raises(smb.InputError, match="corrected"):
            again()


@pytest.mark.slow
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_correction_restores_coverage_at_twenty_periods(link):
    rng, covered = np.random.default_rng(1), []
    for _ in range(200):
        res = smb.system(f"{link}(y) ~ x + absorb(firm, year)", binary_panel(rng, link, 200))
        res = res.fit(**MLE)
        covered.append([abs(r.params.x - 1) < 1.96 * r.bse.x for r in (res, res.bias_corrected())])
    before, after = np.mean(covered, axis=0)
    assert before < 0.9
    assert after > 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5


@pytest.mark.parametrize(
    ("formula", "nobs", "params", "errors", "tolerance"),
    [
        (
            "ln_wage ~ union",
            18_561,
            [0.105008842, -0.101519456, -0.0722629974],
            [0.00979927196, 0.0196113339, 0.0225753339],
            1e-6,
        ),
        # fixest's sandwich has the expected information, where ours has the Hessian.
        (
            "union ~ ln_wage",
            7_665,
            [1.01514036, 0.133146248, -0.666822218],
            [0.0989772506, 0.158170501, 0.158115098],
            0.03,
        ),
    ],
)
def test_the_young_women_match_fixest(formula, nobs, params, errors, tolerance):
    model = smb.system(f"{formula} + not_smsa + south + absorb(idcode, year)", load("nlswork"))
    clusters = {"groups": "idcode", "use_correction": False}
    res = model.fit(**MLE, cov_type="cluster", cov_kwds=clusters)
    count = model.data.frame.idcode[res.fittedvalues.index].nunique()
    assert res.nobs == nobs
    assert_allclose(res.params[:3], params, atol=2e-5)
    assert_allclose(res.bse[:3] * np.sqrt(count / (count - 1)), errors, rtol=tolerance)


def test_a_callers_own_absorb_keeps_its_meaning():
    def absorb(values):
        return values**2

    assert "absorb(z)" in smb.ols("y ~ absorb(z)", DATA).fit(**MLE).params


@pytest.mark.parametrize(
    ("attempt", "match"),
    [
        (lambda: smb.ols("y ~ x:absorb(firm)", DATA), "term of its own"),
        (lambda: smb.ols("y ~ x + absorb(firm % 2)", DATA), "lists columns"),
        (lambda: smb.ols("y ~ x + absorb()", DATA), "lists columns"),
        (lambda: smb.ols("y ~ x + absorb(frim)", DATA), "firm"),
        (lambda: smb.ols("y ~ ind + absorb(firm)", DATA), "no coefficient is left"),
        (lambda: smb.ols("y ~ x + absorb(z)", DATA), "no row is left"),
        (lambda: smb.ols("y ~ x + absorb(year)", DATA, groups="firm"), "cannot be combined"),
        (lambda: smb.system("s ~ z | y ~ x + absorb(s)", DATA), "cannot hold the outcome"),
        (lambda: smb.iv("y ~ x + [w ~ z + absorb(firm)]", DATA), "outside the brackets"),
        (lambda: smb.iv("y ~ x + absorb(firm) + [w ~ ind]", DATA), "0 instruments"),
        (lambda: smb.iv("b ~ absorb(firm) + [w ~ z]", DATA).fit(method="twostep"), "two-step"),
        (lambda: both("y ~ x + A")[0].fit(**MLE, cov_type="bootstrap"), "cannot be combined"),
        (lambda: both("y ~ x + A")[0].fit(draws=50).marginal_likelihood(), "no proper prior"),
        (lambda: smb.compare([both(f"y ~ {x} + A")[0].fit(draws=50) for x in "xz"]), "proper"),
        (lambda: both("y ~ x + A")[0].fit(**MLE).bias_corrected(), "probit or logit"),
    ],
)
def test_what_cannot_be_done_is_refused(attempt, match):
    with warnings.catch_warnings(action="ignore"), pytest.raises(smb.InputError, match=match):
        attempt()


def test_a_regression_imports_no_more_of_scipy_than_it_uses():
    script = (
        "import sys, smbayes as smb; men = smb.datasets.load_wagepan();"
        "smb.ols('lwage ~ union + absorb(nr, year)', men).fit(method='mle'); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "scipy.linalg" in loaded
    assert not {"scipy.optimize", "scipy.interpolate", "scipy.stats", "matplotlib"} & {*loaded}


@pytest.mark.parametrize("seed", range(1, 7))
def test_an_ordered_outcomes_errors_do_not_depend_on_rounding(seed):
    assert_same(*(model.fit(**MLE) for model in both("oprobit(o) ~ x + A", panel(seed=seed))))
