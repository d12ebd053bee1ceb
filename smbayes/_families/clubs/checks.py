"""The warnings that a club is empty, or that its path is little more than one unit's series."""

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import Note
from smbayes._families.clubs.layout import Layout
from smbayes._typing import Floats


def club_notes(layout: Layout, latent: dict[str, np.ndarray], shares: Floats) -> list[Note]:
    """Return the warnings. `shares` holds the (clubs, cells) membership probabilities.

    A path is a smoothed mean of its members, weighted by their precisions. A unit dominates it with
    more than half of that weight, on average over the periods in which the club has members.
    """
    texts, weights = [], layout.cells.seen.ravel()[layout.slot]
    if layout.cells.by_unit:
        weights = weights * (latent["sigmas"] ** -2.0).mean(axis=0)[layout.unit]
    for j, own in enumerate(shares):
        if (rare := ((latent["member"] == j).sum(axis=1) < layout.periods / 2).mean()) > 0.3:
            texts.append(
                f"Club {j + 1} is all but empty in {rare:.0%} of the draws. Use fewer clubs."
            )
            continue
        totals = np.bincount(layout.period, own * weights)[layout.period] + 1e-300
        present = np.minimum(np.bincount(layout.period, own), 1)[layout.period]
        parts = np.bincount(layout.unit, present * own * weights / totals)
        if (part := parts.max() / (parts.sum() + 1e-300)) > 0.5:
            remedy = ", or variance='club'" if layout.cells.by_unit else ""
            texts.append(
                f"One unit, {layout.units[parts.argmax()]}, has {part:.0%} of the weight in the "
                f"path of club {j + 1}. That path and its drift describe the unit, and not a club. "
                f"Try fewer clubs{remedy}."
            )
    return [Note(text, SpecificationWarning) for text in texts]
