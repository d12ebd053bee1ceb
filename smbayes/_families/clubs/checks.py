"""What a fit says of how well each path stands for its club's members."""

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smbayes._errors import Note
from smbayes._families.clubs.layout import Layout
from smbayes._typing import Floats, Mask

_APART = 2.5  # standard errors
_PERSISTENT = 0.3  # an autocorrelation that widens the s.d. of a long mean by over a third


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


def growth_notes(layout: Layout, latent: dict[str, np.ndarray], drifts: Floats) -> list[Note]:
    """Give the members' plain mean growth, which a drift is easily taken for.

    Warn where it is further from the (draws, clubs) `drifts` than the model's errors explain.
    """
    if not (layout.cells.by_unit and (running := _running(layout)).any()):
        return []
    net = layout.scale * _net_of_regressors(layout, latent)
    sigmas, member = layout.scale * latent["sigmas"].mean(axis=0)[layout.unit], latent["member"]
    means, notes = [], []
    for j, own in enumerate(drifts.T):
        stay = running * ((member[:, 1:] == j) & (member[:, :-1] == j)).mean(axis=0)
        if stay.sum() < 1:
            means.append("unknown")
            continue
        weights = -np.diff(stay, prepend=0, append=0) / stay.sum()  # of each cell in the mean
        growth, error = weights @ net, np.hypot(np.linalg.norm(weights * sigmas), own.std())
        means.append(f"{growth:.3g}")
        if abs(growth - own.mean()) > _APART * error:
            text = (
                f"drift({j + 1}) is {own.mean():.3g}, but that club's members grew by {growth:.3g} "
                "on average. Its path follows the members with the least sigmas. For a drift in "
                "which all count alike, use variance='club'."
            )
            notes.append(Note(text, SpecificationWarning))
    text = (
        "A path weights its members by 1 / sigma^2. With equal weights, the mean change of units "
        f"that stay in a club is, by club: {', '.join(means)}."
    )
    return [*notes, Note(text)]


def persistence_notes(layout: Layout, latent: dict[str, np.ndarray], shares: Floats) -> list[Note]:
    """Say if the residuals follow one another, where the model takes its errors as independent."""
    if (running := _running(layout)).sum() < 2:
        return []
    levels = (shares * latent["paths"].mean(axis=0)[:, layout.period]).sum(axis=0)
    residuals = _net_of_regressors(layout, latent) - levels
    if layout.cells.by_unit:
        residuals /= latent["sigmas"].mean(axis=0)[layout.unit]
    found = np.corrcoef(residuals[1:][running], residuals[:-1][running])[0, 1]
    if not found > max(_PERSISTENT, 3 / np.sqrt(running.sum())):
        return []
    text = (
        f"A unit's residuals persist, with an autocorrelation of {found:.2f}, where the model "
        "takes its errors as independent. So the s.d. are too small, those of the drifts among "
        "them, and the criteria favour too many clubs."
    )
    return [Note(text)]


def _running(layout: Layout) -> Mask:
    """Mark each cell but the last that is seen, as is its unit in the next period."""
    seen = layout.cells.seen.ravel()[layout.slot] > 0
    following = (np.diff(layout.unit) == 0) & (np.diff(layout.period) == 1)
    return np.asarray(following & seen[1:] & seen[:-1])


def _net_of_regressors(layout: Layout, latent: dict[str, np.ndarray]) -> Floats:
    """Return each cell's working outcome, less its regressors' part at the posterior mean."""
    cells, first = layout.cells, 4 * layout.clubs
    slopes = latent["point"][:, first : first + len(cells.design)].mean(axis=0)
    return np.asarray((cells.outcome.ravel() - slopes @ cells.design)[layout.slot])
