"""Results in the marginaleffects package, whose finite differences check our margins in turn."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import smbayes as smb
from tests import pinned
from tests.cases import ignoring

me = pytest.importorskip("marginaleffects")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def mroz():
    data = smb.datasets.load_mroz()
    return data.assign(kids=data.kidsge6.clip(0, 2), town=np.where(data.city, "yes", "no"))


def figures(found):
    return np.column_stack([found["estimate"], found["std_error"]])


def test_a_probit_gives_what_statsmodels_gives_there(mroz):
    formula = "inlf ~ educ + exper + I(exper ** 2)"
    ours = smb.probit(formula, mroz).fit(method="mle").to_marginaleffects()
    theirs = smf.probit(formula, mroz.drop(columns="town")).fit(disp=0)
    # The wage is missing on many rows, and the formula does not read the city.
    for ask in (me.avg_slopes, lambda model: me.avg_predictions(model, by="city")):
        np.testing.assert_allclose(figures(ask(ours)), figures(ask(theirs)), rtol=1e-3)


def test_factors_and_centred_terms_stay_as_fitted_also_after_loading(mroz, tmp_path):
    formula = "inlf ~ C(kids, Treatment(1)) + town + center(exper)"
    res = smb.probit(formula, mroz).fit(method="mle", cov_type="HC0")
    res.save(tmp_path / "fit.smb")
    expected = res.get_margeff().summary_frame().to_numpy()[[3, 0, 1, 2], :2]
    for fit in (res, smb.load(tmp_path / "fit.smb")):
        found = me.avg_slopes(fit.to_marginaleffects())
        assert list(found["contrast"]) == ["dY/dX", "0 - 1", "2 - 1", "yes - no"]
        np.testing.assert_allclose(figures(found), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "label", "which"),
    [
        ("tobit by row", "y", None),
        ("ordered", "r", None),
        ("selection", "y", "conditional"),
        ("frequencies", "a", None),
    ],
)
def test_predictions_are_ours(name, label, which):
    with ignoring(Warning):
        res = pinned.build(name).fit(method="mle")[label]
    found = me.avg_predictions(res.to_marginaleffects(which), by=name != "ordered" or "group")
    which = "prob" if name == "ordered" else which or "mean"
    expected = res.get_prediction(which=which, average=True)
    np.testing.assert_allclose(found["estimate"], np.ravel(expected.predicted), rtol=1e-8)
    np.testing.assert_allclose(found["std_error"], np.ravel(expected.se), rtol=1e-3)


def test_what_it_cannot_do_is_refused(mroz):
    res = smb.heckman("lwage ~ educ", mroz, "inlf ~ educ + kidslt6").fit(method="mle")
    with pytest.raises(smb.InputError, match="Take one equation"):
        res.to_marginaleffects()
    with pytest.raises(smb.InputError, match="cov_type="):
        me.avg_slopes(res["inlf"].to_marginaleffects(), vcov="HC3")
    with pytest.raises(smb.InputError, match="reserves 'type'"):
        smb.ols("age ~ type", mroz.assign(type=mroz.educ)).fit(method="mle").to_marginaleffects()
