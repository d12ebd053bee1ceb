"""Multinomial logit, against statsmodels, importance sampling and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import smbayes as smb
from tests.cases import assert_average, assert_gradient, assert_moments, ignoring, outcomes

FORMULA = "r ~ x + z + b"
TIGHT = {"rtol": 1e-5, "atol": 1e-7}


def choices(rows=400):
    data = outcomes(rows)
    return data.assign(b=1 * (data.p_a > 0), r=data.r.mask(data.p_b > 0.9, 3), n=1 + data.unit % 3)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_estimates_and_errors_are_statsmodels(cov_type):
    data = choices()
    options = {"cov_type": cov_type}
    options |= {"cov_kwds": {"groups": data.unit}} if cov_type == "cluster" else {}
    ours = smb.mnlogit(FORMULA, data).fit(method="mle", **options)
    theirs = smf.mnlogit(FORMULA, data).fit(disp=0, **options)
    np.testing.assert_allclose(ours.params, np.ravel(theirs.params), **TIGHT)
    np.testing.assert_allclose(ours.bse, np.ravel(theirs.bse), **TIGHT)
    for name in ("llf", "llnull", "llr_pvalue", "aic", "bic", "prsquared", "df_model", "df_resid"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5), name


@pytest.mark.parametrize("options", [{}, {"at": "mean"}, {"method": "eydx"}], ids=str)
def test_margins_and_predictions_are_statsmodels(options):
    data = choices()
    ours, theirs = (
        smb.mnlogit(FORMULA, data).fit(method="mle"),
        smf.mnlogit(FORMULA, data).fit(disp=0),
    )
    np.testing.assert_allclose(ours.predict(data[:9]), theirs.predict(data[:9]), **TIGHT)
    found, expected = ours.get_margeff(**options), theirs.get_margeff(**options)
    np.testing.assert_allclose(found.effect, expected.margeff.T.ravel(), **TIGHT)
    np.testing.assert_allclose(found.se, expected.margeff_se.T.ravel(), **TIGHT)


def test_alt_terms_are_a_conditional_logit():
    data = choices(200)
    res = smb.mnlogit("c ~ x + alt(p) + alt(p):z", data, base="b").fit(method="mle")
    long = pd.concat([data.assign(level=a, p=data[f"p_{a}"]) for a in "abc"])
    design = {f"Intercept[{a}]": 1.0 * (long.level == a) for a in "ac"}
    design |= {f"x[{a}]": long.x * (long.level == a) for a in "ac"}
    design = np.transpose([*design.values(), long.p, long.p * long.z])
    model = ConditionalLogit(
        (long.c == long.level).to_numpy(), design, groups=long.index.to_numpy()
    )
    theirs = model.fit(start_params=res.params.round(1).to_numpy(), method="newton", disp=0)
    np.testing.assert_allclose([res.params, res.bse], [theirs.params, theirs.bse], rtol=1e-5)
    assert res.llf == pytest.approx(theirs.llf)
    ahead, behind = (res.predict(data.assign(p_b=data.p_b + h)) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(res.margins("p_b").params, (ahead - behind).mean() / 2e-4, atol=1e-7)
    assert_gradient(res.model)


def test_the_default_prior_depends_on_neither_the_base_nor_the_units():
    data = choices(60).assign(skewed=lambda d: np.exp(3 * (d.w - d.z)))
    other = data.assign(x=1000 * data.x + 2000, **{f"p_{a}": data[f"p_{a}"] / 50 for a in "abc"})
    for formula in ("c ~ x + alt(p)", "c ~ skewed + alt(p)"):
        variances = []
        for base, rows in (("a", data), ("c", other)):
            posterior = smb.mnlogit(formula, rows, base=base)._system.posterior
            (equation,), (block,) = posterior.data.equations, posterior.parameters.equations
            root = block.matrix @ np.linalg.inv(posterior.prior.root)
            utilities = equation.design.matrix @ equation.choice.maps @ root
            utilities = np.insert(utilities, equation.choice.base, 0, axis=0)
            odds = np.vstack(utilities[1:] - utilities[0])
            variances.append(odds @ odds.T)
        np.testing.assert_allclose(*variances, rtol=1e-4, atol=1e-6)


def test_two_alternatives_are_a_logit_under_the_default_prior_too():
    fits = [
        smb.system(f"{kind}(d) ~ x + z", choices(40)).fit(seed=1) for kind in ("mnlogit", "logit")
    ]
    mean, sd = (own.set_axis(fits[0].params.index) for own in (fits[1].params, fits[1].bse))
    assert_moments(fits[0], mean, sd, 1000)
    one, other = (res.marginal_likelihood() for res in fits)
    assert abs(one.value - other.value) < 4 * np.hypot(one.nse, other.nse)


def test_the_posterior_and_its_evidence_match_importance_sampling():
    data, rng = choices(40), np.random.default_rng(0)
    res = smb.mnlogit("c ~ alt(p)", data, prior=smb.Prior(coef=smb.Normal(0, 1))).fit(seed=1)
    points, prices = rng.standard_normal((100_000, 3)), data[["p_a", "p_b", "p_c"]].to_numpy()
    utilities = np.insert(points[:, :2], 0, 0, axis=1)[:, None] + points[:, 2:, None] * prices
    logs = special.log_softmax(utilities, axis=2)[:, range(40), pd.Categorical(data.c).codes]
    weights = np.exp(logs.sum(axis=1))
    mean = np.average(points, 0, weights)
    sd, size = (
        np.average((points - mean) ** 2, 0, weights) ** 0.5,
        weights.sum() ** 2 / (weights @ weights),
    )
    assert_moments(res, *(pd.Series(own, res.params.index) for own in (mean, sd)), size)
    found = res.marginal_likelihood()
    assert abs(found.value - np.log(weights.mean())) < 4 * np.hypot(found.nse, size**-0.5)


def test_weights_are_repeated_rows():
    data = choices(150)
    repeated = data.loc[data.index.repeat(data.n)]
    expected = smf.mnlogit(FORMULA, repeated).fit(disp=0)
    res = smb.mnlogit(FORMULA, data, freq_weights="n").fit(method="mle")
    np.testing.assert_allclose(
        [res.params, res.bse], [np.ravel(expected.params), np.ravel(expected.bse)], **TIGHT
    )
    # A sampling weight is a cluster of copies, but for the factors that correct small samples.
    kwds = {"groups": repeated.index.to_numpy(), "use_correction": False}
    expected = smf.mnlogit(FORMULA, repeated).fit(disp=0, cov_type="cluster", cov_kwds=kwds)
    res = smb.mnlogit(FORMULA, data, sampling_weights="n").fit(method="mle")
    np.testing.assert_allclose(res.params, np.ravel(expected.params), **TIGHT)
    np.testing.assert_allclose(res.bse, np.ravel(expected.bse) * np.sqrt(150 / 149), **TIGHT)


def test_bootstrap_errors_are_near_the_sandwich():
    model = smb.mnlogit("c ~ x + alt(p)", choices())
    res = model.fit(method="mle", cov_type="bootstrap", cov_kwds={"reps": 100}, seed=1, n_jobs=1)
    ratio = res.bse / model.fit(method="mle", cov_type="HC0").bse
    assert (abs(np.log(ratio)) < 4 / np.sqrt(200)).all()


def test_simulation_events_and_treatment_effects_follow_the_probabilities():
    data = choices()
    res, theirs = (
        smb.mnlogit(FORMULA, data, base=2).fit(method="mle"),
        smf.mnlogit(FORMULA, data).fit(disp=0),
    )
    chances = theirs.predict(data)
    drawn = np.array([res.simulate(seed=seed).r for seed in range(60)])
    for level in range(4):
        assert_average((chances[level] * data.z).mean(), (drawn == level) * data.z.to_numpy())
    found = res.predict(data, event="r == 1", given="r != 3")
    np.testing.assert_allclose(found, chances[1] / (1 - chances[3]), **TIGHT)
    change = theirs.predict(data.assign(b=1)) - theirs.predict(data.assign(b=0))
    np.testing.assert_allclose(res.treatment_effect("b", "r").effect, change.mean(), **TIGHT)


def test_comparison_prefers_the_logit_or_probit_that_made_the_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((500, 3)), columns=["p_0", "p_1", "p_2"])
    alike = 3 * rng.standard_normal((500, 1)) * [0, 1, 1] + 0.3 * rng.standard_normal((500, 3))
    for kind, errors in (("mnlogit", rng.gumbel(size=(500, 3))), ("mprobit", alike)):
        rows = data.assign(c=(errors - data.to_numpy()).argmax(axis=1))
        models = {k: smb.system(f"{k}(c) ~ alt(p)", rows) for k in ("mnlogit", "mprobit")}
        with ignoring():  # the probit's correlation is near 1
            fits = {k: model.fit(seed=1, ess=200, n_jobs=1) for k, model in models.items()}
        assert smb.compare(fits).table.prob.idxmax() == kind


def test_coefficients_on_another_base_or_scale_are_not_averaged():
    data, options = choices(100), {"seed": 1, "ess": 100, "n_jobs": 1}
    first = smb.mnlogit("c ~ alt(p)", data).fit(**options)
    for formula in ("mnlogit(c, 'b') ~ alt(p)", "mprobit(c) ~ alt(p)"):
        with ignoring(Warning):
            average = smb.compare([first, smb.system(formula, data).fit(**options)]).average()
        assert not {"Intercept[b]", "Intercept[c]"} & set(average.inclusion.index)
        np.testing.assert_allclose(average.predict(data[:3]).sum(axis=1), 1)


def test_twenty_alternatives_have_an_exact_likelihood():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((600, 20)), columns=[f"p_{k}" for k in range(20)])
    data["c"] = (rng.gumbel(size=(600, 20)) - data.to_numpy()).argmax(axis=1)
    res = smb.mnlogit("c ~ alt(p)", data).fit(seed=1, ess=200)
    assert res.converged
    assert abs(res.params["alt(p)"] + 1) < stats.norm.isf(1e-4) * res.bse["alt(p)"]


def test_separation_is_found_and_spares_the_other_estimates():
    data = choices()
    data["rare"] = 1 * ((data.r == 1) & (data.index < 40))
    model = smb.mnlogit("r ~ x + rare", data)
    with pytest.warns(PerfectSeparationWarning, match="rare"):
        res = model.fit(method="mle")
    expected = smf.mnlogit("r ~ x", data[data.rare == 0]).fit(disp=0)
    np.testing.assert_allclose(res.params[:6], np.ravel(expected.params), atol=1e-4)
    np.testing.assert_allclose(res.bse[:6], np.ravel(expected.bse), rtol=1e-3)
    assert res.bse[6:].isna().all()
    with ignoring(PerfectSeparationWarning):
        assert model.fit(seed=1, ess=200).converged


def test_a_saved_fit_predicts_as_before(tmp_path):
    data = choices(100)
    res = smb.mnlogit("c ~ x + alt(p)", data, base="c").fit(seed=1, ess=100)
    res.save(tmp_path / "fit.smb")
    loaded = smb.load(tmp_path / "fit.smb")
    pd.testing.assert_frame_equal(loaded.predict(data), res.predict(data))
    assert loaded.model.loglike(res.params) == pytest.approx(res.model.loglike(res.params))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("mnlogit(c) ~ x | y ~ x", {}, r"mnlogit.. cannot be combined with other equations"),
        ("d ~ z | mnlogit(c) ~ x if d == 1", {}, "other equations"),
        ("mnlogit(c) ~ x", {"groups": "unit"}, r"mnlogit.. cannot be combined with groups="),
        ("mnlogit(c) ~ x", {"errors": "t"}, "with errors='t'"),
        ("mnlogit(c) ~ x", {"errors": "mixture"}, "with errors='mixture'"),
        ("mnlogit(c) ~ gappy", {"missing": "impute"}, "with missing='impute'"),
        ("mnlogit(c) ~ x + het(z)", {}, "not for a multinomial logit"),
        ("mnlogit(c) ~ x + offset(z)", {}, "no offset"),
        ("mnlogit(c, base='e') ~ x", {}, "not among the alternatives"),
    ],
)
def test_misuse_is_explained(formula, options, words):
    with pytest.raises(smb.InputError, match=words):
        smb.system(formula, outcomes().assign(gappy=lambda d: d.x[3:]), **options)
