"""Comparing models that log a column, or that reach its limit by a Tobit or by a probit."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import smbayes as smb
from tests.cases import ignoring

TOBIT = "tobit(spend) ~ x"
TWO_PART = "probit(spend > 0) ~ x + z | np.log(spend) ~ x if spend > 0"


@functools.cache
def spending():
    rng = np.random.default_rng(0)
    x, z, u, e, v = rng.normal(size=(5, 150))
    y = np.exp(1 + 0.3 * x + 0.4 * e)
    data = pd.DataFrame({"x": x, "z": z, "y": y, "w": x + v, "g": np.arange(150) % 2})
    data["spend"] = np.where(0.4 + x + z + u > 0, y, 0)
    data["n"], data["unit"] = rng.integers(1, 4, 150), np.arange(150) // 3
    data["inside"] = data.spend.between(0, 4, "neither")
    return data.assign(buys=(data.spend > 0) * 1, log_y=np.log(y), cents=100 * data.spend)


@functools.cache
def fit(formula, method="auto", **options):
    with ignoring():
        return smb.system(formula, spending(), **options).fit(method=method, seed=1, n_jobs=1)


def same_data(*formulas):
    """Put fits through the check alone. The likelihood-ratio test needs no draws for it."""
    with pytest.raises(smb.InputError) as caught:
        fit(formulas[0], "mle").compare_lr_test(fit(formulas[1], "mle"))
    return str(caught.value)


def test_a_tobit_and_a_two_part_model_match_sums_over_a_grid():
    data = spending()[:40]
    spend, n = data.spend.to_numpy(), data.n.to_numpy()
    some, zeros = spend > 0, n[spend == 0].sum()
    mu, sigma = np.linspace(-6, 6, 601)[:, None], np.linspace(0.01, 8, 400)
    of_mu = stats.norm.logpdf(mu, 0, 2) + np.log(0.02)
    prior = of_mu + stats.halfnorm.logpdf(sigma, scale=2) + np.log(sigma[1] - sigma[0])
    normal = stats.norm.logpdf(spend[some], mu[..., None], sigma[:, None]) @ n[some]
    lognormal = stats.lognorm.logpdf(spend[some], sigma[:, None], 0, np.exp(mu[..., None]))
    hurdle = of_mu + zeros * special.log_ndtr(-mu) + n[some].sum() * special.log_ndtr(mu)
    exact = {
        "tobit(spend) ~ 1": special.logsumexp(
            prior + normal + zeros * special.log_ndtr(-mu / sigma)
        )
    }
    for second, likelihood in (("np.log(spend)", lognormal @ n[some]), ("spend", normal)):
        both = special.logsumexp(hurdle) + special.logsumexp(prior + likelihood)
        exact[f"probit(spend > 0) ~ 1 | {second} ~ 1 if spend > 0"] = both
    options = {"prior": smb.Prior(coef=smb.Normal(0, 2), sigma=smb.Normal(0, 2))}
    with ignoring():
        fits = {
            f: smb.system(f, data, freq_weights="n", cov="independent", **options).fit(seed=1)
            for f in exact
        }
    table = smb.compare(fits).table
    assert (abs(table.log_ml - pd.Series(exact)) < 4 * table.nse).all()


def test_criteria_and_cross_validation_are_those_of_the_lognormal():
    data = spending()
    fits = {"level": fit("y ~ x", freq_weights="n")}
    fits["log"] = fit("np.log10(y) ~ x", freq_weights="n")
    comparison, rows = smb.compare(fits), data.loc[data.index.repeat(data.n)]
    fitted = np.polyval(np.polyfit(rows.x, rows.log_y, 1), rows.x)
    llf = stats.lognorm.logpdf(rows.y, np.std(rows.log_y - fitted), 0, np.exp(fitted)).sum()
    assert comparison.table.aic["log"] == pytest.approx(2 * 2 - 2 * llf)
    assert comparison.table.bic["log"] == pytest.approx(2 * np.log(len(rows)) - 2 * llf)
    assert comparison.table.aic["level"] == fits["level"].aic
    terms = fits["log"].loo().pointwise - np.log(data.y * np.log(10))
    gaps = (fits["level"].loo().pointwise - terms).repeat(data.n)
    found = comparison.loo()
    assert found.elpd["log"] == pytest.approx(terms @ data.n)
    assert found.se["level"] == pytest.approx(fits["level"].loo().se)
    assert found.elpd_diff.tolist() == pytest.approx([gaps.sum(), 0])
    assert found.se_diff["level"] == pytest.approx(np.sqrt(len(gaps)) * gaps.std(ddof=0))


def test_cross_validation_pairs_rows_in_any_order_and_sums_over_units():
    data = spending().set_index("g")  # labels repeat
    level = smb.ols("y ~ x", data).fit(seed=1)
    logs = [smb.ols("np.log(y) ~ x", rows).fit(seed=1) for rows in (data, data[::-1])]
    ordered, reverse = (level.compare(res).loo() for res in logs)
    assert reverse.se_diff.max() == pytest.approx(ordered.se_diff.max(), rel=0.03)
    panels = [fit(formula, groups="unit") for formula in ("y ~ x", "np.log(y) ~ x")]
    with ignoring(Warning):
        found, own = smb.compare(panels).loo(), panels[1].loo().pointwise
    terms = own - spending().groupby("unit").log_y.sum()
    assert found.elpd.iloc[1] == pytest.approx(terms.sum())
    assert found.se.iloc[1] == pytest.approx(np.sqrt(50) * terms.std(ddof=0))


def test_the_columns_units_do_not_change_the_bayes_factor():
    dollars = smb.compare(fit(TOBIT), fit(TWO_PART)).table
    cents = smb.compare([fit(f.replace("spend", "cents")) for f in (TOBIT, TWO_PART)]).table
    moved = cents.log_ml - dollars.log_ml + spending().buys.sum() * np.log(100)
    assert (abs(moved) < 4 * np.hypot(cents.nse, dollars.nse)).all()


def test_a_model_ties_with_itself_in_other_units_by_every_measure():
    fits = [fit(f"tobit({y}) ~ x", freq_weights="n") for y in ("spend", "spend / 1000")]
    comparison = smb.compare(fits)
    trained = smb.compare(fits, method="predictive", training=0.3, repeats=2).table
    scaled = comparison.prior_sensitivity([1]).table
    for table in (comparison.table, scaled):
        assert abs(table.log_ml.diff().iloc[1]) < 4 * np.hypot(*table.nse)
    # The models share their samples, which leaves two integrals' errors of up to 0.03 in each.
    assert abs(trained.log_ml.diff().iloc[1]) < 0.15
    assert np.ptp(comparison.table.aic) < 1e-6


@pytest.mark.parametrize(
    ("outcome", "slope"),
    [
        ("np.log1p(y)", lambda y: 1 / (1 + y)),
        ("np.log2(y / 10 + 3)", lambda y: 1 / (y + 30) / np.log(2)),
        ("np.arcsinh(y)", lambda y: (1 + y**2) ** -0.5),
        ("I(1 / y)", lambda y: y**-2),
    ],
)
def test_the_jacobian_is_the_derivative_also_after_loading(outcome, slope, tmp_path):
    fit(f"{outcome} ~ x").save(tmp_path / "fit.smb")
    table = smb.compare(fit("y ~ x"), smb.load(tmp_path / "fit.smb")).table
    assert table.log_jacobian.tolist() == pytest.approx([0, np.log(slope(spending().y)).sum()])


def test_an_intervals_jacobian_is_that_of_its_exact_rows():
    y = spending().y
    data = spending().assign(lo=y.where(y < 3, 3).where(y > 2), hi=y.where(y > 2, 2).where(y < 3))
    formulas = "intreg(lo, hi) ~ x", "intreg(np.log(lo), np.log(hi)) ~ x"
    table = smb.compare([smb.system(f, data).fit(seed=1) for f in formulas]).table
    assert table.log_jacobian.iloc[1] == pytest.approx(-np.log(y[y.between(2, 3)]).sum())


@pytest.mark.parametrize(
    "formulas",
    [
        (TOBIT, "buys ~ x + z | np.log(spend) ~ x if buys == 1"),
        (TOBIT, "buys ~ x + z | spend ~ x if spend > 0"),
        (TOBIT, "probit(spend == 0) ~ x + z | spend ~ x if spend > 0"),
        (TOBIT, "tobit(np.log1p(spend)) ~ x"),
        ("tobit(spend) ~ x if g == 0 | tobit(spend) ~ x if g == 1", TWO_PART),
        ("w ~ x | " + TOBIT, TWO_PART + " | w ~ z"),
        ("tobit(y, lower=2) ~ x", "probit(y > 2) ~ x + z | np.log(y) ~ x if y > 2"),
        ("tobit(y, lower=2) ~ x", "tobit(np.log(y), lower=np.log(2)) ~ x"),
        ("tobit(y, lower=None, upper=4) ~ x", "probit(y < 4) ~ x + z | y ~ x if y < 4"),
        (
            "tobit(spend, upper=4) ~ x",
            "buys ~ x + z | probit(spend < 4) ~ x if buys == 1 | spend ~ x if 0 < spend < 4",
        ),
    ],
)
def test_the_same_data_are_recognised_but_have_no_likelihood_ratio_test(formulas):
    with ignoring(Warning):
        assert "no chi-squared distribution" in same_data(*formulas)


@pytest.mark.parametrize(
    ("formulas", "reason"),
    [
        ((TOBIT, "np.log1p(spend) ~ x"), "one has a density"),
        ((TOBIT, "probit(spend > 2) ~ x + z | np.log(spend) ~ x if spend > 2"), "has a density"),
        ((TOBIT, "probit(cents > 200) ~ x + z | np.log(spend) ~ x if buys == 1"), "same events"),
        ((TOBIT, "probit(g) ~ x + z | np.log(spend) ~ x if buys == 1"), "same events"),
        ((TOBIT, TWO_PART + " | probit(g) ~ x"), "same events"),
        (("w ~ x | " + TOBIT, "w ~ x | np.log(spend) ~ x if buys == 1"), "same events"),
        (("w ~ x | " + TOBIT, "w ~ x | buys ~ z if g == 0 | spend ~ x if cents > 0"), "events"),
        (
            ("tobit(spend, upper=4) ~ x", "inside ~ z | spend ~ x if inside == 1"),
            "same events",
        ),
        ((TOBIT, "tobit(cents) ~ x"), "different numbers"),
        (("y ~ x", "log_y ~ x"), "different numbers"),
        (("y ~ x", "np.sqrt(y) ~ x"), "different numbers"),
        (("y ~ x", "np.log(y / n) ~ x"), "different numbers"),
        (("y ~ x", "log(y) ~ x"), "different numbers"),
    ],
)
def test_other_data_are_refused_with_the_reason(formulas, reason):
    with ignoring(Warning):
        assert reason in same_data(*formulas)


def log(values):
    """Not what its name says."""
    return np.cbrt(values)


def test_the_table_says_what_was_done_and_nothing_is_averaged():
    comparison = smb.compare({"Tobit": fit(TOBIT), "two-part": fit(TWO_PART)})
    text = " ".join(str(comparison).split())
    assert "Log Jacobian 0.000 -" in text
    assert "include the log Jacobian of 'two-part'" in text
    with pytest.raises(smb.InputError, match="cannot be averaged"):
        comparison.average()


def test_outcomes_that_are_alike_keep_their_own_scale():
    fits = [fit("np.log(y) ~ x"), fit("log_y ~ x + z")]
    comparison = smb.compare(fits)
    assert comparison.table.log_ml.tolist() == [res.marginal_likelihood().value for res in fits]
    assert "Jacobian" not in str(comparison)
    assert "z" in comparison.average().params
