"""The parameters as statsmodels' classes show them, where those are not the model's own."""

from dataclasses import replace

import numpy as np

from smbayes._estimation.fit import Fit, Maximum
from smbayes._samplers.diagnostics import bulk_ess_and_rhat
from smbayes._typing import Floats

# The classes, by their names in saved files.
WEIGHTED = "WLS"
WITHOUT_SIGMA, WITH_LOG_GAPS = ("OLS", WEIGHTED), ("OrderedModel",)
LOG_GAPS = (
    "each threshold after the first is the log of its gap from the one before, as in statsmodels."
)


def to_log_gaps(values: Floats, cuts: list[int]) -> Floats:
    """Replace each of the cutpoints at these places, but the first, by the log of its gap."""
    found = np.array(values, dtype=float)
    found[..., cuts[1:]] = np.log(np.diff(values[..., cuts]))
    return found


def from_log_gaps(values: Floats, cuts: list[int]) -> Floats:
    """Undo `to_log_gaps`."""
    found = np.array(values, dtype=float)
    found[..., cuts[1:]] = values[..., cuts[:1]] + np.exp(values[..., cuts[1:]]).cumsum(axis=-1)
    return found


@np.errstate(all="ignore")
def with_log_gaps(fit: Fit, cuts: list[int]) -> Fit:
    """Return the fit in those parameters: draw by draw, or by the delta method."""
    found = fit.found
    centre = found.params if isinstance(found, Maximum) else found.draws.mean(axis=(0, 1))
    jacobian, inverse = np.eye(len(centre)), 1 / np.diff(centre[cuts])
    jacobian[cuts[1:], cuts[1:]], jacobian[cuts[1:], cuts[:-1]] = inverse, -inverse
    if fit.sandwich is not None:
        part = jacobian[: fit.sandwich.shape[1], : fit.sandwich.shape[1]]
        fit = replace(fit, sandwich=part @ fit.sandwich @ part.T)
    if not isinstance(found, Maximum):
        draws, ess, rhat = to_log_gaps(found.draws, cuts), found.ess.copy(), found.rhat.copy()
        ess[cuts], rhat[cuts] = bulk_ess_and_rhat(draws[:, :, cuts])
        return replace(fit, found=replace(found, draws=draws, ess=ess, rhat=rhat))
    if own := fit.replicates:
        unknown = own.unknown @ (jacobian != 0).T
        own = replace(own, values=to_log_gaps(own.values, cuts), unknown=unknown)
    found = replace(
        found,
        params=to_log_gaps(centre, cuts),
        cov=jacobian @ found.cov @ jacobian.T,
        flat=None if found.flat is None else found.flat @ jacobian.T,
    )
    return replace(fit, found=found, replicates=own)
