"""What absorbed effects cannot predict, held to the rank of the design with dummies."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from smbayes._data import level_equations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*absorbed effect")
MLE = {"method": "mle", "n_jobs": 1}


def markets():
    """Two markets of three persons and two firms. The age is the year less the cohort."""
    rng = np.random.default_rng(0)
    person, year = np.arange(300) % 6, rng.integers(3, size=300)
    d = pd.DataFrame({"person": person, "year": year, "cohort": person % 3})
    d["firm"], d["age"] = person // 3 * 2 + rng.integers(2, size=300), year - d.cohort
    d["x"], d["z"], error = rng.standard_normal((3, 300))
    d["educ"], d["black"], d["sum"] = 1e6 * np.sqrt(person), person % 2, d.x + 2 * year
    d["y"] = d.x + 0.1 * person + error
    return d.assign(s=1 * (d.y > 0.3))


DATA = markets()


def check(res, dummies, rows):
    """Hold each row's prediction, or its refusal, to least squares on every dummy."""
    design = np.asarray(patsy.dmatrix(dummies, pd.concat([DATA, rows])))
    design = design / abs(design).max(axis=0)
    old, new = design[: len(DATA)], design[len(DATA) :]
    rank, slopes = np.linalg.matrix_rank(old), np.linalg.lstsq(old, DATA.y, rcond=None)[0]
    known = np.array([np.linalg.matrix_rank(np.vstack([old, row])) == rank for row in new])
    assert 0 < known.sum() < len(rows)
    assert_allclose(res.predict(rows[known]), new[known] @ slopes, atol=1e-7)
    for at in np.flatnonzero(~known):
        with pytest.raises(smb.InputError, match="not identified"):
            res.predict(rows.iloc[[at]])


def grid(**values):
    rows = pd.DataFrame(itertools.product(*values.values()), columns=list(values))
    return DATA.iloc[[0] * len(rows)].reset_index(drop=True).assign(**rows)


@pytest.mark.parametrize("dense", [400, 0])
@pytest.mark.parametrize(
    "values",
    [
        {"person": range(6), "firm": range(4)},
        {"person": [0, 4], "firm": range(4), "year": [0, 2]},
        {"cohort": range(3), "year": range(3), "age": [-1, 0, 2]},  # each two of which are linked
    ],
)
def test_levels_must_be_linked(values, dense, monkeypatch):
    monkeypatch.setattr(level_equations, "_DENSE", dense)
    res = smb.ols(f"y ~ x + absorb({', '.join(values)})", DATA).fit(**MLE)
    check(res, " + ".join(["x", *(f"C({name})" for name in values)]), grid(**values))


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("x * educ", {"person": [0, 1, 4], "educ": [0, 1e6, 2e6, 2.001e6]}),
        ("x + sum", {"year": [0, 1], "x": [0, 2], "sum": [0, 2, 4]}),
        ("C(age)", {"person": [0, 1], "year": [0, 1], "age": [-1, 0, 1]}),
        ("x + C(age) + C(cohort) + C(year)", {"year": [0, 1], "cohort": [0, 1], "age": [-1, 0, 1]}),
    ],
)
def test_omitted_regressors_must_stay_spanned(terms, values):
    res = smb.ols(f"y ~ {terms} + absorb(person, year)", DATA).fit(**MLE)
    check(res, f"{terms} + C(person) + C(year)", grid(**values))


def test_the_checks_are_saved(tmp_path):
    res = smb.ols("y ~ x + educ + absorb(person, firm)", DATA).fit(**MLE)
    rows = grid(person=[0, 4], firm=[0, 3], educ=[0, 2e6])
    for _ in range(2):
        res.save(tmp_path / "fit.smb")
        res.remove_data()
        for own in (res, smb.load(tmp_path / "fit.smb")):
            check(own, "x + educ + C(person) + C(firm)", rows)


def test_stated_values_must_be_identified():
    res = smb.probit("s ~ x * black + absorb(person, firm)", DATA).fit(**MLE)
    for attempt in (
        lambda: res.margins("x", at={"black": [0, 1]}),
        lambda: res.margins(at={"black": 1, "*": "mean"}),
        lambda: res.margins(at={"firm": 0}),
        lambda: res.get_margeff(atexog={"black": 1}, by="variable"),
        lambda: res.counterfactual({"black": 0}),
        lambda: res.counterfactual({"firm": 3}),
    ):
        with pytest.raises(smb.InputError, match="not identified"):
            attempt()
    first = DATA[DATA.person < 3]
    moved = res.margins(at={"firm": 0}, subset="person < 3")
    assert_allclose(moved.params, res.predict(first.assign(firm=0)).mean())
    with pytest.raises(smb.InputError, match="'firm' cannot be set"):
        res.margins(at={"firm": 0, "*": "mean"}, subset="person < 3")


@pytest.mark.parametrize("at", [None, "mean", "median"])
def test_margins_that_are_not_identified_are_left_out(at):
    kept = "x + I(age**2) + x:black + z:year + absorb(person, year)"
    res = smb.probit(f"s ~ x + age + black + I(educ**2) + I(x + year) + {kept}", DATA).fit(**MLE)
    with pytest.warns(SpecificationWarning, match="is not identified: if it changes"):
        found = res.margins("*", at=at)
    assert list(found.params.index) == ["x", "z"]
    plain = smb.probit(f"s ~ {kept}", DATA).fit(**MLE).margins(["x", "z"], at=at)
    assert_allclose([found.params, found.bse], [plain.params, plain.bse], rtol=1e-5)
    for name in ("age", "black", "year"):
        with pytest.raises(smb.InputError, match=f"margin of '{name}' is not identified"):
            res.margins(name)


def test_unselected_rows_with_unlinked_levels_have_no_prediction():
    data = DATA.assign(seen=1 * (DATA.z > -1))
    data.loc[(data.seen == 0) & (data.person == 0), "firm"] = 3
    formula = "seen ~ x | y ~ x + absorb(person, firm) if seen == 1"
    res = smb.system(formula, data, cov="independent").fit(**MLE)
    lacking = res.predict(equation="y").isna()
    assert lacking.any()
    assert (lacking == ((data.person == 0) & (data.firm == 3))).all()
