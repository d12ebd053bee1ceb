"""Predictions and effects with t errors in a panel or with het(), and of imputed rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smbayes as smb
from tests import copula, nested
from tests._effects.test_linked import NEW, REPEATS, at, mean
from tests.cases import assert_average, assert_simulated, slow


def fitted(kind, layers):
    params = nested.truth(kind, layers)
    return at(nested.model(kind, layers, nested.sample(kind, layers, params, 40)), params), params


def disturbances(params, shape):
    """Return the intercept and the standardised t error of s, and those of y."""
    rng = np.random.default_rng(1)
    stretch = np.sqrt(params["df"] / rng.chisquare(params["df"], shape))
    own = copula.errors(rng, params.get("rho_u(s,y)", 0), shape)
    pairs = zip("sy", own, copula.errors(rng, params["rho(s,y)"], shape), strict=True)
    return [(params.get(f"sigma_u({a})", 0) * u, stretch * e) for a, u, e in pairs]


def run(kind, params, rows, **changes):
    """Return (repeats, rows) values of s and y, from the same errors at each call."""
    rows = copula.arrays(rows.assign(**changes))
    first, (own, error) = disturbances(params, (REPEATS, len(rows["x"])))
    centre, scale = copula.latent(kind, params, rows, own).args
    y = centre + scale * error
    y = {"het probit": 1 * (y > 0), "het tobit": y.clip(0)}.get(kind, y)
    return copula.index(params, "s", rows) + sum(first) > 0, y


@pytest.mark.parametrize("case", ["linear: panel t", "het tobit: t", *slow("het tobit: panel t")])
def test_predictions_margins_and_simulations_under_selection(case):
    kind, layers = case.split(": ")[0], case.split(": ")[1].split()
    res, params = fitted(kind, layers)
    (s, y), view = run(kind, params, NEW), res["y"]
    assert_simulated(res["s"].predict(NEW), mean(s, np.ones_like(s)))
    assert_simulated(view.predict(NEW, which="mean"), mean(y, np.ones_like(s)))
    assert_simulated(selected := view.predict(NEW, which="mean", given="s == 1"), mean(y, s))
    assert_simulated(res.predict(NEW, event="y >= 1", given="s == 1"), mean(y >= 1, s))
    rows = NEW.loc[NEW.index.repeat(REPEATS)].assign(unit=np.arange(3 * REPEATS))
    made = res.simulate(rows.reset_index(drop=True), seed=1).y.to_numpy(float).reshape(3, -1).T
    assert_simulated(selected, mean(np.nan_to_num(made), ~np.isnan(made)))
    rows = res.model.data.frame
    ahead, behind = (np.multiply(*run(kind, params, rows, x=rows.x + h)) for h in (0.05, -0.05))
    found = res.margins("x", equation="y", which="overall").params.iloc[0]
    assert_average(found, (ahead - behind) / 0.1, 1e-3)


def test_the_intercepts_share_counts_the_variance_of_a_t_error():
    res, params = fitted("linear", ["panel", "t"])
    variance = stats.t(params["df"], scale=[1, params["sigma(y)"]]).var()
    between = params[["sigma_u(s)", "sigma_u(y)"]].to_numpy() ** 2
    np.testing.assert_allclose(res.variance_share().effect, between / (between + variance))


@pytest.mark.slow
def test_effects_of_a_treatment_with_t_errors_in_a_panel():
    layers, params = ["panel", "t"], nested.truth("linear", ["panel", "t"])
    data = nested.sample("linear", layers, params, 40).assign(y=lambda d: 1 * (d.w + d.x > 1))
    params = pd.concat([params.drop("sigma(y)"), pd.Series({"y.s": 0.7})])
    res = at(smb.system("s ~ x + z | y ~ x + s", data, **nested.options(layers)), params)
    first, second = disturbances(params, (REPEATS, 40))
    rows = copula.arrays(data)
    treated = copula.index(params, "s", rows) + sum(first) > 0
    base = copula.index(params, "y", rows | {"s": 0}) + sum(second)
    gain = 1.0 * (base + 0.7 > 0) - (base > 0)
    assert_average(res.treatment_effect("s", "y").effect.iloc[0], gain, 1e-4)
    found = res.treatment_effect("s", "y", kind="att").effect.iloc[0]
    assert_simulated(found, lambda part: mean(gain, treated)(part)[data.s == 1].mean())
    # Those with a high intercept and error resist least.
    resistance = stats.rankdata(-sum(first), axis=None).reshape(gain.shape) / gain.size
    near = abs(resistance - 0.2) < 0.02
    found = res.treatment_effect("s", "y", kind="mte").effect[0.2]
    assert_simulated(found, lambda part: gain[part][near[part]].mean())


@pytest.mark.parametrize("case", ["poisson: impute", *slow("linear: panel t impute")])
def test_margins_with_imputed_rows_are_those_of_the_complete_data(case, tmp_path):
    kind, layers = case.split(": ")[0], case.split(": ")[1].split()
    params = nested.truth(kind, layers)
    params["s.Intercept"], formula = np.inf, nested.KINDS[kind][0] + " + z"
    data, whole = (nested.sample(kind, own, params, 1000) for own in (layers, layers[:-1]))
    res = smb.system(formula, data, **nested.options(layers)).fit(method="mle")
    full = smb.system(formula, whole, **nested.options(layers[:-1])).fit(method="mle")
    ours, theirs = res.margins("x"), full.margins("x")
    # An efficient estimate is uncorrelated with its difference from another (Hausman 1978).
    assert (
        abs(ours.params - theirs.params).iloc[0] < 4 * np.sqrt(ours.bse**2 - theirs.bse**2).iloc[0]
    )
    found = res.imputed.loc["x"]
    scores = (whole.x[found.index] - found["mean"]) / found.sd
    assert abs(scores.mean()) < 4 / len(scores) ** 0.5
    assert abs(scores.std() - 1) < 4 / (2 * len(scores)) ** 0.5
    res.save(tmp_path / "fit.smb")
    pd.testing.assert_frame_equal(smb.load(tmp_path / "fit.smb").imputed, res.imputed)
