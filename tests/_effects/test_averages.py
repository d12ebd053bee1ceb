"""Averages say what they are: over which rows, given what, and over which models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import (
    PerfectSeparationWarning,
    SpecificationWarning,
    ValueWarning,
)

import smbayes as smb
from smbayes._tables.effects import Effects
from smbayes._tables.inference import Asymptotic

QUICK = {"seed": 1, "n_jobs": 1, "ess": 400}


def text(table):
    return " ".join(str(table.summary()).split())


@pytest.fixture(scope="module")
def data():
    x, z, q, u, v = np.random.default_rng(0).standard_normal((5, 800))
    d = 1 * (0.5 * x + z + u > 0)
    y = x + d + 0.5 * u + v
    seen = np.where(d, y > 1, np.nan)
    return pd.DataFrame({"x": x, "z": z, "q": q, "d": d, "y": y, "seen": seen, "w": z + u})


@pytest.fixture(scope="module")
def selection(data):
    return smb.system("d ~ x + z | seen ~ x if d == 1", data).fit(method="mle")


@pytest.fixture(scope="module")
def treatment(data):
    return smb.system("d ~ x + z | y ~ x + d", data).fit(method="mle")


def test_margins_under_selection_name_their_rows_and_how_to_get_all(selection, data):
    found, p = selection.get_margeff(equation="seen"), selection["seen"].params
    slopes = stats.norm.pdf(p["Intercept"] + p["x"] * data.x) * p["x"]
    rows = f"over the {data.d.sum()} selected rows where d == 1, of 800"
    assert rows in found.title
    assert "selected or not" not in found.title
    assert "subset=[True] * len(data)" in text(found)
    assert found.effect["x"] == pytest.approx(slopes[data.d == 1].mean())
    whole = selection.get_margeff(equation="seen", subset=[True] * len(data))
    assert whole.effect["x"] == pytest.approx(slopes.mean())
    assert "over all 800 rows" in whole.title
    assert rows in text(selection.get_margeff())
    assert "of d, over all 800 rows" in text(selection.get_margeff())
    assert "with the means of the" in selection.get_margeff("mean", equation="seen").title


def test_other_averages_name_their_rows(selection, treatment, data):
    treated = data.d.sum()
    assert f"the {treated} treated rows" in text(treatment.treatment_effect("d", kind="att"))
    assert f"the {800 - treated} untreated rows" in text(
        treatment.treatment_effect("d", kind="atu")
    )
    assert "all 800 rows" in text(treatment.treatment_effect("d"))
    default = text(selection.counterfactual({"x": 0}, "seen"))
    assert f"the {treated} selected rows" in default
    assert "does not condition on their being selected" in default
    whole = selection.get_prediction(equation="seen", average=True)
    assert "all 800 rows" in whole.title
    assert "all 800 rows" in str(whole.summary_frame())
    assert f"the {treated} selected rows" in selection["seen"].get_prediction(average=True).title
    assert "the 5 rows of exog" in selection["d"].get_prediction(data[:5], average=True).title


def test_an_average_prediction_that_is_nan_says_why(selection, data):
    new = data[:3].assign(x=[0, np.nan, 1])
    with pytest.warns(ValueWarning, match="no prediction on 1 row of 3"):
        selection["d"].get_prediction(new, average=True)
    found = selection["d"].get_prediction(new, average=True, agg_weights=[1, 0, 1])
    assert found.predicted[0] == pytest.approx(selection["d"].predict(new).mean())


def test_margins_after_an_instrument_say_that_they_are_reduced_form(data):
    res = smb.iv("y ~ x + [w ~ z]", data).fit(method="mle")
    followed = res.get_margeff(equation="y")
    assert "reduced form" in followed.title
    assert "not the equation's own coefficients" in text(followed)
    assert 'endogenous="given"' in text(followed)
    given = res.get_margeff(equation="y", endogenous="given")
    assert "reduced" not in text(given)
    assert given.effect.to_dict() == pytest.approx(res["y"].params[["x", "w"]].to_dict())


@pytest.mark.parametrize(
    "rows",
    [
        "d == 1",
        "d == 0 & x > 0",
        "d == 1 & q > 0",
        "d == 1 | x > 1",
        "y > 1",
        "y < 0 & q > 0",
        "0 < y < 1",
    ],
)
def test_a_subset_that_an_outcome_defines_warns(treatment, data, rows):
    with pytest.warns(SpecificationWarning, match=f"outcome '{rows.lstrip('0 <')[0]}'.*kind='att'"):
        found = treatment.counterfactual({"d": 0}, "y", subset=data.eval(rows))
    assert "does not condition on that choice" in text(found)


@pytest.mark.parametrize("rows", ["x > 0", "z > 2", "z + x > 2", "q > 0 & z > 1", "abs(x) > 1"])
def test_a_subset_of_exogenous_variables_does_not_warn(treatment, data, rows):
    found = treatment.counterfactual({"d": 0}, "y", subset=data.eval(rows))
    assert "condition" not in text(found)


def test_a_subset_that_a_share_defines_warns_too(data):
    data = data.assign(share=special.expit(data.y))
    res = smb.system("fracprobit(share) ~ x + z", data).fit(method="mle", disp=0)
    with pytest.warns(SpecificationWarning, match="subset depends on the outcome 'share'"):
        res.get_margeff(subset=data.share > 0.6)
    assert "condition" not in text(res.get_margeff(subset=data.x > 0))


def test_a_conditional_mean_on_the_selected_rows_does_not_warn(selection, data):
    stated = selection.counterfactual({"x": 0}, "seen", "conditional", data.d == 1)
    assert stated.effect.equals(selection.counterfactual({"x": 0}, "seen", "conditional").effect)
    with pytest.warns(SpecificationWarning, match="does not condition"):
        selection.counterfactual({"x": 0}, "seen", "mean", data.d == 1)


def averaged(data, *terms):
    fits = [smb.probit(f"inlf ~ educ + {term}", data).fit(**QUICK) for term in terms]
    return fits, smb.compare(fits).average()


def test_a_change_between_values_is_averaged_over_every_coding(mroz):
    data = mroz.assign(k=mroz.kidslt6.clip(0, 2))
    fits, average = averaged(data, "k", "C(k)")
    with pytest.warns(SpecificationWarning, match="Left out of the average: 'k'"):
        found = average.get_margeff()
    each = [(r.predict(data.assign(k=1)) - r.predict(data.assign(k=0))).mean() for r in fits]
    assert found.effect["C(k)[T.1]"] == pytest.approx(average.weights @ each, abs=1e-3)
    assert "k" not in found.effect
    assert "over all 753 rows" in found.title
    with pytest.warns(SpecificationWarning, match="another way"):
        assert list(average.params.index) == ["Intercept", "educ"]
    assert average.inclusion[["k", "C(k)[T.1]"]].tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("first", "second", "margins"),
    [
        ("age", "np.log(age)", ["age"]),
        ("age", "log_age", []),
        ("I(age > 40)", "I(age > 45)", []),
        ("C(city)", "C(city, Treatment(1))", ["C(city)[T.1]", "C(city, Treatment(1))[T.0]"]),
    ],
)
def test_another_coding_is_never_a_zero(mroz, first, second, margins):
    average = averaged(mroz.assign(log_age=np.log(mroz.age)), first, second)[1]
    with pytest.warns(SpecificationWarning, match="another way"):
        assert list(average.params.index) == ["Intercept", "educ"]
        assert set(average.get_margeff().effect.index) == {"educ", *margins}
        assert list(average.get_margeff(by="column").effect.index) == ["educ"]


def test_a_term_that_a_nested_model_lacks_is_zero(mroz):
    fits, average = averaged(mroz, "age", "age + I(age > 45)")
    name, share = "I(age > 45)[T.True]", average.weights.iloc[1]
    assert average.params[name] == pytest.approx(share * fits[1].params[name])
    own = fits[1].get_margeff(by="variable").effect[name]
    assert average.get_margeff(by="variable").effect[name] == pytest.approx(share * own)


def test_a_probability_from_training_samples_has_its_error_across_them(data):
    fits = [smb.ols(f, data[:60]).fit(**QUICK) for f in ("y ~ x + d", "y ~ x + d + q")]
    found = smb.compare(fits, method="predictive", training=8, repeats=6, seed=1)
    each = [res._evidence.predictive(8, 6, 1)[1] for res in fits]
    gaps = each[0] - each[1]
    spread = special.expit(
        stats.norm.ppf(np.linspace(0.001, 0.999, 999), gaps.mean(), stats.sem(gaps))
    )
    assert found.table.prob_se.tolist() == pytest.approx([spread.std()] * 2, 0.1)
    assert f"({found.table.prob_se.iloc[0]:.3f})" in text(found)
    assert "choice of the 6 training samples" in text(found)
    assert "choice of the 6 training samples" in text(found.average())


def test_delta_method_intervals_stay_in_range(data):
    small, far = data[:70].assign(r=np.digitize(data.y[:70], [0, 2])), data[:2].assign(x=[-3, 3])
    small["h"] = small.y.clip(0, 2)
    for formula, which, top in [
        ("d ~ x + z | seen ~ x if d == 1", "conditional", 1),
        ("oprobit(r) ~ x", "prob", 1),
        ("oprobit(r) ~ x", "mean", 2),
        ("tobit(h, upper=2) ~ x", "prob", 1),
        ("tobit(h, upper=2) ~ x", "mean", 2),
    ]:
        res = smb.system(formula, small).fit(method="mle")
        for average in (False, True):
            rows = far[:1] if average else far
            found = res.get_prediction(
                rows, True, which, None, average, equation=res.model.labels[-1]
            )
            ends, plain = found.conf_int(), found.predicted - 1.96 * found.se
            assert plain.min() < 0 <= ends.min() <= ends.max() <= top
    res = smb.probit("d ~ z", small).fit(method="mle")
    change = res.counterfactual({"z": 9}, subset=small.z < -1.5).summary_frame().iloc[0]
    assert change.ci_lower < change.effect < change.ci_upper < 1 < change.effect + 1.96 * change.se


def test_a_missing_error_has_its_reason_and_a_zero_effect_no_nan():
    inference = Asymptotic(np.array([1.0, 0.0, 2.0]), np.diag([np.nan, 0, 1]))
    with pytest.warns(ValueWarning, match="'a' has no standard error.*does not determine"):
        found = Effects("Effects", pd.Index([*"abc"]), inference, [], [])
    assert "does not determine" in text(found)
    assert found.summary_frame().loc["b"].tolist() == [0, 0, 0, 1, 0, 0]


def test_a_separated_level_has_an_interval_for_its_probability(data):
    rows = data.assign(never=(data.d == 0) & (data.q > 1))
    with pytest.warns(PerfectSeparationWarning):
        res = smb.probit("d ~ x + never", rows).fit(method="mle")
    assert res.get_prediction(rows[rows.never]).conf_int().max() < 1e-6
