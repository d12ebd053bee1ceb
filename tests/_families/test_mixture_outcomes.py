"""A mixture's predictions, margins, simulation and cross-validation, against direct sums."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smbayes as smb
from tests.cases import assert_average, ignoring, quick
from tests.families import two_classes

FORMULA = "y ~ x + I(x ** 2) + offset(0.5 * z)"


@pytest.fixture(scope="module")
def data():
    return two_classes(np.random.default_rng(0), 60, 3).assign(half=lambda d: d.unit % 2)


@pytest.fixture(scope="module", params=["mle", "gibbs"])
def res(request, data):
    return smb.mixture(FORMULA, data, 2, "unit").fit(method=request.param, seed=1)


def class_means(p, d):
    """Return (classes, draws, rows) means, from a frame of parameters."""
    terms = {"Intercept": 1 + 0 * d.x, "x": d.x, "I(x ** 2)": d.x**2}
    return np.array(
        [sum(np.outer(p[f"{j}.{k}"], v) for k, v in terms.items()) + 0.5 * d.z.values for j in "12"]
    )


def unit_logs(p, d):
    """Return the (classes, draws, units) logs of a class's weight times a unit's likelihood."""
    sigmas, weights = (p[[f"{k}(1)", f"{k}(2)"]].values.T[:, :, None] for k in ("sigma", "weight"))
    rows = stats.norm.logpdf(d.y.values, class_means(p, d), sigmas)
    return rows @ pd.get_dummies(d.unit).values + np.log(weights)


def parameters(res):
    return res.params.to_frame().T if "MLE" in str(res.summary()) else res.draws


def test_a_prediction_given_the_units_own_rows_follows_bayes_rule(res, data):
    p, new = parameters(res), data[:20].assign(x=1.0)
    shares = special.softmax(unit_logs(p, data), axis=0)
    for rows, found in (data, res.predict(which="own")), (new, res.predict(new, which="own")):
        expected = (shares[:, :, rows.unit] * class_means(p, rows)).sum(axis=0).mean(axis=0)
        np.testing.assert_allclose(found, expected, atol=0.03 if len(p) > 1 else 1e-8)
    with pytest.raises(smb.InputError, match="has not seen the unit 99"):
        res.predict(new.assign(unit=99), which="own")


def test_margins_are_the_functions_of_the_parameters_that_they_should_be(res, data):
    def slope(p, j, x=data.x.mean()):  # noqa: B008
        return p[f"{j}.x"] + 2 * x * p[f"{j}.I(x ** 2)"]

    odd = data.x[data.half == 1].mean()
    pairs = [
        (res.margins("x"), lambda p: sum(p[f"weight({j})"] * slope(p, j) for j in "12")),
        (res.margins("x", which=2, at={"x": [3]}), lambda p: slope(p, 2, 3)),
        (res.margins("x", which=1, over="half"), lambda p: slope(p, 1, odd)),
    ]
    for found, function in pairs:
        expected = res.nlcom(function)
        assert found.params.iloc[-1] == pytest.approx(expected.params.iloc[0], abs=0.01)
        assert found.bse.iloc[-1] == pytest.approx(expected.bse.iloc[0], rel=0.05)
    assert "in class 1" in str(found.summary())
    assert res.margins().params.iloc[0] == pytest.approx(res.predict().mean(), abs=0.005)
    with pytest.raises(smb.InputError, match="a class from 1 to 2"):
        res.margins(which=3)


def test_simulated_units_have_the_models_moments(res, data):
    p, new = parameters(res), pd.DataFrame({"x": [2.0, 2, -1], "z": 1.0, "unit": [7, 7, 99]})
    made = res.simulate(new, replications=2000, seed=1).y.unstack().to_numpy()
    weights, means = p[["weight(1)", "weight(2)"]].values.T, class_means(p, new)
    assert_average(res.predict(new).mean(), made)
    assert_average((weights * means[:, :, 0] ** 2).sum(axis=0).mean(), made[:, 0] * made[:, 1])
    gaps = (weights * 2 * p[["sigma(1)", "sigma(2)"]].values.T ** 2).sum(axis=0).mean()
    assert_average(gaps, (made[:, 0] - made[:, 1]) ** 2)


def test_units_with_parameters_of_their_own_keep_them(data):
    data = two_classes(np.random.default_rng(1), 20, 12, level=3)
    res = smb.mixture("y ~ x", data, 2, "unit", by_unit="1", variance="unit").fit(seed=1)
    made = res.simulate(replications=400, seed=1).y.unstack()
    gaps = (made.mean() - res.predict(which="own")) / made.sem()
    assert abs(gaps).max() < 4.5
    spread = made.std().groupby(data.unit).mean() / res.unit_params.sigma
    assert spread.between(1, 1.2).all()  # sigma, and the error of a mean of 12 rows
    assert res.margins("x", which=2).params.iloc[0] == pytest.approx(res.params["2.x"], abs=0.01)
    with pytest.raises(smb.InputError, match="by_unit"):
        res.margins()


def test_a_held_out_unit_is_predicted_as_by_a_fit_without_it(data):
    own, others = data.query("unit == 5"), data.query("unit != 5")
    whole, rest = (smb.mixture(FORMULA, d, 2, "unit").fit(seed=1, ess=3000) for d in (data, others))
    densities = np.exp(unit_logs(rest.draws, own)).sum(axis=0)
    error = 2 * densities.std() / densities.mean() / 3000**0.5
    assert whole.loo().pointwise[5] == pytest.approx(np.log(densities.mean()), abs=4 * error)


def test_a_units_own_variance_is_integrated_out_of_its_term(data):
    model = smb.mixture("y ~ x", data, 2, "unit", variance="unit")
    res, own = quick(model), data.query("unit == 5")
    p, prior = res.draws.iloc[0], stats.invgamma(1, scale=0.02 * model._layout.scale**2)

    def density(v):
        rows = [
            stats.norm.pdf(own.y, p[f"{j}.Intercept"] + p[f"{j}.x"] * own.x, v**0.5) for j in "12"
        ]
        return prior.pdf(v) * (np.prod(rows, axis=1) @ p[["weight(1)", "weight(2)"]])

    found = res._evidence.terms(p.to_numpy()[None], None, None)[0, 5]
    assert np.exp(found) == pytest.approx(integrate.quad(density, 0, np.inf)[0], rel=1e-5)


def test_held_out_prediction_ranks_the_classes_and_equals_a_regressions_for_one(data):
    fits = {k: smb.mixture("y ~ x", data, k).fit(seed=1) for k in (1, 2)}
    with ignoring(Warning):
        found = smb.compare(fits | {"ols": smb.ols("y ~ x", data).fit(seed=1)}, method="loo")
        assert found.loo().loc[[1, 2]].equals(smb.compare(fits).loo())
    assert found.table.elpd_diff[1] < -2 * found.table.se_diff[1]
    assert found.table.elpd[1] == pytest.approx(found.table.elpd["ols"], abs=0.5)
    assert "180 rows" in str(found)
    with pytest.raises(smb.InputError, match="no use for prior"):
        smb.compare(fits, method="loo", prior=[1, 2])


def test_the_criteria_of_a_fit_that_has_not_converged_say_so(data):
    res = quick(smb.mixture("y ~ x", data, 2, "unit"))
    with pytest.warns(ConvergenceWarning, match="do not rely on its bic"):
        assert np.isfinite(res.bic)
    with pytest.warns(ConvergenceWarning) as caught:
        res.loo()
    assert any("its cross-validation" in str(each.message) for each in caught)
