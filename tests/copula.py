"""Outcomes with their own distributions and a Gaussian copula, by scipy alone."""

import numpy as np
import pandas as pd
from scipy import special, stats

import smbayes as smb
from tests.cases import ignoring

CUTS = np.array([-0.6, 0.9])
# How each outcome y is written, and its parameters beyond the coefficients and rho.
KINDS = {
    "logit": ("logit(y) ~ x", {}),
    "ologit": ("ologit(y) ~ x", {"y.0/1": CUTS[0], "y.1/2": CUTS[1]}),
    "poisson": ("poisson(y) ~ x", {}),
    "negbin": ("negbin(y) ~ x", {"alpha(y)": 0.7}),
    "truncreg": ("truncreg(y, lower=-0.5, upper=4) ~ x", {"sigma(y)": 1.3}),
    "het probit": ("probit(y) ~ x + het(w)", {"y.het(w)": 0.4}),
    "het oprobit": (
        "oprobit(y) ~ x + het(w)",
        {"y.het(w)": 0.4, "y.0/1": CUTS[0], "y.1/2": CUTS[1]},
    ),
    "het linear": (
        "linear(y) ~ x + het(w + x)",
        {"y.het(w)": 0.4, "y.het(x)": -0.2, "sigma(y)": 0.8},
    ),
    "het tobit": ("tobit(y) ~ x + het(w)", {"y.het(w)": 0.4, "sigma(y)": 0.8}),
    "het truncreg": ("truncreg(y, lower=-0.5) ~ x + het(w)", {"y.het(w)": 0.3, "sigma(y)": 0.8}),
}
SELECTION = {"s.Intercept": 0.3, "s.x": 0.4, "s.z": 0.9}


def truth(kind, rho=0.7):
    own = KINDS[kind][1]
    constant = {} if "y.0/1" in own else {"y.Intercept": 0.5}
    return pd.Series(SELECTION | constant | {"y.x": 0.6} | own | {"rho(s,y)": rho})


def index(params, label, rows):
    names = (n for n in params.index if n.startswith(f"{label}.") and n[2:] in rows)
    return params.get(f"{label}.Intercept", 0) + sum(params[n] * rows[n[2:]] for n in names)


def latent(kind, params, rows, intercept=0.0):
    """Return the distribution of y's latent outcome on each row."""
    centre = index(params, "y", rows) + intercept
    scale = params.get("sigma(y)", 1) * np.exp(
        sum(params.get(f"y.het({v})", 0) * rows[v] for v in "wx")
    )
    if "logit" in kind:
        return stats.logistic(centre)
    if kind == "poisson":
        return stats.poisson(np.exp(centre))
    if kind == "negbin":
        return stats.nbinom(1 / params["alpha(y)"], 1 / (1 + params["alpha(y)"] * np.exp(centre)))
    if "truncreg" in kind:
        top = np.inf if "het" in kind else 4
        return stats.truncnorm((-0.5 - centre) / scale, (top - centre) / scale, centre, scale)
    return stats.norm(centre, scale)


def outcome(kind, params, rows, error, intercept=0.0):
    hidden = latent(kind, params, rows, intercept).ppf(special.ndtr(error))
    if "y.0/1" in params:
        return np.digitize(hidden, [params["y.0/1"], params["y.1/2"]])
    if kind in ("logit", "het probit"):
        return 1 * (hidden > 0)
    return hidden.clip(0) if kind == "het tobit" else hidden


def ends(kind, params, y):
    """Return the bounds that outcomes put on the latent ones, which are equal where it is seen."""
    if "y.0/1" in params or kind in ("logit", "het probit"):
        inner = [params["y.0/1"], params["y.1/2"]] if "y.0/1" in params else [0]
        cuts = np.array([-np.inf, *inner, np.inf])
        return cuts[y.astype(int)], cuts[y.astype(int) + 1]
    if kind in ("poisson", "negbin"):
        return y - 1, y
    return np.where((y == 0) & (kind == "het tobit"), -np.inf, y), y


def likelihood(kind, params, rows, first=0.0, second=0.0):
    """Return each row's likelihood when s selects y, given the intercepts of the two."""
    rho, limit = params["rho(s,y)"], index(params, "s", rows) + first
    own, (low, high) = (
        latent(kind, params, rows, second),
        ends(kind, params, np.nan_to_num(rows["y"])),
    )
    below, above = (special.ndtri(own.cdf(end)).clip(-9, 9) for end in (low, high))

    def selected(error):
        return special.ndtr((limit + rho * error) / np.sqrt(1 - rho**2))

    nodes, weights = np.polynomial.legendre.leggauss(40)
    errors = (below + (above - below) * (node + 1) / 2 for node in nodes)
    seen = sum(w * selected(e) * np.exp(-e * e / 2) for w, e in zip(weights, errors, strict=True))
    seen = seen * (above - below) / 2 / np.sqrt(2 * np.pi)
    if (low == high).any():
        seen = np.where(low == high, own.pdf(high) * selected(above), seen)
    return np.where(rows["s"] == 1, seen, special.ndtr(-limit))


def errors(rng, rho, shape):
    first, other = rng.standard_normal((2, *np.atleast_1d(shape)))
    return first, rho * first + np.sqrt(1 - rho**2) * other


def sample(kind, params, size, seed=0, treated=False):
    """Return rows in units of five, where s selects y or else is its treatment."""
    rng = np.random.default_rng(seed)
    x, z, w = rng.standard_normal((3, size))
    rows = {"x": x, "z": z, "w": w + 1, "unit": np.arange(size) // 5}
    first, second = errors(rng, params["rho(s,y)"], size)
    own = errors(rng, params.get("rho_u(s,y)", 0), size)
    own = [params.get(f"sigma_u({a})", 0) * u[rows["unit"]] for a, u in zip("sy", own, strict=True)]
    rows["s"] = 1 * (index(params, "s", rows) + own[0] + first > 0)
    y = outcome(kind, params, rows, second, own[1])
    return pd.DataFrame(rows | {"y": y if treated else np.where(rows["s"], y, np.nan)})


def selected(kind, data, **options):
    with ignoring(Warning):
        return smb.system(f"s ~ x + z | {KINDS[kind][0]} if s == 1", data, **options)


def arrays(data):
    return {name: data[name].to_numpy() for name in data}
