"""A population for each two-step estimator. `python -m tests.two_steps` prints their coverage."""

import numpy as np
import pandas as pd

import smbayes as smb
from tests import populations
from tests.cases import ignoring

FORMULAS = {
    "heckman": "d ~ x + z | seen ~ x if d == 1",
    "switching": "d ~ x + z | y0: switched ~ x if d == 0 | y1: switched ~ x if d == 1",
    "treatment": "d ~ x + z | treated ~ x + d",
    "ordered_treatment": "oprobit(dose) ~ x + z | dosed ~ x + C(dose)",
    "probit": "w ~ x + z + q | b ~ x + w",
    "ordered": "w ~ x + z + q | w2 ~ x + z + q | oprobit(r) ~ x + w + w2",
    "tobit": "w ~ x + z + q | tobit(t) ~ x + w",
    "2sls": "w ~ x + z + q | y ~ x + w",
}


def population(clusters, size):
    """Return clusters that share part of a regressor and of the errors, in strata by those."""
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(clusters), size)
    shared = rng.standard_normal((3, clusters))
    x, u, e = 0.3 * shared[:, psu] + 0.91**0.5 * rng.standard_normal((3, len(psu)))
    z, q, other = rng.standard_normal((3, len(psu)))
    v = 0.6 * u + 0.8 * e
    w, w2 = 0.2 + 0.3 * x + 0.8 * z + 0.4 * q + v, q - 0.3 * u + 0.2 * e + other
    y, d, dose = 0.2 + 0.6 * x + 0.4 * w + u, 0.2 + 0.3 * x + z + v > 0, np.digitize(z + v, [-1, 1])
    columns = {"x": x, "z": z, "q": q, "w": w, "w2": w2, "y": y, "d": 1 * d, "dose": dose}
    columns |= {"seen": np.where(d, 1 + x + 2 * u, np.nan), "treated": x + d + u}
    columns |= {
        "switched": np.where(d, 1 + x + u, 0.5 * x - 0.4 * u + other),
        "dosed": x + dose + u,
    }
    columns |= {"b": 1 * (y > 0), "t": y.clip(0), "r": np.digitize(y - 0.3 * w2, [-0.7, 0.3, 1.2])}
    stratum = np.digitize(shared[1] + shared[2], [-0.6, 0.6, 1.6])[psu]
    columns |= {"lo": np.floor(y), "hi": np.floor(y) + 1, "psu": psu, "stratum": stratum}
    return pd.DataFrame(columns)


def coverage(formula, repeats):
    """Return how often 95% intervals hold each of the population's estimates.

    The samples are of 1,000 random rows, or by `populations.sample`, with its design or without.
    """
    people = population(populations.CLUSTERS, populations.SIZE)
    truth = smb.system(formula, people).fit(method="twostep").params
    hits = {"random": [], "design": [], "unweighted": []}
    for seed in range(repeats):
        rows = populations.sample(people, seed)
        with ignoring(Warning):
            models = [
                smb.system(formula, people.sample(1000, random_state=seed)),
                smb.system(formula, rows, survey=populations.DESIGN),
                smb.system(formula, rows),
            ]
            for own, model in zip(hits.values(), models, strict=True):
                ends = model.fit(method="twostep").conf_int()
                own.append(truth.between(ends[0], ends[1]))
    return pd.DataFrame({name: pd.DataFrame(own).mean() for name, own in hits.items()})


if __name__ == "__main__":
    for name, formula in FORMULAS.items():
        print(name, coverage(formula, 300).agg(["mean", "min", "max"]).round(3), sep="\n")
