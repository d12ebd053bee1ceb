"""A house's price is seen when it is sold or foreclosed. The data are simulated.

Owners sell after a gain, and default after a loss, so the houses that trade are not typical.
"""

import numpy as np
import pandas as pd

import smbayes as smb

rng = np.random.default_rng(0)
houses, years = 150, 10
market = np.array([0, 0.08, 0.1, 0.05, -0.1, -0.15, -0.05, 0, 0.03, 0.06])
price = paid = rng.normal(12, 0.3, houses)  # in logs
frames = []
for year in range(years):
    price = price + market[year] + rng.normal(0, 0.1, houses)
    foreclosed = (-2 - 2 * (price - paid) + rng.standard_normal(houses) > 0) & (year > 0)
    sold = (
        (-0.9 + 3 * (price - paid) + rng.standard_normal(houses) > 0) | (year == 0)
    ) & ~foreclosed
    columns = {"house": range(houses), "year": year, "sold": sold, "foreclosed": foreclosed}
    columns |= {"price": np.where(sold | foreclosed, price, np.nan), "paid": paid, "true": price}
    frames.append(pd.DataFrame(columns))
    paid = np.where(sold | foreclosed, price, paid)
sales = pd.concat(frames, ignore_index=True)

model = smb.dynamic_selection(
    "price ~ 0 + C(year)",
    sales,
    "foreclosed ~ I(price - paid) | sold ~ I(price - paid)",
    groups="house",
    time="year",
    process="random_walk",
    exclusive=True,
)
res = model.fit(seed=1)
print(res.summary())

truth = sales.groupby("year").true.mean()
index = res.outcome_index().assign(truth=truth - truth[0])
print(index[["truth", "corrected", "lower", "upper", "naive", "seen"]].round(3))
