"""The likelihood-ratio test of a system against a restricted one."""

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from smbayes._comparison.candidate import Candidate
from smbayes._comparison.same_data import check_same_data
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import InputError, Note, issue
from smbayes._estimation.support import Feature
from smbayes._posterior.constraints import Constraints, Echelon, Verdict
from smbayes._posterior.log_scales import LogScales

_ROUNDING = 1e-3  # of a maximised log likelihood


def likelihood_ratio_test(full: Candidate, restricted: Candidate) -> tuple[float, float, float]:
    """Return ``2 (llf - llf0)``, its chi-squared tail probability, and the degrees of freedom."""
    larger, smaller = full.system, restricted.system
    if larger is None or smaller is None:
        raise InputError("compare_lr_test takes the results of a system of equations.")
    for fitted in (larger, smaller):
        fitted.require_likelihood()
        robust = [Feature.ROBUST] if fitted.fit.cov_type != "nonrobust" else []
        fitted.system.require(Feature.LR_TEST, *robust)
    if not check_same_data({"full": full, "restricted": restricted}).alike:
        raise InputError(
            "These models transform or censor the outcome in different ways, so the likelihood "
            "ratio has no chi-squared distribution. Write the outcomes alike, or use smb.compare."
        )
    df = larger.spec.free - smaller.spec.free
    if df < 1:
        raise InputError(
            f"The restricted model has {smaller.spec.free} parameters, and this one "
            f"{larger.spec.free}. Call compare_lr_test on the larger, or use smb.compare."
        )
    _check_constraints(larger.spec, smaller.spec)
    ours, theirs = ({block.kind for block in each.spec.blocks} for each in (larger, smaller))
    statistic = 2 * (larger.llf - smaller.llf)
    if statistic < -_ROUNDING or theirs - ours:
        raise InputError(
            "The restricted model is not a special case of this one, since it "
            f"{'has other errors' if theirs - ours else 'fits better'}. Use smb.compare."
        )
    notes = []
    if ours - theirs - {LogScales.kind}:
        text = (
            "The restricted model lies on the edge of the other's range, or leaves some of its "
            "parameters undefined, so the chi-squared p-value is only a rough guide. Use "
            "smb.compare."
        )
        notes.append(Note(text, ValueWarning))
    if not (larger.fit.found.converged and smaller.fit.found.converged):
        notes.append(Note("A fit has not converged. Do not rely on this test.", ConvergenceWarning))
    issue(notes)
    statistic = max(float(statistic), 0.0)
    return statistic, float(special.chdtrc(df, statistic)), float(df)


def _check_constraints(larger: SystemSpec, smaller: SystemSpec) -> None:
    """Raise if the larger model has a constraint on shared parameters that the smaller lacks."""
    if not (ours := larger.constraints):
        return
    names = smaller.names
    theirs = smaller.constraints.echelon(names) if smaller.constraints else Echelon(len(names))
    for row, value, text in zip(ours.matrix, ours.values, ours.texts, strict=True):
        own = Constraints.of(ours.names, row[None], np.array([value]))
        if {*own.names} <= {*names} and theirs.verdict(
            own.over(names)[0], value
        ) != Verdict.IMPLIED:
            raise InputError(
                f"The restricted model is not a special case of this one, since it lacks the "
                f"constraint '{text}'. Give it that too, or use smb.compare."
            )
