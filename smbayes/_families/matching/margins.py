"""Margins of a matching model: on the outcome, on the chance of a match, and on preferences."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from smbayes._data.columns import Column
from smbayes._effects.asking import Request
from smbayes._effects.contrasts import Contrast, Slope
from smbayes._effects.grid import read_grid
from smbayes._effects.groups import read_groups
from smbayes._effects.scenario import Scenario
from smbayes._effects.stata_margins import margin_cells, margins
from smbayes._errors import InputError
from smbayes._families.matching.pairs import OUTCOME, VALUE, Forward
from smbayes._families.matching.replicating import DRAWS, replicated
from smbayes._tables.effect_rows import Layout, Origin, index_of
from smbayes._tables.effects import Effects, from_fit
from smbayes._tables.inference import Inference
from smbayes._typing import Floats, Ints

_PEAK, _ROW = (2 * np.pi) ** -0.5, "_pair"
_AT_RANDOM = (
    "Each pair is taken as put together at random, so this is influence without any sorting: who "
    "matches whom does not respond. For the part of sorting, use decompose()."
)
_ALONE = (
    "A variable is set or changed for one pair at a time, even if it is an agent's own. The other "
    "pairs' regressors and all the capacities are held, and the market finds its stable matching "
    "anew. A change for every pair at once could not add to the number of matches."
)
_PREFERRED = (
    "Two pairs have the same regressors and independent errors, so each is preferred with a "
    "probability of 0.5. This is how that probability moves when the variable rises for one of "
    "them (Sørensen 2007). It is not the chance of a match, which depends on the market too."
)


def outcome_margins(
    forward: Forward, dydx: Any, at: Any, over: Any, subset: Any, method: str
) -> Effects:
    """Return the margins of the outcome of a pair that is put together at random."""
    forward.require_outcome()
    context = forward.context.probed()
    queries = Request(None, "mean", "given", None, None, False).queries(context, [OUTCOME])
    found = margins(
        context, queries, dydx, read_grid(at), read_groups(context, over), subset, method
    )
    found.title += ", if they were matched at random"
    return from_fit(found, Origin(notes=(_AT_RANDOM,)))


@dataclass(frozen=True)
class _Margin:
    """One row of a table. A change between values goes from `scenario` to `after`."""

    rows: Ints
    scenario: Scenario
    after: Scenario | None = None
    variable: str | None = None
    factor: float = 1.0

    def slopes(self, forward: Forward, params: Floats) -> Any:
        """Return the derivatives of the value."""
        assert self.variable is not None
        return self.scenario.slope(VALUE, self.variable, forward.coefficients(VALUE, params[None]))

    def preference(self, forward: Forward, params: Floats) -> float:
        """Return the mean effect on the probability of being preferred to a like pair."""
        if self.after is None:
            return float(_PEAK * np.mean(self.slopes(forward, params)) / 2**0.5)
        before, after = (forward.index(VALUE, own, params) for own in (self.scenario, self.after))
        return float(self.factor * (special.ndtr((after - before) / 2**0.5).mean() - 0.5))

    def chance(self, forward: Forward, params: Floats, cutoffs: Floats) -> float:
        """Return the mean chance of a match, or the effect on it, summed over replications."""
        own = cutoffs.take(self.rows, axis=1)
        gaps = forward.index(VALUE, self.scenario, params) - own
        if self.variable is not None:
            found = _PEAK * np.exp(-0.5 * gaps**2) * self.slopes(forward, params)
        elif self.after is not None:
            after = forward.index(VALUE, self.after, params) - own
            found = self.factor * (special.ndtr(after) - special.ndtr(gaps))
        else:
            found = special.ndtr(gaps)
        return float(found.sum() / len(self.rows))


def _margin(scenario: Scenario, change: Slope | Contrast | None) -> _Margin:
    rows = scenario.numbers(_ROW).astype(np.int64)
    if isinstance(change, Contrast):
        return _Margin(rows, change.before(scenario), change.after(scenario), None, change.factor)
    return _Margin(rows, scenario, None, change.name if change else None)


def value_margins(
    forward: Forward, which: str, dydx: Any, at: Any, over: Any, subset: Any, method: str
) -> Effects:
    """Return the margins of the chance of a "match", or of a "preference"."""
    context, grid = forward.context.probed(), read_grid(at)
    if method != "dydx" or grid.summary:
        raise InputError(
            f"which={which!r} takes only method='dydx', and stated values in at=, such as "
            "at={'distance': [0, 1]}."
        )
    if which == "preference" and dydx is None:
        raise InputError("which='preference' is for effects. Name their variables, or dydx='*'.")
    groups, places = read_groups(context, over), np.arange(len(forward.data.index), dtype=float)
    queries = Request(None, "mean", "given", None, None, False).queries(context, [VALUE])
    extra = {_ROW: Column(_ROW, "number", places)}
    outcomes, notes = margin_cells(context, queries, dydx, grid, groups, subset, method, extra)
    ((label, found),) = outcomes.items()
    changes: list[Any] = list(found.changes) or [None]
    rows = [_margin(cell.plan.sample.scenario, c) for c in changes for cell in found.cells]
    keys = [(c.name if c else label, *cell.settings) for c in changes for cell in found.cells]
    texts = [_ALONE if which == "match" else _PREFERRED, *found.sample.notes]
    texts += [note.text for note in [*notes, *found.notes]]
    if steps := [change.name for change in changes if isinstance(change, Contrast)]:
        texts.append(f"Changes between values, not derivatives: {', '.join(steps)}.")
    inference, how = (_chances if which == "match" else _preferences)(forward, rows)
    names = ["exog" if dydx is not None else "endog", *grid.values, *groups.names]
    if dydx is None and len(names) > 1:
        keys, names = [key[1:] for key in keys], names[1:]
    index = index_of(keys, names)
    what = "the chance of a match" if which == "match" else "the chance of being preferred"
    title = f"Average {'predictions of' if dydx is None else 'marginal effects on'} {what}"
    count, heading = found.sample.count, "margin" if dydx is None else "dy/dx"
    return Effects(
        f"{title}, over {found.sample.words}",
        index.rename(None) if names in (["endog"], ["exog"]) else index,
        inference,
        [("Pairs:", f"{count:,}")],
        list(dict.fromkeys(texts + how)),
        layout=Layout(label, count, len(grid.values), len(groups.names), False, heading),
    )


def _chances(forward: Forward, rows: list[_Margin]) -> tuple[Inference, list[str]]:
    pairs = forward.pairs()

    def measure(params: Floats, count: int, rng: Generator) -> Floats:
        index = forward.index(VALUE, pairs.scenario, params)
        cutoffs = pairs.cutoffs(index + rng.standard_normal((count, len(index))))
        return np.array([count, *(row.chance(forward, params, cutoffs) for row in rows)])

    return replicated(forward, measure, lambda sums: sums[:, 1:] / sums[:, :1], len(pairs.index))


def _preferences(forward: Forward, rows: list[_Margin]) -> tuple[Inference, list[str]]:
    inference = forward.inference.thinned(5 * DRAWS)
    values = [[row.preference(forward, params) for row in rows] for params in inference.points()]
    return inference.of(np.array(values)), []
