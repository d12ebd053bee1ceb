"""The derivatives by every index of an outcome with several regimes, from few evaluations.

A regime's index moves only its own part of the answer, so one shift of them all tells each one's
derivative. The differences are one-sided, and share their starting point.
"""

from dataclasses import replace

import numpy as np

from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.shifts import shifted
from smbayes._effects.system_spec import ParameterValues
from smbayes._typing import Floats

_STEP = 2e-6  # in error standard deviations, which is also about the relative error
_RARE = 0.01  # below this probability of any regime, so small a step would lose too many digits


def has_plain_regimes(query: Query) -> bool:
    """Say whether the answer is a smooth sum over regimes, of which none reads another's index."""
    equations = (query.spec.equations[j] for j in query.modelled)
    summed = len(query.targets) > 1 and query.prediction in ("mean", "prob") and not query.events
    smooth = query.spec.is_normal and not query.rough
    return summed and smooth and not any(e.endogenous_terms or e.choice for e in equations)


def by_regimes(query: Query, scenario: Scenario, theta: ParameterValues) -> dict[int, Floats]:
    """Return the (outputs, points, rows) derivatives by each index, or none if they are unsafe."""
    others = [j for j in query.modelled if j not in query.targets]
    copy = dict.fromkeys(query.targets, 1) | {j: at for at, j in enumerate(others, 2)}
    steps = {j: _STEP * np.sqrt(theta.cov[:, j, j]) for j in copy}
    shifts = {j: np.outer(np.arange(2 + len(others)) == at, steps[j]) for j, at in copy.items()}
    values, mass = shifted(replace(query, apart=True), scenario, theta, shifts)
    if (mass < _RARE).any():
        return {}
    parts = values.reshape(len(query.targets), -1, *values.shape[1:])
    changes = parts - parts[:, :, :1]
    found = dict(zip(query.targets, changes[:, :, 1], strict=True))
    found |= {j: changes[:, :, copy[j]].sum(axis=0) for j in others}
    return {j: own / steps[j][:, None] for j, own in found.items()}
