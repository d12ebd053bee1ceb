"""The default sampler against exact values and against Gibbs, and its safeguards."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smbayes as smb
from benchmarks import cases
from smbayes._samplers import pilot
from smbayes._samplers.diagnostics import mean_error
from smbayes._samplers.importance_weights import pareto_k
from smbayes._samplers.mixture import Mixture
from tests.cases import (
    CASES,
    PROBIT,
    assert_moments,
    assert_same_posterior,
    build,
    ignoring,
    slow,
    table,
)

with ignoring(FutureWarning):
    import arviz

# The effective draws behind each reference, and half a unit of its last decimal.
EXACT = {
    "weak_iv_card": (np.inf, 5e-4),
    "plateau_treat_card": (160_000, 5e-4),
    "five_equations": (143_000, 5e-5),
    "small_trial": (257_000, 5e-5),
}
WITHOUT_GIBBS = [
    "simultaneous",
    "truncated_mroz",
    "hetprobit_k401ksubs",
    "count_treatment_creditcard",
]
QUICK_FOR_GIBBS = [
    *("probit_mroz", "tobit_mroz", "heckman_mroz", "oprobit_pension", "iv_mroz", "ivprobit_mroz"),
    *("ivtobit_mroz", "heckprobit_mroz", "interval_wtp", "sur_grunfeld2", "small_trial"),
]


def assert_share(res, event, expected):
    hits = event.to_numpy(dtype=float).reshape(*res.draws.index.levshape, 1)
    # A run that happens to see little of a tail also understates its error there.
    ess = res.diagnostics().ess_bulk.max()
    error = max(mean_error(hits)[0], np.sqrt(expected * (1 - expected) / ess))
    assert abs(hits.mean() - expected) < 4 * error


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("name", EXACT)
def test_default_fit_matches_exact_values(name, seed):
    with ignoring():
        res = build(name).fit(seed=seed)
    expected = table(name, "posterior")
    assert res.converged
    assert_moments(res, expected.value, expected.spread, *EXACT[name])
    for parameter, quantiles in CASES[name].get("quantiles", {}).items():
        for share, value in quantiles.items():
            assert_share(res, res.draws[parameter] < value, float(share))
    if share := CASES[name].get("probability_rho_positive"):
        assert_share(res, res.draws.iloc[:, -1] > 0, share)


@pytest.mark.parametrize("name", CASES)
def test_default_fit_converges(name):
    with ignoring():
        assert build(name).fit(seed=1).converged


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK_FOR_GIBBS else pytest.mark.slow)
        for name in CASES
        if name not in WITHOUT_GIBBS
    ],
)
def test_tailored_agrees_with_gibbs(name):
    model = build(name)
    with ignoring(SpecificationWarning, ConvergenceWarning):
        gibbs = model.fit(method="gibbs", seed=2)
        if not gibbs.converged:
            pytest.skip("Gibbs does not converge")
        assert_same_posterior(model.fit(method="tailored", seed=1, ess=4000), gibbs)


@pytest.mark.parametrize("name", ["small_trial", *slow("plateau_treat_card")])
def test_hamiltonian_moves_match_exact_values(name, monkeypatch):
    monkeypatch.setattr(pilot, "_HOPELESS", 0)
    with ignoring():
        res = build(name).fit(seed=1)
    expected = table(name, "posterior")
    assert res.converged
    assert "HMC" in str(res.summary())
    assert_moments(res, expected.value, expected.spread, *EXACT[name])


def test_a_second_mode_is_found_and_reported():
    with pytest.warns(SpecificationWarning, match="heaped near 1"):
        res = build("heckman_mroz_greene_bimodal").fit(seed=1)
    assert res.params["rho(inlf,wage)"] > 0.98
    assert "another mode, at rho(inlf,wage) = -0.1" in " ".join(str(res.summary()).split())
    with pytest.warns(SpecificationWarning, match="another mode"):
        build("treat_card").fit(method="mle")


def test_a_proposal_that_is_too_narrow_is_not_called_converged(mroz, monkeypatch):
    def narrow(self):
        return replace(self.mixture, roots=0.3 * self.mixture.roots)

    monkeypatch.setattr(pilot.Pilot, "proposal", property(narrow))
    with pytest.warns(ConvergenceWarning, match="Pareto k"):
        res = smb.probit("inlf ~ age", mroz).fit(method="tailored", draws=50_000, seed=1)
    assert not res.converged


def test_pareto_k_matches_arviz():
    log_weights = 1.5 * np.random.default_rng(0).standard_normal(4000)
    shape = arviz.psislw(log_weights)[1] if hasattr(arviz, "psislw") else None
    if shape is None:
        pytest.skip("this version of ArviZ has no psislw")
    assert pareto_k(log_weights) == pytest.approx(float(shape), abs=1e-6)


def test_mixture_draws_follow_its_density():
    roots = np.array([[[1, 0], [0.5, 0.3]], [[2, 0], [-1, 1.0]]])
    mixture = Mixture(
        np.array([0.3, 0.7]), np.array([[0, 1], [3, -1.0]]), roots, np.array([4, 9.0])
    )
    parts = [
        stats.multivariate_t(mixture.means[k], roots[k] @ roots[k].T, mixture.df[k]) for k in (0, 1)
    ]
    points = mixture.draw(np.random.default_rng(0), 20_000)
    density = 0.3 * parts[0].pdf(points) + 0.7 * parts[1].pdf(points)
    np.testing.assert_allclose(mixture.log_density(points), np.log(density))
    margin = lambda x: 0.3 * stats.t.cdf(x, 4, 1, 0.34**0.5) + 0.7 * stats.t.cdf(x, 9, -1, 2**0.5)  # noqa: E731
    assert stats.kstest(points[:, 1], margin).pvalue > 1e-3


def test_bounds_that_bind_give_the_same_posterior_as_gibbs(mroz):
    bounds = {"kidslt6": smb.Normal(0, 500, lower=0), "educ": smb.Normal(0, 100, 100, 110)}
    prior = smb.Prior(coef=bounds, sigma=smb.Normal(1000, 500, upper=1200))
    model = smb.tobit("hours ~ kidslt6 + educ + age", mroz, prior=prior)
    with ignoring():
        fits = [model.fit(method=method, seed=1, ess=3000) for method in ("auto", "gibbs")]
    assert_same_posterior(*fits)


def test_start_params_are_honoured_by_every_method(mroz):
    model = smb.system(PROBIT, mroz)
    best = model.fit(method="mle")
    assert model.fit(best.params, "mle", maxiter=0).llf == pytest.approx(best.llf)
    assert model.fit(best.params[::-1], seed=1).converged


@pytest.mark.parametrize("case", [cases.wide_heckman, cases.probit_system])
@pytest.mark.slow
def test_large_models_converge(case):
    assert case().build().fit(seed=1, disp=0).converged
