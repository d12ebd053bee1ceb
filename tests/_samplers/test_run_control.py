import _thread
import re
import signal
import threading
import tracemalloc

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smbayes as smb
from smbayes import _workers as workers
from smbayes._samplers import control
from smbayes._samplers.gibbs import Gibbs
from tests.cases import HECKMAN, PROBIT, quick


def test_sampling_goes_on_until_the_targets_are_met(mroz):
    res = smb.system(HECKMAN, mroz).fit(seed=1, ess=1500)
    assert res.converged
    assert res.diagnostics().ess_bulk.min() >= 1500
    assert res.diagnostics().rhat.max() < 1.01


def test_the_cap_gives_a_warning_and_no_convergence(mroz, monkeypatch):
    monkeypatch.setattr(control, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="ESS of"):
        res = smb.system(HECKMAN, mroz).fit(method="gibbs", seed=1)
    assert not res.converged
    assert "has not converged" in str(res.summary())


def test_chains_that_agree_at_the_cap_ask_for_enough_draws(mroz, monkeypatch):
    monkeypatch.setattr(control, "_MOST_STEPS", 2)
    monkeypatch.setattr(control, "_FEWEST_STEPS", 1)
    model = smb.system(PROBIT, mroz)
    with pytest.warns(ConvergenceWarning, match="need more draws") as caught:
        model.fit(method="gibbs", seed=1)
    text = str(caught[0].message)
    assert "identify" not in text
    res = model.fit(method="gibbs", seed=2, draws=int(re.search(r"draws=(\d+)", text)[1]))
    assert 1000 < res.diagnostics().ess_bulk.min() < 4000


def test_chains_that_stay_apart_are_given_up_long_before_the_cap(mroz, monkeypatch):
    advance, steps = Gibbs.advance, []

    def apart(self, count, thin, workers):
        steps.append(count * thin)
        points = advance(self, count, thin, workers).copy()
        points[:, :, 0] += np.arange(len(points))[:, None]
        return points

    monkeypatch.setattr(Gibbs, "advance", apart)
    monkeypatch.setattr(control, "_cap", lambda *_: 10_000)
    with pytest.warns(ConvergenceWarning, match="R-hat of.*Do not rely"):
        res = smb.system(PROBIT, mroz).fit(method="gibbs", seed=1)
    assert not res.converged
    assert 1000 <= sum(steps) < 6000


def test_a_doubt_that_more_draws_do_not_lift_ends_the_run_before_the_cap(mroz, monkeypatch):
    monkeypatch.setattr(Gibbs, "doubt", lambda _: "9% of its trajectories diverge")
    with pytest.warns(ConvergenceWarning, match="diverge.*More draws will not help") as caught:
        res = smb.system(PROBIT, mroz).fit(method="gibbs", seed=1)
    assert not res.converged
    assert "identify" not in str(caught[0].message)
    assert 3000 < res.diagnostics().ess_bulk.min() < 6000


def test_draws_fixes_the_length(mroz):
    res = smb.system(PROBIT, mroz).fit(seed=1, draws=1500, chains=3)
    assert res.draws.index.levshape == (3, 1500)
    assert res.draws.index.names == ["chain", "draw"]


def test_a_seed_gives_the_same_draws_on_any_number_of_threads(mroz):
    model = smb.system(HECKMAN, mroz)
    fresh = model.fit(n_jobs=1)
    assert model.fit(seed=fresh.seed, n_jobs=3).draws.equals(fresh.draws)
    assert model.fit().seed != fresh.seed


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("method", ["gibbs", "tailored"])
def test_ctrl_c_stops_the_work_and_leaves_no_thread(mroz, method, n_jobs):
    model = smb.system(PROBIT, mroz)
    quick(model, method=method)
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(method=method, burn=3 * 10**6, n_jobs=n_jobs, disp=0)
    signal.signal(signal.SIGINT, before)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("smbayes")]


def test_long_work_shows_a_bar_unless_told_not_to(mroz, monkeypatch, capsys):
    monkeypatch.setattr(workers, "_QUIET_SECONDS", 0)
    model = smb.system(PROBIT, mroz)
    quick(model, disp=0)
    assert capsys.readouterr() == ("", "")
    quick(model)
    assert "%|" in capsys.readouterr().err


def test_latent_data_are_not_stored(mroz):
    model = smb.probit("inlf ~ age", mroz)
    quick(model)
    tracemalloc.start()
    quick(model, draws=5000, chains=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * 753 * 5000


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"sead": 1}, TypeError, "Did you mean 'seed'"),
        ({"drawz": 1}, TypeError, "Did you mean 'draws'"),
        ({"method": "gibs"}, smb.InputError, "Did you mean 'gibbs'"),
        ({"draws": 2.5}, smb.InputError, "whole number"),
        ({"draws": 10**10}, smb.InputError, "GiB"),
        ({"start_params": [0]}, smb.InputError, "8 numbers"),
        ({"cov_type": "HAC"}, smb.InputError, "cov_type"),
    ],
)
def test_bad_arguments_are_refused(mroz, options, error, words):
    with pytest.raises(error, match=words):
        smb.system(PROBIT, mroz).fit(**options)


def test_statsmodels_optimiser_arguments_change_nothing(mroz):
    model = smb.system(PROBIT, mroz)
    res = model.fit(method="bfgs", maxiter=100, gtol=1e-6, disp=0, seed=1)
    assert res.draws.equals(model.fit(seed=1).draws)
