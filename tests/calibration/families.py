"""Designs for the models with latent classes or states. See `systems`.

Where labels are arbitrary, a design also returns a function that puts any draws in one order.
"""

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import smbayes as smb
from tests import families
from tests.calibration.systems import COEF, SIGMA, draw_sigma

WIDE = smb.Normal(0, 1.5)


def _normal(rng, names, prior=COEF):
    return dict(zip(names, rng.normal(prior.mean, prior.sd, len(names)), strict=True))


def _positive(rng, prior):
    return stats.truncnorm(-prior.mean / prior.sd, np.inf, prior.mean, prior.sd).rvs(None, rng)


def _ordered_by(key, draws):
    """Swap two classes wherever the first has the higher value of a parameter."""

    def swap(name):
        return name if "/" in name else re.sub("[12]", lambda digit: str(3 - int(digit[0])), name)

    swapped = draws.rename(columns=swap)[draws.columns]
    swapped.loc[:, draws.columns.str.startswith("membership")] *= -1
    return draws.where(draws[key] < draws[swap(key)], swapped, axis=0)


def mixture(rng, units=40, periods=1):
    """Two classes, with a term that they share."""
    truth = _normal(rng, ["1.Intercept", "1.x", "2.Intercept", "2.x", "z"], WIDE)
    weight = rng.beta(2, 2)
    truth |= {"weight(1)": weight, "weight(2)": 1 - weight}
    truth |= {"sigma(1)": draw_sigma(rng), "sigma(2)": draw_sigma(rng)}
    unit, (x, z, noise) = np.arange(units).repeat(periods), rng.normal(size=(3, units * periods))
    both = [
        truth[f"{j}.Intercept"] + truth[f"{j}.x"] * x + truth[f"sigma({j})"] * noise for j in "12"
    ]
    y = np.where((rng.random(units) < weight)[unit], *both) + truth["z"] * z
    options = {"k": 2, "groups": "unit" if periods > 1 else None, "sigma_floor": 1e-4}
    build = partial(smb.mixture, "y ~ x + z", common=["z"], **options)
    data, prior = {"y": y, "x": x, "z": z, "unit": unit}, smb.Prior(coef=WIDE, sigma=SIGMA)
    return truth, build, data, prior, partial(_ordered_by, "1.x")


def panel_mixture(rng):
    """The same, with each unit in one class."""
    return mixture(rng, 12, 4)


def clubs(rng, probit=False):
    """Two clubs, a Markov chain between them, a sigma for each unit, and gaps."""
    walk, drift = smb.Normal(0.2, 0.1), smb.Normal(0, 0.2)
    truth = _normal(rng, ["start(1)", "start(2)", "x"], WIDE)
    truth |= _normal(rng, ["drift(1)", "drift(2)"], drift)
    truth |= {f"sigma_path({j})": _positive(rng, walk) for j in "12"}
    moves, sigmas = rng.dirichlet([1, 1], 3), np.array([draw_sigma(rng) for _ in range(8)])
    truth |= {f"p({a + 1},{b + 1})": moves[a, b] for a in (0, 1) for b in (0, 1)}
    truth |= {"share(1)": moves[2, 0], "share(2)": moves[2, 1]}
    coef, options, slopes = {"start": WIDE, "drift": drift, "x": WIDE}, {}, None
    if probit:
        truth |= (own := _normal(rng, ["membership.z", "membership.1/2"], WIDE))
        truth["sigma"] = sigmas[:] = sigmas[0]
        coef["membership.z"], slopes = WIDE, list(own.values())
        options = {"membership": "z", "variance": "common"}
    paths = [[truth[f"{name}({j})"] for j in "12"] for name in ("start", "drift", "sigma_path")]
    data = families.clubs_panel(rng, *paths, sigmas, moves[:2], moves[2], 6, probit=slopes)
    data = data[(data.year == 1970) | (rng.random(len(data)) > 0.1)]
    data = data.assign(y=data.y + truth["x"] * (data.x - data.x.mean()))
    sigma = {"sigma": SIGMA, "sigma_path": walk}
    prior = smb.Prior(coef=coef, sigma=sigma, cutpoints=WIDE if probit else None)
    build = partial(smb.clubs, "y ~ x", k=2, groups="unit", time="year", **options)
    return truth, build, data, prior, partial(_ordered_by, "start(1)")


def probit_clubs(rng):
    """Two clubs, with a probit for membership and one sigma."""
    return clubs(rng, probit=True)


def pooled_clubs(rng):
    """Three clubs in order of their means, an ordered probit, and pooled sigmas of the units."""
    walk, drift, units, periods = smb.Normal(0.2, 0.1), smb.Normal(0, 0.2), 12, 5
    pooling, numbers = 10 * periods / units, "123"
    sigmas = draw_sigma(rng) / np.sqrt(rng.chisquare(pooling, units) / pooling)
    probit = [rng.normal(0, WIDE.sd), *np.sort(rng.normal(0, WIDE.sd, 2))]
    while True:
        paths = [rng.normal(0, WIDE.sd, 3), rng.normal(0, drift.sd, 3)]
        paths.append([_positive(rng, walk) for _ in numbers])
        data = families.clubs_panel(rng, *paths, sigmas, np.eye(3), [1, 0, 0], periods, 0, probit)
        if (np.diff(data.attrs["means"]) > 0).all():
            break
    names = [f"{name}({j})" for name in ("start", "drift", "sigma_path") for j in numbers]
    names += ["membership.z", "membership.1/2", "membership.2/3"]
    coef = {"start": WIDE, "drift": drift, "membership.z": WIDE}
    prior = smb.Prior(coef, sigma={"sigma_typical": SIGMA, "sigma_path": walk}, cutpoints=WIDE)
    build = partial(smb.clubs, "y ~ 1", k=3, groups="unit", time="year", membership="z")
    return dict(zip(names, np.r_[*paths, probit], strict=True)), build, data, prior


def dynamic_selection(rng):
    """The selection depends on the outcome, and their errors are correlated too."""
    truth = _normal(rng, ["y.Intercept", "y.x", "y.lag(y)", "s.Intercept", "s.z", "s.y"])
    slopes = list(truth.values())
    truth |= (errors := {"sigma(y)": draw_sigma(rng), "rho(s,y)": 2 * rng.beta(2, 2) - 1})
    data = families.selected_series(rng, 10, 5, slopes[:3], slopes[3:], *errors.values())
    options = {"selection": "s ~ z + y", "groups": "unit", "time": "t", "cov": "unstructured"}
    build = partial(smb.dynamic_selection, "y ~ x", **options)
    return truth, build, data, smb.Prior(COEF, smb.LKJ(2), SIGMA)


def two_selections(rng):
    """Two exclusive events depend on the change since the value was last seen, and on its shock."""
    terms = ["Intercept", "tau", "I(v - prev)"]
    truth = _normal(rng, [f"{event}.{term}" for event in ("a", "b") for term in terms])
    events = dict(zip("ab", np.reshape(list(truth.values()), (2, 3)) - [0.7, 0, 0], strict=True))
    truth |= (slopes := _normal(rng, ["v.Intercept", "v.rm"])) | {"sigma(v)": draw_sigma(rng)}
    truth |= (rhos := {f"rho({event},v)": 2 * rng.beta(2, 2) - 1 for event in events})
    numbers = *slopes.values(), truth["sigma(v)"], list(rhos.values())
    data = families.rounds(rng, 14, 6, events, *numbers, exclusive=True).assign(rare=-0.7)
    selection = [f"{event} ~ tau + I(v - prev) + offset(rare)" for event in events]
    options = {"process": "random_walk", "cov": "unstructured", "exclusive": True}
    options |= {"selection": selection, "groups": "firm", "time": "month"}
    build = partial(smb.dynamic_selection, "v ~ rm", **options)
    return truth, build, data, smb.Prior(COEF, smb.LKJ(2), SIGMA)


def merton(rng):
    """Monthly prices. A wide range stands in for the flat prior of the first asset value."""
    sigmas = {"sigma": smb.Normal(0.25, 0.05), "sigma_error": smb.Normal(0.05, 0.03)}
    truth = _normal(rng, ["mu"], mu := smb.Normal(0.05, 0.1))
    truth |= {name: _positive(rng, prior) for name, prior in sigmas.items()}
    data = families.firm(
        rng, 30, *truth.values(), per_year=12, debt=100 / np.exp(rng.uniform(-0.3, 2))
    )
    build = partial(smb.merton, "equity ~ debt", rate=0.03, maturity=2, per_year=12)
    return truth, build, data, smb.Prior(coef=mu, sigma=sigmas)


def matching(rng, binary=False, sizes=(4, 3, 7, 2)):
    """Three banks take two firms each, and one firm is left over."""
    truth = _normal(rng, ["m.w", "m.size", "y.Intercept", "y.size"])
    slopes, sigma = list(truth.values()), 1 if binary else draw_sigma(rng)
    truth |= {"sigma(y)": sigma, "rho(m,y)": 2 * rng.beta(2, 2) - 1}
    data = families.markets(rng, *sizes, slopes[:2], slopes[2:], sigma, truth["rho(m,y)"])
    data["y"] = pd.Series(1.0 * (data.y > 0)).where(data.m == 1) if binary else data.y
    options = {"sides": ("bank", "firm"), "market": "market"}
    build = partial(smb.matching, "m ~ w + size | y ~ size", **options)
    return truth, build, data, smb.Prior(COEF, smb.LKJ(2), None if binary else SIGMA)


def binary_matching(rng):
    """The same, with a binary outcome."""
    return matching(rng, binary=True)


def crowded_matching(rng):
    """Two banks take five firms each out of 24, so that their worst matches are pressed hard."""
    return matching(rng, sizes=(3, 2, 24, 5))
