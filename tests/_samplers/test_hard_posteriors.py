"""Sparse and separated levels, and Hamiltonian moves in many dimensions."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smbayes as smb
from benchmarks import workloads
from smbayes._samplers import hamiltonian, pilot
from smbayes._samplers.transport import Transported, transported
from smbayes._search.ascent import find_mode
from tests.calibration import systems
from tests.calibration.ranks import calibrate
from tests.cases import assert_moments, assert_same_posterior, ignoring, log_posterior

ROWS, SD = 40, 8.0
EVENTS = np.array([0, 0, 0, 0, 1, 1, 2, 5, 20, 40, 40])


@pytest.fixture(autouse=True)
def _quiet():
    with ignoring(Warning):
        yield


def levels():
    g = np.repeat(np.arange(len(EVENTS)), ROWS)
    rng = np.random.default_rng(0)
    y = 1 * (np.arange(len(g)) % ROWS < EVENTS[g])
    return pd.DataFrame({"g": g, "y": y, "x": rng.standard_normal(len(g)) + y / 2}).assign(
        r=y * rng.integers(1, 3, len(g))
    )


def exact(names):
    """Each level is a model of its own, with one parameter."""
    grid = np.linspace(-60, 60, 24_001)[:, None]
    logs = EVENTS * special.log_ndtr(grid) + (ROWS - EVENTS) * special.log_ndtr(-grid)
    density = np.exp(logs) * stats.norm.pdf(grid, 0, SD) * 0.005
    mass = density.sum(axis=0)
    mean = (grid * density).sum(axis=0) / mass
    sd = np.sqrt(((grid - mean) ** 2 * density).sum(axis=0) / mass)
    return pd.Series(mean, names), pd.Series(sd, names), np.log(mass).sum()


def alone():
    return smb.system("y ~ 0 + C(g)", levels(), prior=smb.Prior(coef=smb.Normal(0, SD)))


def force_hamiltonian(monkeypatch):
    monkeypatch.setattr(pilot, "_HOPELESS", 0)
    monkeypatch.setattr(hamiltonian, "MANY", 0)


def test_separated_levels_have_their_exact_posterior_in_few_draws():
    res = alone().fit(seed=1, ess=4000)
    assert res.converged
    assert len(res.draws) < 10_000
    assert_moments(res, *exact(res.params.index)[:2])


@pytest.mark.parametrize("method", ["auto", "bridge", "reciprocal", "chib-jeliazkov"])
def test_they_have_their_exact_marginal_likelihood_also_once_saved(method, tmp_path):
    alone().fit(seed=1).save(tmp_path / "fit.smb")
    res = smb.load(tmp_path / "fit.smb")
    found = res.marginal_likelihood(method, seed=1)
    assert found.nse < 0.03
    assert found.value == pytest.approx(exact(res.params.index)[2], abs=4 * found.nse)


def test_hamiltonian_moves_follow_them_too(monkeypatch):
    force_hamiltonian(monkeypatch)
    res = alone().fit(seed=1)
    assert "HMC" in str(res.summary())
    assert_moments(res, *exact(res.params.index)[:2])


@pytest.mark.parametrize("outcome", ["y", "oprobit(r)", "tobit(r)", "logit(y)", "poisson(r)"])
def test_the_transport_inverts_and_has_the_gradient_of_its_density(outcome):
    target = log_posterior(smb.system(f"{outcome} ~ x + C(g)", levels()))
    moved = transported(target, mode := find_mode(target, target.start, 1e-3))
    assert isinstance(moved, Transported)
    points = mode.point + 3 * (mode.around()[1:4] - mode.point)
    assert moved.from_original(moved.to_original(points)) == pytest.approx(points, abs=1e-8)
    steps = 1e-6 * np.eye(target.size)
    for point, gradient in zip(points, moved.gradient(points), strict=True):
        slopes = (moved.log_density(point + steps) - moved.log_density(point - steps)) / 2e-6
        assert gradient == pytest.approx(slopes, rel=1e-4, abs=1e-3)


@pytest.mark.slow
def test_a_separated_reference_level_agrees_with_gibbs():
    model = smb.system("y ~ x + C(g)", levels(), prior=smb.Prior(coef=smb.Normal(0, 2)))
    assert_same_posterior(model.fit(seed=1), model.fit(method="gibbs", seed=2, ess=400))


def test_maximum_likelihood_names_the_correlation_that_makes_the_covariance_singular():
    rng = np.random.default_rng(0)
    x, u, v = rng.standard_normal((3, 300))
    data = pd.DataFrame({"x": x, "a": x + u, "b": x + v, "c": 1 * (x + u - v > 0)})
    with pytest.warns(
        ConvergenceWarning, match=r"singular covariance, where rho\(a,b\) is .* most"
    ):
        smb.system("a ~ x | b ~ x | c ~ x", data).fit(method="mle")


@pytest.mark.slow
@pytest.mark.parametrize("design", [systems.regimes, systems.latent])
def test_hamiltonian_moves_for_many_coordinates_are_calibrated(design, monkeypatch):
    force_hamiltonian(monkeypatch)
    assert calibrate(design, 60, "auto", draws=100, n_jobs=1).worst < 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_the_bank_model_converges_and_has_a_marginal_likelihood(seed):
    res = smb.system(workloads.BANKS, workloads.banks(seed)).fit(seed=1)
    found = res.marginal_likelihood(seed=1)
    assert res.converged
    assert len(res.draws) < 8000
    assert found.nse < 0.05
    assert not found.warnings
