"""Sampling weights and survey designs."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import smbayes as smb
from tests import populations
from tests.cases import DATA, SYSTEMS, assert_moments, ignoring, load, outcomes, slow

CASES = json.loads((DATA / "surveys.json").read_text())
DESIGN = smb.Survey("weight", "stratum", "psu", "size")
OPTIONS = {name: (formula, {}) for name, formula in SYSTEMS.items()} | {
    "t": ("d ~ x + z | np.sinh(y / 2) ~ x + d", {"errors": "t"}),
    "imputed": ("y ~ gappy + z", {"missing": "impute"}),
    "panel": ("d ~ x + z | y ~ x if d == 1", {"groups": "unit"}),
    "probit_panel": ("d ~ x", {"groups": "unit", "mundlak": True}),
}


@pytest.fixture(scope="module")
def data():
    rows = outcomes(600).assign(weight=lambda d: 1 + d.unit % 3, psu=lambda d: d.unit // 2)
    rows = rows.assign(stratum=rows.psu % 4, gappy=rows.x.where(rows.index % 9 > 0))
    return rows.assign(size=30 * (1 + rows.stratum))


def fit(formula, data, **options):
    with ignoring(Warning):
        return smb.system(formula, data, **options).fit(method="mle")


@pytest.mark.parametrize("name", CASES)
def test_reference_cases_are_matched(name):
    case = CASES[name]
    data, expected = load(case["data"]), pd.DataFrame(case["params"]).T
    fields = case.get("survey") or {"weights": data.eval(case["sampling_weights"])}
    subset = data.eval(case["subset"]) if "subset" in case else None
    res = fit(case["formula"], data, survey=smb.Survey(**fields), subset=subset)
    assert (abs(res.params - expected[0]) / expected[1]).max() < 0.01
    # For the probit the source uses the expected information, and not the Hessian.
    np.testing.assert_allclose(
        res.bse[expected.index], expected[1], 0.03 if "probit" in name else 0.01
    )
    if "probit" in name:
        assert res.df_resid == 16
        assert res.margins("female").params.item() == pytest.approx(0.0185831033)


def by_hand(res, terms):
    """Return the sandwich from differences of `loglikeobs`. `terms` has the design of each."""
    steps, point = 1e-3 * np.diag(res.bse), res.params.to_numpy()

    def scores(at):
        ends = [[res.model.loglikeobs(at + sign * step) for step in steps] for sign in (1, -1)]
        return np.subtract(*ends).T / (2 * np.diag(steps))

    hessian = [(scores(point + s) - scores(point - s)).sum(axis=0) / (2 * s.sum()) for s in steps]
    totals = pd.DataFrame(scores(point)).groupby([terms.stratum.values, terms.psu.values]).sum()
    sizes = terms.groupby("stratum")["size"].first()
    meat = sum((1 - len(t) / sizes[h]) * len(t) * np.cov(t.T) for h, t in totals.groupby(level=0))
    return np.linalg.inv(hessian) @ meat @ np.linalg.inv(hessian)


@pytest.mark.parametrize("name", [*(n for n in OPTIONS if n != "panel"), *slow("panel")])
def test_every_model_equals_repeated_rows_with_the_designs_errors(name, data):
    formula, options = OPTIONS[name]
    res = fit(formula, data.assign(weight=0.37 * data.weight), survey=DESIGN, **options)
    copies = [data[data.weight > k].assign(unit=lambda d, k=k: d.unit + 1000 * k) for k in range(3)]
    repeated = fit(formula, pd.concat(copies, ignore_index=True), **options)
    assert (abs(res.params - repeated.params) / repeated.bse).max() < 0.01
    if name != "imputed":  # which has no loglikeobs
        with ignoring(Warning):
            np.testing.assert_allclose(
                res.margins("x").params, repeated.margins("x").params, 2e-3, 1e-5
            )
        terms = data.groupby("unit").first() if "groups" in options else data
        np.testing.assert_allclose(res.bse, np.sqrt(np.diag(by_hand(res, terms))), 0.005)


def test_rows_that_are_left_out_stay_in_the_design(data):
    inside = (data.psu % 3 > 0) & (data.z > -1)
    res = fit("d ~ x", data, survey=DESIGN, subset=inside)
    for other in (
        data.assign(weight=data.weight * inside),
        data.assign(x=data.x.where(inside)),
        data.assign(weight=np.where(inside, data.weight, 1e-12)),
    ):
        np.testing.assert_allclose(
            fit("d ~ x", other, survey=DESIGN).conf_int(), res.conf_int(), 1e-6
        )
    assert res.df_resid == 60 - 4 > fit("d ~ x", data[inside], survey=DESIGN).df_resid
    zeros = fit("d ~ x", data.assign(weight=data.weight * inside), survey=DESIGN)
    assert f"{(~inside).sum()} (the weight is 0)" in " ".join(str(zeros.summary()).split())


def test_the_scale_of_the_weights_changes_nothing(data):
    fits = [smb.probit("d ~ x", data, sampling_weights=data.weight * k) for k in (1e-9, 2**40)]
    np.testing.assert_allclose(*(model.fit(seed=1).draws for model in fits), 1e-5, 1e-7)
    np.testing.assert_allclose(*(model.fit(method="mle").llf for model in fits))


def test_tests_use_the_designs_degrees_of_freedom(data):
    res = fit("d ~ x + z", data, survey=DESIGN)
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), 56))
    test, wald = res.wald_test("x = 0.4, z = 0.8"), res.wald_test("x = 0.4, z = 0.8", use_f=False)
    assert test.pvalue == pytest.approx(stats.f.sf(wald.statistic * 55 / 112, 2, 55))
    header = " ".join(str(res.summary()).split())
    for words in ("No. Strata: 4", "No. PSUs: 60", f"Population size: {data.weight.sum():,}"):
        assert words in header


def test_weights_alone_take_robust_and_clustered_errors(data):
    ours, theirs = (
        smb.ols("y ~ x", data, sampling_weights="weight"),
        smf.wls("y ~ x", data, weights=data.weight),
    )
    for options in ({"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": data.psu}}):
        np.testing.assert_allclose(
            ours.fit(method="mle", **options).bse[:2], theirs.fit(**options).bse, 1e-5
        )


def test_the_posterior_has_the_designs_covariance_and_says_so(tmp_path):
    rows = populations.sample(populations.population(), 0)
    model = smb.system(populations.FORMULAS["heckman"], rows, survey=populations.DESIGN)
    best, res = model.fit(method="mle"), model.fit(seed=1)
    assert_moments(res, best.params, best.bse, rounding=0.15 * best.bse)
    res.save(tmp_path / "fit.smb", remove_data=True)
    again = smb.load(tmp_path / "fit.smb")
    assert "pseudo-posterior" in str(again.summary())
    assert "100 PSUs in 4 strata" in " ".join(str(smb.etable([again])).split())


def test_what_rests_on_the_likelihood_is_refused(data):
    model, other = (smb.probit(f, data, sampling_weights="weight") for f in ("d ~ x + z", "d ~ x"))
    res, best = model.fit(seed=1), model.fit(method="mle")
    for call in (
        res.marginal_likelihood,
        res.loo,
        lambda: smb.compare([res, other.fit(seed=1)]),
        lambda: best.compare_lr_test(other.fit(method="mle")),
        lambda: best.aic,
        lambda: best.llr_pvalue,
    ):
        with pytest.raises(ValueError, match="wald_test"):
            call()
    with pytest.warns(ValueWarning, match="left out"):
        assert not hasattr(res.to_arviz(replications=0), "log_likelihood")
    with pytest.raises(ValueError, match="settles the standard errors"):
        smb.probit("d ~ x", data, survey=DESIGN).fit(cov_type="HC1")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"weight": -1.0}, {}, "negative on 1 row"),
        ({"weight": np.inf}, {}, "infinite on 1 row"),
        ({"weight": np.nan}, {}, "missing on 1 row"),
        ({"weight": 9.0}, {"groups": "unit"}, "vary within 'unit'"),
        ({"psu": 999}, {"groups": "unit"}, "several strata or PSUs"),
        ({"stratum": 9}, {}, "stratum 9 has only one PSU"),
        ({"stratum": np.nan}, {}, "strata is missing"),
        ({"size": 77}, {}, "fpc varies"),
        ({}, {"survey": smb.Survey(psu="psu", fpc=np.full(600, 59))}, "below the 60 PSUs"),
        ({}, {"survey": smb.Survey(fpc=np.ones(600))}, "whole population"),
        ({}, {"survey": smb.Survey("c")}, "must be numbers"),
        ({}, {"survey": smb.Survey("weihgt")}, "no column"),
        ({}, {"survey": smb.Survey()}, "no weights"),
        ({}, {"survey": {"weights": "weight"}}, "smb.Survey"),
        ({}, {"sampling_weights": "weight"}, "once"),
        ({}, {"freq_weights": "weight"}, "cannot be combined"),
    ],
)
def test_a_bad_design_is_refused_before_fitting(data, change, options, words):
    rows = data.assign(**{name: data[name].where(data.index > 0, v) for name, v in change.items()})
    with pytest.raises(smb.InputError, match=words):
        smb.system("y ~ x", rows, **{"survey": DESIGN} | options)


def test_doubtful_designs_get_a_warning(data):
    with pytest.warns(SpecificationWarning, match="no weights"):
        smb.ols("y ~ x", data, survey=smb.Survey(None, "stratum", "psu", "size"))
    with pytest.warns(ValueWarning, match="few large"):
        smb.ols("y ~ x", data, sampling_weights=np.where(data.index < 5, 1e4, 1))


@pytest.mark.parametrize("name", slow(*populations.FORMULAS))
def test_intervals_cover_the_populations_estimates(name):
    # Heckman's model has many parameters, and each must stay within the bounds.
    with ignoring(Warning):
        found = populations.coverage(populations.FORMULAS[name], 1200 if name == "heckman" else 300)
    designed = found[["mle", "posterior"]]
    assert ((designed >= 0.92) & (designed <= 0.98)).all(axis=None)
    assert found.unweighted.mean() < 0.8
