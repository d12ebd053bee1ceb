"""Random intercepts, against direct integration, statsmodels and the other sampler."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smbayes as smb
from benchmarks.panels import firms
from smbayes._kernels import unit_batches
from smbayes._likelihood import panel
from smbayes._results.views import EquationView
from tests.cases import SYSTEMS, assert_same_posterior, ignoring, outcomes

SELECTION = {"d.Intercept": 0.3, "d.x": 0.4, "d.z": 1, "y.Intercept": 0.5, "y.x": 1}
SELECTION |= {"sigma_u(d)": 1.5, "sigma_u(y)": 0.8, "rho_u(d,y)": 0.5}
SELECTION |= {"sigma(y)": 1.2, "rho(d,y)": -0.6}


def on_a_grid(rows):
    """Return the intercepts on a fine grid, and a unit's density with each."""
    a, b = (part.reshape(-1, 1) for part in np.meshgrid(*[np.linspace(-9, 9, 301)] * 2))
    index = 0.3 + 0.4 * rows.x.to_numpy() + rows.z.to_numpy() + a
    error = ((rows.y - 0.5 - rows.x).to_numpy() - b) / 1.2
    seen = stats.norm.pdf(error) / 1.2 * special.ndtr((index - 0.6 * error) / 0.8)
    prior = stats.multivariate_normal(cov=[[2.25, 0.6], [0.6, 0.64]]).pdf(np.hstack([a, b]))
    mass = np.where(rows.d, seen, special.ndtr(-index)).prod(axis=1) * prior * 0.06**2
    return np.hstack([a, b]), mass


def test_each_units_likelihood_and_intercepts_match_a_fine_grid():
    data = outcomes(40)
    model = smb.system(SYSTEMS["selection"], data, groups="unit")
    with ignoring(ConvergenceWarning):
        res = model.fit(method="mle", maxiter=0)
    res._fitted.fit.found.params[:] = pd.Series(SELECTION)[res.params.index]
    found = pd.Series(model.loglikeobs(SELECTION), res.random_effects.index)
    for unit, rows in data.groupby("unit"):
        grid, mass = on_a_grid(rows)
        mean = mass @ grid / mass.sum()
        assert found[unit] == pytest.approx(np.log(mass.sum()), abs=2e-5)
        np.testing.assert_allclose(res.random_effects.loc[unit], mean, atol=0.02)
        sd = np.sqrt(mass @ (grid - mean) ** 2 / mass.sum())
        np.testing.assert_allclose(res.random_effects_sd.loc[unit], sd, atol=0.02)


def test_a_regression_matches_statsmodels_mixedlm():
    data = outcomes(300).assign(unit=lambda frame: "u" + frame.unit.astype(str))
    theirs = smf.mixedlm("y ~ x", data, groups="unit").fit(reml=False, method="bfgs", gtol=1e-9)
    res = smb.ols("y ~ x", data, groups="unit").fit(method="mle")
    assert res.llf == pytest.approx(theirs.llf)
    assert res.aic == pytest.approx(theirs.aic)
    expected = {unit: own.iloc[0] for unit, own in theirs.random_effects.items()}
    np.testing.assert_allclose(
        res.random_effects.y[list(expected)], [*expected.values()], atol=1e-5
    )
    share = theirs.cov_re.iloc[0, 0] / (theirs.cov_re.iloc[0, 0] + theirs.scale)
    assert res.variance_share().effect["y"] == pytest.approx(share, abs=1e-5)


BOUNDED = smb.Prior(coef={"x": smb.Normal(0, 1, upper=0.8)}, sigma_u=smb.Normal(1, 1, 0.7, 1.1))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        pytest.param(SYSTEMS["selection"], {}, marks=pytest.mark.slow),
        ("oprobit(r) ~ x | y ~ x", {"freq_weights": "n"}),
        ("y ~ x if z > 0 | tobit(t) ~ x if z <= 0", {}),
        ("y ~ x", {"prior": BOUNDED}),
        pytest.param(SYSTEMS["choice"], {}, marks=pytest.mark.slow),
        pytest.param(SYSTEMS["treatment"], {}, marks=pytest.mark.slow),
    ],
)
def test_gibbs_and_quadrature_give_one_posterior(formula, options):
    data = outcomes(150).assign(n=lambda frame: 1 + frame.index % 2)
    with ignoring():
        model = smb.system(formula, data, groups="unit", **options)
        fits = [model.fit(method=method, seed=1, ess=400) for method in ("gibbs", "tailored")]
    assert_same_posterior(*fits)
    gap = (fits[0].random_effects - fits[1].random_effects) / fits[1].random_effects_sd
    assert abs(gap).max(axis=None) < 5 / 300**0.5
    if formula == "y ~ x":
        one, other = (fit.marginal_likelihood() for fit in fits)
        assert abs(one.value - other.value) < 4 * np.hypot(one.nse, other.nse)


def test_gibbs_takes_over_where_quadrature_is_dear():
    formula = "d ~ x + z | tobit(t) ~ x | intreg(lo, hi) ~ x | probit(p_a > 0) ~ x"
    with ignoring(Warning):
        res = smb.system(formula, outcomes(), groups="unit").fit(seed=1, draws=20, burn=20)
    assert "Gibbs, interwoven" in str(res.summary())
    with pytest.raises(smb.InputError, match="out of reach"):
        res.marginal_likelihood()


def test_single_precision_errs_far_less_than_the_quadrature_may():
    rng, out = np.random.default_rng(0), np.zeros((1, 1, 500))
    upper = rng.standard_normal((1, 4000)).astype(np.float32) * np.float32([1, 3, 8, 30] * 1000)
    zeros = np.zeros((1, 1), np.float32), np.zeros((1, 1, 500), np.float32)
    unit_batches.add_rough_logs(upper, np.arange(9) * 500, np.arange(500), *zeros, out)
    expected = special.log_ndtr(upper.astype(float)).reshape(8, -1).sum(axis=0)
    np.testing.assert_allclose(out[0, 0], expected, rtol=5e-7, atol=2e-6)


def test_a_quadrature_that_falls_short_says_so(monkeypatch):
    monkeypatch.setattr(panel, "_MOST_NODES", 12)
    model = smb.probit("union ~ educ", smb.datasets.load_wagepan(), groups="nr")
    with pytest.warns(ConvergenceWarning, match="quadrature has not converged"):
        assert not model.fit(method="mle").converged


@pytest.mark.slow
def test_the_joint_model_removes_the_bias_of_attrition():
    """Firms with a low effect leave for good, so the survivors' trend looks too steep."""
    errors = {"joint": [], "alone": []}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        (z, e, v), effect = rng.standard_normal((3, 800, 4)), rng.standard_normal((800, 1))
        stays = 0.6 + z + 1.2 * effect + e > 0
        at_risk = np.cumprod(np.insert(stays[:, :-1], 0, True, axis=1), axis=1) == 1
        firm, year = np.indices(z.shape)
        columns = {"firm": firm, "year": year, "z": z, "stays": stays}
        columns["y"] = np.where(stays, 0.2 * year + effect + 1.5 * v, np.nan)
        data = pd.DataFrame({name: values[at_risk] for name, values in columns.items()})
        with ignoring(Warning):
            joint = smb.system("stays ~ z | y ~ year if stays", data, groups="firm").fit(
                method="mle"
            )
        alone = smb.ols("y ~ year", data, groups="firm").fit(method="mle")
        for name, res in (("joint", joint["y"]), ("alone", alone)):
            errors[name].append(((res.params - [0, 0.2, 0, 0]) / res.bse)[:2])
    joint, alone = (pd.DataFrame(own).mean() * 3**0.5 for own in errors.values())
    assert abs(joint).max() < 3.5
    assert alone.min() > 4


def test_order_of_rows_and_kind_of_labels_change_nothing():
    data = firms(60, 6)
    first = smb.system("s ~ z | y ~ x if s", data, groups="firm").fit(method="mle")
    other = data.sample(frac=1, random_state=0).assign(firm=lambda d: 2**60 + d.firm)
    for frame, groups in ((other, other.firm.astype(str)), (other.set_index("firm"), "firm")):
        res = smb.system("s ~ z | y ~ x if s", frame, groups=groups).fit(method="mle")
        np.testing.assert_allclose(res.params, first.params, atol=1e-4)
        np.testing.assert_allclose(res.random_effects, first.random_effects, atol=1e-3)


def test_predictions_average_over_the_intercept_unless_told_not_to():
    res = smb.probit("d ~ x + z", data := outcomes(), groups="unit").fit(method="mle")
    index, sd = res.fittedvalues, np.hypot(1, res.params["sigma_u"])
    np.testing.assert_allclose(res.predict(data), special.ndtr(index / sd))
    np.testing.assert_allclose(res.predict(data, random_effects="zero"), special.ndtr(index))
    for how, scale in (("average", sd), ("zero", 1)):
        expected = stats.norm.pdf(index, 0, scale).mean() * res.params["x"]
        assert res.get_margeff(random_effects=how).effect["x"] == pytest.approx(expected)


def test_simulated_rows_of_a_unit_share_its_intercept():
    res = smb.ols("y ~ x", outcomes(), groups="unit").fit(method="mle")
    pairs = res.simulate({"x": np.zeros(40_000), "unit": np.arange(40_000) // 2}, seed=1)
    found = np.corrcoef(pairs.y.to_numpy().reshape(-1, 2).T)[0, 1]
    assert found == pytest.approx(res.variance_share().effect["y"], abs=4 / 20_000**0.5)


def test_loo_leaves_out_whole_units():
    data = outcomes(200)
    prior = smb.Prior(coef=smb.Normal(0, 1), sigma=smb.Normal(1, 1e-4), sigma_u=smb.Normal(1, 1e-4))
    with ignoring():
        found = smb.ols("y ~ 1", data, groups="unit", prior=prior).fit(seed=1, ess=4000).loo()

    def evidence(rows):
        same = np.equal.outer(*[rows.unit.to_numpy()] * 2)
        return stats.multivariate_normal(cov=np.eye(len(rows)) + same + 1).logpdf(rows.y)

    exact = [evidence(data) - evidence(data[data.unit != unit]) for unit in found.pointwise.index]
    np.testing.assert_allclose(found.pointwise, exact, atol=0.03)


def test_mundlak_gives_the_within_estimator():
    men = smb.datasets.load_wagepan()
    res = smb.ols("lwage ~ educ + union + C(year)", men, groups="nr", mundlak=True).fit(
        method="mle"
    )
    within = smf.ols("lwage ~ union + C(year) + C(nr)", men).fit()
    assert [name for name in res.params.index if "mean" in name] == ["mean(union)"]
    assert res.params["union"] == pytest.approx(within.params["union"])
    assert "mean(union)" not in res.get_margeff().effect
    np.testing.assert_allclose(res.predict(men[:3]), res.predict()[:3])
    new = men[:2].assign(nr=-1, union=[0, 1])
    np.testing.assert_allclose(res.predict(new), res.predict(new.assign(**{"mean(union)": 0.5})))
    np.testing.assert_allclose(res.predict(men[:3].astype({"nr": str})), res.predict()[:3])
    res.remove_data()
    with pytest.raises(smb.InputError, match=r"columns 'mean\(union\)'"):
        res.predict(new)


def test_mundlaks_means_ignore_rows_that_no_equation_reads():
    data = outcomes()
    data["q"] = data.p_a.where(data.d == 1, 99)
    with ignoring():
        model = smb.system("d ~ x + z | y ~ x + q if d", data, groups="unit", mundlak=["x", "q"])
    selected = data[data.d == 1]
    expected = [
        frame.groupby("unit")[c].transform("mean") for c, frame in (("x", data), ("q", selected))
    ]
    np.testing.assert_allclose(
        EquationView(model, model._system, 1, []).exog[:, -2:], pd.concat(expected, axis=1).dropna()
    )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"groups": "units"}, "Did you mean 'unit'"),
        ("y ~ x", {"groups": ["unit", "r"]}, "one column's name"),
        ("y ~ x", {"groups": np.arange(120)}, "by itself"),
        ("y ~ x", {"groups": np.ones(120)}, "one unit"),
        ("I(unit > 9) ~ x", {"groups": "unit"}, "never varies within a unit"),
        ("y ~ x", {"groups": np.r_[np.nan, np.arange(119) % 9], "missing": "raise"}, "on 1 row"),
        ("y ~ x", {"mundlak": True}, "needs groups="),
        ("y ~ x", {"groups": "unit", "mundlak": ["w"]}, "not an exogenous regressor"),
        ("y ~ unit", {"groups": "unit", "mundlak": True}, "nothing to add"),
        ("y ~ x", {"prior": smb.Prior(sigma_u=smb.Normal(0, 1))}, "need groups="),
    ],
)
def test_misuse_is_explained(formula, options, words):
    with pytest.raises(smb.InputError, match=words):
        smb.system(formula, outcomes(), **options)


def test_a_row_without_a_unit_is_counted_and_clusters_must_hold_whole_units():
    data = outcomes().assign(unit=lambda frame: frame.unit.mask(frame.index < 4))
    model = smb.ols("y ~ x", data, groups="unit")
    assert "4 (the group is missing)" in str(model.fit(method="mle").summary())
    with pytest.raises(smb.InputError, match="several clusters"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "r"})
