"""A house's price is seen when it is sold, and it sells when it is high. The data are simulated."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import smbayes as smb

rng = np.random.default_rng(0)
growth, moving, shock, whim = rng.standard_normal((4, 150, 12))
price = np.zeros((150, 12))
for t in range(1, 12):
    price[:, t] = 0.7 * price[:, t - 1] + 0.5 * growth[:, t] + shock[:, t]
house, year = np.indices(price.shape)
sold = (moving + 0.8 * price + whim > 0) | (year == 0)
columns = {"house": house, "year": year, "growth": growth, "moving": moving, "sold": sold}
sales = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
sales["price"] = np.where(sold, price, np.nan).ravel()

model = smb.dynamic_selection("price ~ growth", sales, "sold ~ moving + price", "house", "year")
res = model.fit(seed=1)
print(res.summary())
print(res.path().loc[0])

sales["lag"] = sales.groupby("house").price.shift()
print("The true values are 0, 0.5 and 0.7. On the sales alone:")
print(smf.ols("price ~ growth + lag", sales).fit().params)
