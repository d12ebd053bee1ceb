"""Linear instrumental variables on the Angrist-Krueger men, beside linearmodels' 2SLS."""

import time
from functools import partial

import pandas as pd

import smbayes as smb
from benchmarks.cases import reference_data
from benchmarks.measure import Row, medians, row


def _men(by_year: bool) -> tuple[str, pd.DataFrame]:
    """Return a formula that both programs read alike, and its dummies."""
    regions = ["midwest", "northeast", "south", "west"]
    men = pd.concat([reference_data(f"ak91_{name}") for name in regions], ignore_index=True)
    years = pd.get_dummies(men.yob, "y", drop_first=True, dtype=float)
    cells = (men.qob + 10 * men.yob * by_year).where(men.qob > men.qob.min()).astype("Int64")
    quarters = pd.get_dummies(cells, "q", dtype=float)
    formula = f"lwage ~ 1 + {' + '.join(years)} + [educ ~ {' + '.join(quarters)}]"
    return formula, pd.concat([men, years, quarters], axis=1)


def angrist_krueger() -> list[Row]:
    """Seconds from the formula to the summary, on every core. The target ratio is 2."""
    from linearmodels import IV2SLS

    def seconds(formula: str, data: pd.DataFrame, prior: str | None, seed: int) -> float:
        start = time.perf_counter()
        if prior == "2SLS":
            str(IV2SLS.from_formula(formula, data).fit(cov_type="unadjusted").summary)
        else:
            str(smb.iv(formula, data, prior=prior).fit(seed=seed, disp=0).summary())
        return time.perf_counter() - start

    rows = []
    for by_year in (False, True):
        formula, data = _men(by_year)
        measures = [partial(seconds, formula, data, prior) for prior in ("2SLS", "jeffreys", None)]
        theirs, jeffreys, default = medians(5, *measures)
        cells = {"2SLS": theirs, "Jeffreys": jeffreys, "default prior": default}
        name = f"{len(data):,} men, {30 if by_year else 3} instruments"
        rows.append(row(name, cells | {"worst ratio": max(jeffreys, default) / theirs}))
    return rows
