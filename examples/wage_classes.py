"""Do young men fall into classes with wage profiles of their own? A finite mixture on a panel."""

import pandas as pd

import smbayes as smb

men = smb.datasets.load_wagepan()
formula = "lwage ~ exper + union + married"
fits = {k: smb.mixture(formula, men, k, groups="nr").fit(method="mle") for k in (1, 2, 3)}
print(pd.DataFrame({k: {"bic": res.bic, "caic": res.caic} for k, res in fits.items()}))
print(fits[3].test_common())

res = smb.mixture(formula, men, 3, groups="nr", common=["married"]).fit(seed=1)
print(res.summary())
print(res.membership.head())
