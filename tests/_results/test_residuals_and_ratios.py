"""Each kind's residuals, and coefficients as odds and rate ratios."""

import numpy as np
import pytest
import statsmodels.api as sm

import smbayes as smb
from tests._models.test_api import DATA, X

ROWS = DATA.assign(s=(DATA.n / 8).clip(upper=1), shift=0.0)
KINDS = {
    "logit": lambda rows, f: smb.logit(f"b ~ {f}", rows),
    "ologit": lambda rows, f: smb.ologit(f"o ~ {f}", rows),
    "poisson": lambda rows, f: smb.poisson(f"c ~ {f}", rows),
    "negbin": lambda rows, f: smb.negbin(f"n ~ {f}", rows),
    "fracprobit": lambda rows, f: smb.fracprobit(f"s ~ {f}", rows),
    "fraclogit": lambda rows, f: smb.fraclogit(f"s ~ {f}", rows),
    "truncreg": lambda rows, f: smb.truncreg(f"y ~ {f}", rows, lower=-1),
    "het probit": lambda rows, f: smb.probit(f"b ~ {f} + het(t)", rows),
    "het tobit": lambda rows, f: smb.tobit(f"np.maximum(y, 0) ~ {f} + het(t)", rows),
}


@pytest.mark.parametrize("name", KINDS)
def test_a_generalised_residual_is_the_score_by_the_index(name):
    formula = "x + d + offset(shift)"
    res = KINDS[name](ROWS, formula).fit(method="mle")
    up, down = (
        KINDS[name](ROWS.assign(shift=step), formula).loglikeobs(res.params)
        for step in (1e-5, -1e-5)
    )
    sd = res.params.get("sigma", 1) * np.exp(res.params.get("het(t)", 0) * ROWS.t)
    found = res.resid_generalized
    np.testing.assert_allclose(found, (up - down) / 2e-5 * sd[found.index] ** 2, 1e-5, 1e-7)


@pytest.mark.parametrize("name", ["poisson", "negbin", "fraclogit", "fracprobit"])
def test_pearson_and_deviance_residuals_are_those_of_a_glm(name):
    res, links = KINDS[name](ROWS, "x + z + d").fit(method="mle"), sm.families.links
    family = {
        "poisson": sm.families.Poisson(),
        "negbin": sm.families.NegativeBinomial(alpha=res.params.get("alpha", 1)),
        "fraclogit": sm.families.Binomial(),
        "fracprobit": sm.families.Binomial(links.Probit()),
    }[name]
    theirs = sm.GLM(res.model.endog, X, family).fit(tol=1e-13)
    np.testing.assert_allclose(res.params[:4], theirs.params, 1e-5)
    np.testing.assert_allclose(res.resid_pearson, theirs.resid_pearson, 1e-5, 1e-7)
    np.testing.assert_allclose(res.resid_dev, theirs.resid_deviance, 1e-5, 1e-7)


def numbers(summary, block, name):
    row = next(row for row in summary.tables[block].rows if row[0] == name)
    return [float(cell) for cell in (*row[1:3], *row[-2:])]


def test_ratios_have_exponentiated_intervals_and_the_same_tests():
    res = smb.ologit("o ~ x + d", ROWS).fit(method="mle")
    plain, ratios = res.summary(), res.summary(eform=True)
    value = np.exp(res.params["x"])
    wanted = [value, value * res.bse["x"], *np.exp(res.conf_int().loc["x"])]
    assert numbers(ratios, 1, "x") == pytest.approx(wanted, abs=1e-4)
    assert ratios.tables[1].columns[1] == "odds ratio"
    assert ratios.tables[1].rows[0][3:5] == plain.tables[1].rows[0][3:5]
    assert ratios.tables[2].rows == plain.tables[1].rows[2:]


def test_only_logits_and_counts_are_exponentiated():
    res = smb.system("y ~ x | negbin(n) ~ x", ROWS, cov="independent").fit(seed=1)
    plain, ratios, draws = res.summary(), res.summary(eform=True), res.draws["n.x"]
    wanted = [np.exp(draws.mean()), np.exp(draws).std(), *np.exp(draws.quantile([0.025, 0.975]))]
    assert numbers(ratios, 2, "x") == pytest.approx(wanted, abs=1e-4)
    assert [ratios.tables[at].rows for at in (1, 3)] == [plain.tables[at].rows for at in (1, 3)]
    text = " ".join(str(smb.etable([res["n"], res["y"]], eform=True)).split())
    for value in (wanted[0], res.params["y.x"], res.params["alpha(n)"]):
        assert f"{value:.3f}" in text
    assert "Column (1): rate ratios" in text and "Column (2): nothing is exponentiated" in text
    for call in (lambda: res["y"].summary(eform=True), lambda: smb.etable(res["y"], eform=True)):
        with pytest.raises(smb.InputError, match="logits and counts"):
            call()
