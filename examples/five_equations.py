"""Selection and treatment in five censored equations (Vossmeyer 2015), on simulated banks."""

import pandas as pd

import smbayes as smb

banks = smb.datasets.simulate_five_equations(n=1000, seed=1)
model = smb.system(
    """
      tobit(apply) ~ x1 + x2 + z1
    | tobit(approve) ~ x1 + x2 + x3 + z2                          if apply > 0
    | declined:     tobit(lend) ~ w1 + w2 + w3 + apply            if approve == 0
    | approved:     tobit(lend) ~ w1 + w2 + w3 + apply + approve  if approve > 0
    | nonapplicant: tobit(lend) ~ w1 + w2 + w3                    if apply == 0
    """,
    banks,
    prior=smb.Prior(coef=smb.Normal(0, 5**0.5), cov=smb.InverseWishart(9, 1.2)),
)
res = model.fit(seed=1)
print(res.summary())

truth, interval = pd.Series(banks.attrs["truth"]), res.conf_int()
covered = truth.between(interval[0], interval[1])
print(f"\nThe 95% intervals cover {covered.sum()} of the {len(covered)} true values.")
