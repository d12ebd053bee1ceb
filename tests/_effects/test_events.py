"""Events, overall means and levels against a brute-force simulation of the fitted model."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from tests._effects.test_effects import given
from tests.cases import assert_simulated, errors_of, ignoring

ROWS, REPEATS = 1500, 40_000
FORMULA = (
    "oprobit(r) ~ x + z | s ~ x + w + C(r) | np.log(v) ~ x + C(r) if s == 1 | tobit(t) ~ x + s"
)
TRUTH = {"r.x": 0.4, "r.z": 0.9, "r.0/1": -0.5, "r.1/2": 0.6}
TRUTH |= {"s.Intercept": 0.1, "s.x": -0.4, "s.w": 1.0, "s.C(r)[T.1]": 0.3, "s.C(r)[T.2]": 0.5}
TRUTH |= {"v.Intercept": 0.2, "v.x": 0.5, "v.C(r)[T.1]": 0.3, "v.C(r)[T.2]": 0.7, "sigma(v)": 0.7}
TRUTH |= {"t.Intercept": 0.1, "t.x": 0.6, "t.s": 0.5, "sigma(t)": 1.3}
TRUTH |= {"rho(r,s)": 0.5, "rho(r,v)": 0.6, "rho(s,v)": 0.75, "rho(r,t)": -0.3}
TRUTH |= {"rho(s,t)": -0.6, "rho(v,t)": -0.5}


def run(p, data, errors, dose=None, **changes):
    """Return the outcomes, with `v` whether it is selected or not. A `dose` replaces r's value."""
    x, z, w = (changes.get(name, data[name].to_numpy()) for name in "xzw")
    latent = p["r.x"] * x + p["r.z"] * z + errors[0]
    r = 1 * (latent > p["r.0/1"]) + (latent > p["r.1/2"])
    taken = r if dose is None else dose

    def index(label):
        steps = np.array([0, p[f"{label}.C(r)[T.1]"], p[f"{label}.C(r)[T.2]"]])
        return p[f"{label}.Intercept"] + p[f"{label}.x"] * x + steps[taken]

    s = 1 * (index("s") + p["s.w"] * w + errors[1] > 0)
    t = np.maximum(p["t.Intercept"] + p["t.x"] * x + p["t.s"] * s + errors[3], 0)
    return {"r": r, "s": s, "v": np.exp(index("v") + errors[2]), "t": t}


@pytest.fixture(scope="module")
def system():
    data = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (ROWS, 3)), columns=list("xzw"))
    data = data.assign(**run(TRUTH, data, errors_of(TRUTH, "rsvt", ROWS, 1)))
    data["v"] = data.v.where(data.s == 1)
    with ignoring():
        res = smb.system(FORMULA, data).fit(method="mle")
    some = data.index < 12
    return res, data, some, errors_of(res.params, "rsvt", (REPEATS, 12), 2)


def value(code, outcomes):
    return pd.eval(code, local_dict=outcomes, engine="python")


@pytest.mark.parametrize(
    ("event", "condition"),
    [
        ("r == 2 and s == 1", None),
        ("r >= 1 or t > 0", None),
        ("s == 0 and v > 1.5", None),
        ("1 < v < 2 and t == 0", "s == 1"),
        ("r + s >= 2", "0.5 < t < 2"),
        ("not (t > 1)", "r != 1 and s == 0"),
    ],
)
def test_probabilities_of_events(system, event, condition):
    res, data, some, errors = system
    outcomes = run(res.params, data[some], errors)
    holds = value(condition or "s >= 0", outcomes)
    found = res.predict(data[some][list("xzw")], event=event, given=condition, endogenous="system")
    assert_simulated(found.mean(), given(value(event, outcomes), holds))


@pytest.mark.parametrize(
    ("options", "quantity", "condition"),
    [
        ({"equation": "v", "levels": True}, "v", "s >= 0"),
        ({"equation": "v", "levels": True, "which": "conditional"}, "v", "s == 1"),
        ({"equation": "v", "levels": True, "which": "overall"}, "v * s", "s >= 0"),
        ({"equation": "v", "levels": True, "which": "overall", "given": "t > 1"}, "v * s", "t > 1"),
        ({"equation": "v", "levels": True, "given": "np.log(v) > 0"}, "v", "v > 1 and s == 1"),
        ({"equation": "v", "given": "s == 0 or v > 2"}, "log(v)", "s == 0 or v > 2"),
        ({"equation": "t", "given": "v > 2"}, "t", "v > 2 and s == 1"),
        ({"equation": "t", "given": "t < 1 and r == 0"}, "t", "t < 1 and r == 0"),
        ({"equation": "t", "which": "conditional", "given": "s == 0"}, "t", "t > 0 and s == 0"),
        ({"equation": "r", "given": "s == 1"}, "r", "s == 1"),
        ({"equation": "s", "given": "t == 0"}, "s", "t == 0"),
    ],
)
def test_means_and_their_margins(system, options, quantity, condition):
    res, data, some, errors = system
    options |= {"endogenous": "system", "subset": some}

    def mean(step):
        outcomes = run(res.params, data[some], errors, x=data.x[some].to_numpy() + step)
        return given(value(quantity, outcomes), value(condition, outcomes))

    assert_simulated(res.margins(**options).params.item(), mean(0))
    low, high = mean(-0.1), mean(0.1)
    found = res.margins("x", **options).params["x"]
    assert_simulated(found, lambda part: (high(part) - low(part)) / 0.2, 2e-3)


def test_an_ordered_treatment(system):
    res, data, some, errors = system
    options = {"outcome": "v", "levels": True, "subset": some}
    chosen = run(res.params, data[some], errors)["r"]
    each = [run(res.params, data[some], errors, dose)["v"] for dose in range(3)]
    means = res.treatment_effect("r", kind="pomeans", **options)
    assert list(means.params.index) == ["r=0", "r=1", "r=2"]
    for found, outcome in zip(means.params, each, strict=True):
        assert_simulated(found, given(outcome, chosen >= 0))
    ate = res.treatment_effect("r", **options)
    assert list(ate.params.index) == ["ATE(1 vs 0)", "ATE(2 vs 0)"]
    np.testing.assert_allclose(ate.summary_frame(), means.contrast().summary_frame(), 1e-5, 1e-9)
    for kind in ("att", "atu"):
        for dose, found in enumerate(res.treatment_effect("r", kind=kind, **options).params, 1):
            state = dose if kind == "att" else 0
            rows = (data.r[some] == state).to_numpy()
            gain = each[dose] - each[0]
            assert_simulated(found, given(gain[:, rows], (chosen == state)[:, rows]))
    with pytest.raises(ValueError, match="two values"):
        res.treatment_effect("r", "v", "late")


def test_a_counterfactual_given_an_outcome(system):
    res, data, some, errors = system
    actual, without = (run(res.params, data[some], errors, dose) for dose in (None, 0))
    found = res.counterfactual({"r": 0}, "t", subset=some, given="r >= 1").params.item()
    assert_simulated(found, given(without["t"] - actual["t"], actual["r"] >= 1))
    whole = res.counterfactual({"s": 0}, "t", given="s == 1", endogenous="system")
    att = res.treatment_effect("s", "t", "att")
    assert whole.nobs == data.s.sum()
    np.testing.assert_allclose([-whole.params.item(), *whole.bse], [*att.params, *att.bse], 1e-6)
    assert "also changes who" in str(res.counterfactual({"x": 0}, "t", subset=some, given="s == 1"))


def test_treatment_effects_over_groups_are_those_on_subsets(system):
    res, data, _, _ = system
    found = res.treatment_effect("s", "t", "att", subset="x > 0.8", over=(data.w > 0).rename("up"))
    assert list(found.params.index) == ["ATT: up=False", "ATT: up=True"]
    alone = res.treatment_effect("s", "t", "att", subset="x > 0.8 and w > 0")
    np.testing.assert_allclose(found.summary_frame().iloc[1:], alone.summary_frame())
    assert alone.nobs == len(data.query("x > 0.8 and w > 0 and s == 1"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"event": "x > 0"}, "not an outcome.*subset="),
        ({"event": "s = 1"}, "cannot be read"),
        ({"event": "s == 2"}, "never holds.*0 and 1"),
        ({"event": "v == 2"}, "probability 0"),
        ({"event": "v > t"}, "with a number"),
        ({"event": "abs(v - 3) < 1"}, "with a number"),
        ({"event": "s > s.mean()"}, "beforehand"),
        ({"event": "s == 1", "equation": "t"}, "remove equation="),
        ({"equation": "t", "given": "s == 1 and s == 0"}, "never hold together"),
        ({"equation": "t", "given": "s == 1", "which": "linear"}, "index"),
        ({"equation": "t", "levels": True}, "no log to undo"),
        ({"which": "joint"}, "event="),
    ],
)
def test_what_the_model_cannot_tell_is_refused(system, options, words):
    with pytest.raises(ValueError, match=words):
        system[0].predict(**options)


@pytest.fixture(scope="module")
def spending():
    x, z, u, e = np.random.default_rng(0).normal(size=(4, 800))
    amount = np.exp(0.5 * x + 0.4 * u + 0.4 * e)
    return pd.DataFrame({"x": x, "z": z, "spend": np.where(x + z + u > 0, amount, 0)})


@pytest.mark.parametrize(
    ("amount", "undo"),
    [("np.log(spend)", np.exp), ("np.log10(1 + spend)", lambda v: 10**v - 1), ("spend", np.array)],
)
def test_a_two_part_models_column_is_the_amount_with_its_zeros(spending, amount, undo):
    formula = f"any: probit(spend > 0) ~ x + z | much: {amount} ~ x if spend > 0"
    res, rows = smb.system(formula, spending).fit(method="mle"), spending[:10]
    p, (u, e) = res.params, errors_of(res.params, ["any", "much"], (REPEATS, 10), 1)
    on = res.predict(rows, equation="any", which="linear").to_numpy() + u > 0
    spend = on * undo(p["much.Intercept"] + p["much.x"] * rows.x.to_numpy() + e)
    for options, values, event in (
        ({"equation": "spend"}, spend, on | True),
        ({"equation": "spend", "which": "conditional"}, spend, on),
        ({"equation": "spend", "which": "prob"}, on, on | True),
        ({"event": "spend > 0"}, on, on | True),
        ({"event": "spend < 1.5"}, spend < 1.5, on | True),
    ):
        assert_simulated(res.predict(rows[["x", "z"]], **options).mean(), given(values, event))
    assert res.margins("*", equation="spend").nobs == len(spending)
    if amount != "spend":
        with pytest.warns(SpecificationWarning, match="levels=True"):
            res.predict(rows, equation="much", which="overall")


def test_levels_allow_for_the_errors_and_the_limits(spending):
    data = spending.assign(paid=spending.spend.clip(lower=0.5))
    res = smb.system("tobit(np.log(paid), lower=np.log(0.5)) ~ x", data).fit(method="mle")
    index = res.predict(data[:10], which="linear").to_numpy()
    noise = np.random.default_rng(0).normal(size=(REPEATS, 10))
    paid = np.exp(index + res.params["sigma"] * noise).clip(0.5)
    assert_simulated(res.predict(data[:10], levels=True).mean(), given(paid, paid > 0))
    assert_simulated(res.predict(data[:10], event="paid > 0.5").mean(), given(paid > 0.5, paid > 0))
    with ignoring(Warning):
        heavy = smb.system("np.log(paid) ~ x", data, errors="t").fit(method="mle")
    with pytest.raises(ValueError, match="no finite mean"):
        heavy.predict(levels=True)


def test_hidden_columns_and_unknown_correlations_are_refused(spending):
    res = smb.system("probit(spend > 0) ~ x", spending).fit(method="mle")
    np.testing.assert_allclose(res.predict(event="spend > 0"), res.predict())
    with pytest.raises(ValueError, match="does not settle"):
        res.predict(event="spend > 1")
    with pytest.warns(SpecificationWarning, match="given="):
        res.predict(which="conditional")
    data = spending.assign(d=1 * (spending.spend > 0), y=spending.x + np.sin(np.arange(800)))
    res = smb.system("d ~ x + z | on: y ~ x if d == 1 | off: y ~ x if d == 0", data).fit(
        method="mle"
    )
    parts = [res.predict(data[:3], event=f"y > 0 and d == {d}") for d in (0, 1)]
    np.testing.assert_allclose(sum(parts), res.predict(data[:3], event="y > 0"))
    for options in ({"event": "on > 0 and off > 0"}, {"equation": "on", "given": "y > 0"}):
        with pytest.raises(ValueError, match="never seen together"):
            res.predict(**options)


def test_a_prediction_warns_that_an_event_counts_the_unselected(system):
    res, data, some, _ = system
    with pytest.warns(SpecificationWarning, match="selected or not"):
        res.predict(data[some], event="v > 1")
