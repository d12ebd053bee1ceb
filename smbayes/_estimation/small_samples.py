"""The degrees of freedom that maximum likelihood does not allow for."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from smbayes._data.dataset import Dataset
from smbayes._effects.system_spec import SystemSpec
from smbayes._errors import Note, counted
from smbayes._estimation.fit import Maximum

_SHOWN, _WARNED, _MANY = 0.01, 0.1, 10
BY_DEGREES = "sigma divides the squared residuals by n - k, as least squares does."


def is_regression(data: Dataset) -> bool:
    """Say whether the model is one linear equation with normal errors and nothing else."""
    plain = data.errors == "normal" and not data.panel and not data.missing_regressors
    return plain and data.is_one_linear_equation


def corrected(found: Maximum, spec: SystemSpec, robust: bool) -> Maximum:
    """Divide a regression's squared residuals by n - k, and not by n.

    Sigma and the standard errors gain the factor ``sqrt(n / (n - k))``. A sandwich has its own.
    """
    factor = np.sqrt(spec.nobs / (spec.nobs - spec.free + 1))
    sigma = np.append(np.ones(len(spec.names) - 1), factor)
    spread = sigma if robust else factor * sigma
    note = Note(BY_DEGREES)
    cov = found.cov * np.outer(spread, spread)
    return replace(found, params=found.params * sigma, cov=cov, notes=(*found.notes, note))


def uncorrected(found: Maximum, spec: SystemSpec) -> Maximum:
    """Return a `corrected` regression with the sigma that maximises its likelihood."""
    sigma = np.append(np.ones(len(spec.names) - 1), np.sqrt(1 - (spec.free - 1) / spec.nobs))
    return replace(found, params=found.params * sigma)


def uncorrected_notes(data: Dataset, spec: SystemSpec, cov_type: str) -> list[Note]:
    """Say by how much dividing by n shrinks an equation's errors: ``1 - sqrt(1 - k / n)``."""
    if cov_type in ("HC2", "HC3", "cluster", "survey") or (
        cov_type == "HC1" and (is_regression(data) or data.projected)
    ):
        return []
    remedy = "The posterior allows for that: leave out method='mle'."
    if is_regression(data):
        option = "use_t=True" if cov_type == "nonrobust" else "cov_type='HC1'"
        option = "use_correction in cov_kwds" if cov_type == "HAC" else option
        remedy = f"For the errors of least squares, pass {option}."
    elif data.projected and cov_type != "nonrobust":
        remedy = "Pass cov_type='HC1' or 'cluster'."
    notes = []
    for equation, info in zip(data.equations, spec.equations, strict=True):
        width, count = spec.count_free(info.positions[: info.width]), equation.count()
        if data.projected and cov_type == "nonrobust":
            count -= equation.rank
        else:
            width += equation.rank
        short = 1 - np.sqrt(max(1 - width / count, 0))
        if (
            not equation.outcome.discrete
            and (equation.outcome.kind.always_exact or not equation.rank)  # which is warned of
            and spec.count_free(info.positions[-1:])
            and short >= _SHOWN
        ):
            text = (
                f"maximum likelihood divides by n and not by n - k, so with {width:,} "
                f"coefficients on {counted(count)} sigma and the standard errors are about "
                f"{short:.0%} too small. {remedy}"
            )
            serious = short >= _WARNED and width >= _MANY
            notes.append(Note(text, ValueWarning if serious else None).about(equation.label))
    return notes
