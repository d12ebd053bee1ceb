"""What keeps a fit of convergence clubs from misleading: pooled sigmas, and its modes."""

import itertools
import re
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smbayes as smb
from smbayes._families.clubs import chains, starts
from tests.cases import ignoring, load
from tests.families import three_clubs


def panel(values):
    unit, year = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"y": values.ravel(), "unit": unit, "year": year})


def test_a_path_does_not_collapse_onto_a_unit_unless_each_sigma_has_its_own_prior():
    rng = np.random.default_rng(0)
    values = np.linspace(-1, 1, 15)[:, None] + rng.normal(0, 0.02, (15, 40)).cumsum(axis=1)
    options = {"formula": "y ~ 1", "data": panel(values), "k": 1, "groups": "unit", "time": "year"}
    res = smb.clubs(**options).fit(seed=1, ess=300, chains=2)
    assert f"{np.diff(values).mean():.3g}." in str(res.summary())
    sigmas = res.unit_params.sigma
    assert sigmas.min() > 0.3 * sigmas.median()
    model = smb.clubs(**options, prior=smb.Prior(sigma={"sigma": smb.Normal(0, 1)}))
    with ignoring(ConvergenceWarning), pytest.warns(SpecificationWarning, match="One unit, [67],"):
        res = model.fit(seed=1, draws=300)
    assert res.unit_params.sigma.min() < 0.15 * res.unit_params.sigma.median()
    assert f"One unit, {res.unit_params.sigma.idxmin()}," in str(res.summary())


def test_a_drift_that_is_not_the_members_mean_growth_brings_a_warning():
    rng, years = np.random.default_rng(0), np.arange(30)
    steady = 0.03 * (years - 15) + rng.normal(0, 0.05, (24, 30))
    values = np.vstack([steady, rng.normal(0, 0.2, (16, 30))])
    model = smb.clubs("y ~ 1", panel(values), 1, "unit", "year")
    with pytest.warns(SpecificationWarning, match=f"members grew by {np.diff(values).mean():.3g}"):
        model.fit(seed=1, ess=200, chains=2)


@pytest.mark.parametrize("persistence", [0, 0.7])
def test_the_summary_says_when_errors_persist(persistence):
    shocks = np.random.default_rng(0).normal(0, 0.1, (60, 130))
    errors = signal.lfilter([1], [1, -persistence], shocks)[:, 100:]
    values = np.repeat([-1, 1], 30)[:, None] + errors
    text = " ".join(str(two_clubs(panel(values), seed=1, ess=200, chains=2).summary()).split())
    found = [float(value) for value in re.findall(r"autocorrelation of (0\.\d+)", text)]
    error = np.sqrt((1 - persistence**2) / errors.size)
    assert found == ([pytest.approx(persistence, abs=4 * error)] if persistence else [])


def three_groups(sizes):
    """Two clubs must put the middle group with the lower or with the upper one."""
    noise = np.random.default_rng(0).normal(0, 0.1, (sum(sizes), 10))
    return panel(np.repeat([-1, 0, 1], sizes)[:, None] + noise - noise[::-1])


def two_clubs(data, **options):
    return smb.clubs("y ~ 1", data, 2, "unit", "year", variance="common").fit(**options)


def test_modes_of_equal_height_are_named_and_end_the_run_early(monkeypatch):
    monkeypatch.setattr(chains, "_PATIENCE", 0.05)
    monkeypatch.setattr(chains, "_HOPELESS", 3.0)
    with pytest.warns(ConvergenceWarning, match=r"has 2 modes.*path \d is at") as caught:
        res = two_clubs(three_groups([16, 16, 16]), seed=1)
    assert not res.converged
    assert len(res.draws) < 20_000
    assert not any("identify" in str(each.message) for each in caught)
    assert sorted(res.modes.chains[:2]) == ["1, 3", "2, 4"]
    assert abs(res.modes.height[2]) < 3  # they are mirror images
    with pytest.warns(ConvergenceWarning, match="no chain has visited"):
        two_clubs(three_groups([16, 16, 16]), seed=1, chains=1, draws=1500, ess=50)


def test_a_rival_mode_is_named_where_the_chains_stretches_cannot_be_told_apart(monkeypatch):
    visits = chains.ClubChains._visits
    monkeypatch.setattr(chains.ClubChains, "_visits", lambda self: visits(self)[:1] * 4)
    with pytest.warns(ConvergenceWarning) as caught:
        two_clubs(three_groups([16, 16, 16]), seed=1, draws=200)
    assert re.search(r"another mode .* path \d is at .* See .modes", str(caught[0].message))


def test_a_far_lower_mode_gets_no_chain():
    res = two_clubs(three_groups([14, 16, 24]), seed=1, ess=200)
    assert res.converged
    assert res.params[["start(1)", "start(2)"]].tolist() == pytest.approx([-0.47, 1], abs=0.1)


def test_the_search_finds_a_small_club_that_even_splits_miss():
    rng = np.random.default_rng(0)
    levels = np.r_[np.linspace(-1, 1, 56), [3.2] * 4]
    res = two_clubs(panel(levels[:, None] + rng.normal(0, 0.05, (60, 10))), seed=1, ess=200)
    assert res.params[["start(1)", "start(2)"]].tolist() == pytest.approx([0, 3.2], abs=0.2)


def test_a_mode_that_few_starts_reach_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(starts, "_HEATS", [(2, 100)])
    monkeypatch.setattr(starts, "_SEARCHES", 1)
    with pytest.warns(ConvergenceWarning, match="another seed may find a higher one"):
        assert not two_clubs(three_groups([20, 0, 20]), seed=1, ess=200).converged


def test_the_sigmas_of_units_count_in_convergence(monkeypatch):
    watch = chains.ClubChains._watch

    def with_one_sigma_apart(self, points, thin):
        points[0, :, -2] *= 1.25
        watch(self, points, thin)

    monkeypatch.setattr(chains.ClubChains, "_watch", with_one_sigma_apart)
    model = smb.clubs("y ~ 1", three_clubs(np.random.default_rng(0), 30, 10), 3, "unit", "year")
    with pytest.warns(ConvergenceWarning, match="the R-hat of the sigma of 29"):
        assert not model.fit(seed=1, draws=1000).converged


SAMPLES = {
    "all": lambda d: d[d.year >= 1970],
    "since_1990": lambda d: d[d.year >= 1990],
    "entered_1970": lambda d: d[d.groupby("isocode").year.transform("size") == 38],
    "populous": lambda d: d[d.groupby("isocode")["pop"].transform("max") > 40_000],
}


@pytest.mark.slow
@pytest.mark.parametrize(("k", "membership"), [(2, None), (3, None), (4, None), (3, "ki")])
@pytest.mark.parametrize("sample", SAMPLES)
def test_the_penn_world_table_agrees_across_seeds_or_names_its_modes(sample, k, membership):
    data, fits = SAMPLES[sample](load("pwt63")), []
    model = smb.clubs("np.log(rgdpch) ~ 1", data, k, "isocode", "year", membership=membership)
    for seed in range(1, 5):
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = model.fit(seed=seed, n_jobs=1, disp=0)
        least = res.unit_params.sigma.min() / res.unit_params.sigma.median()
        heights = res.modes.height.round().tolist()
        print(sample, k, membership, res.converged, f"{least:.2f}", heights[:4], end=" ")
        print(
            f"{time.process_time() - began:.0f} s",
            [str(w.message)[:90] for w in caught],
            flush=True,
        )
        assert least > 0.1
        if (sample, k) == ("all", 2):  # a mode that few starts reach, far above the even splits
            assert (res.membership[2] > 0.5).mean() < 0.3
        assert res.converged or any("See .modes" in str(each.message) for each in caught)
        fits += [res] if res.converged else []
    for one, other in itertools.combinations(fits, 2):
        assert ((one.params - other.params).abs() < 0.25 * one.bse).all()
        paths = one.paths()
        assert ((paths["mean"] - other.paths()["mean"]).abs() < 0.6 * paths.sd).all()
