"""Convergence clubs, and the state sampler that the dynamic models share."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import smbayes as smb
from smbayes._kernels import states
from tests.cases import assert_same_posterior, ignoring
from tests.families import clubs_panel, three_clubs


def test_the_state_sampler_has_the_moments_of_the_kalman_smoother():
    size, slope, drift, step, noise = 30, 0.8, 0.3, 0.7, 1.3
    y = np.random.default_rng(0).normal(1.5, 2, size)
    y[[3, 10, 11, 12, 29]] = np.nan
    model = MLEModel(y, k_states=1, initialization="known", constant=[1], stationary_cov=[[4.0]])
    matrices = {"design": 1, "selection": 1, "transition": slope, "state_intercept": drift}
    for name, value in (matrices | {"state_cov": step**2, "obs_cov": noise**2}).items():
        model[name] = [value]
    expected, path = model.smooth([]), np.zeros((3, size))
    observe = states.observe.py_func
    observe(path, 0, 1 / 2, 0, 1 / 2)
    for t in range(1, size):
        observe(path, t, 1 / step, -slope / step, drift / step)
    for t in np.flatnonzero(~np.isnan(y)):
        observe(path, t, 1 / noise, 0, y[t] / noise)
    states.filter_forward(path)
    # A draw is linear in its standard normals, so its moments are known exactly.
    draws = np.empty((size + 1, size))
    for scores, out in zip(np.eye(size + 1, size, -1), draws, strict=True):
        states.sample_backward(path, scores, out)
    cov = (draws[1:] - draws[0]).T @ (draws[1:] - draws[0])
    np.testing.assert_allclose(draws[0], expected.smoothed_state[0])
    np.testing.assert_allclose(np.diag(cov), expected.smoothed_state_cov[0, 0])
    np.testing.assert_allclose(np.diag(cov, 1), expected.smoothed_state_autocov[0, 0, :-1])


@pytest.mark.slow
def test_three_clubs_of_150_units_are_found_from_different_starts():
    data = three_clubs(np.random.default_rng(0)).sample(frac=0.95, random_state=0)
    res = smb.clubs("y ~ 1", data, 3, "unit", "year").fit(seed=1)
    assert res.diagnostics().rhat.max() < 1.05
    found = res.membership.idxmax(axis=1)
    assert len(found) > len(data)
    assert (found[pd.MultiIndex.from_frame(data[["unit", "year"]])] == data.club.array).mean() > 0.9
    paths, truth = res.paths(), data.groupby(["club", "year"])["level"].first()
    assert 0.85 < truth.between(paths.lower, paths.upper).mean() <= 1


def test_clubs_far_apart_give_the_ordered_probit_of_their_members():
    moves, cuts = np.full((3, 3), 1 / 3), [0.8, -0.5, 0.6]
    data = clubs_panel(
        np.random.default_rng(1),
        [0, 9, 18],
        [0] * 3,
        [0.1] * 3,
        np.full(30, 0.3),
        moves,
        moves[0],
        5,
        0,
        cuts,
    )
    prior = smb.Prior(coef={"membership.z": smb.Normal(0, 1)}, cutpoints=smb.Normal(0, 1))
    res = smb.clubs(
        "y ~ 1", data, 3, "unit", "year", membership="z", prior=prior, variance="common"
    )
    prior = smb.Prior(coef=smb.Normal(0, 1), cutpoints=smb.Normal(0, 1))
    known = smb.oprobit("club ~ z", data, prior=prior).fit(seed=1)
    assert_same_posterior(known, res.fit(seed=1), names={n: f"membership.{n}" for n in known.draws})


def test_bic_and_dic_pick_the_true_number_of_clubs():
    data = three_clubs(np.random.default_rng(2), 40, 15, slope=0.5)
    with ignoring(Warning):
        fits = [
            smb.clubs("y ~ x", data, k, "unit", "year").fit(seed=1, draws=300) for k in (2, 3, 4)
        ]
        assert np.argmin([res.bic for res in fits]) == 1
        assert np.argmin([res.dic for res in fits]) == 1
    assert abs(fits[1].params["x"] - 0.5) < 4 * fits[1].bse["x"]


@pytest.mark.parametrize(
    "recode",
    [
        lambda year: 5 * year,
        lambda year: year.astype(str),
        lambda year: pd.to_datetime(year.astype(str)),
        lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"),
        lambda year: pd.to_datetime(7 * year, unit="D"),
        lambda year: pd.date_range("2000", periods=13, freq="4ME")[year - 1970],
    ],
)
def test_periods_may_be_written_in_many_ways(recode):
    data = three_clubs(np.random.default_rng(0), 10, 9).query("year not in (1973, 1974)")
    with ignoring(Warning):
        plain, other = (
            smb.clubs("y ~ 1", d, 2, "unit", "year").fit(seed=1, draws=5, burn=0, chains=1)
            for d in (data, data.assign(year=recode(data.year)))
        )
    assert other.draws.equals(plain.draws)
    np.testing.assert_allclose(other.predict(data.assign(year=recode(data.year))), plain.predict())
    later = pd.DataFrame({"unit": 0, "year": [1979, 1982]})
    np.testing.assert_allclose(
        other.predict(later.assign(year=recode(later.year))), plain.predict(later)
    )


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: pd.concat([d, d[:1]]), {}, "repeat a period"),
        (lambda d: d[d.year < 1972], {}, "three or more periods"),
        (lambda d: d.assign(year=d.year.mask(d.index == 4)), {}, "time is missing"),
        (lambda d: d.assign(year=1000 * (d.year - 1970) + d.year % 2), {}, "not evenly spaced"),
        (
            lambda d: d.assign(
                year=pd.to_datetime(365 * (d.year - 1970) + (d.index == 4), unit="D")
            ),
            {},
            "days apart",
        ),
        (lambda d: d, {"membership": "z if x > 0"}, "no 'if'"),
        (lambda d: d.assign(year="wave " + d.year.astype(str)), {}, "order is unknown"),
        (lambda d: d.assign(x=d.year), {}, "the paths' drifts"),
        (lambda d: d, {"membership": "club ~ z"}, "terms alone"),
    ],
)
def test_misuse_is_explained(change, options, words):
    data = change(three_clubs(np.random.default_rng(0), 10, 6))
    with pytest.raises(smb.InputError, match=words):
        smb.clubs("y ~ x", data, 2, "unit", "year", **options)
