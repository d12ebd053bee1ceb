"""Tests that the instruments agree with one another, on the residuals of 2SLS."""

from typing import Any

import numpy as np

from smbayes._errors import Unavailable, check_choice, counted
from smbayes._estimation.iv_tests.exogeneity import not_robust
from smbayes._estimation.iv_tests.projection import Projection, directions, net
from smbayes._tables.classical import ClassicalTest

_NAMES = {"sargan": "Sargan's test", "basmann": "Basmann's test", "hansen": "Hansen's J test"}
_NULL = "every instrument is unrelated to the outcome's error"


def overid_test(on: Projection, method: Any) -> ClassicalTest:
    """Return the test of that name, or the one that suits the covariance.

    Hansen's J, the least value of two-step GMM's criterion, is the score statistic of the
    instruments' directions that the fitted regressors leave.
    """
    if method is None:
        method = "hansen" if on.clustering else "sargan"
    check_choice("method", method, _NAMES)
    on.require_linear("A test of overidentifying restrictions")
    name, instruments = f"{_NAMES[method]} of overidentifying restrictions", on.z.shape[1]
    fitted = on.unit_x - net(on.unit_x, on.z)
    used = directions(fitted)
    if (count := instruments - len(on.names)) < 1 or used.shape[1] < len(on.names):
        state = "exactly identified" if used.shape[1] == len(on.names) else "not identified by 2SLS"
        raise Unavailable(
            f"With {counted(instruments, 'instrument')} for "
            f"{counted(len(on.names), 'endogenous term')} the model is {state}, so it has no "
            "overidentifying restriction to test. That needs more instruments than terms."
        )
    residuals = on.y - on.unit_x @ np.linalg.lstsq(fitted, on.y)[0]
    left = directions(net(on.z, used))
    moments, nobs = left.T @ residuals, on.nobs
    if method == "hansen":
        wald = on.wald(moments, on.covariance(left, residuals, None))
        return on.referred(name + on.robustness, _NULL, wald, count)
    if on.clustering:
        raise not_robust(name, "hansen")
    share = float(moments @ moments / (residuals @ residuals))
    statistic = nobs * share if method == "sargan" else on.spare * share / (1 - share)
    return ClassicalTest(name, _NULL, statistic, count)
