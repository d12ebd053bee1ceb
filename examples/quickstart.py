"""A Heckman model of married women's wages, which are seen only for those who work."""

import smbayes as smb

mroz = smb.datasets.load_mroz()
model = smb.system(
    """
      inlf ~ nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6 + kidsge6
    | lwage ~ educ + exper + I(exper ** 2) if inlf == 1
    """,
    mroz,
)
print(model.fit(seed=1).summary())
