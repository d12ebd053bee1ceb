"""Tests that the endogenous regressors are exogenous after all.

Each asks whether the first stages' residuals explain the outcome, given the regressors. Under that
hypothesis it does not matter that the residuals are estimated.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from smbayes._data.basis import orthonormalise
from smbayes._data.clusters import Clustering
from smbayes._errors import InputError, Unavailable, check_choice, listing
from smbayes._estimation.cov_type import CovType
from smbayes._estimation.iv_tests.projection import Projection, directions, net
from smbayes._estimation.system import SystemModel
from smbayes._tables.classical import ClassicalTest
from smbayes._tables.inference import Asymptotic
from smbayes._typing import Floats
from smbayes._workers import Workers

_NAMES = {
    "wu_hausman": "Wu-Hausman test of exogeneity",
    "durbin": "Durbin's test of exogeneity",
    "wooldridge_regression": "Wooldridge's regression test of exogeneity",
    "wooldridge_score": "Wooldridge's score test of exogeneity",
}


def exogeneity_test(on: Projection, method: Any) -> ClassicalTest:
    """Return the test of that name, or the one that suits the outcome and the covariance."""
    regressors = directions(on.unit_x)
    added = directions(net(net(on.unit_x, on.z), regressors))
    count, nobs = added.shape[1], on.data.nobs
    size = on.controls + len(on.names) + count
    if not count or nobs <= size:
        raise Unavailable(
            "The first stages' residuals add nothing to the regressors, or leave no observation "
            "to spare, so there is nothing to test. Check the instruments."
        )
    null = f"{listing(on.names)} {'is' if len(on.names) == 1 else 'are'} exogenous"
    if method is None and not on.is_linear:
        name = "Control-function test of exogeneity" + (on.robustness if on.clustering else "")
        return on.referred(name, null, _control_function(on, on.on_rows(added)), count)
    if method is None:
        method = "wooldridge_regression" if on.clustering else "wu_hausman"
    check_choice("method", method, _NAMES)
    on.require_linear(name := _NAMES[method])
    before = net(on.y, regressors)
    slopes, after = added.T @ before, net(before, added)
    if method == "wooldridge_score":
        wald = on.wald(slopes, on.covariance(added, before, None))
        return on.referred(name + on.robustness, null, wald, count)
    if on.clustering:
        if method != "wooldridge_regression":
            raise not_robust(name, "wooldridge_regression")
        wald = on.wald(slopes, on.covariance(added, after, size))
        return on.referred(name + on.robustness, null, wald, count)
    left, df = before if method == "durbin" else after, None
    if method == "wu_hausman":
        df = nobs - size
    return on.referred(
        name, null, float((df or on.nobs) * (slopes @ slopes) / (left @ left)), count, df
    )


def not_robust(name: str, other: str) -> InputError:
    """Return the refusal of a classical test after a fit that does not assume what it does."""
    return InputError(
        f"{name} needs independent errors of one variance, which this fit does not assume. Use "
        f"method={other!r}, or fit with no cov_type, sampling weights or groups."
    )


def _control_function(on: Projection, residuals: Floats) -> float:
    """Return the Wald statistic of the residuals, as regressors in the outcome's own likelihood."""
    data, last = on.data, on.data.equations[-1]
    if data.panel or last.choice:
        raise Unavailable(
            f"There is no control-function test {'with groups=' if data.panel else 'for a choice'} "
            "unless the outcome is linear. Test the fit's rho with wald_test."
        )
    width, count = len(last.design.names), residuals.shape[1]
    names = [*last.design.names, *(f"residual {at}" for at in range(count))]
    matrix = np.hstack([last.design.matrix, residuals * np.sqrt(data.nobs)])
    design = replace(last.design, coding=replace(last.design.coding, names=names), matrix=matrix)
    basis = orthonormalise(matrix, names, last.weights, centred=bool(last.outcome.levels))
    alone = replace(last, design=design, basis=basis, endogenous=frozenset(), widening=None)
    data = replace(data, equations=[alone], unstated=[])
    model, robust = SystemModel("System", None, True, "independent", None, data), None
    if rows := on.clustering or (Clustering([], False) if data.quasi else None):
        robust = CovType("", rows, rows, len(model.posterior.parameters.names), "", [])
    with Workers() as workers:
        found = model.maximise(None, None, robust, workers)[0]
    own = slice(width, width + count)
    if (
        not found.converged
        or np.isnan(Asymptotic(found.params, found.cov, None, found.flat).sd[own]).any()
    ):
        raise Unavailable(
            "With the first stages' residuals as regressors, the outcome's likelihood has no "
            "proper maximum, as under separation. Look at the posterior of rho instead."
        )
    return on.wald(found.params[own], found.cov[own, own])
