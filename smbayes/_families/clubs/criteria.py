"""Information criteria for the number of clubs. Both sum the memberships out."""

import numpy as np

from smbayes._families.clubs.layout import Layout
from smbayes._kernels.club_members import unit_heights
from smbayes._kernels.states import filter_forward
from smbayes._typing import Floats


def criteria(layout: Layout, latent: dict[str, np.ndarray], shares: Floats) -> dict[str, float]:
    """Return DIC given the paths, and BIC with those integrated out by Laplace's method.

    With the deviance ``D = -2 log likelihood``, DIC is ``mean(D) + var(D) / 2`` over the draws. BIC
    is ``parameters * log(rows) - 2 log likelihood`` at the posterior mean. `shares` holds the
    (clubs, cells) membership probabilities.
    """
    cells, clubs, periods = layout.cells, layout.clubs, layout.periods
    state = layout.state_at(*(latent[name].mean(axis=0) for name in ("point", "paths", "sigmas")))
    heights, seen = np.empty((1, len(layout.units))), cells.seen.ravel()[layout.slot]
    unit_heights(cells, state, state.sigmas[None].copy(), heights)
    rows, height = seen.sum(), heights.sum()
    # A spare club's posterior mean fits badly, which would make the usual penalty negative.
    dic = 2 * (latent["height"].var() - latent["height"].mean())
    for j, (drift, sigma) in enumerate(zip(state.slopes, state.sigma_path, strict=False)):
        sd = state.sigmas[layout.unit if cells.by_unit else j % len(state.sigmas)]
        weights = np.bincount(layout.period, shares[j] * seen / sd**2, periods)[1:]
        path = np.array([sigma**2 * weights + 2, np.full(periods - 1, -1.0), 0 * weights])
        path[0, -1] -= 1
        height += (
            filter_forward(path) - (((np.diff(state.paths[j]) - drift) / sigma) ** 2).sum() / 2
        )
    count = 3 * clubs + len(cells.design) + len(state.sigmas) + (len(state.probit) or clubs**2 - 1)
    units = 2 * rows * np.log(layout.scale)
    return {"bic": float(count * np.log(rows) - 2 * height + units), "dic": float(dic + units)}
