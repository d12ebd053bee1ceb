"""Panels, other errors and imputation, each with every kind of system."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smbayes as smb
from tests.cases import SYSTEMS, assert_average, assert_gradient, ignoring, outcomes, slow

OPTIONS = {
    "panel": {"groups": "unit"},
    "t": {"errors": "t"},
    "mixture": {"errors": "mixture"},
    "impute": {"missing": "impute"},
}
each_option = pytest.mark.parametrize("option", OPTIONS)
each_system = pytest.mark.parametrize("system", SYSTEMS)


def model_of(option, system, data=None, **options):
    data = outcomes() if data is None else data
    if option == "impute":
        data = data.assign(x=data.x.mask(data.index % 7 == 0), z=data.z.mask(data.index % 9 == 0))
    with ignoring():
        return smb.system(SYSTEMS[system], data, **OPTIONS[option], **options)


def at_start(model):
    """Return results whose estimate is an ordinary point that no search has to find."""
    with ignoring(Warning):
        res = model.fit(method="mle", maxiter=0)
    parameters = model._system.posterior.parameters
    point = parameters.to_working(res.params.to_numpy()[None])
    point += np.random.default_rng(1).normal(0, 0.3, point.shape)
    res._fitted.estimates.whole.mean[:], res._fitted.estimates.whole._cov[:] = (
        parameters.report(point)[0],
        0,
    )
    res._fitted.estimates.whole.sd[:] = 0
    return res


@each_system
@each_option
def test_the_gradient_is_that_of_the_density(option, system):
    assert_gradient(model_of(option, system, outcomes(60)))


@pytest.mark.parametrize("system", ["selection", "treatment", "loop"])
@pytest.mark.parametrize("option", ["panel", "t", "mixture"])
def test_frequency_weights_repeat_rows(option, system):
    data = outcomes(60).assign(n=lambda frame: 1 + frame.index % 3)
    weighted = model_of(option, system, data, freq_weights="n")
    repeated = model_of(option, system, data.loc[data.index.repeat(data.n)])
    params = at_start(repeated).params
    assert weighted.loglike(params) == pytest.approx(repeated.loglike(params), abs=1e-4)
    assert weighted.loglikeobs(params).sum() == pytest.approx(weighted.loglike(params), abs=1e-4)


@pytest.mark.parametrize("system", [name for name in SYSTEMS if name != "interval"])
@pytest.mark.parametrize("option", ["panel", "t", "mixture"])
def test_predictions_are_the_means_of_simulated_data(option, system):
    res, rows = at_start(model_of(option, system)), outcomes()[:2]
    many = rows.loc[rows.index.repeat(100_000)].assign(unit=np.arange(200_000))
    name = res.model._system.spec.equations[-1].modelled[0]
    made = res.simulate(many, seed=1)[name].to_numpy().reshape(2, -1)
    which = "conditional" if system == "selection" else "mean"
    found = res.predict(rows, which=which, equation=name, endogenous="system").to_numpy()
    for own, values in zip(found, made, strict=True):
        values = values[:, None] == list("abc") if system == "choice" else values[~pd.isna(values)]
        for level, expected in enumerate(np.atleast_1d(own)):
            assert_average(expected, values[:, level] if system == "choice" else values)


@pytest.mark.parametrize("option", ["panel", "impute", *slow("t", "mixture")])
def test_a_fit_has_the_whole_interface(option, tmp_path):
    with ignoring(SpecificationWarning, ConvergenceWarning):
        res = model_of(option, "selection", outcomes(200)).fit(seed=1, ess=200)
        other = model_of(option, "selection", outcomes(200), cov="independent").fit(seed=1, ess=200)
        both = smb.compare([res, other])
        assert both.table.nse.max() < 0.1
        assert np.isfinite([res.llf, res.llr_pvalue, res.loo().elpd, res.bic]).all()
        assert np.isfinite(res.savage_dickey("y.x", 1).value)
        assert np.isfinite(res.predictive_likelihood(0.5, 2).value)
    assert res.converged
    assert "rho(d,y)" in both.average().params
    assert res["y"].params["x"] == pytest.approx(res.params["y.x"])
    assert "sigma" in res["y"].summary().as_text()
    margins = res.get_margeff(equation="y", which="conditional").effect
    res.save(tmp_path / "fit.smb")
    again = smb.load(tmp_path / "fit.smb")
    assert str(again.summary()) == str(res.summary())
    pd.testing.assert_series_equal(
        again.get_margeff(equation="y", which="conditional").effect, margins
    )
    res.save(tmp_path / "small.smb", remove_data=True)
    small, rows = smb.load(tmp_path / "small.smb"), outcomes()[:3]
    assert str(small.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(small.predict(rows), res.predict(rows))


@pytest.mark.parametrize("option", ["panel", "t", "impute"])
def test_sandwich_errors_are_near_the_usual_ones_if_the_model_is_right(option):
    data = outcomes(1500)
    if option == "t":
        data["y"] = data.x + np.random.default_rng(0).standard_t(5, 1500)
    model = model_of(option, "linear", data)
    ratio = model.fit(method="mle", cov_type="HC0").bse / model.fit(method="mle").bse
    assert abs(ratio - 1).max() < 0.15
    assert abs(ratio - 1).max() > 1e-4


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"groups": "unit", "errors": "mixture"}, "groups= cannot be combined with err"),
        ("y ~ x", {"missing": "impute", "errors": "mixture"}, "cannot be combined with missing"),
        ("y ~ x", {"errors": "cauchy"}, "'normal', 't' and 'mixture'"),
        ("d ~ z + b | b ~ x + d", {"errors": "t"}, "feedback loop of observed binary"),
        ("d ~ z | b ~ x | mprobit(c) ~ alt(p)", {"errors": "t"}, "at most 3 errors"),
    ],
)
def test_unsupported_combinations_raise(formula, options, words):
    data = outcomes().assign(b=lambda frame: 1 * (frame.y > 0))
    with pytest.raises(smb.InputError, match=words):
        smb.system(formula, data, **options)


@pytest.mark.parametrize("option", ["t", "mixture", "impute"])
def test_gibbs_is_refused_where_there_is_none(option):
    with pytest.raises(smb.InputError, match="not Gibbs"):
        model_of(option, "linear").fit(method="gibbs")
