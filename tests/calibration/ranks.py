"""The ranks of true values among posterior draws, which are uniform if the sampler is right."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import smbayes as smb
from tests.cases import ignoring


def worst_departure(design, repeats, method, seed=0, **options):
    """Return the largest z statistic for the centre or the spread of any parameter's ranks."""
    rng, ranks = np.random.default_rng(seed), []
    while len(ranks) < repeats:
        truth, formula, data, prior, *order = design(rng, **options)
        # Passing over data sets for what they hold leaves the posterior of the rest as it is.
        try:
            with ignoring(Warning):
                build = formula if callable(formula) else partial(smb.system, formula)
                model = build(pd.DataFrame(data), prior=prior)
                if "r" in data and len(set(data["r"][data["s"] == 1])) < 3:
                    continue
                run = {"draws": 1000, "burn": 200, "chains": 1, "seed": rng, "disp": 0}
                draws = model.fit(method=method, **run).draws
        except smb.InputError:
            continue
        truth = pd.DataFrame([truth])[draws.columns]
        draws, truth = (order[0](each) if order else each for each in (draws, truth))
        below = (draws < truth.iloc[0]).sum()
        ranks.append((below + rng.random(len(below))) / (len(draws) + 1))
    ranks = pd.DataFrame(ranks) - 0.5
    centre = special.ndtri(ranks + 0.5).mean() * np.sqrt(repeats)
    spread = ((ranks**2).mean() - 1 / 12) * np.sqrt(180 * repeats)
    return max(centre.abs().max(), spread.abs().max())
