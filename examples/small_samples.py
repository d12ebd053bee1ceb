"""A binary treatment with an instrument, in small samples: posterior against maximum likelihood.

Usage: python small_samples.py [data sets for each size]. The correlation is 0.5, and the
instrument's and the treatment's coefficients are 1.5. Some samples of 50 rows are separated.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

import smbayes as smb

PRIOR = smb.Prior(coef=smb.Normal(0, 2.5), cov=smb.LKJ(2))


def one_sample(rows: int, seed: int) -> list[dict]:
    """Simulate a data set, and estimate its average treatment effect both ways."""
    rng = np.random.default_rng([rows, seed])
    x, v, other = rng.standard_normal((3, rows))
    z, index = rng.integers(0, 2, rows), -0.5 + 0.5 * x
    treated = -0.75 + 0.5 * x + 1.5 * z + v > 0
    y = index + 1.5 * treated + 0.5 * v + 0.75**0.5 * other > 0
    truth = np.mean(ndtr(index + 1.5) - ndtr(index))
    data, records = {"y": 1 * y, "treated": 1 * treated, "x": x, "z": z}, []
    for method, options in (("posterior", {"seed": seed, "ess": 400}), ("mle", {"method": "mle"})):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = smb.iv("y ~ x + [treated ~ z]", data, prior=PRIOR).fit(disp=0, **options)
            ate = res.treatment_effect("treated").summary_frame().iloc[0]
        records.append(
            {
                "rows": rows,
                "method": method,
                "separated": any("separation" in str(each.message) for each in caught),
                "failed": not res.converged,
                "mean abs. error": abs(ate.effect - truth),
                "coverage": ate.ci_lower <= truth <= ate.ci_upper,  # no interval is a miss
            }
        )
    return records


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 50
    found = [r for rows in (50, 250) for seed in range(repeats) for r in one_sample(rows, seed)]
    table = pd.DataFrame(found).groupby(["rows", "method"]).mean()
    print(f"The ATE and its 95% interval, in {repeats} data sets of each size")
    print(table.round(3))
