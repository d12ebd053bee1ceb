"""The default posteriors of the workloads, against long runs of other samplers."""

from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import smbayes as smb
from benchmarks.workloads import CASES
from smbayes._samplers.diagnostics import bulk_ess_and_rhat, mean_error
from smbayes._tables.inference import Sampled
from tests.cases import assert_same_posterior, ignoring, load, log_posterior

pytestmark = pytest.mark.slow
TRAJECTORIES = {"banks": 2500, "rare": 1000}  # of each of four chains, and otherwise 250


@np.errstate(all="ignore")
def plain_hamiltonian(res, length, rng):
    """Run textbook Hamiltonian chains. The fit gives only their metric and their starts."""
    target = log_posterior(res.model).for_trajectories()
    known = target.coordinates.to_free(res._evidence._working_draws())
    cov = np.cov(known.T)
    if len(known) < 10 * target.size:
        cov = np.linalg.inv(target.curvature(known.mean(axis=0)))
    root, points = np.linalg.cholesky(cov), known[rng.choice(len(known), 4)]
    heights, slopes = target.log_density(points), target.gradient(points)
    leap, burn, kept = target.size**-0.25, length // 5, []
    for step in range(burn + length):
        speed, own = rng.standard_normal(points.shape), leap * rng.uniform(0.5, 1.5)
        start, moved, pull = heights - (speed**2).sum(axis=1) / 2, points, slopes
        for _ in range(int(np.clip(round(1.5 / leap), 1, 50))):
            speed = speed + own / 2 * pull @ root
            moved = np.nan_to_num(moved + own * speed @ root.T).clip(-1e3, 1e3)
            pull = target.gradient(moved)
            speed = speed + own / 2 * pull @ root
        ends = target.log_density(moved)
        change = np.nan_to_num(ends - (speed**2).sum(axis=1) / 2 - start, nan=-np.inf)
        if step < burn:
            leap *= np.exp(2 * (np.exp(change.clip(max=0)).mean() - 0.7) / np.sqrt(step + 2))
        taken = change > -rng.standard_exponential(4)
        points[taken], heights[taken], slopes[taken] = moved[taken], ends[taken], pull[taken]
        kept.append(target.report(points))
    return SimpleNamespace(draws=Sampled(np.stack(kept[burn:], axis=1)).frame(res.params.index))


@pytest.mark.parametrize("name", [name for name in CASES if name != "six_probits"])
def test_the_default_fit_converges_and_agrees_with_another_sampler(name):
    case = CASES[name]
    data = load("gsoep_health") if name == "panel_biprobit" else case.data()
    with ignoring(Warning), threadpool_limits(1):
        model = smb.system(case.formula, data, **case.options)
        res = model.fit(seed=1, disp=0)
        if name == "panel_biprobit":  # whose gradients are dear
            other = model.fit(method="gibbs", draws=8000, seed=2, disp=0)
            assert "Gibbs" not in str(res.summary())
        else:
            other = plain_hamiltonian(res, TRAJECTORIES.get(name, 250), np.random.default_rng(2))
    assert res.converged
    assert bulk_ess_and_rhat(other.draws.to_numpy().reshape(4, -1, len(res.params)))[0].min() > 100
    assert_same_posterior(res, other, errors=5)


def test_the_gibbs_draws_of_six_probits_follow_their_simulated_likelihood():
    """Only Gibbs can sample them, but the GHK simulator gives the gradient g of their density.

    Any C makes the mean of ``x + C g(x)`` that of x. With the covariance for C, it is nearly
    constant, and nearly right even where the draws are not.
    """
    model = smb.system(CASES["six_probits"].formula, CASES["six_probits"].data())
    res, target = model.fit(seed=1, disp=0), log_posterior(model)
    points = target.coordinates.to_free(res._evidence._working_draws())
    some, cov = points[:: len(points) // 100], np.cov(points.T)
    with threadpool_limits(1):
        centres = some + target.gradient(some) @ cov
        sd = np.diag(np.linalg.inv(target.curvature(points.mean(axis=0)))) ** 0.5
    error = mean_error(points.reshape(4, -1, target.size))
    both = np.hypot(error, centres.std(axis=0) / len(some) ** 0.5)
    assert res.converged
    assert (abs(points.mean(axis=0) - centres.mean(axis=0)) < 4.5 * both).all()
    assert (abs(points.std(axis=0) - sd) < 4.5 * error).all()
