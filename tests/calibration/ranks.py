"""The ranks of true values among posterior draws, which are uniform if the sampler is right."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import smbayes as smb
from tests.cases import ignoring

BRIEF = {"draws": 1000, "burn": 200, "chains": 1, "n_jobs": 1}


@dataclass
class Ranks:
    """A row for each fit, with ranks from 0 to 1, and the share of the fits that converged."""

    table: pd.DataFrame
    converged: float

    @property
    def worst(self):
        """The largest z statistic for the centre or the spread of any parameter's ranks."""
        count = len(self.table)
        centre = special.ndtri(self.table).mean() * np.sqrt(count)
        spread = (((self.table - 0.5) ** 2).mean() - 1 / 12) * np.sqrt(180 * count)
        return max(centre.abs().max(), spread.abs().max())

    @property
    def pvalue(self):
        """The least Kolmogorov-Smirnov p-value, times the number of parameters."""
        least = stats.ks_1samp(self.table, stats.uniform.cdf).pvalue.min()
        return min(least * self.table.shape[1], 1)


def _cases(design, rng):
    while True:
        truth, formula, data, prior, *order = design(rng)
        build = formula if callable(formula) else partial(smb.system, formula)
        # Passing over data sets for what they hold leaves the posterior of the rest as it is.
        if "r" in data and len(set(data["r"][data["s"] == 1])) < 3:
            continue
        try:
            yield build(pd.DataFrame(data), prior=prior), truth, order
        except smb.InputError:
            continue


def calibrate(design, repeats, method, seed=0, **run):
    """Fit data sets from a design. Fits that have not converged count like the rest."""
    rng, rows = np.random.default_rng(seed), []
    with ignoring(Warning):
        cases = [case for case, _ in zip(_cases(design, rng), range(repeats), strict=False)]
        models = [model for model, _, _ in cases]
        fits = smb.fit_all(models, method=method, seed=rng, disp=0, **run)
    for (_, truth, order), res in zip(cases, fits, strict=True):
        if isinstance(res, Exception):
            raise res
        pair = res.draws, pd.DataFrame([truth])[res.draws.columns]
        draws, truth = (order[0](each) if order else each for each in pair)
        below = (draws < truth.iloc[0]).sum()
        rows.append((below + rng.random(len(below))) / (len(draws) + 1))
    return Ranks(pd.DataFrame(rows), np.mean([res.converged for res in fits]))
