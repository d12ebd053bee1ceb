"""`smbayes.api` and `smbayes.formula.api`, member by member against the installed statsmodels."""

import functools
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as their_sm
import statsmodels.formula.api as their_smf
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import ValueWarning

import smbayes as smb
import smbayes.api as sm
import smbayes.formula.api as smf
from tests._results.test_statsmodels import assert_same
from tests.cases import ignoring


def _rows(size=400):
    rng = np.random.default_rng(5)
    x, z, d = rng.normal(size=size), rng.normal(3, 1, size), rng.integers(0, 2, size)
    t, w, index = rng.uniform(1, 3, size), rng.uniform(0.5, 9, size), 0.6 * x - 0.4 * d
    columns = {"x": x, "z": z, "d": d, "t": t, "w": w, "firm": np.arange(size) % 40}
    return pd.DataFrame(columns, 3 * np.arange(size)).assign(
        g=rng.choice(list("abc"), size),
        y=index + rng.normal(size=size) / np.sqrt(w),
        b=1 * (index + rng.logistic(size=size) > 0),
        o=np.digitize(index + rng.normal(size=size), [-1, 0, 0.7]),
        n=rng.poisson(t * np.exp(index) * rng.gamma(2, 0.5, size)),
        c=rng.poisson(np.exp(index)),
    )


DATA, RIGHT = _rows(), "x + z + d"
X = their_sm.add_constant(DATA[["x", "z", "d"]])
MODELS = {
    "OLS": ("y", {}),
    "WLS": ("y", {"weights": DATA.w}),
    "Probit": ("b", {}),
    "Logit": ("b", {}),
    "Poisson": ("c", {}),
    "NegativeBinomial": ("n", {}),
    "MNLogit": ("o", {}),
    "OrderedModel": ("o", {"distr": "probit"}),
    "OrderedModel logit": ("o", {"distr": "logit"}),
}
LINEAR, BINARY, COUNTS = ["OLS", "WLS"], ["Probit", "Logit"], ["Poisson", "NegativeBinomial"]
ORDERED, DISCRETE = ["OrderedModel", "OrderedModel logit"], [*BINARY, *COUNTS, "MNLogit"]
EVERY = """
    r.params; r.bse; r.tvalues; r.pvalues; r.cov_params(); r.nobs; r.df_model; r.df_resid; r.llf
    r.aic; r.bic; r.predict(); r.predict(new); r.model.exog
    r.model.loglike(np.ravel(r.params, 'F'))
    r.model.predict(np.asarray(r.params), r.model.exog[:3]); r.model.exog_names
    r.wald_test(np.eye(np.size(r.params))[-2:], scalar=True).statistic
"""
CALLS = [
    (MODELS, EVERY),
    ({*MODELS} - {"NegativeBinomial"}, "r.conf_int(0.1)"),
    (DISCRETE + ORDERED, "r.llnull; r.llr_pvalue; r.prsquared"),
    (
        LINEAR,
        """
        r.rsquared; r.rsquared_adj; r.ssr; r.ess; r.centered_tss; r.uncentered_tss; r.mse_model
        r.mse_resid; r.mse_total; r.scale; r.fvalue; r.f_pvalue; r.resid; r.wresid; r.resid_pearson
        r.fittedvalues; r.HC0_se; r.HC3_se; r.cov_HC1; r.condition_number; r.model.exog @ r.params
        r.get_prediction(new).summary_frame(0.1); r.get_prediction().summary_frame()
        r.get_prediction(new).conf_int(obs=True); r.summary2().tables[1]; r.t_test('x = d').pvalue
        r.f_test('x = 0, z = 0').pvalue; r.get_robustcov_results('HC2').pvalues[:]
        """,
    ),
    (["OLS"], "r.get_influence().summary_frame(); r.outlier_test()"),
    (["WLS"], "r.get_prediction(new, weights=[1, 2, 3]).summary_frame(); r.model.weights"),
    (
        DISCRETE,
        """
        r.get_margeff().margeff; r.get_margeff().margeff_se; r.get_margeff('mean', 'eydx').margeff
        r.get_margeff(at='median').margeff_se; r.predict(new, which='linear')
        r.get_margeff(at='zero').margeff
        """,
    ),
    (
        BINARY + COUNTS,
        """
        r.get_margeff(dummy=True).margeff; r.get_margeff(method='eyex').margeff_se; r.fittedvalues
        np.array(r.resid_response); np.array(r.resid_pearson); r.predict(which='var')
        r.model.score(0.9 * r.params.values); r.info_criteria('bic', 2)
        r.get_prediction(new).summary_frame(); r.get_prediction(average=True).summary_frame()
        r.model.hessian(r.params.values); r.scale; r.get_distribution().pmf(1)
        """,
    ),
    (
        BINARY,
        """
        r.resid_dev; r.resid_generalized; r.pred_table(0.4); r.model.cdf(0.3); r.model.pdf(0.3)
        r.get_influence().hat_matrix_diag
        """,
    ),
    (
        COUNTS,
        """
        r.resid; r.predict(which='prob'); r.predict(new, which='prob', y_values=np.arange(3))
        r.get_prediction(new, which='prob', y_values=np.arange(3)).se
        r.get_prediction(which='prob', average=True).predicted
        r.get_prediction(which='prob', average=True).summary_frame().iloc[:, :2]
        r.get_prediction(new, which='var').se; r.get_diagnostic().probs_predicted
        """,
    ),
    (["Poisson"], "r.predict_prob(); r.get_diagnostic().test_dispersion().statistic"),
    (["MNLogit"], "r.pred_table(); r.resid_misclassified; r.model.J; r.model.K"),
    (["MNLogit"], "np.array(r.resid_response); r.t_test('y1_x = y3_d').pvalue"),
    (["NegativeBinomial"], "r.lnalpha; np.array(r.lnalpha_std_err)"),
    (["Logit", "Poisson"], "r.score_test(r.model.exog[:, 1:2] ** 2).statistic"),
    (
        ORDERED,
        """
        np.array(r.resid_prob); r.predict(new, which='cumprob'); r.predict(new, which='linpred')
        r.model.transform_threshold_params(r.params); r.model.cdf(0.3); r.pred_table().to_numpy()
        """,
    ),
]


def build(module, name, exog=X, **more):
    (outcome, options), kind = MODELS[name], name.split()[0]
    if kind == "OrderedModel":
        exog = exog.iloc[:, 1:] if isinstance(exog, pd.DataFrame) else exog[:, 1:]
    endog = DATA[outcome] if isinstance(exog, pd.DataFrame) else DATA[outcome].to_numpy()
    return getattr(module, kind, OrderedModel)(endog, exog, **options | more)


def their_fit(model, **options):
    if isinstance(model, their_sm.WLS):
        return model.fit(**options)
    start = model.fit(method="bfgs", maxiter=500, disp=0).params
    return model.fit(np.ravel(start, "F"), method="newton", disp=0, **options)


@functools.cache
def fits(name):
    return build(sm, name).fit(method="mle"), their_fit(build(their_sm, name))


@pytest.mark.parametrize(
    ("name", "code"),
    [
        (name, code.strip())
        for names, text in CALLS
        for name in sorted(names)
        for code in text.strip().replace("\n", ";").split(";")
    ],
)
def test_maximum_likelihood_gives_statsmodels_answers(name, code):
    new = X.iloc[:3, int(name in ORDERED) :]
    ours = eval(code, {"np": np, "r": fits(name)[0], "new": new})
    with ignoring(Warning):
        theirs = eval(code, {"np": np, "r": fits(name)[1], "new": new})
    ours = np.asarray(ours) if "robustcov" in code else ours  # statsmodels loses the labels
    # A p-value magnifies the error in statsmodels' numerical Hessian of an ordered model.
    assert_same(ours, theirs, 1e-5, 2e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster"])
def test_robust_errors_and_their_tests_are_statsmodels(name, cov_type):
    options = {"cov_type": cov_type}
    options |= {"cov_kwds": {"groups": DATA.firm}} if cov_type == "cluster" else {}
    ours = build(sm, name).fit(method="mle", **options)
    theirs = their_fit(build(their_sm, name), **options)
    assert_same(ours.bse, theirs.bse)
    assert_same(ours.pvalues, theirs.pvalues, atol=1e-6)
    if name in LINEAR:
        assert_same([ours.fvalue, ours.f_pvalue], [theirs.fvalue, theirs.f_pvalue])
        assert_same(*(res.get_prediction(X[:3]).summary_frame() for res in (ours, theirs)))


@pytest.mark.parametrize("name", MODELS)
def test_plain_arrays_give_plain_arrays_of_statsmodels_shapes(name):
    ours, theirs = build(sm, name, X.to_numpy()).fit(method="mle"), fits(name)[1]
    assert_same(ours.params, np.asarray(theirs.params))
    assert_same(ours.predict(ours.model.exog[:2]), theirs.predict()[:2])
    assert ours.conf_int().shape == ((3, 4, 2) if name == "MNLogit" else (len(ours.params), 2))


@pytest.mark.parametrize("name", ["OLS", "WLS", "MNLogit", "OrderedModel logit"])
def test_a_posterior_reports_the_same_parameters_and_is_saved(name, tmp_path):
    res, (maximum, theirs) = build(sm, name).fit(seed=1), fits(name)
    # With an ESS of 1,000 a mean's Monte Carlo error is 0.03 s.d., and that of an s.d. is 2%.
    assert (np.asarray(abs(res.params - theirs.params) / theirs.bse) < 0.25).all()
    assert_same(res.bse, theirs.bse, 0.1)
    np.testing.assert_allclose(res.draws.mean(), np.ravel(res.params, "F"))
    assert list(res.diagnostics().index) == list(res.draws)
    np.testing.assert_allclose(res.predict(), theirs.predict(), atol=0.02)
    for fit in (res, maximum):
        fit.save(tmp_path / "fit")
        for copy in (smb.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
            assert_same(copy.params, fit.params)
            assert (str(copy.summary()), copy.llf) == (str(fit.summary()), fit.llf)
        fit.save(tmp_path / "fit", remove_data=True)
        assert_same(smb.load(tmp_path / "fit").predict(fit.model.exog[:2]), fit.predict()[:2])
        last = f"{np.ravel(fit.params)[-1]:.3f}"
        assert last in str(smb.etable([fit])) and "sigma" not in str(fit.summary())
        assert last in summary_col([fit], float_format="%.3f").as_text()
    assert ("log of its gap" in str(smb.etable([res]))) == (name in ORDERED)


def test_least_squares_is_the_default_unless_a_posterior_is_asked_for():
    model = build(sm, "OLS")
    assert model.fit().use_t and not hasattr(model.fit("qr"), "draws")
    assert hasattr(model.fit(seed=1), "draws") and hasattr(model.fit("auto", draws=500), "draws")
    assert model.fit(
        cov_type="bootstrap", cov_kwds={"reps": 50}, seed=1, n_jobs=1
    ).replicates.shape == (50, 4)
    frame = model.fit(seed=1).get_prediction(X[:3]).summary_frame()
    assert_same(frame, fits("OLS")[1].get_prediction(X[:3]).summary_frame(), 0, 0.02)


def test_precision_weights_are_not_sampling_weights():
    ours, theirs = fits("WLS")
    assert ours.margins().params.iloc[0] == pytest.approx(theirs.fittedvalues.mean())
    assert ours.get_prediction(average=True).predicted == pytest.approx(theirs.fittedvalues.mean())
    sd = np.sqrt(theirs.ssr / theirs.nobs / DATA.w)
    assert_same(ours.model.loglikeobs(ours.params), stats.norm.logpdf(theirs.resid, 0, sd))
    small = [m.WLS(DATA.y, X.iloc[:, :2], DATA.w).fit() for m in (sm, their_sm)]
    assert_same(ours.compare_lr_test(small[0]), theirs.compare_lr_test(small[1]))
    assert_same(ours.compare_f_test(small[0]), theirs.compare_f_test(small[1]))
    drawn = ours.model.fit(seed=1)
    for call in (drawn.simulate, drawn.loo, drawn.marginal_likelihood):
        with pytest.raises(smb.InputError, match="WLS"):
            call()
    with pytest.raises(smb.InputError, match="WLS"):
        ours.predict(event="y > 0")


def test_rows_without_a_weight_are_counted_and_left_out():
    holed = DATA.assign(w=DATA.w.mask(DATA.firm == 0).mask(DATA.firm == 1, 0))
    ours = smf.wls("y ~ center(z) + g", holed, weights="w").fit()
    kept = holed[holed.w > 0]
    theirs = their_smf.wls("y ~ center(z) + g", kept, weights=kept.w).fit()
    assert_same(ours.params, theirs.params)
    assert_same(ours.bse, theirs.bse)
    assert "weight is missing" in str(ours.summary()) and "weight is 0" in str(ours.summary())


@pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:using default log-link")
@pytest.mark.parametrize("name", ["poisson", "negativebinomial"])
def test_exposure_and_offset_are_statsmodels(name):
    options, new = {"exposure": DATA.t, "offset": 0.1 * DATA.z}, DATA[:3]
    formula = "n ~ x + g"
    ours = getattr(smf, name)(formula, DATA, **options).fit(method="mle")
    theirs = their_fit(getattr(their_smf, name)(formula, DATA, **options))
    stated = {"exposure": new.t.to_numpy(), "offset": np.arange(3.0)}
    for member in (
        lambda r: r.params,
        lambda r: r.llnull,
        lambda r: r.predict(),
        lambda r: r.predict(exposure=np.ones(400), offset=np.zeros(400)),
        lambda r: r.predict(new, **stated),
        lambda r: r.predict(new, which="prob", **stated),
        lambda r: r.get_prediction(new, **stated).summary_frame(),
    ):
        assert_same(member(ours), member(theirs))
    with pytest.warns(ValueWarning, match="exposure as 1"):
        assert_same(ours.predict(new), theirs.predict(new))
    named = getattr(smf, name)(formula, DATA.assign(v=0.1 * DATA.z), exposure="t", offset="v")
    assert_same(
        named.fit(method="mle").predict(new.assign(v=0.1 * new.z)).values, theirs.predict()[:3]
    )


@pytest.mark.parametrize("fit", [smf.ols, sm.OLS.from_formula])
def test_anova_and_patsy_read_a_regression(fit):
    formula = "y ~ C(g) * x + np.log(t)"
    ours, theirs = fit(formula, DATA).fit(method="mle"), their_smf.ols(formula, DATA).fit()
    for options in ({}, {"typ": 2}, {"typ": 3}, {"typ": 2, "robust": "hc3"}):
        assert_same(*(sm.stats.anova_lm(res, **options) for res in (ours, theirs)))
    small = fit("y ~ x", DATA).fit(method="mle"), their_smf.ols("y ~ x", DATA).fit()
    assert_same(sm.stats.anova_lm(small[0], ours), sm.stats.anova_lm(small[1], theirs))
    design = patsy.dmatrix(ours.model.data.design_info, DATA[:2], return_type="dataframe")
    assert_same(design, theirs.model.data.orig_exog[:2])
    pairs = (res.t_test_pairwise("C(g)").result_frame.coef for res in (ours, theirs))
    assert_same(*pairs)


def test_the_released_regression_keeps_its_columns_and_answers_to_statsmodels():
    ours = smf.ols(f"y ~ {RIGHT}", DATA).fit(method="mle", use_t=True)
    frame, theirs = ours.get_prediction(X[:3]).summary_frame(), fits("OLS")[1].get_prediction(X[:3])
    assert list(frame) == ["predicted", "se", "ci_lower", "ci_upper"] and "sigma" in ours.params
    assert_same(frame[list(theirs.summary_frame())], theirs.summary_frame())
    assert_same(frame["mean_se"].to_numpy(), theirs.se_mean)
    table = ours.summary2().tables[1]
    assert "P>|t|" in table and table["P>|z|"].equals(table["P>|t|"])


def test_a_discrete_models_hc3_is_hc0_as_in_statsmodels():
    with pytest.warns(ValueWarning, match="are HC0's"):
        ours = build(sm, "Logit").fit(method="mle", cov_type="HC3")
    assert_same(ours.bse, their_fit(build(their_sm, "Logit"), cov_type="HC3").bse)
    assert ours.cov_type == "HC0"


def test_other_names_are_statsmodels_own():
    assert sm.add_constant is their_sm.add_constant and sm.stats is their_sm.stats
    assert smf.quantreg == their_smf.quantreg and "GLM" in dir(sm) and sm.Probit is smb.Probit
    assert not hasattr(sm, "Logti") and not hasattr(smf, "__path__")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sm.WLS(DATA.y, X, -DATA.w), "negative"),
        (lambda: sm.WLS(DATA.y, X, DATA.w, freq_weights=DATA.d), "weights of its own"),
        (lambda: sm.OLS(DATA.y, X, groups=DATA.firm), "least squares"),
        (lambda: sm.OLS(DATA.y, X, constraints="x = 0"), "Use smb.ols"),
        (lambda: sm.OLS(DATA.y, X, hasconst=False), "span a constant"),
        (lambda: sm.Poisson(DATA.n, X, exposure=DATA.x), "must be positive"),
        (lambda: sm.NegativeBinomial(DATA.n, X, "nb1"), "only 'nb2'"),
        (lambda: sm.OrderedModel(DATA.o, DATA.x, distr=stats.cauchy), "distr"),
        (lambda: smf.mnlogit("b ~ alt(p)", DATA.assign(p_0=DATA.x, p_1=DATA.z)), "smb.mnlogit"),
        (lambda: fits("Logit")[0].predict(X, exposure=2), "for a count"),
        (lambda: fits("Poisson")[0].predict(y_values=[1]), "which='prob'"),
        (lambda: fits("Poisson")[0].predict(which="prob", y_values=[0.5]), "whole numbers"),
        (lambda: fits("Logit")[0].ssr, "one linear equation"),
        (lambda: fits("OrderedModel")[0].get_influence(), "statsmodels' own"),
        (lambda: sm.stats.anova_lm(fits("WLS")[0]), "without weights"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(smb.InputError, match=message):
        call()
