"""Numbers that print as what they are, and advice that works."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import smbayes as smb
from tests.cases import HECKMAN, PROBIT, ignoring, outcomes


def test_a_p_value_at_its_floor_prints_as_below(mroz):
    res = smb.probit(PROBIT, mroz).fit(seed=1, draws=250)
    assert "p-value < 0.001," in str(res.wald_test("educ = 0, exper = 0"))
    assert "p < 0.001," in str(res.f_test("educ = 0, exper = 0"))
    assert "<0.002" in str(res.t_test("exper = 0")) and "<0.001" in str(res.wald_test_terms())
    assert "<" not in str(res.t_test("kidsge6 = 0").summary()) + str(res.wald_test("kidsge6"))[1:]


def test_a_test_table_shows_the_left_hand_side_and_keeps_labels_as_text(mroz):
    res = smb.probit(PROBIT, mroz).fit(method="mle")
    table = res.t_test("educ = 0.1").summary(xname=["<b>&"])
    assert table.rows[0][1] == f"{res.params['educ']:.4f}"
    assert table.rows[0][-1] == f"{res.conf_int().loc['educ', 1]:.4f}"
    assert "&lt;b&gt;&amp;" in table.as_html()


def test_intervals_of_sigmas_and_correlations_are_built_within_their_range(mroz):
    res = smb.system(HECKMAN, mroz[::12]).fit(method="mle")
    (sigma, rho), (by_sigma, by_rho), z = (
        res.params[-2:],
        res.bse[-2:],
        np.array([-1.959964, 1.959964]),
    )
    assert abs(rho + z * by_rho).max() > 1
    expected = [
        sigma * np.exp(z * by_sigma / sigma),
        np.tanh(np.arctanh(rho) + z * by_rho / (1 - rho**2)),
    ]
    np.testing.assert_allclose(res.conf_int()[-2:], expected, rtol=1e-6)
    np.testing.assert_allclose(res["lwage"].conf_int()[-1:], expected[:1], rtol=1e-6)
    np.testing.assert_allclose(
        res.t_test(np.eye(len(res.params))[-1]).conf_int(), expected[1:], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("build", "name", "low", "high"),
    [
        (
            lambda d: smb.ols("x ~ z", d.assign(x=d.x + 0.2 * np.sin(d.unit)), groups="unit"),
            "sigma_u",
            0,
            np.inf,
        ),
        (
            lambda d: smb.ols("y ~ x", d.assign(y=d.p_a * np.exp(0.3 * d.z)), errors="t"),
            "df",
            2,
            np.inf,
        ),
        (
            lambda d: smb.mixture(
                "y ~ 1", d.assign(y=d.x + 9 * (d.index < 3)), 2, variance="common"
            ),
            "weight(2)",
            0,
            1,
        ),
    ],
)
def test_no_other_interval_leaves_its_range(build, name, low, high):
    with ignoring(Warning):
        res = build(outcomes()).fit(method="mle")
    plain = res.params[name] + np.array([-1.96, 1.96]) * res.bse[name]
    assert plain[0] < low or plain[1] > high
    assert low < res.conf_int().loc[name, 0] < res.params[name] < res.conf_int().loc[name, 1] < high


@pytest.mark.parametrize("keyword", ["weights", "pweights", "sample_weight", "var_weights", "wt"])
def test_weights_are_not_steered_to_frequencies(mroz, keyword):
    for ask in (
        lambda k: smb.probit(PROBIT, mroz, **k),
        lambda k: smb.iv("lwage ~ [educ ~ age]", mroz, **k),
    ):
        with pytest.raises(
            TypeError, match=r"sampling_weights=.*Do not pass the first as"
        ) as caught:
            ask({keyword: "age"})
        assert "Did you mean" not in str(caught.value)
    with pytest.raises(TypeError, match="Did you mean 'freq_weights'"):
        smb.probit(PROBIT, mroz, freq_weight="age")


@pytest.mark.parametrize(
    "cell", ["1\xa0{:03},5", "1 {:03},5", "1'{:03}.5", "1.{:03},5", "1,{:03}.5", "1.{:03}.000"]
)
def test_the_advice_on_reading_numbers_works(cell):
    text = "y;x\n" + "".join(f"{cell.format(i * i)};{i}\n" for i in range(30))
    with pytest.raises(smb.InputError, match="read the file with") as caught:
        smb.ols("y ~ x", pd.read_csv(io.StringIO(text), sep=";"))
    advice = str(caught.value).split("read the file with ")[1].split(". If")[0].split(" (")[0]
    with ignoring(pd.errors.ParserWarning):
        data = pd.read_csv(io.StringIO(text), sep=";", **eval(f"dict({advice})"))
    assert smb.ols("y ~ x", data).endog[2] in (1004.5, 1_004_000)


@pytest.mark.parametrize("twin", ["SÜD", "S üd", unicodedata.normalize("NFD", "Süd"), "Süd\u200b"])
@pytest.mark.parametrize("options", [{"formula": "y ~ x + g"}, {"formula": "y ~ x", "groups": "g"}])
def test_labels_that_differ_only_in_spelling_warn(twin, options):
    data = outcomes().assign(g=["Nord", "Süd", twin] * 40)
    with pytest.warns(ValueWarning, match="differ only by case, spaces or Unicode form"):
        smb.system(data=data, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x if g != 'south'",
        "y ~ x if g in ['North', 'south']",
        "y ~ I(g.isin(['south', 'West']))",
    ],
)
def test_a_test_for_a_label_that_no_row_has_warns(formula):
    with pytest.warns(ValueWarning, match="'south', which no row of 'g' has. Did you mean 'South'"):
        smb.system(formula, outcomes().assign(g=["North", "South", "West"] * 40))


def test_a_selection_model_without_its_condition_stops_and_the_advice_works():
    data = outcomes(1500).assign(b=lambda d: d.d * (d.y > 0))
    with ignoring():
        model = smb.system("d ~ x + z | b ~ x", data)
    with pytest.raises(smb.InputError, match="add 'if d == 1' to the equation"):
        model.fit(seed=1)
    assert smb.system("d ~ x + z | b ~ x if d == 1", data).fit(seed=1).converged
    with ignoring(Warning):
        assert model.fit(seed=1, draws=20, method="gibbs").draws.shape[0] == 80


def test_a_mixture_that_would_sit_on_unselected_zeros_stops(mroz):
    with ignoring():
        model = smb.system("inlf ~ educ + age | lwage ~ educ", mroz.fillna(0), errors="mixture")
    with pytest.raises(smb.InputError, match=r"onto those zeros.*add 'if inlf == 1'"):
        model.fit(seed=1)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ poly(x, 2)", r"x \+ I\(x \*\* 2\)"),
        ("y ~ x if g == North", "value of 'g': put it in quotes"),
    ],
)
def test_habits_from_r_and_stata_get_the_right_advice(formula, advice):
    with pytest.raises(smb.InputError, match=advice):
        smb.system(formula, outcomes().assign(g=["North", "South", "West"] * 40))


def test_a_term_whose_columns_change_with_the_rows_is_refused():
    def powers(x):
        return np.vander(x, 3 if len(x) > 1 else 4)[:, :-1]

    with pytest.raises(smb.InputError, match=r"columns|other rows"):
        smb.ols("y ~ powers(x)", outcomes()).fit(method="mle").predict(outcomes()[:1])
