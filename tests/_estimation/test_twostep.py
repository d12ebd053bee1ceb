"""Two-step estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

import smbayes as smb
from tests import two_steps
from tests.cases import ignoring, load, slow

HECKMAN = (
    "inlf ~ nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6 + kidsge6 | "
    "lwage ~ educ + exper + I(exper ** 2) if inlf == 1"
)
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}
FORMULAS = two_steps.FORMULAS


@pytest.fixture(scope="module")
def data():
    rows = two_steps.population(40, 20)
    return rows.assign(weight=1 + (rows.index % 3), stratum=rows.psu % 2)


def fit(formula, data, options=None, method="twostep", **arguments):
    build = smb.iv if "[" in formula else smb.system
    return build(formula, data, **options or {}).fit(method=method, **arguments)


def words(table):
    return " ".join(str(table).split())


def test_heckmans_estimates_and_errors_match_the_reference():
    res = fit(HECKMAN, load("mroz"))
    expected = {
        "lwage.Intercept": [-0.57810319, 0.3050062],
        "lwage.educ": [0.10906552, 0.01552295],
        "lwage.exper": [0.043887337, 0.01626106],
        "lwage.I(exper ** 2)": [-0.00085911415, 0.0004389161],
        "lambda(inlf,lwage)": [0.032261862, 0.1336246],
    }
    found = pd.concat([res.params, res.bse], axis=1).loc[list(expected)]
    np.testing.assert_allclose(found, list(expected.values()), 1e-5)
    np.testing.assert_allclose(
        res.params[["sigma(lwage)", "rho(inlf,lwage)"]], [0.66362875, 0.04861432], 1e-5
    )
    assert res["lwage"].params["lambda(inlf,lwage)"] == res.params["lambda(inlf,lwage)"]
    assert "lambda(inlf,lwage)" not in res["inlf"].params


def hazard(index, event):
    sign = 2 * event - 1
    return sign * stats.norm.pdf(index) / stats.norm.cdf(sign * index)


def selection_equations(p, d):
    """Return each row's estimating equations, in the reported parameters."""
    first = np.column_stack([d.x * 0 + 1, d.x, d.z])
    index = first @ p[["d.Intercept", "d.x", "d.z"]].to_numpy()
    ratio = hazard(index, d.d.to_numpy())
    parts = [first * ratio[:, None]]
    for label, own in {"seen": d.d, "y0": 1 - d.d, "y1": d.d, "treated": d.d * 0 + 1}.items():
        if (name := f"lambda(d,{label})") in p:
            slopes, own = p.filter(regex=rf"^{label}\."), own.to_numpy()
            design = np.column_stack([first[:, :2], d.d])[:, : len(slopes)]
            outcome = d["switched" if label[0] == "y" else label].fillna(0).to_numpy()
            e, sigma = outcome - design @ slopes.to_numpy() - p[name] * ratio, p[f"sigma({label})"]
            variance = e**2 + p[name] ** 2 * ratio * (ratio + index) - sigma**2
            implied = 0 * e + p[f"rho(d,{label})"] * sigma - p[name]
            parts.append(own[:, None] * np.c_[design * e[:, None], ratio * e, variance, implied])
    return np.hstack(parts)


def control_equations(p, d):
    first = np.column_stack([d.x * 0 + 1, d.x, d.z, d.q])
    v = d.w.to_numpy() - first @ p.filter(regex=r"^w\.").to_numpy()
    design = np.column_stack([first[:, :2], d.w, v])
    slopes = p[["b.Intercept", "b.x", "b.w", "resid(w,b)"]].to_numpy()
    shared = slopes[-1] * p["sigma(w)"]
    implied = 0 * v + p["rho(w,b)"] - shared / np.hypot(1, shared)
    scores = design * hazard(design @ slopes, d.b.to_numpy())[:, None]
    return np.c_[first * v[:, None], v**2 - p["sigma(w)"] ** 2, scores, implied]


@pytest.mark.parametrize("name", ["heckman", "switching", "treatment", "probit"])
def test_errors_under_a_design_are_those_of_the_stacked_equations(name, data):
    res = fit(FORMULAS[name], data, {"survey": smb.Survey("weight", "stratum", "psu")})
    equations = control_equations if name == "probit" else selection_equations

    def terms(values):
        return equations(pd.Series(values, res.params.index), data) * data[["weight"]].to_numpy()

    point = res.params.to_numpy()
    assert abs(terms(point).mean(axis=0)).max() < 1e-6
    bread = np.linalg.inv(approx_fprime(point, lambda at: terms(at).sum(axis=0), centered=True))
    totals = pd.DataFrame(terms(point)).groupby([data.stratum, data.psu]).sum()
    meat = sum(len(own) * np.cov(own.T) for _, own in totals.groupby(level=0))
    np.testing.assert_allclose(res.cov_params(), bread @ meat @ bread.T, 1e-4, 1e-8)
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), 38))


@pytest.mark.parametrize("name", ["heckman", *slow(*list(FORMULAS)[1:-1]), "2sls"])
def test_the_usual_covariance_is_the_sandwichs_where_the_model_is_right(name):
    rows = two_steps.population(100_000, 1)
    usual, robust = (fit(FORMULAS[name], rows, cov_type=kind) for kind in ("nonrobust", "HC0"))
    gaps = (usual.cov_params() - robust.cov_params()) / np.outer(usual.bse, usual.bse)
    assert abs(gaps).max(axis=None) < 0.04  # fourth moments have errors of about 0.012


@pytest.mark.parametrize("options", [{}, CLUSTER], ids=["usual", "clustered"])
@pytest.mark.parametrize(
    "formula",
    [
        "b ~ x + [w ~ z]",
        "b ~ x + [w + w2 ~ z + q]",
        "oprobit(r) ~ x + [w ~ z]",
        "tobit(t * 50 + 900, lower=900) ~ x + offset(q) + [w ~ z]",
        *slow("intreg(lo, hi) ~ x + [w ~ z]"),
    ],
)
def test_an_exactly_identified_control_function_is_maximum_likelihood(formula, options, data):
    ours, best = (fit(formula, data, method=method, **options) for method in ("twostep", "mle"))
    label = ours.model.labels[-1]
    same = best.params.index[[label not in "br" or n[:2] != f"{label}." for n in best.params.index]]
    assert (abs(ours.params - best.params) / best.bse)[same].max() < 1e-3
    np.testing.assert_allclose(ours.bse[same], best.bse[same], 2e-3)
    some = {"subset": data.index < 40}
    for ask in (
        lambda res: res[label].margins(["x", "w"], **some).conf_int(),
        lambda res: res[label].margins("x", endogenous="system", **some).conf_int(),
        lambda res: res[label].predict(data[:5]),
        lambda res: res[label].fittedvalues,
    ):
        np.testing.assert_allclose(ask(ours), ask(best), 2e-3, 1e-5)


def test_a_control_function_takes_interactions_and_says_what_its_scale_is(data):
    res = fit("w ~ x + z + q | b ~ x * w + I(w ** 2)", data)
    rows = data.assign(v=smf.ols("w ~ x + z + q", data).fit().resid)
    theirs = smf.probit("b ~ x * w + I(w ** 2) + v", rows).fit(disp=0)
    np.testing.assert_allclose(res["b"].params, theirs.params, 1e-5)
    factor = np.sqrt(1 + theirs.params.v**2 * (rows.v**2).mean())
    index = (theirs.fittedvalues - theirs.params.v * rows.v) / factor
    np.testing.assert_allclose(res["b"].fittedvalues, index, 1e-5, 1e-6)
    assert f"Divide them by {factor:.4g}" in words(res.summary())
    assert "do not compare with maximum likelihood" in words(smb.etable([res["b"]]))
    assert "do not compare" not in words(smb.etable([res["w"], fit(FORMULAS["tobit"], data)]))


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "unadjusted"}),
        ({"use_t": True}, {"cov_type": "unadjusted", "debiased": True}),
        ({"cov_type": "HC0"}, {"cov_type": "robust"}),
        ({"cov_type": "HC1", "use_t": True}, {"cov_type": "robust", "debiased": True}),
        (CLUSTER, {"cov_type": "clustered"}),
        (CLUSTER | {"use_t": True}, {"cov_type": "clustered", "debiased": True}),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, {"cov_type": "kernel", "bandwidth": 3}),
    ],
)
def test_two_stage_least_squares_is_linearmodels(ours, theirs, weights, data):
    formula, rows, options = "y ~ 1 + x + [w + w2 ~ z + q + z:x]", data, {}
    if weights and "cov_type" in ours:
        options = {"sampling_weights": weights}
    elif weights:
        rows, options = data.loc[data.index.repeat(data.weight)], {"freq_weights": weights}
        rows = rows.reset_index(drop=True)
    theirs = theirs | ({"clusters": rows.psu} if ours.get("cov_type") == "cluster" else {})
    weights = rows.weight if "sampling_weights" in options else None
    peer = IV2SLS.from_formula(formula, rows, weights=weights).fit(**theirs)
    for text in (formula, "w ~ x * z + q | w2 ~ x * z + q | y ~ x + w + w2"):
        res, names = fit(text, data, options, **ours), peer.params.index
        np.testing.assert_allclose(res["y"].params[names], peer.params, 1e-9)
        np.testing.assert_allclose(res["y"].cov_params().loc[names, names], peer.cov, 1e-8)
        if "clusters" not in theirs:  # where we follow Stata, with the clusters less 1
            np.testing.assert_allclose(res["y"].conf_int().loc[names], peer.conf_int(), 1e-8)
            np.testing.assert_allclose(res.conf_int().loc["y.w"], peer.conf_int().loc["w"], 1e-8)


@pytest.mark.parametrize(
    ("formula", "peer", "note"),
    [
        ("w ~ z | y ~ x + w", "y ~ 1 + x + [w ~ z]", "shown as written, without 'x'"),
        ("w ~ x + z | seen ~ x + w", "seen ~ 1 + x + [w ~ z]", "both stages use its own"),
        ("w ~ x * z | y ~ x * w", "y ~ 1 + x + [w + x:w ~ z + x:z]", "each of 'w' and 'x:w'"),
        ("w ~ z + y | y ~ x + w", "y ~ 1 + x + [w ~ z]", "2SLS"),
        ("linear(d) ~ x + z | y ~ x + d", "y ~ 1 + x + [d ~ z]", "2SLS"),
        ("w ~ z - 1 | y ~ w - 1", "y ~ 0 + [w ~ z]", "2SLS"),
    ],
)
def test_other_linear_systems_get_two_stage_least_squares(formula, peer, note, data):
    label = peer.split()[0]
    res = fit(formula, data, cov_type="HC1")
    theirs = IV2SLS.from_formula(peer, data.dropna(subset=label)).fit(debiased=True)
    np.testing.assert_allclose(res[label].params[theirs.params.index], theirs.params, 1e-9)
    np.testing.assert_allclose(res[label].bse[theirs.params.index], theirs.std_errors, 1e-8)
    assert note in words(res.summary())


@pytest.mark.parametrize("name", FORMULAS)
def test_frequency_weights_repeat_rows_and_units_change_nothing(name, data):
    copies = data.loc[data.index.repeat(data.weight)].reset_index(drop=True)
    moved = data.assign(x=1e6 * data.x, z=data.z + 2000, w=data.w * 1e-5, y=data.y * 1e7)
    for options in ({}, {"cov_type": "HC0"}, CLUSTER):
        res = fit(FORMULAS[name], data, {"freq_weights": "weight"}, **options)
        other = fit(FORMULAS[name], copies, **options)
        np.testing.assert_allclose(res.conf_int(), other.conf_int(), 1e-6)
    other = fit(FORMULAS[name], moved, {"freq_weights": "weight"}, **CLUSTER)
    slopes = [n for n in res.params.index if "Intercept" not in n and "/" not in n]
    np.testing.assert_allclose(res.tvalues[slopes], other.tvalues[slopes], 1e-5)


def test_effects_are_those_of_the_second_step(data):
    res = fit(FORMULAS["heckman"], data)
    p, rows = res.params, data[data.d == 1]

    def conditional(p):
        index = p["d.Intercept"] + p["d.x"] * rows.x + p["d.z"] * rows.z
        return p["seen.Intercept"] + p["seen.x"] * rows.x + p["lambda(d,seen)"] * hazard(index, 1)

    np.testing.assert_allclose(res["seen"].predict(rows, which="conditional"), conditional(p), 1e-7)
    ours = res["seen"].margins(which="conditional", subset=data.d == 1)
    theirs = res.nlcom(lambda p: conditional(p).mean())
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-5)
    res = fit(FORMULAS["switching"], data)
    gap = f"y1.Intercept - y0.Intercept + {data.x.mean():.12f} * (y1.x - y0.x)"
    found = res.treatment_effect("d").summary_frame().iloc[0, :2]
    np.testing.assert_allclose(found, np.append(res.t_test(gap).effect, res.t_test(gap).sd), 1e-5)


def test_a_correlation_beyond_one_is_cut_with_a_warning(data):
    index = smf.probit("d ~ x + z", data).fit(disp=0).fittedvalues
    rows = data.assign(seen=data.x + 2 * hazard(index, 1) + 0.3 * data.q)
    with pytest.warns(SpecificationWarning, match=r"imply rho = 1\.\d+"):
        res = fit(FORMULAS["heckman"], rows)
    assert res.params["rho(d,seen)"] == 1
    assert res.params["sigma(seen)"] == res.params["lambda(d,seen)"]
    assert res.bse.index[res.bse.isna()].tolist() == ["rho(d,seen)"]
    own = res["seen"].params
    expected = own["Intercept"] + own["x"] * rows.x + own["lambda(d,seen)"] * hazard(index, 1)
    np.testing.assert_allclose(res["seen"].predict(rows, which="conditional"), expected, 1e-6)
    assert res["seen"].margins("z", which="conditional").bse.item() > 0
    assert "beyond 1" in words(smb.etable([res["seen"]]))


@pytest.mark.parametrize(
    ("formula", "outcome"),
    [("d ~ x + z + g | seen ~ x if d == 1", "d"), ("b ~ x + g + [w ~ z]", "b")],
)
def test_a_separating_level_leaves_the_other_estimates_their_errors(formula, outcome, data):
    rows = data.assign(g=1 * ((data.index % 30 == 0) & (data[outcome] == 1)))
    with pytest.warns(PerfectSeparationWarning):
        res = fit(formula, rows)
    assert res.converged
    assert res.bse.index[res.bse.isna()].tolist() == [f"{outcome}.g"]
    with ignoring(Warning):
        assert res[outcome].margins("x").bse.item() > 0
        assert not fit("b ~ x + [w ~ z]", data.assign(b=1 * (data.x > 0))).converged


def test_doubtful_first_stages_get_a_warning(data):
    rows = data.assign(noise=np.random.default_rng(1).standard_normal(len(data)))
    for formula, text in {
        "y ~ x + [w ~ noise]": "weak",
        "b ~ x + [w ~ noise]": "weak",
        "w ~ x + z + noise | y ~ x * w": "weak",
        "w ~ z | b ~ x + w": "omits 'x'",
    }.items():
        with pytest.warns(SpecificationWarning, match=text):
            fit(formula, rows)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("b ~ x", {}, "no outcome selects"),
        ("y ~ x | w ~ z", {}, "no outcome selects"),
        ("d ~ x + z | b ~ x if d == 1", {}, "each discrete or censored"),
        ("d ~ x + z | b ~ x + d", {}, "each discrete or censored"),
        ("d ~ x + z | y ~ x + latent(d)", {}, "latent"),
        ("tobit(t) ~ x + z | w ~ x + t", {}, "not a probit"),
        ("d ~ x + z | y ~ d | w ~ d", {}, "share rows"),
        ("d ~ x + z | y ~ d | w ~ x", {}, "neither selects nor enters"),
        ("d ~ x + z | w ~ x + q | y ~ x + w if d == 1", {}, "no two-step form"),
        ("w ~ x + z | b ~ x + w | y ~ x + b", {}, "must be a first stage"),
        ("w ~ x + z | b ~ w + offset(x)", {}, "fixes a scale"),
        ("w ~ x + z | y ~ x + w + I(w ** 2)", {}, "an instrument for each endogenous column"),
        ("d ~ 1 | seen ~ x if d == 1", {}, "Mills ratio is constant"),
        (FORMULAS["heckman"], {"cov": "independent"}, "cannot impose"),
        (FORMULAS["heckman"], {"errors": "t"}, "no two-step form"),
        (FORMULAS["heckman"], {"groups": "psu"}, "no two-step form"),
    ],
)
def test_a_system_with_no_two_step_form_is_refused(formula, options, reason, data):
    with pytest.raises(smb.InputError, match=reason), ignoring(Warning):
        fit(formula, data, options)


def test_what_needs_a_likelihood_or_draws_is_refused(data):
    res, best = fit(FORMULAS["heckman"], data), fit("d ~ z | seen ~ x if d", data, method="mle")
    for name in ("llf", "llnull", "llr_pvalue", "prsquared", "aic", "bic"):
        with pytest.raises(AttributeError, match="maximises no likelihood"):
            getattr(res, name)
    for call in (
        lambda: res.compare_lr_test(best),
        lambda: best.compare_lr_test(res),
        lambda: smb.compare([res, res]),
        res.marginal_likelihood,
        res.loo,
        res.diagnostics,
        *(
            lambda name=name: res.model.fit(method="twostep", **{name: 50})
            for name in ("draws", "maxiter", "start_params")
        ),
    ):
        with pytest.raises(smb.InputError, match="method='twostep'"):
            call()


@pytest.mark.parametrize("name", ["switching", "ordered", "2sls"])
def test_results_are_saved_tabulated_and_given_other_errors(name, data, tmp_path):
    res, best = fit(FORMULAS[name], data), fit(FORMULAS[name], data, method="mle")
    clustered, label = fit(FORMULAS[name], data, **CLUSTER), res.model.labels[-1]
    again = res.get_robustcov_results("cluster", groups="psu")
    assert str(again.summary()) == str(clustered.summary())
    res[label].save(tmp_path / "fit", remove_data=True)
    for other in (smb.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res[label]))):
        assert str(other.summary()) == str(res[label].summary())
        np.testing.assert_array_equal(other.predict(data[:3]), res[label].predict(data[:3]))
    table = words(smb.etable([res, clustered, best], stats=["llf"]))
    assert "Column (2): two-st" in table
    assert "clustered by psu" in table
    assert f"{res.params.iloc[-1]:.4f}" in str(res.summary2())
    for fits in ([res, best], [res[label], best[label]]):
        assert f"{fits[0].params.iloc[-1]:.4f}" in str(summary_col(fits))
        assert f"{fits[0].params.iloc[-1]:.3f}" in Stargazer(fits).render_html()
    both = fit(
        FORMULAS[name],
        data.assign(k=data.index % 37),
        **CLUSTER | {"cov_kwds": {"groups": ["psu", "k"]}},
    )
    assert np.linalg.eigvalsh(both.cov_params())[0] > -1e-12
    assert (both.bse / clustered.bse).between(0.6, 1.5).all()


@pytest.mark.parametrize("name", slow(*FORMULAS))
def test_intervals_cover(name):
    found = two_steps.coverage(FORMULAS[name], 300)
    right = found[["random", "design"]]
    assert right.mean().between(0.92, 0.98).all()
    assert (abs(right - 0.95) < 3.7 * (0.95 * 0.05 / 300) ** 0.5).all(axis=None)
    assert found.unweighted.mean() < 0.8
