"""The compiled gradient and density, against differences and the array code."""

import numpy as np
import pytest

import smbayes as smb
from benchmarks.workloads import BANKS, banks
from smbayes._likelihood import log_posterior as module
from smbayes._posterior import first_stages
from smbayes._samplers.hamiltonian import follow
from smbayes._search.target import Trajectory
from tests import pinned
from tests.cases import ignoring, log_posterior

WISHART = smb.Prior(cov=smb.InverseWishart(7, np.eye(3) + 0.3))
MODELS = {
    name: pinned.MODELS[name]
    for name in (
        *("probit", "tobit", "tobit by row", "ordered", "choice", "regimes", "instrument"),
        *("three", "latent", "linear loop", "binary loop", "frequencies", "logit", "share"),
    )
} | {
    "wishart": ("w ~ x + z | tobit(t) ~ x + w | a ~ x + t", {"prior": WISHART}),
    "wishart with a zero": (
        "w ~ z | heavy ~ x | y ~ w + heavy",
        {"prior": WISHART, "cov": [("w", "y"), ("heavy", "y")]},
    ),
    "lone wishart": ("a ~ x", {"prior": smb.Prior(cov=smb.InverseWishart(4, 2))}),
    "chained stages": ("w ~ z + p_a | y ~ p_b + w | oprobit(r) ~ x + w + y", {}),
    "lower and upper limits": ("tobit(y, lower=-1, upper=1) ~ x | a ~ z", {"freq_weights": "n"}),
    "constrained": ("w ~ x + z | tobit(t) ~ x + w", {"constraints": "w.x = w.z"}),
}


def assert_exact(model, with_prior=True, spread=0.1):
    """Return the compiled target, having held it to the array code's density."""
    target = log_posterior(model, with_prior)
    fast, rng = target.for_trajectories(), np.random.default_rng(0)
    target._compiled = None
    assert fast._compiled is not None
    points = target.start + spread * rng.standard_normal((3, target.size))
    steps = 1e-5 * np.eye(target.size)
    slopes = [
        (target.log_density(p + steps) - target.log_density(p - steps)) / 2e-5 for p in points
    ]
    assert fast.gradient(points) == pytest.approx(np.array(slopes), rel=1e-5, abs=1e-4)
    assert fast.log_density(points) == pytest.approx(target.log_density(points), abs=1e-6)
    return fast


@pytest.mark.parametrize("with_prior", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_gradient_of_the_density(name, with_prior, monkeypatch):
    monkeypatch.setattr(first_stages, "_STRONG_F", np.inf)  # every reduced form is taken
    formula, options = MODELS[name]
    with ignoring(Warning):
        assert_exact(smb.system(formula, pinned.rows(), **options), with_prior)


def test_it_is_so_for_the_bank_model():
    assert assert_exact(smb.system(BANKS, banks()), spread=0.03)._compiled._patterns is not None


@pytest.mark.parametrize("far", [0.0, 9.0])
def test_a_compiled_trajectory_is_that_of_the_gradients(far):
    """The last chain is too fast to go on. An improbable row leaves all to the general code."""
    data = pinned.rows().assign(far=lambda d: far * (d.index == d.index[d.a == 0][0]))
    target = log_posterior(smb.system("a ~ x + offset(far) | tobit(t) ~ x + a", data))
    fast, rng = target.for_trajectories(), np.random.default_rng(0)
    points, speeds = rng.standard_normal((2, 4, target.size))
    points, speeds = target.start + 0.05 * points, speeds * [[1], [1], [1], [100]]
    root = 0.03 * (np.eye(target.size) + 0.2 * np.tri(target.size))
    found, expected, start = (
        Trajectory(points.copy(), speeds.copy(), target.gradient(points), np.ones(4, bool), 1e3)
        for _ in range(3)
    )
    follow(target, expected, root, 0.3, 7)
    assert fast.leap(found, root, 0.3, 7).tolist() == [far > 0] * 3 + [False]
    assert found.alive.tolist() == expected.alive.tolist() == [True] * 3 + [False]
    for own, theirs in zip(found[:3], start if far else expected, strict=False):
        assert own[:3] == pytest.approx(theirs[:3], rel=1e-5, abs=1e-5)


def test_it_is_so_under_a_trained_prior():
    formula, data = "a ~ x + z | tobit(t) ~ x", pinned.rows()
    prior = smb.system(formula, data[:150]).fit(seed=1, ess=200).as_prior()
    assert_exact(smb.system(formula, data[150:], prior=prior))


def test_it_is_so_where_a_row_is_very_improbable():
    data = pinned.rows().assign(far=lambda d: 9.0 * (d.index == d.index[d.a == 0][0]))
    assert_exact(smb.system("a ~ x + offset(far) | b ~ x", data))


def test_a_bootstrap_differentiates_its_own_rows(monkeypatch):
    def errors():
        model = smb.system("a ~ x + z | y ~ x if a == 1", pinned.rows())
        return model.fit(
            method="mle", cov_type="bootstrap", cov_kwds={"reps": 8}, seed=1, n_jobs=1
        ).bse

    with ignoring(Warning):
        expected = errors()
        monkeypatch.setattr(module, "_MOST_DIFFERENCED", 0)
        assert errors().to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-3)
