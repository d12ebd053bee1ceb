"""Marginal likelihoods, Bayes factors, cross-validation and trained priors."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smbayes as smb
from benchmarks import cases
from smbayes._evidence import marginal
from smbayes._evidence.estimate import long_run_variance
from smbayes._search.numeric import Numeric
from smbayes._workers import Workers
from tests.cases import CASES, HECKMAN, assert_same_posterior, build, ignoring

SIMULATIONS = ["importance", "bridge", "chib", "chib-jeliazkov", "reciprocal"]
KNOWN = [name for name, case in CASES.items() if "log_marginal_likelihood" in case]
UNIT = smb.Prior(coef=smb.Normal(0, 1))


@functools.cache
def fitted(name, method="auto"):
    with ignoring():
        return build(name).fit(method=method, seed=1)


def assert_near(found, value, error=0.0, errors=3):
    assert abs(found.value - value) < errors * np.hypot(found.nse, error), (found, value)


def chosen(name, method):
    marks = pytest.mark.slow if (name, method) == ("weak_iv_card", "chib") else ()
    return pytest.param(name, method, marks=marks)


@pytest.mark.parametrize(
    ("name", "method"), [chosen(name, m) for name in KNOWN for m in ("auto", *SIMULATIONS)]
)
def test_marginal_likelihood_matches_the_reference(name, method):
    found = fitted(name).marginal_likelihood(method)
    assert_near(found, *CASES[name]["log_marginal_likelihood"])
    assert found.nse <= (0.02 if method == "auto" else 0.04)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ["auto", "laplace", *SIMULATIONS]),
        *({"method": method, "warp": True} for method in SIMULATIONS if method != "chib"),
        *({"method": "bridge", "nse": kind} for kind in ("positive", "newey-west")),
    ],
    ids=str,
)
def test_every_option_works_after_gibbs(options):
    found = fitted("small_trial", "gibbs").marginal_likelihood(**options)
    assert_near(found, *CASES["small_trial"]["log_marginal_likelihood"], errors=3.5)


@functools.cache
def small_probit():
    """Return a probit of 25 rows, and its log marginal likelihood by quadrature."""
    x, e = np.random.default_rng(0).standard_normal((2, 25))
    grid = np.linspace(-6, 6, 481)
    index = grid[:, None, None] + grid[:, None] * x
    heights = special.log_ndtr(np.sign(x + e) * index).sum(axis=2) + np.add.outer(
        *[stats.norm.logpdf(grid)] * 2
    )
    model = smb.probit("y ~ x", {"y": x + e > 0, "x": x}, prior=UNIT)
    return [model.fit(seed=seed) for seed in range(100)], special.logsumexp(heights) + 2 * np.log(
        12 / 480
    )


@pytest.mark.parametrize("method", SIMULATIONS)
@pytest.mark.slow
def test_nominal_90_percent_intervals_cover(method):
    fits, exact = small_probit()
    found = [res.marginal_likelihood(method) for res in fits]
    covered = sum(abs(each.value - exact) < 1.645 * each.nse for each in found)
    assert 81 <= covered <= 98  # three binomial standard errors


def test_a_bridge_by_halves_is_right_and_gains_from_gradients(monkeypatch):
    """The target is 40 logs of gammas, whose integral is 1, and the draws are exact."""
    shapes, rng = np.r_[np.full(4, 2.0), np.full(36, 50.0)], np.random.default_rng(0)
    constant = special.gammaln(shapes).sum()
    target = Numeric(lambda x: x @ shapes - np.exp(x).sum(axis=1) - constant, np.log(shapes), 1e-3)

    def bridged():
        draws = np.log(rng.gamma(shapes, size=(4, 200, 40)))
        integrand = marginal.Integrand(target, rng, Workers(1, False), lambda: draws)
        return marginal._bridge_by_halves(integrand, False, "monotone")

    found = [bridged() for _ in range(30)]
    scores = np.array([each.value / each.nse for each in found])
    assert abs(scores.mean()) < 3 / np.sqrt(30)
    assert abs(scores.std() - 1) < 3 / np.sqrt(60)
    monkeypatch.setattr(marginal, "MANY", 40)
    assert np.median([each.nse for each in found]) < 0.8 * bridged().nse


@pytest.mark.parametrize("kind", ["monotone", "positive", "newey-west"])
def test_long_run_variance_of_an_autoregression(kind):
    values = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal((4, 50_000)))
    assert long_run_variance(values, kind) == pytest.approx(4, rel=0.08)


def test_an_estimate_that_cannot_be_trusted_warns(mroz):
    with ignoring(Warning):
        short = smb.probit("inlf ~ age", mroz).fit(draws=20, seed=1)
        skewed = smb.probit("inlf ~ C(age)", mroz[::4]).fit(seed=1)
    with pytest.warns(ConvergenceWarning, match="fit has not converged"):
        assert short.marginal_likelihood().warnings
    with pytest.warns(ConvergenceWarning, match="not normal enough"):
        skewed.marginal_likelihood("laplace")
    for options, words in (
        ({"method": "mle"}, "no draws"),
        ({"cov_type": "HC0"}, "not the posterior"),
    ):
        with pytest.raises(smb.InputError, match=words):
            short.model.fit(**options).marginal_likelihood()


def test_a_conditioned_inverse_wishart_is_normalised():
    """The exact value is the mean likelihood under draws from the prior, made by scipy."""
    rng, count = np.random.default_rng(0), 400_000
    t, y = np.array([0, 1, 1, 0, 1]), np.array([-0.3, 1.1, 0.4, -1, 0.2])
    prior = smb.Prior(coef=smb.Normal(0, 1), cov=smb.InverseWishart(6, 3))
    found = (
        smb.system("t ~ 1 | y ~ 1", {"t": t, "y": y}, prior=prior).fit(seed=1).marginal_likelihood()
    )
    free = stats.invwishart(6, 3 * np.eye(2)).rvs(count, rng)[:, :, :, None]
    slope = free[:, 0, 1] / free[:, 0, 0]
    variance = free[:, 1, 1] - slope**2 * free[:, 0, 0] + slope**2
    a, b = rng.standard_normal((2, count, 1))
    index = (a + slope / variance * (y - b)) / np.sqrt(1 - slope**2 / variance)
    terms = (special.ndtr((2 * t - 1) * index) * stats.norm.pdf(y, b, variance**0.5)).prod(axis=1)
    assert_near(found, np.log(terms.mean()), stats.sem(terms) / terms.mean())


def test_independent_equations_multiply_also_beyond_three():
    case = cases.probit_system(4, 60)
    parts = [
        smb.system(f, case.data).fit(seed=1).marginal_likelihood() for f in case.formula.split("|")
    ]
    whole = smb.system(case.formula, case.data, cov="independent").fit(seed=1)
    whole = whole.marginal_likelihood(draws=300)
    assert_near(whole, sum(p.value for p in parts), np.linalg.norm([p.nse for p in parts]))


@pytest.mark.parametrize(
    ("name", "value", "formula", "cov"),
    [
        ("inlf.kidslt6", 0, "inlf ~ educ | lwage ~ educ + city", "unstructured"),  # 7 s.d. out
        (
            "lwage.city",
            0.1,
            "inlf ~ educ + kidslt6 | lwage ~ educ + offset(city / 10)",
            "unstructured",
        ),
        ("rho(inlf,lwage)", 0, "inlf ~ educ + kidslt6 | lwage ~ educ + city", "independent"),
    ],
)
def test_savage_dickey_is_a_difference_of_marginal_likelihoods(mroz, name, value, formula, cov):
    prior = smb.Prior(coef=smb.Normal(0, 1), sigma=smb.Normal(0, 2))
    with ignoring():
        full = smb.system("inlf ~ educ + kidslt6 | lwage ~ educ + city", mroz, prior=prior).fit(
            seed=1
        )
        nested = smb.system(formula, mroz, prior=prior, cov=cov).fit(seed=2).marginal_likelihood()
    whole = full.marginal_likelihood()
    assert_near(
        full.savage_dickey(name, value), nested.value - whole.value, np.hypot(nested.nse, whole.nse)
    )


def test_savage_dickey_is_the_ratio_of_densities(mroz):
    res = smb.system("age ~ 1 | educ ~ 1 | nwifeinc ~ 1", mroz[:60]).fit(seed=1, ess=40_000)
    for name in res.params.index[-3:]:
        value = round(res.params[name], 2)
        density = (abs(res.draws[name] - value) < 0.02).mean() / 0.04
        prior = stats.beta(1.5, 1.5, -1, 2).pdf(value)  # a margin of LKJ(1) in three dimensions
        assert_near(res.savage_dickey(name, value), np.log(density / prior), 0.015)
    bounded = smb.Prior(coef={"city": smb.Normal(0, 1, lower=0)}, sigma=smb.Normal(1, 1e-4))
    y = np.random.default_rng(0).standard_normal(753)
    res = smb.ols("y ~ 0 + city", mroz.assign(y=y), prior=bounded).fit(seed=1)
    sd = (mroz.city.sum() + 1) ** -0.5
    exact = stats.truncnorm(-y @ mroz.city * sd, np.inf, y @ mroz.city * sd**2, sd).logpdf(1e-9)
    assert_near(res.savage_dickey("city"), exact - stats.halfnorm.logpdf(0), 1e-3)


def test_predictive_likelihood_is_the_exact_conditional_density():
    y = np.random.default_rng(0).normal(1, 1, 30)

    def exact(values, sd):
        return stats.multivariate_normal(cov=np.eye(len(values)) + sd**2).logpdf(values)

    found = []
    for sd in (3, 300):
        prior = smb.Prior(coef=smb.Normal(0, sd), sigma=smb.Normal(1, 1e-4))
        found.append(
            smb.ols("y ~ 1", {"y": y}, prior=prior).fit(seed=1).predictive_likelihood(1, 60)
        )
        assert_near(found[-1], exact(y, sd) - np.mean([exact([value], sd) for value in y]))
    assert abs(found[0].value - found[1].value) < 0.2  # marginal likelihoods differ by 4.6


def test_loo_matches_arviz():
    with ignoring(FutureWarning, UserWarning, ConvergenceWarning):
        import arviz

        res = fitted("heckman_mroz")
        ours, theirs = res.loo(), arviz.loo(res.to_arviz(), pointwise=True)
    old = hasattr(theirs, "elpd_loo")
    expected = (
        (theirs.elpd_loo, theirs.se, theirs.p_loo) if old else (theirs.elpd, theirs.se, theirs.p)
    )
    np.testing.assert_allclose(
        [ours.elpd, ours.se, ours.p_loo], expected, atol=1e-4 if old else 0.05
    )
    if old:
        np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-6)


def test_a_trained_prior_carries_the_first_sample_to_the_second(mroz, tmp_path):
    formula = "oprobit(educcat) ~ motheduc + city | huseduc ~ motheduc"
    prior = smb.Prior(coef=smb.Normal(0, 20), cutpoints=smb.Normal(0, 20), sigma=smb.Normal(0, 20))
    whole, first = (
        smb.system(formula, d, prior=prior).fit(seed=1, ess=8000) for d in (mroz, mroz[::2])
    )
    model = smb.system(formula, mroz[1::2], prior=first.as_prior())
    second = model.fit(seed=1, ess=8000)
    assert_same_posterior(second, model.fit(method="gibbs", seed=1))
    # A normal fitted to 376 rows' posterior is not exact, so these are looser than the draws.
    assert (abs(second.params - whole.params) / whole.bse).max() < 0.12
    np.testing.assert_allclose(second.bse, whole.bse, rtol=0.06)
    parts = [res.marginal_likelihood().value for res in (first, second, whole)]
    assert parts[0] + parts[1] == pytest.approx(parts[2], abs=0.3)
    second.save(tmp_path / "fit")
    assert smb.load(tmp_path / "fit").marginal_likelihood() == second.marginal_likelihood()
    with pytest.raises(smb.InputError, match="same model"):
        smb.system(HECKMAN, mroz, prior=first.as_prior())


@pytest.fixture(scope="module")
def fits():
    data = smb.datasets.load_mroz()
    terms = {"short": "educ", "R&D": "educ + age", "long": "educ + age + city"}
    prior = smb.Prior(coef=smb.Normal(0, 0.2))
    with ignoring():  # so tight a prior moves the estimates
        return {
            name: smb.probit(f"inlf ~ {rhs}", data, prior=prior).fit(seed=1)
            for name, rhs in terms.items()
        }


def test_compare_ranks_and_prints(fits):
    found = smb.compare(fits, prior=[0.5, 0.3, 0.2])
    logs = np.array([res.marginal_likelihood().value for res in fits.values()])
    assert list(found.table)[:4] == ["log_ml", "nse", "log_bf", "prob"]
    np.testing.assert_allclose(found.table.log_bf, logs - logs.max())
    np.testing.assert_allclose(found.table.prob, special.softmax(logs + np.log([0.5, 0.3, 0.2])))
    assert found.table.aic["long"] == fits["long"].aic
    summary = found.summary()
    assert f"({fits['long'].bse['city']:.4f})" in summary.as_text()
    assert r"R\&D" in summary.as_latex()
    assert "R&amp;D" in summary.as_html()
    assert not found.table.within_noise.any()
    with ignoring():
        twins = fits["short"].compare(fits["short"].model.fit(seed=2))
    assert twins.table.within_noise.sum() == 1
    assert "within two numerical errors" in " ".join(str(twins.summary()).split())
    assert smb.compare(fits, method="predictive", repeats=4).table.prob.sum() == pytest.approx(1)


def test_compare_refuses_other_rows_or_outcomes(mroz):
    def fit(formula, data=mroz, **options):
        return smb.system(formula, data, **options).fit(seed=1)

    wage = fit("wage ~ educ")
    for other, words in (
        (fit("wage ~ educ", mroz[1:]), "different rows"),
        (fit("lwage ~ educ"), "different outcomes"),
        (fit("wage ~ educ | age ~ 1 if inlf == 1"), "different outcomes"),
    ):
        with pytest.raises(smb.InputError, match=f"{words}.*common sample"):
            wage.compare(other)
    split = fit("wage ~ educ if city == 0 | wage ~ educ if city == 1", mroz[::-1])
    assert wage.compare(split).table.notna().all(axis=None)
    assert fit(HECKMAN).compare(fit(HECKMAN, cov="independent")).table.prob.iloc[1] > 0.7


def test_the_average_is_the_mixture_of_the_posteriors(fits):
    comparison = smb.compare(fits)
    average, prob = comparison.average(), comparison.table.prob
    means = pd.DataFrame({name: res.params for name, res in fits.items()}).fillna(0)
    pd.testing.assert_series_equal(average.params.sort_index(), means @ prob)
    assert (average.draws.city == 0).mean() == pytest.approx(1 - prob["long"], abs=1e-3)
    np.testing.assert_allclose(average.draws.std(), average.bse, rtol=0.03)
    assert average.inclusion["age"] == pytest.approx(1 - prob["short"])
    margins = pd.DataFrame({name: res.get_margeff().effect for name, res in fits.items()}).fillna(0)
    np.testing.assert_allclose(average.get_margeff().effect[margins.index], margins @ prob)
    assert "short" in str(average.summary())


def test_sensitivity_is_the_fit_under_scaled_priors(fits, mroz):
    found = smb.compare(fits).prior_sensitivity((1, 10))
    looser = smb.probit(
        "inlf ~ educ + age + city", mroz, prior=smb.Prior(coef=smb.Normal(0, 2))
    ).fit(seed=1)
    np.testing.assert_allclose(found.estimates.loc["long", 10], looser.params)
    assert found.table.log_ml[10, "long"] == pytest.approx(looser.marginal_likelihood().value)
    assert "Rank" in str(found.summary())
    default = smb.probit("inlf ~ educ", mroz).fit(seed=1).prior_sensitivity((1, 4)).table
    assert default.log_ml.diff().iloc[1] == pytest.approx(-2 * np.log(4), abs=0.05)
