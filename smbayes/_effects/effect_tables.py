"""From a quantity of each row to the table of its average."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from smbayes._effects.averaging import Estimand, average, shared_draws
from smbayes._effects.branches import node_count
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.expectation import cost
from smbayes._effects.query import Query
from smbayes._effects.ranges import near_bounds, span
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._tables.effect_rows import Layout
from smbayes._tables.effects import Effects
from smbayes._typing import Floats


def average_effects(
    context: EffectsContext,
    sample: Sample,
    query: Query,
    compute: Callable[[Scenario, ParameterValues], Any],
    evaluations: int,
    names: Any,
    title: str,
    finish: Callable[[Floats], Floats] = np.asarray,
) -> Effects:
    """Average what `compute` gives over a sample, and return the table.

    One call of `compute` costs so many `evaluations` of the query. `finish` maps the (points,
    quantities) averages to the effects.
    """
    estimand = Estimand(compute, evaluations * cost(query), node_count(query), query.rough)
    used, thinned = shared_draws(context.inference, [(estimand, sample.scenario.size)])
    with context.workers() as workers:
        values, notes = average(estimand, sample.scenario, sample.weights.shares, used, workers)
    index = pd.Index(names)
    if query.outputs != [None]:
        index = pd.MultiIndex.from_product([query.outputs, index], names=["level", index.name])
    facts = [("Averaged over:", f"{sample.count:,} observations")]
    notes = [f"Averaged over {sample.words}.", *sample.notes, *thinned, *notes]
    most = span(query, sample.scenario)
    found = near_bounds(used.of(finish(values)), -most, most)
    return Effects(title, index, found, facts, notes, layout=Layout(query.name, sample.count))
