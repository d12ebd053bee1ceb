"""Selection with any of random intercepts, t errors and a missing regressor, by scipy alone."""

import numpy as np
import pandas as pd
from scipy import special, stats

import smbayes as smb
from tests import copula
from tests.cases import ignoring

PANEL = {"sigma_u(s)": 0.8, "sigma_u(y)": 0.6, "rho_u(s,y)": -0.5}
OPTIONS = {"panel": {"groups": "unit"}, "t": {"errors": "t"}, "impute": {"missing": "impute"}}
# The outcomes that can have t errors, as `copula.KINDS` has the others.
KINDS = copula.KINDS | {
    "probit": ("probit(y) ~ x", {}),
    "linear": ("linear(y) ~ x", {"sigma(y)": 0.8}),
    "het linear": ("linear(y) ~ x + het(w)", {"y.het(w)": 0.4, "sigma(y)": 0.8}),
}


def truth(kind, layers):
    own = KINDS[kind][1] | (PANEL if "panel" in layers else {})
    own |= {"df": 4.5} if "t" in layers else {}
    own |= {} if "y.0/1" in own else {"y.Intercept": 0.5}
    return pd.Series(copula.SELECTION | {"y.x": 0.6, "rho(s,y)": 0.5} | own)


def sample(kind, layers, params, size, seed=0):
    """Return rows in units of four. The higher the outcome, the more often x is missing."""
    rng = np.random.default_rng(seed)
    x, z, w = rng.standard_normal((3, size))
    rows = {"x": x + 0.5 * z, "z": z, "w": w + 1, "unit": np.arange(size) // 4}
    first, second = copula.errors(rng, params["rho(s,y)"], size)
    own = copula.errors(rng, params.get("rho_u(s,y)", 0), size)
    own = [params.get(f"sigma_u({a})", 0) * u[rows["unit"]] for a, u in zip("sy", own, strict=True)]
    if "t" in layers:
        stretch = np.sqrt(params["df"] / rng.chisquare(params["df"], size))
        hidden = copula.latent(kind, params, rows, own[1])
        first, y = first * stretch, hidden.mean() + hidden.std() * second * stretch
        y = 1 * (y > 0) if "probit" in kind else y.clip(0) if "tobit" in kind else y
    else:
        y = copula.outcome(kind, params, rows, second, own[1])
    rows["s"] = 1 * (copula.index(params, "s", rows) + own[0] + first > 0)
    rows["y"] = np.where(rows["s"], y, np.nan)
    if "impute" in layers:
        rank = stats.rankdata(np.nan_to_num(rows["y"])) / size
        rows["x"] = np.where(rng.random(size) < 0.35 * rank, np.nan, rows["x"])
    return pd.DataFrame(rows)


def options(layers):
    return {name: value for layer in layers for name, value in OPTIONS[layer].items()}


def formula(kind):
    return f"s ~ x + z | {KINDS[kind][0]} if s == 1"


def model(kind, layers, data, **others):
    with ignoring(Warning):
        return smb.system(formula(kind), data, **options(layers), **others)


def student(kind, params, rows, first, second):
    """Return `copula.likelihood` for t errors. Given one of them, the other is t as well."""
    df, rho, limit = params["df"], params["rho(s,y)"], copula.index(params, "s", rows) + first
    hidden = copula.latent(kind, params, rows, second)
    centre, scale = hidden.args
    low, high = (
        (end - centre) / scale for end in copula.ends(kind, params, np.nan_to_num(rows["y"]))
    )

    def selected(error):
        spread = np.sqrt((1 - rho**2) * (df + error**2) / (df + 1))
        return special.stdtr(df + 1, (limit + rho * error) / spread)

    if rows["s"] == 0:
        return special.stdtr(df, -limit) + 0 * high
    if (low == high).all():
        return stats.t.pdf(high, df) / scale * selected(high)
    # On the error's arctangent the range is finite, and the integrand vanishes at an open end.
    nodes, weights = np.polynomial.legendre.leggauss(24)
    low, width = np.arctan(low), np.arctan(high) - np.arctan(low)
    errors = (np.tan(low + width * (node + 1) / 2) for node in nodes)
    pairs = zip(weights, errors, strict=True)
    return sum(w * stats.t.pdf(e, df) * (1 + e * e) * selected(e) for w, e in pairs) * width / 2


def tables(kind, layers, params, data, units=None):
    """Yield each term's rows, grids of the intercepts and of x, and weights on those.

    The weights are the prior's of the intercepts, and each row's joint density with its x. That is
    normal, with the mean and s.d. of the values that are seen.
    """
    grid = np.linspace(-5.6, 5.6, 25) if "panel" in layers else np.zeros(1)
    a, b = (own.reshape(-1, 1) for own in np.meshgrid(grid, grid))
    prior, rho = np.exp(-(a**2 + b**2)[:, 0] / 2), params.get("rho_u(s,y)", 0)
    first = params.get("sigma_u(s)", 0) * a
    second = params.get("sigma_u(y)", 0) * (rho * a + np.sqrt(1 - rho**2) * b)
    normal = stats.norm(data.x.mean(), data.x.std(ddof=0))
    values, step = np.linspace(
        *(normal.mean() + normal.std() * np.array([-6.5, 6.5])), 45, retstep=True
    )
    groups = [rows for _, rows in data.groupby("unit" if "panel" in layers else data.index)]
    for rows in groups[:units]:
        joint = []
        for _, row in rows.iterrows():
            lacking = np.isnan(row.x)
            own = {**row, "x": values if lacking else np.array([row.x])}
            function = student if "t" in layers else copula.likelihood
            weight = normal.pdf(own["x"]) * (step if lacking else 1) if "impute" in layers else 1
            joint.append(function(kind, params, own, first, second) * weight)
        yield rows, second[:, 0], values, prior / prior.sum(), joint
