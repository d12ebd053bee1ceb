"""What a fit's estimates and their spreads are called in the note of a table.

A new estimator, kind of weight or covariance is described here, and nowhere else.
"""

from smbayes._estimation.bias_correction import is_corrected
from smbayes._estimation.cov_type import stated_clusters
from smbayes._estimation.fit import CONTROL, LEAST_SQUARES, SELECTION, Fit, Maximum
from smbayes._estimation.fitted import FittedModel
from smbayes._estimation.fitted_system import FittedSystem
from smbayes._estimation.shown import LOG_GAPS
from smbayes._estimation.twostep.structural import rescaled
from smbayes._tables.effect_rows import Origin
from smbayes._tables.etable.column import Method

_TWO_STEPS = {
    SELECTION: "two-step (Heckman) estimates",
    CONTROL: "two-step control-function estimates",
    LEAST_SQUARES: "two-stage least-squares estimates",
}


def method_of(fitted: FittedModel) -> Method:
    """Return the words for a fit's two numbers."""
    fit, spec = fitted.fit, fitted.spec if isinstance(fitted, FittedSystem) else None
    errors = _standard_errors(fit, spec.groups[0] if spec and spec.groups else None)
    design = spec.survey if spec else None
    if design and fit.design_df and not fit.replicates:
        errors = "linearised standard errors" + (
            "" if design.only_weights else f" for {design.words}"
        )
    own = fitted if isinstance(fitted, FittedSystem) else None
    weighted = "weighted " if design and design.population is not None else ""
    if not isinstance(fit.found, Maximum):
        spreads = "posterior standard deviations"
        if fit.cov_type != "nonrobust":
            spreads += f" (rescaled to match {errors})"
        return Method(
            f"{weighted}{'pseudo-' if weighted else ''}posterior means", spreads, posterior=True
        )
    least_squares = fit.use_t and spec is not None and spec.omits_sigma
    if own and own.hides_sigma:
        least_squares, weighted = True, "weighted " if own.context.weighted_errors else weighted
    estimates = f"{'least-squares' if least_squares else 'maximum likelihood'} estimates"
    if fit.steps:
        estimates = _TWO_STEPS[fit.steps.form]
        errors += (
            " that allow for the first step"
            if fit.cov_type == "nonrobust" and fit.steps.added
            else ""
        )
    return Method(weighted + estimates, errors)


def origin_of(fitted: FittedModel) -> Origin:
    """Return what a table of effects says of the fit behind it."""
    fit, method = fitted.fit, method_of(fitted)
    nobs = fitted.spec.nobs if isinstance(fitted, FittedSystem) else None
    corrected = "This uses the bias-corrected coefficients, and gets no correction of its own."
    return Origin(
        method.estimates,
        method.spreads,
        fit.cov_type,
        fit.clusters,
        fit.found.converged,
        nobs,
        fit.design_df,
        (corrected,) if is_corrected(fit) else (),
    )


def remarks_on(fitted: FittedModel) -> list[str]:
    """Return what else a reader must know of the sample or the estimates."""
    sentences = fitted.spec.sentences if isinstance(fitted, FittedSystem) else []
    weighted = any(text.startswith("Frequency weights:") for text in sentences)
    remarks = ["each row counts as many observations as its frequency weight."] if weighted else []
    if isinstance(fitted, FittedSystem) and (constraints := fitted.spec.constraints):
        remarks.append(f"the fit is constrained by {'; '.join(constraints.texts)}.")
    remarks += [LOG_GAPS] if isinstance(fitted, FittedSystem) and fitted.shows_log_gaps else []
    return remarks + (_step_remarks(fitted) if isinstance(fitted, FittedSystem) else [])


def _step_remarks(fitted: FittedSystem) -> list[str]:
    spec, steps, remarks = fitted.spec, fitted.fit.steps, []
    if steps and (j := rescaled(spec, steps)) is not None and j in fitted.equations:
        remarks.append(
            f"the coefficients of {spec.labels[j]} are scaled by the error given the first stages' "
            "residuals, so their sizes do not compare with maximum likelihood's or a posterior's."
        )
    rhos = fitted.estimates.whole.mean[len(spec.names) - len(spec.pairs) : len(spec.names)]
    if steps and (abs(rhos) >= 1).any():
        remarks.append("the two steps imply a correlation beyond 1 in size, which is cut to that.")
    return remarks


def _standard_errors(fit: Fit, unit: str | None) -> str:
    """Name the kind of standard errors. A robust panel has each unit as one observation."""
    if fit.cov_type == "nonrobust":
        return "standard errors"
    if own := fit.replicates:
        failed = f" of {own.reps:,}" if own.failures else ""
        return (
            f"bootstrap standard errors from {len(own.values):,}{failed} resamples of {own.words}"
        )
    if fit.cov_type == "cluster":
        names, counts = stated_clusters(fit.found.notes)
        words = f" by {names}" if names else ""
        if len(counts) > 1 or (counts and not names):
            words += f" in {' and '.join(counts)} groups"
        return f"standard errors clustered{words}"
    if fit.cov_type == "HAC":
        return "HAC standard errors"
    if unit:
        return f"robust standard errors clustered by {unit}"
    return f"{fit.cov_type} robust standard errors"
