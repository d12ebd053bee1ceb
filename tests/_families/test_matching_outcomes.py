"""What a matching model gives after the fit, against markets that are simulated by brute force."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import smbayes as smb
from smbayes._families.matching import replicating, results
from smbayes._families.matching.floors import lifted
from smbayes._families.matching.likelihood import MarketLikelihood
from smbayes._families.matching.pairs import Pairs
from smbayes._kernels.matching import Floors
from smbayes._workers import Workers
from tests.cases import ignoring
from tests.families import markets

FORMULA, OPTIONS = (
    "m ~ w + size + z | y ~ size + z",
    {"sides": ("bank", "firm"), "market": "market"},
)
ALPHA, BETA, SIGMA, RHO, COUNT = [0.7, 0.8, 0.9], [-0.6, 0.3, 0.5], 1.5, 0.6, 20_000
each_outcome = pytest.mark.parametrize("binary", [False, True])


def greedy(values, one, other, room):
    """Take the best pair that is left, again and again, in each row of values."""
    rows, room = np.arange(len(values)), np.tile(room, (len(values), 1))
    matched = np.zeros(values.shape, dtype=bool)
    for pair in np.argsort(-values, axis=1).T:
        free = (room[rows, one[pair]] > 0) & (room[rows, other[pair]] > 0)
        matched[rows, pair] = free
        room[rows, one[pair]] -= free
        room[rows, other[pair]] -= free
    return matched


def make(count=2, firms=5, binary=False):
    """Two banks in each market take two firms each. `z` is a firm's own."""
    rng = np.random.default_rng(3)
    data = markets(rng, count, 2, firms, 2, [1, 1], [0, 1], 1, 0.5)
    data["z"] = rng.integers(0, 2, (count, firms))[data.market, data.firm]
    data["y"] = (1.0 * (data.y > 0.5)).where(data.m == 1) if binary else data.y
    return data.sample(frac=1, random_state=0)


def known(data, formula=FORMULA):
    """Return a fit whose every draw is the truth."""
    with ignoring(Warning):
        res = smb.matching(formula, data, **OPTIONS).fit(seed=1, draws=10, burn=0, chains=2)
    truth = [*ALPHA, *BETA, *[SIGMA] * (len(res.params) == 8), RHO]
    fit = res._fitted.fit
    run = replace(fit.found, draws=np.tile(truth, (2, 10, 1)))
    return type(res)(replace(res._fitted, fit=replace(fit, found=run)), res.model)


@pytest.fixture(autouse=True)
def _short(monkeypatch):
    monkeypatch.setattr(replicating, "_BUDGET", 4e5)
    monkeypatch.setattr(results, "_PAIRS_A_DRAW", 20_000)


def brute(data, shift=0.0):
    """Return the matches and the values' errors of many markets."""
    errors = np.random.default_rng(0).standard_normal((COUNT, len(data)))
    one = (2 * data.market + data.bank).to_numpy()
    other = one.max() + 1 + (data.market * (data.firm.max() + 1) + data.firm).to_numpy()
    room = np.where(np.arange(other.max() + 1) <= one.max(), 2, 1)
    values = data[["w", "size", "z"]].to_numpy() @ ALPHA + shift + errors
    return greedy(values, one, other, room), errors


def outcomes(data, errors, binary):
    own = RHO * errors + (1 - RHO**2) ** 0.5 * np.random.default_rng(1).standard_normal(
        errors.shape
    )
    index = (BETA[0] + BETA[1] * data["size"] + BETA[2] * data.z).to_numpy()
    return 1.0 * (index + own > 0) if binary else index + SIGMA * own


def test_a_pair_matches_just_above_its_cutoff_also_with_quotas_on_both_sides_and_absent_pairs():
    rng = np.random.default_rng(0)
    for _ in range(20):
        kept = np.eye(4, 5, dtype=bool) | np.eye(4, 5, 1, dtype=bool) | (rng.random((4, 5)) < 0.7)
        agents = rng.permutation(np.array(np.nonzero(kept)) + np.array([[0], [4]]), axis=1)
        size, seen = agents.shape[1], rng.random(agents.shape[1]) < 0.4
        room = np.maximum(np.bincount(agents[:, seen].ravel(), minlength=9), 1)
        values = rng.standard_normal((1, size))
        cutoffs = Pairs(None, None, None, agents, seen).cutoffs(values)
        assert ((values > cutoffs) == greedy(values, *agents, room)).all()
        for nudge in (1e-9, -1e-9):
            moved = np.where(np.eye(size), np.maximum(cutoffs, -99) + nudge, values)
            expected = (nudge > 0) | np.isinf(cutoffs[0])
            assert (greedy(moved, *agents, room).diagonal() == expected).all()


@each_outcome
def test_predictions_and_simulations_match_brute_force(binary):
    res = known(data := make(binary=binary))
    matched, errors = brute(data)
    y, chances = outcomes(data, errors, binary), matched.mean(axis=0)
    assert res.predict().index.equals(data.index)
    assert res.predict().to_numpy() == pytest.approx(chances, abs=0.017)
    assert res.predict(which="outcome").to_numpy() == pytest.approx(y.mean(axis=0), abs=0.04)
    gaps = res.predict(which="conditional") * chances - (y * matched).mean(axis=0)
    assert abs(gaps).max() < 0.04
    made = res.simulate(replications=400, seed=0)
    assert made.y.notna().equals(made.m == 1)
    assert (made.m.unstack(0).groupby([data.market, data.bank]).sum() == 2).all(axis=None)
    assert made.y.mean() == pytest.approx(y[matched].mean(), abs=4 * made.y.sem())
    assert made.y.std() == pytest.approx(y[matched].std(), rel=0.05)


def test_new_markets_take_their_capacities_from_their_matches():
    res, new = known(make()), make(1, 7)
    assert res.predict(new).to_numpy() == pytest.approx(brute(new)[0].mean(axis=0), abs=0.017)
    assert res.simulate(new, seed=0).m.sum() == 4
    assert res.predict({"size": [1], "z": [1]}, which="outcome")[0] == pytest.approx(sum(BETA))
    with pytest.raises(smb.InputError, match="states the capacities"):
        res.predict(new.drop(columns="m"))
    with pytest.raises(smb.InputError, match="fill in the values"):
        res.predict(new.assign(w=new.w.where(new.firm > 0)))


def test_margins_change_one_pair_at_a_time():
    res = known(data := make(1).eval("y = 1.0 * (y > y.median())"))

    def chance(shifts):
        alone = shifts * np.eye(len(data))
        return np.array([brute(data, own)[0][:, at].mean() for at, own in enumerate(alone)])

    low, high = (chance(ALPHA[2] * (z - data.z.to_numpy())) for z in (0, 1))
    slope = ALPHA[0] * (chance(0.1) - chance(-0.1)).mean() / 0.2
    found = res.margins(["w", "z"], which="match").effect
    assert list(found) == pytest.approx([slope, (high - low).mean()], abs=0.008)
    found = res.margins(at={"z": 1}, over="bank", which="match").effect
    assert list(found) == pytest.approx([high[data.bank == b].mean() for b in (0, 1)], abs=0.008)
    beats = stats.norm(0, 2**0.5).cdf
    expected = [(beats(ALPHA[0] * 1e-6) - 0.5) / 1e-6, beats(ALPHA[2]) - 0.5]
    assert list(res.margins(["w", "z"], which="preference").effect) == pytest.approx(expected)
    index = BETA[0] + BETA[1] * data["size"]
    expected = (special.ndtr(index + BETA[2]) - special.ndtr(index)).mean()
    assert res.margins("z").effect.iloc[0] == pytest.approx(expected)


def assert_parts(found, means):
    """`means[g][h]` is the mean outcome of the matches g with the regressor as in h."""
    means, found = np.array(means), found.draws
    expected = means[1, 1] - means[0, 0], np.diff(means, axis=1).mean()
    assert list(found.mean()[:2]) == pytest.approx(expected, abs=0.025)
    assert found.sorting.mean() == pytest.approx(np.diff(means, axis=0).mean(), rel=0.15, abs=0.004)
    assert np.allclose(found.total, found.influence + found.sorting)
    assert np.allclose(found.sorting, found.iloc[:, 3:].sum(axis=1))


@each_outcome
def test_an_agent_with_either_value_has_the_outcomes_of_brute_force(binary):
    res, means = known(data := make(binary=binary)), np.zeros((2, 2))
    for _, own in data.groupby(["market", "bank"]):
        mine = data.index.isin(own.index)
        worlds = [data.assign(size=data["size"].mask(mine, size)) for size in (-1, 1)]
        for row, (matched, errors) in zip(means, map(brute, worlds), strict=True):
            row += [outcomes(h, errors, binary)[matched & mine].mean() / 4 for h in worlds]
    assert_parts(res.decompose("size", (-1, 1)), means)


@pytest.mark.slow
def test_a_pair_with_either_value_has_the_outcomes_of_brute_force():
    data = make(1)
    res, sums = known(data := data.assign(z=data.z + data.w / 9)), np.zeros((2, 2))
    for at in range(len(data)):
        for row, z in zip(sums, (0, 1), strict=True):
            world = data.assign(z=data.z.mask(np.arange(len(data)) == at, z))
            matched, errors = brute(world)
            row += matched[:, at].sum(), outcomes(world, errors, False)[:, at] @ matched[:, at]
    found = res.decompose("z", (0, 1)).effect
    assert found.total == pytest.approx(np.diff(sums[:, 1] / sums[:, 0])[0], abs=0.025)
    assert found.influence == pytest.approx(BETA[2])


@each_outcome
def test_two_groups_of_matches_differ_as_in_brute_force(binary):
    data = make(binary=binary)
    res = known(data := data.assign(size=2.0 * data.bank))
    matched, errors = brute(data)
    worlds = [outcomes(data.assign(size=size), errors, binary) for size in (0, 2)]
    groups = [matched & (data.bank == bank).to_numpy() for bank in (0, 1)]
    found = res.decompose("size", groups=(0, 2))
    assert_parts(found, [[y[own].mean() for y in worlds] for own in groups])
    assert np.allclose(res.decompose("size", groups=1).effect, found.effect)
    if not binary:
        expected = SIGMA * RHO * np.diff([errors[own].mean() for own in groups])[0]
        assert found.effect["sorting on unobservables"] == pytest.approx(expected, abs=0.02)


def test_a_transformed_outcome_keeps_its_transform_in_its_name():
    res = known(make().eval("sales = exp(y)"), "m ~ w + size + z | np.log(sales) ~ size + z")
    assert list(res.simulate(seed=0)) == ["m", "np.log(sales)"]
    assert "mean of np.log(sales)" in res.decompose("z").title


def test_regressors_that_only_matches_have_are_reported():
    data = make()
    res = known(data.assign(x=data.z.where(data.m == 1)), "m ~ w + size + z | y ~ size + x")
    with pytest.raises(smb.InputError, match="needed on the pairs that did not match"):
        res.decompose("size")
    with pytest.warns(ValueWarning, match="no value on 12 pairs"):
        res.simulate(seed=0)


def test_the_outcomes_condition_holds_for_any_pair_that_would_match():
    res = known(data := make(4), FORMULA + " if m == 1 and firm > 0")
    assert res.predict(which="outcome").notna().equals(data.firm > 0)
    assert res.margins("size").nobs == (data.firm > 0).sum()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda res: res.decompose("sise"), "Did you mean 'size'"),
        (lambda res: res.decompose("size", (1, 1)), "two different values"),
        (lambda res: res.decompose("size", (0, 1), groups=0), "not both"),
        (lambda res: res.decompose("size", groups=99), "No match has size > 99"),
        (lambda res: res.margins(which="preference"), "is for effects"),
        (lambda res: res.margins("w", which="match", method="eyex"), "only method='dydx'"),
        (lambda res: res.margins("w"), "does not enter"),
        (lambda res: res.marginal_likelihood(), "Use loo"),
        (lambda res: res.loo(), "only one"),
    ],
)
def test_misuse_is_explained(call, words):
    with pytest.raises(smb.InputError, match=words):
        call(known(make(1)))


def brute_likelihoods(data, params, binary):
    """Average each market's outcomes' likelihood over the simulations that give its matching."""
    index = data[["w", "size", "z"]].to_numpy() @ (params[:3] - ALPHA)
    (matched, errors), seen, rho = brute(data, index), (data.m == 1).to_numpy(), params[-1]
    index = (params[3] + params[4] * data["size"] + params[5] * data.z).to_numpy()
    y, left = data.y.to_numpy(), (1 - rho**2) ** 0.5
    if binary:
        each = special.ndtr((2 * y - 1) * (index + rho * errors) / left)
    else:
        each = stats.norm.pdf(y, index + params[6] * rho * errors, params[6] * left)
    each = np.where(np.isnan(y), 1, each) * (matched == seen)
    found = np.array([each[:, data.market == m].prod(axis=1) for m in np.unique(data.market)])
    return np.log(found.mean(axis=1)), stats.sem(found, axis=1) / found.mean(axis=1)


@each_outcome
def test_a_markets_likelihood_matches_brute_force(binary):
    data = make(3, 4, binary)
    data.loc[data.m.idxmax(), "y"] = np.nan
    res = known(data)
    params, posterior = res.params.to_numpy() + np.array([[0], [-0.2]]), res.model._posterior
    points = posterior.unreport(params)
    with Workers() as workers:
        found = MarketLikelihood(posterior, points[0], np.random.default_rng(0), workers)
        found = special.logsumexp(found.at(points, workers), axis=1) - np.log(8)
    for own, logs in zip(params, found, strict=True):
        expected, errors = brute_likelihoods(data, own, binary)
        assert (abs(logs - expected) < 4 * np.hypot(errors, 0.02)).all()


@each_outcome
def test_the_gradient_with_floors_is_that_of_the_density(binary):
    data, rng = make(binary=binary), np.random.default_rng(0)
    data.loc[data.m.idxmax(), "y"] = np.nan
    with ignoring(Warning):
        plain = smb.matching(FORMULA, data, **OPTIONS)._posterior
    banks = plain.markets.matched.agents[0].astype(np.int64)
    matches = np.flatnonzero(banks < 3)
    floors = Floors(np.arange(3), np.array([1.0, 2, 3]), matches, banks[matches])
    posterior, (point, scores, _, work) = plain.with_floors(floors), plain.start(rng)
    state, size = np.r_[point, lifted(plain, floors, point, scores, rng)], len(point)
    assert posterior.scores(point, state[size:], work) == pytest.approx(scores)

    def height(at):
        """The density of the scores, times the floors' and a numerical Jacobian."""
        own, latent = at[:size], at[size:]
        moved = [posterior.scores(own, latent + h, work) for h in 1e-4 * np.eye(8, len(latent))]
        back = [posterior.scores(own, latent - h, work) for h in 1e-4 * np.eye(8, len(latent))]
        logs = plain.logs(own, posterior.scores(own, latent, work)[None], work).sum()
        gaps = work.by_agent[0, :3] - latent[8:]
        return logs + np.linalg.slogdet(np.subtract(moved, back))[1] - floors.rates @ gaps

    steps = 1e-4 * np.eye(len(state))
    expected = np.array([height(state + h) - height(state - h) for h in steps]) / 2e-4
    found = posterior.gradients(point, state[None, size:], work, 1e-9)[0]
    flat = plain.gradients(point, scores[None], work, 1e-9)[0, :size]
    logs = [
        plain.logs(point + h, scores[None], work).sum()
        for h in [*steps[:size, :size], *-steps[:size, :size]]
    ]
    expected[:size] += flat - np.subtract(*np.split(np.array(logs), 2)) / 2e-4  # the prior's
    assert found == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
def test_compare_prefers_the_true_terms_and_refuses_other_markets():
    data = make(30, 4)
    with ignoring(Warning):
        fits = {
            name: smb.matching(formula, data, **OPTIONS).fit(seed=1, draws=300, chains=2)
            for name, formula in {"true": "m ~ w | y ~ size", "wrong": "m ~ z | y ~ size"}.items()
        }
        other = smb.matching("m ~ w | y ~ 1", data.assign(y=-data.y), **OPTIONS).fit(draws=9)
        found = smb.compare(fits)
    assert found.table.elpd_diff["wrong"] < -2 * found.table.se_diff["wrong"]
    assert "30 markets" in str(found)
    with pytest.raises(smb.InputError, match="different outcomes"):
        smb.compare(fits["true"], other)


@pytest.mark.slow
def test_loo_matches_refitting_without_a_market():
    data, formula = make(40, 4), "m ~ w | y ~ size + z"
    found = smb.matching(formula, data, **OPTIONS).fit(seed=1).loo()
    assert found.nse < 0.4
    for market in range(3):
        rest = smb.matching(formula, data[data.market != market], **OPTIONS).fit(seed=1)
        draws = np.insert(rest.draws.sample(150, random_state=0).to_numpy(), [1, 1], 0, axis=1)
        own = data[data.market == market].assign(market=0)
        each = np.exp([brute_likelihoods(own, params, False)[0][0] for params in draws])
        error = np.hypot(stats.sem(each) / each.mean(), 0.03)
        assert found.pointwise[market] == pytest.approx(np.log(each.mean()), abs=4 * error)


def test_a_file_of_the_release_predicts_matches_and_asks_for_a_refit_for_outcomes():
    res = smb.load(Path(__file__).parents[1] / "data" / "version2_matching.smb")
    matches = res.model._posterior.matches
    assert res.predict().sum() == pytest.approx(matches, rel=0.01)
    assert isinstance(res.margins("*", which="preference").effect, pd.Series)
    for call in (res.simulate, res.margins, lambda: res.decompose("w")):
        with pytest.raises(smb.InputError, match="Refit"):
            call()
