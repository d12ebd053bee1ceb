"""The predictions, simulations and cross-validation of convergence clubs."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smbayes as smb
from smbayes._families.clubs.draws import joint_draws
from smbayes._families.clubs.evidence import unit_terms
from smbayes._workers import Workers
from tests.cases import DATA, ignoring, quick
from tests.families import clubs_panel, three_clubs

Y = np.array([[-0.9, -0.6, -0.8], [0.7, 1.1, 0.9], [-0.5, np.nan, 0.8], [np.nan, 0.2, 1.4]])
Z = np.array([[-1.0, 0.3, -0.5], [0.8, 1.2, -0.2], [-0.4, 0, 0.9], [0, 0.1, 0.6]])
UNIT, YEAR = np.indices(Y.shape).reshape(2, -1)
TINY = pd.DataFrame({"y": Y.ravel(), "z": Z.ravel(), "unit": UNIT, "year": YEAR}).dropna()
LATER = pd.DataFrame({"unit": range(4), "year": 4, "z": 0.5})
POOLING = 10 * len(TINY) / 4**2


def from_the_prior(probit, pooled, count=200_000):
    """Return prior draws of what the tiny panel's fit gives, and each unit's likelihood at each."""
    rng = np.random.default_rng(0)

    def positive(mean, sd, *shape):
        return mean + sd * special.ndtri(rng.uniform(special.ndtr(-mean / sd), 1, shape))

    drifts = rng.normal(0, 0.2, (2, count))
    steps = drifts + positive(0.2, 0.1, 2, count) * rng.standard_normal((4, 2, count))
    paths = np.concatenate([rng.standard_normal((1, 2, count)), steps]).cumsum(axis=0)
    paths = np.where(np.diff(paths[:3].mean(axis=0), axis=0) > 0, paths, paths[:, ::-1])
    sigmas = positive(0.5, 0.2, 4, count)
    if pooled:
        sigmas = sigmas[0] / np.sqrt(rng.chisquare(POOLING, (4, count)) / POOLING)
    first, stay, enter = rng.random((3, count))  # the chances of the upper club
    slope, cut = rng.standard_normal((2, count))

    def ahead(upper, z):
        if probit:
            return special.ndtr(slope * z - cut)
        return first if upper is None else upper * stay + (1 - upper) * enter

    likelihoods, fitted, forecasts = np.ones((3, 4, count))
    for i in range(4):
        upper = None
        for t in range(i == 3, 3):
            upper = ahead(upper, Z[i, t])
            if not np.isnan(Y[i, t]):
                low, high = stats.norm.pdf(Y[i, t], paths[t], sigmas[i])
                total = (1 - upper) * low + upper * high + 1e-70
                likelihoods[i], upper = likelihoods[i] * total, upper * high / total
        fitted[i] = (1 - upper) * paths[2, 0] + upper * paths[2, 1]
        upper = ahead(ahead(upper, 0), 0.5)
        forecasts[i] = (1 - upper) * paths[4, 0] + upper * paths[4, 1]
    squares = (1 - upper) * paths[4, 0] ** 2 + upper * paths[4, 1] ** 2 + sigmas[3] ** 2
    return likelihoods, sigmas, fitted, forecasts, squares


@pytest.mark.parametrize(
    ("probit", "pooled"),
    [(False, True), *(pytest.param(own, own, marks=pytest.mark.slow) for own in (True, False))],
)
def test_a_tiny_panel_matches_integration_over_the_prior(probit, pooled):
    coef = {"start": smb.Normal(0, 1), "drift": smb.Normal(0, 0.2)}
    sigma = {"sigma_typical" if pooled else "sigma": smb.Normal(0.5, 0.2)}
    coef |= {"membership.z": smb.Normal(0, 1)} if probit else {}
    cutpoints = smb.Normal(0, 1) if probit else None
    prior = smb.Prior(coef, sigma=sigma | {"sigma_path": smb.Normal(0.2, 0.1)}, cutpoints=cutpoints)
    with ignoring(Warning):
        options = {"prior": prior, "membership": "z" if probit else None}
        res = smb.clubs("y ~ 1", TINY, 2, "unit", "year", **options).fit(seed=1, draws=15000)
        held_out = res.loo()
    likelihoods, sigmas, fitted, forecasts, squares = from_the_prior(probit, pooled)
    whole = likelihoods.prod(axis=0)
    weights = whole / whole.sum()
    # Each tolerance is about four Monte Carlo errors, of the fit and the integral together.
    np.testing.assert_allclose(res.unit_params.sigma, sigmas @ weights, atol=0.06)
    np.testing.assert_allclose(res.predict()[TINY.year == 2], fitted @ weights, atol=0.08)
    np.testing.assert_allclose(res.predict(LATER), forecasts @ weights, atol=0.08)
    exact = np.log(whole.mean() / (whole / likelihoods).mean(axis=1))
    # With four units, some have weights of infinite variance: a Pareto k above one half.
    assert (abs(held_out.pointwise - exact) < np.where(held_out.pareto_k < 0.5, 0.3, 0.7)).all()
    made = res.simulate(LATER, replications=1500, seed=1).y.unstack()
    np.testing.assert_allclose(made.mean(), forecasts @ weights, atol=0.14)
    assert (made[3] ** 2).mean() == pytest.approx(squares @ weights, rel=0.2)


@cache
def fitted(variance="unit"):
    data = three_clubs(np.random.default_rng(3), 21, 8, slope=0.5).sample(frac=0.9, random_state=0)
    data = data.assign(y=data.y + data.z, x=data.x + 3)
    model = smb.clubs("y ~ x + offset(z)", data, 3, "unit", "year", variance=variance)
    with ignoring(Warning):
        return data, model.fit(seed=1, draws=150, chains=2)


@pytest.mark.parametrize("variance", ["unit", "club", "common"])
def test_held_out_terms_are_the_forward_algorithm(variance):
    data, res = fitted(variance)
    latent, layout = res._latent, res.model._layout
    params = pd.DataFrame(layout.report(latent["points"]), columns=res.params.index)
    moves = params.filter(regex=r"^p\(").to_numpy().reshape(-1, 3, 3)
    scales, own = layout.scale * latent["scales"], data.query("unit == 4").set_index("year")
    sigmas, weights = scales[None, :, :-1], 1.0
    if variance == "unit":
        grid = np.exp(np.linspace(-4, 1, 200))[:, None]
        sigmas, gamma = grid[:, :, None], 2 * (scales[:, -1] / grid) ** 2
        weights = 2 * gamma * stats.gamma.pdf(gamma, 2) * 5 / 199  # 4 degrees of freedom
    odds = params.filter(like="share").to_numpy()
    for year in range(own.index.min(), own.index.max() + 1):
        if year in own.index:
            rest = own.z[year] + params.x.to_numpy()[:, None] * (own.x[year] - data.x.mean())
            odds = odds * stats.norm.pdf(
                own.y[year], latent["paths"][..., year - 1970] + rest, sigmas
            )
        odds = np.einsum("...da,dab->...db", odds, moves)
    expected = np.log((weights * odds.sum(axis=2)).sum(axis=0))
    with Workers() as workers:
        terms = unit_terms(layout, joint_draws(res._fitted, layout), workers)
    np.testing.assert_allclose(terms[:, 4], expected, atol=2e-3)


def test_fitted_values_recover_the_true_means_and_agree_on_rows_given_again():
    data, res = fitted()
    truth = data.level + 0.5 * (data.x - 3) + data.z
    assert (res.predict() - truth).abs().median() < 0.12
    pd.testing.assert_series_equal(res.predict(data.drop(columns="y")), res.predict())
    parts = res.predict(which="club") * res.predict(which="membership")
    np.testing.assert_allclose(parts.sum(axis=1), res.predict(), atol=0.05)
    assert res.predict(data.assign(x=data.x.shift())).isna().tolist()[:2] == [True, False]


def test_simulated_panels_have_the_fitted_moves_and_regressors():
    data, res = fitted()
    made = res.simulate(replications=300, seed=0).y.unstack()[data.index]
    assert made.iloc[0].equals(res.simulate(data, seed=0).y.rename(0))
    moves = res.params.filter(regex=r"^p\(").to_numpy().reshape(3, 3)
    age = data.year - data.groupby("unit").year.transform("min")
    first = res.params.filter(like="share").to_numpy()
    shares = np.array([first @ np.linalg.matrix_power(moves, steps) for steps in age])
    scores = (made.mean() - (shares * res.predict(which="club")).sum(axis=1)) / made.sem()
    assert scores.abs().max() < 4.5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.assign(unit=99), "has not seen the unit"),
        (lambda d: d.assign(year=1960), "neither a period"),
        (lambda d: d.assign(year=1980.5), "neither a period"),
        (lambda d: d.assign(year="next"), "neither a period"),
        (lambda d: d.assign(year=1970), "before the first period"),
        (lambda d: d.assign(year=np.nan), "is missing"),
        (lambda d: d.drop(columns="year"), "Add the column 'year'"),
        (lambda d: d.drop(columns="x"), "x"),
    ],
)
def test_rows_that_cannot_be_predicted_are_explained(change, words):
    data, res = fitted()
    with pytest.raises(smb.InputError, match=words):
        res.predict(change(data))


def test_compare_takes_either_membership_and_refuses_other_data():
    data, res = fitted()

    def fit(data, **options):
        return quick(smb.clubs("y ~ x + offset(z)", data, 2, "unit", "year", **options))

    with ignoring(Warning):
        text = str(found := smb.compare({"chain": res, "probit": fit(data, membership="z")}))
    assert found.table.elpd.idxmax() == "chain"
    assert "probit: the fit has not converged" in text
    with pytest.raises(smb.InputError, match="different rows"):
        smb.compare(res, fit(data[1:]))
    with pytest.raises(smb.InputError, match="different outcomes"):
        smb.compare(res, fit(data.assign(y=data.y[::-1].to_numpy())))


def test_criteria_carry_the_warning_of_a_fit_that_has_not_converged():
    res = fitted()[1]
    for name in ("bic", "dic"):
        with pytest.warns(ConvergenceWarning, match=f"do not rely on its {name}"):
            getattr(res, name)
    text = str(smb.etable([res], stats=["bic", "dic"]))
    assert "NOT CONVERGED" in text
    assert "DIC" in text
    assert "at its maximum" not in text


def test_a_saved_fit_predicts_the_same_and_an_older_one_asks_for_a_refit(tmp_path):
    res, old = fitted()[1], smb.load(DATA / "version2_clubs.smb")
    res.save(tmp_path / "fit")
    again, later = smb.load(tmp_path / "fit"), {"unit": [1], "year": [1980], "x": [0], "z": [0]}
    assert again.predict(later).equals(res.predict(later))
    assert again.modes.equals(res.modes)
    assert "sigma_typical" in str(again.model.prior)
    assert "sigma_typical" not in str(old.model.prior)
    for ask in (old.predict, old.simulate, old.loo, lambda: old.modes):
        with pytest.raises(smb.InputError, match="Refit"):
            ask()


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3])
def test_compare_picks_the_true_number_of_clubs(k):
    picks = []
    for rng in np.random.default_rng(k).spawn(20):
        paths = 7 + np.arange(k), 0.005 + 0.01 * np.arange(k), [0.03] * k
        moves = 0.01 + (1 - 0.01 * k) * np.eye(k)
        data = clubs_panel(rng, *paths, rng.uniform(0.15, 0.45, 30), moves, [1 / k] * k, 12)
        with ignoring(Warning):
            fits = {
                j: smb.clubs("y ~ 1", data, j, "unit", "year").fit(seed=1, draws=1500, n_jobs=1)
                for j in (k - 1, k, k + 1)
            }
            picks.append(smb.compare(fits).table.elpd.idxmax())
    print(picks)
    assert picks.count(k) >= 16
