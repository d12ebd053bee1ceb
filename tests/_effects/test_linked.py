"""Predictions and effects of logits, counts, truncation and het(), against brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smbayes as smb
from tests import copula
from tests.cases import assert_simulated, ignoring, slow

NEW = pd.DataFrame({"x": [-1.0, 0.5, 3.0], "z": [-1.0, 0.3, 1.0], "w": [2.0, 0.0, 1.0], "s": 1})
PANEL = pd.Series({"sigma_u(s)": 0.8, "sigma_u(y)": 0.6, "rho_u(s,y)": -0.5})
REPEATS = 20_000
QUICK = ["logit", "negbin", "truncreg", "het tobit"]
KINDS = [*QUICK, *slow(*(kind for kind in copula.KINDS if kind not in QUICK))]


def at(model, params):
    """Return results whose estimates are these."""
    with ignoring(Warning):
        res = model.fit(method="mle", maxiter=1, n_jobs=1)
    found = replace(res._fitted.fit.found, params=params[res.params.index].to_numpy(), flat=None)
    found = replace(found, cov=1e-4 * np.eye(len(params)))
    return type(res)(replace(res._fitted, fit=replace(res._fitted.fit, found=found)), model)


def run(kind, params, rows, **changes):
    """Return (repeats, rows) values of s and y, from the same errors at each call."""
    rng, rows = np.random.default_rng(1), copula.arrays(rows.assign(**changes))
    shape = REPEATS, len(rows["x"])
    first, second = copula.errors(rng, params["rho(s,y)"], shape)
    own = copula.errors(rng, params.get("rho_u(s,y)", 0), shape)
    s = copula.index(params, "s", rows) + params.get("sigma_u(s)", 0) * own[0] + first > 0
    return s, copula.outcome(kind, params, rows, second, params.get("sigma_u(y)", 0) * own[1])


def mean(values, where):
    return lambda part: (values * where)[part].sum(axis=0) / where[part].sum(axis=0)


@pytest.mark.parametrize("panel", [False, *slow(True)])
@pytest.mark.parametrize("kind", KINDS)
def test_predictions_under_selection(kind, panel):
    params = pd.concat([copula.truth(kind, 0.8), PANEL[: 3 * panel]])
    options = {"groups": "unit"} if panel else {}
    res = at(copula.selected(kind, copula.sample(kind, params, 100), **options), params)
    (s, y), view = run(kind, params, NEW), res["y"]
    every, large = np.ones_like(s), y >= 1
    assert_simulated(view.predict(NEW, which="mean"), mean(y, every))
    assert_simulated(view.predict(NEW, which="mean", given="s == 1"), mean(y, s))
    assert_simulated(view.predict(NEW, which="overall"), mean(y * s, every))
    assert_simulated(res.predict(NEW, event="y >= 1", given="s == 1"), mean(large, s))
    if len(np.unique(y)) > 3:
        assert_simulated(view.predict(NEW, given="y >= 1"), mean(y, s & large))
        assert_simulated(view.predict(NEW, given="y < 3")[:2], mean(y[:, :2], (s & (y < 3))[:, :2]))
    rows = NEW.loc[NEW.index.repeat(REPEATS)].assign(unit=np.arange(3 * REPEATS))
    made = res.simulate(rows.reset_index(drop=True), seed=1).y.to_numpy(float).reshape(3, -1).T
    expected = view.predict(NEW, which="mean", given="s == 1")
    assert_simulated(expected, mean(np.nan_to_num(made), ~np.isnan(made)), 0.05 * abs(expected))


@pytest.mark.parametrize("kind", KINDS)
def test_margins_are_the_derivatives_of_predictions(kind):
    params = copula.truth(kind, 0.8)
    data = copula.sample(kind, params, 60).assign(s=lambda d: d.s)
    res = at(copula.selected(kind, data), params)
    found = res.margins("*", equation="y", which="overall").params
    for name in found.index.get_level_values(-1):
        ends = [
            res["y"].predict(data.assign(**{name: data[name] + h}), which="overall")
            for h in (1e-4, -1e-4)
        ]
        assert found[name] == pytest.approx((ends[0] - ends[1]).mean() / 2e-4, rel=1e-4)
    assert {*found.index} == {"x", "z", *"w" * ("het" in kind)}


@pytest.mark.parametrize("kind", ["logit", "negbin", *slow("poisson", "het linear", "truncreg")])
def test_treatment_effects(kind):
    params = pd.concat([copula.truth(kind, -0.7), pd.Series({"y.s": 0.8})])
    data = copula.sample(kind, params, 30, treated=True)
    with ignoring(Warning):
        res = at(smb.system(f"s ~ x + z | {copula.KINDS[kind][0]} + s", data), params)
    (s, off), (_, on) = (run(kind, params, data, s=value) for value in (0, 1))
    gain, treated = on - off, data.s.to_numpy() == 1
    ate, att = (res.treatment_effect("s", kind=own).params.iloc[0] for own in ("ate", "att"))
    assert_simulated(ate, lambda part: gain[part].mean())
    assert_simulated(att, lambda part: mean(gain, s)(part)[treated].mean())


def test_a_count_as_a_regressor_and_as_a_condition():
    params = copula.truth("negbin", 0.6)
    data = copula.sample("negbin", params, 200, treated=True)
    data["v"] = data.x + data.z + np.sin(data.unit)
    for terms, options in (
        ("x + y", {"endogenous": "system"}),
        ("x if y > 0", {"which": "conditional"}),
    ):
        own = pd.concat(
            [
                params.filter(regex="^y|alpha"),
                pd.Series(
                    {"v.Intercept": 0.2, "v.x": 0.5, "rho(y,v)": 0.6, "sigma(v)": 1.0, "v.y": 0.3}
                ),
            ]
        )
        with ignoring(Warning):
            model = smb.system(f"negbin(y) ~ x | v ~ {terms}", data)
        res = at(model, own if "+" in terms else own.drop("v.y"))
        first, second = copula.errors(np.random.default_rng(0), 0.6, (REPEATS, 3))
        y = copula.outcome("negbin", params, copula.arrays(NEW), first)
        v = 0.2 + 0.5 * NEW.x.to_numpy() + 0.3 * y * ("+" in terms) + second
        assert_simulated(res["v"].predict(NEW, **options), mean(v, y > -1 * ("+" in terms)), 0.01)


def test_levels_of_a_logged_outcome_with_het():
    params = copula.truth("het linear", 0.6)
    data = copula.sample("het linear", params, 100).assign(y=lambda d: np.exp(d.y))
    res = at(smb.system("s ~ x + z | np.log(y) ~ x + het(w + x) if s == 1", data), params)
    s, y = run("het linear", params, NEW[1:])
    assert_simulated(
        res["y"].predict(NEW[1:], which="conditional", levels=True), mean(np.exp(y), s)
    )


def test_a_factor_in_het_moves_the_scale_too():
    params = copula.truth("het probit")
    data = copula.sample("het probit", params, 500, treated=True).assign(g=lambda d: d.unit % 3)
    res = smb.system("y ~ x + C(g) + het(C(g) + w)", data).fit(method="mle")
    each = [res.predict(data.assign(g=level)).mean() for level in range(3)]
    np.testing.assert_allclose(res.margins("g").params, np.subtract(each[1:], each[0]), 1e-6)
