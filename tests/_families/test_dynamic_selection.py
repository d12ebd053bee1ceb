"""Dynamic selection, against the Heckman model, a Brownian bridge and simulation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from smbayes._families.dynamic_selection import chains
from tests.cases import assert_same_posterior, ignoring, quick
from tests.families import rounds, selected_series

PANEL = {"groups": "unit", "time": "t"}


@pytest.mark.slow
def test_the_regression_on_observed_pairs_is_biased_and_the_joint_model_is_not():
    rng, truth, ours, naive = np.random.default_rng(0), np.array([0, 0.5, 0.7]), [], []
    for _ in range(12):
        data = selected_series(rng, 50, 10, truth, [0, 1, 1], 1, 0)
        with ignoring(Warning):
            res = smb.dynamic_selection("y ~ x", data, "s ~ z + y", **PANEL).fit(
                seed=rng, draws=200
            )
        ours.append(res.params[["y.Intercept", "y.x", "y.lag(y)"]])
        naive.append(
            smf.ols("y ~ x + lag", data.assign(lag=data.groupby("unit").y.shift())).fit().params
        )
    ours, naive = (
        abs(np.mean(a, 0) - truth) / np.std(a, 0, ddof=1) * 12**0.5 for a in (ours, naive)
    )
    assert ours.max() < 4 < 8 < naive.max()
    path = res.path().join(data.set_index(["unit", "t"]).true)
    assert (path["mean"] == path.true)[path.seen].all()
    assert 0.88 < path.true.between(path.lower, path.upper)[~path.seen].mean() < 0.99


def test_with_one_step_for_each_unit_it_is_a_heckman_model():
    data = selected_series(np.random.default_rng(1), 300, 2, [0, 0.5, 0.7], [0.3, 1, 0], 1, 0.6)
    prior = smb.Prior(smb.Normal(0, 1), smb.LKJ(2), smb.Normal(1, 0.5))
    res = smb.dynamic_selection("y ~ x", data, "s ~ z", prior=prior, **PANEL).fit(seed=1)
    second = data.assign(lag=data.groupby("unit").y.shift()).query("t == 1")
    plain = smb.system("s ~ z | y ~ x + lag if s", second, prior=prior).fit(seed=1)
    assert_same_posterior(res, plain, names=dict(zip(res.draws, plain.draws, strict=True)))


def test_a_random_walk_that_is_unseen_at_random_is_a_brownian_bridge():
    data = selected_series(np.random.default_rng(2), 1, 300, [0.1, 0, 1], [0.5, 1, 0], 1, 0)
    data.loc[100:109, ["s", "y"]] = [
        [True, data.true[100]],
        *[[False, np.nan]] * 8,
        [True, data.true[109]],
    ]
    options = {"time": "t", "process": "random_walk", "cov": "independent"}
    res = smb.dynamic_selection("y ~ 1", data, "s ~ z", **options).fit(seed=1)
    path, steps = res.path().loc[101:108], np.arange(1, 9)
    sd = res.params["sigma(y)"] * np.sqrt(steps * (9 - steps) / 9)
    line = np.interp(steps, [0, 9], data.true[[100, 109]])
    assert (abs(path["mean"] - line) < 4 * sd / 900**0.5).all()
    assert (abs(path.sd - sd) < 4 * sd / 1800**0.5).all()


@pytest.mark.parametrize(
    ("formula", "selection", "options", "words"),
    [
        ("y ~ x", "s ~ z", {"groups": "unit"}, "time="),
        ("y ~ x", "s ~ z", {"time": "t"}, "repeat a period"),
        ("y ~ x", "s ~ z + I(y ** 2)", PANEL, "uses the outcome's column"),
        ("y ~ x", "s ~ y:I(y - z)", PANEL, "not linear in 'y'"),
        ("y ~ x", "s ~ I(z / y)", PANEL, "not linear in 'y'"),
        ("y ~ x", "s ~ np.maximum(y, -99)", PANEL, "not linear in 'y'"),
        ("y ~ x", "s ~ I(y - y.shift())", PANEL, "not linear in 'y'"),
        ("np.exp(y) ~ x", "s ~ I(y - z)", PANEL, "uses the outcome's column"),
        ("y ~ x", "s ~ z + offset(y)", PANEL, "offset"),
        ("y ~ x", "s ~ y + z + I(y - z)", PANEL, r"'I\(y - z\)' is collinear with 'y'"),
        ("y ~ x", "s ~ z | b: s ~ x", PANEL, "same event"),
        ("y ~ x", "s ~ z | I(x > 0) ~ s", PANEL, "selection of the same period"),
        ("y ~ 1", "s ~ z | I(x > 0) ~ z", PANEL | {"exclusive": True}, "several equations select"),
        ("y ~ x", "s ~ z", PANEL | {"exclusive": True}, "two or more"),
        ("y ~ x if s", "s ~ z", PANEL, "no 'if'"),
        ("tobit(y) ~ x", "s ~ z", PANEL, "must be linear"),
        ("y ~ x", "s ~ z", PANEL | {"process": "arma"}, "choices"),
    ],
)
def test_misuse_is_explained(formula, selection, options, words):
    data = selected_series(np.random.default_rng(0), 10, 8, [0, 0.5, 0.7], [0.3, 1, 0], 1, 0)
    with pytest.raises(smb.InputError, match=words):
        smb.dynamic_selection(formula, data, selection, **options)


def test_the_selection_may_be_written_with_the_outcomes_column():
    data = selected_series(np.random.default_rng(0), 10, 8, [0, 0.5, 0.7], [0.3, 1, 0], 1, 0)
    plain, other = (
        quick(smb.dynamic_selection("y ~ x", data, f"{event} ~ z", **PANEL)).params
        for event in ("selected: s", "I(y.notna())")
    )
    assert other.equals(plain)


def test_terms_that_span_the_same_columns_give_the_same_fit():
    data = rounds(np.random.default_rng(0), 40, 10, {"fund": (-1, 0.5, 0.6)})
    data["kind"] = np.where(data.firm % 2, "a", "b")
    plain, change, product, by_kind = (
        quick(smb.dynamic_selection("v ~ rm", data, f"fund ~ {terms}", "firm", "month")).params
        for terms in ("prev + v", "prev + I((v - prev) / 2)", "v:kind", "latent(v) + v:kind")
    )
    assert change["fund.I((v - prev) / 2)"] == pytest.approx(2 * plain["fund.v"], rel=1e-4)
    assert change["fund.prev"] == pytest.approx(plain["fund.prev"] + plain["fund.v"], abs=1e-4)
    assert list(product.index[1:3]) == ["fund.v:kind[a]", "fund.v:kind[b]"]
    assert list(by_kind.index[1:3]) == ["fund.v", "fund.v:kind[T.b]"]


def test_the_data_are_held_to_the_model_of_several_selections():
    events = {"fund": (-1, 0, 0.5), "exit": (-1, 0, -0.5)}
    data = rounds(np.random.default_rng(0), 60, 10, events, exclusive=True)

    def build(rows, **options):
        selection = {"round": "fund ~ v", "sale": "exit ~ v"}
        return smb.dynamic_selection("v ~ rm", rows, selection, "firm", "month", **options)

    with pytest.warns(SpecificationWarning, match="pass exclusive=True"):
        build(data)
    with pytest.warns(SpecificationWarning, match="that no equation selects"):
        build(data.assign(v=data.true), exclusive=True)
    with pytest.raises(smb.InputError, match="Give every indicator"):
        build(data.assign(exit=data.exit.mask(data.fund == 1)), exclusive=True)
    with pytest.warns(SpecificationWarning, match="end with a selected one"):
        build(data[data.groupby("firm").v.bfill().notna()], exclusive=True)


@pytest.mark.slow
def test_few_seen_values_converge_quickly_to_the_truth():
    events = {"fund": (-1.8, 0.35, 0.33)}
    data = rounds(np.random.default_rng(0), 300, 48, events)
    selection = "fund ~ tau + I(v - prev)"
    model = smb.dynamic_selection("v ~ rm", data, selection, "firm", "month", process="random_walk")
    res = model.fit(seed=1)
    assert res.converged
    assert res.diagnostics().inefficiency.max() < 4
    assert (abs(res.params - [*events["fund"], -0.057, 2.8, 0.41]) < 3.5 * res.bse).all()


@pytest.mark.slow
@pytest.mark.parametrize("strides", [(1.0,), (0.3,)])
def test_the_tailored_step_and_the_gibbs_steps_agree(strides, monkeypatch):
    events = {"fund": (-1, 0.5, 0.6), "exit": (-1.3, 0, -0.5)}
    data = rounds(np.random.default_rng(0), 60, 8, events)
    selection = "fund ~ tau + I(v - prev) | exit ~ v"
    model = smb.dynamic_selection(
        "v ~ C(month)", data, selection, "firm", "month", process="random_walk"
    )
    monkeypatch.setattr(chains, "_STRIDES", ())
    gibbs = model.fit(seed=1, ess=800)
    monkeypatch.setattr(chains, "_STRIDES", strides)
    monkeypatch.setattr(chains, "_MOVED", 0)
    assert_same_posterior(model.fit(seed=2, ess=800), gibbs)
