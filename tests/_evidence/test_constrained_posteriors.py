"""Posteriors and marginal likelihoods under constraints, against exact conditioning."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import smbayes as smb
from smbayes._evidence.conditioned_prior import log_probability
from tests.cases import ignoring

MEAN, SD = 0.2, 0.7


@pytest.fixture(scope="module")
def rows():
    x, z, w, u, v = np.random.default_rng(3).standard_normal((5, 80))
    x, z = 2 * x + 1, z + 0.5 * x
    columns = {"x": x, "z": z, "w": w, "y": 0.3 * (x + z) + u, "y2": 0.3 * x + 0.5 * u + v}
    return pd.DataFrame(columns | {"d": 1 * (0.3 * x + u > 0), "r": np.digitize(u + x / 3, [0, 1])})


def conditioned(mean, cov, matrix, values):
    gain = cov @ matrix.T @ np.linalg.inv(matrix @ cov @ matrix.T)
    return mean + gain @ (values - matrix @ mean), cov - gain @ matrix @ cov


def assert_evidence(found, expected, error=0.0):
    assert abs(found.value - expected) < 4 * math.hypot(found.nse, error) + 2e-3
    assert found.nse < 0.04


def assert_means(res, names, expected):
    errors = res.diagnostics().mcse[names].fillna(0)
    assert (abs(res.params[names] - expected) <= 4 * errors + 1e-12).all()


def test_a_normal_posterior_and_its_evidence_are_those_of_exact_conditioning(rows):
    prior, stated = smb.Prior(smb.Normal(MEAN, SD)), "x + 2 * z = 1, w = 0.25, sigma = 1.2"
    res = smb.ols("y ~ x + z + w", rows, prior=prior, constraints=stated).fit(seed=1, ess=3000)
    design, matrix = (
        np.c_[np.ones(80), rows[["x", "z", "w"]]],
        np.array([[0, 1, 2, 0], [0, 0, 0, 1]]),
    )

    def given(matrix, values):
        mean, cov = conditioned(np.full(4, MEAN), SD**2 * np.eye(4), matrix, values)
        spread = design @ cov @ design.T + 1.2**2 * np.eye(80)
        gain = cov @ design.T @ np.linalg.inv(spread)
        evidence = stats.multivariate_normal(design @ mean, spread).logpdf(rows.y)
        return mean + gain @ (rows.y - design @ mean), cov - gain @ design @ cov, evidence

    mean, cov, evidence = given(matrix, [1, 0.25])
    assert res.converged and res.diagnostics().loc[["w", "sigma"]].isna().all(axis=None)
    assert_means(res, res.params.index[:4], mean)
    assert_allclose(res.bse[:4], np.sqrt(abs(np.diag(cov))), 4 / np.sqrt(2 * 3000), 1e-7)
    for method in ("auto", "bridge", "chib-jeliazkov", "reciprocal", "laplace"):
        assert_evidence(res.marginal_likelihood(method), evidence)
    further = given(np.vstack([matrix, [0, 1, 0, 0]]), [1, 0.25, 0.1])[2]
    assert_evidence(res.savage_dickey("x", 0.1), further - evidence)
    with pytest.raises(smb.InputError, match="constraints fix 'w'"):
        res.savage_dickey("w")
    with pytest.raises(smb.InputError, match=r"cannot be combined with as_prior"):
        res.as_prior()


@pytest.mark.parametrize(
    ("formula", "stated", "smaller", "options"),
    [
        ("y ~ x + z + w", "x = z, w = 0", "y ~ I(x + z)", {}),
        ("oprobit(r) ~ x + z", "z = 0", "oprobit(r) ~ x", {}),
        ("d ~ x + z + het(x + w)", "het(w) = 0, z = 0", "d ~ x + het(x)", {}),
        ("y ~ x | y2 ~ x", "rho(y,y2) = 0", "y ~ x | y2 ~ x", {"cov": "independent"}),
    ],
)
def test_the_default_prior_given_zeros_is_the_smaller_models(
    rows, formula, stated, smaller, options
):
    ours = smb.system(formula, rows, constraints=stated).fit(seed=1)
    theirs = smb.system(smaller, rows, **options).fit(seed=2)
    expected = theirs.marginal_likelihood()
    assert_evidence(ours.marginal_likelihood(), expected.value, expected.nse)
    table = smb.compare({"ours": ours, "theirs": theirs}).table
    assert_allclose(table.aic["ours"], table.aic["theirs"], 1e-7)


@pytest.mark.parametrize(("name", "value"), [("rho(y,y2)", 0.6), ("y2.x", 0.5)])
def test_the_bayes_factor_of_a_constraint_is_the_savage_dickey_ratio(rows, name, value):
    free = smb.system("y ~ x + z | y2 ~ x", rows).fit(seed=1)
    res = smb.system("y ~ x + z | y2 ~ x", rows, constraints=f"{name} = {value}").fit(seed=2)
    whole, ratio = free.marginal_likelihood(), free.savage_dickey(name, value)
    error = math.hypot(whole.nse, ratio.nse)
    assert_evidence(res.marginal_likelihood(), whole.value + ratio.value, error)


def test_equal_sigmas_have_the_prior_given_that_their_ratio_is_one(rows):
    prior, stated = smb.Prior(sigma=smb.Normal(0, 2)), "sigma(y) = sigma(y2), y.x = y2.x = 0.3"
    options = {"prior": prior, "constraints": stated, "cov": "independent"}
    res = smb.system("y ~ x - 1 | y2 ~ x - 1", rows, **options).fit(seed=1)
    errors, grid = np.r_[rows.y - 0.3 * rows.x, rows.y2 - 0.3 * rows.x], np.linspace(1e-3, 15, 6000)
    weights = grid * stats.norm.pdf(grid, 0, 2) ** 2
    logs = stats.norm.logpdf(errors[:, None], 0, grid).sum(axis=0)
    assert_evidence(res.marginal_likelihood(), special.logsumexp(logs, b=weights / weights.sum()))


@pytest.mark.parametrize("bounded", [False, True])
def test_ordered_cutpoints_and_bounds_keep_the_prior_normalised(rows, bounded):
    """With 0/1 fixed and x = 1/2 - 0.9, one parameter is left, on which a grid is exact."""
    slope = smb.Normal(MEAN, SD, 0.3 if bounded else None)
    prior = smb.Prior({"x": slope}, cutpoints=smb.Normal(0, 1))
    model = smb.oprobit(
        "r ~ x", rows, prior=prior, constraints=([[0, 1, 0], [1, 0, -1]], [0.4, -0.9])
    )
    res = model.fit(seed=1)
    slopes = np.linspace(0.3 if bounded else -0.5 + 1e-9, 5, 4000)
    cuts = np.array([slopes - np.inf, 0.4 + 0 * slopes, slopes + 0.9, slopes + np.inf])
    index = np.outer(rows.x, slopes)
    chances = special.ndtr(cuts[rows.r + 1] - index) - special.ndtr(cuts[rows.r] - index)
    density = stats.norm.pdf(slopes, MEAN, SD) * stats.norm.pdf(slopes + 0.9)
    joint = density * chances.prod(axis=0)
    mass = integrate.trapezoid(joint)
    assert_evidence(res.marginal_likelihood(), np.log(mass / integrate.trapezoid(density)))
    assert_means(res, ["x"], integrate.trapezoid(joint * slopes) / mass)


@pytest.mark.parametrize(("count", "copies"), [(4, 2), pytest.param(12, 1, marks=pytest.mark.slow)])
def test_the_chance_that_normals_are_in_order_is_one_over_their_permutations(count, copies):
    gaps = np.tile(np.diff(np.eye(count), axis=0), (copies, 1)) / 2
    found = log_probability(gaps, np.zeros(len(gaps)), np.full(len(gaps), np.inf))
    assert abs(found.value + math.lgamma(count + 1)) < 4 * found.nse < 0.02


@pytest.mark.slow
def test_what_follows_a_posterior_agrees_with_the_smaller_model(rows):
    seen = []
    ours = smb.probit("d ~ x + z + w", rows, constraints="w = 0, z = 0").fit(
        seed=1, callback=seen.append
    )
    theirs = smb.probit("d ~ x", rows).fit(seed=1)
    assert_allclose(seen[-1], ours.params)
    assert abs(ours.loo().elpd - theirs.loo().elpd) < 0.2
    first, second = (res.get_robustcov_results("HC0") for res in (ours, theirs))
    assert_allclose(first.bse, [*second.bse, 0, 0], 0.12)
    first, second = (res.prior_sensitivity([0.05]).table for res in (ours, theirs))
    assert_allclose(first.log_ml, second.log_ml, atol=0.08)
    with ignoring(Warning):
        first, second = (res.predictive_likelihood(0.3, 2) for res in (ours, theirs))
    assert abs(first.value - second.value) < 0.12
