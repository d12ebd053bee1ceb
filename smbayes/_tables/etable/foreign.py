"""The columns of statsmodels' and linearmodels' results."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smbayes._tables.etable.column import Column, Estimate, Method, Part, Statistics, known

_ESTIMATORS = {
    "least-squares": ("OLS", "PooledOLS", "PanelOLS", "AbsorbingLS"),
    "weighted least-squares": ("WLS",),
    "maximum likelihood": (
        *("Probit", "Logit", "MNLogit", "OrderedModel", "Poisson", "GLM"),
        *("NegativeBinomial", "NegativeBinomialP"),
    ),
    "two-stage least-squares": ("IV2SLS",),
    "LIML": ("IVLIML",),
    "GMM": ("IVGMM",),
    "random-effects": ("RandomEffects",),
    "between": ("BetweenOLS",),
    "first-difference": ("FirstDifferenceOLS",),
    "mixed-model": ("MixedLM",),
}
_SPREADS = {
    "standard errors": ("nonrobust", "unadjusted", "homoskedastic", "opg", "oim", "approx"),
    "robust standard errors": ("robust", "heteroskedastic"),
    "clustered standard errors": ("cluster", "clustered"),
    "HAC standard errors": ("hac", "kernel"),
}
_MODELS = {name: name for name in ("Probit", "Logit", "Poisson")}
_MODELS |= dict.fromkeys(("OLS", "WLS", "GLS", "MixedLM"), "Linear")
_MODELS |= dict.fromkeys(("NegativeBinomial", "NegativeBinomialP"), "Negative binomial")
_POSITIVE = re.compile(r"alpha|sigma2?(\..*)?|scale")
_USUAL = ("nobs", "groups", "clusters", "rsquared", "rsquared_within", "prsquared")


def foreign_column(res: Any) -> Column | None:
    """Return the column of another package's results, or None if they are not results."""
    if type(res).__module__.startswith("linearmodels."):
        return _linearmodels(res) if hasattr(res, "std_errors") else None
    if hasattr(res, "margeff_options") and hasattr(res, "results"):
        return _margins(res) if np.ndim(res.margeff) == 1 else None
    needed = ("params", "bse", "pvalues", "model")
    return _statsmodels(res) if all(hasattr(res, name) for name in needed) else None


def _method(estimator: str, cov_type: str) -> Method:
    words = next((w for w, names in _ESTIMATORS.items() if estimator in names), estimator)
    spreads = next((w for w, names in _SPREADS.items() if cov_type.lower() in names), None)
    if re.fullmatch(r"HC\d", cov_type.upper()):
        spreads = f"{cov_type.upper()} robust standard errors"
    return Method(f"{words} estimates".strip(), spreads or f"{cov_type} standard errors")


def _estimates(names: Iterable[Any], *columns: Any) -> list[Estimate]:
    rows = zip(names, *(np.asarray(values, dtype=float) for values in columns), strict=True)
    return [Estimate(str(name), *values) for name, *values in rows]


def _members(res: Any, *names: str) -> Statistics:
    def read(name: str) -> Any:
        def value() -> float:
            try:
                return float(getattr(res, name))
            except (AttributeError, NotImplementedError):
                return math.nan

        return value

    return {name: read(name) for name in names}


def _statsmodels(res: Any) -> Column:
    model, kind = res.model, type(res.model).__name__
    outcome, names = str(model.endog_names), model.data.param_names
    names = res.params.index if isinstance(res.params, pd.Series | pd.DataFrame) else names
    own, remarks = _members(res, "nobs", "rsquared", "rsquared_adj"), []
    whole = _members(res, "prsquared", "llf", "aic", "bic")
    if kind == "GLM":  # whose bic may be that of the deviance
        whole["bic"] = lambda: res.bic_llf
    if np.ndim(res.params) == 2:
        parts, whole = _outcome_parts(res, outcome), whole | own
    else:
        found = _estimates(names[: len(res.params)], res.params, res.bse, res.pvalues)
        parts = [Part(outcome, _with_ancillary(res, found), own, model=_model(model))]
    if kind == "MixedLM":  # whose params hold variances on another scale than its summary does
        parts = [replace(parts[0], estimates=parts[0].estimates[: model.k_fe])]
        whole |= known(groups=model.n_groups)
        remarks.append("the variances of the random effects are not shown.")
    if kind == "OrderedModel":
        remarks.append("each threshold after the first is the log of its gap to the one before.")
    cov_type = str(getattr(res, "cov_type", "nonrobust"))
    cov_type = "cluster" if kind.endswith("GEE") and cov_type == "robust" else cov_type
    if cov_type == "cluster" and np.size(counts := getattr(res, "n_groups", [])) == 1:
        whole |= known(clusters=np.ravel(counts)[0])
    method = _method(kind, cov_type)
    if kind == "QuantReg":
        method = replace(method, estimates=f"estimates for the {res.q:g} quantile")
    search = getattr(res, "mle_retvals", None) or {}
    converged = search.get("converged", getattr(res, "converged", True))
    usual = [*_USUAL, "llf"] if method.estimates.startswith("maximum") else _USUAL
    return Column(parts, Part("", [], whole), method, usual, remarks, bool(converged))


def _model(model: Any) -> str:
    kind = type(model).__name__
    if kind == "OrderedModel":
        return {"norm": "Ordered probit", "logistic": "Ordered logit"}.get(model.distr.name, kind)
    return _MODELS.get(kind, kind)


def _margins(margins: Any) -> Column:
    """Return the column of statsmodels' `get_margeff`, whose rows are columns of the design."""
    fit, options = _statsmodels(margins.results), margins.margeff_options
    names = margins.summary_frame().index
    found = _estimates(names, margins.margeff, margins.margeff_se, margins.pvalues)
    place = "averaged" if options["at"] == "overall" else f"at the {options['at']}"
    remark = f"statsmodels' marginal effects ({options['method']}), {place}"
    steps = [np.size(own) for own in (margins.dummy_idx, margins.count_idx) if own is not None]
    remark += (
        ", with discrete changes for dummies or counts." if any(steps) else ", as derivatives."
    )
    part = Part(fit.parts[0].label, found, known(nobs=margins.results.nobs))
    method = replace(fit.method, spreads=f"delta-method {fit.method.spreads}")
    return Column([part], Part("", []), method, ["nobs"], [remark], fit.converged, complete=False)


def _outcome_parts(res: Any, outcome: str) -> list[Part]:
    """Return a part for each outcome of a multinomial model but its base."""
    names, ends = res.model.exog_names, res.conf_int()
    tables = [np.asarray(values).T for values in (res.params, res.bse, res.pvalues)]
    levels = ends.index.unique(0) if isinstance(ends, pd.DataFrame) else range(1, len(ends) + 1)
    return [
        Part(f"{outcome}={level}", _estimates(names, *columns), model="Multinomial logit")
        for level, *columns in zip(levels, *tables, strict=True)
    ]


def _with_ancillary(res: Any, found: list[Estimate]) -> list[Estimate]:
    """Mark the parameters that belong to no regressor, and those of them that cannot be 0."""
    exog = getattr(res.model, "exog", None)
    width = 0 if exog is None else np.shape(exog)[1]
    return found[:width] + [
        replace(each, tested=not _POSITIVE.fullmatch(each.name), ancillary=bool(width))
        for each in found[width:]
    ]


def _linearmodels(res: Any) -> Column:
    model: Any = getattr(res, "model", None)
    kind, whole, remarks, complete = type(model).__name__ if model else "", {}, [], True
    if kind == "IV2SLS" and not model.endog.shape[1]:
        kind = "OLS"
    # Panel results tell the kind of their covariance only in their summary.
    stated = re.search(r"Cov\. Estimator:\s+(\S+)", str(res.summary))
    method = _method(kind, stated[1] if stated else "unadjusted")
    equations = res.equations if hasattr(res, "equations") else {_outcome(res): res}
    parts = []
    for label, each in equations.items():
        found = _estimates(each.params.index, each.params, each.std_errors, each.pvalues)
        own = _members(each, "nobs", "rsquared", "rsquared_adj")
        parts.append(Part(label, found, own, model="Linear"))
    usual = list(_USUAL)
    if hasattr(res, "entity_info"):
        whole = known(groups=res.entity_info["total"], llf=res.loglik)
        if kind not in ("PooledOLS", "PanelOLS"):  # whose R-squared is of transformed data
            usual.remove("rsquared")
    if effects := getattr(res, "included_effects", []):
        index = dict(zip(("Entity", "Time"), model.dependent.dataframe.index.names, strict=True))
        absorbed = [str(index[name]) for name in effects if name in index]
        complete = len(absorbed) == len(effects)
        words = " and ".join(absorbed + ([] if complete else ["other variables"]))
        remarks.append(f"the fixed effects of {words} are absorbed.")
        own = known(nobs=res.nobs, rsquared_within=res.rsquared)
        parts = [replace(parts[0], statistics=own, absorbed=absorbed)]
    if kind == "AbsorbingLS":
        remarks, complete = ["fixed effects are absorbed."], False
    return Column(parts, Part("", [], whole), method, usual, remarks, complete=complete)


def _outcome(res: Any) -> str:
    if hasattr(res, "equation_label"):
        return str(res.equation_label)
    dependent = res.model.dependent
    return str((dependent.vars if hasattr(dependent, "vars") else dependent.cols)[0])
