"""What follows a fit of dynamic selection, against quadrature, statsmodels and simulation."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from tests.cases import DATA, ignoring, quick
from tests.families import rounds, selected_series

FIRMS = {"groups": "firm", "time": "month"}
FUND = {"fund": (-1.5, 0.5, 0.6)}
BOTH = FUND | {"exit": (-1.5, 0.3, -0.5)}
CHANGE = "fund ~ tau + I(v - prev)"


def build(data, selection=CHANGE, formula="v ~ rm", **options):
    options = {"process": "random_walk"} | FIRMS | options
    return smb.dynamic_selection(formula, data, selection, **options)


@functools.cache
def funded():
    data = rounds(np.random.default_rng(0), 100, 16, FUND)
    data = data.sample(frac=1, random_state=0)
    return data, quick(build(data), draws=100, burn=20, chains=2)


def by_quadrature(rows, p, exclusive):
    """Return a firm's log likelihood, by filtering on a grid."""
    grid, points, mass = np.linspace(-8, 8, 201), rows.v.to_numpy()[:1], np.ones(1)
    for row in rows.iloc[1:].itertuples():
        now = grid if np.isnan(row.v) else np.array([row.v])
        mean = p["v.Intercept"] + p["v.rm"] * row.rm + p["v.lag(v)"] * points[:, None]
        error = (now - mean) / p["sigma(v)"]
        step = stats.norm.pdf(error) / p["sigma(v)"] * (grid[1] - grid[0] if len(now) > 1 else 1)
        indices = {
            "fund": p["fund.tau"] * row.tau + p["fund.I(v - prev)"] * (now - row.prev),
            "exit": p["exit.v"] * now + p["exit.v:tau"] * now * row.tau,
        }
        for name in ["fund"] if exclusive and row.fund else indices:
            rho, sign = p[f"rho({name},v)"], 2 * getattr(row, name) - 1
            index = p[f"{name}.Intercept"] + indices[name] + rho * error
            step = step * special.ndtr(sign * index / np.sqrt(1 - rho**2))
        points, mass = now, mass @ step
    return np.log(mass.sum())


@pytest.mark.parametrize("exclusive", [False, True])
def test_each_units_likelihood_matches_quadrature(exclusive):
    data = rounds(np.random.default_rng(1), 15, 8, BOTH, exclusive=exclusive)
    options = {"process": "ar", "cov": "unstructured", "exclusive": exclusive}
    res = quick(build(data, [CHANGE, "exit ~ v + v:tau"], **options), chains=1)
    values = [-1.2, 0.5, 0.6, -1.4, -0.3, 0.4, -0.05, 2, 0.9, 0.45, 0.4, -0.3]
    params = pd.Series(values, res.params.index)
    exact = [by_quadrature(rows, params, exclusive) for _, rows in data.groupby("firm")]
    point = res.model._layout.unreport(params.to_numpy()[None])[0]
    found = np.array([res._evidence._logs(point, 300, seed)[0] for seed in range(20)])
    assert found.std(axis=0).max() < 0.05
    assert (abs(found.mean(axis=0) - exact) < 5 * found.std(axis=0) / 20**0.5 + 1e-6).all()


def test_with_one_step_for_each_unit_the_evidence_is_that_of_a_heckman_model():
    data = selected_series(np.random.default_rng(1), 100, 2, [0, 0.5, 0.7], [0.3, 1, 0], 1, 0.6)
    prior = smb.Prior(smb.Normal(0.2, 1), smb.LKJ(2), smb.Normal(1, 0.5))
    res = smb.dynamic_selection("y ~ x", data, "s ~ z", "unit", "t", prior=prior).fit(seed=1)
    second = data.assign(lag=data.groupby("unit").y.shift()).query("t == 1")
    plain = smb.system("s ~ z | y ~ x + lag if s", second, prior=prior).fit(seed=1)
    ours, theirs = res.marginal_likelihood(), plain.marginal_likelihood()
    assert abs(ours.value - theirs.value) < 4 * np.hypot(ours.nse, theirs.nse)
    assert res.loo().elpd == pytest.approx(plain.loo().elpd, abs=0.6)
    with pytest.raises(smb.InputError, match="first outcome"):
        smb.compare(res, plain)


@pytest.mark.slow
def test_comparison_finds_the_selection_and_the_scale_of_the_outcome():
    data = rounds(np.random.default_rng(2), 100, 16, FUND).eval("price = exp(v)")
    fits = {
        "true": build(data, "fund ~ tau + I(np.log(price) - prev)", "np.log(price) ~ rm"),
        "at random": build(data, "fund ~ tau", "np.log(price) ~ rm", cov="independent"),
        "levels": build(data, "fund ~ tau", "price ~ rm", cov="independent"),
    }
    with ignoring(Warning):
        fits = {name: model.fit(seed=1) for name, model in fits.items()}
        found = smb.compare(fits)
        assert found.table.log_ml.is_monotonic_decreasing
        assert found.loo().elpd.is_monotonic_decreasing
    own = fits["true"].marginal_likelihood()
    jacobian = -data.query("month > 0").v.sum()
    assert found.table.log_ml["true"] == pytest.approx(own.value + jacobian, abs=0.1)
    for method in ("bridge", "laplace"):
        assert fits["true"].marginal_likelihood(method).value == pytest.approx(own.value, abs=0.15)


def test_fits_of_other_data_are_not_compared():
    data = rounds(np.random.default_rng(3), 15, 8, BOTH)
    first = quick(build(data))
    others = [
        build(data.assign(v=data.v + 0.1 * (data.month > 3))),
        build(data.query("month < 7")),
        build(data, [CHANGE, "exit ~ tau"]),
    ]
    for other in others:
        with pytest.raises(smb.InputError, match="different"):
            smb.compare(first, quick(other))


def test_a_single_series_is_held_out_gap_by_gap():
    data = selected_series(np.random.default_rng(2), 1, 40, [0, 0.5, 0.7], [0.3, 1, 0.5], 1, 0)
    res = quick(smb.dynamic_selection("y ~ x", data, "s ~ z + y", time="t"), draws=60, chains=2)
    with ignoring(Warning):
        assert list(res.loo().pointwise.index) == list(data.query("t > 0 and (s or t == 39)").t)


def test_the_corrected_index_follows_the_truth_and_the_naive_one_does_not():
    data, res = funded()
    truth = data.groupby("month").true.mean()
    for kind, expected in (("change", truth - truth[0]), ("level", truth)):
        table = res.outcome_index(kind)
        assert (abs(table.corrected - expected) < 3.5 * table.sd + 1e-12).all()
        assert (table.naive - expected)[1:].mean() > 5 * table.sd.mean()
    seen = data.groupby("month").v
    np.testing.assert_allclose(table.naive, seen.mean())
    np.testing.assert_allclose(
        table.naive_upper, seen.mean() + seen.sem() * stats.t.ppf(0.975, seen.count() - 1)
    )


def test_the_naive_index_is_the_weighted_repeat_sales_regression():
    data, res = funded()
    seen = data.dropna().sort_values(["firm", "month"])
    again = seen.firm.duplicated().to_numpy()
    dummies = pd.get_dummies(seen.month, dtype=float).diff().iloc[:, 1:]
    peer = sm.WLS(seen.v.diff()[again], dummies[again], 1 / seen.month.diff()[again]).fit()
    table = res.outcome_index(alpha=0.1).loc[1:]
    np.testing.assert_allclose(table.naive, peer.params)
    np.testing.assert_allclose(table[["naive_lower", "naive_upper"]], peer.conf_int(0.1))


def test_an_index_keeps_the_order_of_time_and_is_not_cumulated_over_a_hole():
    data, names = rounds(np.random.default_rng(3), 30, 6, FUND), list("fdbeca")
    months = pd.Categorical.from_codes(data.month, names, ordered=True)
    assert list(quick(build(data.assign(month=months))).outcome_index().index) == names
    apart = quick(build(data.assign(month=data.month + 7 * (data.firm % 2))))
    assert len(apart.outcome_index("level")) == 12
    with pytest.raises(smb.InputError, match="change into 7"):
        apart.outcome_index()


def test_predictions_are_of_their_own_rows():
    data, res = funded()
    rows, p = data.query("month > 0").sort_values(["firm", "month"]), res.params
    path = res.path()["mean"].drop(0, level="month")
    np.testing.assert_allclose(res.predict()[rows.index], path, atol=1e-12)
    gap = [rows.firm, rows.prev]
    forecast = rows.prev + (p["v.Intercept"] + p["v.rm"] * rows.rm).groupby(gap).cumsum()
    error = 4 * (res.bse["v.Intercept"] * 15 + res.bse["v.rm"] * 0.3) / 50**0.5
    np.testing.assert_allclose(res.predict(which="forecast")[rows.index], forecast, atol=error)
    chance, seen = res.predict(which="probability"), rows.query("fund == 1")
    index = p["fund.Intercept"] + p["fund.tau"] * seen.tau
    index += p["fund.I(v - prev)"] * (seen.v - seen.prev)
    np.testing.assert_allclose(chance[seen.index], special.ndtr(index), atol=0.03)
    for ask in (res.predict, res.simulate):
        with pytest.raises(smb.InputError, match="no exog"):
            ask(data)


def moments(data):
    rows = data[data.v.notna()]
    change = (data.v - data.prev).fillna(0)
    parts = [data.fund, data.exit, data.fund * data.exit, data.tau, change * data.fund, change**2]
    assert len(rows) == (data.fund + data.exit > 0).sum()
    return pd.concat(parts, axis=1)


@pytest.mark.parametrize("exclusive", [False, True])
def test_replications_match_an_independent_simulation(exclusive, monkeypatch):
    options = {"beta": 0, "rhos": [0.5, -0.4], "exclusive": exclusive}
    data = rounds(np.random.default_rng(4), 300, 12, BOTH, **options)
    model = build(data, f"{CHANGE} | exit ~ ...", "v ~ 1", cov="unstructured", exclusive=exclusive)
    res = quick(model, chains=1, draws=4)
    truth = np.array([*BOTH["fund"], *BOTH["exit"], -0.057, 0.41, *options["rhos"]])
    monkeypatch.setattr(type(res), "_some_params", lambda *_: truth)
    ours = res.simulate(replications=20, seed=1)
    firm = data.firm[ours.index.get_level_values(1)].to_numpy()
    ours = moments(ours).groupby([ours.index.get_level_values(0), firm]).mean()
    other = rounds(np.random.default_rng(5), 6000, 12, BOTH, **options).query("month > 0")
    theirs = moments(other).groupby(other.firm).mean()
    assert (abs(ours.mean() - theirs.mean()) <= 4 * np.hypot(ours.sem(), theirs.sem())).all()


def test_a_replication_has_its_own_history():
    data = funded()[0].eval("price = exp(v)").eval("paid = exp(prev)")
    selection = "fund ~ np.log(tau) + I(np.log(price) - np.log(paid))"
    made = quick(build(data, selection, "np.log(price) ~ rm"), chains=1).simulate(seed=1)
    made = made.set_axis(["fund", "v", "tau", "paid"], axis=1).join(data[["firm", "month"]])
    whole = pd.concat([data.query("month == 0"), made]).sort_values(["firm", "month"])
    last = whole[["v", "month"]].where(whole.fund == 1).ffill().shift().loc[made.index]
    np.testing.assert_allclose(made.paid, np.exp(last.v))
    np.testing.assert_allclose(made.tau, (made.month - last.month) / 12)


def test_a_single_series_has_its_own_history_too():
    data = rounds(np.random.default_rng(0), 1, 150, FUND, drift=0)
    res = quick(build(data, groups=None), chains=1)
    assert list(res.simulate(seed=1)) == ["fund", "v", "tau", "prev"]


def test_a_last_value_that_was_not_shifted_gets_a_warning():
    data = rounds(np.random.default_rng(0), 30, 10, FUND)
    with pytest.warns(SpecificationWarning, match="'prev' holds the row's own outcome"):
        build(data.assign(prev=data.groupby("firm").v.ffill()))


def test_other_columns_from_the_history_are_not_silently_replicated():
    data = rounds(np.random.default_rng(0), 100, 16, FUND)
    data["count"] = data.groupby("firm").fund.cumsum() - data.fund
    data["market"] = data.groupby(["firm", "count"]).rm.cumsum()
    data["square"] = data.tau**2
    fits = {z: quick(build(data, f"fund ~ {z}"), chains=1) for z in ("count", "square", "market")}
    with pytest.raises(smb.InputError, match="'count' changes only after a selection"):
        fits["count"].simulate()
    with pytest.raises(smb.InputError, match="'square' is a function of the time since"):
        fits["square"].simulate()
    with pytest.warns(SpecificationWarning, match="foretells the next value of 'market'"):
        fits["market"].simulate()


def test_a_replication_ends_at_an_event_that_ends_the_units():
    data = rounds(np.random.default_rng(6), 60, 10, BOTH)
    data = data[data.groupby("firm").exit.cumsum() == data.exit]
    res = quick(build(data, [CHANGE, "exit ~ 1"]), chains=1)
    with pytest.warns(SpecificationWarning, match="rows end at 'exit'"):
        made = res.simulate(seed=1)
    exits = made.exit.fillna(0)
    assert made.fund.isna().equals(exits.groupby(data.firm).cumsum() > exits)
    assert made.fund.isna().any()


def test_several_selections_are_saved_whole(tmp_path):
    data = rounds(np.random.default_rng(3), 15, 8, BOTH, exclusive=True)
    res = quick(build(data, [CHANGE, "exit ~ v"], exclusive=True))
    res.save(tmp_path / "fit")
    again = smb.load(tmp_path / "fit")
    assert again.simulate(seed=1).equals(res.simulate(seed=1))
    assert again.outcome_index().equals(res.outcome_index())
    assert quick(again.model).draws.equals(res.draws)


def test_a_fit_of_the_last_release_predicts_simulates_and_is_weighed():
    res = smb.load(DATA / "version2_dynamic_selection.smb")
    assert list(res.simulate(seed=1)) == ["s", "y"]
    assert res.predict().notna().all()
    assert res.outcome_index().corrected.notna().all()
    with ignoring(Warning):
        found = smb.compare(res, quick(res.model, draws=100), method="loo").table.elpd
    assert np.ptp(found) < 3
