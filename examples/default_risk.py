"""A firm's chance of default, from a year of noisy share prices. The data are simulated."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import smbayes as smb

rng, days = np.random.default_rng(0), pd.bdate_range("2023-01-02", "2023-12-29")
assets = 100 * np.exp(rng.normal(0, 0.25 / 261**0.5, len(days)).cumsum())
upper = (np.log(assets / 80) + 0.03) / 0.25 + 0.25 / 2
call = assets * ndtr(upper) - 80 * np.exp(-0.03) * ndtr(upper - 0.25)
firm = pd.DataFrame({"equity": call * rng.lognormal(0, 0.03, len(days)), "debt": 80}, days)

res = smb.merton("equity ~ debt", firm, rate=0.03, maturity=1).fit(seed=1)
print(res.summary())
print(res.default_probability().tail(3))
print(res.credit_spread().tail(3))
