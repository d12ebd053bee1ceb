"""Figures of every outcome kind and option. `python -m tests.pinned` adds any that are not stored.

They hold the code to itself, so that reshaping it changes no result. Other tests show that the
figures are right.
"""

import json

import numpy as np
import pandas as pd

import smbayes as smb
from tests.cases import DATA, ignoring, log_posterior

PATH = DATA / "pinned.json"
SELECTED = "a ~ x + z | y ~ x if a == 1"
MODELS = {
    "linear": ("y ~ x + I(x ** 2) + C(g)", {}),
    "probit": ("a ~ x + C(g) + offset(z)", {}),
    "tobit": ("tobit(y, lower=-1, upper=1.5) ~ x + C(g)", {}),
    "tobit by row": ("tobit(y, lower=floor) ~ x", {}),
    "ordered": ("oprobit(r) ~ x + z", {}),
    "interval": ("intreg(low, high) ~ x + z", {}),
    "choice": ("mprobit(c) ~ x + alt(p)", {}),
    "logit choice": ("mnlogit(c) ~ x + alt(p)", {}),
    "selection": (SELECTED, {}),
    "hurdle": ("probit(t > 0) ~ x + z | np.log(t) ~ x if t > 0", {}),
    "regimes": ("a ~ x + z | on: y ~ x if a == 1 | off: y ~ x if a == 0", {}),
    "treatment": ("a ~ x + z | oprobit(r) ~ x + a", {}),
    "instrument": ("w ~ x + z | b ~ x + w", {}),
    "three": ("a ~ z | tobit(t) ~ x + a | b ~ x", {"cov": [("a", "t"), ("t", "b")]}),
    "latent": ("oprobit(r) ~ z | y ~ x + latent(r)", {}),
    "linear loop": ("w ~ y + z | y ~ w + x", {}),
    "binary loop": ("a ~ z + b | b ~ x + a", {"cov": "independent"}),
    "frequencies": (SELECTED, {"freq_weights": "n"}),
    "panel": (SELECTED, {"groups": "unit", "mundlak": ["x"], "cov": "independent"}),
    "weighted panel": ("b ~ x", {"groups": "unit", "freq_weights": "n"}),
    "t errors": ("tobit(heavy, lower=-1) ~ x", {"errors": "t", "freq_weights": "n"}),
    "mixture errors": ("skew ~ x", {"errors": "mixture"}),
    "logit": ("logit(a) ~ x + z | ologit(r) ~ x + a", {}),
    "counts": ("a ~ x + z | negbin(np.floor(2 * t)) ~ x if a == 1", {}),
    "poisson panel": ("poisson(r) ~ x", {"groups": "unit"}),
    "share": ("w ~ x + z | fraclogit(r / 3) ~ x + w", {}),
    "truncated": ("truncreg(y, lower=-1) ~ x + het(z)", {}),
    "nested": (
        "heavy ~ gappy + offset(np.sin(unit))",
        {"groups": "unit", "errors": "t", "missing": "impute"},
    ),
    "imputed": ("b ~ gappy + z", {"missing": "impute"}),
}


def rows(size=300):
    rng, unit = np.random.default_rng(14), np.arange(size) % 60
    x, z, u, v, e, p_a, p_b, p_c = rng.standard_normal((8, size))
    own = 0.6 * rng.standard_normal((2, 60))[:, unit]
    w = z + 0.3 * x + u + own[0]
    y = x + 0.4 * w + 0.4 * u + v + own[1]
    columns = {"x": x, "z": z, "w": w, "y": y, "a": 1 * (w > 0), "b": 1 * (y + e > 0)}
    columns |= {"t": np.maximum(y, 0), "r": np.digitize(w + 0.5 * y + e, [-1, 0, 1])}
    columns |= {"low": np.floor(y), "high": np.floor(y) + 1, "floor": -1 - unit % 2}
    columns |= {"g": np.array(list("klm"))[unit % 3], "unit": unit, "n": 1 + np.arange(size) % 7}
    columns |= {"heavy": x + rng.standard_t(4, size), "skew": x + v + 4 * (e > 0.7)}
    columns |= {"gappy": np.where(e > 1.2, np.nan, x), "p_a": p_a, "p_b": p_b, "p_c": p_c}
    best = np.argmax([-p_a, x - p_b + u, 0.5 * u + v - p_c], axis=0)
    return pd.DataFrame(columns | {"c": np.array(list("abc"))[best]})


def build(name):
    formula, options = MODELS[name]
    with ignoring(Warning):
        return smb.system(formula, rows(), **options)


def figures(name):
    model = build(name)
    target = log_posterior(model)
    point = target.start[None] + 0.1 * np.sin(1 + np.arange(target.size))
    found = {"log posterior": target.log_density(point), "gradient": target.gradient(point)}
    with ignoring(Warning):
        res = model.fit(method="mle", cov_type="HC1")
        found |= {"params": res.params, "bse": res.bse, "llf": res.llf, "llnull": res.llnull}
        for which in ("mean", "linear", "prob", "conditional"):
            try:
                found[which] = res.predict(rows()[:3].fillna(0), which=which)
            except smb.InputError:
                found[which] = []
        margins = res.get_margeff(by="variable")
    found |= {"margins": margins.effect, "margin errors": margins.se}
    return {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}


if __name__ == "__main__":
    stored = json.loads(PATH.read_text()) if PATH.exists() else {}
    stored = {name: stored.get(name) or figures(name) for name in MODELS}
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in stored.items())
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
