"""Events on text, on outcomes that are regressors, and on regimes."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.tools.sm_exceptions import ValueWarning

import smbayes as smb
from tests.cases import assert_average, ignoring, outcomes


def mle(formula, data):
    with ignoring():
        return smb.system(formula, data).fit(method="mle")


@pytest.fixture(scope="module")
def data():
    data = outcomes(400)
    grade = pd.Categorical.from_codes(data.r, ["low", "mid", "high"], ordered=True)
    return data.assign(grade=grade, answer=np.where(data.d, "yes", "no"), b=1 * (data.y > 0))


def test_events_name_levels_that_are_text(data):
    for formula, event, levels in (
        ("mprobit(c) ~ x + alt(p)", "c != 'b'", ["a", "c"]),
        ("oprobit(grade) ~ x", "grade >= 'mid'", ["mid", "high"]),
    ):
        res = mle(formula, data)
        expected = res.predict(data[:5], which="prob")[levels].sum(axis=1)
        np.testing.assert_allclose(res.predict(data[:5], event=event), expected, atol=1e-6)
    res = mle("probit(answer == 'yes') ~ x", data)
    np.testing.assert_allclose(res.predict(event="answer == 'no'"), 1 - res.predict())
    for event in ("answer != 'Yes'", "answer in ['no', 'Yes']", "answer.isin(['no', 'Yes'])"):
        with pytest.raises(smb.InputError, match="no level 'Yes'"):
            res.margins(event=event)


@pytest.mark.parametrize("event", ["r >= r.mean()", "r > data.r.mean()"])
def test_an_event_cannot_read_other_rows(data, event):
    with pytest.raises(smb.InputError, match="beforehand"):
        mle("oprobit(r) ~ x", data).margins(event=event)


@pytest.mark.parametrize("slope", [1, 5])
def test_a_linear_iv_has_normal_tails_however_strong_its_regressor(data, slope):
    data = data.assign(y=slope * data.w + data.p_a)
    res = mle("w ~ z | y ~ w", data)
    p, rows = res.params, data[:40]
    w, shared = p["w.Intercept"] + p["w.z"] * rows.z, p["rho(w,y)"] * p["sigma(y)"]
    loading = p["y.w"] * p["sigma(w)"] + shared
    sd = np.sqrt(loading**2 + p["sigma(y)"] ** 2 - shared**2)
    score = (p["y.Intercept"] + p["y.w"] * w - 1) / sd
    found = res.predict(rows, event="y > 1", endogenous="system")
    np.testing.assert_allclose(found, norm.cdf(score), atol=1e-6)
    # The outcome that is asked about cannot also stay at its value in the data.
    expected = w + p["sigma(w)"] * loading / sd * norm.pdf(score) / norm.cdf(score)
    np.testing.assert_allclose(res.predict(rows, equation="w", given="y > 1"), expected, atol=1e-4)


def test_events_on_the_five_equation_model():
    banks = smb.datasets.simulate_five_equations(seed=1)
    res = mle(
        """tobit(apply) ~ x1 + x2 + z1 | tobit(approve) ~ x1 + x2 + x3 + z2 if apply > 0
        | declined: tobit(lend) ~ w1 + apply if approve == 0
        | approved: tobit(lend) ~ w1 + apply + approve if approve > 0
        | nonapplicant: tobit(lend) ~ w1 if apply == 0""",
        banks,
    )
    drawn = res.simulate(banks.loc[[5] * 40_000].reset_index(drop=True), seed=1)
    row = banks.index == 5
    for event in ("lend > 1", "apply > 0 and approve > 0 and lend > 0.5"):
        assert_average(res.margins(event=event, subset=row).params, drawn.eval(event).to_numpy())
    found = res.margins(equation="lend", given="approve > 0", subset=row).params
    assert_average(found, drawn.lend[drawn.approve > 0].to_numpy())
    with pytest.raises(smb.InputError, match="never seen together"):
        res.margins(event="approve > 0 and lend > 0")
    res.remove_data()
    assert res.predict(banks[row], equation="lend", given="approve > 0").item() == pytest.approx(
        found.item()
    )


def test_every_point_of_at_has_the_same_rows_in_any_order(data):
    data = data.assign(p_a=data.p_a.where(data.d == 1))
    res = mle("d ~ z | on: y ~ x + p_a if d == 1 | off: y ~ x if d == 0", data)
    with pytest.warns(ValueWarning, match="left out"):
        up, down = (res.margins(equation="y", at={"d": d}).params for d in ([0, 1], [1, 0]))
    np.testing.assert_allclose(up, down[::-1], equal_nan=False)
    assert "in each row's regime" in res.margins(equation="y").title


def test_a_point_without_an_answer_is_named(data):
    res = mle("d ~ np.log(k)", data.assign(k=np.exp(data.z)))
    with pytest.warns(ValueWarning, match="'k=-1' is undefined"):
        assert res.margins(at={"k": [-1, 1]}).params.isna().tolist() == [True, False]
    with pytest.raises(smb.InputError, match="dydx='k'"):
        res.margins("np.log(k)")


def test_an_event_on_a_design_matrix(data):
    exog = np.column_stack([np.ones(len(data)), data.x])
    res = smb.Probit(data.d.to_numpy(), exog).fit(method="mle")
    np.testing.assert_allclose(res.predict(exog[:3], event="y == 0"), 1 - res.predict(exog[:3]))


def test_intervals_do_not_tell_which_rows_meet_a_condition(data):
    res = mle("b ~ x | amount: intreg(lo, hi) ~ z", data)
    with pytest.raises(smb.InputError, match="only in intervals"):
        res.counterfactual({"x": 0}, "b", given="amount < 0.5")
