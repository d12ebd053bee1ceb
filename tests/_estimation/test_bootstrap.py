"""The bootstrap, held to refits of resampled frames and to the sandwich."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import smbayes as smb
from smbayes._effects import averaging
from smbayes._errors import InputError
from tests.cases import ignoring
from tests.test_fit_all import backend

SELECTION = "a ~ x + z | y ~ x if a"


def sample(size=400):
    rng = np.random.default_rng(5)
    x, z, u, v = rng.standard_normal((4, size))
    firm = np.arange(size) % (size // 5)
    shock = rng.standard_normal(size // 5)[firm]
    y, w = 1 + x + 0.4 * u + v + shock, z + u
    columns = {"x": x, "z": z, "y": y, "w": w, "firm": firm, "a": 1 * (0.5 + w + 0.3 * x > 0)}
    columns |= {"b": 1 * (y > 1), "r": np.digitize(y, [0, 2]), "n": rng.integers(1, 4, size)}
    columns |= {"weight": rng.uniform(1, 4, size // 5)[firm], "stratum": firm % (size // 10)}
    return pd.DataFrame(columns | {"town": firm // 2, "holed": np.where(u > 1.3, np.nan, x)})


DATA = sample()


def boot(model, reps=60, seed=1, groups=None, **options):
    kwds = {"reps": reps} | ({} if groups is None else {"groups": groups})
    options = {"method": "mle", "disp": False} | options
    return model.fit(cov_type="bootstrap", cov_kwds=kwds, seed=seed, **options)


def stream(number):
    return np.random.default_rng(np.random.SeedSequence(1, spawn_key=(number,)))


def resampled(data, number, by=None):
    """Copy out the rows or the groups of one resample, and give each copy a firm of its own."""
    if by is None:
        return data.iloc[stream(number).integers(len(data), size=len(data))].reset_index(drop=True)
    count = data[by].nunique()
    drawn = enumerate(stream(number).integers(count, size=count))
    parts = [
        data[data[by] == g].assign(firm=lambda d, at=at: d.firm + 1000 * at) for at, g in drawn
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    ("formula", "options", "groups"),
    [
        (SELECTION, {}, None),
        (SELECTION, {}, "firm"),
        ("oprobit(r) ~ x", {}, None),
        ("w ~ z + x | b ~ x + w", {}, None),
        ("a ~ z | y ~ x + latent(a)", {}, None),
        ("b ~ holed + z", {"missing": "impute"}, None),
        ("b ~ x", {"sampling_weights": "weight"}, "firm"),
        ("b ~ x", {"freq_weights": "n"}, "firm"),
        ("b ~ x", {"groups": "firm"}, None),
        ("y ~ x", {"groups": "firm", "mundlak": True}, "town"),
    ],
)
def test_replicates_are_the_fits_of_resampled_frames(formula, options, groups):
    with ignoring(ValueWarning):
        res = boot(model := smb.system(formula, DATA, **options), 3, groups=groups)
    plain = model.fit(method="mle")
    assert (res.params == plain.params).all()
    for number in (0, 2):
        frame = resampled(DATA, number, groups or options.get("groups"))
        refit = smb.system(formula, frame, **options).fit(method="mle")
        assert abs((res.replicates.loc[number] - refit.params) / plain.bse).max() < 2e-3
    np.testing.assert_allclose(res.cov_params(), res.replicates.cov())


@pytest.mark.parametrize("formula", [SELECTION, "w ~ z + x | b ~ x + w", "w ~ z + x | y ~ x + w"])
@pytest.mark.parametrize("rare", ["", " + rare"])
def test_two_steps_are_both_repeated(formula, rare):
    """The first resample lacks the rare dummy, and in others it may separate the probit."""
    undrawn = DATA.drop(stream(0).integers(len(DATA), size=len(DATA)))
    data = DATA.assign(rare=1 * DATA.index.isin(undrawn.groupby(["a", "b"]).head(1).index))
    text = " | ".join(part.replace(" x", f" x{rare}", 1) for part in formula.split(" | "))
    with ignoring(Warning):
        res = boot(model := smb.system(text, data), 6, method="twostep", use_t=True)
        plain = model.fit(method="twostep", use_t=True)
        assert (res.params == plain.params).all() and "formula" not in str(res.summary())
        assert len(res.replicates) == 6 and res.replicates.isna().any(axis=None) == bool(rare)
        for number, own in res.replicates.iterrows():
            frame = resampled(data, number)
            if "if" in formula and frame.rare.any() and not frame.rare[frame.a == 1].any():
                continue
            refit = smb.system(text if frame.rare.any() else formula, frame)
            refit = refit.fit(method="twostep", use_t=True)
            gaps = (own - refit.params) / plain.bse
            assert abs(gaps).max() < (0.05 if rare and not frame.rare.any() else 1e-3)
        assert res.get_margeff().replicates.shape[0] == 6


def test_a_resample_without_the_only_instrument_fails():
    data = DATA.assign(z=1 * DATA.index.isin(DATA.w.nlargest(3).index))
    with ignoring(Warning):
        res = boot(smb.iv("y ~ x + [w ~ z]", data), method="twostep")
    assert len(res.replicates) == sum(resampled(data, at).z.any() for at in range(60)) < 60


def agrees(res, sandwich, reps):
    """Four Monte Carlo errors of an s.d."""
    assert abs(res.bse / sandwich.bse - 1).max() < 4 / np.sqrt(2 * reps)


def test_frequency_weights_resample_observations():
    data = DATA.assign(n=5 * DATA.n)
    model = smb.ols("y ~ x", data, freq_weights="n")
    agrees(boot(model, 300), model.fit(method="mle", cov_type="HC0"), 300)


@pytest.mark.parametrize("fpc", [None, "N"])
def test_a_survey_agrees_with_linearisation(fpc):
    """With two PSUs to a stratum, a naive bootstrap would give half the variance."""
    data = DATA.assign(N=np.where(DATA.stratum < 5, 2, 4))
    survey = smb.Survey(weights="weight", strata="stratum", psu="firm", fpc=fpc)
    model = smb.ols("y ~ x", data, survey=survey, subset=data.firm % 7 > 0)
    res, linearised = boot(model, 300), model.fit(method="mle")
    agrees(res, linearised, 300)
    assert res.use_t and (res.params == linearised.params).all()
    assert res.wald_test("x = 1").df_denom == 40
    assert "Rao and Wu" in " ".join(str(smb.etable([res])).split())
    with pytest.raises(InputError, match="Survey's PSUs"):
        boot(model, groups="town")


@pytest.fixture(scope="module")
def probit():
    return boot(smb.probit("b ~ x + z", DATA), 200, groups="firm")


def test_clusters_agree_with_the_sandwich_and_the_tables_say_what_they_hold(probit):
    agrees(
        probit, probit.model.fit(method="mle", cov_type="cluster", cov_kwds={"groups": "firm"}), 200
    )
    np.testing.assert_allclose(probit.conf_int()[1], probit.params + 1.959964 * probit.bse)
    np.testing.assert_allclose(probit.pvalues, 2 * stats.norm.sf(abs(probit.tvalues)))
    margins = probit.get_margeff()
    summary, effects, table = (
        " ".join(str(own).split())
        for own in (probit.summary(), margins.summary(), smb.etable([probit, margins]))
    )
    assert "resample 80 clusters of firm" in summary and "not percentiles" in summary
    assert "200 bootstrap replicates" in effects and "delta" not in effects + table
    assert "bootstrap standard errors from 200 resamples of 80 clusters of firm" in table


def test_effects_are_computed_at_each_replicate(probit):
    design = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.z])
    each = probit.replicates
    index = design @ each.to_numpy().T
    slopes = stats.norm.pdf(index).mean(axis=0) * each.x
    margins, usual = probit.get_margeff(), probit.model.fit(method="mle").get_margeff()
    np.testing.assert_allclose(margins.replicates.x, slopes, rtol=1e-6)
    np.testing.assert_allclose(margins.margeff_se[0], slopes.std(), rtol=1e-5)
    np.testing.assert_allclose(margins.margeff, usual.margeff)
    errors = stats.norm.cdf(index[:5]).std(axis=1, ddof=1)
    np.testing.assert_allclose(probit.get_prediction(DATA[:5]).se, errors)
    np.testing.assert_allclose(probit.nlcom(lambda p: p.z / p.x).bse, (each.z / each.x).std())
    np.testing.assert_allclose(probit.t_test("x = z").sd, (each.x - each.z).std())
    with pytest.warns(ValueWarning, match="long tails"):
        probit.nlcom(lambda p: p.x / (p.z - probit.params.z + 0.01))


def test_sampled_rows_keep_the_estimate_and_the_error(monkeypatch):
    res = boot(smb.probit("b ~ x + C(n)", sample(3000)), 100)
    exact = res.get_margeff()
    monkeypatch.setattr(averaging, "_BUDGET", 1e-4)
    quick = res.get_margeff()
    assert "exact at the estimates" in " ".join(str(quick.summary()).split())
    np.testing.assert_allclose(quick.margeff, exact.margeff)
    np.testing.assert_allclose(quick.margeff_se, exact.margeff_se, rtol=0.04)


def test_the_seed_settles_the_replicates():
    model = smb.ols("y ~ x", DATA)
    first = boot(model, seed=None)
    with joblib.parallel_config("threading"):
        assert boot(model, seed=first.seed, n_jobs=3).replicates.equals(first.replicates)
    assert not boot(model, seed=None).replicates.equals(first.replicates)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["loky", "dask"])
def test_other_processes_give_the_same_replicates(name):
    model = smb.system(SELECTION, DATA)
    with backend(name):
        spread = boot(model)
    assert spread.replicates.equals(boot(model, n_jobs=1).replicates)


def test_least_squares_rescales_only_sigma():
    model = smb.ols("y ~ x", DATA)
    ratio = boot(model, use_t=True).replicates / boot(model).replicates
    np.testing.assert_allclose(ratio, np.tile([1, 1, np.sqrt(400 / 398)], (60, 1)))


@pytest.mark.parametrize("reference", ["", ", Treatment(0)"])
def test_an_absent_level_costs_only_the_coefficients_that_need_it(reference):
    data = DATA.assign(g=np.where(DATA.index < 2, 0 if reference else 9, 1 + DATA.firm % 2))
    with pytest.warns(ValueWarning, match="Some resamples do not determine"):
        res = boot(smb.ols(f"y ~ x + C(g{reference})", data))
    frames = [resampled(data, number) for number in range(60)]
    present = np.array([frame.g.nunique() == 3 for frame in frames])
    slopes = [smf.ols("y ~ x + C(g)", frame).fit().params.x for frame in frames]
    np.testing.assert_allclose(res.replicates.x, slopes, atol=1e-4)
    rare = res.params.index[2]
    assert (res.replicates[rare].notna() == present).all() and not present.all()
    assert res.replicates.Intercept.notna().all() == (not reference)
    np.testing.assert_allclose(res.bse, res.replicates.std())
    np.testing.assert_allclose(res.nlcom(lambda p: p[rare]).bse, res.bse[rare])
    margins = res.get_margeff()
    np.testing.assert_allclose(margins.bse, res.bse[margins.bse.index], rtol=1e-6)


def test_separation_in_a_resample_inflates_no_error():
    ones, zeros = DATA.index[DATA.b == 1][:8], DATA.index[DATA.b == 0][:2]
    data = DATA.assign(rare=1 * DATA.index.isin([*ones, *zeros]))
    with pytest.warns(ValueWarning, match="do not determine 'rare'"):
        res = boot(model := smb.probit("b ~ x + rare", data))
    frames = [resampled(data, number) for number in range(60)]
    mixed = np.array([frame.b[frame.rare == 1].nunique() == 2 for frame in frames])
    assert (res.replicates.rare.notna() == mixed).all() and not mixed.all()
    assert res.bse.rare < 1.5 * model.fit(method="mle").bse.rare
    frame = frames[first := np.argmin(mixed)]
    limit = smf.probit("b ~ x", frame[frame.rare == 0]).fit(disp=0)
    assert res.replicates.x[first] == pytest.approx(limit.params.x, abs=1e-4)


def test_failures_are_counted_and_too_many_are_refused():
    def with_level(rows):
        data = DATA.assign(r=np.where(DATA.index < rows, 1, 2 * DATA.b))
        return data, smb.system("oprobit(r) ~ x", data)

    data, model = with_level(2)
    lost = sum(1 not in resampled(data, number).r.to_numpy() for number in range(60))
    with pytest.warns(ValueWarning, match=f"{lost} of 60 .* a level of 'r' was absent"):
        res = boot(model)
    assert len(res.replicates) == 60 - lost and f"{60 - lost} of 60" in str(res.summary())
    with pytest.raises(InputError, match="replicates failed"):
        boot(with_level(1)[1])


def test_a_correlation_at_its_limit_is_a_failure():
    data = DATA[:80].assign(y=lambda d: d.y * 0.33 + d.w - d.z)
    with ignoring(Warning), pytest.raises(InputError, match="a correlation ran to 1 or -1"):
        boot(smb.system(SELECTION, data), 20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "auto"}, "Pass method='mle'"),
        ({"cov_kwds": {"reps": 1}}, "reps must be a whole number"),
        ({"cov_kwds": {"reps": 10**12}}, "fewer reps"),
        ({"cov_kwds": {"seed": 1}}, "takes reps and groups"),
        ({"cov_kwds": {"groups": ["firm", "n"]}}, "one kind"),
        ({"cov_kwds": {"groups": "none"}}, "no column"),
        ({"maxiter": 0}, "needs an estimate from the whole sample"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        smb.probit("b ~ x", DATA).fit(**{"method": "mle", "cov_type": "Bootstrap"} | options)


def test_it_is_saved_with_its_replicates(probit, tmp_path):
    probit.save(tmp_path / "whole.smb")
    probit.save(tmp_path / "bare.smb", remove_data=True)
    loaded = [smb.load(tmp_path / name) for name in ("whole.smb", "bare.smb")]
    for other in [*loaded, pickle.loads(pickle.dumps(probit))]:
        assert other.replicates.equals(probit.replicates) and other.seed == 1
        assert str(other.summary()) == str(probit.summary())
        assert (other.get_prediction(DATA[:3]).se == probit.get_prediction(DATA[:3]).se).all()
    assert not hasattr(probit.model.fit(method="mle"), "replicates")


def test_a_fit_can_be_given_bootstrap_errors_later():
    model = smb.system("a ~ x + z | y ~ x + a", DATA)
    later = model.fit(method="mle").get_robustcov_results("bootstrap", reps=50, seed=1)
    np.testing.assert_allclose(later.bse, boot(model, 50).bse, rtol=1e-4)
    np.testing.assert_allclose(later.treatment_effect("a").bse, later.bse["y.a"])
    back = later.get_robustcov_results("HC0")
    assert not hasattr(back, "replicates") and "bootstrap" not in str(back.summary())
