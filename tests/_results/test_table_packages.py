import re

import numpy as np
import pytest
from statsmodels.iolib.summary2 import summary_col

import smbayes as smb


@pytest.fixture(scope="module")
def fits():
    mroz = smb.datasets.load_mroz()
    models = [
        smb.heckman("lwage ~ educ", mroz, "inlf ~ educ + kidslt6"),
        smb.probit("inlf ~ educ", mroz),
        smb.ols("lwage ~ educ", mroz),
    ]
    return [model.fit(method="mle") for model in models]


def stargazer(models):
    from stargazer.stargazer import Stargazer

    return Stargazer(models).render_latex()


def maketables(models, **options):
    from maketables import ETable

    return ETable(models, coef_fmt="b:.3f* \n (se:.3f)", **options).df.to_string()


def line(text, start):
    return next((line for line in text.splitlines() if re.search(start, line)), "")


@pytest.mark.parametrize(
    "table", [stargazer, maketables, lambda m: str(summary_col(m, stars=True))]
)
def test_sigma_has_no_stars_but_keeps_its_p_value_for_programs(fits, table):
    text = table([fits[0]["lwage"], fits[2]])
    assert "***" in line(text, "educ")
    assert f"{fits[2].params['sigma']:.3f}" in line(text, "sigma")
    assert "*" not in line(text, "sigma")
    assert fits[2].pvalues["sigma"] < 1e-9


def test_one_equation_shows_none_of_its_systems_statistics(fits):
    heckman, probit, ols = fits
    parts = [heckman["inlf"], heckman["lwage"]]
    assert not re.search(r"R\^2|Residual", stargazer(parts))
    assert re.findall(r"[\d.]{3,}", line(stargazer([*parts, probit, ols]), "Pseudo")) == [
        f"{probit.prsquared:.3f}"
    ]
    assert f"{ols.rsquared:.3f}" in line(stargazer([ols]), r"^ \$R")
    text = maketables([*parts, heckman], model_stats=["ll", "aic"])
    assert text.count(str(int(heckman.llf))) == 1
    assert parts[0].prsquared == heckman.prsquared


def test_maketables_shows_a_probits_pseudo_r_squared(fits):
    assert f"{fits[1].prsquared:.3f}" in line(maketables([fits[1]]), "Pseudo")
    assert isinstance(fits[1].model, smb.System)


@pytest.mark.parametrize("write", [stargazer, maketables, lambda fits: str(summary_col(fits))])
def test_effects_show_their_own_numbers_and_no_statistic_of_fit(fits, write):
    for effects in (fits[1].margins("educ", at={"educ": [10, 16]}), fits[1].get_margeff()):
        text = write([effects])
        shown = np.array(re.findall(r"\d\.\d{3,}", text), dtype=float)
        expected = np.column_stack([effects.params, effects.bse]).ravel()
        np.testing.assert_allclose(shown, expected, atol=5e-4)
