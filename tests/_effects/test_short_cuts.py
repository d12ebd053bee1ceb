"""Each short cut to an average margin, held to every row, setting and parameter point in turn."""

import numpy as np
import pandas as pd
import pytest

import smbayes as smb
from smbayes._effects import averaging, derivatives, gradients, margin_groups, margin_plan

pytestmark = pytest.mark.filterwarnings("ignore")


def firms(rows):
    """A skewed regressor, unequal weights, and a factor with a rare level."""
    rng = np.random.default_rng(4)
    d = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "v"])
    d["size"], d["n"] = np.exp(1.2 * d.v), 1 + rng.poisson(np.exp(d.x.clip(None, 1)))
    d["g"] = np.where(np.arange(rows) < 14, 4, rng.choice(4, rows, p=[0.5, 0.3, 0.15, 0.05]))
    d["h"], d["flag"] = rng.choice(list("abc"), rows), 1 * (rng.random(rows) < 0.3)
    index = 0.5 * d.x - 0.15 * d["size"] + 0.3 * (d.g % 3) - 0.4 * (d.h == "b") + 0.3 * d.flag
    e = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], rows).T
    d["s"], d["w"] = 1 * (index + 0.7 * d.z + e[0] > 0), index + 0.7 * d.z + e[0]
    d["y"] = 4 + index + 0.5 * d.s + e[1]
    d["b"], d["o"] = 1 * (d.y > 4.3), np.digitize(d.y, [3.5, 4.5])
    d["floor"] = 3 + 0.2 * d.g
    return d.assign(t=np.maximum(d.y, 4), own=np.maximum(d.y, d.floor), ys=d.y.where(d.s == 1))


X = "x + size + C(g) + h"
SELECT = f"s ~ {X} + z"
# The formula, the model's options, those of the margins, and how many factors only shift an index.
CASES = [
    (f"b ~ {X} + I(x ** 2)", {"freq_weights": "n"}, {}, 2),
    ("b ~ x + size + C(g, Sum) + h + flag", {}, {"method": "eydx", "dummy": True}, 2),
    ("b ~ x * C(g) + np.log(size) + h", {}, {"method": "eyex"}, 1),
    ("b ~ 0 + C(g) + x + h + n", {}, {"count": True, "atexog": {"x": 1}}, 2),
    (f"b ~ {X}", {}, {"at": "mean"}, 2),
    (f"b ~ {X} + flag", {}, {"by": "column", "dummy": True}, 0),
    (f"b ~ {X} + I(x > 0) + offset(0.1 * g)", {}, {}, 1),
    (f"oprobit(o) ~ {X}", {}, {}, 2),
    (f"tobit(t, lower=4) ~ {X}", {"errors": "t"}, {"which": "conditional"}, 2),
    (f"tobit(own, lower=3 + 0.2 * g) ~ {X}", {}, {}, 1),
    (f"{SELECT} | ys ~ x + C(g) if s == 1", {}, {"which": "conditional", "equation": "ys"}, 2),
    (f"{SELECT} | b ~ {X} + s + s:x", {}, {"equation": "b"}, 2),
    (f"{SELECT} | y ~ x + h + s * C(g)", {}, {"equation": "y"}, 1),
    (f"w ~ {X} + z | b ~ x + C(g) + w", {}, {"equation": "b"}, 2),
    (f"{SELECT} | lo: y ~ x + C(g) if s == 0 | hi: y ~ x + h if s == 1", {}, {"equation": "y"}, 2),
]


def spy(monkeypatch, module, name):
    """Return the list of what a function gives from now on."""
    found, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a: found.append(function(*a)) or found[-1])
    return found


def without_short_cuts(monkeypatch):
    monkeypatch.setattr(margin_groups, "_moves", lambda *_: {})
    monkeypatch.setattr(margin_plan, "has_gradient", lambda _: False)
    monkeypatch.setattr(derivatives, "has_plain_regimes", lambda _: False)
    monkeypatch.setattr(averaging, "_BUDGET", 1e9)


@pytest.mark.parametrize(("formula", "model", "options", "factors"), CASES)
def test_shifts_and_gradients_give_the_delta_method(monkeypatch, formula, model, options, factors):
    res = smb.system(formula, firms(500), **model).fit(method="mle")
    moves, used = (
        spy(monkeypatch, margin_groups, "_moves"),
        spy(monkeypatch, margin_plan, "gradient"),
    )
    fast = res.get_margeff(**options)
    assert used
    assert sum(map(bool, moves)) == factors
    without_short_cuts(monkeypatch)
    slow = res.get_margeff(**options)
    se = np.ravel(slow.margeff_se, "F")
    np.testing.assert_allclose(fast.margeff, slow.margeff, rtol=1e-5 if "lo:" in formula else 1e-7)
    gaps = np.asarray(fast.cov_params() - slow.cov_params()) / np.outer(se, se)
    assert abs(gaps).max() < 2e-5


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{SELECT} | b ~ {X}", {"event": "s == 1 and b == 0"}),
        (f"{SELECT} | y ~ {X} + s", {"equation": "y", "given": "s == 1", "over": "flag"}),
        (f"{SELECT} | np.log(ys) ~ {X} if s == 1", {"equation": "ys", "which": "overall"}),
    ],
)
def test_they_give_it_for_events_and_overall_means_too(monkeypatch, formula, options):
    res = smb.system(formula, firms(500).query("y > 0")).fit(method="mle")
    used = spy(monkeypatch, margin_plan, "gradient")
    fast = res.margins(dydx=["x", "g"], **options)
    assert used
    without_short_cuts(monkeypatch)
    slow = res.margins(dydx=["x", "g"], **options)
    np.testing.assert_allclose(fast.params, slow.params, rtol=1e-7)
    np.testing.assert_allclose(fast.bse, slow.bse, rtol=1e-5)


def test_one_shift_of_all_regimes_gives_each_ones_derivative(monkeypatch):
    data = firms(300).eval("a = w * (w > 0)")
    regimes = "lo: tobit(t, lower=4) ~ x if a == 0 | hi: tobit(t, lower=4) ~ size + a if a > 0"
    res = smb.system(f"tobit(a) ~ x + z | {regimes}", data).fit(method="mle")
    used = spy(monkeypatch, derivatives, "by_regimes")
    fast = res.get_margeff(equation="t")
    assert [sorted(own) for own in used[:1]] == [[0, 1, 2]]
    without_short_cuts(monkeypatch)
    monkeypatch.setattr(derivatives, "moves_alone", lambda *_: True)
    slow = res.get_margeff(equation="t")
    np.testing.assert_allclose(fast.margeff, slow.margeff, rtol=1e-5)
    np.testing.assert_allclose(fast.margeff_se, slow.margeff_se, rtol=1e-4)


def test_the_grid_carries_rows_far_into_a_tail(monkeypatch):
    data = firms(3000)
    data.loc[20, ["size", "b"]] = 150, 0
    res = smb.probit(f"b ~ {X}", data, freq_weights="n").fit(method="mle")
    grids = spy(monkeypatch, gradients, "_on_grid")
    fast = res.get_margeff(method="eydx")
    assert [grid.scenario.size < 500 for grid in grids] == [True, True]
    without_short_cuts(monkeypatch)
    slow = res.get_margeff(method="eydx")
    np.testing.assert_allclose(fast.margeff, slow.margeff, rtol=1e-8)
    np.testing.assert_allclose(fast.margeff_se, slow.margeff_se, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("oprobit(o) ~ x * h + size + C(g)", {}), (f"{SELECT} | y ~ x + C(g) + s", {"equation": "y"})],
)
@pytest.mark.parametrize("linear", [False, True])
def test_sampled_rows_keep_each_posterior_within_the_stated_noise(
    monkeypatch, posteriors, formula, options, linear
):
    res, exact = posteriors(formula, options)
    monkeypatch.setattr(averaging, "_BUDGET", 0.2)
    monkeypatch.setattr(averaging, "_FEWEST_DRAWS", 10**6)
    monkeypatch.setattr(margin_plan, "gradient_cost", lambda *_: 0 if linear else 1e9)
    used = spy(monkeypatch, margin_plan, "gradient")
    sampled = res.get_margeff(**options)
    assert bool(used) == linear
    assert "sampled rows" in " ".join(str(sampled.summary()).split())
    errors = (sampled.draws - exact) / exact.std()
    assert 1e-4 < errors.std().max() < 0.2
    assert errors.mean().abs().max() < 1.5 / np.sqrt(len(errors))  # three times what is allowed
    assert abs(sampled.draws.std() / exact.std() - 1).max() < 0.04


@pytest.fixture(scope="module")
def posteriors():
    """Return a function that gives a fit and the draws of its exact margins."""
    found = {}

    def posterior(formula, options):
        if formula not in found:
            res = smb.system(formula, firms(1500), freq_weights="n").fit(seed=1, ess=300)
            with pytest.MonkeyPatch.context() as patch:
                without_short_cuts(patch)
                found[formula] = res, res.get_margeff(**options).draws
        return found[formula]

    return posterior
