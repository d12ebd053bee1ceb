"""The union wage premium in a panel of young men, and who joins."""

import smbayes as smb

men = smb.datasets.load_wagepan()
wage = "lwage ~ union + educ + black + hisp + exper + I(exper ** 2) + married"
joins = "union ~ educ + black + hisp + exper + married"

fits = {
    "pooled": smb.ols(wage, men).fit(seed=1),
    "random effects": smb.ols(wage, men, groups="nr").fit(seed=1),
    "Mundlak": smb.ols(wage, men, groups="nr", mundlak=True).fit(seed=1),
}
print(smb.compare(fits).summary())

membership = smb.probit(joins, men, groups="nr").fit(seed=1)
print(membership.summary())
print(membership.get_margeff(dummy=True).summary())
print(membership.random_effects.describe())
