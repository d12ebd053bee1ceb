"""A query's answer with the indices shifted in several ways, all in one pass over its branches."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from smbayes._effects.expectation import expect_with_mass
from smbayes._effects.query import Query
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._typing import Floats


def shifted(
    query: Query, scenario: Scenario, theta: ParameterValues, shifts: dict[int, Floats]
) -> tuple[Floats, Floats]:
    """Return the (outputs, copies, points, rows) answers, and the probability of what is given.

    `shifts` holds, for some errors, a (copies, points) addition to the index.
    """
    copies = len(next(iter(shifts.values())))

    def tiled(part: Any) -> Any:
        if isinstance(part, list):
            return [*map(tiled, part)]
        if isinstance(part, dict):
            return {key: tiled(own) for key, own in part.items()}
        return None if part is None else np.tile(part, (copies, *[1] * (part.ndim - 1)))

    def shift(a: int, _world: Scenario, axes: int) -> Any:
        return shifts[a].reshape(-1, *[1] * (axes + 1)) if a in shifts else 0.0

    many = replace(theta, **{f.name: tiled(getattr(theta, f.name)) for f in fields(theta)})
    values, mass = expect_with_mass(query, scenario, many, shift)
    shape = copies, len(theta.cov), scenario.size
    return values.reshape(-1, *shape), np.broadcast_to(mass, values.shape[1:]).reshape(shape)
