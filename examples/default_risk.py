"""Firms' chances of default, from half a year of noisy share prices. The data are simulated."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import smbayes as smb

rng, days = np.random.default_rng(0), pd.bdate_range("2023-01-02", "2023-06-30")


def simulate(name: str, debt: float) -> pd.DataFrame:
    """Return the prices of a firm whose assets start at 100, with a volatility of 25%."""
    assets = 100 * np.exp(rng.normal(0, 0.25 / 261**0.5, len(days)).cumsum())
    upper = (np.log(assets / debt) + 0.03) / 0.25 + 0.25 / 2
    call = assets * ndtr(upper) - debt * np.exp(-0.03) * ndtr(upper - 0.25)
    equity = call * rng.lognormal(0, 0.02, len(days))
    return pd.DataFrame({"firm": name, "date": days, "equity": equity, "debt": debt})


panel = pd.concat([simulate("Acme", 80), simulate("Bolt", 55), simulate("Crane", 70)])
panel.loc[(panel.firm == "Crane") & (panel.date == days[40]), "equity"] = -99  # costs one firm

firms = smb.merton("equity ~ debt", panel, rate=0.03, maturity=1, groups="firm", time="date")
fits = firms.fit(seed=1, n_jobs=1)
print(fits.summary_frame().round(3).to_string())

print("\nThe chance of default within a year, as it could be known at each month's end:")
chances = fits.default_probability(filtered=True)["mean"].unstack("firm")
print(chances.groupby(days.to_period("M")).last().round(3))

res = fits["Acme"]
print(res.summary())
print(res.credit_spread().tail(3))
