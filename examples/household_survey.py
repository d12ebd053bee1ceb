"""A survey that seeks out poor villages and borrowers, with and without its design."""

import numpy as np
import pandas as pd

import smbayes as smb

rng = np.random.default_rng(1)
villages, households = 2000, 50
people = pd.DataFrame({"village": np.repeat(np.arange(villages), households)})
luck = rng.normal(0, 0.4, villages)
people["poor_region"] = (luck < -0.2)[people.village]
people["school"] = rng.integers(0, 13, len(people))
people["land"] = rng.lognormal(0, 0.6, len(people))
need = -1.2 + 0.06 * people.school + 0.2 * people.land + luck[people.village]
people["borrows"] = need + rng.normal(size=len(people)) > 0

# Forty villages from each region, and in them most borrowers and a few others.
regions = people.groupby("village").poor_region.first()
chosen = regions.groupby(regions).sample(40, random_state=1).index
people["villages"] = people.poor_region.map(regions.value_counts())
chance = np.where(people.borrows, 0.9, 0.3)
people["weight"] = people.villages / 40 / chance
sample = people[people.village.isin(chosen) & (rng.random(len(people)) < chance)]

formula = "borrows ~ school + land"
design = smb.Survey(weights="weight", strata="poor_region", psu="village", fpc="villages")
model = smb.probit(formula, sample, survey=design)
weighted = model.fit(method="mle")
print(weighted.summary())
columns = {
    "Population": smb.probit(formula, people).fit(method="mle"),
    "Unweighted": smb.probit(formula, sample).fit(method="mle"),
    "Design": weighted,
    "Posterior": model.fit(seed=1),
    "Margins": weighted.margins("*"),
}
print(smb.etable(columns))
