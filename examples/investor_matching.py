"""Experienced investors get the better firms. Do they also add value? The data are simulated."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import smbayes as smb

rng = np.random.default_rng(0)
market, investor, firm = np.indices((40, 4, 8)).reshape(3, -1)
pairs = pd.DataFrame({"market": market, "investor": investor, "firm": firm})
pairs["experience"] = rng.standard_normal((40, 4))[market, investor]
pairs["distance"], quality, luck = rng.standard_normal((3, len(pairs)))
# The best pair that is left matches first. An investor has room for two firms, and a firm for one.
pairs["deal"], room, taken = False, np.full((40, 4), 2), np.zeros((40, 8), dtype=bool)
for at in np.argsort(pairs.distance - pairs.experience - quality):
    if room[market[at], investor[at]] and not taken[market[at], firm[at]]:
        room[market[at], investor[at]] -= 1
        pairs.loc[at, "deal"] = taken[market[at], firm[at]] = True
pairs["growth"] = (0.2 * pairs.experience + 0.7 * (quality + luck)).where(pairs.deal)

formula = "deal ~ experience + distance | growth ~ experience"
res = smb.matching(formula, pairs, ("investor", "firm"), "market").fit(seed=1)
print(res.summary())
print("The true values are 0 and 0.2. On the matches alone:")
print(smf.ols("growth ~ experience", pairs).fit().params)
print(res.decompose("experience"))
print(res.margins("*", which="match"))
