"""The posterior predictive group of `to_arviz`, on either version of ArviZ."""

import functools
from contextlib import nullcontext

import matplotlib.pyplot as plt
import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import smbayes as smb
from smbayes._results import export
from tests import pinned
from tests.cases import ignoring

with ignoring(FutureWarning):
    import arviz

QUICK = ["tobit by row", "interval", "choice", "regimes", "frequencies", "weighted panel"]


@functools.cache
def fitted(name):
    with ignoring(Warning):
        return pinned.build(name).fit(seed=1, draws=40, chains=2, n_jobs=1)


def plot(data):
    plt.switch_backend("agg")
    with ignoring(Warning):
        if arviz.__version__.startswith("0."):
            arviz.plot_ppc(data, num_pp_samples=3)
        else:
            arviz.plot_ppc_dist(data, num_samples=3)
    drawn = [[line.get_ydata() for line in ax.lines] for ax in plt.gcf().axes if ax.lines]
    plt.close("all")
    return [sum(np.isfinite(line).any() for line in lines) for lines in drawn]


@pytest.mark.parametrize("kind", ["fraclogit", "poisson"])
def test_observed_values_that_are_not_whole_stay_so(kind):
    data = pinned.rows()
    with ignoring(Warning):
        res = smb.system(f"{kind}(r / 3) ~ x", data).fit(seed=1, draws=40, chains=2)
        seen = res.to_arviz(log_likelihood=False).observed_data["r"]
        steps = res.plot_predictive(2).axes[0].patches[-1].get_data().values
    np.testing.assert_allclose(seen, data.r / 3)
    np.testing.assert_allclose(steps[steps > 0], np.bincount(data.r) / len(data))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in pinned.MODELS]
)
def test_replications_look_like_the_data_and_are_plotted(name):
    only_a_mean = pytest.warns(SpecificationWarning, match="simulated as 0 or 1")
    with only_a_mean if name == "share" else nullcontext():
        data = fitted(name).to_arviz(log_likelihood=False)
    for label, seen in data.observed_data.data_vars.items():
        made = data.posterior_predictive[label]
        assert made.shape == (2, 40, fitted(name).nobs)
        for statistic in (lambda v: v.mean("observation"), lambda v: v.count("observation")):
            assert abs(statistic(seen) - statistic(made).mean()) <= 4 * statistic(made).std()
    curves = plot(data)
    assert len(curves) == len(data.observed_data.data_vars)
    assert min(curves) >= 4


def test_each_weighted_observation_is_drawn_anew_at_the_draw_that_labels_it():
    rows = pinned.rows()[:12].assign(n=1)
    rows.loc[0, "n"] = 3
    res = smb.ols("y ~ x", rows, freq_weights="n").fit(seed=1, draws=400, n_jobs=1)
    data = res.to_arviz(replications=600)
    made, x = (
        data.posterior_predictive["y"],
        data.observed_data["y"].copy(data=rows.x.repeat(rows.n)),
    )
    errors = (made - data.posterior["Intercept"] - data.posterior["x"] * x) / data.posterior[
        "sigma"
    ]
    errors = errors.to_numpy().reshape(600, 14)
    assert abs(errors.var() - 1) < 4 * np.sqrt(2 / errors.size)
    assert abs(np.corrcoef(errors.T) - np.eye(14)).max() < 4.5 / np.sqrt(600)


def test_a_row_has_the_outcome_of_the_regime_that_it_is_drawn_into():
    made = fitted("regimes").to_arviz().posterior_predictive
    np.testing.assert_array_equal(made["on"].notnull(), made["a"] == 1)
    np.testing.assert_array_equal(made["off"].notnull(), made["a"] == 0)


def test_a_panels_rows_share_their_units_intercept():
    rows = pinned.rows()
    res = smb.ols("y ~ 1", rows, groups="unit", freq_weights="n").fit(seed=1, n_jobs=1)
    made = res.to_arviz(False, replications=400).posterior_predictive["y"].to_numpy()
    units, cov = rows.unit.repeat(rows.n).to_numpy(), np.cov(made.reshape(400, -1).T)
    together = (units[:, None] == units) & ~np.eye(len(units), dtype=bool)
    expected = (res.draws.sigma_u**2).mean() + res.draws.Intercept.var()
    # 400 replications of 60 units, at draws of sigma_u, leave an error of about 2%.
    assert cov[together].mean() == pytest.approx(expected, rel=0.08)


def test_the_seed_repeats_them_for_one_equation_and_after_loading(tmp_path):
    res = fitted("frequencies")
    res.save(tmp_path / "fit.smb")
    first = res.to_arviz().posterior_predictive["y"]
    for other in (res, res["y"], smb.load(tmp_path / "fit.smb")):
        assert first.equals(other.to_arviz().posterior_predictive["y"])
    assert not first.equals(res.to_arviz(seed=5).posterior_predictive["y"])


def test_without_replications_the_other_groups_remain(tmp_path, monkeypatch):
    res = fitted("frequencies")
    res.save(tmp_path / "fit.smb", remove_data=True)
    assert "posterior_predictive" not in res.to_arviz(replications=0)
    assert "observed_data" not in smb.load(tmp_path / "fit.smb").to_arviz(log_likelihood=False)
    hidden = smb.system("probit(w > 0) ~ z | y ~ x + I(w > 1)", pinned.rows(), cov="independent")
    with ignoring(Warning):
        hidden = hidden.fit(seed=1, draws=20, n_jobs=1)
    with pytest.warns(ValueWarning, match="no posterior_predictive.*cannot be simulated"):
        assert "log_likelihood" in hidden.to_arviz()
    with pytest.raises(smb.InputError, match="cannot be simulated"):
        hidden.to_arviz(replications=10)
    monkeypatch.setattr(export, "_NUMBERS", 2 * 2 * 3 * res.nobs)
    assert res.to_arviz().posterior_predictive.sizes["draw"] == 3
    monkeypatch.setattr(export, "_NUMBERS", res.nobs)
    with pytest.warns(ValueWarning, match="It would be large"):
        assert "posterior_predictive" not in res.to_arviz()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 81}, "above the fit's 80 draws"),
        ({"replications": -1}, "replications"),
        ({"replications": 0, "seed": 1}, "there are none"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(smb.InputError, match=message):
        fitted("frequencies").to_arviz(**options)
