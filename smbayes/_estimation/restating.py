"""A fit with another covariance, from the estimates that it has already."""

from dataclasses import replace
from typing import Any

from smbayes._errors import InputError, holding_warnings, issue
from smbayes._estimation.bias_correction import is_corrected
from smbayes._estimation.cov_type import BOOTSTRAP, read_cov_type
from smbayes._estimation.fit import Maximum
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.fitting import FitRequest, fit_system
from smbayes._estimation.small_samples import uncorrected
from smbayes._estimation.twostep.covariance import for_two_steps
from smbayes._samplers.options import CHAINS, ESS, read_options


def restated(
    fitted: FittedSystem, cov_type: Any, cov_kwds: Any, use_t: Any, frame: Any
) -> FittedSystem:
    """Return the fit under another `cov_type`, and issue only the warnings that are new.

    A maximum is kept, and so are a posterior's own draws. Stretched draws cannot be stretched
    again, so they are drawn anew from the same seed, to at least the precision that they had.
    Two steps are taken again.
    """
    fit, system, found = fitted.fit, fitted.system, fitted.fit.found
    if is_corrected(fit):
        raise InputError("Choose the covariance first, and then call bias_corrected().")
    cov_kwds = dict(cov_kwds)
    seed = cov_kwds.pop("seed", None) if str(cov_type).lower() == BOOTSTRAP else None
    robust = read_cov_type(cov_type, cov_kwds or None, system.data, frame, system.spec.counted)
    method = "twostep" if fit.steps else "mle" if isinstance(found, Maximum) else "auto"
    if use_t not in (None, False, method != "auto"):
        raise InputError("use_t must be True or False, and a posterior has no use for True.")
    run = None if isinstance(found, Maximum) else found
    options = read_options(
        ess=max(ESS, run.ess.min()) if run else ESS,
        draws=None,
        burn=None,
        chains=len(run.draws) if run else CHAINS,
        seed=run.seed if run else seed,
        n_jobs=fit.n_jobs,
        disp=fit.show_progress,
        callback=None,
    )
    use_t = fit.use_t if use_t is None else bool(use_t)
    request = FitRequest(options, fit.n_jobs, method, robust=robust, use_t=use_t)
    if fit.steps:
        request = replace(request, robust=for_two_steps(robust, cov_kwds, system.data, use_t))
    elif isinstance(found, Maximum) and system.data.projected:
        pass  # its sigmas are not those of the maximum, which is quickly found again
    elif isinstance(found, Maximum):
        divided = fit.use_t and system.is_least_squares and not fit.design_df
        request = replace(request, earlier=uncorrected(found, system.spec) if divided else found)
    elif fit.cov_type == "nonrobust":
        stale = system.instruments(system.data.by_unit)[0]
        notes = tuple(note for note in found.notes if note not in stale)
        request = replace(request, earlier=replace(found, notes=notes))
    with holding_warnings() as raised:
        new = fit_system(system, request)
    issue(note for note in raised if note not in (*found.notes, *system.notes))
    return replace(fitted, fit=new)
