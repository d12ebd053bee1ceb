"""A probit that selects a logit, a count, a truncated outcome or one with het()."""

from functools import partial

import numpy as np
import pandas as pd

import smbayes as smb
from tests import copula
from tests.calibration.systems import COEF, CUTS, SIGMA, draw_sigma


def linked(kind, rng, rows=40, panel=False):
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
    if panel:
        own = {f"sigma_u({label})": draw_sigma(rng) for label in "sy"}
        truth = pd.concat([truth, pd.Series(own | {"rho_u(s,y)": 2 * rng.beta(2, 2) - 1})])
    if "y.het(w)" in truth:  # y does not bear on which rows are selected
        data = copula.sample(kind, truth, rows, seed)
        truth["y.het(w)"] = rng.standard_normal() / data.w[data.s == 1].std(ddof=0)
    data = copula.sample(kind, truth, rows, seed)
    if "y.0/1" in truth:
        data["r"] = data.y
    prior = smb.Prior(COEF, smb.LKJ(2), SIGMA, CUTS, SIGMA if panel else None)
    formula = f"s ~ x + z | {copula.KINDS[kind][0]} if s == 1"
    build = partial(smb.system, formula, groups="unit" if panel else None)
    return truth.to_dict(), build, data, prior


KINDS = ["logit", "ologit", "poisson", "negbin", "truncreg", "het probit", "het tobit"]
DESIGNS = {kind.replace(" ", "_"): partial(linked, kind) for kind in KINDS}
DESIGNS["poisson_panel"] = partial(linked, "poisson", rows=30, panel=True)
