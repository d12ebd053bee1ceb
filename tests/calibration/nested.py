"""Combinations of random intercepts, t errors and imputation, and those with other outcomes.

As in `systems.imputed`, one fixed model of the missing regressor stands in for its prior.
"""

from functools import partial

import numpy as np
import pandas as pd

import smbayes as smb
from tests import nested
from tests.calibration.systems import COEF, SIGMA, draw_sigma


def combined(kind, layers, rng, rows=32, selected=False):
    """Draw the parameters that `nested` names. Unless `selected`, y is alone and always seen."""
    seed, truth = int(rng.integers(2**31)), nested.truth(kind, layers)
    slopes = truth.filter(regex=r"\.\w+$").index
    truth[slopes] = rng.normal(COEF.mean, COEF.sd, len(slopes))
    for name in truth.filter(like="sigma").index:
        truth[name] = draw_sigma(rng)
    for name in truth.filter(like="rho").index:
        truth[name] = 2 * rng.beta(2, 2) - 1
    if "df" in truth:
        truth["df"] = 2 + rng.exponential(10)
    if not selected:
        truth["s.Intercept"] = np.inf
    if "y.het(w)" in truth:  # y does not bear on which rows are selected
        data = nested.sample(kind, layers, truth, rows, seed)
        truth["y.het(w)"] = rng.standard_normal() / data.w[data.s == 1].std(ddof=0)
    data, formula = nested.sample(kind, layers, truth, rows, seed), nested.formula(kind)
    if not selected:
        names = truth.index.str.removeprefix("y.").str.removesuffix("(y)")
        truth, formula = pd.Series(truth.to_numpy(), names), nested.KINDS[kind][0]
    prior = smb.Prior(COEF, smb.LKJ(2), SIGMA, sigma_u=SIGMA if "panel" in layers else None)
    return truth.to_dict(), partial(smb.system, formula, **nested.options(layers)), data, prior


DESIGNS = {
    "panel_t": partial(combined, "linear", ["panel", "t"]),
    "panel_imputed": partial(combined, "linear", ["panel", "impute"]),
    "t_imputed": partial(combined, "linear", ["t", "impute"], rows=40, selected=True),
    "panel_t_imputed": partial(combined, "linear", ["panel", "t", "impute"]),
    "het_t": partial(combined, "het tobit", ["t"]),
    "het_panel_t": partial(combined, "het linear", ["panel", "t"]),
    "probit_panel_t": partial(combined, "probit", ["panel", "t"]),
    "het_imputed": partial(combined, "het probit", ["impute"], rows=40, selected=True),
    "logit_imputed": partial(combined, "logit", ["impute"]),
    "poisson_panel_imputed": partial(combined, "poisson", ["panel", "impute"]),
    "truncreg_imputed": partial(combined, "truncreg", ["impute"]),
}
