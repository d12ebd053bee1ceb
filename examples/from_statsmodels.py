"""A statsmodels analysis of women's work, ported by changing one line."""

import pandas as pd
from statsmodels.iolib.summary2 import summary_col

import smbayes.formula.api as smf  # was: import statsmodels.formula.api as smf
from smbayes.datasets import load_mroz

mroz = load_mroz()
short = smf.probit("inlf ~ educ + exper + age", mroz).fit(disp=0)
full = smf.probit("inlf ~ educ + exper + age + nwifeinc + kidslt6 + city", mroz).fit(disp=0)

print(full.summary())
print(summary_col([short, full], stars=True, info_dict={"AIC": lambda res: f"{res.aic:.1f}"}))
print(full.get_margeff(dummy=True).summary())
print(full.wald_test("nwifeinc = 0, city = 0", scalar=True))
print(f"Pseudo R-squared {full.prsquared:.3f}. Outcomes by predictions:\n{full.pred_table()}")

mothers = pd.DataFrame({"kidslt6": [0, 1, 2]}).assign(educ=12, exper=8, age=32, nwifeinc=20, city=1)
print(full.get_prediction(mothers).summary_frame())
