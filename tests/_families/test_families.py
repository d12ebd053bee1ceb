"""What the models with latent classes or states have in common."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import smbayes as smb
from tests import saved
from tests.cases import ignoring, quick
from tests.families import FAMILIES, small

each_family = pytest.mark.parametrize("name", FAMILIES)


def test_the_core_models_import_none_of_them():
    script = (
        "import sys, smbayes as smb; smb.probit('inlf ~ age', smb.datasets.load_mroz()).fit();"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "smbayes._kernels.normal" in loaded
    assert not [
        m
        for m in loaded
        for name in FAMILIES
        if f"_families.{name}" in m or f"_kernels.{name}" in m
    ]


@each_family
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(name):
    data, build = small(name)
    assert quick(build(data), n_jobs=1).draws.equals(quick(build(data), n_jobs=2).draws)


@each_family
def test_results_have_the_usual_members_and_their_plots_draw(name):
    data, build = small(name)
    res = quick(build(data))
    assert all(f" {word} " in f" {res.summary()}".replace("\n", " ") for word in res.params.index)
    assert list(res.diagnostics().index) == list(res.conf_int().index) == list(res.draws)
    assert "default" in str(res.model.prior)
    assert set(res.to_arviz().posterior) == set(res.draws)
    for member in (member for member in dir(res) if member.startswith("plot_")):
        assert isinstance(figure := getattr(res, member)(), Figure), member
        assert figure.axes[0].has_data()


@each_family
def test_a_saved_fit_is_whole_or_holds_no_rows(name, tmp_path):
    res = saved.fit(name)
    res.save(tmp_path / "fit")
    for other in (smb.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert str(other.summary()) == str(res.summary())
        assert saved.figures(other) == saved.figures(res)
        assert quick(other.model).draws.equals(quick(res.model).draws)
    res.save(tmp_path / "bare", remove_data=True)
    bare, arrays = smb.load(tmp_path / "bare"), np.load(tmp_path / "bare")
    assert str(bare.summary()) == str(res.summary())
    assert all(res.nobs not in arrays[key].shape for key in arrays if key != "manifest.json")
    with pytest.raises(smb.InputError, match="removed"):
        bare.model.fit()


@each_family
def test_a_fit_predicts_simulates_and_goes_into_a_table_also_once_saved(name, tmp_path):
    res = saved.fit(name)
    res.save(tmp_path / "fit")
    other, made = smb.load(tmp_path / "fit"), res.simulate(replications=2, seed=1)
    assert np.isfinite(res.predict()).all()
    assert other.predict().equals(res.predict())
    assert other.simulate(replications=2, seed=1).equals(made)
    assert not made.loc[0].equals(made.loc[1])
    assert res.nlcom(lambda p: 2 * p.iloc[0]).params.iloc[0] == pytest.approx(
        2 * res.params.iloc[0]
    )
    with ignoring(Warning):
        assert f"{res.params.iloc[0]:.3f}" in str(smb.etable([res, other]))


@each_family
def test_fits_of_other_data_are_not_compared(name):
    fits = [quick(build(data)) for data, build in (small(name, seed) for seed in (0, 1))]
    with pytest.raises(smb.InputError, match="different"):
        smb.compare(fits)


@each_family
def test_unknown_and_unsupported_arguments_raise(name):
    data, build = small(name)
    with pytest.raises(TypeError, match="Did you mean 'draws'"):
        build(data).fit(draw=10)
    with pytest.raises(smb.InputError, match="not available"):
        build(data).fit(method="tailored")


@each_family
def test_a_transformed_outcome_is_named_in_the_summary_and_in_replications(name):
    data, build = small(name)
    formula = build.args[0].replace("y ~", "I(2 * y) ~")
    options = build.keywords | ({"selection": "s ~ z"} if "selection" in build.keywords else {})
    res = quick(build.func(formula, data, **options))
    assert "The modelled outcome is I(2 * y)." in str(res.summary())
    assert "I(2 * y)" in res.simulate(seed=1)
    assert "modelled outcome" not in str(quick(build(data)).summary())
