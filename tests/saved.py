"""Small fits of each kind of model. `python -m tests.saved` writes this version's files of them."""

import json
import warnings

import numpy as np
import pandas as pd

import smbayes as smb
from smbayes._storage.schema import VERSION
from tests.cases import DATA, ignoring
from tests.families import FAMILIES, rounds, small

TRANSFORMS = "y ~ center(x) + standardize(z) + bs(w, 4) + te(cr(b + z, 3), constraints='center')"
MODELS = {
    "latent": lambda d: smb.system("oprobit(r) ~ z | y ~ x + latent(r)", d),
    "linear_loop": lambda d: smb.system("w ~ y + z | y ~ w + x", d),
    "binary_loop": lambda d: smb.system("a ~ z + b | b ~ x + a", d),
    "jeffreys": lambda d: smb.iv("y ~ x + [w ~ z]", d, prior="jeffreys"),
    "direct": lambda d: smb.iv("y ~ x + [w ~ z]", d, direct=smb.Normal(0, 0.1, lower=0)),
    "panel": lambda d: smb.system("a ~ z | y ~ x if a", d, groups="unit", mundlak=True),
    "t": lambda d: smb.system("a ~ z | y ~ x + a", d, errors="t"),
    "two_normals": lambda d: smb.system("a ~ z | y ~ x if a", d, errors="mixture"),
    "imputed": lambda d: smb.system("y ~ x + a", d.assign(x=d.x[:50], a=d.a[3:]), missing="impute"),
    "nested": lambda d: smb.ols(
        "y ~ x", d.assign(x=d.x[:50]), groups="unit", errors="t", missing="impute"
    ),
    "choice": lambda d: smb.system("mprobit(r) ~ x + alt(p)", d),
    "logit_choice": lambda d: smb.mnlogit("r ~ x + alt(p)", d, base=1),
    "transforms": lambda d: smb.ols(TRANSFORMS, d),
    "widened": lambda d: smb.probit("a ~ x + np.exp(3 * w)", d),
    "clustered": lambda d: smb.iv("y ~ x + [w ~ z]", d),
    "survey": lambda d: smb.probit(
        "a ~ x", d, survey=smb.Survey(np.exp(d.z / 2), d.unit % 2, "unit", [40] * 60)
    ),
    "separated": lambda d: smb.probit("a ~ x + I(r == 2)", d),
    "two_steps": lambda d: smb.iv("b ~ x + [w ~ z]", d),
    "bootstrap": lambda d: smb.ols("y ~ x + I(z > 1.7)", d),
    "counts": lambda d: smb.system("b ~ z + het(x) | negbin(unit) ~ x + b", d),
    "shares": lambda d: smb.system("fraclogit(r / 2) ~ x | truncreg(y, lower=-1) ~ x", d),
    "constrained": lambda d: smb.system(
        "a ~ z + x | y ~ x + z", d, constraints="a.x = y.x, y.z = 1"
    ),
    "absorbed": lambda d: smb.system("y ~ x + absorb(unit, r) | w ~ z + absorb(unit)", d),
    "absorbed_spans": lambda d: smb.ols("y ~ x + I(x + unit) + absorb(unit, unit:a)", d),
    "two_selections": lambda _: smb.dynamic_selection(
        "v ~ rm",
        rounds(np.random.default_rng(0), 20, 6, dict.fromkeys("ab", (-0.7, 1, 1)), exclusive=True),
        "a ~ I(v - prev) | b ~ tau",
        "firm",
        "month",
        exclusive=True,
    ),
    "nested_dummies": lambda d: smb.ols("y ~ x + C(unit) + C(unit % 3)", d),
}
MLE = {"method": "mle", "seed": None, "draws": None, "chains": None}
OPTIONS = {
    "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}},
    "separated": MLE,
    "two_steps": MLE | {"method": "twostep"},
    "bootstrap": MLE | {"seed": 1, "cov_type": "bootstrap", "cov_kwds": {"reps": 20}},
    "transforms": MLE,
}


def rows():
    x, z, u, v = np.random.default_rng(0).standard_normal((4, 60))
    w, y = z + u, x + 0.5 * (z + u) + v
    columns = {"x": x, "z": z, "w": w, "y": y, "a": 1 * (w > 0), "b": 1 * (y > 0)}
    columns |= {"unit": np.arange(60) % 12, "p_0": z, "p_1": 0 * z, "p_2": v}
    return pd.DataFrame(columns | {"r": np.digitize(w, [-0.5, 0.5])})


def fit(name):
    data, build = (rows(), MODELS[name]) if name in MODELS else small(name)
    with ignoring(Warning):
        options = {"seed": 1, "draws": 20, "chains": 2} | OPTIONS.get(name, {})
        return build(data).fit(**{k: v for k, v in options.items() if v is not None})


def figures(res):
    if not hasattr(res, "get_margeff"):
        names = ["membership", "paths", "path", "credit_spread", "params"]
        found = {name: getattr(res, name) for name in names if hasattr(res, name)}
        found = {name: own() if callable(own) else own for name, own in found.items()}
        return {name: np.ravel(own.astype(float))[:40].tolist() for name, own in found.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The margin of 'unit' is not identified")
        margins = res.get_margeff(by="variable").effect.tolist()
    return {
        "params": res.params.tolist(),
        "bse": res.bse.fillna(0).tolist(),
        "loglike": [
            res.llf
            if res.model._system.posterior.data.missing_regressors
            else res.model.loglike(res.params.iloc[: len(res.model.exog_names)])
        ],
        "predicted": res.predict(rows()[:3]).to_numpy().ravel().tolist(),
        "margins": margins,
    }


if __name__ == "__main__":
    for name in [*MODELS, *FAMILIES]:
        path = DATA / f"version{VERSION}_{name}.smb"
        if not path.exists():  # a released file is never replaced
            res = fit(name)
            res.save(path)
            path.with_suffix(".json").write_text(json.dumps(figures(res)) + "\n")
