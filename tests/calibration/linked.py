"""A probit that selects a logit, a count, a truncated outcome or one with het()."""

from functools import partial

import numpy as np

import smbayes as smb
from tests import copula
from tests.calibration.systems import COEF, CUTS, SIGMA, draw_sigma


def linked(kind, rng, rows=40):
    """Draw the parameters that `copula` names. Those of het() need the rows' own covariance."""
    seed, truth = int(rng.integers(2**31)), copula.truth(kind, 2 * rng.beta(2, 2) - 1)
    slopes = truth.filter(regex=r"\.\w+$").index
    truth[slopes] = rng.normal(COEF.mean, COEF.sd, len(slopes))
    if "y.0/1" in truth:
        truth[["y.0/1", "y.1/2"]] = np.sort(rng.normal(CUTS.mean, CUTS.sd, 2))
    if "alpha(y)" in truth:
        truth["alpha(y)"] = rng.lognormal(-1, 2)
    if "sigma(y)" in truth:
        truth["sigma(y)"] = draw_sigma(rng)
    if "y.het(w)" in truth:  # y does not bear on which rows are selected
        data = copula.sample(kind, truth, rows, seed)
        truth["y.het(w)"] = rng.standard_normal() / data.w[data.s == 1].std(ddof=0)
    data = copula.sample(kind, truth, rows, seed)
    if "y.0/1" in truth:
        data["r"] = data.y
    prior = smb.Prior(COEF, smb.LKJ(2), SIGMA, CUTS)
    formula = f"s ~ x + z | {copula.KINDS[kind][0]} if s == 1"
    return truth.to_dict(), formula, data, prior


def panel(kind, rng, rows=40):
    """One equation with a random intercept."""
    truth = copula.truth(kind)
    truth[["y.Intercept", "y.x"]] = rng.normal(COEF.mean, COEF.sd, 2)
    truth["sigma_u(y)"], truth["alpha(y)"] = draw_sigma(rng), rng.lognormal(-1, 2)
    data = copula.sample(kind, truth, rows, int(rng.integers(2**31)), treated=True)
    short = {name.removeprefix("y.").removesuffix("(y)"): value for name, value in truth.items()}
    build = partial(smb.system, copula.KINDS[kind][0], groups="unit")
    return short, build, data, smb.Prior(COEF, sigma_u=SIGMA)


KINDS = ["logit", "ologit", "poisson", "negbin", "truncreg", "het probit", "het tobit"]
DESIGNS = {kind.replace(" ", "_"): partial(linked, kind) for kind in KINDS}
DESIGNS |= {f"{kind}_panel": partial(panel, kind) for kind in ("logit", "negbin")}
