import copy
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import smbayes as smb
from tests import saved
from tests.cases import DATA, ignoring

FORMULA = """
    inlf ~ bs(age, df=4) + school + I(kidslt6 > cut)
  | np.log(wage) ~ standardize(educ) * C(city, Sum) if inlf == 1
"""
REPORT = """
def report(res, rows):
    margins = res.get_margeff(equation="wage", which="conditional", by="variable")
    return f"{res.summary()}{res.predict(rows).to_csv()}{margins.summary()}"
"""
exec(REPORT)


def prepared():
    data = smb.datasets.load_mroz()
    return data.assign(school=pd.Categorical.from_codes(data.educcat, ["low", "mid", "top"]))


@pytest.fixture(scope="module")
def res():
    cut = 0  # noqa: F841
    data = prepared().assign(secret=987654.321).set_index(["huseduc", "secret"], append=True)
    prior = smb.Prior(coef={"inlf.Intercept": smb.Normal(0, 3, upper=9)})
    with ignoring():
        return smb.system(FORMULA, data.reset_index("secret"), prior=prior).fit(seed=1, ess=300)


def edited(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = change(members["manifest.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_a_new_process_gives_identical_summaries_predictions_and_effects(res, tmp_path):
    res.save(tmp_path / "fit")
    prepared()[:9].to_pickle(tmp_path / "rows")
    script = (
        REPORT
        + "import pandas, smbayes\nprint(report(smbayes.load('fit'), pandas.read_pickle('rows')))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=tmp_path)
    assert printed == report(res, prepared()[:9]) + "\n"  # noqa: F821
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit", "rows"]


def test_a_loaded_model_is_whole_and_holds_no_unused_column(res, tmp_path):
    res["wage"].save(tmp_path / "fit")
    loaded = smb.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.resid, res["wage"].resid)
    with ignoring():
        assert loaded.model.fit(seed=1, ess=300).draws.equals(res.draws)
    assert set(loaded.model.data.frame) == {
        "inlf",
        "age",
        "school",
        "kidslt6",
        "wage",
        "educ",
        "city",
    }
    assert np.float64(987654.321).tobytes() not in pickle.dumps(res)


def test_results_pickle_and_copy(res):
    for other in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert report(other, prepared()) == report(res, prepared())  # noqa: F821


def test_without_data_no_rows_are_stored_and_new_ones_are_predicted(res, tmp_path):
    res.save(tmp_path / "fit", remove_data=True)
    arrays = np.load(tmp_path / "fit")
    assert not {428, 753} & {
        n for name in arrays if name != "manifest.json" for n in arrays[name].shape
    }
    loaded = smb.load(tmp_path / "fit")
    assert (str(loaded.summary()), loaded.llf, loaded.llnull) == (
        str(res.summary()),
        res.llf,
        res.llnull,
    )
    pd.testing.assert_frame_equal(loaded.predict(prepared()), res.predict(prepared()))
    with pytest.raises(smb.InputError, match="data, which were removed"):
        loaded.get_margeff()
    assert len(res.predict()) == 753


def test_the_formulas_own_functions_are_passed_to_load(mroz, tmp_path):
    def decades(x):
        return x / 10

    res = smb.probit("inlf ~ decades(age)", mroz).fit(method="mle")
    res.save(tmp_path / "fit")
    with pytest.raises(smb.InputError, match=r"functions=\{'decades': decades"):
        smb.load(tmp_path / "fit")
    for functions in ([decades], {"decades": decades}):
        np.testing.assert_array_equal(
            smb.load(tmp_path / "fit", functions).predict(), res.predict()
        )


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w')",
        "__import__('os').mkdir('ran')",
        "np.save('ran', 1)",
        "_column0.to_csv('ran')",
        "_column0.apply('to_csv', args=['ran'])",
        "[open for open in [open]][0]('ran', 'w')",
        "().__class__",
    ],
)
def test_a_file_cannot_run_code(mroz, tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    smb.probit("inlf ~ np.log(age)", mroz).fit(method="mle").save("fit")
    edited("fit", lambda text: text.replace("np.log(_column0)", code))
    with pytest.raises(smb.InputError, match="could run any code"):
        smb.load("fit").predict(mroz)
    assert not list(tmp_path.glob("ran*"))


def test_a_damaged_foreign_or_newer_file_gets_a_clear_error(res, tmp_path):
    res.save(path := tmp_path / "fit")
    whole = path.read_bytes()
    edited(path, lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(smb.InputError, match="newer release"):
        smb.load(path)
    middle = len(whole) // 2
    for content in (
        b"",
        whole[:middle],
        whole[:middle] + b"oops" + whole[middle + 4 :],
        pickle.dumps(1),
    ):
        path.write_bytes(content)
        with pytest.raises(smb.InputError, match="truncated, damaged or of another kind"):
            smb.load(path)


def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch):
    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        res.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("path", sorted(DATA.glob("version1*.smb")), ids=lambda path: path.stem)
def test_files_of_version_1_open(path):
    res, expected = smb.load(path), json.loads(path.with_suffix(".json").read_text())
    assert res.params.to_dict() == pytest.approx(expected["params"])
    assert list(res.predict(prepared()[:3], equation="wage", which="conditional")) == pytest.approx(
        expected["predicted"]
    )
    assert res.llf == pytest.approx(expected["llf"])
    assert "rho(inlf,wage)" in str(res.summary())
    if "margins" in expected:
        assert list(res.get_margeff(equation="inlf", by="variable").margeff) == pytest.approx(
            expected["margins"]
        )


@pytest.mark.parametrize("name", saved.MODELS)
def test_every_kind_of_model_is_saved_whole(name, tmp_path):
    res = saved.fit(name)
    res.save(tmp_path / "fit")
    res.save(tmp_path / "bare", remove_data=True)
    for other in (smb.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert type(other) is type(res)
        assert str(other.summary()) == str(res.summary())
        found, expected = saved.figures(other), saved.figures(res)
        if name == "absorbed":  # the effects are solved for from wherever they last stood
            expected["loglike"] = pytest.approx(expected["loglike"], rel=1e-14)
        assert found == expected
    bare = smb.load(tmp_path / "bare")
    assert str(bare.summary()) == str(res.summary())
    new = saved.rows()[:3].assign(**{"mean(x)": 0.0, "mean(z)": 0.0})
    assert name == "two_selections" or bare.predict(new).equals(res.predict(new))  # no new rows


@pytest.mark.parametrize("path", sorted(DATA.glob("version[2-9]*.smb")), ids=lambda path: path.stem)
def test_files_of_later_versions_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    found = saved.figures(smb.load(path))
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-5, abs=1e-8)
