"""Systems with parameters drawn from a stated prior by scipy alone, and data drawn from those.

Each design returns the truth, a formula or a constructor, the data and the prior.
"""

import itertools
from functools import partial

import numpy as np
from scipy import special, stats

import smbayes as smb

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
    sigmas = draw_sigma(rng), draw_sigma(rng)
    unit = np.array([1, sigmas[0], 1, sigmas[1]]) / np.sqrt(np.diag(wishart))
    errors = _errors(rng, truth, list(terms), wishart * np.outer(unit, unit), rows)
    cuts = np.sort(rng.normal(CUTS.mean, CUTS.sd, 2))
    hidden = {label: _index(truth, label, data) + errors[label] for label in terms}
    truth["r.0/1"], truth["r.1/2"] = cuts
    data |= {"s": 1 * (hidden["s"] > 0), "a": np.maximum(hidden["a"], 0)}
    data["r"] = np.where(data["s"], np.searchsorted(cuts, hidden["r"]), np.nan)
    data["y"] = np.where(data["s"], hidden["y"], np.nan)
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


def sparse_levels(rng, rows=90):
    """A probit whose six levels have effects so large that several are separated."""
    names = ["Intercept", "x", *(f"C(g)[T.{level}]" for level in range(1, 6))]
    sd, g, x = np.array([1, 0.5, 5, 5, 5, 5, 5]), np.arange(rows) % 6, rng.standard_normal(rows)
    values = sd * rng.standard_normal(7)
    y = values[0] + values[1] * x + np.append(0, values[2:])[g] > rng.standard_normal(rows)
    prior = smb.Prior(coef={name: smb.Normal(0, own) for name, own in zip(names, sd, strict=True)})
    return dict(zip(names, values, strict=True)), "y ~ x + C(g)", {"y": y, "x": x, "g": g}, prior


def _pair(rng, terms, rows, scaled=()):
    """Return two equations' true values, columns and errors, under LKJ(2)."""
    truth, data = _coefficients(rng, terms), _columns(rng, rows)
    sd = np.array([draw_sigma(rng) if label in scaled else 1 for label in terms])
    corr = np.where(np.eye(2), 1, 2 * rng.beta(2, 2) - 1)
    return truth, data, _errors(rng, truth, list(terms), corr * np.outer(sd, sd), rows)


def draw_sigma(rng):
    return stats.truncnorm(-SIGMA.mean / SIGMA.sd, np.inf, SIGMA.mean, SIGMA.sd).rvs(None, rng)


def latent(rng, rows=30):
    """An ordered outcome's latent value explains a censored one."""
    terms = {"o": ["z"], "y": ["Intercept", "x", "latent(o)"]}
    truth, data, errors = _pair(rng, terms, rows, "y")
    data["z"] += 1
    cuts = truth["o.0/1"], truth["o.1/2"] = np.sort(rng.normal(CUTS.mean, CUTS.sd, 2))
    data["latent(o)"] = _index(truth, "o", data) + errors["o"]
    data["r"], data["s"] = np.searchsorted(cuts, data["latent(o)"]), np.ones(rows)
    data["y"] = np.maximum(_index(truth, "y", data) + errors["y"], 0)
    prior = smb.Prior(coef=COEF, sigma=SIGMA, cutpoints=CUTS, cov=smb.LKJ(2))
    return truth, "o: oprobit(r) ~ z | tobit(y) ~ x + latent(o)", data, prior


def linear_loop(rng, rows=30):
    """A continuous outcome and a latent one respond to each other."""
    terms = {"d": ["Intercept", "z", "y"], "y": ["Intercept", "x", "latent(d)"]}
    truth, data, errors = _pair(rng, terms, rows, "y")
    slopes = [[1, -truth["d.y"]], [-truth["y.latent(d)"], 1]]
    hidden, y = np.linalg.solve(slopes, [_index(truth, a, data) + errors[a] for a in terms])
    prior = smb.Prior(coef=COEF, sigma=SIGMA, cov=smb.LKJ(2))
    return truth, "d ~ z + y | y ~ x + latent(d)", data | {"d": hidden > 0, "y": y}, prior


def binary_loop(rng, rows=30):
    """Two binary outcomes respond to each other's last values, for many steps."""
    truth, data, _ = _pair(rng, {"a": ["Intercept", "z", "b"], "b": ["Intercept", "x", "a"]}, rows)
    corr = np.where(np.eye(2), 1, truth["rho(a,b)"])
    for errors in rng.multivariate_normal([0, 0], corr, (40, rows)).mT:
        data |= {a: 1 * (_index(truth, a, data) + e > 0) for a, e in zip("ab", errors, strict=True)}
    return truth, "a ~ z + b | b ~ x + a", data, smb.Prior(coef=COEF, cov=smb.LKJ(2))


def direct(rng, rows=60):
    """An instrument has a direct effect, whose share is positive."""
    terms = {"w": ["Intercept", "z"], "y": ["Intercept", "w"]}
    truth, data, errors = _pair(rng, terms, rows, "wy")
    truth["y.direct(z)"] = abs(rng.normal(0, 0.3))
    data["z"] += 1
    data["w"] = _index(truth, "w", data) + errors["w"]
    shifted = data | {"w": data["w"] + truth["y.direct(z)"] * data["z"]}
    data["y"] = _index(truth, "y", shifted) + errors["y"]
    build = partial(smb.iv, "y ~ [w ~ z]", direct=smb.Normal(0, 0.3, lower=0))
    return truth, build, data, smb.Prior(coef=COEF, sigma=SIGMA, cov=smb.LKJ(2))


def panel(rng, rows=40):
    """A probit selects a continuous outcome, and each unit has an intercept in both."""
    terms = {"s": ["Intercept", "z"], "y": ["Intercept", "x"]}
    truth, data, errors = _pair(rng, terms, rows, "y")
    sd, rho = np.array([draw_sigma(rng), draw_sigma(rng)]), 2 * rng.beta(2, 2) - 1
    truth |= {"sigma_u(s)": sd[0], "sigma_u(y)": sd[1], "rho_u(s,y)": rho}
    data["unit"] = rng.integers(10, size=rows)
    own = rng.multivariate_normal([0, 0], np.where(np.eye(2), 1, rho) * np.outer(sd, sd), 10)
    s, y = (_index(truth, a, data) + errors[a] + own[data["unit"], j] for j, a in enumerate(terms))
    prior = smb.Prior(coef=COEF, sigma=SIGMA, sigma_u=SIGMA, cov=smb.LKJ(2))
    build = partial(smb.system, "s ~ z | y ~ x if s", groups="unit")
    return truth, build, data | {"s": s > 0, "y": y}, prior


def heavy_tails(rng, rows=40):
    """A probit selects a continuous outcome, and their errors are t."""
    terms = {"s": ["Intercept", "z"], "y": ["Intercept", "x"]}
    truth, data, errors = _pair(rng, terms, rows, "y")
    df = truth["df"] = 2 + rng.exponential(10)
    scale = np.sqrt(df / rng.chisquare(df, rows))
    s, y = (_index(truth, a, data) + scale * errors[a] for a in terms)
    build = partial(smb.system, "s ~ z | y ~ x if s", errors="t")
    return truth, build, data | {"s": s > 0, "y": y}, smb.Prior(COEF, smb.LKJ(2), SIGMA)


def two_normals(rng, rows=40):
    """A probit selects an outcome whose error is a mixture of two normals."""
    terms = {"s": ["Intercept", "z"], "y": ["Intercept", "x"]}
    truth, data, errors = _pair(rng, terms, rows, "y")
    weight, shift = 0.5 - abs(rng.beta(2, 2) - 0.5), rng.normal(0, 1.5)
    ratio = np.exp(3 * np.tanh(rng.normal(0, 0.75) / 3))
    truth |= {"weight(2)": weight, "shift(y)": shift, "ratio(y)": ratio}
    second, sigma = rng.random(rows) < weight, truth["sigma(y)"]
    raw = (
        np.where(second, sigma * shift + ratio * errors["y"], errors["y"]) - sigma * weight * shift
    )
    errors["y"] = raw / np.sqrt(1 + weight * (ratio**2 + shift**2 - 1) - (weight * shift) ** 2)
    s, y = (_index(truth, a, data) + errors[a] for a in terms)
    build = partial(smb.system, "s ~ z | y ~ x if s", errors="mixture")
    return truth, build, data | {"s": s > 0, "y": y}, smb.Prior(COEF, smb.LKJ(2), SIGMA)


def imputed(rng, rows=60):
    """A continuous and a binary regressor go missing, the more often the higher the outcome.

    Their own model's prior looks at the data's scale, so only a wide range stands in for it here.
    """
    truth, data = _coefficients(rng, {"y": ["Intercept", "x", "b", "z"]}), _columns(rng, rows)
    data["x"] += rng.normal() * data["z"]
    data["b"] = 1.0 * (rng.normal(0, 0.5, 2) @ [data["x"], data["z"]] > rng.standard_normal(rows))
    truth["sigma"] = draw_sigma(rng)
    data["y"] = _index(truth, "y", data) + truth["sigma"] * rng.standard_normal(rows)
    rank = stats.rankdata(data["y"]) / rows
    data["x"][rng.random(rows) < 0.3 * rank] = data["b"][rng.random(rows) < 0.7 * rank] = np.nan
    truth = {name.removeprefix("y."): value for name, value in truth.items()}
    build = partial(smb.system, "y ~ x + b + z", missing="impute")
    return truth, build, data, smb.Prior(coef=COEF, sigma=SIGMA)


def choice(rng, rows=40):
    """Three alternatives, each with a price."""
    names = ["Intercept[b]", "Intercept[c]", "alt(p)"]
    truth = dict(zip(names, rng.normal(COEF.mean, COEF.sd, 3), strict=True))
    sd, rho = np.array([1, draw_sigma(rng)]), 2 * rng.beta(2, 2) - 1
    truth |= {"sigma(c)": sd[1], "rho(b,c)": rho}
    prices = 2 * rng.standard_normal((3, rows))
    errors = rng.multivariate_normal([0, 0], np.where(np.eye(2), 1, rho) * np.outer(sd, sd), rows)
    own = [truth[name] for name in names[:2]] + errors
    chosen = (truth["alt(p)"] * prices.T + np.insert(own, 0, 0, axis=1)).argmax(axis=1)
    data = dict(zip(["p_a", "p_b", "p_c"], prices, strict=True))
    data |= {"r": np.array(list("abc"))[chosen], "s": np.ones(rows)}
    return truth, "mprobit(r) ~ alt(p)", data, smb.Prior(COEF, smb.LKJ(2), SIGMA)


def logit_choice(rng, rows=30):
    """Three alternatives with extreme-value errors, a price, and a trait of the chooser."""
    names = ["Intercept[b]", "Intercept[c]", "x[b]", "x[c]", "alt(p)"]
    values, x, prices = (
        rng.normal(COEF.mean, COEF.sd, 5),
        *np.split(rng.normal(size=(4, rows)), [1]),
    )
    own = np.insert(values[:2, None] + values[2:4, None] * x, 0, 0, axis=0)
    chosen = (own + values[4] * prices + rng.gumbel(size=(3, rows))).argmax(axis=0)
    data = dict(zip(["p_a", "p_b", "p_c"], prices, strict=True))
    data |= {"x": x[0], "r": np.array(list("abc"))[chosen], "s": np.ones(rows)}
    return dict(zip(names, values, strict=True)), "mnlogit(r) ~ x + alt(p)", data, smb.Prior(COEF)


def four_probits(rng, rows=30):
    """Four binary outcomes, which only the Gibbs sampler fits."""
    terms = {label: ["Intercept", "x"] for label in "abcd"}
    truth, data = _coefficients(rng, terms), _columns(rng, rows)
    wishart = stats.wishart(7, np.eye(4)).rvs(random_state=rng)
    unit = np.diag(wishart) ** -0.5
    errors = _errors(rng, truth, list(terms), wishart * np.outer(unit, unit), rows)
    data |= {label: _index(truth, label, data) + errors[label] > 0 for label in terms}
    return truth, "a ~ x | b ~ x | c ~ x | d ~ x", data, smb.Prior(coef=COEF, cov=smb.LKJ(2))


def custom(rng, rows=5):
    """A logit with a bounded slope, as a posterior of the user's own."""
    truth, x = {"a": rng.normal(0, 1.5), "b": rng.exponential()}, rng.standard_normal(rows)
    sign = np.where(rng.logistic(size=rows) < truth["a"] + truth["b"] * x, 1, -1)

    def logpost(points):
        a, b = points.T
        rows = special.log_expit(sign * (a[:, None] + b[:, None] * x))
        return rows.sum(axis=1) - a**2 / 4.5 - b

    model = smb.custom(logpost, {"a": 0, "b": 1}, {"b": (0, None)}, vectorized=True)
    return truth, lambda _data, prior: model, {}, None
