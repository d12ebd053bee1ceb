import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smbayes as smb
from tests.cases import DATA

MLE = {"method": "mle"}
SELECTION = "inlf ~ educ + exper + kidslt6 + C(city) | lwage ~ educ + exper if inlf == 1"


@pytest.fixture(scope="module")
def data():
    return smb.datasets.load_mroz()


@pytest.fixture(scope="module")
def heckman(data):
    return smb.system(SELECTION, data).fit(seed=1)


@pytest.fixture(scope="module")
def probit(data):
    return smb.probit("inlf ~ educ + exper + kidslt6 + C(city)", data).fit(**MLE)


def frame(*args, **options):
    return smb.etable(*args, **options).to_frame()


def note(*args, **options):
    return " ".join(frame(*args, **options).attrs["notes"])


def pair(table, label, column=0):
    at = list(table.index).index(label)
    return tuple(table.iloc[at : at + 2, column])


def printed(value, spread, p):
    return f"{value:.3f}" + "*" * sum(p < level for level in (0.1, 0.05, 0.01)), f"({spread:.3f})"


def test_a_probit_prints_as_statsmodels_own_does(data, probit):
    theirs = smf.probit("inlf ~ educ + exper + kidslt6 + C(city)", data).fit(disp=0)
    table = frame({"ours": probit, "theirs": theirs})
    assert table["ours"].tolist() == table["theirs"].tolist()
    for name in theirs.params.index:
        assert pair(table, name) == printed(
            *(v[name] for v in (theirs.params, theirs.bse, theirs.pvalues))
        )
    assert table.loc["Pseudo R-squared", "ours"] == f"{theirs.prsquared:.3f}"
    assert table.loc["Log-likelihood", "ours"] == f"{theirs.llf:.3f}"


def test_equations_side_by_side_have_their_own_rows_and_no_stars_on_sigma(heckman):
    table = frame({"H": heckman}, equations="columns")
    assert list(table) == ["H: inlf", "H: lwage"]
    assert table.loc["Observations"].tolist() == ["753", "428"]
    for column, name in enumerate(["inlf.educ", "lwage.educ"]):
        draws = heckman.draws[name]
        assert pair(table, "educ", column) == printed(draws.mean(), draws.std(), 0)
    assert pair(table, "sigma", 1)[0] == f"{heckman.params['sigma(lwage)']:.3f}"
    assert pair(table, "rho(inlf,lwage)")[1] == f"({heckman.bse.iloc[-1]:.3f})"


def test_a_lone_equation_stands_in_the_panel_of_its_outcome(data, heckman):
    ols = smf.ols("lwage ~ educ", data).fit()
    table = frame([heckman, ols], keep=["educ", "rho*"], stats=["nobs", "rsquared"])
    labels = ["inlf", "educ", "", "Observations", "lwage", "educ", "", "Observations", "R-squared"]
    assert list(table.index) == [*labels, "Other parameters", "rho(inlf,lwage)", ""]
    assert table["(2)"].loc["educ"].tolist() == ["", f"{ols.params['educ']:.3f}***"]


def test_a_systems_likelihood_is_never_passed_off_as_an_equations(heckman, probit):
    parts = [heckman["inlf"], heckman["lwage"]]
    assert list(frame(parts).index)[-1] == "Observations"
    table = frame([*parts, probit, heckman], stats=["prsquared", "llf"], equations="columns")
    assert table.loc["Pseudo R-squared"].tolist() == ["", "", f"{probit.prsquared:.3f}", "", ""]
    assert table.loc["System pseudo R-squared"].tolist()[:4] == [
        *[""] * 3,
        f"{heckman.prsquared:.3f}",
    ]
    assert table.loc["System log-likelihood"].iloc[0] == f"{heckman.llf:.3f}"
    assert table.loc["Log-likelihood"].iloc[0] == ""
    with pytest.raises(smb.InputError, match="no column has 'rsquared'"):
        smb.etable(parts, stats="rsquared")


def test_rows_are_kept_dropped_and_ordered_by_name_term_or_pattern(heckman, probit):
    def names(fit, **options):
        return [name for name in frame([fit], stats=[], **options).index if name]

    assert names(probit) == ["C(city)[T.1]", "educ", "exper", "kidslt6", "Intercept"]
    assert names(probit, keep="e*", order="exper") == ["exper", "educ"]
    assert names(probit, drop=["C(city)", re.compile("^e")]) == ["kidslt6", "Intercept"]
    assert names(heckman, keep=["lwage.educ", "kidslt6"]) == ["inlf", "kidslt6", "lwage", "educ"]


def test_labels_reach_levels_and_interactions_and_join_rows(data):
    fit = smb.ols("nwifeinc ~ educ * C(city)", data).fit(**MLE)
    arrays = sm.OLS(data.hours, sm.add_constant(data[["exper"]])).fit()
    labels = {"educ": "Years", "exper": "Years", "city": "City", "Intercept": "Constant"}
    table = frame([fit, arrays], labels=labels, stats=[], drop="sigma")
    cross = "Years \N{MULTIPLICATION SIGN} City = 1"
    assert list(table.index)[::2] == ["City = 1", "Years", cross, "Constant"]
    assert all(table.loc["Years"])
    assert all(table.loc["Constant"])


def test_dummies_become_yes_or_no_also_where_they_are_absorbed():
    from linearmodels import PanelOLS

    men = smb.datasets.load_wagepan()
    panel = men.set_index(["nr", "year"])
    within = PanelOLS.from_formula("lwage ~ union + TimeEffects", panel).fit(cov_type="robust")
    fits = [
        smb.ols("lwage ~ union + year", men).fit(**MLE),
        smb.ols("lwage ~ union + C(year, Treatment(1983))", men).fit(**MLE),
        smb.ols("lwage ~ union + year", men.assign(year="y" + men.year.astype(str))).fit(**MLE),
        within,
    ]
    table = frame(fits, indicate={"Year effects": "C(year)"})
    assert table.loc["Year effects"].tolist() == ["No", "Yes", "Yes", "Yes"]
    assert [name for name in table.index if "year" in name] == ["year"]
    assert pair(table, "union", 3) == printed(within.params.iloc[0], within.std_errors.iloc[0], 0)
    assert table.loc["R-squared"].iloc[3] == ""
    assert "Column (4): least-squares estimates, with robust standard errors" in note(fits)


def test_the_note_says_what_each_column_holds_also_after_saving(data, heckman, tmp_path):
    model = smb.ols("nwifeinc ~ educ", data)
    model.fit(seed=1, cov_type="cluster", cov_kwds={"groups": data.age}).save(tmp_path / "a.smb")
    unnamed = {"cov_type": "cluster", "cov_kwds": {"groups": data.age.to_numpy()}}
    fits = [heckman, smb.load(tmp_path / "a.smb"), model.fit(**MLE, **unnamed)]
    text = note([*fits, model.fit(**MLE, cov_type="HC1", use_t=True)])
    for words in (
        "Column (1): posterior means, with posterior standard deviations in parentheses.",
        "(2): posterior means, with posterior standard deviations (rescaled to match standard "
        "errors clustered by age)",
        "(3): maximum likelihood estimates, with standard errors clustered in 31 groups",
        "(4): least-squares estimates, with HC1 robust standard errors",
        "either side of 0 in columns (1) and (2), and the two-sided p-value elsewhere",
    ):
        assert words in text
    assert "Column" not in note([heckman, heckman["lwage"]])
    assert "*" not in str(smb.etable(fits, stars=None))


def test_the_floor_of_a_tail_costs_no_star(heckman):
    level = heckman.pvalues.min() / 10
    table = frame([heckman["inlf"]], stars=(0.05, level))
    assert pair(table, "exper")[0].count("*") == 2
    assert "normal approximation" in " ".join(table.attrs["notes"])
    assert "normal approximation" not in note([heckman])
    # This one is also at the floor, but its z of about 5 does not reach so far.
    assert heckman.pvalues["inlf.kidslt6"] == heckman.pvalues.min()
    assert pair(frame([heckman["inlf"]], stars=(0.05, 1e-12)), "kidslt6")[0].count("*") == 1


def test_a_fit_that_has_not_converged_says_so_whatever_is_asked(data, probit):
    with pytest.warns(ConvergenceWarning):
        short = smb.probit("inlf ~ educ", data).fit(seed=1, draws=20)
    with pytest.warns(ConvergenceWarning):
        theirs = smf.probit("inlf ~ educ", data).fit(maxiter=1, disp=0)
    table = frame([probit, short, theirs], stats=[], stars=None)
    assert table.loc["Converged"].tolist() == ["Yes", "NO", "NO"]
    assert table.attrs["notes"][0].startswith("Columns (2) and (3): the fit has NOT CONVERGED")
    assert "onverged" not in str(smb.etable([probit]))


@pytest.mark.parametrize("scale", [1e2, 1e4, 1e9])
def test_small_numbers_keep_their_digits(data, scale):
    fit = smb.probit("inlf ~ x", data.assign(x=data.educ * scale)).fit(**MLE)
    value, spread = (float(text.strip("*()")) for text in pair(frame([fit]), "x"))
    np.testing.assert_allclose([value, spread], [fit.params["x"], fit.bse["x"]], rtol=0.05)


@pytest.mark.parametrize("path", sorted(DATA.glob("version3_*.smb")), ids=lambda path: path.stem)
def test_every_kind_of_fit_shows_each_estimate_once_and_stars_none_that_is_untested(path):
    res = smb.load(path)
    rows = [row for block in res.summary().tables[1:] for row in block.rows]
    for equations in ("panels", "columns"):
        cells = frame([res], stats=[], digits=9, equations=equations).to_numpy().ravel()
        found = [cell for cell in cells if re.fullmatch(r"-?\d+\.\d+\**", cell)]
        assert sorted(c.rstrip("*") for c in found) == sorted(f"{v:.9f}" for v in res.params)
        assert {f"{v:.9f}" for v, row in zip(res.params, rows, strict=True) if not row[-3]} <= {
            *found
        }


def test_a_bounded_parameter_of_a_custom_posterior_has_no_stars():
    model = smb.custom(
        lambda p: -50 * ((p - 1) ** 2).sum(axis=1),
        {"a": 1.0, "b": 1.0},
        bounds={"b": (0, None)},
        vectorized=True,
    )
    table = frame([model.fit(seed=1)])
    assert [pair(table, name)[0].count("*") for name in "ab"] == [3, 0]


def test_other_packages_systems_and_ancillary_parameters(data):
    from linearmodels import IV2SLS, SUR

    workers = data[data.inlf == 1]
    sur = SUR.from_formula({"w": "lwage ~ 1 + educ", "h": "hours ~ 1 + educ"}, workers).fit()
    iv = IV2SLS.from_formula("lwage ~ 1 + [educ ~ motheduc]", workers).fit()
    choice = smf.mnlogit("kids ~ educ", data.assign(kids=data.kidslt6.clip(0, 2))).fit(disp=0)
    counts = smf.negativebinomial("kidsge6 ~ educ", data).fit(disp=0)
    table = frame({"S": sur, "IV": iv, "M": choice, "N": counts}, equations="columns")
    assert list(table) == ["S: w", "S: h", "IV", "M: kids=1", "M: kids=2", "N"]
    expected = [*sur.params[["w_educ", "h_educ"]], iv.params["educ"], *choice.params.loc["educ"]]
    assert [c.rstrip("*") for c in table.loc["educ"]][:5] == [f"{v:.3f}" for v in expected]
    assert counts.pvalues["alpha"] < 0.01
    assert "*" not in table.loc["alpha", "N"]


def test_own_rows_go_by_fit_by_column_or_by_name(heckman, probit):
    rows = {"a": [True, 0.12345], "b": ["x", None, 3], "c": {"P": "only"}}
    table = frame({"H": heckman, "P": probit}, rows=rows, equations="columns")
    expected = [["Yes", "", "0.123"], ["x", "", "3"], ["", "", "only"]]
    assert table.loc[list(rows)].to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keep": "edu"}, "keep: no row is named 'edu'. Did you mean 'educ'"),
        ({"drop": ["age"]}, "drop: no row"),
        ({"order": 3}, "order takes a name or a list"),
        ({"indicate": {"Years": "C(year)"}}, "indicate: no row"),
        ({"drop": "*"}, "leave no estimate"),
        ({"labels": {"educ": "X", "exper": "X"}}, "both be labelled 'X'"),
        ({"labels": ["a"]}, "labels must be a dict"),
        ({"stats": ["nob"]}, "Did you mean 'nobs'"),
        ({"rows": {"a": [1, 2]}}, "a value for each of the 1 fit"),
        ({"rows": {"a": {"b": 1}}}, "names 'b'"),
        ({"stars": (10, 5, 1)}, "between 0 and 1"),
        ({"digits": -1}, "digits"),
        ({"equations": "wide"}, "'panels' and 'columns'"),
    ],
)
def test_bad_arguments_are_refused(probit, options, words):
    with pytest.raises(smb.InputError, match=words):
        smb.etable([probit], **options)


def test_what_is_not_a_fit_is_refused(probit):
    for columns, words in [
        ([], "at least one"),
        ([probit.model], "fit()"),
        ([probit, 1], "column 2"),
    ]:
        with pytest.raises(smb.InputError, match=re.escape(words)):
            smb.etable(columns)


def test_a_summary_folds_dummies_and_changes_no_other_line(data):
    res = smb.system("inlf ~ educ + C(age // 10) | nwifeinc ~ C(age // 10) + city", data)
    res = res.fit(**MLE)

    def rows(**options):
        return [row for block in res.summary(**options).tables for row in block.rows]

    others = [row for row in rows() if not row[0].startswith("C(age")]
    fold = ["C(age // 10) (3 coefficients)", "Yes", "", "", "", "", ""]
    for indicate in (True, "C(age // 10)", {"C(age // 10)": "C(age*"}):
        found = rows(indicate=indicate)
        assert found.count(fold) == 2
        assert [row for row in found if row != fold] == others
    assert str(res.summary(indicate="nwifeinc.C(age // 10)")).count("[T.") == 3
    with pytest.raises(smb.InputError, match="no row is named"):
        res.summary(indicate="C(year)")


def test_a_familys_summary_folds_in_each_class():
    text = str(smb.load(DATA / "version3_mixture.smb").summary(indicate={"Slopes": "x"}))
    assert (text.count("Slopes (1 coefficient)"), text.count(".x ")) == (2, 0)


def test_mixed_models_and_frequency_weights_are_named(data, probit):
    logit = smf.logit("inlf ~ educ", data).fit(disp=0)
    counted = smb.ols("inlf ~ educ", data, freq_weights="age").fit(**MLE)
    assert frame([probit, logit, counted]).loc["Model"].tolist() == ["Probit", "Logit", "Linear"]
    assert "Model" not in frame([probit, probit]).index
    assert "Column (2): each row counts as many observations as its" in note([probit, counted])


def test_effects_share_the_rows_of_their_fit_and_say_what_they_are(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}
    fit = smb.probit("inlf ~ educ + exper + C(city)", data).fit(**MLE, **options)
    theirs = smf.probit("inlf ~ educ + exper + C(city)", data).fit(disp=0).get_margeff()
    columns, labels = [fit, fit.get_margeff()], {"inlf": "Works", "city": "City", "rows": "No"}
    table = frame(columns, labels=labels)
    assert pair(table, "educ", 1)[0] == f"{theirs.margeff[1]:.3f}***"
    assert table.loc[["Observations", "Clusters"], "(2)"].tolist() == ["753", "31"]
    text = re.sub("[\u201c\u201d]", "'", note(columns, labels=labels))
    assert "(2): maximum likelihood estimates, with delta-method standard errors clustered" in text
    assert "(2): average marginal effects on the probability of 'Works', over all 753 rows" in text
    assert "not derivatives: 'City = 1'" in text


def test_effects_on_several_outcomes_stand_in_their_panels_with_their_own_counts(heckman):
    one = heckman.get_margeff(equation="lwage")
    table = frame([heckman, one, both := heckman.get_margeff()], keep="lwage.educ")
    assert table.loc["Observations"].tolist() == ["428", "428", ""]
    assert table.loc["educ", "(2)"] == f"{one.params['educ']:.3f}***"
    assert "over all 753 rows of the fit, and on the mean of lwage" in note([both])
    assert "which=" not in note([both])


def test_a_share_of_the_variance_has_no_stars():
    fit = smb.ols("lwage ~ union", smb.datasets.load_wagepan(), groups="nr").fit(**MLE)
    assert frame([fit.variance_share()]).iloc[0, 0] == f"{fit.variance_share().params.iloc[0]:.3f}"


def test_margins_at_settings_are_labelled_and_cannot_pass_for_other_quantities(probit):
    grid = probit.margins(["educ", "exper"], at={"kidslt6": [0, 1]})
    table = frame([grid], keep="educ", labels={"educ": "Years", "kidslt6": "Kids"}, stats=[])
    assert list(table.index)[::2] == ["Years: Kids = 0", "Years: Kids = 1"]
    assert table.iloc[2, 0] == f"{grid.params.iloc[1]:.3f}***"
    groups = probit.margins(over="city")
    table = frame([probit.margins("city"), groups], labels={"city": "City"})
    assert table.loc["Prediction: City = 1"].tolist() == ["", f"{groups.params.iloc[1]:.3f}"]
    assert "p <" not in note([groups])
    for elastic in (probit.margins("educ", method="eyex"), probit.get_margeff(method="eyex")):
        assert "They are elasticities" in note([elastic])
