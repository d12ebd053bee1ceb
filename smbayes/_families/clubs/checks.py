"""What a fit says of how well each path stands for its club's members."""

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


def growth_note(layout: Layout, latent: dict[str, np.ndarray]) -> list[str]:
    """Give the members' plain mean growth, which a drift is easily taken for."""
    cells, clubs = layout.cells, layout.clubs
    slopes = latent["point"].mean(axis=0)[4 * clubs : 4 * clubs + len(cells.design)]
    net = (cells.outcome.ravel() - slopes @ cells.design)[layout.slot]
    seen = cells.seen.ravel()[layout.slot] > 0
    running = (np.diff(layout.unit) == 0) & (np.diff(layout.period) == 1) & seen[1:] & seen[:-1]
    changes, member, means = layout.scale * np.diff(net), latent["member"], []
    for j in range(clubs):
        stay = running * ((member[:, 1:] == j) & (member[:, :-1] == j)).mean(axis=0)
        means.append(f"{stay @ changes / stay.sum():.3g}" if stay.sum() >= 1 else "unknown")
    text = (
        "A path weights its members by 1 / sigma^2. With equal weights, the mean change of units "
        f"that stay in a club is, by club: {', '.join(means)}."
    )
    return [text] if cells.by_unit and running.any() else []
