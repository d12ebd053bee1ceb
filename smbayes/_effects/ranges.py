"""The ranges that intervals from the delta method are kept within."""

from typing import Any

import numpy as np

from smbayes._effects.marginal import limits
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import SystemSpec
from smbayes._tables.inference import Inference
from smbayes._typing import Floats

_NOISE = 1e-10
_NEAR = 6  # standard errors


def row_range(query: Query, scenario: Scenario) -> Floats:
    """Return the (2, rows) least and greatest values of the answer."""
    ends = np.broadcast_to(np.array(query.bounds())[:, None], (2, scenario.size))
    equations = query.spec.equations
    if (
        query.event
        or query.level
        or query.which not in ("mean", "conditional")
        or any(not equations[j].limits for j in query.targets)
    ):
        return ends
    reads = {c for j in query.targets for own in equations[j].limits.values() for c in own.columns}
    if reads & set(query.followed):
        return ends
    ends, each = ends.copy(), [limits(j, scenario) for j in query.targets]
    for side, widest in enumerate((np.fmin, np.fmax)):
        if all(own[side] is not None for own in each):
            found = widest.reduce([own[side] + np.zeros(scenario.size) for own in each])
            ends[side] = np.where(np.isnan(found), ends[side], found)
    return ends


def span(query: Query, scenario: Scenario) -> float:
    """Return the largest change that the answer can make."""
    lower, upper = row_range(query, scenario)
    return float(upper.max() - lower.min())


def near_bounds(inference: Inference, lower: Any, upper: Any) -> Inference:
    """Keep intervals within bounds that they could reach.

    The others stay symmetric, as statsmodels' and Stata's are, and so agree with their z tests.
    """
    near = np.minimum(inference.mean - lower, upper - inference.mean) < _NEAR * inference.sd
    return inference.within(np.where(near, lower, -np.inf), np.where(near, upper, np.inf))


def without_noise(values: Floats, spec: SystemSpec) -> Floats:
    """Make constant the (points, effects) that constraints fix and differencing has blurred."""
    if not spec.constraints:
        return values
    with np.errstate(invalid="ignore"):
        return np.where(np.ptp(values, axis=0) < _NOISE * abs(values[0]), values[0], values)
