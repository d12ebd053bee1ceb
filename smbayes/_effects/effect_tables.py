"""From a quantity of each row to the table of its average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smbayes._effects.averaging import Estimand, average, shared_draws
from smbayes._effects.branches import node_count
from smbayes._effects.context import EffectsContext, Sample
from smbayes._effects.expectation import cost
from smbayes._effects.groups import Groups
from smbayes._effects.query import Query
from smbayes._effects.ranges import near_bounds, row_range, without_noise
from smbayes._effects.scenario import Scenario
from smbayes._effects.system_spec import ParameterValues
from smbayes._errors import issue
from smbayes._tables.effect_rows import Layout, index_of
from smbayes._tables.effects import Effects
from smbayes._typing import Floats


@dataclass(frozen=True)
class Quantity:
    """Rows of a table that are averaged over one sample.

    Attributes
    ----------
    compute : callable
        Returns what is averaged, by output and then by name.
    evaluations : int
        How many evaluations of the query one call of it costs.
    finish : callable
        Maps the (points, quantities) averages to the effects.
    """

    sample: Sample
    query: Query
    compute: Callable[[Scenario, ParameterValues], Any]
    evaluations: int
    names: Sequence[Any]
    finish: Callable[[Floats], Floats] = np.asarray

    @property
    def estimand(self) -> Estimand:
        """What is averaged, with its cost."""
        query = self.query
        return Estimand(
            self.compute, self.evaluations * cost(query), node_count(query), query.rough
        )


def average_effects(
    context: EffectsContext,
    quantities: list[Quantity],
    groups: Groups,
    title: str,
    along: str | None = None,
    means: bool = False,
) -> Effects:
    """Average each quantity in each group, and return the table.

    The quantities' names may be the values of something called `along`. With `means` they are
    predictions, and not changes.
    """
    query, found, keys, bounds = quantities[0].query, [], [], []
    cells = [(q, key, part) for q in quantities for key, part in groups.split(q.sample).items()]
    used, notes = shared_draws(
        context.inference, [(q.estimand, s.scenario.size) for q, _, s in cells]
    )
    for quantity, key, part in cells:
        with context.workers() as workers:
            values, own = average(
                quantity.estimand, part.scenario, part.weights.shares, used, workers
            )
        found.append(quantity.finish(values))
        notes += own
        keys += [(level, name, *key) for level in query.outputs for name in quantity.names]
        lower, upper = row_range(quantity.query, part.scenario)
        most = upper.max() - lower.min()
        bounds += [(lower.min(), upper.max()) if means else (-most, most)] * found[-1].shape[1]
    names = [name for quantity in quantities for name in quantity.names]
    order = np.lexsort(
        [[names.index(k[1]) for k in keys], [query.outputs.index(k[0]) for k in keys]]
    )
    grouped = query.outputs != [None]
    index = index_of(
        [keys[at][not grouped :] for at in order], ["level", along, *groups.names][not grouped :]
    )
    said = []
    for quantity in quantities:
        lead = f"{quantity.names[0]}: averaged" if len(quantities) > 1 else "Averaged"
        issue(remarks := groups.notes(context, quantity.sample))
        said += [f"{lead} over {quantity.sample.words}.", *quantity.sample.notes]
        said += [note.text for note in remarks]
    counts = {quantity.sample.count for quantity in quantities}
    nobs = counts.pop() if len(counts) == 1 else 0
    facts = [("Averaged over:", f"{nobs:,} observations")] if nobs else []
    at = int(along is not None and (means or bool(groups.names)))
    layout = Layout(query.name, nobs, at, len(groups.names), grouped, "margin" if means else "")
    values = without_noise(np.hstack(found)[:, order], context.spec)
    inference = near_bounds(used.of(values), *np.array(bounds)[order].T)
    return Effects(title, index, inference, facts, list(dict.fromkeys(said + notes)), layout=layout)
