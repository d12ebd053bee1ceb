"""Simulation-based calibration (Talts et al. 2018), with priors drawn by scipy alone."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import smbayes as smb
from tests.cases import ignoring

COEF, SIGMA, CUTS = smb.Normal(0.1, 0.5), smb.Normal(1, 0.4), smb.Normal(0, 0.8)


def _columns(rng, rows):
    return {"x": rng.standard_normal(rows), "z": rng.standard_normal(rows), "Intercept": 1.0}


def _coefficients(rng, terms):
    names = [f"{label}.{term}" for label, some in terms.items() for term in some]
    return dict(zip(names, rng.normal(COEF.mean, COEF.sd, len(names)), strict=True))


def _index(truth, label, data):
    own = {name.split(".")[1]: b for name, b in truth.items() if name.startswith(f"{label}.")}
    return sum(b * data[term] for term, b in own.items() if term in data)


def _errors(rng, truth, labels, cov, rows):
    sd = np.sqrt(np.diag(cov))
    for j, k in itertools.combinations(range(len(labels)), 2):
        truth[f"rho({labels[j]},{labels[k]})"] = cov[j, k] / sd[j] / sd[k]
    truth.update({f"sigma({label})": value for label, value in zip(labels, sd, strict=True)})
    return dict(zip(labels, rng.multivariate_normal(0 * sd, cov, rows).T, strict=True))


def every_kind(rng, rows=30, eta=2.0, fitted_eta=None):
    """A probit selects an ordered and a continuous outcome, beside a censored one."""
    terms = {"s": ["Intercept", "z"], "a": ["Intercept", "x"], "r": ["x"], "y": ["Intercept", "x"]}
    truth, data = _coefficients(rng, terms), _columns(rng, rows)
    # The correlations of a Wishart with 2 eta + m - 1 degrees of freedom are LKJ(eta).
    wishart = stats.wishart(2 * eta + 3, np.eye(4)).rvs(random_state=rng)
    sigmas = stats.truncnorm(-SIGMA.mean / SIGMA.sd, np.inf, SIGMA.mean, SIGMA.sd).rvs(2, rng)
    unit = np.array([1, sigmas[0], 1, sigmas[1]]) / np.sqrt(np.diag(wishart))
    errors = _errors(rng, truth, list(terms), wishart * np.outer(unit, unit), rows)
    cuts = np.sort(rng.normal(CUTS.mean, CUTS.sd, 2))
    latent = {label: _index(truth, label, data) + errors[label] for label in terms}
    truth["r.0/1"], truth["r.1/2"] = cuts
    data |= {"s": 1 * (latent["s"] > 0), "a": np.maximum(latent["a"], 0)}
    data["r"] = np.where(data["s"], np.searchsorted(cuts, latent["r"]), np.nan)
    data["y"] = np.where(data["s"], latent["y"], np.nan)
    prior = smb.Prior(coef=COEF, sigma=SIGMA, cutpoints=CUTS, cov=smb.LKJ(fitted_eta or eta))
    formula = "s ~ z | tobit(a) ~ x | oprobit(r) ~ x if s == 1 | y ~ x if s == 1"
    return truth, formula, data, prior


def regimes(rng, rows=16, df=7.0, fitted_df=None):
    """A Tobit chooses between two regimes, so the inverse Wishart is conjugate."""
    terms = {"a": ["Intercept", "z"], "on": ["Intercept", "a"], "off": ["Intercept", "x"]}
    truth, data = _coefficients(rng, terms), _columns(rng, rows)
    scale = np.array([[4, 1, -0.5], [1, 3, 0], [-0.5, 0, 5]])
    errors = _errors(rng, truth, list(terms), stats.invwishart(df, scale).rvs(1, rng), rows)
    data["a"] = np.maximum(_index(truth, "a", data) + errors["a"], 0)
    on, off = (_index(truth, label, data) + errors[label] for label in ("on", "off"))
    data["y"] = np.where(data["a"] > 0, on, off)
    prior = smb.Prior(coef=COEF, cov=smb.InverseWishart(fitted_df or df, scale))
    return truth, "tobit(a) ~ z | on: y ~ a if a > 0 | off: y ~ x if a == 0", data, prior


def treatment(rng, rows=20):
    """An inverse Wishart given a unit variance, with an interval outcome and a bounded effect."""
    terms = {"t": ["Intercept", "z"], "y": ["Intercept", "t"]}
    truth, data = _coefficients(rng, terms), _columns(rng, rows)
    priors = dict.fromkeys(truth, COEF) | {"y.t": smb.Normal(0, 1, lower=0)}
    truth["y.t"] = abs(rng.standard_normal())
    # The first variance is independent of the second error's regression on the first.
    free = stats.invwishart(6, 3 * np.eye(2)).rvs(1, rng)
    slope, rest = free[0, 1] / free[0, 0], free[1, 1] - free[0, 1] ** 2 / free[0, 0]
    errors = _errors(rng, truth, ["t", "y"], np.array([[1, slope], [slope, rest + slope**2]]), rows)
    data["t"] = 1 * (_index(truth, "t", data) + errors["t"] > 0)
    data["lo"] = np.floor(2 * (_index(truth, "y", data) + errors["y"])) / 2
    data["hi"] = data["lo"] + 0.5
    prior = smb.Prior(coef=priors, cov=smb.InverseWishart(6, 3))
    return truth, "t ~ z | y: intreg(lo, hi) ~ t", data, prior


def worst_departure(design, repeats, method, seed=0, **options):
    """Return the largest z statistic for the centre or the spread of any parameter's ranks."""
    rng, ranks = np.random.default_rng(seed), []
    while len(ranks) < repeats:
        truth, formula, data, prior = design(rng, **options)
        # Passing over data sets for what they hold leaves the posterior of the rest as it is.
        try:
            with ignoring(Warning):
                model = smb.system(formula, pd.DataFrame(data), prior=prior)
                if "r" in data and len(set(data["r"][data["s"] == 1])) < 3:
                    continue
                draws = model.fit(method=method, draws=1000, burn=200, chains=1, seed=rng).draws
        except smb.InputError:
            continue
        below = (draws < pd.Series(truth)[draws.columns]).sum()
        ranks.append((below + rng.random(len(below))) / (len(draws) + 1))
    ranks = pd.DataFrame(ranks) - 0.5
    centre = special.ndtri(ranks + 0.5).mean() * np.sqrt(repeats)
    spread = ((ranks**2).mean() - 1 / 12) * np.sqrt(180 * repeats)
    return max(centre.abs().max(), spread.abs().max())
