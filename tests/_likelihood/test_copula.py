"""The general likelihood, against scipy, mpmath, brute force and the fused one."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import special

import smbayes as smb
from smbayes._likelihood.copula import CopulaLikelihood
from smbayes._likelihood.copula_panel import CopulaPanelLikelihood
from smbayes._outcomes import count_tails
from smbayes._workers import Workers
from tests import copula, pinned
from tests.cases import assert_gradient, ignoring, log_posterior, slow

PANEL = pd.Series({"sigma_u(s)": 0.8, "sigma_u(y)": 0.6, "rho_u(s,y)": -0.5})


@pytest.mark.parametrize("cov", ["unstructured", "independent"])
@pytest.mark.parametrize("kind", copula.KINDS)
def test_rows_equal_scipys_and_gradients_their_differences(kind, cov):
    params = copula.truth(kind, 0.7 * (cov == "unstructured"))
    data = copula.sample(kind, params, 150)
    model = copula.selected(kind, data, cov=cov)
    found = model.loglikeobs(params if cov == "unstructured" else params.drop("rho(s,y)"))
    np.testing.assert_allclose(
        found, np.log(copula.likelihood(kind, params, copula.arrays(data))), 1e-7
    )
    assert_gradient(model)
    target = log_posterior(model)
    point, every = target.start + 0.1, np.arange(target.size)
    np.testing.assert_allclose(
        target.curvature(point), target._differenced(point, every), 1e-4, 1e-3
    )
    total = target.likelihood_alone().gradient(point[None])[0]
    np.testing.assert_allclose(target.row_scores(point, 1e-5).sum(axis=0), total, 1e-5, 1e-4)


@pytest.mark.parametrize(
    "kind", ["ologit", "negbin", *slow("logit", "poisson", "truncreg", "het tobit")]
)
def test_panels_equal_brute_force(kind):
    params = pd.concat([copula.truth(kind), PANEL])
    data = copula.sample(kind, params, 40)
    model, grid = copula.selected(kind, data, groups="unit"), np.linspace(-6, 6, 41)
    a, b = (own.reshape(-1, 1) for own in np.meshgrid(grid, grid))
    weights = np.exp(-(a * a + b * b) / 2)
    rows = copula.likelihood(
        kind, params, copula.arrays(data), 0.8 * a, 0.6 * (0.75**0.5 * b - 0.5 * a)
    )
    units = (weights * rows.reshape(len(a), -1, 5).prod(axis=2)).sum(axis=0) / weights.sum()
    np.testing.assert_allclose(model.loglikeobs(params), np.log(units), atol=2e-5)
    assert_gradient(model)


@pytest.mark.parametrize(
    "name",
    [
        "tobit by row",
        "interval",
        "choice",
        "three",
        "latent",
        "linear loop",
        "frequencies",
        "panel",
    ],
)
def test_it_equals_the_fused_likelihood_of_normal_outcomes(name):
    model = pinned.build(name)
    target, posterior = log_posterior(model), model._system.posterior
    point = target._unpack(target.start[None] + 0.1 * np.sin(1 + np.arange(target.size)))[:2]
    general = (CopulaPanelLikelihood if name == "panel" else CopulaLikelihood)(posterior)
    pair = [own.refined(*point, 1e-7) for own in (general, target.likelihood)]
    np.testing.assert_allclose(*(own(*point) for own in pair), 1e-9)
    np.testing.assert_allclose(*(own.gradients(*point)[0] for own in pair), 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("mprobit(c) ~ x + alt(p) | poisson(r) ~ x", {}),
        ("oprobit(r) ~ z | y ~ x + latent(r) | logit(b) ~ x", {}),
        (
            "oprobit(r) ~ z | y ~ x + latent(r) | logit(b) ~ x",
            {"groups": "unit", "cov": "independent"},
        ),
        ("w ~ z + het(x) | fracprobit(special.expit(y)) ~ w + het(z) | logit(b) ~ x", {}),
        ("fraclogit(special.expit(y)) ~ x + offset(z) | fracprobit(r / 3) ~ x", {}),
        ("poisson(np.exp(y)) ~ x + offset(z)", {"groups": "unit"}),
        ("intreg(low, high) ~ x + het(C(g)) | negbin(r) ~ x", {"freq_weights": "n"}),
    ],
)
def test_gradients_of_mixed_systems(formula, options):
    with ignoring(Warning):
        assert_gradient(smb.system(formula, pinned.rows(120), **options))


def test_a_share_is_its_two_events_in_proportion():
    data = pinned.rows(100).assign(share=lambda d: d.r / 3)
    both = pd.concat([data.assign(e=1, n=data.r), data.assign(e=0, n=3 - data.r)])
    for kind in ("probit", "logit"):
        fits = [
            smb.system(f"a ~ z | e: {outcome} ~ x", rows, **options).fit(method="mle")
            for outcome, rows, options in (
                (f"frac{kind}(share)", data, {}),
                (f"{kind}(e)", both, {"freq_weights": "n"}),
            )
        ]
        np.testing.assert_allclose(fits[0].params, fits[1].params, 1e-5)


@pytest.mark.parametrize("alpha", [None, 1e-4, 0.3, 8.0])
@pytest.mark.parametrize(
    ("count", "mean"),
    [(0, 900), (1, 1e-9), (3, 2), (30, 2), (5, 2000), (400, 0.5), (2500, 2400), (3000, 6000)],
)
def test_count_limits_are_accurate_far_in_both_tails(count, mean, alpha):
    spread = None if alpha is None else np.full((1, 1), alpha)
    upper, lower, logs = count_tails.limits(np.array([1.0 * count]), np.log([[mean]]), spread)
    with mpmath.workdps(2500 if (count, mean) == (400, 0.5) else 60):
        m, a = mpmath.mpf(mean), mpmath.mpf(alpha or 0)
        terms = [(1 + a * m) ** (-1 / a) if alpha else mpmath.exp(-m)]
        for k in range(count):
            terms.append(terms[-1] * m * (1 + a * k) / ((k + 1) * (1 + a * m)))
        assert logs.item() == pytest.approx(float(mpmath.log(terms[-1])), rel=1e-9)
        for found, total in [(upper, sum(terms)), (lower, sum(terms[:-1]))][: 1 + (count > 0)]:
            tail = float(mpmath.log(min(total, 1 - total)))
            assert np.sign(found.item()) == np.sign(float(total - 0.5))
            assert special.log_ndtr(-abs(found.item())) == pytest.approx(tail, rel=1e-7)


@pytest.mark.parametrize("alpha", [None, 0.05, 3.0])
def test_sums_over_counts_and_quantiles(alpha):
    index = np.log([0.01, 1, 7, 12, 40, 1e3, 1e6])
    total = sum(w * special.ndtr(-z) for z, w in count_tails.summation(0, index, alpha))
    np.testing.assert_allclose(total, np.exp(index), 1e-5)
    scores = np.linspace(-5, 5, 9)[:, None]
    found = count_tails.quantile(scores, index, alpha)
    assert (count_tails.score(found, index, alpha) >= scores).all()
    assert (count_tails.score(found - 1, index, alpha) < scores)[found > 0].all()


@pytest.mark.parametrize("kind", ["logit(b)", "poisson(r)", "fraclogit(r / 3)"])
def test_the_series_is_within_its_bound(kind):
    model = smb.system(f"{kind} ~ x + offset(z / 5)", pinned.rows(20_000))
    target, res = log_posterior(model), model.fit(method="mle")
    draws = np.random.default_rng(0).multivariate_normal(res.params, res.cov_params(), 50)
    points = model._system.posterior.parameters.to_working(draws)
    with Workers(1) as workers:
        fast = target.near(points, 1e5, workers)
    gaps = abs(fast.log_density(points) - target.log_density(points))
    assert fast.likelihood._series and 0 < gaps.max() < 3e-4
