"""A finite population, and samples from it whose probabilities depend on the outcome."""

import numpy as np
import pandas as pd

import smbayes as smb

FORMULAS = {
    "probit": "b ~ x + z",
    "tobit": "tobit(t) ~ x + z",
    "heckman": "s ~ x + z | w ~ x if s == 1",
}
DESIGN = smb.Survey("weight", "stratum", "psu")
STRATA, CLUSTERS, SIZE, DRAWN = 4, 4000, 25, 25


def population():
    """Return clusters that share part of their regressor and errors, in strata by those errors."""
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(CLUSTERS), SIZE)
    shared = rng.standard_normal((3, CLUSTERS))
    x, u, v = 0.4 * shared[:, psu] + 0.84**0.5 * rng.standard_normal((3, len(psu)))
    z, y = rng.standard_normal(len(psu)), 0.2 + 0.6 * x + u
    s = 0.4 + 0.3 * x + z + 0.5 * u + 0.75**0.5 * v > 0
    columns = {"x": x, "z": z, "y": y, "b": 1 * (y > 0), "t": y.clip(0), "s": 1 * s}
    stratum = np.digitize(shared[1] + shared[2], [-0.6, 0.6, 1.6])[psu]
    return pd.DataFrame(columns | {"w": np.where(s, y, np.nan), "psu": psu, "stratum": stratum})


def sample(people, seed):
    """Draw as many clusters from each stratum, and in them more of the high outcomes."""
    rng, strata = np.random.default_rng(seed), people.stratum.to_numpy()[::SIZE]
    own = [rng.choice(np.flatnonzero(strata == h), DRAWN, replace=False) for h in range(STRATA)]
    rows = people.iloc[(np.concatenate(own)[:, None] * SIZE + np.arange(SIZE)).ravel()]
    chance = np.where(rows.y > 0.5, 0.9, 0.4)
    rows = rows.assign(weight=np.bincount(strata)[rows.stratum] / DRAWN / chance)
    return rows[rng.random(len(rows)) < chance]


def coverage(formula, repeats):
    """Return how often each method's 95% intervals hold each of the population's estimates."""
    people, hits = population(), {"mle": [], "posterior": [], "unweighted": []}
    truth = smb.system(formula, people).fit(method="mle", n_jobs=1, disp=0).params
    for seed in range(repeats):
        data, quiet = sample(people, seed), {"n_jobs": 1, "disp": 0}
        model = smb.system(formula, data, survey=DESIGN)
        fits = model.fit(method="mle", **quiet), model.fit(seed=seed, **quiet)
        fits += (smb.system(formula, data).fit(method="mle", **quiet),)
        for own, res in zip(hits.values(), fits, strict=True):
            own.append(truth.between(*(res.conf_int()[end] for end in (0, 1))))
    return pd.DataFrame({name: pd.DataFrame(own).mean() for name, own in hits.items()})
