"""Countries in a poor and a rich club, with a few that catch up. The data are simulated."""

import numpy as np
import pandas as pd

import smbayes as smb

rng = np.random.default_rng(0)
country, year = np.indices((40, 30)).reshape(2, -1)
paths = rng.normal([[0.005], [0.02]], 0.02, (2, 30)).cumsum(axis=1)
rich = 1 * (year >= rng.integers(-60, 90, 40)[country])
income = 7 + 1.5 * rich + paths[rich, year] + rng.normal(0, 0.3, len(year))
panel = pd.DataFrame({"country": country, "year": 1980 + year, "log_income": income})

res = smb.clubs("log_income ~ 1", panel, 2, groups="country", time="year").fit(seed=1)
print(res.summary())
print(res.paths().xs(2009, level="year"))
print(f"{(res.membership.idxmax(axis=1) == 1 + rich).mean():.1%} of the memberships are right.")
print(res.predict({"country": [0, 1], "year": [2015, 2015]}))
one = smb.clubs("log_income ~ 1", panel, 1, "country", "year", variance="common").fit(seed=1)
print(smb.compare({"one club": one, "two clubs": res}).table)
