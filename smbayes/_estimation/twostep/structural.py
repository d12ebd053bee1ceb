"""From two-step parameters to the system's own, which predictions and effects take."""

import numpy as np

from smbayes._effects.system_spec import SystemSpec
from smbayes._estimation.fit import CONTROL, SELECTION, Steps
from smbayes._typing import Floats

_EDGE = 1 - 1e-9


def rescaled(spec: SystemSpec, steps: Steps) -> int | None:
    """Return the equation whose coefficients are not on the scale of maximum likelihood's."""
    if steps.form == CONTROL and spec.equations[j := steps.added[0][1]].discrete:
        return j
    return None


def structural(spec: SystemSpec, steps: Steps, points: Floats) -> Floats:
    """Map (points, parameters) two-step parameters to those that the likelihood would have.

    A discrete outcome's second step gives the error a variance of 1 given the first stages'
    residuals. With their covariance ``S`` and coefficients ``t``, the structural error then has
    ``1 + t'St``, whose root divides the coefficients and cutpoints.
    """
    own, added = np.split(points.copy(), [len(spec.names)], axis=1)
    if steps.form == SELECTION:
        for (k, j), slope in zip(steps.added, added.T, strict=True):
            at = len(spec.names) - len(spec.pairs) + spec.pairs.index((min(j, k), max(j, k)))
            own[:, at] = np.clip(slope / own[:, spec.equations[j].positions[-1]], -_EDGE, _EDGE)
    elif (outcome := rescaled(spec, steps)) is not None:
        firsts = [k for k, _ in steps.added]
        cov = spec.values_at(own).cov[:, firsts][:, :, firsts]
        variance = 1 + np.einsum("pa,pab,pb->p", added, cov, added)
        own[:, spec.equations[outcome].positions] /= np.sqrt(variance)[:, None]
    return own
