"""HC2, HC3 and HAC, and changing the covariance of a finished fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import smbayes as smb
from smbayes._estimation import maximum
from smbayes._estimation.system import SystemModel

KINDS = [
    ("hc0", {}),
    ("HC1", {}),
    ("hc2", {}),
    ("HC3", {}),
    ("hac", {"maxlags": 4}),
    ("HAC", {"maxlags": 0}),
    ("HAC", {"maxlags": 3, "kernel": "uniform", "use_correction": True}),
    ("HAC", {"maxlags": 5, "kernel": lambda lags: 0.6 ** np.arange(lags + 1)}),
    ("cluster", {"groups": np.arange(200) // 5}),
]
FORMULA = "y ~ x + z"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(3)
    x, e = (np.convolve(rng.normal(size=202), [1, 0.7, 0.4], "valid") for _ in range(2))
    z = rng.lognormal(size=200)
    y = 1 + 0.5 * x + 0.2 * z + e * (1 + 0.3 * abs(x))
    columns = {"y": y, "x": x, "z": z, "d": 1 * (y > 1), "g": np.arange(200) // 5}
    return pd.DataFrame(columns | {"n": rng.integers(1, 4, 200), "w": rng.uniform(1, 5, 200)})


def same_errors(ours, theirs):
    size = len(theirs.params)
    assert_allclose(ours.cov_params().iloc[:size, :size], theirs.cov_params(), rtol=2e-5, atol=1e-9)
    assert_allclose(ours.pvalues[:size], theirs.pvalues, rtol=1e-3)
    assert_allclose(ours.conf_int()[:size], theirs.conf_int(), atol=1e-5)


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(("kind", "options"), KINDS)
def test_a_regression_equals_statsmodels(frame, kind, options, use_t):
    asked = {"cov_type": kind, "cov_kwds": options, "use_t": use_t}
    theirs = smf.ols(FORMULA, frame).fit(**asked)
    ours = smb.ols(FORMULA, frame).fit(method="mle", **asked)
    same_errors(ours, theirs)
    assert_allclose(*(r.f_test("x = 0.4, z = 0").pvalue for r in (ours, theirs)), rtol=1e-3)
    for before in (False, True):
        plain = smb.ols(FORMULA, frame).fit(method="mle", use_t=before)
        later = plain.get_robustcov_results(kind, use_t, **options)
        assert_allclose(later.params, ours.params)
        assert str(later.summary()) == str(ours.summary())
        assert plain.cov_type == "nonrobust"


@pytest.mark.parametrize(("kind", "options"), KINDS[2:5])
def test_weights_and_posteriors(frame, kind, options):
    asked = {"cov_type": kind, "cov_kwds": options}
    ours = smb.ols(FORMULA, frame, sampling_weights="w").fit(method="mle", **asked)
    same_errors(ours, smf.wls(FORMULA, frame, weights=frame.w).fit(**asked))
    if not options:
        ours = smb.ols(FORMULA, frame, freq_weights="n").fit(method="mle", **asked)
        same_errors(ours, smf.ols(FORMULA, frame.loc[frame.index.repeat(frame.n)]).fit(**asked))
    drawn = smb.ols(FORMULA, frame).fit(seed=1, ess=4000, **asked)
    assert_allclose(drawn.bse[:3], smf.ols(FORMULA, frame).fit(**asked).bse, rtol=0.04)
    assert kind.upper() in str(drawn.summary()) and kind.upper() in str(smb.etable([drawn]))


def test_hac_for_a_probit_and_across_gaps(frame):
    asked = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": True}}
    ours = smb.probit("d ~ x", frame).fit(method="mle", **asked)
    same_errors(ours, smf.probit("d ~ x", frame).fit(disp=0, **asked))
    holed = frame.assign(x=frame.x.mask(frame.index.isin([0, 50, 51])))
    ours = smb.ols(FORMULA, holed).fit(method="mle", **asked)
    same_errors(ours, smf.ols(FORMULA, holed).fit(**asked))
    assert "leaves out 2 rows within" in str(ours.summary())
    dated = frame.set_axis(pd.date_range("2000", periods=200))
    smb.ols(FORMULA, dated).fit(method="mle", **asked)
    with pytest.warns(ValueWarning, match="out of order"):
        smb.ols(FORMULA, dated.sort_values("x")).fit(method="mle", **asked)


@pytest.mark.parametrize(
    ("formula", "options", "kind", "keywords", "message"),
    [
        ("tobit(np.maximum(y, 0)) ~ x", {}, "HC3", None, "Use 'HC1'"),
        ("y ~ x | z ~ x", {}, "HC2", None, "one linear equation"),
        ("y ~ x", {"groups": "g"}, "HC2", None, "random intercepts"),
        ("y ~ x + I(z == z.max())", {}, "HC3", None, "0 on 1 row"),
        ("y ~ x", {}, "HC3", {"maxlags": 1}, "takes nothing"),
        ("y ~ x", {}, "HAC", None, "'maxlags': 4"),
        ("y ~ x", {}, "HAC", {"maxlags": 1.5}, "whole number"),
        ("y ~ x", {}, "HAC", {"maxlags": 200}, "0 to 199"),
        ("y ~ x", {}, "HAC", {"maxlags": 2, "kernel": "qs"}, "bartlett"),
        ("y ~ x", {}, "HAC", {"maxlags": 2, "kernel": np.ones}, "3 finite weights"),
        ("y ~ x", {"groups": "g"}, "HAC", {"maxlags": 2}, "panel"),
        ("y ~ x", {"freq_weights": "n"}, "HAC", {"maxlags": 2}, "each period"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_refusals(frame, formula, options, kind, keywords, message):
    with pytest.raises(smb.InputError, match=message):
        smb.system(formula, frame, **options).fit(method="mle", cov_type=kind, cov_kwds=keywords)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("d ~ x + z | w ~ x if d == 1", {}),
        ("d ~ x", {"groups": "g"}),
        ("y ~ x", {"errors": "t"}),
        ("y ~ x + m", {"missing": "impute"}),
        ("d ~ x + s", {}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_maximum_is_not_sought_again(frame, formula, options, monkeypatch):
    frame = frame.assign(m=frame.z.mask(frame.index % 9 == 0), s=(frame.x > 2) * frame.d)
    model = smb.system(formula, frame, **options)
    plain = model.fit(method="mle")
    direct = model.fit(method="mle", cov_type="cluster", cov_kwds={"groups": "g"})
    monkeypatch.setattr(maximum, "explore", None)
    later = plain.get_robustcov_results("Cluster", groups="g")
    for one, other in ((later, direct), (later.get_robustcov_results("nonrobust"), plain)):
        finite = other.bse.notna()
        assert_allclose(one.params[finite], other.params[finite], rtol=1e-8)
        assert_allclose(one.bse, other.bse, rtol=1e-3)
        assert one.converged == other.converged
        assert len(str(one.summary()).split()) == len(str(other.summary()).split())


@pytest.mark.parametrize("formula", ["d ~ x + z | y ~ x if d == 1", "x ~ y | w ~ x"])
@pytest.mark.parametrize(("kind", "options"), [KINDS[1], KINDS[4], KINDS[-1]])
@pytest.mark.filterwarnings("ignore")
def test_two_steps_stay_two_steps(frame, formula, kind, options):
    model = smb.system(formula, frame)
    later = model.fit(method="twostep").get_robustcov_results(kind, **options)
    direct = model.fit(method="twostep", cov_type=kind, cov_kwds=options)
    assert str(later.summary()) == str(direct.summary())


@pytest.mark.parametrize("method", ["mle", "twostep"])
def test_to_the_bootstrap_and_back(frame, method):
    model, options = smb.iv("w ~ [x ~ y]", frame), {"reps": 50, "groups": "g"}
    plain = model.fit(method=method, n_jobs=1)
    later = plain.get_robustcov_results("Bootstrap", seed=4, **options)
    direct = model.fit(method=method, cov_type="bootstrap", cov_kwds=options, seed=4, n_jobs=1)
    assert_allclose(later.bse, direct.bse, rtol=1e-5)
    assert "40 clusters" in later.exogeneity_test().name
    assert str(later.get_robustcov_results("nonrobust").summary()) == str(plain.summary())


def test_a_posterior_is_stretched_as_it_is(frame, tmp_path, monkeypatch):
    model = smb.system("d ~ x | z ~ x", frame.assign(z=np.log(frame.z)))
    plain = model.fit(seed=2)
    direct = model.fit(seed=2, cov_type="cluster", cov_kwds={"groups": "g"})
    again = direct.get_robustcov_results("nonrobust")
    assert again.cov_type == "nonrobust"
    assert_allclose(again.bse, plain.bse, rtol=0.1)
    plain.save(tmp_path / "fit")
    loaded = smb.load(tmp_path / "fit")
    monkeypatch.setattr(SystemModel, "sample", None)
    for res in (plain, loaded, pickle.loads(pickle.dumps(plain))):
        later = res.get_robustcov_results("cluster", groups=frame.g)
        assert_allclose(later.draws, direct.draws)
        assert str(later.summary()) == str(direct.summary())
    assert_allclose(plain["d"].get_robustcov_results("cluster", groups="g").bse, direct["d"].bse)
    with pytest.raises(smb.InputError, match="pass the values"):
        loaded.get_robustcov_results("cluster", groups="g")
    with pytest.raises(smb.InputError, match="posterior"):
        plain.get_robustcov_results(use_t=True)
    loaded.remove_data()
    with pytest.raises(smb.InputError, match="were removed"):
        loaded.get_robustcov_results()
